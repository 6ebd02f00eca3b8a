"""Tells labels from numbers and dates that a reader left as text."""

from __future__ import annotations

import difflib
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from semigee._base import limits
from semigee._base.errors import DataError, DataWarning, warn
from semigee._base.types import Array

_NUMBER = re.compile(
    r"\s*[=(\"']*\s*[-+\u2212]?\s*[$\u20ac\u00a3]?\s*[-+\u2212]?[.,]?\d[\d.,'\s]*"
    r"(?:[eE][-+]?\d+)?\s*[%$\u20ac\u00a3]?[-)\"']?\s*"
)
_DATE = re.compile(r"\s*(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ][A-Za-z]{3}[- ]\d{2,4})\b.*")

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_DIGITS = re.compile(r"((?:(?<!\S)-)?\d+(?:\.\d+)?)")
# What a slip of the hand, or a number's type, leaves at the end of a label.
_STRAY = re.compile(r"(?:[.,;]|(?<=\d)\.0+)(?= |$)")
_WORDS = re.compile(r"[A-Za-z]\w*(?:[ -]\w+)*", re.ASCII)
_MISSING = {"", ".", "-", "?", "na", "n/a", "#n/a", "nan", "null", "#value!", "#div/0!"}
_MARKERS = _MISSING | {word.upper() for word in _MISSING}
_SAMPLE = 2000

# A label may be a slip if it has so few rows, and is this like one that has many times as many.
SLIP_ROWS, SLIP_LIKENESS, SLIP_RATIO = 2, 0.75, 20


def _is_marker(word: str) -> bool:
    return word.strip().lower() in _MISSING


def is_plain_number(word: str) -> bool:
    return re.fullmatch(r"-?\d+(\.\d*)?([eE][-+]?\d+)?", word) is not None


def _mostly(pattern: re.Pattern[str], levels: Array) -> bool:
    words = [word for word in map(str, levels[:_SAMPLE]) if not _is_marker(word)]
    return 2 * sum(pattern.fullmatch(word) is not None for word in words) > len(words)


def not_numbers(name: str, levels: Array) -> DataError:
    """The error for text where numbers are needed. It shows the most telling value."""
    odd = (word for word in map(str, levels) if not is_plain_number(word))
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


def are_unremarkable(levels: Array, counts: Array) -> bool:
    """Whether no check of a factor could object to levels with these counts of rows."""
    if len(levels) > limits.UNMARKED_LEVELS or min(counts.tolist(), default=0) <= SLIP_ROWS:
        return False
    if levels.dtype.kind != "O":
        return levels.dtype.kind == "i"
    words = levels.tolist()
    if not ({str}.issuperset(map(type, words)) and all(map(_WORDS.fullmatch, words))):
        return False
    folded = set(map(str.lower, words))
    return len(folded) == len(words) and _MISSING.isdisjoint(folded)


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
    if set(map(type, words)) != {str}:
        words = list(map(str, words))
    elif _are_plain(words):
        return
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


def _are_plain(words: list[str]) -> bool:
    """Whether many ids are sure to be neither twins nor markers: they are digits, and letters of
    one case."""
    # Bytes answer these questions several times faster than text does.
    joined = "".join(words).encode("ascii", "replace")
    is_one_case = joined.isdigit() or joined.isupper() or joined.islower()
    return joined.isalnum() and is_one_case and _MARKERS.isdisjoint(words)


def _folded(words: list[str]) -> list[str]:
    """The words without case, letter width, control characters or runs of spaces."""
    joined = " ".join(words)
    if joined.isascii() and joined.isprintable() and joined.count(" ") == len(words) - 1:
        return (
            (_STRAY.sub("", joined) if any(mark in joined for mark in ".,;") else joined)
            .lower()
            .split(" ")
        )
    plain = (
        _STRAY.sub("", " ".join(unicodedata.normalize("NFKC", word).casefold().split()))
        for word in words
    )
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
        "differ only in case, width, unprinted characters or a stray ending. If they mean the "
        "same, make them equal.",
        DataWarning,
    )


def looks_numeric(levels: Array) -> bool:
    """Whether these labels are mostly numbers or dates."""
    return _mostly(_DATE, levels) or _mostly(_NUMBER, levels)


def are_iso_dates(levels: Array) -> bool:
    return levels.dtype.kind == "O" and all(
        isinstance(each, str) and _ISO_DATE.fullmatch(each) for each in levels
    )


def tidied(word: str) -> str:
    """The word without blanks around it, and with its accents in one Unicode form."""
    return unicodedata.normalize("NFC", word.strip())


def without_twins(name: str, words: list[str]) -> list[str] | None:
    """With one spelling for the words that read the same; None if no two of them do."""
    joined = "|".join(["", *words, ""])
    if (
        joined.isascii()
        and joined.isprintable()
        and (" " not in joined or ("| " not in joined and " |" not in joined))
    ):
        return None
    plain = list(map(tidied, words))
    counts = Counter(plain)
    if len(counts) == len(words):
        return None
    example = next(word for word, own in zip(words, plain) if counts[own] > 1 and word != own)
    warn(
        f"{name!r} has labels that differ only in spaces or in Unicode form, such as {example!r}. "
        "They are taken as one.",
        DataWarning,
    )
    return [own if counts[own] > 1 else word for word, own in zip(words, plain)]


def counting_order(levels: Sequence[Any]) -> list[int]:
    """The places of labels that are in alphabetical order, once "Week 2" comes before "Week 12".

    Labels in any other order were put so on purpose, and stay.
    """
    places = list(range(len(levels)))
    if not all(isinstance(each, str) for each in levels) or list(levels) != sorted(levels):
        return places
    pieces = [_DIGITS.split(each) for each in levels]
    return sorted(
        places, key=lambda k: [float(each) if j % 2 else each for j, each in enumerate(pieces[k])]
    )


def question_order(name: str, levels: Sequence[Any]) -> None:
    """For labels whose order counts: warns if it is the alphabet's, and their numbers say
    otherwise."""
    order = counting_order(levels)
    for first, second in itertools.pairwise(order):
        if first > second:
            warn(
                f"The labels of {name!r} are in alphabetical order, which puts {levels[second]!r} "
                f"before {levels[first]!r}. Give pandas.Categorical its categories in the true "
                "order.",
                DataWarning,
            )
            return


def question_slips(name: str, levels: Array, counts: Array) -> None:
    """Warns of a label of a row or two that is nearly a common one."""
    common = {str(level): count for level, count in zip(levels, counts) if count >= SLIP_RATIO}
    for k in np.flatnonzero((counts > 0) & (counts <= SLIP_ROWS))[: 10 * bool(common)]:
        word = str(levels[k])
        for near in difflib.get_close_matches(word, common, 1, SLIP_LIKENESS):
            is_numbered = _DIGITS.findall(word) != _DIGITS.findall(near) or word[:-1] == near[:-1]
            if (
                common[near] >= SLIP_RATIO * counts[k]
                and not is_numbered
                and len(set(_folded([word, near]))) == 2
            ):
                warn(
                    f"{name!r} has the label {word!r} in only {counts[k]} of its rows, and it is "
                    f"a level of its own. If it is a slip for {near!r}, correct it.",
                    DataWarning,
                )
