"""Results as plain data, and the readers of older formats."""

from __future__ import annotations

from typing import Any

from semigee._base.stored import Stored
from semigee._storage.old_modules import serve_old_names


def load_stored(version: int, stored: dict[str, Any]) -> Any:
    """Builds a fit, or another result, from its stored form. `pickle.load` calls it for you.

    Parameters
    ----------
    version
        The number of the stored format.
    stored
        Arrays, numbers and text.

    Examples
    --------
    >>> load, arguments = fit.__reduce__()
    >>> load is sg.load_stored, load(*arguments).nobs
    (True, 400)
    """
    from semigee._storage.codec import read

    return read(version, stored)


# The one name of ours that a stored object holds.
load_stored.__module__ = "semigee"


def _reduce(value: object) -> tuple[Any, ...]:
    """The format knows every layer, so it is loaded only when it is needed."""
    from semigee._storage.codec import STORED_FORMAT, records_of

    return load_stored, (STORED_FORMAT, {"records": records_of(value)})


def _restore(structure: Any, state: dict[str, Any]) -> None:
    from semigee._storage.format_1 import restore_structure

    restore_structure(structure, state)


def install() -> None:
    """Makes the public objects pickle as plain data, and lets pickles of format 1 be opened."""
    Stored._reducer = staticmethod(_reduce)
    Stored._restorer = staticmethod(_restore)
    serve_old_names()
