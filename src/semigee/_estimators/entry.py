"""Spline GEE from a formula."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

from semigee._base.capabilities import (
    CLUSTER_DROPOUT,
    DASK,
    DROPOUT,
    SMOOTH_VARIANCE,
    require_compatible,
)
from semigee._base.families import Family
from semigee._base.options import flag, known_keywords
from semigee._data.clustered.dataset import Dataset
from semigee._data.columns.column import Column
from semigee._data.columns.table import Table, is_dask, table_of
from semigee._data.formula.parser import Formula, parse
from semigee._data.reading.source import ReadData, read_table
from semigee._engine.fitting import ModelSpec
from semigee._engine.levels import informative_rows
from semigee._engine.smoothness.identify import initial_basis
from semigee._estimators.arguments import (
    read_spec,
    read_variance_function,
    role_features,
    term_features,
)
from semigee._estimators.categorical.model import absent_categories, categorical_model
from semigee._estimators.dropout.fitting import weighted_for_dropout
from semigee._estimators.dropout.model import Dropout
from semigee._estimators.finishing import completed, finish
from semigee._estimators.spline.fitting import spline_model
from semigee._estimators.spline.model import SplineModel
from semigee._estimators.spline.overview import Labels, fit_of
from semigee._estimators.spline.plan import planned
from semigee._estimators.spline.shortcut import early_fit
from semigee._estimators.spline.wide_factor import wide_factors, wide_fit
from semigee._inference.fitted import FittedModel
from semigee._results.fit.result import Fit
from semigee.cov._by_level import LevelCovariances
from semigee.cov._structure import Structure

NO_COLUMNS = Table({})


@known_keywords
def gee(
    formula: str,
    data: Any,
    *,
    groups: Any,
    crossed_groups: Any = None,
    time: Any = None,
    family: str | Family = "gaussian",
    link: str | None = None,
    cov: str | Structure = "independence",
    cov_by: Any = None,
    weights: Any = None,
    offset: Any = None,
    sampling_weights: Any = None,
    dropout: str | Dropout | None = None,
    se: str = "robust",
    missing: str = "drop",
    estimate: str | None = None,
    grid: Any = None,
    variance: str = "constant",
    variance_bandwidth: Any = None,
    folds: int | str | None = None,
    firth: bool = False,
    ddof: int = 1,
    start: Any = None,
    keep_data: bool = True,
    shuffle: bool = True,
    n_boot: int = 500,
    tol: float = 1e-8,
    max_iter: int = 100,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fits g(mean) = linear terms + smooths, by generalized estimating equations on splines.

    Parameters
    ----------
    formula
        Such as `"y ~ x + C(site) + s(t) + ps(age, by=arm)"`. Factors after a bar, as in
        `"y ~ x | unit + year"`, are absorbed: they are in the model, and not in `params`. A
        formula is Python code, so never take one from a source that you do not trust.
    data
        A pandas, polars or Dask frame, an Arrow table, or a dict of columns.
    groups
        The cluster of each row. Like `time`, `weights` and `offset`, a column's name or an array.
        With several names, the clusters are their combinations.
    crossed_groups
        A second clustering that cuts across `groups`, such as the year, for two-way clustered
        standard errors under independence.
    time
        The time of each row, for the working covariance. Without it, rows count by position.
    family, link
        `"gaussian"`, `"binomial"`, `"poisson"`, `"negative_binomial"`, `"gamma"`,
        `"inverse_gaussian"`, `"tweedie"`, `"ordinal"`, `"multinomial"` or an object of
        `sg.families`; and a link's name.
    cov
        `"independence"`, `"exchangeable"`, `"ar1"`, `"arma11"`, `"rsm"`, `"stationary"`,
        `"unstructured"`, `"uniform"` for categories, or an object of `sg.cov`.
    cov_by
        A column with one level for each cluster, such as the arm. Each level gets covariance
        parameters and variances of its own.
    weights
        Precision weights: var(y) = scale V(mu) / weight. Rows of weight 0 are dropped.
    offset
        Added to the linear predictor.
    sampling_weights
        Probability weights, of a survey or of your own. Only their ratios matter.
    dropout
        Weights by the inverse probability of staying in the study, given a formula for that, such
        as `"~ previous(y) + arm"`, or a `Dropout`. The standard errors allow for its estimation.
    se
        `"robust"`, `"model"`, `"kc"`, `"md"`, `"morel"`, `"jackknife"` or `"bootstrap"`; and for
        REML fits `"kr"`, which is Kenward and Roger's.
    missing
        `"drop"` or `"raise"`, for rows with a missing value in a column that is used.
    estimate
        For the covariance: `"moments"`, `"ql"`, `"reml"` or `"mgv"`. By default moments where the
        structure has them, and otherwise quasi-likelihood.
    grid
        Searches only these values of each free covariance parameter. True gives the rough grid of
        Fan, Huang and Li.
    variance, variance_bandwidth
        `"visit"` gives each time its own variance. `"smooth"` multiplies the variance by a kernel
        function of time, whose bandwidth is a number or by default a plug-in.
    folds
        The folds of clusters for cross-validation, or `"loo"`. By default small data leaves out
        one cluster at a time, and large data has 40 folds. Giving folds also makes `ps()` choose
        its penalty by them, unless it says `penalty="reml"`.
    firth
        For binomial and count fits: removes the first-order bias, and keeps the estimates finite
        under separation. Near separation, `se="model"` covers best.
    ddof
        1 takes the number of coefficients from the moments' denominators; 0 does not, as geepack.
    start
        An earlier fit, or values of the linear coefficients, to start from.
    keep_data
        False gives a fit that holds no copy of the rows. It still summarizes and predicts.
    shuffle
        For a Dask frame: False promises that each cluster lies within one partition.
    n_boot
        The bootstrap's draws.
    tol, max_iter
        Iterations stop when the fitted values move less than `tol` residual standard deviations.
    seed
        For folds, the bootstrap and simultaneous bands.
    threads
        By default all the cores that the process may use. The result does not depend on it.
    progress
        Shows a bar on long work. By default, only in a terminal or a notebook.

    Notes
    -----
    With D the derivative of a cluster's means in all the coefficients, V its working covariance and
    S the penalty, the estimate solves sum(D' inverse(V) (y - mu)) = S theta. It is consistent under
    any V, and efficient under the right one. Smoothness is chosen first, on a pilot fit.

    References
    ----------
    Huang, Zhang and Zhou, "Efficient Estimation in Marginal Partially Linear Models for
    Longitudinal/Clustered Data Using Splines".

    Cheng, Zhou and Huang, "Efficient Semiparametric Estimation in Generalized Partially Linear
    Additive Models for Longitudinal/Clustered Data".

    Examples
    --------
    >>> fit = sg.gee("y ~ x + treated + s(t)", data, groups="id", cov="exchangeable")
    >>> fit.params[["x", "treated"]].round(1).tolist()
    [1.0, 1.0]
    """
    spec = read_spec(
        family,
        link,
        cov,
        firth=firth,
        variance=variance,
        cov_by=cov_by,
        is_crossed=crossed_groups is not None,
        categorical=True,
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
    bandwidth = read_variance_function(variance, variance_bandwidth)
    flag("shuffle", shuffle)
    table = None if is_dask(data) else Table(data)
    is_plain = dropout is bandwidth is start is None
    is_bare = (
        is_plain and keep_data is True and time is weights is offset is sampling_weights is None
    )
    if table is not None and is_bare and (found := planned(formula, table, groups, missing, spec)):
        build = partial(
            _read_and_built, formula, table.names, found.columns, table.index, groups, spec
        )
        return fit_of(found.early, found.labels, spec, build)

    covariance = spec.covariance
    staying = dropout if dropout is None or isinstance(dropout, Dropout) else Dropout(dropout)
    roles = {
        "groups": groups,
        "time": time,
        "weights": weights,
        "offset": offset,
        "sampling_weights": sampling_weights,
        "subgroup": covariance.subgroup if crossed_groups is None else crossed_groups,
    }
    asked = {
        DASK: table is None,
        SMOOTH_VARIANCE: bandwidth is not None,
        DROPOUT: staying is not None,
        CLUSTER_DROPOUT: staying is not None and staying.level == "cluster",
    }
    features = (
        spec.features
        | role_features(roles)
        | {name for name, is_asked in asked.items() if is_asked}
    )
    require_compatible(features)

    def fitted(source: ReadData) -> SplineModel:
        reader = source.reader
        written = role_features(reader.roles.expressions) | term_features(reader.encoders[0].terms)
        require_compatible(features | written)
        return _fit(source, spec, roles, staying, bandwidth, start)

    if table is None:
        from semigee._data.reading.partitions import read_partitions

        ordered = covariance.depends_on_order
        read = read_partitions(
            formula, data, roles, spec.family, missing=missing, shuffle=shuffle, ordered=ordered
        )
        return finish(fitted(ReadData(*read, None)), keep_data)

    parsed = parse(formula, table.names, with_bar=True)

    def in_memory(own: Formula, columns: Table = table) -> SplineModel:
        return fitted(read_table(own, columns, roles, spec.family, missing, threads))

    def with_columns() -> Callable[[], FittedModel]:
        roles.update(copy.deepcopy(roles))
        frozen = table.frozen()
        return lambda: completed(in_memory(parsed, frozen), is_quiet=True)

    wide = wide_factors(parsed, table, spec) if is_plain else None
    fit = wide and wide_fit(wide, lambda: in_memory(wide.absorbed), with_columns, keep_data)
    if fit:
        return fit
    source = read_table(parsed, table, roles, spec.family, missing, threads)
    terms = source.reader.encoders[0].terms
    early = early_fit(source.data.rows(), terms, spec) if is_plain and keep_data is True else None
    if early is None:
        return finish(fitted(source), keep_data)
    # Only the rows are needed from here on, and they are copies.
    build = partial(_built, source._replace(table=NO_COLUMNS), spec)
    labels = Labels(
        ["Intercept", *terms.names],
        source.reader.response_name,
        terms.smooths[0] if terms.smooths else None,
        source.data.facts.counts.n_input,
    )
    return fit_of(early, labels, spec, build)


def _read_and_built(
    formula: str,
    names: list[Any],
    columns: dict[str, Column],
    index: Any,
    groups: str,
    spec: ModelSpec,
) -> FittedModel:
    parsed, table = parse(formula, names), table_of(columns, index)
    return _built(read_table(parsed, table, {"groups": groups}, spec.family, "drop", 1), spec)


def _built(source: ReadData, spec: ModelSpec) -> FittedModel:
    return completed(_fit(source, spec, {}, None, None, None))


def _fit(
    source: ReadData,
    spec: ModelSpec,
    roles: Mapping[str, Any],
    staying: Dropout | None,
    bandwidth: float | str | None,
    start: Any,
) -> SplineModel:
    """Fits the model by the estimator that the request calls for."""
    reader, data, table = source
    if table is None:
        spec = replace(spec, settings=replace(spec.settings, threads=1))
    elif isinstance(spec.covariance, LevelCovariances) and spec.covariance.is_free:
        column = reader.roles.only(["subgroup"]).read(table, roles)["subgroup"]
        spec = replace(spec, covariance=spec.covariance.with_levels(data.rows(), column))

    terms = reader.encoders[0].terms
    data, level_limits, notes = informative_rows(data, terms, spec.family)

    def fit(weighted: Dataset, seen: Dataset) -> SplineModel:
        if spec.family.is_categorical:
            found = categorical_model(reader, weighted, spec, seen, start)
            return replace(
                found, notes=(*found.notes, *absent_categories(cast(Table, table), reader))
            )
        # Knots follow the rows that were seen.
        first = initial_basis(seen, terms, spec.settings)
        model = spline_model(reader, weighted, spec, first, bandwidth, start)
        return replace(model, notes=(*notes, *model.notes), level_limits=level_limits)

    return (
        fit(data, data)
        if staying is None
        else weighted_for_dropout(fit, source, roles, spec, staying)
    )
