"""The columns that a model's terms use: as its rows keep them, and as users set them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from semigee._base.errors import DataError, ExtrapolationWarning, warn
from semigee._base.options import choice
from semigee._base.types import Array, Datatype, Floats, Mask, indices
from semigee._data.clustered.rows import Rows
from semigee._data.columns.column import Column, check_datatype, level_codes, with_iso_dates
from semigee._data.columns.containers import as_column


@dataclass(frozen=True, eq=False)
class Input:
    """It is kept in `Rows.covariates` under a `key`, or else is a `column` of `Rows.x`.

    With `levels` it is kept as their codes. Those of a factor are the fitted ones, in order.
    """

    datatype: Datatype
    key: str | None = None
    column: int | None = None
    levels: tuple[Any, ...] | None = None
    is_factor: bool = False
    zone: str | None = None

    def kept(self, column: Column) -> Floats:
        if self.levels is not None:
            return level_codes(column, self.levels)
        return (with_iso_dates(column) if self.datatype == "date" else column).numbers()

    def of_rows(self, rows: Rows) -> Floats | None:
        """None if an earlier version stored the rows without it."""
        return rows.x[:, self.column] if self.key is None else rows.covariates.get(self.key)

    def as_column(self, name: str, values: Floats) -> Column:
        if self.levels is None:
            return Column(
                name,
                values != 0 if self.datatype == "boolean" else values,
                self.datatype,
                zone=self.zone,
            )
        return Column(
            name, indices(values), "category", levels=np.fromiter(self.levels, dtype=object)
        )

    def labels(self, values: Floats) -> Array:
        return self.as_column("", values).labels()


class Encoding(Protocol):
    """Turns a model's inputs into its columns."""

    @property
    def inputs(self) -> dict[str, Input]: ...

    @property
    def couplings(self) -> list[set[str]]:
        """For each term, the inputs that it uses."""

    def columns_using(self, names: Collection[str]) -> list[int] | None:
        """The linear columns that depend on these inputs; None if more than those may."""

    def encode(
        self, columns: Mapping[str, Column], n_rows: int
    ) -> tuple[Floats, dict[str, Floats]]:
        """The linear columns without the intercept, and the smooths' covariates."""


def read_points(name: str, at: Any, datatype: str) -> Floats:
    """Points of a covariate of this type, as numbers. Dates may be written as text."""
    column: Column = as_column(name, [at] if np.ndim(at) == 0 else at)
    if datatype == "date" and column.datatype == "text":
        try:
            column = as_column(name, column.labels().astype("datetime64[us]"))
        except ValueError:
            raise DataError(f"Write the dates for {name!r} as in '2024-01-31'.") from None
    check_datatype(column, datatype)
    return column.numbers()


def beyond(values: Floats, limits: tuple[float, float], name: str, extrapolate: str) -> Mask:
    """The values to blank. Those outside a smooth's range are otherwise refused or warned of."""
    rule = choice("extrapolate", extrapolate, ("linear", "raise", "nan"))
    low, high = limits
    slack = 1e-9 * (high - low)
    outside = (values < low - slack) | (values > high + slack)
    if rule != "nan" and outside.any():
        text = (
            f"{outside.sum()} of the values of {name!r}, such as {values[np.argmax(outside)]:g}, "
            f"lie outside the fitted range of {low:g} to {high:g}."
        )
        if rule == "raise":
            raise DataError(f"{text} Use extrapolate='linear' or 'nan' to allow them.")
        warn(f"{text} The curve is extended in a straight line.", ExtrapolationWarning)
    return outside & (rule == "nan")
