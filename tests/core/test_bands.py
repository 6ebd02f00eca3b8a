"""A pass that leaves out the zeros of wide splines, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import semigee as sg
from semigee._engine.estimating import evaluate
from tests.support import panel

TERMS = [
    "ps(t)",
    "ps(t) + ps(z)",
    "ps(t, by=arm)",
    "ps(z) + ps(t, by=w)",
    "s(t, knots=0) + s(z, knots=30)",
    "s(t, knots=1) + s(z, knots=30)",
]


def dense_sums(solution, beta, rho):
    rows = solution.data.rows()
    at = solution.equations.row_values(rows, beta)
    columns = solution.basis.columns(rows).dense(0, len(rows))
    eta = columns @ beta + rows.offset
    assert_allclose(at.eta, eta, atol=1e-12)
    both = np.column_stack([at.slope[:, None] * columns, at.pearson])
    products = []
    for own in np.split(both, rows.layout.starts[1:-1]):
        products.append(own.T @ np.linalg.solve(rho + (1 - rho) * np.eye(len(own)), own))
    scores = np.array(products)[:, :-1, -1]
    return sum(products), scores.T @ scores


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("rho", [0, -0.005, 0.4, 0.9999])
def test_its_sums_are_the_dense_ones(terms, family, rho):
    # Some clusters are longer than a tile.
    data = panel(12, 1, sizes=(1, 130))
    data["count"] = np.random.default_rng(0).poisson(np.exp(data.y / 3))
    solution = sg.gee(
        f"count ~ x + {terms}",
        data,
        groups="id",
        family=family,
        weights="w",
        offset="off",
        se="model",
    )._model.solution
    working = sg.gee("y ~ x", data, groups="id", cov=sg.cov.Exchangeable(rho))._model.covariance
    equations = replace(solution.equations, covariance=working)
    assert equations.problem(solution.data.rows()).has_bands == ("knots=0" not in terms)
    beta = 0.9 * solution.coefficients
    cross, meat = dense_sums(solution, beta, rho)
    for known in (None, cross[:-1, :-1]):
        sums = evaluate(solution.data, equations, beta, information=known)
        assert_allclose(sums.information, cross[:-1, :-1], atol=1e-9 * cross.max())
        assert_allclose(sums.score, cross[:-1, -1], atol=1e-9 * cross.max())
        assert_allclose(sums.squares, cross[-1, -1], rtol=1e-9)
        assert_allclose(sums.meat, meat, atol=1e-9 * meat.max())


@given(st.integers(0, 999), st.sampled_from(["gaussian", "binomial"]))
def test_a_fit_is_that_of_the_same_columns_written_out(seed, family):
    data = panel(400, seed)
    y = data.y.to_numpy() if family == "gaussian" else 1.0 * (data.e > 0).to_numpy()
    options = {"family": family, "cov": "exchangeable"}
    design = sg.Design(data[["x"]], data.id, [sg.Smooth(data.z, knots=14)])
    banded = design.fit(y, **options)
    solution = banded._model.solution
    rows = solution.data.rows()
    assert solution.equations.problem(rows).has_bands
    columns = solution.basis.columns(rows).dense(0, len(rows))[:, 2:]
    written = sg.Design(np.column_stack([data.x, columns]), data.id).fit(y, **options)
    assert_allclose(banded.estimates[1], written.estimates[1], atol=1e-7)
    assert_allclose(banded.standard_errors[1], written.standard_errors[1], rtol=1e-6)
    assert_allclose(banded.cov.rho, written.cov.rho, atol=1e-7)
