"""Penalties by restricted likelihood, from the sums of the working problem.

With information H, score b and squares yy on N rows, a penalty S = sum(w[k] S[k]) and M directions
that it leaves free, minus twice the restricted likelihood with the scale profiled out is

    (N - M) log(yy - b' inverse(H + S) b) + log|H + S| - log|S|+

(Wood, Fast stable restricted maximum likelihood and marginal likelihood estimation of
semiparametric generalized linear models). The core searches each weight in turn over its
whole range.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.linalg import eigh

from semigee._base.types import TINY, Floats
from semigee._core.reml import CENTRE_IN_UNITS, PenaltySearch
from semigee._engine.choosing import Trace
from semigee._engine.estimating import Sums
from semigee._terms.basis import Basis

MOST_CYCLES = 12
SETTLED = 0.02
# An eigenvalue of a roughness matrix below this share of its diagonal's is a free direction.
FREE = 1e-11


def penalty_units(basis: Basis, information: Floats) -> dict[str, float]:
    """For each penalty, the weight at which it is as large as its block's information."""
    return {
        name: float(np.trace(information[span, span]) / max(np.trace(matrix), 1))
        for name, _, span, matrix in basis.roughness()
    }


class Restricted:
    """The criterion of one basis, on this many rows."""

    def __init__(self, basis: Basis, n_rows: int) -> None:
        self.basis = basis
        self.parts = {name: (span, matrix) for name, _, span, matrix in basis.roughness()}
        # For each penalized block, a basis of the directions that its penalties do not leave free.
        self.ranges: dict[int, Floats] = {}
        for span, _ in self.parts.values():
            if span.start not in self.ranges:
                total = sum(
                    m / max(np.trace(m), TINY) for own, m in self.parts.values() if own == span
                )
                scale = np.maximum(np.diagonal(total), TINY) ** -0.5
                values, vectors = np.linalg.eigh(total * scale * scale[:, None])
                self.ranges[span.start] = scale[:, None] * vectors[:, values > FREE]
        self.df = max(n_rows - basis.width + sum(r.shape[1] for r in self.ranges.values()), 1)

    def along(self, name: str) -> PenaltySearch:
        span, matrix = self.parts[name]
        rank = self.ranges[span.start].shape[1]
        return PenaltySearch(
            self.basis.width,
            span.start,
            np.ascontiguousarray(matrix),
            rank,
            self.df / self.basis.design_effects.get(name, 1.0),
        )

    def _shares(self, name: str, weights: Mapping[str, float]) -> Floats | None:
        """The eigenvalues of one penalty beside the sum of its block's, if that has others."""
        span, matrix = self.parts[name]
        siblings = [other for other, (own, _) in self.parts.items() if own == span]
        if len(siblings) == 1:
            return None
        reached = self.ranges[span.start]
        total = sum(weights[other] * self.parts[other][1] for other in siblings)
        values = eigh(reached.T @ matrix @ reached, reached.T @ total @ reached, eigvals_only=True)
        return np.clip(values, 0, (1 - 1e-14) / weights[name])

    def minimize(
        self, sums: Sums, names: Sequence[str], weights: dict[str, float]
    ) -> dict[str, Trace]:
        """Sets the weights with these names, each in turn until none moves."""
        traces: dict[str, Trace] = {}
        units = penalty_units(self.basis, sums.information)
        searches = {n: self.along(n) for n in names}
        bordered = np.zeros((self.basis.width + 1,) * 2)
        bordered[:-1, -1] = sums.score
        bordered[-1, -1] = sums.squares
        for _ in range(1 if len(names) == 1 else MOST_CYCLES):
            moved = 0.0
            for name, search in searches.items():
                bordered[:-1, :-1] = sums.information + np.asarray(
                    self.basis.penalty(weights | {name: 0.0})
                )
                shares = self._shares(name, weights | {name: CENTRE_IN_UNITS * units[name]})
                found = search.search(bordered, units[name], weights[name], shares)
                if found is None:
                    return traces
                grid, scores, weights[name], before = found
                moved = max(moved, before - scores.min())
                traces[name] = Trace(
                    "penalty", grid[::-1], scores[::-1] - scores.min(), weights[name], "REML"
                )
            if moved < SETTLED:
                break
        return traces
