"""Prepares a formula's text for the parser: awkward names are hidden, and R's idioms translated."""

from __future__ import annotations

import keyword
import math
import re
import unicodedata
from collections.abc import Callable, Collection
from typing import Any

from semigee._base.errors import FormulaError

STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_WORD = r"(?:[\w.]|[^\x00-\x7f\s])+"
_TOKENS = re.compile(rf"{STRING}|`([^`]*)`|({_WORD})")
_HIDDEN = re.compile(rf"{STRING}|\b_quoted(\d+)_")
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE]\d*)?")
# Keywords that can stand in an expression, and so are never taken for columns.
_OPERATORS = {"and", "or", "not", "in", "is", "if", "else", "None", "True", "False"}


class Quoting:
    """`text` is the source with a placeholder for each name that is backticked, is not ASCII,
    or is one of the `available` columns but no identifier."""

    def __init__(self, source: str, available: Collection[Any]) -> None:
        self.available = available
        self._names: list[str] = []
        self._spellings: list[str] = []
        self.text = _TOKENS.sub(self._hide, source)

    def _hide(self, match: re.Match[str]) -> str:
        name = match[2] if match[1] is None else match[1]
        if name is None:
            return match[0]
        if _is_plain(name):
            return match[0] if match[1] is None else f" {name} "
        if match[1] is None and name.isascii() and not name.startswith("_quoted"):
            is_column = name in self.available and not _NUMBER.fullmatch(name)
            if not is_column or name in _OPERATORS:
                return match[0]
        if match[1] is None and name not in self.available and "." in name:
            return ".".join(_TOKENS.sub(self._hide, part) for part in name.split("."))
        if name not in self._names:
            self._names.append(name)
            self._spellings.append(match[0])
        return f" _quoted{self._names.index(name)}_ "

    def column(self, word: str) -> str:
        """The name that a word of `text` stands for, as the data spells it."""
        match = re.fullmatch(r"_quoted(\d+)_", word)
        name = self._names[int(match[1])] if match else word
        if name in self.available:
            return name
        # The micro sign and the Greek mu look alike, as do composed and decomposed accents.
        twins = [each for each in self.available if _normal(each) == _normal(name)]
        return twins[0] if len(twins) == 1 and isinstance(twins[0], str) else name

    def restore(self, code: str) -> str:
        return _HIDDEN.sub(lambda m: m[0] if m[1] is None else self._spellings[int(m[1])], code)


def _is_plain(name: str) -> bool:
    readable = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return readable and not name.startswith("_quoted")


def _normal(name: object) -> str:
    return unicodedata.normalize("NFKC", str(name))


def outside_strings(pattern: str, replacement: str, text: str) -> str:
    """Substitutes everywhere but in quoted text."""
    return re.sub(rf"({STRING})|{pattern}", lambda match: match[1] or replacement, text)


# Anchored at its start, or a search would take the square of a long word's length.
_WORD = r"(?<![\w.])[\w.]+"
_SPELLINGS = {
    r"\^(?=\s*(?:\(\s*)?-?\.?\d)|(?<=\d)(?<![A-Za-z_]\d)\^": "**",
    r"(?<![\w.])as\.factor(?=\s*\()": "factor",
    r"(?<![\w.])contr\.sum\(\s*\d*\s*\)": "contr.sum",
}
CONSTANTS = {"TRUE": True, "FALSE": False, "pi": math.pi}
_SPLINE = "Write s(x, natural=True), whose knots= is one fewer than df."
FUNCTION_CURES = {
    "ns": _SPLINE,
    "rcs": _SPLINE,
    "lo": "Write ps(x), or s(x) in sg.profile_kernel for a local fit.",
    "floor": "Write np.floor(x).",
    "ceiling": "Write np.ceil(x).",
    "cluster": "Give the clusters as the keyword groups=.",
    "interaction": "Write a:b.",
    "ordered": "Make it an ordered pandas.Categorical, or write C(x, contr.poly).",
    "cut": "Write C(np.digitize(x, [10, 20])).",
    "lag": "Compute it as a column first, with groupby and shift.",
    "mean": "Write x.mean(), or center(x).",
    "sd": "Write x.std(), or scale(x).",
    "cbind": "It stands alone to the left of '~', as cbind(events, trials - events).",
    "offset": "It must be a term of its own.",
    "s": "s() must be a term of its own, not part of an expression.",
    "ps": "ps() must be a term of its own, not part of an expression.",
}

