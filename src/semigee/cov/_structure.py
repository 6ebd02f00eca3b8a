"""The public face of a working covariance, and the way between it and the interface."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np

from semigee._base.errors import OptionError
from semigee._base.options import choice, real
from semigee._base.stored import Stored
from semigee._base.types import Floats, indices
from semigee._data.clustered.dataset import facts_of
from semigee._data.clustered.rows import Layout
from semigee._data.columns.containers import as_column
from semigee.cov._dense import check_dense, full_matrix
from semigee.cov._interface import Covariance

# Each implementation's public class, and those that can be asked for by name.
_FACES: dict[type[Covariance], type[Structure]] = {}
_BY_NAME: dict[str, type[Structure]] = {}


@dataclass(frozen=True, eq=False)
class Structure(Stored):
    """The base of all working covariances.

    Examples
    --------
    >>> sg.cov.ARMA11(gamma=0.8).params
    {'gamma': 0.8, 'rho': None}
    """

    name: ClassVar[str]
    _implementation: ClassVar[Callable[..., Covariance]]
    # What a fit found. It may know more than the parameters say, such as the visits.
    _found: Covariance | None = field(default=None, init=False, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        Stored._restorer(self, state)

    def __init_subclass__(cls, implementation: type[Covariance], by_name: bool = True) -> None:
        cls.name = implementation.name
        cls._implementation = implementation
        _FACES[implementation] = cls
        if by_name:
            _BY_NAME[cls.name] = cls

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Structure) or type(other) is not type(self):
            return False
        first, second = (
            [*(getattr(each, f.name) for f in fields(each) if f.init), read_covariance(each).grid]
            for each in (self, other)
        )
        return all(map(_same, first, second))

    def __hash__(self) -> int:
        return hash(type(self))

    @property
    def params(self) -> dict[str, Any]:
        """The parameters by name; None for those still to be estimated."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.init}

    def matrix(self, times: Any) -> Floats:
        """The correlation matrix of one cluster.

        Parameters
        ----------
        times
            The cluster's times, in any order.

        Examples
        --------
        >>> sg.cov.AR1(0.5).matrix([0, 1, 3])
        array([[1.   , 0.5  , 0.125],
               [0.5  , 1.   , 0.25 ],
               [0.125, 0.25 , 1.   ]])
        """
        covariance = read_covariance(self)
        if covariance.is_free:
            raise OptionError(f"{self!r} has parameters still to be estimated. Use fit.cov.")
        clock = as_column("times", times).numbers()
        order = np.argsort(clock, kind="stable")
        layout = Layout(indices([0, len(clock)]), np.zeros(1), clock[order])
        check_dense(layout)
        covariance.check(facts_of(layout))
        return full_matrix(order, covariance.entries(layout), layout)

    def _implemented(self) -> Covariance:
        given = {each.name: getattr(self, each.name) for each in fields(self) if each.init}
        return type(self)._implementation(**given)


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.array_equal(a, b, equal_nan=True)
    return isinstance(a, np.ndarray) == isinstance(b, np.ndarray) and bool(a == b)


def read_covariance(cov: str | Structure) -> Covariance:
    """The implementation of what a user gave as `cov`."""
    if isinstance(cov, str):
        return _named(choice("covariance structure", cov, _BY_NAME))
    if not isinstance(cov, Structure) or type(cov) is Structure:
        raise OptionError(
            "cov must be a name, or an object such as sg.cov.AR1() or sg.cov.Fixed(matrix), not "
            f"{cov!r:.60}."
        )
    return cov._found or cov._implemented()


@functools.cache
def _named(name: str) -> Covariance:
    return _BY_NAME[name]()._implemented()


def structure_of(covariance: Covariance) -> Structure:
    """What users see of a covariance. Its parameters need no checking."""
    structure = object.__new__(_FACES[type(covariance)])
    vars(structure).update(covariance.params, _found=covariance)
    vars(structure).update({} if covariance.subgroup is None else {"column": covariance.subgroup})
    return structure


def check_parameter(structure: Structure, name: str, low: float, high: float, ends: str) -> None:
    """For `__post_init__`: the parameter, if it is given, is a number in this interval."""
    value = getattr(structure, name)
    if value is not None:
        object.__setattr__(structure, name, real(name, value, low, high, ends))
