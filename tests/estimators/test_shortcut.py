"""A small, plain fit takes a shortcut, which must never be seen in its results."""

import pickle
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import semigee as sg
from semigee._estimators import entry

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
    return observed(
        lambda: sg.Design(x, ids, [] if knots is None else [sg.Smooth(t, knots)]).fit(y, **options)
    )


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
@given(**MODELS, knots=st.sampled_from([None, 0, 3]))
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
    # The summary is built by the ordinary route, and must show the shortcut's own numbers.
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


def from_formula(formula, data, **options):
    return observed(lambda: sg.gee(formula, data, groups="id", **options))


@pytest.mark.parametrize("trouble", spoiled("", **arrays(0)))
@given(
    **MODELS,
    terms=st.sampled_from(["u + v", "u * g + v + s(t, knots=3)", "u + C(g, Sum) + s(t, knots=0)"]),
)
def test_so_it_does_from_a_formula(trouble, seed, n_clusters, family, cov, terms):
    data = frame_of(**spoiled(trouble, **arrays(seed, n_clusters, family)))
    quick, said = from_formula(f"y ~ {terms}", data, family=family, cov=cov)
    with mock.patch.object(entry, "early_table", return_value=None):
        ordinary, expected = from_formula(f"y ~ {terms}", data, family=family, cov=cov)
    assert said == expected
    if isinstance(ordinary, str):
        assert quick == ordinary
        return
    pd.testing.assert_frame_equal(quick.tidy(), ordinary.tidy(), rtol=1e-6, atol=1e-7)
    assert quick.converged == ordinary.converged


@pytest.mark.parametrize(
    ("terms", "options", "is_taken"),
    [
        ("u + g + s(t, knots=3)", {"cov": "exchangeable"}, True),
        ("u", {}, True),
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
