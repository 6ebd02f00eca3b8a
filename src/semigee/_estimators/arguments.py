"""Checks the keywords that the estimators share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from semigee._base.errors import OptionError, suggestion
from semigee._base.options import Settings, choice, flag, real, whole
from semigee._base.threads import thread_count
from semigee._base.types import Floats
from semigee._inference.variance.types import read_variance
from semigee._results.fit.result import Fit
from semigee._results.fit.state import model_of
from semigee._terms.basis import Basis
from semigee.cov._by_visit import VisitVariances
from semigee.cov._interface import Covariance
from semigee.cov._structure import read_covariance

VARIANCES = ("constant", "smooth", "visit")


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


def read_working(cov: Any, variance: Any) -> Covariance:
    """The working covariance, with a variance for each visit if that is asked for."""
    covariance = read_covariance(cov)
    return (
        VisitVariances(covariance)
        if choice("variance", variance, VARIANCES) == "visit"
        else covariance
    )


def read_variance_function(variance: Any, bandwidth: Any) -> float | str | None:
    """The bandwidth of a smooth variance, or the method for it; None if the variance is
    constant."""
    if choice("variance", variance, VARIANCES) == "smooth":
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
    names = ["Intercept"] * linear.intercept + list(basis.terms.names)
    if isinstance(start, Fit) and model_of(start).basis is model_of(start).solution.basis:
        old = model_of(start).basis
        fitted = model_of(start).solution.coefficients
        raw = old.linear.to_user() @ fitted[: old.linear.width]
        values = dict(zip(["Intercept"] * old.linear.intercept + list(old.terms.names), raw))
        earlier = {
            block.spec.name: (block, fitted[span]) for block, span in zip(old.blocks, old.spans)
        }
        for block, span in zip(basis.blocks, basis.spans):
            if block.spec.name in earlier:
                source, own = earlier[block.spec.name]
                at = block.nodes()
                coefficients[span] = np.linalg.lstsq(
                    block.rows_at(at), source.values(own, at), None
                )[0]
    elif isinstance(start, Fit | Mapping) or hasattr(start, "to_dict"):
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
