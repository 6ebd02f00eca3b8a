"""Maximizes the Gaussian likelihood, or the restricted one, of covariance matrices over the visits.

Subjects with the same pattern of visits share one factorization. With A the inverse of a pattern's
part of the matrix S, padded with zeros, n its subjects and C the sum of their residuals' outer
products, minus twice the log likelihood is the sum over patterns of n log|S| + trace(A C). Its
gradient in S is n A - A C A (Jennrich and Schluchter, Unbalanced repeated-measures models with
structured covariance matrices). The coefficients are profiled out, and REML adds log|X'AX|.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from semigee._base import limits
from semigee._base.errors import DataError
from semigee._base.notes import note
from semigee._base.types import TINY, Floats, Mask, indices
from semigee._core.patterns import Patterns
from semigee._data.clustered.rows import Rows
from semigee._engine.covariance.visit_matrices import VisitMatrix
from semigee._engine.estimating import Curvature
from semigee._engine.leverages import inverse_root
from semigee.cov._visits import visit_of

MOST_STEPS, MOST_HALVINGS = 200, 30
# Newton's method ends when a step would gain less log likelihood than this. Below the second
# figure, a gain that no longer falls is rounding error.
SETTLED_GAIN, NOISY_GAIN = 1e-11, 1e-5
# The observed information is used once the expected one promises less gain than this.
NEAR_GAIN = 4.0
# A scaled information with an eigenvalue below this does not determine that direction.
FLAT = 1e-10
# A matrix is singular once a visit keeps less than this share of its variance, given the earlier
# ones.
SINGULAR = 1e-11
# A visit whose residuals have less than this share of the largest variance has none.
NO_VARIANCE = 1e-16


class Subjects(NamedTuple):
    """Of one level, sorted by pattern. `residuals` and `seen` are visits x subjects."""

    patterns: Patterns
    residuals: Floats
    seen: Mask

    @classmethod
    def of(cls, rows: Rows, visits: Floats) -> Subjects:
        layout = rows.layout
        cluster = layout.cluster_of_row()
        visit = visit_of(layout.clock(), visits)
        # A bit for each visit. A visit that came twice would carry into another.
        keys = np.add.reduceat(1 << visit, layout.starts[:-1])
        order = keys.argsort(kind="stable")
        keys = keys[order]
        seen = (keys >> np.arange(len(visits))[:, None] & 1).astype(bool)
        if np.count_nonzero(seen) < len(rows):
            raise DataError(
                "A likelihood by visit needs one row for each visit of a cluster. "
                f"{note('reused ids')}"
            )
        width = rows.x.shape[1] + 1
        cells = len(visits) * max(
            len(keys) * len(visits), len(keys) * width, len(visits) * width**2
        )
        limits.check(
            "Cells of a likelihood by visit", cells, limits.MATRIX_CELLS, "Use estimate='moments'."
        )
        table = np.zeros((len(visits), len(keys), width))
        subject = order.argsort()[cluster]
        table[visit, subject, :-1] = rows.x
        table[visit, subject, -1] = rows.response
        starts = indices([0, *((keys[1:] != keys[:-1]).nonzero()[0] + 1).tolist(), len(keys)])
        patterns = Patterns(table, seen[:, starts[:-1]].T.astype(float, order="C"), starts)
        return cls(patterns, table[:, :, -1], seen)

    def correlations(self) -> Floats:
        """Of the residuals, each from the subjects that have both visits; 0 if none has."""
        squares = np.square(self.residuals) @ self.seen.T
        return self.residuals @ self.residuals.T / np.maximum(np.sqrt(squares * squares.T), TINY)


class Point(NamedTuple):
    """The likelihood at one matrix for each level. `value` is minus twice its logarithm.

    `whitened` has each level's table, whitened by its patterns' `whiteners`. `to_residuals` makes
    its columns orthonormal, and its last one the residual at the best coefficients.
    """

    matrices: list[VisitMatrix]
    value: float
    whiteners: tuple[Floats, ...]
    whitened: tuple[Floats, ...]
    to_residuals: Floats
    smallest_share: float


class Derivatives(NamedTuple):
    """Of a point's value, in the parameters of all the levels. `sensitivities` has each P_a."""

    gradient: Floats
    expected: Floats
    observed: Floats
    sensitivities: Floats
    inverses: list[Floats]
    weighted: list[Floats]


