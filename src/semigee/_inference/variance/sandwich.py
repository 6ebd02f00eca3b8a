"""The sampling distribution of a solution's coefficients."""

from __future__ import annotations

import contextlib
import hashlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, cast

import numpy as np
import scipy

from semigee._base.errors import InferenceWarning, UnsupportedError, warn
from semigee._base.options import Settings
from semigee._base.threads import ONE_BLAS_THREAD, blas_for, fork_join, threads_for
from semigee._base.types import TINY, Floats, Indices, indices
from semigee._core.columns import gram
from semigee._core.leverage import Corrector
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._engine.estimating import Equations, Solution, chunk_bounds, evaluate
from semigee._engine.fitting import ModelSpec
from semigee._engine.leverages import Leverages, inverse_root, walk_clusters
from semigee._inference.variance.crossing import crossing_factors, with_crossing_columns
from semigee._inference.variance.law import MOST_CONTRASTS, SandwichLaw
from semigee._inference.variance.resampling import refitted, replicate_covariance
from semigee._inference.variance.types import Proportions, Sampling, VarianceType

# With more clusters than this, only a type with its own df computes them from the leverages, and
# the jackknife takes one step instead of refitting.
MANY_CLUSTERS = 2000
# The most doubles of moments that one walk over the clusters gathers.
WALK_DOUBLES = 1 << 22
MOST_REFERENCES = 64
# The terms between clusters take about one degree of freedom, and nearly all of a walk's time. One
# is taken for them from a curve's many points, given enough clusters for each column and df.
CURVE_POINTS, CLUSTERS_PER_COLUMN, AMPLE_DF = 64, 100, 1000


class Refits(Protocol):
    """Refits on samples of the clusters, for an estimator that is more than one solution."""

    def replicates(self, method: str) -> Floats: ...


def reference_key(contrasts: Floats, blocks: Indices, se: str) -> tuple[str, bytes, bytes]:
    # Adding zero gives -0.0 the bytes of 0.0.
    return se, (contrasts + 0.0).tobytes(), blocks.tobytes()


def _short_key(key: tuple[str, bytes, bytes]) -> tuple[str, bytes, bytes]:
    """A short key for a curve's many points, whose rows would be half of a stored fit."""
    return key[0], b"", hashlib.sha256(key[1] + key[2]).digest()


def _walk_sums(
    rows: Rows, equations: Equations, coefficients: Floats, asked: Leverages, threads: int | None
) -> Floats:
    """The cross-products of (each cluster's inflated score, 1), flattened; then the moments."""
    n = len(coefficients)
    moments = cast(Any, 0)
    total = np.zeros((n + 1, n + 1))
    for walk in walk_clusters(rows, equations, coefficients, asked, threads):
        total[:n, :n] += gram(np.ascontiguousarray(walk.scores), np.zeros(n))[1:, 1:]
        total[n, :n] += walk.scores.sum(axis=0)
        moments = moments + walk.moments
    return np.append(total, moments) if len(rows) else cast(Any, 0)


def _factors(loadings: Floats) -> tuple[Floats, Floats | None]:
    """A curve's many points span few directions, and a row is then multiplied by those alone."""
    width, count = loadings.shape
    if CURVE_POINTS <= count <= 10 * CURVE_POINTS and np.isfinite(loadings).all():
        sizes = np.linalg.norm(loadings, axis=0) + TINY
        span, triangle, _ = scipy.linalg.qr(loadings / sizes, mode="economic", pivoting=True)
        span = np.ascontiguousarray(span[:, np.abs(triangle.diagonal()) > 1e-13])
        if 0 < span.shape[1] * (width + count) < width * count:
            return span, span.T @ loadings
    return loadings, None


def _variance_shares(
    rows: Rows,
    equations: Equations,
    coefficients: Floats,
    factors: tuple[Floats, Floats | None],
    threads: int | None,
) -> Floats:
    if equations.weighting:
        # A weight multiplies a row's score, so its square multiplies the row's variance.
        rows = rows.reweighted(np.maximum(np.asarray(rows.sampling) ** 2, 1e-12))
        equations = replace(equations, weighting=None)
    problem = equations.problem(rows)
    runs = list(itertools.pairwise(chunk_bounds(rows.layout, equations.basis).tolist()))
    parts = fork_join(
        lambda run: problem.variance_shares(coefficients, *factors, *run),
        runs,
        threads_for(len(rows), threads),
    )
    return np.asarray(np.sum(parts, axis=0))


