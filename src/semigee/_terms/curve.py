"""One B-spline curve of a model."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from semigee._base.types import Floats
from semigee._core.knots import differences, roughness
from semigee._core.splines import Spline, sorted_totals
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._data.clustered.terms import SmoothOptions
from semigee._terms.block import Block, column_totals
from semigee._terms.knots import SortedValues, follows_covariate, spline_columns

# On knots that follow the covariate, each difference is divided by this power of its largest
# weight. At 0 the penalty is on the derivative in the covariate's units, which is too stiff where
# the values crowd. At 1 it is as if on their ranks, which lets a sparse tail wander.
RANK_SHARE = 0.35


@dataclass(frozen=True, eq=False)
class Curve(Block):
    """f(x) = by_scale * sum over j of c[j] B[j](x), continued in a line beyond the end knots.

    `knots` has n + degree + 1 entries for n B-splines, with degree + 1 at each end. The
    coefficients are c, less c[0] = 0 if the curve is anchored (de Boor, A Practical Guide to
    Splines). `observed` is the range of one level's rows, and `means` keeps that of each B-spline.
    """

    knots: Floats
    degree: int
    observed: tuple[float, float] | None = None
    means: list[Floats] = field(default_factory=list)

    @property
    def n_splines(self) -> int:
        return len(self.knots) - self.degree - 1

    @property
    def width(self) -> int:
        return self.n_splines - self.spec.anchored

    @property
    def interior(self) -> Floats:
        return self.knots[self.degree + 1 : self.n_splines]

    @property
    def limits(self) -> tuple[float, float]:
        return float(self.knots[0]), float(self.knots[-1])

    @property
    def drawn_range(self) -> tuple[float, float]:
        return self.observed or self.limits

    def describe(self) -> str:
        lowered = f" of degree {self.degree}" * (self.degree < self.spec.term.options.degree)
        return super().describe() + lowered

    def parts(self, rows: Rows) -> tuple[Any, ...]:
        spec = self.spec
        return (
            Spline(self.knots, self.degree, spec.anchored),
            rows.covariates[spec.term.covariate],
            rows.covariates[spec.term.by] if spec.term.by else None,
            -1 if spec.level is None else spec.level,
            spec.by_scale,
        )

    def rows_at(self, at: Floats, derivative: int = 0) -> Floats:
        spline = Spline(self.knots, self.degree, self.spec.anchored, derivative)
        return spline_columns(spline, at).dense(0, len(at)) * self.spec.by_scale

    def values(self, coefficients: Floats, at: Floats) -> Floats:
        spline = Spline(self.knots, self.degree, self.spec.anchored)
        return spline_columns(spline, at).times(coefficients * self.spec.by_scale)

    def mean_row(self, data: Dataset, threads: int | None) -> Floats:
        if not self.means:
            if self.spec.term.options.center == "integral":
                sums = self.knots[self.degree + 1 :] - self.knots[: self.n_splines]
            else:
                sums = data.total(_totals, self, threads)
            self.means.append(sums / sums.sum())
        return self.means[0][self.spec.anchored :] * self.spec.by_scale

    def centre_on(self, ordered: SortedValues) -> None:
        """Spares `mean_row` its pass, if these are all the values of a plain cubic."""
        term = self.spec.term
        if self.degree == 3 and term.options.center == "mean" and term.by is ordered.ranks is None:
            sums = sorted_totals(Spline(self.knots, self.degree), ordered.values)
            self.means.append(sums / sums.sum())

    @cached_property
    def _roughness(self) -> Floats:
        return roughness_of(self.spec.term.options, self.knots, self.degree, self.spec.anchored)

    def roughness(self) -> dict[str, Floats]:
        return {self.spec.name: self._roughness}

    def restrictions(self, order: int) -> tuple[Floats, Floats]:
        rows = differences(self.knots, self.degree, order)
        return rows[:, self.spec.anchored :] * self.spec.by_scale, rows.sum(axis=1) * (not order)


def roughness_of(options: SmoothOptions, knots: Floats, degree: int, anchored: bool) -> Floats:
    """The penalty matrix of a curve, before its weight."""
    power = RANK_SHARE if follows_covariate(options) else 0.0
    return roughness(knots, degree, min(options.order, degree + 1), anchored, power)


def _totals(rows: Rows, curve: Curve, threads: int | None) -> Floats:
    """The sum of each B-spline over the curve's rows. They add up to the number of rows."""
    return column_totals((Spline(curve.knots, curve.degree), *curve.parts(rows)[1:]), threads)
