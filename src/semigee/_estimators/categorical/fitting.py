"""Fisher scoring for categorical responses, each step a generalized least-squares fit of the
core."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from semigee._base.errors import CollinearityError, SemigeeError
from semigee._base.families import LEAST_SQUARES, MeanVariance
from semigee._base.options import Settings
from semigee._base.threads import THREADED_ROWS, blas_for, fork_join
from semigee._base.types import Floats, indices
from semigee._core.categories import SMALLEST_CHANCE, linearize
from semigee._core.cholesky import to_whitening
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows, cuts_by_work
from semigee._engine.estimating import Equations, Solution, predictor
from semigee._engine.fitting import ModelSpec
from semigee._engine.outcome import Outcome, Step, iterate
from semigee._engine.solver import sample_of, solve
from semigee._estimators.categorical.expansion import OBSERVED, chances
from semigee._terms.basis import Basis
from semigee.cov._categories import WorkingTriangles
from semigee.cov._dense import NotPositiveDefiniteError
from semigee.cov._interface import Covariance
from semigee.cov._serial import INDEPENDENT

MOST_HALVINGS = 30
# After a step shorter than this, a large fit can take the next with the same information.
SAME_INFORMATION = 0.01

# Past the first linear predictor a probability is lost in rounding, and past the second it
# underflows.
VANISHING, OVERFLOWING = 15, 200
# One task linearizes the clusters of about this many entries of the working covariance.
TASK_ENTRIES = 1 << 18


@dataclass(frozen=True, eq=False)
class CategoricalSpec(ModelSpec):
    n_equations: int = 1

    def solve(
        self,
        data: Dataset,
        basis: Basis,
        start: Floats | None = None,
        restrictions: Floats | None = None,
        information: Floats | None = None,
    ) -> Solution:
        """The solution is that of the last least-squares problem."""
        # Clusters that were drawn get triangles of their own, not those of their origin.
        rows = replace(data.rows(), layout=replace(data.rows().layout, origin=None))
        k = self.n_equations
        threads = self.settings.threads
        # A linear model needs one step, and the last step here is too short to move the sandwich.
        one_pass = replace(self.settings, tol=math.inf)

        def eta_at(coefficients: Floats) -> Floats:
            eta = predictor(rows, basis, coefficients, threads)
            return (eta if rows.offset is None else eta + rows.offset).reshape(-1, k)

        def is_possible(eta: Floats) -> bool:
            return not self.family.is_ordinal or bool((np.diff(eta[0]) < 0).all())

        if start is None and restrictions is None:
            start = self._sample_start(data, basis)

        changes = [1.0]
        triangles = deque[Floats]()
        is_large = len(rows) >= THREADED_ROWS

        def advance(last: Step[Solution] | None, share: float) -> Step[Solution] | None:
            beta = np.zeros(basis.width) if start is None else start
            for halving in range(MOST_HALVINGS if last else 1):
                if last:
                    beta = last.state.coefficients + (share / 2**halving - 1) * last.direction
                eta = eta_at(beta)
                if is_possible(eta):
                    break
            is_marginal = last is None and (start is None or not is_possible(eta))
            eta = _marginal_start(rows, self.family, k).reshape(-1, k) if is_marginal else eta
            size = max(eta.max(), -eta.min())
            if last and size > OVERFLOWING:
                return None
            is_stale = is_large and _is_midway(changes, self.settings)
            known = last.state.information if last and is_stale else None
            # No one will read the triangles of the step before the last.
            spare = triangles.popleft() if len(triangles) > 1 else None
            try:
                response, covariance = working_problem(
                    rows, self.family, eta, self.covariance, threads, spare
                )
                triangles.append(covariance.packed)
                equations = Equations(basis, LEAST_SQUARES, covariance, weighting=self.weighting)
                working = Dataset(replace(rows, y=response), data.facts)
                fit = solve(
                    working,
                    equations,
                    one_pass,
                    start=beta,
                    restrictions=restrictions,
                    information=known,
                )
            except (CollinearityError, NotPositiveDefiniteError):
                if last is None or size < VANISHING:
                    raise
                return None
            step = fit.coefficients - beta
            change = math.sqrt(abs(float(step @ fit.information @ step)) / len(rows))
            changes.append(math.inf if is_marginal else change)
            # Only a step with its own information can be the last.
            least = 2 * (self.settings.tol + fit.rounding()) * is_stale
            return Step(
                fit, step, max(changes[-1], least), fit.rounding(), float(np.abs(step).max())
            )

        with blas_for(basis.width, len(rows)):
            fit, ending = iterate(advance, self.settings)
        if (
            not ending.settled
            and ending.n_iter > 1
            and chances(self.family, eta_at(fit.coefficients)).values.min() < 10 * SMALLEST_CHANCE
        ):
            ending = ending._replace(outcome=Outcome.SEPARATION)
        fit = replace(
            fit, scale=1.0, notes=(), outcome=Outcome.CONVERGED, converged=True, point=None
        )
        return fit.ended(ending, ending.notes(self.family, self.settings.max_iter))

    def _sample_start(self, data: Dataset, basis: Basis) -> Floats | None:
        """Under independence, which is far cheaper: the fit to a sample, and for an association
        one more step on all the rows."""
        sample = sample_of(data, basis)
        if sample is not None:
            with contextlib.suppress(SemigeeError):
                quick = replace(self, covariance=INDEPENDENT, settings=self.settings.for_starts)
                found = quick.solve(sample, basis)
                if found.converged and not self.covariance.is_independent:
                    once = replace(quick, settings=replace(self.settings, max_iter=1))
                    return once.solve(data, basis, found.coefficients).coefficients
                return found.coefficients if found.converged else None
        return None


def _is_midway(changes: list[float], settings: Settings) -> bool:
    """Whether the last information still serves, and this step is sure not to be the last."""
    if not 1 < len(changes) < settings.max_iter:
        return False
    return changes[-1] < SAME_INFORMATION and changes[-1] ** 2 > 3 * settings.tol * changes[-2]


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
    rows: Rows,
    family: MeanVariance,
    eta: Floats,
    association: Covariance,
    threads: int | None,
    room: Floats | None = None,
) -> tuple[Floats, WorkingTriangles]:
    """The working response, and what whitens its residuals: the scores of the observed
    categories. The triangles overwrite any `room`."""
    layout = rows.layout
    k = eta.shape[1]
    alone = association.is_independent
    edges = layout.starts * (k + 1) // 2 if alone else layout.triangle_offsets()
    response = np.empty_like(eta)
    packed = np.empty(edges[-1]) if room is None else room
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
