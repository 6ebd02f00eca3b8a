"""Standardizes the linear columns, so that their cross-products keep their digits."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from semigee._base.errors import CollinearityError, DataError
from semigee._base.threads import BLOCK_ROWS, TASK_OPERATIONS, by_block, slices
from semigee._base.types import Floats, Indices, indices
from semigee._core.columns import gram
from semigee._core.linalg import smallest_pivot
from semigee._data.clustered.dataset import Dataset, digest
from semigee._data.clustered.rows import Rows
from semigee._data.clustered.terms import Coded, Terms

EPSILON = float(np.finfo(float).eps)
# A column with less than this share of its length to itself triggers a QR rotation.
WELL_CONDITIONED = 0.03
QR_CELLS = 1 << 21

# A column is surely not collinear if this share of its length is its own, and surely is below the
# second.
CLEARLY_OWN, NOTHING_OWN = 1e-3, 1e-12
# A column takes part in a collinearity if its weight is this share of the largest.
INVOLVED = 1e-6


@dataclass(frozen=True, eq=False)
class LinearBlock:
    """The fitted columns are 1, if there is an intercept, and (x - centre) / scale @ rotation.

    Any `coded` columns follow, each set times its entry of `coded_scales`. A set that is in
    `coded_centres` has a centre for each column, and the combination of (intercept, x) that is 1 on
    that column's rows.
    """

    intercept: bool
    centre: Floats
    inverse_scale: Floats
    rotation: Floats | None = None
    coded: tuple[Coded, ...] = ()
    coded_scales: tuple[float, ...] = ()
    coded_centres: dict[int, tuple[Floats, Floats]] = field(default_factory=dict)

    @classmethod
    def plain(cls, width: int, rotation: Floats | None = None) -> LinearBlock:
        """Columns as they are, with no intercept."""
        return cls(False, np.zeros(width), np.ones(width), rotation)

    @property
    def width(self) -> int:
        return self.intercept + len(self.centre) + self.coded_width

    @property
    def coded_width(self) -> int:
        return sum(each.width for each in self.coded)

    @property
    def places(self) -> Indices:
        """For each fitted column after the intercept, its place among the terms' names."""
        coded = [k for each in self.coded for k in range(each.first, each.first + each.width)]
        return indices([*sorted(set(range(self.width - self.intercept)).difference(coded)), *coded])

    def parts(self, rows: Rows) -> Iterator[tuple[Any, ...]]:
        """What the core needs of the coded columns."""
        for k, (each, scale) in enumerate(zip(self.coded, self.coded_scales)):
            codes = rows.covariates[each.codes]
            values = rows.covariates[each.values] if each.values else None
            if values is not None and k in self.coded_centres:
                values = values - self.coded_centres[k][0][indices(codes)]
            yield each.width, codes, values, -1, scale

    def unrotated(self, slopes: Floats) -> Floats:
        """From fitted coefficients after the intercept: those of the standardized columns, by
        name."""
        found = np.empty(len(slopes))
        p = len(self.centre)
        found[self.places] = (
            slopes if self.rotation is None else np.append(self.rotation @ slopes[:p], slopes[p:])
        )
        return found

    @property
    def constant(self) -> Floats:
        """The coefficients that pick out the intercept."""
        coefficients = np.zeros(self.width)
        coefficients[0] = 1
        return coefficients

    def to_user(self) -> Floats:
        """Maps fitted coefficients to those of (intercept, x)."""
        matrix = np.zeros((self.width, self.width))
        last = self.intercept + len(self.centre)
        slopes = matrix[self.intercept : last, self.intercept : last]
        if self.rotation is None:
            slopes.flat[:: len(slopes) + 1] = self.inverse_scale
        else:
            slopes[:] = self.inverse_scale[:, None] * self.rotation
        if self.intercept:
            matrix[0, 0] = 1
            matrix[0, 1:last] = -self.centre.dot(slopes)
        if self.coded:
            places = self.places + self.intercept
            written = slopes.copy()
            slopes[:] = 0
            matrix[places[: len(written)], self.intercept : last] = written
            matrix[places[len(written) :], np.arange(last, self.width)] = np.repeat(
                self.coded_scales, [each.width for each in self.coded]
            )
            for k, (centres, carriers) in self.coded_centres.items():
                first = last + sum(each.width for each in self.coded[:k])
                matrix[:, first : first + len(centres)] -= carriers * (
                    centres * self.coded_scales[k]
                )
        return matrix


