"""A small, plain fit takes a shortcut, which must never be seen in its results."""

import pickle
import warnings
import weakref
from unittest import mock

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import semigee as sg
from semigee._estimators import entry
from semigee._estimators.spline import overview

MODELS = {
    "seed": st.integers(0, 1000),
    "n_clusters": st.sampled_from([5, 12, 40, 150]),
    "family": st.sampled_from(["gaussian", "binomial", "poisson"]),
    "cov": st.sampled_from(["independence", "exchangeable"]),
}


def arrays(seed, n_clusters=40, family="gaussian"):
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(n_clusters), rng.integers(1, 7, n_clusters))
    x, t = rng.normal(size=(len(ids), 2)), rng.random(len(ids))
    latent = 0.3 * x[:, 0] + rng.normal(size=n_clusters)[ids] + rng.normal(size=len(ids))
    y = {
        "gaussian": latent,
        "binomial": 1.0 * (latent > 0),
        "poisson": rng.poisson(np.exp(latent / 3)),
    }[family]
    return {"x": x, "ids": ids, "t": t, "y": y}


def observed(fit):
    """The fit or the error, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = fit()
        except sg.SemigeeError as error:
            found = str(error)
    return found, [str(each.message) for each in caught]


def outcome(x, ids, t, y, knots, **options):
    smooths = [] if knots is None else [sg.Smooth(t, knots, penalized=knots == "auto")]
    return observed(lambda: sg.Design(x, ids, smooths).fit(y, **options))


def spoiled(name, x, ids, t, y):
    first = np.arange(len(y)) == 0
    changes = {
        "nothing": {},
        "far and tiny": {"x": x * [1e-9, 1] + [0, 1e5]},
        "constant": {"x": x * [1, 0] + 3},
        "collinear": {"x": x[:, [0, 0]] + 1e-7 * x},
        "the curve's own": {"x": np.column_stack([x[:, 0], t])},
        "one cluster's": {"x": np.column_stack([x[:, 0], ids == 1]), "ids": ids},
        "missing": {"x": np.where(first[:, None], np.nan, x)},
        "infinite": {"t": np.where(first, np.inf, t)},
        "few values": {"t": np.round(3 * t)},
        "skewed": {"t": np.exp(9 * t)},
        "a gap": {"t": t + (t > 0.5)},
        "a column bends": {"x": x + np.sin(8 * t)[:, None], "y": y + 1.0 * (t > 0.5)},
        "one time a cluster": {"t": t[np.searchsorted(ids, ids)]},
        "unsorted": {"ids": -ids},
        "singletons": {"ids": np.arange(len(y))},
        "large clusters": {"ids": ids // 12},
        "no response": {"y": np.where(first, np.nan, y)},
        "impossible": {"y": y - first},
        "all alike": {"y": 0 * y},
        "separated": {"y": 1.0 * (x[:, 0] > 0)},
        "boundary": {"y": 1.0 * (np.arange(len(y)) % 2)},
    }
    return {"x": x, "ids": ids, "t": t, "y": y} | changes[name] if name else list(changes)


@pytest.mark.parametrize("trouble", spoiled("", **arrays(0)))
@given(**MODELS, knots=st.sampled_from([None, 0, 3, "auto"]))
def test_it_gives_what_the_ordinary_route_gives(trouble, seed, n_clusters, family, cov, knots):
    data, options = (
        spoiled(trouble, **arrays(seed, n_clusters, family)),
        {"family": family, "cov": cov},
    )
    quick, said = outcome(**data, knots=knots, **options)
    ordinary, expected = outcome(**data | {"ids": data["ids"].tolist()}, knots=knots, **options)
    assert said == expected
    if isinstance(ordinary, str):
        assert quick == ordinary
        return
    assert quick.names == ordinary.names
    # Each route stops within `tol`, which is 1e-8, of the solution.
    np.testing.assert_allclose(quick.estimates, ordinary.estimates, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(quick.standard_errors, ordinary.standard_errors, rtol=1e-8)
    # What is asked later comes from the ordinary route, and must rest on the same numbers.
    shown = quick._model.coefficients()
    np.testing.assert_allclose(shown.value, quick.estimates, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(shown.se(quick._variance), quick.standard_errors, rtol=1e-8)


def test_the_rest_is_built_later_from_copies():
    data = arrays(1)
    fit, _ = outcome(**data, knots=2, cov="exchangeable")
    expected = outcome(**data, knots=2, cov="exchangeable")[0].resid
    assert np.isfinite(fit.bse).all() and "_model" not in vars(fit)
    for values in data.values():
        values[...] = 0
    assert np.array_equal(fit.resid, expected)
    assert pickle.loads(pickle.dumps(fit)).bse.equals(fit.bse)


def frame_of(x, ids, t, y):
    labels = np.array(["a", "b", "c"])[np.arange(len(y)) // 2 % 3]
    return pd.DataFrame({"u": x[:, 0], "v": x[:, 1], "id": ids, "t": t, "y": y, "g": labels})


TERMS = [
    "u + v",
    "u * g + v + s(t, knots=3)",
    "u + C(g, Sum) + s(t, knots=0)",
    "g + u + s(t, knots=3)",
    "u + C(g) + v + ps(t)",
]


def by_the_ordinary_route(formula, data, **options):
    with mock.patch.multiple(entry, early_fit=lambda *_: None, planned=lambda *_: None):
        return from_formula(formula, data, **options)


def assert_agrees(formula, data, **options):
    quick, said = from_formula(formula, data, **options)
    ordinary, expected = by_the_ordinary_route(formula, data, **options)
    assert said == expected
    if isinstance(ordinary, str):
        assert quick == ordinary
        return
    assert "_model" in vars(ordinary)
    pd.testing.assert_frame_equal(quick.tidy(), ordinary.tidy(), rtol=1e-6, atol=1e-7)
    summary, said_later = observed(quick.summary)
    assert (summary, said_later) == observed(ordinary.summary)


def from_formula(formula, data, **options):
    return observed(lambda: sg.gee(formula, data, groups="id", **options))


@pytest.mark.parametrize("trouble", spoiled("", **arrays(0)))
@given(
    **MODELS,
    terms=st.sampled_from(TERMS),
)
def test_so_it_does_from_a_formula(trouble, seed, n_clusters, family, cov, terms):
    data = frame_of(**spoiled(trouble, **arrays(seed, n_clusters, family)))
    assert_agrees(f"y ~ {terms}", data, family=family, cov=cov)


def follows_the_last_response(d):
    return d.assign(u=d.u + d.groupby("id").y.shift(fill_value=0.0))


# Changes to a frame, and what its summary then says.
SUMMARIES = {
    "nothing": (lambda d: d, "Converged"),
    "few clusters": (lambda d: d[d.id < 45], "45 clusters"),
    "a rare value": (lambda d: d.assign(v=d.v * np.where(d.id < 9, 30, 1)), "information on 'v'"),
    "informative size": (
        lambda d: d.assign(y=d.y + d.v * d.groupby("id").y.transform("size")),
        "size of a cluster",
    ),
    "feedback": (follows_the_last_response, "earlier responses"),
    "dropped rows": (lambda d: d.assign(u=d.u.mask(d.index < 3)), "3 dropped"),
}


@pytest.mark.parametrize("curve", ["", "+ s(t, knots=2)", "+ ps(t)"])
@pytest.mark.parametrize("change", SUMMARIES)
def test_a_summary_needs_no_model(change, curve):
    changed, said = SUMMARIES[change]
    formula, data = f"y ~ u + v {curve}", changed(frame_of(**arrays(3, 200)))
    quick = from_formula(formula, data, cov="exchangeable")[0]
    found = quick.summary(alpha=0.1)
    assert "_model" not in vars(quick)
    assert said in " ".join(found.split())
    expected = by_the_ordinary_route(formula, data, cov="exchangeable")[0].summary(alpha=0.1)
    assert (found, found._repr_html_()) == (expected, expected._repr_html_())
    assert pickle.loads(pickle.dumps(found))._repr_html_() == found._repr_html_()


@given(seed=MODELS["seed"], n=MODELS["n_clusters"], cov=MODELS["cov"], terms=st.sampled_from(TERMS))
def test_its_figures_are_the_models_beyond_the_digits_shown(seed, n, cov, terms):
    fit, _ = from_formula(f"y ~ {terms}", frame_of(**arrays(seed, n)), cov=cov)
    if isinstance(fit, str) or fit._overview is None:
        return
    with (
        mock.patch.object(overview, "smooth_section", wraps=overview.smooth_section) as section,
        mock.patch.object(overview, "uneven_notes", wraps=overview.uneven_notes) as uneven,
    ):
        fit.summary()
    if uneven.called:
        np.testing.assert_allclose(uneven.call_args[0][1], fit._model.effective_clusters(), 1e-7)
    if section.called:
        (line,) = section.call_args[0][1]
        expected = [fit.edf[line.name], *fit.anova()["pvalue"].iloc[-2:]]
        np.testing.assert_allclose([line.edf, *line.pvalues.values()], expected, 1e-7)


def relabelled(*labels):
    return lambda d: d.assign(g=d.g.map(dict(zip("abc", labels))))


# Changes to a frame, and whether the plan still takes it.
FRAMES = {
    "nothing": (lambda d: d, True),
    "an index": (lambda d: d.set_index(d.index[::-1] * 2), True),
    "ids in the index": (lambda d: d.set_index("id"), True),
    "a dict": (lambda d: {name: d[name].to_numpy() for name in d}, True),
    "polars": (lambda d: pl.DataFrame({name: d[name].tolist() for name in d}), True),
    "narrow types": (lambda d: d.astype({"id": "int16", "u": "float32"}), True),
    "categories": (lambda d: d.assign(g=pd.Categorical(d.g, ["c", "a", "b"])), True),
    "ordered": (lambda d: d.assign(g=pd.Categorical(d.g, ["c", "a", "b"], ordered=True)), True),
    "whole labels": (lambda d: d.assign(g=pd.Categorical(d.id % 3 * 10)), True),
    "phrases": (relabelled("Low dose", "Placebo", "high-dose 2"), True),
    "an unused category": (lambda d: d.assign(g=pd.Categorical(d.g, [*"zabc"])), False),
    "twins": (relabelled("a", "A", "b"), False),
    "a marker": (relabelled("a", "NA", "b"), False),
    "numbers as text": (relabelled("1", "2.5", "3"), False),
    "a slip": (lambda d: d.assign(g=(d.g + "rm one").mask(d.index == 5, "arm onne")), False),
    "one level": (relabelled("a", "a", "a"), False),
    "no label": (lambda d: d.assign(g=d.g.mask(d.index == 5)), False),
    "no number": (lambda d: d.assign(u=d.u.mask(d.index == 5)), False),
    "no time": (lambda d: d.assign(t=d.t.mask(d.index == 5)), False),
    "nullable": (lambda d: d.assign(u=d.u.astype("Float64").mask(d.index == 5)), False),
    "dates": (lambda d: d.assign(t=pd.to_datetime(1000 * d.t, unit="D")), False),
    "a flag": (lambda d: d.assign(u=d.u > 0), False),
    "text ids": (lambda d: d.assign(id="p" + d.id.astype(str)), False),
    "a repeated name": (lambda d: d.rename(columns={"v": "u"}), False),
}


@pytest.mark.parametrize("curve", ["s(t, knots=2)", "ps(t)"])
@pytest.mark.parametrize("change", FRAMES)
def test_the_plan_takes_only_frames_that_need_no_thought(change, curve):
    changed, is_taken = FRAMES[change]
    data = changed(frame_of(**arrays(3, 80)))
    with mock.patch.object(entry, "read_table", wraps=entry.read_table) as reader:
        found, _ = from_formula(f"y ~ u + g + {curve}", data, cov="exchangeable")
    assert (not reader.called and not isinstance(found, str)) == is_taken
    assert_agrees(f"y ~ u + g + {curve}", data, cov="exchangeable")


def test_a_plan_keeps_nothing_of_the_data():
    first = frame_of(**arrays(3, 80))
    second = relabelled("z", "y", "x")(frame_of(**arrays(4, 70)))
    fit = sg.gee("y ~ u + g", first, groups="id")
    held = weakref.ref(fit._build.args[2]["u"].values)
    del fit
    assert held() is None
    assert sg.gee("y ~ u + g", second, groups="id").names[2:] == ["g[T.y]", "g[T.z]"]
    assert_agrees("y ~ u + g", second)


@pytest.mark.parametrize("trouble", ["a column bends", "one time a cluster"])
def test_a_penalty_is_left_to_the_safeguard_that_would_change_it(trouble):
    data = spoiled(trouble, **arrays(0, 300))
    fit = sg.Design(data["x"], data["ids"], [sg.Smooth(data["t"], penalized=True)]).fit(data["y"])
    assert "_model" in vars(fit)
    assert bool(fit._model.basis.design_effects) == (trouble == "one time a cluster")


@pytest.mark.parametrize(
    ("terms", "options", "is_taken"),
    [
        ("u + g + s(t, knots=3)", {"cov": "exchangeable"}, True),
        ("u", {}, True),
        ("u + ps(t)", {"cov": "exchangeable"}, True),
        ("I(u**2) + ps(t)", {}, True),
        ("u + ps(t, knots=20)", {}, False),
        ("u + ps(t)", {"folds": 5}, False),
        ("0 + u", {}, False),
        ("u + s(t)", {}, False),
        ("u + s(t, knots=3, by=g)", {}, False),
        ("u + offset(v)", {}, False),
        ("u | g", {}, False),
        ("u", {"weights": "t"}, False),
        ("u", {"sampling_weights": "t"}, False),
        ("u", {"crossed_groups": "g"}, False),
        ("u", {"time": "t"}, False),
        ("u", {"cov": "ar1"}, False),
        ("u", {"se": "kc"}, False),
        ("u", {"start": [0, 0]}, False),
        ("u + s(t, knots=3)", {"variance": "smooth"}, False),
    ],
)
def test_a_formula_takes_it_only_if_it_is_plain(terms, options, is_taken):
    fit, _ = from_formula(f"y ~ {terms}", frame_of(**arrays(1, 80)), **options)
    assert ("_model" not in vars(fit)) == is_taken


def test_a_later_change_to_the_frame_does_not_reach_the_fit():
    data = frame_of(**arrays(2, 80))
    expected = sg.gee("y ~ u + g + s(t, knots=2)", data.copy(), groups="id")
    fit = sg.gee("y ~ u + g + s(t, knots=2)", data, groups="id")
    data.loc[:, ["u", "t", "y"]] = 0.0
    data.loc[:, "id"] = 0
    assert "_model" not in vars(fit)
    assert fit.summary() == expected.summary()
    pd.testing.assert_frame_equal(fit.influence(), expected.influence())
