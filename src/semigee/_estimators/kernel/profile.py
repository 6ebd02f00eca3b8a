"""The profile kernel estimators (Fan, Huang and Li; Lin and Carroll).

For given coefficients the curves are local fits. The coefficients then solve an ordinary GEE
whose columns are the total derivative of the linear predictor: z plus the curves' slope in beta.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from semigee._base.capabilities import FIRTH, conflict_in
from semigee._base.errors import CollinearityError, DataError
from semigee._base.families import LEAST_SQUARES, MeanVariance
from semigee._base.options import Settings
from semigee._base.threads import THREADED_ROWS
from semigee._base.types import TINY, Floats, Indices
from semigee._core.solver import edge_of, judge
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._engine.choosing import Trace, working_residuals
from semigee._engine.diagnosis import first_dependent, no_valid_mean
from semigee._engine.estimating import Equations, Solution, evaluate, pass_at_point
from semigee._engine.fitting import ModelSpec, fit_basis
from semigee._engine.local.bandwidth import choose_bandwidth
from semigee._engine.local.plug_in import plug_in_bandwidth
from semigee._engine.local.problem import (
    Interpolation,
    LocalProblem,
    NodeFit,
    Window,
    widening_notes,
)
from semigee._engine.outcome import Ending, Outcome, Step, iterate
from semigee._estimators.kernel.design import KernelDesign
from semigee._terms.basis import Basis
from semigee._terms.knots import SortedCovariates
from semigee._terms.linear import LinearBlock
from semigee.cov._interface import Covariance
from semigee.cov._serial import INDEPENDENT

# Residuals whose squares are below this share of the fitted values' are rounding error.
EXACT_SHARE = 1e-25
# The relative rounding error of a local fit.
LOCAL_ROUNDING = 1e-15
# Standardized columns of which the curves leave less than this are collinear with them.
PROFILED_AWAY = 1e-14
# A pilot only starts the iterations and chooses the bandwidth.
PILOT_TOLERANCE = 1e-7
# While a log or logit moves less than this, the local fits follow their derivative, to its square.
STRAIGHT = 3e-5


@dataclass(frozen=True, eq=False, kw_only=True)
class ProfileFit:
    """`levels` are the local levels at the rows, and `slopes` their derivative in `beta`.

    `solution` is the GEE on the profiled columns, in which beta = to_beta @ coefficients.
    `nodes` is None if the curves came from running sums.
    """

    local: LocalProblem
    beta: Floats
    known: Floats
    levels: Floats
    slopes: Floats
    nodes: NodeFit | None
    solution: Solution
    to_beta: Floats
    widened: int


class Profiled(NamedTuple):
    """The local levels' `slopes` in beta, and the total derivative of the linear predictor, whose
    `columns` times `to_beta` are orthonormal."""

    slopes: Floats
    columns: Floats
    to_beta: Floats


@dataclass(frozen=True, eq=False)
class Profile:
    """One data set, ready to be fitted under any window and covariances."""

    design: KernelDesign
    data: Dataset
    family: MeanVariance
    settings: Settings

    def __post_init__(self) -> None:
        if len(self.rows) <= self.design.kept.shape[1] + 2 * len(self.design.mixing):
            raise DataError(f"Only {len(self.rows)} rows are left, too few for this model's terms.")

    @property
    def rows(self) -> Rows:
        return self.data.rows("A kernel estimator")

    @cached_property
    def z(self) -> Floats:
        return self.design.z(self.rows)

    @cached_property
    def by(self) -> Floats:
        return self.design.by(self.rows)

    @cached_property
    def offset(self) -> Floats:
        return np.zeros(len(self.rows)) if self.rows.offset is None else self.rows.offset

    @cached_property
    def _local(self) -> LocalProblem:
        rows = self.rows
        name = self.design.covariate
        return LocalProblem(
            name=name,
            t=self.design.points(rows),
            by=self.by,
            y=rows.response,
            weights=rows.weights,
            layout=rows.layout,
            window=Window(1.0),
            threads=self.settings.threads,
        )

    @property
    def sorted_points(self) -> Floats:
        return self._local.sorted_t

    @cached_property
    def _smoothed(self) -> dict[Window, tuple[Floats, Profiled, int]]:
        """The local fits of y and z under the last window, which no covariance changes."""
        return {}

    def take(self, clusters: Indices) -> Profile:
        data = Dataset(self.rows.take_clusters(clusters))
        return replace(self, data=data, settings=self.settings.for_refits)

    @cached_property
    def pilot(self) -> Solution:
        """A spline fit under independence, for starting values and the choice of bandwidth."""
        spec = ModelSpec(
            self.family, INDEPENDENT, replace(self.settings, tol=PILOT_TOLERANCE, max_iter=100)
        )
        basis = self.design.basis
        covariates = SortedCovariates(self.data)
        names = [term.name for term in basis.terms.smooths]
        with contextlib.suppress(CollinearityError, DataError):
            pilot = fit_basis(
                self.data, spec, basis.with_counts(dict.fromkeys(names, 3), covariates)
            )
            if pilot.converged:
                return pilot
        return fit_basis(self.data, spec, basis.with_counts(dict.fromkeys(names, 0), covariates))

    def choose_bandwidth(self, method: str, window: Window) -> tuple[float, Trace | None]:
        pilot = self.pilot
        at = pilot.by_row()
        noise = working_residuals(at.pearson, at.slope)
        basis = pilot.basis
        linear_part = (
            basis.linear_only().columns(self.rows).times(pilot.coefficients[: basis.linear.width])
        )
        curves = at.eta - self.offset - linear_part
        problem = replace(self._local, y=curves + noise, weights=at.slope**2, window=window)
        if method != "plugin":
            return choose_bandwidth(method, problem, self.z, self.settings)
        first = basis.blocks[0]
        own = first.values(pilot.coefficients[basis.spans[0]], problem.t)
        partial = noise + own * np.sqrt(np.mean(first.spec.multiplier(self.rows) ** 2))
        return plug_in_bandwidth(problem.t, partial, window.kernel), None

    def fit(
        self,
        window: Window,
        covariance: Covariance = INDEPENDENT,
        *,
        local_covariance: Covariance = INDEPENDENT,
        symmetric: bool = True,
        variances: Floats | None = None,
        start: ProfileFit | None = None,
    ) -> ProfileFit:
        """`variances` reweight the coefficients' equations, but not the local fits."""
        family = start.solution.equations.family if start else self.family
        if family.has_free_dispersion:
            family = self.pilot.equations.family
        local = replace(
            self._local,
            window=window,
            family=family,
            covariance=local_covariance,
            symmetric=symmetric,
        )
        relative = local_covariance.variances(self.rows.layout)
        if relative is not None:
            local = replace(local, weights=self.rows.reweighted(1 / relative).weights)
        rows = self.rows if variances is None else self.rows.reweighted(1 / variances)
        if local.has_running_sums:
            return self._least_squares(local, rows, covariance)
        return self._scoring(local, rows, covariance, start)

    def _times_by(self, values: Floats) -> Floats:
        """From values as rows x curves x any: their sum, each times its curve's multiplier."""
        if self._local.is_constant:
            return values[:, 0]
        return np.einsum("nq,nq...->n...", self.by, values)

    def _profiled(self, slopes: Floats) -> Profiled:
        columns = self.z + self._times_by(slopes)
        gram = columns.T @ columns / len(columns)
        if len(gram):
            values, vectors = np.linalg.eigh(gram)
            if values[0] < PROFILED_AWAY:
                raise self.design.collinear(vectors[:, 0])
        to_beta = np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(gram)).T)
        return Profiled(slopes, columns, to_beta)

    def _solution(
        self,
        rows: Rows,
        profiled: Profiled,
        eta: Floats,
        family: MeanVariance,
        covariance: Covariance,
    ) -> tuple[Solution, Floats]:
        """The profiled GEE at eta, and its scoring step."""
        p, to_beta = self.z.shape[1], profiled.to_beta
        data = Dataset(replace(rows.with_columns(profiled.columns), offset=eta), self.data.facts)
        basis = Basis(self.design.basis.terms, LinearBlock.plain(p, to_beta))
        equations = Equations(basis, family, covariance)
        sums = evaluate(data, equations, np.zeros(p), self.settings.threads)
        if not sums.are_finite:
            raise no_valid_mean(family)
        fit = Solution(
            data=data,
            equations=equations,
            posed=equations,
            coefficients=np.zeros(p),
            information=sums.information,
            meat=sums.meat,
            scale=sums.squares,
        )
        if p and first_dependent(fit.information) is not None:
            raise DataError(
                "The weights or fitted variances are so uneven that the terms cannot be told apart."
            )
        return fit, np.linalg.solve(fit.information, sums.score)

    def _finish(self, fit: ProfileFit, ending: Ending) -> ProfileFit:
        solution = fit.solution
        at = solution.by_row()
        df_lost = self.settings.ddof * (self.z.shape[1] + self.by.shape[1])
        squares = float(np.einsum("n,n", at.pearson, at.pearson))
        fitted = at.slope * at.eta
        is_exact = squares <= EXACT_SHARE * np.einsum("n,n", fitted, fitted)
        family = solution.equations.family
        edge = None
        if not (family.is_linear or family.can_separate):
            equations = replace(solution.equations, average=float(self.rows.response.mean()))
            point = equations.problem(solution.data.rows()).point(solution.coefficients)
            edge = edge_of(pass_at_point(solution.data.rows(), equations, point), ending.settled)
        ending = ending._replace(
            outcome=Outcome(judge(ending.outcome, edge is not None, is_exact)), edge=edge
        )
        notes = widening_notes(fit.widened, self.design.covariate)
        notes += ending.notes(
            family, self.settings.max_iter, not conflict_in({FIRTH, *family.features})
        )
        solution = replace(solution, df_lost=df_lost, scale=squares / (len(self.rows) - df_lost))
        return replace(fit, solution=solution.ended(ending, notes))

    def _least_squares(self, local: LocalProblem, rows: Rows, covariance: Covariance) -> ProfileFit:
        """The closed form: smooth z and y once, and regress what is left."""
        if local.window not in self._smoothed:
            self._smoothed.clear()
            fits, count = local.least_squares(np.column_stack([self.z, local.y - self.offset]))
            self._smoothed[local.window] = (
                fits[:, :, -1].copy(),
                self._profiled(-fits[:, :, :-1]),
                count,
            )
        levels, profiled, widened = self._smoothed[local.window]
        at_zero = self.offset + self._times_by(levels)
        step = self._solution(rows, profiled, at_zero, LEAST_SQUARES, covariance)[1]
        beta = profiled.to_beta @ step
        slopes = profiled.slopes
        levels = levels + (slopes.reshape(levels.size, len(beta)) @ beta).reshape(levels.shape)
        known = self.offset + self.z @ beta
        eta = known + self._times_by(levels)
        return self._finish(
            ProfileFit(
                local=local,
                beta=beta,
                known=known,
                levels=levels,
                slopes=slopes,
                nodes=None,
                solution=self._solution(rows, profiled, eta, LEAST_SQUARES, covariance)[0],
                to_beta=profiled.to_beta,
                widened=widened,
            ),
            Ending(Outcome.CONVERGED, True, 1),
        )

    def _start(
        self, local: LocalProblem, nodes: Floats, start: ProfileFit | None
    ) -> tuple[Floats, Floats]:
        """Coefficients and local levels near an earlier fit, or else near the pilot."""
        alpha = np.zeros((len(nodes), local.n_local))
        q = self.by.shape[1]
        if start is not None and start.solution.converged:
            order = start.local.order
            alpha[:, :q] = Interpolation.of(start.local.t[order], nodes)(start.levels[order])
            return start.beta, alpha
        if local.family.is_linear:
            return np.zeros(self.z.shape[1]), alpha
        pilot = self.pilot
        linear = self.design.basis.linear
        if not pilot.converged:
            # Its coefficients are on their way to infinity, so take its first steps only.
            settings = replace(self.settings, max_iter=2)
            pilot = fit_basis(self.data, ModelSpec(self.family, INDEPENDENT, settings), pilot.basis)
        beta = self.design.kept.T @ pilot.coefficients[: linear.width]
        rest = pilot.by_row().eta - self.offset - self.z @ beta
        level_fit = replace(
            local,
            family=LEAST_SQUARES,
            covariance=INDEPENDENT,
            window=local.window._replace(degree=0),
        )
        alpha[:, :q] = level_fit.least_squares(rest[:, None], nodes)[0][:, :, 0]
        return beta, alpha

    def _scoring(
        self, local: LocalProblem, rows: Rows, covariance: Covariance, start: ProfileFit | None
    ) -> ProfileFit:
        """Fisher scoring on beta, which the local fits follow."""
        settings = self.settings
        unit_free, q = local.family.is_unit_free, self.by.shape[1]
        # The known part of eta where the local fits were last solved, and their slopes there.
        solved: tuple[Floats, Profiled] | None = None
        if start and start.nodes and start.solution.converged and start.local.is_same_as(local):
            local, beta, guess = start.local, start.beta, start.nodes
            solved = (
                start.known,
                Profiled(start.slopes, start.solution.data.rows().x, start.to_beta),
            )
        else:
            nodes = local.nodes_for(local.t)
            beta, alpha = self._start(local, nodes, start)
            guess = NodeFit(nodes, np.full(len(nodes), local.window.bandwidth), alpha, np.empty(0))
        to_rows = local.from_nodes(guess.nodes)
        reach = STRAIGHT if unit_free and len(rows) >= THREADED_ROWS else 0

        def scored(beta: Floats, found: NodeFit) -> tuple[ProfileFit, Floats]:
            """The curves and the profiled equations at beta, and the scoring step from there."""
            nonlocal solved
            known = self.offset + self.z @ beta
            if solved is None or not np.abs(known - solved[0]).max() <= reach:
                found = local.solve(found.nodes, known, self.z, found.alpha, found.widths)
                solved = known, self._profiled(to_rows(found.derivative[:, :q]))
            levels = to_rows(found.alpha[:, :q])
            eta, profiled = known + self._times_by(levels), solved[1]
            solution, step = self._solution(rows, profiled, eta, local.family, covariance)
            return ProfileFit(
                local=local,
                beta=beta,
                known=known,
                levels=levels,
                slopes=profiled.slopes,
                nodes=found,
                solution=solution,
                to_beta=profiled.to_beta,
                widened=int((found.widths > local.window.bandwidth).sum()),
            ), step

        def advance(last: Step[ProfileFit] | None, share: float) -> Step[ProfileFit] | None:
            if last is None:
                fit, step = scored(beta, guess)
            else:
                move = share * last.state.to_beta @ last.direction
                near = cast(NodeFit, last.state.nodes)
                near = replace(near, alpha=near.alpha + near.derivative @ move)
                try:
                    fit, step = scored(last.state.beta + move, near)
                except DataError:
                    return None
            squares = max(fit.solution.scale, TINY)
            change = math.sqrt(max(float(step @ fit.solution.information @ step), 0) / squares)
            if unit_free:
                return Step(fit, step, change, longest=float(np.abs(step).max(initial=0)))
            size = float(np.abs(fit.known).max() + np.abs(fit.levels).max())
            slopes = np.square(fit.solution.by_row().slope).sum()
            return Step(fit, step, change, LOCAL_ROUNDING * size * math.sqrt(slopes / squares))

        fit, ending = iterate(advance, settings)
        if not ending.settled and self.pilot.outcome == Outcome.SEPARATION:
            ending = ending._replace(outcome=Outcome.SEPARATION)
        return self._finish(fit, ending)
