"""Data as people bring it gives the same answer as clean data."""

import multiprocessing
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import semigee as sg
from tests.support import ESTIMATORS, assert_same_fit, every_estimator, fit_any, panel

CLEAN = panel().assign(flag=lambda d: 1.0 * (d.z > 0.5), k=lambda d: np.round(5 * d.w))
CLEAN[["x", "t"]] = CLEAN[["x", "t"]].astype(np.float32).astype(float)
every_path = pytest.mark.parametrize("path", [*ESTIMATORS, "arrays"])


def fit_by(path, data, **options):
    if path != "arrays":
        return fit_any(path, data, "y ~ x + flag + k + arm", weights="w", offset="off", **options)
    names = ["x", "flag", "k"]
    if isinstance(data, dict):
        X = np.array([data[name] for name in names]).T
    else:
        X = data[names] if isinstance(data, pd.DataFrame) else data.select(names)
    smooths = [sg.Smooth(data["t"], 1, by=data["arm"], name="t", by_name="arm")]
    roles = {"weights": data["w"], "offset": data["off"]}
    design = sg.Design(X, data["id"], smooths, data["t"], names=names, **roles, **options)
    return design.fit(data["y"], cov="ar1")


@pytest.fixture(scope="module")
def clean():
    return {path: fit_by(path, CLEAN) for path in [*ESTIMATORS, "arrays"]}


def snapshot(data):
    return {name: list(map(repr, data[name])) for name in CLEAN if name not in ("visit", "z")}


def awkward_arrays(d):
    columns = {name: np.repeat(d[name].to_numpy(), 2)[::2] for name in d}
    for values in columns.values():
        values.flags.writeable = False
    return columns


