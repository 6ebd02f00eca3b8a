"""The models whose many responses the core fits on its own, without the GIL."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from semigee._base.types import Floats, Indices, Mask
from semigee._core.batch import Fitted, ManyFits
from semigee._core.problem import Problem
from semigee._core.solver import Solver
from semigee._data.clustered.dataset import Dataset
from semigee._engine.covariance.estimation import is_fitted_in_core, method_for
from semigee._engine.covariance.likelihood import CHUNK_ROWS
from semigee._engine.covariance.search import Search
from semigee._engine.estimating import Equations, Sums
from semigee._engine.fitting import ModelSpec
from semigee._engine.smoothness.reml import Restricted
from semigee._engine.smoothness.safeguards import design_effect, heaviest_weights, shrunk_directions
from semigee._engine.solver import MOST_SIZES, sums_by_size
from semigee._inference.fitted import TEST_TOLERANCE
from semigee._inference.variance.types import ROBUST, VarianceType, read_variance
from semigee._terms.basis import Basis, Reporting, pilot_count
from semigee._terms.knots import SortedCovariates
from semigee.cov._interface import Covariance

# The options that the core follows, or that cannot matter to it. It declines a request with
# another.
KNOWN_OPTIONS = {
    "family",
    "covariance",
    "settings",
    "weighting",
    "firth",
    "se",
    "estimate",
    "ddof",
    "folds",
}
KNOWN_OPTIONS |= {"tol", "max_iter", "seed", "threads", "progress", "n_boot"}


@dataclass(frozen=True, eq=False)
class CompiledBatch:
    """Fits a block of responses in the core. `start` has coefficients of `basis`.

    The `further` contrasts are reported after the coefficients. Whether a response is fitted here
    does not depend on the others in its block.
    """

    data: Dataset
    spec: ModelSpec
    basis: Basis
    covariates: SortedCovariates
    start: Floats | None
    further: Floats | None = None

    @property
    def variance(self) -> VarianceType:
        return read_variance(self.spec.settings.se)

    @property
    def applies(self) -> bool:
        covariance = self.spec.covariance
        return (
            self.spec.sets_only(KNOWN_OPTIONS)
            and self.spec.settings.estimate != "reml"
            and (self.restricted is not None or not self.basis.open_terms)
            and bool(self.basis.names)
            and self.variance.power_in_core is not None
            and (self.searches_arma or is_fitted_in_core(covariance, self.spec.settings))
            and (self.variance.is_empirical or not covariance.pinned_scale)
        )

    @cached_property
    def restricted(self) -> Restricted | None:
        """Its criterion, if all that is open is one weight for REML, in a plain linear model."""
        asked = [block.asked_penalty(name) for name, block, _, _ in self.basis.roughness()]
        is_plain = self.spec.family.is_linear and not self.spec.weighting and self.start is None
        if asked not in ([None], ["reml"]) or self.basis.counts or not is_plain:
            return None
        if heaviest_weights(self.data, self.basis, 1):
            return None
        return Restricted(self.basis, self.data.facts.n_rows)

    @property
    def searches_arma(self) -> bool:
        spec = self.spec
        facts = self.data.facts
        return (
            spec.covariance.is_searched_in_core
            and method_for(spec.covariance, spec.settings) == "ql"
            and facts.max_size > 1
            and facts.n_rows <= CHUNK_ROWS
            and not (
                self.basis.open_terms
                or spec.weighting
                or spec.firth
                or spec.family.has_free_dispersion
            )
        )

    @property
    def _takes_gaps(self) -> bool:
        """A dense factor belongs to a cluster's full set of rows."""
        return self.spec.covariance.has_linear_cost and self.spec.covariance.subgroup is None

    def held_sums(
        self, basis: Basis, restrictions: Floats, responses: Floats, found: Fitted
    ) -> Sums:
        """The stacked sums of restricted fits, each under the covariance that was `found` for
        it."""
        spec = self.spec
        covariance = (
            spec.covariance.from_core(0.5, False) if spec.covariance.is_free else spec.covariance
        )
        equations = Equations(basis, spec.family.with_dispersion(1.0), covariance)
        problem = equations.problem(replace(self.data.rows(), y=np.zeros(self.data.facts.n_rows)))
        tolerance = max(spec.settings.tol, TEST_TOLERANCE)
        solvers = (
            Solver(problem, tolerance, spec.settings.max_iter, 0, 0, None, None, restrictions)
            for _ in itertools.count()
        )
        fits = ManyFits(problem, solvers, restrictions, 0.0, False, spec.family.response_limits)
        held = np.column_stack([found.correlation, found.alternating, found.dispersion])
        cross, meat = fits.held_sums(
            responses, held, spec.covariance.is_free, spec.family.has_free_dispersion
        )
        return Sums(cross[..., :-1], cross[..., -1], 0.0, meat[..., :-1])

    def fit(self, responses: Floats, gaps: Mask) -> Iterator[tuple[Indices, Fitted]]:
        """Those of the columns that it can fit, in groups."""
        complete = np.flatnonzero(~gaps)
        partial = np.flatnonzero(gaps)
        covariance = self.spec.covariance
        if self.restricted:
            yield from self._penalized(self.restricted, responses, complete, False)
            if len(partial) and self._takes_gaps:
                yield from self._penalized(self.restricted, responses, partial, True)
        elif self.searches_arma:
            search = Search(covariance, self.data.facts, 1.0, None, 2)
            fits = self._reporting_fits(self._problem(self.basis, search.middle))
            fits.estimate_arma(search.in_core(self.data.rows().layout))
            yield _converged(fits, responses, complete)
        else:
            for columns in (complete, partial) if self._takes_gaps else (complete,):
                if len(columns):
                    problem = self._problem(self.basis, covariance, columns is partial)
                    start = None if self.start is None else problem.point(self.start)
                    own = responses if len(columns) == len(responses) else responses[columns]
                    yield columns, self._reporting_fits(problem).fit_all(own, start)

    def _penalized(
        self, restricted: Restricted, responses: Floats, columns: Indices, has_gaps: bool
    ) -> Iterator[tuple[Indices, Fitted]]:
        """The steps of `fit_splines`: a pilot, REML on its working problem, and the fit."""
        pilot = self._pilot_basis
        covariance = self.spec.covariance
        present = (
            (~np.isnan(responses[columns])).sum(axis=1) if has_gaps else self.data.facts.n_rows
        )
        columns = columns[np.broadcast_to(present > 2 * pilot.width, len(columns))]
        if not len(columns):
            return
        leading = np.eye(max(pilot.linear.width, 1), pilot.width)
        contrasts = np.vstack([leading, *shrunk_directions(pilot).values()])
        fits = self._fits(
            self._problem(pilot, covariance, has_gaps), contrasts, ROBUST, with_df=True
        )
        columns, found = _converged(fits, responses, columns)
        ratios = (found.variances / found.working)[:, len(leading) :]
        effects: Floats = np.ones(len(columns))
        if ratios.size:
            effects = design_effect(ratios, found.n_clusters, found.n_rows / pilot.width)
        pilots = np.column_stack(
            [
                found.correlation,
                found.alternating,
                effects,
                found.estimates[:, : pilot.linear.width],
            ]
        )
        fits = self._reporting_fits(self._problem(self.basis, covariance, has_gaps))
        (name,) = restricted.parts
        fits.choose_penalties(restricted.along(name), self.spec.settings.ddof, pilots)
        yield _converged(fits, responses, columns)

    @cached_property
    def _pilot_basis(self) -> Basis:
        few = {
            term.name: pilot_count(term, self.data.facts.n_rows) for term in self.basis.open_terms
        }
        return self.basis.with_counts(few, self.covariates, guarded=True)

    @cached_property
    def _contrasts(self) -> Floats:
        rows = Reporting.of(self.basis, self.data, 1).coefficients
        return np.ascontiguousarray(
            rows if self.further is None else np.vstack([rows, self.further])
        )

    def _problem(self, basis: Basis, covariance: Covariance, has_gaps: bool = False) -> Problem:
        facts = self.data.facts
        spec = self.spec
        sizes = facts.counts.sizes
        if has_gaps:
            sizes = np.arange(1, min(facts.max_size, MOST_SIZES + 1) + 1, dtype=np.int64)
        equations = Equations(
            basis,
            spec.family,
            covariance,
            sizes=None if spec.weighting else sums_by_size(basis, spec.family, covariance, sizes),
            weighting=spec.weighting,
            firth=spec.firth,
        )
        return equations.problem(replace(self.data.rows(), y=np.zeros(facts.n_rows)))

    def _reporting_fits(self, problem: Problem) -> ManyFits:
        return self._fits(problem, self._contrasts, self.variance, self.variance.has_own_df)

    def _fits(
        self, problem: Problem, contrasts: Floats, variance: VarianceType, with_df: bool
    ) -> ManyFits:
        settings = self.spec.settings
        width = contrasts.shape[1]
        solvers = (
            Solver(problem, settings.tol, settings.max_iter, settings.ddof * width, 0)
            for _ in itertools.count()
        )
        return ManyFits(
            problem,
            solvers,
            contrasts,
            variance.power_in_core or 0.0,
            with_df,
            self.spec.family.response_limits,
        )


def _converged(fits: ManyFits, responses: Floats, columns: Indices) -> tuple[Indices, Fitted]:
    """The others are left to the single fit, which knows what to try next."""
    found = fits.fit_all(responses[columns])
    settled = found.status == 0
    return columns[settled], Fitted(*(values[settled] for values in found))
