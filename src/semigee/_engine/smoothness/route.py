"""From a first basis to a solution, choosing whatever smoothness is open."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from semigee._base.errors import CollinearityError, DataError
from semigee._base.notes import note
from semigee._base.types import Floats
from semigee._core.linalg import inverse
from semigee._data.clustered.dataset import Dataset
from semigee._engine.choosing import Trace
from semigee._engine.estimating import Solution, count_events
from semigee._engine.fitting import ModelSpec, fit_basis, refit
from semigee._engine.smoothness.chooser import Alternative, Chooser
from semigee._engine.smoothness.safeguards import design_effects, heaviest_weights
from semigee._engine.smoothness.working import WorkingProblem
from semigee._terms.basis import Basis, pilot_count
from semigee._terms.knots import SortedCovariates, rule_count

# Outside the linear model REML is repeated at each new fit, until the effective degrees of
# freedom move by less than this.
MOST_ROUNDS = 8
SETTLED_EDF = 0.05


@dataclass(frozen=True, eq=False)
class SplineFit:
    """A solution, with the scores and the rivals of the smoothness that was chosen for it."""

    solution: Solution
    traces: dict[str, Trace] = field(default_factory=dict)
    rivals: tuple[Alternative, ...] = ()


def fit_splines(
    data: Dataset,
    spec: ModelSpec,
    basis: Basis,
    covariates: SortedCovariates,
    start: Callable[[Basis], Floats] | None = None,
) -> SplineFit:
    """Chooses whatever smoothness is open, and fits. `covariates` place the knots."""

    def fit(chosen: Basis) -> Solution:
        return fit_basis(data, spec, chosen, None if start is None else start(chosen))

    if not basis.open_terms:
        return SplineFit(fit(basis))
    covariates = placing(covariates, spec)
    pilot = pilot_fit(data, spec, basis, covariates)
    basis = replace(basis, design_effects=design_effects(pilot))
    threads = spec.settings.threads
    working = WorkingProblem(pilot, threads)
    heaviest = heaviest_weights(data, basis, threads, working)
    chooser = Chooser(working, basis, covariates, spec.settings, heaviest)
    chosen = chooser.choose()
    is_solved = spec.family.is_linear and not (spec.covariance.is_free or basis.terms.absorbed)
    solution = (
        fit_basis(data, spec, chosen, chooser.coefficients, chooser.information)
        if is_solved and start is None
        else fit(chosen)
    )
    traces = chooser.traces
    rivals = chooser.rivals
    by_reml = any(trace.criterion == "REML" for trace in traces.values())
    for _ in range(MOST_ROUNDS if by_reml and not spec.family.is_linear else 0):
        if not solution.converged:
            break
        chooser = Chooser(
            WorkingProblem(solution, threads), solution.basis, covariates, spec.settings, heaviest
        )
        chooser.choose_penalties()
        if abs(chooser.basis.n_effective - solution.basis.n_effective) < SETTLED_EDF:
            break
        again = refit(spec, solution, basis=chooser.basis)
        if not again.converged:
            break
        solution = again
        traces = traces | chooser.traces
        rivals = rivals | chooser.rivals
    found = SplineFit(solution, traces, tuple(itertools.chain(*rivals.values())))
    return (
        found
        if solution.converged or spec.family.is_linear
        else _unseparated(found, spec, covariates)
    )


def placing(covariates: SortedCovariates, spec: ModelSpec) -> SortedCovariates:
    """What places the knots that are chosen."""
    return covariates.isolating() if spec.family.response_limits[0] < 0 else covariates


def pilot_counts(basis: Basis, n_rows: int) -> dict[str, int]:
    return {term.name: pilot_count(term, n_rows) for term in basis.open_terms}


def pilot_fit(
    data: Dataset, spec: ModelSpec, basis: Basis, covariates: SortedCovariates
) -> Solution:
    """A fit with a few knots and no penalty, or with no knots if that one fails."""
    few = pilot_counts(basis, data.facts.n_rows)
    with contextlib.suppress(CollinearityError, DataError):
        pilot = fit_basis(data, spec, basis.with_counts(few, covariates, guarded=True))
        if pilot.converged and 2 * pilot.basis.width < data.facts.n_rows:
            return pilot
    return fit_basis(data, spec, basis.with_counts(dict.fromkeys(few, 0), covariates, guarded=True))


def _unseparated(found: SplineFit, spec: ModelSpec, covariates: SortedCovariates) -> SplineFit:
    """Takes searched knots away until the fit has a finite solution, if that helps.

    Cross-validation scores one step from a pilot, so it cannot see that rare events leave some
    interval with none.
    """
    basis = found.solution.basis
    for cap in reversed(range(max(basis.counts.values(), default=0))):
        counts = {name: min(count, cap) for name, count in basis.counts.items()}
        fewer = fit_basis(
            found.solution.data, spec, basis.with_counts(counts, covariates, guarded=True)
        )
        if fewer.converged:
            traces = {name: found.traces[name]._replace(chosen=n) for name, n in counts.items()}
            return SplineFit(
                replace(fewer, notes=(*fewer.notes, note("fewer knots"))),
                found.traces | traces,
                found.rivals,
            )
    return found


# The rule's count of knots is tried times each of these.
KNOT_FACTORS = (1, 1.5, 2, 3, 4, 6)
# It is kept unless another lowers Akaike's criterion by this much.
CLEAR_GAIN = 8.0


def with_enough_knots(
    data: Dataset, spec: ModelSpec, basis: Basis, covariates: SortedCovariates
) -> Basis:
    """Gives an automatic s() more knots than the rule, where those clearly cannot follow it.

    It takes the next count above the best, so that bands need no allowance for bias.
    """
    terms = [term for term in basis.terms.smooths if term.options.knots == "auto"]
    n_rows = data.facts.n_rows
    if not terms or basis.open_terms:
        return basis
    try:
        pilot = fit_basis(data, spec, basis)
    except (CollinearityError, DataError):
        return basis
    working = WorkingProblem(pilot, spec.settings.threads)
    most_columns = min(n_rows, count_events(data, spec.family)) / 10
    for term in terms if pilot.converged else ():
        tried: list[tuple[float, Basis]] = []
        for factor in KNOT_FACTORS:
            count = math.ceil(factor * rule_count(n_rows))
            wider = basis.with_counts({term.name: count}, covariates, guarded=True)
            if tried and wider.width > most_columns:
                break
            sums = working.sums(wider)
            left = sums.squares - sums.score @ inverse(sums.information) @ sums.score
            if not left > 0:
                break
            tried.append((n_rows * math.log(left) + 2 * wider.width, wider))
            scores = [score for score, _ in tried]
            if len(scores) > 2 and min(scores[-2:]) > min(scores[:-2]):
                break
        best = min(range(len(tried)), key=lambda k: tried[k][0], default=0)
        if best and tried[0][0] - tried[best][0] > CLEAR_GAIN:
            basis = tried[min(best + 1, len(tried) - 1)][1]
    return basis
