"""Named estimates with their standard errors: the part of a result that every table uses."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from semigee._base.options import flag, known_keywords
from semigee._base.stored import Immutable
from semigee._base.types import Floats, read_only
from semigee._inference.variance.estimand import Estimand
from semigee._inference.variance.types import ROBUST, VarianceType, read_variance
from semigee._results.inference import (
    WaldTest,
    coefficient_section,
    inference_table,
    table_from,
    wald_test,
)
from semigee._results.report import Summary, labelled, number, report

if TYPE_CHECKING:
    import pandas as pd


class Coefficients(Immutable):
    """Parametric coefficients and their inference. A `Fit` is one, and so is a one-step estimate.

    Methods that take `se` use the fit's own kind by default.

    Attributes
    ----------
    params, bse, pvalues : pandas.Series
        The estimates, their standard errors, and two-sided p-values.
    names : list of str
        Their labels.
    estimates, standard_errors : numpy.ndarray
        `params` and `bse` as arrays, which need no pandas.

    Examples
    --------
    >>> list(fit.params.index)
    ['Intercept', 'x', 'treated']
    """

    _names: list[str]
    _estimand: Estimand
    _variance: VarianceType
    _title: str
    # The estimates over their standard errors, if they were found before the estimand.
    _early: Floats | None = None
    # The names of those, if they include levels of a factor that the estimand has absorbed.
    _listed: list[str] | None = None

    def __init__(
        self, title: str, names: list[str], estimand: Estimand, variance: VarianceType
    ) -> None:
        self._set(_title=title, _names=names, _estimand=estimand, _variance=variance)

    def _se(self, se: str | None) -> VarianceType:
        return self._variance if se is None else read_variance(se)

    def _check_exponent(self) -> None:
        """Warns if the exponential of a coefficient means nothing."""

    @property
    def names(self) -> list[str]:
        return list(self._listed or self._names)

    @property
    def estimates(self) -> Floats:
        return read_only(self._estimand.value if self._early is None else self._early[0])

    @property
    def standard_errors(self) -> Floats:
        return self._estimand.se(self._variance) if self._early is None else self._early[1].copy()

    @property
    def params(self) -> pd.Series:
        return labelled(self.estimates, self.names)

    @property
    def bse(self) -> pd.Series:
        return labelled(self.standard_errors, self.names)

    def _table(self, variance: VarianceType, alpha: float) -> tuple[list[str], dict[str, Floats]]:
        if self._early is None or variance is not ROBUST:
            return self._names, inference_table(self._estimand, variance, alpha)
        value, se = self._early.copy()
        return self.names, table_from(value, se, np.full(len(se), np.inf), alpha)

    @property
    def pvalues(self) -> pd.Series:
        names, table = self._table(self._variance, 0.05)
        return labelled(table["pvalue"], names)

    @known_keywords
    def cov_params(self, se: str | None = None) -> pd.DataFrame:
        """The covariance matrix of the coefficients.

        Parameters
        ----------
        se
            The kind of standard error.

        Examples
        --------
        >>> fit.cov_params("model").shape
        (3, 3)
        """
        return labelled(self._estimand.covariance(self._se(se)), self._names, self._names)

    @known_keywords
    def conf_int(self, alpha: float = 0.05, *, se: str | None = None) -> pd.DataFrame:
        """Confidence limits, in the columns `lower` and `upper`.

        Parameters
        ----------
        alpha
            One minus the confidence level.
        se
            The kind of standard error.

        Examples
        --------
        >>> lower, upper = fit.conf_int().loc["x"]
        >>> bool(lower < 1 < upper)
        True
        """
        return self.tidy(alpha=alpha, se=se)[["lower", "upper"]].rename_axis(None)

    @known_keywords
    def tidy(
        self, *, alpha: float = 0.05, se: str | None = None, exponentiate: bool = False
    ) -> pd.DataFrame:
        """The coefficient table, with a row for each coefficient.

        Parameters
        ----------
        alpha
            One minus the confidence level.
        se
            The kind of standard error.
        exponentiate
            Gives the estimates and limits as ratios, and `se` by the delta method.

        Examples
        --------
        >>> list(fit.tidy().columns)
        ['estimate', 'se', 'statistic', 'df', 'pvalue', 'lower', 'upper']
        """
        names, table = self._table(self._se(se), alpha)
        if flag("exponentiate", exponentiate):
            self._check_exponent()
            with np.errstate(over="ignore"):
                table |= {name: np.exp(table[name]) for name in ("estimate", "lower", "upper")}
                table["se"] = table["se"] * table["estimate"]
        return labelled(table, names, list(table)).rename_axis("term")

    @known_keywords
    def wald_test(
        self, hypothesis: Any, values: Any = None, *, se: str | None = None, alpha: float = 0.05
    ) -> WaldTest:
        """Tests linear restrictions on the coefficients, and estimates each of them.

        Parameters
        ----------
        hypothesis
            Text such as `"a = b, c = 0"`, or a matrix with a column for each coefficient.
        values
            What the matrix times the coefficients equals; zeros by default.
        se, alpha
            The kind of standard error, and one minus the level of the restrictions' intervals.

        Examples
        --------
        >>> bool(fit.wald_test("x = 0").pvalue < 0.001)
        True
        """
        return wald_test(self._estimand, self._names, hypothesis, values, self._se(se), alpha)

    @known_keywords
    def summary(self, *, alpha: float = 0.05, se: str | None = None) -> Summary:
        """The results as text, which a notebook shows as a table.

        Parameters
        ----------
        alpha
            One minus the confidence level.
        se
            The kind of standard error.

        Examples
        --------
        >>> print(fit.summary().splitlines()[0])
        Spline GEE
        """
        return self._summary(self._se(se), alpha)

    def _summary(self, variance: VarianceType, alpha: float) -> Summary:
        facts = [("Standard errors", variance.label)]
        return report(
            self._title,
            facts,
            [coefficient_section("", self._names, self._estimand, variance, alpha)],
            [],
        )

    def _footer(self, variance: VarianceType) -> dict[str, Any]:
        return {}

    def __repr__(self) -> str:
        shown = ", ".join(
            f"{n}={number(v)}" for n, v in zip(self.names[:6], self.estimates.tolist())
        )
        return (
            f"<{type(self).__name__} by {self._title}: {shown}{', ...' * (len(self._names) > 6)}>"
        )


def facts_to_compare(fit: Coefficients, se: str | None) -> dict[str, Any]:
    """What stands below the coefficients in a comparison."""
    return fit._footer(fit._se(se)) | {"standard errors": fit._se(se).name}


def parts_of(coefficients: Coefficients) -> tuple[str, list[str], Estimand, VarianceType]:
    """The arguments that make these coefficients again."""
    return coefficients._title, coefficients._names, coefficients._estimand, coefficients._variance
