import numpy as np
import pytest
from scipy import special, stats
from scipy.linalg import block_diag

import semigee as sg
from semigee._engine.choosing import fold_labels
from semigee._engine.local import problem as local
from semigee._engine.local.problem import LocalProblem
from semigee._estimators.kernel import profile
from tests.reference import kernel as reference
from tests.reference.gee import clusters, corrected, correlation
from tests.reference.gee import gee as dense_gee
from tests.support import allowing, assert_same_fit, calls_of, panel, within_monte_carlo

VARYING = "y ~ z + s(t) + s(t, by=x)"


def arrays(data):
    return (
        data.y.to_numpy(),
        data[["z"]].to_numpy(),
        np.c_[np.ones(len(data)), data.x],
        data.t.to_numpy(),
    )


@pytest.mark.parametrize("kernel", reference.KERNELS)
@pytest.mark.parametrize(("degree", "times"), [(0, "plain"), (1, "plain"), (1, "far"), (1, "tied")])
def test_profile_wls_agrees_with_the_reference(data, kernel, degree, times):
    data = data.assign(
        t={"plain": data.t, "far": data.t + 1e9, "tied": np.round(data.t * 8) / 8}[times]
    )
    y, Z, X, t = arrays(data)
    window = {"kernel": kernel, "degree": degree}
    first = reference.profile_wls(y, Z, X, t, data.id, 0.3, **window)
    weights = reference.KERNELS[kernel](np.subtract.outer(t, t) / 0.4)
    sd = np.sqrt(weights @ first.residuals**2 / weights.sum(axis=1))

    def covariance(own):
        return sd[own] * correlation("arma11", t[own], gamma=0.7, rho=0.4) * sd[own, None]

    dense = reference.profile_wls(y, Z, X, t, data.id, 0.3, covariance, **window)
    fit = sg.profile_wls(
        VARYING, data, groups="id", time="t", cov=sg.cov.ARMA11(0.7, 0.4), bandwidth=0.3,
        variance_bandwidth=0.4, **window,
    )  # fmt: skip
    np.testing.assert_allclose(fit.params, [dense.curves[:, 0].mean(), *dense.beta], rtol=1e-7)
    np.testing.assert_allclose(fit.bse["z"] ** 2, dense.covariance[0, 0], rtol=1e-7)
    np.testing.assert_allclose(fit.resid, dense.residuals, atol=1e-8)
    np.testing.assert_allclose(fit.predict(data), y - dense.residuals, atol=1e-8)
    np.testing.assert_allclose(
        fit.smooth("s(t)", t, intercept=True)["estimate"], dense.curves[:, 0], atol=1e-8
    )
    np.testing.assert_allclose(
        fit.smooth("s(t, by=x)", t)["estimate"], dense.curves[:, 1], atol=1e-8
    )


def test_the_bands_are_the_local_sandwich_plus_the_coefficients_effect(data):
    y, Z, X, t = arrays(data)
    dense, fit = (
        reference.profile_wls(y, Z, X, t, data.id, 0.3),
        sg.profile_wls(VARYING, data, groups="id", bandwidth=0.3),
    )
    weights = reference.local_weights(t, X, 0.4, 0.3)
    partial = y - Z @ dense.beta
    residuals = partial - np.c_[X, X * ((t - 0.4) / 0.3)[:, None]] @ weights @ partial
    terms = (
        np.array([weights[:, own] @ residuals[own] for own in clusters(data.id)])
        - dense.effects @ (weights @ Z).T
    )
    se = np.linalg.norm(terms, axis=0)
    assert fit.smooth("s(t, by=x)", 0.4)["se"][0] == pytest.approx(se[1], rel=1e-7)
    slope = fit.smooth("s(t)", 0.4, derivative=1).iloc[0]
    assert (slope.estimate, slope.se) == pytest.approx(
        (weights[2] @ partial / 0.3, se[2] / 0.3), rel=1e-7
    )
    mean_weights = dense.levels[:, 0].mean(axis=0)
    level = np.array(
        [mean_weights[own] @ dense.residuals[own] for own in clusters(data.id)]
    ) - dense.effects @ (mean_weights @ Z)
    assert fit.bse["Intercept"] == pytest.approx(np.linalg.norm(level), rel=1e-7)


