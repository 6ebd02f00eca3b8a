"""The efficient score and the information bound (Huang, Zhang and Zhou, sections 4.4 and 4.5).

The least favourable direction psi is the projection of each linear column on the curves, in the
metric slope inverse(Sigma) slope. What is left of the columns gives the score and information.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import null_space

from semigee._base.errors import CollinearityError, OptionError, UnsupportedError
from semigee._base.families import LEAST_SQUARES
from semigee._base.notes import Note
from semigee._base.types import Floats
from semigee._core.fredholm import pair_equation
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._engine.choosing import working_residuals
from semigee._engine.covariance.estimation import CovarianceEstimator
from semigee._engine.diagnosis import first_dependent
from semigee._engine.estimating import Equations, Solution, evaluate
from semigee._engine.local.problem import Interpolation
from semigee._inference.fitted import FittedModel
from semigee._inference.nystrom import solve_discrete
from semigee._terms.basis import Basis
from semigee._terms.block import Block
from semigee._terms.knots import SortedCovariates, rule_count
from semigee._terms.linear import LinearBlock
from semigee.cov._dense import check_cluster_size
from semigee.cov._interface import Covariance
from semigee.cov._serial import INDEPENDENT


@dataclass(frozen=True, eq=False)
class Direction:
    """One curve's direction, with a column for each coefficient: values * scale + shift.

    `values` are the coefficients of a `block`, or else its values at some `nodes`.
    """

    values: Floats
    nodes: Floats | None = None
    block: Block | None = None
    scale: Floats | float = 1.0
    shift: Floats | float = 0.0

    def __call__(self, at: Floats) -> Floats:
        if self.block is None:
            found = Interpolation.of(np.asarray(self.nodes), at)(self.values)
        else:
            found = np.column_stack([self.block.values(column, at) for column in self.values.T])
        return found * self.scale + self.shift


@dataclass(frozen=True, eq=False)
class Bound:
    """`solution` regresses the working residuals on what is left of the `columns` of x."""

    columns: list[int]
    directions: list[Direction]
    solution: Solution
    notes: list[Note]

    @property
    def to_user(self) -> Floats:
        return self.solution.basis.linear.to_user()

    @property
    def information(self) -> Floats:
        """The information of all the clusters together."""
        root = np.linalg.inv(self.to_user)
        return root.T @ self.solution.information @ root / self.solution.scale

    @property
    def covariance(self) -> Floats:
        inverse = np.linalg.inv(self.solution.information)
        return self.solution.scale * self.to_user @ inverse @ self.to_user.T

    def scores(self) -> Floats:
        problem = self.solution.equations.problem(self.solution.data.rows())
        scores = problem.cluster_scores(np.zeros(len(self.columns)))
        return scores @ np.linalg.inv(self.to_user) / self.solution.scale


def nystrom_directions(
    working: Rows, model: FittedModel, x: Floats, covariance: Covariance, n_nodes: int | None
) -> list[Direction]:
    """On trapezoid nodes at quantiles, with the kernel estimated by linear binning of the pairs.

    Constants can move freely between several smooths, so all but the first get mean zero.
    """
    if any(spec.term.by for spec in model.basis.specs):
        raise UnsupportedError("Varying coefficients need efficiency(method='spline').")
    if any(term.second or term.options.period for term in model.basis.terms.smooths):
        raise UnsupportedError("Surfaces and cyclic curves need efficiency(method='spline').")
    check_cluster_size(int(working.layout.sizes.max()))
    count = n_nodes or round(3 * len(working) ** 0.2)
    covariates = [working.covariates[spec.term.covariate] for spec in model.basis.specs]
    grids = [
        np.unique(np.quantile(t, np.linspace(0, 1, count), method="nearest")) for t in covariates
    ]
    edges = np.cumsum([0, *map(len, grids)])
    bins = [Interpolation.of(grid, t) for grid, t in zip(grids, covariates)]
    left = np.concatenate([b.left + first for b, first in zip(bins, edges)])
    shares = np.array([np.where(b.left == b.right, 0.0, b.share) for b in bins])
    relative = covariance.variances(working.layout)
    slope = np.sqrt(np.asarray(working.weights) / (1 if relative is None else relative))
    whitener = covariance.whitener(working.layout)
    mass, pairs, right = pair_equation(whitener, slope, left, shares, x, int(edges[-1]))
    kernel = -pairs / np.outer(mass, mass) * mass.sum()
    weights = mass / mass.sum()
    for first, last in zip(edges[1:], edges[2:]):
        kernel[first:last, first:last] -= 1 / weights[first:last].sum()
    values, _ = solve_discrete(kernel, weights, right / mass[:, None])
    return [Direction(part, grid) for grid, part in zip(grids, np.split(values, edges[1:-1]))]


def spline_directions(
    working: Rows, model: FittedModel, x: Floats, covariance: Covariance, n_knots: int | None
) -> list[Direction]:
    """By projection on splines: the fit's own if it has unpenalized ones and no count is given."""
    data = Dataset(working, model.data.facts)
    blocks = model.solution.basis.blocks
    if n_knots is not None or not blocks or model.solution.penalty is not None:
        count = rule_count(len(working)) if n_knots is None else n_knots
        counts = {
            term.name: count * (term.second is None or n_knots is not None)
            for term in model.basis.terms.smooths
        }
        blocks = model.basis.with_counts(counts, SortedCovariates(data)).blocks
    # Each curve takes back its own level. Levels that repeat are settled by least squares.
    whole = tuple(replace(block, spec=replace(block.spec, anchored=False)) for block in blocks)
    p = x.shape[1]
    basis = Basis(model.basis.terms, LinearBlock.plain(p), whole)
    equations = Equations(basis, LEAST_SQUARES, covariance)
    gram = evaluate(
        data.derive(partial(replace, x=x)), equations, np.zeros(basis.width)
    ).information
    slopes = np.zeros((basis.width, p))
    slopes[p:] = np.linalg.lstsq(gram[p:, p:], gram[p:, :p], 1e-12)[0]
    return [Direction(slopes[span], block=block) for block, span in zip(whole, basis.spans)]


