"""The coefficients of a small, plain fit, found before anything else is built.

Most of such a fit's time would go to Python. Whatever else is asked of it later comes from the
ordinary route, run then on copies of the data.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from semigee._base.types import Floats, Indices
from semigee._core.small import SmallDesign
from semigee._data.clustered.rows import Rows
from semigee._data.clustered.terms import SmoothOptions, Terms
from semigee._data.reading.arrays import Smooth, request_of
from semigee._engine.fitting import ModelSpec
from semigee.cov._serial import IndependentCovariance

# Beyond these, the passes take most of the time, and the ordinary route has threads for them.
MOST_ROWS = 2000
MOST_COLUMNS = 20
MOST_KNOTS = 20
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


def _is_plain(values: Any, ndim: int, n_rows: int, kinds: str = "fi") -> bool:
    return (
        type(values) is np.ndarray
        and values.ndim == ndim
        and len(values) == n_rows
        and values.dtype.kind in kinds
        and values.itemsize <= 8
    )


def _is_plain_spline(options: SmoothOptions) -> bool:
    knots = options.knots
    return type(knots) is int and knots <= MOST_KNOTS and options == SmoothOptions(knots=knots)


def _follows(spec: ModelSpec) -> bool:
    covariance = spec.covariance
    return (
        spec.sets_only(KNOWN_OPTIONS)
        and (covariance.has_sums_by_size or type(covariance) is IndependentCovariance)
        and not spec.family.is_categorical
        and spec.family.codes[:2] in FAMILIES
    )


def _solved(compiled: SmallDesign, y: Floats, spec: ModelSpec) -> Floats | None:
    family = spec.family
    settings = spec.settings
    return compiled.fit(
        y,
        family.codes,
        family.response_limits,
        spec.covariance.has_sums_by_size,
        settings.tol,
        settings.max_iter,
        settings.ddof,
    )


def early_table(rows: Rows, terms: Terms, spec: ModelSpec) -> Floats | None:
    """For the rows of a formula: the estimates over their standard errors; None if it declines."""
    smooths = terms.smooths
    if not (
        len(rows) <= MOST_ROWS
        and 0 < rows.x.shape[1] <= MOST_COLUMNS
        and terms.intercept
        and not (terms.coded or terms.absorbed or smooths[1:])
        and all(term.by is None and _is_plain_spline(term.options) for term in smooths)
        and rows.weights is rows.offset is rows.sampling is rows.layout.time is None
        and _follows(spec)
    ):
        return None
    t, n_knots = (
        (rows.covariates[smooths[0].covariate], smooths[0].options.knots) if smooths else (None, 0)
    )
    compiled = SmallDesign(rows.x, rows.layout.cluster_of_row(), t, n_knots, SmoothOptions.degree)
    return _solved(compiled, rows.response, spec) if compiled.is_usable else None


class Shortcut(NamedTuple):
    """Copies of the arguments of a `Design`, and their compiled form."""

    x: Floats
    groups: Indices
    t: Floats | None
    n_knots: int
    compiled: SmallDesign

    @classmethod
    def of(cls, x: Any, groups: Any, smooths: Any) -> Shortcut | None:
        n_rows = len(x) if type(x) is np.ndarray and x.ndim == 2 else 0
        if not (
            0 < n_rows <= MOST_ROWS
            and 0 < x.shape[1] <= MOST_COLUMNS
            and _is_plain(x, 2, n_rows, "f")
            and _is_plain(groups, 1, n_rows, "i")
            and type(smooths) in (list, tuple)
            and len(smooths) <= 1
        ):
            return None
        t = None
        n_knots = 0
        if smooths:
            if type(smooths[0]) is not Smooth:
                return None
            request = request_of(smooths[0])
            n_knots = request.options.knots
            if not (
                _is_plain_spline(request.options)
                and request.by is request.name is None
                and _is_plain(request.x, 1, n_rows, "f")
            ):
                return None
            t = request.x.astype(float)
        x = x.astype(float, order="C")
        groups = groups.astype(np.int64)
        compiled = SmallDesign(x, groups, t, n_knots, SmoothOptions.degree)
        return cls(x, groups, t, n_knots, compiled) if compiled.is_usable else None

    @property
    def smooths(self) -> list[Smooth]:
        return [] if self.t is None else [Smooth(self.t, self.n_knots)]

    @property
    def names(self) -> list[str]:
        return ["Intercept", *(f"x{k + 1}" for k in range(self.x.shape[1]))]

    def fit(self, y: Any, spec: ModelSpec) -> tuple[Floats, Floats] | None:
        """A copy of y, and the estimates over their standard errors; None if it declines."""
        if not (_follows(spec) and _is_plain(y, 1, len(self.x))):
            return None
        y = y.astype(float)
        table = _solved(self.compiled, y, spec)
        return None if table is None else (y, table)
