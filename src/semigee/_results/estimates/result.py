"""Adjusted means, their slopes, and contrasts of them."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from scipy.linalg import qr

from semigee._base import limits
from semigee._base.errors import DataError, OptionError, suggestion
from semigee._base.families import Gaussian, MeanVariance
from semigee._base.options import choice, flag, known_keywords
from semigee._base.stored import Immutable
from semigee._base.types import Floats, Indices
from semigee._inference.fitted import FittedModel
from semigee._inference.margins.request import Asked
from semigee._inference.variance.estimand import Estimand
from semigee._inference.variance.types import VarianceType
from semigee._results.estimates.plots import draw_estimates
from semigee._results.estimates.table import EstimateTable, Key, marginal_table
from semigee._results.inference import WaldTest, wald_test
from semigee._results.report import Section, Summary, labelled, p_value, report

if TYPE_CHECKING:
    import pandas as pd

SIGNS = {"difference": "-", "ratio": "/", "odds_ratio": "/"}
# In a joint test, a row counts if this share of it is not a combination of the others.
RESOLVED = 0.01
LOGARITHM = MeanVariance(Gaussian(link="log"))


class Estimates(Immutable):
    """The result of `Fit.marginal_means` and `Fit.marginal_slopes`, and any contrast of it.

    It has a row for each combination of the `by` columns. It cannot be changed, and can be pickled.

    Examples
    --------
    >>> means = fit.marginal_means(["treated", "t"], at={"t": [0.2, 0.6]})
    >>> means.contrast("treated").tidy()[["treated", "t", "estimate"]].round(1)
      treated    t  estimate
    0   1 - 0  0.2       1.0
    1   1 - 0  0.6       1.0
    """

    _table: EstimateTable

    def __init__(self, table: EstimateTable) -> None:
        self._set(_table=table)

    def __len__(self) -> int:
        return len(self._table.estimand.value)

    @known_keywords
    def tidy(self, *, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """The `by` columns, and `estimate`, `se`, `df`, `lower`, `upper` and `pvalue`.

        Ratios have their limits and tests on the log scale, and means over a grid on the link's.

        Parameters
        ----------
        alpha
            One minus the confidence level.
        simultaneous
            Adds `band_lower` and `band_upper`, which hold for all the rows at once.

        Examples
        --------
        >>> list(fit.marginal_means("treated").tidy().columns)
        ['treated', 'estimate', 'se', 'df', 'lower', 'upper', 'pvalue']
        """
        columns = self._table.shown_keys() | self._table.inference(
            alpha, flag("simultaneous", simultaneous)
        )
        return labelled(columns, range(len(self)), list(columns)).infer_objects()

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates, in the order of `tidy`. It takes no parameters.

        Examples
        --------
        >>> list(fit.marginal_means("treated").cov_params().index)
        ['treated[0]', 'treated[1]']
        """
        table = self._table
        return labelled(table.as_shown().covariance(table.variance), table.names, table.names)

    @known_keywords
    def contrast(
        self,
        column: str | None = None,
        kind: str = "difference",
        *,
        reference: Any = None,
        pairs: bool = False,
    ) -> Estimates:
        """Compares the values of one column, at each combination of the others.

        Parameters
        ----------
        column
            One of the `by` columns; not needed if there is only one.
        kind
            `"difference"`, `"ratio"` or `"odds_ratio"`.
        reference
            The value with which the others are compared; by default the first.
        pairs
            Compares each value with every earlier one instead.

        Examples
        --------
        >>> means = fit.marginal_means("t", at={"t": [0.2, 0.4, 0.6]})
        >>> means.contrast("t", pairs=True).tidy()["t"].tolist()
        ['0.4 - 0.2', '0.6 - 0.2', '0.6 - 0.4']
        """
        table = self._table
        kind = choice("kind", kind, SIGNS)
        column = next(iter(table.keys)) if column is None and len(table.keys) == 1 else column
        if not isinstance(column, str) or column not in table.keys:
            raise OptionError(
                f"These estimates are not by {column!r}. "
                f"{suggestion(column, table.keys) or 'Give by=.'}"
            )
        key = table.keys[column]
        place = list(table.keys).index(column)
        later, earlier = _compared(column, key, reference, flag("pairs", pairs))
        shape = [len(each.labels) for each in table.keys.values()]
        between = np.eye(shape[place])[later] - np.eye(shape[place])[earlier]
        limits.check(
            "Contrasts",
            len(self) // shape[place] * len(later),
            limits.MARGINAL_CELLS,
            "Give fewer values in at=.",
        )
        matrix = np.kron(
            np.kron(np.eye(math.prod(shape[:place])), between),
            np.eye(math.prod(shape[place + 1 :])),
        )
        compared = _on_scale_of(kind, table)
        estimand = compared.combine(matrix)
        estimand = _without_rounding(estimand, np.abs(matrix) @ np.abs(compared.contrast), column)
        sides = [f"({label})" if key.is_contrast else label for label in key.labels]
        labels = tuple(f"{sides[a]} {SIGNS[kind]} {sides[b]}" for a, b in zip(later, earlier))
        new_key = Key(labels, None if pairs or key.values is None else key.values[later], True)
        name = kind.replace("_", " ")
        return Estimates(
            replace(
                table,
                keys=table.keys | {column: new_key},
                estimand=estimand,
                link=None if kind == "difference" else LOGARITHM,
                title=f"{name} {'in' if kind == 'difference' else 'of'} {table.title}",
                null=float(kind != "difference"),
                shows_means=False,
            )
        )

    @known_keywords
    def wald_test(
        self, hypothesis: Any = None, values: Any = None, *, alpha: float = 0.05
    ) -> WaldTest:
        """Tests restrictions on the estimates, on the scale of their intervals.

        Parameters
        ----------
        hypothesis, values
            As in `Fit.wald_test`, with the names of `cov_params`. By default, that all the
            estimates are zero, or all the ratios one.
        alpha
            One minus the level of the restrictions' intervals.

        Examples
        --------
        >>> bool(fit.marginal_means("treated").contrast().wald_test().pvalue < 0.001)
        True
        """
        table = self._table
        if hypothesis is None:
            if values is not None:
                raise OptionError("values needs a hypothesis.")
            hypothesis = np.eye(len(self))[_independent_rows(table.estimand, table.variance)]
        return wald_test(table.estimand, table.names, hypothesis, values, table.variance, alpha)

    @known_keywords
    def summary(self, *, alpha: float = 0.05, simultaneous: bool = False) -> Summary:
        """The estimates as text, which a notebook shows as a table.

        Parameters
        ----------
        alpha, simultaneous
            As in `tidy`. Simultaneous limits take the place of the others.

        Examples
        --------
        >>> print(fit.marginal_means("treated").contrast().summary().splitlines()[0])
        Difference in mean y
        """
        table = self._table
        band = "band_" * flag("simultaneous", simultaneous)
        found = {name: each.tolist() for name, each in table.inference(alpha, simultaneous).items()}
        columns = table.labels() or {"": ["all"]}
        columns |= {"estimate": found["estimate"], "se": found["se"]}
        if table.estimand.source.has_df(table.variance):
            columns["df"] = [f"{df:.1f}" for df in found["df"]]
        columns |= {
            f"{50 * alpha:g}%": found[f"{band}lower"],
            f"{100 - 50 * alpha:g}%": found[f"{band}upper"],
        }
        if not table.shows_means:
            columns["p"] = list(map(p_value, found["pvalue"]))
        facts = [("Averaged over", table.averaged), ("Standard errors", table.variance.label)]
        notes = [
            "The limits hold for all the rows at once. The p-values are of each row alone."
        ] * simultaneous
        return report(
            table.title[0].upper() + table.title[1:],
            facts,
            [Section(list(columns), list(zip(*columns.values())))],
            notes,
        )

    @known_keywords
    def plot(
        self,
        x: str | None = None,
        *,
        ax: Any = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        observed: bool = True,
    ) -> Any:
        """Draws the estimates with their intervals, and returns the Axes.

        Parameters
        ----------
        x
            The column along the axis; by default the number with the most values. The other
            columns make the legend.
        ax
            Axes to draw on.
        alpha, simultaneous
            As in `tidy`. A simultaneous band is the lighter one.
        observed
            Puts the observed means behind means on the response scale.

        Examples
        --------
        >>> fit.marginal_means(["treated", "t"]).plot().get_ylabel()
        'mean y'
        """
        return draw_estimates(
            self._table,
            x,
            ax,
            alpha,
            flag("simultaneous", simultaneous),
            flag("observed", observed),
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def table_of(estimates: Estimates) -> EstimateTable:
    return estimates._table


def _compared(column: str, key: Key, reference: Any, pairs: bool) -> tuple[list[int], list[int]]:
    count = len(key.labels)
    if count < 2:
        raise OptionError(
            f"{column!r} has only the value {key.labels[0]}, so there is nothing to compare."
        )
    if pairs:
        if reference is not None:
            raise OptionError("Give reference= or pairs=True, not both.")
        earlier, later = np.triu_indices(count, 1)
        return later.tolist(), earlier.tolist()
    base = 0 if reference is None else key.place_of(column, reference)
    return [k for k in range(count) if k != base], [base] * (count - 1)


def _on_scale_of(kind: str, table: EstimateTable) -> Estimand:
    """The estimates on the scale on which this contrast is a difference."""
    shown = table.as_shown()
    value = shown.value
    if kind == "difference":
        return shown
    if not ((value > 0) & (value < (1 if kind == "odds_ratio" else np.inf))).all():
        needs = "between 0 and 1" if kind == "odds_ratio" else "that are positive"
        raise DataError(
            f"kind={kind!r} needs estimates {needs}, but these run from {value.min():.4g} to "
            f"{value.max():.4g}."
        )
    if kind == "ratio":
        return shown.transformed(np.log(value), np.diag(1 / value))
    return shown.transformed(scipy.special.logit(value), np.diag(1 / (value * (1 - value))))


def _without_rounding(estimand: Estimand, sizes: Floats, column: str) -> Estimand:
    """A contrast that the model makes zero is left exactly zero, with no test."""
    live = (np.abs(estimand.contrast) > 1e-9 * sizes.max(axis=1, keepdims=True)).any(axis=1)
    if not live.any():
        raise DataError(
            f"The model makes this contrast of {column!r} zero, so the data cannot estimate it. "
            "Add the interaction that it is about, with * or by=."
        )
    return estimand.combine(np.diag(live.astype(float)))


def _independent_rows(estimand: Estimand, variance: VarianceType) -> Indices:
    """As many rows as have contrasts that do not follow from the others'."""
    se = estimand.se(variance)
    scaled = (
        estimand.contrast
        / np.where(se > 0, se, np.inf)[:, None]
        * np.sqrt(np.abs(estimand.source.covariance(variance).diagonal()))
    )
    triangle, order = qr(scaled.T, mode="r", pivoting=True)
    sizes = np.abs(triangle.diagonal())
    return np.sort(order[: np.count_nonzero(sizes > RESOLVED * sizes[0])])


def estimates_for(model: FittedModel, variance: VarianceType, **asked: Any) -> Estimates:
    return Estimates(marginal_table(model, Asked(**asked), variance))
