"""Reads the text of a formula into variables, terms and smooths."""

from __future__ import annotations

import ast
import contextlib
import copy
import functools
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

from semigee._base.errors import DataWarning, FormulaError, SemigeeError, warn
from semigee._data.clustered.terms import SmoothOptions, smooth_name, told_apart
from semigee._data.columns.table import missing_column
from semigee._data.formula.expressions import Expression, called, expression
from semigee._data.formula.library import parse_terms
from semigee._data.formula.smooths import SMOOTH_FUNCTIONS, smooth_options
from semigee._data.formula.spelling import (
    CONSTANTS,
    Quoting,
    check_operators,
    formula_level,
    respelt,
    split_at_bar,
    without_nesting,
)

_LONGEST = 100_000


@dataclass(frozen=True)
class Variable:
    """`use` is "number", "factor", or "either": whichever the column's type suggests.

    `options` is the text of a factor's call of C(), with None for its column.
    """

    expression: Expression
    use: str
    label: str
    options: str | None = None


@dataclass(frozen=True)
class SmoothCall:
    """`covariate` and `by` number the formula's variables."""

    name: str
    covariate: int
    by: int | None
    options: SmoothOptions
    second: int | None = None

    @property
    def variables(self) -> tuple[int, ...]:
        return tuple(k for k in (self.covariate, self.second, self.by) if k is not None)


@dataclass(frozen=True, eq=False)
class Formula:
    """A term is a product of the variables that it numbers.

    `carried` variables are in no term, but are kept with the rows. The `offsets` are added to any
    other offset, and the `trials` of cbind() multiply any weights.
    """

    response: Expression | None = None
    intercept: bool = False
    variables: tuple[Variable, ...] = ()
    terms: tuple[tuple[int, ...], ...] = ()
    smooths: tuple[SmoothCall, ...] = ()
    carried: tuple[int, ...] = ()
    offsets: tuple[Expression, ...] = ()
    trials: Expression | None = None
    idle: tuple[str, ...] = ()  # terms that were subtracted without being there
    absorbed: tuple[int, ...] = ()  # the factors after the bar

    def columns(self, with_response: bool) -> list[str]:
        """The columns of the data that its terms use."""
        sources = [variable.expression for variable in self.variables]
        if with_response and self.response:
            sources.insert(0, self.response)
        return list(dict.fromkeys(name for source in sources for name in source.columns))

    def label(self, term: tuple[int, ...]) -> str:
        return ":".join(self.variables[k].label for k in term)


def parse(
    source: Any,
    available: Collection[Any],
    with_response: bool = True,
    with_offset: bool = False,
    with_bar: bool = False,
) -> Formula:
    """Reads a formula against the names of the data's columns."""
    formula = parse_quietly(source, available, with_response)
    for term in formula.idle:
        warn(
            f"'- {term}' removes a term that the formula does not have. To subtract one column "
            f"from another, write I(x - {term}).",
            DataWarning,
        )
    if formula.absorbed and not with_bar:
        raise FormulaError(
            "Only the mean of sg.gee and sg.gee_many can absorb factors after a '|', since that "
            "needs splines and independence. Write + C(unit)."
        )
    if formula.offsets and not (with_response or with_offset):
        raise FormulaError("Only the formula for the mean takes an offset().")
    return formula


def parse_quietly(source: Any, available: Collection[Any], with_response: bool = True) -> Formula:
    """As yet with no word on what the formula has, and its caller cannot use."""
    if not isinstance(source, str) or len(source) > _LONGEST:
        raise FormulaError(f"A formula is text such as 'y ~ x + s(t)', not {source!r:.60}.")
    return _parsed(source, tuple(available), with_response)


@functools.lru_cache(maxsize=256)
def _parsed(source: str, available: tuple[Any, ...], with_response: bool) -> Formula:
    with _reading(source):
        return _Parser(Quoting(source, available)).formula(with_response)


def parse_expression(source: str, available: Collection[Any]) -> Expression:
    """Reads arithmetic on the data's columns."""
    with _reading(source):
        quoting = Quoting(source, available)
        return expression(_node(respelt(quoting.text)), quoting)


