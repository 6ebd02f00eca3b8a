"""The scale on which a kernel's window has one width."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from semigee._base.types import Floats

# A covariate is skewed if it reaches this many times as far from its median on one side as on the
# other, between these quantiles.
SKEWED = 2.0
REACH = 0.05
# The logarithm's pole stays this share of the short side's length beyond the last value.
CLEARANCE = 0.03


class LogScale(NamedTuple):
    """A logarithm of the distance from a `pole`, continued in a line beyond the `limits`.

    It has slope 1 at the `centre`. A window of one width on it grows with the distance from the
    pole, as the values thin out.
    """

    centre: float
    pole: float
    limits: tuple[float, float]

    @classmethod
    def suiting(cls, t: Floats) -> LogScale | None:
        """The one that makes the values about symmetric, if they are skewed."""
        least, low, centre, high, most = np.quantile(t, [0, REACH, 0.5, 1 - REACH, 1]).tolist()
        short, long = sorted([centre - low, high - centre])
        if not long > SKEWED * short > 0:
            return None
        rises = high - centre > centre - low
        end = centre - least if rises else most - centre
        distance = max(short * long / (long - short), (1 + CLEARANCE) * end)
        return cls(centre, centre - distance if rises else centre + distance, (least, most))

    def slope(self, t: Floats) -> Floats:
        return (self.centre - self.pole) / (np.clip(t, *self.limits) - self.pole)

    def __call__(self, t: Floats) -> Floats:
        slope = self.slope(t)
        beyond = t - np.clip(t, *self.limits)
        return self.centre - (self.centre - self.pole) * np.log(slope) + slope * beyond
