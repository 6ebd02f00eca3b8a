"""The smooth functions of a formula, s(), ps(), te() and ti(), and the checks of their options."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from semigee._base import limits
from semigee._base.errors import OptionError, suggestion
from semigee._base.options import choice, flag, real, whole
from semigee._core.splines import MAX_DEGREE
from semigee._data.clustered.terms import SmoothOptions

PENALIZED_KNOTS = 20
# The options of mgcv and of R's splines package, and how to say the same here.
FOREIGN = {
    "k": "Give knots=, the number of interior knots: k - 4 for a cubic.",
    "df": "Give knots=, the number of interior knots: df - 3 for a cubic.",
    "bs": "s() is a regression spline, ps() a P-spline. Give period= for 'cc', groups= for 're'.",
    "fx": "s(x, knots=5) is unpenalized, and ps(x) is penalized.",
    "sp": "Give penalty=, in ps().",
    "m": "Give degree=, and in ps() order=.",
}


def _curve_options(function: str, given: Mapping[str, Any]) -> SmoothOptions:
    penalized = function != "s"
    valid = ["knots", "degree", "placement", "center", "period", "natural"]
    valid += ["penalty", "order"] if penalized else ["max_knots"]
    for name in given:
        if name not in valid:
            cure = FOREIGN.get(name) or suggestion(name, [*valid, "by"])
            raise OptionError(f"{function}() has no option {name!r}. {cure}")
    degree = whole("degree", given.get("degree", 3), 1, MAX_DEGREE)
    max_knots = whole("max_knots", given.get("max_knots", 10), 0)
    limits.check("max_knots", max_knots, limits.SEARCHED_KNOTS, "Use ps() for a flexible curve.")
    placement = given.get("placement", None if penalized else "quantile")
    period = None if given.get("period") is None else real("period", given["period"], 0)
    natural = flag("natural", given.get("natural", False))
    if natural and (period or degree != 3):
        raise OptionError("A natural spline is cubic, and has no period.")
    return SmoothOptions(
        period=period,
        natural=natural,
        function=function,
        knots=_knots(given.get("knots", "auto"), degree, penalized),
        degree=degree,
        placement=None
        if placement is None and penalized
        else choice("placement", placement, ("quantile", "uniform")),
        max_knots=max_knots,
        center=choice("center", given.get("center", "mean"), ("mean", "integral")),
        penalized=penalized,
        penalty=read_penalty(given.get("penalty")),
        order=whole("order", given.get("order", 2), 1, degree + 1),
        is_automatic=penalized and _leaves_smoothness(given),
    )


def _leaves_smoothness(given: Mapping[str, Any]) -> bool:
    knots = given.get("knots", "auto")
    return isinstance(knots, str) and knots == "auto" and given.get("penalty") is None


def read_penalty(penalty: Any) -> float | str | None:
    if isinstance(penalty, str):
        return choice("penalty", penalty, ("reml", "cv"))
    return None if penalty is None else real("penalty", penalty, 0, 1e15, "[]")


def _knots(knots: Any, degree: int, penalized: bool) -> Any:
    cure = "Use fewer, or ps(), which needs only a few dozen."
    if isinstance(knots, str):
        name = choice("knots", knots, ("auto", "rule") if penalized else ("auto", "cv", "rule"))
        return PENALIZED_KNOTS if penalized and name == "auto" else name
    if not isinstance(knots, list | tuple | np.ndarray | range):
        count = whole("knots", knots, 0)
        limits.check("knots", count, limits.KNOTS, cure)
        return count
    limits.check("knots", len(knots), limits.KNOTS, cure)
    positions = tuple(sorted(real("A knot", knot, -math.inf) for knot in knots))
    if any(a == b for a, b in zip(positions, positions[degree + 1 :])):
        raise OptionError(f"A knot may be repeated at most degree + 1 = {degree + 1} times.")
    return positions


# Six B-splines in each margin. mgcv has five.
MARGIN_KNOTS = 2
_BY_MARGIN = ("knots", "degree", "placement", "penalty", "order", "period")


def _surface_options(function: str, given: Mapping[str, Any]) -> SmoothOptions:
    """An option is one value for both margins, or a pair."""
    for name in given.keys() - {*_BY_MARGIN, "center"}:
        raise OptionError(
            f"{function}() has no option {name!r}. "
            f"{FOREIGN.get(name) or suggestion(name, [*_BY_MARGIN, 'by'])}"
        )
    margins = []
    for k in range(2):
        own = {name: _of_margin(function, name, value, k) for name, value in given.items()}
        own = {name: value for name, value in own.items() if value is not None}
        default = MARGIN_KNOTS + 3 * ("period" in own)
        margins.append(
            _curve_options(
                function,
                own | {"knots": default if own.get("knots", "auto") == "auto" else own["knots"]},
            )
        )
    if any(isinstance(each.knots, str) for each in margins):
        raise OptionError(f"In {function}(), knots are counts or positions.")
    counts = [each.knots if isinstance(each.knots, int) else len(each.knots) for each in margins]
    limits.check(
        "Columns", math.prod(count + 4 for count in counts), limits.COLUMNS, "Use fewer knots."
    )
    return SmoothOptions(
        function,
        (),
        center=margins[0].center,
        penalized=True,
        margins=tuple(margins),
        is_pure=function == "ti",
        is_automatic=_leaves_smoothness(given),
    )


def _of_margin(function: str, name: str, value: Any, k: int) -> Any:
    if not isinstance(value, list | tuple):
        return value
    if len(value) != 2:
        raise OptionError(
            f"In {function}(), {name} is one value, or a pair with one for each covariate."
        )
    return value[k]


# How many covariates each takes.
SMOOTH_FUNCTIONS = {"s": 1, "ps": 1, "te": 2, "ti": 2}


def smooth_options(function: str, given: Mapping[str, Any]) -> SmoothOptions:
    """Checks the options of one smooth."""
    read = _curve_options if SMOOTH_FUNCTIONS[function] == 1 else _surface_options
    return read(function, given)
