"""Checks the keywords that the estimators share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from semigee._base.capabilities import ABSORBED, PRECISIONS, SAMPLING
from semigee._base.errors import OptionError, suggestion
from semigee._base.families import read_family
from semigee._base.options import Settings, choice, flag, real, remembered, whole
from semigee._base.threads import thread_count
from semigee._base.types import Floats, read_only
from semigee._data.clustered.terms import Terms
from semigee._engine.fitting import ModelSpec
from semigee._inference.variance.types import read_variance
from semigee._results.fit.result import Fit
from semigee._results.fit.state import model_of
from semigee._terms.basis import Basis
from semigee.cov._by_level import LevelCovariances
from semigee.cov._by_visit import VisitVariances
from semigee.cov._interface import Covariance
from semigee.cov._structure import read_covariance

VARIANCE_KINDS = ("constant", "smooth", "visit")


def read_settings(
    *,
    se: Any,
    tol: Any,
    max_iter: Any,
    seed: Any,
    threads: Any,
    progress: Any,
    n_boot: Any,
    folds: Any,
    ddof: Any = 1,
    estimate: Any = None,
    grid: Any = None,
) -> Settings:
    if folds is not None:
        folds = (
            choice("folds", folds, ("loo",)) if isinstance(folds, str) else whole("folds", folds, 2)
        )
    return Settings(
        se=read_variance(se).name,
        tol=real("tol", tol, 0, 1),
        max_iter=whole("max_iter", max_iter, 1, 10**6),
        seed=whole("seed", seed, 0),
        threads=None if threads is None else thread_count(threads),
        progress=None if progress is None else flag("progress", progress),
        n_boot=whole("n_boot", n_boot, 2, 10**6),
        ddof=whole("ddof", ddof, 0, 1),
        folds=folds,
        estimate=None
        if estimate is None
        else choice("estimate", estimate, ("moments", "ql", "reml", "mgv")),
        grid=grid if grid is None or np.ndim(grid) != 1 else tuple(grid),
    )


def read_working(cov: Any, variance: Any, cov_by: Any = None) -> Covariance:
    """The working covariance, with a variance for each visit and a part for each level if asked."""
    covariance = read_covariance(cov)
    if choice("variance", variance, VARIANCE_KINDS) == "visit":
        covariance = VisitVariances(covariance)
    if cov_by is None:
        return covariance
    if not isinstance(cov_by, str):
        if np.ndim(cov_by) != 1:
            raise OptionError(
                "cov_by must name a column, or be an array with a level for each row."
            )
        cov_by = read_only(np.array(cov_by))
    return LevelCovariances(cov_by, (covariance,))


@remembered
def read_spec(
    family: Any,
    link: Any,
    cov: Any,
    *,
    firth: Any,
    variance: Any = "constant",
    cov_by: Any = None,
    is_crossed: bool = False,
    categorical: bool = False,
    **options: Any,
) -> ModelSpec:
    """The `options` are those of `read_settings`."""
    settings = read_settings(**options)
    return ModelSpec(
        read_family(family, link, categorical),
        read_working(cov, variance, cov_by),
        settings,
        firth=firth,
        is_crossed=is_crossed,
    )


def role_features(roles: Mapping[str, Any]) -> set[str]:
    """The features that this brings, as the table of capabilities names them."""
    names = {"weights": PRECISIONS, "sampling_weights": SAMPLING, "offset": "An offset"}
    return {feature for role, feature in names.items() if roles.get(role) is not None}


def term_features(terms: Terms) -> set[str]:
    return {ABSORBED} if terms.absorbed else set()


def read_variance_function(variance: Any, bandwidth: Any) -> float | str | None:
    """The bandwidth of a smooth variance, or the method for it; None if the variance is
    constant."""
    if choice("variance", variance, VARIANCE_KINDS) == "smooth":
        from semigee._engine.local.bandwidth import bandwidth_option

        return (
            "auto"
            if bandwidth is None
            else bandwidth_option("variance_bandwidth", bandwidth, ("plugin",))
        )
    if bandwidth is not None:
        raise OptionError("variance_bandwidth applies only with variance='smooth'.")
    return None


def starting_values(start: Any, basis: Basis) -> Floats:
    """Fitted coefficients near an earlier fit, or from values of `params` with flat curves."""
    linear = basis.linear
    coefficients = np.zeros(basis.width)
    names = basis.linear_names
    if isinstance(start, Fit) and model_of(start).basis is model_of(start).solution.basis:
        return basis.nearest(model_of(start).basis, model_of(start).solution.coefficients)
    if isinstance(start, Fit | Mapping) or hasattr(start, "to_dict"):
        values = dict(start.params if isinstance(start, Fit) else start)
        for name in values.keys() - set(names):
            raise OptionError(f"start names no coefficient {name!r}. {suggestion(name, names)}")
    elif np.shape(start) == (len(names),):
        values = dict(zip(names, start))
    else:
        raise OptionError(f"start must be a fit, a dict, or one number for each of {names}.")
    try:
        given = np.array([values.get(name, 0.0) for name in names], dtype=float)
    except (TypeError, ValueError):
        given = np.array([np.nan])
    if not np.isfinite(given).all():
        raise OptionError("start must hold finite numbers.")
    coefficients[: linear.width] = np.linalg.solve(linear.to_user(), given)
    return coefficients
