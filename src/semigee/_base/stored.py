"""The base of the public objects that are pickled as plain data. See `_storage`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar


class Stored:
    """`_storage` supplies the `_reducer` when the package is imported, and the `_restorer` for the
    structures of format 1."""

    _reducer: ClassVar[Callable[[object], tuple[Any, ...]]]
    _restorer: ClassVar[Callable[[Any, dict[str, Any]], None]]

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced_form(self)


def reduced_form(value: object) -> tuple[Any, ...]:
    """What pickle stores of a public object. A named tuple calls this, as it cannot inherit."""
    return Stored._reducer(value)


class Immutable(Stored):
    """Refuses changes, once `_set` has given it its state."""

    def _set(self, **state: Any) -> None:
        vars(self).update(state)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed.")


# The metadata of a field that belongs to this process, and is left out when it is stored.
TRANSIENT = {"stored": False}
