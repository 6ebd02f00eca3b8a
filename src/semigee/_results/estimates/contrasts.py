"""Differences and ratios between the rows of a table of estimates."""

from __future__ import annotations

import ast
import functools
import math
import re
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from semigee._base import limits
from semigee._base.errors import DataError, InferenceWarning, OptionError, suggestion, warn
from semigee._base.families import Gaussian, MeanVariance
from semigee._base.types import Floats
from semigee._data.columns.containers import as_column
from semigee._data.columns.inputs import read_points
from semigee._data.formula.expressions import called
from semigee._inference.margins.request import encoding_of
from semigee._inference.variance.estimand import Estimand
from semigee._results.estimates.table import EstimateTable, Key, marginal_table

SIGNS = {"difference": "-", "ratio": "/", "odds_ratio": "/"}
LOGARITHM = MeanVariance(Gaussian(link="log"))
# The natural logarithm of the base of each function that makes a mean a geometric one.
LOG_BASES = {"log": 1.0, "log1p": 1.0, "log2": math.log(2), "log10": math.log(10)}
_BENDS = re.compile(r"\b(log\w*|sqrt|exp\w*|arcsinh?|scale|center)\(|\*\*")
# A contrast whose entries cancel to this share of their sizes is one that the model makes zero.
CANCELLED = 1e-9


def contrasted(
    table: EstimateTable, column: str, kind: str, reference: Any, pairs: bool
) -> EstimateTable:
    """Compares the values of one column, at each combination of the others."""
    if pairs and reference is not None:
        raise OptionError("Give reference= or pairs=True, not both.")
    if reference is not None and table.keys[column].place_of(reference) is None:
        table = _with_value(table, column, reference)
    key = table.keys[column]
    count = len(key.labels)
    if count < 2:
        raise OptionError(
            f"{column!r} has only the value {key.labels[0]}, so there is nothing to compare."
        )
    n_contrasts = len(table.estimand.value) // count * (math.comb(count, 2) if pairs else count - 1)
    limits.check("Contrasts", n_contrasts, limits.MARGINAL_CELLS, "Give fewer values in at=.")
    if pairs:
        earlier, later = np.triu_indices(count, 1)
    else:
        earlier = np.full(count - 1, 0 if reference is None else key.place_of(reference))
        later = np.delete(np.arange(count), earlier[0])
    place = list(table.keys).index(column)
    shape = [len(each.labels) for each in table.keys.values()]
    between = np.eye(count)[later] - np.eye(count)[earlier]
    before, after = (np.eye(math.prod(each)) for each in (shape[:place], shape[place + 1 :]))
    matrix = np.einsum("ab,ij,cd->aicbjd", before, between, after).reshape(n_contrasts, -1)
    compared, title = _on_scale_of(kind, table)
    estimand = _without_rounding(
        compared.combine(matrix), np.abs(matrix) @ np.abs(compared.contrast), column
    )
    sides = [f"({label})" if key.is_contrast else label for label in key.labels]
    new_key = Key(
        tuple(f"{sides[a]} {SIGNS[kind]} {sides[b]}" for a, b in zip(later, earlier)),
        None if pairs or key.values is None else key.values[later],
        True,
        np.asarray(key.values)[[later, earlier]] if pairs and key.is_continuous else None,
    )
    return replace(
        table,
        keys=table.keys | {column: new_key},
        estimand=estimand,
        link=None if kind == "difference" else LOGARITHM,
        title=f"{kind.replace('_', ' ')} {'in' if kind == 'difference' else 'of'} {title}",
        null=float(kind != "difference"),
        shows_means=False,
        steps=(*table.steps, (column, kind, reference, pairs)),
    )


def _with_value(table: EstimateTable, column: str, value: Any) -> EstimateTable:
    """The table made again, with one more value of a number."""
    key = table.keys[column]
    source = encoding_of(table.model).inputs.get(column) if table.asked else None
    if (
        table.asked is None
        or source is None
        or source.is_factor
        or key.is_contrast
        or np.ndim(value)
    ):
        raise OptionError(
            f"These estimates have no {column} of {value!r}. {suggestion(value, key.labels)}"
        )
    points = np.append(
        as_column(column, key.values).numbers(), read_points(column, value, source.datatype)
    )
    asked = replace(table.asked, at=table.asked.at | {column: source.labels(points)})
    again = marginal_table(table.model, asked, table.variance)
    return functools.reduce(lambda found, step: contrasted(found, *step), table.steps, again)


def _geometric(table: EstimateTable) -> tuple[Estimand, str] | None:
    """If these are means of a logarithm: the logs of the geometric means, and what those are of."""
    model = table.model
    response = model.encoder and model.encoder.formula.response
    if not (table.shows_means and response and response.code and model.family.link == "identity"):
        return None
    node: Any = ast.parse(response.code, mode="eval").body
    node = node.args[0] if called(node) == "I" else node
    function = ast.unparse(node.func).removeprefix("np.") if isinstance(node, ast.Call) else ""
    if function in LOG_BASES and len(node.args) == 1 and not node.keywords:
        inside = response.label.partition(f"{function}(")[2].removesuffix(
            ")" * (1 + response.label.startswith("I("))
        )
        scaled = table.estimand.combine(LOG_BASES[function] * np.eye(len(table.estimand.value)))
        return scaled, f"geometric mean {'1 + ' * (function == 'log1p')}{inside}"
    if _BENDS.search(response.code):
        warn(
            f"This is a ratio of means of {response.label}, and not of the response in its own "
            "units. For that, fit the response itself with link='log'.",
            InferenceWarning,
        )
    return None


def _on_scale_of(kind: str, table: EstimateTable) -> tuple[Estimand, str]:
    """The estimates on the scale on which this contrast is a difference, and what they are."""
    shown = table.as_shown()
    value = shown.value
    if kind == "difference":
        return shown, table.title
    if table.null is None and not table.shows_means:
        raise OptionError(
            f"These means are on the link scale, where kind={kind!r} would divide two values of "
            "the link. Take their difference, or make the means with scale='response'."
        )
    if kind == "ratio" and (geometric := _geometric(table)):
        return geometric
    if kind == "odds_ratio" and not table.shows_means:
        raise OptionError(
            f"kind='odds_ratio' compares probabilities, and each of these is a {table.title}."
        )
    if not ((value > 0) & (value < (1 if kind == "odds_ratio" else np.inf))).all():
        needs = "between 0 and 1" if kind == "odds_ratio" else "that are positive"
        raise DataError(
            f"kind={kind!r} needs estimates {needs}, but these run from {value.min():.4g} to "
            f"{value.max():.4g}."
        )
    if kind == "ratio":
        return shown.transformed(np.log(value), np.diag(1 / value)), table.title
    return shown.transformed(
        scipy.special.logit(value), np.diag(1 / (value * (1 - value)))
    ), table.title


def _without_rounding(estimand: Estimand, sizes: Floats, column: str) -> Estimand:
    """A contrast that the model makes zero is left exactly zero, with no test."""
    live = (np.abs(estimand.contrast) > CANCELLED * sizes.max(axis=1, keepdims=True)).any(axis=1)
    if not live.any():
        raise DataError(
            f"The model makes this contrast of {column!r} zero, so the data cannot estimate it. "
            "Add the interaction that it is about, with * or by=."
        )
    return estimand.combine(np.diag(live.astype(float)))
