"""A fit's diagnostics, and its covariance in detail."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from scipy.linalg import block_diag

from semigee._base.options import known_keywords
from semigee._results import diagnostics
from semigee._results.fit.state import FitState
from semigee._results.report import labelled

if TYPE_CHECKING:
    import pandas as pd


class Checking(FitState):
    def influence(self) -> pd.DataFrame:
        """By cluster: its size, leverage and Cook's distance, and its change to each coefficient.

        A change is the estimate less the estimate without that cluster, after one step with the
        covariance held fixed. The method takes no parameters.

        Examples
        --------
        >>> round(float(fit.influence()["leverage"].sum()), 6)
        10.0
        """
        return diagnostics.influence(self._model)

    @known_keywords
    def variogram(self, *, bins: int = 15, max_lag: float | None = None) -> pd.DataFrame:
        """The residuals' variogram beside the fitted one: `lag`, `sample`, `fitted`, `pairs`.

        Residuals are standardized by the fitted variance, and the result is multiplied by `scale`.

        Parameters
        ----------
        bins
            The number of equal bins of lag. Empty ones are left out.
        max_lag
            The longest lag; by default the longest in the data.

        Examples
        --------
        >>> fit.variogram()["lag"].tolist()
        [1.0, 2.0, 3.0]
        """
        return diagnostics.variogram(self._model, bins, max_lag)

    @known_keywords
    def correlation_surface(
        self, at: Any = None, *, bandwidth: float | None = None
    ) -> pd.DataFrame:
        """A kernel estimate of the correlation between times `s` and `t`, beside the fitted one.

        `estimate` is NaN where no pair of rows is near, and `fitted` where the structure is not
        a function of any two times.

        Parameters
        ----------
        at
            The times; by default 25 across their range.
        bandwidth
            By default a sixth of that range.

        Examples
        --------
        >>> list(fit.correlation_surface([0, 1, 2, 3]).columns)
        ['s', 't', 'estimate', 'fitted']
        """
        return diagnostics.correlation_surface(self._model, at, bandwidth)

    @known_keywords
    def variance_function(self, at: Any = None) -> pd.DataFrame:
        """The variance over time of a fit with `variance="smooth"` or `"visit"`: `x` and
        `estimate`.

        Parameters
        ----------
        at
            The times; by default the visits, or 100 across their range.

        Examples
        --------
        >>> varying = sg.gee("y ~ x + s(t)", data, groups="id", time="t", variance="smooth")
        >>> varying.variance_function([0.5]).shape
        (1, 2)
        """
        return diagnostics.variance_function(self._model, at)

    def covariance_matrix(self, subject: Any) -> pd.DataFrame:
        """The fitted covariance of one subject's responses, labelled by time and in its order.

        Parameters
        ----------
        subject
            The id of a fitted cluster, or a frame with the rows of any one subject.

        Examples
        --------
        >>> fit.covariance_matrix(0).shape
        (4, 4)
        """
        return diagnostics.covariance_matrix(self._model, subject)

    @known_keywords
    def joint_cov_params(self, se: str | None = None) -> pd.DataFrame:
        """The covariance of the coefficients of all three regressions of `mean_covariance`.

        Parameters
        ----------
        se
            The kind of standard error.

        Examples
        --------
        >>> joint = sg.mean_covariance("y ~ x + s(t)", data, groups="id", time="t")
        >>> joint.joint_cov_params().loc["mean", "autoregressive"].shape
        (2, 4)
        """
        import pandas as pd

        covariance = self._model.joint_sampling().covariance(self._se(se))
        parts = self._model.regressions
        contrast = block_diag(*(model.coefficients().contrast for model in parts.values()))
        index = pd.MultiIndex.from_tuples(
            [(part, name) for part, model in parts.items() for name in model.basis.names]
        )
        return labelled(contrast @ covariance @ contrast.T, index, index)
