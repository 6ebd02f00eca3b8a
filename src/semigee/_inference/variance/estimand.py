"""Linear functions of a model's parameters: every table, test and band is made of these."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy

from semigee._base.errors import UnsupportedError
from semigee._base.threads import ONE_BLAS_THREAD, slices
from semigee._base.types import Floats, Indices, indices
from semigee._inference.variance.distributions import TestResult, critical_value
from semigee._inference.variance.types import Sampling, VarianceType

BAND_DRAWS = 10_000
# They are made this many values at a time.
CACHED = 1 << 15
# Beyond this many values, all get the smallest degrees of freedom of an evenly spaced subset.
OWN_DF = 500

# A correlation matrix with an eigenvalue below this is singular.
RANK_TOLERANCE = 1e-11
# Directions with less variance than this add nothing to a simulated curve.
BAND_RANK_TOLERANCE = 1e-9


def product(contrast: Floats, matrix: Floats) -> Floats:
    """The contrasts of a factor with many levels are nearly all zeros."""
    if contrast.size > 10_000 and 20 * np.count_nonzero(contrast) < contrast.size:
        return scipy.sparse.csr_array(contrast) @ matrix
    return contrast @ matrix


@dataclass(frozen=True, eq=False)
class Estimand:
    """`value` estimates contrast @ parameters. If `biased`, its variance allows for smoothing.

    Each column of `allowance` adds its outer product to the covariance, for the choice of
    smoothness. `extra` is added as it is, for the sampling of covariates that were averaged over.
    """

    value: Floats
    contrast: Floats
    source: Sampling
    biased: bool = False
    allowance: Floats | None = None
    extra: Floats | None = None

    def combine(self, matrix: Floats) -> Estimand:
        return self.transformed(matrix @ self.value, matrix)

    def transformed(self, value: Floats, jacobian: Floats) -> Estimand:
        """A function of the values, by the delta method."""
        allowance = None if self.allowance is None else jacobian @ self.allowance
        extra = None if self.extra is None else jacobian @ self.extra @ jacobian.T
        return replace(
            self, value=value, contrast=jacobian @ self.contrast, allowance=allowance, extra=extra
        )

    def take(self, rows: Indices) -> Estimand:
        allowance = None if self.allowance is None else self.allowance[rows]
        return replace(
            self,
            value=self.value[rows],
            contrast=self.contrast[rows],
            allowance=allowance,
            extra=None if self.extra is None else self.extra[np.ix_(rows, rows)],
        )

    def _parameter_covariance(self, variance: VarianceType) -> Floats:
        bias = self.source.smoothing_bias() if self.biased else None
        covariance = self.source.covariance(variance)
        return covariance if bias is None else covariance + bias

    def covariance(self, variance: VarianceType) -> Floats:
        covariance = product(
            self.contrast, product(self.contrast, self._parameter_covariance(variance)).T
        )
        covariance += 0 if self.extra is None else self.extra
        return (
            covariance if self.allowance is None else covariance + self.allowance @ self.allowance.T
        )

    def se(self, variance: VarianceType) -> Floats:
        variances = np.einsum(
            "ij,ij->i", product(self.contrast, self._parameter_covariance(variance)), self.contrast
        )
        variances += 0 if self.extra is None else self.extra.diagonal()
        if self.allowance is not None:
            variances += np.square(self.allowance).sum(axis=1)
        return np.sqrt(np.maximum(variances, 0))

    def _pointwise_reference(self, variance: VarianceType) -> Floats:
        count = len(self.value)
        rows = slice(None) if count <= OWN_DF else np.linspace(0, count - 1, OWN_DF).astype(int)
        found = self.source.pointwise_reference(np.array(self.contrast[rows], order="C"), variance)
        # A contrast that is identically zero has no distribution to correct.
        found = np.where(np.isfinite(found[1]), found, [[1.0], [np.inf]])
        return found if count <= OWN_DF else np.tile(found.min(axis=1, keepdims=True), count)

    def df(self, variance: VarianceType) -> Floats:
        """Infinite for the types that refer to the normal distribution."""
        if not self.source.has_df(variance) or not len(self.value):
            return np.full(len(self.value), np.inf)
        return self._pointwise_reference(variance)[1]

    def keep_references(self, variance: VarianceType) -> None:
        """Finds what its limits and its simultaneous band need from the rows, which the source
        keeps."""
        if variance.is_empirical:
            self._pointwise_reference(variance)

    def half_width(self, variance: VarianceType, alpha: float) -> Floats:
        return critical_value(alpha, self.df(variance)) * self.se(variance)

    @ONE_BLAS_THREAD
    def simultaneous_half_width(self, variance: VarianceType, alpha: float, seed: int) -> Floats:
        """From the largest deviation of simulated curves, widened for the sandwich's own error."""
        se = self.se(variance)
        live = np.flatnonzero(se > 0)
        if not len(live):
            return se
        live = live[np.linspace(0, len(live) - 1, min(len(live), OWN_DF)).astype(int)]
        values, vectors = np.linalg.eigh(
            self.take(live).covariance(variance) / se[live] / se[live, None]
        )
        root = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > BAND_RANK_TOLERANCE].T
        # Eigenvectors have arbitrary signs, which must not decide the draws.
        root *= np.sign(root @ np.sqrt(np.arange(1, len(live) + 1)))[:, None]
        draws = np.random.default_rng(seed).standard_normal((BAND_DRAWS, len(root)))
        curves = (root.T @ draws[block].T for block in slices(BAND_DRAWS, CACHED // len(live)))
        largest = np.concatenate([np.abs(each, out=each).max(axis=0) for each in curves])
        tail = min(2 * scipy.special.ndtr(-np.quantile(largest, 1 - alpha)), alpha)
        bias, df = (
            self._pointwise_reference(variance)
            if variance.is_empirical or self.source.has_df(variance)
            else (1.0, np.inf)
        )
        return critical_value(tail, df) * se / np.sqrt(np.clip(bias, 0.05, 1))

    def test(
        self,
        variance: VarianceType,
        null: Floats | float = 0.0,
        quiet: bool = False,
        may_stand_in: bool = False,
    ) -> TestResult:
        """The Wald test that all the values equal `null`; NaN if there are too few clusters."""
        if own := self.source.own_test(self.contrast, self.value - null, variance):
            return own
        q = len(self.value)
        covariance = self.covariance(variance)
        sd = np.sqrt(np.maximum(covariance.diagonal(), 0))
        with np.errstate(all="ignore"):
            correlation = covariance / sd / sd[:, None]
        valid = (np.abs(correlation) < 2).all()
        values, vectors = np.linalg.eigh(correlation if valid else np.zeros((q, q)))
        statistic = np.nan
        bias = 1.0
        df = np.inf
        if values[0] > RANK_TOLERANCE:
            statistic = float(np.sum((vectors.T @ ((self.value - null) / sd)) ** 2 / values))
            if variance.adjusts(q) or self.source.has_df(variance):
                try:
                    bias, df = self.source.reference(self.contrast, indices([0, q]), variance)[:, 0]
                except UnsupportedError:
                    if not may_stand_in:
                        raise
                    bias, df = self.source.stand_in(1, variance)[:, 0]
        if not (variance.is_empirical or math.isinf(df)):
            statistic *= float(bias)
            return TestResult(
                statistic, q, float(df), float(scipy.special.fdtrc(q, df, statistic / q))
            )
        df_denom, pvalue = self.source.pvalue(statistic, q, bias, df, variance)
        if np.isnan(pvalue) and not quiet:
            self.source.report_no_test(q)
        return TestResult(statistic, q, float(df_denom), pvalue)
