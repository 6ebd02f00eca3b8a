"""The coefficients of a small, plain fit, found before anything else is built.

Most of such a fit's time would go to Python. Whatever else is asked of it later, but for the
summary of `overview.py`, comes from the ordinary route, run then on copies of the data.
"""

from __future__ import annotations

import functools
import itertools
import weakref
from typing import Any, NamedTuple

import numpy as np

from semigee._base.types import Floats, Indices
from semigee._core.small import SmallDesign, SmallFit, SmallRequest
from semigee._core.small_penalty import plain_penalty
from semigee._data.clustered.rows import Rows
from semigee._data.clustered.terms import SmoothOptions, SmoothTerm, Terms
from semigee._data.columns.column import LARGEST
from semigee._data.formula.smooths import smooth_options
from semigee._data.reading.arrays import Smooth, request_of
from semigee._engine.fitting import ModelSpec
from semigee._engine.smoothness.safeguards import (
    FOLLOWS,
    HEAVY,
    LIGHT,
    largest_ignored_ratio,
    least_left_by_chance,
)
from semigee._engine.solver import affords
from semigee._terms.basis import pilot_count
from semigee._terms.curve import roughness_of
from semigee._terms.knots import SortedValues, full_knots, guarded_knots
from semigee.cov._serial import IndependentCovariance

# Beyond these, the passes take most of the time, and the ordinary route has threads for them.
MOST_ROWS = 2000
MOST_COLUMNS = 20
MOST_KNOTS = 20
# While a P-spline's knot intervals differ by less than this factor, rounding cannot change the rank
# of its penalty.
UNEVEN_KNOTS = 1e3
# These have no boundary at which finite coefficients could arrive.
FAMILIES = {("identity", "constant"), ("logit", "binomial"), ("log", "poisson")}

# The options that it follows, or that cannot matter to it. It declines a request with another.
KNOWN_OPTIONS = {
    "family",
    "covariance",
    "settings",
    "ddof",
    "tol",
    "max_iter",
    "seed",
    "threads",
    "progress",
    "n_boot",
}

P_SPLINE = SmoothTerm("ps(t)", "t", smooth_options("ps", {}))

_REQUESTS = weakref.WeakKeyDictionary[ModelSpec, SmallRequest | None]()


def request_for(spec: ModelSpec) -> SmallRequest | None:
    """None if the shortcut does not follow these options. It is found once for each."""
    try:
        return _REQUESTS[spec]
    except KeyError:
        return _REQUESTS.setdefault(spec, _request(spec))


def _request(spec: ModelSpec) -> SmallRequest | None:
    family, settings = spec.family, spec.settings
    is_exchangeable = spec.covariance.has_sums_by_size
    if not (
        spec.sets_only(KNOWN_OPTIONS)
        and (is_exchangeable or type(spec.covariance) is IndependentCovariance)
        and not family.is_categorical
        and family.codes[:2] in FAMILIES
    ):
        return None
    limits = family.response_limits
    return SmallRequest(
        family.codes, limits, is_exchangeable, settings.tol, settings.max_iter, settings.ddof
    )


@functools.lru_cache(maxsize=64)
def is_plain_spline(options: SmoothOptions) -> bool:
    """Whether it is s() with only a count of knots, or ps() with no options."""
    knots = options.knots
    is_counted = type(knots) is int and knots <= MOST_KNOTS
    return is_counted and options in (SmoothOptions(knots=knots), P_SPLINE.options)


