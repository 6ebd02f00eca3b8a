import numpy as np
import pandas as pd
import pytest

import semigee as sg
from semigee._engine.estimating import evaluate
from semigee._estimators.joint import fitting
from semigee._results.fit.state import model_of
from tests.reference import mean_covariance as reference
from tests.reference.gee import centred, clusters
from tests.support import assert_same_fit, calls_of, panel, within_monte_carlo

OPTIONS = {"groups": "id", "time": "t", "innovation": "~ z + s(t, knots=1)"}


@pytest.mark.parametrize(
    ("squares", "delta", "link", "formula", "tied"),
    [
        ("independence", 0.0, "identity", False, False),
        ("ar1", 0.3, "identity", False, False),
        ("exchangeable", 0.2, "log", False, False),
        ("ar1", 0.2, "identity", True, False),
        ("exchangeable", 0.2, "identity", False, True),
    ],
)
def test_agrees_with_the_reference(data, squares, delta, link, formula, tied):
    data = data.assign(y=data.y + 6, t=np.round(data.t * 6) / 6 if tied else data.t)
    t, z, b, ones = (
        data.t.to_numpy(),
        data.z.to_numpy(),
        (data.arm == "b").to_numpy(),
        np.ones(len(data)),
    )

    def pair(j, k):
        lag = t[j] - t[k]
        return [1, lag, b[j], lag * z[j]] if formula else [1, lag, lag**2]

    B, H = np.c_[ones, data.x, centred(t, 2)], np.c_[ones, z, centred(t, 1)]
    dense = reference.fit(B, H, data.y, data.id, t, pair, squares, delta, link)
    fit = sg.mean_covariance(
        "y ~ x + s(t, knots=2)", data, link=link, squares=squares, delta=delta,
        autoregressive="~ lag + I(arm == 'b') + lag:z" if formula else 2, **OPTIONS,
    )  # fmt: skip
    np.testing.assert_allclose(fit.params, dense.theta[:2], rtol=1e-6)
    np.testing.assert_allclose(fit.autoregressive.params, dense.gamma, rtol=1e-6)
    np.testing.assert_allclose(fit.innovation.params, dense.rho[:2], rtol=1e-6)
    kept = np.r_[0:2, B.shape[1] : B.shape[1] + len(dense.gamma) + 2]
    np.testing.assert_allclose(
        fit.joint_cov_params(), dense.covariance[np.ix_(kept, kept)], rtol=1e-6, atol=1e-9
    )
    errors = [*fit.bse, *fit.autoregressive.bse, *fit.innovation.bse]
    np.testing.assert_allclose(errors, np.sqrt(dense.covariance.diagonal()[kept]), rtol=1e-6)
    np.testing.assert_allclose(fit.covariance_matrix(0), dense.sigmas[0], rtol=1e-6, atol=1e-9)
    stranger = data[data.id == 0].assign(id=-5).drop(columns="y")
    np.testing.assert_allclose(
        fit.covariance_matrix(stranger), dense.sigmas[0], rtol=1e-6, atol=1e-9
    )


def test_without_smooths_it_is_the_parametric_model(data):
    t, X = data.t.to_numpy(), np.c_[np.ones(len(data)), data.t]
    dense = reference.fit(X, X, data.y, data.id, t, lambda j, k: [1, t[j] - t[k]])
    fit = sg.mean_covariance(
        "y ~ t", data, groups="id", time="t", autoregressive=1, innovation="~ t"
    )
    np.testing.assert_allclose(
        [fit.params, fit.autoregressive.params, fit.innovation.params],
        [dense.theta, dense.gamma, dense.rho],
        rtol=1e-6,
    )


@pytest.mark.parametrize("unit", [365.25, 365.25 * 86400, 1e-6])
def test_lags_work_in_any_unit(data, unit):
    fit = sg.mean_covariance("y ~ x + s(t)", data, **OPTIONS)
    other = sg.mean_covariance("y ~ x + s(t)", data.assign(t=data.t * unit), **OPTIONS)
    assert_same_fit(fit, other)
    np.testing.assert_allclose(
        other.autoregressive.params * unit ** np.arange(4), fit.autoregressive.params, rtol=1e-6
    )


def test_tied_times_do_not_depend_on_the_row_order(data):
    tied, options = data.assign(t=np.round(data.t * 6)), OPTIONS | {"squares": "ar1", "delta": 0.4}
    assert tied.duplicated(["id", "t"]).any()
    fit, other = (sg.mean_covariance("y ~ x", d, **options) for d in (tied, tied[::-1]))
    assert_same_fit(fit, other)
    assert_same_fit(fit.innovation, other.innovation)
    for part, twin in (
        (fit.innovation, other.innovation),
        (fit.autoregressive, other.autoregressive),
    ):
        np.testing.assert_allclose(part.fittedvalues, twin.fittedvalues[::-1], atol=1e-7)


def test_the_default_innovation_follows_the_time(data):
    fit = sg.mean_covariance("y ~ x", data, groups="id", time="t")
    renamed = data.rename(columns={"t": "study day"})
    for time in ("study day", data.t.to_numpy()):
        other = sg.mean_covariance("y ~ x", renamed, groups="id", time=time)
        pd.testing.assert_frame_equal(
            other.innovation.smooth("s(t)"), fit.innovation.smooth("s(t)")
        )
    assert len(fit.innovation.knots["s(t)"]) == int(len(data) ** 0.2)


