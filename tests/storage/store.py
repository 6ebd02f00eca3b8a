"""Writes objects that later versions must still open: `python -m tests.storage.store NAME`.

The file holds a pickle of {label: (the object's pickle, its answers)}.
"""

import gzip
import pickle
import sys
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd

import semigee as sg
from tests.support import allowing, fit_any, panel

FOLDER = Path(__file__).parent / "stored"


def frame():
    data = panel(24)
    return data.assign(
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(np.round(data.t * 700), "D"),
        month=pd.period_range("2020-01", periods=7, freq="M")[data.visit],
        grade=pd.Categorical(data.arm, ["c", "a", "b"], ordered=True),
        event=np.where(data.y > 0.8, "yes", "no"),
        count=np.round(np.exp(data.y / 2)),
        u=np.exp(5 * data.t),
    )


def objects():
    d, cov = frame(), sg.cov

    def gee(formula, data=d, **options):
        return sg.gee(formula, data, groups="id", **options)

    design = sg.Design(d[["x"]], d.id, [sg.Smooth(d.t, 1)], d.t)
    plain = gee("y ~ x + s(t, knots=1)", cov="exchangeable")
    kernel = fit_any("profile_kernel", d, "event ~ x", family="binomial", unit=2)
    lags = {"autoregressive": "~ lag + arm", "innovation": "~ x", "n_boot": 20}
    joint = sg.mean_covariance("y ~ x + s(t, knots=1)", d, groups="id", time="t", **lags)
    scheduled = panel(80).assign(grade=lambda d: np.digitize(d.y, [0, 1.5]))
    by_visit = {"data": scheduled[scheduled.visit < 4], "time": "visit"}
    mmrm = {"cov": "unstructured", "variance": "visit", "estimate": "reml", "se": "model"}
    return {
        "absorbed": gee("count ~ x + ps(t) | id + visit", family="poisson"),
        "two-way": gee("y ~ x", crossed_groups="visit"),
        "by arm": gee("y ~ x", cov_by="arm", **mmrm | {"se": "kr", "cov": "ar1"}, **by_visit),
        "pooled": sg.pool([gee("y ~ x", d.assign(y=d.y + k * d.z)) for k in range(3)]),
        "log scale": sg.profile_wls("y ~ x + s(u)", d, groups="id"),
        "surface": gee("y ~ x + te(t, z)"),
        "seasons": gee("y ~ ps(t, period=2) + s(z, knots=1, natural=True)"),
        "dropout": gee("y ~ visit", dropout=sg.Dropout("~ previous(y)", gaps="cut"), **by_visit),
        "sampled": gee("y ~ arm * x", sampling_weights="w", cov="exchangeable"),
        "mmrm": gee("y ~ x", **mmrm, **by_visit),
        "nested": gee("y ~ x", cov=cov.Nested("arm"), se="morel"),
        "block": gee("y ~ x", time="visit", cov=cov.Block("arm")),
        "firth": gee("event ~ x", family="binomial", firth=True),
        "ordinal": gee("grade ~ x + ps(t)", scheduled, family="ordinal", cov="uniform"),
        "multinomial": gee("grade ~ x", scheduled, family="multinomial"),
        "means": plain.marginal_means("x", at={"x": [0, 1]}).contrast(),
        "codings": gee("y ~ C(arm, contr.sum) * x + C(visit > 2, Treatment(True)) + log(w)"),
        "transforms": gee("y ~ bs(z, df=4) + center(x):grade + poly(t, 2) + I(scale(w) ** 2)"),
        "no intercept": gee("y ~ 0 + arm + arm:x + s(t, knots=1)", weights="w", offset="off"),
        "chosen": gee("y ~ x + s(t) + ps(z, knots=5)", time="t", cov="ar1", variance="smooth"),
        "by level": gee("y ~ arm + s(t, knots=0, by=arm)", time="t", cov="rsm", se="kc"),
        "dates": gee("count ~ s(day, knots=1)", time="day", family="negative_binomial"),
        "periods": gee("y ~ x", time="month", cov="ar1"),
        "labels": gee("event ~ x", family="binomial", time="visit", cov=cov.Stationary(2)),
        "unstructured": gee("y ~ x", time="visit", cov="unstructured"),
        "fixed": gee("y ~ x", time="visit", cov=cov.Fixed(cov.AR1(0.5).matrix(range(7)))),
        "mixture": gee("y ~ x", time="t", cov=cov.Mixture(["ar1", "exchangeable"])),
        "no rows": gee("y ~ arm + s(t, max_knots=3)", se="kc", keep_data=False),
        "dask": gee("y ~ arm + s(t, knots=1)", dd.from_pandas(d, 2), cov="exchangeable"),
        "arrays": design.fit(d.y, cov="arma11", weights=d.w),
        "joint": joint,
        "innovation": joint.innovation,
        "wls": sg.profile_wls("y ~ x + s(t)", d, groups="id", time="t", cov="arma11"),
        "kernel": kernel,
        "design": design,
        "smooth": sg.Smooth(d.t.to_numpy(), 2, name="t"),
        "batch": design.fit_many(d[["y", "e"]], cov="exchangeable", tests=True),
        "scan": plain.scan(d[["z", "w"]]),
        "nystrom": kernel.efficiency(cov="exchangeable"),
        "projection": plain.efficiency("spline"),
        "one step": kernel.efficiency(cov="exchangeable").one_step(),
        "summary": plain.summary(),
        "test": plain.wald_test("x = 0"),
        "criteria": plain.qic(),
        "fredholm": sg.solve_fredholm(np.multiply, np.sin, nodes=6),
        "covariance": gee("y ~ x", d.assign(v=2 * d.visit), time="v", cov="stationary").cov,
        "family": sg.families.Tweedie(1.3),
    }


