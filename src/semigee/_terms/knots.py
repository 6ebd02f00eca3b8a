"""Where a smooth's knots go, given the sorted values of its covariate."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from semigee._base.errors import CollinearityError, OptionError
from semigee._base.types import Floats
from semigee._core.columns import Columns
from semigee._core.knots import SHORT_GAP, SLIVER, are_well_filled, first_unsupported, quantiles
from semigee._core.linalg import inverse
from semigee._core.splines import Spline
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._data.clustered.terms import SmoothOptions, SmoothTerm

# Each part of a distributed dataset is summarized by at most this many of its values.
SKETCH = 4096

# Beyond this many distinct values, no gap between them is worth a check.
MANY_VALUES = 2000
# A value is outlying if it is this many interquartile ranges past a quartile (Tukey's "far out"),
# and among this share of the rows at its end.
FAR_OUT = 3.0
OUTLYING_SHARE = 0.025


@dataclass(frozen=True)
class SortedValues:
    """A covariate's sorted values. In a sketch, `ranks` counts the rows up to each of them."""

    values: Floats
    ranks: Floats | None = None

    @property
    def range(self) -> tuple[float, float]:
        return (self.values.item(0), self.values.item(-1)) if len(self.values) else (0.0, 0.0)

    @cached_property
    def bulk(self) -> tuple[float, float]:
        """The range without its outlying values."""
        lower, _, upper = self.quantiles(3)
        ends = self.quantiles(round(1 / OUTLYING_SHARE) - 1)
        reach = FAR_OUT * (upper - lower)
        return min(lower - reach, ends[0]), max(upper + reach, ends[-1])

    @cached_property
    def shores(self) -> list[float]:
        """The last values of the bulk, on each side where far more than a gap parts it from the
        outlying ones, as it does from codes for missing values."""
        first = int(self.values.searchsorted(self.bulk[0]))
        last = int(self.values.searchsorted(self.bulk[1], "right")) - 1
        low, high = self.values.item(first), self.values.item(last)
        beside = (
            self.values.item(max(first - 1, 0)),
            self.values.item(min(last + 1, len(self.values) - 1)),
        )
        return [
            end
            for end, other in zip((low, high), beside)
            if abs(other - end) > (high - low) / 4 > 0
        ]

    @cached_property
    def support(self) -> tuple[Floats, Floats] | None:
        """The distinct values and the rows at each; None if there are many."""
        firsts = np.flatnonzero(np.append(True, self.values[1:] != self.values[:-1]))
        if len(firsts) > MANY_VALUES:
            return None
        edges = np.append(firsts, len(self.values))
        totals = edges if self.ranks is None else np.append(0, self.ranks)[edges]
        return self.values[firsts], np.diff(totals).astype(float)

    def quantiles(self, count: int) -> list[float]:
        """NumPy's default quantiles at j / (count + 1)."""
        return quantiles(self.values, self.ranks, count)

    def distinct(self, enough: int) -> int:
        """The number of distinct values, if it is below `enough`."""
        count = 0
        place = 0
        while place < len(self.values) and count < enough:
            count = count + 1
            place = int(self.values.searchsorted(self.values[place], "right"))
        return count


def _sorted(rows: Rows, term: SmoothTerm, level: int | None, sketch: bool) -> SortedValues:
    values = rows.covariates[term.covariate]
    if level is not None and term.by:
        by = rows.covariates[term.by]
        values = values[by == level if term.levels else by != 0]
    values = values.copy() if term.options.period is None else values % term.options.period
    values.sort()
    if not sketch or not len(values):
        return SortedValues(values, np.empty(0) if sketch else None)
    kept = np.unique(values)
    if len(kept) > SKETCH:
        kept = np.unique(values[np.linspace(0, len(values) - 1, SKETCH).astype(np.int64)])
    return SortedValues(kept, values.searchsorted(kept, "right").astype(float))


def sorted_values(data: Dataset, term: SmoothTerm, level: int | None = None) -> SortedValues:
    """Of all the rows, or with `level` of those at which that curve of the term is switched on."""
    parts = data.map(_sorted, term, level, not data.is_local)
    if data.is_local:
        return parts[0]
    values = np.concatenate([part.values for part in parts])
    counts = np.concatenate([np.diff(np.asarray(part.ranks), prepend=0) for part in parts])
    order = np.argsort(values)
    return SortedValues(values[order], np.cumsum(counts[order]))


class SortedCovariates:
    """Sorts each covariate of a dataset once, when it is first needed.

    If it `isolates`, automatic knots give far outlying values a piece of the curve to themselves.
    """

    def __init__(self, data: Dataset) -> None:
        self.data = data
        self.isolates = False

    def isolating(self) -> SortedCovariates:
        """Only for a response whose mean has no edge, at which such a piece would run away."""
        found = copy.copy(self)
        found.isolates = True
        return found

    def of(self, term: SmoothTerm, level: int | None = None) -> SortedValues:
        key = (term.covariate, term.options.period) if level is None else (term.name, level)
        known: dict[Any, SortedValues] = self.data.sorted_covariates
        if key not in known:
            known[key] = sorted_values(self.data, term, level)
        return known[key]


def rule_count(n_rows: int) -> int:
    """The floor of N^(1/5), safe from rounding at exact powers."""
    root = round(n_rows**0.2)
    return root - (root**5 > n_rows)


# Between two neighbouring values, a curve may have this many times the larger of their variances.
MOST_SWING = 1.5


