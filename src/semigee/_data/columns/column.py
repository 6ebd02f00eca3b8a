"""One column, as numbers or as codes of levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from semigee._base.errors import DataError, suggestion
from semigee._base.types import Array, Datatype, Floats, Indices, Mask, indices, ranks_in
from semigee._core.linalg import sum_of_squares
from semigee._data.columns.labels import are_iso_dates, check_labels, not_numbers, tidied

DAY = np.timedelta64(1, "D")
# Squares of products of larger numbers would overflow.
LARGEST = 1e100
EPOCH = np.datetime64("1970-01-01")

# Every decimal of this many digits survives being held in single precision.
SINGLE_DIGITS = 6


@dataclass
class Column:
    """Dates and durations are in days, and dates in UTC if they had a `zone`.

    Text, categories and combinations of ids hold codes into `levels`, which are sorted unless
    they are a category's. Values at missing rows are arbitrary. `positions` gives each row's place
    in the caller's data, for messages. A transform such as bs() gives a matrix, with `fields`.
    """

    name: str
    values: Array
    datatype: Datatype = "number"
    missing: Mask | None = None
    levels: Array | None = None
    positions: Indices | None = None
    ordered: bool = False
    zone: str | None = None
    fields: tuple[str, ...] | None = None
    is_partly_labelled: bool = False  # its categories were numbers, of which some had a label
    # Whether it is known that its values `are_ordinary`. No field, so that `replace` forgets it.
    is_checked = False

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Indices | None) -> Column:
        """These rows, which must be complete; all of them for None."""
        if rows is None:
            return self
        positions = rows if self.positions is None else self.positions[rows]
        return replace(self, values=self.values[rows], missing=None, positions=positions)

    def copied(self) -> Column:
        """With arrays that the caller does not share."""
        found = object.__new__(Column)
        found.__dict__ = {
            name: value.copy() if type(value) is np.ndarray else value
            for name, value in vars(self).items()
        }
        return found

    def with_missing(self, missing: Mask) -> Column:
        if not np.count_nonzero(missing):
            return self
        return replace(self, missing=missing if self.missing is None else missing | self.missing)

    def position(self, row: Any) -> int:
        return int(row if self.positions is None else self.positions[row])

    def labels(self) -> Array:
        """The values as the caller would recognize them."""
        if self.levels is not None:
            return self.levels[self.values]
        return from_days(self.values, self.datatype)

    def used_levels(self) -> Array:
        """The distinct values, in order."""
        if self.levels is None:
            return coded(self)[0]
        # The first rows often have them all.
        for codes in (self.values[: 50 * len(self.levels)], self.values):
            is_used = np.bincount(codes, minlength=len(self.levels)) > 0
            if len(codes) == len(self) or is_used.all():
                break
        return self.levels[is_used]

    def numbers(self) -> Floats:
        """Finite doubles. They may share memory with the caller's array."""
        if self.levels is None:
            values = self.values
        elif self.levels.dtype.kind in "iufb":
            values = self.levels[self.values]
        else:
            raise not_numbers(self.name, self.levels)
        values = np.ascontiguousarray(values, dtype=float)
        if not (self.is_checked or are_ordinary(values)):
            self.require(np.abs(values) < LARGEST, values, "finite numbers, below 1e100 in size")
        return values

    def require(self, holds: Mask, values: Array, needs: str) -> None:
        """Names the first row at which a condition fails."""
        if not holds.all():
            row = np.argwhere(~holds)[0]
            raise DataError(
                f"{self.name!r} is {values[tuple(row)]} in row {self.position(row[0])} (counting "
                f"from 0), but needs {needs}."
            )


def suits_core(values: Array) -> bool:
    return bool(values.dtype == np.float64 and values.flags.c_contiguous and values.flags.aligned)


def are_ordinary(values: Array) -> bool:
    """Whether one quick pass shows that all are finite, and not too large. False proves nothing."""
    return suits_core(values) and sum_of_squares(values.ravel()) < LARGEST**2 / 2


def from_days(days: Array, datatype: str) -> Array:
    """Dates or durations again; other types as they are."""
    if datatype not in ("date", "duration"):
        return days
    elapsed = np.round(days * 86_400e6).astype("timedelta64[us]")
    return EPOCH + elapsed if datatype == "date" else elapsed


def as_printed(values: Array) -> Floats:
    """Doubles. A single-precision number that stands for a short decimal, such as 0.1, becomes it.

    Widening would give 0.10000000149, which lies on the wrong side of a threshold of 0.1.
    """
    wide = np.array(values, dtype=float)
    with np.errstate(all="ignore"):
        single = np.flatnonzero((wide.astype(np.float32) == wide) & (wide != np.rint(wide)))
        own = wide.flat[single]
        scale = 10 ** np.clip(SINGLE_DIGITS - 1 - np.floor(np.log10(np.abs(own))), 0, 22)
        rounded = np.rint(own * scale) / scale
    wide.flat[single] = np.where(rounded.astype(np.float32) == own, rounded, own)
    return wide


