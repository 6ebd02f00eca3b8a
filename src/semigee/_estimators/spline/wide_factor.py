"""Factors of very many levels are fitted by absorbing them, and keep their rows in `params`."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import scipy

from semigee._base import limits
from semigee._base.capabilities import CATEGORICAL, COV_BY, VISIT_VARIANCE
from semigee._base.errors import SemigeeError
from semigee._base.notes import announce
from semigee._base.types import Floats, Indices
from semigee._core.linalg import inverse
from semigee._data.columns.table import Table
from semigee._data.formula.encoding import Encoder
from semigee._data.formula.parser import Formula
from semigee._engine.absorbing import working_scores
from semigee._engine.fitting import ModelSpec
from semigee._estimators.finishing import completed
from semigee._estimators.spline.model import SplineModel
from semigee._inference.advice import count_notes, data_notes
from semigee._inference.fitted import FittedModel
from semigee._inference.variance.types import ROBUST
from semigee._results.fit.result import Fit
from semigee._results.fit.state import deferred
from semigee._terms.effects import codes_of, level_spans

# From this many levels on, absorbing a factor is quicker than fitting its columns.
WIDE = 200
# What a request may set, if its wide factors are to be absorbed.
KNOWN = frozenset(
    {
        "family",
        "covariance",
        "settings",
        "threads",
        "progress",
        "tol",
        "max_iter",
        "ddof",
        "seed",
        "n_boot",
    }
)


class WideFactors(NamedTuple):
    """`absorbed` is the formula with them after the bar, and `order` has the labels of all its
    linear terms as they were written. `n_columns` is what those factors would take."""

    absorbed: Formula
    order: tuple[str, ...]
    n_columns: int


def wide_factors(formula: Formula, table: Table, spec: ModelSpec) -> WideFactors | None:
    """The wide factors that are columns, in treatment coding, and in no other term."""
    is_plain = spec.covariance.is_independent and not spec.features & {
        VISIT_VARIANCE,
        COV_BY,
        *CATEGORICAL,
    }
    if formula.absorbed or not (
        formula.intercept and is_plain and len(table) > WIDE and spec.sets_only(KNOWN)
    ):
        return None
    counts = {}
    uses = [
        k for each in (*formula.terms, *(call.variables for call in formula.smooths)) for k in each
    ]
    for k, *others in formula.terms:
        variable = formula.variables[k]
        if others or uses.count(k) > 1 or variable.options or variable.expression.code:
            continue
        column = table.column(variable.expression.columns[0])
        is_labelled = variable.use == "factor" or column.datatype == "category"
        if is_labelled:
            present = (
                column if column.missing is None else column.take(np.flatnonzero(~column.missing))
            )
            counts[k] = len(present.used_levels())
    wide = sorted((k for k in counts if counts[k] >= WIDE), key=lambda k: -counts[k])
    # The standard errors need the levels of all but the widest written out.
    if not wide or sum(counts[k] for k in wide[1:]) > limits.COLUMNS:
        return None
    terms = tuple(term for term in formula.terms if term[0] not in wide)
    return WideFactors(
        replace(formula, terms=terms, absorbed=tuple(wide)),
        tuple(map(formula.label, formula.terms)),
        sum(counts[k] - 1 for k in wide),
    )


def _by_level(codes: Indices, values: Floats, starts: Indices, n_levels: int) -> Any:
    """A sparse matrix with the sum of the values at each level, for each run of rows."""
    return scipy.sparse.csr_array((values, codes, starts), (len(starts) - 1, n_levels))


def _level_errors(model: SplineModel, intercept: Floats) -> Floats:
    """The sandwich's standard error of each level's contrast with its factor's first. In place of
    the very first is the intercept's, which `intercept` gives from the coefficients.

    An effect of the widest factor is the mean of its working response, less the means of all other
    columns times their coefficients. A cluster moves the first by its scores in that level, and
    the second through those coefficients, the other factors' effects among them.
    """
    solution = model.solution
    effects = solution.equations.effects
    assert effects
    rows = solution.data.rows()
    starts = rows.layout.starts
    widest, *further = level_spans(effects.factors)
    codes, *others = codes_of(rows, effects.factors)
    weights, scores = working_scores(rows, solution.equations, solution.coefficients)
    shares = np.divide(
        1, effects.totals[widest], out=np.zeros(widest.stop), where=effects.totals[widest] > 0
    )
    moves = _by_level(codes, scores * shares[codes], starts, widest.stop).tocsc()
    moves.sum_duplicates()
    parts = model.sandwich.effects(0.0)
    # The reduced columns keep their grand means, which the intercept's own effect gives back.
    shift = solution.information[0] / solution.information[0, 0] - intercept
    means = (
        effects.projection[widest] + shift + sum(effects.projection[span.start] for span in further)
    )
    loadings = np.empty((0, len(intercept)))
    if further:
        each_row = np.arange(len(rows) + 1)
        later = np.concatenate([np.arange(span.start + 1, span.stop) for span in further])
        members = functools.reduce(
            operator.add,
            (_by_level(own, np.ones(len(rows)), each_row, len(effects.totals)) for own in others),
        )[:, later]
        cells = (_by_level(codes, weights, each_row, widest.stop).T @ members).tocsr()
        level_means = cells.toarray() * shares[:, None]
        information = (
            members.T @ members.multiply(weights[:, None])
        ).toarray() - cells.T @ level_means
        bread = inverse(np.ascontiguousarray(information))
        net = (_by_level(each_row[:-1], scores, starts, len(rows)) @ members).toarray()
        net -= moves.tocsr() @ (level_means * effects.totals[widest, None])
        parts = np.hstack([parts, net])
        means = np.hstack([means, level_means @ bread])
        gaps = np.vstack(
            [effects.projection[span][1:] - effects.projection[span.start] for span in further]
        )
        loadings = np.hstack([-gaps, bread])
    covariance = parts.T @ parts
    first = moves[:, [0]].toarray().ravel()
    gaps = means - means[0]
    own = moves.power(2).sum(axis=0) - 2 * (moves.T @ first) + first @ first
    variances = own + np.einsum(
        "lp,lp->l", gaps @ covariance - 2 * (moves.T @ parts - first @ parts), gaps
    )
    variances[0] = np.sum((first - parts @ means[0]) ** 2)
    errors = np.zeros(len(effects.totals))
    errors[widest] = variances
    errors[np.setdiff1d(np.arange(widest.stop, len(errors)), [span.start for span in further])] = (
        np.einsum("lp,lp->l", loadings @ covariance, loadings)
    )
    return np.sqrt(np.maximum(errors, 0))


def with_levels(model: SplineModel, wide: WideFactors) -> tuple[list[str], Floats]:
    """The names of the coefficients that a fit with columns has, and their estimates over their
    standard errors."""
    theta, reporting, _ = model.coordinates()
    others = model.coefficients()
    terms = model.basis.terms
    spans = dict(zip((each.name for each in terms.absorbed), level_spans(terms.absorbed)))
    levels = cast(Encoder, model.encoder).absorbed_levels
    effects = model.level_effects()
    errors = _level_errors(model, reporting.with_means[0])
    rest = np.array([others.value, others.se(ROBUST)])
    names = ["Intercept"]
    with np.errstate(invalid="ignore"):
        intercept = reporting.with_means[0] @ theta + sum(
            effects[span.start] for span in spans.values()
        )
        columns = [np.array([[intercept], [errors[0]]])]
        for label in wide.order:
            if label in spans:
                own = effects[spans[label]]
                names += [f"{label}[T.{level}]" for level in levels[label][1:]]
                columns.append(np.array([own[1:] - own[0], errors[spans[label]][1:]]))
            else:
                names += [terms.names[k] for k in terms.spans[label]]
                columns.append(rest[:, terms.spans[label]])
    table = np.hstack(columns)
    table[1, ~np.isfinite(table[0])] = np.nan
    return names, table


def _is_identified(model: SplineModel) -> bool:
    """Whether the rows connect all the levels that they have."""
    effects = model.solution.equations.effects
    return effects is not None and effects.rank == np.count_nonzero(effects.totals) - len(
        effects.factors
    )


def wide_fit(
    wide: WideFactors,
    absorbed: Callable[[], SplineModel],
    with_columns: Callable[[], Callable[[], FittedModel]],
    keep_data: bool,
) -> Fit | None:
    """The fit with columns is made only when something needs the covariance of the levels.

    Beyond the limit on columns there is none, and all but the table is that of the absorbed fit.
    Within the limit this declines any fit that has something to report.
    """
    is_too_wide = wide.n_columns >= limits.COLUMNS
    if not (is_too_wide or keep_data is True):
        return None
    try:
        model = absorbed()
    except SemigeeError:
        if is_too_wide:
            raise
        return None
    if not _is_identified(model):
        return None
    names, table = with_levels(model, wide)
    if wide.n_columns + model.basis.width > limits.COLUMNS:
        return Fit(completed(model, keep_data), table, names)
    if (
        keep_data is not True
        or np.isnan(table).any()
        or model.notes
        or any(data_notes(model))
        or any(spec.absorbs for spec in model.basis.specs)
    ):
        return None
    announce(
        count_notes(
            model.data.facts.n_clusters, model.n_effective + wide.n_columns, ROBUST, model.features
        )
    )
    return deferred(Fit, model.title, names, table, with_columns(), model)
