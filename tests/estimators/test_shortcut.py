"""A small fit from plain arrays takes a shortcut, which must never be seen in its results."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import semigee as sg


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


def outcome(x, ids, t, y, knots, **options):
    """The fit or the error, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = sg.Design(x, ids, [] if knots is None else [sg.Smooth(t, knots)]).fit(
                y, **options
            )
        except sg.SemigeeError as error:
            found = str(error)
    return found, [str(each.message) for each in caught]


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
@given(
    seed=st.integers(0, 1000),
    n_clusters=st.sampled_from([5, 12, 40, 150]),
    family=st.sampled_from(["gaussian", "binomial", "poisson"]),
    cov=st.sampled_from(["independence", "exchangeable"]),
    knots=st.sampled_from([None, 0, 3]),
)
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
