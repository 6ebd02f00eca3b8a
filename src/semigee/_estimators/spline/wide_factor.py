"""Factors of very many levels are fitted by absorbing them, and keep their rows in `params`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from semigee._base import limits
from semigee._base.capabilities import CATEGORICAL, COV_BY, VISIT_VARIANCE
from semigee._base.errors import SemigeeError
from semigee._base.notes import announce
from semigee._base.types import Floats
from semigee._data.columns.table import Table
from semigee._data.formula.encoding import Encoder
from semigee._data.formula.parser import Formula
from semigee._engine.fitting import ModelSpec
from semigee._estimators.finishing import completed
from semigee._estimators.spline.level_errors import level_errors
from semigee._estimators.spline.model import SplineModel
from semigee._inference.advice import count_notes, data_notes
from semigee._inference.fitted import FittedModel
from semigee._inference.variance.types import ROBUST
from semigee._results.fit.result import Fit
from semigee._results.fit.state import deferred
from semigee._terms.effects import level_spans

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


def with_levels(model: SplineModel, wide: WideFactors) -> tuple[list[str], Floats]:
    """The names of the coefficients that a fit with columns has, and their estimates over their
    standard errors."""
    theta, reporting, _ = model.coordinates()
    others = model.coefficients()
    terms = model.basis.terms
    spans = dict(zip((each.name for each in terms.absorbed), level_spans(terms.absorbed)))
    levels = cast(Encoder, model.encoder).absorbed_levels
    effects = model.level_effects()
    errors = level_errors(model, reporting.with_means[0])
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
