"""Lays out results as text, as HTML and as pandas objects."""

from __future__ import annotations

import functools
import html
import math
import textwrap
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from semigee._base.stored import Stored

WIDTH = 88


class Section(NamedTuple):
    """The first of the `header` titles the column of names."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


def number(value: Any) -> str:
    """Four significant digits, or more before the point; text as it is."""
    if not isinstance(value, float):
        return str(value)
    if not math.isfinite(value) or value == 0:
        return f"{value:g}"
    if not 1e-4 <= abs(value) < 1e7:
        return f"{value:.3e}"
    return f"{value:.{max(3 - math.floor(math.log10(abs(value))), 0)}f}"


def p_value(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


class Summary(str, Stored):
    """Text that prints as a table, and shows as one in a notebook."""

    _parts: tuple[Any, ...]

    @functools.cached_property
    def _html(self) -> str:
        return _markup(*self._parts)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summary_of(text: str, markup: str) -> Summary:
    summary = Summary(text)
    summary._html = markup
    return summary


def report(
    title: str, facts: Sequence[tuple[str, Any]], sections: Sequence[Section], notes: Sequence[str]
) -> Summary:
    sections = [section for section in sections if section.rows]
    indent = max((len(name) for name, _ in facts), default=0) + 2
    blocks = [
        "\n".join([title, *(f"{name + ':':<{indent}}{number(value)}" for name, value in facts)])
    ]
    blocks += map(_text_table, sections)
    blocks += (_wrapped(f"Note: {note}") for note in notes)
    summary = Summary("\n\n".join(blocks))
    summary._parts = title, facts, sections, notes
    return summary


def _wrapped(text: str) -> str:
    fits = len(text) <= WIDTH and text.isprintable()
    return text if fits else textwrap.fill(text, WIDTH, subsequent_indent="  ")


def _markup(
    title: str, facts: Sequence[tuple[str, Any]], sections: Sequence[Section], notes: Sequence[str]
) -> str:
    parts = [f"<p><b>{html.escape(title)}</b></p>", _html_table(None, facts)]
    parts += (_html_table(*section) for section in sections)
    parts += (f"<p>Note: {html.escape(note)}</p>" for note in notes)
    # These classes stop notebooks from reading dollar signs in names as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _text_table(section: Section) -> str:
    cells = [list(section.header), *([number(cell) for cell in row] for row in section.rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in cells
    ]
    return "\n".join([lines[0], "-" * len(lines[0]), *lines[1:]])


def _html_table(header: Sequence[str] | None, rows: Sequence[Sequence[Any]]) -> str:
    def line(row: Sequence[Any], tag: str) -> str:
        name, *rest = (html.escape(number(cell)) for cell in row)
        cells = "".join(f"<{tag}>{cell}</{tag}>" for cell in rest)
        return f'<tr><th style="text-align:left">{name}</th>{cells}</tr>'

    head = f"<thead>{line(header, 'th')}</thead>" if header else ""
    return f"<table>{head}<tbody>{''.join(line(row, 'td') for row in rows)}</tbody></table>"


def level_label(value: Any) -> str:
    """A level, a time or a date, as briefly as it can be written."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, "auto"))
    if isinstance(value, np.timedelta64):
        return f"{value / np.timedelta64(1, 'D'):g} days"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


@functools.lru_cache(maxsize=64)
def _index(names: tuple[str, ...]) -> Any:
    import pandas as pd

    return pd.Index(list(names))


def _labels(names: Any) -> Any:
    """pandas takes longer to make an index of text than a small model takes to fit."""
    is_text = type(names) is list and 0 < len(names) < 5000 and set(map(type, names)) == {str}
    return _index(tuple(names)).view() if is_text else names


def labelled(values: Any, names: Any, columns: Any = None) -> Any:
    """A new Series, or with `columns` a new DataFrame."""
    import pandas as pd

    if columns is None:
        index = _labels(names)
        is_plain = type(values) is np.ndarray and values.dtype.kind == "f" and index is not names
        if is_plain and values.shape == (len(names),) and (make := _series_maker()):
            return make(values.copy(), index)
        return pd.Series(values, index, copy=True)
    if isinstance(values, dict) and type(names) is range and _from_blocks():
        blocks = _blocks([values[name] for name in columns], len(names))
        if blocks:
            header = _labels(columns)
            header = header if isinstance(header, pd.Index) else pd.Index(header)
            return _from_blocks()(blocks, pd.RangeIndex.from_range(names), header)
    return pd.DataFrame(values, _labels(names), _labels(columns), copy=True)


@functools.cache
def _series_maker() -> Callable[[Any, Any], Any] | None:
    """A way to make a Series that skips pandas' checks, if this pandas gives the same by it."""
    import pandas as pd

    usual = pd.Series([0.0], ["a"])

    def make(values: Any, index: Any) -> Any:
        return usual._constructor_from_mgr(usual._mgr.from_array(values, index), [index])

    try:
        found = make(np.zeros(1), usual.index)
        return make if found.equals(usual) and vars(found).keys() == vars(usual).keys() else None
    except (AttributeError, TypeError):
        return None


@functools.cache
def _from_blocks() -> Any:
    """From pandas 3 on, a way to make a frame that skips its guessing of types."""
    try:
        from pandas.api.internals import create_dataframe_from_blocks
    except ImportError:
        return None
    return create_dataframe_from_blocks


def _blocks(columns: list[Any], n_rows: int) -> list[tuple[Any, Any]]:
    """Copies of the columns as pandas holds them; none unless all are numbers or text."""
    blocks = []
    places = defaultdict(list)
    for k, column in enumerate(columns):
        if type(column) is np.ndarray and column.dtype.kind in "fib" and column.shape == (n_rows,):
            places[column.dtype].append(k)
        elif (text := _labels(column)) is not column and text.dtype != "O" and len(text) == n_rows:
            blocks.append((text.array.copy(), np.array([k])))
        else:
            return []
    return blocks + [
        (np.array([columns[k] for k in own]), np.array(own)) for own in places.values()
    ]