OPERATOR_CURES = {
    "%in%": "Inside a call, write x.isin([1, 2]).",
    "%/%": "Write x // 2.",
    "%%": "Write x % 2.",
    "&&": "Write (a > 0) & (b > 0).",
    "!": "Write ~(x > 0), or x == 0.",
}


def respelt(text: str) -> str:
    for pattern, replacement in _SPELLINGS.items():
        text = outside_strings(pattern, replacement, text)
    return text


def formula_level(text: str) -> str:
    """The text with the insides of calls, braces and strings blanked out, in the same places."""
    text = re.sub(STRING, lambda match: "_" * len(match[0]), text)
    shown = []
    depth = 0
    previous = ""
    for letter in text:
        if letter in "([{" and (depth or letter != "(" or previous.isalnum() or previous == "_"):
            depth += 1
        shown.append("_" if depth else letter)
        if depth and letter in ")]}":
            depth -= 1
        previous = letter
    return "".join(shown)


def without_nesting(text: str) -> str:
    """The formula with a:b for R's a %in% b, which formulaic would take to add b as well."""
    for match in reversed(list(re.finditer(r"%in%", formula_level(text)))):
        if text[match.end() :].lstrip().startswith("("):
            raise FormulaError("In place of a %in% (b + c), write a:b:c.")
        text = f"{text[: match.start()]}:{text[match.end() :]}"
    for operator, cure in OPERATOR_CURES.items():
        if operator in re.sub(STRING, "", text).replace("!=", ""):
            raise FormulaError(f"R's {operator} has another spelling here. {cure}")
    return text


def split_at_bar(text: str) -> tuple[str, str | None]:
    """The terms, and what follows a '|' that is outside all brackets."""
    level = formula_level(text)
    for match in re.finditer(r"\|", level):
        before = level[: match.start()]
        if before.count("(") == before.count(")"):
            return text[: match.start()], text[match.end() :]
    return text, None


def check_operators(text: str, restore: Callable[[str], str]) -> None:
    """Refuses operators that a formula would not read as the writer meant them."""
    level = formula_level(text)

    def shown(match: re.Match[str], group: int) -> str:
        return restore(text[match.start(group) : match.end(group)]).strip()

    if "|" in level:
        raise FormulaError(
            "A formula has no random effects. In place of (1 | id), give groups='id' and "
            "cov='exchangeable'. For fixed effects, end the formula with | unit."
        )
    if re.search(r"(?<![\w.])\.(?![\w.])", level):
        raise FormulaError("Name the terms in place of '.', as in 'y ~ ' + ' + '.join(columns).")
    for match in re.finditer(
        rf"(\(\s*{_WORD}\s*\)|{_WORD})\s*(?:\*\*|\^)\s*(\(?-?{_WORD}\)?)", level
    ):
        power = f"{shown(match, 1)}**{shown(match, 2)}"
        raise FormulaError(f"In a formula, {power} is no power. Write I({power}).")
    for match in re.finditer(rf"({_WORD})\s*[*:]\s*(?=({_WORD}))", level):
        if shown(match, 1) == shown(match, 2):
            name = shown(match, 1)
            raise FormulaError(f"In a formula, {name} times itself is {name}. Write I({name}**2).")
    for match in re.finditer(
        rf"({_WORD}\s*[*/]\s*[\d.]+(?![\w.])|(?<![\w.])[\d.]+\s*\*\s*{_WORD})", level
    ):
        raise FormulaError(
            f"In a formula, {shown(match, 1)} is no arithmetic. Write I({shown(match, 1)})."
        )
