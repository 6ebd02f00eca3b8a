"""Array types."""

from __future__ import annotations

from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

# The core takes only float64 and int64, and checks both. NumPy's stubs lose the width in the
# results of arithmetic, so it is left open here.
Floats: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.signedinteger[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Array: TypeAlias = NDArray[Any]

Datatype: TypeAlias = Literal[
    "number", "boolean", "date", "duration", "text", "category", "combination"
]


def read_only(values: Array) -> Array:
    """A view that cannot change what a result holds."""
    view = values.view()
    view.flags.writeable = False
    return view


def indices(values: Any) -> Indices:
    """As the core takes them. NumPy's default integer has 32 bits on some platforms."""
    return np.ascontiguousarray(values, dtype=np.int64)


# Keeps a divisor from being zero, and changes no other.
TINY = 1e-300


def ranks_in(order: Indices) -> Indices:
    """The inverse of a permutation. NumPy takes rows several times faster than it puts them."""
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    return ranks
