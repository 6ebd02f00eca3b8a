"""Sampling weights, and weights for dropout."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import semigee as sg
from tests.reference import gee as reference
from tests.support import allowing, assert_same_fit, beat_the_blues, panel, within_monte_carlo

OPTIONS = {"groups": "id", "time": "t", "ddof": 0}
STAYING = "~ previous(y) + trt"


@pytest.mark.parametrize("absent", [False, True])
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"dropout": STAYING}, (-0.498665, 0.372324)),
        ({"dropout": STAYING, "cov": "exchangeable"}, (-0.498665, 0.372324)),
        ({"dropout": sg.Dropout(STAYING, "cluster")}, (-0.803890, 0.473578)),
        ({"sampling_weights": "w"}, (-0.237989, 0.391346)),
        ({"sampling_weights": "w", "cov": sg.cov.Exchangeable(0.4)}, (-0.040611, 0.307012)),
    ],
)
def test_beat_the_blues_as_the_peers(options, expected, absent):
    trial = beat_the_blues().assign(w=lambda d: 1 + (d.id + d.t // 2 + 1) % 3)
    with allowing(sg.InferenceWarning):
        fit = sg.gee("y ~ t * trt", trial.dropna() if absent else trial, **OPTIONS | options)
    np.testing.assert_allclose(fit.tidy().loc["t:trt", ["estimate", "se"]], expected, atol=1e-6)
    assert fit.nobs == 380
    if options.get("cov") == "exchangeable":
        assert fit.cov.rho == pytest.approx(0.587619, abs=1e-6)
        assert "48% left" in fit.summary() and fit.dropout.nobs == 328


def one_sided(columns, y, ids, weights, correlation, family):
    """Dense equations with the weights on one side: the estimate, the bread and the scores."""
    _, mean, derivative = reference.LINKS["identity" if family == "gaussian" else "logit"]
    beta = np.zeros(columns.shape[1])
    for _ in range(200):
        eta, bread, scores = columns @ beta, 0, []
        sd = np.sqrt(reference.VARIANCES[family](mean(eta), 0))
        for own in reference.clusters(ids):
            d = derivative(eta[own])[:, None] * columns[own]
            left = d.T @ np.linalg.inv(sd[own] * correlation(own) * sd[own, None]) * weights[own]
            bread, scores = bread + left @ d, [*scores, left @ (y[own] - mean(eta[own]))]
        step = np.linalg.solve(bread, np.sum(scores, axis=0))
        beta = beta + step
        if np.abs(step).max() < 1e-12:
            return beta, np.linalg.inv(bread), np.array(scores), (y - mean(eta)) / sd
    raise AssertionError("the reference did not converge")


def study(n, seed, family="gaussian", pull=(0.6, 0.6)):
    """Subjects with high responses leave, by each arm's `pull`. `seen` marks the visits made."""
    rng, ids, t = np.random.default_rng(seed), np.arange(5 * n) // 5, np.arange(5 * n) % 5
    errors = sg.simulate.correlated_normal(ids, sg.cov.AR1(0.75), time=t, seed=rng)
    frame = pd.DataFrame({"id": ids, "t": t, "trt": ids % 2, "x": rng.normal(size=5 * n)})
    frame["full"] = np.sin(t / 1.5) + 0.2 * frame.trt * t + errors
    frame["full"] = frame.full if family == "gaussian" else 1.0 * (frame.full > 0.8)
    stays = (t == 0) | (
        rng.random(5 * n) < expit(2.2 - np.take(pull, ids % 2) * np.roll(frame.full, 1))
    )
    frame["seen"] = pd.Series(stays).groupby(ids).cummin()
    return frame.assign(y=frame.full.where(frame.seen))


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("cov", ["exchangeable", "ar1", "unstructured", "arma11"])
def test_dropout_against_dense_equations(family, cov):
    data = study(150, 1, family)
    with allowing(sg.BoundaryWarning):
        fit = sg.gee("y ~ x + t * trt", data, family=family, cov=cov, dropout=STAYING, **OPTIONS)
    risk = data.assign(last=data.y.shift()).query("t > 0").dropna(subset="last")
    z = np.c_[np.ones(len(risk)), risk["last"], risk.trt]
    chance = one_sided(
        z,
        1.0 * risk.seen.to_numpy(),
        risk.id,
        np.ones(len(z)),
        lambda own: np.eye(len(own)),
        "binomial",
    )
    staying = pd.Series(expit(z @ chance[0]), risk.index).reindex(data.index, fill_value=1)
    weights = (data.seen / staying.groupby(data.id).cumprod()).to_numpy()
    columns = np.c_[np.ones(len(data)), data.x, data.t, data.trt, data.t * data.trt]
    beta, bread, scores, r = one_sided(
        columns,
        data.y.fillna(0).to_numpy(),
        data.id,
        weights,
        lambda own: fit.cov.matrix(range(5)),
        family,
    )
    scores -= chance[2] @ np.linalg.lstsq(chance[2], scores, rcond=None)[0]
    np.testing.assert_allclose(fit.params, beta, rtol=1e-6)
    np.testing.assert_allclose(fit.cov_params(), bread @ scores.T @ scores @ bread.T, rtol=1e-5)
    r, weights = r.reshape(-1, 5), weights.reshape(-1, 5)
    products = (weights * r).T @ r / len(r) / np.mean(weights * r * r)
    assert fit.scale == pytest.approx(np.mean(weights * r * r), rel=1e-6)
    if cov != "arma11":
        expected = {
            "exchangeable": products[np.tril_indices(5, -1)].mean(),
            "ar1": products.diagonal(-1).mean(),
            "unstructured": products[1, 0],
        }
        assert fit.cov.matrix([0, 1])[0, 1] == pytest.approx(expected[cov], rel=1e-6)


