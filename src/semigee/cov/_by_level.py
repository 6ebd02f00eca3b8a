"""A covariance with parameters of its own for each level of a cluster-level column."""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from semigee._base import limits
from semigee._base.capabilities import COV_BY
from semigee._base.errors import DataError, UnsupportedError
from semigee._base.notes import Note
from semigee._base.types import Floats, Indices
from semigee._core.whiten import Whitener
from semigee._data.clustered.dataset import ClusterFacts, facts_of
from semigee._data.clustered.rows import Layout, Rows
from semigee._data.columns.column import Column, coded
from semigee.cov._dense import Entries, whitening_triangles
from semigee.cov._interface import Covariance
from semigee.cov._structure import Structure, read_covariance, structure_of


@dataclass(frozen=True, eq=False)
class LevelCovariances(Covariance):
    """Level k has the covariance parts[k] with the scale scales[k], which is None while it is free.

    The rows have their level's entry of `keys` in `Layout.subgroups`. Until the levels are known,
    there is one part and no key.
    """

    column: Any
    parts: tuple[Covariance, ...]
    keys: tuple[int, ...] = ()
    labels: tuple[Any, ...] = ()
    scales: tuple[float, ...] | None = None

    name = "by level"

    def __post_init__(self) -> None:
        first = self.parts[0]
        vars(self).update(
            moments_from="residuals" if first.moments_from or not first.is_free else None,
            is_independent=first.is_independent,
            depends_on_order=first.depends_on_order,
        )

    @property
    def _called(self) -> str:
        return repr(self.column) if isinstance(self.column, str) else "cov_by"

    @property
    def params(self) -> dict[str, Any]:
        levels = {
            label: structure_of(part.correlation_part)
            for label, part in zip(self.labels, self.parts)
        }
        return {"levels": levels, "scales": dict(zip(self.labels, self.scales or ()))}

    @property
    def grid(self) -> tuple[Any, ...]:
        return self.scales or (), tuple(self.params["levels"].items())

    @property
    def is_free(self) -> bool:
        return self.scales is None

    @property
    def subgroup(self) -> Any:
        return self.column

    @property
    def features(self) -> set[str]:
        return self.parts[0].features | {COV_BY}

    @property
    def pinned_scale(self) -> float | None:
        return None if self.scales is None else float(np.mean(self.scales))

    def by_level(self, scale: float) -> list[tuple[str, Covariance, float]]:
        return list(
            zip(map(str, self.labels), self.parts, self.scales or [scale] * len(self.parts))
        )

    def with_levels(self, rows: Rows, column: Column) -> Self:
        """With a free part for each level that these rows have. `column` has all the input's
        rows."""
        keys = np.asarray(rows.layout.subgroups)
        varies = rows.layout.varies_within(keys)
        if varies.any():
            cluster = rows.layout.label(rows.layout.cluster_of_row()[varies.argmax()])
            raise DataError(
                f"cov_by needs one level for each cluster, but {self._called} varies inside "
                f"cluster {cluster}."
            )
        levels, codes = coded(column.take(rows.positions))
        used, firsts = np.unique(codes, return_index=True)
        limits.check(
            f"Levels of {self._called}", len(used), limits.COVARIANCE_LEVELS, "Merge some."
        )
        return replace(
            self,
            parts=self.parts[:1] * len(used),
            keys=tuple(keys[firsts].tolist()),
            labels=tuple(levels[used].tolist()),
        )

    def clusters_by_level(self, layout: Layout) -> list[Indices]:
        if layout.subgroups is None:
            raise UnsupportedError(
                f"This covariance depends on {self._called}. Use fit.covariance_matrix."
            )
        own = layout.subgroups[layout.starts[:-1]]
        found = [np.flatnonzero(own == key) for key in self.keys]
        if sum(map(len, found)) < len(own):
            raise DataError(
                f"{self._called} has a level that the fit lacks. It has {list(self.labels)}."
            )
        return found

    def _facts(self, facts: ClusterFacts) -> list[ClusterFacts]:
        (layout,) = facts.map(operator.attrgetter("layout"))
        return [facts_of(layout.take(clusters)[0]) for clusters in self.clusters_by_level(layout)]

    def prepared(self, facts: ClusterFacts) -> Self:
        if not self.is_free:
            return self
        parts = []
        for label, part, own in zip(self.labels, self.parts, self._facts(facts)):
            parts.append(part.prepared(own))
            needed = own.max_size + 1 if part.correlation_part.is_tabled else 2
            if own.n_clusters < needed or own.n_rows <= parts[-1].count_parameters(own):
                raise DataError(
                    f"The level {label!r} of {self._called} has {own.n_clusters} clusters, too few "
                    "for a covariance of its own. Merge it with another, or use a simpler "
                    "structure."
                )
        return replace(self, parts=tuple(parts))

    def count_parameters(self, facts: ClusterFacts) -> int:
        return sum(part.count_parameters(own) for part, own in zip(self.parts, self._facts(facts)))

    def notes(self) -> list[Note]:
        return [
            each._replace(part=f"level {label}")
            for label, part in zip(self.labels, self.parts)
            for each in part.notes()
        ]

    def variances(self, layout: Layout) -> Floats:
        found = np.empty(layout.n_rows)
        for part, scale, clusters in zip(
            self.parts, self.scales or (), self.clusters_by_level(layout)
        ):
            own, rows = layout.take(clusters)
            relative = part.variances(own)
            found[rows] = scale * (1 if relative is None else relative)
        return found / (self.pinned_scale or 1.0)

    def entries(self, layout: Layout) -> Entries:
        self.clusters_by_level(layout)
        keys = np.asarray(layout.subgroups)

        def entries(later: Indices, earlier: Indices) -> Floats:
            found = np.empty(len(later))
            for key, part in zip(self.keys, self.parts):
                own = keys[later] == key
                found[own] = part.entries(layout)(later[own], earlier[own])
            return found

        return entries

    def whitener(self, layout: Layout) -> Whitener:
        if self.is_independent:
            return Whitener(layout.starts)
        offsets = np.zeros(layout.n_clusters, dtype=np.int64)
        packed: list[Floats] = []
        for part, clusters in zip(self.parts, self.clusters_by_level(layout)):
            distinct, pattern = layout.take(clusters)[0].patterns
            offsets[clusters] = sum(map(len, packed)) + distinct.triangle_offsets()[pattern]
            packed.append(whitening_triangles(distinct, part.entries(distinct)))
        return Whitener(layout.starts).triangular(offsets, np.concatenate(packed))


@dataclass(frozen=True, eq=False)
class FittedLevels(Structure, implementation=LevelCovariances, by_name=False):
    """The covariance of a fit with `cov_by=`. `levels` and `scales` have each level's, by label."""

    def __repr__(self) -> str:
        return f"ByLevel({self.params['levels']!r})"

    @property
    def params(self) -> dict[str, Any]:
        return read_covariance(self).params