def questions(stored, new):
    """What to ask of an object, as functions that give numbers."""
    if isinstance(stored, sg.Fit):
        return {
            "table": lambda: stored.tidy()[["estimate", "se", "df"]],
            "scale": lambda: stored.scale,
            "md": lambda: stored.tidy(se="md")["se"],
            "resid": lambda: stored.resid_whitened,
            "predict": lambda: stored.predict_interval(new),
            "forecast": lambda: stored.forecast(new)["mean"],
            "curve": lambda: stored.smooth(next(iter(stored.edf), None))[["estimate", "se"]],
            "wald": lambda: stored.wald_test(np.eye(len(stored.names))[-1:]).pvalue,
            "qic": stored.qic,
            "knots": lambda: stored.knot_sensitivity([0, 1]),
        }
    if isinstance(stored, sg.Coefficients):
        return {"table": stored.tidy, "kc": lambda: stored.tidy(se="kc")}
    if isinstance(stored, sg.Estimates):
        return {"table": lambda: stored.tidy(simultaneous=True).select_dtypes(float)}
    if isinstance(stored, sg.Efficiency):
        return {
            "bound": lambda: stored.bound,
            "score": lambda: stored.score,
            "direction": stored.direction,
            "step": lambda: stored.one_step().tidy(),
        }
    if isinstance(stored, sg.Design):
        return {"fit": lambda: stored.fit(frame().y, cov="ar1").tidy()}
    if isinstance(stored, sg.Smooth):
        return {"fit": lambda: sg.Design(None, frame().id, [stored]).fit(frame().y).fittedvalues}
    if isinstance(stored, sg.Batch | sg.Scan):
        return {"pvalues": lambda: stored.pvalues}
    if isinstance(stored, sg.FredholmSolution):
        return {"values": lambda: stored([0.3, 0.6])}
    if isinstance(stored, sg.cov.Structure):
        return {"matrix": lambda: stored.matrix([0, 2, 6])}
    if isinstance(stored, sg.families.Family):
        return {"power": lambda: stored.power}
    if isinstance(stored, str):
        return {"lengths": lambda: [len(stored), len(stored._repr_html_())]}
    return {"fields": lambda: list(stored)}


def answers(stored, new):
    """The answers to the questions that apply to this object."""
    found = {}
    for name, ask in questions(stored, new).items():
        try:
            with allowing(sg.SemigeeWarning):
                found[name] = np.asarray(ask(), dtype=float).tolist()
        except sg.SemigeeError:
            continue
    return found


def new_rows():
    return frame()[:4].assign(y=0.0)


def main(name):
    with allowing(sg.SemigeeWarning):
        pickles = {label: pickle.dumps(each, protocol=4) for label, each in objects().items()}
    entries = {
        label: (stored, answers(pickle.loads(stored), new_rows()))
        for label, stored in pickles.items()
    }
    with gzip.GzipFile(FOLDER / f"{name}.pickle.gz", "xb", mtime=0) as file:
        pickle.dump(entries, file, protocol=4)


if __name__ == "__main__":
    main(sys.argv[1])
