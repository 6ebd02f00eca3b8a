"""The simulation designs of the five papers, as seeded generators for power studies.

Each returns a pandas frame with a row for each observation: `id`, `visit`, the covariates, the
true `mean` and the response `y`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from semigee._base.errors import OptionError
from semigee._base.options import choice, known_keywords, real, whole
from semigee._base.types import Floats, Indices, Mask, ranks_in
from semigee._core.autoregression import Pairs
from semigee._core.cholesky import to_covariance
from semigee._data.clustered.rows import Layout
from semigee._data.columns.containers import as_column
from semigee._data.reading.reader import group
from semigee.cov import AR1, ARMA11, Exchangeable, Structure
from semigee.cov._dense import whitening_triangles
from semigee.cov._modified_cholesky import cholesky_of
from semigee.cov._structure import read_covariance

__all__ = [
    "cheng_zhou_huang",
    "correlated_normal",
    "correlated_poisson",
    "fan_huang_li",
    "huang_zhang_zhou",
    "leng_zhang_pan",
    "lin_carroll",
]

Seed = int | Sequence[int] | np.random.Generator | None


def _coloured(layout: Layout, whitening: Floats, rng: np.random.Generator) -> Floats:
    """Normal errors whose whitening is these packed triangles: Sigma W' z has covariance Sigma."""
    later, earlier = layout.pairs(diagonal=True)
    n_rows = layout.n_rows
    covariance = whitening.copy()
    to_covariance(layout.starts, covariance)
    half = np.bincount(earlier, whitening * rng.standard_normal(n_rows)[later], n_rows)
    above = np.bincount(earlier, covariance * half[later] * (later != earlier), n_rows)
    return np.add(np.bincount(later, covariance * half[earlier], n_rows), above, dtype=float)


@known_keywords
def correlated_normal(groups: Any, cov: Structure, *, time: Any = None, seed: Seed = 0) -> Floats:
    """Standard normal errors with a given correlation within clusters.

    Parameters
    ----------
    groups, time
        The cluster and the time of each row, in any order.
    cov
        A structure of `sg.cov`, with all its parameters.
    seed
        A seed or a NumPy generator.

    Examples
    --------
    >>> errors = sg.simulate.correlated_normal(np.repeat(range(5000), 2), sg.cov.AR1(0.7))
    >>> round(float(np.corrcoef(errors[::2], errors[1::2])[0, 1]), 1)
    0.7
    """
    structure = read_covariance(cov)
    if structure.is_free:
        raise OptionError(f"To simulate from {cov!r}, give all its parameters.")
    clock = None if time is None else as_column("time", time).numbers()
    layout, order = group(as_column("groups", groups), clock)
    whitening = whitening_triangles(layout, structure.entries(layout))
    errors = _coloured(layout, whitening, np.random.default_rng(seed))
    return errors if order is None else errors[ranks_in(order)]


@known_keywords
def correlated_poisson(
    mean: Any, groups: Any, cov: Structure, *, time: Any = None, seed: Seed = 0
) -> Indices:
    """Counts with exact Poisson margins, joined by a normal copula.

    Parameters
    ----------
    mean
        The mean of each row.
    groups, time, seed
        As in `correlated_normal`.
    cov
        The copula's correlation. That of the counts is a little lower.

    Examples
    --------
    >>> counts = sg.simulate.correlated_poisson(3.0, np.repeat(range(5000), 2), sg.cov.AR1(0.7))
    >>> round(float(counts.mean())), round(float(counts.var()))
    (3, 3)
    """
    if not (np.isfinite(mean) & (np.asarray(mean) > 0)).all():
        raise OptionError("Poisson means must be positive and finite.")
    uniform = special.ndtr(correlated_normal(groups, cov, time=time, seed=seed))
    return stats.poisson.ppf(np.clip(uniform, 1e-16, 1 - 1e-16), mean).astype(np.int64)


def _visits(n_clusters: int, n_visits: int, present: Mask | None = None) -> dict[str, Any]:
    shape = whole("n_clusters", n_clusters, 1), whole("n_visits", n_visits, 1)
    ids, visits = np.nonzero(np.ones(shape, dtype=bool) if present is None else present)
    return {"id": ids, "visit": visits}


def _jittered_visits(n_clusters: int, rng: np.random.Generator) -> dict[str, Any]:
    """Visits 0 to 12, each but the first missed one time in five, and up to one unit late."""
    present = rng.random((whole("n_clusters", n_clusters, 1), 13)) >= 0.2
    present[:, 0] = True
    columns = _visits(n_clusters, 13, present)
    return columns | {"t": columns["visit"] + rng.random(len(columns["id"]))}


