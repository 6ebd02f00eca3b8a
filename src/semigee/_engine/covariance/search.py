"""Minimizes a criterion over a structure's free parameters."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy

from semigee._base import limits
from semigee._base.errors import DataError, OptionError
from semigee._base.notes import Note, note
from semigee._base.options import real
from semigee._base.types import Floats
from semigee._core.arma import AT_EDGE, ArmaSearch
from semigee._core.scoring import Scoring
from semigee._data.clustered.dataset import ClusterFacts
from semigee._data.clustered.rows import Layout
from semigee._engine.covariance.likelihood import CHUNK_ROWS, Likelihood, Slope
from semigee.cov._dense import NotPositiveDefiniteError
from semigee.cov._interface import Covariance

# The rough grid of Fan, Huang and Li.
ROUGH_GRID = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)
# Where the coarse search looks, as fractions of each range. High correlations are common.
COARSE = (0.08, 0.3, 0.5, 0.7, 0.85, 0.95)
# What an impossible point scores, above the best so far. Finite, so that line searches back off.
IMPOSSIBLE = 1e3
DIFFERENCE = 1e-5
# The first step of L-BFGS-B has unit length, so it sees the coordinates times this.
MAGNIFIED = 20
# The status with which it gives up.
OUT_OF_ITERATIONS = 1
# Criteria per row that differ by less than this differ by rounding.
TIED = 1e-11
# Newton's steps end below the first of these, and are out of their depth above the second.
SHORTEST_MOVE, LONGEST_MOVE = 1e-8, 0.05

Criterion = Callable[[Covariance], float]


def _finite(criterion: Criterion, covariance: Covariance) -> float:
    try:
        value = criterion(covariance)
    except NotPositiveDefiniteError:
        return math.inf
    return value if math.isfinite(value) else math.inf


class Search:
    """Remembers its last answer, so that a later, similar criterion needs only a local search."""

    def __init__(
        self,
        covariance: Covariance,
        facts: ClusterFacts,
        variance: float,
        grid: Any,
        n_starts: int,
        stretches: bool = False,
    ) -> None:
        self.covariance = covariance
        self.facts = facts
        self.n_starts = n_starts
        self.axes = covariance.axes(facts, variance)
        self.plain_range = (
            np.array([(axis.lower, axis.upper) for axis in self.axes]).reshape(-1, 2).T
        )
        if stretches:
            self.axes = [axis.stretched() for axis in self.axes]
        limits.check(
            "Covariance parameters to search for",
            len(self.axes),
            limits.SEARCHED_PARAMETERS,
            "Use estimate='moments'.",
        )
        self.lower = np.array([axis.lower for axis in self.axes], dtype=float)
        self.upper = np.array([axis.upper for axis in self.axes], dtype=float)
        self.grid = _grid(grid, len(self.axes))
        self.best: Floats | None = None
        self.is_unfinished = False
        self.scoring = Scoring(self.lower, self.upper)

    def at(self, point: Floats) -> Covariance:
        return self.covariance.at(axis.value(float(u)) for axis, u in zip(self.axes, point))

    @property
    def middle(self) -> Covariance:
        return self.at((self.lower + self.upper) / 2)

    def in_core(self, layout: Layout) -> ArmaSearch:
        clusters = self.middle.whitener(layout)
        return ArmaSearch(clusters, self.lower, self.upper, self.facts.gaps.typical, self._coarse())

    def _by_scoring(self, likelihood: Likelihood) -> Floats | None:
        """From the last answer, or else the best of a few starts. None leaves it to `minimize`."""
        middle = self.middle
        if likelihood.coordinates(middle) is None:
            return None

        residuals = likelihood.residuals
        if (
            self.covariance.is_searched_in_core
            and residuals.is_local
            and residuals.facts.n_rows <= CHUNK_ROWS
        ):
            rows = residuals.rows()
            return self.in_core(rows.layout).search(
                rows.response, likelihood.known or 0.0, self.best
            )

        is_pinned = middle.pinned_scale is not None
        has_level = np.asarray(middle.state_space)[1] != 0

        def coordinates(point: Floats) -> Floats:
            return np.asarray(likelihood.coordinates(self.at(point)))

        def slope(point: Floats) -> Slope:
            theta = coordinates(point)
            value, gradient, information = likelihood.slope(theta, is_pinned, has_level)
            # An error in this Jacobian changes the steps, but not the point where they vanish.
            steps = np.where(point < self.upper - 1e-7, 1e-8, -1e-8)
            jacobian = np.array(
                [(coordinates(point + step) - theta) / step.sum() for step in np.diag(steps)]
            )
            return Slope(value, jacobian @ gradient, jacobian @ information @ jacobian.T)

        starts = (
            self._starts(lambda point: _finite(likelihood, self.at(point)))
            if self.best is None
            else [self.best]
        )
        found = [self.scoring.minimize(slope, start) for start in starts]
        return None if None in found else min(filter(None, found), key=operator.itemgetter(1))[0]

    def maximize(self, likelihood: Likelihood) -> tuple[Covariance, list[Note]]:
        """Large data is first searched on a sample of its clusters."""
        if self.grid is not None or not self.axes:
            return self.minimize(likelihood)
        sample = likelihood.sample() if self.best is None else None
        if sample is not None:
            self.maximize(sample)
        found = self._by_scoring(likelihood)
        if found is None:
            return self.minimize(likelihood)
        self.best = found
        return self.at(found), self.notes_at(found)

    def minimize(self, criterion: Criterion) -> tuple[Covariance, list[Note]]:
        score = partial(_finite, criterion)
        if self.grid is not None or not self.axes:
            points = itertools.product(self.grid or (), repeat=len(self.axes))
            candidates = [
                self.covariance.at(axis.from_grid(g) for axis, g in zip(self.axes, point))
                for point in points
            ]
            return min(candidates, key=score), []

        def objective(point: Floats) -> float:
            return score(self.at(point))

        polished = None if self.best is None else self._polish(objective, self.best)
        self.is_unfinished = False
        if polished is None:
            starts = self._starts(objective) if self.best is None else [self.best]
            found = min((self._descend(objective, start) for start in starts), key=objective)
            found = self._snap(objective, found)
            polished = self._polish(objective, found)
            self.is_unfinished &= polished is None
            polished = found if polished is None else polished
        self.best = polished
        return self.at(polished), self.notes_at(polished)

    def _coarse(self) -> Floats:
        roaming = [k for k, axis in enumerate(self.axes) if axis.start is None]
        if len(roaming) <= 2:
            fractions = np.array(list(itertools.product(COARSE, repeat=len(roaming))))
        else:
            # A Kronecker sequence: multiples of square roots of primes fill the cube evenly.
            primes = [n for n in range(2, 400) if all(n % d for d in range(2, n))][: len(roaming)]
            fractions = np.outer(np.arange(1, 24 * len(roaming)), np.sqrt(primes)) % 1
        points = np.tile([axis.start or 0.0 for axis in self.axes], (len(fractions), 1))
        lower, upper = self.plain_range[:, roaming]
        points[:, roaming] = lower + fractions * (upper - lower)
        return points

    def _starts(self, objective: Callable[[Floats], float]) -> list[Floats]:
        """The best few points of a coarse search."""
        points = self._coarse()
        scores = np.array([objective(point) for point in points])
        best = [
            k for k in np.argsort(scores, kind="stable")[: self.n_starts] if scores[k] < math.inf
        ]
        if not best:
            raise DataError(
                f"No parameters of the {self.covariance.name} covariance are valid for these data. "
                "Free its fixed parameters, or use another structure."
            )
        return list(points[best])

    def _descend(self, objective: Callable[[Floats], float], start: Floats) -> Floats:
        level = objective(start)
        if level == math.inf:
            return start
        result = scipy.optimize.minimize(
            lambda z: min(objective(z / MAGNIFIED) - level, IMPOSSIBLE),
            MAGNIFIED * start,
            method="L-BFGS-B",
            bounds=list(zip(MAGNIFIED * self.lower, MAGNIFIED * self.upper)),
            options={"ftol": 1e-12, "gtol": 1e-8, "eps": 1e-7, "maxiter": 200},
        )
        if result.status == OUT_OF_ITERATIONS:
            self.is_unfinished = True
        # A line search that fails has reached the noise of the differences. Newton's steps follow.
        return np.clip(result.x / MAGNIFIED, self.lower, self.upper)

    def _snap(self, objective: Callable[[Floats], float], point: Floats) -> Floats:
        """Moves to a bound wherever that is no worse: a flat approach stops optimizers short."""
        level = objective(point)
        for k, bounds in enumerate(zip(self.lower, self.upper)):
            for bound in bounds:
                trial = point.copy()
                trial[k] = bound
                if objective(trial) <= level + TIED:
                    point = trial
                    break
        return point

    def _polish(self, objective: Callable[[Floats], float], point: Floats) -> Floats | None:
        """Newton's steps on central differences, which fix the minimum to about ten digits.

        Coordinates at a bound stay there. None means that this is no neighbourhood of a minimum.
        """
        inside = (point - self.lower > DIFFERENCE) & (self.upper - point > DIFFERENCE)
        steps = DIFFERENCE * np.eye(len(point))[inside]
        point = point.copy()
        level = objective(point)
        for k in np.flatnonzero(~inside):
            inward = point.copy()
            inward[k] += (
                DIFFERENCE if point[k] < (self.lower[k] + self.upper[k]) / 2 else -DIFFERENCE
            )
            if objective(inward) < level - TIED:
                return None
        curvature = None
        for _ in range(6 if inside.any() else 0):
            up, down = (np.array([objective(point + s * h) for h in steps]) for s in (1, -1))
            if not np.isfinite([*up, *down, level]).all():
                return None
            if curvature is None:
                curvature = np.diag(up + down - 2 * level)
                for a, b in itertools.combinations(range(len(steps)), 2):
                    both = objective(point + steps[a] + steps[b])
                    curvature[a, b] = curvature[b, a] = both - up[a] - up[b] + level
                if not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature)[0] < 1e-15:
                    return None
            move = np.linalg.solve(curvature, (down - up) / 2) @ steps
            point += move
            if (
                np.abs(move).max() > LONGEST_MOVE
                or (np.clip(point, self.lower, self.upper) != point).any()
            ):
                return None
            if np.abs(move).max() < SHORTEST_MOVE:
                break
            if np.minimum(point - self.lower, self.upper - point)[inside].min() <= DIFFERENCE:
                return None
        return point if objective(point) <= level + 1e-12 else None

    def notes_at(self, point: Floats) -> list[Note]:
        edge = np.minimum(point - self.lower, self.upper - point) <= AT_EDGE
        return boundary_notes(
            self.covariance,
            [axis.name for axis, at_edge in zip(self.axes, edge) if at_edge or self.is_unfinished],
        )


def _grid(grid: Any, n_axes: int) -> tuple[float, ...] | None:
    if grid is None or grid is False:
        return None
    if grid is not True and (np.ndim(grid) != 1 or not len(grid)):
        raise OptionError("grid must be True, or a list of values between 0 and 1.")
    values = ROUGH_GRID if grid is True else tuple(real("A grid value", g, 0, 1) for g in grid)
    limits.check("Points of the grid", len(values) ** n_axes, 100_000, "Search without a grid.")
    return values


def boundary_notes(covariance: Covariance, names: Sequence[str]) -> list[Note]:
    return (
        [note("search at boundary", name=covariance.name, parameters=", ".join(names))]
        if names
        else []
    )
