"""Factors with many levels stay codes, and give what their dummy columns would."""

import pickle

import dask.dataframe as dd
import formulaic
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import semigee as sg
from semigee._data.formula import coding
from tests.support import allowing, assert_same_fit, every_estimator, fit_any, panel

DATA = panel(150, sizes=(3, 7)).assign(
    g=lambda d: d.index % 19, site=lambda d: d.id % 18, count=lambda d: np.round(np.exp(d.y / 2))
)


def both(monkeypatch, call):
    coded = call()
    monkeypatch.setattr(coding, "WIDEST_WRITTEN", 10**6)
    written = call()
    assert coded._model.basis.linear.coded and not written._model.basis.linear.coded
    assert coded.names == written.names
    assert_same_fit(coded, written)
    return coded, written


@pytest.mark.parametrize("cov", ["independence", "exchangeable", "ar1", "arma11"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    "terms",
    [
        "C(g) + x",
        "C(site) + x",
        "z + C(g) * x + C(site) + ps(t)",
        "0 + C(g):arm + s(t, knots=1, by=arm)",
    ],
)
def test_every_pass(monkeypatch, terms, family, cov):
    with allowing(sg.BoundaryWarning):
        both(
            monkeypatch,
            lambda: sg.gee(
                f"count ~ {terms}", DATA, groups="id", time="t", family=family, cov=cov, weights="w"
            ),
        )


@every_estimator
def test_everything_that_follows_a_fit(monkeypatch, estimator):
    fits = both(monkeypatch, lambda: fit_any(estimator, DATA, "y ~ z + C(g) + x", n_boot=5))
    questions = [
        lambda fit: fit.anova(),
        lambda fit: fit.tidy(se="kc"),
        lambda fit: fit.tidy(se="bootstrap").se,
        lambda fit: fit.predict_terms(DATA[:9]),
        lambda fit: fit.forecast(DATA[:2], DATA[2:]),
        lambda fit: fit.marginal_means("g").tidy(),
        lambda fit: fit.marginal_slopes("x").tidy().se,
        lambda fit: fit.efficiency().bound,
        lambda fit: fit.influence(),
        lambda fit: pickle.loads(pickle.dumps(fit)).predict(DATA),
    ]
    for ask in questions:
        np.testing.assert_allclose(*map(ask, fits), rtol=1e-5, atol=1e-8)


def test_dask_and_threads():
    data = panel(20_000).assign(g=lambda d: d.index % 40)
    one, two, parts = (
        sg.gee("y ~ x + C(g)", each, groups="id", cov="exchangeable", threads=n)
        for each, n in ((data, 1), (data, 2), (dd.from_pandas(data, 3), 1))
    )
    np.testing.assert_array_equal(one.cov_params(), two.cov_params())
    assert_same_fit(one, parts)


@pytest.mark.parametrize("smooth", ["", " + s(t, knots=1, by=z)"])
def test_collinear_codes_are_named(smooth):
    with pytest.raises(sg.CollinearityError, match=r"'C\(site\)' is collinear with 'arm'"):
        sg.gee(f"y ~ x + C(site) + arm{smooth}", DATA, groups="id")


TERMS = [
    "x",
    "arm",
    "C(g)",
    "C(g):x",
    "arm:x",
    "x:z",
    "C(g):arm",
    "C(g, Treatment(4)):z",
    "C(visit, contr.sum)",
    "arm:bs(t, df=3)",
]


@given(
    st.lists(st.sampled_from(TERMS), min_size=1, max_size=3, unique=True),
    st.sampled_from(["0", "1"]),
)
def test_columns_are_those_of_formulaic(terms, intercept):
    right = " + ".join([intercept, *terms])
    expected = formulaic.model_matrix(right, DATA)
    if np.linalg.matrix_rank(expected) < expected.shape[1]:
        with pytest.raises(sg.CollinearityError):
            sg.gee(f"y ~ {right}", DATA, groups="id")
    else:
        found = sg.gee(f"y ~ {right}", DATA, groups="id").model_matrix()
        assert list(found) == list(expected)
        np.testing.assert_allclose(found, expected, atol=1e-9)
