"""Adjusted means, their slopes, and contrasts of them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import qr

from semigee._base.errors import OptionError, suggestion
from semigee._base.options import choice, flag, known_keywords
from semigee._base.stored import Immutable
from semigee._base.types import Indices
from semigee._inference.fitted import FittedModel
from semigee._inference.margins.request import Asked
from semigee._inference.variance.estimand import Estimand
from semigee._inference.variance.pooling import missing_information
from semigee._inference.variance.types import VarianceType
from semigee._results.estimates.contrasts import SIGNS, contrasted
from semigee._results.estimates.plots import draw_estimates, draw_rows, needs_rows
from semigee._results.estimates.table import (
    EstimateTable,
    marginal_table,
    pooled,
)
from semigee._results.inference import WaldTest, wald_test
from semigee._results.report import Section, Summary, labelled, p_value, report

if TYPE_CHECKING:
    import pandas as pd

# In a joint test, a row counts if this share of it is not a combination of the others.
RESOLVED = 0.01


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
        Other risks have their limits on the logit scale, and rates on the log scale. A contrast of
        a number, such as `dose`, adds the column `dose_value`. Pooled estimates add `fmi`, the
        fraction of missing information.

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
        columns |= self._table.compared_values()
        if self._table.members:
            columns["fmi"] = missing_information(self._table.estimand, self._table.variance)
        columns = {name: _typed(each) for name, each in columns.items()}
        frame = labelled(columns, range(len(self)), list(columns))
        has_objects = any(getattr(each, "dtype", None) == "O" for each in columns.values())
        return frame.infer_objects() if has_objects else frame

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
            `"difference"`, `"ratio"` or `"odds_ratio"`. For a response such as `log(cost)`, the
            ratio is that of the geometric means of `cost`.
        reference
            The value with which the others are compared; by default the first. For a number, it
            need not be one of the estimates' own.
        pairs
            Compares each value with every earlier one instead.

        Examples
        --------
        >>> means = fit.marginal_means("t", at={"t": [0.2, 0.4, 0.6]})
        >>> means.contrast("t", pairs=True).tidy()["t"].tolist()
        ['0.4 - 0.2', '0.6 - 0.2', '0.6 - 0.4']
        """
        table = self._table
        column = next(iter(table.keys)) if column is None and len(table.keys) == 1 else column
        if not isinstance(column, str) or column not in table.keys:
            raise OptionError(
                f"These estimates are not by {column!r}. "
                f"{suggestion(column, table.keys) or 'Give by=.'}"
            )
        step = column, choice("kind", kind, SIGNS), reference, flag("pairs", pairs)
        if table.members:
            return Estimates(pooled([contrasted(each, *step) for each in table.members]))
        return Estimates(contrasted(table, *step))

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
            hypothesis = np.eye(len(self))[
                _independent_rows((table.members or [table])[0].estimand, table.variance)
            ]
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
        facts = [("Averaged over", table.averaged)] * bool(table.averaged) + [
            ("Standard errors", table.variance.label)
        ]
        if table.members:
            facts.append(("Pooled over", f"{len(table.members)} imputations, by Rubin's rules"))
            columns["fmi"] = [
                f"{each:.2f}" for each in missing_information(table.estimand, table.variance)
            ]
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
        counts: bool = False,
        forest: bool | None = None,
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
            Puts the observed means behind means on the response scale, and the distribution of a
            number beneath a curve of its contrasts. Ratios are drawn on a log axis.
        counts
            Writes the number of rows observed at each point beneath it.
        forest
            Gives each estimate a row of its own. By default, only if labels would collide.

        Examples
        --------
        >>> fit.marginal_means(["treated", "t"]).plot().get_ylabel()
        'mean y'
        """
        table = self._table
        found = table.inference(alpha, flag("simultaneous", simultaneous))
        if needs_rows(table, x) if forest is None else flag("forest", forest):
            return draw_rows(table, found, ax)
        return draw_estimates(
            table, found, x, ax, flag("observed", observed), flag("counts", counts)
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def table_of(estimates: Estimates) -> EstimateTable:
    return estimates._table


def _independent_rows(estimand: Estimand, variance: VarianceType) -> Indices:
    """The rows whose contrasts do not follow from those of the others."""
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


def _typed(column: Any) -> Any:
    """Labels that are all text, or all whole numbers, in a form whose type needs no guessing."""
    labels = column.tolist() if getattr(column, "dtype", None) == "O" else []
    kinds = set(map(type, labels))
    return labels if kinds == {str} else np.array(labels) if kinds == {int} else column
