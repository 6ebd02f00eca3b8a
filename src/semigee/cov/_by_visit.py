"""One variance for each visit, around any correlation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from semigee._base import limits
from semigee._base.capabilities import VISIT_VARIANCE
from semigee._base.notes import Note
from semigee._base.types import Floats
from semigee._core.whiten import Whitener
from semigee._data.clustered.dataset import ClusterFacts
from semigee._data.clustered.rows import Layout
from semigee.cov._dense import Entries
from semigee.cov._interface import Covariance
from semigee.cov._visits import visit_of

# The likelihood's information has the fourth power of the visits as its size.
MOST_VISITS = 40


@dataclass(frozen=True, eq=False)
class VisitVariances(Covariance):
    """`values` are the variances at the `visits`; None while they are to be estimated."""

    inner: Covariance
    visits: Floats | None = None
    values: Floats | None = None

    name = "by visit"

    def __post_init__(self) -> None:
        moments = "residuals" if self.inner.moments_from or not self.inner.is_free else None
        vars(self).update(
            name=self.inner.name,
            moments_from=moments,
            has_linear_cost=self.inner.has_linear_cost,
            is_independent=self.inner.is_independent,
        )

    @property
    def correlation_part(self) -> Covariance:
        return self.inner

    @property
    def params(self) -> dict[str, Any]:
        return self.inner.params

    @property
    def subgroup(self) -> Any:
        return self.inner.subgroup

    @property
    def features(self) -> set[str]:
        with_subgroups = {"variance='visit' with subgroups"} if self.subgroup is not None else set()
        return self.inner.features | {VISIT_VARIANCE} | with_subgroups

    def count_parameters(self, facts: ClusterFacts) -> int:
        return len(self.inner.axes(facts, 1.0)) + len(np.asarray(self.visits))

    def times(self, layout: Layout, values: Floats) -> Floats:
        return self.inner.times(layout, values)

    @property
    def is_free(self) -> bool:
        return self.values is None

    def prepared(self, facts: ClusterFacts) -> Self:
        cure = "Round the times to visits, or use variance='smooth'."
        limits.check("Visits, for variance='visit'", len(facts.distinct_times), MOST_VISITS, cure)
        return replace(self, inner=self.inner.prepared(facts), visits=facts.visits)

    def check(self, facts: ClusterFacts) -> None:
        self.inner.check(facts)

    def notes(self) -> list[Note]:
        return self.inner.notes()

    def correlation(self, later: Floats, earlier: Floats) -> Floats:
        return self.inner.correlation(later, earlier)

    def entries(self, layout: Layout) -> Entries:
        return self.inner.entries(layout)

    def at_lags(self, lags: Floats) -> Floats | None:
        return self.inner.at_lags(lags)

    def whitener(self, layout: Layout) -> Whitener:
        return self.inner.whitener(layout)

    @property
    def pinned_scale(self) -> float | None:
        return None if self.values is None else float(self.values.mean())

    def variances(self, layout: Layout) -> Floats | None:
        assert self.visits is not None and self.values is not None
        return (self.values / self.values.mean())[visit_of(layout.clock(), self.visits)]
