"""An option is honoured or refused, and changes only what it names."""

import inspect
import pickle

import dask.dataframe as dd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import semigee as sg
from tests.support import ESTIMATORS, allowing, every_estimator, fit_any, panel

TYPES = ("robust", "model", "kc", "md", "morel", "jackknife", "bootstrap")
DATA = panel(40).assign(
    count=lambda d: np.round(np.exp(d.y / 2)), holes=lambda d: d.x.mask(d.z < 0.05)
)
SEARCH = {"cov": "arma11", "time": "t"}
BOOT = {"se": "bootstrap", "n_boot": 5}
# For each keyword: the options under which it matters, and a value that differs from them.
CHANGES = {
    "groups": ({}, "visit"),
    "time": ({"cov": "ar1"}, "visit"),
    "family": ({"linear": "count ~ x"}, "poisson"),
    "link": ({"linear": "w ~ x"}, "log"),
    "cov": ({}, "ar1"),
    "weights": ({}, "w"),
    "offset": ({}, "off"),
    "sampling_weights": ({}, "w"),
    "dropout": ({}, "~ previous(y)"),
    "firth": ({"linear": "count ~ x", "family": "poisson"}, True),
    "se": ({}, "md"),
    "missing": ({"linear": "y ~ holes"}, "raise"),
    "estimate": ({"cov": "exchangeable"}, "mgv"),
    "grid": (SEARCH, True),
    "variance": ({}, "smooth"),
    "variance_bandwidth": ({}, 0.5),
    "cov_by": ({"cov": "exchangeable"}, DATA.id.to_numpy() % 2),
    "crossed_groups": ({}, "visit"),
    "folds": ({"chosen": True}, 3),
    "seed": (BOOT, 1),
    "n_boot": (BOOT, 6),
    "ddof": ({}, 0),
    "tol": ({"linear": "count ~ x", "family": "poisson"}, 0.5),
    "max_iter": ({"linear": "count ~ x", "family": "poisson"}, 1),
    "start": ({"linear": "count ~ x", "family": "poisson", "max_iter": 1}, {"x": 0.5}),
    "keep_data": ({}, False),
    "bandwidth": ({}, 0.5),
    "kernel": ({}, "biweight"),
    "degree": ({}, 0),
    "local_cov": ({}, "exchangeable"),
    "equation": ({"local_cov": "exchangeable"}, "asymmetric"),
    "undersmooth": ({}, True),
    "autoregressive": ({}, 2),
    "innovation": ({}, "~ x"),
    "squares": ({"squares": "exchangeable", "delta": 0.3}, "ar1"),
    "delta": ({}, 0.3),
}
# These say how to work, and tests elsewhere show that they leave the result alone.
MANNER = {"formula", "data", "threads", "progress", "shuffle"}
KEYWORDS = [
    (name, k)
    for name, (f, _, _) in ESTIMATORS.items()
    for k in inspect.signature(f).parameters
    if k not in MANNER
]


def outcome(estimator, linear="y ~ x", chosen=False, **options):
    function, _, own = ESTIMATORS[estimator]
    options = {k: v for k, v in options.items() if k in inspect.signature(function).parameters}
    with allowing(sg.SemigeeWarning):
        if chosen:
            fit = function(
                linear + (" + s(t)" if "profile" in estimator else " + s(t, knots='cv')"),
                DATA,
                groups="id",
                time="t",
                **own | options,
            )
            return fit.cv_scores["s(t)"].score.tolist()
        fit = fit_any(estimator, DATA, linear, **options)
        return [*fit.estimates, *fit.standard_errors, fit.scale, *fit.resid]


@pytest.mark.parametrize(("estimator", "keyword"), KEYWORDS)
def test_every_keyword_changes_the_result_or_is_refused(estimator, keyword):
    context, value = CHANGES[keyword]
    if estimator == "profile_wls" and keyword in ("tol", "max_iter"):
        pytest.skip("least squares takes no iterations")
    before = outcome(estimator, **context)
    try:
        after = outcome(estimator, **context | {keyword: value})
    except sg.SemigeeError as error:
        assert not isinstance(error, TypeError)
    else:
        assert not np.array_equal(before, after, equal_nan=True)


