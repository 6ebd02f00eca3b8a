"""Fits side by side."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from semigee._base.errors import OptionError
from semigee._results.coefficient_table import Coefficients, facts_to_compare
from semigee._results.report import labelled, number

if TYPE_CHECKING:
    import pandas as pd


def compare(
    fits: Iterable[Coefficients] | Mapping[str, Coefficients], *, se: str | None = None
) -> pd.DataFrame:
    """Fits side by side: each coefficient as "estimate (se)", and then facts about each fit.

    Those include the covariance parameters, and QIC and CIC if the fit has its rows.

    Parameters
    ----------
    fits
        A list of fits, or a dict from labels to fits.
    se
        The kind of standard error; by default each fit's own.

    Examples
    --------
    >>> plain = sg.gee("y ~ x", data, groups="id")
    >>> table = sg.compare({"plain": plain, "smooth": fit})
    >>> table.loc["covariance"].tolist()
    ['independence', 'exchangeable']
    """
    if isinstance(fits, Coefficients):
        fits = [fits]
    named = (
        dict(fits) if isinstance(fits, Mapping) else {f"({k})": f for k, f in enumerate(fits, 1)}
    )
    if not named or not all(isinstance(fit, Coefficients) for fit in named.values()):
        raise OptionError("compare takes a list or a dict of fits.")
    names = list(dict.fromkeys(name for fit in named.values() for name in fit.names))
    footers = [facts_to_compare(fit, se) for fit in named.values()]
    facts: list[str] = []
    for footer in footers:
        # A fact that only some fits have goes before the one that follows it in theirs.
        for name, following in reversed(list(itertools.pairwise([*footer, None]))):
            if name and name not in facts:
                facts.insert(facts.index(following) if following else len(facts), name)
    columns = []
    for fit, footer in zip(named.values(), footers):
        pairs = zip(
            fit.names, fit.estimates.tolist(), np.sqrt(np.diag(fit.cov_params(se))).tolist()
        )
        cells = {name: f"{number(value)} ({number(error)})" for name, value, error in pairs}
        columns.append(
            [cells.get(n, "") for n in names] + [number(footer.get(f, "")) for f in facts]
        )
    return labelled(list(zip(*columns)), names + facts, list(named))
