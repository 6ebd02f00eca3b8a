"""The types of standard error, and the parts of a sampling distribution that they combine."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from semigee._base.capabilities import NOT_REML, conflict_in
from semigee._base.errors import InferenceWarning, UnsupportedError, warn
from semigee._base.notes import Note
from semigee._base.options import choice
from semigee._base.types import Floats, Indices
from semigee._inference.variance.distributions import TestResult, wald_pvalue
from semigee._inference.variance.resampling import replicate_covariance


class Proportions(NamedTuple):
    """`design_effect` is the mean ratio of the centred sandwich to the working covariance."""

    n_rows: int
    n_parameters: float
    design_effect: float


class Sampling(ABC):
    """The sampling distribution of some parameters, as the parts that variance types combine.

    `known` keeps the covariances that have been found, by the name of their type.
    """

    known: dict[str, Floats]

    @property
    @abstractmethod
    def n_clusters(self) -> int: ...

    def effects(self, power: float) -> Floats:
        """Each cluster's effect on the parameters, with its residuals inflated by its leverage."""
        raise NotImplementedError

    def working(self) -> Floats:
        """The covariance if the working covariance is the true one."""
        raise NotImplementedError

    def draws(self) -> Floats:
        """The parameters of each bootstrap refit; NaN where it failed."""
        raise NotImplementedError

    def proportions(self) -> Proportions:
        raise NotImplementedError

    def own_test(
        self, contrasts: Floats, departure: Floats, variance: VarianceType
    ) -> TestResult | None:
        """The distribution's own test, if that is not Wald's on its covariance."""
        return None

    def pvalue(
        self, statistic: float, q: int, bias: float, df: float, variance: VarianceType
    ) -> tuple[float, float]:
        """The denominator's df and the p-value of a Wald statistic, given its `reference`."""
        return df - q + 1, float(wald_pvalue(statistic, q, bias, df))

    def report_no_test(self, q: int) -> None:
        warn(
            f"Too few clusters inform a test of {q} restrictions, so its p-value is NaN.",
            InferenceWarning,
        )

    @property
    def notes(self) -> list[Note]:
        return []

    def reference(self, contrasts: Floats, blocks: Indices, variance: VarianceType) -> Floats:
        """For each block of contrasts: the sandwich's expectation over the truth, and its df.

        By default from the fourth moments of the clusters' terms.
        """
        terms = self.effects(variance.power) @ contrasts.T
        found = np.ones((2, len(blocks) - 1))
        for b, (first, last) in enumerate(itertools.pairwise(blocks)):
            q = last - first
            shares = np.square(np.linalg.qr(terms[:, first:last])[0]).sum(axis=1)
            found[1, b] = min(q * (q + 2) / np.square(shares).sum(), len(terms) - 1)
        return found

    def pointwise_reference(self, contrasts: Floats, variance: VarianceType) -> Floats:
        """The same for each contrast alone."""
        return self.reference(contrasts, np.arange(len(contrasts) + 1, dtype=np.int64), variance)

    def stand_in(self, count: int, variance: VarianceType) -> Floats:
        """What is used in place of reference distributions that cannot be found."""
        raise UnsupportedError(
            "This test needs the rows, but the fit was made with keep_data=False."
        )

    def sandwich(self, power: float) -> Floats:
        effects = self.effects(power)
        return effects.T @ effects

    def centred_sandwich(self) -> Floats:
        effects = self.effects(0.0)
        effects = effects - effects.mean(axis=0)
        return effects.T @ effects

    def jackknife(self) -> Floats:
        """The jackknife's covariance, by default from one step towards each refit."""
        return replicate_covariance(self.effects(1.0), "jackknife")

    def smoothing_bias(self) -> Floats | None:
        """The expected square of the bias, if curves are as rough as their penalties assume."""
        return None

    def kenward_roger(self) -> Floats:
        raise UnsupportedError(conflict_in({"se='kr'", NOT_REML}))

    def has_df(self, variance: VarianceType) -> bool:
        """Whether each estimate gets degrees of freedom of its own."""
        return variance.has_own_df

    def covariance(self, variance: VarianceType) -> Floats:
        if variance.name not in self.known:
            matrix = variance.covariance(self)
            matrix = matrix + matrix.T
            self.known[variance.name] = np.multiply(matrix, 0.5, out=matrix)
        return self.known[variance.name]


