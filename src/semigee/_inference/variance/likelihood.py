"""Model-based inference that allows for a covariance having been estimated by likelihood.

In the coordinates of a `Curvature`, a contrast c of unit length has Satterthwaite's degrees of
freedom 2 / sum((c' P_a c)^2) (Giesbrecht and Burns, Two-stage analysis based on a mixed model).
Joint tests combine them as Fai and Cornelius do, or follow Kenward and Roger (Small sample
inference for fixed effects from restricted maximum likelihood).
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from semigee._base.capabilities import COV_BY, VISIT_VARIANCE
from semigee._base.types import Floats, Indices
from semigee._engine.covariance.estimation import method_for
from semigee._engine.curvature import curvature_of
from semigee._engine.estimating import Solution
from semigee._engine.fitting import ModelSpec
from semigee._inference.variance.sandwich import Sandwich
from semigee._inference.variance.types import VarianceType


def has_likelihood_df(spec: ModelSpec) -> bool:
    """Every REML fit has them, and so has maximum likelihood with variances by visit or by
    level."""
    if spec.settings.estimate == "reml":
        return True
    has_variances = not spec.covariance.features.isdisjoint([VISIT_VARIANCE, COV_BY])
    return has_variances and method_for(spec.covariance, spec.settings) == "ql"


@dataclass(frozen=True, eq=False)
class LikelihoodSandwich(Sandwich):
    """`sensitivities` and `corrections` keep the two parts of the curvature once it is found.

    `spec` is what was asked for. It is None if the fit was stored without it.
    """

    sensitivities: list[Floats] = field(default_factory=list)
    corrections: list[Floats] = field(default_factory=list)
    spec: ModelSpec | None = None

    def on(self, solution: Solution) -> Sandwich:
        return LikelihoodSandwich(solution, self.settings, spec=self.spec)

    def _find_curvature(self) -> None:
        if self.spec is None:
            self.solution.data.rows("Kenward and Roger's adjustment")
        found = curvature_of(self.solution, cast(ModelSpec, self.spec))
        self.sensitivities[:] = [found.sensitivities]
        self.corrections[:] = [found.correction]

    def working(self) -> Floats:
        """As in nlme, only REML has allowed for the coefficients already."""
        n_rows = self.solution.data.facts.n_rows
        lost = 0 if self.settings.estimate == "reml" else self.solution.df_lost
        return super().working() * n_rows / (n_rows - lost)

    def kenward_roger(self) -> Floats:
        """Without their term in second derivatives, which depends on the parametrization."""
        if not self.corrections:
            self._find_curvature()
        return (
            self.working() + 2 * self.solution.scale * self.root @ self.corrections[0] @ self.root.T
        )

    def has_df(self, variance: VarianceType) -> bool:
        is_known = bool(self.sensitivities) or (
            self.spec is not None and has_likelihood_df(self.spec)
        )
        return variance.has_own_df or (not variance.is_empirical and is_known)

    def reference(self, contrasts: Floats, blocks: Indices, variance: VarianceType) -> Floats:
        if variance.is_empirical:
            return super().reference(contrasts, blocks, variance)
        if not self.sensitivities:
            self._find_curvature()
        sensitivities = self.sensitivities[0]
        loadings = contrasts @ self.root
        found = np.ones((2, len(blocks) - 1))
        if len(contrasts) == found.shape[1]:
            found[1] = _satterthwaite(loadings, sensitivities)
            return found
        for b, (first, last) in enumerate(itertools.pairwise(blocks)):
            directions = np.linalg.svd(loadings[first:last], full_matrices=False)[2]
            if variance.name == "kr" and last - first > 1:
                found[:, b] = _kenward_roger_reference(directions @ sensitivities @ directions.T)
            else:
                df = _satterthwaite(directions, sensitivities)
                mean = np.sum(df / (df - 2)) if (df > 2).all() and len(df) > 1 else 0
                found[1, b] = 2 * mean / (mean - len(df)) if mean > len(df) else df.min()
        return found

    def keep_law(self, contrasts: Floats, variance: VarianceType) -> None:
        super().keep_law(contrasts, variance)
        if not self.corrections and self.spec and has_likelihood_df(self.spec):
            self._find_curvature()


def _satterthwaite(loadings: Floats, sensitivities: Floats) -> Floats:
    gradients = np.einsum("qp,aqp->qa", loadings, loadings @ sensitivities)
    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 * np.square(loadings).sum(axis=1) ** 2 / np.square(gradients).sum(axis=1)


def _kenward_roger_reference(parts: Floats) -> tuple[float, float]:
    """Their lambda and m, from each P_a between orthonormal restrictions. NaN if no F matches."""
    q = parts.shape[1]
    a1 = float(np.square(np.trace(parts, axis1=1, axis2=2)).sum())
    a2 = float(np.square(parts).sum())
    if a2 == 0:
        return 1.0, math.inf
    b = (a1 + 6 * a2) / (2 * q)
    g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 - 2 * g)
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse_rho = q * (1 - c2 * b) ** 2 * (1 - c3 * b) / ((1 - a2 / q) ** 2 * (1 + c1 * b))
        m = 4 + (q + 2) * inverse_rho / (q - inverse_rho)
        factor = m * (1 - a2 / q) / (m - 2)
    return (float(factor), float(m)) if factor > 0 and m > 0 else (math.nan, math.nan)
