"""The linear columns of a formula, as plain data that applies to any rows."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from semigee._base import limits
from semigee._base.types import Floats, indices, read_only
from semigee._data.columns.column import Column
from semigee._data.formula.library import (
    FactorOptions,
    contrast_matrix,
    factor_options,
    full_rank_products,
    is_treatment,
    reference_level,
)
from semigee._data.formula.parser import Formula, Variable

# Indicators with more columns than this are kept as codes. Fewer are quicker written out.
WIDEST_WRITTEN = 16


@dataclass(frozen=True, eq=False)
class Part:
    """One variable's columns in a product.

    A number is its own column. A matrix, and the indicators of a factor's levels, lose the column
    `dropped` if there is one. Other contrasts are a `matrix` of levels x columns.
    """

    variable: int
    names: tuple[str, ...]
    is_factor: bool = False
    dropped: int | None = None
    matrix: Floats | None = None

    def columns(self, values: Floats) -> Floats:
        """The columns for a variable's values, which for a factor are its codes."""
        own, table = self.for_core(values)
        return own.reshape(len(own), -1) if table is None else table[indices(own)]

    def for_core(self, values: Floats) -> tuple[Floats, Floats | None]:
        """The values, and the table whose rows they name if they are codes."""
        if self.matrix is not None:
            return values, np.ascontiguousarray(self.matrix, float)
        if self.is_factor:
            make = _kept_indicators if len(self.names) <= WIDEST_WRITTEN else _indicators
            return values, make(len(self.names), self.dropped)
        return values if self.dropped is None else np.delete(values, self.dropped, axis=1), None


def _indicators(count: int, dropped: int | None) -> Floats:
    identity = np.eye(count)
    return read_only(identity if dropped is None else np.insert(identity, dropped, 0.0, axis=0))


_kept_indicators = functools.lru_cache(maxsize=64)(_indicators)


@dataclass(frozen=True, eq=False)
class Product:
    """Every product of one column from each part. The first part's columns change fastest.

    If it `is_coded`, a row has at most one of its columns, and they are never written out.
    """

    parts: tuple[Part, ...]
    is_coded: bool = False

    @classmethod
    def of(cls, parts: tuple[Part, ...]) -> Product:
        is_sparse = all(
            part.matrix is None if part.is_factor else len(part.names) == 1 and part.dropped is None
            for part in parts
        )
        width = math.prod(len(part.names) for part in parts)
        return cls(parts, is_sparse and width > WIDEST_WRITTEN)

    def codes(self, values: Mapping[int, Floats]) -> tuple[Floats, Floats | None]:
        """Each row's column, or -1; and its value, if there is a number among the parts."""
        codes: Any = None
        numbers = []
        stride = 1
        for part in self.parts:
            own = values[part.variable]
            if not part.is_factor:
                numbers.append(own.ravel())
                continue
            places = np.arange(len(part.names), dtype=float) * stride
            places = (
                places if part.dropped is None else np.insert(places, part.dropped, -self.width)
            )
            found = places.take(indices(own))
            codes = found if codes is None else np.add(codes, found, out=found)
            stride = stride * len(part.names)
        np.maximum(codes, -1, out=codes)
        return codes, functools.reduce(np.multiply, numbers) if numbers else None

    @cached_property
    def width(self) -> int:
        return math.prod(len(part.names) for part in self.parts)

    @property
    def names(self) -> list[str]:
        choices = itertools.product(*(part.names for part in reversed(self.parts)))
        return [":".join(reversed(names)) for names in choices]


def code_terms(
    formula: Formula,
    evaluated: Sequence[Column],
    levels: Mapping[int, tuple[Any, ...]],
    reference_first: Collection[int | None],
) -> tuple[tuple[Product, ...], ...]:
    """The products that give each term its columns, without repeating what others span.

    The variables in `reference_first` have had their reference level moved to the front.
    """
    used = {k for term in formula.terms for k in term}
    options = {k: options_of(formula.variables[k]) for k in used & levels.keys()}
    for k in options.keys() & reference_first:
        if is_treatment(options[k].contrasts):
            options[k] = options[k]._replace(contrasts=None)
    spanning = {k for k, each in options.items() if each.spans_intercept}
    spanning |= {k for k in used if _sums_to_one(evaluated[k])}
    structure = full_rank_products(formula.terms, formula.intercept, frozenset(spanning))

    def width(k: int, reduced: bool) -> int:
        return len(levels.get(k) or evaluated[k].fields or "1") - reduced

    total = sum(math.prod(width(*part) for part in parts) for term in structure for parts in term)
    limits.check("Columns", total, limits.COLUMNS, "Merge levels or drop interactions.")

    def part(k: int, reduced: bool) -> Part:
        label = formula.variables[k].label
        fields = evaluated[k].fields
        if k in levels:
            return factor_part(k, label, levels[k], options[k], reduced)
        if fields is None:
            return Part(k, (label,))
        return Part(
            k, tuple(f"{label}[{f}]" for f in fields[reduced:]), dropped=0 if reduced else None
        )

    needed = dict.fromkeys(each for term in structure for parts in term for each in parts)
    made = {each: part(*each) for each in needed}
    return tuple(
        tuple(Product.of(tuple(map(made.__getitem__, parts))) for parts in term)
        for term in structure
    )


def options_of(variable: Variable) -> FactorOptions:
    if variable.options is None:
        return FactorOptions()
    return factor_options(variable.options, variable.label)


def _sums_to_one(column: Column) -> bool:
    """A complete spline basis, such as cr() gives, holds the constant."""
    return (
        column.fields is not None
        and len(column) > 0
        and np.allclose(column.values.sum(axis=1), 1, 0, 1e-9)
    )


def factor_part(
    k: int, label: str, levels: tuple[Any, ...], options: FactorOptions, reduced: bool
) -> Part:
    reference = reference_level(options.contrasts, levels, label)
    if reference is None and len(levels) > reduced:
        matrix, names = contrast_matrix(options.contrasts, levels, reduced, label)
        return Part(k, tuple(names), True, matrix=matrix)
    dropped = (reference or 0) if reduced else None
    names = [f"{label}[{'T.' * reduced}{level}]" for j, level in enumerate(levels) if j != dropped]
    return Part(k, tuple(names), True, dropped)
