"""The first two moments of a sandwich, from which a fit without rows gets the df of any test.

In the notation of leverage.pyx, the sandwich of k contrasts has the mean sum(P_ii) and the tensor
W[a, b, c, d] = sum over i, j of P_ij[a, b] P_ij[c, d]. For any combinations A of those contrasts,
with G = A'A, the total variance v is the sum of W[a, b, c, d] (G[b, c] G[d, a] + G[a, b] G[c, d]).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from semigee._base.types import Floats, indices
from semigee._data.clustered.rows import Rows
from semigee._engine.estimating import Equations, Solution
from semigee._engine.leverages import Leverages, walk_clusters

# W has the fourth power of this many entries.
MOST_CONTRASTS = 12


@dataclass(frozen=True, eq=False)
class SandwichLaw:
    contrasts: Floats
    mean: Floats
    products: Floats

    @classmethod
    def of(
        cls, solution: Solution, root: Floats, power: float, contrasts: Floats, threads: int | None
    ) -> SandwichLaw:
        k, width = contrasts.shape
        asked = Leverages(root, power, contrasts, indices([0, k]), with_terms=True)
        parts = solution.data.map(_sums, solution.equations, solution.coefficients, asked, threads)
        mean, own, outer = (np.sum(each, axis=0) for each in zip(*parts))
        pairs = outer.reshape(k, width, k, width).transpose(0, 2, 1, 3).reshape(k * k, -1)
        between = (pairs @ pairs.T).reshape(k, k, k, k).transpose(0, 2, 1, 3)
        return cls(contrasts, mean, own.reshape(k, k, k, k) + between)

    def reference(self, standardized: Floats) -> tuple[float, float] | None:
        """The bias and df of one block; None if it is no combination of the contrasts."""
        weights = np.linalg.lstsq(self.contrasts.T, standardized.T, None)[0].T
        if (
            np.abs(weights @ self.contrasts - standardized).max()
            > 1e-8 * np.abs(standardized).max()
        ):
            return None
        gram = weights.T @ weights
        q = len(standardized)
        trace = float(np.sum(gram * self.mean))
        variance = sum(
            np.einsum(f"abcd,{pairs}->", self.products, gram, gram) for pairs in ("bc,da", "ab,cd")
        )
        return trace / q, float((q + 1) * trace**2 / (q * variance)) if variance > 0 else math.nan


def _sums(
    rows: Rows, equations: Equations, coefficients: Floats, asked: Leverages, threads: int | None
) -> tuple[Floats, ...]:
    k = int(asked.blocks[-1])
    width = equations.basis.width
    mean = np.zeros((k, k))
    own = np.zeros((k * k, k * k))
    outer = np.zeros((k * width, k * width))
    for walk in walk_clusters(rows, equations, coefficients, asked, threads):
        full = np.tril(walk.own) + np.tril(walk.own, -1).transpose(0, 2, 1)
        shared = walk.outer @ walk.outer.transpose(0, 2, 1)
        flat, flat_shared, loads = (
            each.reshape(len(full), -1) for each in (full, shared, walk.outer)
        )
        mean += full.sum(axis=0)
        own += flat.T @ flat - flat_shared.T @ flat_shared
        outer += loads.T @ loads
    return mean, own, outer
