"""A factor of very many levels is fitted by absorbing it, and keeps its rows in `params`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import scipy

from semigee._base import limits
from semigee._base.capabilities import CATEGORICAL, COV_BY, VISIT_VARIANCE
from semigee._base.errors import SemigeeError
from semigee._base.notes import announce
from semigee._base.types import Floats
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
from semigee._terms.effects import codes_of

# From this many levels on, absorbing a factor is quicker than fitting its columns.
WIDE = 200
# What a request may set, if its widest factor is to be absorbed.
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


class WideFactor(NamedTuple):
    """`absorbed` is the formula with the factor after the bar, and `place` counts the terms that
    came before it."""

    absorbed: Formula
    place: int
    n_levels: int


def widest_factor(formula: Formula, table: Table, spec: ModelSpec) -> WideFactor | None:
    """A wide factor that is a column, in treatment coding, and in no other term."""
    is_plain = spec.covariance.is_independent and not spec.features & {
        VISIT_VARIANCE,
        COV_BY,
        *CATEGORICAL,
    }
    if formula.absorbed or not (
        formula.intercept and is_plain and len(table) > WIDE and spec.sets_only(KNOWN)
    ):
        return None
    found = None
    uses = [
        k for each in (*formula.terms, *(call.variables for call in formula.smooths)) for k in each
    ]
    for place, (k, *others) in enumerate(formula.terms):
        variable = formula.variables[k]
        if others or uses.count(k) > 1 or variable.options or variable.expression.code:
            continue
        column = table.column(variable.expression.columns[0])
        is_labelled = variable.use == "factor" or column.datatype == "category"
        count = len(column.used_levels()) if is_labelled and column.missing is None else 0
        if count >= (found.n_levels if found else WIDE):
            terms = formula.terms[:place] + formula.terms[place + 1 :]
            found = WideFactor(replace(formula, terms=terms, absorbed=(k,)), place, count)
    return found


def _level_errors(model: SplineModel, intercept: Floats) -> Floats:
    """The sandwich's standard errors of the intercept and of each later level's contrast with the
    first. `intercept` gives the intercept from the coefficients, apart from that level's effect.

    A level's effect is the mean of its working response, less that of its columns times the
    coefficients. A cluster moves the first by its scores in that level, and the second through the
    coefficients.
    """
    solution = model.solution
    effects = solution.equations.effects
    assert effects
    rows = solution.data.rows()
    (codes,) = codes_of(rows, effects.factors)
    scores = working_scores(rows, solution.equations, solution.coefficients)[1]
    shape = rows.layout.n_clusters, len(effects.totals)
    moves = scipy.sparse.csr_array(
        (scores / effects.totals[codes], codes, rows.layout.starts), shape, copy=True
    )
    moves.sum_duplicates()
    on_coefficients = model.sandwich.effects(0.0)
    first = moves[:, [0]].toarray().ravel()
    gaps = effects.projection - effects.projection[0]
    own = (
        np.bincount(moves.indices, moves.data**2, shape[1]) - 2 * (moves.T @ first) + first @ first
    )
    crossed = moves.T @ on_coefficients - first @ on_coefficients
    variances = own + np.einsum(
        "lp,lp->l", gaps @ model.sandwich.covariance(ROBUST) - 2 * crossed, gaps
    )
    # The reduced columns keep their grand means, which the intercept's own effect gives back.
    means = effects.projection[0] + solution.information[0] / solution.information[0, 0]
    variances[0] = np.sum((first - on_coefficients @ (means - intercept)) ** 2)
    return np.sqrt(np.maximum(variances, 0))


def with_levels(model: SplineModel, wide: WideFactor) -> tuple[list[str], Floats]:
    """The names of the coefficients that a fit with columns has, and their estimates over their
    standard errors."""
    theta, reporting, _ = model.coordinates()
    others = model.coefficients()
    effects = model.level_effects()
    with np.errstate(invalid="ignore"):
        values = np.append(reporting.with_means[0] @ theta + effects[0], effects[1:] - effects[0])
    errors = np.where(np.isfinite(values), _level_errors(model, reporting.with_means[0]), np.nan)
    ((label, levels),) = cast(Encoder, model.encoder).absorbed_levels.items()
    at = sum(map(len, list(model.basis.terms.spans.values())[: wide.place]))
    names = model.basis.names
    names = [
        "Intercept",
        *names[:at],
        *(f"{label}[T.{level}]" for level in levels[1:]),
        *names[at:],
    ]
    own = np.array([values, errors])
    rest = np.array([others.value, others.se(ROBUST)])
    return names, np.hstack([own[:, :1], rest[:, :at], own[:, 1:], rest[:, at:]])


def wide_fit(
    wide: WideFactor,
    absorbed: Callable[[], SplineModel],
    with_columns: Callable[[], Callable[[], FittedModel]],
    keep_data: bool,
) -> Fit | None:
    """The fit with columns is made only when something needs the covariance of the levels.

    Beyond the limit on columns there is none, and all but the table is that of the absorbed fit.
    Within the limit this declines any fit that has something to report.
    """
    is_too_wide = wide.n_levels > limits.COLUMNS
    if not (is_too_wide or keep_data is True):
        return None
    try:
        model = absorbed()
    except SemigeeError:
        if is_too_wide:
            raise
        return None
    names, table = with_levels(model, wide)
    if wide.n_levels - 1 + model.basis.width > limits.COLUMNS:
        return Fit(completed(model, keep_data), table, names)
    if model.notes or any(data_notes(model)) or any(spec.absorbs for spec in model.basis.specs):
        return None
    announce(
        count_notes(
            model.data.facts.n_clusters, model.n_effective + wide.n_levels, ROBUST, model.features
        )
    )
    return deferred(Fit, model.title, names, table, with_columns(), model)
