"""The families, and what the estimators ask of one."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from semigee._base.capabilities import MULTINOMIAL, NOT_LINEAR, ORDINAL, UNBOUNDED
from semigee._base.errors import OptionError, UnsupportedError
from semigee._base.options import choice, real
from semigee._base.stored import Stored
from semigee._base.types import TINY, Floats
from semigee._core import family as _core

_SMALLEST = math.ulp(0.0)


def _x_log_ratio(x: Floats, y: Floats) -> Floats:
    """x log(x / y), which is zero at x = 0."""
    return x * np.log(np.where(x > 0, x, 1) / np.maximum(y, TINY))


@dataclass(frozen=True)
class Family(Stored):
    """The base of all families.

    Parameters
    ----------
    link
        `"identity"`, `"log"`, `"logit"`, `"probit"`, `"cloglog"`, `"inverse"`, `"sqrt"` or
        `"inverse_squared"`. By default, the family's usual one.

    Examples
    --------
    >>> sg.families.Binomial(link="probit")
    Binomial(link='probit')
    """

    link: str = field(default="", kw_only=True)

    name: ClassVar[str]
    _default_link: ClassVar[str]
    _variance: ClassVar[str]
    _limits: ClassVar[tuple[float, float]]
    _needs: ClassVar[str]
    _unit_scale: ClassVar[bool] = False

    def __post_init__(self) -> None:
        link = choice("link", self.link or self._default_link, _core.LINKS)
        object.__setattr__(self, "link", link)

    @property
    def _shape(self) -> float | None:
        """The parameter of the variance function; None if it is to be estimated."""
        return 0.0

    @property
    def _response_limits(self) -> tuple[float, float]:
        return self._limits

    def _deviance(self, y: Floats, mean: Floats) -> Floats:
        """Minus twice each row's quasi-likelihood."""
        raise NotImplementedError


@dataclass(frozen=True)
class Gaussian(Family):
    """Constant variance; the identity link by default. See `Family` for parameters.

    Examples
    --------
    >>> sg.families.Gaussian().link
    'identity'
    """

    name = "gaussian"
    _default_link = "identity"
    _variance = "constant"
    _limits = (-math.inf, math.inf)
    _needs = "finite numbers"

    def _deviance(self, y: Floats, mean: Floats) -> Floats:
        return (y - mean) ** 2


@dataclass(frozen=True)
class Binomial(Family):
    """Variance mu (1 - mu); the logit link by default. See `Family` for parameters.

    Examples
    --------
    >>> sg.families.Binomial().link
    'logit'
    """

    name = "binomial"
    _default_link = "logit"
    _variance = "binomial"
    _unit_scale = True
    _limits = (0.0, 1.0)
    _needs = "values from 0 to 1. For counts, give proportions, with the trials as weights"

    def _deviance(self, y: Floats, mean: Floats) -> Floats:
        return 2 * (_x_log_ratio(y, mean) + _x_log_ratio(1 - y, 1 - mean))


