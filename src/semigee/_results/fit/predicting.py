"""A fit's curves, predictions and forecasts."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from semigee._base.errors import UnsupportedError
from semigee._base.options import known_keywords
from semigee._base.types import Floats
from semigee._data.columns.table import is_dask
from semigee._results import curves, prediction
from semigee._results.fit.state import FitState

if TYPE_CHECKING:
    import pandas as pd


class Predicting(FitState):
    @known_keywords
    def smooth(
        self,
        term: str | None = None,
        at: Any = None,
        *,
        intercept: bool = False,
        derivative: int = 0,
        simultaneous: bool = False,
        alpha: float = 0.05,
        se: str | None = None,
        extrapolate: str = "linear",
    ) -> pd.DataFrame:
        """A smooth on the link scale: `x`, `estimate`, `se`, `lower` and `upper`.

        Parameters
        ----------
        term
            Its name, such as `"s(t)"`; not needed if there is only one. A categorical `by` gives
            its curves one after another, with a column `level`; `"s(t, by=g)[a]"` gives one.
        at
            Points of its covariate; by default 100 across its range. A surface has a column `z`
            too, on a grid: `at` is then a dict or a pair, with the points of each covariate.
        intercept
            Adds the level that a centred curve leaves to the linear terms.
        derivative
            The order of a derivative to give instead.
        simultaneous
            Adds `band_lower` and `band_upper`, which hold at all the points at once.
        alpha, se
            The level and the kind of standard error.
        extrapolate
            Beyond the fitted range: `"linear"` (with a warning), `"raise"` or `"nan"`.

        Examples
        --------
        >>> fit.smooth("s(t)", at=[0.2, 0.6])["estimate"].round(1).tolist()
        [1.0, -1.2]
        """
        return curves.smooth_table(
            self._model,
            term,
            at,
            intercept=intercept,
            derivative=derivative,
            simultaneous=simultaneous,
            alpha=alpha,
            variance=self._se(se),
            extrapolate=extrapolate,
        )

    @known_keywords
    def predict(
        self,
        new: Any = None,
        *,
        scale: str = "response",
        offset: Any = None,
        extrapolate: str = "linear",
    ) -> Floats:
        """Marginal means, with NaN where a needed value is missing.

        A categorical response gets a frame, with a column for the probability of each category.

        Parameters
        ----------
        new
            A frame; by default the fitted rows. A Dask frame gives a lazy result. For a fit from a
            `Design`: the matrix X, or a dict with `"X"` and each smooth's covariate by name.
        scale
            `"response"` or `"link"`.
        offset
            A name, an array or a number, in place of the offset that the fit used.
        extrapolate
            Beyond a smooth's range: `"linear"` (with a warning), `"raise"` or `"nan"`.

        Examples
        --------
        >>> fit.predict({"x": [0, 1], "treated": [1, 1], "t": [0.5, 0.5]}).shape
        (2,)
        """
        return self._on_rows(prediction.predict, new, scale, offset, extrapolate)

    @known_keywords
    def predict_interval(
        self,
        new: Any = None,
        *,
        scale: str = "response",
        alpha: float = 0.05,
        se: str | None = None,
        offset: Any = None,
        extrapolate: str = "linear",
    ) -> pd.DataFrame:
        """Marginal means with confidence limits: `mean`, `se`, `lower` and `upper`.

        Parameters
        ----------
        new, scale, offset, extrapolate
            As in `predict`.
        alpha, se
            The level and the kind of standard error.

        Examples
        --------
        >>> fit.predict_interval(data.head(3)).shape
        (3, 4)
        """
        variance = self._se(se)
        if not self._model.data.is_local:
            # The partitions that predict cannot reach the fitted ones.
            if (
                self._model.sandwich.has_df(variance)
                and variance.is_empirical
                and (new is None or is_dask(new))
            ):
                raise UnsupportedError(
                    f"With se={variance.name!r} each row's degrees of freedom need a pass over "
                    "all the partitions, so a lazy predict_interval is not supported on Dask. "
                    "Give it a pandas frame, or se='md'."
                )
            self._model.sandwich.covariance(variance)
        arguments = (scale, alpha, variance, offset, extrapolate)
        return self._on_rows(prediction.predict_interval, new, *arguments)

    @known_keywords
    def predict_terms(
        self, new: Any = None, *, offset: Any = None, extrapolate: str = "linear"
    ) -> pd.DataFrame:
        """The linear predictor by term. The columns add up to it.

        Parameters
        ----------
        new, offset, extrapolate
            As in `predict`.

        Examples
        --------
        >>> list(fit.predict_terms(data).columns)
        ['Intercept', 'x', 'treated', 's(t)']
        """
        return self._on_rows(prediction.predict_terms, new, offset, extrapolate)

    @known_keywords
    def forecast(
        self,
        new: Any,
        history: Any = None,
        *,
        alpha: float = 0.05,
        new_measurement: bool = False,
        extrapolate: str = "linear",
    ) -> pd.DataFrame:
        """Subjects' own trajectories, given their other rows: `mean`, `se`, `lower`, `upper`.

        The limits are prediction intervals. They take the fitted parameters as known, as `se`
        does, except that those of `mean_covariance` allow for its many estimates.

        Parameters
        ----------
        new
            The rows to forecast, with the fit's columns of ids and times. Subjects may be new.
        history
            Observed rows, with the response. A subject with none gets the marginal prediction.
        alpha
            One minus the level.
        new_measurement
            A row with the id and time of an observed one returns that observation, with no
            error. This treats it as a fresh measurement instead.
        extrapolate
            As in `predict`.

        Examples
        --------
        >>> last, before = data[data.visit == 3], data[data.visit < 3]
        >>> bool(fit.forecast(last, before)["se"].max() < fit.forecast(last)["se"].min())
        True
        """
        return prediction.forecast(self._model, new, history, alpha, new_measurement, extrapolate)
