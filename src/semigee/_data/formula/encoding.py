"""Turns columns into a formula's numbers, the same way at fitting and at prediction."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from semigee._base.errors import CollinearityError, DataError, DataWarning, FormulaError, warn
from semigee._base.threads import by_block
from semigee._base.types import Datatype, Floats, Indices, indices
from semigee._core.products import write_products
from semigee._data.clustered.terms import Absorbed, Coded, SmoothTerm, Terms
from semigee._data.columns.column import Column, check_datatype, level_codes, with_iso_dates
from semigee._data.columns.inputs import Input
from semigee._data.columns.labels import (
    check_factor,
    check_labels,
    looks_numeric,
    question_order,
    question_slips,
)
from semigee._data.formula.coding import Product, code_terms, options_of
from semigee._data.formula.learning import learn
from semigee._data.formula.library import is_ordered_coding, reference_level
from semigee._data.formula.parser import Formula, Variable


@dataclass(frozen=True, eq=False)
class Encoder:
    """What a formula learnt from its data: types, levels and codings, by variable and by term.

    `raw` describes the columns that are not, as they stand, one variable of the formula.
    """

    formula: Formula
    datatypes: tuple[Datatype, ...]
    levels: dict[int, tuple[Any, ...]]
    products: tuple[tuple[Product, ...], ...]
    raw: dict[str, Input] = field(default_factory=dict)

    @cached_property
    def terms(self) -> Terms:
        names = list[str]()
        spans = {}
        for term, products in zip(self.formula.terms, self.products):
            first = len(names)
            label = self.formula.label(term)
            names += [name for product in products for name in product.names]
            spans[label] = list(range(first, len(names)))
            if not spans[label]:
                raise CollinearityError(
                    f"{label!r} is constant on the rows used, or repeats another term. Remove it."
                )
        smooths = tuple(
            SmoothTerm(
                name=call.name,
                covariate=self.key(call.covariate),
                options=call.options,
                by=None if call.by is None else self.key(call.by),
                levels=None if call.by is None else self.levels.get(call.by),
                datatype=self.datatypes[call.covariate],
                second=None if call.second is None else self.key(call.second),
                second_datatype="number" if call.second is None else self.datatypes[call.second],
            )
            for call in self.formula.smooths
        )
        every = [product for term in self.products for product in term]
        firsts = itertools.accumulate((product.width for product in every), initial=0)
        coded = tuple(
            Coded(
                first,
                product.width,
                f"codes from {first}",
                None if all(part.is_factor for part in product.parts) else f"values from {first}",
            )
            for first, product in zip(firsts, every)
            if product.is_coded
        )
        absorbed = [
            Absorbed(self.formula.variables[k].label, self.key(k), len(self.levels[k]))
            for k in self.formula.absorbed
        ]
        absorbed.sort(key=lambda factor: -factor.n_levels)
        return Terms(self.formula.intercept, tuple(names), spans, smooths, coded, tuple(absorbed))

    def key(self, variable: int) -> str:
        """The variable's name in `Rows.covariates`."""
        label = self.formula.variables[variable].label
        return f"{label} (levels)" if variable in self.levels else label

    @property
    def absorbed_columns(self) -> list[str]:
        variables = self.formula.variables
        return [name for k in self.formula.absorbed for name in variables[k].expression.columns]

    @property
    def absorbed_levels(self) -> dict[str, tuple[Any, ...]]:
        return {self.formula.variables[k].label: self.levels[k] for k in self.formula.absorbed}

    @cached_property
    def inputs(self) -> dict[str, Input]:
        found = dict[str, Input]()
        formula = self.formula
        # A column that is both a factor and a number is kept as the number.
        for k in sorted(range(len(formula.variables)), key=lambda k: k not in self.levels):
            source = formula.variables[k].expression
            if source.code is None:
                is_factor = (
                    k in self.levels or found.get(source.columns[0], Input("number")).is_factor
                )
                column = (
                    self.terms.written.index(self.terms.spans[formula.label((k,))][0])
                    if (k,) in formula.terms and k not in self.levels
                    else None
                )
                found[source.columns[0]] = Input(
                    self.datatypes[k],
                    self.key(k) if column is None else None,
                    column,
                    self.levels.get(k),
                    is_factor,
                )
        found |= self.raw
        return {
            name: found.get(name) or Input("number", f"{name} (input)")
            for name in formula.columns(False)
        }

    @cached_property
    def couplings(self) -> list[set[str]]:
        groups = [*self.formula.terms, *(call.variables for call in self.formula.smooths)]
        groups += [(k,) for k in self.formula.absorbed]
        return [
            {name for k in group for name in self.formula.variables[k].expression.columns}
            for group in groups
        ]

    def columns_using(self, names: Collection[str]) -> list[int] | None:
        terms = self.terms
        spans = list(terms.spans.values())
        using = [k for k, inputs in enumerate(self.couplings) if not inputs.isdisjoint(names)]
        if terms.coded or any(k >= len(spans) for k in using):
            return None
        return [column for k in using for column in spans[k]]

    @property
    def code_keys(self) -> set[str]:
        """The covariates that hold codes, which are never the caller's own arrays."""
        return {*map(self.key, self.levels), *(each.codes for each in self.terms.coded)}

    def kept_inputs(
        self, columns: Mapping[str, Column], known: Collection[str]
    ) -> dict[str, Floats]:
        """The inputs that cannot be had back from the linear columns and the `known` covariates."""
        wanted = {
            each.key: name
            for name, each in self.inputs.items()
            if each.key and each.key not in known
        }
        return {
            key: self.inputs[name].kept(columns[name]) if columns else np.empty(0)
            for key, name in wanted.items()
        }

    def values(self, columns: Mapping[str, Column]) -> dict[int, Floats]:
        """Each variable as doubles, or as codes if it has levels."""
        values = {}
        for k, variable in enumerate(self.formula.variables):
            column = variable.expression.evaluate(columns)
            if k in self.levels:
                values[k] = level_codes(column, self.levels[k])
            else:
                column = with_iso_dates(column)
                check_datatype(column, self.datatypes[k])
                values[k] = column.numbers()
        return values

    def encode(
        self, columns: Mapping[str, Column], n_rows: int, threads: int | None = 1
    ) -> tuple[Floats, dict[str, Floats]]:
        """The linear columns without the intercept, and the smooths' covariates."""
        x = np.empty((n_rows, len(self.terms.written)))
        values = (
            self.values(columns)
            if n_rows
            else dict.fromkeys(range(len(self.datatypes)), np.empty(0))
        )
        products = [product for term in self.products for product in term if not product.is_coded]
        parts = [
            [part.for_core(values[part.variable]) for part in each.parts]
            for each in products
            if n_rows
        ]
        if parts:
            by_block(
                lambda block: write_products(parts, x, block.start, block.stop), n_rows, threads
            )
        if any(len(product.parts) > 3 for product in products) and not np.isfinite(x).all():
            # Each value is below 1e100, so a shorter product cannot overflow.
            name = self.terms.names[self.terms.written[np.argwhere(~np.isfinite(x))[0, 1]]]
            raise DataError(f"{name!r} is too large for double precision. Rescale its columns.")
        used = [k for call in self.formula.smooths for k in call.variables]
        used += [*self.formula.carried, *self.formula.absorbed]
        covariates = {self.key(k): values[k] for k in used}
        coded = (product for term in self.products for product in term if product.is_coded)
        for keys, product in zip(self.terms.coded, coded):
            covariates[keys.codes], numbers = product.codes(values)
            if keys.values and numbers is not None:
                covariates[keys.values] = numbers
        return x, covariates

    @cached_property
    def crossings(self) -> list[tuple[int, ...]]:
        """The sets of factors that some term crosses with a column for each cell."""
        partial_codings = {
            part.variable
            for term in self.products
            for product in term
            for part in product.parts
            if part.matrix is not None and part.matrix.shape[1] < len(part.matrix) - 1
        }
        sets = (tuple(k for k in term if k in self.levels) for term in self.formula.terms)
        return [each for each in sets if len(each) > 1 and partial_codings.isdisjoint(each)]

    def cell_counts(self, columns: Mapping[str, Column]) -> list[Indices]:
        """The rows in each cell of each crossing."""
        values = self.values(columns) if self.crossings else {}
        counts = []
        for factors in self.crossings:
            shape = [len(self.levels[k]) for k in factors]
            cells = np.ravel_multi_index([indices(values[k]) for k in factors], shape)
            counts.append(np.bincount(cells, minlength=math.prod(shape)).reshape(shape))
        return counts

    def require_cells(self, counts: Sequence[Indices]) -> None:
        for factors, table in zip(self.crossings, counts):
            for cell in np.argwhere(table == 0)[:1]:
                named = " and ".join(
                    f"{self.formula.variables[k].label} = {self.levels[k][j]!r}"
                    for k, j in zip(factors, cell)
                )
                raise CollinearityError(
                    f"No row has {named}. That cell of {self.formula.label(factors)!r} is empty, "
                    "so its columns are collinear. Merge levels, or leave out those rows or "
                    "that term."
                )