def collinear(names: Iterable[str]) -> CollinearityError:
    """The error for terms of which the last is a combination of the others."""
    *others, last = dict.fromkeys(names)
    if not others:
        return CollinearityError(
            f"{last!r} has columns that are zero or collinear on the rows used. Merge its rare "
            "levels, give it fewer knots, or remove it."
        )
    return CollinearityError(
        f"{last!r} is collinear with {', '.join(map(repr, others))}: their effects cannot be told "
        "apart. Remove one of them."
    )


def r_factor(matrix: Floats) -> Floats:
    """R of the QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


@digest
def _first_row(rows: Rows) -> Floats:
    return rows.x[:1].copy()


def _gram(rows: Rows, origin: Floats, threads: int | None) -> Floats:
    # A helper thread cannot be interrupted, so a wide model's long blocks stay on this one.
    threads = threads if BLOCK_ROWS * len(origin) ** 2 < TASK_OPERATIONS else 1
    first, *rest = by_block(lambda block: gram(rows.x[block], origin), len(rows), threads)
    return sum(rest, first)


def _triangle(rows: Rows, centre: Floats, inverse_scale: Floats) -> Floats:
    """R of the QR decomposition of (1, standardized x), a block at a time."""
    triangle: Floats = np.empty((0, len(centre) + 1))
    for block in slices(len(rows), max(min(BLOCK_ROWS, QR_CELLS // len(centre)), len(centre))):
        columns = np.insert((rows.x[block] - centre) * inverse_scale, 0, 1.0, axis=1)
        triangle = r_factor(np.vstack([triangle, columns]))
    return triangle


def sum_of_squares(rows: Rows, name: str) -> float:
    return float(np.square(rows.covariates[name]).sum())


def standardize(data: Dataset, terms: Terms, intercept: bool, threads: int | None) -> LinearBlock:
    """Centres and scales, and if need be rotates. Names columns that are constant or collinear."""
    linear = _standardize_written(data, terms, intercept, threads)
    if not terms.coded:
        return linear
    squares = (
        data.total(sum_of_squares, each.values) / data.facts.n_rows if each.values else 1
        for each in terms.coded
    )
    return replace(
        linear, coded=terms.coded, coded_scales=tuple((each or 1) ** -0.5 for each in squares)
    )


def _standardize_written(
    data: Dataset, terms: Terms, intercept: bool, threads: int | None
) -> LinearBlock:
    p = len(terms.written)
    names = [terms.names[k] for k in terms.written]
    if p == 0:
        return LinearBlock(intercept, np.empty(0), np.empty(0))
    origin = np.zeros(p)
    if intercept:
        origin = next(first[0] for first in data.map(_first_row) if len(first))
    sums = data.total(_gram, origin, threads)
    sums /= sums[0, 0]
    shift = sums[0, 1:] if intercept else origin
    moments = sums[1:, 1:] - shift[:, None] * shift
    centre = origin + shift
    variances = moments.diagonal()
    for name, variance, middle in zip(names, variances.tolist(), centre.tolist()):
        if not variance < math.inf:
            raise DataError(f"{name!r} is too large to square in double precision. Rescale it.")
        if variance <= (4 * EPSILON * middle) ** 2:
            raise CollinearityError(
                f"{name!r} is constant on the rows used"
                f"{', so it is collinear with the Intercept' * intercept}. Remove it."
            )
    linear = LinearBlock(intercept, centre, variances**-0.5)
    if smallest_pivot(moments, variances) < WELL_CONDITIONED**2:
        return replace(linear, rotation=_rotation(data, terms, linear))
    return linear


def _rotation(data: Dataset, terms: Terms, linear: LinearBlock) -> Floats:
    p = len(terms.written)
    skipped = 0 if linear.intercept else 1
    stacked = np.vstack(
        [*data.map(_triangle, linear.centre, linear.inverse_scale), np.zeros((p, p + 1))]
    )
    triangle = r_factor(stacked[:, skipped:])[-p:, -p:]
    triangle /= np.sqrt(data.facts.n_rows)
    # A column is stored to within eps of its size, which can be far above its spread.
    noise = EPSILON * (1 + np.abs(linear.centre) * linear.inverse_scale)
    for k in range(1, p):
        if abs(triangle[k, k]) > CLEARLY_OWN:
            continue
        weights = np.abs(solve_triangular(triangle[:k, :k], triangle[:k, k]))
        if abs(triangle[k, k]) < max(10 * (noise[k] + weights @ noise[:k]), NOTHING_OWN):
            involved = np.flatnonzero(weights > INVOLVED * weights.max())
            raise collinear(terms.term_of(terms.written[column]) for column in (*involved, k))
    return np.ascontiguousarray(solve_triangular(triangle, np.eye(p)))