class Shortcut(NamedTuple):
    """A design's arrays, and their compiled form. A P-spline also has its `ordered` covariate."""

    x: Floats
    groups: Indices
    t: Floats | None
    options: SmoothOptions | None
    compiled: SmallDesign
    ordered: SortedValues | None

    @property
    def smooths(self) -> list[Smooth]:
        if self.options is None:
            return []
        if self.ordered:
            return [Smooth(self.t, penalized=True)]
        return [Smooth(self.t, self.options.knots)]

    @property
    def names(self) -> list[str]:
        return ["Intercept"] + [f"x{k + 1}" for k in range(self.x.shape[1])]

    def takes(self, y: Any) -> bool:
        return _is_plain(y, 1, len(self.x))

    def fit(self, y: Floats, spec: ModelSpec) -> Early | None:
        """None if it declines."""
        request = request_for(spec)
        if request is None:
            return None
        found: tuple[float | None, tuple[Any, ...]] | None = None, ()
        if self.ordered:
            found = self._penalty(y, request, self.ordered) if spec.family.is_linear else None
        if found is None:
            return None
        weight, penalized = found
        fit = self.compiled.fit(y, request, *penalized)
        return None if fit is None else Early(self, fit, weight)

    def _penalty(
        self, y: Floats, request: SmallRequest, ordered: SortedValues
    ) -> tuple[float, tuple[Any, ...]] | None:
        n_rows, n_linear = self.x.shape
        options = P_SPLINE.options
        knots, degree = guarded_knots(P_SPLINE, ordered, ordered, pilot_count(P_SPLINE, n_rows), "")
        pilot = roughness_of(options, knots, degree, True)
        roughness = roughness_of(options, self.compiled.knots, options.degree, True)
        rows_per_column = n_rows / (1 + n_linear + len(pilot))
        if len(pilot) < 2 or rows_per_column <= 2:
            return None
        least_left = least_left_by_chance(len(roughness), n_rows)
        n_clusters = len(self.compiled.starts) - 1
        ratio = largest_ignored_ratio(n_clusters, len(pilot) - 1, rows_per_column)
        limits = ratio, LIGHT, HEAVY, least_left, FOLLOWS
        return plain_penalty(self.compiled, y, request, (knots, degree, pilot), roughness, limits)


class Early(NamedTuple):
    """A shortcut's fit, with the weight of any penalty."""

    design: Shortcut
    fit: SmallFit
    weight: float | None


def shortcut_for(
    x: Floats, groups: Indices, t: Floats | None, options: SmoothOptions | None
) -> Shortcut | None:
    """From contiguous doubles, and the options of a plain spline in any t."""
    if not (0 < len(x) <= MOST_ROWS and 0 < x.shape[1] <= MOST_COLUMNS):
        return None
    knots = options.knots if options else 0
    ordered = None
    if t is not None and options and options.penalized:
        ordered = SortedValues(np.sort(t))
        low, high = ordered.range
        if not -LARGEST < low < high < LARGEST:
            return None
        placed = full_knots(P_SPLINE, ordered, knots, options.degree)
        lengths = [b - a for a, b in itertools.pairwise(placed) if b > a]
        if max(lengths) > UNEVEN_KNOTS * min(lengths):
            return None
        knots = np.array(placed)
    compiled = SmallDesign(x, groups, t, knots, SmoothOptions.degree)
    if not compiled.is_usable:
        return None
    compiled.keeps_sizes = affords(len(compiled.sizes), compiled.width)
    return Shortcut(x, groups, t, options, compiled, ordered)


def early_fit(rows: Rows, terms: Terms, spec: ModelSpec) -> Early | None:
    """For the rows of a formula; None if it declines."""
    smooths = terms.smooths
    if not (
        len(rows) <= MOST_ROWS
        and terms.intercept
        and not (terms.coded or terms.absorbed or smooths[1:])
        and all(term.by is None and is_plain_spline(term.options) for term in smooths)
        and rows.weights is rows.offset is rows.sampling is rows.layout.time is None
        and request_for(spec)
    ):
        return None
    curve = (rows.covariates[smooths[0].covariate], smooths[0].options) if smooths else (None, None)
    shortcut = shortcut_for(rows.x, rows.layout.cluster_of_row(), *curve)
    return shortcut.fit(rows.response, spec) if shortcut else None


def _is_plain(values: Any, ndim: int, n_rows: int, kinds: str = "fi") -> bool:
    return (
        type(values) is np.ndarray
        and values.ndim == ndim
        and len(values) == n_rows
        and values.dtype.kind in kinds
        and values.itemsize <= 8
    )


def of_arrays(x: Any, groups: Any, smooths: Any) -> Shortcut | None:
    """On copies of the arguments of a `Design`."""
    n_rows = len(x) if type(x) is np.ndarray and x.ndim == 2 else 0
    if not (
        0 < n_rows <= MOST_ROWS
        and _is_plain(x, 2, n_rows, "f")
        and _is_plain(groups, 1, n_rows, "i")
        and type(smooths) in (list, tuple)
        and len(smooths) <= 1
    ):
        return None
    t = options = None
    if smooths:
        if type(smooths[0]) is not Smooth:
            return None
        request = request_of(smooths[0])
        options = request.options
        if not (
            request.by is request.name is None
            and _is_plain(request.x, 1, n_rows, "f")
            and is_plain_spline(options)
        ):
            return None
        t = request.x.astype(float)
    return shortcut_for(x.astype(float, order="C"), groups.astype(np.int64), t, options)