def learn_formula(formula: Formula, columns: Mapping[str, Column]) -> Formula:
    """The formula with what its expressions take from these rows."""
    if all(v.expression.code is None for v in formula.variables) and not (
        formula.response and formula.response.code
    ):
        return formula
    variables = tuple(
        replace(v, expression=learn(v.expression, columns)) for v in formula.variables
    )
    response = formula.response and learn(formula.response, columns)
    return replace(formula, variables=variables, response=response)


def is_factor(variable: Variable, column: Column) -> bool:
    return variable.use == "factor" or (variable.use == "either" and column.levels is not None)


def encoder_for(
    formula: Formula, evaluated: Sequence[Column], columns: Mapping[str, Column]
) -> Encoder:
    """From a formula that has learnt, and its variables' values, in which every level occurs."""
    levels = {}
    by = {call.by for call in formula.smooths}
    evaluated = [
        column
        if variable.use == "factor" or (variable.use == "either" and column.datatype == "category")
        else with_iso_dates(column)
        for variable, column in zip(formula.variables, evaluated)
    ]
    in_smooths = {k for call in formula.smooths for k in call.variables}
    for k, (variable, column) in enumerate(zip(formula.variables, evaluated)):
        if column.fields is not None and (k in in_smooths or variable.use == "factor"):
            raise FormulaError(f"{column.name!r} has several columns, where one is needed.")
        if is_factor(variable, column):
            levels[k] = _levels(variable, column, k in by)
    datatypes = tuple(column.datatype for column in evaluated)
    raw = {}
    for name in formula.columns(with_response=False):
        users = [
            k for k, variable in enumerate(formula.variables) if name in variable.expression.columns
        ]
        plain = [k in levels for k in users if formula.variables[k].expression.code is None]
        column = columns[name]
        if not plain or (column.levels is None and all(plain) and len(users) > len(plain)):
            own = None if column.levels is None else tuple(column.levels.tolist())
            raw[name] = Input(
                column.datatype,
                f"{name} (input)",
                levels=own,
                is_factor=own is not None or bool(plain),
                zone=column.zone,
            )
    return Encoder(formula, datatypes, levels, code_terms(formula, evaluated, levels, by), raw)