def test_every_option_of_a_result_is_checked(data):
    fit = sg.gee("y ~ x + s(t)", data, groups="id", time="t", cov="ar1", variance="smooth")
    needs = {
        "forecast": [data],
        "plot_forecast": [data],
        "wald_test": ["x = 0"],
        "scan": [data[["z"]]],
        "score_test": [fit],
        "covariance_matrix": [0],
        "marginal_slopes": ["x"],
    }
    for name, _ in inspect.getmembers(type(fit), inspect.isfunction):
        method = getattr(fit, name)
        for keyword in (
            list(inspect.signature(method).parameters)[len(needs.get(name, ())) :]
            if name[0] != "_"
            else ()
        ):
            with pytest.raises(sg.SemigeeError):
                method(*needs.get(name, ()), **{keyword: "nonsense"})
                pytest.fail(f"{name} took {keyword}='nonsense'")


@every_estimator
def test_an_offset_applies_to_the_fitted_rows_too(data, estimator):
    fit = fit_any(estimator, data.assign(x=data.x.mask(data.index == 3)), offset="off")
    for offset in (np.zeros(len(data)), 0, 0.0):
        np.testing.assert_allclose(fit.predict(offset=offset), fit.fittedvalues - data.off)
        np.testing.assert_allclose(
            fit.predict_interval(offset=offset)["mean"], fit.fittedvalues - data.off
        )
    np.testing.assert_allclose(fit.predict(data[:3], offset=2), fit.predict(offset=2)[:3])


@every_estimator
@given(se=st.sampled_from(TYPES), seed=st.integers(0, 3))
def test_estimates_do_not_depend_on_se(estimator, se, seed):
    data = panel(40, seed)
    np.testing.assert_array_equal(
        fit_any(estimator, data, se=se, n_boot=2).estimates, fit_any(estimator, data).estimates
    )


@pytest.mark.parametrize("knots", [2, "auto"])
def test_a_batch_keeps_the_designs_knots_whatever_se_is(data, knots):
    design = sg.Design(data[["x"]], data.id, [sg.Smooth(data.t, knots)])
    responses = np.c_[data.y.mask(data.t < 0.2), data.e.mask(data.z < 0.3)]
    robust = design.fit_many(responses, cov="exchangeable")
    for se in TYPES:
        np.testing.assert_allclose(
            design.fit_many(responses, cov="exchangeable", se=se, n_boot=5).params,
            robust.params,
            rtol=1e-6,
        )


def test_a_batch_refuses_what_no_response_could_do(data):
    with pytest.raises(sg.OptionError, match="needs a linear term"):
        sg.Design(None, data.id, [sg.Smooth(data.t, 1)]).fit_many(
            data[["y"]], cov="exchangeable", estimate="mgv"
        )
    with pytest.raises(sg.DataError, match="missing='raise'"):
        sg.Design(data[["x"]], data.id, missing="raise").fit_many(data[["y"]].mask(data.z < 0.1))


@given(
    st.sampled_from(["robust", "kc", "md", "model"]),
    st.sampled_from(["s(t, knots=1)", "s(t)", "ps(t)"]),
    st.sampled_from([12, 40]),
    st.booleans(),
)
def test_tests_do_not_depend_on_the_rows_being_kept(se, smooth, n_clusters, on_dask):
    data, options = (
        panel(n_clusters, sizes=(4, 7)),
        {"groups": "id", "cov": "exchangeable", "se": se},
    )
    formula = f"y ~ x + z + arm + {smooth}"
    with allowing(sg.InferenceWarning):
        whole = sg.gee(formula, data, **options)
        light = sg.gee(
            formula, dd.from_pandas(data, 2) if on_dask else data, keep_data=on_dask, **options
        )
    for fit in (light, pickle.loads(pickle.dumps(light))):
        for hypothesis in ("x = 0, z = 0", "x = z", "x + arm[T.b] = 1, z = arm[T.c]"):
            np.testing.assert_allclose(
                fit.wald_test(hypothesis), whole.wald_test(hypothesis), rtol=1e-5
            )
        np.testing.assert_allclose(fit.anova(), whole.anova(), rtol=1e-4)
        assert fit.summary().partition("Converged")[0] == whole.summary().partition("Converged")[0]


