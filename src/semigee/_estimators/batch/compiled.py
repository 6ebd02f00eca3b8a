"""The models whose many responses the core fits on its own, without the GIL."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from semigee._base.types import Floats, Indices, Mask
from semigee._core.batch import Fitted, ManyFits
from semigee._core.problem import Problem
from semigee._core.solver import Solver
from semigee._data.clustered.dataset import Dataset
from semigee._engine.covariance.estimation import is_fitted_in_core
from semigee._engine.covariance.search import Search
from semigee._engine.estimating import Equations, Sums
from semigee._engine.fitting import ModelSpec
from semigee._engine.solver import MOST_SIZES, sums_by_size
from semigee._estimators.batch.choices import Choice, PenaltyChoice, choice_for
from semigee._inference.fitted import TEST_TOLERANCE
from semigee._inference.variance.types import ROBUST, VarianceType, read_variance
from semigee._terms.basis import Basis, Reporting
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
    _known: dict[Basis, Floats] = field(default_factory=dict)

    @property
    def variance(self) -> VarianceType:
        return read_variance(self.spec.settings.se)

    @property
    def applies(self) -> bool:
        covariance = self.spec.covariance
        return (
            self.spec.sets_only(KNOWN_OPTIONS)
            and self.spec.settings.estimate != "reml"
            and (not self.basis.open_terms or self.choice is not None)
            and bool(self.basis.names)
            and self.variance.power_in_core is not None
            and (self.searches_arma or is_fitted_in_core(covariance, self.spec.settings))
            and (self.variance.is_empirical or not covariance.pinned_scale)
        )

    @cached_property
    def choice(self) -> Choice | None:
        """How each response gets its smoothness, if the core can choose it."""
        if self.start is not None or not self.basis.open_terms:
            return None
        of_curves = self.further is not None and self.further[:, self.basis.linear.width :].any()
        if of_curves and self.basis.counts:
            return None
        return choice_for(self.data, self.spec, self.basis, self.covariates)

    @property
    def searches_arma(self) -> bool:
        return self.spec.alternates_in_core(self.data.facts) and not self.basis.open_terms

    @property
    def _takes_gaps(self) -> bool:
        """A dense factor belongs to a cluster's full set of rows."""
        return self.spec.covariance.has_linear_cost and self.spec.covariance.subgroup is None

    def held_sums(
        self, basis: Basis, restrictions: Floats, responses: Floats, found: Fitted
    ) -> tuple[Sums, Floats]:
        """The stacked sums of restricted fits, each under the covariance that was `found` for it;
        and the restrictions times each one's bread."""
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
        cross, meat, loadings = fits.held_sums(
            responses,
            held,
            spec.covariance.is_free,
            spec.family.has_free_dispersion,
        )
        sums = Sums(cross[..., :-1], cross[..., -1], 0.0, meat[..., :-1])
        return sums, loadings[:, : len(restrictions), :-1]

    def fit(self, responses: Floats) -> Iterator[tuple[Indices, Fitted]]:
        """Those of the columns that it can fit, in groups."""
        columns = np.arange(len(responses))
        if self.searches_arma:
            search = Search(self.spec.covariance, self.data.facts, 1.0, None, 2)
            fits = self._reporting_fits(self.basis, search.middle, False)
            fits.estimate_arma(search.in_core(self.data.rows().layout))
            yield _converged(fits.fit_all(responses), columns)
            return
        choice = self.choice
        for has_gaps in (False, True)[: 1 + self._takes_gaps]:
            basis = choice.pilot if choice else self.basis
            problem = self._problem(basis, self.spec.covariance, has_gaps)
            if choice:
                fits = self._fits(problem, choice.contrasts, ROBUST, with_df=True)
            else:
                fits = self._fits(problem, self.contrasts(basis), self.variance)
            start = None if self.start is None else problem.point(self.start)
            found = fits.fit_all(_some(responses, columns), start, has_gaps)
            # The first round passes over the responses that have gaps.
            is_left = np.isnan(found.status)
            if not is_left.all():
                own = only(found, columns, ~is_left)
                yield from (
                    self._chosen(choice, problem, responses, *own, has_gaps) if choice else [own]
                )
            columns = columns[is_left]
            if not len(columns):
                return

    def _chosen(
        self,
        choice: Choice,
        problem: Problem,
        responses: Floats,
        columns: Indices,
        found: Fitted,
        has_gaps: bool,
    ) -> Iterator[tuple[Indices, Fitted]]:
        """The steps of `fit_splines` after the pilots: the choice on their working problems, and
        the fit."""
        covariance = self.spec.covariance
        columns, found = _converged(found, columns, choice.takes(found.n_rows))
        if not len(columns):
            return
        pilots = choice.pilots(problem, found)
        if isinstance(choice, PenaltyChoice):
            fits = self._reporting_fits(self.basis, covariance, has_gaps)
            choice.set_up(fits, pilots)
            yield _converged(fits.fit_all(_some(responses, columns), None, has_gaps), columns)
            return
        problems = [self._problem(basis, covariance) for basis in choice.bases]
        counts = choice.counts(pilots, problems, np.ascontiguousarray(responses[columns]), found)
        for count in np.unique(counts[counts >= 0]):
            own = columns[counts == count]
            fits = self._reporting_fits(choice.bases[count], covariance, has_gaps)
            yield _converged(fits.fit_all(responses[own], None, has_gaps), own)

    def contrasts(self, basis: Basis) -> Floats:
        if basis not in self._known:
            rows = Reporting.of(basis, self.data, 1).coefficients
            further = np.zeros((0 if self.further is None else len(self.further), basis.width))
            if self.further is not None:
                further[:, : self.basis.width] = self.further[:, : basis.width]
            self._known[basis] = np.vstack([rows, further])
        return self._known[basis]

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

    def _reporting_fits(self, basis: Basis, covariance: Covariance, has_gaps: bool) -> ManyFits:
        problem = self._problem(basis, covariance, has_gaps)
        return self._fits(problem, self.contrasts(basis), self.variance)

    def _fits(
        self, problem: Problem, contrasts: Floats, variance: VarianceType, with_df: bool = False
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
            np.ascontiguousarray(contrasts),
            variance.power_in_core or 0.0,
            with_df or variance.has_own_df,
            self.spec.family.response_limits,
        )


def _some(responses: Floats, columns: Indices) -> Floats:
    return responses if len(columns) == len(responses) else responses[columns]


def _converged(
    found: Fitted, columns: Indices, wanted: Mask | bool = True
) -> tuple[Indices, Fitted]:
    """The others are left to the single fit, which knows what to try next."""
    return only(found, columns, (found.status == 0) & wanted)


def only(found: Fitted, columns: Indices, kept: Mask) -> tuple[Indices, Fitted]:
    if kept.all():
        return columns, found
    return columns[kept], Fitted(*(values[kept] for values in found))
