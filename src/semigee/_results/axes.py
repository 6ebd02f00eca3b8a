"""Axes and their labels. Every label is set as plain text, never as mathematics."""

from __future__ import annotations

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
