"""Model-based inference when the covariance by visit was estimated by likelihood.

A contrast's variance v = c' inverse(B) c has the gradient g[a] = c' inverse(B) Q_a inverse(B) c in
the covariance parameters, with Q_a = X' A S_a A X. Satterthwaite's degrees of freedom are
2 v^2 / (g' inverse(J) g), for J the observed information of those parameters (Giesbrecht and Burns,
Two-stage analysis based on a mixed model). Joint tests combine them as Fai and Cornelius do.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from semigee._base.types import Floats, Indices, indices
from semigee._data.clustered.rows import Layout
from semigee._engine.covariance.by_visit import Patterns, paired_traces
from semigee._engine.covariance.likelihood import restoring_root, restricted_rows
from semigee._engine.estimating import Solution
from semigee._engine.leverages import inverse_root
from semigee._inference.variance.sandwich import Sandwich
from semigee._inference.variance.types import VarianceType, read_variance
from semigee.cov._by_visit import VisitVariances
from semigee.cov._dense import full_matrix


@dataclass(frozen=True, eq=False)
class VisitSandwich(Sandwich):
    """`sensitivities` keeps each Q_a, in coordinates in which B and J are identities."""

    sensitivities: list[Floats] = field(default_factory=list)

    def working(self) -> Floats:
        """As in nlme, only REML has allowed for the coefficients already."""
        n_rows = self.solution.data.facts.n_rows
        lost = 0 if self.settings.estimate == "reml" else self.solution.df_lost
        return super().working() * n_rows / (n_rows - lost)

    def has_df(self, variance: VarianceType) -> bool:
        derivatives = cast(VisitVariances, self.solution.equations.covariance).derivatives
        return variance.has_own_df or (not variance.is_empirical and derivatives is not None)

    def reference(self, contrasts: Floats, blocks: Indices, variance: VarianceType) -> Floats:
        if variance.is_empirical:
            return super().reference(contrasts, blocks, variance)
        if not self.sensitivities:
            self.sensitivities.append(
                _sensitivities(self.solution, self.settings.estimate == "reml")
            )
        found = np.ones((2, len(blocks) - 1))
        for b, (first, last) in enumerate(itertools.pairwise(blocks)):
            directions = np.linalg.svd(contrasts[first:last] @ self.root, full_matrices=False)[2]
            gradients = np.einsum("qp,apq->qa", directions, self.sensitivities[0] @ directions.T)
            df = 2 / np.maximum(np.square(gradients).sum(axis=1), 1e-300)
            mean = np.sum(df / (df - 2)) if (df > 2).all() and len(df) > 1 else 0
            found[1, b] = 2 * mean / (mean - len(df)) if mean > len(df) else df.min()
        return found

    def keep_law(self, contrasts: Floats, variance: VarianceType) -> None:
        super().keep_law(contrasts, variance)
        if self.has_df(read_variance("model")) and len(contrasts):
            self.reference(contrasts[:1], indices([0, 1]), read_variance("model"))


def _sensitivities(solution: Solution, restricted: bool) -> Floats:
    covariance = cast(VisitVariances, solution.equations.covariance)
    visits = np.asarray(covariance.visits)
    derivatives = np.asarray(covariance.derivatives)
    rows = restricted_rows(
        solution.data.rows("Satterthwaite's df"),
        solution.equations,
        solution.coefficients,
        restoring_root(solution),
    )
    patterns = Patterns(rows, visits)
    layout = Layout(indices([0, len(visits)]), np.zeros(1), visits)
    sd = np.sqrt(np.asarray(covariance.values))
    matrix = np.nan_to_num(full_matrix(np.arange(len(visits)), covariance.entries(layout), layout))
    inverses, _ = cast(tuple[Floats, float], patterns.inverses(matrix * sd * sd[:, None]))
    weighted = inverses[patterns.of_cluster] @ patterns.laid_out(rows)
    flat = weighted.reshape(len(weighted), -1)
    p = weighted.shape[2] - 1
    by_visits = (flat.T @ flat).reshape(len(visits), p + 1, len(visits), p + 1)
    both = np.einsum("ajk,jpkq->apq", derivatives, by_visits, optimize=True)
    q = both[:, :p, :p]
    scores = both[:, :p, p]
    expected = paired_traces(inverses * patterns.counts[:, None, None], inverses, derivatives)
    if restricted:
        expected += np.tensordot(q, q, ([1, 2], [1, 2])) - 2 * paired_traces(
            patterns.products(weighted[:, :, :p]), inverses, derivatives
        )
    observed = (
        2
        * (
            paired_traces(patterns.products(weighted[:, :, p:]), inverses, derivatives)
            - scores @ scores.T
        )
        - expected
    )
    root = inverse_root((observed + observed.T) / 4)
    if not np.isfinite(root).all():
        values, vectors = np.linalg.eigh(expected / 2)
        root = vectors / np.sqrt(np.where(values > 1e-10 * values[-1], values, np.inf))
    return np.tensordot(root.T, q, 1)
