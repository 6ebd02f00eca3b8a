"""The curvature of a restricted likelihood that does not go by visit, from differences.

Each evaluation is a pass of the core, so the cost stays linear for irregular times and for large
clusters. Such covariances have few parameters.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from semigee._base.options import Settings
from semigee._base.types import Floats
from semigee._data.clustered.rows import Rows
from semigee._engine.covariance.by_visit import information_root
from semigee._engine.covariance.estimation import CovarianceEstimate, CovarianceEstimator
from semigee._engine.covariance.estimators import (
    VisitLikelihood,
    goes_by_visit,
    joined_levels,
    level_fits,
)
from semigee._engine.covariance.likelihood import restoring_root, restricted_rows
from semigee._engine.estimating import Curvature, Equations, Solution, evaluate
from semigee._engine.fitting import ModelSpec
from semigee.cov._interface import Covariance
from semigee.cov._serial import INDEPENDENT

# Leaves a second difference about seven digits.
STEP = 1e-4

# From a shift of the parameters to the covariance and its scale.
Shifted: TypeAlias = Callable[[Floats], tuple[Covariance, float]]


def curvature_of(fit: Solution, spec: ModelSpec) -> Curvature:
    """The fit's own, if it found one."""
    if fit.curvature is not None:
        return fit.curvature
    fit.data.require_rows("Satterthwaite's df")
    unit_scale = spec.unit_scale or spec.firth
    if goes_by_visit(spec.covariance, spec.settings, unit_scale, fit.data.facts):
        found = VisitLikelihood(spec.covariance, spec.settings)(fit).curvature
        unknown = np.full((1, *fit.information.shape), np.nan)
        return found or Curvature(unknown, unknown[0])
    levels = zip(
        spec.covariance.by_level(1.0),
        fit.equations.covariance.by_level(fit.scale),
        level_fits(spec.covariance, fit),
    )
    counts, functions = zip(
        *(
            _parameters(free, (fitted, scale), own, spec.settings, unit_scale)
            for (_, free, _), (_, fitted, scale), own in levels
        )
    )

    def shifted(shift: Floats) -> tuple[Covariance, float]:
        shifts = np.split(shift, np.cumsum(counts)[:-1])
        found = joined_levels(
            spec.covariance,
            [CovarianceEstimate(*each(own)) for each, own in zip(functions, shifts)],
        )
        return found.covariance, float(found.scale or 0)

    return _differenced(fit, shifted, sum(counts), spec.settings)


def _parameters(
    free: Covariance,
    fitted: tuple[Covariance, float],
    fit: Solution,
    settings: Settings,
    unit_scale: bool,
) -> tuple[int, Shifted]:
    """Those of one level that lie inside their ranges, and then its log scale if that is free."""
    estimator = CovarianceEstimator(free, settings, unit_scale)
    estimator(replace(fit, equations=fit.equations.under(INDEPENDENT)))
    search = estimator.search
    point = np.empty(0) if search is None or search.best is None else search.best
    inside = np.empty(0, dtype=np.int64)
    if search and len(point):
        inside = np.flatnonzero(np.minimum(point - search.lower, search.upper - point) > 2 * STEP)
    has_scale = not (unit_scale or free.pinned_scale)

    def shifted(shift: Floats) -> tuple[Covariance, float]:
        covariance, scale = fitted
        if search and len(inside):
            moved = point.copy()
            moved[inside] += shift[: len(inside)]
            covariance = search.at(moved)
        if has_scale:
            return covariance, scale * math.exp(shift[-1])
        return covariance, scale if unit_scale else covariance.pinned_scale or scale

    return len(inside) + has_scale, shifted


def _log_determinant(rows: Rows, covariance: Covariance) -> float:
    relative = covariance.variances(rows.layout)
    own = covariance.whitener(rows.layout).likelihood(np.zeros(len(rows)))[0]
    return own if relative is None else own + float(np.log(relative).sum())


def _differenced(fit: Solution, shifted: Shifted, count: int, settings: Settings) -> Curvature:
    root = restoring_root(fit)
    penalty = np.zeros_like(fit.information) if fit.penalty is None else fit.penalty / fit.scale
    restricted = settings.estimate == "reml"

    def criterion(shift: Floats) -> tuple[float, Floats]:
        """Minus twice the log likelihood, and the information of the coefficients."""
        covariance, scale = shifted(shift)
        sums = evaluate(
            fit.data, fit.equations.under(covariance), fit.coefficients, settings.threads, False
        )
        information = root.T @ (sums.information / scale + penalty) @ root
        score = (sums.score / scale - penalty @ fit.coefficients) @ root
        value = fit.data.total(_log_determinant, covariance) + fit.data.facts.n_rows * math.log(
            scale / fit.scale
        )
        value += sums.squares / scale - score @ np.linalg.solve(information, score)
        return value + restricted * np.linalg.slogdet(information)[1], information

    if not count:
        return Curvature(np.empty((0, *root.shape)), np.zeros(root.shape))
    steps = STEP * np.eye(count)
    level = criterion(np.zeros(count))[0]
    ups = [criterion(step) for step in steps]
    downs = [criterion(-step) for step in steps]
    second = np.diag([up[0] + down[0] - 2 * level for up, down in zip(ups, downs)])
    for a, b in itertools.combinations(range(count), 2):
        both = criterion(steps[a] + steps[b])[0] + criterion(-steps[a] - steps[b])[0] - 2 * level
        second[a, b] = second[b, a] = (both - second[a, a] - second[b, b]) / 2
    information = second / (2 * STEP**2)
    directions = information_root(information, information)
    slopes = np.array([down[1] - up[1] for up, down in zip(ups, downs)]) / (2 * STEP)
    sensitivities = np.tensordot(directions.T, slopes, 1)
    correction = -(sensitivities @ sensitivities).sum(axis=0)
    for direction in directions.T:
        length = STEP / np.abs(direction).max()
        sides = [shifted(sign * length * direction) for sign in (1, -1, 0)]
        correction += (
            fit.data.total(_second_order, fit.equations, fit.coefficients, root, sides)
            / (2 * length) ** 2
        )
    return Curvature(sensitivities, correction)


def _second_order(
    rows: Rows,
    equations: Equations,
    coefficients: Floats,
    root: Floats,
    sides: list[tuple[Covariance, float]],
) -> Floats:
    """M'VM, with M the difference of inverse(V) X between the first two `sides`, and V at the
    third."""
    layout = rows.layout
    columns = restricted_rows(rows, equations, coefficients, root).x
    sds = []
    for covariance, scale in sides:
        relative = covariance.variances(layout)
        sds.append(np.sqrt(scale * (np.ones(len(rows)) if relative is None else relative))[:, None])
    up, down = (
        covariance.whitener(layout).apply(columns / sd, inverse=True) / sd
        for (covariance, _), sd in zip(sides[:2], sds)
    )
    change = (up - down) * sds[2]
    return change.T @ sides[2][0].times(layout, change)
