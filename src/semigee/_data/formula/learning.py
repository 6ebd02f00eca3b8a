"""Makes an expression give a row the same value whichever other rows come with it.

What it takes from all the fitted rows, such as a mean or a transform's knots, is learnt once and
kept. An expression that still depends on the other rows, as a rank does, is refused.
"""

from __future__ import annotations

import ast
import functools
import numbers
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from semigee._base.errors import DataError, FormulaError, SemigeeError
from semigee._base.types import indices
from semigee._data.columns.column import Column
from semigee._data.columns.containers import as_column
from semigee._data.columns.labels import question_order, tidied
from semigee._data.formula.expressions import ROW_FUNCTIONS, Expression, called
from semigee._data.formula.library import TRANSFORMS
from semigee._data.formula.spelling import STRING

_ORDERING = re.compile(r"[<>]|\b(between|[lg][te]|clip|min|max|p(min|max)|m(in|ax)imum|codes)\b")
_ROW_NODES = (ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Expression)
_SYNTAX_NODES = (ast.operator, ast.unaryop, ast.cmpop, ast.expr_context)

_LOGICAL = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert, ast.Not)
# Functions that give numbers, and that would give booleans too few digits or another meaning.
_NUMERIC = {
    "add",
    "subtract",
    "sqrt",
    "log",
    "log2",
    "log10",
    "log1p",
    "exp",
    "exp2",
    "expm1",
    "sin",
    "cos",
}
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T].*)?)?")
# The rows on which an expression is evaluated again, apart from the rest.
TRIED_ROWS = 24

# Two evaluations of a row that agree to this share differ by rounding alone.
SAME_VALUE = 1e-10


def learn(source: Expression, columns: Mapping[str, Column]) -> Expression:
    """The expression with what it needs from these rows, which are complete."""
    if source.code is None:
        return source
    inputs = {name: columns[name] for name in source.columns}
    flags = frozenset(
        f"_c{k}" for k, column in enumerate(inputs.values()) if column.datatype == "boolean"
    )
    source = replace(source, code=_counting(source.code, flags, source.label))
    _check_labels_compared(source, inputs)
    if _is_arithmetic(str(source.code)) and all(
        c.datatype in ("number", "boolean") for c in inputs.values()
    ):
        return source
    orders = {
        name: tuple(column.levels.tolist())
        for name, column in inputs.items()
        if column.datatype == "category"
        and column.levels is not None
        and column.levels.dtype.kind == "O"
        and _ORDERING.search(re.sub(STRING, "", str(source.code)))
    }
    for name, levels in orders.items():
        question_order(name, levels)
    tree = _Dates(list(inputs.values())).visit(ast.parse(str(source.code), mode="eval"))
    source = replace(source, code=ast.unparse(tree), orders=orders)
    if _is_arithmetic(str(source.code)):
        return source
    learner = _Learner(source, inputs)
    code = ast.unparse(learner.visit(tree.body))
    learnt = replace(source, code=code, learnt=tuple(learner.learnt))
    _require_row_by_row(learnt, inputs)
    return learnt


@functools.lru_cache(maxsize=1024)
def _counting(code: str, flags: frozenset[str], label: str) -> str:
    """The code with booleans made 0 and 1 wherever they meet arithmetic. NumPy adds them as "or".

    `flags` are the names of the boolean columns.
    """

    def may_be_boolean(node: ast.AST) -> bool:
        if isinstance(node, ast.BinOp | ast.UnaryOp):
            return isinstance(node.op, _LOGICAL)
        if isinstance(node, ast.Call):
            return called(node) not in _NUMERIC | TRANSFORMS.keys() | {"_number"}
        return (
            node.id in flags if isinstance(node, ast.Name) else not isinstance(node, ast.Constant)
        )

    def counted(node: ast.expr) -> ast.expr:
        return (
            ast.Call(ast.Name("_number", ast.Load()), [node], []) if may_be_boolean(node) else node
        )

    tree = ast.parse(code, mode="eval")
    for node in list(ast.walk(tree)):
        if isinstance(node, ast.BinOp) and not isinstance(node.op, _LOGICAL):
            node.left = counted(node.left)
            node.right = counted(node.right)
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            node.operand = counted(node.operand)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).removeprefix("np.") in _NUMERIC:
            node.args = list(map(counted, node.args))
        elif isinstance(node, ast.Compare):
            for side in (node.left, *node.comparators):
                is_logical = isinstance(side, ast.BinOp) and isinstance(
                    side.op, ast.BitAnd | ast.BitOr
                )
                if is_logical and not all(map(may_be_boolean, (side.left, side.right))):  # type: ignore[attr-defined]
                    raise FormulaError(
                        f"In {label!r}, & and | bind more tightly than a comparison, unlike in R. "
                        "Put each comparison in parentheses, as in (x > 0) & (z > 0)."
                    )
    return ast.unparse(tree)