def _pair(name: str, values: Sequence[float]) -> tuple[float, float]:
    if np.shape(values) != (2,):
        raise OptionError(f"{name} must be two numbers.")
    return real(name, values[0], -np.inf), real(name, values[1], -np.inf)


@known_keywords
def huang_zhang_zhou(
    n_clusters: int = 100,
    *,
    example: int = 1,
    n_visits: int = 4,
    beta: Sequence[float] = (1.0, 1.0),
    rho: float | None = None,
    seed: Seed = 0,
) -> pd.DataFrame:
    """The designs of Huang, Zhang and Zhou: y = beta1 x1 + beta2 x2 + theta(t) + error.

    Parameters
    ----------
    n_clusters, n_visits
        The number of clusters, and their size.
    example
        1: t is uniform on (0, 1) and theta = sin(8 t). 2: x1 and t share a cluster effect and
        theta = sin(2 t).
    beta
        The two coefficients.
    rho
        The exchangeable correlation; by default 0.5 in the first example and 0.6 in the second.
    seed
        A seed or a NumPy generator.

    Examples
    --------
    >>> list(sg.simulate.huang_zhang_zhou().columns)
    ['id', 'visit', 't', 'x1', 'x2', 'mean', 'y']
    """
    rng = np.random.default_rng(seed)
    columns = _visits(n_clusters, n_visits)
    ids = columns["id"]
    n = len(columns["id"])
    first, second = _pair("beta", beta)
    if whole("example", example, 1, 2) == 1:
        t = rng.random(n)
        x1 = t + rng.standard_normal(n)
        curve = np.sin(8 * t)
    else:
        t, x1 = rng.random(n_clusters)[ids] + rng.uniform(-1, 1, (2, n))
        curve = np.sin(2 * t)
    x2 = rng.integers(0, 2, n)
    mean = first * x1 + second * x2 + curve
    errors = correlated_normal(
        ids, Exchangeable((0.5, 0.6)[example - 1] if rho is None else rho), seed=rng
    )
    return pd.DataFrame(columns | {"t": t, "x1": x1, "x2": x2, "mean": mean, "y": mean + errors})


@known_keywords
def cheng_zhou_huang(
    n_clusters: int = 100,
    *,
    setup: int = 1,
    beta: float = 0.5,
    rho: float = 0.5,
    sd: float = 1.0,
    seed: Seed = 0,
) -> pd.DataFrame:
    """The designs of Cheng, Zhou and Huang: g(mean) = beta x + f1(z1) + f2(z2).

    Here f1(z) = sin(2 pi (z - 1/2)) and f2(z) = z - 1/2 + f1(z). z1 and z2 are normal, and
    clipped to [0, 1]: that reading of the paper's "truncated" gives its variances, with `sd=1`.

    Parameters
    ----------
    n_clusters
        The number of clusters.
    setup
        1 and 2: six visits with AR(1) errors. 3 and 4: ten visits, 40% of them missed, with
        exchangeable errors. The even ones have a log link. 5: as 4, with Poisson counts and
        the linear predictor halved.
    beta, rho, sd
        The coefficient, the correlation, and the sd of normal errors, which the paper omits.
    seed
        A seed or a NumPy generator.

    Examples
    --------
    >>> sg.simulate.cheng_zhou_huang(setup=5)["y"].dtype.kind
    'i'
    """
    rng = np.random.default_rng(seed)
    regular = whole("setup", setup, 1, 5) <= 2
    present = None if regular else rng.random((whole("n_clusters", n_clusters, 1), 10)) >= 0.4
    columns = _visits(n_clusters, 6 if regular else 10, present)
    ids = columns["id"]
    n = len(columns["id"])
    z1, z2 = np.clip(rng.normal(0.5, 0.5, (2, n)), 0, 1)
    x = 3 * (1 - 2 * z1) * (1 - 2 * z2) + 0.5 * rng.standard_normal(n)
    eta = beta * x + np.sin(2 * np.pi * (z1 - 0.5)) + z2 - 0.5 + np.sin(2 * np.pi * (z2 - 0.5))
    mean = eta if setup in (1, 3) else np.exp(eta / 2 if setup == 5 else eta)
    structure = AR1(rho) if regular else Exchangeable(rho)
    y: Any
    if setup == 5:
        y = correlated_poisson(mean, ids, structure, seed=rng)
    else:
        y = mean + real("sd", sd, 0) * correlated_normal(ids, structure, seed=rng)
    return pd.DataFrame(columns | {"z1": z1, "z2": z2, "x": x, "mean": mean, "y": y})