SAME = {
    "text ids": lambda d: d.assign(id="p" + d.id.astype(str)),
    "huge ids": lambda d: d.assign(id=d.id * 7 + 10**15),
    "ids past 2^53": lambda d: d.assign(id=(d.id + 2**62).astype("Int64")),
    "mixed ids": lambda d: d.assign(id=[i if k % 2 else str(i) for k, i in enumerate(d.id)]),
    "unused categories": lambda d: d.assign(
        id=pd.Categorical(d.id, range(99, -5, -1)), arm=pd.Categorical(d.arm, list("0abcd"))
    ),
    "repeated index": lambda d: d.set_axis(np.arange(len(d))[::-1] // 3),
    "multi-level index": lambda d: d.set_index(["visit", "z"]),
    "nullable": lambda d: d.convert_dtypes().astype({"flag": "boolean"}),
    "arrow-backed": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "small types": lambda d: d.astype({"x": "f4", "t": "f4", "flag": bool, "k": "u1", "id": "i1"}),
    "objects": lambda d: d.astype(object),
    "big-endian": lambda d: {
        name: v.astype(">f8") if v.dtype == float else v for name, v in awkward_arrays(d).items()
    },
    "strided and read-only": awkward_arrays,
    "lists": lambda d: d.to_dict("list"),
    "polars": lambda d: pl.from_pandas(d),
    "polars types": lambda d: pl.from_pandas(d).with_columns(
        pl.col("arm").cast(pl.Enum(list("0abc"))),
        pl.col("flag").cast(pl.Boolean),
        pl.col("id").cast(pl.String).cast(pl.Categorical),
        pl.col("k").cast(pl.Decimal(5, 1)),
    ),
    "arrow": lambda d: pa.Table.from_pandas(d.astype({"arm": "category"})),
    "other columns missing": lambda d: d.assign(z=np.nan, notes=None),
}


@every_path
@pytest.mark.parametrize("case", SAME)
def test_same_answer(clean, path, case):
    given = SAME[case](CLEAN)
    before = snapshot(given)
    fit = fit_by(path, given)
    assert_same_fit(fit, clean[path])
    assert fit.names == clean[path].names and snapshot(given) == before
    np.testing.assert_allclose(fit.fittedvalues, clean[path].fittedvalues, atol=1e-7)
    np.testing.assert_allclose(fit.predict(given, offset=CLEAN.off), fit.fittedvalues, atol=1e-7)
    if path != "arrays":
        np.testing.assert_allclose(fit.forecast(given, given)["mean"], CLEAN.y)


HOLES = {"y": 3, "x": 10, "t": 20, "id": 30, "w": 40, "off": 50, "arm": 60, "flag": 70}
MISSING = {
    "nan": lambda d: d,
    "none": lambda d: d.astype(object).where(d.notna(), None),
    "pd.NA": lambda d: d.convert_dtypes().astype({"flag": "boolean"}),
    "categories": lambda d: d.astype({"id": "category", "arm": "category"}),
    "polars": lambda d: pl.from_pandas(d).cast(
        {"id": pl.Int64, "flag": pl.Boolean, "arm": pl.Enum(list("abc"))}
    ),
    "arrow": lambda d: pa.Table.from_pandas(d, preserve_index=False),
}


@every_path
@pytest.mark.parametrize("case", MISSING)
def test_missing_values_drop_rows_by_position(path, case):
    full = CLEAN.sample(frac=1, random_state=0).set_axis(np.arange(len(CLEAN)) % 7)
    holed = full.assign(
        **{c: full[c].where(np.arange(len(full)) != row) for c, row in HOLES.items()}
    )
    kept, given = holed.notna().all(axis=1).to_numpy(), MISSING[case](holed)
    fit, expected = fit_by(path, given), fit_by(path, full[kept])
    assert_same_fit(fit, expected)
    assert "8 dropped" in fit.summary() and np.isnan(fit.resid[~kept]).all()
    np.testing.assert_allclose(fit.resid[kept], expected.resid, atol=1e-7)
    unknown = np.isnan(fit.predict(given, offset=holed.off, extrapolate="nan"))
    assert np.flatnonzero(unknown).tolist() == [10, 20, 50, 60, 70]
    with pytest.raises(sg.DataError, match="'x' is missing in row 10"):
        fit_by(path, MISSING[case](full.assign(x=holed.x.to_numpy())), missing="raise")


def test_masked_arrays_and_zero_weights_drop_rows():
    hidden = np.arange(len(CLEAN)) % 9 == 0
    expected = sg.Design(CLEAN.x[~hidden], CLEAN.id[~hidden]).fit(CLEAN.y[~hidden])
    X = np.ma.masked_array(CLEAN[["x"]].to_numpy(), hidden[:, None])
    assert_same_fit(sg.Design(X, CLEAN.id).fit(CLEAN.y), expected)
    assert_same_fit(sg.Design(CLEAN.x, CLEAN.id).fit(np.ma.masked_array(CLEAN.y, hidden)), expected)
    assert_same_fit(sg.Design(CLEAN.x, CLEAN.id).fit(CLEAN.y, weights=~hidden), expected)


def test_a_fit_shares_no_memory_with_the_caller():
    X, y, t, ids = (
        np.asfortranarray(CLEAN[["x", "z"]]).copy(order="F"),
        *(CLEAN[c].to_numpy(copy=True) for c in ("y", "t", "id")),
    )
    fit, twin = (sg.Design(X, ids, [sg.Smooth(t, 2)], t).fit(y, cov="ar1") for _ in range(2))
    expected = twin.resid.copy(), twin.influence()
    X[:], y[:], t[:], ids[:] = 0, 0, 0, 0
    np.testing.assert_array_equal(fit.resid, expected[0])
    pd.testing.assert_frame_equal(fit.influence(), expected[1])


@every_estimator
@pytest.mark.parametrize(
    ("t", "x"),
    [
        ("`study day`", "`dose (mg)`"),
        ("visit.time", "dose.mg"),
        ("durée", "`µg`"),
        ("s", "C"),
        ("`class`", "`__import__('os')`"),
        ("log", "`a+b`"),
    ],
)
def test_any_column_name(estimator, t, x):
    data = CLEAN.rename(columns={"t": t.strip("`"), "x": x.strip("`")})
    fit = fit_any(estimator, data, f"y ~ {x} + C(arm) + I({x} ** 2)", t)
    assert_same_fit(fit, fit_any(estimator, CLEAN, "y ~ x + C(arm) + I(x ** 2)"))
    assert x.strip("`") in fit.names and len(fit.smooth(f"s({t})")) == 100
    np.testing.assert_allclose(fit.predict(data), fit.fittedvalues, atol=1e-8)


DAYS = CLEAN.assign(t=np.round(CLEAN.t * 1000) + 19000)
DATES = pd.to_datetime(DAYS.t, unit="D")


@every_estimator
@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.assign(t=DATES),
        lambda d: d.assign(t=DATES.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
        lambda d: d.assign(t=DATES.dt.date),
        lambda d: d.assign(t=pd.to_timedelta(DAYS.t, unit="D")),
        lambda d: pl.from_pandas(d.assign(t=DATES)).cast({"t": pl.Date}),
    ],
    ids=["datetime", "time zone", "date objects", "timedelta", "polars date"],
)
def test_dates_count_in_days(estimator, convert):
    fit, expected = (fit_any(estimator, d, unit=1000) for d in (convert(DAYS), DAYS))
    assert_same_fit(fit, expected)
    assert fit.cov.params == expected.cov.params
    table = fit.smooth()
    assert table["x"].dtype.kind in "mM"
    np.testing.assert_allclose(
        fit.smooth(at=table["x"])["estimate"], expected.smooth()["estimate"], atol=1e-7
    )
    with pytest.raises(sg.DataError, match=r"'t' held (date|duration)s"):
        fit.predict(DAYS)


