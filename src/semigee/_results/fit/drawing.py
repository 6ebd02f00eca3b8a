"""A fit's plots."""

from __future__ import annotations

from typing import Any

from semigee._base.errors import OptionError
from semigee._base.options import choice, flag, known_keywords
from semigee._results import plots
from semigee._results.fit.state import FitState


class Drawing(FitState):
    @known_keywords
    def plot(
        self,
        term: str | None = None,
        *,
        ax: Any = None,
        scale: str | None = None,
        intercept: bool = False,
        derivative: int = 0,
        simultaneous: bool = False,
        rug: bool = True,
        alpha: float = 0.05,
        se: str | None = None,
    ) -> Any:
        """Draws the smooths with their bands, or the coefficients if there are none.

        Like the other plots, it returns its Axes, or an array of them if it has several panels.

        Parameters
        ----------
        term
            One smooth. By default each has a panel, in all three parts of `mean_covariance`.
        ax
            Axes to draw on, one for each panel.
        scale
            `"response"` draws the marginal means along each smooth, with observed means behind.
            That is the default for a categorical response, and `"link"` for the others.
        intercept, derivative, simultaneous, alpha, se
            As in `smooth`.
        rug
            Marks the covariate's values along the axis.

        Examples
        --------
        >>> fit.plot(simultaneous=True).get_ylabel()
        's(t)'
        """
        if scale is None:
            timed = self._model.basis.blocks or self._model.reader.roles.sources.get(
                "time"
            ) in getattr(self._model.reader.encoding, "inputs", ())
            flat = not any(term.second for term in self._model.basis.terms.smooths)
            scale = "response" if self._model.categories and timed and flat else "link"
        if choice("scale", scale, ("link", "response")) == "response":
            from semigee._results.estimates.plots import draw_means

            if intercept or derivative:
                raise OptionError(
                    "intercept and derivative apply to the link scale. See marginal_slopes."
                )
            return draw_means(
                self._model, term, ax, alpha, flag("simultaneous", simultaneous), self._se(se)
            )
        options = {"intercept": intercept, "derivative": derivative, "simultaneous": simultaneous}
        return plots.smooths(
            self._model, term, ax, rug, alpha=alpha, variance=self._se(se), **options
        )

    @known_keywords
    def plot_residuals(self, *, ax: Any = None) -> Any:
        """Draws residuals against the mean, against normal quantiles, and against the last one.

        Parameters
        ----------
        ax
            Three axes to draw on.

        Examples
        --------
        >>> len(fit.plot_residuals())
        3
        """
        return plots.residual_checks(self._model, ax)

    @known_keywords
    def plot_variogram(
        self, *, ax: Any = None, bins: int = 15, max_lag: float | None = None
    ) -> Any:
        """Draws the sample and fitted variograms.

        Parameters
        ----------
        ax
            Axes to draw on.
        bins, max_lag
            As in `variogram`.

        Examples
        --------
        >>> fit.plot_variogram().get_xlabel()
        'lag'
        """
        return plots.variogram(self._model, ax, bins, max_lag)

    @known_keywords
    def plot_cv(self, *, ax: Any = None) -> Any:
        """Draws the criterion by which knots, penalties or the bandwidth were chosen.

        Parameters
        ----------
        ax
            Axes to draw on, one for each entry of `cv_scores`.

        Examples
        --------
        >>> sg.gee("y ~ x + s(t)", data, groups="id").plot_cv().get_xlabel()
        'knots'
        """
        return plots.cross_validation(self._model, ax)

    @known_keywords
    def plot_correlation(self, *, ax: Any = None, bandwidth: float | None = None) -> Any:
        """Draws the correlation surface of the residuals beside the fitted covariance.

        Parameters
        ----------
        ax
            Two axes to draw on.
        bandwidth
            As in `correlation_surface`.

        Examples
        --------
        >>> fit.plot_correlation()[1].get_title()
        'exchangeable'
        """
        return plots.correlation(self._model, ax, bandwidth)

    @known_keywords
    def plot_forecast(
        self,
        new: Any,
        history: Any = None,
        *,
        ax: Any = None,
        subjects: int = 6,
        alpha: float = 0.05,
        new_measurement: bool = False,
    ) -> Any:
        """Draws forecast trajectories with their intervals and histories, a panel for a subject.

        Parameters
        ----------
        new, history, alpha, new_measurement
            As in `forecast`. If `new` has the response, it is drawn as open circles.
        ax
            Axes to draw on, one for each subject.
        subjects
            The most subjects to draw, in the order of their ids.

        Examples
        --------
        >>> timed = sg.gee("y ~ s(t)", data, groups="id", time="visit", cov="ar1")
        >>> len(timed.plot_forecast(data[data.visit > 1], data[data.visit <= 1], subjects=2))
        2
        """
        options = {"alpha": alpha, "new_measurement": new_measurement}
        return plots.forecasts(self._model, new, history, ax, subjects, **options)
