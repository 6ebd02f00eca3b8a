from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import semigee as sg
from semigee._engine import fitting
from tests.reference import gee as reference
from tests.support import CD4_TERMS, allowing, calls_of, panel, run_r

TABLE = reference.correlation("arma11", np.arange(5.0) ** 1.3, gamma=0.9, rho=0.7)


def simulated(truth, n=6000, regular=False, sd=1.0):
    rng = np.random.default_rng(5)
    ids, visit = np.nonzero(rng.random((n, 5 if regular else 8)) < 0.8)
    t = visit + (0 if regular else rng.random(len(ids)))
    x = rng.normal(size=len(ids))
    errors = sg.simulate.correlated_normal(ids, truth, time=t, seed=rng)
    return pd.DataFrame({"id": ids, "t": t, "x": x, "y": x + sd * errors})


@pytest.mark.parametrize(
    ("truth", "regular", "estimate"),
    [
        (sg.cov.Exchangeable(0.4), False, "moments"),
        (sg.cov.Exchangeable(-0.1), False, "ql"),
        (sg.cov.AR1(0.6), False, "moments"),
        (sg.cov.AR1(0.6), False, "ql"),
        (sg.cov.AR1(-0.5), True, "moments"),
        (sg.cov.AR1(-0.5), True, "ql"),
        (sg.cov.ARMA11(0.7, 0.6), False, "ql"),
        (sg.cov.RSM(0.3, 0.3, 0.4, 0.7), False, "ql"),
        (sg.cov.Stationary([0.5, 0.3, 0.2, 0.1]), True, "moments"),
        (sg.cov.Stationary([0.5, 0.3, 0.2, 0.1]), True, "ql"),
        (sg.cov.Unstructured(TABLE), True, "moments"),
        (sg.cov.Unstructured(TABLE), True, "ql"),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_parameters_are_recovered(truth, regular, estimate):
    data = simulated(truth, regular=regular)
    fit = sg.gee("y ~ x", data, groups="id", time="t", cov=truth.name, estimate=estimate)
    for name, value in truth.params.items():
        np.testing.assert_allclose(
            fit.cov.params[name], value, atol=0.1 if name == "decay" else 0.04
        )
    assert fit.converged and fit.scale == pytest.approx(1, abs=0.04)


def test_a_mixture_recovers_its_weights():
    truth = sg.cov.Mixture([sg.cov.Exchangeable(0.6), sg.cov.AR1(0.4)], [0.6, 0.4])
    free = sg.cov.Mixture([sg.cov.Exchangeable(0.6), "ar1"])
    fit = sg.gee("y ~ x", simulated(truth, regular=True), groups="id", time="t", cov=free)
    np.testing.assert_allclose(fit.cov.params["weights"], [0.6, 0.4], atol=0.04)
    assert fit.cov.components[0].rho == 0.6
    assert fit.cov.components[1].rho == pytest.approx(0.4, abs=0.05)


@pytest.mark.parametrize(
    "held", [{"noise": 2.7}, {"decay": 0.7}, {"intercept": 2.7, "serial": 3.6}], ids=str
)
def test_any_subset_can_be_held_fixed(held):
    truth = sg.cov.RSM(2.7, 2.7, 3.6, 0.7)
    fit = sg.gee("y ~ x", simulated(truth, sd=3), groups="id", time="t", cov=sg.cov.RSM(**held))
    assert fit.cov.params | held == fit.cov.params
    np.testing.assert_allclose(
        list(fit.cov.params.values()), list(truth.params.values()), rtol=0.15
    )


def test_quasi_likelihood_finds_the_dense_maximum():
    data = panel(80)
    fit = sg.gee("y ~ x + t", data, groups="id", time="t", cov="arma11", ddof=0)
    r, t = fit.resid, data.t.to_numpy()

    def deviance(p):
        blocks = [
            (r[own], reference.correlation("arma11", t[own], gamma=p[0], rho=p[1]))
            for own in reference.clusters(data.id)
        ]
        squares = sum(e @ np.linalg.solve(R, e) for e, R in blocks)
        return sum(np.linalg.slogdet(R)[1] for _, R in blocks) + len(r) * np.log(squares)

    best = optimize.minimize(
        deviance, [0.5, 0.5], method="Nelder-Mead", bounds=[(0, 1)] * 2, tol=1e-8
    )
    np.testing.assert_allclose([fit.cov.gamma, fit.cov.rho], best.x, atol=1e-6)


@pytest.mark.parametrize(
    "cov", ["exchangeable", "ar1", "arma11", "rsm", sg.cov.Stationary(2)], ids=str
)
def test_minimum_variance_beats_the_other_estimates(cov):
    data = panel(150)

    def determinant(**options):
        with allowing(sg.BoundaryWarning):
            fit = sg.gee("y ~ x + z + s(t, knots=2)", data, groups="id", time="visit", **options)
        return np.linalg.det(fit.cov_params().iloc[1:, 1:])

    assert (
        determinant(cov=cov, estimate="mgv") <= determinant(cov=cov, estimate="ql") < determinant()
    )


def test_the_rough_grid_picks_its_best_point():
    data = simulated(sg.cov.AR1(0.72), n=500)
    options = {"groups": "id", "time": "t"}
    assert sg.gee("y ~ x", data, cov="ar1", grid=True, **options).cov.rho == pytest.approx(0.75)
    errors = {
        rho: sg.gee("y ~ x", data, cov=sg.cov.AR1(rho), **options).bse["x"]
        for rho in (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)
    }
    fit = sg.gee("y ~ x", data, cov="ar1", estimate="mgv", grid=True, **options)
    assert fit.cov.rho == pytest.approx(min(errors, key=errors.get))
    fit = sg.gee("y ~ x", data, groups="id", time="t", cov="ar1", grid=[0.1, 0.7, 0.99])
    assert fit.cov.rho == pytest.approx(0.7)


def test_a_boundary_is_reported():
    data = simulated(sg.cov.Exchangeable(-0.1), n=500)
    with pytest.warns(sg.BoundaryWarning, match="gamma"):
        fit = sg.gee("y ~ x", data, groups="id", time="t", cov=sg.cov.ARMA11(rho=0.9))
    assert fit.cov.gamma == 0 and "boundary" in fit.summary()


def test_moments_are_refused_where_there_are_none(data):
    with pytest.raises(sg.OptionError, match="no moment"):
        sg.gee("y ~ x", data, groups="id", time="t", cov="arma11", estimate="moments")


def test_the_variogram_matches_its_definition_and_the_fit():
    data = simulated(sg.cov.ARMA11(0.7, 0.6), regular=True, sd=2)
    for cov in ("arma11", "unstructured"):
        fit = sg.gee("y ~ x", data, groups="id", time="t", cov=cov)
        table, wide = (
            fit.variogram(),
            data.assign(r=fit.resid).pivot(index="id", columns="t", values="r"),
        )
        direct = [np.nanmean(wide.diff(lag, axis=1) ** 2) / 2 for lag in range(1, 5)]
        np.testing.assert_allclose(table["sample"], direct)
        np.testing.assert_allclose(table["fitted"], 4 * (1 - 0.7 * 0.6 ** table["lag"]), rtol=0.04)


def test_one_huge_cluster_is_handled_by_every_structured_covariance():
    from scipy.signal import lfilter

    rng, n = np.random.default_rng(0), 100_000
    serial = lfilter([0.6], [1, -0.8], rng.normal(size=n + 200))
    x, ids = rng.normal(size=n + 200), np.r_[np.zeros(n), np.repeat(np.arange(1, 101), 2)]
    design = sg.Design(x, ids, time=np.arange(n + 200))
    y = x + serial + rng.normal(size=n + 200)
    for cov in (sg.cov.Exchangeable(0.2), "ar1", sg.cov.RSM(1, 0.1, 1, 0.2), "arma11"):
        fit = design.fit(y, cov=cov, se="model")
        assert fit.estimates[1] == pytest.approx(1, abs=0.02)
    assert fit.cov.params == pytest.approx({"gamma": 0.5, "rho": 0.8}, abs=0.02)


@pytest.mark.r
@pytest.mark.parametrize("source", ["simulated", "cd4"])
def test_quasi_likelihood_agrees_with_nlme(source, request):
    if source == "cd4":
        data = request.getfixturevalue("cd4").assign(y=lambda d: np.sqrt(d.cd4), t=lambda d: d.time)
    else:
        data = panel(150)
    formula = f"y ~ t + {CD4_TERMS if source == 'cd4' else 'x'}"
    peer = run_r(
        "nlme",
        f"""m <- gls({formula}, d, corExp(form = ~ t | id, nugget = TRUE), method = "ML",
                     control = glsControl(tolerance = 1e-10, msTol = 1e-12))
            list(beta = coef(m), cor = coef(m$modelStruct$corStruct, FALSE), scale = m$sigma^2)""",
        data,
    )
    fit = sg.gee(formula, data, groups="id", time="t", cov="arma11", ddof=0)
    expected = [1 - peer["cor"][1], np.exp(-1 / peer["cor"][0]), *peer["scale"]]
    np.testing.assert_allclose([fit.cov.gamma, fit.cov.rho, fit.scale], expected, rtol=1e-4)
    np.testing.assert_allclose(fit.params, peer["beta"], rtol=1e-4)


@pytest.mark.parametrize("curve", ["t", "ps(t)"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_core_alternates_as_the_damped_loop_does(family, curve):
    data = sg.simulate.fan_huang_li(120, seed=1)
    data = data.assign(y=data.y if family == "gaussian" else data.y > data.y.median())

    def fit():
        options = {"groups": "id", "time": "t", "cov": "arma11", "family": family}
        return sg.gee(f"y ~ z1 + {curve}", data, **options)

    with calls_of(fitting, "iterate") as loops:
        found = fit()
    with mock.patch.object(fitting, "_alternated", return_value=None):
        expected = fit()
    assert not loops
    for name in ("params", "bse", "scale"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-6)
    assert found.cov.params == pytest.approx(expected.cov.params, rel=1e-5)