@pytest.mark.parametrize(
    ("family", "link", "rho", "local_rho", "equation", "degree", "origin"),
    [
        ("gaussian", "identity", 0.4, 0, "symmetric", 1, 0),
        ("gaussian", "identity", 0.4, 0.4, "symmetric", 1, 1e9),
        ("gaussian", "identity", 0.4, 0.4, "asymmetric", 0, 0),
        ("binomial", "logit", 0, 0, "symmetric", 1, 1e9),
        ("binomial", "probit", 0.3, 0.2, "symmetric", 1, 0),
        ("binomial", "cloglog", 0, 0, "symmetric", 0, 0),
        ("poisson", "log", 0.3, 0.2, "asymmetric", 1, 0),
        ("poisson", "sqrt", 0, 0, "symmetric", 1, 0),
        ("gamma", "log", 0.3, 0, "symmetric", 1, 0),
        ("gamma", "inverse", 0, 0.3, "symmetric", 0, 0),
    ],
)
def test_profile_kernel_agrees_with_the_reference(
    data, family, link, rho, local_rho, equation, degree, origin
):
    u, mean = special.ndtr(data.e), 4 * np.exp(data.signal / 8)
    y = {
        "gaussian": data.y,
        "binomial": 1.0 * (u < special.expit(data.signal - 0.5)),
        "poisson": stats.poisson.ppf(u, mean),
        "gamma": mean * stats.gamma.ppf(u, 9) / 9,
    }[family]
    data = data.assign(y=y, t=np.round(data.t * 8) / 8 + origin)
    R1, R2 = (
        block_diag(*(correlation("exchangeable", own, rho=r) for own in clusters(data.id)))
        for r in (rho, local_rho)
    )
    dense = reference.profile_kernel(
        data.y.to_numpy(), data[["x", "z"]].to_numpy(), data.t.to_numpy(), data.id, 0.45,
        family, link, R1, R2, equation == "symmetric", degree=degree,
    )  # fmt: skip
    cov, local_cov = (sg.cov.Exchangeable(r) if r else "independence" for r in (rho, local_rho))
    fit = sg.profile_kernel(
        "y ~ x + z + s(t)", data, groups="id", family=family, link=link, cov=cov,
        local_cov=local_cov, equation=equation, degree=degree, bandwidth=0.45, tol=1e-10,
    )  # fmt: skip
    np.testing.assert_allclose(fit.params[1:], dense.beta, rtol=1e-7)
    np.testing.assert_allclose(fit.predict(data, scale="link"), dense.eta, atol=1e-7)
    expected = dense.with_z2 if rho or local_rho else dense.plain
    np.testing.assert_allclose(fit.bse[1:], np.sqrt(expected.diagonal()), rtol=1e-7)


@pytest.mark.parametrize(
    ("family", "kernel"), [("binomial", "epanechnikov"), ("gaussian", "gaussian")]
)
def test_the_grid_is_within_its_documented_error(family, kernel, monkeypatch):
    data = panel(400).assign(y=lambda d: special.ndtr(d.e) < special.expit(d.signal))
    options = {
        "groups": "id",
        "family": family,
        "kernel": kernel,
        "bandwidth": 0.15,
        "cov": "exchangeable",
    }
    exact = sg.profile_kernel("y ~ x + s(t)", data, **options)
    band, errors = exact.predict_interval(data), exact.bse
    monkeypatch.setattr(local, "EXACT_WORK", 0)
    gridded = sg.profile_kernel("y ~ x + s(t)", data, **options)
    assert 0 < np.max(np.abs(gridded.fittedvalues - band["mean"]) / band["se"]) < 0.05
    assert np.max(np.abs(gridded.params - exact.params) / errors) < 0.01
    np.testing.assert_allclose(gridded.bse, errors, rtol=0.002)


