"""The association of categorical responses, and the working covariance that follows from it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy

from semigee._base.capabilities import CORRELATED
from semigee._base.errors import OptionError
from semigee._base.notes import Note, note
from semigee._base.types import Floats, Indices, indices
from semigee._core.categories import expected_products, pair_margins
from semigee._core.whiten import Whitener
from semigee._data.clustered.dataset import ClusterFacts
from semigee._data.clustered.rows import Layout, Rows
from semigee.cov._interface import Covariance
from semigee.cov._structure import Structure, check_parameter

# With more distinct times than this, pairs of rows are tabled by their places in the cluster.
MOST_TABLED_VISITS = 30
# The bounds of the estimate, as the log odds ratio of the table's four corners.
STRONGEST = 100.0


@dataclass(frozen=True, eq=False)
class UniformCovariance(Covariance):
    odds_ratio: float | None = None
    at_boundary: bool = False

    name = "uniform"

    @property
    def params(self) -> dict[str, Any]:
        return {"odds_ratio": self.odds_ratio}

    @property
    def features(self) -> set[str]:
        return {CORRELATED}

    def check(self, facts: ClusterFacts) -> None:
        raise OptionError(
            "cov='uniform' is for family='ordinal' or 'multinomial', and has no matrix of its own."
        )

    def notes(self) -> list[Note]:
        return [note("odds ratio at bound")] * self.at_boundary

    def estimated(self, rows: Rows, n_categories: int) -> Self:
        """By the likelihood of the tables of all pairs of visits, each with its own margins."""
        layout = rows.layout
        y = indices(rows.response)
        if self.odds_ratio is not None:
            return self
        if layout.sizes.max() == 1:
            return replace(self, odds_ratio=1.0)
        visits = np.unique(layout.clock())
        is_few = len(visits) <= MOST_TABLED_VISITS
        visit = visits.searchsorted(layout.clock()) if is_few else layout.place_in_cluster()
        margins, observed = pair_margins(
            layout.starts, indices(visit), visit.max() + 1, y, n_categories, rows.sampling
        )
        counts = margins[0].sum(axis=1)
        first, second = np.ascontiguousarray(margins[:, counts > 0] / counts[counts > 0, None])
        counts = counts[counts > 0]

        def excess(association: float) -> float:
            return float(counts @ expected_products(first, second, association)) - observed

        bound = min(STRONGEST / (n_categories - 1) ** 2, 6.0)
        low = excess(-bound)
        high = excess(bound)
        if not low < 0 < high:
            return replace(
                self,
                odds_ratio=math.exp(bound if high <= 0 else -bound) if high > low + 1e-9 else 1.0,
                at_boundary=True,
            )
        return replace(
            self, odds_ratio=math.exp(scipy.optimize.brentq(excess, -bound, bound, xtol=1e-12))
        )


@dataclass(frozen=True, eq=False)
class Uniform(Structure, implementation=UniformCovariance):
    """For ordinal and multinomial responses: one local odds ratio, between any two rows of a
    cluster.

    Parameters
    ----------
    odds_ratio
        Of any two neighbouring categories in both rows. By default it is estimated once, without
        the covariates.

    Examples
    --------
    >>> sg.cov.Uniform(2).params
    {'odds_ratio': 2.0}
    """

    odds_ratio: float | None = None

    def __post_init__(self) -> None:
        check_parameter(self, "odds_ratio", 0, math.inf, "()")


@dataclass(frozen=True, eq=False)
class WorkingTriangles(Covariance):
    """Cluster i is whitened by the triangles from packed[offsets[i]]: one, or one for each
    `block`."""

    packed: Floats
    offsets: Indices
    block: int = 0

    name = "working triangles"

    def __post_init__(self) -> None:
        vars(self)["is_independent"] = self.block > 0

    def whitener(self, layout: Layout) -> Whitener:
        offsets = self.offsets if layout.origin is None else self.offsets[layout.origin]
        return Whitener(layout.starts).triangular(offsets, self.packed, self.block)