def _evaluate(
    levels: list[Subjects], matrices: list[VisitMatrix], prior: Floats, restricted: bool
) -> Point | None:
    """None if some pattern's matrix is not positive definite."""
    parts = [own.patterns.whiten(each.matrix) for own, each in zip(levels, matrices)]
    if not all(parts):
        return None
    whiteners, whitened, crosses, determinants, shares = zip(*filter(None, parts))
    value = sum(determinants)
    to_residuals = inverse_root(sum(crosses, prior))
    sizes = 1 / to_residuals.diagonal()
    to_residuals[:, -1] *= sizes[-1]
    value += sizes[-1] ** 2 + restricted * 2 * float(np.log(sizes[:-1]).sum())
    return (
        Point(matrices, value, whiteners, whitened, to_residuals, min(shares))
        if math.isfinite(value)
        else None
    )


def _differentiate(levels: list[Subjects], point: Point, restricted: bool) -> Derivatives:
    width = len(point.to_residuals)
    count = sum(len(each.derivatives) for each in point.matrices)
    gradient = np.empty(count)
    expected, observed = np.zeros((2, count, count))
    crossed = np.empty((count, width, width))
    all_inverses, all_weighted = list[Floats](), list[Floats]()
    span = slice(0, 0)
    for subjects, matrix, whitener, whitened in zip(
        levels, point.matrices, point.whiteners, point.whitened
    ):
        derivatives = matrix.derivatives
        span = slice(span.stop, span.stop + len(derivatives))
        inverses, weighted, slope, crossed[span], expected[span, span], observed[span, span] = (
            subjects.patterns.differentiate(
                whitener, whitened, matrix.root, point.to_residuals, derivatives, restricted
            )
        )
        gradient[span] = derivatives.reshape(len(derivatives), -1) @ slope.ravel()
        observed[span, span] += matrix.second_derivatives(slope)
        all_inverses.append(inverses)
        all_weighted.append(weighted[:, :, :-1])
    sensitivities = crossed[:, :-1, :-1]
    observed -= 2 * crossed[:, :-1, -1] @ crossed[:, :-1, -1].T
    if restricted:
        flat = sensitivities.reshape(count, -1)
        observed -= flat @ flat.T
    return Derivatives(gradient, expected, observed, sensitivities, all_inverses, all_weighted)


def information_root(observed: Floats | None, expected: Floats) -> Floats:
    """R for which R R' inverts the observed information, or the expected if that is not positive
    definite. Directions that the data leave open get no column."""
    scale = np.maximum(np.abs(expected.diagonal()), TINY) ** -0.5
    root = inverse_root((expected if observed is None else observed) * scale * scale[:, None])
    if (root.diagonal() < FLAT**-0.5).all():
        return scale[:, None] * root
    values, vectors = np.linalg.eigh(expected * scale * scale[:, None])
    determined = scale[:, None] * vectors[:, values > FLAT]
    if observed is not None and determined.shape[1] < len(values):
        return determined @ information_root(
            determined.T @ observed @ determined, np.diag(values[values > FLAT])
        )
    return determined / np.sqrt(values[values > FLAT])


