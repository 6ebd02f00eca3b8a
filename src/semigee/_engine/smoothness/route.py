"""From a first basis to a solution, choosing whatever smoothness is open."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from semigee._base.errors import CollinearityError, DataError
from semigee._base.notes import note
from semigee._base.types import Floats
from semigee._data.clustered.dataset import Dataset
from semigee._engine.choosing import Trace
from semigee._engine.estimating import Solution
from semigee._engine.fitting import ModelSpec, fit_basis, refit
from semigee._engine.smoothness.chooser import Alternative, Chooser
from semigee._terms.basis import Basis, pilot_count
from semigee._terms.knots import SortedCovariates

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
    chooser = Chooser(pilot_fit(data, spec, basis, covariates), basis, covariates, spec.settings)
    solution = fit(chooser.choose())
    traces = chooser.traces
    rivals = chooser.rivals
    by_reml = any(trace.criterion == "REML" for trace in traces.values())
    for _ in range(MOST_ROUNDS if by_reml and not spec.family.is_linear else 0):
        if not solution.converged:
            break
        chooser = Chooser(solution, solution.basis, covariates, spec.settings)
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


def pilot_fit(
    data: Dataset, spec: ModelSpec, basis: Basis, covariates: SortedCovariates
) -> Solution:
    """A fit with a few knots and no penalty, or with no knots if that one fails."""
    few = {term.name: pilot_count(term, data.facts.n_rows) for term in basis.open_terms}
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
