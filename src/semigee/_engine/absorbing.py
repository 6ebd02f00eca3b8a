"""Fits a model with absorbed factors: their effects and the coefficients move in turn.

The columns are made orthogonal to the factors under the working weights, so that the two moves
together are one step of Fisher scoring (Gaure, OLS with multiple high dimensional category
variables; Correia, Guimaraes and Zylkin, Fast Poisson estimation with high-dimensional fixed
effects).
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy

from semigee._base.errors import CollinearityError, DataError, listed
from semigee._base.families import MeanVariance
from semigee._base.options import Settings
from semigee._base.threads import fork_join, slices, threads_for
from semigee._base.types import TINY, Array, Floats, Indices
from semigee._core.absorb import SOLVED_TOGETHER, count_joins, level_sums, solve_levels
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._engine.diagnosis import first_dependent, no_valid_mean
from semigee._engine.estimating import Equations, Solution
from semigee._engine.outcome import Step, iterate
from semigee._engine.solver import solve
from semigee._terms.basis import Basis
from semigee._terms.effects import Effects, codes_of, level_spans

# The factors' part of a column is found to this share of the column's length. It is far below any
# `tol`, because on a poorly connected panel the error is much larger than the residual.
PROJECTION_TOLERANCE = 1e-12
# The factors explain a combination of columns if they leave less than this share of its square.
EXPLAINED = 1e-10
# No effect moves further in one step on a logit-like scale, where a full step can overshoot.
LONGEST_STEP = 2.0


class _LevelSums(NamedTuple):
    """Of one part of the data, under the working weights.

    `sums` has each level's weighted columns, and then its score. `gram` is of the columns, and
    `squares` of the working residuals. `cells` has the codes and the weights, if there are several
    factors.
    """

    sums: Floats
    gram: Floats
    squares: float
    cells: tuple[Indices, Floats] | None


def working_scores(rows: Rows, equations: Equations, coefficients: Floats) -> tuple[Floats, Floats]:
    """Each row's working weight, and its score for a constant."""
    at = equations.row_values(rows, coefficients)
    factor = at.slope * np.asarray(rows.sampling) if equations.weighting else at.slope
    return factor * at.slope, factor * at.pearson


def _level_sums(rows: Rows, equations: Equations, coefficients: Floats, merge: bool) -> _LevelSums:
    """With `merge`, rows that share all their levels are sent as one cell."""
    basis = equations.basis
    factors = basis.terms.absorbed
    codes = codes_of(rows, factors)
    weights, scores = working_scores(rows, equations, coefficients)
    n_levels = level_spans(factors)[-1].stop
    sums, gram = level_sums(basis.columns(rows), codes, weights, scores, n_levels)

    squares = float(np.sum(scores**2 / np.maximum(weights, TINY)))
    if merge and len(factors) > 1:
        codes, cell = np.unique(codes, axis=1, return_inverse=True)
        weights = np.bincount(cell.ravel(), weights).astype(float)
    return _LevelSums(sums, gram, squares, (codes, weights) if len(factors) > 1 else None)


def _joined(parts: Sequence[Array]) -> Array:
    return np.ascontiguousarray(np.concatenate(parts, axis=-1))


def _regressed(
    cells: tuple[Indices, Floats] | None,
    sums: Floats,
    lengths: Floats,
    n_first: int,
    threads: int | None,
) -> Floats:
    """The effects that fit each column, from its sums by level. The first column is 1."""
    shares = np.divide(1, sums[:, 0], out=np.zeros(len(sums)), where=sums[:, 0] > 0)
    if cells is None:
        return sums * shares[:, None]
    spare = -(sums.shape[1] - 1) % SOLVED_TOGETHER
    others = np.pad(sums[:, 1:], ((0, 0), (0, spare)))
    goals = PROJECTION_TOLERANCE**2 * np.pad(lengths[1:], (0, spare))

    def solved(part: slice) -> Floats:
        own = np.ascontiguousarray(others[:, part])
        found, is_done = solve_levels(
            *cells, shares, n_first, own, goals[part], 10 * len(sums) + 100
        )
        if not is_done:
            raise DataError(
                "The absorbed factors cannot be separated in double precision: too few rows, or "
                "rows of too little weight, connect their levels. Absorb fewer factors."
            )
        return found

    parts = fork_join(solved, slices(len(goals), SOLVED_TOGETHER), threads)
    constant = (np.arange(len(sums)) < n_first).astype(float)
    return np.column_stack([constant, *parts])[:, : sums.shape[1]]


def _rank(cells: tuple[Indices, Floats] | None, totals: Floats, spans: list[slice]) -> int:
    """Each further factor loses a level for each connected set that it forms with an earlier one.

    That is exact for two factors, and may count too many for more.
    """
    counts = [int(np.count_nonzero(totals[span])) for span in spans]
    lost = [1] + [0] * (len(spans) - 1)
    for j, k in itertools.combinations(range(len(spans)), 2) if cells else ():
        joins = count_joins(np.asarray(cells and cells[0])[[j, k]], len(totals))
        lost[k] = max(lost[k], counts[j] + counts[k] - joins)
    return sum(counts) - sum(lost)


