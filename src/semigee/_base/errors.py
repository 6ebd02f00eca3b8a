"""Errors and warnings, and help in wording them."""

from __future__ import annotations

import difflib
import itertools
import sys
import warnings
from collections.abc import Iterable


class SemigeeError(ValueError):
    """The base of every error raised for bad input."""


class DataError(SemigeeError):
    """A column or array cannot be used as it is."""


class FormulaError(SemigeeError):
    """A formula or a written hypothesis cannot be read."""


class OptionError(SemigeeError):
    """An argument has an unknown name or an impossible value."""


class CollinearityError(SemigeeError):
    """The model's terms cannot be told apart."""


class LimitError(SemigeeError):
    """The request is past a documented size limit."""


class UnsupportedError(SemigeeError):
    """The method does not apply to this fit or this kind of data."""


class IncompatibleError(OptionError, UnsupportedError):
    """Two features of a request cannot be had together."""


class UnavailableError(UnsupportedError, AttributeError):
    """This fit lacks an attribute that others have. `hasattr` then answers False."""


class SemigeeWarning(UserWarning):
    """The base of every warning of statistical trouble."""


class ConvergenceWarning(SemigeeWarning):
    """The iterations did not reach a finite solution."""


class BoundaryWarning(SemigeeWarning):
    """A covariance parameter lies at the edge of its valid region, or was held inside it."""


class InferenceWarning(SemigeeWarning):
    """Standard errors or tests are unavailable or not to be trusted."""


class ExtrapolationWarning(SemigeeWarning):
    """A smooth was evaluated beyond the range it was fitted on."""


class BandwidthWarning(SemigeeWarning):
    """Some kernel windows had to be widened."""


class DataWarning(SemigeeWarning):
    """A column looks as if it had been misread."""


def warn(text: str, category: type[SemigeeWarning]) -> None:
    """Warns at the first caller outside this package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "semigee":
        frame = frame.f_back
        level = level + 1
    warnings.warn(text, category, stacklevel=level)


def suggestion(name: object, valid: Iterable[object]) -> str:
    """A sentence that offers the nearest valid name, or else lists some."""
    names = {str(candidate).casefold(): str(candidate) for candidate in valid}
    nearest = difflib.get_close_matches(str(name).casefold(), names, n=1, cutoff=0.55)
    if nearest:
        return f"Did you mean {names[nearest[0]]!r}?"
    shown = ", ".join(map(repr, list(names.values())[:12]))
    return f"Choose from {shown}{', ...' if len(names) > 12 else ''}." if names else ""


def listed(words: Iterable[str], most: int = 5) -> str:
    """The first few, for a message."""
    shown = list(itertools.islice(words, most + 1))
    return ", ".join(shown[:most]) + (" and others" if len(shown) > most else "")
