"""The columns that are not terms: the response, groups, time, weights, offset and subgroups."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from semigee._base import limits
from semigee._base.errors import DataError, DataWarning, FormulaError, OptionError, warn
from semigee._base.families import MeanVariance
from semigee._base.options import real
from semigee._base.types import Array, Datatype, Floats, indices
from semigee._data.columns.column import (
    Column,
    check_datatype,
    combination,
    from_days,
    level_codes,
    with_iso_dates,
)
from semigee._data.columns.containers import as_column
from semigee._data.columns.labels import (
    check_labels,
    is_plain_number,
    looks_numeric,
    not_numbers,
    question_order,
)
from semigee._data.columns.table import Table, check_order
from semigee._data.formula.expressions import Expression
from semigee._data.formula.learning import learn
from semigee._data.formula.parser import Formula

ROLES = ("groups", "time", "weights", "offset", "sampling_weights", "subgroup")
WEIGHT_ROLES = ("weights", "sampling_weights")

# A column's name, several for groups, or None for an array.
Source: TypeAlias = str | int | tuple[str, ...] | None


@dataclass(frozen=True, eq=False)
class RoleColumns:
    """Where a fit found each role, so that new data can be read alike.

    A role may have `expressions` beside or in place of its source. Offsets add, and weights
    multiply. If the time is labels, `visits` has them in order, and they count 0, 1, ...
    """

    sources: dict[str, Source]
    expressions: dict[str, tuple[Expression, ...]] = field(default_factory=dict)
    time_type: Datatype = "number"
    visits: tuple[Any, ...] | None = None

    @classmethod
    def of(
        cls,
        given: Mapping[str, Any],
        names: Collection[Any],
        n_rows: int,
        formula: Formula | None = None,
    ) -> RoleColumns:
        """Reads the roles from the keywords of a call, on data with these columns."""
        if given.get("groups") is None:
            raise OptionError("groups must name the column of cluster ids, or be an array of them.")
        sources: dict[str, Source] = {}
        expressions: dict[str, tuple[Expression, ...]] = {}
        for role, source in given.items():
            if role not in ("groups", "subgroup") and _is_arithmetic_text(source, names):
                expressions[role] = (_parse(source, names),)
            elif role == "groups" and _are_names(source, names, n_rows):
                sources[role] = source[0] if len(source) == 1 else tuple(source)
            elif source is not None:
                sources[role] = source if _is_name(source, names) else None
        if formula and formula.offsets:
            expressions["offset"] = expressions.get("offset", ()) + formula.offsets
        if formula and formula.trials:
            expressions["weights"] = (*expressions.get("weights", ()), formula.trials)
        return cls(sources, expressions)

    def __contains__(self, role: str) -> bool:
        return role in self.sources or role in self.expressions

    def label(self, role: str) -> str:
        source = (
            self.expressions[role][0].label if role in self.expressions else self.sources.get(role)
        )
        return role if source is None else str(source)

    def columns_of(self, role: str) -> list[Any]:
        """Those that new data needs for a role. One that was an array goes by the role's own
        name."""
        source = self.sources.get(role, ())
        own = source if isinstance(source, tuple) else [role if source is None else source]
        return [*own, *(name for each in self.expressions.get(role, ()) for name in each.columns)]

    def is_in(self, role: str, table: Table) -> bool:
        return all(name in table.names for name in self.columns_of(role))

    @property
    def inputs(self) -> list[str]:
        """The columns that the expressions use."""
        return [name for each in self.expressions.values() for e in each for name in e.columns]

    def read(self, table: Table, given: Mapping[str, Any]) -> dict[str, Column]:
        """Each role's own source, as yet with its missing values."""
        columns = {}
        for role, source in self.sources.items():
            if source is None:
                columns[role] = array_role(role, given[role], len(table), table.index)
            elif isinstance(source, tuple):
                columns[role] = combination(", ".join(source), list(map(table.column, source)))
            else:
                columns[role] = table.column(source)
        return {
            role: without_zeros(each) if role in WEIGHT_ROLES else each
            for role, each in columns.items()
        }

    def only(self, wanted: Collection[str]) -> RoleColumns:
        sources = {role: source for role, source in self.sources.items() if role in wanted}
        return replace(
            self,
            sources=sources,
            expressions={role: each for role, each in self.expressions.items() if role in wanted},
        )

    def for_new(
        self, table: Table, wanted: Collection[str], given: Mapping[str, Any]
    ) -> RoleColumns:
        """The wanted roles as new data has them. Weights that it lacks count as 1."""
        kept = self.only(wanted)
        sources = kept.sources
        expressions = kept.expressions
        sources |= {role: role for role, source in sources.items() if source is None}
        if sources.get("weights") not in table.names:
            sources.pop("weights", None)
        if any(
            name not in table.names for e in expressions.get("weights", ()) for name in e.columns
        ):
            del expressions["weights"]
        for role, source in given.items():
            if source is not None:
                own = RoleColumns.of({"groups": (), role: source}, table.names, len(table))
                sources.pop(role, None)
                expressions = {r: e for r, e in expressions.items() if r != role} | own.expressions
                sources |= {role: own.sources[role]} if role in own.sources else {}
        for role, source in sources.items():
            if source == role and self.sources.get(role, "") is None and role not in table.names:
                raise DataError(
                    f"The fit was given {role} as an array, so the new data needs a column "
                    f"named {role!r}."
                )
        return replace(self, sources=sources, expressions=expressions)

    def learn(self, own: Mapping[str, Column], columns: Mapping[str, Column]) -> RoleColumns:
        """With what the fitted rows say, from each role's `own` source and the other columns."""
        expressions = {
            role: tuple(learn(e, columns) for e in each) for role, each in self.expressions.items()
        }
        time = (
            expressions["time"][0].evaluate(columns) if "time" in expressions else own.get("time")
        )
        if time is None:
            return replace(self, expressions=expressions) if expressions else self
        time = with_iso_dates(time)
        return replace(
            self, expressions=expressions, time_type=time.datatype, visits=_visits_of(time)
        )

    def resolve(
        self, own: Mapping[str, Column], columns: Mapping[str, Column]
    ) -> dict[str, Column]:
        """The roles of complete rows, with the expressions worked out and the times as numbers."""
        found = dict(own)
        for role, each in self.expressions.items():
            for part in (source.evaluate(columns) for source in each):
                if role in found:
                    combine = np.add if role == "offset" else np.multiply
                    part = replace(part, values=combine(found[role].numbers(), part.numbers()))
                found[role] = part
        if "time" in found and self.visits is not None:
            found["time"] = Column(found["time"].name, level_codes(found["time"], self.visits))
        elif "time" in found:
            found["time"] = with_iso_dates(found["time"])
            check_datatype(found["time"], self.time_type)
        return found

    def times(self, clock: Floats) -> Array:
        """Times as the caller would recognize them."""
        if self.visits is not None and np.isin(clock, np.arange(len(self.visits))).all():
            return np.array(self.visits, dtype=object)[indices(clock)]
        return from_days(clock, self.time_type)


