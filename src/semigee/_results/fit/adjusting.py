"""A fit's adjusted means and slopes, and the parts for contrasts of one's own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from semigee._base.errors import OptionError
from semigee._base.options import known_keywords
from semigee._results import prediction
from semigee._results.fit.state import FitState, attribute
from semigee._results.report import labelled

if TYPE_CHECKING:
    import pandas as pd

if TYPE_CHECKING:
    from semigee._results.estimates.result import Estimates


class Adjusting(FitState):
    def _margins(self, se: str | None, **asked: Any) -> Estimates:
        from semigee._results.estimates.result import estimates_for

        return estimates_for(self._model, self._se(se), **asked)

    @known_keywords
    def marginal_means(
        self,
        by: str | Sequence[str] = (),
        at: Mapping[str, Any] | None = None,
        *,
        over: str = "rows",
        scale: str = "response",
        covariates: str = "sampled",
        data: Any = None,
        se: str | None = None,
    ) -> Estimates:
        """Means at given values of some columns, adjusted for the others.

        Parameters
        ----------
        by
            Columns of the data. One with no `at` takes its levels, its distinct values if it has at
            most 20, or else 50 points across its range.
        at
            A value, or several, for each of some columns. Those of a column that is not in `by` are
            averaged over. It may also fix the offset: by its columns, or as `"offset"`.
        over
            `"rows"` sets those columns in every row, and averages the means. A row counts for its
            trials and its sampling weight, and under dropout each planned visit counts. `"grid"`
            does as emmeans: it weights other factors equally and puts numbers at their means, on
            the link scale.
        scale
            `"response"` or `"link"`. For an ordinal response, differences on the link scale are log
            cumulative odds ratios, and `"cumulative"` gives the probability above each category.
        covariates
            `"sampled"` allows for the rows' covariates being a sample, and `"fixed"` does not.
        data
            The rows to average over, in place of the fitted ones.
        se
            The kind of standard error.

        Examples
        --------
        >>> fit.marginal_means("treated").contrast("treated").tidy()["estimate"].round(1).tolist()
        [1.0]
        """
        return self._margins(
            se, by=by, at=at, over=over, scale=scale, covariates=covariates, data=data
        )

    @known_keywords
    def marginal_slopes(
        self,
        column: str,
        by: str | Sequence[str] = (),
        at: Mapping[str, Any] | None = None,
        *,
        over: str = "rows",
        scale: str = "response",
        covariates: str = "sampled",
        data: Any = None,
        se: str | None = None,
    ) -> Estimates:
        """The derivative of the mean in one column, averaged as in `marginal_means`.

        Parameters
        ----------
        column
            A number, or a date, whose slope is per day. A kernel curve's slope is its change over
            one bandwidth.
        by, at, over, scale, covariates, data, se
            As in `marginal_means`.

        Examples
        --------
        >>> fit.marginal_slopes("x", by="treated").tidy()["estimate"].round(1).tolist()
        [1.0, 1.0]
        """
        if not isinstance(column, str) or not column:
            raise OptionError(f"A slope is in one column, named as text, not in {column!r:.60}.")
        return self._margins(
            se,
            slope_in=column,
            by=by,
            at=at,
            over=over,
            scale=scale,
            covariates=covariates,
            data=data,
        )

    @attribute
    def full_params(self) -> pd.Series:
        return labelled(
            prediction.full_estimand(self._model).value, prediction.full_names(self._model)
        )

    @known_keywords
    def full_cov_params(self, se: str | None = None) -> pd.DataFrame:
        """The covariance of `full_params`. Unlike a band, it does not allow for smoothing.

        Parameters
        ----------
        se
            The kind of standard error.

        Examples
        --------
        >>> fit.full_cov_params().shape
        (10, 10)
        """
        names = prediction.full_names(self._model)
        return labelled(
            prediction.full_estimand(self._model).covariance(self._se(se)), names, names
        )

    @known_keywords
    def model_matrix(self, new: Any = None, *, extrapolate: str = "linear") -> pd.DataFrame:
        """The columns that multiply `full_params`, to give the linear predictor less any offset.

        Parameters
        ----------
        new, extrapolate
            As in `predict`.

        Examples
        --------
        >>> bool(np.allclose(fit.model_matrix(data) @ fit.full_params, fit.predict(data)))
        True
        """
        return self._on_rows(prediction.model_matrix, new, extrapolate)
