"""Surfaces, and cyclic or natural curves: blocks whose columns are products of their margins'."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import null_space, qr

from semigee._base.errors import CollinearityError, OptionError
from semigee._base.types import Floats
from semigee._core.columns import Columns
from semigee._core.splines import Spline
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._data.clustered.terms import SmoothTerm
from semigee._terms.block import Block, BlockSpec, Knots, column_totals
from semigee._terms.curve import RANK_SHARE
from semigee._terms.knots import SortedCovariates, SortedValues, full_knots, supported_knots


@dataclass(frozen=True, eq=False)
class Margin:
    """The columns are the B-splines on `knots`, times `combinations`.

    Unless they were centred, they add up to 1 as B-splines do. With a `period`, the knots span one.
    """

    knots: Floats
    degree: int
    combinations: Floats
    period: float | None = None

    @classmethod
    def of(
        cls, term: SmoothTerm, covariates: SortedCovariates, asked: Knots, level: int | None
    ) -> Margin:
        """Without a penalty, there are no more automatic knots than the distinct values allow."""
        options = term.options
        values = covariates.of(term)
        count = asked.count
        degree = term.options.degree
        if count is not None and not asked.penalized:
            own = values if term.by is None else covariates.of(term, level or 0)
            free = 1 if options.period else 2 if options.natural else degree + 1
            count = max(min(count, own.distinct(count + degree + 3) - free - asked.guarded), 0)
            if not (options.period or options.natural):
                knots, degree = supported_knots(term, values, own, count, degree, term.name)
                return cls(knots, degree, np.eye(len(knots) - degree - 1))
        knots = (
            _cyclic_knots(term, values, count)
            if options.period
            else np.array(full_knots(term, values, count, degree))
        )
        plain = cls(knots, degree, np.eye(len(knots) - degree - 1))
        ends = knots[[0, -1]] - [0, 1e-13 * (knots[-1] - knots[0])]
        if options.period:
            conditions = [np.diff(plain.rows_at(ends, order), axis=0) for order in range(degree)]
        else:
            conditions = [plain.rows_at(ends, 2)] * options.natural
        return (
            cls(knots, degree, _satisfying(np.vstack(conditions)), options.period)
            if conditions
            else plain
        )

    @property
    def width(self) -> int:
        return self.combinations.shape[1]

    @property
    def limits(self) -> tuple[float, float]:
        return float(self.knots[0]), float(self.knots[-1])

    @property
    def interior(self) -> Floats:
        return self.knots[self.degree + 1 : len(self.knots) - self.degree - 1]

    def parts(self, derivative: int = 0) -> tuple[Any, ...]:
        return (
            Spline(self.knots, self.degree, False, derivative),
            self.combinations,
            self.knots[0],
            self.period or 0.0,
        )

    def rows_at(self, at: Floats, derivative: int = 0) -> Floats:
        return product_columns([self], [at], 0, derivative).dense(0, len(at))

    def centred(self, means: Floats) -> Margin:
        """The columns less their means, and without the one that the others then determine."""
        kept = np.delete(self.combinations - means, np.argmax(means), axis=1)
        return replace(self, combinations=np.ascontiguousarray(kept))

    def gram(self, derivative: int) -> Floats:
        """The integrals of the products of the columns' derivatives, with the mean knot interval as
        unit.

        Without a derivative, each interval counts alike, as it has about as many rows.
        """
        ends = np.unique(self.knots)
        nodes, weights = _legendre(self.degree + 1)
        lengths = np.diff(ends)
        rows = (
            self.rows_at((ends[:-1, None] + lengths[:, None] * nodes).ravel(), derivative)
            * lengths.mean() ** derivative
        )
        shares = (
            (lengths / lengths.mean()) ** (1 + 2 * RANK_SHARE * derivative)
            if derivative
            else np.ones(len(lengths))
        )
        return rows.T * np.outer(shares, weights).ravel() @ rows


@functools.cache
def _legendre(count: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def product_columns(
    margins: Sequence[Margin], points: Sequence[Floats], skipped: int, derivative: int = 0
) -> Columns:
    x, *second = (np.ascontiguousarray(each, dtype=float) for each in points)
    product = ([margin.parts(derivative) for margin in margins], skipped, next(iter(second), None))
    return Columns(
        np.empty((len(x), 0)), False, np.empty(0), np.empty(0), None, [(product, x, None, -1, 1.0)]
    )


def _cyclic_knots(term: SmoothTerm, values: SortedValues, count: int | None) -> Floats:
    """Knots from 0 to the period. There are at least two, which a single wave needs."""
    period = float(term.options.period or 0)
    options = term.options
    if values.range[0] == values.range[1]:
        raise CollinearityError(
            f"{term.name}: {term.covariate!r} is always at one point of its period. Remove the "
            "term."
        )
    if count is None:
        places = np.mod(options.knots, period)
    else:
        places = np.linspace(0, period, max(count, 2) + 2)[1:-1]
        quantiles = np.unique(values.quantiles(len(places)))
        if options.placement == "quantile" and len(quantiles) == len(places) and quantiles[0] > 0:
            places = quantiles
    interior = np.unique(places[(places > 0) & (places < period)])
    if not len(interior):
        raise OptionError(f"{term.name} needs a knot inside its period.")
    return np.concatenate([[0.0] * (options.degree + 1), interior, [period] * (options.degree + 1)])


def _satisfying(conditions: Floats) -> Floats:
    """A basis of the coefficients that meet the conditions, whose columns add up to 1."""
    free = null_space(conditions / np.linalg.norm(conditions, axis=1, keepdims=True), 1e-10)
    kept = np.sort(qr(free.T, mode="r", pivoting=True)[1][: free.shape[1]])
    combinations = free @ np.linalg.inv(free[kept])
    return np.ascontiguousarray(np.where(np.abs(combinations) < 1e-14, 0.0, combinations))


@dataclass(frozen=True, eq=False)
class Tensor(Block):
    """f(x, z) = by_scale * sum over i, j of c[i, j] A[i](x) B[j](z), less c[0, 0] if it is
    anchored.

    Each margin has a penalty: the integral of the squared derivative along it (Wood, Low-rank
    scale-invariant tensor product smooths for generalized additive mixed models).
    """

    margins: tuple[Margin, ...]
    means: list[Floats] = field(default_factory=list)

    @property
    def width(self) -> int:
        return math.prod(margin.width for margin in self.margins) - self.spec.anchored

    @property
    def limits(self) -> tuple[float, float]:
        return self.margins[0].limits

    @property
    def ranges(self) -> list[tuple[float, float]]:
        return [margin.limits for margin in self.margins]

    @property
    def interior(self) -> Floats:
        return np.concatenate([margin.interior for margin in self.margins])

    @property
    def _names(self) -> list[str]:
        covariates = self.spec.term.covariates
        return (
            [self.spec.name]
            if len(covariates) == 1
            else [f"{self.spec.name} in {name}" for name in covariates]
        )

    @property
    def named_knots(self) -> dict[str, Floats]:
        return {name: margin.interior for name, margin in zip(self._names, self.margins)}

    def describe(self) -> str:
        options = self.spec.term.options
        shape = ", cyclic" if options.period else ", natural" * options.natural
        return f"{' x '.join(str(len(margin.interior)) for margin in self.margins)} knots{shape}"

    def parts(self, rows: Rows) -> tuple[Any, ...]:
        spec = self.spec
        term = self.spec.term
        product = (
            [margin.parts() for margin in self.margins],
            int(spec.anchored),
            rows.covariates[term.second] if term.second else None,
        )
        by = rows.covariates[term.by] if term.by else None
        return (
            product,
            rows.covariates[term.covariate],
            by,
            -1 if spec.level is None else spec.level,
            spec.by_scale,
        )

    def _columns(self, at: Floats, derivative: int = 0) -> Columns:
        return product_columns(
            self.margins, list(at.T) if at.ndim == 2 else [at], int(self.spec.anchored), derivative
        )

    def rows_at(self, at: Floats, derivative: int = 0) -> Floats:
        if derivative and len(self.margins) > 1:
            raise OptionError(
                f"{self.spec.name} is a surface. For its derivatives, use marginal_slopes."
            )
        return self._columns(at, derivative).dense(0, len(at)) * self.spec.by_scale

    def values(self, coefficients: Floats, at: Floats) -> Floats:
        return self._columns(at).times(coefficients * self.spec.by_scale)

    def nodes(self) -> Floats:
        grids = [
            np.interp(
                np.linspace(0, 1, 3 * len(m.knots)),
                np.linspace(0, 1, len(m.interior) + 2),
                [m.limits[0], *m.interior, m.limits[1]],
            )
            for m in self.margins
        ]
        return (
            grids[0]
            if len(grids) == 1
            else np.column_stack([each.ravel() for each in np.meshgrid(*grids)])
        )

    def mean_row(self, data: Dataset, threads: int | None) -> Floats:
        if not self.means:
            whole = replace(self, spec=replace(self.spec, anchored=False, by_scale=1.0), means=[])
            if self.spec.term.options.center == "integral":
                sums = functools.reduce(np.kron, map(_integrals, self.margins))
            else:
                sums = data.total(_totals, whole, threads)
            self.means.append(sums / sums.sum())
        return self.means[0][self.spec.anchored :] * self.spec.by_scale

    @cached_property
    def _roughness(self) -> dict[str, Floats]:
        found = {}
        first = int(self.spec.anchored)
        grams = (
            [margin.gram(0) for margin in self.margins]
            if len(self.margins) > 1
            else [np.ones((1, 1))]
        )
        for k, (name, term) in enumerate(zip(self._names, self.spec.term.margins)):
            own = self.margins[k].gram(min(term.options.order, self.margins[k].degree))
            found[name] = functools.reduce(np.kron, [*grams[:k], own, *grams[k + 1 :]])[
                first:, first:
            ]
        return found

    def roughness(self) -> dict[str, Floats]:
        return self._roughness

    def asked_penalty(self, name: str) -> float | str | None:
        own = self.spec.term.margins[self._names.index(name)].options.penalty
        return self.spec.term.options.penalty if own is None else own

    @property
    def null_orders(self) -> dict[str, int]:
        """Only a natural spline can be a straight line, and a pure interaction has no level."""
        if self.spec.is_pure:
            return {"zero": 0}
        return {
            null: order
            for null, order in self.spec.null_orders.items()
            if order < 2 or self.spec.term.options.natural
        }

    def restrictions(self, order: int) -> tuple[Floats, Floats]:
        size = self.width + self.spec.anchored
        rows = (
            self.margins[0].rows_at(self.interior, 2)
            if order == 2
            else np.diff(np.eye(size), order, axis=0)
        )
        return rows[:, self.spec.anchored :] * self.spec.by_scale, np.full(
            len(rows), float(not order)
        )


def _integrals(margin: Margin) -> Floats:
    return (
        margin.knots[margin.degree + 1 :] - margin.knots[: -margin.degree - 1]
    ) @ margin.combinations


def _totals(rows: Rows, block: Tensor, threads: int | None = 1) -> Floats:
    return column_totals(block.parts(rows), threads)


def margin_means(data: Dataset, term: SmoothTerm, margin: Margin) -> Floats:
    sums = data.total(_totals, Tensor(BlockSpec(replace(term, by=None, levels=None)), (margin,)))
    return sums / sums.sum()
