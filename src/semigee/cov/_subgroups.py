"""Correlations for clusters that have subgroups (Li, Turner and Preisser, Sample size determination
for GEE analyses of stepped wedge cluster randomized trials).

Both are R = A + Z M Z'. A is `noise` I plus `shared` within each subgroup, Z marks the periods
(one, if nested), and M = by_period I + everywhere 11'. With G = Z' inverse(A) Z = L L' and I + L' M
L = K K', the whitener of subgroups.pyx has C = inverse(L') (inverse(K) - I) inverse(L).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import scipy

from semigee._base import limits
from semigee._base.errors import DataError, OptionError, UnsupportedError
from semigee._base.notes import Note, note
from semigee._base.types import TINY, Floats, Indices, indices, read_only
from semigee._core.whiten import Whitener
from semigee._data.clustered.dataset import ClusterFacts, Dataset
from semigee._data.clustered.rows import Layout, Rows, group_totals
from semigee.cov._dense import Entries, NotPositiveDefiniteError
from semigee.cov._interface import Axis, Covariance
from semigee.cov._structure import Structure, check_parameter
from semigee.cov._visits import is_positive_definite, shrunk_inside

MOST_PERIODS = 200


class Components(NamedTuple):
    noise: float
    shared: float
    by_period: float
    everywhere: float


def _pair_sums(codes: Indices, rows: Rows) -> Floats:
    """Over the ordered pairs of rows with one code, and each row with itself: products and
    count."""
    r = rows.response
    if rows.sampling is None:
        return np.array(
            [np.square(np.bincount(codes, r)).sum(), np.square(np.bincount(codes)).sum()]
        )
    return np.array(
        [
            np.sum(np.bincount(codes, each * rows.sampling) * np.bincount(codes, each))
            for each in (r, np.ones(len(r)))
        ]
    )


def _class_sums(rows: Rows, with_periods: bool) -> Floats:
    """Products and counts: of rows with themselves, and of pairs in a subgroup, a period, or
    neither."""
    if rows.is_planned:
        return _planned_class_sums(rows, with_periods)
    layout = rows.layout
    weights = np.ones(len(rows)) if rows.sampling is None else rows.sampling
    alone = np.array([np.sum(weights * rows.response**2), weights.sum()])
    subgroup, cluster = (
        _pair_sums(codes, rows) - alone
        for codes in (layout.subgroup_of_row, layout.cluster_of_row())
    )
    period = _pair_sums(layout.period_of_row, rows) - alone if with_periods else 0 * alone
    return np.array([alone, subgroup / 2, period / 2, (cluster - subgroup - period) / 2])


def _planned_class_sums(rows: Rows, with_periods: bool) -> Floats:
    """The same under dropout, over all the planned pairs. Subjects leave independently, so a pair
    of two takes both their weights. A pair of one subject's rows takes the later one's."""
    layout = rows.layout
    weighted = np.asarray(rows.sampling) * rows.response
    found = _class_sums(replace(rows, y=weighted, sampling=None, is_planned=False), with_periods)
    by_subject = np.argsort(layout.subgroup_of_row, kind="stable")
    shape = layout.subgroup_of_row.max() + 1, -1
    residuals = rows.response[by_subject].reshape(shape)
    found[0, 0] = weighted @ rows.response
    found[1, 0] = np.sum(
        weighted[by_subject].reshape(shape) * (residuals.cumsum(axis=1) - residuals)
    )
    return found


def _first_tie(rows: Rows) -> str | None:
    layout = rows.layout
    cells = layout.subgroup_of_row * MOST_PERIODS + layout.within_cluster(
        layout.period_of_row
    ).clip(max=MOST_PERIODS - 1)
    limits.check(
        "Periods in a cluster",
        layout.within_cluster(layout.period_of_row).max(initial=0) + 1,
        MOST_PERIODS,
        "Round the times to periods.",
    )
    order = np.argsort(cells, kind="stable")
    tied = order[1:][cells[order[1:]] == cells[order[:-1]]]
    return layout.label(layout.cluster_of_row()[tied[0]]) if len(tied) else None


@dataclass(frozen=True, eq=False)
class _Subgroups(Covariance):
    """`absent` names the free parameters that no pair of rows informs. They follow the last one."""

    column: Any
    absent: tuple[str, ...] = field(default=(), kw_only=True)

    has_linear_cost = True
    moments_from = "residuals"
    depends_on_order = False
    # The parameters, for the pairs in one subgroup, in one period if that counts, and in neither.
    classes: ClassVar[dict[str, int]]

    @property
    def subgroup(self) -> Any:
        return self.column

    @property
    def params(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.classes}

    @property
    def _with_periods(self) -> bool:
        return len(self.classes) == 3

    @property
    def _components(self) -> Components:
        subgroup, *period, neither = (value or 0.0 for value in self.params.values())
        by_period = period[0] - neither if period else 0.0
        return Components(1 - subgroup - by_period, subgroup - neither, by_period, neither)

    def check_in_mixture(self, facts: ClusterFacts) -> None:
        raise UnsupportedError(f"The {self.name} correlation cannot be part of a mixture.")

    def check(self, facts: ClusterFacts) -> None:
        if not all(facts.map(_has_subgroups)):
            raise UnsupportedError(
                f"The {self.name} correlation needs its subgroups. It is for sg.gee and a "
                "Design, and its matrix is fit.covariance_matrix."
            )

    def bind(self, facts: ClusterFacts) -> Self:
        if not self.is_free:
            return self
        counts = facts.total(_counts, self._with_periods)
        return replace(
            self,
            absent=tuple(
                name
                for name, k in self.classes.items()
                if getattr(self, name) is None and not counts[k]
            ),
        )

    def notes(self) -> list[Note]:
        return [note("unseen class", name=name) for name in self.absent]

    def at_lags(self, lags: Floats) -> Floats | None:
        return None

    def entries(self, layout: Layout) -> Entries:
        subgroup = layout.subgroup_of_row
        period = layout.period_of_row
        parts = self._components
        return lambda later, earlier: (
            parts.everywhere
            + parts.shared * (subgroup[later] == subgroup[earlier])
            + parts.by_period * (period[later] == period[earlier])
        )

    def times(self, layout: Layout, values: Floats) -> Floats:
        noise, *shares = self._components
        groups = layout.subgroup_of_row, layout.period_of_row, layout.cluster_of_row()
        return sum(
            (share * group_totals(each, values) for share, each in zip(shares, groups) if share),
            noise * values,
        )

    def whitener(self, layout: Layout) -> Whitener:
        if not layout.n_rows:
            return Whitener(layout.starts)
        parts = self._components
        subgroup = layout.subgroup_of_row
        sizes = np.bincount(subgroup)
        firsts = subgroup[layout.starts[:-1]]
        totals = parts.noise + sizes * parts.shared
        if not (parts.noise > 1e-12 and totals.min() > 1e-12):
            raise self._invalid()
        members = np.zeros((layout.n_rows, 4))
        members[:, 0] = layout.within_cluster(subgroup)
        members[:, 1] = layout.within_cluster(layout.period_of_row) if self._with_periods else 0
        shifts = (
            np.column_stack([totals**-0.5 - parts.noise**-0.5, 1 / totals - 1 / parts.noise])
            / sizes[:, None]
        )
        members[:, 2:] = shifts.take(subgroup, axis=0)
        if self._with_periods:
            gram = _period_gram(layout, indices(members[:, 1]), shifts[:, 1], parts.noise)
        else:
            gram = np.add.reduceat(sizes / totals, firsts)[:, None, None]
        identity = np.eye(gram.shape[1])
        present = gram.diagonal(axis1=1, axis2=2)[:, :, None] > 0
        middle = (parts.by_period * identity + parts.everywhere) * (
            present & present.transpose(0, 2, 1)
        )
        try:
            left = np.linalg.cholesky(gram + identity * ~present)
            inner = np.linalg.cholesky(identity + left.transpose(0, 2, 1) @ middle @ left)
        except np.linalg.LinAlgError:
            raise self._invalid() from None
        back = np.linalg.inv(left)
        coupling = back.transpose(0, 2, 1) @ (np.linalg.inv(inner) - identity) @ back
        determinants = np.add.reduceat((sizes - 1) * math.log(parts.noise) + np.log(totals), firsts)
        determinants += 2 * np.log(inner.diagonal(axis1=1, axis2=2)).sum(axis=1)
        packed = np.column_stack([coupling.reshape(len(gram), -1), determinants])
        return Whitener(layout.starts).subgroups(members, parts.noise, len(identity), packed)

    def _invalid(self) -> NotPositiveDefiniteError:
        return NotPositiveDefiniteError(
            f"The {self.name} correlation is not positive definite for these clusters. Change "
            "its fixed parameters, or leave them to be estimated."
        )

    @property
    def _estimated(self) -> list[str]:
        return [
            name for name, value in self.params.items() if value is None and name not in self.absent
        ]

    def axes(self, facts: ClusterFacts, variance: float) -> list[Axis]:
        return [Axis(name, -0.5, 0.999, start=0.0) for name in self._estimated]

    def at(self, values: Iterator[float]) -> Self:
        found: dict[str, Any] = self.params | {name: next(values) for name in self._estimated}
        last = found[list(self.classes)[-1]] or 0.0
        found.update(dict.fromkeys(self.absent, last))
        return replace(self, **found)

    def by_moments(self, residuals: Dataset, df_lost: float) -> tuple[Self, list[Note]]:
        """Each class's mean product, over the mean square."""
        products, counts = residuals.total(_class_sums, self._with_periods).T
        means = products / np.maximum(
            np.where(counts > 2 * df_lost, counts - df_lost, counts), TINY
        )
        estimates = [float(means[self.classes[name]] / means[0]) for name in self._estimated]

        def scaled(factor: float) -> Any:
            return self.at(factor * value for value in estimates)

        def is_valid(factor: float) -> bool:
            parts = scaled(factor / 0.99)._components
            return (parts.noise > 0 and min(parts[1:]) >= 0) or all(
                residuals.map(is_positive_definite, scaled(factor / 0.99))
            )

        shrinkage, notes = shrunk_inside(is_valid, self.name)
        return scaled(shrinkage), notes


