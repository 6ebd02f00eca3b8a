"""Levels of absorbed factors that say nothing of the coefficients, and notes on the others."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from semigee._base.errors import DataError, listed
from semigee._base.families import MeanVariance
from semigee._base.notes import Note, note
from semigee._base.types import Floats, Mask
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._data.clustered.terms import Absorbed, Terms
from semigee._terms.effects import codes_of, level_spans

# The bias from estimating each unit's effect is of the order of 1 / rows. With this many rows to a
# unit it is below 3% for a logit.
ROWS_WITHOUT_BIAS = 50


class Informative(NamedTuple):
    """`limits` has, for each level, 0 if it is kept and otherwise the effect that it runs to.

    That is NaN if it lost its rows with the levels of another factor.
    """

    data: Dataset
    limits: Floats | None = None
    notes: tuple[Note, ...] = ()


def _tallies(rows: Rows, factors: tuple[Absorbed, ...]) -> Floats:
    """For each level: its rows with a response above 0, and those with one below 1."""
    codes = codes_of(rows, factors)
    count = level_spans(factors)[-1].stop
    return np.array(
        [
            sum(np.bincount(each, kind, count) for each in codes)
            for kind in (rows.response > 0, rows.response < 1)
        ]
    )


def _without(rows: Rows, factors: tuple[Absorbed, ...], dropped: Mask) -> Rows:
    return rows.keep(np.flatnonzero(~dropped[codes_of(rows, factors)].any(axis=0)))


def informative_rows(data: Dataset, terms: Terms, family: MeanVariance) -> Informative:
    """Without the levels whose responses are all 0, or in a binomial model all 1."""
    factors = terms.absorbed
    if not factors or family.is_linear:
        return Informative(data)
    limits = np.zeros(level_spans(factors)[-1].stop)
    n_rows = data.facts.n_rows
    while family.response_limits[0] == 0:
        above, below = data.total(_tallies, factors)
        found = np.select(
            [above + below == 0, above == 0, (below == 0) & family.is_binomial],
            [np.nan, -np.inf, np.inf],
        )
        limits = np.where(limits == 0, found, limits)
        if not np.isinf(found).any():
            break
        if not (found[level_spans(factors)[0]] == 0).any():
            raise DataError(
                f"The response is the same throughout each level of {factors[0].name!r}, so its "
                "effects leave nothing to fit. Do not absorb it."
            )
        data = data.subset(_without, factors, np.isinf(found))
    counts = [int(np.isinf(limits[span]).sum()) for span in level_spans(factors)]
    notes = []
    if any(counts):
        notes.append(
            note(
                "levels dropped",
                levels=listed(f"{n} of {each.name!r}" for n, each in zip(counts, factors) if n),
                response="all 0 or all 1" if family.is_binomial else "all 0",
                rows=n_rows - data.facts.n_rows,
            )
        )
    kept = int(np.count_nonzero(limits[level_spans(factors)[0]] == 0))
    notes += bias_notes(data, factors[0]._replace(n_levels=kept), family)
    return Informative(data, limits if any(counts) else None, tuple(notes))


def bias_notes(data: Dataset, factor: Absorbed, family: MeanVariance) -> list[Note]:
    """Neyman and Scott's bias, which a model escapes if its effects separate from the slopes."""
    per_level = data.facts.n_rows / factor.n_levels
    separates = family.link == "identity" or (family.family.name, family.link) == ("poisson", "log")
    if separates or per_level >= ROWS_WITHOUT_BIAS:
        return []
    return [note("incidental parameters", name=factor.name, rows=per_level)]
