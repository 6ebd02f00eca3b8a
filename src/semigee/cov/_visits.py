"""Structures with one correlation for each lag, or for each pair of visits."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from semigee._base import limits
from semigee._base.errors import DataError, OptionError, listed
from semigee._base.notes import Note, note
from semigee._base.options import real, whole
from semigee._base.types import Array, Floats, Indices, Mask, indices, read_only
from semigee._core.layout import places_among
from semigee._data.clustered.dataset import GRID_TOLERANCE, ClusterFacts, Dataset
from semigee._data.clustered.rows import Rows
from semigee._data.columns.column import as_printed, from_days
from semigee.cov._dense import NotPositiveDefiniteError, check_cluster_size
from semigee.cov._interface import Axis, Covariance, refuse_ties
from semigee.cov._structure import Structure

# An estimate is shrunk until its smallest eigenvalue is at least this.
SMALLEST_EIGENVALUE = 0.01


@functools.lru_cache(maxsize=4)
def visit_pairs(count: int) -> tuple[Indices, Indices]:
    """The later and the earlier visit of each pair, in the order of a lower triangle."""
    later, earlier = np.tril_indices(count, -1)
    return read_only(later), read_only(earlier)


def visit_of(times: Floats, visits: Floats) -> Indices:
    """The place of each time among the visits."""
    found = places_among(np.asarray(times, float).ravel(), np.asarray(visits, float))
    if found is not None:
        return found.reshape(np.shape(times))
    # A time that was held in single precision is the visit that it is printed as.
    times = as_printed(times)
    visits = as_printed(visits)
    place = np.minimum(np.searchsorted(visits, times), len(visits) - 1)
    unknown = visits[place] != times
    if unknown.any():
        raise DataError(
            f"The time {times[np.argmax(unknown)]:g} is not one of the {len(visits)} visits of "
            "this covariance. Use cov='arma11' to allow any time."
        )
    return indices(place)


def symmetric_matrix(what: str, values: Any) -> Floats:
    """A copy, checked to be square and symmetric. It may hold NaN."""
    try:
        matrix = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise OptionError(f"{what} must be a square matrix of numbers.") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise OptionError(f"{what} must be a square matrix, but has shape {matrix.shape}.")
    if np.isinf(matrix).any() or not np.allclose(matrix, matrix.T, atol=0, equal_nan=True):
        raise OptionError(f"{what} must be finite and symmetric.")
    return matrix


def _visit_products(rows: Rows, visits: Floats) -> Floats:
    from semigee._core.pairs import visit_products

    layout = rows.layout
    residuals = np.zeros(len(rows)) if rows.y is None else rows.y
    return visit_products(
        layout.starts,
        visit_of(layout.clock(), visits),
        len(visits),
        residuals,
        rows.sampling,
        rows.is_planned,
    )


@dataclass(frozen=True, eq=False)
class _ByVisit(Covariance):
    """`values` has the parameters, NaN where free, and `slots` assigns them to pairs of visits.

    It is None until their number is known. `unseen` marks the free ones that no cluster informs:
    they stay NaN, and no fitted cluster needs them.
    """

    values: Floats | None = None
    unseen: Mask | None = None

    moments_from = "residuals"
    is_tabled = True

    def slots(self, later: Floats, earlier: Floats) -> Indices:
        """The parameter of each pair of times; one past the last means zero."""
        raise NotImplementedError

    @property
    def _vector(self) -> Floats:
        assert self.values is not None
        return self.values

    @property
    def _free(self) -> Mask:
        return (
            np.isnan(self._vector) if self.unseen is None else np.isnan(self._vector) & ~self.unseen
        )

    @property
    def is_free(self) -> bool:
        return self.values is None or bool(self._free.any())

    def check(self, facts: ClusterFacts) -> None:
        check_cluster_size(facts.max_size)
        refuse_ties(self, facts)

    def _by_slot(self, visits: Floats, table: Floats) -> Floats:
        """The sums of a table of pairs of visits over each parameter's pairs."""
        later, earlier = visit_pairs(len(visits))
        slots = self.slots(visits[later], visits[earlier])
        size = len(self._vector)
        return np.bincount(slots, table[later, earlier], size + 1)[:size].astype(float)

    def _with_unseen(self, facts: ClusterFacts) -> Self:
        if not np.isnan(self._vector).any():
            return self
        _, counts = facts.total(_visit_products, facts.visits)
        unseen = np.isnan(self._vector) & (self._by_slot(facts.visits, counts) == 0)
        return replace(self, unseen=unseen if unseen.any() else None)

    def correlation(self, later: Floats, earlier: Floats) -> Floats:
        return np.append(self._vector, 0.0)[self.slots(later, earlier)]

    def _filled(self, estimates: Array) -> Self:
        values = self._vector.copy()
        values[self._free] = estimates
        return replace(self, values=values)

    def axes(self, facts: ClusterFacts, variance: float) -> list[Axis]:
        count = int(self._free.sum())
        return [Axis(f"correlation {k + 1}", -0.999, 0.999, start=0.0) for k in range(count)]

    def at(self, values: Iterator[float]) -> Self:
        return self._filled(np.fromiter(values, float, int(self._free.sum())))

    def by_moments(self, residuals: Dataset, df_lost: float) -> tuple[Self, list[Note]]:
        """Mean products over the mean square, shrunk towards zero if not positive definite."""
        visits = residuals.facts.visits
        products, counts = residuals.total(_visit_products, visits)
        means = self._by_slot(visits, products) / np.maximum(self._by_slot(visits, counts), 1)
        estimates = means[self._free] / (np.trace(products) / np.trace(counts))

        def is_valid(shrinkage: float) -> bool:
            # Only the patterns of visits that occur need be positive definite.
            values = self._filled(shrinkage * estimates)._vector / (1 - SMALLEST_EIGENVALUE)
            return all(residuals.map(is_positive_definite, replace(self, values=values)))

        shrinkage, notes = shrunk_inside(is_valid, self.name)
        return self._filled(shrinkage * estimates), notes


