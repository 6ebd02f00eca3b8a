"""Spline GEE from a formula."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from semigee._base.errors import OptionError, UnsupportedError
from semigee._base.families import Family, read_family
from semigee._base.options import flag, known_keywords
from semigee._data.clustered.dataset import Dataset
from semigee._data.columns.table import Table, is_dask
from semigee._data.formula.parser import parse
from semigee._data.reading.frames import read_frame
from semigee._engine.fitting import ModelSpec
from semigee._engine.smoothness.identify import initial_basis
from semigee._estimators.arguments import read_settings, read_variance_function, read_working
from semigee._estimators.dropout.model import Dropout
from semigee._estimators.finishing import finish
from semigee._estimators.spline.fitting import spline_model
from semigee._inference.variance.types import read_variance
from semigee._results.fit.result import Fit
from semigee.cov._structure import Structure


@known_keywords
def gee(
    formula: str,
    data: Any,
    *,
    groups: Any,
    time: Any = None,
    family: str | Family = "gaussian",
    link: str | None = None,
    cov: str | Structure = "independence",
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
        Such as `"y ~ x + C(site) + s(t) + ps(age, by=arm)"`. A formula is Python code, so never
        take one from a source that you do not trust.
    data
        A pandas, polars or Dask frame, an Arrow table, or a dict of columns.
    groups
        The cluster of each row. Like `time`, `weights` and `offset`, a column's name or an array.
        With several names, the clusters are their combinations.
    time
        The time of each row, for the working covariance. Without it, rows count by position.
    family, link
        `"gaussian"`, `"binomial"`, `"poisson"`, `"negative_binomial"`, `"gamma"`,
        `"inverse_gaussian"`, `"tweedie"`, `"ordinal"`, `"multinomial"` or an object of
        `sg.families`; and a link's name.
    cov
        `"independence"`, `"exchangeable"`, `"ar1"`, `"arma11"`, `"rsm"`, `"stationary"`,
        `"unstructured"`, `"uniform"` for categories, or an object of `sg.cov`.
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
        `"robust"`, `"model"`, `"kc"`, `"md"`, `"morel"`, `"jackknife"` or `"bootstrap"`.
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
        For binomial and Poisson fits: removes the first-order bias, and keeps the estimates finite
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
    settings = read_settings(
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
    spec = ModelSpec(
        read_family(family, link, categorical=True),
        read_working(cov, variance),
        settings,
        firth=firth,
    )
    bandwidth = read_variance_function(variance, variance_bandwidth)
    shuffle = flag("shuffle", shuffle)
    roles = {
        "groups": groups,
        "time": time,
        "weights": weights,
        "offset": offset,
        "sampling_weights": sampling_weights,
        "subgroup": spec.covariance.subgroup,
    }
    if spec.family.is_categorical:
        from semigee._estimators.categorical.model import categorical_model, refuse_options

        others = {
            "weights": weights,
            "sampling_weights": sampling_weights,
            "dropout": dropout,
            "estimate": estimate,
            "grid": grid,
            "start": start,
        }
        refuse_options(
            spec,
            others
            | {
                "variance": None if variance == "constant" else variance,
                "Dask data": is_dask(data) or None,
            },
        )
        table = Table(data)
        reader, (rows,) = read_frame(
            [parse(formula, table.names)], table, roles, spec.family, missing, threads
        )
        return finish(categorical_model(table, reader, rows, spec), keep_data)
    dataset: Dataset
    if is_dask(data):
        from semigee._data.reading.partitions import read_partitions

        if dropout is not None:
            raise UnsupportedError(
                "dropout= is not supported on Dask data. Give weights as sampling_weights=."
            )
        ordered = spec.covariance.depends_on_order
        reader, dataset = read_partitions(
            formula, data, roles, spec.family, missing=missing, shuffle=shuffle, ordered=ordered
        )
        spec = replace(spec, settings=replace(settings, threads=1))
        if read_variance(se).refits:
            dataset.rows(f"se={settings.se!r}")
    else:
        table = Table(data)
        reader, (rows,) = read_frame(
            [parse(formula, table.names)], table, roles, spec.family, missing, threads
        )
        dataset = Dataset(rows)
        if dropout is not None:
            from semigee._estimators.dropout.fitting import dropout_model

            if bandwidth is not None:
                raise OptionError(
                    "variance='smooth' does not apply with sampling weights or dropout."
                )
            asked = dropout if isinstance(dropout, Dropout) else Dropout(dropout)
            return finish(
                dropout_model(table, (reader, rows), roles, spec, asked, start), keep_data
            )
    first = initial_basis(dataset, reader.encoders[0].terms, spec.settings)
    return finish(spline_model(reader, dataset, spec, first, bandwidth, start), keep_data)
