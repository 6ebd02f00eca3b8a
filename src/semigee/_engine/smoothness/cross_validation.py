"""Scores bases and penalties by delete-cluster cross-validation (Huang, Zhang and Zhou).

A score is the whitened squared error of held-out clusters in the working problem. One pass gives
every fold's sums, and a fold's training sums are the total less its own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from semigee._base import limits
from semigee._base.options import Settings
from semigee._base.threads import TASK_OPERATIONS, slices, threads_for
from semigee._base.types import Floats, Indices
from semigee._core.accumulate import unpack
from semigee._data.clustered.dataset import ClusterFacts
from semigee._data.clustered.rows import Rows, offsets
from semigee._engine.choosing import fold_count, fold_labels
from semigee._engine.diagnosis import first_dependent
from semigee._engine.estimating import Equations, Sums, chunk_bounds, evaluate, sums_by_chunk
from semigee._engine.leverages import Leverages, inverse_root, walk_clusters
from semigee._engine.smoothness.working import WorkingProblem
from semigee._terms.basis import Basis

# Keeps a fold solvable when it alone informs a coefficient, which is then predicted as zero.
RIDGE = 1e-9
# By default each cluster is left out in turn, which needs no seed, while a pass has at most this
# many operations. Larger data gets so many folds that their draw hardly matters.
LEAVE_ONE_OUT_OPERATIONS = 5e6
MANY_FOLDS = 40

Score = Callable[[Floats | None], float]


class Folded(NamedTuple):
    """Working rows with each fold's clusters together, from bounds[f] to bounds[f + 1]."""

    rows: Rows
    bounds: Indices


def outlying_shares(rows: Rows, bulks: Mapping[str, tuple[float, float]]) -> Floats | None:
    """A row far out on a covariate is extrapolated to when it is held out, with an error that
    would decide the choice alone. So it gets no weight."""
    inside = np.ones(len(rows), dtype=bool)
    for name, (low, high) in bulks.items():
        inside &= (rows.covariates[name] >= low) & (rows.covariates[name] <= high)
    return None if inside.all() else np.where(inside, 1.0, 1e-6)


def _without_outlying(rows: Rows, bulks: Mapping[str, tuple[float, float]]) -> Rows:
    shares = outlying_shares(rows, bulks)
    return rows if shares is None else rows.reweighted(shares)


def folds_for(facts: ClusterFacts, pilot: Basis, settings: Settings) -> int | None:
    """None means one cluster at a time."""
    small = facts.n_rows * (pilot.width + 5) ** 2 <= LEAVE_ONE_OUT_OPERATIONS
    most = max(limits.FOLD_CELLS // (3 * pilot.width + 20) ** 2, 2)
    return fold_count(
        settings.folds or ("loo" if small else min(MANY_FOLDS, most)), facts.n_clusters
    )


def _folded(rows: Rows, n_folds: int, labels: Indices) -> Folded:
    bounds = offsets(np.bincount(labels, minlength=n_folds))
    return Folded(rows.take_clusters(np.argsort(labels, kind="stable")), bounds)


def _fold_sums(part: Folded, equations: Equations, threads: int | None) -> Floats:
    """For each fold, the cross-products of the whitened (columns, response)."""
    rows = part.rows
    width = equations.basis.width
    problem = equations.problem(part.rows)
    bounds = np.union1d(part.bounds, chunk_bounds(rows.layout, equations.basis))
    folds = np.searchsorted(part.bounds, bounds[:-1], side="right") - 1
    point = problem.point(np.zeros(width), False)
    found = np.zeros((len(part.bounds) - 1, width + 1, width + 1))
    for fold, sums in zip(
        folds, sums_by_chunk(problem, point, bounds, len(rows), threads_for(len(rows), threads))
    ):
        found[fold] += unpack(sums, width)[0]
    return found


def _left_out_squares(
    rows: Rows, equations: Equations, solved: Floats, root: Floats, threads: int | None
) -> float:
    walks = walk_clusters(rows, equations, solved, Leverages(root, 1.0), threads)
    return sum(float(walk.squares.sum()) for walk in walks)


class CrossValidation:
    def __init__(
        self, working: WorkingProblem, settings: Settings, bulks: Mapping[str, tuple[float, float]]
    ) -> None:
        """`bulks` has the range of each covariate that counts."""
        facts = working.data.facts
        self.working = working
        self.n_folds = folds_for(facts, working.pilot.basis, settings)
        self.omits_rows = bool(bulks)
        self.data = working.data.derive(_without_outlying, bulks) if bulks else working.data
        if self.n_folds is not None:
            labels = fold_labels(facts.n_clusters, self.n_folds, settings.seed)
            each = [labels[ranks] for ranks in working.data.cluster_ranks()]
            self.data = self.data.derive(_folded, self.n_folds, each=each)

    def prepare(self, basis: Basis) -> tuple[Sums, Score]:
        """The sums of a basis, and its score as a function of the penalty."""
        equations = self.working.equations(basis)
        threads = self.working.threads
        p = basis.width
        n_rows = self.data.facts.n_rows
        if self.n_folds is None:
            sums = evaluate(self.data, equations, np.zeros(p), threads)
        else:
            cure = "Use fewer folds or knots, or folds='loo'."
            limits.check(
                "Folds times squared columns", self.n_folds * p**2, limits.FOLD_CELLS, cure
            )
            folds = self.data.total(_fold_sums, equations, threads)
            total = folds.sum(axis=0)
            sums = Sums(total[:p, :p], total[:p, p], float(total[p, p]), np.empty(0))

        def score(penalty: Floats | None) -> float:
            full = sums.information if penalty is None else sums.information + penalty
            if first_dependent(full) is not None or (penalty is None and p >= n_rows):
                return math.inf
            full = full + np.diag(
                RIDGE * np.maximum(sums.information.diagonal(), 1e-6 * full.diagonal())
            )
            if self.n_folds is None:
                root = inverse_root(full)
                solved = root @ (sums.score @ root)
                return self.data.total(_left_out_squares, equations, solved, root, threads) / n_rows
            error = 0.0
            for some in (folds[part] for part in slices(len(folds), int(TASK_OPERATIONS // p**3))):
                weights = np.ones((len(some), p + 1, 1))
                weights[:, :p] = -np.linalg.solve(
                    full - some[:, :p, :p], sums.score[:, None] - some[:, :p, p:]
                )
                error += float((weights * (some @ weights)).sum())
            return error / n_rows

        return sums, score
