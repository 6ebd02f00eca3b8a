"""Two crossed clusterings (Cameron, Gelbach and Miller, Robust inference with multiway
clustering). The second is in the rows' subgroups."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from semigee._base.errors import DataError
from semigee._base.notes import Note, note
from semigee._base.options import Settings
from semigee._base.types import Array, Floats, Indices, indices
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Layout, Rows, group_sums
from semigee._engine.estimating import Equations, Solution, evaluate
from semigee._inference.variance.sandwich import Sandwich
from semigee._inference.variance.types import VarianceType

# A negative eigenvalue within this share of the largest is rounding error.
ROUNDING = 1e-9


def _keys(rows: Rows) -> Array:
    return np.unique(np.asarray(rows.layout.subgroups))


def _crossed_sums(rows: Rows, equations: Equations, coefficients: Floats, keys: Array) -> Floats:
    """The scores of each crossed cluster, and below them the cross-product of the cells'."""
    width = len(coefficients)
    found = np.zeros((len(keys) + width, width))
    if len(rows):
        single = replace(rows, layout=Layout.singletons(len(rows)))
        scores = equations.problem(single).cluster_scores(coefficients)
        crossed = group_sums(indices(keys.searchsorted(np.asarray(rows.layout.subgroups))), scores)
        cells = group_sums(rows.layout.subgroup_of_row, scores)
        found[: len(crossed)] = crossed
        found[len(keys) :] = cells.T @ cells
    return found


@dataclass(frozen=True, eq=False)
class TwoWaySandwich(Sandwich):
    """Its tests have one degree of freedom less than the fewer of the two kinds of cluster."""

    n_crossed: int = 0

    @classmethod
    def of(cls, solution: Solution, settings: Settings) -> TwoWaySandwich:
        count = len(np.unique(np.concatenate(solution.data.map(_keys))))
        if count < 2:
            raise DataError("crossed_groups has one level, and needs several. Leave it out.")
        return cls(solution, settings, n_crossed=count)

    @property
    def n_clusters(self) -> int:
        return min(super().n_clusters, self.n_crossed)

    def on(self, solution: Solution) -> Sandwich:
        return type(self)(solution, self.settings, n_crossed=self.n_crossed)

    def _two_way(
        self, data: Dataset, equations: Equations, coefficients: Floats, meat: Floats
    ) -> tuple[Floats, bool]:
        """The meat, and whether it had to be clipped.

        That is done where the information is the identity, which is free of units and coding.
        """
        keys = np.unique(np.concatenate(data.map(_keys)))
        sums = data.total(_crossed_sums, equations, coefficients, keys)
        crossed, cells = sums[: len(keys)], sums[len(keys) :]
        information = evaluate(
            data, equations, coefficients, self.settings.threads, False
        ).information
        penalty = equations.basis.penalty()
        information = (information + information.T) / 2 + (0 if penalty is None else penalty)
        meat = meat + crossed.T @ crossed - cells
        if equations.effects:
            # The intercept that carries absorbed effects must not disturb the coefficients.
            along = information[:, 0] / information[0, 0]
            others = np.eye(len(meat)) - np.outer(along, np.eye(len(meat))[0])
            meat = others @ meat @ others.T + max(meat[0, 0], 0) * np.outer(along, along)
        values, vectors = scipy.linalg.eigh(meat, information)
        back = information @ vectors
        return (back * np.maximum(values, 0)) @ back.T, values[0] < -ROUNDING * values[-1]

    @cached_property
    def _own(self) -> tuple[Floats, bool]:
        fit = self.solution
        return self._two_way(fit.data, fit.equations, fit.coefficients, fit.meat)

    @property
    def notes(self) -> list[Note]:
        return [note("clipped")] * bool(self._own[1])

    def meat_at(
        self, data: Dataset, equations: Equations, coefficients: Floats, meat: Floats
    ) -> Floats:
        return self._two_way(data, equations, coefficients, meat)[0]

    def sandwich(self, power: float) -> Floats:
        return self.bread @ self._own[0] @ self.bread.T

    def has_df(self, variance: VarianceType) -> bool:
        return True

    def reference(self, contrasts: Floats, blocks: Indices, variance: VarianceType) -> Floats:
        return np.tile([[1.0], [self.n_clusters - 1.0]], len(blocks) - 1)

    def keep_law(self, contrasts: Floats, variance: VarianceType) -> None:
        """Keeps nothing, since two-way reference distributions need no rows."""

    def pvalue(
        self, statistic: float, q: int, bias: float, df: float, variance: VarianceType
    ) -> tuple[float, float]:
        return df, float(scipy.special.fdtrc(q, df, statistic / q))

    def report_no_test(self, q: int) -> None:
        raise DataError(
            f"The two-way covariance of these {q} restrictions is singular, so they cannot be "
            "tested together. Test fewer, or cluster by groups alone."
        )
