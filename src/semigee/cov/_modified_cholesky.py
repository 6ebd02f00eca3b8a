"""The covariance of a modified Cholesky model."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from semigee._base.errors import UnsupportedError
from semigee._base.types import Floats, Indices
from semigee._core.whiten import Whitener
from semigee._data.clustered.dataset import ClusterFacts
from semigee._data.clustered.rows import Layout
from semigee.cov._dense import Entries
from semigee.cov._interface import Covariance
from semigee.cov._structure import Structure

if TYPE_CHECKING:
    from semigee._core.autoregression import Pairs


@dataclass(frozen=True, eq=False)
class CholeskyCovariance(Covariance):
    """Cluster i is whitened by the triangle that begins at packed[offsets[i]].

    `estimates` has the coefficients of the two regressions behind it, by name.
    """

    packed: Floats
    offsets: Indices
    estimates: dict[str, dict[str, float]] = field(default_factory=dict)

    name = "modified cholesky"

    def check(self, facts: ClusterFacts) -> None:
        raise UnsupportedError(
            "A modified Cholesky covariance depends on covariates, so it applies only to its own "
            "fit. Use fit.covariance_matrix."
        )

    def whitener(self, layout: Layout) -> Whitener:
        offsets = self.offsets if layout.origin is None else self.offsets[layout.origin]
        return Whitener(layout.starts).triangular(offsets, self.packed)

    def entries(self, layout: Layout) -> Entries:
        raise UnsupportedError("A modified Cholesky covariance is not a function of times alone.")

    @property
    def grid(self) -> tuple[Any, ...]:
        return tuple(tuple(values.items()) for values in self.estimates.values())


@dataclass(frozen=True, eq=False)
class FittedCholesky(Structure, implementation=CholeskyCovariance, by_name=False):
    """The covariance that `mean_covariance` fitted. See `Fit.covariance_matrix`."""

    def __repr__(self) -> str:
        return "ModifiedCholesky()"

    @property
    def params(self) -> dict[str, Any]:
        """The coefficients of the two regressions."""
        assert isinstance(self._found, CholeskyCovariance)
        return {name: dict(values) for name, values in self._found.estimates.items()}


def cholesky_of(
    layout: Layout,
    pairs: Pairs,
    gamma: Floats,
    precisions: Floats,
    threads: int | None = 1,
    room: Floats | None = None,
) -> CholeskyCovariance:
    """From each pair's covariates, their coefficients, and the innovations' precisions. The
    triangles overwrite any `room`."""
    edges = layout.triangle_offsets()
    packed = np.empty(edges[-1]) if room is None else room
    layout.by_run(lambda *run: pairs.whitening(gamma, precisions, packed, *run), threads)
    return CholeskyCovariance(packed, edges[:-1])
