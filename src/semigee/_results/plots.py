"""Pictures of a fit."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from semigee._base.errors import DataError, OptionError, UnsupportedError
from semigee._base.options import flag, whole
from semigee._base.types import Array, indices
from semigee._data.clustered.rows import has_id
from semigee._data.columns.column import from_days
from semigee._inference.fitted import FittedModel
from semigee._inference.variance.types import VarianceType
from semigee._results import curves, diagnostics, prediction
from semigee._results.axes import axis_values, forest, label, legend, panels, returned
from semigee._results.inference import inference_table, listed_coefficients
from semigee._results.report import level_label

MOST_POINTS = 5000
# A surface is left blank this far from any row, with each covariate's range as 1.
TOO_FAR = 0.1


def _thinned(count: int, most: int = MOST_POINTS) -> Array:
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def _rug(ax: Any, model: FittedModel, index: int) -> None:
    term = model.drawn[index].term
    try:
        values = model.data.rows().covariates.get(term.covariate)
    except UnsupportedError:
        return
    if values is not None:
        x = axis_values(ax, from_days(np.sort(values)[_thinned(len(values), 600)], term.datatype))
        ax.plot(
            x,
            np.full(len(x), 0.015),
            "|",
            color="0.3",
            alpha=0.3,
            transform=ax.get_xaxis_transform(),
        )


def _panel_names(model: FittedModel, term: str | None) -> list[str]:
    """A term's curves share a panel, but each surface needs its own."""
    specs = (
        [model.drawn[index] for index in curves.find_curves(model, term)] if term else model.drawn
    )
    return list(
        dict.fromkeys(
            spec.name if spec.term.second or (term and len(specs) == 1) else spec.term.name
            for spec in specs
        )
    )


def _surface(ax: Any, model: FittedModel, index: int, options: Mapping[str, Any]) -> None:
    spec = model.drawn[index]
    block = model.basis.blocks[index]
    grids = [np.linspace(*limits, 60) for limits in block.ranges]
    points = np.column_stack([each.ravel() for each in np.meshgrid(*grids)])
    values = model.curve(index, points, options["derivative"], options["intercept"]).value
    if model.data.has_rows and model.data.is_local:
        rows = model.expanded(model.data.rows())
        low, high = np.array(block.ranges).T
        seen = (block.points(rows)[spec.multiplier(rows) != 0] - low) / (high - low)
        seen = np.where(
            [bool(margin.options.period) for margin in spec.term.margins], seen % 1, seen
        )
        distances = scipy.spatial.KDTree(seen[_thinned(len(seen), 10 * MOST_POINTS)]).query(
            (points - low) / (high - low)
        )[0]
        values = np.where(distances > TOO_FAR, np.nan, values)
    x, z = (from_days(grid, margin.datatype) for grid, margin in zip(grids, spec.term.margins))
    z = z / np.timedelta64(1, "D") if z.dtype.kind == "m" else z
    filled = ax.contourf(axis_values(ax, x), z, values.reshape(60, 60), levels=12)
    ax.contour(filled, colors="k", linewidths=0.4, linestyles="solid")
    ax.figure.colorbar(filled, ax=ax)
    label(ax, spec.term.covariate, str(spec.term.second), spec.name)


def smooths(model: FittedModel, term: str | None, ax: Any, rug: bool, **options: Any) -> Any:
    shown = [("", model)] if term is not None else list(model.regressions.items())
    wanted = [(title, part, name) for title, part in shown for name in _panel_names(part, term)]
    if not wanted:
        return coefficients(model, ax, options["alpha"], options["variance"])
    axes = panels(ax, len(wanted))
    for ax, (title, part, name) in zip(axes, wanted):
        model = part
        lines = {}
        found = curves.find_curves(model, name)
        if model.drawn[found[0]].term.second:
            _surface(ax, model, found[0], options)
            continue
        for index in found:
            spec = model.drawn[index]
            at = from_days(np.linspace(*model.drawn_range(index), curves.GRID), spec.term.datatype)
            table = curves.smooth_table(model, spec.name, at, extrapolate="linear", **options)
            x = axis_values(ax, table["x"])
            (line,) = ax.plot(x, table["estimate"].to_numpy())
            ax.fill_between(
                x, table["lower"], table["upper"], color=line.get_color(), alpha=0.2, lw=0
            )
            if options["simultaneous"]:
                ax.plot(
                    x,
                    table[["band_lower", "band_upper"]].to_numpy(),
                    "--",
                    color=line.get_color(),
                    lw=0.8,
                )
            lines[
                ""
                if spec.level is None or not spec.term.levels
                else level_label(spec.term.levels[spec.level])
            ] = line
        if len(lines) > 1:
            legend(ax, lines, str(spec.term.by).removesuffix(" (levels)"))
        if flag("rug", rug):
            _rug(ax, model, found[0])
        y = spec.term.name if model.basis.specs else "coefficient"
        y = f"derivative {options['derivative']} of {y}" if options["derivative"] else y
        label(ax, spec.term.covariate, y, title if len(shown) > 1 else "")
    return returned(axes)


def coefficients(model: FittedModel, ax: Any, alpha: float, variance: VarianceType) -> Any:
    names = model.basis.names
    shown = [k for k in listed_coefficients(model)[0] if names[k] != "Intercept"] or [0]
    table = inference_table(model.coefficients().take(indices(shown)), variance, alpha)
    intervals = np.array([table[name] for name in ("estimate", "lower", "upper")])
    return forest(ax, [names[k] for k in shown], {"": intervals}, "estimate", 0.0)


