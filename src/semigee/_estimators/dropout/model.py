"""A spline model that is weighted by the inverse probability of staying in the study."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Self, cast

import numpy as np

from semigee._base.errors import OptionError
from semigee._base.options import Settings, choice, real
from semigee._base.stored import Stored
from semigee._base.types import Floats, Indices
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._engine.diagnosis import SEPARATION
from semigee._engine.estimating import RowValues, Solution
from semigee._engine.solver import solve
from semigee._estimators.spline.model import SplineModel
from semigee._inference.fitted import FittedModel
from semigee._inference.variance.resampling import bootstrap_with, refits_with
from semigee._inference.variance.weighted import WeightedSandwich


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


def weights_for(rows: Rows, staying: Solution, asked: Dropout) -> Floats:
    """For the rows that were seen, or for all the planned ones. `staying` has the same clusters."""
    at_risk = staying.data.rows()
    layout = rows.layout
    chance = staying.by_row().mean
    firsts = at_risk.layout.starts[:-1]
    totals = np.append(0, np.cumsum(np.log(np.where(at_risk.response == 1, chance, 1 - chance))))
    cluster = layout.cluster_of_row()
    place = layout.place_in_cluster()
    n_seen = 1 + np.add.reduceat(at_risk.response, firsts)[cluster]
    through = (
        at_risk.layout.sizes[cluster]
        if asked.level == "cluster"
        else np.minimum(place, at_risk.layout.sizes[cluster])
    )
    weights = np.exp(totals[firsts[cluster]] - totals[firsts[cluster] + through])
    return np.minimum(weights, asked.max_weight or np.inf) * (place < n_seen)


@dataclass(frozen=True, eq=False)
class DropoutRefits:
    """Each refits the model of staying, and then the weighted equations."""

    solution: Solution
    staying: Solution
    asked: Dropout
    settings: Settings

    def _estimate(self, clusters: Indices) -> Floats | None:
        def again(solution: Solution, rows: Rows) -> Solution:
            return solve(
                Dataset(rows), solution.posed, self.settings.for_refits, start=solution.point
            )

        staying = again(self.staying, self.staying.data.rows().take_clusters(clusters))
        rows = self.solution.data.rows().take_clusters(clusters)
        fit = again(self.solution, replace(rows, sampling=weights_for(rows, staying, self.asked)))
        # Where no one left, the chance of staying rightly runs to 1.
        return (
            fit.coefficients
            if fit.converged and (staying.converged or SEPARATION in staying.notes)
            else None
        )

    def draws(self) -> Floats:
        self.solution.data.rows("The bootstrap")
        return bootstrap_with(
            self._estimate,
            self.solution.data.facts.n_clusters,
            self.solution.basis.width,
            self.settings,
        )

    def deletions(self) -> Floats:
        everyone = np.arange(self.solution.data.facts.n_clusters, dtype=np.int64)
        samples = (len(everyone), partial(np.delete, everyone))
        return refits_with(
            self._estimate, samples, self.solution.basis.width, self.settings, "jackknife"
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class DropoutModel(SplineModel):
    """`data` has the rows that were seen. The solution's may be all the planned ones."""

    staying_model: FittedModel
    description: str

    @property
    def staying(self) -> FittedModel:
        return self.staying_model

    @property
    def population(self) -> Dataset:
        return self.solution.data

    def by_row(self, purpose: str) -> RowValues:
        return self.solution.equations.row_values(
            self.data.rows(purpose), self.solution.coefficients
        )

    def facts(self) -> list[tuple[str, str]]:
        return [("Dropout", self.description)]

    def without_rows(self) -> Self:
        light = super().without_rows()
        sandwich = replace(cast(WeightedSandwich, light.sandwich), refits=None)
        return replace(light, sandwich=sandwich, staying_model=self.staying_model.without_rows())