def test_the_three_curves(data):
    fit = sg.mean_covariance("y ~ x + s(t)", data, autoregressive=2, **OPTIONS)
    lags = np.array([0.1, 0.5])
    curve, powers = fit.autoregressive.smooth("lag", lags), np.vander(lags, 3, increasing=True)
    np.testing.assert_allclose(curve["estimate"], powers @ fit.autoregressive.params)
    np.testing.assert_allclose(
        curve["se"] ** 2, np.diag(powers @ fit.autoregressive.cov_params() @ powers.T)
    )
    np.testing.assert_allclose(fit.autoregressive.predict({"lag": lags}), curve["estimate"])
    first = data.groupby("id").head(1)
    variances = [fit.covariance_matrix(i).iloc[0, 0] for i in first.id[:5]]
    np.testing.assert_allclose(fit.innovation.predict(first[["z", "t"]])[:5], variances)
    assert [ax.get_title() for ax in fit.plot()] == ["mean", "autoregressive", "innovation"]


def test_forecasts_are_conditional_normal_means(data):
    fit = sg.mean_covariance("y ~ x + s(t)", data, autoregressive=1, **OPTIONS)
    rows = data.iloc[max(clusters(data.id), key=len)]
    sigma, mean = fit.covariance_matrix(rows).to_numpy(), fit.predict(rows)
    old, new = [0, 1, 3], [2, 4, 5]
    slopes = np.linalg.solve(sigma[np.ix_(old, old)], sigma[np.ix_(old, new)])
    found = fit.forecast(rows.iloc[new], rows.iloc[old])
    np.testing.assert_allclose(
        found["mean"], mean[new] + slopes.T @ (rows.y.to_numpy() - mean)[old]
    )
    np.testing.assert_allclose(
        found["se"] ** 2, np.diag(sigma[np.ix_(new, new)] - sigma[np.ix_(new, old)] @ slopes)
    )


def test_cross_validation_chooses_for_both_formulas():
    data = panel(300).assign(y=lambda d: np.sin(16 * d.t) + d.e * np.exp(np.sin(14 * d.z)) / 3)
    fit = sg.mean_covariance(
        "y ~ s(t, knots='cv')",
        data,
        groups="id",
        time="t",
        autoregressive=1,
        innovation="~ s(z, knots='cv') + ps(x)",
    )
    assert len(fit.knots["s(t)"]) >= 4 and len(fit.innovation.knots["s(z)"]) >= 3
    assert list(fit.innovation.cv_scores) == ["ps(x)", "s(z)"]


def test_the_bootstrap_agrees_with_the_sandwich():
    fit = sg.mean_covariance("y ~ x + s(t)", panel(250), autoregressive=1, n_boot=150, **OPTIONS)
    ratios = np.diag(fit.joint_cov_params("bootstrap")) / np.diag(fit.joint_cov_params())
    assert np.all(np.abs(np.log(ratios) / 2) < 0.25)
    np.testing.assert_allclose(
        fit.joint_cov_params("bootstrap").loc["innovation", "innovation"],
        fit.innovation.cov_params("bootstrap"),
    )


@pytest.mark.slow
@pytest.mark.simulation
def test_intervals_cover_in_all_three_regressions():
    """A few subjects' long, explosive series carry the autoregression, so it needs the
    correction."""
    hits, truth = [], np.array([1, 0.5, 0.2, 1, -0.5, 1.5])
    for seed in range(1000):
        fit = sg.mean_covariance(
            "y ~ x1 + x2 + s(t)", sg.simulate.leng_zhang_pan(200, seed=seed), groups="id", time="t",
            autoregressive=1, innovation="~ x1 + x2 + s(t)", se="kc",
        )  # fmt: skip
        limits = np.vstack(
            [fit.conf_int()[1:], fit.autoregressive.conf_int(), fit.innovation.conf_int()[1:]]
        )
        hits.append((limits[:, 0] < truth) & (truth < limits[:, 1]))
    assert within_monte_carlo(hits, 0.95)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"autoregressive": "~ lag + x2", "innovation": "~ x1 + ps(t, penalty=5)"},
        {"autoregressive": 1, "squares": "ar1", "delta": 0.2},
    ],
)
def test_single_steps_on_many_rows_end_where_whole_solutions_do(options, monkeypatch):
    data = sg.simulate.leng_zhang_pan(400, seed=2)

    def regressions(**more):
        fit = sg.mean_covariance("y ~ x1 + s(t)", data, groups="id", time="t", **options, **more)
        return fit, fit.autoregressive, fit.innovation

    expected = regressions()
    monkeypatch.setattr(fitting, "THREADED_ROWS", 1)
    with calls_of(fitting, "stepped") as steps, calls_of(fitting, "joint_sums") as joint_steps:
        found = regressions()
    assert steps and bool(joint_steps) == ("squares" not in options)
    for one, other in zip(found, expected):
        assert (np.abs(one.estimates - other.estimates) < 1e-5 * other.standard_errors).all()
        np.testing.assert_allclose(one.standard_errors, other.standard_errors, rtol=1e-6)

    # The second sweep takes steps, and a fit that stops there still gets its own sandwiches.
    with pytest.warns(sg.ConvergenceWarning):
        stopped = regressions(max_iter=2)
    for own in map(model_of, stopped):
        at = own.solution
        meat = evaluate(at.data, at.equations, at.coefficients).meat
        np.testing.assert_allclose(at.meat, meat, atol=1e-6 * meat.max())
    # Its squares are those that its own autoregression leaves.
    past, innovation = (model_of(each).solution for each in stopped[1:])
    left = past.data.rows().y - past.by_row().eta
    np.testing.assert_allclose(innovation.data.rows().y, left**2, atol=1e-10)


def test_singletons_alone_are_refused(data):
    with pytest.raises(sg.DataError, match="two different times"):
        sg.mean_covariance("y ~ x", data.assign(id=range(len(data))), groups="id", time="t")
