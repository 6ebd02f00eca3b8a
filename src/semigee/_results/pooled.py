"""The entry point of multiple imputation."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from semigee._base.errors import OptionError
from semigee._results.coefficient_table import parts_of
from semigee._results.estimates.result import Estimates, table_of
from semigee._results.estimates.table import coefficient_table, pooled
from semigee._results.fit.state import FitState, model_of


def pool(results: Iterable[Any]) -> Estimates:
    """Combines the analyses of multiply imputed data sets, by Rubin's rules.

    The result has Barnard and Rubin's degrees of freedom, and its joint tests are the D1 of Li,
    Raghunathan and Rubin. Ratios are pooled on the log scale, and means over a grid on the link's.

    Parameters
    ----------
    results
        Two or more fits, or `Estimates` with the same rows. Of a fit, the coefficients are pooled.
        Pool curves as `marginal_means`, since each imputation has its own knots or penalty.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> last = data.visit == 3
    >>> imputed = [data.assign(y=data.y + last * rng.normal(size=400)) for _ in range(5)]
    >>> pooled = sg.pool([sg.gee("y ~ x + treated", each, groups="id") for each in imputed])
    >>> list(pooled.tidy().columns)
    ['term', 'estimate', 'se', 'df', 'lower', 'upper', 'pvalue', 'fmi']
    """
    tables = []
    given = results if isinstance(results, Iterable) else [results]
    for each in given.values() if isinstance(given, Mapping) else given:
        if not isinstance(each, Estimates | FitState):
            raise OptionError(
                f"pool takes a list of fits or of Estimates, not of {type(each).__name__}."
            )
        tables.append(
            table_of(each)
            if isinstance(each, Estimates)
            else coefficient_table(model_of(each), parts_of(each)[3])
        )
    return Estimates(pooled(tables))
