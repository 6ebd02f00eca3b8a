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
from semigee._engine.estimating import Equations
from semigee._engine.fitting import ModelSpec
from semigee._engine.smoothness.reml import Restricted
from semigee._engine.solver import MOST_SIZES, sums_by_size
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

    Whether a response is fitted here does not depend on the others in its block.
    """

    data: Dataset
    spec: ModelSpec
    basis: Basis
    covariates: SortedCovariates
    start: Floats | None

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

    def fit(self, responses: Floats, gaps: Mask) -> Iterator[tuple[Indices, Fitted]]:
        """Those of the columns that it can fit, in groups."""
        complete = np.flatnonzero(~gaps)
        partial = np.flatnonzero(gaps)
        covariance = self.spec.covariance
        if self.restricted:
            yield from self._penalized(self.restricted, responses, complete)
        elif self.searches_arma:
            search = Search(covariance, self.data.facts, 1.0, None, 2)
            fits = self._reporting_fits(self._problem(self.basis, search.middle))
            fits.estimate_arma(search.in_core(self.data.rows().layout))
            yield _converged(fits, responses, complete)
        else:
            # A dense factor belongs to a cluster's full set of rows.
            takes_gaps = covariance.has_linear_cost and covariance.subgroup is None
            for columns in (complete, partial) if takes_gaps else (complete,):
                if len(columns):
                    problem = self._problem(self.basis, covariance, columns is partial)
                    start = None if self.start is None else problem.point(self.start)
                    own = responses if len(columns) == len(responses) else responses[columns]
                    yield columns, self._reporting_fits(problem).fit_all(own, start)

    def _penalized(
        self, restricted: Restricted, responses: Floats, columns: Indices
    ) -> Iterator[tuple[Indices, Fitted]]:
        """The steps of `fit_splines`: a pilot, REML on its working problem, and the fit."""
        pilot = self._pilot_basis
        covariance = self.spec.covariance
        if 2 * pilot.width >= self.data.facts.n_rows:
            return
        leading = np.eye(max(pilot.linear.width, 1), pilot.width)
        columns, found = _converged(
            self._fits(self._problem(pilot, covariance), leading, ROBUST), responses, columns
        )
        pilots = np.column_stack(
            [found.correlation, found.alternating, found.estimates[:, : pilot.linear.width]]
        )
        fits = self._reporting_fits(self._problem(self.basis, covariance))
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
        return np.ascontiguousarray(Reporting.of(self.basis, self.data, 1).coefficients)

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
        return self._fits(problem, self._contrasts, self.variance)

    def _fits(self, problem: Problem, contrasts: Floats, variance: VarianceType) -> ManyFits:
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
            variance.has_own_df,
            self.spec.family.response_limits,
        )


def _converged(fits: ManyFits, responses: Floats, columns: Indices) -> tuple[Indices, Fitted]:
    """The others are left to the single fit, which knows what to try next."""
    found = fits.fit_all(responses[columns])
    settled = found.status == 0
    return columns[settled], Fitted(*(values[settled] for values in found))
