import pickle

import numpy as np
import pytest
from scipy import special, stats

import semigee as sg
from tests.reference import gee as reference
from tests.support import assert_same_fit, panel, within_monte_carlo

POSITIVE = ["log", "identity", "inverse", "sqrt"]
MODELS = [
    *(("gaussian", link) for link in [*POSITIVE, "logit"]),
    *(("binomial", link) for link in ["logit", "probit", "cloglog", "log", "identity"]),
    *(
        (family, link)
        for family in ["poisson", "negative_binomial", "gamma", "tweedie"]
        for link in POSITIVE
    ),
    *(("inverse_gaussian", link) for link in [*POSITIVE, "inverse_squared"]),
]


def response(data, family, link):
    """Correlated through a normal copula, with means well inside every link's range."""
    u, signal = special.ndtr(data.e), data.signal - data.signal.mean()
    if family == "binomial":
        return (u < 0.4 + 0.04 * signal).astype(float)
    if link == "logit":
        return special.expit(0.3 * signal) + 0.05 * data.e
    mean = 4 * np.exp(0.1 * signal)
    if family in ("poisson", "negative_binomial"):
        return stats.nbinom.ppf(u, 4, 4 / (4 + mean))
    return mean * stats.gamma.ppf(u, 12) / 12


@pytest.fixture(scope="module")
def large():
    return panel(120, seed=1)


@pytest.mark.parametrize("cov", ["independence", "exchangeable", "ar1"])
@pytest.mark.parametrize(("family", "link"), MODELS)
def test_agrees_with_the_reference(large, family, link, cov):
    data = large.assign(y=response(large, family, link), off=large.off / 100)
    options = {"family": family, "link": link, "cov": cov}
    fit = sg.gee(
        "y ~ x + s(t, knots=2)", data, groups="id", time="t", weights="w", offset="off", **options
    )
    U = np.c_[np.ones(len(data)), data.x, reference.centred(data.t, 2)]
    dense = reference.gee(U, data.y, data.id, data.t, weights=data.w, offset=data.off, **options)
    assert fit.converged
    np.testing.assert_allclose(fit.params, dense.beta[:2], rtol=1e-6)
    np.testing.assert_allclose(fit.cov_params(), dense.robust[:2, :2], rtol=1e-6)
    np.testing.assert_allclose(fit.cov_params("model"), dense.model[:2, :2], rtol=1e-6)
    np.testing.assert_allclose(fit.fittedvalues, dense.mu, rtol=1e-6)
    assert fit.scale == pytest.approx(dense.scale, rel=1e-6)
    assert fit.cov.params.get("rho", 0) == pytest.approx(dense.rho, abs=1e-6)
    assert getattr(fit.family, "alpha", 0) == pytest.approx(dense.alpha, rel=1e-6)


def test_a_given_dispersion_is_held(large):
    data = large.assign(y=response(large, "negative_binomial", "log"))
    fit = sg.gee(
        "y ~ x", data, groups="id", family=sg.families.NegativeBinomial(0.7), cov="exchangeable"
    )
    U = np.c_[np.ones(len(data)), data.x]
    dense = reference.gee(
        U, data.y, data.id, None, "negative_binomial", "log", "exchangeable", alpha=0.7
    )
    np.testing.assert_allclose(fit.cov_params("model"), dense.model, rtol=1e-6)


def test_many_chunks_and_cluster_sizes():
    data = panel(900, sizes=(1, 45))
    fit = sg.gee("y ~ x + s(t, knots=2)", data, groups="id", cov=sg.cov.Exchangeable(0.3))
    U = np.c_[np.ones(len(data)), data.x, reference.centred(data.t, 2)]
    dense = reference.gee(U, data.y, data.id, cov=lambda own: 0.7 * np.eye(len(own)) + 0.3)
    assert len(data) > 2 * 8192
    np.testing.assert_allclose(fit.cov_params(), dense.robust[:2, :2], rtol=1e-8)


def test_a_wide_model(large):
    data = large.assign(site=np.arange(len(large)) % 60)
    fit = sg.gee("y ~ x + C(site)", data, groups="id", cov="exchangeable")
    U = np.c_[np.ones(len(data)), data.x, np.eye(60)[data.site][:, 1:]]
    dense = reference.gee(U, data.y, data.id, cov="exchangeable")
    np.testing.assert_allclose(fit.bse, np.sqrt(dense.robust.diagonal()), rtol=1e-6)