@pytest.mark.slow
@pytest.mark.simulation
@given(
    st.floats(1e-3, 1e3),
    st.sampled_from(["independence", "exchangeable", "ar1"]),
    st.sampled_from(["s(t, knots=2)", "ps(t)"]),
)
def test_sampling_weights_have_no_units_and_go_everywhere(factor, cov, smooth):
    data, formula = panel(50).assign(v=lambda d: factor * d.w), f"y ~ x + {smooth}"
    options = {"groups": "id", "time": "t", "cov": cov}
    fit = sg.gee(formula, data, sampling_weights="w", **options)
    assert_same_fit(
        fit, sg.gee(formula, dd.from_pandas(data, 3), sampling_weights="v", **options), 1e-6
    )
    design = sg.Design(
        data[["x"]],
        data.id,
        [sg.Smooth(data.t, *[2] * (smooth[0] == "s"), penalized=smooth[0] == "p")],
        data.t,
        sampling_weights=data.v,
    )
    batch = design.fit_many(data[["y"]], cov=cov)
    np.testing.assert_allclose([batch.params[0], batch.bse[0]], [fit.params, fit.bse], rtol=1e-6)


def test_whole_weights_of_clusters_repeat_them(data):
    data["k"] = 1 + data.id % 3
    copies = pd.concat(
        [data[data.k > j].assign(id=lambda d, j=j: d.id + 100 * j) for j in range(3)],
        ignore_index=True,
    )
    options = {"groups": "id", "cov": "exchangeable", "ddof": 0}
    fit, expected = (
        sg.gee("y ~ x * arm", data, sampling_weights="k", **options),
        sg.gee("y ~ x * arm", copies, **options),
    )
    np.testing.assert_allclose(
        [*fit.params, fit.scale, fit.cov.rho],
        [*expected.params, expected.scale, expected.cov.rho],
        rtol=1e-6,
    )
    for over in ("rows", "grid"):
        np.testing.assert_allclose(
            *(each.marginal_means("arm", over=over).tidy().estimate for each in (fit, expected)),
            rtol=1e-6,
        )


