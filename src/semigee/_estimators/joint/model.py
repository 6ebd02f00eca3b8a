"""The three regressions of a mean-covariance fit, as models."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import block_diag

from semigee._base.errors import InferenceWarning, OptionError, warn
from semigee._base.types import Floats, Indices, Mask, indices
from semigee._core.autoregression import Pairs
from semigee._core.cholesky import to_covariance
from semigee._data.clustered.rows import Layout, Rows, offsets
from semigee._data.clustered.terms import SmoothOptions, SmoothTerm
from semigee._data.formula.encoding import Encoder
from semigee._data.reading.frames import FrameReader
from semigee._data.reading.roles import RoleColumns
from semigee._engine.local.problem import Window
from semigee._engine.local.variance_function import VarianceFunction, steady_bandwidth
from semigee._estimators.joint.fitting import JointFit, JointProblem
from semigee._estimators.joint.lags import LAG, LagReader
from semigee._estimators.spline.model import SplineModel
from semigee._inference.fitted import NEIGHBOUR_STEP, FittedModel
from semigee._inference.variance.estimand import Estimand
from semigee._inference.variance.resampling import replicates
from semigee._inference.variance.sandwich import Sandwich
from semigee._inference.variance.types import Proportions, Sampling
from semigee._terms.block import BlockSpec
from semigee.cov._dense import Entries, check_dense
from semigee.cov._modified_cholesky import cholesky_of

LAG_CURVE = BlockSpec(SmoothTerm(LAG, LAG, SmoothOptions()))

# A start or a gap is unusual beyond this quantile of the fitted ones, a gap only if so many times
# longer.
USUAL, LONG_GAP = 0.99, 1.5
# With no more than this share of unusual rows, forecasts cover about as they should.
MOSTLY_USUAL = 0.25
# Times with this many rows each, on average, are visits that have variances of their own.
ROWS_PER_VISIT = 10

# The draws differ by far more than this.
DRAW_TOLERANCE = 1e-5

Part = TypeVar("Part", bound=SplineModel)


def _moved(model: Part) -> Iterator[Part]:
    solution = model.solution
    variances, axes = np.linalg.eigh(solution.scale * model.sandwich.bread)
    for step in (axes * np.sqrt(np.maximum(variances, 0))).T:
        moved = replace(solution, coefficients=solution.coefficients + NEIGHBOUR_STEP * step)
        yield replace(model, sandwich=model.sandwich.on(moved))


def _lacks_earlier_rows(layout: Layout, fitted: Layout) -> Mask:
    """The rows of subjects who start later than the fitted ones, or who leave far longer gaps."""
    starts = fitted.clock()[fitted.starts[:-1]]
    clock = layout.clock()
    own = clock[layout.starts[:-1]]
    is_short = 2 * layout.sizes <= np.median(fitted.sizes)
    unusual = own > np.where(is_short, np.median(starts), np.quantile(starts, USUAL))
    follows_gap = np.diff(clock, prepend=0) > LONG_GAP * np.quantile(fitted.gaps(), USUAL)
    follows_gap[layout.starts[:-1]] = False
    return np.repeat(
        unusual | np.logical_or.reduceat(follows_gap, layout.starts[:-1]), layout.sizes
    )


@dataclass(frozen=True, eq=False)
class JointBootstrap:
    """Refits all three regressions on each draw, once for the three of them."""

    problem: JointProblem
    fit: JointFit
    found: list[Floats] = field(default_factory=list)

    @property
    def edges(self) -> Indices:
        return offsets(indices([part.basis.width for part in self.fit.parts]))

    def draws(self) -> Floats:
        if not self.found:
            n = self.fit.mean.data.facts.n_clusters
            settings = self.problem.settings
            self.found.append(
                replicates("bootstrap", self._estimate, n, int(self.edges[-1]), settings)
            )
        return self.found[0]

    def _estimate(self, clusters: Indices) -> Floats | None:
        settings = replace(self.problem.settings.for_refits, tol=DRAW_TOLERANCE)
        bases = (self.fit.mean.basis, self.fit.innovation.basis)
        again = replace(self.problem.take(clusters), settings=settings).fit(bases, self.fit)
        gamma = np.linalg.solve(self.fit.autoregressive.basis.linear.to_user(), again.gamma)
        parts = [again.mean.coefficients, gamma, again.innovation.coefficients]
        return np.concatenate(parts) if again.mean.failure is None else None


@dataclass(frozen=True, eq=False)
class PartBootstrap:
    """One regression's share of the draws."""

    whole: JointBootstrap
    index: int

    def replicates(self, method: str) -> Floats:
        return self.whole.draws()[:, slice(*self.whole.edges[self.index : self.index + 2])]


