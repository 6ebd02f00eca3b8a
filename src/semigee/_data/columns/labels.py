"""Tells labels from numbers and dates that a reader left as text."""

from __future__ import annotations

import re
import unicodedata

import numpy as np

from semigee._base import limits
from semigee._base.errors import DataError, DataWarning, warn
from semigee._base.types import Array

_NUMBER = re.compile(
    r"\s*[=(\"']*\s*[-+\u2212]?\s*[$\u20ac\u00a3]?\s*[-+\u2212]?[.,]?\d[\d.,'\s]*"
    r"(?:[eE][-+]?\d+)?\s*[%$\u20ac\u00a3]?[-)\"']?\s*"
)
_DATE = re.compile(r"\s*(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ][A-Za-z]{3}[- ]\d{2,4})\b.*")
_MISSING = {"", ".", "-", "?", "na", "n/a", "#n/a", "nan", "null", "#value!", "#div/0!"}
_SAMPLE = 2000


def _is_marker(word: str) -> bool:
    return word.strip().lower() in _MISSING


def _is_plain_number(word: str) -> bool:
    return re.fullmatch(r"-?\d+(\.\d*)?([eE][-+]?\d+)?", word) is not None


def _mostly(pattern: re.Pattern[str], levels: Array) -> bool:
    words = [word for word in map(str, levels[:_SAMPLE]) if not _is_marker(word)]
    return 2 * sum(pattern.fullmatch(word) is not None for word in words) > len(words)


def not_numbers(name: str, levels: Array) -> DataError:
    """The error for text where numbers are needed. It shows the most telling value."""
    odd = (word for word in map(str, levels) if not _is_plain_number(word))
    example = next(odd, str(levels[0]) if len(levels) else "")
    if _mostly(_DATE, levels):
        cure = "Parse it as dates first (pandas.to_datetime, or str.to_date in polars)."
    elif any(_NUMBER.fullmatch(word) for word in map(str, levels[:_SAMPLE])):
        cure = (
            "Convert it to numbers first: when reading the file, give the decimal mark and the "
            "marker of missing values."
        )
    else:
        cure = "Give each label a number in a new column, or use it as a factor."
    return DataError(f"{name!r} holds text, such as {example!r}, where numbers are needed. {cure}")


def check_factor(name: str, levels: Array, unused: Array | None = None) -> None:
    """Refuses text that would become a factor by accident. The cause may be in a dropped row."""
    marked = f"If it is a factor, write C({name})."
    if looks_numeric(levels):
        pool = levels if unused is None else np.concatenate([levels, unused])
        raise DataError(f"{not_numbers(name, pool)} {marked}")
    if len(levels) > limits.UNMARKED_LEVELS:
        raise DataError(
            f"{name!r} is text with {len(levels)} different values, such as {levels[0]!r}. {marked}"
        )


def check_labels(name: str, levels: Array) -> None:
    """Refuses labels that differ only invisibly. Warns of near twins and missing-value markers."""
    if levels.dtype.kind != "O" or not len(levels):
        return
    words = levels.tolist()
    words = words if set(map(type, words)) == {str} else list(map(str, words))
    folded = _folded(words)
    if len(set(folded)) < len(words):
        _report_twins(name, words, folded)
    if not _MISSING.isdisjoint(folded):
        example = next(word for word, plain in zip(words, folded) if plain in _MISSING)
        warn(
            f"{name!r} has the label {example!r}, which is used as a label like any other. If it "
            "marks missing values, say so when reading the file.",
            DataWarning,
        )


def _folded(words: list[str]) -> list[str]:
    """Without case, letter width, control characters or runs of spaces."""
    joined = " ".join(words)
    if joined.isascii() and joined.isprintable() and joined.count(" ") == len(words) - 1:
        return joined.lower().split(" ")
    plain = (" ".join(unicodedata.normalize("NFKC", word).casefold().split()) for word in words)
    return [
        word if word.isprintable() else "".join(filter(str.isprintable, word)).strip()
        for word in plain
    ]


def _report_twins(name: str, words: list[str], folded: list[str]) -> None:
    if len(set(map(str.strip, words))) < len(words):
        padded = next(word for word in words if word != word.strip())
        raise DataError(
            f"{name!r} has labels that differ only in spaces, such as {padded!r}. Strip them first."
        )
    spellings = {unicodedata.normalize("NFC", word): word for word in words}
    for word in sorted(set(words) - set(spellings.values()))[:1]:
        raise DataError(
            f"{name!r} spells the label {word!r} in two Unicode forms that look alike. Normalize "
            "it first, for example with str.normalize('NFC')."
        )
    last = dict(zip(folded, words))
    first, second = next((w, last[plain]) for w, plain in zip(words, folded) if last[plain] != w)
    warn(
        f"{name!r} has the labels {first!r} and {second!r}, which are kept apart though they "
        "differ only in case, width or unprinted characters. If they mean the same, make them "
        "equal.",
        DataWarning,
    )


def looks_numeric(levels: Array) -> bool:
    """Whether these labels are mostly numbers or dates."""
    return _mostly(_DATE, levels) or _mostly(_NUMBER, levels)
