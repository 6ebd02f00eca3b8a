"""Frames and matrices of any library, as named columns that are read only when used."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from semigee._base.errors import DataError, DataWarning, UnsupportedError, suggestion, warn
from semigee._base.options import choice
from semigee._base.types import Array, Floats, Indices
from semigee._data.columns.column import LARGEST, Column
from semigee._data.columns.containers import as_column, labels_of, library_of


def is_dask(data: Any) -> bool:
    """Whether this is a Dask collection, without importing Dask."""
    return hasattr(type(data), "__dask_graph__") and data.__dask_graph__() is not None


class Table:
    """Columns by name, from a pandas or polars frame, an Arrow table or a mapping.

    `index` is that of a pandas frame, or of the first Series in a mapping.
    """

    def __init__(self, data: Any) -> None:
        library = library_of(data)
        self._in_index: list[Any] = []
        self._read: dict[Any, Column] = {}
        self.index = None
        self._by_place = None
        self._is_mapping = library != "pandas" and isinstance(data, Mapping)
        if self._is_mapping:
            self.names = list(data)
            self.index = first_index(data.values())
        elif library == "pandas" and hasattr(type(data), "columns"):
            self.index = data.index
            self.names = labels_of(data.columns)
            self._in_index = [name for name in self.index.names if name and name not in self.names]
            self.names += self._in_index
            if type(data).__module__.startswith("pandas"):
                # Making a Series of each column would take longer than a small fit.
                self._by_place = getattr(data, "_get_column_array", None)
        elif is_dask(data):
            raise UnsupportedError("This method takes no Dask input. Call .compute() on it first.")
        elif library == "pyarrow" and hasattr(data, "column_names"):
            self.names = list(data.column_names)
        elif isinstance(data, np.ndarray) and data.dtype.names:
            self.names = list(data.dtype.names)
        else:
            import narwhals as nw

            try:
                data = nw.from_native(data, eager_only=True)
            except TypeError:
                raise DataError(
                    "data must be a pandas or polars DataFrame, an Arrow table or a dict of "
                    f"columns, not {type(data).__name__}. Collect a lazy frame first."
                ) from None
            self.names = list(data.columns)
        self._data = data
        self._places = dict(zip(self.names, range(len(self.names))))
        self._repeated: Collection[Any] = ()
        if len(self._places) < len(self.names):
            self._repeated = {name for name, count in Counter(self.names).items() if count > 1}

    @property
    def own_names(self) -> list[Any]:
        """The names of the columns, without the levels of an index."""
        return [name for name in self.names if name not in self._in_index]

    def column(self, name: Any) -> Column:
        if name not in self._read:
            self._read[name] = as_column(str(name), self._source(name))
        return self._read[name]

    def copy_of(self, name: Any) -> Column:
        """A column that the caller does not share. Any NaN of a plain array is not yet marked."""
        if name not in self._read:
            values = self._source(name)
            if type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "fi":
                return Column(name, values.copy())
            self._read[name] = as_column(name, values)
        return self._read[name].copied()

    def _source(self, name: Any) -> Any:
        if name not in self._places:
            raise missing_column(name, self.names)
        if name in self._repeated:
            raise DataError(f"The data has several columns named {name!r}. Rename all but one.")
        if name in self._in_index:
            return self._data.index.get_level_values(name)
        values = self._by_place(self._places[name]) if self._by_place else self._data[name]
        if self._is_mapping:
            check_order(str(name), values, self.index)
        return values

    def floats(self, names: list[Any]) -> Floats | None:
        """These columns in one step, if pandas has them as plain numbers; else None."""
        single = self._places.keys() - {*self._repeated, *self._in_index}
        if self.index is None or self._is_mapping or not single.issuperset(names):
            return None
        part = self._data[names]
        is_plain = all(
            isinstance(each, np.dtype) and each.kind in "fiu" for each in set(part.dtypes)
        )
        return np.array(part.to_numpy(), float, order="C") if is_plain else None

    def add(self, name: str, values: Any) -> str:
        """Makes an array available under a name, or a variant of it that is free."""
        while name in self.names:
            name += "_"
        self.names.append(name)
        self._read[name] = as_column(name, values)
        return name

    def frozen(self) -> Table:
        """The columns that have been read, safe from later changes to the caller's data."""
        return table_of({name: column.copied() for name, column in self._read.items()}, self.index)

    def __len__(self) -> int:
        if self._is_mapping:
            first = next(iter(self._data), None)
            if first is not None and not hasattr(self._data[first], "__len__"):
                raise DataError(f"{first!r} must be a column of values, not a single one.")
            return 0 if first is None else len(self._data[first])
        return len(self._data)


def table_of(columns: dict[Any, Column], index: Any) -> Table:
    table = Table(columns)
    table.index = index
    return table


def first_index(sources: Iterable[Any]) -> Any:
    """The index of the first of these that is a pandas Series or DataFrame; else None."""
    labelled = (each for each in sources if library_of(each) == "pandas" and hasattr(each, "loc"))
    return next((each.index for each in labelled), None)


