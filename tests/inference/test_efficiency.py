import numpy as np
import pytest
from scipy import special
from scipy.linalg import block_diag

import semigee as sg
from semigee._core.fredholm import pair_equation
from semigee._core.whiten import Whitener
from tests.reference import gee as reference
from tests.support import CD4_TERMS, allowing, every_estimator, fit_any, panel, within_monte_carlo


def test_the_solver_reaches_machine_precision():
    # exp(t) and 1 solve these, for the kernel exp(t s) on (0, 1).
    def right(t):
        return np.c_[np.exp(t) - np.expm1(t + 1) / (t + 1), 1 - np.expm1(t) / t]

    solution, at = (
        sg.solve_fredholm(lambda t, s: np.exp(t * s), right, nodes=12),
        np.array([0.01, 0.37, 1.0]),
    )
    np.testing.assert_allclose(
        solution.values, np.c_[np.exp(solution.nodes), np.ones(12)], rtol=2e-14
    )
    np.testing.assert_allclose(solution(at), np.c_[np.exp(at), np.ones(3)], rtol=2e-14)


def test_the_trapezoid_rule_converges_at_second_order():
    errors = [
        abs(
            sg.solve_fredholm(lambda t, s: t * s, lambda t: t, nodes=n, rule="trapezoid")(1.0) - 1.5
        )
        for n in (21, 41)
    ]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.01)


def test_bad_equations_are_refused():
    with pytest.raises(sg.DataError, match="singular"):
        sg.solve_fredholm(lambda t, s: 3 * t * s, np.sin)
    with pytest.raises(sg.DataError, match="finite"):
        sg.solve_fredholm(lambda t, s: np.nan, np.sin)
    with pytest.raises(sg.LimitError):
        sg.solve_fredholm(np.minimum, np.sin, nodes=10**6)


@pytest.mark.parametrize("method", ["nystrom", "spline"])
def test_the_closed_form(method):
    rng, n = np.random.default_rng(0), 1_000_000
    ids = np.repeat(np.arange(n), 3)
    x, t = (rng.normal(size=n)[ids] + rng.normal(size=(2, 3 * n))) / np.sqrt(3)
    y = x + np.sin(t) + (rng.normal(size=n)[ids] + rng.normal(size=3 * n)) / np.sqrt(2)
    found = (
        sg.Design(x, ids, [sg.Smooth(t, knots=6)])
        .fit(y)
        .efficiency(method, sg.cov.Exchangeable(0.5))
    )
    at = np.linspace(-1.2, 1.2, 25)
    direction = found.direction(at)["x1"].to_numpy()
    assert found.information.loc["x1", "x1"] == pytest.approx(1.875, rel=0.01)
    assert at @ direction / (at @ at) == pytest.approx(0.25, rel=0.01)
    np.testing.assert_allclose(direction, at / 4, atol=0.01)
    assert found.bound["x1"] == pytest.approx((1.875 * n) ** -0.5, rel=0.01)
    assert found.score["x1"].var() == pytest.approx(1.875, rel=0.01)


def test_a_constant_covariate_has_a_constant_direction():
    rng = np.random.default_rng(0)
    whitener = Whitener(np.array([0, 1, 4, 9, 30])).exchangeable(0.6)
    nodes, shares = rng.integers(0, 4, 30), rng.random((1, 30))
    mass, pairs, right = pair_equation(
        whitener, rng.uniform(0.5, 2, 30), nodes, shares, np.full((30, 1), 7.0), 5
    )
    np.testing.assert_allclose(np.linalg.solve(np.diag(mass) + pairs, right), 7, rtol=1e-13)


def test_a_cluster_level_covariate_has_the_closed_form():
    data = panel(200).assign(u=lambda d: d.id % 5)
    found = sg.gee(
        "y ~ x + s(u, knots=1)", data, groups="id", time="t", cov=sg.cov.AR1(0.2)
    ).efficiency()
    t = data.t.to_numpy()
    weight = np.concatenate(
        [
            np.linalg.inv(reference.correlation("ar1", t[own], rho=0.2)).sum(axis=0)
            for own in reference.clusters(data.id)
        ]
    )
    expected = np.bincount(data.u, weight * data.x) / np.bincount(data.u, weight)
    np.testing.assert_allclose(found.direction(range(5))["x"], expected, rtol=1e-10)