def test_the_array_path_gives_the_formula_s_answer(data):
    options = {"cov": "ar1", "se": "kc"}
    fit = sg.gee(
        "y ~ x + s(t) + s(z, knots=2, by=x)", data, groups="id", time="t", weights="w", **options
    )
    smooths = [sg.Smooth(data.t), sg.Smooth(data.z, knots=2, by=data.x)]
    other = sg.Design(data[["x"]], data.id, smooths, data.t).fit(data.y, weights=data.w, **options)
    assert_same_fit(fit, other, 1e-12)
    assert other.names == fit.names and list(other.knots) == list(fit.knots)
    np.testing.assert_allclose(other.predict(data), fit.predict(data))
    np.testing.assert_allclose(
        other.predict({"X": data[["x"]], **data[["t", "z", "x"]]}), fit.fittedvalues
    )


@pytest.mark.slow
@pytest.mark.simulation
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_intervals_cover(family):
    rng, hits = np.random.default_rng(0), []
    ids = np.repeat(np.arange(300), 4)
    for _ in range(1000):
        x, t = rng.normal(size=1200), rng.random(1200)
        eta, e = (
            0.5 * x + np.sin(3 * t),
            sg.simulate.correlated_normal(ids, sg.cov.AR1(0.6), seed=rng),
        )
        y = eta + e if family == "gaussian" else special.ndtr(e) < special.expit(eta)
        fit = sg.Design(x, ids, [sg.Smooth(t, knots=3)]).fit(y, family=family, cov="exchangeable")
        curve = fit.smooth(at=0.5, intercept=True).iloc[0]
        hits.append(
            [
                abs(fit.estimates[1] - 0.5) < 1.96 * fit.standard_errors[1],
                curve.lower < np.sin(1.5) < curve.upper,
            ]
        )
    assert within_monte_carlo(hits, 0.95)


def test_starting_values_change_the_path_but_not_the_answer(large):
    data = large.assign(y=response(large, "poisson", "log"))
    options = {"groups": "id", "family": "poisson", "cov": "exchangeable"}
    cold = sg.gee("y ~ x + s(t, knots=3)", data, **options)
    other = sg.gee("y ~ x + z + s(t, knots=1)", data, **options)
    for start in (cold, other, {"Intercept": 1.0}, [1.0, 0.0], [300.0, -50.0]):
        assert_same_fit(sg.gee("y ~ x + s(t, knots=3)", data, start=start, **options), cold, 1e-6)
    plain = options | {"cov": "independence"}
    first = sg.gee("y ~ x + s(t, knots=3)", data, **plain)
    assert sg.gee("y ~ x + s(t, knots=3)", data, start=first, **plain).n_iter <= 2 < first.n_iter
    with pytest.raises(sg.OptionError, match="Did you mean 'Intercept'"):
        sg.gee("y ~ x", data, start={"intercept": 1}, **options)


@pytest.mark.parametrize("se", ["robust", "kc", "bootstrap"])
def test_a_fit_without_its_rows(se):
    data = panel(1500)
    whole, light = (
        sg.gee(
            "y ~ x + s(t)", data, groups="id", cov="exchangeable", se=se, n_boot=50, keep_data=keep
        )
        for keep in (True, False)
    )
    assert light.summary() == whole.summary()
    np.testing.assert_allclose(light.smooth()["se"], whole.smooth()["se"])
    np.testing.assert_allclose(light.anova(), whole.anova())
    np.testing.assert_array_equal(light.predict(data), whole.predict(data))
    assert len(pickle.dumps(light)) < 8 * len(data) < len(pickle.dumps(whole))
    with pytest.raises(sg.UnsupportedError, match="keep_data=False"):
        light.resid.sum()


def test_a_smooth_variance_is_a_kernel_weight(data):
    fit = sg.gee(
        "y ~ x + s(t, knots=2)",
        data,
        groups="id",
        time="t",
        variance="smooth",
        variance_bandwidth=0.3,
    )
    U, t = np.c_[np.ones(len(data)), data.x, reference.centred(data.t, 2)], data.t.to_numpy()
    kernel = np.maximum(1 - (np.subtract.outer(t, t) / 0.3) ** 2, 0)
    variances = kernel @ reference.gee(U, data.y, data.id).residuals ** 2 / kernel.sum(axis=1)
    dense = reference.gee(U, data.y, data.id, weights=1 / variances)
    np.testing.assert_allclose(fit.cov_params(), dense.robust[:2, :2], rtol=1e-8)
    np.testing.assert_allclose(fit.variance_function(t)["estimate"], variances, rtol=1e-8)