def _check_labels_compared(source: Expression, columns: Mapping[str, Column]) -> None:
    """Refuses text in the code that is no label of its columns, but for blanks or case would be."""
    for name, column in columns.items():
        if column.levels is None or column.levels.dtype.kind != "O":
            continue
        for node in ast.walk(ast.parse(str(source.code), mode="eval")):
            if not (
                isinstance(node, ast.Compare)
                or "isin" in ast.unparse(getattr(node, "func", ast.Pass()))
            ):
                continue
            parts = list(ast.walk(node))
            is_direct = any(
                ast.unparse(each) == f"_c{source.columns.index(name)}"
                for each in parts
                if isinstance(each, ast.Name)
            )
            if not is_direct or any(
                isinstance(each, ast.Attribute) and each.attr == "str" for each in parts
            ):
                continue
            for word in (
                each.value
                for each in parts
                if isinstance(each, ast.Constant) and isinstance(each.value, str)
            ):
                alike = [
                    each
                    for each in column.levels.tolist()
                    if tidied(str(each)).casefold() == tidied(word).casefold()
                ]
                if alike and word not in alike:
                    raise DataError(
                        f"In {source.label!r}, no label of {name!r} is {word!r}, but one is "
                        f"{alike[0]!r}. They differ in blanks, case or Unicode form. Tidy the "
                        "labels, or write it so."
                    )


@functools.lru_cache(maxsize=1024)
def _is_arithmetic(code: str) -> bool:
    """Whether it has only operators and functions that act row by row."""
    return (
        all(
            isinstance(node, _ROW_NODES + _SYNTAX_NODES) or called(node) in ROW_FUNCTIONS
            for node in ast.walk(ast.parse(code, mode="eval"))
        )
        and "@" not in code
    )


class _Dates(ast.NodeTransformer):
    """Date columns count days. So beside one, a written date does too, in that column's zone."""

    def __init__(self, inputs: list[Column]) -> None:
        self.zones = {f"_c{k}": c.zone for k, c in enumerate(inputs) if c.datatype == "date"}
        self.has_text = any(column.levels is not None for column in inputs)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        return node if self.has_text and names.isdisjoint(self.zones) else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if self.zones and ast.unparse(node.func) == "np.datetime64" and len(node.args) == 1:
            return self.visit(node.args[0])
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = ast.unparse(node.value)
        if node.attr == "dt" and name in self.zones:
            return ast.parse(f"_dates({name}, {self.zones[name]!r}).dt", mode="eval").body
        return self.generic_visit(node)

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        import pandas as pd

        if not (self.zones and isinstance(node.value, str) and _ISO_DATE.fullmatch(node.value)):
            return node
        try:
            date = pd.Timestamp(node.value, tz=next(iter(self.zones.values())))
        except (ValueError, KeyError):
            raise FormulaError(f"{node.value!r} is no date. Write it as in '2024-01-31'.") from None
        days = as_column("date", np.array([date.to_datetime64()])).values[0]
        return ast.parse(repr(float(days)), mode="eval").body


class _Learner(ast.NodeTransformer):
    """Gives each transform a state of its own, and replaces each summary by its value."""

    def __init__(self, source: Expression, columns: Mapping[str, Column]) -> None:
        self.source = source
        self.columns = columns
        self.scope = source.scope(columns)
        self.n_rows = len(columns[source.columns[0]])
        self.learnt = list[Any]()

    def _keep(self, value: Any) -> ast.Name:
        name = f"_k{len(self.learnt)}"
        self.learnt.append(value)
        self.scope[name] = value
        return ast.Name(name, ast.Load())

    def _summarized(self, node: ast.expr) -> ast.AST:
        code = ast.unparse(node)
        if not re.search(r"\b_c\d", code):
            return node
        value = self.source.run(code, self.scope, self.columns)
        if isinstance(value, np.generic | numbers.Number | str):
            return self._keep(value.item() if isinstance(value, np.generic) else value)
        if isinstance(value, np.ndarray) and value.shape[:1] != (self.n_rows,):
            return self._keep(np.array(value))
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if called(node) in TRANSFORMS:
            node.keywords.append(ast.keyword("_state", self._keep({})))
        return self._summarized(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        return self._summarized(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        self.generic_visit(node)
        return self._summarized(node) if node.attr == "size" else node


def _require_row_by_row(source: Expression, columns: Mapping[str, Column]) -> None:
    whole = source.evaluate(columns)
    spaced = indices(np.linspace(len(whole) - 1, 0, min(len(whole), TRIED_ROWS)))
    for rows in (np.append(spaced[::2], spaced), spaced[:1], spaced[-1:]):
        try:
            part = source.evaluate({name: column.take(rows) for name, column in columns.items()})
            found = part.labels()
            expected = whole.take(rows).labels()
        except SemigeeError:
            same = False
        else:
            if found.dtype.kind == expected.dtype.kind == "f" and found.shape == expected.shape:
                size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
                same = np.allclose(
                    found, expected, rtol=SAME_VALUE, atol=0.01 * SAME_VALUE * size, equal_nan=True
                )
            else:
                same = np.array_equal(found, expected)
        if not same:
            raise FormulaError(
                f"{source.label!r} gives a row a value that depends on the other rows, so it would "
                "mean something else in new data. Compute it as a column first, or use a "
                "transform that learns once, such as center() or scale()."
            )