def array_role(role: str, values: Any, n_rows: int, index: Any) -> Column:
    """A role that was given as values. Groups may have several columns, and an offset be a
    number."""
    if type(values) is np.ndarray and values.ndim == 1:
        return as_column(role, values)
    check_order(role, values, index)
    if role in ("offset", *WEIGHT_ROLES) and isinstance(values, numbers.Real):
        return Column(role, np.full(n_rows, real(role, values, -math.inf)))
    if role == "groups":
        if hasattr(type(values), "columns"):
            table = Table(values)
            values = [table.column(name) for name in table.own_names]
        elif isinstance(values, np.ndarray) and values.ndim == 2:
            values = [as_column(role, each) for each in values.T]
        elif isinstance(values, list | tuple) and values and np.ndim(values[0]) == 1:
            parts = values if len(values[0]) == n_rows else list(zip(*values))
            values = [array_role(role, each, n_rows, index) for each in parts]
        if isinstance(values, list) and values and isinstance(values[0], Column):
            return values[0] if len(values) == 1 else combination(role, values)
    return as_column(role, values)


def _is_name(source: Any, names: Collection[Any]) -> bool:
    """A whole number names a column if one has that name. Otherwise it is a constant."""
    return isinstance(source, str) or (type(source) is int and source in names)


def _are_names(source: Any, names: Collection[Any], n_rows: int) -> bool:
    if not (
        isinstance(source, list | tuple) and source and all(isinstance(s, str) for s in source)
    ):
        return False
    return len(source) != n_rows or all(name in names for name in source)


