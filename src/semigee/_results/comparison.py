"""Several fits side by side."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from semigee._base.errors import OptionError
from semigee._base.options import choice, flag, known_keywords
from semigee._results.axes import forest
from semigee._results.coefficient_table import Coefficients, facts_to_compare
from semigee._results.estimates.result import Estimates, table_of
from semigee._results.report import number

# What Markdown would read as markup. An underscore inside a word is none.
_MARKUP = re.compile(r"[\\|<*`$~&]|\](?=[(\[])|(?<!\w)_|_(?!\w)")


def _as_text(cell: Any) -> Any:
    return _MARKUP.sub(r"\\\g<0>", " ".join(cell.splitlines())) if isinstance(cell, str) else cell


class Comparison(pd.DataFrame):
    """The table of `compare`: a DataFrame whose labels stay text in HTML, LaTeX and Markdown.

    Examples
    --------
    >>> "treated" in sg.compare([fit]).to_latex()
    True
    """

    __module__ = "semigee"

    @property
    def _constructor(self) -> type[Comparison]:
        return Comparison

    def to_latex(self, *args: Any, **options: Any) -> Any:
        r"""As pandas has it, with `escape=True` by default.

        Parameters
        ----------
        *args, **options
            Those of `pandas.DataFrame.to_latex`.

        Examples
        --------
        >>> r"5\%" in sg.compare({"5%": fit}).to_latex()
        True
        """
        return pd.DataFrame(self).to_latex(*args, **{"escape": True} | options)

    def to_markdown(self, *args: Any, **options: Any) -> Any:
        r"""As pandas has it, with markup in the labels escaped. It needs `tabulate`.

        Parameters
        ----------
        *args, **options
            Those of `pandas.DataFrame.to_markdown`.

        Examples
        --------
        >>> r"a\|b" in sg.compare({"a|b": fit}).to_markdown()
        True
        """
        plain = pd.DataFrame(self).map(_as_text).rename(index=_as_text, columns=_as_text)
        return plain.to_markdown(*args, **{"disable_numparse": True} | options)

    def plot(self, *, ax: Any = None) -> Any:
        """Draws a forest plot of the table's rows and columns, and returns the Axes.

        The intercept is left out, unless it is the only row.

        Parameters
        ----------
        ax
            Axes to draw on.

        Examples
        --------
        >>> [each.get_text() for each in sg.compare([fit]).plot().get_yticklabels()]
        ['x', 'treated']
        """
        known = self.attrs.get("intervals", {})
        fits = [label for label in self.columns if label in known]
        rows = [name for name in self.index if any(name in known[label] for label in fits)]
        rows = [name for name in rows if name != "Intercept"] or rows
        if not rows:
            raise OptionError(
                "Nothing is left to draw. Select rows and columns by their own labels."
            )
        series = {
            str(label): np.array([known[label].get(name, [math.nan] * 3) for name in rows]).T
            for label in fits
        }
        is_ratio = self.attrs["is_ratio"]
        return forest(ax, rows, series, "ratio" if is_ratio else "estimate", float(is_ratio))


def _with_limits(estimate: float, lower: float, upper: float) -> str:
    """An estimate and its limits, with two decimals, or as many as tell the limits apart."""
    width = upper - lower
    decimals = max(2, -math.floor(math.log10(width / 2))) if 0 < width < math.inf else 2
    if decimals > 6 or 1e7 <= max(abs(lower), abs(upper)) < math.inf:
        return f"{number(estimate)} ({number(lower)}, {number(upper)})"
    return f"{estimate:.{decimals}f} ({lower:.{decimals}f}, {upper:.{decimals}f})"


def _column(
    result: Coefficients | Estimates, se: str | None, alpha: float, exponentiate: bool
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A result's estimates by name, and the facts that stand below them."""
    if isinstance(result, Coefficients):
        return result.tidy(se=se, alpha=alpha, exponentiate=exponentiate), facts_to_compare(
            result, se
        )
    table = table_of(result)
    if se is not None or (exponentiate and not table.of_coefficients):
        raise OptionError(
            "Estimates have their standard errors and their scale already. Give se= when you make "
            "them, and ask contrast() for a ratio."
        )
    found = result.tidy(alpha=alpha).set_axis(table.names)
    if exponentiate:
        found[["estimate", "lower", "upper"]] = np.exp(found[["estimate", "lower", "upper"]])
        found["se"] *= found["estimate"]
    facts = {"imputations": len(table.members)} if table.members else {}
    return found, facts | {"standard errors": table.variance.name}


def _fact_names(footers: Iterable[Mapping[str, Any]]) -> list[str]:
    facts: list[str] = []
    for footer in footers:
        # A fact that only some fits have goes before the one that follows it in theirs.
        for name, following in reversed(list(itertools.pairwise([*footer, None]))):
            if name and name not in facts:
                facts.insert(facts.index(following) if following else len(facts), name)
    return facts


@known_keywords
def compare(
    fits: Iterable[Any] | Mapping[str, Any],
    *,
    se: str | None = None,
    exponentiate: bool = False,
    show: str = "se",
    alpha: float = 0.05,
) -> Comparison:
    """Fits side by side: a cell for each coefficient, and then facts about each fit.

    Those are the tests of the smooths, the covariance parameters, any absorbed factors, QIC and CIC
    if the fit has its rows, and the numbers of rows and clusters.

    Parameters
    ----------
    fits
        A list of fits or of `Estimates`, or a dict from labels to them.
    se
        The kind of standard error; by default each fit's own.
    exponentiate
        Gives the coefficients as ratios.
    show
        `"se"` for "0.3507 (0.1296)", or `"ci"` for "1.42 (1.10, 1.83)".
    alpha
        One minus the confidence level.

    Examples
    --------
    >>> plain = sg.gee("y ~ x", data, groups="id")
    >>> table = sg.compare({"plain": plain, "smooth": fit})
    >>> table.loc["covariance"].tolist()
    ['independence', 'exchangeable']
    """
    with_limits = choice("show", show, ("se", "ci")) == "ci"
    if isinstance(fits, Coefficients | Estimates):
        fits = [fits]
    named: dict[Any, Any] = (
        dict(fits) if isinstance(fits, Mapping) else {f"({k})": f for k, f in enumerate(fits, 1)}
    )
    if not named or not all(isinstance(fit, Coefficients | Estimates) for fit in named.values()):
        raise OptionError("compare takes a list or a dict of fits, or of Estimates.")
    tables, footers = zip(
        *(_column(fit, se, alpha, flag("exponentiate", exponentiate)) for fit in named.values())
    )
    names = list(dict.fromkeys(name for table in tables for name in table.index))
    facts = _fact_names(footers)
    columns = []
    intervals = {}
    for label, table, footer in zip(named, tables, footers):
        intervals[label] = dict(
            zip(table.index, table[["estimate", "lower", "upper"]].to_numpy().tolist())
        )
        cells = {
            name: _with_limits(*own) if with_limits else f"{number(own[0])} ({number(error)})"
            for (name, own), error in zip(intervals[label].items(), table["se"].tolist())
        }
        columns.append(
            [cells.get(n, "") for n in names] + [number(footer.get(f, "")) for f in facts]
        )
    found = Comparison(list(zip(*columns)), names + facts, list(named))
    are_ratios = (
        isinstance(each, Estimates) and table_of(each).null == 1 for each in named.values()
    )
    found.attrs = {"intervals": intervals, "is_ratio": bool(exponentiate) or all(are_ratios)}
    return found
