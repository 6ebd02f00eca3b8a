"""Fisher scoring for categorical responses, each step a generalized least-squares fit of the
core."""

from __future__ import annotations

import contextlib
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from semigee._base.errors import CollinearityError, ConvergenceWarning, Note, SemigeeError
from semigee._base.families import LEAST_SQUARES, MeanVariance
from semigee._base.threads import fork_join
from semigee._base.types import Floats, indices
from semigee._core.categories import SMALLEST_CHANCE, linearize
from semigee._core.cholesky import to_whitening
from semigee._core.damping import Damper
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows, cuts_by_work
from semigee._engine.diagnosis import SEPARATION, stopped_early
from semigee._engine.estimating import Equations, Solution
from semigee._engine.fitting import ModelSpec
from semigee._engine.solver import sample_of, solve
from semigee._estimators.categorical.expansion import OBSERVED, chances
from semigee._terms.basis import Basis
from semigee.cov._categories import WorkingTriangles
from semigee.cov._dense import NotPositiveDefiniteError
from semigee.cov._interface import Covariance

MOST_HALVINGS = 30
# One task linearizes the clusters of about this many entries of the working covariance.
TASK_ENTRIES = 1 << 17


@dataclass(frozen=True, eq=False)
class CategoricalSpec(ModelSpec):
    n_equations: int = 1

    def fit(
        self, data: Dataset, basis: Basis, start: Floats | None, restrictions: Floats | None = None
    ) -> Solution:
        """The solution is that of the last least-squares problem."""
        rows = data.rows()
        k = self.n_equations
        settings = self.settings
        columns = basis.columns(rows)

        def predictor(coefficients: Floats) -> Floats:
            eta = columns.times(coefficients)
            return eta if rows.offset is None else eta + rows.offset

        # A linear model needs one step, and the last step here is too short to move the sandwich.
        one_pass = replace(settings, tol=math.inf)
        if start is None and restrictions is None:
            start = self._sample_start(data, basis)
        beta = np.zeros(basis.width) if start is None else start[: basis.width]
        eta = _marginal_start(rows, self.family, k) if start is None else predictor(beta)
        last = np.zeros(basis.width)
        damper = Damper()
        fit = None
        for iteration in range(1, settings.max_iter + 1):
            try:
                response, covariance = working_problem(
                    rows, self.family, eta.reshape(-1, k), self.covariance, settings.threads
                )
                working = Dataset(replace(rows, y=response), data.facts)
                fit = solve(
                    working,
                    Equations(basis, LEAST_SQUARES, covariance),
                    one_pass,
                    start=beta,
                    restrictions=restrictions,
                )
            except (CollinearityError, NotPositiveDefiniteError):
                if fit is None or np.abs(eta).max() < 15:
                    raise
                break
            step = fit.coefficients - beta
            change = math.sqrt(max(float(step @ fit.information @ step), 0) / len(rows))
            if (
                (iteration > 1 or start is not None)
                and change <= settings.tol + fit.rounding()
                and np.abs(columns.times(step)).max() < 1e-2
            ):
                return replace(fit, scale=1.0, n_iter=iteration, notes=())
            length = damper.length(step, last, change)
            last = step
            for _ in range(MOST_HALVINGS):
                eta = predictor(beta + length * step)
                if not self.family.is_ordinal or (np.diff(eta[:k]) < 0).all():
                    break
                length /= 2
            beta = beta + length * step
            if max(eta.max(), -eta.min()) > 200:
                break
        assert fit is not None
        separated = chances(self.family, eta.reshape(-1, k)).values.min() < 10 * SMALLEST_CHANCE
        note = (
            Note(
                SEPARATION.text.replace("Give sg.gee firth=True, merge", "Merge"),
                ConvergenceWarning,
            )
            if separated
            else stopped_early(iteration, self.settings.max_iter)
        )
        return replace(fit, scale=1.0, n_iter=iteration, converged=False, notes=(note,))

    def _sample_start(self, data: Dataset, basis: Basis) -> Floats | None:
        sample = sample_of(data, basis)
        if sample is not None:
            sample = Dataset(own_clusters(sample.rows()))
            with contextlib.suppress(SemigeeError):
                quick = replace(self, settings=replace(self.settings, tol=1e-3, max_iter=20))
                found = quick.fit(sample, basis, None)
                return found.coefficients if found.converged else None
        return None


def _marginal_start(rows: Rows, family: MeanVariance, k: int) -> Floats:
    """The linear predictors that give every row about the observed shares."""
    counts = np.bincount(indices(rows.covariates[OBSERVED]), minlength=k + 1) + 0.5
    below = np.cumsum(counts)[:-1] / counts.sum()
    eta = (
        np.log((1 - below) / below) / (1 if family.link == "logit" else 2)
        if family.is_ordinal
        else np.log(counts[1:] / counts[0])
    )
    return np.tile(eta, len(rows) // k)


def working_problem(
    rows: Rows, family: MeanVariance, eta: Floats, association: Covariance, threads: int | None
) -> tuple[Floats, WorkingTriangles]:
    """The working response, and what whitens its residuals: the scores of the observed
    categories."""
    layout = rows.layout
    k = eta.shape[1]
    alone = association.is_independent
    edges = layout.starts * (k + 1) // 2 if alone else layout.triangle_offsets()
    response = np.empty_like(eta)
    packed = np.empty(edges[-1])
    observed = rows.covariates[OBSERVED][::k]
    strength = math.log(association.params.get("odds_ratio", 1))

    def fill(run: tuple[int, int]) -> bool:
        starts = layout.starts[run[0] : run[1] + 1]
        own = slice(starts[0] // k, starts[-1] // k)
        triangles = packed[edges[run[0]] : edges[run[1]]]
        clusters = None if alone else (starts - starts[0]) // k
        linearize(
            family.codes,
            family.is_ordinal,
            eta[own],
            observed[own],
            response[own],
            triangles,
            clusters,
            strength,
        )
        return alone or to_whitening(starts - starts[0], triangles) < 0

    if not all(
        fork_join(fill, list(itertools.pairwise(cuts_by_work(edges, TASK_ENTRIES))), threads)
    ):
        raise NotPositiveDefiniteError(
            "The local odds ratio gives some cluster a covariance that is not positive "
            "definite. Use cov='independence', or fix a weaker one with sg.cov.Uniform."
        )
    return response.ravel(), WorkingTriangles(packed, edges[:-1], k * alone)


def own_clusters(rows: Rows) -> Rows:
    """Clusters that were drawn get triangles of their own, not those of their origin."""
    return replace(rows, layout=replace(rows.layout, origin=None))
