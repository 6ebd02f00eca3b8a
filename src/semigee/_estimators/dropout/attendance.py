"""Lays a study out as subjects by planned visits, and rebuilds the visits that were missed."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from semigee._base import limits
from semigee._base.errors import DataError, FormulaError, OptionError, listed
from semigee._base.families import MeanVariance
from semigee._base.types import Array, Floats, Indices, Mask
from semigee._core.sorting import cluster_order
from semigee._data.clustered.dataset import facts_of
from semigee._data.clustered.rows import Layout, Rows, offsets
from semigee._data.columns.column import Column, combination
from semigee._data.columns.table import Table
from semigee._data.formula.expressions import Expression
from semigee._data.formula.parser import Formula, parse
from semigee._data.reading.frames import FrameReader, read_frame
from semigee._data.reading.reader import Arrangement, Complete, group
from semigee._data.reading.roles import RoleColumns

_PREVIOUS = re.compile(r"(?<![\w.`])previous\(\s*(`[^`]+`|[\w.]+)\s*\)")

# A time that has at most this share of a later one's subjects was probably never planned.
STRAY_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Attendance:
    """`source` has the table's row for each subject and visit, or -1. Subjects miss no visit before
    they leave, and `n_seen` counts those that they made.

    If the subjects are subgroups of clusters, `clusters` has a row for each subject.
    """

    table: Table
    visits: Floats
    ids: Array
    source: Indices
    n_seen: Indices
    clusters: Layout | None = None

    @classmethod
    def of(
        cls, table: Table, rows: Rows, roles: RoleColumns, given: Mapping[str, Any], cuts: bool
    ) -> tuple[Attendance, Rows]:
        """Also gives the complete rows by subject, without any that follow a gap."""
        import pandas as pd

        own = roles.only(("groups", "time", "subgroup"))
        complete = Complete.of(table, [], own, given).resolved(own)
        clustered = rows
        if "subgroup" in own:
            subjects = combination(
                "subject", [complete.roles["groups"], complete.roles["subgroup"]]
            )
            complete = replace(complete, roles=complete.roles | {"groups": subjects})
            places = (
                _positions(rows)
                if complete.kept is None
                else complete.kept.searchsorted(_positions(rows))
            )
            layout, order = group(subjects.take(places), rows.layout.time)
            rows = rows.take(np.arange(len(rows)) if order is None else order, layout)
        rows = _without_gaps(rows, cuts, roles)
        layout = rows.layout
        listed_rows = Arrangement.of(complete, 1).rows(np.empty((len(complete), 0)), {}, None)
        visits = np.unique(layout.clock())
        times = listed_rows.layout.clock()
        fitted, everyone = (
            pd.Index(each.ids, tupleize_cols=False) for each in (layout, listed_rows.layout)
        )
        subject = np.repeat(fitted.get_indexer(everyone), listed_rows.layout.sizes)
        visit = np.minimum(visits.searchsorted(times), len(visits) - 1)
        planned = (subject >= 0) & (visits[visit] == times)
        source = np.full((layout.n_clusters, len(visits)), -1, dtype=np.int64)
        source[subject[planned], visit[planned]] = _positions(listed_rows)[planned]
        source[layout.cluster_of_row(), layout.place_in_cluster()] = _positions(rows)
        clusters = None
        if "subgroup" in own:
            row_of = np.empty(rows.n_input, dtype=np.int64)
            row_of[_positions(clustered)] = np.arange(len(clustered))
            firsts = row_of[source[:, 0]]
            clusters = replace(
                clustered.layout.keep(np.sort(firsts)),
                subgroups=np.asarray(clustered.layout.subgroups)[firsts],
            )
        return cls(table, visits, layout.ids, source, layout.sizes, clusters), rows

    def in_clusters(self, rows: Rows) -> Rows:
        """Rows of all the subjects, regrouped into the clusters that the subjects belong to."""
        if self.clusters is None:
            return rows
        subject = rows.layout.cluster_of_row()
        order, sizes = cluster_order(
            self.clusters.cluster_of_row()[subject], self.clusters.n_clusters, rows.layout.time
        )
        keys = np.asarray(self.clusters.subgroups)[subject[order]]
        return rows.take(
            order, Layout(offsets(sizes), self.clusters.ids, rows.layout.clock()[order], None, keys)
        )

    @property
    def seen(self) -> Mask:
        return np.arange(len(self.visits)) < self.n_seen[:, None]

    @property
    def at_risk(self) -> Mask:
        """The visits that follow one that was made."""
        return np.roll(self.seen, 1, axis=1) & (np.arange(len(self.visits)) > 0)

    def layout(self, cells: Mask) -> Layout:
        return Layout(offsets(cells.sum(axis=1)), self.ids, self.visits[cells.nonzero()[1]])

    def filled(self, column: Column, cells: Mask, lag: int = 0) -> Column:
        """The column at these cells, or `lag` visits before them.

        Where the table lacks a value, it is taken from the subject's other rows if the column is
        constant within subjects, or from other subjects if it is a function of the time.
        """
        rows = (
            self.source
            if column.missing is None
            else np.where(column.missing[self.source], -1, self.source)
        )
        wanted = np.roll(cells, -lag, axis=1)
        for axis in (1, 0):
            example = rows.max(axis=axis, keepdims=True)
            if (rows[wanted] < 0).any() and (
                (column.values[rows] == column.values[example]) | (rows < 0)
            ).all():
                rows = np.where(rows < 0, example, rows)
        if (rows[wanted] < 0).any():
            raise DataError(
                f"Weighting for dropout needs {column.name!r} at {(rows[wanted] < 0).sum()} "
                "visits where it is missing or that have no row, and it varies within subjects. "
                "Give those visits rows that have it, or use its first "
                f"value{'' if lag else f', or in the model of staying previous({column.name})'}."
            )
        return column.take(rows[wanted])


def _positions(rows: Rows) -> Indices:
    return np.arange(len(rows), dtype=np.int64) if rows.positions is None else rows.positions


def _without_gaps(rows: Rows, cuts: bool, roles: RoleColumns) -> Rows:
    """The rows of subjects who miss no visit before they leave."""
    facts = facts_of(rows.layout)
    if not facts.has_times:
        raise OptionError("dropout= needs time=, to say which visits were planned.")
    if facts.gaps.tied:
        raise DataError(
            f"dropout= needs one row for each visit, but cluster {facts.gaps.tied} has two at "
            "one time."
        )
    cure = "dropout= needs scheduled visits: round the times to them."
    limits.check("Distinct times", len(facts.distinct_times), limits.VISITS, cure)
    limits.check(
        "Subjects times visits", len(facts.visits) * facts.n_clusters, limits.DENSE_ENTRIES, cure
    )
    after_gap = facts.visits.searchsorted(rows.layout.clock()) != rows.layout.place_in_cluster()
    if after_gap.any() and not cuts:
        raise _gap_error(rows.layout, after_gap, facts.visits, roles)
    if after_gap.all():
        raise DataError("No subject has the first visit.")
    return rows.keep(np.flatnonzero(~after_gap)) if after_gap.any() else rows


def _gap_error(layout: Layout, after_gap: Mask, visits: Floats, roles: RoleColumns) -> DataError:
    """Names the likeliest cause: a time that is no visit, a missing baseline, or true gaps."""
    counts = np.bincount(visits.searchsorted(layout.clock()))
    labels = [
        f"{each:g}" if isinstance(each, float) else str(each)
        for each in roles.times(visits).tolist()
    ]
    later = np.maximum.accumulate(counts[::-1])[::-1]
    stray = np.flatnonzero(counts <= STRAY_SHARE * later)
    if len(stray):
        return DataError(
            f"dropout= takes every time as a planned visit, but few subjects have the time "
            f"{listed(labels[k] for k in stray)}, so all the others seem to miss it. Round the "
            "times to the planned visits, or leave out those rows."
        )
    late = np.flatnonzero(after_gap[layout.starts[:-1]])
    if len(late):
        return DataError(
            f"{len(late)} of the subjects, such as {layout.label(late[0])}, lack the first visit, "
            f"at the time {labels[0]}, so their chance of staying is unknown. Leave them out, "
            "which sg.Dropout(formula, gaps='cut') does."
        )
    subjects = np.unique(layout.cluster_of_row()[after_gap])
    return DataError(
        f"{len(subjects)} of the subjects, such as {layout.label(subjects[0])}, missed a visit and "
        "came to a later one. Dropout must be final. sg.Dropout(formula, gaps='cut') ends each "
        f"subject at the first gap, which leaves out {after_gap.sum()} rows."
    )


def planned_rows(
    attendance: Attendance, rows: Rows, reader: FrameReader, given: Mapping[str, Any]
) -> Rows:
    """Every planned visit. A missed one has a response that will never count."""
    table = attendance.table
    encoder = reader.encoders[0]
    cells = np.ones_like(attendance.seen)
    roles = reader.roles.only(("offset", "weights"))
    columns = {
        name: attendance.filled(table.column(name), cells)
        for name in (*encoder.inputs, *roles.inputs)
    }
    own = roles.resolve(
        {role: attendance.filled(each, cells) for role, each in roles.read(table, given).items()},
        columns,
    )
    x, covariates = encoder.encode(columns, cells.size)
    y = np.full(cells.size, 0.0 if reader.family.is_categorical else rows.response.mean())
    y[attendance.seen.ravel()] = rows.response
    weights, offset = (
        np.array(own[role].numbers()) if role in own else None for role in ("weights", "offset")
    )
    covariates |= encoder.kept_inputs(columns, covariates)
    return Rows(
        x,
        covariates,
        attendance.layout(cells),
        y,
        weights,
        offset,
        n_input=rows.n_input,
        is_planned=True,
    )


def rows_at_risk(
    attendance: Attendance, source: str, family: MeanVariance
) -> tuple[FrameReader, Rows]:
    """For the model of staying, in which previous(column) is a column of that name."""
    table = attendance.table
    cells = attendance.at_risk
    lagged = {}

    def named(match: re.Match[str]) -> str:
        lagged[f"previous({match[1].strip('`')})"] = match[1].strip("`")
        return f"`previous({match[1].strip('`')})`"

    text = _PREVIOUS.sub(named, source)
    if re.search(r"(?<![\w.`])previous\(", text):
        raise FormulaError(
            "previous() takes one column. Transform it afterwards, as in log(previous(y))."
        )
    formula = parse(text, [*table.names, *lagged], with_response=False)
    columns = {
        name: replace(
            attendance.filled(table.column(lagged.get(name, name)), cells, int(name in lagged)),
            name=name,
        )
        for name in formula.columns(False)
    }
    layout = attendance.layout(cells)
    stayed = Column("stayed", attendance.seen[cells], "boolean")
    formula = replace(_without_backticks(formula), response=Expression("stayed", ("(stayed)",)))
    reader, (rows,) = read_frame(
        [formula],
        Table(columns | {"(stayed)": stayed}),
        {"groups": layout.cluster_of_row()},
        family,
        "raise",
        1,
    )
    return reader, attendance.in_clusters(replace(rows, layout=layout))


def _without_backticks(formula: Formula) -> Formula:
    def plain(text: str) -> str:
        return re.sub(r"`(previous\([^`]*\))`", r"\1", text)

    variables = tuple(replace(each, label=plain(each.label)) for each in formula.variables)
    return replace(
        formula,
        variables=variables,
        smooths=tuple(replace(each, name=plain(each.name)) for each in formula.smooths),
    )