@dataclass(frozen=True, eq=False)
class JointSampling(Sampling):
    """The sampling distribution, from the clusters' terms in all three regressions."""

    parts: list[Sandwich]
    bootstrap: JointBootstrap
    known: dict[str, Floats] = field(default_factory=dict)

    @property
    def n_clusters(self) -> int:
        return self.parts[0].n_clusters

    def effects(self, power: float) -> Floats:
        return np.hstack([part.effects(power) for part in self.parts])

    def working(self) -> Floats:
        return block_diag(*(part.working() for part in self.parts))

    def proportions(self) -> Proportions:
        rows, counts, ratios = zip(*(part.proportions() for part in self.parts))
        return Proportions(rows[0], sum(counts), float(np.average(ratios, weights=counts)))

    def draws(self) -> Floats:
        return self.bootstrap.draws()


@dataclass(frozen=True, eq=False)
class SquaresReader:
    """Reads only what the innovation formula uses."""

    joint: FrameReader
    response_name = "squared innovation"
    events = index = encoding = None

    @property
    def roles(self) -> RoleColumns:
        return self.joint.roles

    def read(
        self, data: Any, wanted: Collection[str], given: Mapping[str, Any] | None = None
    ) -> list[Rows]:
        if any(value is not None for value in (given or {}).values()):
            raise OptionError("The innovation variance takes no offset.")
        return replace(self.joint, encoders=self.joint.encoders[1:2]).read(data, ())


@dataclass(frozen=True, eq=False, kw_only=True)
class LagRegression(SplineModel):
    """The autoregression. It has no smooth term, but its coefficient is a curve in the lag."""

    reader: LagReader

    @property
    def drawn(self) -> list[BlockSpec]:
        return [LAG_CURVE]

    def limits(self, index: int) -> tuple[float, float]:
        return 0.0, self.reader.longest

    def drawn_range(self, index: int) -> tuple[float, float]:
        return self.limits(index)

    def curve(
        self, index: int, at: Floats, derivative: int = 0, intercept: bool = False
    ) -> Estimand:
        if derivative:
            raise self.refuse("A derivative")
        return self.coefficients().combine(self.reader.at_lags(at))

    def response_covariance(self, parts: list[Rows], eta: Floats) -> tuple[Floats, Entries]:
        raise self.refuse("A covariance of responses")

    @property
    def encoder(self) -> Encoder | None:
        return self.reader.encoder


@dataclass(frozen=True, eq=False, kw_only=True)
class InnovationRegression(SplineModel):
    reader: SquaresReader

    @property
    def encoder(self) -> Encoder | None:
        return self.reader.joint.encoders[1]

    def response_covariance(self, parts: list[Rows], eta: Floats) -> tuple[Floats, Entries]:
        raise self.refuse("A covariance of responses")


