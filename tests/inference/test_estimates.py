"""What is taken from a fit: whom a row stands for, and limits that stay in range."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import semigee as sg
from tests.support import allowing, assert_same_fit, beat_the_blues, panel


def litters(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"id": np.arange(120) // 2, "arm": np.arange(120) % 2, "z": rng.normal(size=120)}
    )
    data["n"] = 1 + rng.poisson(np.exp(1 + data.z))
    return data.assign(k=rng.binomial(data.n, special.expit(data.arm * data.z)))


@given(st.integers(0, 999), st.sampled_from(["marginal_means", "marginal_slopes"]), st.booleans())
def test_a_row_stands_for_its_trials_and_its_sampling_weight(seed, method, as_weights):
    data = litters(seed)
    each = data.loc[data.index.repeat(data.n)]
    each = each.assign(y=1 * (each.groupby(level=0).cumcount() < each.k)).reset_index(drop=True)
    options = {"groups": "id", "family": "binomial"}
    if as_weights:
        counted = each.groupby(["id", "arm", "z", "y"]).size().rename("w").reset_index()
        grouped = sg.gee("y ~ arm * z", counted, sampling_weights="w", **options)
    else:
        grouped = sg.gee("cbind(k, n - k) ~ arm * z", data, **options)
    fits = grouped, sg.gee("y ~ arm * z", each, **options)
    column = "arm" if method == "marginal_means" else "z"
    assert_allclose(
        *(getattr(fit, method)(column).tidy()[["estimate", "se"]] for fit in fits), rtol=1e-5
    )


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_the_limits_of_a_risk_stay_between_0_and_1(link):
    ids = np.arange(200) // 2
    data = {"id": ids, "arm": ids % 2, "y": 1 * ((ids % 2 == 1) != (ids < 2))}
    table = (
        sg.gee("y ~ arm", data, groups="id", family="binomial", link=link)
        .marginal_means("arm")
        .tidy()
    )
    assert (table.estimate - 2 * table.se).min() < 0 < table.lower.min() and table.upper.max() < 1


def test_the_ratio_of_a_logged_response_is_of_geometric_means():
    data = panel(100).assign(cost=lambda d: np.exp(d.y))
    fit = sg.gee("log(cost) ~ arm", data, groups="id")
    assert_allclose(
        fit.marginal_means("arm").contrast(kind="ratio").tidy().estimate, np.exp(fit.params[1:])
    )


def test_any_dose_can_be_the_reference():
    data = panel(100)
    fit = sg.gee("y ~ x + ps(t)", data, groups="id")
    found = fit.marginal_means("t", {"t": [0.2, 0.7]}).contrast(reference=0.333).tidy().estimate
    means = [fit.predict(data.assign(t=t)).mean() for t in (0.2, 0.7, 0.333)]
    assert_allclose(found, np.subtract(means[:2], means[2]))


def test_a_correlation_surface_is_a_correlation():
    rng = np.random.default_rng(0)
    ids, t = np.divmod(np.arange(32_000), 8)
    y = sg.simulate.correlated_normal(ids, sg.cov.AR1(0.9), time=t, seed=0) * (1 + t / 4)
    data = pd.DataFrame({"id": ids, "t": t, "y": y})[rng.random(32_000) < 0.7]
    for fit in (
        sg.gee("y ~ t", data, groups="id", time="t"),
        sg.mean_covariance("y ~ t", data, groups="id", time="t"),
    ):
        assert fit.correlation_surface().estimate.max() <= 1
        assert fit.correlation_surface([2, 6]).query("s < t").estimate.item() == pytest.approx(
            0.9**4, abs=0.04
        )


def test_booleans_add_as_numbers_and_r_idioms_keep_their_meaning():
    data = panel(60).assign(a=lambda d: d.x > 0, b=lambda d: d.z > 0.5)
    for written, plain in [
        ("I(a + b)", "I(1 * a + 1 * b)"),
        ("C(arm, contr.treatment(3))", "arm"),
        ("C(arm, contr.SAS)", "C(arm, Treatment('c'))"),
        ("x %in% arm", "x:arm"),
    ]:
        assert_same_fit(*(sg.gee(f"y ~ {each}", data, groups="id") for each in (written, plain)))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"sampling_weights": "w"}, [0.397769, 70.1308]),
        ({"sampling_weights": "w", "cov": sg.cov.Exchangeable(0.4)}, [0.312001, 61.8301]),
        ({"dropout": "~ previous(y) + trt"}, [0.387887, 69.6407]),
    ],
)
def test_kc_under_weights(options, expected):
    """The first is clubSandwich's CR2. The others are from the dense formulas."""
    data = beat_the_blues().dropna().assign(w=lambda d: 1 + (d.id + d.t // 2 + 1) % 3)
    fit = sg.gee("y ~ t * trt", data, groups="id", time="t", ddof=0, se="kc", **options)
    assert_allclose(fit.tidy().iloc[-1, [1, 3]], expected, rtol=2e-6)


def test_the_bootstrap_estimates_the_weights_for_dropout_again():
    from semigee._inference.variance.resampling import draw

    data = beat_the_blues().dropna()
    options = {"groups": "id", "time": "t", "dropout": "~ previous(y) + trt"}
    fit = sg.gee("y ~ t * trt", data, n_boot=6, **options)
    subjects = [own for _, own in data.groupby("id")]
    refits = []
    for replicate in range(6):
        drawn = pd.concat(
            subjects[k].assign(id=place) for place, k in enumerate(draw(100, 0, replicate))
        )
        with allowing(sg.InferenceWarning):
            refits.append(sg.gee("y ~ t * trt", drawn, **options).estimates)
    assert_allclose(fit.tidy(se="bootstrap").se, np.std(refits, axis=0, ddof=1), rtol=1e-5)


def test_a_trend_and_a_season_on_one_column():
    rng = np.random.default_rng(0)
    month, region = rng.uniform(0, 72, 3000), rng.integers(2, size=3000)
    mean = np.sqrt(month) / 4 + np.cos(np.pi * month / 6) * (1 + region)
    data = {
        "month": month,
        "region": region,
        "id": np.arange(3000) // 5,
        "y": mean + 0.3 * rng.normal(size=3000),
    }
    fit = sg.gee(
        "y ~ C(region) + ps(month) + ps(month, period=12, by=C(region))", data, groups="id"
    )
    assert np.std(fit.fittedvalues - mean) < 0.05


def test_a_surface_on_a_small_grid():
    rng = np.random.default_rng(0)
    ids, visit = np.divmod(np.arange(1200), 4)
    mean = visit * np.sqrt(ids % 3)
    data = {"id": ids, "visit": visit, "dose": ids % 3, "y": mean + 0.3 * rng.normal(size=1200)}
    assert np.abs(sg.gee("y ~ te(visit, dose)", data, groups="id").fittedvalues - mean).max() < 0.12
