"""A formula means what it says, also to someone who learnt it in R."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import semigee as sg
from tests.support import assert_same_fit, every_estimator, fit_any, panel


def gee(formula, data, **options):
    return sg.gee(formula, data, **{"groups": "id"} | options)


@pytest.fixture
def frame(data):
    rng = np.random.default_rng(0)
    grades = ["mild", "moderate", "acute"]
    return data.assign(
        grade=pd.Categorical.from_codes(rng.integers(3, size=len(data)), grades, ordered=True),
        date=pd.Timestamp("2021-01-01") + pd.to_timedelta(np.round(data.t * 120), "D"),
        dose_µg=data.w,
        n=rng.integers(3, 9, len(data)),
        k=rng.integers(4, size=len(data)),
        g=data.id % 3,
    )


@every_estimator
@pytest.mark.parametrize("left", ["y - z", "y / w", "log(w) + y", "-y", "y * 2", "y^2"])
def test_the_left_side_is_arithmetic(data, estimator, left):
    own = data.assign(own=data.eval(left.replace("^", "**")))
    assert_same_fit(fit_any(estimator, data, f"{left} ~ x"), fit_any(estimator, own, "own ~ x"))


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(grade >= 'moderate')", lambda d: d.grade != "mild"),
        ("I(grade < 'acute')", lambda d: d.grade != "acute"),
        ("I(date >= '2021-03-01')", lambda d: d.date >= "2021-03-01"),
        ("I(date.dt.month == 2)", lambda d: d.date.dt.month == 2),
        ("log(dose_µg)", lambda d: np.log(d.w)),
        ("I(t^2)", lambda d: d.t**2),
        ("I(x - x.mean())", lambda d: d.x - d.x.mean()),
        ("I(x > np.median(x))", lambda d: d.x > d.x.median()),
        ("I(x / x.max())", lambda d: d.x / d.x.max()),
        ("I(center(x) * (center(x) > 0))", lambda d: (d.x - d.x.mean()).clip(0)),
        ("ifelse(x > 0, x, 0)", lambda d: d.x.clip(0)),
    ],
)
def test_a_term_has_its_plain_meaning_in_any_subset(frame, term, values):
    fit, own = gee(f"y ~ {term}", frame), gee("y ~ own", frame.assign(own=1.0 * values(frame)))
    assert_same_fit(fit, own)
    np.testing.assert_allclose(fit.predict(frame.head(3)), own.fittedvalues[:3])


TERMS = st.sampled_from(
    [
        "x",
        "I(x - x.mean())",
        "scale(z)",
        "bs(z, df=4)",
        "poly(t, 2)",
        "C(arm)",
        "C(visit > 2)",
        "I(x / x.std())",
        "I(center(z) ** 2)",
        "cr(t, df=3)",
        "I(w > w.median())",
        "log(w)",
    ]
)


@given(st.lists(TERMS, min_size=1, max_size=2, unique=True), st.integers(0, 99), st.integers(1, 9))
def test_a_row_gets_one_value_in_any_subset(terms, seed, count):
    data = panel()
    fit, some = (
        gee(f"y ~ {':'.join(terms)} + s(t, knots=1, by=e)", data),
        data.sample(count, random_state=seed),
    )
    np.testing.assert_allclose(fit.predict(some), fit.fittedvalues[some.index], atol=1e-9)


@given(st.lists(TERMS, min_size=1, max_size=2, unique=True), st.integers(2, 6))
def test_partitions_give_the_same_fit_or_are_refused_by_name(terms, count):
    data, formula = panel(), f"y ~ {' + '.join(terms)}"
    parts = dd.from_pandas(data.sample(frac=1, random_state=count), count, sort=False)
    if {"x", "C(arm)", "C(visit > 2)", "log(w)"}.issuperset(terms):
        assert_same_fit(gee(formula, parts), gee(formula, data))
    else:
        with pytest.raises(sg.UnsupportedError, match=r"center\(\)"):
            gee(formula, parts)


@pytest.mark.parametrize(
    "term", ["I(x.rank())", "I(x.cumsum())", "I(x.shift().fillna(0))", "I(np.sort(x))"]
)
def test_a_term_that_depends_on_other_rows_is_refused(data, term):
    with pytest.raises(sg.FormulaError, match=r"other rows.*center\(\)"):
        gee(f"y ~ {term}", data)


def test_habits_from_r_work(frame):
    assert_same_fit(
        gee("cbind(k, n - k) ~ x", frame, family="binomial"),
        gee("p ~ x", frame.assign(p=frame.k / frame.n), family="binomial", weights="n"),
    )
    rate = gee("k ~ x", frame, family="poisson", offset=np.log(frame.w))
    for fit in (
        gee("k ~ x + offset(log(w))", frame, family="poisson"),
        gee("k ~ x", frame, family="poisson", offset="log(w)"),
    ):
        assert_same_fit(fit, rate)
        np.testing.assert_allclose(fit.predict(frame[:5]), rate.fittedvalues[:5])
    assert_same_fit(gee("y ~ factor(g)", frame), gee("y ~ C(g)", frame))
    assert_same_fit(
        gee("y ~ relevel(factor(g), ref='2')", frame), gee("y ~ C(g, Treatment(2))", frame)
    )
    by = gee("y ~ s(t, knots=1, by=C(g, Treatment(2)))", frame)
    np.testing.assert_allclose(
        by.fittedvalues, gee("y ~ s(t, knots=1, by=C(g))", frame).fittedvalues
    )
    assert len(gee("y ~ cr(x, df=3)", frame).names) == 3


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ t + t**2", {}, r"I\(t\*\*2\)"),
        ("y ~ t + t^2", {}, r"I\(t\*\*2\)"),
        ("y ~ C(visit, levels=[2, 1, 0])", {}, "the value 3"),
        ("y ~ ns(t, 3)", {}, "natural=True"),
        ("y ~ x + (1 | id)", {}, "groups="),
        ("y ~ .", {}, "[Nn]ame|[Ww]rite"),
        ("y ~ s(t, k=5)", {}, "knots="),
        ("y ~ x", {"corstr": "ar1"}, "cov="),
        ("y ~ x", {"exposure": "w"}, "offset="),
    ],
)
def test_a_habit_that_cannot_work_names_our_spelling(data, formula, options, message):
    with pytest.raises(sg.SemigeeError, match=message):
        gee(formula, data, **options)


@pytest.mark.parametrize("level", ["trial_v2_arm", "_v0_", "_c0", "_quoted0_", "a]:b"])
def test_text_stays_text(data, level):
    data = data.assign(arm=data.arm.replace("b", level))
    assert f"C(arm, Treatment('a'))[T.{level}]" in gee("y ~ x + C(arm, Treatment('a'))", data).names
    assert_same_fit(
        gee(f"y ~ I(arm == '{level}')", data), gee("y ~ b", data.assign(b=data.arm == level))
    )


def test_an_empty_cell_is_named(data):
    with pytest.raises(sg.CollinearityError, match=r"arm = 'b' and C\(visit\) = 3"):
        gee("y ~ arm * C(visit)", data.query("not (arm == 'b' and visit == 3)"))
