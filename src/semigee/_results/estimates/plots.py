"""Pictures of adjusted means and their contrasts."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from semigee._base.errors import OptionError, UnsupportedError, suggestion
from semigee._base.types import Array, Floats
from semigee._data.clustered.terms import SmoothTerm
from semigee._data.columns.containers import as_column
from semigee._data.columns.inputs import Input
from semigee._inference.fitted import FittedModel
from semigee._inference.margins.population import FEW_VALUES, fitted_extents
from semigee._inference.margins.request import Asked, encoding_of
from semigee._inference.variance.types import VarianceType
from semigee._results.axes import (
    PLAIN,
    axis_values,
    forest,
    label,
    legend,
    log_axis,
    panels,
    returned,
)
from semigee._results.curves import find_curves
from semigee._results.estimates.table import EstimateTable, Key, marginal_table

# Up to this many values along the axis are drawn as points with bars, and more as a curve.
FEW_POINTS = 8
# Observed means are of this many bins of equal count, unless the values are few.
BINS = 10

HISTOGRAM_BINS, HISTOGRAM_HEIGHT = 40, 0.12
# About this many letters fit side by side beneath a plot.
LETTERS_ACROSS = 64


class Observed(NamedTuple):
    """The rows that have one line's levels: where they lie along the axis, their response and
    weight."""

    x: Floats
    y: Floats
    weights: Floats


def _observed(table: EstimateTable, along: str, line: Mapping[str, int]) -> Observed | None:
    model = table.model
    if not (model.data.has_rows and model.data.is_local) or table.members or table.of_coefficients:
        return None
    inputs = encoding_of(model).inputs
    rows = model.data.rows()
    values = {name: inputs[name].of_rows(rows) for name in table.keys if name in inputs}
    if along not in values or any(each is None for each in values.values()):
        return None
    y = rows.response
    chosen = np.ones(len(rows), dtype=bool)
    for name, place in line.items():
        if name not in inputs:
            y = 1.0 * (
                y > place if table.asked and table.asked.scale == "cumulative" else y == place
            )
        elif not table.keys[name].is_contrast:
            level = np.asarray(table.keys[name].values)[[place]]
            chosen &= values[name] == inputs[name].kept(as_column(name, level))[0]
    weights = rows.stands_for(model.family.is_binomial)
    weights = np.ones(len(rows)) if weights is None else weights
    return (
        Observed(np.asarray(values[along])[chosen], y[chosen], weights[chosen])
        if chosen.any()
        else None
    )


def _draw_observed_means(ax: Any, seen: Observed, source: Input, key: Key, colour: str) -> None:
    distinct = np.unique(seen.x)
    has_few = len(distinct) <= FEW_VALUES or source.levels
    edges = (
        distinct
        if has_few
        else np.unique(np.quantile(seen.x, np.arange(BINS) / BINS, method="lower"))
    )
    slots = edges.searchsorted(seen.x, "right") - 1
    totals = np.bincount(slots, seen.weights)
    centres = source.labels(
        edges if has_few else np.bincount(slots, seen.weights * seen.x) / totals
    )
    means = np.bincount(slots, seen.weights * seen.y) / totals
    inside = (centres >= np.asarray(key.values).min()) & (centres <= np.asarray(key.values).max())
    ax.plot(
        axis_values(ax, centres[inside]),
        means[inside],
        "o",
        color=colour,
        mfc="none",
        ms=5,
        alpha=0.7,
        zorder=1,
    )


def _draw_distribution(ax: Any, seen: Observed, source: Input, key: Key) -> None:
    """A low histogram along the foot of the axes."""
    ends = as_column("", key.values).numbers()
    heights, edges = np.histogram(
        seen.x, HISTOGRAM_BINS, (ends.min(), ends.max()), weights=seen.weights
    )
    heights = HISTOGRAM_HEIGHT * np.append(heights, 0) / (heights.max() or 1)
    x = axis_values(ax, source.labels(edges))
    ax.fill_between(
        x, 0, heights, step="post", color="0.8", lw=0, zorder=0, transform=ax.get_xaxis_transform()
    )


def _write_counts(
    ax: Any, seen: Observed, points: Floats, positions: Array, line: int, colour: str
) -> None:
    for count, x in zip((seen.x[:, None] == points).sum(axis=0).tolist(), positions):
        ax.annotate(
            str(count),
            (x, 0),
            (0, 4 + 11 * line),
            ax.get_xaxis_transform(),
            "offset points",
            ha="center",
            color=colour,
            size="small",
        )


def _make_room_below(ax: Any, share: float) -> None:
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(ax.get_ylim())
    ax.set_ylim(scale.inverted().transform([low - share * (high - low), high]))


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


def needs_rows(table: EstimateTable, x: str | None) -> bool:
    """Whether the labels along the axis would collide."""
    key = table.keys[_along(table, x)]
    width = len(key.labels) * (max(map(len, key.labels)) + 1)
    return not key.is_continuous and width > LETTERS_ACROSS


def draw_rows(table: EstimateTable, found: Mapping[str, Floats], ax: Any) -> Any:
    labels = [", ".join(row) for row in zip(*table.labels().values())] or ["all"]
    band = "band_" * ("band_lower" in found)
    intervals = np.array([found["estimate"], found[f"{band}lower"], found[f"{band}upper"]])
    return forest(ax, labels, {"": intervals}, table.title, table.null, ", ".join(table.keys))


def draw_estimates(
    table: EstimateTable,
    found: Mapping[str, Floats],
    x: str | None,
    ax: Any,
    observed: bool = True,
    counts: bool = False,
) -> Any:
    """`found` is the table's inference. One column lies along the axis, and the others make the
    lines."""
    along = _along(table, x)
    places = table.places()
    (ax,) = panels(ax, 1)
    key = table.keys[along]
    others = [name for name in table.keys if name != along]
    on_scale = key.is_continuous and len(key.labels) > 1
    positions = axis_values(ax, key.values) if on_scale else np.arange(len(key.labels))
    order = np.argsort(positions)
    lines = list(itertools.product(*(range(len(table.keys[name].labels)) for name in others)))
    is_curve = on_scale and len(positions) > FEW_POINTS
    source = None if table.of_coefficients else encoding_of(table.model).inputs.get(along)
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
        own = {name: each[rows[order]] for name, each in found.items()}
        at = positions[order]
        if not is_curve and at.dtype.kind != "M":
            # Side by side, so that the bars do not hide each other.
            at = at + (k - (len(lines) - 1) / 2) * (
                0.012 * np.ptp(at) if on_scale else 0.3 / len(lines)
            )
        for prefix, strength in [("band_", 0.12), ("", 0.22)]["band_lower" not in found :]:
            ends = own[f"{prefix}lower"], own[f"{prefix}upper"]
            if is_curve:
                ax.fill_between(at, *ends, color=colour, alpha=strength, lw=0)
            else:
                ax.vlines(
                    at, *ends, color=colour, alpha=0.5 if prefix else 1, lw=1 if prefix else 2
                )
        name = ", ".join(table.keys[name].labels[level] for name, level in line.items())
        style = "-" if is_curve else "o-" if on_scale or counts else "o"
        (entries[name],) = ax.plot(at, own["estimate"], style, color=colour, ms=5)
        seen = _observed(table, along, line) if source and (observed or counts) else None
        if counts and (seen is None or key.is_contrast):
            raise UnsupportedError("counts=True is for the means of one fit that has its rows.")
        if seen and source and counts:
            _write_counts(
                ax,
                seen,
                source.kept(as_column(along, key.values)),
                positions,
                len(lines) - 1 - k,
                colour,
            )
        if (
            seen
            and source
            and observed
            and table.shows_means
            and on_scale
            and "offset" not in table.model.reader.roles
        ):
            _draw_observed_means(ax, seen, source, key, colour)
    if table.null is not None:
        ax.axhline(table.null, color="0.4", lw=0.8, zorder=0)
    if table.null == 1:
        log_axis(ax.yaxis)
    if counts:
        _make_room_below(ax, 0.06 * len(lines))
    elif (
        source
        and observed
        and is_curve
        and key.is_contrast
        and (seen := _observed(table, along, {}))
    ):
        _make_room_below(ax, HISTOGRAM_HEIGHT)
        _draw_distribution(ax, seen, source, key)
    if not on_scale:
        ax.set_xticks(positions, key.labels, **PLAIN)
        ax.set_xlim(-0.5, len(positions) - 0.5)
    if len(entries) > 1:
        legend(ax, entries, ", ".join(others))
    base = f" (against {key.labels[0].rpartition(' ')[2]})" if key.is_contrast and on_scale else ""
    label(
        ax,
        along + base + " (with the numbers observed)" * counts,
        table.title,
        next(iter(entries)) if len(entries) == 1 else "",
    )
    return ax


def draw_means(
    model: FittedModel,
    term: str | None,
    ax: Any,
    alpha: float,
    simultaneous: bool,
    variance: VarianceType,
) -> Any:
    """A panel for each smooth, with a line for each level of its `by`. With no smooth, one over
    time."""
    terms = list((model.encoder or model.basis).terms.smooths)
    time = model.reader.roles.sources.get("time")
    if not (terms or term) and time in encoding_of(model).inputs:
        wanted = [[str(time)]]
    else:
        if term or not terms:
            named = model.drawn[find_curves(model, term)[0]].term.name
            terms = [each for each in terms if named.startswith(each.name)]
        wanted = [_columns_of(model, each) for each in terms]
    axes = panels(ax, len(wanted))
    for own, by in zip(axes, wanted):
        asked = Asked(
            by=by, at=None, over="rows", scale="response", covariates="sampled", data=None
        )
        table = marginal_table(model, asked, variance)
        draw_estimates(table, table.inference(alpha, simultaneous), by[-1], own)
    return returned(axes)


def _columns_of(model: FittedModel, term: SmoothTerm) -> list[str]:
    """The data's columns behind any factor that a curve is by, and then behind its covariate."""
    if term.second:
        raise OptionError(
            f"{term.name} is a surface. Use marginal_means with a few values of one column."
        )
    by, covariate = [term.by or ""], [term.covariate]
    if model.encoder:
        formula = model.encoder.formula
        call = next(each for each in formula.smooths if each.name == term.name)
        by, covariate = (
            list(formula.variables[k or 0].expression.columns) for k in (call.by, call.covariate)
        )
    if len(covariate) > 1:
        raise OptionError(
            f"{term.name} is not in a plain column. Use marginal_means(column).plot()."
        )
    inputs = encoding_of(model).inputs
    extents = fitted_extents(model)
    splits = [name for name in by if term.levels and name not in covariate]
    return [
        name
        for name in splits
        if inputs[name].is_factor or len(extents[name].distinct) <= FEW_POINTS
    ] + covariate
