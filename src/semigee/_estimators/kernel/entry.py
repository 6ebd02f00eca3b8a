"""The kernel estimators."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from semigee._base.capabilities import KERNEL, require_compatible
from semigee._base.errors import OptionError
from semigee._base.families import Family, MeanVariance, read_family
from semigee._base.options import Settings, choice, flag, known_keywords
from semigee._base.threads import blas_for
from semigee._data.clustered.dataset import Dataset
from semigee._data.columns.table import Table
from semigee._data.formula.parser import parse
from semigee._data.reading.frames import read_frame
from semigee._engine.diagnosis import require_clusters
from semigee._engine.local.problem import Window
from semigee._engine.local.scale import LogScale
from semigee._estimators.arguments import read_settings, read_variance_function
from semigee._estimators.finishing import finish
from semigee._estimators.kernel.design import KernelDesign
from semigee._estimators.kernel.model import KernelModel
from semigee._estimators.kernel.profile import Profile
from semigee._estimators.kernel.stages import KernelSpec, fit_kernel
from semigee._inference.variance.sandwich import Sandwich
from semigee._results.fit.result import Fit
from semigee.cov._structure import Structure, read_covariance


def _fit(
    title: str,
    source: tuple[str, Any, Mapping[str, Any], str],
    family: MeanVariance,
    spec: KernelSpec,
    bandwidth: Any,
    undersmooth: bool | None,
    settings: Settings,
) -> Fit:
    """`source` is the formula, the data, the roles and the rule for missing values."""
    formula, frame, roles, missing = source
    require_compatible({KERNEL, *family.features, *settings.features})
    table = Table(frame)
    reader, (rows,) = read_frame(
        [parse(formula, table.names)], table, roles, family, missing, settings.threads
    )
    data = Dataset(rows)
    terms = reader.encoders[0].terms
    require_clusters(data)
    with blas_for(len(terms.names), len(rows)):
        design = KernelDesign.of(data, terms, settings.threads)
        if isinstance(bandwidth, str) and bandwidth == "auto":
            design = replace(design, scale=LogScale.suiting(design.points(rows)))
        kernel = fit_kernel(Profile(design, data, family, settings), spec, bandwidth, undersmooth)
    model = KernelModel(
        title=title,
        reader=reader,
        data=data,
        sandwich=Sandwich(kernel.fit.solution, settings),
        notes=kernel.notes,
        traces={terms.smooths[0].name: kernel.trace} if kernel.trace else {},
        variance_function=kernel.variance_function,
        kernel=kernel,
    )
    return finish(model)


@known_keywords
def profile_wls(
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
    se: str = "robust",
    missing: str = "drop",
    bandwidth: Any = "auto",
    kernel: str = "epanechnikov",
    degree: int = 1,
    estimate: str | None = None,
    grid: Any = None,
    variance: str | None = None,
    variance_bandwidth: Any = None,
    folds: int | str | None = None,
    n_boot: int = 500,
    tol: float = 1e-8,
    max_iter: int = 100,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Profile weighted least squares, for varying coefficients (Fan, Huang and Li).

    The variance function and the correlation are estimated from the residuals under independence.

    Parameters
    ----------
    formula
        Linear terms, and `s()` terms of one covariate, such as `"y ~ z + s(t) + s(t, by=x)"`.
    bandwidth
        The half-width of the kernel, in the covariate's units (for the Gaussian kernel, its
        standard deviation); or `"cv"`, `"plugin"` or `"ebbs"`. `"auto"` is `"cv"`, on a
        logarithmic scale if the covariate is skewed, and wide enough to span scheduled visits.
    kernel
        `"epanechnikov"`, `"biweight"`, `"triangular"`, `"uniform"` or `"gaussian"`.
    degree
        1 for local lines, 0 for local constants.
    variance
        `"smooth"` or `"constant"`. By default smooth, unless `cov` is independence.
    family, link
        Only Gaussian with the identity link. See `profile_kernel` for the others.
    data, groups, time, cov, weights, offset, se, missing, estimate, grid, variance_bandwidth
        As in `gee`.
    folds, n_boot, tol, max_iter, seed, threads, progress
        As in `gee`.

    Notes
    -----
    For given coefficients, the curves are local fits to what the linear terms leave. The
    coefficients then minimize the generalized sum of squares of the remaining residuals, which has
    a closed form. The variance function is a local mean of squared residuals.

    References
    ----------
    Fan, Huang and Li, "Analysis of Longitudinal Data With Semiparametric Estimation of Covariance
    Function".

    Examples
    --------
    >>> visits = sg.simulate.fan_huang_li(100, seed=1)
    >>> fit = sg.profile_wls(
    ...     "y ~ z1 + z2 + s(t) + s(t, by=x)", visits, groups="id", time="t", cov="arma11"
    ... )
    >>> fit.params[["z1", "z2"]].round(1).tolist()
    [1.0, 2.0]
    """
    response = read_family(family, link)
    covariance = read_covariance(cov)
    if not response.is_linear:
        raise OptionError("profile_wls is for Gaussian identity models. Use sg.profile_kernel.")
    require_compatible({KERNEL, f"variance={variance!r}"})
    if variance is None:
        variance = "constant" if covariance.is_independent else "smooth"
    spec = KernelSpec(
        Window.checked(kernel, degree),
        covariance,
        variance_bandwidth=read_variance_function(variance, variance_bandwidth),
    )
    settings = read_settings(
        se=se,
        tol=tol,
        max_iter=max_iter,
        seed=seed,
        threads=threads,
        progress=progress,
        n_boot=n_boot,
        folds=folds,
        estimate=estimate,
        grid=grid,
    )
    roles = {"groups": groups, "time": time, "weights": weights, "offset": offset}
    title = "Profile weighted least squares"
    return _fit(title, (formula, data, roles, missing), response, spec, bandwidth, False, settings)


