"""The covariance matrix over the visits, as a function of its parameters.

Derivatives are taken between the factors of a root L of the matrix, as inverse(L) dS inverse(L'),
where they stay well scaled however near the correlations are to 1.
"""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias, cast

import numpy as np
from scipy.linalg import lapack

from semigee._base.types import Floats, Mask, indices, read_only
from semigee._core.arma import AT_EDGE
from semigee._data.clustered.dataset import ClusterFacts
from semigee._data.clustered.rows import Layout
from semigee.cov._by_visit import VisitVariances
from semigee.cov._interface import Axis, Covariance
from semigee.cov._visits import UnstructuredCovariance, visit_pairs

# One step shrinks the variance in any direction to no less than this share.
MOST_SHRINKAGE = 0.1
# The least eigenvalue of correlations that are fit to start from.
LEAST_START = 0.01
# The longest step in a log standard deviation, and in a coordinate of a correlation.
LONGEST_STEPS = 1.0, 0.25
# Small enough for a first derivative to eight digits, and leaves a second one about six.
DIFFERENCE_STEP = 2e-5


@dataclass(frozen=True, eq=False)
class FreeMatrix:
    """Any positive definite matrix: an unstructured correlation, with a variance for each visit.

    Its parameters are the entries of the symmetric E in L (I + E) L'. It is linear in them, so the
    information needs no second derivatives.
    """

    free: VisitVariances
    matrix: Floats

    @cached_property
    def root(self) -> Floats:
        factor, failed = lapack.dpotrf(self.matrix, lower=True)
        if failed:
            raise np.linalg.LinAlgError("Matrix is not positive definite")
        return np.asarray(factor)

    @property
    def derivatives(self) -> Floats:
        return _symmetric_units(len(self.matrix))

    def second_derivatives(self, gradient: Floats) -> Floats | float:
        return 0.0

    def pressed(self, gradient: Floats) -> Mask:
        return np.zeros(len(gradient), dtype=bool)

    @property
    def at_bounds(self) -> list[str]:
        return []

    def moved(self, step: Floats) -> FreeMatrix:
        values, vectors, _ = lapack.dsyevd(step @ self.derivatives.transpose(1, 0, 2))
        half = self.root @ vectors * np.sqrt(np.maximum(1 + values, MOST_SHRINKAGE))
        return FreeMatrix(self.free, half @ half.T)

    def estimate(self) -> tuple[Covariance, float]:
        variances = self.matrix.diagonal().copy()
        pairs = (self.matrix / np.sqrt(np.outer(variances, variances)))[visit_pairs(len(variances))]
        inner = cast(UnstructuredCovariance, self.free.inner)
        inner = inner.at(iter(pairs if inner.unseen is None else pairs[~inner.unseen]))
        return replace(self.free, inner=inner, values=variances), float(variances.mean())


@functools.lru_cache(maxsize=4)
def _symmetric_units(size: int) -> Floats:
    later, earlier = np.tril_indices(size)
    units = np.zeros((len(later), size, size))
    units[np.arange(len(later)), later, earlier] = units[np.arange(len(later)), earlier, later] = 1
    return read_only(units)


