"""The results of many fits, and of many score tests, as arrays."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from semigee._base.stored import Stored
from semigee._base.types import Floats, Indices, Mask
from semigee._engine.outcome import Outcome

if TYPE_CHECKING:
    import pandas as pd


STATUSES = tuple(each.label for each in Outcome if each != Outcome.EXACT_FIT)


class _ReadOnly(Stored):
    def __post_init__(self) -> None:
        for each in fields(self):  # type: ignore[arg-type]
            if isinstance(getattr(self, each.name), np.ndarray):
                getattr(self, each.name).flags.writeable = False


@dataclass(frozen=True, eq=False, repr=False)
class Batch(_ReadOnly):
    """The result of `Design.fit_many`. Each array has a row for each response.

    Attributes
    ----------
    names
        The coefficients.
    params, bse, df, pvalues
        Responses x coefficients, with NaN for a response that failed. One that was solved but is
        not to be trusted keeps the estimates that `Design.fit` gives, and has no p-values.
    status
        0 for a response that converged, else the place of the reason in `Batch.STATUS`.
    n_iter, nobs, n_groups, scale
        As in a `Fit`.
    correlation, dispersion
        The exchangeable or AR(1) `rho` and the negative binomial `alpha`; NaN for other models.
    at_boundary
        Whether a covariance parameter was kept at the edge of its range.
    tests, test_statistics, test_df, test_pvalues
        With `tests=True`: the smooths' hypotheses as `anova` labels them, and their results.

    Examples
    --------
    >>> batch = design.fit_many(np.column_stack([y, np.full(len(y), np.nan)]))
    >>> [sg.Batch.STATUS[code] for code in batch.status]
    ['converged', 'too few rows']
    """

    STATUS: ClassVar[tuple[str, ...]] = STATUSES

    names: tuple[str, ...]
    params: Floats
    bse: Floats
    df: Floats
    pvalues: Floats
    status: Indices
    n_iter: Indices
    nobs: Indices
    n_groups: Indices
    scale: Floats
    correlation: Floats
    dispersion: Floats
    at_boundary: Mask
    tests: tuple[str, ...]
    test_statistics: Floats
    test_pvalues: Floats
    test_df: Floats | None = None

    def tidy(self) -> pd.DataFrame:
        """A frame with a row for each response and coefficient. It takes no parameters.

        Examples
        --------
        >>> list(design.fit_many(y[:, None]).tidy().columns)
        ['response', 'term', 'estimate', 'se', 'pvalue', 'status']
        """
        import pandas as pd

        count, width = self.params.shape
        table = {
            "response": np.repeat(np.arange(count), width),
            "term": np.tile(np.array(self.names, dtype=object), count),
        }
        table |= {
            "estimate": self.params.ravel(),
            "se": self.bse.ravel(),
            "pvalue": self.pvalues.ravel(),
        }
        return pd.DataFrame(table | {"status": np.repeat(np.array(STATUSES)[self.status], width)})

    def __repr__(self) -> str:
        return f"<Batch of {len(self.status)} fits, {np.count_nonzero(self.status)} failed>"


def with_tests(batch: Batch) -> pd.DataFrame:
    """Its tidy frame, with a row for each test after each response's coefficients."""
    import pandas as pd

    count = len(batch.status)
    terms = [*batch.names, *batch.tests]
    none = np.full_like(batch.test_pvalues, np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        columns = {
            "estimate": (batch.params, none),
            "se": (batch.bse, none),
            "statistic": (batch.params / batch.bse, batch.test_statistics),
            "df": (batch.df, np.asarray(batch.test_df)),
            "pvalue": (batch.pvalues, batch.test_pvalues),
        }
    table = {"response": np.repeat(np.arange(count), len(terms)), "term": np.tile(terms, count)}
    table |= {name: np.hstack(parts).ravel() for name, parts in columns.items()}
    return pd.DataFrame(table | {"status": np.repeat(np.array(STATUSES)[batch.status], len(terms))})


@dataclass(frozen=True, eq=False, repr=False)
class Scan(_ReadOnly):
    """The result of `Fit.scan`. Each array has an entry for each candidate.

    A candidate that has missing values, or that the model already spans, gets NaN.

    Attributes
    ----------
    statistic, pvalues
        The score statistic, and its p-value. Unless the test is model-based, a small p-value comes
        from the empirical distribution of the residuals, and not from chi-squared.
    estimate
        The candidate's coefficient after one scoring step from the fit.

    Examples
    --------
    >>> fit.scan(np.random.default_rng(0).normal(size=(len(data), 5))).pvalues.shape
    (5,)
    """

    statistic: Floats
    pvalues: Floats
    estimate: Floats

    def __repr__(self) -> str:
        return f"<Scan of {len(self.statistic)} candidates>"
