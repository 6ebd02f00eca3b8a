"""The kernel estimate of the variance over time (Fan, Huang and Li, section 2.1)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semigee._base.errors import DataError, OptionError
from semigee._base.notes import Note
from semigee._base.types import Floats
from semigee._data.clustered.rows import Layout, Rows
from semigee._data.clustered.terms import Terms
from semigee._engine.local.plug_in import plug_in_bandwidth
from semigee._engine.local.problem import (
    CANONICAL,
    LocalProblem,
    Window,
    distinct_of,
    widening_notes,
)

# A variance from fewer rows than this would give a lucky row an enormous weight.
FEWEST_ROWS = 5
# The floor, as a share of the mean squared residual.
SMALLEST = 1e-6


@dataclass(frozen=True, eq=False)
class VarianceFunction:
    """A local mean of squared residuals, over `time` or else the first smooth's covariate.

    The `squares` are in the order of their `times`.
    """

    covariate: str | None
    times: Floats
    squares: Floats
    window: Window

    @classmethod
    def of(
        cls, rows: Rows, terms: Terms, residuals: Floats, bandwidth: float | str, kernel: str
    ) -> VarianceFunction:
        """`bandwidth` is a number, "plugin", or "auto" for a plug-in that is kept from being
        noisy."""
        if rows.layout.time is None and not terms.smooths:
            raise OptionError(
                "variance='smooth' needs time=, to say what the variance varies with."
            )
        covariate = terms.smooths[0].covariate if rows.layout.time is None else None
        clock = rows.layout.clock() if covariate is None else rows.covariates[covariate]
        order = np.argsort(clock)
        t = clock[order]
        squares = residuals[order] ** 2
        if not squares.any():
            raise DataError(
                "The mean fits the response exactly, so there is no variance to smooth."
            )
        if bandwidth == "auto":
            bandwidth = steady_bandwidth(t, squares, kernel, rows.layout.n_clusters)
        elif isinstance(bandwidth, str):
            bandwidth = plug_in_bandwidth(t, squares, kernel)
        return cls(covariate, t, squares, Window(float(bandwidth), kernel, 0))

    @property
    def bandwidth(self) -> float:
        return self.window.bandwidth

    @property
    def limits(self) -> tuple[float, float]:
        return float(self.times[0]), float(self.times[-1])

    @cached_property
    def _local(self) -> LocalProblem:
        t = self.times
        return LocalProblem(
            "time",
            t,
            np.ones((len(t), 1)),
            self.squares,
            None,
            Layout.singletons(len(t)),
            self.window,
            order=np.arange(len(t), dtype=np.int64),
        )

    @property
    def notes(self) -> list[Note]:
        widened = int((self._widths(distinct_of(self.times)) > self.bandwidth).sum())
        return widening_notes(widened, "the variance function", "variance_bandwidth")

    def clock(self, rows: Rows) -> Floats:
        return rows.layout.clock() if self.covariate is None else rows.covariates[self.covariate]

    def _widths(self, points: Floats) -> Floats:
        """Within the fitted range: the bandwidth, or more where it holds too few rows."""
        t = self.times
        count = min(FEWEST_ROWS, len(t))
        if len(t) > count and (t[count:] - t[:-count]).max() < self.bandwidth:
            return np.full(len(points), self.bandwidth)
        nearest = np.full(len(points), np.inf)
        place = t.searchsorted(points)
        for shift in range(count + 1):
            first = np.clip(place - shift, 0, len(t) - count)
            nearest = np.minimum(
                nearest, np.maximum(points - t[first], t[first + count - 1] - points)
            )
        return np.where(nearest < self.bandwidth, self.bandwidth, 1.5 * nearest)

    def at(self, times: Floats) -> Floats:
        """Constant beyond the fitted range."""
        local = self._local
        points, back = np.unique(np.clip(times, *self.limits), return_inverse=True)
        values = local.least_squares(local.y[:, None], points)[0][:, 0, 0]
        widths = self._widths(points)
        thin = widths > self.bandwidth
        if thin.any():
            none = np.empty((len(local.t), 0))
            wide = local.solve(points[thin], np.zeros(len(local.t)), none, widths=widths[thin])
            values[thin] = wide.alpha[:, 0]
        return np.maximum(values, SMALLEST * local.y.mean())[back]

    def __call__(self, rows: Rows) -> Floats:
        return self.at(self.clock(rows))


def steady_bandwidth(t: Floats, squares: Floats, kernel: str, n_clusters: int) -> float:
    """The plug-in, but no less than the normal reference rule with the clusters as sample size.

    The plug-in takes the squares as independent and of one variance. They are neither, and it then
    follows the noise of a few subjects.
    """
    reference = CANONICAL[kernel] / CANONICAL["gaussian"] * 1.06 * float(t.std()) * n_clusters**-0.2
    try:
        return max(plug_in_bandwidth(t, squares, kernel), reference)
    except DataError:
        return reference or 1.0
