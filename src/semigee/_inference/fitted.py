"""The interface of a fitted model: an estimand for each request."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from semigee._base.capabilities import (
    ABSORBED,
    CROSSED,
    DASK,
    DROPOUT,
    PAIRWISE,
    SAMPLING,
    conflict_in,
    require_compatible,
)
from semigee._base.errors import UnsupportedError
from semigee._base.families import MeanVariance
from semigee._base.notes import Note
from semigee._base.options import Settings
from semigee._base.types import Floats, Mask
from semigee._data.clustered.dataset import Dataset, DroppedDataset
from semigee._data.clustered.rows import Rows
from semigee._data.clustered.terms import SmoothTerm
from semigee._data.columns.inputs import beyond
from semigee._data.formula.encoding import Encoder
from semigee._data.reading.reader import Reader
from semigee._engine.choosing import Trace
from semigee._engine.estimating import RowValues, Solution
from semigee._engine.fitting import ModelSpec, refit
from semigee._engine.local.variance_function import VarianceFunction
from semigee._inference.variance.distributions import TestResult
from semigee._inference.variance.estimand import Estimand
from semigee._inference.variance.sandwich import Sandwich
from semigee._inference.variance.two_way import TwoWaySandwich
from semigee._inference.variance.types import Sampling, VarianceType
from semigee._terms.basis import Basis, Reporting
from semigee._terms.block import BlockSpec
from semigee._terms.effects import codes_of, level_spans
from semigee.cov._dense import Entries
from semigee.cov._interface import Covariance

# In standard errors: short enough for a derivative.
NEIGHBOUR_STEP = 1e-4

# A fit that serves only a test is solved to this tolerance, or to the user's if that is looser.
TEST_TOLERANCE = 1e-7


class Coordinates(NamedTuple):
    """Parameters, how they are reported, and their sampling distribution."""

    theta: Floats
    reporting: Reporting
    source: Sampling


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedModel(ABC):
    """`data` holds the rows as given. The solution may have other weights, columns or offsets.

    Under dropout, `staying` is the model behind the weights, and `planned` has every planned visit.

    `tests`, `support`, `extents` and `hypotheses` keep what was found from the rows, and outlive
    them: the smooths' tests, the coefficients' effective clusters, the inputs' ranges and means,
    and what `anova` tests of each linear term. `findings` keeps the checks of assumptions.
    """

    title: str
    reader: Reader
    data: Dataset
    sandwich: Sandwich
    notes: tuple[Note, ...] = ()
    traces: dict[str, Trace] = field(default_factory=dict)
    variance_function: VarianceFunction | None = None
    aliases: dict[str, str] = field(default_factory=dict)
    tests: dict[tuple[str, str], dict[tuple[str, str], TestResult]] = field(default_factory=dict)
    support: list[Floats] = field(default_factory=list)
    extents: dict[str, Any] = field(default_factory=dict)
    hypotheses: dict[str, Floats] = field(default_factory=dict)
    findings: dict[str, list[Note]] = field(default_factory=dict)
    staying: FittedModel | None = None
    planned: Dataset | None = None
    description: str = ""

    @property
    def solution(self) -> Solution:
        return self.sandwich.solution

    @property
    def settings(self) -> Settings:
        return self.sandwich.settings

    @property
    def family(self) -> MeanVariance:
        return self.solution.equations.family

    @property
    def covariance(self) -> Covariance:
        return self.solution.equations.covariance

    @property
    def basis(self) -> Basis:
        """The terms, and how they are told apart."""
        return self.solution.basis

    @property
    def linear_spans(self) -> dict[str, list[int]]:
        """The coefficients of each linear term."""
        first = self.basis.has_intercept
        return {name: [k + first for k in span] for name, span in self.basis.terms.spans.items()}

    @property
    def n_effective(self) -> float:
        """The effective number of parameters."""
        return len(self.basis.names) + sum(map(self.edf, range(len(self.basis.blocks))))

    @property
    def drawn(self) -> list[BlockSpec]:
        """The curves that `curve` and `limits` number."""
        return self.basis.specs

    def coefficients(self) -> Estimand:
        theta, reporting, source = self.coordinates()
        return Estimand(reporting.coefficients @ theta, reporting.coefficients, source)

    def by_term(self, rows: Rows) -> dict[str, Floats]:
        """Each term's part of the linear predictor."""
        self.require("predict_terms()")
        theta, reporting, _ = self.coordinates()
        coefficients = self.coefficients().value
        basis = self.basis
        parts = {}
        if basis.has_intercept or basis.terms.absorbed:
            parts["Intercept"] = np.full(len(rows), reporting.with_means[0] @ theta)
        for name, span in self.linear_spans.items():
            own = np.zeros(len(basis.terms.names))
            own[basis.terms.spans[name]] = coefficients[span]
            parts[name] = basis.terms.times(rows, own)
        for index, (spec, values) in enumerate(zip(basis.specs, self.raw_values(rows))):
            curve = values + reporting.level(index) @ theta
            parts[spec.term.name] = parts.get(spec.term.name, 0) + spec.multiplier(rows) * curve
        factors = basis.terms.absorbed
        for factor, codes in zip(factors, codes_of(rows, factors)):
            parts[factor.name] = self.level_effects()[codes]
        return parts if rows.offset is None else parts | {"offset": rows.offset}

    def response_covariance(self, parts: list[Rows], eta: Floats) -> tuple[Floats, Entries]:
        """The standard deviations and correlations of any rows, whose linear predictor is eta."""
        self.require("A covariance of responses")
        variances = self.solution.scale * self.row_variances(parts[0], eta)
        return np.sqrt(variances), self.covariance.entries(parts[0].layout)

    def family_variances(self, rows: Rows, eta: Floats) -> Floats:
        variances = self.family.moments(eta).variance
        return variances if rows.weights is None else variances / rows.weights

    def fitted_parts(self, purpose: str) -> list[Rows]:
        """The fitted rows, as `response_covariance` takes them."""
        self.require("A covariance of responses")
        return [self.data.rows(purpose)]

    def deletion_effects(self, on_solution: Floats) -> Floats:
        """Each cluster's effect on the parameters of `coordinates`, from that on the solution's."""
        return on_solution

    def effective_clusters(self) -> Floats:
        """For each coefficient, how many equal clusters would share its variance as evenly."""
        if not self.support:
            rows = self.on_solution(self.coefficients().contrast)
            usable = self.data.has_rows and rows.size
            self.support.append(
                self.sandwich.effective_clusters(rows) if usable else np.full(len(rows), np.inf)
            )
        return self.support[0]

    def on_solution(self, contrasts: Floats) -> Floats:
        """The part of some contrasts that falls on the solution's coefficients."""
        return contrasts

    def solution_covariance(self, variance: VarianceType) -> Floats:
        """The covariance of the solution's coefficients."""
        return self.sandwich.covariance(variance)

    def without_rows(self) -> Self:
        dropped = DroppedDataset(self.data.facts.counts)
        return replace(
            self,
            data=dropped,
            sandwich=replace(
                self.sandwich, solution=replace(self.solution, data=dropped), refits=None
            ),
            staying=self.staying and self.staying.without_rows(),
            planned=None,
        )

    def refuse(self, what: str) -> UnsupportedError:
        return UnsupportedError(f"{what} does not apply to a fit by {self.title}.")

    @cached_property
    def features(self) -> set[str]:
        """For the table of capabilities. Any `se` may be asked for, so the fit's own is not among
        them."""
        found = self.family.features | self.covariance.features | self.settings.features
        found.remove(f"se={self.settings.se!r}")
        if self.solution.equations.weighting:
            found.add(DROPOUT if self.staying else SAMPLING)
        found |= {ABSORBED} if self.basis.terms.absorbed else set()
        found |= {CROSSED} if isinstance(self.sandwich, TwoWaySandwich) else set()
        if not self.data.is_local:
            found.add(DASK)
        return found - {PAIRWISE}

    def require(self, feature: str) -> None:
        require_compatible(self.features | {feature})

    def allows(self, feature: str) -> bool:
        return conflict_in(self.features | {feature}) is None

    def row_variances(self, rows: Rows, eta: Floats) -> Floats:
        """The fitted variance of each row, over the scale."""
        variances = self.family_variances(rows, eta)
        relative = self.covariance.variances(rows.layout)
        if relative is not None:
            variances = variances * relative
        return variances * self.variance_function(rows) if self.variance_function else variances

    def fitted_variances(self, eta: Floats) -> Floats:
        """The same for the rows of `data`."""
        return self.row_variances(self.data.rows(), eta)

    def marginal_sds(self, parts: list[Rows], eta: Floats, sd: Floats, has_history: Mask) -> Floats:
        """The standard deviations of `response_covariance`, put right where they do not hold."""
        return sd

    # What only some models have.

    @property
    def bandwidth(self) -> float | None:
        return None

    @property
    def request(self) -> ModelSpec | None:
        """What was asked for, if one specification says it all."""
        return None

    @property
    def curve_data(self) -> Dataset:
        """The rows that place the knots and centre the curves."""
        return self.data

    @property
    def population(self) -> Dataset:
        """The rows that marginal means average over, each for as much as it stands for."""
        return self.planned or self.data

    def by_row(self, purpose: str) -> RowValues:
        """At the rows of `data`."""
        self.require("A residual")
        if self.staying:
            return self.solution.equations.row_values(
                self.data.rows(purpose), self.solution.coefficients
            )
        return self.solution.by_row(purpose)

    @property
    def categories(self) -> tuple[Any, ...]:
        """Those of an ordinal or multinomial response."""
        return ()

    def expanded(self, rows: Rows) -> Rows:
        """The rows repeated for each linear predictor, as the basis takes them."""
        return rows

    def refitted(self, data: Dataset, basis: Basis, restrictions: Floats | None) -> Solution:
        """The fit on another basis, with the fitted covariance held fixed."""
        settings = replace(
            self.settings.for_refits,
            threads=self.settings.threads,
            tol=max(self.settings.tol, TEST_TOLERANCE),
        )
        spec = self.fixed_spec(settings)
        if self.solution.basis is self.basis:
            return refit(spec, self.solution, data=data, basis=basis, restrictions=restrictions)
        # The solution is not of splines, so it is no start for them.
        return spec.solve(data, basis, None, restrictions)

    def fixed_spec(self, settings: Settings) -> ModelSpec:
        return ModelSpec.of(self.solution.equations, settings)

    def outputs(self, eta: Floats, scale: str) -> tuple[Floats, Floats]:
        """From rows x linear predictors: what is shown on a scale, and its derivative in each
        predictor."""
        if scale == "link" or self.family.link == "identity":
            return eta, np.broadcast_to(1.0, (len(eta), 1, 1))
        at = self.family.moments(eta.ravel())
        return at.mean[:, None], at.slope[:, None, None]

    def level_effects(self) -> Floats:
        """The effects of the levels of all the absorbed factors."""
        raise UnsupportedError("The model absorbs no factors. Name them after a bar: y ~ x | unit.")

    def proportional_odds(self, variance: VarianceType) -> dict[str, TestResult]:
        raise UnsupportedError(
            "proportional_odds is for family='ordinal', with three or more categories."
        )

    @property
    def encoder(self) -> Encoder | None:
        """What coded the linear terms, if they came from a formula."""
        return self.reader.encoding if isinstance(self.reader.encoding, Encoder) else None

    def facts(self) -> list[tuple[str, str]]:
        """Lines of its own for the summary."""
        found = [("Dropout", self.description)] if self.staying else []
        if effects := self.solution.equations.effects:
            counts = (
                np.count_nonzero(effects.totals[span]) for span in level_spans(effects.factors)
            )
            shown = (f"{each.name} ({n} levels)" for each, n in zip(effects.factors, counts))
            found.append(("Absorbed", ", ".join(shown)))
        if isinstance(self.sandwich, TwoWaySandwich):
            name = self.reader.roles.label("subgroup")
            found.append(("Crossed clusters", f"{self.sandwich.n_crossed}, by {name}"))
        return found

    def neighbours(self) -> Iterator[FittedModel]:
        """Copies, each `NEIGHBOUR_STEP` along one axis of the estimation error of the parameters.

        A model that gives none has forecast limits that take its parameters as known.
        """
        return iter(())

    @property
    def regressions(self) -> dict[str, FittedModel]:
        """This model, and the others that it was estimated with."""
        return {"": self}

    def joint_sampling(self) -> Sampling:
        """The sampling distribution of the parameters of all the `regressions`."""
        raise self.refuse("joint_cov_params")

    def spline_solution(self, purpose: str) -> Solution:
        """The solution, for what needs it to be on the model's own `basis`."""
        raise self.refuse(purpose)

    def with_knots(self, counts: dict[str, int]) -> FittedModel:
        """The same model, refitted with other counts and the same penalties."""
        raise self.refuse("knot_sensitivity")

    def drawn_range(self, index: int) -> tuple[float, float]:
        """Where the curve's own rows lie."""
        return self.limits(index)

    def ranges(self, index: int) -> list[tuple[float, float]]:
        """The `limits` of each of a curve's covariates."""
        return [self.limits(index)]

    def check_range(self, index: int, at: Floats, extrapolate: str, own: bool = False) -> Mask:
        """The points to blank, beyond the curve's range or, with `own`, that of its own rows."""
        spec = self.drawn[index]
        blank = np.zeros(len(at), dtype=bool)
        for term, values, limits in zip(
            spec.term.margins, at.T if at.ndim == 2 else [at], self.ranges(index)
        ):
            name = term.covariate
            narrower = own and self.drawn_range(index) != self.limits(index)
            if narrower:
                # Levels seldom end at quite the same value.
                low, high = self.drawn_range(index)
                slack = 0.1 * (limits[1] - limits[0])
                name = f"{name} in {spec.name}"
                limits = (max(low - slack, limits[0]), min(high + slack, limits[1]))
            blank |= beyond(
                values, (-math.inf, math.inf) if term.options.period else limits, name, extrapolate
            )
        return blank

    # What every model supplies.

    @abstractmethod
    def coordinates(self) -> Coordinates: ...

    @abstractmethod
    def curve(
        self, index: int, at: Floats, derivative: int = 0, intercept: bool = False
    ) -> Estimand:
        """A curve as it is reported."""

    @abstractmethod
    def raw_values(self, rows: Rows) -> list[Floats]:
        """Each fitted curve before centring, at the rows."""

    @abstractmethod
    def eta(self, rows: Rows) -> Floats: ...

    @abstractmethod
    def predictors(
        self, rows: Rows, among: Mapping[str, Floats] | None = None
    ) -> Iterator[Estimand]:
        """The linear predictor, a block of rows at a time.

        Calls share their parameters if they are `among` the same values of the smooths' covariates.
        """

    @abstractmethod
    def tested_on(self, term: SmoothTerm, count: int) -> tuple[Dataset, Basis]:
        """The rows and the splines on which a smooth is tested.

        Unless the user gave its knots, the term has `count` of them and no penalty.
        """

    @abstractmethod
    def limits(self, index: int) -> tuple[float, float]:
        """The range of a curve's covariate."""

    @abstractmethod
    def edf(self, index: int) -> float: ...

    @abstractmethod
    def smoothness(self, term: SmoothTerm) -> str:
        """A few words for the summary."""