def _is_arithmetic_text(source: Any, names: Collection[Any]) -> bool:
    return isinstance(source, str) and source not in names and not set(source).isdisjoint("(+-*/")


def _parse(source: str, names: Collection[Any]) -> Expression:
    from semigee._data.formula.parser import parse_expression

    return parse_expression(source, names)


def _visits_of(time: Column) -> tuple[Any, ...] | None:
    if time.levels is None or time.levels.dtype.kind != "O":
        return None
    if time.ordered:
        if time.is_partly_labelled or all(map(is_plain_number, map(str, time.levels))):
            warn(
                f"{time.name!r} is an ordered category whose labels are, at least in part, "
                "numbers. As the time, its levels are taken as equal steps. To keep their "
                "spacing, convert it to numbers (in pandas.read_stata, with "
                "convert_categoricals=False).",
                DataWarning,
            )
        else:
            question_order(time.name, time.levels.tolist())
        return tuple(time.levels.tolist())
    if looks_numeric(time.levels):
        raise not_numbers(time.name, time.levels)
    raise DataError(
        f"{time.name!r} holds text, such as {time.levels[0]!r}, in no stated order, so it cannot "
        "be the time. Give numbers, or make it an ordered categorical: pandas.Categorical(values, "
        "categories=[...], ordered=True), or a polars Enum."
    )


def without_zeros(weights: Column) -> Column:
    """Marks rows of weight zero as missing: they carry no information."""
    if weights.levels is not None or weights.values.all():
        return weights
    return weights.with_missing(weights.values == 0)


def read_weights(column: Column) -> Floats:
    weights = column.numbers()
    column.require(weights > 0, weights, "weights that are not negative")
    return weights


def category_levels(column: Column, family: MeanVariance) -> tuple[object, ...]:
    """Those that occur, in order."""
    if family.is_ordinal and column.levels is not None and not column.ordered:
        raise DataError(
            f"{column.name!r} has labels, such as {column.levels[0]!r}, in no stated order. Give "
            "whole numbers, or pandas.Categorical(values, categories=[...], ordered=True), or use "
            "family='multinomial'."
        )
    if column.levels is None:
        values = column.numbers()
        column.require(values == np.rint(values), values, f"whole numbers ({family.name} family)")
    levels = column.used_levels()
    check_labels(column.name, levels)
    if family.is_ordinal:
        question_order(column.name, levels.tolist())
    limits.check(
        f"Categories of {column.name!r}",
        len(levels),
        limits.CATEGORIES,
        "Merge some, or treat it as a number.",
    )
    if len(levels) < 2:
        raise DataError(f"{column.name!r} has only the category {levels.tolist()[0]!r}.")
    return tuple(levels.astype(np.int64).tolist() if levels.dtype.kind == "f" else levels.tolist())


def event_levels(column: Column, family: MeanVariance) -> tuple[object, ...] | None:
    """For a binomial response given as labels: its two levels, the event last. Or the
    categories."""
    if family.is_categorical:
        return category_levels(column, family)
    if not family.is_binomial or not len(column):
        return None
    if column.datatype == "boolean":
        return False, True
    if column.levels is None:
        return None
    levels = column.used_levels()
    check_labels(column.name, levels)
    if len(levels) != 2:
        raise DataError(
            f"{column.name!r} has {len(levels)} levels, such as {levels[:4].tolist()}, but a "
            "binomial response given as labels needs two."
        )
    return tuple(levels.tolist())


def read_response(
    column: Column, family: MeanVariance, events: tuple[object, ...] | None
) -> Floats:
    """The response as numbers that the family allows."""
    if events and family.is_categorical:
        return level_codes(column, events)
    if events and (column.levels is not None or column.datatype == "boolean"):
        labels = column.labels()
        is_event = labels == events[1]
        column.require(is_event | (labels == events[0]), labels, f"one of {events}")
        return is_event.astype(float)
    if column.fields is not None:
        raise FormulaError(f"The response {column.name!r} has several columns, but needs one.")
    y = column.numbers()
    low, high = family.response_limits
    if low > -np.inf:
        column.require((y >= low) & (y <= high), y, f"{family.needs} ({family.name} family)")
    return y