@dataclass(frozen=True, eq=False, kw_only=True)
class JointModel(SplineModel):
    """The mean, which owns the other two."""

    reader: FrameReader
    autoregressive: LagRegression
    innovation: InnovationRegression
    carried: Rows
    bootstrap: JointBootstrap

    @property
    def regressions(self) -> dict[str, FittedModel]:
        return {"mean": self, "autoregressive": self.autoregressive, "innovation": self.innovation}

    def fitted_parts(self, purpose: str) -> list[Rows]:
        return [self.data.rows(purpose), self.innovation.data.rows(), self.carried]

    @property
    def n_covariance_parameters(self) -> int:
        return self.autoregressive.basis.width + self.innovation.basis.width

    def neighbours(self) -> Iterator[FittedModel]:
        """From the model-based covariances: with few subjects, a sandwich would be too small."""
        yield from _moved(self)
        yield from (replace(self, autoregressive=each) for each in _moved(self.autoregressive))
        yield from (replace(self, innovation=each) for each in _moved(self.innovation))

    def response_covariance(self, parts: list[Rows], eta: Floats) -> tuple[Floats, Entries]:
        """The model depends on which rows a cluster has, so all of them are taken together."""
        rows = parts[0]
        layout = parts[0].layout
        check_dense(layout)
        pairs = self.autoregressive.reader.of_pairs(parts[2])
        gamma = self.autoregressive.coefficients().value
        log_variance = self.innovation.eta(replace(parts[1], offset=None))
        packed = cholesky_of(
            layout, Pairs(layout.starts, pairs, len(gamma)), gamma, np.exp(-log_variance)
        ).packed
        to_covariance(layout.starts, packed)
        place = layout.place_in_cluster()
        line = layout.triangle_offsets()[layout.cluster_of_row()] + place * (place + 1) // 2
        sd = np.sqrt(packed[line + place])

        def entries(later: Indices, earlier: Indices) -> Floats:
            return packed[line[later] + place[earlier]] / (sd[later] * sd[earlier])

        return sd * np.sqrt(self.family_variances(rows, eta)), entries

    def fitted_variances(self, eta: Floats) -> Floats:
        return self.response_covariance(self.fitted_parts("Residuals"), eta)[0] ** 2

    def marginal_sds(self, parts: list[Rows], eta: Floats, sd: Floats, has_history: Mask) -> Floats:
        """The model gives a row only the variance that its subject's earlier rows pass on to it.

        That is too little for a subject who lacks earlier rows which the fitted ones have. With no
        history, its variance is taken from the fitted residuals at its time instead.
        """
        layout = parts[0].layout
        lacking = _lacks_earlier_rows(layout, self.data.rows().layout)
        if np.count_nonzero(lacking & has_history) > MOSTLY_USUAL * np.count_nonzero(has_history):
            warn(
                "These subjects skip earlier visits that the fitted ones have, and a "
                "mean-covariance model then gives too small a variance. Give those visits rows "
                "too: as history if they were observed, and otherwise among the new rows.",
                InferenceWarning,
            )
        alone = np.flatnonzero(lacking & ~has_history)
        if len(alone):
            fitted = self.fitted_parts("forecast")
            clock = fitted[0].layout.clock()
            squares = self.by_row("forecast").pearson ** 2 / np.exp(
                self.innovation.eta(replace(fitted[1], offset=None))
            )
            order = np.argsort(clock)
            visits = np.unique(clock)
            is_scheduled = ROWS_PER_VISIT * len(visits) <= len(clock) and len(visits) > 1
            bandwidth = (
                np.diff(visits).min()
                if is_scheduled
                else steady_bandwidth(
                    clock[order], squares[order], "epanechnikov", fitted[0].layout.n_clusters
                )
            )
            inflation = VarianceFunction(
                None, clock[order], squares[order], Window(float(bandwidth), degree=0)
            )
            innovations = np.exp(
                self.innovation.eta(replace(parts[1], offset=None))
            ) * self.family_variances(parts[0], eta)
            sd = sd.copy()
            sd[alone] = np.sqrt(innovations[alone] * inflation.at(layout.clock()[alone]))
        return sd

    def joint_sampling(self) -> Sampling:
        return JointSampling(
            [model.sandwich for model in self.regressions.values()], self.bootstrap
        )
