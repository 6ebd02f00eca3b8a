"""Bad input gets a message that names the cause."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import semigee as sg
from tests.support import every_estimator, fit_any, panel

CLEAN = panel()


def with_value(column, value, row=7):
    values = CLEAN[column].to_numpy(dtype=object if isinstance(value, str) else float, copy=True)
    values[row] = value
    return CLEAN.assign(**{column: values})


# The data, the linear part, other options, and what the error must say.
REFUSED = {
    "decimal commas": (
        CLEAN.assign(x=CLEAN.x.round(1).astype(str).str.replace(".", ",")),
        "y ~ x",
        {},
        r"'x' holds text, such as '-?\d,\d'",
    ),
    "a trailing space": (with_value("x", "12 "), "y ~ x", {}, "'x' holds text, such as '12 '"),
    "a dot for missing": (with_value("x", "."), "y ~ x", {}, r"'x' holds text, such as '\.'"),
    "a few numbers as text": (
        CLEAN.assign(x=CLEAN.visit.astype(str)),
        "y ~ x",
        {},
        r"write C\(x\)",
    ),
    "text response": (with_value("y", "n/a"), "y ~ x", {}, "'y' holds text, such as 'n/a'"),
    "text time": (with_value("t", "."), "y ~ x", {}, "'t' holds text"),
    "text in a function": (with_value("w", "."), "y ~ log(w)", {}, "'w' holds text"),
    "free text": (
        CLEAN.assign(x="note " + CLEAN.index.astype(str)),
        "y ~ x",
        {},
        r"\d+ different values",
    ),
    "collinear": (
        CLEAN.assign(u=2 * CLEAN.x - CLEAN.z),
        "y ~ x + w + z + u",
        {},
        "'u' is collinear with 'x', 'z':",
    ),
    "collinear far out": (
        CLEAN.assign(x=CLEAN.x + 1e9, u=3 * (CLEAN.x + 1e9)),
        "y ~ x + u",
        {},
        "'u' is collinear with 'x'",
    ),
    "collinear factors": (
        CLEAN.assign(u=CLEAN.arm == "b"),
        "y ~ arm + u",
        {},
        "'u' is collinear with 'arm'",
    ),
    "t + s(t)": (CLEAN, "y ~ x + t", {}, r"'s\(t\)' is collinear with 't':"),
    "constant": (CLEAN.assign(x=0.1), "y ~ x", {}, "'x' is constant"),
    "one level": (CLEAN.assign(arm="a"), "y ~ arm", {}, "'arm' is constant"),
    "constant smooth": (CLEAN.assign(t=1.0), "y ~ x", {}, "constant|two different times"),
    "infinite covariate": (with_value("x", np.inf), "y ~ x", {}, "'x' is inf in row 7"),
    "infinite response": (with_value("y", -np.inf), "y ~ x", {}, "'y' is -inf in row 7"),
    "infinite time": (with_value("t", np.inf), "y ~ x", {}, "'t' is inf in row 7"),
    "log of zero": (with_value("w", 0), "y ~ log(w)", {}, r"'log\(w\)' is -inf in row 7"),
    "root of a negative": (with_value("w", -1), "sqrt(w) ~ x", {}, r"'sqrt\(w\)' is nan in row 7"),
    "huge response": (CLEAN.assign(y=CLEAN.y * 1e200), "y ~ x", {}, "'y' is .* in row 0"),
    "negative weight": (with_value("w", -1), "y ~ x", {"weights": "w"}, "'w' is -1.0 in row 7"),
    "short weights": (CLEAN, "y ~ x", {"weights": np.ones(5)}, "'weights' has 5 values"),
    "ids that have merged": (CLEAN.assign(id=CLEAN.id + 1e17), "y ~ x", {}, "ids too large"),
    "no rows": (CLEAN[:0], "y ~ x", {}, "no rows"),
    "no rows left": (CLEAN.assign(x=np.nan), "y ~ x", {}, "No rows are left.*'x'"),
    "twin columns": (pd.concat([CLEAN, CLEAN.x], axis=1), "y ~ x", {}, "several columns named 'x'"),
    "not a frame": (CLEAN.to_numpy(), "y ~ x", {}, "data must be"),
    "column": (CLEAN, "y ~ vist", {}, "Did you mean 'visit'"),
    "groups": (CLEAN, "y ~ x", {"groups": "ID"}, "Did you mean 'id'"),
    "family": (CLEAN, "y ~ x", {"family": "gausian"}, "Did you mean 'gaussian'"),
    "link": (CLEAN, "y ~ x", {"link": "logt"}, "Did you mean 'logit'"),
    "se": (CLEAN, "y ~ x", {"se": "bootstap"}, "Did you mean 'bootstrap'"),
    "keyword": (CLEAN, "y ~ x", {"maxiter": 5}, "Did you mean 'max_iter'"),
    "function": (CLEAN, "y ~ sqr(w)", {}, "Did you mean 'sqrt'"),
    "smooth option": (CLEAN, "y ~ s(z, knot=3)", {}, "Did you mean 'knots'"),
    "option as a variable": (CLEAN, "y ~ s(z, knots=k)", {}, "written out"),
    "smooth in an interaction": (CLEAN, "y ~ s(z):x", {}, "by=x"),
    "no response": (CLEAN, "~ x", {}, "one response"),
    "syntax": (CLEAN, "y ~ (x", {}, "Cannot read the formula"),
    "tolerance": (CLEAN, "y ~ x", {"tol": -1}, "tol must be"),
    "threads": (CLEAN, "y ~ x", {"threads": 0}, "threads must be"),
}


@every_estimator
@pytest.mark.parametrize("case", REFUSED)
def test_refused(estimator, case):
    data, linear, options, message = REFUSED[case]
    with pytest.raises(sg.SemigeeError, match=message):
        fit_any(estimator, data, linear, **options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"X": with_value("x", np.inf)[["z", "x"]].to_numpy()}, "'x2' is inf in row 7"),
        ({"X": with_value("x", "1,5")[["z", "x"]].to_numpy()}, "'1,5'"),
        ({"X": np.c_[np.ones(len(CLEAN)), CLEAN.x]}, "'x1' is constant.*Intercept"),
        ({"X": CLEAN[["x"]][1:]}, f"'groups' has {len(CLEAN)} values"),
        ({"X": np.zeros((len(CLEAN), 2, 2))}, "dense matrix"),
        ({"groups": "id"}, "as arrays"),
        ({"smooths": [CLEAN.t]}, "sg.Smooth"),
        ({"y": CLEAN.y[1:]}, "'y' has"),
        ({"y": CLEAN.y * 1j}, "complex"),
        ({"y": CLEAN.y * np.nan}, "No rows are left"),
    ],
)
def test_refused_arrays(changes, message):
    given = {"X": CLEAN[["x"]], "groups": CLEAN.id, "y": CLEAN.y} | changes
    y = given.pop("y")
    with pytest.raises(sg.SemigeeError, match=message):
        sg.Design(**given).fit(y)


@pytest.mark.parametrize("estimator", ["gee", "mean_covariance", "profile_kernel"])
@pytest.mark.parametrize(
    ("family", "value", "cure"),
    [("binomial", 3, "proportions"), ("poisson", -1, "not negative"), ("gamma", 0, "positive")],
)
def test_impossible_responses(estimator, family, value, cure):
    data = with_value("z", value)
    data.loc[2, "x"] = np.nan
    with pytest.raises(sg.DataError, match=f"'z' is {value}.0 in row 7.*{cure}"):
        fit_any(estimator, data, "z ~ x", family=family)


@pytest.mark.parametrize("estimator", ["gee", "profile_wls", "profile_kernel"])
@pytest.mark.parametrize("cov", ["ar1", "stationary", "unstructured"])
def test_tied_times(estimator, cov):
    twice = pd.concat([CLEAN, CLEAN[CLEAN.id == 17][:1]]).assign(
        id=lambda d: "p" + d.id.astype(str)
    )
    with pytest.raises(sg.DataError, match=r"Cluster 'p17'.*'arma11'"):
        fit_any(estimator, twice, time="visit", cov=cov)


@pytest.mark.parametrize("estimator", ["gee", "profile_kernel"])
@pytest.mark.parametrize("cov", ["independence", "exchangeable"])
@pytest.mark.parametrize(
    ("family", "link", "y"),
    [
        ("binomial", "logit", CLEAN.x > 0.4),
        ("binomial", "logit", (CLEAN.y > 0.5) & (CLEAN.arm != "c")),
        ("binomial", "probit", (CLEAN.y > 0.5) | (CLEAN.arm == "c")),
        ("poisson", "log", np.round(np.exp(CLEAN.y)) * (CLEAN.arm != "b")),
    ],
    ids=["complete", "partial", "probit", "counts"],
)
def test_separation(estimator, cov, family, link, y):
    with pytest.warns(sg.SemigeeWarning) as caught:
        fit = fit_any(estimator, CLEAN.assign(y=y), family=family, link=link, cov=cov, unit=3)
    assert any(
        w.category is sg.ConvergenceWarning and w.filename.endswith("support.py") for w in caught
    )
    assert not fit.converged and "separation" in fit.summary()


@pytest.mark.parametrize("estimator", ["gee", "mean_covariance", "profile_kernel"])
def test_too_few_iterations(estimator):
    with pytest.warns(sg.ConvergenceWarning, match="max_iter"):
        fit = fit_any(estimator, CLEAN, "z ~ x", family="gamma", max_iter=2)
    assert not fit.converged and "did not converge" in fit.summary()


@pytest.mark.parametrize("estimator", ["gee", "profile_wls", "profile_kernel"])
@pytest.mark.parametrize("level", [0.0, 5.0])
def test_an_exact_fit(estimator, level):
    with pytest.warns(sg.InferenceWarning, match="exactly"):
        fit_any(estimator, CLEAN.assign(y=level * (1 + CLEAN.x)), cov="independence")


@pytest.mark.parametrize("cov", ["exchangeable", "ar1", "stationary", "unstructured"])
def test_an_invalid_estimate_is_kept_inside_the_valid_region(cov):
    # Big clusters of equal outliers among singletons give a moment estimate above 1.
    ids = np.r_[np.repeat(np.arange(20), 3), np.arange(20, 220)]
    y = np.where(ids < 20, 10.0 * (-1) ** ids, 0) + np.random.default_rng(0).normal(size=260)
    with pytest.warns(sg.BoundaryWarning, match="positive definite"):
        fit = sg.Design(None, ids, time=np.r_[np.tile([0, 1, 2], 20), np.zeros(200)]).fit(
            y, cov=cov
        )
    assert (
        np.linalg.eigvalsh(fit.cov.matrix([0, 1, 2]))[0] > 0
        and "positive definite" in fit.summary()
    )


@every_estimator
def test_fewer_clusters_than_coefficients(estimator):
    with pytest.warns(sg.SemigeeWarning) as caught:
        fit = fit_any(estimator, panel(4, sizes=(20, 30)), "y ~ x + z + w")
    assert (
        any("sandwich is singular" in str(w.message) for w in caught)
        and "singular" in fit.summary()
    )


@every_estimator
def test_one_cluster(estimator):
    data = CLEAN.assign(id=1)
    if estimator != "gee":
        with pytest.raises(sg.DataError, match="one cluster"):
            fit_any(estimator, data)
        return
    with pytest.warns(sg.InferenceWarning, match="one cluster"):
        fit = sg.gee("y ~ x + s(t)", data, groups="id")
    assert fit.bse.isna().all() and fit.pvalues.isna().all() and "NaN" in fit.summary()
    assert np.isfinite(fit.tidy(se="model")["se"]).all()


def test_bands_of_values_are_labels():
    bands = CLEAN.replace({"arm": {"a": "<18", "b": "18-65", "c": ">65"}})
    assert len(sg.gee("y ~ arm", bands, groups="id").names) == 3


def test_a_marker_of_missing_values_among_labels():
    with pytest.warns(sg.DataWarning, match="'arm' has the label 'NA'"):
        sg.gee("y ~ arm", CLEAN.replace({"arm": {"c": "NA"}}), groups="id")


@every_estimator
def test_new_data(estimator):
    fit = fit_any(estimator, CLEAN, "y ~ x + arm + C(visit > 3) + C(id % 2)")
    for new, message in [
        (CLEAN.assign(arm="d"), "'arm' has the level 'd'"),
        (CLEAN.assign(id=0.5), "'id % 2' has the level 0.5"),
        (CLEAN.assign(arm=1), "'arm'.*type has changed"),
        (CLEAN.assign(x=CLEAN.x.astype(str)), "'x' holds text"),
        (CLEAN.assign(x=pd.Timestamp("2020")), "'x' held numbers"),
        (CLEAN.drop(columns="t"), "no column 't'"),
    ]:
        for method in (fit.predict, fit.predict_interval, fit.forecast):
            with pytest.raises(sg.DataError, match=message):
                method(new)


@every_estimator
def test_extrapolation(estimator):
    fit, end = fit_any(estimator, CLEAN), CLEAN.t.max()
    new = CLEAN[:4].assign(x=0.0, arm="a", t=end + np.array([0, 1, 2, 3]))
    with pytest.warns(sg.ExtrapolationWarning, match="3 of the values of 't'"):
        found, table = fit.predict(new), fit.predict_interval(new)
    np.testing.assert_allclose(np.diff(found), fit.smooth(at=end, derivative=1)["estimate"][0])
    assert np.all(np.diff(table["se"]) > 0)
    assert np.isnan(fit.predict(new, extrapolate="nan")).tolist() == [False, True, True, True]
    assert fit.smooth(at=new.t, extrapolate="nan")["se"].isna().sum() == 3
    for call in (fit.predict, fit.forecast):
        with pytest.raises(sg.DataError, match="outside the fitted range"):
            call(new, extrapolate="raise")


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory with setrlimit")
def test_limits_refuse_under_a_cap_on_memory_and_time():
    script = """