def _in_units(
    directions: list[Direction], means: dict[int, Floats], sd: Floats, centre: Floats
) -> list[Direction]:
    """In the units of x. The first plain smooth has the level, and the others mean zero."""
    shifts = {index: -mean * sd for index, mean in means.items()}
    for index in list(means)[:1]:
        shifts[index] = centre - sum(shifts.values()) + shifts[index]
    return [replace(each, scale=sd, shift=shifts.get(k, 0.0)) for k, each in enumerate(directions)]


def _free_columns(model: FittedModel) -> list[int]:
    """The places, among (intercept, x), of the coefficients that are no curve's level."""
    carriers = [spec.carrier for spec in model.basis.specs if spec.carrier is not None]
    width = model.basis.linear.width
    if any(spec.absorbs for spec in model.basis.specs):
        carriers.append(model.basis.linear.constant)
    if not carriers:
        return list(range(width))
    free = null_space(np.array([carrier / np.abs(carrier).max() for carrier in carriers]))
    columns = [k for k in range(width) if np.square(free[k]).sum() > 1 - 1e-9]
    if len(columns) < free.shape[1]:
        raise UnsupportedError(
            "Code factors beside an intercept to use efficiency() on this model."
        )
    return columns


def information_bound(
    model: FittedModel, method: str, covariance: Covariance | None, size: int | None
) -> Bound:
    """Under `covariance`, estimated from the residuals where it is free; None is the fit's own."""
    solution = model.solution
    rows = model.data.rows("efficiency")
    model.require("efficiency()")
    columns = _free_columns(model)
    notes = list[Note]()
    if not columns:
        raise OptionError("efficiency() needs a linear term beside the smooths.")
    at = solution.by_row()
    own = solution.equations.covariance
    scale = solution.scale
    relative = own.variances(rows.layout)
    weights = at.slope**2 * (1 if relative is None else relative)
    working = replace(rows, y=working_residuals(at.pearson, at.slope), weights=weights, offset=None)
    if covariance is None:
        covariance = own
    else:
        covariance, scale, notes = _believed(model, working, covariance.prepared(model.data.facts))

    x = model.basis.terms.matrix(rows.x, rows.covariates)
    x = (np.insert(x, 0, 1.0, axis=1) if model.basis.linear.intercept else x)[:, columns]
    plain = any(spec.term.by is None for spec in model.basis.specs)
    centre = x.mean(axis=0) if plain else np.zeros(len(columns))
    sd = np.sqrt(np.square(x - centre).mean(axis=0))
    left = np.ascontiguousarray((x - centre) / sd)
    find = nystrom_directions if method == "nystrom" else spline_directions
    directions = find(working, model, left, covariance, size) if model.basis.specs else []
    means = {}
    for index, (spec, direction) in enumerate(zip(model.basis.specs, directions)):
        values = direction(model.basis.blocks[index].points(rows))
        left -= spec.multiplier(rows)[:, None] * values
        if spec.term.by is None:
            means[index] = values.mean(axis=0)
    directions = _in_units(directions, means, sd, centre)

    gram = left.T @ left / len(left)
    if np.linalg.eigvalsh(gram)[0] < 1e-12 or first_dependent(gram) is not None:
        raise CollinearityError(
            "A linear term is a function of the smooths' covariates, so it has no bound."
        )
    rotation = np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(gram)).T)
    basis = Basis(model.basis.terms, LinearBlock(False, np.zeros(len(columns)), 1 / sd, rotation))
    data = Dataset(working.with_columns(left * sd), model.data.facts)
    equations = Equations(basis, LEAST_SQUARES, covariance)
    sums = evaluate(data, equations, np.zeros(len(columns)), model.settings.threads)
    step = np.linalg.solve(sums.information, sums.score)
    stepped = Solution(
        data=data,
        equations=equations,
        posed=equations,
        coefficients=step,
        information=sums.information,
        meat=evaluate(data, equations, step, model.settings.threads).meat,
        scale=scale,
        point=equations.problem(data.rows()).point(step),
    )
    return Bound(columns, directions, stepped, notes)


def _believed(
    model: FittedModel, working: Rows, covariance: Covariance
) -> tuple[Covariance, float, list[Note]]:
    """The covariance and scale that the fit's Pearson residuals give."""
    solution = model.solution
    relative = covariance.variances(working.layout)
    squares = (
        np.asarray(working.weights) * working.response**2 / (1 if relative is None else relative)
    )
    scale = float(squares.sum()) / (len(working) - solution.df_lost)
    empty = Basis(model.basis.terms, LinearBlock.plain(0))
    equations = Equations(empty, LEAST_SQUARES, INDEPENDENT)
    data = Dataset(working.with_columns(np.empty((len(working), 0))), model.data.facts)
    residual_fit = replace(
        solution, data=data, equations=equations, coefficients=np.empty(0), scale=scale
    )
    settings = replace(model.settings, estimate=None, grid=None)
    found = CovarianceEstimator(covariance, settings, bool(model.variance_function))(residual_fit)
    return found.covariance, found.scale or scale, list(found.notes)