def test_the_spline_route_is_equation_19(data):
    fit = sg.gee(
        "y ~ z + w + s(t, knots=2) + s(t, knots=1, by=x)", data, groups="id", cov="exchangeable"
    )
    found = fit.efficiency("spline")
    Q = np.linalg.inv(
        fit.scale * block_diag(*(fit.cov.matrix(own) for own in reference.clusters(data.id)))
    )
    X, Z = (
        data[["z", "w"]].to_numpy(),
        np.c_[reference.splines(data.t, 2), data[["x"]].to_numpy() * reference.splines(data.t, 1)],
    )
    left = X - Z @ np.linalg.solve(Z.T @ Q @ Z, Z.T @ Q @ X)
    np.testing.assert_allclose(60 * found.information, left.T @ Q @ left, rtol=1e-8)
    np.testing.assert_allclose(found.bound, fit.tidy(se="model")["se"][1:], rtol=1e-8)
    np.testing.assert_allclose(
        found.score,
        np.add.reduceat(left * (Q @ fit.resid)[:, None], np.unique(data.id, True)[1]),
        atol=1e-8,
    )
    np.testing.assert_allclose(found.one_step().params, fit.params[1:], rtol=1e-7)
    with pytest.raises(sg.UnsupportedError, match="method='spline'"):
        fit.efficiency()


def test_the_routes_agree_on_cd4(cd4):
    fit = sg.gee(f"sqrt(cd4) ~ {CD4_TERMS} + s(time)", cd4, groups="id", time="time")
    a, b = (fit.efficiency(method, "arma11") for method in ("nystrom", "spline"))
    np.testing.assert_allclose(a.bound, b.bound, rtol=0.01)
    assert (np.abs(a.one_step().params - b.one_step().params) < 0.2 * a.bound).all()


def test_the_routes_agree_on_a_logistic_additive_model():
    data = panel(4000).assign(x=lambda d: d.x + np.sin(5 * d.z))
    data["y"] = special.ndtr(data.e) < special.expit(0.5 * data.x + np.sin(4 * data.t) - 2 * data.z)
    fit = sg.gee(
        "y ~ x + s(t, knots=3) + s(z, knots=3)",
        data,
        groups="id",
        family="binomial",
        cov="exchangeable",
    )
    a, b, at = fit.efficiency(), fit.efficiency("spline"), np.linspace(0.15, 0.85, 8)
    np.testing.assert_allclose(a.bound, b.bound, rtol=0.01)
    for term in ("s(t)", "s(z)"):
        np.testing.assert_allclose(a.direction(at, term), b.direction(at, term), atol=0.1)


@every_estimator
def test_every_estimator_has_a_bound(estimator):
    fit = fit_any(estimator, panel(400))
    found = fit.efficiency()
    assert list(found.bound.index) == fit.names[1:] and "one step" in found.summary()
    np.testing.assert_allclose(found.bound, fit.tidy(se="model")["se"][1:], rtol=0.02)
    # The truth is ARMA(1,1), so a fit that ignores it must be further from its bound.
    plain = sg.gee("y ~ x + arm + s(t, knots=3)", panel(400), groups="id", time="t")
    assert plain.efficiency(cov="arma11").relative_efficiency["x"] < 0.6
    assert found.relative_efficiency["x"] == pytest.approx(1, abs=0.25)


@pytest.mark.slow
@pytest.mark.simulation
def test_one_step_from_independence_is_efficient():
    rows = []
    for seed in range(1000):
        with allowing(sg.BandwidthWarning):
            fit = sg.profile_kernel(
                "y ~ x1 + x2 + s(t)",
                sg.simulate.lin_carroll(200, seed=seed),
                groups="id",
                bandwidth=0.5,
            )
        found = fit.efficiency(cov="exchangeable")
        step = found.one_step()
        rows.append(
            [fit.estimates[1], step.estimates[0], step.standard_errors[0], found.bound["x1"]]
        )
    plain, stepped, se, bound = np.array(rows).T
    assert stepped.std() < 0.9 * plain.std() and stepped.std() == pytest.approx(
        bound.mean(), rel=0.1
    )
    assert within_monte_carlo(np.abs(stepped - 1) < 1.96 * se, 0.95)
