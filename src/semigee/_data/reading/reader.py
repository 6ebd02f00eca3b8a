"""What every reader of data shares: finding the complete rows, and sorting them into clusters."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias

import numpy as np

from semigee._base.threads import BLOCK_ROWS, by_block
from semigee._base.types import Array, Floats, Indices, indices
from semigee._core.sorting import cluster_order, take_rows
from semigee._data.clustered.rows import Layout, Rows, offsets
from semigee._data.columns.column import Column, coded, sort_keys, suits_core
from semigee._data.columns.inputs import Encoding
from semigee._data.columns.labels import check_labels
from semigee._data.columns.table import Table, complete_rows, require_rows
from semigee._data.reading.roles import WEIGHT_ROLES, RoleColumns, read_weights

Events: TypeAlias = tuple[object, ...] | None

NO_ROWS = "No rows are left once missing values and zero weights are dropped."


class Reader(Protocol):
    """Reads new data the way that a fit's own was read."""

    @property
    def response_name(self) -> str: ...

    @property
    def events(self) -> Events:
        """The two labels of a binomial response, the event last; or a response's categories."""

    @property
    def roles(self) -> RoleColumns: ...

    @property
    def encoding(self) -> Encoding | None:
        """None if the rows are not those of a table."""

    @property
    def index(self) -> Any:
        """The pandas index of the fitted data, if it had one and is still in this process."""

    def read(
        self, data: Any, wanted: Collection[str], given: Mapping[str, Any] | None = None
    ) -> list[Rows]:
        """The complete rows, once for each formula.

        `wanted` names roles, the "response", and the "covariance" for the later formulas.
        `given` has roles that replace the fit's.
        """


@dataclass(frozen=True)
class Complete:
    """The columns and roles in use, at the rows where none is missing."""

    columns: dict[str, Column]
    roles: dict[str, Column]
    kept: Indices | None
    n_input: int

    @classmethod
    def of(
        cls,
        table: Table,
        names: Sequence[str],
        roles: RoleColumns,
        given: Mapping[str, Any],
        missing: str = "drop",
        needs_rows: bool = False,
    ) -> Complete:
        """The roles are as yet their own sources: see `resolved`."""
        own = roles.read(table, given)
        columns = {name: table.column(name) for name in (*names, *roles.inputs)}
        used = [*columns.values(), *own.values()]
        n_input = len(used[0]) if columns else len(table)
        kept = complete_rows(used, n_input, missing)
        if needs_rows:
            require_rows(used, n_input, kept)
        return cls(columns, own, None, n_input).take(kept)

    def take(self, rows: Indices | None) -> Complete:
        if rows is None:
            return self
        return Complete(
            {name: column.take(rows) for name, column in self.columns.items()},
            {role: column.take(rows) for role, column in self.roles.items()},
            rows if self.kept is None else self.kept[rows],
            self.n_input,
        )

    def resolved(self, roles: RoleColumns) -> Complete:
        """With the roles worked out, and without the rows whose weight comes to zero."""
        found = replace(self, roles=roles.resolve(self.roles, self.columns))
        for role in roles.expressions.keys() & WEIGHT_ROLES:
            if not found.roles[role].values.all():
                found = found.take(np.flatnonzero(found.roles[role].values))
        return found

    def __len__(self) -> int:
        return self.n_input if self.kept is None else len(self.kept)


def _fall(keys: Array) -> bool:
    return bool(np.count_nonzero(keys[1:] < keys[:-1]))


def group(groups: Column, time: Floats | None) -> tuple[Layout, Indices | None]:
    """The layout, and the order that sorts the rows into it: None if they are sorted already."""
    keys = sort_keys(groups)
    boundaries = np.ones(len(keys) + 1, dtype=bool)
    changes = np.not_equal(keys[1:], keys[:-1], out=boundaries[1:-1])
    # Unsorted rows usually show it at once.
    starts = None if _fall(keys[:1000]) else indices(boundaries.nonzero()[0])
    if (
        starts is None
        or _fall(keys[starts[:-1]])
        or (time is not None and not ((time[1:] >= time[:-1]) | changes).all())
    ):
        distinct, codes = coded(Column("", keys, levels=groups.levels))
        order, sizes = cluster_order(indices(codes), len(distinct), time)
        starts = offsets(sizes[sizes > 0])
        return Layout(
            starts, groups.take(order[starts[:-1]]).labels(), None if time is None else time[order]
        ), order
    return Layout(
        starts, groups.take(starts[:-1]).labels(), None if time is None else time.copy()
    ), None


def subgroup_keys(column: Column) -> Array:
    """Whole numbers that are equal where the labels are, in this table and in any other."""
    if column.levels is None:
        keys = sort_keys(column)
        is_whole = keys.dtype.kind != "f" or bool((keys == np.rint(keys)).all())
        return (
            keys.astype(np.int64)
            if is_whole
            else np.where(
                keys == np.rint(keys), keys.astype(np.int64), keys.astype(float).view(np.int64)
            )
        )
    import pandas as pd

    check_labels(column.name, column.used_levels())
    if column.levels.dtype.kind in "iufb":
        return subgroup_keys(Column(column.name, column.labels()))
    return pd.util.hash_array(column.levels.astype(str).astype(object)).view(np.int64)[
        column.values
    ]


def owned(values: Array, order: Indices | None, threads: int | None = 1) -> Floats:
    """A sorted C-ordered copy in doubles."""
    if len(values) <= BLOCK_ROWS:
        return np.array(values if order is None else values[order], dtype=float, order="C")
    copy = np.empty(values.shape if order is None else (len(order), *values.shape[1:]))

    def fill(block: slice) -> None:
        if order is not None and suits_core(values):
            take_rows(values, order[block], out=copy[block])
        else:
            copy[block] = values[block if order is None else order[block]]

    by_block(fill, len(copy), threads)
    return copy


@dataclass(frozen=True)
class Arrangement:
    """The clusters of some complete rows, and the `order` that sorts the rows into them."""

    complete: Complete
    layout: Layout
    order: Indices | None
    threads: int | None

    @classmethod
    def of(cls, complete: Complete, threads: int | None) -> Arrangement:
        """Without groups, each row is a cluster."""
        roles = complete.roles
        time = roles["time"].numbers() if "time" in roles else None
        layout, order = (
            group(roles["groups"], time)
            if "groups" in roles
            else (replace(Layout.singletons(len(complete)), time=time), None)
        )
        if "subgroup" in roles:
            layout = replace(layout, subgroups=subgroup_keys(roles["subgroup"].take(order)))
        return cls(complete, layout, order, threads)

    def rows(
        self,
        x: Array,
        covariates: Mapping[str, Floats],
        y: Floats | None,
        shared: bool = True,
        made: Collection[str] = (),
    ) -> Rows:
        """Sorted copies. An `x` that is not `shared` with the caller need not be copied, nor
        need the covariates that were `made` from the caller's."""
        roles = self.complete.roles
        kept = self.complete.kept
        order = self.order
        threads = self.threads
        return Rows(
            x=owned(x, order, threads) if shared or order is not None else x,
            covariates={
                name: values if name in made and order is None else owned(values, order, threads)
                for name, values in covariates.items()
            },
            layout=self.layout,
            y=None if y is None else owned(y, order, threads),
            weights=owned(read_weights(roles["weights"]), order) if "weights" in roles else None,
            offset=owned(roles["offset"].numbers(), order) if "offset" in roles else None,
            positions=kept if order is None else order if kept is None else kept[order],
            n_input=self.complete.n_input,
            sampling=owned(read_weights(roles["sampling_weights"]), order)
            if "sampling_weights" in roles
            else None,
        )
