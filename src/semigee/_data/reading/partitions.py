"""The Dask path: from a frame's partitions to persisted `Rows` of whole clusters."""

from __future__ import annotations

import functools
import graphlib
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import dask
import numpy as np

from semigee._base.errors import DataError, UnsupportedError
from semigee._base.families import MeanVariance
from semigee._base.types import Indices, indices
from semigee._data.clustered.distributed import DaskDataset, ranks_of, tasks
from semigee._data.clustered.rows import Rows
from semigee._data.columns.column import Column, coded, sort_keys
from semigee._data.columns.containers import as_column
from semigee._data.columns.labels import without_twins
from semigee._data.columns.table import Table, missing_column
from semigee._data.formula.encoding import encoder_for, learn_formula
from semigee._data.formula.learning import learn
from semigee._data.formula.parser import Formula, parse
from semigee._data.reading.frames import FrameReader, check_trials
from semigee._data.reading.reader import NO_ROWS, Arrangement, Complete
from semigee._data.reading.roles import ROLES, RoleColumns, event_levels

# Columns that the shuffle adds: each row's place in the frame, and a hash of its cluster.
ORDER = "_semigee_order"
KEY = "_semigee_key"


def read_partitions(
    source: str,
    frame: Any,
    given: Mapping[str, Any],
    family: MeanVariance,
    *,
    missing: str,
    shuffle: bool,
    ordered: bool,
) -> tuple[FrameReader, DaskDataset]:
    """`ordered` says that the covariance depends on the order of the rows."""
    if not hasattr(frame, "map_partitions") or not hasattr(frame, "columns"):
        raise UnsupportedError("Of Dask's collections, gee takes only a DataFrame.")
    # Assigning to a column changes a Dask frame in place.
    work = frame = frame.copy()
    if frame.index.name and frame.index.name not in frame.columns:
        work = frame.reset_index()
    formula = parse(source, list(work.columns), with_bar=True)
    check_trials(formula, family)
    roles = RoleColumns.of(given, list(work.columns), -1, formula)
    work = work[_used_columns(formula, roles, list(work.columns))]

    parts = work.to_delayed()
    surveys = dask.compute(*tasks(parts, survey, formula, roles, missing))
    found = [each for each in surveys if each.n_complete]
    if not found:
        raise DataError(NO_ROWS)
    reader = _reader(formula, roles, family, found, work.dtypes)
    encoder = reader.encoders[0]
    if encoder.crossings:
        counts = dask.compute(*tasks(parts, _cell_counts, reader))
        encoder.require_cells([np.sum(tables, axis=0) for tables in zip(*filter(None, counts))])

    n_input = [each.n_input for each in surveys]
    if shuffle:
        parts = _shuffled(work, reader, surveys, ordered and "time" not in roles)
        n_input = [sum(n_input)] + [0] * (len(parts) - 1)
    prepared = dask.persist(*tasks(parts, _prepare, reader, each=n_input))
    data = DaskDataset(prepared, source=frame)
    ids = [part for part in data.cluster_ids() if len(part)]
    require_one_type([as_column(roles.label("groups"), part[:1]) for part in ids])
    ranks_of(ids)
    # Ids that nearly match may lie in different partitions.
    sort_keys(as_column(roles.label("groups"), np.concatenate(ids)))
    return reader, data


def _used_columns(formula: Formula, roles: RoleColumns, available: list[Any]) -> list[Any]:
    used: list[Any] = [*formula.columns(True), *roles.inputs]
    for role, source in roles.sources.items():
        if source is None:
            raise UnsupportedError(
                f"On Dask data, {role} must name a column: arrays are not supported."
            )
        used += source if isinstance(source, tuple) else [source]
    for name in used:
        if name not in available:
            raise missing_column(name, available)
    return list(dict.fromkeys(used))


