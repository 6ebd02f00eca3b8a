"""The sandwich of equations with weights on one side.

On a cluster's observed rows, let Z be the whitened columns, r the whitened residuals, and G the
matrix that makes its score G'r. The information B = sum G'Z is not symmetric. With N = sum G'G and
F = (Z, G), the residuals of clusters i and j have, under the working model, the covariance

    C_ij = [i = j] I - F_i M F_j',    M = ((-inverse(B) N inverse(B'), inverse(B)), (inverse(B'),
    0)).

A small-sample correction multiplies r by a negative power of C_ii (Bell and McCaffrey, Bias
reduction in standard errors for linear regression with multi-stage samples). Degrees of freedom
follow from C as in leverage.pyx.

If the weights come from a model of staying, each cluster's score is replaced by its residual on
that model's scores (Robins, Rotnitzky and Zhao, Analysis of semiparametric regression models for
repeated outcomes in the presence of missing data), inflated by its leverage in that regression.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from semigee._base.errors import UnsupportedError
from semigee._base.threads import slices
from semigee._base.types import Floats, Indices
from semigee._core.leverage import WIDEST_EXACT_BLOCK
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows, cuts_by_work
from semigee._engine.estimating import Equations, Solution
from semigee._inference.variance.law import SandwichLaw
from semigee._inference.variance.resampling import replicate_covariance
from semigee._inference.variance.sandwich import MANY_CLUSTERS, WALK_DOUBLES, Sandwich
from semigee._inference.variance.types import Proportions, Sampling, VarianceType

# The clusters are taken in runs of about this many rows times columns.
RUN_CELLS = 1 << 20
# A direction in which the residuals keep less than this share of their variance was fitted exactly.
FITTED_EXACTLY = 1e-10


class Sides(NamedTuple):
    """Some clusters of one size: Z, G and r, as clusters x rows x columns."""

    clusters: Indices
    plain: Floats
    weighted: Floats
    residuals: Floats


def _sides(
    rows: Rows, equations: Equations, coefficients: Floats, extra_columns: int = 0
) -> Iterator[Sides]:
    covariance = equations.covariance
    run = max(RUN_CELLS // (equations.basis.width + extra_columns), 1)
    for first, last in itertools.pairwise(
        cuts_by_work(rows.layout.starts, run) if len(rows) else ()
    ):
        part = rows.take_clusters(np.arange(first, last, dtype=np.int64))
        at = equations.row_values(part, coefficients)
        columns = at.slope[:, None] * equations.columns(part).dense(0, len(part))
        weights = np.asarray(part.sampling)
        seen = np.flatnonzero(weights)
        observed = replace(part.layout.keep(seen), origin=part.layout.origin)
        whitener = covariance.whitener(observed)
        both = whitener.apply(np.column_stack([columns, at.pearson])[seen])
        if covariance.is_independent or not part.layout.varies_within(weights).any():
            weighted = weights[seen, None] * both[:, :-1]
        else:
            solved = weights[:, None] * covariance.whitener(part.layout).apply(
                columns, inverse=True
            )
            weighted = whitener.apply(
                np.ascontiguousarray(covariance.times(observed, solved[seen]))
            )
        for clusters, own in observed.by_size():
            yield Sides(first + clusters, both[own, :-1], weighted[own], both[own, -1:])


def _transposed(stack: Floats) -> Floats:
    return stack.transpose(0, 2, 1)


def _inflated(both: Floats, middle: Floats, power: float, values: Floats) -> Floats:
    """C_ii^-power times `values`. C_ii differs from I only within the span of F, which is
    `both`."""
    if not power:
        return values
    span, small = np.linalg.qr(both) if both.shape[1] > both.shape[2] else (None, both)
    shares, vectors = np.linalg.eigh(np.eye(small.shape[1]) - small @ middle @ _transposed(small))
    vectors = vectors if span is None else span @ vectors
    factors = np.where(shares > FITTED_EXACTLY, shares, np.inf) ** -power - 1
    return values + vectors @ (factors[:, :, None] * (_transposed(vectors) @ values))


def _score_variance(rows: Rows, equations: Equations, coefficients: Floats) -> Floats:
    parts = (
        np.tensordot(s.weighted, s.weighted, ([0, 1], [0, 1]))
        for s in _sides(rows, equations, coefficients)
    )
    return sum(parts, np.zeros((len(coefficients),) * 2))


def _scores(
    rows: Rows, equations: Equations, coefficients: Floats, middle: Floats, power: float
) -> Floats:
    found = np.empty((rows.layout.n_clusters, len(coefficients)))
    for clusters, plain, weighted, residuals in _sides(rows, equations, coefficients):
        inflated = _inflated(np.concatenate([plain, weighted], axis=2), middle, power, residuals)
        found[clusters] = (_transposed(weighted) @ inflated)[:, :, 0]
    return found


def _meat(rows: Rows, *args: Any) -> Floats:
    scores = _scores(rows, *args)
    return scores.T @ scores


def _variance_shares(
    rows: Rows, equations: Equations, coefficients: Floats, loadings: Floats
) -> Floats:
    found = np.zeros((2, loadings.shape[1]))
    for sides in _sides(rows, equations, coefficients, loadings.shape[1]):
        shares = np.square(sides.weighted @ loadings).sum(axis=1)
        found += shares.sum(axis=0), np.square(shares).sum(axis=0)
    return found


def _terms(
    rows: Rows,
    equations: Equations,
    coefficients: Floats,
    middle: Floats,
    power: float,
    loadings: Floats,
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """For blocks x columns x contrasts of `loadings`, by block and cluster: P_ii, w'Mw and w.

    A cluster's term of the contrasts is a'r. With w = F'a, the terms' covariances are
    P_ij = [i = j] a'a - w_i' M w_j.
    """
    n_blocks, width, q = loadings.shape
    flat = loadings.transpose(1, 0, 2).reshape(width, -1)
    for _, plain, weighted, _ in _sides(rows, equations, coefficients, n_blocks * q * (width + q)):
        both = np.concatenate([plain, weighted], axis=2)
        own = _inflated(both, middle, power, weighted @ flat)
        loads = (_transposed(both) @ own).reshape(len(own), -1, n_blocks, q).transpose(2, 0, 1, 3)
        own = own.reshape(len(own), -1, n_blocks, q).transpose(2, 0, 1, 3)
        shared = loads.swapaxes(2, 3) @ middle @ loads
        yield own.swapaxes(2, 3) @ own - shared, shared, loads


def _total_variance(terms: Floats) -> Floats:
    return (np.square(terms).sum(axis=(2, 3)) + np.trace(terms, axis1=2, axis2=3) ** 2).sum(axis=1)


def _reference_sums(rows: Rows, *args: Any) -> tuple[Floats, Floats, Floats]:
    """By block: the sandwich's trace, its variance from each cluster alone, and the sum of w w'.

    For a block too wide for the last, the small terms between clusters are left out.
    """
    n_blocks, width, q = args[-1].shape
    size = 2 * width * q if q == 1 or 2 * width * q <= WIDEST_EXACT_BLOCK else 0
    trace, variance = np.zeros((2, n_blocks))
    outer = np.zeros((n_blocks, size, size))
    for own, shared, loads in _terms(rows, *args):
        trace += np.trace(own, axis1=2, axis2=3).sum(axis=1)
        variance += _total_variance(own) - (_total_variance(shared) if size else 0)
        flat = loads.reshape(n_blocks, loads.shape[1], -1)[:, :, :size]
        outer += _transposed(flat) @ flat
    return trace, variance, outer


def _law_sums(rows: Rows, *args: Any) -> tuple[Floats, Floats, Floats]:
    _, width, q = args[-1].shape
    mean = np.zeros((q, q))
    alone = np.zeros((q * q, q * q))
    outer = np.zeros((2 * width * q,) * 2)
    for terms in _terms(rows, *args):
        own, shared, loads = (each[0].reshape(each.shape[1], -1) for each in terms)
        mean += own.sum(axis=0).reshape(q, q)
        alone += own.T @ own - shared.T @ shared
        outer += loads.T @ loads
    return mean, alone, outer


@dataclass(frozen=True, eq=False)
class WeightedSandwich(Sandwich):
    """`staying` has orthonormal columns that span the clusters' scores in the model of staying.

    `score_variance` keeps N, once it is found. `unevenness` is Kish's design effect of the weights.
    """

    staying: Floats | None = None
    score_variance: list[Floats] = field(default_factory=list)
    unevenness: float = 1.0

    def on(self, solution: Solution) -> Sandwich:
        return WeightedSandwich(
            solution, self.settings, staying=self.staying, unevenness=self.unevenness
        )

    def pvalue(
        self, statistic: float, q: int, bias: float, df: float, variance: VarianceType
    ) -> tuple[float, float]:
        """Hotelling's factor is for a covariance that is close to singular, as it is from few
        clusters.

        The df that uneven weights cost do not make it so, and are left out of that factor.
        """
        if not (variance.has_own_df and math.isfinite(df)):
            return super().pvalue(statistic, q, bias, df, variance)
        # The df fall with the weights' fourth moment, about as the square of their design effect.
        even = max(min(df * self.unevenness**2, self.n_clusters - 1), df)
        factor = (even - q + 1) / even
        return df * factor, float(
            scipy.special.fdtrc(q, df * factor, statistic * min(bias, 1) * factor / q)
        )

    def _total(self, function: Callable[..., Any], *args: Any) -> Any:
        """Over the parts of the data. A function that gives several arrays has each added up."""
        solution = self.solution
        solution.data.require_rows("This standard error")
        parts = solution.data.map(function, solution.equations, solution.coefficients, *args)
        return [sum(each) for each in zip(*parts)] if isinstance(parts[0], tuple) else sum(parts)

    @property
    def unscaled(self) -> Floats:
        if not self.score_variance:
            self.score_variance.append(self._total(_score_variance))
        return self.bread @ self.score_variance[0] @ self.bread.T

    @property
    def _middle(self) -> Floats:
        return np.block([[-self.unscaled, self.bread], [self.bread.T, 0 * self.bread]])

    def _residual(self, scores: Floats, power: float = 0.0) -> Floats:
        if self.staying is None:
            return scores
        kept = 1 - np.square(self.staying).sum(axis=1, keepdims=True)
        residuals = scores - self.staying @ (self.staying.T @ scores)
        return residuals * np.where(kept > FITTED_EXACTLY, kept, np.inf) ** -power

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
        if not power:
            meat = self.meat_at(
                solution.data, solution.equations, solution.coefficients, solution.meat
            )
        elif self.staying is None:
            meat = self._total(_meat, self._middle, power)
        else:
            return Sampling.sandwich(self, power)
        return self.bread @ meat @ self.bread.T

    def centred_sandwich(self) -> Floats:
        return (
            super().centred_sandwich() if self.staying is None else Sampling.centred_sandwich(self)
        )

    def proportions(self) -> Proportions:
        size = self.solution.basis.n_effective
        ratios = np.linalg.lstsq(self.working(), self.centred_sandwich(), None)[0]
        return Proportions(
            self.solution.data.facts.n_rows, size, float(np.trace(ratios)) / len(ratios)
        )

    def effects_of(self, rows: Rows, power: float) -> Floats:
        if not (power and len(rows)):
            return self._residual(super().effects_of(rows, 0.0))
        scores = _scores(
            rows, self.solution.equations, self.solution.coefficients, self._middle, power
        )
        return self._residual(scores, power) @ self.bread.T

    def jackknife(self) -> Floats:
        self.solution.data.rows("The jackknife")
        if self.n_clusters > MANY_CLUSTERS:
            return Sampling.jackknife(self)
        return replicate_covariance(self._replicates("jackknife"), "jackknife")

    def _variance_shares(self, contrasts: Floats) -> Floats:
        return self._total(_variance_shares, self.bread.T @ contrasts.T)

    def _needs_leverages(self, variance: VarianceType) -> bool:
        """However many the clusters are, uneven weights can leave few that count."""
        return True

    def reference(self, contrasts: Floats, blocks: Indices, variance: VarianceType) -> Floats:
        try:
            return super().reference(contrasts, blocks, variance)
        except UnsupportedError:
            return self.stand_in(len(blocks) - 1, variance)

    def _walked_references(self, scaled: Floats, blocks: Indices, power: float) -> Floats:
        middle = self._middle
        sizes = np.diff(blocks)
        found = np.empty((2, len(sizes)))
        for q in np.unique(sizes).tolist():
            alike = np.flatnonzero(sizes == q)
            for part in slices(len(alike), WALK_DOUBLES // (q * len(middle)) ** 2):
                contrasts = scaled[blocks[alike[part], None] + np.arange(q)]
                trace, variance, outer = self._total(
                    _reference_sums, middle, power, _transposed(contrasts @ self.bread)
                )
                if outer.size:
                    pairs = middle @ outer.reshape(-1, len(middle), q, len(middle), q).transpose(
                        0, 2, 4, 1, 3
                    )
                    variance += np.einsum("nabij,nabji->n", pairs, pairs + pairs.swapaxes(1, 2))
                with np.errstate(divide="ignore", invalid="ignore"):
                    found[:, alike[part]] = trace / q, (q + 1) * trace**2 / (q * variance)
        return found

    def _law(self, scaled: Floats, power: float) -> SandwichLaw:
        middle = self._middle
        q = len(scaled)
        mean, alone, outer = self._total(_law_sums, middle, power, (scaled @ self.bread).T[None])
        pairs = middle @ outer.reshape(len(middle), q, len(middle), q).transpose(1, 3, 0, 2)
        between = np.einsum("bdij,caji->abcd", pairs, pairs, optimize=True)
        return SandwichLaw(scaled, mean, alone.reshape((q,) * 4) + between)