def _has_subgroups(rows: Rows) -> bool:
    return rows.layout.subgroups is not None


def _counts(rows: Rows, with_periods: bool) -> Floats:
    layout = rows.layout
    pairs = [
        np.square(np.bincount(codes)).sum() - len(rows)
        for codes in (layout.subgroup_of_row, layout.period_of_row[: len(rows) * with_periods])
    ]
    pairs[1] *= with_periods
    return np.array([len(rows), *pairs, np.square(layout.sizes).sum() - len(rows) - sum(pairs)])


def _period_gram(layout: Layout, period: Indices, shifts: Floats, noise: float) -> Floats:
    """Z' inverse(A) Z of each cluster."""
    size = int(period.max()) + 1
    subgroup = layout.subgroup_of_row
    limits.check(
        "Clusters times squared periods",
        layout.n_clusters * size**2,
        limits.DENSE_ENTRIES,
        "Round the times to periods.",
    )
    cell = layout.cluster_of_row() * size + period
    shape = (layout.n_clusters * size, len(shifts))
    attended = np.zeros((len(shifts), size))
    attended[subgroup, period] = 1
    gram = (scipy.sparse.csr_array((shifts[subgroup], (cell, subgroup)), shape) @ attended).reshape(
        -1, size, size
    )
    return gram + np.eye(size) * np.bincount(cell, minlength=shape[0]).reshape(-1, size, 1) / noise