def _reader(
    formula: Formula, roles: RoleColumns, family: MeanVariance, surveys: list[Survey], dtypes: Any
) -> FrameReader:
    def declared(name: Any) -> list[Any]:
        categories = getattr(dtypes.get(name), "categories", [])
        known = len(categories) and "__UNKNOWN_CATEGORIES__" not in categories
        return as_column(str(name), categories).labels().tolist() if known else []

    def whole(parts: list[Any]) -> Column:
        return merged(parts, declared(parts[0].name))

    # One row, whose categories are those of all the partitions.
    columns = {
        name: whole([s.columns[name] for s in surveys]).take(indices([0]))
        for name in surveys[0].columns
    }
    own = {role: columns[f"({role})"] for role in roles.sources if role != "groups"}
    formula = learn_formula(formula, columns)
    variables = [whole(list(parts)) for parts in zip(*(s.variables for s in surveys))]
    events = event_levels(whole([s.response for s in surveys]), family)
    return FrameReader(
        (encoder_for(formula, variables, columns),), roles.learn(own, columns), family, events
    )


def _complete(frame: Any, reader: FrameReader) -> Complete:
    names = reader.encoders[0].formula.columns(True)
    return Complete.of(Table(frame), names, reader.roles, {})


def _cell_counts(frame: Any, reader: FrameReader) -> list[Indices]:
    complete = _complete(frame, reader)
    return (
        reader.encoders[0].cell_counts(complete.resolved(reader.roles).columns)
        if len(complete)
        else []
    )


def _prepare(frame: Any, reader: FrameReader, n_input: int) -> Rows:
    complete = _complete(frame.sort_values(ORDER) if ORDER in frame.columns else frame, reader)
    if not len(complete):
        # An empty partition's columns may have any type.
        none = Column("", np.empty(0))
        complete = Complete(
            {}, dict.fromkeys((r for r in ROLES if r in reader.roles), none), None, 0
        )
        x, covariates = reader.encoders[0].encode({}, 0)
        covariates |= reader.encoders[0].kept_inputs({}, covariates)
        rows = Arrangement.of(complete, 1).rows(x, covariates, np.empty(0))
    else:
        rows = reader.arrange(
            complete.resolved(reader.roles), True, reader.encoders, keep_inputs=True
        )[0]
    return replace(rows, positions=None, n_input=n_input)


def _shuffled(
    work: Any, reader: FrameReader, surveys: Sequence[Survey], numbered: bool
) -> list[Any]:
    """The complete rows, with each cluster in one partition.

    Every column first gets one type in all partitions, since 1 and 1.0 would hash apart.
    """
    import dask.dataframe as dd
    import pandas as pd

    parts = work.to_delayed()
    found = [each.examples for each in surveys if each.n_complete]
    for name in work.columns:
        require_one_type([types[name] for types in found])
    dtypes = {
        name: np.result_type(*(types[name].labels() for types in found)) for name in work.columns
    }
    extra = {KEY: np.dtype(np.uint64)} | ({ORDER: np.dtype(np.int64)} if numbered else {})
    meta = pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in (dtypes | extra).items()})
    firsts = np.cumsum([0, *(each.n_input for each in surveys)])[:-1].tolist()
    with dask.config.set({"dataframe.convert-string": False}):
        plain = dd.from_delayed(
            tasks(parts, _plain, reader, meta, each=firsts), meta, verify_meta=False
        )
    return plain.shuffle(on=KEY, ignore_index=True).to_delayed()


def _plain(frame: Any, reader: FrameReader, meta: Any, first_row: int) -> Any:
    import pandas as pd

    complete = _complete(frame, reader)
    table = Table(frame)
    if not len(complete):
        return meta
    columns = {
        name: table.column(name).take(complete.kept).labels().astype(meta[name].dtype)
        for name in frame.columns
    }
    groups = reader.roles.sources["groups"]
    ids = [columns[name] for name in (groups if isinstance(groups, tuple) else [groups])]
    # Adding zero makes -0.0 hash as 0.0 does.
    columns[KEY] = functools.reduce(
        lambda key, more: key * np.uint64(31) + more,
        (pd.util.hash_array(each + 0 if each.dtype.kind == "f" else each) for each in ids),
    )
    if ORDER in meta.columns:
        columns[ORDER] = first_row + np.arange(len(complete), dtype=np.int64)
    return pd.DataFrame(
        {name: pd.Series(values, dtype=values.dtype) for name, values in columns.items()}
    )


class Survey(NamedTuple):
    """Of one partition. Each column is cut down to one row for each of its labels."""

    n_input: int
    n_complete: int
    columns: dict[str, Column]
    variables: list[Column]
    response: Column | None
    examples: dict[Any, Column]  # one complete row of each of the frame's own columns