@contextlib.contextmanager
def _reading(source: str) -> Iterator[None]:
    try:
        yield
    except SemigeeError:
        raise
    except Exception as error:
        # formulaic and Python's own parser let several built-in errors escape on malformed text.
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).partition("\n")[0]
        raise FormulaError(f"Cannot read the formula {source!r}: {reason}") from None


def _node(code: str) -> ast.expr:
    code = code.strip()
    inner = code[1:-1] if code[:1] + code[-1:] == "{}" else code
    return ast.parse(" ".join(inner.strip().splitlines()), mode="eval").body


class _Parser:
    def __init__(self, quoting: Quoting) -> None:
        self.quoting = quoting
        self.variables = list[Variable]()

    def formula(self, with_response: bool) -> Formula:
        text = respelt(self.quoting.text)
        tilde = formula_level(text).find("~")
        left = text[: max(tilde, 0)].strip()
        right = text[tilde + 1 :]
        if (with_response and not left) or "~" in formula_level(right):
            raise FormulaError("The formula needs one response to the left of '~'.")
        if left and not with_response:
            raise FormulaError("This formula takes no response: begin it with '~'.")
        right, after_bar = split_at_bar(right)
        right = without_nesting(right)
        check_operators(right, self.quoting.restore)
        response, trials = self._response(left) if left else (None, None)
        intercept = False
        terms = []
        smooths = []
        offsets = []
        for factors in parse_terms(right):
            nodes: list[Any] = [
                ast.Name(code, ast.Load()) if bare else _node(code) for code, bare in factors
            ]
            functions = list(map(called, nodes))
            if factors == [("1", False)]:
                intercept = True
            elif functions == ["offset"] and len(nodes[0].args) == 1:
                offsets.append(expression(nodes[0].args[0], self.quoting))
            elif SMOOTH_FUNCTIONS.keys().isdisjoint(functions):
                terms.append(tuple(map(self._factor, nodes)))
            elif len(nodes) > 1:
                raise FormulaError("A smooth cannot be in an interaction. Write s(t, by=x).")
            else:
                smooths.append(self._smooth(nodes[0]))
        absorbed = () if after_bar is None else self._absorbed(after_bar)
        return Formula(
            response=response,
            # The effects are centred, and a hidden intercept carries their level.
            intercept=intercept or bool(absorbed),
            absorbed=absorbed,
            variables=tuple(self.variables),
            terms=tuple(terms),
            smooths=told_apart(smooths),
            offsets=tuple(offsets),
            trials=trials,
            idle=tuple(self._idle_removals(right)),
        )

    def _absorbed(self, text: str) -> tuple[int, ...]:
        level = formula_level(text)
        if not text.strip() or set(level) & set("|:*^/-"):
            raise FormulaError(
                "After the bar come factors joined by '+', as in y ~ x | unit + year. To absorb "
                "the cells of two factors, make a column of their combinations."
            )
        found = []
        for ((code, bare),) in (each for each in parse_terms(text) if each != [("1", False)]):
            node: Any = ast.Name(code, ast.Load()) if bare else _node(code)
            if called(node) in ("C", "factor") and node.args:
                node = node.args[0]
            elif called(node) in (*SMOOTH_FUNCTIONS, "offset"):
                raise FormulaError(f"{self._label(node)} belongs before the bar.")
            source = expression(node, self.quoting)
            found.append(
                self._add(node, "factor", source.columns[0] if source.code is None else None)
            )
        return tuple(dict.fromkeys(found))

    def _idle_removals(self, right: str) -> Iterator[str]:
        level = formula_level(right)
        for match in re.finditer(r"-\s*([A-Za-z_][\w.]*)\s*(?=[-+]|$)", level):
            before = right[: match.start()]
            if level.count("(", 0, match.start()) == level.count(
                ")", 0, match.start()
            ) and parse_terms(before) == parse_terms(right[: match.end()]):
                yield self.quoting.restore(right[match.start(1) : match.end(1)])

    def _response(self, left: str) -> tuple[Expression, Expression | None]:
        """The response, which is arithmetic as in R, and the trials if it is cbind()."""
        node: Any = ast.Name(left, ast.Load()) if left.isidentifier() else _node(left)
        if called(node) in ("factor", "C") and len(node.args) == 1 and not node.keywords:
            node = node.args[0]
        if called(node) != "cbind":
            return expression(node, self.quoting), None
        if len(node.args) != 2:
            raise FormulaError("cbind() takes the events and the failures, as in cbind(k, n - k).")
        total = ast.BinOp(node.args[0], ast.Add(), node.args[1])
        share = expression(ast.BinOp(copy.deepcopy(node.args[0]), ast.Div(), total), self.quoting)
        return replace(share, label=self._label(node)), expression(total, self.quoting)

    def _label(self, node: ast.AST) -> str:
        return self.quoting.restore(ast.unparse(node))

    def _add(
        self, node: ast.expr, use: str, label: str | None = None, options: str | None = None
    ) -> int:
        source = expression(node, self.quoting)
        variable = Variable(source, use, label or source.label, options)
        for k, known in enumerate(self.variables):
            if (known.label, known.use, known.expression.label) == (
                variable.label,
                use,
                source.label,
            ):
                return k
        self.variables.append(variable)
        return len(self.variables) - 1

    def _factor(self, node: Any) -> int:
        if called(node) in ("C", "factor", "relevel") and node.args:
            return self._categorical(node)
        source = expression(node, self.quoting)
        return self._add(node, "either", source.columns[0] if source.code is None else None)

    def _categorical(self, call: Any) -> int:
        column = call.args[0]
        rest = call.args[1:]
        keywords = list(call.keywords)
        if called(call) == "relevel":
            if len(rest) + len(keywords) != 1:
                raise FormulaError("relevel() takes a factor and its reference level, as ref=.")
            reference = rest[0] if rest else keywords[0].value
            rest = [ast.Call(ast.Name("_relevel"), [reference], [])]
            keywords = []
            if called(column) in ("factor", "C"):
                keywords = column.keywords
                column = column.args[0]
        elif called(call) == "factor" and rest:
            keywords = [ast.keyword("levels", rest[0]), *keywords]
            rest = []
        options = ast.unparse(ast.Call(ast.Name("C"), [ast.Constant(None), *rest], keywords))
        return self._add(column, "factor", self._label(call), options if rest or keywords else None)

    def _smooth(self, call: ast.Call) -> SmoothCall:
        shown = self._label(call)
        function = str(called(call))
        given = {keyword.arg or "**": keyword.value for keyword in call.keywords}
        names = ("x", "z")[: SMOOTH_FUNCTIONS[function]]
        arguments = dict(zip((*names, "knots", "degree", "placement"), call.args))
        needed = ("one covariate", "two covariates")[len(names) - 1]
        if not len(names) <= len(call.args) <= len(arguments) or arguments.keys() & given.keys():
            raise FormulaError(f"{shown} needs {needed}, then options such as knots=5.")
        given = arguments | given
        covariates = [self._add(given.pop(name), "number") for name in names]
        if len(set(covariates)) < len(names):
            raise FormulaError(f"{shown} needs two different covariates.")
        node = given.pop("by", ast.Constant(None))
        by = None if ast.unparse(node) == "None" else self._by(node)
        try:
            options = {name: _literal(value) for name, value in given.items()}
        except (ValueError, TypeError):
            raise FormulaError(
                f"{shown} takes {needed}, and options written out as numbers, quoted text or "
                "lists. A surface is te(x, z)."
            ) from None
        labels = ", ".join(self.variables[k].label for k in covariates)
        name = smooth_name(function, labels, None if by is None else self.variables[by].label)
        return SmoothCall(
            name, covariates[0], by, smooth_options(function, options), *covariates[1:]
        )

    def _by(self, node: Any) -> int:
        if called(node) in ("C", "factor", "relevel") and node.args:
            return self._categorical(node)
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            if node.value not in self.quoting.available:
                raise missing_column(node.value, list(self.quoting.available))
            return self._add(ast.Call(ast.Name("Q"), [node], []), "either", node.value)
        return self._add(node, "either")


def _literal(node: Any) -> Any:
    if called(node) == "c":
        return [_literal(each) for each in node.args]
    if isinstance(node, ast.Name) and node.id in CONSTANTS:
        return CONSTANTS[node.id]
    return ast.literal_eval(node)
