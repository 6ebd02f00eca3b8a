"""The result of every estimator. Its parts hand each request on to the module for it."""

from __future__ import annotations

import contextlib
from typing import Any

from semigee._base.errors import UnsupportedError
from semigee._base.threads import blas_for
from semigee._inference.criteria import criteria
from semigee._inference.score_tests import default_method, label_of, smooth_tests
from semigee._inference.variance.types import ROBUST, VarianceType
from semigee._results.fit.adjusting import Adjusting
from semigee._results.fit.checking import Checking
from semigee._results.fit.drawing import Drawing
from semigee._results.fit.exporting import Exporting
from semigee._results.fit.predicting import Predicting
from semigee._results.fit.testing import Testing
from semigee._results.report import Summary, p_value
from semigee._results.summary import described_parameters, overview_of, summarize


class Fit(Adjusting, Predicting, Testing, Checking, Drawing, Exporting):
    """A fitted model. It cannot be changed, and it can be pickled and shared between threads.

    It has all the members of `Coefficients`. Methods that take `se` use the fit's own kind by
    default, and `alpha` is one minus the confidence level.

    Attributes
    ----------
    scale : float
        The variance is scale V(mu) / weight.
    cov : Structure
        The fitted working covariance.
    family : Family
        The family and link, with any estimated dispersion.
    converged : bool
        Whether the iterations reached a solution.
    n_iter, nobs, n_groups : int
        The iterations, and the rows and clusters used.
    knots : dict
        The interior knots of each spline curve, by name.
    penalties, edf : dict
        The penalty of each P-spline, and the effective degrees of freedom of each curve.
    bandwidth, variance_bandwidth : float or None
        Of the kernel curves, and of a smooth variance.
    cv_scores : dict
        For each smoothing parameter that was chosen by a score, a frame of its candidates. From
        50,000 rows on, a bandwidth's scores may be from binned rows, except around the least.
    fittedvalues, resid, resid_pearson, resid_whitened : numpy.ndarray
        In the order of the input, with NaN at dropped rows. Whitened residuals have unit variance
        and no correlation if the working covariance is right.
    llf, aic, bic : float
        Of a Gaussian fit with `estimate="ql"` or `"reml"`, or with nothing to estimate.
    absorbed : pandas.DataFrame
        The `effect` of each `level` of each absorbed `factor`, centred within the factor.
    dropout : Fit
        With `dropout=`, the model of staying.
    tvalues, model
        The test statistics, and the names `endog_names` and `exog_names`, for tools that expect
        them of a statsmodels result.
    full_params : pandas.Series
        `params`, followed by the coefficients of the splines. See `model_matrix`.
    autoregressive, innovation : Fit
        The other two regressions of `mean_covariance`.

    Examples
    --------
    >>> fit.nobs, fit.n_groups, fit.converged
    (400, 100, True)
    """

    def _regression(self, name: str) -> Fit:
        if name not in self._model.regressions:
            raise AttributeError(f"Only a fit by mean_covariance has the member {name!r}.")
        return Fit(self._model.regressions[name])

    @property
    def autoregressive(self) -> Fit:
        return self._regression("autoregressive")

    @property
    def innovation(self) -> Fit:
        return self._regression("innovation")

    @property
    def dropout(self) -> Fit:
        if self._model.staying is None:
            raise AttributeError("Only a fit with dropout= has a model of staying.")
        return Fit(self._model.staying)

    def _summary(self, variance: VarianceType, alpha: float) -> Summary:
        found = self._overview(alpha) if self._overview and variance is ROBUST else None
        if found is None:
            model = self._model
            with blas_for(model.basis.width, model.data.facts.n_rows):
                found = overview_of(model, variance, alpha)
        return summarize(found, variance)

    def _footer(self, variance: VarianceType) -> dict[str, Any]:
        facts: dict[str, Any] = {f"edf of {name}": f"{edf:.1f}" for name, edf in self.edf.items()}
        with contextlib.suppress(UnsupportedError):
            tests = smooth_tests(self._model, variance, default_method(self._model, variance))
            facts |= {f"p of {label_of(*key)}": p_value(each.pvalue) for key, each in tests.items()}
        facts |= {"estimator": self._title, "covariance": self.cov.name}
        facts |= {
            f"covariance: {name}": text for name, text in described_parameters(self.cov).items()
        }
        facts["scale"] = self.scale
        facts |= {f"absorbed: {each.name}": "yes" for each in self._model.basis.terms.absorbed}
        with contextlib.suppress(UnsupportedError):
            found = criteria(self._model, None, variance)
            facts |= {"QIC": f"{found.qic:.1f}", "CIC": f"{found.cic:.2f}"}
        return facts | {"rows": self.nobs, "clusters": self.n_groups}
