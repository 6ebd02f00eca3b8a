"""Checks of arguments, and the settings that all estimators share."""

from __future__ import annotations

import functools
import inspect
import math
import numbers
import operator
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any, ParamSpec, TypeVar

import numpy as np

from semigee._base.capabilities import NOT_REML
from semigee._base.errors import OptionError, suggestion

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

# Other libraries' keywords, and how to say the same here.
HABITS = {
    "corstr": "cov=",
    "cov_struct": "cov=",
    "correlation": "cov=",
    "id": "groups=",
    "subject": "groups=",
    "cluster": "groups=",
    "random": "groups=, with cov='exchangeable'",
    "waves": "time=",
    "exposure": "offset='log(exposure)', with the name of your column",
    "cov_type": "se=",
    "std_err": "se=",
    "vcov": "se=",
    "ctol": "tol=",
    "start_params": "start=",
    "na_action": "missing=",
    "newdata": "new=",
    "exog": "new=",
    "type": "scale=",
    "level": "alpha=, which is one minus the level",
    "n_jobs": "threads=",
    "random_state": "seed=",
}


class UnknownKeywordError(OptionError, TypeError):
    """What Python would raise, and one of ours."""


def choice(what: str, value: Any, valid: Collection[str]) -> str:
    """One of the valid names, in any letter case."""
    if isinstance(value, str):
        name = value if value in valid else value.lower().replace("-", "_").replace(" ", "_")
        if name in valid:
            return name
    raise OptionError(f"Unknown {what} {value!r}. {suggestion(value, valid)}")


def whole(what: str, value: Any, low: int, high: float = math.inf) -> int:
    """An integer within closed limits."""
    if type(value) is not bool and hasattr(value, "__index__") and not getattr(value, "ndim", 0):
        number = operator.index(value)
        if low <= number <= high:
            return number
    limits = f"at least {low}" if high == math.inf else f"from {low} to {high}"
    raise OptionError(f"{what} must be a whole number {limits}, not {value!r}.")


def real(what: str, value: Any, low: float, high: float = math.inf, ends: str = "()") -> float:
    """A finite number in an interval, whose `ends` are brackets as in mathematics."""
    is_real = type(value) is float or isinstance(value, numbers.Real)
    if is_real and type(value) is not bool:
        number = float(value) if -1e308 < value < 1e308 else math.nan
        above = number >= low if ends[0] == "[" else number > low
        if above and (number <= high if ends[1] == "]" else number < high):
            return number
    raise OptionError(
        f"{what} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value!r}."
    )


def flag(what: str, value: Any) -> bool:
    """True or False. Text such as "no" would otherwise count as true."""
    if isinstance(value, bool | np.bool_) or (type(value) is int and value in (0, 1)):
        return bool(value)
    raise OptionError(f"{what} must be True or False, not {value!r}.")


def known_keywords(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Makes a misspelt keyword name its nearest neighbour."""
    names = frozenset(inspect.signature(function).parameters) - {"self"}

    @functools.wraps(function)
    def checked(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        if not names.issuperset(kwargs):
            name = next(name for name in kwargs if name not in names)
            habit = HABITS.get(name.replace(".", "_"), "")
            known = habit.partition("=")[0] in names
            cure = f"Use {habit}." if known else suggestion(name, sorted(names))
            raise UnknownKeywordError(f"{function.__qualname__} has no option {name!r}. {cure}")
        return function(*args, **kwargs)

    return checked


_PLAIN = frozenset({str, int, float, bool, type(None)})


def remembered(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """For a function that reads options, which programs repeat. It keeps its recent results for
    text and numbers, so never an array or another object of the caller's."""
    cached = functools.lru_cache(maxsize=128, typed=True)(function)

    @functools.wraps(function)
    def read(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        is_plain = _PLAIN.issuperset(map(type, (*args, *kwargs.values())))
        return (cached if is_plain else function)(*args, **kwargs)  # type: ignore[arg-type]

    return read


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to fit, as opposed to what. `se` names a type of variance."""

    se: str = "robust"
    tol: float = 1e-8
    max_iter: int = 100
    seed: int = 0
    threads: int | None = None
    progress: bool | None = None
    n_boot: int = 500
    ddof: int = 1
    folds: int | str | None = None
    estimate: str | None = None
    grid: Any = None

    @property
    def for_refits(self) -> Settings:
        """Resampling runs its refits side by side, and gives each at least the default
        iterations."""
        return replace(self, max_iter=max(self.max_iter, 100), threads=1, progress=False)

    @property
    def for_starts(self) -> Settings:
        """For a fit on a sample of the clusters, whose own error is far above this tolerance."""
        return replace(self, tol=1e-3, max_iter=20)

    @property
    def features(self) -> set[str]:
        found = {f"se={self.se!r}", f"estimate={self.estimate!r}"}
        found |= {"grid="} if self.grid is not None and self.grid is not False else set()
        return found if self.estimate == "reml" else found | {NOT_REML}