def test_a_test_that_the_stored_moments_do_not_cover_is_refused():
    data = panel(40).assign(g=lambda d: d.index % 14)
    fit = sg.gee("y ~ x + C(g)", data, groups="id", se="kc", keep_data=False)
    assert fit.wald_test("x = 0").pvalue == pytest.approx(fit.pvalues["x"])
    with pytest.raises(sg.UnsupportedError, match="keep_data=False"):
        fit.wald_test("x = 0, Intercept = 0")


def test_a_fixed_matrix_goes_by_visit():
    data, matrix = panel(30, sizes=(4, 5)), sg.cov.AR1(0.7).matrix(range(4))
    data["visit"] = data.groupby("id").cumcount()
    fit = sg.gee("y ~ 1", data, groups="id", time="visit", cov=sg.cov.Fixed(matrix))
    found, mean = (
        fit.forecast(data[data.visit == 3], data[data.visit == 0])["mean"],
        fit.estimates[0],
    )
    np.testing.assert_allclose(found, mean + matrix[0, 3] * (data.y[data.visit == 0] - mean))


def test_a_dask_frame_may_be_edited_after_the_fit(data):
    frame = dd.from_pandas(data, 2)
    fit = sg.gee("y ~ x", frame, groups="id")
    frame["x"] = frame.x + 1
    np.testing.assert_allclose(fit.fittedvalues.compute(), fit.predict(data))


def test_a_summary_outlives_the_dask_client(data):
    from distributed import Client

    with Client(processes=False, n_workers=1, dashboard_address=None):
        fit = sg.gee("y ~ arm + ps(t)", dd.from_pandas(data, 2), groups="id", se="kc")
    assert fit.summary() == sg.gee("y ~ arm + ps(t)", data, groups="id", se="kc").summary()
    with pytest.raises(sg.UnsupportedError, match="client that held them is closed"):
        fit.tidy(se="md")


def test_refits_at_the_iteration_limit_are_dropped_by_the_core(data):
    from semigee._core.batch import refit_draws
    from semigee._core.solver import Solver

    solution = sg.gee("I(y > 1) ~ x", data, groups="id", family="binomial")._model.solution
    problem, draws = (
        solution.posed.problem(solution.data.rows()),
        np.arange(30, dtype=np.int64)[None],
    )
    found = [
        refit_draws(problem, Solver(problem, 1e-8, limit, 2, 7), solution.point, draws)
        for limit in (1, 50)
    ]
    assert np.isnan(found[0]).all() and np.isfinite(found[1]).all()


@pytest.mark.parametrize("link", ["log", "identity"])
def test_a_mean_at_its_boundary_is_named(link):
    x = np.tile(np.linspace(0, 1, 10), 20)
    frame = {
        "id": np.arange(200) // 4,
        "x": x,
        "y": np.random.default_rng(0).random(200) < 0.2 + 1.2 * x,
    }
    with pytest.warns(sg.SemigeeWarning, match="boundary of 1.*poisson.*gaussian"):
        sg.gee("y ~ x", frame, groups="id", family="binomial", link=link)


def test_notes_name_their_cause(data):
    apart = panel(200, sizes=(3, 4)).query(
        "not (visit == 0 and id % 2) and not (visit == 3 and id % 2 == 0)"
    )
    with allowing(sg.SemigeeWarning):
        fit = sg.gee("y ~ x", apart, groups="id", time="visit", cov="unstructured")
    assert "not estimated" in " ".join(fit.summary().split()) and np.isnan(
        fit.cov.correlation[0, 3]
    )
    assert (
        "sampling_weights"
        in sg.gee("y ~ x", data, groups="id", weights="w", cov="exchangeable").summary()
    )
    assert "sampling_weights" not in sg.gee("y ~ x", data, groups="id", weights="w").summary()
    with pytest.warns(sg.BandwidthWarning, match="variance_bandwidth"):
        sg.gee("y ~ x", data, groups="id", time="t", variance="smooth", variance_bandwidth=0.002)
