"""Absorbed factors that cut across the clusters, which the leverages must allow for.

A factor that is nested in the clusters can be left out of the hat matrix, once it is removed from
all other columns. Any other must stay in it (Pustejovsky and Tipton, Small-sample methods for
cluster-robust variance estimation and hypothesis testing in fixed effects models).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semigee._base import limits
from semigee._base.families import LEAST_SQUARES
from semigee._base.types import Floats, Indices, indices
from semigee._data.clustered.rows import Rows
from semigee._data.clustered.terms import Absorbed, Terms
from semigee._engine.absorbing import EXPLAINED, project, working_scores
from semigee._engine.estimating import Equations, Solution, evaluate
from semigee._terms.basis import Basis
from semigee._terms.effects import codes_of, level_spans, row_totals
from semigee._terms.linear import LinearBlock
from semigee.cov._serial import INDEPENDENT


def _clusters_of_levels(rows: Rows, factors: tuple[Absorbed, ...]) -> Indices:
    """For each level, 1 if it has rows here, and 2 if they are in several clusters."""
    cluster = rows.layout.cluster_of_row()
    last = np.full(level_spans(factors)[-1].stop, -1)
    is_split = np.zeros(len(last), dtype=np.int64)
    for codes in codes_of(rows, factors):
        last[codes] = cluster
        is_split[codes[last[codes] != cluster]] = 1
    return indices(is_split + (last >= 0))


def crossing_factors(solution: Solution) -> list[Absorbed]:
    factors = solution.basis.terms.absorbed
    counts = solution.data.total(_clusters_of_levels, factors) if factors else indices([])
    return [each for each, span in zip(factors, level_spans(factors)) if counts[span].max() > 1]


def _indicators(
    rows: Rows, equations: Equations, coefficients: Floats, crossing: list[Absorbed]
) -> Rows:
    """Working rows whose columns are the crossing factors' indicators."""
    own = tuple(crossing)
    x = np.zeros((len(rows), level_spans(own)[-1].stop))
    x[np.arange(len(rows)), codes_of(rows, own)] = 1
    weights = working_scores(rows, equations, coefficients)[0]
    return replace(rows, x=x, y=np.zeros(len(rows)), weights=weights, offset=None)


def _widened(
    rows: Rows, equations: Equations, crossing: list[Absorbed], reduced: Equations, basis: Floats
) -> Rows:
    """The rows with the reduced columns, and then the crossing factors' in this `basis`."""
    assert equations.effects
    own = tuple(crossing)
    added = row_totals(basis[1:], codes_of(rows, own)) + basis[0]
    if reduced.effects:
        nested = reduced.effects
        added -= row_totals(nested.projection @ basis, codes_of(rows, nested.factors))
    return replace(
        rows,
        x=np.hstack([equations.columns(rows).dense(0, len(rows)), added]),
        offset=equations.effects.shifted(rows, equations.effects.offsets),
    )


def _plain_basis(width: int, intercept: bool, absorbed: tuple[Absorbed, ...] = ()) -> Basis:
    terms = Terms(intercept, tuple(map(str, range(width))), absorbed=absorbed)
    return Basis(terms, LinearBlock(intercept, np.zeros(width), np.ones(width)))


def with_crossing_columns(solution: Solution, threads: int | None) -> Solution | None:
    """The same fit, with columns of coefficient zero for the crossing factors, if it has any."""
    crossing = crossing_factors(solution)
    if not crossing:
        return None
    count = sum(each.n_levels for each in crossing)
    cure = "This se needs the leverages of factors that cut across the clusters. Use se='robust'."
    limits.check("Crossing levels", count + solution.basis.width, limits.COLUMNS, cure)
    limits.check(
        "Rows times crossing levels", solution.data.facts.n_rows * count, limits.MATRIX_CELLS, cure
    )
    equations = solution.equations
    nested = tuple(each for each in solution.basis.terms.absorbed if each not in crossing)
    working = solution.data.derive(_indicators, equations, solution.coefficients, crossing)
    reduced = Equations(_plain_basis(count, True, nested), LEAST_SQUARES, INDEPENDENT)
    if nested:
        reduced = project(working, reduced, np.zeros(count + 1), threads).equations
    gram = evaluate(working, reduced, np.zeros(count + 1), threads, with_meat=False).information
    # An orthonormal basis of what the indicators add to the intercept.
    centring = np.vstack([-gram[0, 1:] / gram[0, 0], np.eye(count)])
    values, vectors = np.linalg.eigh(centring.T @ gram @ centring)
    kept = values > EXPLAINED * gram.diagonal()[1:].max()
    basis = centring @ vectors[:, kept] / np.sqrt(values[kept])
    added = basis.shape[1]
    wide = replace(equations, basis=_plain_basis(solution.basis.width + added, False), effects=None)
    data = solution.data.derive(_widened, equations, crossing, reduced, basis)
    coefficients = np.pad(solution.coefficients, (0, added))
    sums = evaluate(data, wide, coefficients, threads)
    return replace(
        solution,
        data=data,
        equations=wide,
        posed=wide,
        coefficients=coefficients,
        information=sums.information,
        meat=sums.meat,
        penalty=None if solution.penalty is None else np.pad(solution.penalty, (0, added)),
        point=None,
    )