def _check_arguments(structure: Nested | Block) -> None:
    if not isinstance(structure.column, str):
        if np.ndim(structure.column) != 1:
            raise OptionError(
                "Give the subgroups as a column's name, or as an array with one for each row."
            )
        object.__setattr__(structure, "column", read_only(np.array(structure.column)))
    for name in structure.params:
        check_parameter(structure, name, -1, 1, "()")


@dataclass(frozen=True, eq=False)
class NestedCovariance(_Subgroups):
    within: float | None = None
    between: float | None = None

    name = "nested"
    classes: ClassVar[dict[str, int]] = {"within": 1, "between": 3}


@dataclass(frozen=True, eq=False)
class Nested(Structure, implementation=NestedCovariance, by_name=False):
    """Two levels of correlation: within subgroups, and between the subgroups of a cluster.

    Parameters
    ----------
    column
        Of the subgroups, such as classes in schools; for a `Design`, an array. Labels may repeat
        across clusters.
    within, between
        The two correlations, if they are to be held fixed.

    Examples
    --------
    >>> sites = data.assign(site=data.id // 5)
    >>> list(sg.gee("y ~ x + s(t)", sites, groups="site", cov=sg.cov.Nested("id")).cov.params)
    ['within', 'between']
    """

    column: Any
    within: float | None = None
    between: float | None = None

    def __post_init__(self) -> None:
        _check_arguments(self)

    @property
    def params(self) -> dict[str, Any]:
        """The correlations; None for those still to be estimated."""
        return {"within": self.within, "between": self.between}


@dataclass(frozen=True, eq=False)
class BlockCovariance(_Subgroups):
    subject: float | None = None
    period: float | None = None
    neither: float | None = None

    name = "block"
    classes: ClassVar[dict[str, int]] = {"subject": 1, "period": 2, "neither": 3}

    def check(self, facts: ClusterFacts) -> None:
        super().check(facts)
        if not facts.has_times:
            raise OptionError("The block correlation needs time=, for the periods.")
        for label in filter(None, facts.map(_first_tie)):
            raise DataError(
                f"In cluster {label}, a subject has two rows in one period. Average them, or use "
                "sg.cov.Nested."
            )


@dataclass(frozen=True, eq=False)
class Block(Structure, implementation=BlockCovariance, by_name=False):
    """Block exchangeable: the subjects of a cluster, crossed with the periods of `time`.

    Parameters
    ----------
    column
        Of the subjects; for a `Design`, an array. Labels may repeat across clusters.
    subject, period, neither
        The correlations of rows that share a subject, a period or neither, if held fixed.

    Examples
    --------
    >>> sites, cohort = data.assign(site=data.id // 5), sg.cov.Block("id")
    >>> list(sg.gee("y ~ x + s(t)", sites, groups="site", time="visit", cov=cohort).cov.params)
    ['subject', 'period', 'neither']
    """

    column: Any
    subject: float | None = None
    period: float | None = None
    neither: float | None = None

    def __post_init__(self) -> None:
        _check_arguments(self)

    @property
    def params(self) -> dict[str, Any]:
        """The correlations; None for those still to be estimated."""
        return {"subject": self.subject, "period": self.period, "neither": self.neither}