@known_keywords
def leng_zhang_pan(
    n_clusters: int = 100,
    *,
    beta: Sequence[float] = (1.0, 0.5),
    gamma: Sequence[float] = (0.2, 1.0),
    lam: Sequence[float] = (-0.5, 1.5),
    seed: Seed = 0,
) -> pd.DataFrame:
    """The design of Leng, Zhang and Pan: irregular visits, and a modified Cholesky covariance.

    Parameters
    ----------
    n_clusters
        The number of clusters.
    beta
        The mean is beta1 x1 + beta2 x2 + cos(pi t).
    gamma
        The autoregressive coefficient is gamma1 + gamma2 lag.
    lam
        The log innovation variance is lam1 x1 + lam2 x2 + sin(pi t).
    seed
        A seed or a NumPy generator.

    Examples
    --------
    >>> bool(sg.simulate.leng_zhang_pan()["t"].between(0, 1).all())
    True
    """
    rng = np.random.default_rng(seed)
    columns = _jittered_visits(n_clusters, rng)
    t = columns["t"] / 13
    n = len(columns["t"])
    x = np.column_stack([t + rng.standard_normal(n), rng.integers(0, 2, n)])
    mean = x @ _pair("beta", beta) + np.cos(np.pi * t)
    precisions = np.exp(-(x @ _pair("lam", lam) + np.sin(np.pi * t)))
    layout, _ = group(as_column("id", columns["id"]), t)
    whitening = cholesky_of(
        layout, Pairs(layout.starts, t, 2), np.array(_pair("gamma", gamma)), precisions
    ).packed
    y = mean + _coloured(layout, whitening, rng)
    return pd.DataFrame(columns | {"t": t, "x1": x[:, 0], "x2": x[:, 1], "mean": mean, "y": y})


@known_keywords
def fan_huang_li(
    n_clusters: int = 50,
    *,
    beta: Sequence[float] = (1.0, 2.0),
    gamma: float = 0.85,
    rho: float = 0.9,
    curves: str = "varying",
    seed: Seed = 0,
) -> pd.DataFrame:
    """The design of Fan, Huang and Li: y = a1(t) + a2(t) x + beta1 z1 + beta2 z2 + error.

    Parameters
    ----------
    n_clusters
        The number of clusters.
    beta
        The two coefficients.
    gamma, rho
        The errors' ARMA(1,1) correlation. Their variance is exp(t / 12) / 2.
    curves
        `"varying"`: a1 = sqrt(t / 12) and a2 = sin(2 pi t / 12). `"constant"`: 2 and 1.
    seed
        A seed or a NumPy generator.

    Examples
    --------
    >>> sg.simulate.fan_huang_li()["id"].nunique()
    50
    """
    rng = np.random.default_rng(seed)
    columns = _jittered_visits(n_clusters, rng)
    t = columns["t"]
    n = len(columns["t"])
    first, second = _pair("beta", beta)
    x = rng.standard_normal(n)
    z2 = rng.integers(0, 2, n)
    z1 = 0.5 * x + np.sqrt(0.75) * rng.standard_normal(n)
    varying = choice("curves", curves, ("varying", "constant")) == "varying"
    mean = (
        first * z1
        + second * z2
        + (np.sqrt(t / 12) + np.sin(np.pi * t / 6) * x if varying else 2 + x)
    )
    errors = correlated_normal(columns["id"], ARMA11(gamma, rho), time=t, seed=rng)
    y = mean + np.sqrt(0.5 * np.exp(t / 12)) * errors
    return pd.DataFrame(columns | {"x": x, "z1": z1, "z2": z2, "mean": mean, "y": y})


@known_keywords
def lin_carroll(
    n_clusters: int = 100,
    *,
    n_visits: int = 3,
    beta: Sequence[float] = (1.0, 1.0),
    rho: float = 0.5,
    seed: Seed = 0,
) -> pd.DataFrame:
    """The design of Lin and Carroll: y = beta1 x1 + beta2 x2 + sin(2 t) + error.

    x1 and t share a cluster effect, and x2 is a treatment given to half of the clusters.

    Parameters
    ----------
    n_clusters, n_visits
        The number of clusters, and their size.
    beta
        The two coefficients.
    rho
        The exchangeable correlation.
    seed
        A seed or a NumPy generator.

    Examples
    --------
    >>> sg.simulate.lin_carroll().shape
    (300, 7)
    """
    rng = np.random.default_rng(seed)
    columns = _visits(n_clusters, n_visits)
    ids = columns["id"]
    first, second = _pair("beta", beta)
    t, x1 = rng.uniform(-1, 1, n_clusters)[ids] + rng.uniform(-1, 1, (2, len(ids)))
    mean = first * x1 + second * (ids % 2) + np.sin(2 * t)
    y = mean + correlated_normal(ids, Exchangeable(rho), seed=rng)
    return pd.DataFrame(columns | {"t": t, "x1": x1, "x2": ids % 2, "mean": mean, "y": y})