def check_order(name: str, values: Any, index: Any) -> None:
    """Warns of a Series or frame that has the data's rows, by their labels, in another order."""
    own = None if index is None else first_index([values])
    if own is None or len(own) != len(index) or own.equals(index):
        return
    if own.nlevels == index.nlevels and own.isin(index).all() and index.isin(own).all():
        warn(
            f"{name} has the same index as the data, but in another order. Rows are matched by "
            "position, not by index. Give a column's name, or put both in one order.",
            DataWarning,
        )


def missing_column(name: Any, names: list[Any]) -> DataError:
    """The error for an absent column, with a guess at why the file was misread."""
    words = list(map(str, names))
    hint = suggestion(name, words)
    unnamed = sum(word.startswith(("Unnamed", "_duplicated")) or not word for word in words)
    if len(words) <= 2 and any(mark in word for word in words for mark in ";\t|,"):
        hint = f"It has only {words!r}: read the file with the separator that it uses."
    elif unnamed > 1 or (len(words) == 1 and str(name) not in words[0]):
        hint += " If the file has a title above its header, skip that line when reading it."
    return DataError(f"The data has no column {name!r}. {hint}")


def complete_rows(columns: Iterable[Column], n_rows: int, missing: str) -> Indices | None:
    """The positions at which no column is missing; None if that is all of them."""
    raises = choice("missing", missing, ("drop", "raise")) == "raise"
    absent = None
    for column in columns:
        if len(column) != n_rows:
            raise DataError(
                f"{column.name!r} has {len(column)} values, but the data has {n_rows} rows."
            )
        if column.missing is None:
            continue
        if raises:
            raise DataError(
                f"{column.name!r} is missing in row {np.argmax(column.missing)} (counting from 0). "
                "Use missing='drop' to leave such rows out."
            )
        absent = column.missing if absent is None else absent | column.missing
    return None if absent is None else np.flatnonzero(~absent)


def require_rows(columns: Iterable[Column], n_rows: int, kept: Indices | None) -> None:
    """Refuses data with nothing left to fit."""
    if n_rows == 0:
        raise DataError("The data has no rows.")
    if kept is not None and len(kept) == 0:
        counts = {c.name: int(c.missing.sum()) for c in columns if c.missing is not None}
        worst = max(counts, key=counts.__getitem__)
        raise DataError(
            f"No rows are left once missing values and zero weights are dropped: {worst!r} "
            f"rules out {counts[worst]} of the {n_rows}."
        )


# From this many, pandas hands columns over faster together than one by one.
MANY_COLUMNS = 10


def as_matrix(name: str, values: Any) -> tuple[Array, list[str] | None]:
    """A two-dimensional array of numbers with NaN where missing, and a frame's column names."""
    if type(values) is np.ndarray and values.ndim == 2 and values.dtype.kind in "fiub":
        return values, None
    if library_of(values) == "scipy" and hasattr(values, "toarray"):
        return values.toarray(), None
    if hasattr(values, "columns"):
        table = Table(values)
        own = table.own_names
        return named_columns(table, own), list(map(str, own))
    if library_of(values) in ("pandas", "polars", "pyarrow"):
        return as_matrix(name, _filled(as_column(name, values))[:, None])
    array = values if isinstance(values, np.ndarray) else np.asarray(values, dtype=object)
    if array.ndim not in (1, 2):
        raise DataError(f"{name} must be a dense matrix, but has shape {array.shape}.")
    array = array.reshape(len(array), -1) if array.ndim == 1 and len(array) else array
    columns = [as_column(f"{name}[:, {k}]", column) for k, column in enumerate(array.T)]
    return side_by_side(columns, len(values)), None


def named_columns(table: Table, names: list[Any], finite: bool = True) -> Floats:
    """Unless they must be `finite`, infinite values are left for the caller to judge."""
    matrix = table.floats(names) if len(names) >= MANY_COLUMNS else None
    if matrix is None or (finite and (np.abs(matrix) >= LARGEST).any()):
        return side_by_side([table.column(name) for name in names], len(table), finite)
    return matrix


def side_by_side(columns: Sequence[Column], n_rows: int, finite: bool = True) -> Floats:
    matrix = np.full((n_rows, len(columns)), np.nan)
    for out, column in zip(matrix.T, columns):
        out[:] = _filled(column, finite)
    return matrix


def _filled(column: Column, finite: bool = True) -> Floats:
    if not finite and column.values.dtype.kind == "f":
        return (
            column.values
            if column.missing is None
            else np.where(column.missing, np.nan, column.values)
        )
    if column.missing is None:
        return column.numbers()
    values = np.full(len(column), np.nan)
    values[~column.missing] = column.take(np.flatnonzero(~column.missing)).numbers()
    return values


def as_columns(name: str, values: Any) -> Any:
    """Something to slice by columns. An array, maybe larger than memory, stays as it is."""
    if is_dask(values):
        raise UnsupportedError(f"{name} cannot be a Dask collection here. Call .compute() on it.")
    if hasattr(values, "columns"):
        return named_columns(Table(values), Table(values).own_names, finite=False)
    if len(getattr(values, "shape", ())) != 2:
        return as_matrix(name, values)[0]
    return values
