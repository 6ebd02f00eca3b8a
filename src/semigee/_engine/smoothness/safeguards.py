"""Where the smoothness that best predicts the response would mislead.

REML takes the working covariance at its word, and cares nothing for the coefficients. These
departures from it are made only on clear evidence, so that an ordinary fit is plain REML.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from semigee._base.families import LEAST_SQUARES
from semigee._base.types import TINY, Floats, Indices, Mask, indices
from semigee._core.linalg import inverse
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._data.clustered.terms import SmoothTerm
from semigee._engine.absorbing import project
from semigee._engine.estimating import Equations, Solution, Sums, evaluate
from semigee._engine.smoothness.reml import FREE, Restricted, penalty_units
from semigee._engine.smoothness.working import WorkingProblem
from semigee._terms.basis import Basis
from semigee.cov._serial import INDEPENDENT

# A design effect counts if its logarithm is this many standard errors above 0, and it is above
# this factor.
EFFECT_ERRORS = 3.0
LEAST_EFFECT = 1.3
# A column follows a smooth's covariate if bending the curve lowers the column's deviance by this
# much. Chance alone does so in about one column of 5,000.
FOLLOWS = 12.0
# A column of which a flexible curve leaves less than this share is itself a function of the
# covariate, such as a harmonic. Only the penalty tells the two apart, so it must stay.
OWN_SHARE = 0.02
# Weights, in units of the block's information, that leave a curve nearly free and nearly rigid.
LIGHT, HEAVY = 1e-3, 1e6


def shrunk_directions(basis: Basis) -> dict[str, Floats]:
    """For each automatic penalty, the contrasts that it shrinks."""
    found = {}
    for name, block, span, matrix in basis.roughness():
        options = block.spec.term.options
        if options.is_automatic and options.penalty is None:
            values, vectors = np.linalg.eigh(matrix)
            kept = values > FREE * values[-1]
            found[name] = np.zeros((np.count_nonzero(kept), basis.width))
            found[name][:, span] = vectors[:, kept].T
    return {name: rows for name, rows in found.items() if len(rows)}


def design_effect(
    ratios: Floats, n_clusters: Floats | int, rows_per_column: Floats | float
) -> Floats:
    """From each direction's robust variance over its working one, along the last axis."""
    effect = ratios.mean(axis=-1)
    # The residuals have lost a share of their variance to the pilot's own columns.
    effect = effect / np.maximum(1 - (effect - 1) / rows_per_column, 0.5)
    # One below 1 is not followed: the sandwich also runs small where the rows are few.
    counts = effect > _least_effect(n_clusters, ratios.shape[-1])
    return np.where(counts & (np.asarray(n_clusters) > 2 * ratios.shape[-1]), effect, 1.0)


def _least_effect(n_clusters: Floats | int, n_directions: int) -> Floats:
    error = (4 / (n_clusters * n_directions)) ** 0.5
    return np.maximum(math.e ** (EFFECT_ERRORS * error), LEAST_EFFECT)


def largest_ignored_ratio(n_clusters: int, n_directions: int, rows_per_column: float) -> float:
    """Up to this mean of the ratios, the `design_effect` is 1."""
    least = float(_least_effect(n_clusters, n_directions))
    return least * (rows_per_column + 1) / (rows_per_column + least)


def design_effects(pilot: Solution) -> dict[str, float]:
    """How much the working model understates the variance of each curve's wiggles. REML would
    take the excess for signal."""
    directions = shrunk_directions(pilot.basis)
    if not directions or not pilot.scale > 0:
        return {}
    facts = pilot.data.facts
    bread = pilot.equations.inverse(pilot.information)
    found = {}
    for name, rows in directions.items():
        loadings = rows @ bread
        ratios = ((loadings @ pilot.meat) * loadings).sum(axis=1) / (loadings * rows).sum(axis=1)
        found[name] = float(
            design_effect(ratios / pilot.scale, facts.n_clusters, facts.n_rows / pilot.basis.width)
        )
    return {name: effect for name, effect in found.items() if effect != 1}


def repetition_sums(values: Floats, starts: Indices) -> Floats:
    sums = np.add.reduceat(values, starts[:-1]) if len(values) else values
    sizes = np.diff(starts)
    return np.array(
        [len(values), values.sum(), values @ values, sums @ sums, sums @ sizes, sizes @ sizes]
    )


def _repetition_sums(rows: Rows, covariate: str) -> Floats:
    return repetition_sums(rows.covariates[covariate], rows.layout.starts)


def repetition(data: Dataset, term: SmoothTerm) -> float:
    """How many rows of a cluster say the same of a covariate: 1 + (size - 1) times its
    intraclass correlation."""
    return repetition_from(data.total(_repetition_sums, term.covariate))


def repetition_from(sums: Floats) -> float:
    n, total, squares, cluster_squares, by_size, size_squares = sums
    mean = total / n
    between = cluster_squares - 2 * mean * by_size + mean**2 * size_squares
    return float(max(between / max(squares - n * mean**2, TINY), 1.0))