def _digest(column: Column, as_labels: bool) -> Column:
    if not (as_labels or column.levels is not None):
        return column.take(indices([0]))
    _, codes = coded(column)
    return column.take(indices(np.unique(codes, return_index=True)[1]))


def survey(frame: Any, formula: Formula, roles: RoleColumns, missing: str) -> Survey:
    table = Table(frame)
    complete = Complete.of(table, formula.columns(True), roles, {}, missing)
    if not len(complete):
        return Survey(len(frame), 0, {}, [], None, {})
    formula = learn_formula(formula, complete.columns)
    learnt = [
        learn(each, complete.columns) for parts in roles.expressions.values() for each in parts
    ]
    for source in (formula.response, *(v.expression for v in formula.variables), *learnt):
        # A transform that needed nothing of the rows, as poly(raw=True), leaves its state empty.
        if source and any(not isinstance(each, dict) or each for each in source.learnt):
            raise UnsupportedError(
                f"{source.label} learns from all the rows. Like center() and scale(), that is not "
                "supported on Dask data. Compute it as a column first, or use s()."
            )
    assert formula.response is not None
    columns = {name: _digest(column, False) for name, column in complete.columns.items()}
    columns |= {
        f"({role})": _digest(c, False) for role, c in complete.roles.items() if role != "groups"
    }
    variables = [
        _digest(v.expression.evaluate(complete.columns), v.use == "factor")
        for v in formula.variables
    ]
    response = _digest(formula.response.evaluate(complete.columns), False)
    first = indices([0] if complete.kept is None else complete.kept[:1])
    examples = {
        name: as_column(str(name), table.column(name).take(first).labels())
        for name in frame.columns
    }
    return Survey(
        n_input=len(frame),
        n_complete=len(complete),
        columns=columns,
        variables=variables,
        response=response,
        examples=examples,
    )


def merged(parts: Sequence[Column], declared: Any = None) -> Column:
    """The partitions' digests of one column, as a column in which each of their labels occurs.

    `declared` are the categories that the frame says it has.
    """
    first = parts[0]
    require_one_type(parts)
    if first.levels is None:
        return replace(
            first, values=np.concatenate([part.values for part in parts]), positions=None
        )
    used = np.unique(np.concatenate([part.used_levels() for part in parts]))
    if used.dtype.kind == "O" and first.datatype == "text":
        used = np.unique(np.array(without_twins(first.name, used.tolist()) or used, object))
    levels = used
    if all(part.datatype == "category" for part in parts):
        orders = [np.asarray(part.levels).tolist() for part in parts]
        levels = np.array(_common_order(first, [*orders, declared or []]), dtype=used.dtype)
    return replace(
        first, values=np.flatnonzero(np.isin(levels, used)), levels=levels, positions=None
    )


def require_one_type(parts: Sequence[Column]) -> None:
    def holds(column: Column) -> str:
        letter = column.labels().dtype.kind
        return {"O": "text", "M": "dates", "m": "durations"}.get(letter, "numbers")

    found = sorted(set(map(holds, parts)))
    if len(found) > 1:
        raise DataError(
            f"{parts[0].name!r} holds {found[0]} in one partition and {found[1]} in another. Give "
            "it one type, with astype or when reading the files."
        )


def _common_order(column: Column, orders: list[list[Any]]) -> list[Any]:
    """An order that agrees with every partition's, and is sorted where they leave it open."""
    sorter = graphlib.TopologicalSorter[Any]({level: () for order in orders for level in order})
    for earlier, later in {pair for order in orders for pair in itertools.pairwise(order)}:
        sorter.add(later, earlier)
    try:
        sorter.prepare()
    except graphlib.CycleError:
        raise DataError(
            f"The partitions give the categories of {column.name!r} in different orders. Set one, "
            "with astype(pandas.CategoricalDtype([...]))."
        ) from None
    levels = []
    ready = list[Any]()
    while sorter.is_active():
        ready = sorted([*ready, *sorter.get_ready()], reverse=True)
        levels.append(ready.pop())
        sorter.done(levels[-1])
    return levels