def effective_counts(shares: Floats) -> Floats:
    """From the sums of the clusters' variances, and of their squares."""
    total, squares = shares
    return np.divide(total**2, squares, out=np.full(len(total), np.inf), where=squares > 0)


@dataclass(frozen=True, eq=False)
class Sandwich(Sampling):
    """`references` and `laws` keep what tests need, for a fit that then lets go of its rows."""

    solution: Solution
    settings: Settings
    refits: Refits | None = None
    known: dict[str, Floats] = field(default_factory=dict)
    references: dict[tuple[str, bytes, bytes], Floats] = field(default_factory=dict)
    laws: dict[str, SandwichLaw] = field(default_factory=dict)

    @property
    def n_clusters(self) -> int:
        return self.solution.data.facts.n_clusters

    def on(self, solution: Solution) -> Sandwich:
        """The sandwich of the same estimator's solution on another basis."""
        return type(self)(solution, self.settings)

    @cached_property
    def _widened(self) -> Sandwich | None:
        """The fit that gives the leverages, where absorbed factors cut across the clusters."""
        wide = with_crossing_columns(self.solution, self.settings.threads)
        return self.on(wide) if wide else None

    def _leverages_from(self, variance: VarianceType) -> Sandwich | None:
        needs_them = variance.power and not variance.refits and self.solution.equations.effects
        return self._widened if needs_them else None

    @cached_property
    def bread(self) -> Floats:
        with blas_for(self.solution.basis.width):
            return self.solution.equations.inverse(self.solution.penalized_information)

    @cached_property
    def root(self) -> Floats:
        return inverse_root(self.solution.penalized_information)

    @property
    def unscaled(self) -> Floats:
        """The covariance under the working model, at unit scale."""
        if self.solution.penalty is None:
            return self.bread
        return self.bread @ self.solution.information @ self.bread

    @cached_property
    def _walked(self) -> dict[float, Floats]:
        return {}

    def _walk(self, asked: Leverages) -> Floats:
        """The moments. The sums of the scores come with them, and are kept."""
        solution = self.solution
        size = len(self.bread) + 1
        found = solution.data.total(
            _walk_sums, solution.equations, solution.coefficients, asked, self.settings.threads
        )
        self._walked.setdefault(asked.power, found[: size * size].reshape(size, size))
        return found[size * size :]

    def _score_sums(self, power: float) -> Floats:
        if power not in self._walked:
            self._walk(Leverages(self.root, power))
        return self._walked[power]

    def covariance(self, variance: VarianceType) -> Floats:
        if variance.is_empirical and self.n_clusters == 1:
            return np.full_like(self.bread, np.nan)
        if variance.name not in self.known and (wide := self._leverages_from(variance)):
            own = slice(len(self.bread))
            self.known[variance.name] = wide.covariance(variance)[own, own]
        with blas_for(len(self.bread) * (variance.name not in self.known)):
            return super().covariance(variance)

    def working(self) -> Floats:
        return self.solution.scale * self.unscaled

    def meat_at(
        self, data: Dataset, equations: Equations, coefficients: Floats, meat: Floats
    ) -> Floats:
        """The variance of these equations' total score, given the sum of its terms' squares."""
        return meat

    def sandwich(self, power: float) -> Floats:
        if not (power and len(self.bread)):
            return self.bread.dot(self.solution.meat).dot(self.bread.T)
        return self.root @ self._score_sums(power)[:-1, :-1] @ self.root.T

    @cached_property
    def _centred_meat(self) -> Floats:
        """Only a penalty, or Firth's term, keeps the scores from adding up to zero."""
        solution = self.solution
        if solution.penalty is None and not solution.equations.firth:
            return solution.meat
        total = evaluate(
            solution.data, solution.equations, solution.coefficients, self.settings.threads
        ).score
        return solution.meat - np.outer(total, total) / self.n_clusters

    def centred_sandwich(self) -> Floats:
        return self.bread @ self._centred_meat @ self.bread.T

    def proportions(self) -> Proportions:
        solution = self.solution
        p = self.solution.basis.n_effective
        ratio = float(np.sum(self.bread * self._centred_meat)) / max(solution.scale * p, TINY)
        return Proportions(solution.data.facts.n_rows, p, ratio)

    def _replicates(self, method: str) -> Floats:
        if self.refits:
            return self.refits.replicates(method)
        return refitted(method, self.solution, ModelSpec.of(self.solution.posed, self.settings))

    def draws(self) -> Floats:
        return self._replicates("bootstrap")

    def jackknife(self) -> Floats:
        solution = self.solution
        n = self.n_clusters
        solution.data.rows("The jackknife")
        one_step_is_exact = (
            solution.equations.family.is_linear
            and not solution.posed.covariance.is_free
            and not crossing_factors(solution)
        )
        if one_step_is_exact or n > MANY_CLUSTERS or self.refits:
            sums = self._score_sums(1.0)
            centred = sums[:-1, :-1] - np.outer(sums[-1, :-1], sums[-1, :-1]) / n
            return (n - 1) / n * self.root @ centred @ self.root.T
        return replicate_covariance(self._replicates("jackknife"), "jackknife")

    def smoothing_bias(self) -> Floats | None:
        penalty = self.solution.penalty
        if penalty is None:
            return None
        return self.solution.scale * self.bread @ self.solution.basis.prior(penalty) @ self.bread.T

    def by_cluster(self, power: float, purpose: str) -> tuple[Floats, Floats]:
        """Each cluster's effect on the coefficients, and its leverage."""
        solution = self.solution
        asked = Leverages(self.root, power)
        rows = solution.data.rows(purpose)
        walks = list(
            walk_clusters(
                rows, solution.equations, solution.coefficients, asked, self.settings.threads
            )
        )
        effects = np.concatenate([walk.scores @ self.root.T for walk in walks])
        return effects, np.concatenate([walk.leverage for walk in walks])

    def effects(self, power: float) -> Floats:
        return self.effects_of(self.solution.data.rows("This standard error"), power)

    def effects_of(self, rows: Rows, power: float) -> Floats:
        """The effects on the estimates of the clusters in one part of the solution's data."""
        equations = self.solution.equations
        coefficients = self.solution.coefficients
        if not (power and len(coefficients) and len(rows)):
            problem, bread = equations.problem(rows), self.bread
            runs = list(itertools.pairwise(chunk_bounds(rows.layout, equations.basis)))
            found = np.empty((rows.layout.n_clusters, len(bread)))

            def fill(run: tuple[int, int]) -> None:
                np.matmul(
                    problem.cluster_scores(coefficients, *run), bread.T, out=found[slice(*run)]
                )

            with ONE_BLAS_THREAD if len(runs) > 1 else contextlib.nullcontext():
                fork_join(fill, runs, threads_for(len(rows), self.settings.threads))
            return found
        walks = walk_clusters(
            rows, equations, coefficients, Leverages(self.root, power), self.settings.threads
        )
        return np.concatenate([walk.scores @ self.root.T for walk in walks])

    def _variance_shares(self, contrasts: Floats) -> Floats:
        solution = self.solution
        with blas_for(len(self.bread), solution.data.facts.n_rows):
            factors = _factors(np.ascontiguousarray(self.bread @ contrasts.T))
        return solution.data.total(
            _variance_shares,
            solution.equations,
            solution.coefficients,
            factors,
            self.settings.threads,
        )

    def effective_clusters(self, contrasts: Floats) -> Floats:
        """For each contrast, how many equal clusters would share its variance as evenly."""
        return effective_counts(self._variance_shares(contrasts))

    def _needs_leverages(self, variance: VarianceType) -> bool:
        return variance.has_own_df or self.n_clusters <= MANY_CLUSTERS

    def _known_alone(self, contrast: Floats, variance: VarianceType) -> Iterator[Floats]:
        """The references that were found for this contrast as a row of some table."""
        for (name, rows, _), found in self.references.items():
            table = np.frombuffer(rows).reshape(-1, len(contrast))
            if name == variance.name and len(table) == found.shape[1]:
                yield from (found[:, [k]] for k in np.flatnonzero((table == contrast).all(axis=1)))

    def reference(self, contrasts: Floats, blocks: Indices, variance: VarianceType) -> Floats:
        n_blocks = len(blocks) - 1
        key = reference_key(contrasts, blocks, variance.name)
        if key not in self.references and n_blocks > contrasts.shape[1]:
            key = _short_key(key)
        if key in self.references:
            return self.references[key]
        if not self._needs_leverages(variance):
            return np.tile([[1.0], [self.n_clusters - 1.0]], n_blocks)
        scaled = self._standardized(contrasts, blocks)
        if n_blocks == len(contrasts) == 1 and not self.solution.data.has_rows:
            for found in self._known_alone(contrasts[0], variance):
                return found
        if variance.name in self.laws:
            law = self.laws[variance.name]
            covered = [
                law.reference(scaled[first:last]) for first, last in itertools.pairwise(blocks)
            ]
            if None not in covered:
                return np.array(covered).T
        self.solution.data.require_rows("This test")
        source = self._leverages_from(variance) or self
        scaled = np.pad(scaled, ((0, 0), (0, len(source.bread) - len(self.bread))))
        found = source._walked_references(scaled, blocks, variance.power)
        if len(self.references) < MOST_REFERENCES:
            self.references[key] = found
        return found

    def _walked_references(self, scaled: Floats, blocks: Indices, power: float) -> Floats:
        width = self.solution.basis.width
        if (
            power == 0.5
            and len(scaled) == len(blocks) - 1 >= CURVE_POINTS
            and self.n_clusters >= max(CLUSTERS_PER_COLUMN * width, AMPLE_DF)
        ):
            # At this power, each cluster's term is unbiased for its share of the variance.
            df = self.effective_clusters(scaled) - 1
            if df.min() >= AMPLE_DF:
                return np.array([np.ones(len(df)), df])
        parts = []
        step = max(WALK_DOUBLES // (int(np.diff(blocks).max()) * (width + 4)) ** 2, 1)
        for first in range(0, len(blocks) - 1, step):
            part = blocks[first : first + step + 1]
            own = indices(part - part[0])
            moments = self._walk(Leverages(self.root, power, scaled[part[0] : part[-1]], own))
            parts.append(Corrector(width, power, own).reference(moments))
        return np.concatenate(parts, axis=1)

    def stand_in(self, count: int, variance: VarianceType) -> Floats:
        """For references that need the rows of a fit that has none: the fewest df found so far."""
        warn(
            "The degrees of freedom of this result need the rows, which keep_data=False or "
            "storing a Dask fit dropped. The fewest that the fit had found stand in, so its "
            "limits and p-values are rough.",
            InferenceWarning,
        )
        known = [
            np.nanmin(found[1], initial=np.inf)
            for key, found in self.references.items()
            if key[0] == variance.name
        ]
        return np.tile([[1.0], [min([self.n_clusters - 1.0, *known])]], count)

    def pointwise_reference(self, contrasts: Floats, variance: VarianceType) -> Floats:
        try:
            return super().pointwise_reference(contrasts, variance)
        except UnsupportedError:
            return self.stand_in(len(contrasts), variance)

    def _law(self, scaled: Floats, power: float) -> SandwichLaw:
        return SandwichLaw.of(self.solution, self.root, power, scaled, self.settings.threads)

    def keep_law(self, contrasts: Floats, variance: VarianceType) -> None:
        """So that tests on combinations of these contrasts no longer need the rows."""
        if (
            variance.is_empirical
            and variance.name not in self.laws
            and self._needs_leverages(variance)
            and 0 < len(contrasts) <= MOST_CONTRASTS
            and not self._leverages_from(variance)
        ):
            scaled = self._standardized(contrasts, indices([0, len(contrasts)]))
            self.laws[variance.name] = self._law(scaled, variance.power)

    def _standardized(self, contrasts: Floats, blocks: Indices) -> Floats:
        """Each block recombined to have the identity as its covariance under the model."""
        unscaled = self.unscaled
        variances = np.einsum("ij,ij->i", contrasts @ unscaled, contrasts)
        scaled = contrasts / np.sqrt(np.where(variances > 0, variances, 1))[:, None]
        for b in np.flatnonzero(np.diff(blocks) > 1):
            block = scaled[blocks[b] : blocks[b + 1]]
            values, vectors = np.linalg.eigh(block @ unscaled @ block.T)
            block[:] = (vectors / np.sqrt(np.maximum(values, 1e-15))).T @ block
        return np.ascontiguousarray(scaled)