def _levels(variable: Variable, column: Column, reference_first: bool) -> tuple[Any, ...]:
    found = column.used_levels()
    options = options_of(variable)
    if variable.use == "either" and column.datatype == "text":
        check_factor(column.name, found, column.levels)
    if variable.use == "either" and column.is_partly_labelled and looks_numeric(found):
        warn(
            f"{column.name!r} holds numbers of which some have a label, so it is taken as a "
            f"factor of {len(found)} levels. Convert it to numbers (in pandas.read_stata, with "
            f"convert_categoricals=False), or say that it is a factor by C({column.name}).",
            DataWarning,
        )
    check_labels(column.name, found)
    if column.levels is not None and column.levels.dtype.kind == "O":
        question_slips(
            column.name, column.levels, np.bincount(column.values, minlength=len(column.levels))
        )
    if options.levels is None and is_ordered_coding(options.contrasts):
        question_order(column.name, found.tolist())
    levels = found.tolist()
    if options.levels is not None:
        for level in (each for each in levels if each not in options.levels):
            raise DataError(
                f"{column.name!r} has the value {level!r}, which is not among the levels of "
                f"{variable.label}. Add it to them, or leave out its rows."
            )
        for level in (each for each in options.levels if each not in levels):
            raise CollinearityError(
                f"No row has the level {level!r} of {variable.label}. Remove it."
            )
        levels = list(dict.fromkeys(options.levels))
    if reference_first:
        levels.insert(
            0, levels.pop(reference_level(options.contrasts, levels, variable.label) or 0)
        )
    return tuple(levels)


def learn_encoder(formula: Formula, columns: Mapping[str, Column]) -> Encoder:
    """Learns a formula's levels and transforms from all the fitted rows."""
    formula = learn_formula(formula, columns)
    encoder = encoder_for(
        formula, [v.expression.evaluate(columns) for v in formula.variables], columns
    )
    encoder.require_cells(encoder.cell_counts(columns))
    return encoder
