"""Spline GEE from arrays, for programs that fit many models."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

from semigee._base.errors import DataError
from semigee._base.families import Family
from semigee._base.options import flag, known_keywords
from semigee._base.stored import Immutable
from semigee._base.threads import thread_count
from semigee._data.clustered.dataset import Dataset
from semigee._data.reading.arrays import Smooth, read_arrays
from semigee._engine.smoothness.identify import first_basis, initial_basis
from semigee._estimators.arguments import read_spec, read_variance_function
from semigee._estimators.batch.prepared import Prepared
from semigee._estimators.finishing import finish
from semigee._estimators.spline.fitting import SPLINE_TITLE, spline_model
from semigee._estimators.spline.model import SplineModel
from semigee._estimators.spline.shortcut import Shortcut, of_arrays
from semigee._results.batch import Batch
from semigee._results.fit.result import Fit
from semigee._results.fit.state import deferred, model_of
from semigee._terms.knots import SortedCovariates
from semigee.cov._structure import Structure


def _prepare(
    matrix: Any,
    smooths: Sequence[Smooth],
    roles: dict[str, Any],
    names: Sequence[str] | None,
    intercept: bool,
    missing: str,
    threads: int | None,
) -> Prepared:
    reader, rows = read_arrays(
        matrix, smooths, roles, names=names, intercept=intercept, missing=missing, threads=threads
    )
    data = Dataset(rows)
    basis = first_basis(SortedCovariates(data), reader.terms, threads)
    return Prepared(reader, data, basis, missing, threads)


class Design(Immutable):
    """The columns and clusters of a model, prepared once for any number of responses.

    Parameters
    ----------
    X
        Rows x linear columns, without an intercept; or None.
    groups
        The cluster of each row.
    smooths
        A list of `Smooth`.
    time, weights, offset, sampling_weights, missing, threads
        As in `gee`, given as arrays.
    names
        Of the columns of X. By default a frame's own, or `x1`, `x2`, ...
    intercept
        Whether to add an intercept, which comes first.

    Examples
    --------
    >>> design = sg.Design(X, groups, smooths=[sg.Smooth(t, knots=4)])
    >>> design.fit(y, cov="exchangeable").names
    ['Intercept', 'x1', 'x2']
    """

    _shortcut: Shortcut | None
    _threads: int | None

    @known_keywords
    def __init__(
        self,
        X: Any,
        groups: Any,
        smooths: Sequence[Smooth] = (),
        time: Any = None,
        *,
        weights: Any = None,
        offset: Any = None,
        sampling_weights: Any = None,
        names: Sequence[str] | None = None,
        intercept: bool = True,
        missing: str = "drop",
        threads: int | None = None,
    ) -> None:
        threads = None if threads is None else thread_count(threads)
        intercept = flag("intercept", intercept)
        is_bare = time is weights is offset is sampling_weights is names is None
        shortcut = (
            of_arrays(X, groups, smooths)
            if is_bare and intercept and isinstance(missing, str) and missing == "drop"
            else None
        )
        self._set(_shortcut=shortcut, _threads=threads)
        if shortcut is None:
            roles = {
                "groups": groups,
                "time": time,
                "weights": weights,
                "offset": offset,
                "sampling_weights": sampling_weights,
            }
            self._set(
                _prepared=_prepare(X, smooths or (), roles, names, intercept, missing, threads)
            )

    @cached_property
    def _prepared(self) -> Prepared:
        own = cast(Shortcut, self._shortcut)
        return _prepare(
            own.x, own.smooths, {"groups": own.groups}, None, True, "drop", self._threads
        )

    def __repr__(self) -> str:
        facts = self._prepared.data.facts
        return f"<Design of {facts.n_rows} rows in {facts.n_clusters} clusters>"

    @known_keywords
    def fit(
        self,
        y: Any,
        *,
        family: str | Family = "gaussian",
        link: str | None = None,
        cov: str | Structure = "independence",
        weights: Any = None,
        offset: Any = None,
        sampling_weights: Any = None,
        se: str = "robust",
        missing: str | None = None,
        estimate: str | None = None,
        grid: Any = None,
        variance: str = "constant",
        variance_bandwidth: Any = None,
        folds: int | str | None = None,
        firth: bool = False,
        ddof: int = 1,
        start: Any = None,
        keep_data: bool = True,
        n_boot: int = 500,
        tol: float = 1e-8,
        max_iter: int = 100,
        seed: int = 0,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Fit:
        """Fits one response.

        Parameters
        ----------
        y
            The response, with the rows of X.
        family, link, cov, weights, offset, se, estimate, grid, variance, variance_bandwidth
            As in `gee`.
        sampling_weights, firth, folds, ddof, start, keep_data, n_boot, tol, max_iter, seed,
        progress
            As in `gee`.
        missing, threads
            By default the design's.

        Examples
        --------
        >>> design.fit(y > 1, family="binomial", cov="exchangeable").converged
        True
        """
        threads = self._threads if threads is None else threads
        spec = read_spec(
            family,
            link,
            cov,
            firth=firth,
            variance=variance,
            se=se,
            tol=tol,
            max_iter=max_iter,
            seed=seed,
            threads=threads,
            progress=progress,
            n_boot=n_boot,
            folds=folds,
            ddof=ddof,
            estimate=estimate,
            grid=grid,
        )
        extras = {"weights": weights, "offset": offset, "sampling_weights": sampling_weights}
        bandwidth = read_variance_function(variance, variance_bandwidth)

        def model(response: Any) -> SplineModel:
            prepared = self._prepared.for_covariance(spec.covariance)
            reader, data = prepared.with_response(
                response, extras, spec.family, missing or prepared.missing, threads
            )
            # Rows that the response lacks do not place its knots.
            is_whole = data.facts is prepared.data.facts
            first = (
                prepared.first(spec.settings)
                if is_whole
                else initial_basis(data, reader.terms, spec.settings)
            )
            return spline_model(reader, data, spec, first, bandwidth, start)

        is_bare = weights is offset is sampling_weights is missing is bandwidth is start is None
        shortcut = self._shortcut if is_bare and keep_data is True else None
        if shortcut and shortcut.takes(y):
            copy = y.astype(float)
            if early := shortcut.fit(copy, spec):
                table = early.fit.table
                return deferred(
                    Fit, SPLINE_TITLE, shortcut.names, table, lambda: model_of(finish(model(copy)))
                )
        return finish(model(y), keep_data)

    @known_keywords
    def fit_many(
        self,
        Y: Any,
        *,
        family: str | Family = "gaussian",
        link: str | None = None,
        cov: str | Structure = "independence",
        se: str = "robust",
        tests: bool = False,
        estimate: str | None = None,
        folds: int | str | None = None,
        firth: bool = False,
        ddof: int = 1,
        start: Any = None,
        n_boot: int = 500,
        tol: float = 1e-8,
        max_iter: int = 100,
        seed: int = 0,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Batch:
        """Fits each column of Y, with its own correlation. A failure gets a status, not an error.

        Most models are fitted inside the core, even with missing values or one smooth whose
        smoothness is chosen. Several penalties, REML, uncommon structures and resampled standard
        errors take one `fit` for each column, which is far slower.

        Parameters
        ----------
        Y
            Rows x responses, with NaN where one is missing. It may be memory-mapped, or a Dask
            array, whose column blocks are then fitted by the workers. Knots and centring are those
            of all the design's rows.
        tests
            Also tests each smooth, as `Fit.anova` does.
        family, link, cov, se, estimate, firth, folds, ddof, start
            As in `gee`.
        n_boot, tol, max_iter, seed, progress
            As in `gee`.
        threads
            By default the design's.

        Examples
        --------
        >>> Y = y[:, None] + np.random.default_rng(0).normal(size=(len(y), 50))
        >>> design.fit_many(Y, cov="exchangeable").params.shape
        (50, 3)
        """
        from semigee._estimators.batch.entry import fit_many
        from semigee._estimators.batch.fitting import BatchRequest

        if len(getattr(Y, "shape", ())) > 2:
            raise DataError(f"Y must be rows x responses, but has shape {Y.shape}.")
        threads = self._prepared.threads if threads is None else threads
        spec = read_spec(
            family,
            link,
            cov,
            firth=firth,
            se=se,
            tol=tol,
            max_iter=max_iter,
            seed=seed,
            threads=threads,
            progress=progress,
            n_boot=n_boot,
            folds=folds,
            ddof=ddof,
            estimate=estimate,
        )
        return fit_many(
            self._prepared.for_covariance(spec.covariance),
            Y,
            spec,
            BatchRequest(flag("tests", tests), start),
        )


def prepared_of(design: Design) -> Prepared:
    return design._prepared


def design_of(prepared: Prepared) -> Design:
    design = object.__new__(Design)
    design._set(_prepared=prepared, _shortcut=None, _threads=prepared.threads)
    return design
