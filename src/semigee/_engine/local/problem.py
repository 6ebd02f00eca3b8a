"""Local polynomial fits: exact running sums where they apply, and node by node elsewhere."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from semigee._base.errors import DataError
from semigee._base.families import LEAST_SQUARES, MeanVariance
from semigee._base.notes import Note, note
from semigee._base.options import choice, whole
from semigee._base.threads import THREADED_ROWS, fork_join, slices, thread_count, threads_for
from semigee._base.types import Floats, Indices, indices, ranks_in
from semigee._core.interpolation import interpolate, place
from semigee._core.kernel import KERNELS
from semigee._core.local import LocalEquations
from semigee._core.smoother import Smoother
from semigee._core.sorting import take_rows
from semigee._core.windows import CorrelatedEquations, IndependentEquations
from semigee._data.clustered.rows import Layout
from semigee.cov._interface import Covariance
from semigee.cov._serial import INDEPENDENT

# Every distinct value is a node while the rows in all their windows number at most this.
EXACT_WORK = 4_000_000
# Otherwise there are this many nodes to a bandwidth, with straight lines between them.
NODES_PER_BANDWIDTH = 20
NODE_TASK_ROWS = 20_000_000
# (R(K) / mu_2(K)^2)^(1/5): bandwidths in these proportions smooth alike.
CANONICAL = dict(zip(KERNELS, (1.7188, 2.0362, 1.8882, 1.3510, 0.7764)))


Made = TypeVar("Made")


class Window(NamedTuple):
    bandwidth: float
    kernel: str = "epanechnikov"
    degree: int = 1

    @classmethod
    def checked(cls, kernel: Any, degree: Any) -> Window:
        """A window whose bandwidth is still to be set."""
        return cls(1.0, choice("kernel", kernel, KERNELS), whole("degree", degree, 0, 1))


@dataclass(frozen=True, eq=False)
class NodeFit:
    """`alpha` has the levels and then the slopes per width; `derivative` is its slope in beta."""

    nodes: Floats
    widths: Floats
    alpha: Floats
    derivative: Floats


class Interpolation(NamedTuple):
    """Linear interpolation from sorted nodes to points."""

    left: Indices
    right: Indices
    share: Floats

    @classmethod
    def of(cls, nodes: Floats, points: Floats) -> Interpolation:
        return cls(*place(*(np.ascontiguousarray(each, float) for each in (nodes, points))))

    def __call__(self, values: Floats) -> Floats:
        return self._applied(values, len(values), False)

    def transposed(self, values: Floats, n_nodes: int) -> Floats:
        return self._applied(values, n_nodes, True)

    def _applied(self, values: Floats, n_nodes: int, transposed: bool) -> Floats:
        flat = np.ascontiguousarray(values, float).reshape(len(values), math.prod(values.shape[1:]))
        found = interpolate(*self, flat, n_nodes, transposed)
        return found.reshape(len(found), *values.shape[1:])


@dataclass(frozen=True, eq=False)
class LocalProblem:
    """Rows in cluster order, regressed on `by` within windows of `t`."""

    name: str
    t: Floats
    by: Floats
    y: Floats
    weights: Floats | None
    layout: Layout
    window: Window
    family: MeanVariance = LEAST_SQUARES
    covariance: Covariance = INDEPENDENT
    symmetric: bool = True
    threads: int | None = 1
    order: Indices = field(default_factory=lambda: np.empty(0, dtype=np.int64))

    def __post_init__(self) -> None:
        if not len(self.order):
            object.__setattr__(self, "order", indices(np.argsort(self.t)))

    @cached_property
    def sorted_t(self) -> Floats:
        return self.t.take(self.order)

    @property
    def has_running_sums(self) -> bool:
        plain = self.family.is_linear and self.covariance.is_independent
        return plain and self.window.kernel != "gaussian"

    @cached_property
    def is_constant(self) -> bool:
        """Whether the only regressor is 1."""
        return self.by.shape[1] == 1 and bool((self.by == 1).all())

    @property
    def has_plain_lines(self) -> bool:
        """Whether its fits are local lines under a kernel that is one polynomial."""
        return self.is_constant and self.window.degree == 1 and self.window.kernel != "triangular"

    @property
    def n_local(self) -> int:
        return self.by.shape[1] * (self.window.degree + 1)

    def is_same_as(self, other: LocalProblem) -> bool:
        """Whether both are the local fits of one data set under independence."""
        arrays = ("t", "by", "y", "weights")
        return (
            all(getattr(self, name) is getattr(other, name) for name in arrays)
            and (self.window, self.family.codes) == (other.window, other.family.codes)
            and self.covariance.is_independent
            and other.covariance.is_independent
        )

    def at_bandwidth(self, bandwidth: float) -> LocalProblem:
        return replace(self, window=self.window._replace(bandwidth=bandwidth))

    def _as_arranged(self, values: Any) -> Any:
        """Without a correlation, the core gets the rows in the order of t, so that a window is one
        run in memory."""
        is_moved = values is not None and self.covariance.is_independent
        return take_rows(values, self.order) if is_moved else values

    @cached_property
    def _arranged(self) -> tuple[Any, ...]:
        """For the core: t, by, y, weights, cluster and order."""
        by = self.by if self.is_constant else self._as_arranged(self.by)
        t, y, weights = map(self._as_arranged, (self.t, self.y, self.weights))
        clusters = self.layout.cluster_of_row()
        if not self.covariance.is_independent:
            return t, by, y, weights, clusters, self.order
        return t, by, y, weights, clusters.take(self.order), np.arange(len(t), dtype=np.int64)

    @cached_property
    def _made(self) -> dict[str, tuple[Floats, Any]]:
        return {}

    def _kept(self, name: str, source: Floats, make: Callable[[], Made]) -> Made:
        """What was last made of this very array, since iterations ask for it again and again."""
        if name not in self._made or self._made[name][0] is not source:
            self._made[name] = source, make()
        return cast(Made, self._made[name][1])

    def from_nodes(self, nodes: Floats) -> Interpolation:
        return self._kept("lines", nodes, lambda: Interpolation.of(nodes, self.t))

    def _equations(self, known: Floats) -> LocalEquations:
        t, by, y, weights, clusters, order = self._arranged
        whitener = self.covariance.whitener(self.layout)
        _, kernel, degree = self.window
        own = self._kept("known", known, lambda: self._as_arranged(known))
        arrays = (t, by, y, weights, own, order, clusters)
        kind = IndependentEquations if self.covariance.is_independent else CorrelatedEquations
        return kind(whitener, self.family.codes, *arrays, kernel, degree, self.symmetric)

    def influence(self, known: Floats, fit: NodeFit, picks: Floats, power: float) -> Floats:
        """Each cluster's term in picks @ alpha (nodes x picks x clusters)."""
        return self._equations(known).influence(fit.nodes, fit.widths, fit.alpha, picks, power)

    def transposed(self, known: Floats, fit: NodeFit, loads: Floats) -> Floats:
        """The derivative, in each response, of the rows' local levels times their `loads`."""
        at_nodes = self.from_nodes(fit.nodes).transposed(loads, len(fit.nodes))

        def of_nodes(part: slice) -> Floats:
            nodes = fit.nodes[part], fit.widths[part], fit.alpha[part]
            return self._equations(known).transposed(*nodes, at_nodes[part])

        # Each part has a result as long as the rows, so there are at most two.
        size = len(fit.nodes) // 2 + 1 if len(self.t) >= THREADED_ROWS else len(fit.nodes)
        found, *rest = fork_join(of_nodes, slices(len(fit.nodes), size), self.threads)
        for other in rest:
            found += other
        if not self.covariance.is_independent:
            return found
        return found.T.take(ranks_in(self.order), axis=1).T

    def nodes_for(self, points: Floats, density: int = NODES_PER_BANDWIDTH) -> Floats:
        """The distinct points, or if that is too much work a subset that is dense enough."""
        distinct = distinct_of(self.sorted_t) if points is self.t else np.unique(points)
        h = self.window.bandwidth
        reach = h * (8.5 if self.window.kernel == "gaussian" else 1)
        if len(distinct) * len(self.t) <= EXACT_WORK:
            return distinct
        sample = distinct[:: len(distinct) // 1000 + 1]
        t = self.sorted_t
        inside = t.searchsorted(sample + reach, "right") - t.searchsorted(sample - reach)
        if inside.mean() * len(distinct) <= EXACT_WORK:
            return distinct
        spacing = min(h, distinct[-1] - distinct[0]) / density
        jumps = np.diff(np.floor((distinct - distinct[0]) / spacing)) if spacing else np.empty(0)
        return distinct[np.append(True, jumps > 0) | np.append(jumps > 1, True)]

    def solve(
        self,
        nodes: Floats,
        known: Floats,
        z: Floats,
        alpha: Floats | None = None,
        widths: Floats | None = None,
    ) -> NodeFit:
        """The local fits at the nodes, from `alpha`, widening windows where they have none."""
        widths = np.full(len(nodes), self.window.bandwidth) if widths is None else widths.copy()
        alpha = (
            np.zeros((len(nodes), self.n_local)) if alpha is None else np.array(alpha, order="C")
        )
        count = thread_count(threads_for(len(self.t) * len(nodes) // 20, self.threads))
        # A helper thread cannot be interrupted, so its parts must be short.
        most = len(nodes) if count == 1 else max(NODE_TASK_ROWS // len(self.t), 8)
        parts = slices(len(nodes), min(-(-len(nodes) // count), most))

        def by_column() -> Floats:
            is_moved = self.covariance.is_independent
            return take_rows(z, self.order, by_column=True) if is_moved else z.T.copy()

        columns = self._kept("z", z, by_column)

        idle: list[LocalEquations] = []

        def solve_part(part: slice) -> Floats:
            try:
                equations = idle.pop()
            except IndexError:
                equations = self._equations(known)
            found = equations.solve(nodes[part], widths[part], alpha[part], columns)
            idle.append(equations)
            return found

        derivatives = [
            np.empty((0, self.n_local, z.shape[1])),
            *fork_join(solve_part, parts, count),
        ]
        if np.isnan(alpha).any():
            where = nodes[np.argmax(np.isnan(alpha[:, 0]))]
            raise DataError(
                f"The local fit at {self.name} = {where:g} has no solution at any bandwidth: its "
                "terms are collinear there, or predict the response perfectly."
            )
        return NodeFit(nodes, widths, alpha, np.concatenate(derivatives))

    def least_squares(self, right: Floats, at: Floats | None = None) -> tuple[Floats, int]:
        """Local levels of each column (points x by x columns), and how many windows were widened.

        `at` is by default the rows' own t. Thin windows go to the node solver.
        """
        points = self.t if at is None else at
        levels: Floats
        if not self.has_running_sums:
            levels = np.full((len(points), self.by.shape[1], right.shape[1]), np.nan)
        elif at is not None and (at[1:] >= at[:-1]).all():
            levels = self.running_sums(right, at)
        else:
            order = self.order if at is None else np.argsort(at)
            found = self.running_sums(right, points.take(order))
            levels = take_rows(found.reshape(len(found), -1), ranks_in(order)).reshape(found.shape)
        thin = np.flatnonzero(np.isnan(levels[:, 0, 0]))
        if not len(thin):
            return levels, 0
        nodes = self.nodes_for(points[thin])
        fit = self.solve(nodes, np.zeros(len(self.t)), right)
        levels[thin] = Interpolation.of(nodes, points[thin])(-fit.derivative[:, : self.by.shape[1]])
        return levels, int((fit.widths > self.window.bandwidth).sum())

    def smoother(self, right: Floats, rows: Indices, may_be_constant: bool = True) -> Smoother:
        """A smoother of the columns of `right`, from these sorted rows."""
        constant = may_be_constant and self.is_constant
        by = None if constant else self.by.take(rows, axis=0)
        weights = None if self.weights is None else self.weights[rows]
        return Smoother(self.t[rows], by, take_rows(right, rows), weights, *self.window)

    def running_sums(self, right: Floats, points: Floats, clusters: Any = None) -> Floats:
        """The local fits at sorted points, from running sums. NaN where a window is thin."""
        smoother = self.smoother(right, self.order, clusters is None)

        def levels(part: slice) -> Floats:
            own = None if clusters is None else (clusters[0][part], *clusters[1:])
            return smoother.rescaled(self.window.bandwidth).levels(points[part], own)

        # The split depends on the data alone, so that threads do not change the bits.
        parts = slices(len(points), max(-(-len(points) // 4), 50_000)) or [slice(0, 0)]
        return np.concatenate(fork_join(levels, parts, self.threads))


def distinct_of(ordered: Floats) -> Floats:
    """`np.unique`, for values that are sorted already."""
    return ordered[np.append(True, ordered[1:] != ordered[:-1])]


def widening_notes(count: int, name: str, keyword: str = "bandwidth") -> list[Note]:
    return (
        [note("widened", count=count, plural="s" * (count > 1), name=name, keyword=keyword)]
        if count
        else []
    )