import os, resource, numpy as np, semigee as sg
n = 200_000
rng = np.random.default_rng(0)
d = {"y": rng.random(n), "t": rng.random(n), "row": np.arange(n), "two": np.arange(n) % 2,
     "wide": np.arange(n) // 2000, "pairs": np.arange(n) // 2, "g": np.arange(n) % 1000}
sg.gee("y ~ C(two)", d, groups="pairs", threads=1)
used = int(open("/proc/self/statm").read().split()[0]) * os.sysconf("SC_PAGE_SIZE")
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
gee = lambda formula, **options: lambda: sg.gee(formula, d, threads=1, **options)
for call in [
    gee("y ~ t", groups="two", cov="stationary"),
    gee("y ~ t", groups="two", cov=sg.cov.Mixture(["ar1", "exchangeable"])),
    gee("y ~ t", groups="wide", time="t", cov=sg.cov.Fixed(np.diag)),
    gee("y ~ t", groups="wide", time="t", cov=sg.cov.Mixture(["ar1", "exchangeable"])),
    gee("y ~ t", groups="pairs", time="t", cov="unstructured"),
    gee("y ~ s(t, knots=1000000000)", groups="pairs"),
    gee("y ~ s(t, max_knots=100000)", groups="pairs"),
    gee("y ~ s(t, by=C(pairs))", groups="pairs"),
    gee("y ~ s(t, knots=500, by=C(wide))", groups="pairs"),
    gee("y ~ C(row)", groups="pairs", cov="exchangeable"),
    gee("y ~ C(g):C(wide)", groups="pairs"),
    lambda: sg.mean_covariance("y ~ 1", d, groups="two", time="t", threads=1),
    lambda: sg.Design(np.zeros((5, n)), np.arange(5)),
]:
    try:
        call()
    except sg.LimitError as error:
        print(error)
"""
    output = subprocess.run(
        [sys.executable, "-c", script], check=True, stdout=subprocess.PIPE, text=True
    ).stdout
    assert output.count("above the limit") == 13


@every_estimator
@pytest.mark.parametrize("twins", [("a", "a "), ("\u00e9", "e\u0301")])
def test_two_spellings_of_a_label_are_one_level(estimator, twins):
    spelled = np.where(CLEAN.arm == "a", np.where(CLEAN.index % 2, *twins), "other")
    with pytest.warns(sg.DataWarning, match="taken as one"):
        fit = fit_any(estimator, CLEAN.assign(arm=spelled), "y ~ x + arm")
    assert sum(name.startswith("arm") for name in fit.names) == 1