def test_missing_dates_and_dates_as_text():
    fit = sg.gee(
        "y ~ s(t)", DAYS.assign(t=DATES.where(DAYS.index != 4)), groups="id", time="t", cov="ar1"
    )
    assert fit.nobs == len(DAYS) - 1
    np.testing.assert_allclose(
        fit.smooth(at="2023-01-01")["estimate"],
        fit.smooth(at=pd.Timestamp("2023-01-01"))["estimate"],
    )
    assert "202" in "".join(label.get_text() for label in fit.plot().get_xticklabels())


@every_estimator
def test_extreme_units(estimator):
    other = CLEAN.assign(
        x=CLEAN.x + 1e9, z=CLEAN.z * 1e-9, t=CLEAN.t * 3e7 + 1.7e9, y=CLEAN.y * 1e12
    )
    a, b = fit_any(estimator, CLEAN, "y ~ x + z"), fit_any(estimator, other, "y ~ x + z", unit=3e7)
    np.testing.assert_allclose(b.anova()["pvalue"], a.anova()["pvalue"], atol=1e-6)
    np.testing.assert_allclose(
        b.predict_interval(other) / 1e12, a.predict_interval(CLEAN), atol=1e-5
    )


@pytest.mark.parametrize("estimator", ["gee", "mean_covariance", "profile_kernel"])
def test_binomial_responses_as_labels(estimator):
    event = CLEAN.y > 0.7
    expected = fit_any(estimator, CLEAN.assign(y=1 * event), "y ~ x", family="binomial", unit=2)
    for y, name in [
        (event, "True"),
        (np.where(event, "yes", "no"), "'yes'"),
        (pd.Categorical(np.where(event, "ill", "well"), ["well", "unused", "ill"]), "'ill'"),
    ]:
        data = CLEAN.assign(y=y)
        fit = fit_any(estimator, data, "y ~ x", family="binomial", unit=2)
        assert_same_fit(fit, expected)
        assert f"the event is {name}" in fit.summary()
        np.testing.assert_allclose(fit.forecast(data, data)["mean"], event, atol=1e-12)


