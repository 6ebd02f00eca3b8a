"""The sampling distribution of an estimate that is averaged over multiple imputations.

With W the mean covariance of m results and A the covariance of their estimates, the total is
W + (1 + 1/m) A (Rubin, Multiple Imputation for Nonresponse in Surveys). One restriction has the
degrees of freedom of Barnard and Rubin (Small-sample degrees of freedom with multiple imputation).
Several have the test D1 of Li, Raghunathan and Rubin (Large-sample significance levels from
multiply imputed data using moment-based statistics and an F reference distribution), with Reiter's
degrees of freedom (Small-sample degrees of freedom for multi-component significance tests with
multiple imputation for missing data). The complete-data degrees of freedom are those of the
results.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
import scipy

from semigee._base.types import TINY, Floats
from semigee._inference.variance.distributions import TestResult
from semigee._inference.variance.estimand import RANK_TOLERANCE, Estimand
from semigee._inference.variance.types import Sampling, VarianceType


@dataclass(frozen=True, eq=False)
class PooledSampling(Sampling):
    """The sampling distribution of the mean of the `members`' values."""

    members: tuple[Estimand, ...]
    known: dict[str, Floats] = field(default_factory=dict)

    @property
    def n_clusters(self) -> int:
        return self.members[0].source.n_clusters

    def _parts(self, contrasts: Floats, variance: VarianceType) -> tuple[Floats, Floats]:
        """W, and (1 + 1/m) A."""
        m = len(self.members)
        values = np.array([contrasts @ each.value for each in self.members])
        deviations = values - values[0] - (values - values[0]).mean(axis=0)
        within = sum(each.combine(contrasts).covariance(variance) for each in self.members) / m
        return np.asarray(within), (1 + 1 / m) * deviations.T @ deviations / (m - 1)

    def covariance(self, variance: VarianceType) -> Floats:
        if variance.name not in self.known:
            self.known[variance.name] = np.add(
                *self._parts(np.eye(len(self.members[0].value)), variance)
            )
        return self.known[variance.name]

    def has_df(self, variance: VarianceType) -> bool:
        return True

    def shares_and_df(self, contrasts: Floats, variance: VarianceType) -> tuple[Floats, Floats]:
        """For each contrast: the share of its variance that lies between the imputations, and its
        df."""
        within, between = (each.diagonal() for each in self._parts(contrasts, variance))
        share = between / np.maximum(within + between, TINY)
        complete = np.mean([each.combine(contrasts).df(variance) for each in self.members], axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            observed = np.where(np.isinf(complete), 0.0, 1 / (_adjusted(complete) * (1 - share)))
            return share, 1 / (share**2 / (len(self.members) - 1) + observed)

    def pointwise_reference(self, contrasts: Floats, variance: VarianceType) -> Floats:
        return np.array([np.ones(len(contrasts)), self.shares_and_df(contrasts, variance)[1]])

    def own_test(self, contrasts: Floats, departure: Floats, variance: VarianceType) -> TestResult:
        q = len(contrasts)
        within, between = self._parts(contrasts, variance)
        complete = float(
            np.mean([each.combine(contrasts).test(variance).df_denom for each in self.members])
        )
        sd = np.sqrt(within.diagonal())
        if not (sd > 0).all() or np.linalg.eigvalsh(within / sd / sd[:, None])[0] < RANK_TOLERANCE:
            return TestResult(math.nan, q, math.nan, math.nan)
        increase = float(np.trace(np.linalg.solve(within, between))) / q
        statistic = float(departure @ np.linalg.solve(within, departure)) / (1 + increase)
        df = (
            float(self.shares_and_df(contrasts, variance)[1][0])
            if q == 1
            else _joint_df(increase, q, len(self.members), complete)
        )
        pvalue = (
            scipy.special.chdtrc(q, statistic)
            if math.isinf(df)
            else scipy.special.fdtrc(q, df, statistic / q)
        )
        return TestResult(statistic, q, df, float(pvalue))


def _adjusted(df: Any) -> Any:
    return df * (df + 1) / (df + 3)


def _joint_df(increase: float, q: int, m: int, complete: float) -> float:
    """Where Reiter's formula fails, the smaller of the complete-data df and the large-sample
    one."""
    t = q * (m - 1)
    large = math.inf
    if increase > RANK_TOLERANCE:
        large = (
            4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
            if t > 4
            else t * (1 + 1 / q) * (1 + 1 / increase) ** 2 / 2
        )
    if math.isinf(complete):
        return large
    s = _adjusted(complete)
    a = increase * t / max(t - 2, 1)
    k = 1 + a
    c = s - 2 * k
    d = s - 4 * k
    if t <= 4 or d <= 0:
        return min(s, large)
    terms = (
        c / (k**2 * d) + 8 * c / (k * d**2) + 4 / (k * d) + 4 / (c * d) + 16 * c / d**3 + 8 / d**2
    )
    return 4 + 1 / (1 / d + a**2 / (t - 4) * terms)


def pooled_estimand(members: Sequence[Estimand]) -> Estimand:
    value = np.mean([each.value for each in members], axis=0)
    return Estimand(value, np.eye(len(value)), PooledSampling(tuple(members)))


def missing_information(estimand: Estimand, variance: VarianceType) -> Floats:
    share, df = cast(PooledSampling, estimand.source).shares_and_df(estimand.contrast, variance)
    return share + 2 * (1 - share) / (df + 3)
