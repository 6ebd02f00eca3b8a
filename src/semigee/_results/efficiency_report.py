"""How far a fit is from the information bound."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from semigee._base.options import known_keywords
from semigee._base.stored import Immutable
from semigee._data.columns.column import from_days
from semigee._data.columns.inputs import read_points
from semigee._inference.fitted import FittedModel
from semigee._inference.information_bound import Bound
from semigee._inference.variance.estimand import Estimand
from semigee._inference.variance.sandwich import Sandwich
from semigee._inference.variance.types import read_variance
from semigee._results import curves
from semigee._results.axes import axis_values, label, legend, panels, returned
from semigee._results.coefficient_table import Coefficients
from semigee._results.report import Section, Summary, labelled, report
from semigee._results.summary import describe
from semigee.cov._structure import Structure, structure_of

if TYPE_CHECKING:
    import pandas as pd


# Past this, the summary explains a relative efficiency.
BEYOND_CHANCE = 1.05

# Below this, it says how to regain the efficiency.
WORTH_REGAINING = 0.8


class Efficiency(Immutable):
    """The result of `Fit.efficiency`.

    It covers the linear coefficients, less any that is the level of a smooth, as the intercept is.

    Attributes
    ----------
    information : pandas.DataFrame
        The efficient information, per cluster.
    bound : pandas.Series
        The smallest standard errors that a regular estimator can have.
    relative_efficiency : pandas.Series
        The square of `bound` over the fit's `bse`. It passes 1 by sampling error, or if the
        covariance taken as true is wrong.
    score : pandas.DataFrame
        The efficient score of each cluster, at the fit.
    cov : Structure
        The covariance that was taken as true.

    Examples
    --------
    >>> list(fit.efficiency().bound.index)
    ['x', 'treated']
    """

    _model: FittedModel
    _bound: Bound
    _method: str
    _names: list[str]
    _own: Estimand

    def __init__(self, model: FittedModel, bound: Bound, method: str) -> None:
        places = np.array(bound.columns) - (
            model.basis.linear.intercept - model.basis.has_intercept
        )
        own = model.coefficients().combine(np.eye(len(model.basis.names))[places])
        names = [model.basis.names[place] for place in places]
        self._set(_model=model, _bound=bound, _method=method, _names=names, _own=own)

    @property
    def information(self) -> pd.DataFrame:
        per_cluster = self._bound.information / self._model.data.facts.n_clusters
        return labelled(per_cluster, self._names, self._names)

    @property
    def bound(self) -> pd.Series:
        return labelled(np.sqrt(self._bound.covariance.diagonal()), self._names)

    @property
    def relative_efficiency(self) -> pd.Series:
        return (self.bound / self._own.se(read_variance(self._model.settings.se))) ** 2

    @property
    def score(self) -> pd.DataFrame:
        ids = self._model.data.rows().layout.ids
        return labelled(self._bound.scores(), ids, self._names).rename_axis("group")

    @property
    def cov(self) -> Structure:
        return structure_of(self._bound.solution.equations.covariance.correlation_part)

    @known_keywords
    def direction(self, at: Any = None, term: str | None = None) -> pd.DataFrame:
        """The least favourable direction: a row for each point, a column for each coefficient.

        Parameters
        ----------
        at
            Points of the smooth's covariate; by default 100 across its range.
        term
            Which smooth's component, if there are several. The first holds the constant.

        Examples
        --------
        >>> fit.efficiency().direction([0.25, 0.5, 0.75]).shape
        (3, 2)
        """
        model = self._model
        index = curves.find_curves(model, term)[0]
        if model.drawn[index].term.second:
            raise model.refuse("For a surface, direction")
        smooth = model.basis.specs[index].term
        limits = model.limits(index)
        x = (
            np.linspace(*limits, curves.GRID)
            if at is None
            else read_points("at", at, smooth.datatype)
        )
        model.check_range(index, x, "linear")
        table = labelled(
            self._bound.directions[index](x), from_days(x, smooth.datatype), self._names
        )
        return table.rename_axis(smooth.covariate)

    def one_step(self) -> Coefficients:
        """The coefficients moved by the efficient score. It takes no parameters.

        Examples
        --------
        >>> rough = sg.profile_kernel("y ~ x + s(t)", data, groups="id", bandwidth=0.15)
        >>> better = rough.efficiency(cov="exchangeable").one_step()
        >>> bool(better.bse["x"] < rough.bse["x"])
        True
        """
        solution = self._bound.solution
        settings = self._model.settings
        to_user = self._bound.to_user
        value = self._own.value + to_user @ solution.coefficients
        estimand = Estimand(value, to_user, Sandwich(solution, settings))
        return Coefficients(
            "One step of the efficient score",
            self._names,
            estimand,
            read_variance("model" if settings.se == "kr" else settings.se),
        )

    def summary(self) -> Summary:
        """The fit's standard errors beside the bound. It takes no parameters.

        Examples
        --------
        >>> print(fit.efficiency().summary().splitlines()[0])
        Semiparametric efficiency
        """
        variance = read_variance(self._model.settings.se)
        columns = [self._own.value, self._own.se(variance), self.bound, self.relative_efficiency]
        rows = list(
            zip(self._names, *(values.tolist() for values in columns), self.one_step().params)
        )
        header = ["", "estimate", "se", "bound", "efficiency", "one step"]
        facts = [("Method", self._method), ("Covariance taken as true", describe(self.cov))]
        facts.append(("Standard errors", variance.label))
        notes = list(map(str, self._bound.notes))
        if (self.relative_efficiency > BEYOND_CHANCE).any():
            notes.append(
                "An efficiency above 1 does not beat the bound. The bound holds if the "
                "covariance taken as true is right, and the fit's standard errors do not assume "
                "that. So that covariance is probably wrong, or the standard errors are too "
                "small by chance."
            )
        if (self.relative_efficiency < WORTH_REGAINING).any():
            notes.append(
                "An efficiency well below 1 means that this fit's working covariance wastes "
                f"information. Take one_step(), or refit by sg.gee with cov={self.cov.name!r}."
                if self.cov.name != self._model.covariance.name or self._model.bandwidth
                else "An efficiency well below 1 under the fit's own covariance suggests that "
                "it is wrong. Try efficiency(cov=) with another, and then one_step()."
            )
        return report("Semiparametric efficiency", facts, [Section(header, rows)], notes)

    @known_keywords
    def plot(self, term: str | None = None, *, ax: Any = None) -> Any:
        """Draws the least favourable directions, and returns the axes.

        Parameters
        ----------
        term
            Which smooth; by default each curve has a panel.
        ax
            Axes to draw on.

        Examples
        --------
        >>> fit.efficiency().plot().get_xlabel()
        't'
        """
        model = self._model
        everything = term is None and model.basis.specs
        indices = range(len(model.basis.specs)) if everything else curves.find_curves(model, term)
        axes = panels(ax, len(indices))
        for ax, index in zip(axes, indices):
            spec = model.basis.specs[index]
            table = self.direction(term=spec.name)
            lines = ax.plot(axis_values(ax, table.index), table.to_numpy())
            legend(ax, dict(zip(self._names, lines)))
            label(ax, spec.term.covariate, "least favourable direction", spec.name)
        return returned(axes)

    def __repr__(self) -> str:
        return f"<Efficiency by {self._method}, under {describe(self.cov)}>"


def sources_of(efficiency: Efficiency) -> tuple[FittedModel, Bound, str]:
    """The arguments that make it again."""
    return efficiency._model, efficiency._bound, efficiency._method
