"""Families: a variance function and a link.

Pass one by name (`family="poisson", link="sqrt"`), or as an object when it has a parameter.
"""

from semigee._base.families import (
    Binomial,
    Family,
    Gamma,
    Gaussian,
    InverseGaussian,
    Multinomial,
    NegativeBinomial,
    Ordinal,
    Poisson,
    Tweedie,
)

__all__ = [
    "Binomial",
    "Family",
    "Gamma",
    "Gaussian",
    "InverseGaussian",
    "Multinomial",
    "NegativeBinomial",
    "Ordinal",
    "Poisson",
    "Tweedie",
]

for _name in __all__:
    globals()[_name].__module__ = __name__
