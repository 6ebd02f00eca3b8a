"""The weights for dropout, and refits that estimate them again."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from semigee._base.errors import OptionError
from semigee._base.options import Settings, choice, real
from semigee._base.stored import Stored
from semigee._base.types import Floats, Indices
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Layout, Rows
from semigee._engine.estimating import Solution
from semigee._engine.fitting import ModelSpec, refit
from semigee._engine.outcome import Outcome
from semigee._inference.variance.resampling import refitted


@dataclass(frozen=True)
class Dropout(Stored):
    """How to weight for dropout, as the argument `dropout` of `gee`.

    Parameters
    ----------
    formula
        For the log odds of staying, at each visit that follows one that was made. It may hold
        smooths, and `previous(column)` for a column at that earlier visit.
    level
        `"observation"` weights each row by one over its probability of being seen. `"cluster"`
        weights each subject by one over the probability of leaving when it did.
    max_weight
        Truncates the weights.
    gaps
        If a subject misses a visit and comes to a later one: `"raise"`, or `"cut"` it at the gap.

    Examples
    --------
    >>> seen = data[(data.visit < 2) | (data.id % 4 > 0)]
    >>> staying = sg.Dropout("~ previous(y)", max_weight=10)
    >>> sg.gee("y ~ visit", seen, groups="id", time="visit", dropout=staying).dropout.names
    ['Intercept', 'previous(y)']
    """

    formula: str
    level: str = "observation"
    max_weight: float | None = None
    gaps: str = "raise"

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str):
            raise OptionError(
                f"dropout is a formula such as '~ previous(y) + arm', not {self.formula!r:.60}."
            )
        vars(self).update(
            level=choice("level", self.level, ("observation", "cluster")),
            gaps=choice("gaps", self.gaps, ("raise", "cut")),
            max_weight=None
            if self.max_weight is None
            else real("max_weight", self.max_weight, 1, ends="[)"),
        )


def _cells(layout: Layout) -> tuple[Indices, Indices]:
    """Each row's subject, and its place among that subject's rows."""
    if layout.subgroups is None:
        return layout.cluster_of_row(), layout.place_in_cluster()
    return layout.subgroup_of_row, layout.within_cluster(layout.period_of_row)


def weights_for(layout: Layout, staying: Solution, asked: Dropout) -> Floats:
    """For the rows that were seen, or for all the planned ones. `staying` has the same subjects."""
    at_risk = staying.data.rows()
    chance = staying.by_row().mean
    subject, place = _cells(at_risk.layout)
    logs = np.zeros((subject.max() + 1, place.max() + 2))
    logs[subject, place + 1] = np.log(np.where(at_risk.response == 1, chance, 1 - chance))
    n_seen = 1 + np.bincount(subject, at_risk.response)
    subject, place = _cells(layout)
    through = -1 if asked.level == "cluster" else np.minimum(place, logs.shape[1] - 1)
    weights = np.exp(-logs.cumsum(axis=1)[subject, through])
    return np.minimum(weights, asked.max_weight or np.inf) * (place < n_seen[subject])


def standing_for_missed(seen: Rows, staying: Solution, asked: Dropout) -> Rows:
    """The rows that were seen, each standing for those like it that were not, whatever the
    `level`."""
    return replace(
        seen, sampling=weights_for(seen.layout, staying, replace(asked, level="observation"))
    )


@dataclass(frozen=True, eq=False)
class DropoutRefits:
    """Each refits the model of staying, and then the weighted equations.

    A categorical response has a `spec` of its own, and a `layout` with fewer rows than its
    equations.
    """

    solution: Solution
    staying: Solution
    asked: Dropout
    settings: Settings
    spec: ModelSpec | None = None
    layout: Layout | None = None

    def _rows(self, clusters: Indices) -> Rows | None:
        at_risk = Dataset(self.staying.data.rows().take_clusters(clusters))
        staying = refit(
            ModelSpec.of(self.staying.posed, self.settings.for_refits), self.staying, data=at_risk
        )
        # Where no one left, the chance of staying rightly runs to 1.
        if staying.failure not in (None, Outcome.SEPARATION):
            return None
        rows = self.solution.data.rows().take_clusters(clusters)
        weights = weights_for(
            self.layout.take(clusters)[0] if self.layout else rows.layout, staying, self.asked
        )
        return replace(rows, sampling=np.repeat(weights, len(rows) // len(weights)))

    def replicates(self, method: str) -> Floats:
        spec = self.spec or ModelSpec.of(self.solution.posed, self.settings)
        return refitted(method, self.solution, spec, self._rows)