def _curvature(levels: list[Subjects], point: Point, found: Derivatives, root: Floats) -> Curvature:
    """`root` is that of the inverse of the value's second derivatives, which is half the W of
    Kenward and Roger."""
    root = math.sqrt(2) * root
    shape = found.sensitivities.shape[1:]
    flat = found.sensitivities.reshape(len(root), math.prod(shape))
    sensitivities = (root.T @ flat).reshape(root.shape[1], *shape)
    correction = -(sensitivities @ sensitivities).sum(axis=0)
    first = 0
    for subjects, matrix, inverses, weighted in zip(
        levels, point.matrices, found.inverses, found.weighted
    ):
        count, size, _ = matrix.derivatives.shape
        rotated = root[first : first + count].T @ matrix.derivatives.reshape(count, -1)
        pairs = (
            (rotated.T @ rotated).reshape((size,) * 4).transpose(1, 2, 0, 3).reshape(size**2, -1)
        )
        middle = (inverses.reshape(len(inverses), -1) @ pairs).reshape(inverses.shape)
        by_row = (weighted.shape[0] * weighted.shape[1], weighted.shape[2])
        correction += weighted.reshape(by_row).T @ subjects.patterns.times(
            middle, weighted
        ).reshape(by_row)
        first += count
    return Curvature(sensitivities, correction)


def _by_level(point: Point, values: Floats) -> Iterator[tuple[VisitMatrix, Floats]]:
    """Each level's matrix, with its own parameters' values."""
    stop = 0
    for each in point.matrices:
        start, stop = stop, stop + len(each.derivatives)
        yield each, values[start:stop]


def _moved(point: Point, step: Floats) -> list[VisitMatrix]:
    return [each.moved(own) for each, own in _by_level(point, step)]


def maximize(
    levels: list[Subjects], matrices: list[VisitMatrix], prior: Floats, restricted: bool
) -> tuple[list[VisitMatrix], Curvature | None]:
    """By Newton's method. There is no curvature where there is no maximum.

    `prior` is what a penalty adds to the cross-products of (columns, residual).
    """
    point = _evaluate(levels, matrices, prior, restricted)
    if point is None:
        raise DataError(
            f"No parameters of the {matrices[0].free.name} covariance are valid for these data. "
            "Free its fixed parameters, or use another structure."
        )
    gain = math.inf
    for _ in range(MOST_STEPS):
        found = _differentiate(levels, point, restricted)
        free = ~np.concatenate(
            [each.pressed(own) for each, own in _by_level(point, found.gradient)]
        )
        block = ... if free.all() else np.ix_(free, free)
        own = information_root(
            found.observed[block] if gain < NEAR_GAIN * len(free) else None, found.expected[block]
        )
        root = np.zeros((len(free), own.shape[1]))
        root[free] = own
        along = found.gradient @ root
        last_gain = gain
        gain = float(along @ along) / 4
        if gain < SETTLED_GAIN or last_gain / 2 < gain < NOISY_GAIN:
            if last_gain == math.inf:
                continue
            return _moved(point, -root @ along), _curvature(levels, point, found, root)
        for halving in range(MOST_HALVINGS):
            trial = _evaluate(levels, _moved(point, -root @ along / 2**halving), prior, restricted)
            if trial and (trial.value <= point.value or gain < NOISY_GAIN):
                break
        else:
            break
        assert trial is not None
        point = trial
        variances = np.concatenate([each.matrix.diagonal() for each in point.matrices])
        if min(point.smallest_share, variances.min() / variances.max() / SINGULAR) < SINGULAR:
            break
    return point.matrices, None


def visit_variances(residuals: Rows, visits: Floats) -> Floats:
    """The mean square at each visit, which must not be zero."""
    visit = visit_of(residuals.layout.clock(), visits)
    variances = np.bincount(visit, residuals.response**2) / np.bincount(visit)
    for k in np.flatnonzero(variances <= NO_VARIANCE * variances.max())[:1]:
        raise no_variance(visits[k], "residuals are all zero")
    return variances


def no_variance(time: float, cause: str) -> DataError:
    return DataError(
        f"At the time {time:g} the {cause}, so it has no variance. Leave that visit out."
    )