@pytest.mark.parametrize(
    "weights",
    [
        {"dropout": "~ ps(previous(y)) + C(t)"},
        {"dropout": sg.Dropout(STAYING, "cluster", 30)},
        {"sampling_weights": "1 + x**2"},
    ],
)
@pytest.mark.parametrize("smooth", ["s", "ps"])
def test_what_follows_works_or_is_refused_by_name(weights, smooth):
    data = study(300, 2)
    fit = sg.gee(
        f"y ~ x + C(trt) + {smooth}(t, by=C(trt))", data, cov="ar1", n_boot=200, **OPTIONS | weights
    )
    for se in ("bootstrap", "jackknife"):
        np.testing.assert_allclose(fit.tidy(se=se).se, fit.bse, rtol=0.17)
    assert np.isfinite(
        fit.marginal_means(["trt", "t"]).contrast("trt").tidy(simultaneous=True).se
    ).all()
    np.testing.assert_allclose(fit.resid, data.y - fit.predict(data), atol=1e-9)
    assert fit.anova().pvalue.iloc[-1] < 1e-4 and len(fit.variogram()) == 4
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()
    for ask in (
        fit.qic,
        fit.influence,
        fit.efficiency,
        lambda: fit.tidy(se="model"),
        lambda: fit.scan(data[["x"]]),
    ):
        with pytest.raises(sg.UnsupportedError, match=r"with (sampling weights|dropout)"):
            ask()


def test_missed_visits_that_cannot_be_rebuilt_are_named():
    data = study(100, 3)
    with pytest.raises(sg.DataError, match="needs 'x' at"):
        sg.gee("y ~ x", data.dropna(), cov="ar1", dropout=STAYING, **OPTIONS)
    with pytest.raises(sg.DataError, match=r"previous\(x\)"):
        sg.gee("y ~ t", data.dropna(), dropout="~ x", **OPTIONS)
    assert_same_fit(
        *(sg.gee("y ~ x", each, dropout=STAYING, **OPTIONS) for each in (data, data.dropna()))
    )
    gappy = data.drop(data.query("t == 1 and id < 10").index)
    count = data.query("t == 2 and id < 10").seen.sum()
    with pytest.raises(sg.DataError, match=f"^{count} of the subjects.*gaps='cut'"):
        sg.gee("y ~ t", gappy, dropout=STAYING, **OPTIONS)
    cut = sg.gee("y ~ t", gappy, dropout=sg.Dropout(STAYING, gaps="cut"), **OPTIONS)
    assert_same_fit(
        cut, sg.gee("y ~ t", data.query("t == 0 or id >= 10"), dropout=STAYING, **OPTIONS)
    )


def test_extreme_weights_warn_and_can_be_truncated():
    data = study(200, 4)
    data["y"] = data.y.where((data.t == 0) | (data.id % 2 == 0) | (data.id < 8))
    with pytest.warns(sg.InferenceWarning, match="extreme.*max_weight"):
        sg.gee("y ~ t", data, dropout="~ trt * I(t == 1)", **OPTIONS)
    assert (
        "to 5, "
        in sg.gee(
            "y ~ t", data, dropout=sg.Dropout("~ trt * I(t == 1)", max_weight=5), **OPTIONS
        ).summary()
    )


@pytest.mark.slow
@pytest.mark.simulation
def test_weights_remove_the_bias_of_dropout():
    """Only the controls leave by their response, which biases both their curve and the effect."""

    def errors_and_se(data, dropout):
        with allowing(sg.InferenceWarning):
            fit = sg.gee("y ~ trt:t + ps(t)", data, groups="id", time="t", dropout=dropout)
        curve = fit.smooth(at=[4], intercept=True).iloc[0]
        return [fit.params["trt:t"] - 0.2, curve.estimate - np.sin(4 / 1.5)], [
            fit.bse["trt:t"],
            curve.se,
        ]

    studies = (study(1000, seed, pull=(0.8, 0)) for seed in range(1000))
    found = np.array(
        [[errors_and_se(data, each) for each in ("~ previous(y) * trt", None)] for data in studies]
    )
    errors, se = found[:, :, 0], found[:, :, 1]
    weighted, plain = np.abs(errors.mean(axis=0)) / se.mean(axis=0)
    print(errors.mean(axis=0), se.mean(axis=0), (np.abs(errors) < 1.96 * se).mean(axis=0))
    assert (weighted < 0.25).all() and (plain > 1).all()
    assert within_monte_carlo(np.abs(errors[:, 0]) < 1.96 * se[:, 0], 0.95)
