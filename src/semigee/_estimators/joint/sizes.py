"""The default sizes of the joint model: the paper's, unless the data cannot carry them.

The likelihood is unbounded where a flexible variance can follow a few rows that the rest of the
model fits exactly. That happens with few subjects, or where follow-up thins out.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semigee._data.clustered.rows import Layout
from semigee._data.clustered.terms import Terms

# The clusters whose lags decide the default degree.
SAMPLED_CLUSTERS = 2000
# With fewer clusters than this for each parameter of the covariance, smaller models compete.
CLUSTERS_PER_PARAMETER = 5
# With fewer than this, a model is out of the running, unless it is the smallest.
FEWEST_PER_PARAMETER = 3


class Size(NamedTuple):
    """The degree in the lag (None if the user chose), and whether the log variance is a line."""

    degree: int | None
    is_straight: bool = False

    def smaller(self, may_straighten: bool) -> list[Size]:
        degrees = [None] if self.degree is None else {self.degree, min(self.degree, 1), 0}
        shapes = (False, True) if may_straighten else (False,)
        return [size for d in degrees for s in shapes if (size := Size(d, s)) != self]

    def variance_terms(self, terms: Terms) -> Terms:
        """A line stays a smooth term, so that it has the same name."""
        if not self.is_straight:
            return terms
        (term,) = terms.smooths
        line = replace(term, options=replace(term.options, knots=0, degree=1))
        return replace(terms, smooths=(line,))

    def describe(self) -> str:
        lag = [] if self.degree is None else [f"degree {self.degree} in the lag"]
        return " and ".join(lag + ["a straight log variance"] * self.is_straight)


def default_degree(layout: Layout) -> int:
    """A cubic, as in the paper, unless there are too few distinct lags to determine it."""
    later, earlier = layout.between(0, min(layout.n_clusters, SAMPLED_CLUSTERS)).pairs(
        diagonal=False
    )
    lags = layout.clock()[later] - layout.clock()[earlier]
    distinct = np.unique(np.round(lags[lags > 0] / (lags.max(initial=0) or 1), 2))
    return int(np.clip(len(distinct) - 1, 0, 3))