def test_proportions_with_trials_equal_their_single_trials():
    rng = np.random.default_rng(0)
    data = CLEAN.assign(p=rng.binomial(CLEAN.k.astype(int), 0.4) / CLEAN.k)
    single = data.loc[data.index.repeat(data.k)]
    single = single.assign(p=single.groupby(level=0).cumcount() < np.round(single.p * single.k))
    options = {"groups": "id", "family": "binomial"}
    assert_same_fit(
        sg.gee("p ~ x", data, weights="k", **options), sg.gee("p ~ x", single, **options)
    )


@every_estimator
def test_an_offset_is_everywhere(estimator):
    fit, moved = (
        fit_any(estimator, CLEAN, offset="z"),
        fit_any(estimator, CLEAN.assign(y=CLEAN.y - CLEAN.z)),
    )
    assert_same_fit(fit, moved)
    np.testing.assert_allclose(fit.resid, moved.resid, atol=1e-7)
    for found in (
        fit.fittedvalues,
        fit.predict(CLEAN),
        fit.predict_interval(CLEAN)["mean"],
        fit.forecast(CLEAN)["mean"],
    ):
        np.testing.assert_allclose(found, moved.fittedvalues + CLEAN.z, atol=1e-7)
    with pytest.raises(sg.DataError, match="offset"):
        fit_any(estimator, CLEAN, offset=CLEAN.z.to_numpy()).predict(CLEAN)


def test_stateful_transforms_and_contrasts_are_kept_for_prediction():
    fit = sg.gee(
        "y ~ scale(x) + poly(z, 2) + C(arm, contr.sum) + C(visit > 2):w", CLEAN, groups="id"
    )
    np.testing.assert_allclose(fit.predict(CLEAN[5:7]), fit.fittedvalues[5:7])
    assert "C(arm, contr.sum)[S.a]" in fit.names
    fit = sg.gee("y ~ C(arm, Treatment('b'))", CLEAN, groups="id")
    assert fit.params["Intercept"] == pytest.approx(CLEAN.y[CLEAN.arm == "b"].mean())


def intervals(fit):
    return fit.predict_interval(CLEAN, offset=CLEAN.off).to_numpy()


@every_path
def test_pickles_and_threads(clean, path):
    expected, shared = intervals(clean[path]), pickle.loads(pickle.dumps(fit_by(path, CLEAN)))
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(intervals, [shared] * 8):
            np.testing.assert_array_equal(found, expected)
    assert shared.summary() == clean[path].summary()


@pytest.mark.parametrize(
    "method", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods()))
)
def test_worker_processes(clean, method):
    threaded = fit_any("gee", panel(8000), threads=2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        with multiprocessing.get_context(method).Pool(1) as pool:
            found = pool.map(intervals, clean.values())
            again = pool.apply(fit_any, ("gee", panel(8000)), {"threads": 2})
    np.testing.assert_allclose(found, list(map(intervals, clean.values())), rtol=1e-12)
    assert_same_fit(again, threaded, 1e-12)


def test_the_import_loads_no_estimator_and_each_name_loads_its_own():
    script = """
import sys, semigee as sg
assert "numpy" not in sys.modules and "scipy" not in sys.modules
assert all(getattr(sg, name) is getattr(sg, name) for name in sg.__all__)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_array_path_loads_only_what_it_needs():
    script = """
import sys, numpy as np, scipy.linalg
# The linalg of older SciPy loads scipy.sparse itself.
heavy = {"scipy.optimize", "scipy.special", "scipy.sparse", "scipy.stats"} - set(sys.modules)
import semigee as sg
rng = np.random.default_rng(0)
x, t, y = rng.random((3, 400))
design = sg.Design(x, (np.arange(400) // 4).astype(str), [sg.Smooth(t)], t)
fit = design.fit(y, cov="exchangeable")
assert heavy and not heavy & set(sys.modules)
fit.standard_errors, fit.resid, fit.predict({"X": x, "t": t}), fit.summary()
fit.scan(rng.random(400))
design.fit_many(y)
assert not {"pandas", "formulaic", "narwhals", "matplotlib", "dask"} & set(sys.modules)
fit.params
assert "pandas" in sys.modules and "formulaic" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