def _require_variation(basis: Basis, gram: Floats, within: Floats) -> None:
    """`within` is what the factors leave of the `gram` of the columns."""
    total = (gram - np.outer(gram[0], gram[0]) / gram[0, 0])[1:, 1:]
    if not len(total) or first_dependent(np.ascontiguousarray(gram)) is not None:
        return
    shares, directions = scipy.linalg.eigh(within[1:, 1:], total)
    if shares[0] > EXPLAINED:
        return
    direction = np.append(0, directions[:, 0])
    width = basis.linear.width
    to_user = basis.linear.to_user()[1:, 1:]
    back = np.linalg.inv(to_user)
    spreads = np.sqrt(np.einsum("ji,jk,ki->i", back, total[: width - 1, : width - 1], back))
    sizes = np.abs(to_user @ direction[1:width]) * spreads
    names = [repr(basis.terms.term_of(int(k))) for k in np.flatnonzero(sizes > EXPLAINED**0.25)]
    names += [
        f"part of {spec.term.name!r}"
        for spec, span in zip(basis.specs, basis.spans)
        if direction[span] @ gram[span, span] @ direction[span] > EXPLAINED**0.5
    ]
    names = list(dict.fromkeys(names))
    raise CollinearityError(
        f"The absorbed factors ({listed(each.name for each in basis.terms.absorbed)}) explain "
        f"{'a combination of ' * (len(names) > 1)}{listed(names)}, as they do anything "
        "that is constant within a unit, or that rises with the year in all units alike. Remove "
        "the term, or absorb fewer factors."
    )


class Projected(NamedTuple):
    """Equations and coefficients after the effects have moved by `step`, which has this square in
    the working weights."""

    equations: Equations
    coefficients: Floats
    step: Floats
    square: float


def project(
    data: Dataset,
    equations: Equations,
    coefficients: Floats,
    threads: int | None,
    share: float = 1.0,
    checks: bool = False,
) -> Projected:
    """Takes a scoring step in the effects, and reduces the columns under its weights."""
    basis = equations.basis
    factors = basis.terms.absorbed
    spans = level_spans(factors)
    parts = data.map(_level_sums, equations, coefficients, not data.is_local)
    sums, gram, squares = (reduce(operator.add, each) for each in list(zip(*parts))[:3])
    if not (np.isfinite(sums).all() and np.isfinite(gram).all()):
        raise no_valid_mean(equations.family)
    cells = parts[0].cells
    if len(factors) > 1 and not data.is_local:
        codes, weights = map(_joined, zip(*(part.cells for part in parts)))
        cells = codes, weights
    own_threads = threads_for(data.facts.n_rows, threads)
    fitted = _regressed(
        cells, sums, np.append(gram.diagonal(), squares), spans[0].stop, own_threads
    )
    if checks:
        _require_variation(basis, gram, gram - sums[:, :-1].T @ fitted[:, :-1])
    totals = sums[:, 0].copy()
    step = fitted[:, -1].copy()
    square = abs(float(sums[:, -1] @ step))
    for span in spans[1:]:
        # The first factor takes the common level, so that the others' steps are short.
        level = np.average(step[span], weights=totals[span])
        step[span] -= level
        step[spans[0]] += level
    fitted[:, -1] = share * _shortened(step, equations.family)
    previous = equations.effects
    fitted[:, -1] += previous.values(coefficients) if previous else 0
    coefficients = coefficients.copy()
    for span in spans:
        means = totals[span] @ fitted[span] / totals[span].sum()
        fitted[span] -= means
        coefficients[0] += means[-1]
    fitted[totals == 0] = 0
    projection = np.ascontiguousarray(fitted[:, :-1])
    rank = previous.rank if previous else _rank(cells, totals, spans)
    effects = Effects(factors, projection, fitted[:, -1] + projection @ coefficients, totals, rank)
    return Projected(replace(equations, effects=effects), coefficients, step, square)


def _shortened(step: Floats, family: MeanVariance) -> Floats:
    """A shortened step. Under the log link it is the exact move for one Poisson factor."""
    if family.link == "log":
        return np.log1p(np.maximum(step, math.expm1(-LONGEST_STEP)))
    if family.link in ("logit", "probit", "cloglog"):
        return np.clip(step, -LONGEST_STEP, LONGEST_STEP)
    return step


def solve_absorbed(
    data: Dataset,
    equations: Equations,
    settings: Settings,
    start: Floats | None,
    restrictions: Floats | None,
) -> Solution:
    """Solves for the coefficients and the absorbed effects. A linear model takes one round."""
    family = equations.family
    first = np.zeros(equations.basis.width) if start is None else start
    if start is None and not family.is_linear:
        first = solve(data, equations, settings.for_starts).coefficients

    def advance(last: Step[Solution] | None, share: float) -> Step[Solution]:
        at = (last.state.equations, last.state.coefficients) if last else (equations, first)
        checks = not last and equations.basis.penalty() is None
        moved = project(data, *at, settings.threads, share, checks)
        posed = replace(equations, effects=moved.equations.effects)
        fit = solve(data, posed, settings, start=moved.coefficients, restrictions=restrictions)
        step = fit.coefficients - moved.coefficients
        square = moved.square + abs(float(step @ fit.information @ step))
        return Step(
            fit,
            moved.step,
            0.0
            if family.is_linear
            else math.sqrt(square / max(data.facts.n_rows * fit.scale, TINY)),
            fit.rounding(),
            0.0
            if family.link in ("identity", "inverse", "sqrt", "inverse_squared")
            else float(np.abs(moved.step).max()),
            None if fit.converged else fit.outcome,
        )

    fit, ending = iterate(advance, settings)
    return fit.ended(ending, ending.notes(family, settings.max_iter) if fit.converged else [])
