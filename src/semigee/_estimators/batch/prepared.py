"""The rows and columns of a `Design`, and how a response joins them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from semigee._base.errors import OptionError
from semigee._base.families import MeanVariance
from semigee._base.options import Settings
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._data.columns.containers import as_column
from semigee._data.columns.table import complete_rows, require_rows
from semigee._data.reading.arrays import ArrayReader
from semigee._data.reading.reader import owned, subgroup_keys
from semigee._data.reading.roles import (
    WEIGHT_ROLES,
    array_role,
    event_levels,
    read_response,
    read_weights,
    without_zeros,
)
from semigee._engine.smoothness.identify import first_basis, initial_basis
from semigee._terms.basis import Basis
from semigee._terms.knots import SortedCovariates
from semigee.cov._interface import Covariance


@dataclass(frozen=True, eq=False)
class Prepared:
    """`basis` is the one that a fit of all the rows begins with."""

    reader: ArrayReader
    data: Dataset
    basis: Basis
    missing: str
    threads: int | None

    @cached_property
    def covariates(self) -> SortedCovariates:
        return SortedCovariates(self.data)

    def first(self, settings: Settings) -> tuple[Basis, SortedCovariates]:
        if settings.folds is not None and self.basis.terms.leave_penalty_open:
            return initial_basis(self.data, self.basis.terms, settings)
        return self.basis, self.covariates

    def for_covariance(self, covariance: Covariance) -> Prepared:
        """With any subgroups that it has as an array."""
        if covariance.subgroup is None:
            return self
        if isinstance(covariance.subgroup, str):
            raise OptionError(
                "A Design has no names of columns. Give the structure its subgroups as an array."
            )
        rows = self.data.rows()
        column = as_column("subgroup", covariance.subgroup)
        kept = complete_rows([column], rows.n_input, self.missing)
        if kept is not None:
            require_rows([column], rows.n_input, kept)
            rows = rows.keep(
                np.flatnonzero(
                    np.isin(
                        np.arange(len(rows)) if rows.positions is None else rows.positions, kept
                    )
                )
            )
        data = Dataset(
            replace(
                rows,
                layout=replace(rows.layout, subgroups=subgroup_keys(column.take(rows.positions))),
            )
        )
        roles = replace(self.reader.roles, sources=self.reader.roles.sources | {"subgroup": None})
        basis = (
            self.basis
            if kept is None
            else first_basis(SortedCovariates(data), self.basis.terms, self.threads)
        )
        return replace(self, reader=replace(self.reader, roles=roles), data=data, basis=basis)

    def with_response(
        self,
        y: Any,
        extras: Mapping[str, Any],
        family: MeanVariance,
        missing: str,
        threads: int | None,
    ) -> tuple[ArrayReader, Dataset]:
        """The reader and the data of one fit. `extras` are the roles that came with the
        response."""
        rows = self.data.rows()
        facts = self.data.facts
        roles = self.reader.roles
        index = self.reader.index
        columns = {"y": array_role("y", y, rows.n_input, index)}
        for role, values in extras.items():
            if values is not None:
                if role in roles:
                    raise OptionError(f"{role} was already given to the Design.")
                column = array_role(role, values, rows.n_input, index)
                columns[role] = without_zeros(column) if role in WEIGHT_ROLES else column
                roles = replace(roles, sources=roles.sources | {role: None})
        kept = complete_rows(columns.values(), rows.n_input, missing)
        is_whole = True
        if kept is not None:
            positions = np.arange(len(rows)) if rows.positions is None else rows.positions
            present = np.flatnonzero(np.isin(positions, kept))
            require_rows(columns.values(), rows.n_input, present)
            if len(present) < len(rows):
                rows = rows.keep(present)
                is_whole = False
        columns = {role: column.take(rows.positions) for role, column in columns.items()}
        events = event_levels(columns["y"], family)
        own: dict[str, Any] = {
            "y": owned(read_response(columns["y"], family, events), None, threads)
        }
        if "weights" in columns:
            own["weights"] = owned(read_weights(columns["weights"]), None)
        if "sampling_weights" in columns:
            own["sampling"] = owned(read_weights(columns["sampling_weights"]), None)
        if "offset" in columns:
            own["offset"] = owned(columns["offset"].numbers(), None)
        data = Dataset(Rows(**vars(rows) | own), facts if is_whole else None)
        return ArrayReader(self.reader.terms, roles, family, events, index), data
