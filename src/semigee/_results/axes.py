"""Axes and their labels. Every label is set as plain text, never as mathematics."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from semigee._base.errors import OptionError
from semigee._base.types import Array

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def panels(ax: Any, count: int, per_row: int = 3) -> list[Any]:
    """The caller's axes, or those of a new figure."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if not all(hasattr(each, "plot") for each in axes):
            raise OptionError(f"ax must be matplotlib Axes, not {ax!r:.60}.")
        if len(axes) < count:
            raise OptionError(f"This plot needs {count} axes, but ax has {len(axes)}.")
        return axes[:count]
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("Plots need matplotlib: install semigee with its 'plot' extra.") from None
    columns = min(count, per_row)
    rows = -(-count // columns)
    size = (4.6 * columns, 3.5 * rows) if count > 1 else (6.0, 4.0)
    figure = plt.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def returned(axes: list[Any]) -> Any:
    """One Axes, or an array of several."""
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def label(ax: Any, x: str, y: str, title: str = "") -> None:
    ax.set_xlabel(x, **PLAIN)
    ax.set_ylabel(y, **PLAIN)
    ax.set_title(title, **PLAIN)


def legend(ax: Any, entries: dict[str, Any], title: str | None = None) -> None:
    box = ax.legend(entries.values(), list(entries), title=title, frameon=False)
    for text in (*box.get_texts(), box.get_title()):
        text.set(**PLAIN)


def axis_values(ax: Any, values: Any) -> Array:
    """Durations as days; dates as they are, with short tick labels."""
    array = np.asarray(values)
    if array.dtype.kind == "M":
        from matplotlib import dates

        ax.xaxis_date()
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    return array / np.timedelta64(1, "D") if array.dtype.kind == "m" else array


def log_axis(axis: Any) -> None:
    """For ratios, so that a halving looks as large as a doubling. The ticks are plain numbers."""
    from matplotlib import ticker

    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    low, high = axis.get_view_interval()
    steps = (1,) if high > 300 * low else (1, 2, 5) if high > 8 * low else (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(
        ticker.LogLocator(subs=steps) if high > 2.5 * low else ticker.MaxNLocator(6)
    )
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def forest(
    ax: Any,
    labels: Sequence[str],
    series: Mapping[str, Array],
    title: str,
    null: float | None,
    rows: str = "",
) -> Any:
    """A row for each label. Each series has the estimates, lower limits and upper limits."""
    is_new = ax is None
    (ax,) = panels(ax, 1)
    if is_new:
        ax.figure.set_figheight(
            float(np.clip(1.2 + len(labels) * (0.16 + 0.1 * len(series)), 2.2, 40))
        )
    entries = {}
    for k, (name, (estimate, lower, upper)) in enumerate(series.items()):
        places = np.arange(len(labels)) + (k - (len(series) - 1) / 2) * 0.6 / len(series)
        ax.hlines(places, lower, upper, color=f"C{k}", lw=2)
        (entries[name],) = ax.plot(estimate, places, "o", color=f"C{k}", ms=5)
    if null is not None:
        ax.axvline(null, color="0.4", lw=0.8, zorder=0)
    if null == 1:
        log_axis(ax.xaxis)
    ax.set_yticks(np.arange(len(labels)), labels, **PLAIN)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    if len(entries) > 1:
        legend(ax, entries)
    label(ax, title, rows)
    return ax