def test_cross_validation_refits_each_fold(data):
    fit = sg.profile_wls(VARYING, data, groups="id", folds=4)
    (y, Z, X, t), table = arrays(data), fit.cv_scores["s(t)"]
    h, fold, total = table["bandwidth"].iloc[-8], fold_labels(60, 4, 0)[data.id], 0
    for held in range(4):
        kept = fold != held
        beta = reference.profile_wls(y[kept], Z[kept], X[kept], t[kept], data.id[kept], h).beta
        for row in np.flatnonzero(~kept):
            curves = reference.local_weights(t[kept], X[kept], t[row], h)[:2] @ (y - Z @ beta)[kept]
            total += (y[row] - Z[row] @ beta - X[row] @ curves) ** 2
    assert table["score"].iloc[-8] == pytest.approx(total / len(y), rel=1e-8)
    assert fit.bandwidth == pytest.approx(table["bandwidth"][table["score"].idxmin()], rel=0.15)


@pytest.mark.parametrize(
    "how", [{}, {"folds": "loo"}, {"bandwidth": "plugin"}, {"bandwidth": "ebbs"}], ids=str
)
def test_selectors_land_near_the_best_bandwidth(how):
    # For sin(8 t) with unit variance on (0, 1), the optimum is (15 / (n * 8^4 / 2))^(1/5).
    best = (15 / (4000 * 8**4 / 2)) ** 0.2
    chosen = [
        sg.profile_kernel(
            "y ~ x1 + x2 + s(t)",
            sg.simulate.huang_zhang_zhou(1000, rho=0.0, seed=seed),
            groups="id",
            **how,
        ).bandwidth
        for seed in range(7)
    ]
    assert np.median(chosen) == pytest.approx(best, rel=0.3)


def test_undersmoothing_applies_only_where_it_is_needed(data):
    plain = sg.profile_kernel("y ~ x + s(t)", data, groups="id")
    fit = sg.profile_kernel("y ~ x + s(t)", data, groups="id", cov="exchangeable")
    assert fit.bandwidth == pytest.approx(plain.bandwidth * 60 ** (-2 / 15))
    assert "undersmoothed" in fit.summary() and "undersmoothed" not in plain.summary()
    options = {"groups": "id", "cov": "exchangeable"}
    assert (
        sg.profile_kernel("y ~ x + s(t)", data, undersmooth=False, **options).bandwidth
        == plain.bandwidth
    )
    assert sg.profile_kernel("y ~ x + s(t)", data, bandwidth=0.3, **options).bandwidth == 0.3
    baseline = data.assign(t=data.groupby("id").z.transform("first"))
    assert "undersmoothed" not in sg.profile_kernel("y ~ x + s(t)", baseline, **options).summary()


@pytest.mark.parametrize("estimator", [sg.profile_wls, sg.profile_kernel])
def test_an_isolated_row_widens_its_window(data, estimator):
    data.loc[0, "t"] = 3.0
    with pytest.warns(sg.BandwidthWarning, match="1 kernel window on 't'"):
        fit = estimator("y ~ x + s(t)", data, groups="id", bandwidth=0.2)
    assert np.isfinite(fit.fittedvalues).all() and np.isfinite(fit.smooth()).all(axis=None)


def test_other_shapes_of_model(data):
    options = {"groups": "id", "bandwidth": 0.4}
    free = sg.profile_wls(VARYING, data, **options)
    centred = sg.profile_wls(VARYING + " + x", data, **options)
    np.testing.assert_allclose(centred.fittedvalues, free.fittedvalues, atol=1e-10)
    assert centred.params["x"] == pytest.approx(
        free.smooth("s(t, by=x)", data.t)["estimate"].mean()
    )
    levels = sg.profile_wls("y ~ arm + s(t, by=arm)", data, **options)
    with allowing(sg.InferenceWarning):
        alone = sg.profile_wls("y ~ s(t)", data[data.arm == "b"], **options)
    np.testing.assert_allclose(levels.fittedvalues[data.arm == "b"], alone.fittedvalues, atol=1e-10)
    assert levels.params["Intercept"] + levels.params["arm[T.b]"] == pytest.approx(
        alone.params["Intercept"]
    )


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ s(t) + s(z)", "y ~ s(t, knots=3)", "y ~ ps(t)"])
def test_spline_models_are_refused(data, formula):
    with pytest.raises(sg.FormulaError, match="kernel"):
        sg.profile_kernel(formula, data, groups="id")


