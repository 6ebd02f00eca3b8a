"""The interface of a working covariance, which is all that the estimators know of one."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from semigee._base.capabilities import CORRELATED, PAIRWISE, SUBGROUPS
from semigee._base.errors import DataError
from semigee._base.notes import Note, note
from semigee._base.types import Floats
from semigee._core.whiten import Whitener
from semigee._data.clustered.dataset import ClusterFacts, Dataset
from semigee._data.clustered.rows import Layout
from semigee.cov._dense import Entries, check_cluster_size, check_dense, whitening_triangles

# Beyond the knee, a stretched coordinate is linear in the logarithm of the distance from 1. It ends
# 1e-9 from there, which leaves a whitened residual about seven digits.
KNEE, NEARLY_ONE = 0.99, 0.999
STRETCHED_END = KNEE + (1 - KNEE) * math.log((1 - KNEE) / 1e-9)


def _unstretched(u: float) -> float:
    if abs(u) <= KNEE:
        return u
    return math.copysign(1 - (1 - KNEE) * math.exp((KNEE - abs(u)) / (1 - KNEE)), u)


class Axis(NamedTuple):
    """One free parameter, as a bounded coordinate without units.

    `value` maps the coordinate to what `Covariance.at` takes, and `from_grid` does the same for
    a point of the rough grid. A search may begin at `start`, and otherwise tries the whole range.
    """

    name: str
    lower: float = 0.0
    upper: float = 1.0
    value: Callable[[float], float] = float
    from_grid: Callable[[float], float] = float
    start: float | None = None
    is_correlation: bool = False

    def stretched(self) -> Axis:
        """With an end that stops a correlation short of 1 moved out, on a logarithmic scale."""
        if self.value is not float and not self.is_correlation:
            return self
        lower = -STRETCHED_END if self.lower <= -NEARLY_ONE else self.lower
        upper = STRETCHED_END if NEARLY_ONE <= self.upper < 1 else self.upper
        if upper == self.upper:
            return self
        return self._replace(lower=lower, upper=upper, value=lambda u: self.value(_unstretched(u)))


@dataclass(frozen=True, eq=False)
class Covariance:
    """var(y) = scale D R D within a cluster, with R a correlation and D the standard deviations.

    Fields are the parameters, None or NaN while they are free, and what `bind` learns of the
    data. A subclass needs only `correlation`, and `axes` and `at` if it has parameters.
    """

    name: ClassVar[str]
    is_independent: ClassVar[bool] = False
    depends_on_order: ClassVar[bool] = True
    # Whitened in time linear in the cluster size, by a `whitener` of its own.
    has_linear_cost: ClassVar[bool] = False
    # Where its moment estimates are found: in the core's pass, by `by_moments`, or nowhere.
    moments_from: ClassVar[Literal["core", "residuals"] | None] = None
    # Whether each of its parameters is itself the correlation of some pairs of visits.
    is_tabled: ClassVar[bool] = False

    @property
    def params(self) -> dict[str, Any]:
        """The parameters as users see them: the arguments of its `Structure`."""
        return {}

    @property
    def is_free(self) -> bool:
        return None in self.params.values()

    @property
    def grid(self) -> tuple[Any, ...]:
        """The times to which the parameters are tied. With them it determines the matrix."""
        return ()

    @property
    def subgroup(self) -> Any:
        """The column, or the array, of any subgroups that it needs in `Layout.subgroups`."""
        return None

    @property
    def features(self) -> set[str]:
        """The features that this brings, as the table of capabilities names them."""
        if self.is_independent:
            return set()
        return {CORRELATED, PAIRWISE} | ({SUBGROUPS} if self.subgroup is not None else set())

    def by_level(self, scale: float) -> list[tuple[str, Covariance, float]]:
        """The label, covariance and scale of each level of `cov_by`; without it, one with no
        label."""
        return [("", self, scale)]

    def count_parameters(self, facts: ClusterFacts) -> int:
        """The free ones, with any scale."""
        return len(self.axes(facts, 1.0)) + (not self.pinned_scale)

    def check(self, facts: ClusterFacts) -> None:
        """Refuses clusters to which the structure does not apply."""

    def check_in_mixture(self, facts: ClusterFacts) -> None:
        self.check(facts)

    def bind(self, facts: ClusterFacts) -> Self:
        """The structure, with what it must know of the fitted data."""
        return self

    def notes(self) -> list[Note]:
        """What the summary should say of the bound structure."""
        return []

    # The matrix

    def correlation(self, later: Floats, earlier: Floats) -> Floats:
        """Between distinct rows at these times."""
        raise NotImplementedError

    def entries(self, layout: Layout) -> Entries:
        clock = layout.clock()
        return lambda later, earlier: self.correlation(clock[later], clock[earlier])

    def at_lags(self, lags: Floats) -> Floats | None:
        """The correlation near these lags, if it is a function of the lag alone."""
        return self.correlation(lags, 0 * lags) if self.has_linear_cost else None

    def variances(self, layout: Layout) -> Floats | None:
        """Relative variances by row, if the structure has them."""
        return None

    @property
    def correlation_part(self) -> Covariance:
        """The covariance without any variances by visit."""
        return self

    def whitener(self, layout: Layout) -> Whitener:
        """What whitens the rows: by default a dense factor for each distinct pattern of times."""
        check_cluster_size(int(layout.sizes.max(initial=0)))
        distinct, pattern = layout.patterns
        packed = whitening_triangles(distinct, self.entries(distinct))
        return Whitener(layout.starts).triangular(distinct.triangle_offsets()[pattern], packed)

    def times(self, layout: Layout, values: Floats) -> Floats:
        """Each cluster's correlation matrix times its rows of `values`. By default it is dense."""
        check_dense(layout)
        identities = np.eye(int(layout.sizes.max(initial=1)))[layout.place_in_cluster()]
        inverses = self.whitener(layout).apply(identities, inverse=True)
        found = np.empty_like(values)
        for _, rows in layout.by_size():
            found[rows] = np.linalg.solve(inverses[rows, : rows.shape[1]], values[rows])
        return found

    # Estimation

    def axes(self, facts: ClusterFacts, variance: float) -> list[Axis]:
        """The free parameters. `variance` is that of the residuals."""
        return []

    def at(self, values: Iterator[float]) -> Self:
        """The structure with one value for each of its axes."""
        return self

    @property
    def state_space(self) -> tuple[float, float, float, float] | None:
        """(noise, intercept, serial, decay), if it has that form. Its likelihood then has
        derivatives."""
        return None

    @property
    def is_searched_in_core(self) -> bool:
        """Whether its free parameters are those of the core's `ArmaSearch`."""
        return False

    def by_moments(self, residuals: Dataset, df_lost: float) -> tuple[Self, list[Note]]:
        raise NotImplementedError

    def from_core(self, correlation: float, alternating: bool) -> Self:
        """The structure at the core's moment estimate."""
        return self

    def rho_from_core(self, correlation: Floats, alternating: Floats) -> Floats:
        """The exchangeable or AR(1) rho of many fits; NaN for other structures."""
        return np.full(len(correlation), self.lone_rho)

    @property
    def lone_rho(self) -> float:
        """The correlation, if that is the only parameter; else NaN."""
        return self.params["rho"] if list(self.params) == ["rho"] else math.nan

    @property
    def has_sums_by_size(self) -> bool:
        """Whether a linear model under it has sufficient sums by cluster size."""
        return False

    @property
    def pinned_scale(self) -> float | None:
        """The scale, if the parameters are variances that determine it."""
        return None

    def rescaled(self, scale: float) -> Self:
        """The covariance with its variance parameters, so far only shares, at this scale."""
        return self

    def prepared(self, facts: ClusterFacts) -> Self:
        """Checked against the data, and bound to it."""
        self.check(facts)
        bound = self.bind(facts)
        if bound is not self:
            bound.check(facts)
        return bound


def refuse_ties(covariance: Covariance, facts: ClusterFacts) -> None:
    if not facts.gaps.tied:
        return
    cure = "Use cov='arma11', which allows tied times."
    if facts.reuses_ids:
        cure = f"{note('reused ids')} Only if the rows really are one subject's, use cov='arma11'."
    raise DataError(
        f"Cluster {facts.gaps.tied} has two rows at the same time, which {covariance.name!r} "
        f"would make perfectly correlated. {cure}"
    )
