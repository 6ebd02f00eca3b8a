"""One set of estimating equations, passes over the data to evaluate them, and their solution."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from semigee._base.families import MeanVariance
from semigee._base.notes import Note
from semigee._base.threads import TASK_OPERATIONS, fork_join, in_order, thread_count, threads_for
from semigee._base.types import TINY, Floats, Indices, indices
from semigee._core.accumulate import chunk_sums, unpack
from semigee._core.columns import Columns
from semigee._core.linalg import inverse
from semigee._core.problem import Problem
from semigee._data.clustered.dataset import Dataset, digest
from semigee._data.clustered.rows import Layout, Rows
from semigee._engine.outcome import Ending, Outcome
from semigee._terms.basis import Basis
from semigee._terms.effects import Effects
from semigee.cov._interface import Covariance

# Chunks depend on the data alone and are added in order, so threads do not change the bits.
CHUNK_ROWS = 8192
MOST_CHUNKS = 64
CHUNK_DOUBLES = 1 << 24
TASKS_PER_THREAD = 6


# How weights on one side enter the moments. See problem.pxd.
Weighting: TypeAlias = Literal["sampled", "planned"] | None


class RowValues(NamedTuple):
    """By row. `slope` is the derivative of the mean in eta over the sd, and `precision` 1 / sd."""

    eta: Floats
    mean: Floats
    slope: Floats
    precision: Floats
    pearson: Floats


class Sums(NamedTuple):
    """With D the whitened columns and r the whitened residuals: D'D, D'r, r'r, and the sum over
    clusters of the outer products of their D'r."""

    information: Floats
    score: Floats
    squares: float
    meat: Floats

    @classmethod
    def of(cls, cross: Floats, meat: Floats) -> Sums:
        width = len(meat)
        return cls(cross[:width, :width], cross[:width, width], float(cross[width, width]), meat)

    @property
    def are_finite(self) -> bool:
        return math.isfinite(self.squares) and bool(np.isfinite(self.information).all())


@dataclass(frozen=True, eq=False)
class Equations:
    """A free `covariance` is one whose moments the core estimates along with the coefficients.

    `average` is the response's, and `sizes` the cluster sizes if sums by size are wanted.
    Without a `weighting`, the rows' sampling weights are ignored. With `effects`, the equations
    are those of the coefficients once the absorbed factors are profiled out.
    """

    basis: Basis
    family: MeanVariance
    covariance: Covariance
    average: float = 0.0
    sizes: Indices | None = None
    weighting: Weighting = None
    firth: bool = False
    effects: Effects | None = None

    @property
    def n_parameters(self) -> float:
        """The number of parameters of the mean, as they count against the rows."""
        return self.basis.n_effective + (self.effects.rank if self.effects else 0)

    def columns(self, rows: Rows) -> Columns:
        return self.effects.columns(self.basis, rows) if self.effects else self.basis.columns(rows)

    def problem(self, rows: Rows) -> Problem:
        variances = self.covariance.variances(rows.layout)
        return Problem(
            self.columns(rows),
            self.covariance.whitener(rows.layout),
            self.family.codes,
            rows.y,
            rows.weights if variances is None else rows.reweighted(1 / variances).weights,
            self.effects.shifted(rows, self.effects.offsets) if self.effects else rows.offset,
            self.average,
            self.covariance.is_free,
            self.family.has_free_dispersion,
            self.sizes,
            (None, "sampled", "planned").index(self.weighting),
            rows.sampling if self.weighting else None,
            self.firth,
        )

    def template(self) -> Problem:
        """A problem without rows, to tell a solver the shape of remote ones."""
        x = np.empty((0, len(self.basis.linear.centre)))
        return self.problem(
            Rows(x, defaultdict(lambda: np.empty(0)), Layout.singletons(0), sampling=np.empty(0))
        )

    def row_values(self, rows: Rows, coefficients: Floats) -> RowValues:
        if self.effects:
            offset = self.effects.shifted(rows, self.effects.values(coefficients))
            rows = replace(rows, offset=offset)
        plain = (
            replace(self, weighting=None, effects=None) if self.weighting or self.effects else self
        )
        return RowValues(*plain.problem(rows).rows(coefficients))

    def under(self, covariance: Covariance) -> Equations:
        return replace(self, covariance=covariance, sizes=None)

    def inverse(self, information: Floats) -> Floats:
        """The inverse of the information of these equations; NaN if it is singular."""
        if not self.weighting:
            return inverse(information)
        try:
            return np.linalg.inv(information)
        except np.linalg.LinAlgError:
            return np.full_like(information, np.nan)


