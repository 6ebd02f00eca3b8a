"""The structures whose cost is linear in the size of a cluster."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from semigee._base.errors import DataError, OptionError
from semigee._base.types import Floats
from semigee._core.whiten import Whitener
from semigee._data.clustered.dataset import GRID_TOLERANCE, ClusterFacts
from semigee._data.clustered.rows import Layout, group_totals
from semigee.cov._dense import NotPositiveDefiniteError
from semigee.cov._interface import Axis, Covariance, refuse_ties
from semigee.cov._structure import Structure, check_parameter

# The core holds its moment estimates within the same limits.
HIGHEST = 0.9999
LOWEST_SHARE = 0.99


def _decay_of(rho: float) -> float:
    return -math.log(abs(rho)) if rho else math.inf


def _decayed(decay: float, gaps: Floats) -> Floats:
    return np.exp(-decay * gaps) if decay < math.inf else (gaps == 0).astype(float)


def _state_space_times(
    parts: tuple[float, float, float, float], layout: Layout, values: Floats
) -> Floats:
    noise, intercept, serial, decay = parts
    found = noise * values + intercept * group_totals(layout.cluster_of_row(), values)
    if serial:
        from semigee._core.pairs import decayed_sums

        found += serial * decayed_sums(
            layout.starts, layout.clock(), np.ascontiguousarray(values), decay
        )
    return found


def _decay_axis(name: str, facts: ClusterFacts) -> Axis:
    """The decay over a typical gap runs from 2400 down to 1e-8, and is 1 at the midpoint."""
    unit = facts.gaps.typical
    return Axis(name, 0.02, 0.9999, lambda u: ((1 - u) / u) ** 2 / unit, _decay_of)


@dataclass(frozen=True, eq=False)
class IndependentCovariance(Covariance):
    name = "independence"
    has_linear_cost = True
    is_independent = True
    depends_on_order = False

    def correlation(self, later: Floats, earlier: Floats) -> Floats:
        return np.zeros(len(later))

    def whitener(self, layout: Layout) -> Whitener:
        return Whitener(layout.starts)

    def times(self, layout: Layout, values: Floats) -> Floats:
        return values


INDEPENDENT = IndependentCovariance()


@dataclass(frozen=True, eq=False)
class Independence(Structure, implementation=IndependentCovariance):
    """No correlation within a cluster. It has no parameters.

    Examples
    --------
    >>> sg.cov.Independence().params
    {}
    """


@dataclass(frozen=True, eq=False)
class ExchangeableCovariance(Covariance):
    rho: float | None = None

    name = "exchangeable"
    has_linear_cost = True
    moments_from = "core"
    depends_on_order = False

    @property
    def params(self) -> dict[str, Any]:
        return {"rho": self.rho}

    @property
    def has_sums_by_size(self) -> bool:
        return self.rho is None

    def rho_from_core(self, correlation: Floats, alternating: Floats) -> Floats:
        return correlation

    def check(self, facts: ClusterFacts) -> None:
        if self.rho is not None and 1 + (facts.max_size - 1) * self.rho <= 0:
            raise NotPositiveDefiniteError(
                f"An exchangeable rho of {self.rho:g} is not positive definite for a cluster of "
                f"{facts.max_size} rows: it must exceed {-1 / (facts.max_size - 1):g}."
            )

    def correlation(self, later: Floats, earlier: Floats) -> Floats:
        return np.full(len(later), self.rho)

    def whitener(self, layout: Layout) -> Whitener:
        return Whitener(layout.starts).exchangeable(self.rho or 0.0)

    def times(self, layout: Layout, values: Floats) -> Floats:
        rho = self.rho or 0.0
        return _state_space_times((1 - rho, rho, 0.0, 0.0), layout, values)

    def axes(self, facts: ClusterFacts, variance: float) -> list[Axis]:
        lowest = -LOWEST_SHARE / max(facts.max_size - 1, 1)
        return [Axis("rho", lowest, HIGHEST)] if self.rho is None else []

    def at(self, values: Iterator[float]) -> Self:
        return replace(self, rho=next(values)) if self.rho is None else self

    def from_core(self, correlation: float, alternating: bool) -> Self:
        return replace(self, rho=correlation)


@dataclass(frozen=True, eq=False)
class Exchangeable(Structure, implementation=ExchangeableCovariance):
    """One correlation between any two rows of a cluster.

    Parameters
    ----------
    rho
        That correlation. It must exceed -1 / (m - 1), for the largest cluster size m.

    Examples
    --------
    >>> sg.gee("y ~ x", data, groups="id", cov=sg.cov.Exchangeable(0.3)).cov
    Exchangeable(rho=0.3)
    """

    rho: float | None = None

    def __post_init__(self) -> None:
        check_parameter(self, "rho", -1, 1, "()")


@dataclass(frozen=True, eq=False)
class _Decaying(Covariance):
    """An estimate keeps its decay, since rho per unit of time can round to 0 or 1 in extreme
    units."""

    rho: float | None = None
    exact_decay: float | None = None

    has_linear_cost = True

    @property
    def decay(self) -> float:
        return _decay_of(self.rho or 0.0) if self.exact_decay is None else self.exact_decay

    def with_decay(self, decay: float, sign: float = 1.0) -> Self:
        return replace(self, rho=math.copysign(math.exp(-decay), sign), exact_decay=decay)


@dataclass(frozen=True, eq=False)
class AutoregressiveCovariance(_Decaying):
    """A negative rho changes sign with each `step` of time. 0 says that visits have no grid."""

    step: float = 1.0

    name = "ar1"
    moments_from = "core"

    @property
    def params(self) -> dict[str, Any]:
        return {"rho": self.rho}

    @property
    def grid(self) -> tuple[Any, ...]:
        return (self.step,) if self.alternating else ()

    def check_in_mixture(self, facts: ClusterFacts) -> None:
        """The other components can keep tied rows apart."""

    def at_lags(self, lags: Floats) -> Floats | None:
        return super().at_lags(np.rint(lags / self.step) * self.step if self.alternating else lags)

    def rho_from_core(self, correlation: Floats, alternating: Floats) -> Floats:
        return np.exp(-correlation) * (1 - 2 * alternating)

    @property
    def alternating(self) -> bool:
        return self.decay < math.inf and math.copysign(1, self.rho or 0.0) < 0

    def check(self, facts: ClusterFacts) -> None:
        refuse_ties(self, facts)
        if self.alternating and not facts.lies_on_grid(self.step):
            raise self.off_grid()

    def off_grid(self) -> DataError:
        return DataError(
            f"A negative AR(1) correlation needs gaps that are multiples of {self.step:g}."
        )

    def bind(self, facts: ClusterFacts) -> Self:
        return replace(self, step=facts.step) if self.rho is None else self

    def correlation(self, later: Floats, earlier: Floats) -> Floats:
        gaps = np.abs(later - earlier)
        if not self.alternating:
            return _decayed(self.decay, gaps)
        steps = np.rint(gaps / self.step)
        if (np.abs(gaps / self.step - steps) > GRID_TOLERANCE).any():
            raise self.off_grid()
        return _decayed(self.decay, gaps) * (1 - 2 * (steps % 2))

    def whitener(self, layout: Layout) -> Whitener:
        whitener = Whitener(layout.starts)
        return whitener.autoregressive(layout.time, self.decay, self.step, self.alternating)

    def times(self, layout: Layout, values: Floats) -> Floats:
        if self.alternating:
            return super().times(layout, values)
        return _state_space_times((0.0, 0.0, 1.0, self.decay), layout, values)

    def axes(self, facts: ClusterFacts, variance: float) -> list[Axis]:
        if self.rho is not None:
            return []
        step = self.step
        if not step:
            return [_decay_axis("rho", facts)]
        # On a grid the coordinate is the correlation at one step; the decay carries its sign.
        return [
            Axis(
                "rho",
                -HIGHEST,
                HIGHEST,
                lambda u: math.copysign(_decay_of(u) / step, u),
                _decay_of,
                is_correlation=True,
            )
        ]

    def at(self, values: Iterator[float]) -> Self:
        if self.rho is not None:
            return self
        signed = next(values)
        return self.with_decay(abs(signed), signed)

    def from_core(self, correlation: float, alternating: bool) -> Self:
        return self.with_decay(correlation, -1.0 if alternating else 1.0)


@dataclass(frozen=True, eq=False)
class AR1(Structure, implementation=AutoregressiveCovariance):
    """Correlation rho^d between rows a time d apart; by position when there is no `time`.

    Parameters
    ----------
    rho
        The correlation at one unit of time. A negative one needs whole gaps. An estimate can be
        negative only on regular visits, and its sign then flips from one visit to the next.

    Examples
    --------
    >>> sg.cov.AR1(0.5).matrix([0, 2])[0]
    array([1.  , 0.25])
    """

    rho: float | None = None

    def __post_init__(self) -> None:
        check_parameter(self, "rho", -1, 1, "()")


@dataclass(frozen=True, eq=False)
class ArmaCovariance(_Decaying):
    gamma: float | None = None

    name = "arma11"

    @property
    def params(self) -> dict[str, Any]:
        return {"gamma": self.gamma, "rho": self.rho}

    def check(self, facts: ClusterFacts) -> None:
        if self.gamma == 1 and facts.gaps.tied:
            raise DataError(f"Cluster {facts.gaps.tied} has tied times: gamma must be below 1.")

    def correlation(self, later: Floats, earlier: Floats) -> Floats:
        return (self.gamma or 0.0) * _decayed(self.decay, np.abs(later - earlier))

    def whitener(self, layout: Layout) -> Whitener:
        return Whitener(layout.starts).kalman(layout.time, *self.state_space)

    def times(self, layout: Layout, values: Floats) -> Floats:
        return _state_space_times(self.state_space, layout, values)

    @property
    def state_space(self) -> tuple[float, float, float, float]:
        gamma = self.gamma or 0.0
        return 1 - gamma, 0.0, gamma, self.decay

    @property
    def is_searched_in_core(self) -> bool:
        return self.gamma is None and self.rho is None

    def axes(self, facts: ClusterFacts, variance: float) -> list[Axis]:
        gamma = [Axis("gamma", 0, HIGHEST)] if self.gamma is None else []
        return gamma + ([_decay_axis("rho", facts)] if self.rho is None else [])

    def at(self, values: Iterator[float]) -> Self:
        fitted = replace(self, gamma=next(values)) if self.gamma is None else self
        return fitted.with_decay(next(values)) if self.rho is None else fitted


@dataclass(frozen=True, eq=False)
class ARMA11(Structure, implementation=ArmaCovariance):
    """Correlation gamma rho^d between distinct rows a time d apart. Times may be tied.

    Parameters
    ----------
    gamma
        The share of the variance that is not measurement error, from 0 to 1.
    rho
        The decay over one unit of time, from 0 to 1.

    Examples
    --------
    >>> sg.cov.ARMA11(0.8, 0.5).matrix([0, 0, 1])[0]
    array([1. , 0.8, 0.4])
    """

    gamma: float | None = None
    rho: float | None = None

    def __post_init__(self) -> None:
        check_parameter(self, "gamma", 0, 1, "[]")
        check_parameter(self, "rho", 0, 1, "[]")
        if self.gamma == self.rho == 1:
            raise OptionError("gamma and rho cannot both be 1: all rows would be equal.")


@dataclass(frozen=True, eq=False)
class RsmCovariance(Covariance):
    """With `only_shares`, the variances sum to one and await the scale."""

    noise: float | None = None
    intercept: float | None = None
    serial: float | None = None
    decay: float | None = None
    only_shares: bool = False

    name = "rsm"
    has_linear_cost = True

    @property
    def params(self) -> dict[str, Any]:
        return self.components | {"decay": self.decay}

    @property
    def components(self) -> dict[str, float | None]:
        return {"noise": self.noise, "intercept": self.intercept, "serial": self.serial}

    @property
    def total(self) -> float:
        return sum(value or 0.0 for value in self.components.values())

    @property
    def shares(self) -> list[float]:
        return [(value or 0.0) / (self.total or 1.0) for value in self.components.values()]

    def check(self, facts: ClusterFacts) -> None:
        if self.noise == 0 and facts.gaps.tied:
            raise DataError(f"Cluster {facts.gaps.tied} has tied times: noise must be positive.")

    def correlation(self, later: Floats, earlier: Floats) -> Floats:
        _, intercept, serial = self.shares
        return intercept + serial * _decayed(self.decay or 0.0, np.abs(later - earlier))

    def whitener(self, layout: Layout) -> Whitener:
        return Whitener(layout.starts).kalman(layout.time, *self.state_space)

    def times(self, layout: Layout, values: Floats) -> Floats:
        return _state_space_times(self.state_space, layout, values)

    @property
    def state_space(self) -> tuple[float, float, float, float]:
        noise, intercept, serial = self.shares
        return noise, intercept, serial, self.decay or 0.0

    def axes(self, facts: ClusterFacts, variance: float) -> list[Axis]:
        def in_units(share: float) -> float:
            return variance * share / (1 - share)

        def lowest(name: str) -> float:
            return 1 - HIGHEST if name == "noise" else 0.0

        free = [name for name, value in self.components.items() if value is None]
        if self.total:
            axes = [Axis(name, lowest(name), HIGHEST, in_units, in_units) for name in free]
        else:
            # Nothing sets the scale, so each takes a share of what the ones before it left.
            axes = [Axis(name, lowest(name), HIGHEST) for name in free[:-1]]
        return axes + ([_decay_axis("decay", facts)] if self.decay is None else [])

    def at(self, values: Iterator[float]) -> Self:
        free = [name for name, value in self.components.items() if value is None]
        found: dict[str, Any]
        if self.total:
            found = {name: next(values) for name in free}
        else:
            found = dict(zip(free, broken_stick(values, len(free))), only_shares=True)
        return replace(self, **found, decay=next(values) if self.decay is None else self.decay)

    @property
    def pinned_scale(self) -> float | None:
        return None if self.only_shares else self.total

    def rescaled(self, scale: float) -> Self:
        if self.pinned_scale:
            return self
        variances: dict[str, Any] = {
            name: scale * share for name, share in zip(self.components, self.shares)
        }
        return replace(self, **variances, only_shares=False)


@dataclass(frozen=True, eq=False)
class RSM(Structure, implementation=RsmCovariance):
    """A random intercept, serial correlation and measurement error. Times may be tied.

    Distinct rows a time d apart have covariance intercept + serial exp(-decay d). The three
    variances are in the response's units, and their sum is the fit's `scale`.

    Parameters
    ----------
    noise
        The variance of the measurement error.
    intercept
        The variance of the random intercept.
    serial
        The variance of the serial process.
    decay
        Its rate of decay per unit of time.

    Examples
    --------
    >>> sg.cov.RSM(noise=2, intercept=1, serial=1, decay=0.5).matrix([0, 0])[0]
    array([1. , 0.5])
    """

    noise: float | None = None
    intercept: float | None = None
    serial: float | None = None
    decay: float | None = None

    def __post_init__(self) -> None:
        for name in self.params:
            check_parameter(self, name, 0, math.inf, "[)")
        if self.noise == 0 and 0 in (self.serial, self.decay):
            raise OptionError("Without noise, serial and decay must be positive.")


def broken_stick(values: Iterator[float], count: int) -> list[float]:
    """`count` shares that sum to one, from count - 1 fractions of what is left."""
    shares = []
    left = 1.0
    for _ in range(count - 1):
        shares.append(left * next(values))
        left -= shares[-1]
    return [*shares, left]
