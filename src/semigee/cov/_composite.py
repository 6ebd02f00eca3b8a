"""Mixtures of structures, and covariances that the user supplies."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from semigee._base.errors import DataError, OptionError
from semigee._base.options import real
from semigee._base.types import Floats, Indices
from semigee._data.clustered.dataset import ClusterFacts
from semigee._data.clustered.rows import Layout, offsets
from semigee.cov._dense import Entries, check_cluster_size, check_dense
from semigee.cov._interface import Axis, Covariance
from semigee.cov._serial import broken_stick
from semigee.cov._structure import Structure, read_covariance, structure_of
from semigee.cov._visits import symmetric_matrix, visit_of


@dataclass(frozen=True, eq=False)
class MixtureCovariance(Covariance):
    components: tuple[Covariance, ...]
    weights: tuple[Any, ...]

    name = "mixture"

    @property
    def params(self) -> dict[str, Any]:
        return {"components": tuple(map(structure_of, self.components)), "weights": self.weights}

    @property
    def is_free(self) -> bool:
        return None in self.weights or any(part.is_free for part in self.components)

    def check(self, facts: ClusterFacts) -> None:
        check_cluster_size(facts.max_size)
        for part in self.components:
            part.check_in_mixture(facts)

    def bind(self, facts: ClusterFacts) -> Self:
        return replace(self, components=tuple(part.bind(facts) for part in self.components))

    def entries(self, layout: Layout) -> Entries:
        parts = [part.entries(layout) for part in self.components]

        def entries(later: Indices, earlier: Indices) -> Floats:
            terms = (w * part(later, earlier) for w, part in zip(self.weights, parts))
            return sum(terms, np.zeros(len(later)))

        return entries

    def axes(self, facts: ClusterFacts, variance: float) -> list[Axis]:
        free = [k for k, weight in enumerate(self.weights) if weight is None]
        return [Axis(f"weight {k + 1}") for k in free[:-1]] + [
            axis._replace(name=f"{part.name} {axis.name}")
            for part in self.components
            for axis in part.axes(facts, variance)
        ]

    def at(self, values: Iterator[float]) -> Self:
        left = 1 - sum(w or 0.0 for w in self.weights)
        shares = iter(broken_stick(values, self.weights.count(None)))
        weights = tuple(left * next(shares) if w is None else w for w in self.weights)
        return replace(
            self, weights=weights, components=tuple(p.at(values) for p in self.components)
        )


@dataclass(frozen=True, eq=False)
class Mixture(Structure, implementation=MixtureCovariance, by_name=False):
    """A convex combination of correlation structures (Fan, Huang and Li, section 2.2).

    Parameters
    ----------
    components
        Two or more names or structures. Their free parameters are estimated with the weights.
    weights
        One for each component, summing to 1, with None for those to estimate. By default all are.

    Examples
    --------
    >>> mix = sg.cov.Mixture([sg.cov.Exchangeable(0.4), sg.cov.AR1(0.8)], [0.5, 0.5])
    >>> mix.matrix([0, 1])[0]
    array([1. , 0.6])
    """

    components: Any
    weights: Any = None

    def _implemented(self) -> Covariance:
        return MixtureCovariance(tuple(map(read_covariance, self.components)), self.weights)

    def __post_init__(self) -> None:

        if not isinstance(self.components, list | tuple) or len(self.components) < 2:
            raise OptionError("A mixture needs a list of two or more structures.")
        given = [None] * len(self.components) if self.weights is None else list(self.weights)
        weights = tuple(None if w is None else real("A weight", w, 0, 1, "[]") for w in given)
        total = sum(w or 0.0 for w in weights)
        too_little = None not in weights and total < 1 - 1e-9
        if len(weights) != len(self.components) or total > 1 + 1e-9 or too_little:
            raise OptionError("A mixture needs one weight for each component, and a sum of 1.")
        object.__setattr__(
            self,
            "components",
            tuple(structure_of(read_covariance(each)) for each in self.components),
        )
        object.__setattr__(self, "weights", weights)


@dataclass(frozen=True, eq=False)
class FixedCovariance(Covariance):
    """A matrix has a row for each of the `visits`. It goes `by_position` where every cluster
    fills it at times of its own."""

    source: Any
    visits: Floats | None = None
    by_position: bool = False

    name = "fixed"

    @property
    def params(self) -> dict[str, Any]:
        return {"source": self.source}

    @property
    def grid(self) -> tuple[Any, ...]:
        if callable(self.source) or self.by_position:
            return ()
        return tuple(self._times.tolist())

    @property
    def _times(self) -> Floats:
        return np.arange(float(len(self.source))) if self.visits is None else self.visits

    @property
    def is_free(self) -> bool:
        return False

    def check(self, facts: ClusterFacts) -> None:
        check_cluster_size(facts.max_size)

    def bind(self, facts: ClusterFacts) -> Self:
        if callable(self.source) or self.visits is not None or self.by_position:
            return self
        size = len(self.source)
        if not facts.has_times:
            needed = max(facts.max_size, size)
            bound = replace(self, visits=self._times)
        elif list(facts.counts.sizes) == [size] and len(facts.distinct_times) != size:
            needed = size
            bound = replace(self, by_position=True)
        else:
            needed = len(facts.visits)
            bound = replace(self, visits=facts.visits)
        if needed != size:
            raise DataError(
                f"The fixed matrix has {size} rows, but the data has {needed} distinct times or "
                "positions. Give one row for each, or a function of the times."
            )
        return bound

    def _table(self, layout: Layout) -> tuple[Floats, Indices, Indices]:
        """Flat matrices, and for each row where its line begins and which entry is its own."""
        if not callable(self.source):
            size = len(self.source)
            clock = layout.place_in_cluster().astype(float) if self.by_position else layout.clock()
            place = visit_of(clock, self._times)
            return self.source.ravel(), place * size, place
        distinct, pattern = layout.patterns
        check_dense(distinct)
        clocks = np.split(distinct.clock(), distinct.starts[1:-1]) if layout.n_rows else []
        flat = np.concatenate([np.empty(0), *map(self._evaluate, clocks)])
        cluster = layout.cluster_of_row()
        place = layout.place_in_cluster()
        first = offsets(distinct.sizes**2)[pattern][cluster]
        return flat, first + place * layout.sizes[cluster], place

    def _evaluate(self, times: Floats) -> Floats:
        matrix = _covariance(self.source(times.copy()))
        if len(matrix) != len(times):
            raise OptionError(f"The function gave {len(matrix)} rows for {len(times)} times.")
        return matrix.ravel()

    def variances(self, layout: Layout) -> Floats | None:
        flat, line, place = self._table(layout)
        return flat[line + place]

    def entries(self, layout: Layout) -> Entries:
        flat, line, place = self._table(layout)
        sd = np.sqrt(flat[line + place])
        return lambda later, earlier: flat[line[later] + place[earlier]] / (sd[later] * sd[earlier])


@dataclass(frozen=True, eq=False)
class Fixed(Structure, implementation=FixedCovariance, by_name=False):
    """A correlation that you supply, or a covariance known up to the fit's scale.

    Parameters
    ----------
    source
        A matrix with a row for each distinct time, in order, or for each position in a cluster
        when there is no `time`. Or a function from a cluster's sorted times to its matrix, which
        is called once for each distinct set of times.

    Examples
    --------
    >>> bell = sg.cov.Fixed(lambda t: np.exp(-np.subtract.outer(t, t) ** 2))
    >>> bell.matrix([0, 1])[0].round(3)
    array([1.   , 0.368])
    """

    source: Any

    @property
    def params(self) -> dict[str, Any]:
        """Empty: nothing is estimated."""
        return {}

    def __post_init__(self) -> None:
        if not callable(self.source):
            matrix = _covariance(self.source)
            matrix.flags.writeable = False
            object.__setattr__(self, "source", matrix)


def _covariance(values: Any) -> Floats:
    matrix = symmetric_matrix("A fixed covariance", values)
    if np.isnan(matrix).any() or (np.diag(matrix) <= 0).any():
        raise OptionError("A fixed covariance needs finite entries and a positive diagonal.")
    return matrix