def shrunk_inside(is_valid: Callable[[float], bool], name: str) -> tuple[float, list[Note]]:
    """The factor that takes estimated correlations well inside the region where they are valid."""
    if is_valid(1.0):
        return 1.0, []
    low = 0.0
    high = 1.0
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if is_valid(middle) else (low, middle)
    # A barely valid matrix would give wild weights, so go as far inside as it was outside.
    return low * low, [note("shrunk", name=name, factor=low * low)]


def is_positive_definite(rows: Rows, structure: Covariance) -> bool:
    try:
        structure.whitener(rows.layout)
    except NotPositiveDefiniteError:
        return False
    return True


@dataclass(frozen=True, eq=False)
class StationaryCovariance(_ByVisit):
    """values[k] is the correlation at k + 1 times the `step`, which is 1 until it is bound.

    Dates that are whole months apart are counted `in_months`, since days would give no grid.
    """

    step: float | None = None
    in_months: bool = False

    name = "stationary"

    @property
    def params(self) -> dict[str, Any]:
        if self.values is None:
            return {"lags": None}
        return {"lags": tuple(None if math.isnan(r) else r for r in self.values.tolist())}

    @property
    def grid(self) -> tuple[Any, ...]:
        return self.step or 1.0, self.in_months

    def bind(self, facts: ClusterFacts) -> Self:
        visits = facts.visits
        values = self.values
        step = self.step
        in_months = self.in_months
        if step is None:
            step = _grid_step(visits)
            # The lengths of months share no step as long as a week.
            in_months = step < 7 and len(visits) > 2 and _are_monthly(visits)
            step = _grid_step(_months(visits)) if in_months else step
        if not step:
            raise DataError(
                "A stationary covariance needs times on a regular grid. Round them to visits, or "
                "use cov='arma11'."
            )
        visits = _months(visits) if in_months else visits
        if values is None:
            count = round((visits[-1] - visits[0]) / step)
            limits.check("Lags", count, limits.VISITS, "Give Stationary(lags), or use 'arma11'.")
            values = np.full(count, np.nan)
        return replace(self, values=values, step=step, in_months=in_months)._with_unseen(facts)

    def notes(self) -> list[Note]:
        if self.unseen is None:
            return []
        lags = listed(f"{(k + 1) * (self.step or 1):g}" for k in np.flatnonzero(self.unseen))
        return [note("unseen lags", lags=lags)]

    def slots(self, later: Floats, earlier: Floats) -> Indices:
        step = self.step or 1.0
        gaps = _months(later) - _months(earlier) if self.in_months else later - earlier
        steps = np.abs(gaps) / step
        lag = np.rint(steps)
        if (np.abs(steps - lag) > GRID_TOLERANCE).any() or (lag == 0).any():
            raise DataError(
                f"A stationary covariance needs distinct times, in steps of {step:g}. Use "
                "cov='arma11' to allow any time."
            )
        return indices(np.minimum(lag - 1, len(self._vector)))


