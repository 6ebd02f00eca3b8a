"""A fit's tests and criteria."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from semigee._base.errors import DataError, InferenceWarning, warn
from semigee._base.notes import announce
from semigee._base.options import choice, known_keywords, real, whole
from semigee._data.columns.table import as_columns, check_order, is_dask
from semigee._inference.criteria import Criteria, criteria
from semigee._inference.score_tests import nested_test
from semigee._inference.variance.distributions import TestResult
from semigee._results.batch import Scan
from semigee._results.fit.state import FitState, model_of
from semigee._results.report import labelled
from semigee.cov._structure import read_covariance

if TYPE_CHECKING:
    import pandas as pd
if TYPE_CHECKING:
    from semigee._results.efficiency_report import Efficiency

from semigee._results import curves


class Testing(FitState):
    @known_keywords
    def anova(self, *, se: str | None = None, test: str | None = None) -> pd.DataFrame:
        """Tests that each term is zero, and that each smooth is linear or constant.

        The tests are of type III: a term is averaged equally over the levels of the factors that it
        interacts with, and taken at the mean of the numbers. Linear terms have Wald tests on this
        fit. A smooth whose knots or penalty were chosen from the data is tested on a few fixed
        knots instead, under this fit's covariance.

        Parameters
        ----------
        se
            The kind of standard error. Score tests are model-based, or else robust.
        test
            For the smooths: `"score"`, the default, from the fit under each null; or `"wald"`.

        Examples
        --------
        >>> list(fit.anova().index)
        ['x', 'treated', 's(t)', 's(t) is linear']
        """
        return curves.anova_table(self._model, self._se(se), test)

    @known_keywords
    def proportional_odds(self, *, se: str | None = None) -> pd.DataFrame:
        """For an ordinal fit: score tests that each term, and then all, act alike at every cut.

        Parameters
        ----------
        se
            `"model"` for model-based tests; any other kind gives robust ones.

        Examples
        --------
        >>> graded = data.assign(grade=np.digitize(data.y, [0, 1, 2]))
        >>> ordinal = sg.gee("grade ~ x + s(t)", graded, groups="id", family="ordinal")
        >>> ordinal.proportional_odds()["df"].to_dict()
        {'x': 2, 's(t)': 2, 'all terms': 4}
        """
        tests = self._model.proportional_odds(self._se(se))
        return labelled(list(tests.values()), list(tests), TestResult._fields).rename_axis("term")

    @known_keywords
    def score_test(self, other: FitState, *, se: str | None = None) -> TestResult:
        """The score test between this fit and one nested in it, or around it.

        Parameters
        ----------
        other
            A spline fit of the same rows. The test is made at the smaller of the two.
        se
            `"model"` for the model-based test; any other kind gives the robust one.

        Examples
        --------
        >>> line = sg.gee("y ~ x + treated + t", data, groups="id", cov="exchangeable")
        >>> fit.score_test(line).df
        6
        """

        if not isinstance(other, FitState):
            raise DataError("score_test takes another fit.")
        small, large = sorted((self._model, model_of(other)), key=lambda model: model.n_effective)
        return nested_test(small, large, self._se(se))

    @known_keywords
    def scan(self, G: Any, *, groups: Any = None, se: str | None = None) -> Scan:
        """Score tests of many candidate covariates, each added alone to this fit.

        Parameters
        ----------
        G
            Rows x candidates, with the rows of the fit's input. It may be memory-mapped or a
            Dask array, and is never copied whole.
        groups
            If `G` has one row for each cluster, as genotypes do: the id of each row, in any order.
            Rows of other clusters are ignored. A missing call (NaN, masked, or a negative `int8`)
            then gets the candidate's mean.
        se
            `"model"` for model-based tests; any other kind gives robust ones.

        Examples
        --------
        >>> scan = fit.scan(data[["visit"]])
        >>> scan.statistic.shape
        (1,)
        """
        from semigee._inference.scan import scan

        if groups is None:
            check_order("G", G, self._model.reader.index)
        is_lazy = is_dask(G) and hasattr(G, "numblocks") and G.ndim == 2
        found = scan(self._model, G if is_lazy else as_columns("G", G), self._se(se), groups)
        untested = int(np.isnan(found.statistic).sum())
        if untested:
            reason = "have values that are missing or infinite, or are collinear with the model"
            warn(f"{untested} of the candidates {reason}. Their results are NaN.", InferenceWarning)
        return Scan(**found._asdict())

    @known_keywords
    def qic(self, scale: float | None = None, *, se: str | None = None) -> Criteria:
        """QIC, QICu and CIC.

        Parameters
        ----------
        scale
            A scale common to the models compared. By default it is 1 for binomial and count
            families, and is profiled out for the others.
        se
            The kind of sandwich.

        Examples
        --------
        >>> line = sg.gee("y ~ x + treated + t", data, groups="id", cov="exchangeable")
        >>> fit.qic().qic < line.qic().qic
        True
        """
        scale = None if scale is None else real("scale", scale, 0)
        return criteria(self._model, scale, self._se(se))

    @known_keywords
    def efficiency(
        self, method: str = "nystrom", cov: Any = None, *, size: int | None = None
    ) -> Efficiency:
        """The semiparametric information bound, and the efficient score.

        Parameters
        ----------
        method
            `"nystrom"` solves the Fredholm equation. `"spline"` projects on splines, and also
            serves varying coefficients.
        cov
            The covariance believed true, by default the fit's own. Its free parameters are
            estimated from the residuals.
        size
            The nodes or the interior knots for each smooth. By default they grow with the rows.

        Examples
        --------
        >>> plain = sg.gee("y ~ x + s(t, knots=4)", data, groups="id")
        >>> bool(plain.efficiency(cov="exchangeable").relative_efficiency["x"] < 0.8)
        True
        """
        from semigee._inference.information_bound import information_bound
        from semigee._results.efficiency_report import Efficiency

        method = choice("method", method, ("nystrom", "spline"))
        size = None if size is None else whole("size", size, 2 * (method == "nystrom"), 500)
        covariance = None if cov is None else read_covariance(cov)
        covariance = None if covariance is self._model.covariance else covariance
        bound = information_bound(self._model, method, covariance, size)
        announce(bound.notes)
        return Efficiency(self._model, bound, method)

    @known_keywords
    def knot_sensitivity(
        self, counts: Iterable[int] = range(11), *, term: str | None = None, se: str | None = None
    ) -> pd.DataFrame:
        """The coefficients and their standard errors, refitted with other numbers of knots.

        Parameters
        ----------
        counts
            The numbers of interior knots.
        term
            The smooth to vary; by default every `s()` term at once.
        se
            The kind of standard error.

        Examples
        --------
        >>> table = fit.knot_sensitivity([3, 6, 9])
        >>> table["estimate"]["x"].round(1).tolist()
        [1.0, 1.0, 1.0]
        """
        import pandas as pd

        model = self._model
        terms = (
            model.basis.terms.smooths
            if term is None
            else [model.drawn[curves.find_curves(model, term)[0]].term]
        )
        names = [each.name for each in terms if not each.options.penalized]
        if not names:
            raise model.refuse("Without an s() spline, knot_sensitivity")
        rows = {}
        for count in counts:
            again = model.with_knots(dict.fromkeys(names, whole("A count of knots", count, 0, 500)))
            announce(each for each in again.solution.notes if each not in model.notes)
            estimand = again.coefficients()
            rows[count] = np.concatenate([estimand.value, estimand.se(self._se(se))])
        columns = pd.MultiIndex.from_product([["estimate", "se"], self._names])
        return labelled(list(rows.values()), list(rows), columns).rename_axis("knots")