@known_keywords
def profile_kernel(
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
    se: str = "robust",
    missing: str = "drop",
    bandwidth: Any = "auto",
    kernel: str = "epanechnikov",
    degree: int = 1,
    local_cov: str | Structure = "independence",
    equation: str = "symmetric",
    undersmooth: bool | None = None,
    estimate: str | None = None,
    folds: int | str | None = None,
    n_boot: int = 500,
    tol: float = 1e-8,
    max_iter: int = 100,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Profile-kernel GEE, for any family and link (Lin and Carroll).

    Both correlations are estimated from the residuals under independence.

    Parameters
    ----------
    formula, bandwidth, kernel, degree
        As in `profile_wls`.
    cov, local_cov
        The working correlations of the coefficients' equations, and of the curve's.
    equation
        For the curve under a correlation: `"symmetric"` (their equation 8) or `"asymmetric"` (9).
    undersmooth
        Multiplies the bandwidth by n^(-2/15), for n clusters. By default it does so to a chosen
        bandwidth, under a correlation, if the smooth's covariate varies within clusters.
    data, groups, time, family, link, weights, offset, se, missing, estimate
        As in `gee`.
    folds, n_boot, tol, max_iter, seed, threads, progress
        As in `gee`.

    Notes
    -----
    For given coefficients, the curve solves kernel-weighted estimating equations at each point. The
    coefficients solve a GEE whose columns allow for how that curve moves with them. Under a
    correlation this is generally not efficient: see `Fit.efficiency`, and its `one_step`.

    References
    ----------
    Lin and Carroll, "Semiparametric Regression for Clustered Data Using Generalized Estimating
    Equations".

    Examples
    --------
    >>> panel = sg.simulate.lin_carroll(200, seed=1)
    >>> fit = sg.profile_kernel("y ~ x1 + x2 + s(t)", panel, groups="id", cov="exchangeable")
    >>> "undersmoothed" in fit.summary()
    True
    """
    undersmooth = None if undersmooth is None else flag("undersmooth", undersmooth)
    symmetric = choice("equation", equation, ("symmetric", "asymmetric")) == "symmetric"
    spec = KernelSpec(
        Window.checked(kernel, degree), read_covariance(cov), read_covariance(local_cov), symmetric
    )
    spec = replace(spec, through_curves=spec.is_correlated)
    settings = read_settings(
        se=se,
        tol=tol,
        max_iter=max_iter,
        seed=seed,
        threads=threads,
        progress=progress,
        n_boot=n_boot,
        folds=folds,
        estimate=estimate,
    )
    roles = {"groups": groups, "time": time, "weights": weights, "offset": offset}
    source = (formula, data, roles, missing)
    response = read_family(family, link)
    return _fit("Profile-kernel GEE", source, response, spec, bandwidth, undersmooth, settings)