def _written(basis: Basis) -> tuple[Floats, Indices]:
    """What gives the coefficients of the formula's own linear columns, centred and scaled; and the
    places of those that count. One that carries a curve's level belongs to the curve."""
    first, width = int(basis.linear.intercept), basis.linear.width
    to_user = basis.linear.to_user()[first:, first:]
    forth = np.eye(basis.width)
    forth[first:width, first:width] = to_user / np.linalg.norm(to_user, axis=1, keepdims=True)
    counts = np.arange(width) >= first
    for spec in basis.specs:
        counts &= True if spec.carrier is None else spec.carrier == 0
    return forth, indices(np.flatnonzero(counts))


def guarded_coefficients(basis: Basis, term: SmoothTerm) -> Floats:
    """Those that a term's count of knots must not bias, as contrasts."""
    forth, places = _written(basis)
    return forth[places if term.options.knots == "auto" else places[:0]]


def _unexplained(gram: Floats, penalty: Floats | None, places: Indices) -> Floats:
    """The squares that all the other columns leave of these."""
    return 1 / inverse(gram if penalty is None else gram + penalty).diagonal()[places]


def _response_free(rows: Rows) -> Rows:
    return replace(rows, y=np.zeros(len(rows)), weights=None, offset=None)


def _design_products(data: Dataset, basis: Basis, threads: int | None) -> Floats:
    plain = data.derive(_response_free)
    equations = Equations(basis, LEAST_SQUARES, INDEPENDENT)
    if basis.terms.absorbed:
        equations = project(plain, equations, np.zeros(basis.width), threads).equations
    return evaluate(plain, equations, np.zeros(basis.width), threads, with_meat=False).information


def least_left_by_chance(curve_width: int, n_rows: int) -> float:
    """The share of a column that bending a curve leaves, unless the column follows it. Chance takes
    about one row's share for each coefficient."""
    return math.exp(-(FOLLOWS + curve_width) / n_rows)


def heaviest_weights(
    data: Dataset, basis: Basis, threads: int | None, working: WorkingProblem | None = None
) -> dict[str, float]:
    """In units of each block's information: the weights that predict the linear columns.

    What a curve leaves out of the trend is credited to any column that follows its covariate
    (Rice, Convergence rates for partially splined models). So the curve must be flexible enough to
    fit that column too (Dominici, McDermott and Hastie, Improved semiparametric time series models
    of air pollution and mortality). This depends on the design alone.
    """
    curves = {
        name: block.spec.term
        for name, block, _, _ in basis.roughness()
        if block.spec.term.options.is_automatic and block.asked_penalty(name) is None
    }
    if not (curves and basis.terms.names):
        return {}
    if working and working.is_unweighted:
        gram = working.sums(basis).information
    else:
        gram = _design_products(data, basis, threads)
    forth, places = _written(basis)
    back = np.linalg.inv(forth)
    gram = back.T @ gram @ back
    units = penalty_units(basis, gram)
    rigid = {name: HEAVY * unit for name, unit in units.items()}
    straight = _unexplained(gram, basis.penalty(rigid), places)
    n_rows = data.facts.n_rows
    found: dict[str, float] = {}
    for name, term in curves.items():
        left = (
            _unexplained(gram, basis.penalty(rigid | {name: LIGHT * units[name]}), places)
            / straight
        )
        width = next(block.width for own, block, _, _ in basis.roughness() if own == name)
        suspects = np.flatnonzero((left > OWN_SHARE) & (left < least_left_by_chance(width, n_rows)))
        for k in places[suspects[np.argsort(left[suspects])][:3]]:
            weights = dict(rigid)
            others = gram.copy()
            others[k] = others[:, k] = 0
            others[k, k] = 1
            score = np.where(np.arange(len(gram)) == k, 0, gram[k])
            sums = Sums(others, score, float(gram[k, k]), others)
            # Rows that repeat their cluster's covariate count once.
            repeated = replace(basis, design_effects={name: repetition(data, term)})
            trace = Restricted(repeated, n_rows).minimize(sums, [name], weights).get(name)
            if trace and trace.scores[-1] > FOLLOWS:
                found[name] = min(found.get(name, math.inf), weights[name] / units[name])
    return found


def fewest_knots(
    variances: Floats,
    widths: Floats,
    usable: Mask,
    n_rows: Floats,
    repeats: Callable[[], float],
) -> Indices:
    """The same for unpenalized curves: the count from which on the linear columns are fitted well.

    `variances` are those of the guarded coefficients under the working model, by count, response
    and coefficient. `repeats` gives the covariate's `repetition`.
    """
    first = usable.argmax(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        left = variances[first, np.arange(len(first))] / variances
    left = np.where(usable[..., None] & (left > 0), left, 1.0)
    gains = -n_rows[:, None] * np.log(left) * (left.min(axis=0) > OWN_SHARE)
    added = np.where(usable, widths[:, None] - widths[first], np.inf)[..., None]
    if not (gains - 2 * added).max(initial=0) > FOLLOWS:
        return np.zeros(len(first), dtype=np.int64)
    scores = gains / repeats() - 2 * added
    return indices(np.where(scores.max(axis=0) > FOLLOWS, scores.argmax(axis=0), 0).max(axis=1))