@dataclass(frozen=True, eq=False)
class Stationary(Structure, implementation=StationaryCovariance):
    """One correlation for each lag, counted in steps of the visits' regular grid.

    Parameters
    ----------
    lags
        How many lags to estimate, by default all; or the correlations themselves, with None for
        those to estimate. Longer lags have correlation zero.

    Examples
    --------
    >>> sg.cov.Stationary([0.5, 0.2]).matrix([0, 1, 2, 3])[0]
    array([1. , 0.5, 0.2, 0. ])
    """

    lags: Any = None

    def __post_init__(self) -> None:
        lags = self.lags
        if isinstance(lags, numbers.Number | str):
            count = whole("lags", lags, 1)
            limits.check("lags", count, limits.VISITS, "Use cov='arma11'.")
            lags = (None,) * count
        elif lags is not None:
            lags = tuple(None if r is None else real("A lag's correlation", r, -1, 1) for r in lags)
        object.__setattr__(self, "lags", lags)

    def _implemented(self) -> Covariance:
        return StationaryCovariance(None if self.lags is None else np.array(self.lags, dtype=float))


def _grid_step(visits: Floats) -> float:
    """The longest step of which all the gaps between visits are multiples; 0 if there is none."""
    gaps = np.diff(visits) if len(visits) > 1 else np.ones(1)
    for parts in range(1, 13):
        steps = gaps / gaps.min() * parts
        if np.abs(steps - np.rint(steps)).max() <= GRID_TOLERANCE / 10:
            return float(gaps.sum() / np.rint(steps).sum())
    return 0.0


def _months(days: Floats) -> Floats:
    return from_days(days, "date").astype("datetime64[M]").astype(float)


def _are_monthly(days: Floats) -> bool:
    """Whether, read as dates, these all fall on one day of the month, or all on its last."""
    if np.abs(days).max() > 1e6:
        return False
    dates = (from_days(days + shift, "date") for shift in (0, 1))
    return any(len(np.unique(each - each.astype("datetime64[M]"))) == 1 for each in dates)


@dataclass(frozen=True, eq=False)
class UnstructuredCovariance(_ByVisit):
    """`values` is the strict lower triangle by rows. Until it is bound, `visits` are 0, 1, ..."""

    visits: Floats | None = None

    name = "unstructured"

    @property
    def _times(self) -> Floats:
        if self.visits is not None:
            return self.visits
        return np.arange(float(round((1 + math.sqrt(1 + 8 * len(self._vector))) / 2)))

    @property
    def params(self) -> dict[str, Any]:
        if self.values is None:
            return {"correlation": None}
        matrix = np.eye(len(self._times))
        lower = visit_pairs(len(matrix))
        matrix[lower] = matrix.T[lower] = self.values
        return {"correlation": read_only(matrix)}

    @property
    def grid(self) -> tuple[Any, ...]:
        return () if self.values is None else tuple(self._times.tolist())

    def bind(self, facts: ClusterFacts) -> Self:
        visits = facts.visits if self.visits is None else self.visits
        count = len(visits) * (len(visits) - 1) // 2
        values = np.full(count, np.nan) if self.values is None else self.values
        if len(values) != count:
            raise DataError(
                f"The correlation has {len(self._times)} rows, but the data has {len(visits)} "
                "distinct times."
            )
        bound = replace(self, values=values, visits=visits)
        # A cluster that has every visit informs every pair.
        is_informed = self.visits is None and facts.max_size == len(visits)
        return bound if is_informed else bound._with_unseen(facts)

    def notes(self) -> list[Note]:
        if self.unseen is None:
            return []
        later, earlier = (self._times[k][self.unseen] for k in visit_pairs(len(self._times)))
        pairs = listed(f"({a:g}, {b:g})" for a, b in zip(earlier, later))
        return [note("unseen visits", pairs=pairs)]

    def slots(self, later: Floats, earlier: Floats) -> Indices:
        times = self._times
        a = visit_of(later, times)
        b = visit_of(earlier, times)
        if (a == b).any():
            raise DataError("An unstructured covariance has no correlation within one visit.")
        last = np.maximum(a, b)
        return last * (last - 1) // 2 + np.minimum(a, b)


@dataclass(frozen=True, eq=False)
class Unstructured(Structure, implementation=UnstructuredCovariance):
    """One correlation for each pair of visits. Any visits may be missed.

    Parameters
    ----------
    correlation
        A matrix with a row for each distinct time, in order, and NaN for what is to be estimated.
        By default everything is.

    Examples
    --------
    >>> fit = sg.gee("y ~ x", data, groups="id", time="visit", cov="unstructured")
    >>> fit.cov.params["correlation"].shape
    (4, 4)
    """

    correlation: Any = None

    def __post_init__(self) -> None:
        if self.correlation is not None:
            matrix = symmetric_matrix("correlation", self.correlation)
            if (np.abs(np.diag(matrix) - 1) > 1e-8).any():
                raise OptionError("correlation needs ones on its diagonal. Use Fixed otherwise.")
            np.fill_diagonal(matrix, 1.0)
            object.__setattr__(self, "correlation", read_only(matrix))

    def _implemented(self) -> Covariance:
        if self.correlation is None:
            return UnstructuredCovariance()
        return UnstructuredCovariance(self.correlation[visit_pairs(len(self.correlation))])
