"""The Gaussian likelihood of residuals, as a criterion for a covariance's parameters."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from semigee._base import limits
from semigee._base.threads import fork_join
from semigee._base.types import Floats
from semigee._core.likelihood import filter_sums
from semigee._core.whiten import Whitener
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows, cuts_by_work
from semigee._engine.estimating import Equations, Solution
from semigee._engine.leverages import inverse_root
from semigee.cov._interface import Covariance
from semigee.cov._serial import INDEPENDENT

# A search begins on about this many rows, if there are more than four times as many.
SAMPLE_ROWS = 10_000
CHUNK_ROWS = 1 << 16


class Slope(NamedTuple):
    """A criterion's value, gradient and expected second derivatives."""

    value: float
    gradient: Floats
    information: Floats


def _likelihood_sums(rows: Rows, covariance: Covariance) -> Floats:
    whitener = covariance.whitener(rows.layout)
    restored = float(np.square(whitener.apply(rows.x)).sum()) if rows.x.size else 0.0
    return np.add(whitener.likelihood(rows.response), [0, restored])


def _filter_sums(rows: Rows, theta: Floats, has_level: bool, threads: int | None) -> Floats:
    clusters = Whitener(rows.layout.starts).kalman(rows.layout.time, *theta)
    if len(rows) <= CHUNK_ROWS:
        return filter_sums(clusters, rows.response, theta, has_level, 0, rows.layout.n_clusters)
    runs = list(itertools.pairwise(cuts_by_work(rows.layout.starts, CHUNK_ROWS)))
    return sum(
        fork_join(
            lambda run: filter_sums(clusters, rows.response, theta, has_level, *run), runs, threads
        ),
        np.zeros((11, 4)),
    )


def _every(rows: Rows, step: int) -> Rows:
    return rows.take_clusters(np.arange(0, rows.layout.n_clusters, step, dtype=np.int64))


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Minus twice the log likelihood per row, up to a constant. `unit` is about the variance.

    The scale is profiled out unless it is `known`, or the covariance pins it.
    """

    residuals: Dataset
    unit: float
    known: float | None
    threads: int | None
    is_restricted: bool = False

    def __call__(self, covariance: Covariance) -> float:
        determinant, squares = self.sums(covariance) / self.residuals.facts.n_rows
        return self._value(determinant, squares, covariance.pinned_scale or self.known or squares)

    def sums(self, covariance: Covariance) -> Floats:
        """The log determinant, and the whitened sum of squares."""
        if self.residuals.facts.n_rows <= CHUNK_ROWS or self.coordinates(covariance) is None:
            return self.residuals.total(_likelihood_sums, covariance)
        theta = np.array(covariance.state_space)
        return self.residuals.total(_filter_sums, theta, theta[1] != 0, self.threads)[0, :2]

    def _value(self, determinant: float, squares: float, scale: float) -> float:
        return (
            determinant + math.log(scale / self.unit) + squares / scale if scale > 0 else math.inf
        )

    def sample(self) -> Likelihood | None:
        """The same criterion on evenly spaced clusters, if that saves much time."""
        facts = self.residuals.facts
        step = min(facts.n_rows // SAMPLE_ROWS, facts.n_clusters // 200)
        if step < 4 or not self.residuals.is_local:
            return None
        return replace(self, residuals=Dataset(_every(self.residuals.rows(), step)))

    def coordinates(self, covariance: Covariance) -> Floats | None:
        """Those in which `slope` has its derivatives; None if the covariance has no such form."""
        found = covariance.state_space
        if found is None or self.is_restricted or not math.isfinite(found[3]):
            return None
        share = (covariance.pinned_scale or self.unit) / self.unit
        return np.array([found[0] * share, found[1] * share, found[2] * share, found[3]])

    def slope(self, theta: Floats, is_pinned: bool, has_level: bool = True) -> Slope:
        sums = self.residuals.total(_filter_sums, theta, has_level, self.threads)
        sums /= self.residuals.facts.n_rows
        determinant, squares = sums[0, :2].tolist()
        fixed = self.unit if is_pinned else self.known
        scale = fixed or squares or math.nan
        information = sums[3:7] + sums[7:] / scale - (0 if fixed else np.outer(sums[1], sums[1]))
        return Slope(
            self._value(determinant, squares, scale), sums[1] + sums[2] / scale, information
        )


def restoring_root(fit: Solution) -> Floats:
    """A square root of the coefficients' covariance under the working model."""
    return inverse_root(fit.penalized_information) * math.sqrt(fit.scale)


def restricted_rows(rows: Rows, equations: Equations, coefficients: Floats, root: Floats) -> Rows:
    """Pearson residuals r, beside the columns Z = D root.

    The equations of REML are those of the likelihood with r r' + Z Z' in place of r r'.
    """
    at = equations.under(INDEPENDENT).row_values(rows, coefficients)
    limits.check(
        "Rows times columns, for REML",
        len(rows) * root.shape[1],
        limits.MATRIX_CELLS // 2,
        "Use estimate='ql'.",
    )
    columns = at.slope[:, None] * (equations.basis.columns(rows).dense(0, len(rows)) @ root)
    return Rows(columns, {}, rows.layout, at.pearson.copy())