@dataclass(frozen=True)
class Poisson(Family):
    """Variance mu; the log link by default. See `Family` for parameters.

    Examples
    --------
    >>> sg.families.Poisson().link
    'log'
    """

    name = "poisson"
    _default_link = "log"
    _variance = "poisson"
    _unit_scale = True
    _limits = (0.0, math.inf)
    _needs = "values that are not negative"

    def _deviance(self, y: Floats, mean: Floats) -> Floats:
        return 2 * (_x_log_ratio(y, mean) - y + mean)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Variance mu + alpha mu^2; the log link by default.

    Parameters
    ----------
    alpha
        The dispersion. If it is not given, it is chosen to make the scale 1.

    Examples
    --------
    >>> sg.families.NegativeBinomial(0.5)
    NegativeBinomial(link='log', alpha=0.5)
    """

    alpha: float | None = None

    name = "negative_binomial"
    _variance = "negative_binomial"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alpha is not None:
            object.__setattr__(self, "alpha", real("alpha", self.alpha, 0, ends="[)"))

    @property
    def _shape(self) -> float | None:
        return self.alpha

    def _deviance(self, y: Floats, mean: Floats) -> Floats:
        if not self.alpha:
            return super()._deviance(y, mean)
        size = 1 / self.alpha
        return 2 * (_x_log_ratio(y, mean) - (y + size) * np.log1p((y - mean) / (mean + size)))


class _Power(Family):
    """Variance mu^shape."""

    _variance = "power"
    _limits = (_SMALLEST, math.inf)
    _needs = "positive values"

    def _deviance(self, y: Floats, mean: Floats) -> Floats:
        p = self._shape or 0.0
        if p == 1:
            return Poisson()._deviance(y, mean)
        if p == 2:
            return 2 * (y / mean - 1 - np.log(y / mean))
        return 2 * (
            y ** (2 - p) / ((1 - p) * (2 - p))
            - y * mean ** (1 - p) / (1 - p)
            + mean ** (2 - p) / (2 - p)
        )


@dataclass(frozen=True)
class Gamma(_Power):
    """Variance mu^2; the inverse link by default. See `Family` for parameters.

    Examples
    --------
    >>> sg.families.Gamma(link="log")
    Gamma(link='log')
    """

    name = "gamma"
    _default_link = "inverse"

    @property
    def _shape(self) -> float:
        return 2.0


@dataclass(frozen=True)
class InverseGaussian(_Power):
    """Variance mu^3; the link 1 / mu^2 by default. See `Family` for parameters.

    Examples
    --------
    >>> sg.families.InverseGaussian().link
    'inverse_squared'
    """

    name = "inverse_gaussian"
    _default_link = "inverse_squared"

    @property
    def _shape(self) -> float:
        return 3.0


@dataclass(frozen=True)
class Tweedie(_Power):
    """Variance mu^power; the log link by default.

    Parameters
    ----------
    power
        At least 1. Below 2 the response may be zero.

    Examples
    --------
    >>> sg.families.Tweedie(1.3)
    Tweedie(link='log', power=1.3)
    """

    power: float = 1.5

    name = "tweedie"
    _default_link = "log"
    _needs = "positive values, or zeros if its power is below 2"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "power", real("power", self.power, 1, 10, "[]"))

    @property
    def _shape(self) -> float:
        return self.power

    @property
    def _response_limits(self) -> tuple[float, float]:
        return (0.0, math.inf) if self.power < 2 else self._limits


@dataclass(frozen=True)
class Ordinal(Binomial):
    """Ordered categories: link(P(Y <= j)) = cut[j] - eta, so a larger eta means higher ones.

    Parameters
    ----------
    link
        `"logit"`, `"probit"` or `"cloglog"`.

    Examples
    --------
    >>> graded = data.assign(grade=np.digitize(data.y, [0, 1, 2]))
    >>> sg.gee("grade ~ x", graded, groups="id", family="ordinal", cov="uniform").names
    ['0|1', '1|2', '2|3', 'x']
    """

    name = "ordinal"

    def __post_init__(self) -> None:
        super().__post_init__()
        choice(
            f"link for the {self.name} family",
            self.link,
            ("logit", "probit", "cloglog")[: 3 if self.name == "ordinal" else 1],
        )


@dataclass(frozen=True)
class Multinomial(Ordinal):
    """Unordered categories: the log odds of each against the first has coefficients of its own.

    Examples
    --------
    >>> graded = data.assign(grade=np.digitize(data.y, [0, 1]))
    >>> sg.gee("grade ~ x", graded, groups="id", family="multinomial").names
    ['Intercept[1]', 'Intercept[2]', 'x[1]', 'x[2]']
    """

    name = "multinomial"


_BY_NAME = {
    family.name: family
    for family in (
        Gaussian(),
        Binomial(),
        Poisson(),
        NegativeBinomial(),
        Gamma(),
        InverseGaussian(),
        Tweedie(),
        Ordinal(),
        Multinomial(),
    )
}


@dataclass(frozen=True)
class MeanVariance:
    """A family as the estimators use it: mean = inverse_link(eta), variance = scale V(mean)."""

    family: Family

    @property
    def name(self) -> str:
        return self.family.name

    @property
    def link(self) -> str:
        return self.family.link

    @cached_property
    def codes(self) -> tuple[str, str, float]:
        """What the core takes: the link, the variance function and its parameter."""
        return self.family.link, self.family._variance, self.family._shape or 0.0

    @property
    def is_linear(self) -> bool:
        return self.codes[:2] == ("identity", "constant")

    @property
    def is_binomial(self) -> bool:
        return self.codes[1] == "binomial" and not self.is_categorical

    @property
    def is_categorical(self) -> bool:
        return isinstance(self.family, Ordinal)

    @property
    def is_ordinal(self) -> bool:
        return type(self.family) is Ordinal

    @property
    def is_unit_free(self) -> bool:
        """Whether eta has no units, and so can run to infinity under separation."""
        return self.link in ("log", "logit", "probit", "cloglog")

    @property
    def can_separate(self) -> bool:
        """Whether the mean reaches an end of its range only as a coefficient becomes infinite."""
        if self.codes[1] == "binomial":
            return self.link in ("logit", "probit", "cloglog")
        return self.has_unit_scale and self.is_unit_free

    @property
    def features(self) -> set[str]:
        found = set() if self.is_linear else {NOT_LINEAR}
        if self.is_categorical:
            return found | {UNBOUNDED, ORDINAL if self.is_ordinal else MULTINOMIAL}
        return found if self.has_unit_scale and self.is_unit_free else found | {UNBOUNDED}

    @property
    def has_unit_scale(self) -> bool:
        """Whether the distribution that gives the family its name has a scale of 1."""
        return self.family._unit_scale

    @property
    def has_free_dispersion(self) -> bool:
        return self.family._shape is None

    @property
    def dispersion(self) -> float:
        """The negative binomial alpha; NaN for other families."""
        return self.codes[2] if self.codes[1] == "negative_binomial" else math.nan

    @property
    def response_limits(self) -> tuple[float, float]:
        return self.family._response_limits

    @property
    def needs(self) -> str:
        """Those limits in words."""
        return self.family._needs

    def with_dispersion(self, alpha: float) -> MeanVariance:
        if not self.has_free_dispersion:
            return self
        return MeanVariance(NegativeBinomial(alpha, link=self.link))

    def moments(self, eta: Floats) -> Moments:
        return Moments(*_core.moments(self.codes, np.ascontiguousarray(eta, dtype=float)))

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        """Minus twice each row's quasi-likelihood."""
        return self.family._deviance(y, mean)


class Moments(NamedTuple):
    """By row. `slope` is the derivative of the mean in eta; an impossible mean has NaN variance."""

    mean: Floats
    slope: Floats
    variance: Floats


LEAST_SQUARES = MeanVariance(Gaussian())


def read_family(family: str | Family, link: str | None, categorical: bool = False) -> MeanVariance:
    if not isinstance(family, Family):
        family = _BY_NAME[choice("family", family, _BY_NAME)]
    elif type(family) is Family:
        raise OptionError("Family is a base class. Use one such as sg.families.Poisson().")
    if isinstance(family, Ordinal) and not categorical:
        raise UnsupportedError(f"The {family.name} family is only for sg.gee.")
    if link is not None:
        family = replace(family, link=choice("link", link, _core.LINKS))
    return MeanVariance(family)