def chunk_bounds(layout: Layout, basis: Basis) -> Indices:
    """The first cluster of each chunk, and the end of the last."""
    # Coded columns cost a row little, but each chunk has to clear and add up all their sums.
    size = (basis.width + 4) ** 2
    work = layout.n_rows * (basis.width - basis.linear.coded_width + 4) ** 2
    count = min(
        layout.n_rows // CHUNK_ROWS,
        MOST_CHUNKS,
        CHUNK_DOUBLES // size,
        max(work // (1000 * size), 2),
    )
    count = max(count, math.ceil(work / TASK_OPERATIONS))
    if count < 2:
        return indices([0, layout.n_clusters])
    cuts = np.arange(count + 1, dtype=np.int64) * layout.n_rows // count
    return indices(list(dict.fromkeys(layout.starts.searchsorted(cuts).tolist())))


def sums_by_chunk(
    problem: Problem, point: Floats, bounds: Indices, n_rows: int, threads: int | None
) -> Iterator[Floats]:
    """The sums of each chunk, in order. Only small ones are held all at once."""
    count = len(bounds) - 1
    if count == 1:
        return iter(chunk_sums(problem, point, bounds))
    is_small = count * len(point) ** 2 < CHUNK_DOUBLES
    # Handing a task to a thread costs a good part of a light chunk, so a task has several.
    tasks = max(
        TASKS_PER_THREAD * thread_count(threads), n_rows * len(point) ** 2 / TASK_OPERATIONS
    )
    step = max(int(count / tasks), 1) if is_small else 1
    runs = [bounds[k : k + step + 1] for k in range(0, count, step)]
    mapper = fork_join if is_small else in_order
    return itertools.chain.from_iterable(mapper(partial(chunk_sums, problem, point), runs, threads))


def local_passes(
    rows: Rows, problem: Problem, basis: Basis, threads: int | None
) -> Callable[[Floats], Floats]:
    bounds = chunk_bounds(rows.layout, basis)
    threads = threads_for(len(rows), threads)
    return lambda point: functools.reduce(
        operator.iadd, sums_by_chunk(problem, point, bounds, len(rows), threads)
    )


def pass_at_point(rows: Rows, equations: Equations, point: Floats) -> Floats:
    return local_passes(rows, equations.problem(rows), equations.basis, 1)(point)


def _pass_at(
    rows: Rows,
    equations: Equations,
    coefficients: Floats,
    threads: int | None,
    with_meat: bool,
    bread: Floats | None,
    knows_information: bool,
) -> Floats:
    problem = equations.problem(rows)
    return local_passes(rows, problem, equations.basis, threads)(
        problem.point(coefficients, with_meat, bread, knows_information)
    )


def evaluate(
    data: Dataset,
    equations: Equations,
    coefficients: Floats,
    threads: int | None = 1,
    with_meat: bool = True,
    bread: Floats | None = None,
    information: Floats | None = None,
) -> Sums:
    """One pass over the data. The score has any term of Firth's only if the `bread` is given.

    A pass that is given its `information` is much quicker.
    """
    total = data.total(
        _pass_at, equations, coefficients, threads, with_meat, bread, information is not None
    )
    sums = Sums.of(*unpack(total, equations.basis.width, not equations.weighting))
    return sums if information is None else sums._replace(information=information)


def predictor(
    rows: Rows, basis: Basis, coefficients: Floats, threads: int | None, exponentiates: bool = False
) -> Floats:
    """The linear predictor without any offset, or its exponential."""
    columns, starts = basis.columns(rows), rows.layout.starts
    out = np.empty(len(rows))

    def fill(first: int, last: int) -> None:
        columns.write_times(coefficients, out, starts[first], starts[last], exponentiates)

    rows.layout.by_run(fill, threads)
    return out


def pearson_rows(
    rows: Rows, equations: Equations, coefficients: Floats, threads: int | None = 1
) -> Rows:
    """The clusters alone, with their Pearson residuals as the response."""
    if (
        equations.family.is_linear
        and rows.weights is None
        and not equations.effects
        and equations.covariance.variances(rows.layout) is None
    ):
        residuals = predictor(rows, equations.basis, -coefficients, threads)
        residuals += rows.response
        if rows.offset is not None:
            residuals -= rows.offset
    else:
        residuals = equations.row_values(rows, coefficients).pearson.copy()
    return Rows(
        np.empty((len(rows), 0)),
        {},
        rows.layout,
        residuals,
        sampling=rows.sampling,
        is_planned=rows.is_planned,
    )


class Curvature(NamedTuple):
    """How the coefficients' covariance answers to the covariance parameters of a likelihood.

    In the notation of Kenward and Roger, `sensitivities` has each P_a, and `correction` is the sum
    of W_ab (Q_ab - P_a P_b). Both are in the coordinates that make the information of the
    coefficients, and the observed information of the parameters, identities.
    """

    sensitivities: Floats
    correction: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """`equations` hold the fitted family and covariance, and `posed` what was asked of the core.

    `information` and `meat` are unscaled and leave out the penalty. `df_lost` is taken from the
    moments' denominators, and `point` restarts the solver from here.
    """

    data: Dataset
    equations: Equations
    posed: Equations
    coefficients: Floats
    information: Floats
    meat: Floats
    scale: float
    converged: bool = True
    n_iter: int = 1
    penalty: Floats | None = None
    df_lost: float = 0.0
    point: Floats | None = None
    notes: tuple[Note, ...] = ()
    outcome: Outcome = Outcome.CONVERGED
    curvature: Curvature | None = None

    def __post_init__(self) -> None:
        # A stored fit of an earlier release says only whether it converged.
        if not self.converged and self.outcome == Outcome.CONVERGED:
            object.__setattr__(self, "outcome", Outcome.ITERATION_LIMIT)

    @property
    def failure(self) -> Outcome | None:
        """The outcome, if the equations were not solved. Such a refit does not count."""
        return None if self.converged and self.outcome != Outcome.BOUNDARY else self.outcome

    def ended(self, ending: Ending, notes: Iterable[Note]) -> Solution:
        """As the last solution of an outer loop. One that solved the loop keeps its own outcome."""
        return replace(
            self,
            converged=ending.settled or (self.converged and ending.outcome == self.outcome),
            n_iter=ending.n_iter,
            outcome=self.outcome if ending.outcome == Outcome.CONVERGED else ending.outcome,
            notes=tuple(dict.fromkeys([*self.notes, *notes])),
        )

    @property
    def basis(self) -> Basis:
        return self.equations.basis

    @property
    def penalized_information(self) -> Floats:
        return self.information if self.penalty is None else self.information + self.penalty

    def rounding(self) -> float:
        """The rounding error of the fitted values, in residual standard deviations."""
        size = abs(float(self.coefficients @ self.information @ self.coefficients))
        return 1e-14 * (max(size, 0) / max(self.scale * self.data.facts.n_rows, TINY)) ** 0.5

    def by_row(self, purpose: str = "") -> RowValues:
        return self.equations.row_values(self.data.rows(purpose), self.coefficients)


@digest
def _own_events(rows: Rows) -> Floats:
    return _events(rows, None)


def _events(rows: Rows, responses: Floats | None) -> Floats:
    y = rows.response if responses is None else responses
    weights: Any = 1 if rows.weights is None else rows.weights
    weights = weights if rows.sampling is None else weights * (rows.sampling > 0)
    if responses is None and np.ndim(weights) == 0:
        events = y.sum()
        return np.array([events, len(y) - events])
    return np.array([np.nansum(each * weights, axis=-1) for each in (y, 1 - y)])


def count_events(data: Dataset, family: MeanVariance, responses: Floats | None = None) -> Any:
    """The events, or if they are fewer the failures. Infinite for a continuous response.

    They are those of the data's own response, or of each row of `responses`.
    """
    if not family.has_unit_scale:
        return math.inf if responses is None else np.full(len(responses), np.inf)
    events, others = (
        data.total(_own_events) if responses is None else data.total(_events, responses)
    )
    return np.minimum(events, others) if family.is_binomial else events
