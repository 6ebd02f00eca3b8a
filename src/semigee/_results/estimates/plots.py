"""Pictures of adjusted means and their contrasts."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from semigee._base.errors import OptionError, suggestion
from semigee._base.types import Array, Floats
from semigee._data.columns.containers import as_column
from semigee._estimators.categorical.model import CategoricalModel
from semigee._inference.fitted import FittedModel
from semigee._inference.margins.population import FEW_VALUES
from semigee._inference.margins.request import Asked, encoding_of
from semigee._inference.variance.types import VarianceType
from semigee._results.axes import PLAIN, axis_values, label, legend, panels, returned
from semigee._results.curves import find_curves
from semigee._results.estimates.table import EstimateTable, marginal_table

# Up to this many values along the axis are drawn as points with bars, and more as a curve.
FEW_POINTS = 8
# Observed means are of this many bins of equal count, unless the values are few.
BINS = 10


def _observed(
    table: EstimateTable, along: str, line: Mapping[str, int]
) -> tuple[Array, Floats] | None:
    """The mean response in the rows that have this line's levels, by the column along the axis."""
    model = table.model
    inputs = encoding_of(table.model).inputs
    if not (model.data.has_rows and model.data.is_local) or "offset" in model.reader.roles:
        return None
    rows = model.data.rows()
    values = {name: inputs[name].of_rows(rows) for name in table.keys if name in inputs}
    x = values[along]
    y = rows.response
    chosen = np.ones(len(rows), dtype=bool)
    for name, place in line.items():
        if name not in inputs:
            y = 1.0 * (y == place)
            continue
        own = values[name]
        level = np.asarray(table.keys[name].values)[[place]]
        if own is None:
            return None
        chosen &= own == inputs[name].kept(as_column(name, level))[0]
    if x is None or not chosen.any():
        return None
    distinct = np.unique(x[chosen])
    y = y[chosen]
    x = x[chosen]
    edges = (
        distinct
        if len(distinct) <= FEW_VALUES or inputs[along].levels
        else np.unique(np.quantile(x, np.arange(BINS) / BINS, method="lower"))
    )
    slots = edges.searchsorted(x, "right") - 1
    counts = np.bincount(slots)
    centres = edges if edges is distinct else np.bincount(slots, x) / counts
    return inputs[along].labels(centres), np.bincount(slots, y) / counts


def _along(table: EstimateTable, x: str | None) -> str:
    if not table.keys:
        raise OptionError("A plot needs estimates by some column.")
    if x is not None and x not in list(table.keys):
        raise OptionError(f"These estimates are not by {x!r}. {suggestion(x, table.keys)}")
    keys = table.keys
    return x or max(
        reversed(keys),
        key=lambda name: (
            keys[name].is_continuous and len(keys[name].labels) > 1,
            len(keys[name].labels),
        ),
    )


def draw_estimates(
    table: EstimateTable, x: str | None, ax: Any, alpha: float, simultaneous: bool, observed: bool
) -> Any:
    along = _along(table, x)
    found = table.inference(alpha, simultaneous)
    places = table.places()
    (ax,) = panels(ax, 1)
    key = table.keys[along]
    others = [name for name in table.keys if name != along]
    on_scale = key.is_continuous and len(key.labels) > 1
    positions = axis_values(ax, key.values) if on_scale else np.arange(len(key.labels))
    lines = list(itertools.product(*(range(len(table.keys[name].labels)) for name in others)))
    is_curve = on_scale and len(positions) > FEW_POINTS
    entries = {}
    for k, levels in enumerate(lines):
        line = dict(zip(others, levels))
        colour = f"C{k}"
        rows = np.flatnonzero(
            np.all(
                [places[name] == level for name, level in line.items()] or [places[along] >= 0],
                axis=0,
            )
        )
        order = np.argsort(positions)
        own = {name: each[rows[order]] for name, each in found.items()}
        at = positions[order]
        if not is_curve and at.dtype.kind != "M":
            # Side by side, so that the bars do not hide each other.
            at = at + (k - (len(lines) - 1) / 2) * (
                0.012 * np.ptp(at) if on_scale else 0.3 / len(lines)
            )
        for prefix, strength in [("band_", 0.12), ("", 0.22)][not simultaneous :]:
            ends = own[f"{prefix}lower"], own[f"{prefix}upper"]
            if is_curve:
                ax.fill_between(at, *ends, color=colour, alpha=strength, lw=0)
            else:
                ax.vlines(
                    at, *ends, color=colour, alpha=0.5 if prefix else 1, lw=1 if prefix else 2
                )
        style = "-" if is_curve else "o-" if on_scale else "o"
        (entries[", ".join(table.keys[name].labels[level] for name, level in line.items())],) = (
            ax.plot(at, own["estimate"], style, color=colour, ms=5)
        )
        seen = (
            _observed(table, along, line) if observed and table.shows_means and on_scale else None
        )
        if seen is not None:
            inside = (seen[0] >= np.asarray(key.values).min()) & (
                seen[0] <= np.asarray(key.values).max()
            )
            ax.plot(
                axis_values(ax, seen[0][inside]),
                seen[1][inside],
                "o",
                color=colour,
                mfc="none",
                ms=5,
                alpha=0.7,
                zorder=1,
            )
    if table.null is not None:
        ax.axhline(table.null, color="0.4", lw=0.8, zorder=0)
    if not on_scale:
        ax.set_xticks(positions, key.labels, **PLAIN)
        ax.set_xlim(-0.5, len(positions) - 0.5)
    if len(entries) > 1:
        legend(ax, entries, ", ".join(others))
    base = f" (against {key.labels[0].rpartition(' ')[2]})" if key.is_contrast and on_scale else ""
    label(ax, along + base, table.title, next(iter(entries)) if len(entries) == 1 else "")
    return ax


def draw_means(
    model: FittedModel,
    term: str | None,
    ax: Any,
    alpha: float,
    simultaneous: bool,
    variance: VarianceType,
) -> Any:
    """A panel for each smooth, with a line for each level of its `by`."""
    own_terms = (
        cast(CategoricalModel, model).expansion.original if model.categories else model.basis.terms
    )
    terms = list(own_terms.smooths)
    time = model.reader.roles.sources.get("time")
    if not (terms or term) and time in encoding_of(model).inputs:
        asked = Asked(
            by=[time], at=None, over="rows", scale="response", covariates="sampled", data=None
        )
        return draw_estimates(
            marginal_table(model, asked, variance), str(time), ax, alpha, simultaneous, True
        )
    if term or not terms:
        named = model.drawn[find_curves(model, term)[0]].term.name
        terms = [each for each in terms if named.startswith(each.name)]
    inputs = encoding_of(model).inputs
    by_key = {source.key: name for name, source in inputs.items()} | {name: name for name in inputs}
    wanted = []
    for each in terms:
        levels = [
            name
            for name in inputs
            if each.levels and (inputs[name].key == each.by or inputs[name].levels == each.levels)
        ]
        if each.second:
            raise OptionError(
                f"{each.name} is a surface. Use marginal_means with a few values of one column."
            )
        if each.covariate not in by_key:
            raise OptionError(
                f"{each.name} is not in a plain column. Use marginal_means(column).plot()."
            )
        wanted.append([*levels[:1], by_key[each.covariate]])
    axes = panels(ax, len(wanted))
    for own, by in zip(axes, wanted):
        asked = Asked(
            by=by, at=None, over="rows", scale="response", covariates="sampled", data=None
        )
        draw_estimates(
            marginal_table(model, asked, variance), by[-1], own, alpha, simultaneous, True
        )
    return returned(axes)