def residual_checks(model: FittedModel, ax: Any) -> Any:
    mean, pearson, whitened = (
        diagnostics.residuals(model, k) for k in ("mean", "pearson", "whitened")
    )
    axes = panels(ax, 3)
    some = _thinned(len(mean))
    dots = {"ms": 3, "alpha": 0.4, "mew": 0}
    axes[0].plot(mean[some], pearson[some], "o", **dots)
    axes[0].axhline(0, color="0.3", lw=0.8)
    label(axes[0], "fitted mean", "Pearson residual")
    axes[1].plot(
        scipy.special.ndtri((some + 0.5) / len(mean)), np.sort(whitened)[some], "o", **dots
    )
    axes[1].axline((0, 0), slope=1, color="0.3", lw=0.8)
    label(axes[1], "normal quantile", "whitened residual")
    later = np.flatnonzero(model.data.rows().layout.place_in_cluster())
    later = later[_thinned(len(later))]
    axes[2].plot(whitened[later - 1], whitened[later], "o", **dots)
    label(axes[2], "previous whitened residual", "whitened residual")
    return returned(axes)


def variogram(model: FittedModel, ax: Any, bins: int, max_lag: float | None) -> Any:
    (ax,) = panels(ax, 1)
    table = diagnostics.variogram(model, bins, max_lag)
    sample = ax.scatter(
        table["lag"], table["sample"], 10 + 70 * table["pairs"] / table["pairs"].max()
    )
    (fitted,) = ax.plot(table["lag"], table["fitted"], color="C1")
    ax.set_ylim(bottom=0)
    legend(ax, {"residuals": sample, model.covariance.name: fitted})
    label(ax, "lag", "semivariance")
    return ax


def cross_validation(model: FittedModel, ax: Any) -> Any:
    if not model.traces:
        raise OptionError("This fit chose no knots, penalty or bandwidth by a score.")
    axes = panels(ax, len(model.traces))
    for ax, (name, trace) in zip(axes, model.traces.items()):
        ax.plot(trace.candidates, trace.scores, "o-", ms=4)
        ax.axvline(trace.chosen, color="0.4", ls="--", lw=0.8)
        ax.set_xscale("linear" if trace.parameter == "knots" else "log")
        best = trace.scores.min()
        typical = np.median(trace.scores[np.isfinite(trace.scores)])
        if best < typical and trace.scores.max() > best + 20 * (typical - best):
            ax.set_ylim(2 * best - typical, best + 20 * (typical - best))
        label(ax, trace.parameter, f"{trace.criterion} score", name)
    return returned(axes)


def correlation(model: FittedModel, ax: Any, bandwidth: float | None) -> Any:
    table = diagnostics.correlation_surface(model, None, bandwidth)
    size = round(len(table) ** 0.5)
    axes = panels(ax, 2)
    lowest = min(table["estimate"].min(), 0)
    for ax, column, title in zip(
        axes, ("estimate", "fitted"), ("residuals", model.covariance.name)
    ):
        grid = axis_values(ax, table["t"][:size])
        mesh = ax.pcolormesh(
            grid, grid, table[column].to_numpy().reshape(size, size), vmin=max(lowest, -1), vmax=1
        )
        label(ax, "time", "time", title)
    ax.figure.colorbar(mesh, ax=axes, label="correlation")
    return returned(axes)


def forecasts(
    model: FittedModel, new: Any, history: Any, ax: Any, subjects: int, **options: Any
) -> Any:
    table = prediction.forecast(model, new, history, extrapolate="linear", **options)
    rows = model.reader.read(new, prediction.FORECAST_ROLES)[0]
    past = (
        None
        if history is None
        else model.reader.read(history, (*prediction.FORECAST_ROLES, "response"))[0]
    )
    if rows.layout.time is None or not len(rows):
        raise OptionError("A plot of forecasts needs complete new rows, and a fit with time=.")
    values = table.to_numpy() if rows.positions is None else table.to_numpy()[rows.positions]
    roles = model.reader.roles
    axes = panels(ax, min(rows.layout.n_clusters, whole("subjects", subjects, 1, 100)))
    observed = {} if past is None else {"history": (past, "k")}
    with contextlib.suppress(DataError):
        observed["held out"] = (
            model.reader.read(new, (*prediction.FORECAST_ROLES, "response"))[0],
            "none",
        )
    for cluster, ax in enumerate(axes):
        entries = {}
        own = slice(*rows.layout.starts[cluster : cluster + 2])
        subject = rows.layout.ids[cluster]
        x = axis_values(ax, from_days(rows.layout.time[own], roles.time_type))
        mean, _, lower, upper = values[own].T
        if len(x) > 12:
            (entries["forecast"],) = ax.plot(x, mean)
            ax.fill_between(x, lower, upper, alpha=0.2, lw=0)
        else:
            entries["forecast"] = ax.errorbar(
                x, mean, yerr=[mean - lower, upper - mean], fmt="o-", ms=4, capsize=2
            )
        for name, (own_rows, face) in observed.items():
            seen = np.repeat(has_id(own_rows.layout.ids, subject), own_rows.layout.sizes)
            times = axis_values(ax, from_days(own_rows.layout.clock()[seen], roles.time_type))
            (entries[name],) = ax.plot(times, own_rows.response[seen], "ko", ms=4, mfc=face)
        if not cluster and observed:
            legend(ax, entries)
        label(ax, roles.label("time"), model.reader.response_name, str(subject))
    return returned(axes)