def spline_columns(spline: Spline, at: Floats) -> Columns:
    parts = (spline, np.ascontiguousarray(at, dtype=float), None, -1, 1.0)
    return Columns(np.empty((len(at), 0)), False, np.empty(0), np.empty(0), None, [parts])


def follows_covariate(options: SmoothOptions) -> bool:
    """Whether this is a P-spline with the knots that REML gets by default."""
    return options.penalized and options.placement is None and options.penalty in (None, "reml")


def full_knots(
    term: SmoothTerm, values: SortedValues, count: int | None, degree: int
) -> list[float]:
    """The knot vector for `count` automatic knots, or with None for the term's own."""
    low, high = values.range
    if low == high:
        raise CollinearityError(
            f"{term.name}: {term.covariate!r} is constant on the rows used. Remove the term."
        )
    if count is None:
        interior = list(term.options.knots)
        if interior and not low < interior[0] <= interior[-1] < high:
            raise OptionError(
                f"{term.name}: knots must lie strictly between {low:g} and {high:g}, the range "
                "of the rows used."
            )
    else:
        if term.options.placement == "quantile" or follows_covariate(term.options):
            places = values.quantiles(count)
        else:
            places = [low + (high - low) * j / (count + 1) for j in range(1, count + 1)]
        interior = [knot for knot in dict.fromkeys(places) if low < knot < high]
    return [low] * (degree + 1) + interior + [high] * (degree + 1)


def supported_knots(
    term: SmoothTerm, values: SortedValues, own: SortedValues, count: int, degree: int, name: str
) -> tuple[Floats, int]:
    """As many of `count` knots, and as high a degree, as the curve's `own` values identify."""
    knots = full_knots(term, values, count, degree)
    vector, kept_degree = _thinned(knots, degree, own, name)
    if len(vector) == len(knots):
        return vector, kept_degree
    most = max(values.distinct(len(knots)) - degree - 1, 0)
    return _thinned(full_knots(term, values, min(count, most), degree), degree, own, name)


def _thinned(
    knots: list[float], degree: int, values: SortedValues, name: str
) -> tuple[Floats, int]:
    """Drops knots, and then lowers the degree, until the values can identify the basis."""
    while True:
        vector = np.array(knots)
        lacking = first_unsupported(vector, degree, values.values)
        if lacking < 0:
            return vector, degree
        if len(knots) > 2 * degree + 2:
            middle = min(max(lacking + (degree + 1) // 2, degree + 1), len(knots) - degree - 2)
            knots = knots[:middle] + knots[middle + 1 :]
        elif degree > 1:
            knots = knots[1:-1]
            degree = degree - 1
        else:
            raise CollinearityError(f"{name} has fewer than two distinct values to fit a curve to.")


def guarded_knots(
    term: SmoothTerm, values: SortedValues, own: SortedValues, count: int, name: str
) -> tuple[Floats, int]:
    """The highest degree at which up to `count` knots neither saturate the values nor let the
    curve swing between them. A broken line cannot swing once it bends only at observed values."""
    distinct = own.distinct(count + term.options.degree + 3)
    for degree in range(min(term.options.degree, max(distinct - 2, 1)), 0, -1):
        most = max(distinct - degree - 2, 0)
        knots, kept = supported_knots(term, values, own, min(count, most), degree, name)
        if are_well_filled(knots, kept, own.values):
            return knots, kept
        knots = without_slivers(knots, kept)
        if not swings(knots, kept, own):
            return knots, kept
        if kept == 1:
            break
    points = cast(tuple[Floats, Floats], own.support)[0]
    nearest = np.abs(points[1:-1] - knots[2:-2, None]).argmin(axis=1) if len(points) > 2 else []
    return without_slivers(np.r_[knots[:2], np.unique(points[1:-1][nearest]), knots[-2:]], 1), 1


def without_slivers(knots: Floats, degree: int) -> Floats:
    """Merges knots that part one visit's nearly equal times, between which a curve could leap."""
    ends = knots[degree : len(knots) - degree]
    while len(ends) > 2:
        lengths = np.diff(ends)
        k = int(np.argmin(lengths))
        if lengths[k] >= SLIVER * min(
            np.sort(lengths)[3 * len(lengths) // 4], lengths[max(k - 1, 0) : k + 2].max()
        ):
            break
        ends = np.delete(ends, max(k, 1))
    return np.pad(ends, degree, "edge") if len(ends) + 2 * degree < len(knots) else knots


def swings(knots: Floats, degree: int, values: SortedValues) -> bool:
    """Whether least squares on these values leaves the curve loose in some gap between them."""
    if values.support is None:
        return False
    points, counts = values.support
    low, high = values.bulk
    middles = (points[1:] + points[:-1]) / 2
    place = np.clip(knots.searchsorted(middles), 1, len(knots) - 1)
    wide = np.diff(points) > SHORT_GAP * (knots[place] - knots[place - 1])
    gaps = np.flatnonzero(wide & (points[:-1] >= low) & (points[1:] <= high))
    if not len(gaps):
        return False
    at = np.concatenate([points, middles[gaps]])
    rows = spline_columns(Spline(knots, degree), at).dense(0, len(at))
    observed = rows[: len(points)]
    variances = np.einsum("ij,ij->i", rows @ inverse((observed.T * counts) @ observed), rows)
    beside = np.maximum(variances[gaps], variances[gaps + 1])
    return not (variances[len(points) :] <= MOST_SWING * beside).all()