class VarianceType(ABC):
    """One kind of standard error."""

    name: ClassVar[str]
    label: ClassVar[str]
    # The power of the leverage by which it inflates residuals, or acts as if it did.
    power: ClassVar[float] = 0.0
    # The same for the core's batches: negative for the working model, None if they lack this type.
    power_in_core: ClassVar[float | None] = None
    # False if it rests on the working covariance, and not on the variation between clusters.
    is_empirical: ClassVar[bool] = True
    # Whether each estimate gets Satterthwaite's degrees of freedom.
    has_own_df: ClassVar[bool] = False
    # Whether it is too small when few clusters inform an estimate.
    runs_small: ClassVar[bool] = False
    # Whether it refits, for which all the rows must be in one place.
    refits: ClassVar[bool] = False

    @abstractmethod
    def covariance(self, sampling: Sampling) -> Floats: ...

    def adjusts(self, q: int) -> bool:
        """Whether a test of q restrictions allows for the sampling error of its covariance.

        Joint tests on a sandwich reject far too often if referred to chi-squared. A test of one
        restriction agrees with the coefficient table.
        """
        return self.has_own_df or (q > 1 and self.is_empirical)


class Robust(VarianceType):
    name = "robust"
    label = "robust (cluster sandwich)"
    power_in_core = 0.0
    runs_small = True

    def covariance(self, sampling: Sampling) -> Floats:
        return sampling.sandwich(self.power)


class ModelBased(VarianceType):
    name = "model"
    label = "model-based"
    power_in_core = -1.0
    is_empirical = False

    def covariance(self, sampling: Sampling) -> Floats:
        return sampling.working()


class KenwardRoger(VarianceType):
    name = "kr"
    label = "Kenward-Roger"
    is_empirical = False

    def covariance(self, sampling: Sampling) -> Floats:
        return sampling.kenward_roger()


class KauermannCarroll(Robust):
    name = "kc"
    label = "Kauermann-Carroll, with Satterthwaite df"
    power = power_in_core = 0.5
    has_own_df = True
    runs_small = False


class ManclDeRouen(Robust):
    name = "md"
    label = "Mancl-DeRouen"
    power = power_in_core = 1.0
    runs_small = False


class Jackknife(VarianceType):
    name = "jackknife"
    label = "cluster jackknife"
    power = 1.0
    refits = True

    def covariance(self, sampling: Sampling) -> Floats:
        return sampling.jackknife()


class Bootstrap(VarianceType):
    name = "bootstrap"
    label = "cluster bootstrap"
    power = 0.5
    refits = True
    runs_small = True

    def covariance(self, sampling: Sampling) -> Floats:
        return replicate_covariance(sampling.draws(), self.name)


class Morel(VarianceType):
    """Morel, Bokossa and Neerchal, Small sample correction for the variance of GEE estimators."""

    name = "morel"
    label = "Morel's corrected sandwich"

    def covariance(self, sampling: Sampling) -> Floats:
        k = sampling.n_clusters
        n_rows, p, design_effect = sampling.proportions()
        factor = (n_rows - 1) * k / ((n_rows - p) * (k - 1))
        share = min(0.5, p / (k - p)) if k > p else 0.5
        return (
            factor * sampling.centred_sandwich()
            + share * max(1.0, factor * design_effect) * sampling.working()
        )


ROBUST = Robust()
VARIANCE_TYPES: dict[str, VarianceType] = {
    each.name: each
    for each in (
        ROBUST,
        ModelBased(),
        KauermannCarroll(),
        ManclDeRouen(),
        Morel(),
        Jackknife(),
        Bootstrap(),
        KenwardRoger(),
    )
}


def read_variance(se: Any) -> VarianceType:
    return VARIANCE_TYPES[choice("se", se, VARIANCE_TYPES)]
