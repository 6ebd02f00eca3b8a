"""The effects of absorbed factors, and the model's columns once those factors are removed."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from semigee._base.threads import slices
from semigee._base.types import Floats, Indices
from semigee._core.columns import Columns
from semigee._data.clustered.rows import Rows
from semigee._data.clustered.terms import Absorbed
from semigee._terms.basis import Basis

# Columns are written out this many cells at a time, which stay in the cache.
BLOCK_CELLS = 1 << 16


def level_spans(factors: tuple[Absorbed, ...]) -> list[slice]:
    """The places of each factor's levels, when those of all are numbered together."""
    ends = np.cumsum([factor.n_levels for factor in factors]).tolist()
    return [slice(end - factor.n_levels, end) for factor, end in zip(factors, ends)]


def codes_of(rows: Rows, factors: tuple[Absorbed, ...]) -> Indices:
    """Factors x rows, in that numbering."""
    if factors not in rows.level_codes:
        codes = np.empty((len(factors), len(rows)), dtype=np.int64)
        for own, factor, span in zip(codes, factors, level_spans(factors)):
            np.add(rows.covariates[factor.codes], span.start, out=own, casting="unsafe")
        rows.level_codes[factors] = codes
    return rows.level_codes[factors]


def row_totals(by_level: Floats, codes: Indices) -> Floats:
    """For each row, the sum of the values of its levels."""
    return functools.reduce(operator.iadd, (by_level.take(each, axis=0) for each in codes))


def written_out(basis: Basis, rows: Rows) -> Iterator[tuple[slice, Floats]]:
    """The basis's columns, a block of rows at a time."""
    columns = basis.columns(rows)
    for block in slices(len(rows), max(BLOCK_CELLS // basis.width, 256)):
        yield block, np.ascontiguousarray(columns.dense(block.start, block.stop))


@dataclass(frozen=True, eq=False)
class Effects:
    """The linear predictor is (columns - projection[levels]) @ coefficients + offsets[levels].

    `projection` has the weighted regression of each column on the factors, centred so that the
    intercept stays. By the theorem of Frisch, Waugh and Lovell, equations in those reduced columns
    have the estimates and the sandwich of a fit with indicators. `totals` has each level's weight,
    and `rank` counts the parameters that the factors add to the intercept.
    """

    factors: tuple[Absorbed, ...]
    projection: Floats
    offsets: Floats
    totals: Floats
    rank: int

    def values(self, coefficients: Floats) -> Floats:
        """What each level adds to the basis's own columns. Each factor's have mean zero."""
        return self.offsets - self.projection @ coefficients

    def shifted(self, rows: Rows, by_level: Floats) -> Floats:
        """The rows' offset, plus the values of their levels."""
        total = row_totals(by_level, codes_of(rows, self.factors))
        return total if rows.offset is None else total + rows.offset

    def columns(self, basis: Basis, rows: Rows) -> Columns:
        """The reduced columns."""
        columns = basis.columns(rows)
        columns.subtract_levels(codes_of(rows, self.factors), self.projection)
        return columns