@dataclass(frozen=True, eq=False)
class StructuredMatrix:
    """The `point` has the log sd of each visit, or one for them all, and then the `axes`."""

    free: Covariance
    visits: Floats
    axes: list[Axis]
    point: Floats

    @property
    def _n_sds(self) -> int:
        return len(self.point) - len(self.axes)

    @cached_property
    def _bounds(self) -> Floats:
        return np.array(
            [(-np.inf, np.inf)] * self._n_sds + [(axis.lower, axis.upper) for axis in self.axes]
        ).T

    def _inner(self, coordinates: Floats) -> Covariance:
        return self.free.correlation_part.at(
            axis.value(u) for axis, u in zip(self.axes, coordinates.tolist())
        )

    def _matrix(self, shift: Floats | float = 0.0) -> Floats:
        """With the axes moved by this much. Visits that no cluster has together get 0."""
        size = len(self.visits)
        pairs = visit_pairs(size)
        entries = self._inner(self.point[self._n_sds :] + shift).entries(
            Layout(indices([0, size]), np.zeros(1), self.visits)
        )
        matrix = np.eye(size)
        matrix[pairs] = matrix.T[pairs] = np.nan_to_num(entries(*pairs))
        sd = np.broadcast_to(np.exp(self.point[: self._n_sds]), size)
        return matrix * sd * sd[:, None]

    @cached_property
    def matrix(self) -> Floats:
        return self._matrix()

    @cached_property
    def root(self) -> Floats:
        """Only the patterns that occur need be positive definite. If the whole is not, its sds
        serve."""
        try:
            return np.linalg.cholesky(self.matrix)
        except np.linalg.LinAlgError:
            return np.diag(np.sqrt(self.matrix.diagonal()))

    @cached_property
    def _sides(self) -> Floats:
        """The matrix a step up, and a step down, each axis."""
        steps = DIFFERENCE_STEP * np.eye(len(self.axes))
        found = [[self._matrix(sign * step) for step in steps] for sign in (1, -1)]
        return np.reshape(found, (2, len(steps), *self.matrix.shape))

    def _by_sds(self, matrix: Floats) -> Floats:
        """The derivatives in the log sds, of the matrix or of one of its derivatives."""
        if self._n_sds == 1:
            return 2 * matrix[None]
        rows = np.eye(len(matrix))[:, :, None] * matrix
        return rows + rows.transpose(0, 2, 1)

    @cached_property
    def _plain_derivatives(self) -> Floats:
        by_axes = (self._sides[0] - self._sides[1]) / (2 * DIFFERENCE_STEP)
        return np.concatenate([self._by_sds(self.matrix), by_axes])

    @cached_property
    def derivatives(self) -> Floats:
        back = np.linalg.inv(self.root)
        return back @ self._plain_derivatives @ back.T

    def second_derivatives(self, gradient: Floats) -> Floats:
        """trace(gradient S_ab) for each pair of parameters."""
        back = np.linalg.inv(self.root)
        gradient = back.T @ gradient @ back
        first = self._n_sds
        found = np.zeros((len(self.point),) * 2)
        found[:first] = np.tensordot(
            self._by_sds(gradient), self._plain_derivatives, ([1, 2], [1, 2])
        )
        found[:, :first] = found[:first].T.copy()
        up, down = np.tensordot(self._sides - self.matrix, gradient)
        own = np.diag(up + down)
        steps = DIFFERENCE_STEP * np.eye(len(self.axes))
        for a, b in itertools.combinations(
            range(0 if self.free.correlation_part.is_tabled else len(steps)), 2
        ):
            both = (
                self._matrix(steps[a] + steps[b])
                + self._matrix(-steps[a] - steps[b])
                - 2 * self.matrix
            )
            own[a, b] = own[b, a] = (np.sum(gradient * both) - own[a, a] - own[b, b]) / 2
        found[first:, first:] = own / DIFFERENCE_STEP**2
        return found

    def pressed(self, gradient: Floats) -> Mask:
        """The parameters that the gradient presses against a bound."""
        lower, upper = self._bounds
        return ((self.point <= lower) & (gradient > 0)) | ((self.point >= upper) & (gradient < 0))

    @property
    def at_bounds(self) -> list[str]:
        own = self.point[self._n_sds :]
        return [
            axis.name
            for axis, u in zip(self.axes, own)
            if min(u - axis.lower, axis.upper - u) <= AT_EDGE
        ]

    def moved(self, step: Floats) -> StructuredMatrix:
        longest = np.repeat(LONGEST_STEPS, [self._n_sds, len(self.axes)])
        step = step / max(np.abs(step / longest).max(), 1)
        return replace(self, point=np.clip(self.point + step, *self._bounds))

    def estimate(self) -> tuple[Covariance, float]:
        variances = self.matrix.diagonal().copy()
        scale = float(variances.mean())
        inner = self._inner(self.point[self._n_sds :]).rescaled(scale)
        if isinstance(self.free, VisitVariances):
            return replace(self.free, inner=inner, values=variances), scale
        return inner, scale


VisitMatrix: TypeAlias = FreeMatrix | StructuredMatrix


def first_matrix(
    free: Covariance, facts: ClusterFacts, variances: Floats, correlations: Floats
) -> VisitMatrix:
    """With the visits' own variances. A free matrix takes the residuals' `correlations`, unless
    they are nearly singular. A structure begins at the start or middle of its range."""
    inner = free.correlation_part
    by_visit = isinstance(free, VisitVariances)
    if (
        by_visit
        and isinstance(inner, UnstructuredCovariance)
        and np.isnan(np.asarray(inner.values)).all()
    ):
        if lapack.dsyevd(correlations)[0][0] < LEAST_START:
            correlations = np.eye(len(variances))
        return FreeMatrix(
            cast(VisitVariances, free), correlations * np.sqrt(np.outer(variances, variances))
        )
    axes = inner.axes(facts, float(variances.mean()))
    starts = [(axis.lower + axis.upper) / 2 if axis.start is None else axis.start for axis in axes]
    log_sds = np.log(variances if by_visit else [variances.mean()]) / 2
    return StructuredMatrix(
        free, facts.visits, [axis.stretched() for axis in axes], np.append(log_sds, starts)
    )
