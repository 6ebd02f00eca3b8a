"""Reads linear hypotheses, written as text or as a matrix. Nothing is evaluated as code."""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from semigee._base.errors import FormulaError, OptionError, suggestion
from semigee._base.types import Floats

_LONGEST = 100_000


def restrictions(hypothesis: Any, values: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    """R and r of the hypothesis R beta = r."""
    if (
        isinstance(hypothesis, list | tuple)
        and hypothesis
        and all(isinstance(h, str) for h in hypothesis)
    ):
        hypothesis = ", ".join(hypothesis)
    if isinstance(hypothesis, str):
        if values is not None:
            raise OptionError("A written hypothesis holds its own values, as in 'x = 1'.")
        table = _parse(hypothesis, names)
        matrix = table[:, :-1]
        values = -table[:, -1]
    elif isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]):
        matrix, values = hypothesis
    else:
        matrix = hypothesis
    try:
        matrix = np.atleast_2d(np.array(matrix, dtype=float))
        null = np.broadcast_to(np.array(0 if values is None else values, dtype=float), len(matrix))
    except (TypeError, ValueError):
        raise OptionError(
            "A hypothesis is text, or a matrix with one value for each row."
        ) from None
    if matrix.shape[1:] != (len(names),) or not len(matrix):
        raise OptionError(f"The hypothesis needs one column for each of {list(names)}.")
    if not (np.isfinite(matrix).all() and np.isfinite(null).all()):
        raise FormulaError("The hypothesis has a number that is not finite.")
    lengths = np.abs(matrix).max(axis=1, initial=0)
    if not lengths.all() or np.linalg.matrix_rank(matrix / lengths[:, None]) < len(matrix):
        raise FormulaError("A restriction of the hypothesis is empty, or follows from the others.")
    return matrix, null


def _parse(text: str, names: Sequence[str]) -> Floats:
    """A row (coefficients, constant) for each restriction, as a form that equals zero."""
    place = {name: k for k, name in enumerate(names)}
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True))) or "(?!)"
    pattern = re.compile(rf"`({known})`|(?<![\w.])({known})(?![\w.])|(_c\d+)")

    def placeholder(match: re.Match[str]) -> str:
        if match[3]:
            raise unknown(match[3])
        return f" _c{place[match[1] or match[2]]} "

    def unknown(word: str) -> FormulaError:
        return FormulaError(
            f"The hypothesis names no coefficient {word!r}. {suggestion(word, names)}"
        )

    def form(node: ast.AST) -> Floats:
        vector = np.zeros(len(names) + 1)
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            vector[-1] = float(str(node.value))
            return vector
        if isinstance(node, ast.Name) and re.fullmatch(r"_c\d+", node.id):
            vector[int(node.id[2:])] = 1
            return vector
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            return -form(node.operand) if isinstance(node.op, ast.USub) else form(node.operand)
        if not isinstance(node, ast.BinOp):
            raise unknown(re.sub(r"_c(\d+)", lambda m: names[int(m[1])], ast.unparse(node)))
        left = form(node.left)
        right = form(node.right)
        if isinstance(node.op, ast.Add | ast.Sub):
            return left + right if isinstance(node.op, ast.Add) else left - right
        if isinstance(node.op, ast.Mult) and not (left[:-1].any() and right[:-1].any()):
            return left * right[-1] if left[:-1].any() else left[-1] * right
        if isinstance(node.op, ast.Div) and not right[:-1].any():
            return left / right[-1]
        raise FormulaError(f"The hypothesis {text!r} is not linear in the coefficients.")

    rows: list[Floats] = []
    try:
        code = re.sub(r"=+", "==", pattern.sub(placeholder, text[:_LONGEST])).replace(";", ",")
        parts = ast.parse(f"[{code}]", mode="eval").body
        if len(text) > _LONGEST or not isinstance(parts, ast.List) or not parts.elts:
            raise SyntaxError
        with np.errstate(all="ignore"):
            for part in parts.elts:
                if isinstance(part, ast.Compare) and all(isinstance(op, ast.Eq) for op in part.ops):
                    sides = [form(side) for side in (part.left, *part.comparators)]
                    rows += [a - b for a, b in zip(sides, sides[1:])]
                else:
                    rows.append(form(part))
    except FormulaError:
        raise
    except (SyntaxError, ValueError, IndexError, RecursionError, MemoryError):
        raise FormulaError(
            f"Cannot read the hypothesis {text!r:.200}. Write it as in 'a = 0, b - 2 * c = 1', "
            f"with names from {list(names)[:12]}."
        ) from None
    return np.array(rows)
