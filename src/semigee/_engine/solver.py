"""Solves one set of equations with the core's solver, wherever the rows are."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from semigee._base.capabilities import FIRTH, conflict_in
from semigee._base.errors import DataError, SemigeeError
from semigee._base.families import MeanVariance
from semigee._base.notes import Note, note
from semigee._base.options import Settings
from semigee._base.threads import blas_for
from semigee._base.types import Floats, Indices
from semigee._core.problem import Problem
from semigee._core.solver import Solver
from semigee._data.clustered.dataset import Dataset, digest
from semigee._data.clustered.rows import Rows
from semigee._engine.diagnosis import explain_singularity, no_valid_mean
from semigee._engine.estimating import (
    CHUNK_ROWS,
    Equations,
    Solution,
    Sums,
    Weighting,
    local_passes,
    pass_at_point,
)
from semigee._engine.outcome import Ending, Outcome
from semigee._terms.basis import Basis
from semigee.cov._interface import Covariance

# Sums by cluster size pay off while there are few sizes, and their matrices are small.
MOST_SIZES = 32
SIZE_DOUBLES = 1 << 16
# One or two sizes always do: their sums cost less than one more pass.
FEW_SIZES = 2
# With passes this short, a hundred of them can run in one call without delaying Ctrl-C.
WHOLE_FIT_OPERATIONS = 3e7
# A large nonlinear fit begins from that of about this many of its rows.
SAMPLE_ROWS = 12_000


@digest
def _response_total(rows: Rows) -> float:
    return float(rows.response.sum())


def equations_for(
    data: Dataset,
    basis: Basis,
    family: MeanVariance,
    covariance: Covariance,
    weighting: Weighting = None,
    firth: bool = False,
) -> Equations:
    """The equations for this data."""
    counts = data.facts.counts
    average = data.total(_response_total) / counts.n_rows
    return Equations(
        basis,
        family,
        covariance,
        average,
        None if weighting else sums_by_size(basis, family, covariance, counts.sizes),
        weighting,
        firth,
    )


def sums_by_size(
    basis: Basis, family: MeanVariance, covariance: Covariance, sizes: Indices
) -> Indices | None:
    """The sizes, if the model has sufficient sums by cluster size and they are worth keeping."""
    applies = family.is_linear and covariance.has_sums_by_size
    return sizes if applies and affords(len(sizes), basis.width, basis.linear.coded_width) else None


def affords(n_sizes: int, width: int, coded_width: int = 0) -> bool:
    """Whether sums for this many cluster sizes are worth keeping."""
    return n_sizes <= FEW_SIZES or n_sizes <= min(
        MOST_SIZES, SIZE_DOUBLES * (1 + coded_width // 4) // (width + 4) ** 2
    )


def solve(
    data: Dataset,
    equations: Equations,
    settings: Settings,
    *,
    start: Floats | None = None,
    restrictions: Floats | None = None,
    from_sample: bool = True,
    information: Floats | None = None,
) -> Solution:
    """Solves the equations under the basis's penalty. `start` is a point or coefficients, and
    `information` that at the start, if it is known."""
    basis = equations.basis
    facts = data.facts
    penalty = equations.basis.penalty()
    if facts.n_rows <= equations.n_parameters:
        raise DataError(
            f"The model has {equations.n_parameters:.0f} coefficients, but only {facts.n_rows} "
            "rows are left to fit them. Use fewer terms or knots."
        )
    problem = equations.problem(data.rows()) if data.is_local else equations.template()
    if start is not None and len(start) == basis.width:
        start = problem.point(start)
    first = _sample_start(data, equations, settings) if start is None and from_sample else start
    df_lost = settings.ddof * equations.n_parameters
    solver = Solver(
        problem,
        settings.tol,
        settings.max_iter,
        df_lost,
        facts.max_size,
        penalty,
        first,
        restrictions,
    )
    if information is not None:
        solver.use_information(information)
    with blas_for(basis.width):
        _run(solver, problem, data, equations, settings.threads)

    status = Outcome(solver.status)
    if status not in (Outcome.CONVERGED, Outcome.ITERATION_LIMIT) and first is not None:
        return solve(data, equations, settings, restrictions=restrictions, from_sample=False)
    if status == Outcome.SINGULAR:
        raise explain_singularity(data, basis, penalty)
    if status == Outcome.NO_VALID_MEAN:
        raise no_valid_mean(equations.family)
    coefficients, correlation, alternating, dispersion = solver.estimates()
    covariance = equations.covariance
    if covariance.is_free:
        covariance = covariance.from_core(correlation, alternating)
    fitted = Equations(
        basis,
        equations.family.with_dispersion(dispersion),
        covariance,
        equations.average,
        None,
        equations.weighting,
        equations.firth,
        equations.effects,
    )
    sums = Sums.of(*solver.last_sums())
    outcome, edge = solver.ending()
    ending = Ending(Outcome(outcome), status == Outcome.CONVERGED, solver.iteration, edge)
    return Solution(
        data=data,
        equations=fitted,
        posed=equations,
        coefficients=coefficients,
        information=sums.information,
        meat=sums.meat,
        scale=solver.scale,
        converged=ending.settled,
        outcome=ending.outcome,
        n_iter=solver.iteration,
        penalty=penalty,
        df_lost=df_lost,
        point=solver.current(),
        notes=tuple(_notes(ending, fitted, equations, solver.at_boundary, settings.max_iter)),
    )


def sample_of(data: Dataset, basis: Basis) -> Dataset | None:
    """Evenly spaced clusters, if they are far fewer than all and should determine the model."""
    facts = data.facts
    step = min(facts.n_rows // max(SAMPLE_ROWS, 200 * basis.width), facts.n_clusters // 500)
    if step < 8 or not data.is_local:
        return None
    rows = data.rows().take_clusters(np.arange(0, facts.n_clusters, step, dtype=np.int64))
    return Dataset(rows)


def _sample_start(data: Dataset, equations: Equations, settings: Settings) -> Floats | None:
    sample = None if equations.family.is_linear else sample_of(data, equations.basis)
    if sample is not None:
        with contextlib.suppress(SemigeeError):
            quick = settings.for_starts
            found = solve(sample, equations, quick, from_sample=False)
            return found.point if found.converged and not found.notes else None
    return None


def runs_in_one_call(n_rows: int, width: int) -> bool:
    return n_rows < 2 * CHUNK_ROWS and (n_rows + width) * width**2 < WHOLE_FIT_OPERATIONS


def _run(
    solver: Solver, problem: Problem, data: Dataset, equations: Equations, threads: int | None
) -> None:
    if not data.is_local:
        while not solver.feed(data.total(pass_at_point, equations, solver.current())):
            pass
    elif runs_in_one_call(data.facts.n_rows, equations.basis.width):
        solver.run_here(problem)
    else:
        one_pass = local_passes(data.rows(), problem, equations.basis, threads)
        while not solver.feed(one_pass(solver.current())):
            pass


def _notes(
    ending: Ending, fitted: Equations, posed: Equations, at_boundary: bool, max_iter: int
) -> Iterator[Note]:
    family = posed.family
    if posed.firth and ending.outcome in (Outcome.SEPARATION, Outcome.ITERATION_LIMIT):
        ending = ending._replace(outcome=Outcome.ITERATION_LIMIT)
        if ending.n_iter < max_iter and not posed.covariance.is_independent:
            yield note("no finite root")
            ending = ending._replace(outcome=Outcome.CONVERGED)
    yield from ending.notes(family, max_iter, not conflict_in({FIRTH, *family.features}))
    if at_boundary:
        yield note("moments at boundary", name=posed.covariance.name)
    if family.has_free_dispersion and fitted.family.dispersion == 0:
        yield note("no dispersion")
