"""The rows of a formula, and what read them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from semigee._base.families import MeanVariance
from semigee._data.clustered.dataset import Dataset
from semigee._data.columns.table import Table
from semigee._data.formula.parser import Formula
from semigee._data.reading.frames import FrameReader, read_frame


class ReadData(NamedTuple):
    """`table` is None on Dask."""

    reader: FrameReader
    data: Dataset
    table: Table | None


def read_table(
    formula: Formula,
    table: Table,
    roles: Mapping[str, Any],
    family: MeanVariance,
    missing: str,
    threads: int | None,
) -> ReadData:
    reader, (rows,) = read_frame([formula], table, roles, family, missing, threads)
    return ReadData(reader, Dataset(rows), table)
