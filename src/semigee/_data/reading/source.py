"""Reads a formula's rows from a frame, in memory or on Dask."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from semigee._base.families import MeanVariance
from semigee._data.clustered.dataset import Dataset
from semigee._data.columns.table import Table, is_dask
from semigee._data.formula.parser import parse
from semigee._data.reading.frames import FrameReader, read_frame


class ReadData(NamedTuple):
    """`table` is None on Dask."""

    reader: FrameReader
    data: Dataset
    table: Table | None


def read_source(
    formula: str,
    data: Any,
    roles: Mapping[str, Any],
    family: MeanVariance,
    missing: str,
    threads: int | None,
    shuffle: bool = True,
    ordered: bool = True,
) -> ReadData:
    """On Dask, `ordered` says that the covariance depends on the order of the rows."""
    if is_dask(data):
        from semigee._data.reading.partitions import read_partitions

        return ReadData(
            *read_partitions(
                formula, data, roles, family, missing=missing, shuffle=shuffle, ordered=ordered
            ),
            None,
        )
    table = Table(data)
    reader, (rows,) = read_frame(
        [parse(formula, table.names)], table, roles, family, missing, threads
    )
    return ReadData(reader, Dataset(rows), table)
