"""Fredholm equations of the second kind, by Nystrom's method."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from semigee._base import limits
from semigee._base.errors import DataError, OptionError
from semigee._base.options import choice, known_keywords, real, whole
from semigee._base.stored import Stored
from semigee._base.types import Floats, read_only
from semigee._core.fredholm import nystrom

MAX_CONDITION = 1e10


def solve_discrete(
    kernel: Floats, weights: Floats, right: Floats, max_condition: float = MAX_CONDITION
) -> tuple[Floats, float]:
    """f = right + kernel @ (weights f), and its condition number."""
    arrays = (np.ascontiguousarray(each, dtype=float) for each in (kernel, weights, right))
    solution, condition = nystrom(*arrays)
    if not condition <= max_condition:
        raise DataError(
            f"The integral equation is singular or nearly so (condition number {condition:.1e}): "
            "its kernel has an eigenvalue near 1, so it has no stable solution."
        )
    return solution, condition


def _evaluate(name: str, function: Any, shape: tuple[int, ...], *points: Floats) -> Floats:
    values = np.asarray(function(*points) if callable(function) else function)
    if values.dtype.kind not in "fiub" or not np.isfinite(values).all():
        raise DataError(f"{name} must give finite real numbers at every point.")
    try:
        return np.broadcast_to(values, shape + values.shape[len(shape) :]).astype(float)
    except ValueError:
        raise DataError(f"{name} gave the shape {values.shape}, where {shape} is needed.") from None


@dataclass(frozen=True, eq=False)
class FredholmSolution(Stored):
    """A solution of `solve_fredholm`. Call it to evaluate it anywhere, by Nystrom interpolation.

    Attributes
    ----------
    nodes, weights
        The quadrature rule.
    values
        The solution at the nodes, with a column for each right-hand side if there are several.
    condition
        An estimate of the condition number of the equation.

    Examples
    --------
    >>> f = sg.solve_fredholm(lambda t, s: t * s, lambda t: t, (0, 1))
    >>> f([0.2, 1.0])
    array([0.3, 1.5])
    """

    nodes: Floats
    weights: Floats
    values: Floats
    condition: float
    _kernel: Any
    _right: Any

    def __call__(self, at: Any) -> Floats:
        points = np.asarray(at, dtype=float)
        flat = points.ravel()
        kernel = _evaluate(
            "kernel", self._kernel, (len(flat), len(self.nodes)), flat[:, None], self.nodes[None, :]
        )
        values = (
            _evaluate("right", self._right, (len(flat),), flat)
            + (kernel * self.weights) @ self.values
        )
        return values.reshape(points.shape + self.values.shape[1:])


@known_keywords
def solve_fredholm(
    kernel: Callable[[Floats, Floats], Any],
    right: Callable[[Floats], Any],
    interval: tuple[float, float] = (0.0, 1.0),
    *,
    nodes: int = 64,
    rule: str = "gauss",
    max_condition: float = MAX_CONDITION,
) -> FredholmSolution:
    """Solves f(t) = right(t) + the integral of kernel(t, s) f(s) ds over an interval.

    Parameters
    ----------
    kernel
        A function of arrays t and s that broadcast against each other.
    right
        A function of a vector t. It may return a matrix, with a column for each right-hand side.
    interval
        The limits of the integral.
    nodes
        The number of quadrature nodes.
    rule
        `"gauss"` (Gauss-Legendre, for smooth kernels) or `"trapezoid"`.
    max_condition
        A worse condition number is refused.

    Examples
    --------
    >>> f = sg.solve_fredholm(lambda t, s: t * s, lambda t: t, (0, 1), nodes=8)
    >>> bool(np.allclose(f.values, 1.5 * f.nodes))
    True
    """
    if not callable(kernel) or not callable(right):
        raise OptionError("kernel and right must be functions.")
    if np.shape(interval) != (2,):
        raise OptionError("interval must be a pair (lower, upper).")
    low = real("The lower limit", interval[0], -math.inf)
    high = real("The upper limit", interval[1], low)
    count = whole("nodes", nodes, 2)
    limits.check("nodes", count, limits.FREDHOLM_NODES, "Gauss nodes converge with far fewer.")
    if choice("rule", rule, ("gauss", "gauss_legendre", "trapezoid")) == "trapezoid":
        points = np.linspace(-1, 1, count)
        weights = np.full(count, 2 / (count - 1))
        weights[[0, -1]] /= 2
    else:
        points, weights = scipy.special.roots_legendre(count)
    points = (low + high) / 2 + (high - low) / 2 * points
    weights = (high - low) / 2 * weights
    matrix = _evaluate("kernel", kernel, (count, count), points[:, None], points[None, :])
    sides = _evaluate("right", right, (count,), points)
    if matrix.ndim != 2 or sides.ndim > 2 or not sides.size:
        raise DataError("kernel must give one number for each (t, s), and right a row for each t.")
    limit = real("max_condition", max_condition, 1)
    values, condition = solve_discrete(matrix, weights, sides.reshape(count, -1), limit)
    arrays = map(read_only, (points, weights, values.reshape(sides.shape)))
    return FredholmSolution(*arrays, condition, kernel, right)  # type: ignore[call-arg, arg-type]
