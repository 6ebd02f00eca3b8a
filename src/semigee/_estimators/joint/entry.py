"""Joint regression of the mean and the covariance."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

from semigee._base.errors import OptionError, SemigeeError
from semigee._base.families import Family, read_family
from semigee._base.notes import note
from semigee._base.options import known_keywords
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._data.columns.table import Table
from semigee._data.formula.parser import parse
from semigee._data.reading.frames import FrameReader, read_frame
from semigee._engine.diagnosis import require_clusters
from semigee._engine.estimating import Solution
from semigee._engine.fitting import ModelSpec
from semigee._engine.smoothness.identify import initial_basis
from semigee._engine.smoothness.route import SplineFit, with_enough_knots
from semigee._estimators.arguments import read_settings
from semigee._estimators.finishing import finish
from semigee._estimators.joint.fitting import (
    JointProblem,
    information_criterion,
    squares_covariance,
)
from semigee._estimators.joint.lags import LagReader, LagRequest
from semigee._estimators.joint.model import (
    InnovationRegression,
    JointBootstrap,
    JointModel,
    LagRegression,
    PartBootstrap,
    SquaresReader,
)
from semigee._estimators.joint.sizes import (
    CLUSTERS_PER_PARAMETER,
    FEWEST_PER_PARAMETER,
    Size,
    default_degree,
)
from semigee._inference.variance.sandwich import Sandwich
from semigee._results.fit.result import Fit
from semigee._results.fit.state import model_of
from semigee._results.report import labelled
from semigee._terms.basis import Basis
from semigee.cov._dense import check_dense
from semigee.cov._modified_cholesky import CholeskyCovariance
from semigee.cov._structure import read_covariance

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_INNOVATION = "~ s(t)"


def _over_time(innovation: Any, time: Any, table: Table) -> Any:
    """In the default formula, or if the data has no column t, t stands for the time."""
    if time is None or not isinstance(innovation, str):
        return innovation
    if innovation != DEFAULT_INNOVATION and "t" in table.names:
        return innovation
    name = time if isinstance(time, str) else table.add("t", time)
    pieces = re.split(r"(`[^`]*`|'[^']*'|\"[^\"]*\")", innovation)
    pieces[::2] = (re.sub(r"(?<![\w.])t(?![\w.(])", lambda _: f"`{name}`", p) for p in pieces[::2])
    return "".join(pieces)


def _joint_model(
    problem: JointProblem,
    bases: tuple[Basis, Basis],
    reader: FrameReader,
    lags: LagReader,
    carried: Rows,
    aliases: dict[str, str],
) -> JointModel:
    chosen = problem.choose(bases)
    first, second = (
        basis if own is None else own.solution.basis for own, basis in zip(chosen, bases)
    )
    fit = problem.fit((first, second))
    settings = problem.settings
    draws = JointBootstrap(problem, fit)

    def shared(solution: Solution, index: int, own: SplineFit | None) -> dict[str, Any]:
        sandwich = Sandwich(solution, settings, PartBootstrap(draws, index))
        found = {"data": solution.data, "sandwich": sandwich, "notes": solution.notes}
        return found | ({"traces": own.traces, "rivals": own.rivals} if own else {})

    past = LagRegression(
        title="Autoregression on the lag", reader=lags, **shared(fit.autoregressive, 1, None)
    )
    innovation = InnovationRegression(
        title="Log innovation variance",
        reader=SquaresReader(reader),
        aliases=aliases,
        spec=problem.spec_of(fit.innovation),
        **shared(fit.innovation, 2, chosen[1]),
    )
    estimates = {
        name: dict(zip(part.basis.names, part.coefficients().value.tolist()))
        for name, part in (("autoregressive", past), ("innovation", innovation))
    }
    covariance = replace(
        cast(CholeskyCovariance, fit.mean.equations.covariance), estimates=estimates
    )
    mean = replace(fit.mean, equations=replace(fit.mean.equations, covariance=covariance))
    return JointModel(
        title="Mean-covariance regression",
        reader=reader,
        spec=replace(problem.spec_of(mean), unit_scale=True),
        autoregressive=past,
        innovation=innovation,
        carried=carried,
        bootstrap=draws,
        **shared(mean, 0, chosen[0]),
    )


def _carried_by_data(
    fit_at: Callable[[Size], JointModel], full: Size, smaller: list[Size]
) -> JointModel:
    """The full model if the data carry it; otherwise the one that converges with the best BIC."""
    found: dict[Size, JointModel] = {}
    failure: SemigeeError | None = None
    for size in (full, *smaller):
        try:
            found[size] = model = fit_at(size)
        except SemigeeError as error:
            failure = failure or error
            continue
        needed = CLUSTERS_PER_PARAMETER * model.n_covariance_parameters
        if size == full and model.solution.converged and model.data.facts.n_clusters >= needed:
            return model
    settled = [size for size, model in found.items() if model.solution.converged]
    if not settled:
        if full in found:
            return found[full]
        raise cast(SemigeeError, failure)
    counts = {size: found[size].n_covariance_parameters for size in settled}
    most = max(found[settled[0]].data.facts.n_clusters / FEWEST_PER_PARAMETER, min(counts.values()))
    settled = [size for size in settled if counts[size] <= most]
    best = min(settled, key=lambda size: information_criterion(found[size].bootstrap.fit))
    if best == full:
        return found[full]
    return replace(
        found[best], notes=(*found[best].notes, note("smaller covariance", size=best.describe()))
    )


@known_keywords
def mean_covariance(
    formula: str,
    data: Any,
    *,
    groups: Any,
    time: Any = None,
    family: str | Family = "gaussian",
    link: str | None = None,
    weights: Any = None,
    offset: Any = None,
    se: str = "robust",
    missing: str = "drop",
    autoregressive: int | str | None = None,
    innovation: str | None = None,
    squares: str = "independence",
    delta: float = 0.0,
    folds: int | str | None = None,
    n_boot: int = 500,
    tol: float = 1e-8,
    max_iter: int = 200,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Regressions for the mean and for the modified Cholesky factors (Leng, Zhang and Pan).

    Each residual is regressed on the subject's earlier ones, and the log variance of what is left
    has a regression of its own. Outside the Gaussian family, these are Pearson residuals.

    Parameters
    ----------
    formula
        For the mean. Here `knots="auto"` is the floor of N^(1/5).
    autoregressive
        The degree of a polynomial in the lag, or a formula in `lag` and the covariates of the
        later row. By default a cubic, or a lower degree if there are few distinct lags.
    innovation
        A formula for the log innovation variance, by default `"~ s(t)"`. In that formula, or when
        the data has no column `t`, that name stands for `time`.
    squares, delta
        The working correlation of the squared innovations (`"independence"`, `"exchangeable"`,
        or `"ar1"` by position), and its parameter.
    data, groups, time, family, link, weights, offset, se, missing
        As in `gee`.
    folds, n_boot, tol, max_iter, seed, threads, progress
        As in `gee`.

    Notes
    -----
    With r the residuals of one subject, r_j = sum_{k<j} phi_jk r_k + e_j, where phi_jk is linear in
    the terms of `autoregressive` and log Var(e_j) in those of `innovation`. Any values give a
    positive definite covariance. The three estimating equations are solved in turn.

    With fewer than five subjects for each parameter of the covariance, or if the fit does not
    converge, the sizes that you left to their defaults are chosen by BIC among smaller ones. The
    summary says so.

    References
    ----------
    Leng, Zhang and Pan, "Semiparametric Mean-Covariance Regression Analysis for Longitudinal
    Data".

    Examples
    --------
    >>> visits = sg.simulate.leng_zhang_pan(100, seed=1)
    >>> fit = sg.mean_covariance(
    ...     "y ~ x1 + x2 + s(t)", visits, groups="id", time="t",
    ...     autoregressive=1, innovation="~ x1 + x2 + s(t)",
    ... )
    >>> fit.autoregressive.params.round(1).to_dict()
    {'Intercept': 0.2, 'lag': 1.0}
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
    )
    response = read_family(family, link)
    table = Table(data)
    if response.has_free_dispersion:
        raise OptionError("The innovations take up any dispersion: give NegativeBinomial(alpha).")
    may_straighten = innovation is None
    innovation = DEFAULT_INNOVATION if innovation is None else innovation
    if time is None and innovation == DEFAULT_INNOVATION and "t" not in table.names:
        raise OptionError("mean_covariance needs time=, or an innovation formula that does not.")
    request = LagRequest.of(autoregressive, table)
    variances = _over_time(innovation, time, table)
    formulas = [parse(formula, table.names), parse(variances, table.names, False), request.carrier]
    roles = {"groups": groups, "time": time, "weights": weights, "offset": offset}
    reader, (rows, square_rows, carried) = read_frame(
        formulas, table, roles, response, missing, threads
    )
    check_dense(rows.layout)
    covariance, clock = squares_covariance(squares, delta, rows.layout)
    mean = Dataset(rows)
    squared = Dataset(replace(square_rows, layout=clock, weights=None, offset=None))
    require_clusters(mean)
    aliases = {"s(t)": f"s({time})"} if isinstance(time, str) and variances != innovation else {}
    screening = ModelSpec(
        response, read_covariance("exchangeable").prepared(mean.facts), settings.for_starts
    )
    mean_basis = with_enough_knots(
        mean, screening, *initial_basis(mean, reader.encoders[0].terms, settings, False)
    )

    def fit_at(size: Size) -> JointModel:
        asked = request if size.degree is None else replace(request, degree=size.degree)
        lags = asked.learn(carried, reader.encoders[2])
        terms = size.variance_terms(reader.encoders[1].terms)
        bases = mean_basis, initial_basis(squared, terms, settings, False)[0]
        problem = JointProblem(
            mean, squared, lags.of_pairs(carried), lags.terms, response, covariance, settings
        )
        return _joint_model(problem, bases, reader, lags, carried, aliases)

    full = Size(default_degree(rows.layout) if autoregressive is None else None)
    return finish(_carried_by_data(fit_at, full, full.smaller(may_straighten)))


def select_lag_degree(
    formula: str, data: Any, *, degrees: Iterable[int] = range(6), **options: Any
) -> tuple[int, pd.Series]:
    """The degree in the lag with the smallest BIC, and the BIC of every degree.

    The criterion is that of the Gaussian likelihood, with the number of clusters as sample size.

    Parameters
    ----------
    formula, data, **options
        As in `mean_covariance`.
    degrees
        The degrees to try.

    Examples
    --------
    >>> visits = sg.simulate.leng_zhang_pan(100, seed=1)
    >>> degree, bic = sg.select_lag_degree(
    ...     "y ~ x1 + x2 + s(t)", visits, groups="id", time="t",
    ...     innovation="~ x1 + x2 + s(t)", degrees=[0, 1, 2],
    ... )
    >>> degree
    1
    """
    scores = {}
    for degree in degrees:
        model: Any = model_of(mean_covariance(formula, data, autoregressive=degree, **options))
        scores[degree] = information_criterion(model.bootstrap.fit)
    if not scores:
        raise OptionError("degrees is empty.")
    table = labelled(list(scores.values()), list(scores)).rename("bic").rename_axis("degree")
    return int(table.idxmin()), table