def test_the_correlation_surface_is_equation_16(data):
    fit = sg.profile_wls(
        VARYING, data, groups="id", time="t", cov="arma11", bandwidth=0.3, variance_bandwidth=0.4
    )
    e, t = (
        fit.resid / np.sqrt(fit.variance_function(data.t)["estimate"].to_numpy()),
        data.t.to_numpy(),
    )
    pairs = np.equal.outer(data.id.to_numpy(), data.id.to_numpy()) & ~np.eye(len(t), dtype=bool)
    a, b = (reference.KERNELS["epanechnikov"]((t - at) / 0.25) for at in (0.2, 0.6))
    row = fit.correlation_surface([0.2, 0.6], bandwidth=0.25).iloc[1]
    assert row.estimate == pytest.approx((a * e) @ pairs @ (b * e) / (a @ pairs @ b))
    assert row.fitted == pytest.approx(fit.cov.gamma * fit.cov.rho**0.4)


def test_the_bootstrap_agrees_with_the_sandwich():
    fit = sg.profile_kernel(
        "y ~ x + s(t)", panel(250), groups="id", cov="exchangeable", bandwidth=0.2, n_boot=200
    )
    for se in ("bootstrap", "jackknife", "kc", "md", "model"):
        np.testing.assert_allclose(fit.tidy(se=se)["se"], fit.bse, rtol=0.2)
        np.testing.assert_allclose(
            fit.smooth(at=[0.3, 0.7], se=se)["se"], fit.smooth(at=[0.3, 0.7])["se"], rtol=0.2
        )


@pytest.mark.slow
@pytest.mark.simulation
def test_intervals_cover():
    hits = []
    for seed in range(1000):
        data = sg.simulate.lin_carroll(200, seed=seed)
        with allowing(sg.BandwidthWarning):
            fit = sg.profile_kernel(
                "y ~ x1 + x2 + s(t)", data, groups="id", cov="exchangeable", bandwidth=0.3
            )
            table = np.vstack(
                [fit.conf_int(), fit.smooth(at=0.0, intercept=True)[["lower", "upper"]]]
            )
        truth = np.array([np.sin(2 * data.t).mean(), 1, 1, 0])
        hits.append((table[:, 0] < truth) & (truth < table[:, 1]))
    assert within_monte_carlo(hits, 0.95)


@pytest.mark.parametrize(("se", "power"), [("kc", 0.5), ("md", 1.0)])
@pytest.mark.parametrize("estimator", [sg.profile_wls, sg.profile_kernel])
def test_corrected_errors_are_those_of_the_profiled_columns(estimator, se, power):
    data = panel(14, sizes=(4, 7))
    fit = estimator("y ~ x + z + s(t)", data, groups="id", bandwidth=0.4)
    t = data.t.to_numpy()
    kernel, offsets = reference.KERNELS["epanechnikov"]((t - t[:, None]) / 0.4), t - t[:, None]
    s0, s1, s2 = ((kernel * offsets**k).sum(axis=1, keepdims=True) for k in range(3))
    smoother = kernel * (s2 - s1 * offsets) / (s0 * s2 - s1**2)
    left = (np.eye(len(t)) - smoother) @ data[["x", "z", "y"]].to_numpy()
    effects = corrected(dense_gee(left[:, :2], left[:, 2], data.id), power)
    np.testing.assert_allclose(fit.cov_params(se).iloc[1:, 1:], effects.T @ effects, rtol=1e-7)


def test_local_fits_that_follow_their_derivative_give_the_same_fit(monkeypatch):
    data = panel(1500).assign(y=lambda d: 1.0 * (d.y > 0.5))

    def fit():
        with calls_of(LocalProblem, "solve") as solved:
            options = {"family": "binomial", "cov": "exchangeable", "bandwidth": 0.1}
            return sg.profile_kernel("y ~ x + s(z)", data, groups="id", **options), len(solved)

    expected, every_step = fit()
    monkeypatch.setattr(profile, "THREADED_ROWS", 1)
    found, fewer = fit()
    assert fewer < every_step
    assert_same_fit(found, expected, 1e-7)