def with_iso_dates(column: Column) -> Column:
    """As dates, if it is text in the one spelling that has a single meaning: 2024-01-31."""
    if column.levels is None or column.ordered or not are_iso_dates(column.levels):
        return column
    try:
        days = (column.levels.astype("datetime64[us]") - EPOCH) / DAY
    except ValueError:
        return column
    return replace(column, values=days[column.values], datatype="date", levels=None)


def check_datatype(column: Column, fitted: str) -> None:
    """Refuses dates where the fit had numbers, and the like."""
    now, then = (
        each if each in ("date", "duration") else "number" for each in (column.datatype, fitted)
    )
    if now != then and len(column) and not (column.missing is not None and column.missing.all()):
        raise DataError(
            f"{column.name!r} held {then}s when the model was fitted, but now has the type "
            f"{column.datatype}. Convert it."
        )


def _appearance(level: Any) -> Any:
    """Equal for levels that a reader could not tell apart."""
    if isinstance(level, float):
        return as_printed(np.array([level])).item()
    return tidied(level) if isinstance(level, str) else level


def level_codes(column: Column, levels: Sequence[Any]) -> Floats:
    """Each row's place among the fitted levels."""
    distinct, codes = coded(column)
    if tuple(distinct.tolist()) == levels:
        return codes.astype(float)
    place = {level: k for k, level in enumerate(levels)}
    own = distinct.tolist()
    if not place.keys() >= set(own):
        alike = {_appearance(level): k for level, k in place.items()}
        place = {level: alike.get(_appearance(level), -1) for level in own} | place
    found = np.array([place[level] for level in own], dtype=float)[codes]
    if (found < 0).any():
        unseen = distinct.tolist()[codes[np.argmin(found)]]
        hint = suggestion(unseen, levels)
        if isinstance(unseen, str) != isinstance(levels[0], str):
            hint = f"Its type has changed: the fitted levels are like {levels[0]!r}."
        raise DataError(f"{column.name!r} has the level {unseen!r}, unseen in the fit. {hint}")
    return found


def coded(column: Column) -> tuple[Array, Indices]:
    """Levels, not all of which need occur if they are a category's, and each row's code."""
    values = column.values
    if column.levels is not None:
        return column.levels, values
    if (
        values.dtype.kind == "i"
        and len(values)
        and int(values.max()) - int(values.min()) < len(values)
    ):
        # Counting is far quicker than sorting.
        shifted = indices(values) - values.min()
        present = np.bincount(shifted) > 0
        return np.flatnonzero(present) + values.min(), indices(np.cumsum(present) - 1)[shifted]
    distinct, codes = np.unique(values, return_inverse=True)
    distinct = as_printed(distinct) if distinct.dtype == np.float32 else distinct
    return from_days(distinct, column.datatype), indices(codes)


def combination(name: str, columns: Sequence[Column]) -> Column:
    """One id for each combination of several, in the order of their values."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    missing = np.zeros(len(columns[0]), bool)
    for column in columns:
        if len(column) != len(codes):
            raise DataError(f"The columns of {name} have different lengths.")
        if column.missing is not None:
            missing |= column.missing
    filled = [
        replace(column, values=np.where(missing, column.values[missing.argmin()], column.values))
        if missing.any()
        else column
        for column in columns
    ]
    for column in [] if missing.all() else filled:
        _, own = coded(Column(name, sort_keys(column)))
        _, codes = coded(Column(name, codes * (own.max() + 1) + own))
    examples = np.zeros(codes.max(initial=0) + 1, dtype=np.int64)
    examples[codes] = np.arange(len(codes))
    parts = [] if missing.all() else [each.take(examples).labels().tolist() for each in filled]
    levels = np.fromiter(zip(*parts) if parts else [()], dtype=object)
    return Column(name, codes, "combination", levels=levels).with_missing(missing)


def sort_keys(groups: Column) -> Array:
    """Numbers that order the clusters by the value of their ids, however those are stored."""
    keys = groups.values
    if groups.levels is not None:
        if groups.datatype != "combination":
            check_labels(groups.name, groups.used_levels())
        if groups.datatype == "category":
            keys = ranks_in(indices(np.argsort(groups.levels)))[keys]
    elif keys.dtype.kind == "f" and len(keys):
        largest = np.abs(groups.numbers()).max()
        if largest >= 2.0 ** (np.finfo(keys.dtype).nmant + 1):
            raise DataError(
                f"{groups.name!r} holds ids too large for {keys.dtype}, so different ids may have "
                "merged. Read them as integers or text."
            )
    return keys
