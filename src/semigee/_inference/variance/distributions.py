"""Tests, and the distributions to which they are referred."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy

from semigee._base.stored import reduced_form
from semigee._base.types import Floats, Indices


class TestResult(NamedTuple):
    """A test of one or more restrictions.

    Attributes
    ----------
    statistic
        The Wald or score statistic, on the chi-squared scale.
    df
        The number of restrictions.
    df_denom
        The denominator degrees of freedom of its reference; infinite for chi-squared.
    pvalue
        The p-value.

    Examples
    --------
    >>> fit.wald_test("x = 0, treated = 0").df
    2
    """

    statistic: float
    df: int
    df_denom: float
    pvalue: float

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced_form(self)


def wald_pvalue(
    statistic: Floats | float, q: Indices | int, bias: Floats | float, df: Floats | float
) -> Floats:
    """Hotelling's reference for a covariance with this bias and df; chi-squared if infinite."""

    finite = np.isfinite(df)
    own = np.where(finite, df, q)
    with np.errstate(invalid="ignore", divide="ignore"):
        scaled = statistic * np.minimum(bias, 1) * (own - q + 1) / (own * q)
    return np.where(
        finite, scipy.special.fdtrc(q, own - q + 1, scaled), scipy.special.chdtrc(q, statistic)
    )


def critical_value(alpha: float, df: Floats | float) -> Floats:

    finite = np.isfinite(df)
    return -np.where(
        finite,
        scipy.special.stdtrit(np.where(finite, df, 1), alpha / 2),
        scipy.special.ndtri(alpha / 2),
    )


def two_sided(value: Floats, se: Floats, df: Floats | float) -> tuple[Floats, Floats]:
    """The z or t statistics, and their p-values."""

    with np.errstate(invalid="ignore", divide="ignore"):
        statistic = value / se
    finite = np.isfinite(df)
    lower = -np.abs(statistic)
    tails = scipy.special.ndtr(lower)
    if finite.any():
        tails = np.where(finite, scipy.special.stdtr(df, lower), tails)
    return statistic, 2 * tails


def score_pvalue(statistic: Floats | float, q: Any, n_clusters: Floats | float) -> Floats:
    """By the beta distribution of the statistic's share of the clusters; if they are infinite, by
    chi-squared."""
    share = np.minimum(statistic / np.asarray(n_clusters), 1)
    finite = np.isfinite(n_clusters)
    rest = (np.where(finite, n_clusters, 2 * q) - q) / 2
    by_beta = scipy.special.betainc(rest, q / 2, 1 - share)
    return (
        by_beta if finite.all() else np.where(finite, by_beta, scipy.special.chdtrc(q, statistic))
    )
