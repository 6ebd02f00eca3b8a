"""The sandwich of equations with weights on one side.

The information is then not symmetric, and the working model says nothing of the variance. If the
weights come from a model of staying, each cluster's score is first replaced by its residual on
that model's scores (Robins, Rotnitzky and Zhao, Analysis of semiparametric regression models for
repeated outcomes in the presence of missing data).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np

from semigee._base.types import Floats, Indices
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._engine.estimating import Equations, Solution
from semigee._inference.variance.resampling import jackknife, replicate_covariance
from semigee._inference.variance.sandwich import MANY_CLUSTERS, Refits, Sandwich
from semigee._inference.variance.types import Sampling, VarianceType


@dataclass(frozen=True, eq=False)
class WeightedSandwich(Sandwich):
    """`staying` has orthonormal columns that span the clusters' scores in the model of staying."""

    staying: Floats | None = None

    def on(self, solution: Solution) -> Sandwich:
        return WeightedSandwich(solution, self.settings, staying=self.staying)

    def supports(self, variance: VarianceType) -> bool:
        return variance.refits or variance.power_in_core == 0

    def _residual(self, scores: Floats) -> Floats:
        return scores if self.staying is None else scores - self.staying @ (self.staying.T @ scores)

    def meat_at(
        self, data: Dataset, equations: Equations, coefficients: Floats, meat: Floats
    ) -> Floats:
        if self.staying is None:
            return meat
        scores = self._residual(
            equations.problem(data.rows("This standard error")).cluster_scores(coefficients)
        )
        return scores.T @ scores

    def sandwich(self, power: float) -> Floats:
        solution = self.solution
        return (
            self.bread
            @ self.meat_at(solution.data, solution.equations, solution.coefficients, solution.meat)
            @ self.bread.T
        )

    def effects_of(self, rows: Rows, power: float) -> Floats:
        return self._residual(super().effects_of(rows, 0.0))

    def jackknife(self) -> Floats:
        self.solution.data.rows("The jackknife")
        if self.n_clusters > MANY_CLUSTERS:
            return Sampling.jackknife(self)
        refits = cast("Reweighted | None", self.refits)
        return replicate_covariance(
            refits.deletions() if refits else jackknife(self.solution, self.settings), "jackknife"
        )

    def reference(self, contrasts: Floats, blocks: Indices, variance: VarianceType) -> Floats:
        return np.tile([[1.0], [self.n_clusters - 1.0]], len(blocks) - 1)

    def keep_law(self, contrasts: Floats, variance: VarianceType) -> None:
        """Its tests need no leverages."""

    def effective_clusters(self, contrasts: Floats) -> Floats:
        return np.full(len(contrasts), np.inf)


class Reweighted(Refits, Protocol):
    """Refits that estimate the weights again."""

    def deletions(self) -> Floats: ...
