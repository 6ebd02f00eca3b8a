"""Takes a formula of plain columns from the table to the shortcut, with no encoder in between."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from semigee._base.types import Floats
from semigee._core.products import write_products
from semigee._data.clustered.terms import SmoothTerm
from semigee._data.columns.column import Column, coded
from semigee._data.columns.labels import are_unremarkable
from semigee._data.columns.table import Table
from semigee._data.formula.coding import WIDEST_WRITTEN, factor_part
from semigee._data.formula.encoding import is_factor
from semigee._data.formula.library import FactorOptions
from semigee._data.formula.parser import Formula, Variable, parse_quietly
from semigee._engine.fitting import ModelSpec
from semigee._estimators.spline.overview import Labels
from semigee._estimators.spline.shortcut import (
    MOST_ROWS,
    Early,
    is_plain_spline,
    request_for,
    shortcut_for,
)

TREATMENT = FactorOptions()


class Plan(NamedTuple):
    """What a formula asks of any table. It holds names and options, never values or levels."""

    columns: tuple[str, ...]
    response: str
    terms: tuple[Variable, ...]
    smooth: SmoothTerm | None
    response_label: str


class Planned(NamedTuple):
    """A fit, and copies of the columns in use."""

    early: Early
    labels: Labels
    columns: dict[str, Column]


@functools.lru_cache(maxsize=256)
def plan_of(formula: Formula) -> Plan | None:
    """None unless the formula has an intercept, main effects of columns, and at most one spline."""
    variables, response = formula.variables, formula.response
    if not (
        formula.intercept
        and response
        and response.code is None
        and not (formula.offsets or formula.trials or formula.idle or formula.absorbed)
        and all(each.expression.code is each.options is None for each in variables)
        and all(len(term) == 1 for term in formula.terms)
        and len(formula.smooths) <= 1
        and all(call.by is None and is_plain_spline(call.options) for call in formula.smooths)
    ):
        return None
    smooths = (
        SmoothTerm(call.name, variables[call.covariate].expression.columns[0], call.options)
        for call in formula.smooths
    )
    return Plan(
        tuple(formula.columns(with_response=True)),
        response.columns[0],
        tuple(variables[k] for (k,) in formula.terms),
        next(smooths, None),
        response.label,
    )


def _numbers(column: Column) -> Floats | None:
    """The shortcut declines any that are not finite."""
    return np.ascontiguousarray(column.values, float) if column.datatype == "number" else None


def _linear_columns(
    plan: Plan, columns: dict[str, Column], n_rows: int
) -> tuple[list[str], Floats] | None:
    names = ["Intercept"]
    parts: list[list[tuple[Floats, Floats | None]]] = []
    for variable in plan.terms:
        column = columns[variable.expression.columns[0]]
        if is_factor(variable, column):
            levels, codes = coded(column)
            counts = np.bincount(codes, minlength=len(levels))
            if not (1 < len(levels) <= WIDEST_WRITTEN and are_unremarkable(levels, counts)):
                return None
            part = factor_part(0, variable.label, tuple(levels.tolist()), TREATMENT, True)
            names += part.names
            parts.append([part.for_core(codes.astype(float))])
        elif (values := _numbers(column)) is not None:
            names.append(variable.label)
            parts.append([(values, None)])
        else:
            return None
    x = np.empty((n_rows, len(names) - 1))
    write_products(parts, x, 0, n_rows)
    return names, x


def planned(
    formula: Any, table: Table, groups: Any, missing: Any, spec: ModelSpec
) -> Planned | None:
    """None if the ordinary reader would have anything to drop, sort, convert or say."""
    if not (type(groups) is type(missing) is str and missing in ("drop", "raise")):
        return None
    plan = plan_of(parse_quietly(formula, table.names)) if request_for(spec) else None
    if plan is None or groups not in table.names or len(table) > MOST_ROWS:
        return None
    columns = {name: table.copy_of(name) for name in (groups, *plan.columns)}
    ids = columns[groups]
    n_rows = len(ids.values)
    if not (n_rows and ids.datatype == "number" and ids.values.dtype.kind == "i"):
        return None
    for column in columns.values():
        if column.missing is not None or len(column.values) != n_rows:
            return None
    y = _numbers(columns[plan.response])
    smooth = plan.smooth
    t = _numbers(columns[smooth.covariate]) if smooth else None
    linear = _linear_columns(plan, columns, n_rows)
    if y is None or linear is None or (smooth and t is None):
        return None
    names, x = linear
    options = smooth.options if smooth else None
    shortcut = shortcut_for(x, np.ascontiguousarray(ids.values, np.int64), t, options)
    early = shortcut.fit(y, spec) if shortcut else None
    return early and Planned(early, Labels(names, plan.response_label, smooth, n_rows), columns)
