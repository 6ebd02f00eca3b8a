"""Python expressions in formulas: binding them to columns, and evaluating them."""

from __future__ import annotations

import ast
import builtins
import copy
import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from semigee._base.errors import FormulaError, SemigeeError, suggestion
from semigee._base.types import indices
from semigee._data.columns.column import Column, as_printed, from_days, level_codes
from semigee._data.columns.containers import as_column
from semigee._data.columns.labels import not_numbers
from semigee._data.columns.table import missing_column
from semigee._data.formula.library import TRANSFORMS, transform_fields
from semigee._data.formula.spelling import CONSTANTS, FUNCTION_CURES, Quoting

# Each gives a row a value from that row alone.
ROW_FUNCTIONS: dict[str, Any] = {
    "I": lambda value: value,
    "exp10": lambda value: 10.0**value,
    "abs": np.abs,
    "log": lambda value, base=None: np.log(value) if base is None else np.log(value) / np.log(base),
    "_number": lambda value: value * 1.0 if np.asarray(value).dtype.kind == "b" else value,
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
    **{
        name: getattr(np, name)
        for name in ["sqrt", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sin", "cos"]
    },
}
FUNCTIONS = ROW_FUNCTIONS | CONSTANTS | TRANSFORMS | {"np": np, "c": lambda *values: list(values)}

# Code whose result can jump at a value.
_COMPARES = re.compile(
    r"[<>]|[=!]=|//|%|\b(isin|between|digitize|searchsorted|floor|ceil|[lg][te]|eq|ne)\b"
)


_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub)
_NUMERIC_NODES = (ast.Expression, ast.Name, ast.Load, ast.BinOp, ast.UnaryOp, *_OPERATORS)


@functools.lru_cache(maxsize=1024)
def _is_numeric(code: str) -> bool:
    """Whether it has only columns, numbers, the five operators and row functions."""
    return "_k" not in code and all(
        isinstance(node, _NUMERIC_NODES)
        or (isinstance(node, ast.Constant) and type(node.value) in (int, float))
        or called(node) in ROW_FUNCTIONS
        for node in ast.walk(ast.parse(code, mode="eval"))
    )


@dataclass(frozen=True, eq=False)
class Expression:
    """`code` refers to the data's `columns` as _c0, _c1, ...; None is the one column itself.

    What it `learnt` from the fitted rows, such as a mean or a spline's knots, is _k0, _k1, ...
    `orders` has the levels of the columns that it compares by their order.
    """

    label: str
    columns: tuple[str, ...]
    code: str | None = None
    learnt: tuple[Any, ...] = ()
    orders: dict[str, tuple[Any, ...]] = field(default_factory=dict)

    def scope(self, columns: Mapping[str, Column]) -> dict[str, Any]:
        """The names that its code can use."""
        import pandas as pd

        scope = FUNCTIONS | {f"_k{k}": value for k, value in enumerate(self.learnt)}
        scope["_dates"] = _dates
        # Arithmetic on numbers is the same without pandas, and far quicker.
        is_numeric = _is_numeric(self.code or "0") and all(
            columns[name].datatype == "number" for name in self.columns
        )
        for k, name in enumerate(self.columns):
            column = columns[name]
            values: Any
            if name in self.orders:
                codes = indices(level_codes(column, self.orders[name]))
                values = pd.Categorical.from_codes(codes, list(self.orders[name]), ordered=True)
            elif column.levels is not None:
                values = column.labels()
            else:
                values = column.values
            if values.dtype.kind in "iuf":
                # Doubles, whose powers cannot wrap around, and a copy, which the code may change.
                values = (
                    as_printed(values)
                    if _COMPARES.search(self.code or "")
                    else np.array(values, dtype=float)
                )
            is_bare = is_numeric and values.dtype.kind == "f"
            scope[f"_c{k}"] = (
                values if is_bare else pd.Series(values, copy=values.dtype.kind == "b")
            )
        return scope

    def evaluate(self, columns: Mapping[str, Column]) -> Column:
        """Evaluates the expression on rows that have no missing values."""
        first = columns[self.columns[0]]
        if self.code is None:
            return first
        values, names = transform_fields(self.run(self.code, self.scope(columns), columns))
        result = (
            as_column(self.label, values)
            if names is None
            else Column(self.label, values, fields=names)
        )
        if len(result) != len(first):
            raise FormulaError(f"{self.label!r} does not give one value for each row.")
        result.positions = first.positions
        if result.missing is not None:
            result.require(~result.missing, np.full(len(result), np.nan), "finite numbers")
        return result

    def run(self, code: str, scope: dict[str, Any], columns: Mapping[str, Column]) -> Any:
        """Evaluates its code, or a part of it."""
        try:
            with np.errstate(all="ignore"):
                return eval(code, scope)
        except (SemigeeError, MemoryError):
            raise
        except Exception as error:
            reason = str(error)
            for name in self.columns:
                if name in self.orders:
                    reason += f". The levels of {name!r} are {list(self.orders[name])[:12]}."
                elif columns[name].datatype == "text":
                    raise not_numbers(name, columns[name].used_levels()) from None
            if "^" in code:
                reason = "a power is written **, not ^."
            elif re.search(r"[&|]", code):
                reason += ". Beside & and |, put each comparison in parentheses."
            raise FormulaError(f"Cannot evaluate {self.label!r}: {reason}") from error


def _dates(days: Any, zone: str | None) -> Any:
    """Days as dates again, for their calendar fields."""
    dates = type(days)(from_days(days.to_numpy(), "date"))
    return dates if zone is None else dates.dt.tz_localize("UTC").dt.tz_convert(zone)


class Resolver(ast.NodeTransformer):
    """Replaces each reference to a column with _c0, _c1, ..., and lists them in `columns`."""

    def __init__(self, quoting: Quoting) -> None:
        self.quoting = quoting
        self.columns = list[str]()

    def _column(self, name: str) -> ast.Name:
        if name not in self.quoting.available:
            raise missing_column(name, list(self.quoting.available))
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_c{self.columns.index(name)}", ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = self.quoting.column(node.id)
        known = name in FUNCTIONS or name in ("int", "float", "str", "bool")
        return (
            node
            if known and name not in self.quoting.available and name != "c"
            else self._column(name)
        )

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        return (
            self._column(dotted) if dotted in self.quoting.available else self.generic_visit(node)
        )

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        name = node.func.id
        first = node.args[0] if node.args else None
        if name == "Q" and isinstance(first, ast.Constant):
            return self._column(str(first.value))
        if name not in FUNCTIONS and not hasattr(builtins, name):
            cure = FUNCTION_CURES.get(name) or suggestion(name, [*FUNCTIONS, "C", "s", "ps"])
            raise FormulaError(
                f"Unknown function {self.quoting.column(name)!r} here in the formula. {cure}"
            )
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node


def expression(node: ast.expr, quoting: Quoting) -> Expression:
    """Binds a parsed expression to the columns that it uses."""
    label = quoting.restore(ast.unparse(node))
    resolver = Resolver(quoting)
    code = ast.unparse(resolver.visit(copy.deepcopy(node)))
    if not resolver.columns:
        raise FormulaError(f"{label!r} uses no column of the data.")
    return Expression(label, tuple(resolver.columns), None if code == "_c0" else code)


def called(node: ast.AST) -> str | None:
    """The name of the function, if this is a call of one."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None
