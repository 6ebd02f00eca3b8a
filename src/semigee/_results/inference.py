"""The table of an estimand, with its tests and intervals, and Wald tests of restrictions on it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from semigee._base.options import real
from semigee._base.types import Floats, read_only
from semigee._inference.fitted import FittedModel
from semigee._inference.hypotheses import restrictions
from semigee._inference.variance.distributions import TestResult, critical_value, two_sided
from semigee._inference.variance.estimand import Estimand
from semigee._inference.variance.types import VarianceType
from semigee._results.report import Section, labelled, p_value

# A term with more coefficients than this is a set of effects, which nobody reads one by one.
MOST_LISTED = 30


def inference_table(
    estimand: Estimand, variance: VarianceType, alpha: float, null: Floats | float = 0.0
) -> dict[str, Floats]:
    # The walk that finds the degrees of freedom also gives the standard errors.
    df = estimand.df(variance)
    return table_from(estimand.value, estimand.se(variance), df, alpha, null)


def table_from(
    value: Floats, se: Floats, df: Floats, alpha: float, null: Floats | float = 0.0
) -> dict[str, Floats]:
    statistic, pvalue = two_sided(value - null, se, df)
    half = critical_value(real("alpha", alpha, 0, 1), df) * se
    table = {"estimate": value, "se": se, "statistic": statistic, "df": df, "pvalue": pvalue}
    return table | {"lower": value - half, "upper": value + half}


def coefficient_section(
    label: str, names: list[str], estimand: Estimand, variance: VarianceType, alpha: float
) -> Section:
    columns = inference_table(estimand, variance, alpha)
    return table_section(label, names, columns, alpha, estimand.source.has_df(variance))


def table_section(
    label: str, names: list[str], columns: dict[str, Floats], alpha: float, has_df: bool
) -> Section:
    table: dict[str, Any] = {name: values.tolist() for name, values in columns.items()}
    table["statistic"] = [f"{value:.2f}" for value in table["statistic"]]
    table["df"] = [f"{value:.1f}" for value in table["df"]]
    table["pvalue"] = list(map(p_value, table["pvalue"]))
    header = [label, "estimate", "se", "t", "df", "p", f"{50 * alpha:g}%", f"{100 - 50 * alpha:g}%"]
    if not has_df:
        del table["df"]
        header[3:5] = ["z"]
    return Section(header, list(zip(names, *table.values())))


if TYPE_CHECKING:
    import pandas as pd


class WaldTest(TestResult):
    """A `TestResult` that also estimates each restriction. It unpacks as the same four numbers.

    Attributes
    ----------
    estimate, se, lower, upper : numpy.ndarray
        For each restriction: its combination of the coefficients, with confidence limits.

    Examples
    --------
    >>> fit.wald_test("x + treated = 0").estimate.round(1)
    array([2.])
    """

    labels: list[str]
    columns: dict[str, Floats]

    def __getattr__(self, name: str) -> Floats:
        if name not in ("estimate", "se", "lower", "upper"):
            raise AttributeError(f"A WaldTest has no attribute {name!r}.")
        return read_only(self.columns[name])

    def tidy(self) -> pd.DataFrame:
        """A row for each restriction, with its own test of the value `null`. It takes no
        parameters.

        Examples
        --------
        >>> list(fit.wald_test("x = 2 * treated, x = 1").tidy().index)
        ['x - 2 * treated', 'x']
        """
        return labelled(self.columns, self.labels, list(self.columns)).rename_axis("restriction")


def wald_result(test: Sequence[Any], labels: list[str], columns: dict[str, Floats]) -> WaldTest:
    result = WaldTest(*test)
    result.labels = labels
    result.columns = columns
    return result


def _written(row: Floats, names: Sequence[str]) -> str:
    terms = (
        f"{'-' if row[k] < 0 else '+'} {f'{abs(row[k]):g} * ' * bool(abs(row[k]) != 1)}{names[k]}"
        for k in np.flatnonzero(row).tolist()
    )
    return " ".join(terms).removeprefix("+ ")


def wald_test(
    estimand: Estimand,
    names: Sequence[str],
    hypothesis: Any,
    values: Any,
    variance: VarianceType,
    alpha: float,
) -> WaldTest:
    matrix, null = restrictions(hypothesis, values, names)
    combined = estimand.combine(matrix)
    test = combined.test(variance, null)
    columns = inference_table(combined, variance, alpha, null)
    return wald_result(
        test, [_written(row, names) for row in matrix], {"null": np.array(null)} | columns
    )


def listed_coefficients(model: FittedModel) -> tuple[list[int], dict[str, int]]:
    """Those that a summary or a plot shows; and the terms that it leaves out, with their sizes."""
    wide = {name: span for name, span in model.linear_spans.items() if len(span) > MOST_LISTED}
    hidden = {k for span in wide.values() for k in span}
    return [k for k in range(len(model.basis.names)) if k not in hidden], {
        name: len(span) for name, span in wide.items()
    }
