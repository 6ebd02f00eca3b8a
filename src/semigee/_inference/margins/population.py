"""The rows over which means are averaged, as the values of the model's inputs."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from semigee._base import limits
from semigee._base.errors import DataWarning, UnsupportedError, listed, warn
from semigee._base.stored import TRANSIENT
from semigee._base.types import Floats, indices
from semigee._core.layout import places_among
from semigee._data.clustered.rows import Layout, Rows
from semigee._data.columns.column import check_datatype, with_iso_dates
from semigee._data.columns.inputs import Encoding, Input
from semigee._data.columns.labels import counting_order
from semigee._data.columns.table import Table, is_dask
from semigee._data.reading.reader import Arrangement, Complete, Reader
from semigee._inference.fitted import FittedModel

# A column with more distinct values than this gets a grid of GRID_POINTS instead.
FEW_VALUES = 20
GRID_POINTS = 50


@dataclass(frozen=True, eq=False)
class Population:
    """Rows in clusters. `values` are numbers, or the codes of an input's levels.

    Fitted rows also have what those were `encoded` as: their linear columns and covariates.
    """

    values: dict[str, Floats]
    layout: Layout
    offset: Floats | None = None
    weights: Floats | None = None
    encoded: tuple[Floats, dict[str, Floats]] | None = field(default=None, metadata=TRANSIENT)

    def __len__(self) -> int:
        return self.layout.n_rows

    def between(self, first: int, last: int) -> Population:
        """A run of the clusters."""
        rows = slice(self.layout.starts[first], self.layout.starts[last])
        offset, weights = (
            None if each is None else each[rows] for each in (self.offset, self.weights)
        )
        encoded = self.encoded and (
            self.encoded[0][rows],
            {name: each[rows] for name, each in self.encoded[1].items()},
        )
        return Population(
            {name: each[rows] for name, each in self.values.items()},
            self.layout.between(first, last),
            offset,
            weights,
            encoded,
        )


def fitted_population(rows: Rows, encoding: Encoding, has_trials: bool) -> Population:
    values = {}
    for name, source in encoding.inputs.items():
        found = source.of_rows(rows)
        if found is None:
            raise UnsupportedError(f"This fit was stored without its column {name!r}. Give data=.")
        values[name] = found
    weights = rows.stands_for(has_trials)
    return Population(values, rows.layout, rows.offset, weights, (rows.x, rows.covariates))


def given_population(
    data: Any,
    reader: Reader,
    encoding: Encoding,
    fixed: Collection[str],
    with_offset: bool,
    has_trials: bool,
) -> Population:
    """The complete rows of a table, which need not have the columns that will be `fixed`."""
    if is_dask(data):
        raise UnsupportedError("data= cannot be a Dask frame here. Call .compute() on it.")
    table = Table(data)

    names = [name for name in encoding.inputs if name not in fixed]
    has_groups = reader.roles.is_in("groups", table)
    weights = [
        role for role in ("weights",) * has_trials + ("sampling_weights",) if role in reader.roles
    ]
    for role in [role for role in weights if not reader.roles.is_in(role, table)]:
        weights.remove(role)
        warn(
            f"data= lacks the fit's {'trials' if role == 'weights' else 'sampling weights'}, so "
            "its rows count equally. To give each a weight, or to say that all have 1, add the "
            f"column {listed(map(repr, reader.roles.columns_of(role)))}.",
            DataWarning,
        )
    roles = reader.roles.for_new(
        table, ["groups"] * has_groups + ["offset"] * with_offset + weights, {}
    )
    complete = Complete.of(table, names, roles, {}, needs_rows=True).resolved(roles)
    for name in names:
        if encoding.inputs[name].levels is None:
            check_datatype(with_iso_dates(complete.columns[name]), encoding.inputs[name].datatype)
    values = {name: encoding.inputs[name].kept(complete.columns[name]) for name in names}
    rows = Arrangement.of(complete, 1).rows(np.empty((len(complete), 0)), values, None)
    layout = rows.layout if has_groups else replace(rows.layout, ids=np.full(len(rows), None))
    return Population(rows.covariates, layout, rows.offset, rows.stands_for(has_trials))


class Extent(NamedTuple):
    """The values of one input. `distinct` is cut short once there are too many to list."""

    weight: float
    total: float
    distinct: Floats
    low: float
    high: float

    @property
    def mean(self) -> float:
        return self.total / self.weight

    def points(self, source: Input) -> Floats:
        """The values at which means are given by default."""
        if source.levels is not None:
            return self.distinct[counting_order([source.levels[k] for k in indices(self.distinct)])]
        if source.is_factor or len(self.distinct) <= FEW_VALUES:
            return self.distinct
        return np.linspace(self.low, self.high, GRID_POINTS)

    def centres(self, is_factor: bool) -> Floats:
        """Its values in the reference grid. As in emmeans, a number that takes two counts as a
        factor."""
        return self.distinct if is_factor or len(self.distinct) == 2 else np.array([self.mean])


def extent_of(
    values: Floats, is_factor: bool, weights: Floats | None, levels: Sequence[Any] | None = None
) -> Extent:
    """With `levels`, the values are their codes."""
    distinct = np.unique(values[:1000])
    has_all = len(values) <= 1000 or len(distinct) == len(levels or ())
    if not has_all and (is_factor or len(distinct) <= FEW_VALUES):
        distinct = distinct if places_among(values, distinct) is not None else np.unique(values)
    return Extent(
        len(values) if weights is None else float(weights.sum()),
        float(values.sum() if weights is None else values @ weights),
        distinct if is_factor else distinct[: FEW_VALUES + 1],
        values.min(initial=np.inf),
        values.max(initial=-np.inf),
    )


def joined(parts: Sequence[Extent]) -> Extent:
    if len(parts) == 1:
        return parts[0]
    counts, totals, distinct, lows, highs = zip(*parts)
    return Extent(
        sum(counts), sum(totals), np.unique(np.concatenate(distinct)), min(lows), max(highs)
    )


def extents(population: Population, encoding: Encoding) -> dict[str, Extent]:
    """The extent of each input, and under the key "" that of the offset."""
    inputs = encoding.inputs
    found = {
        name: extent_of(values, inputs[name].is_factor, population.weights, inputs[name].levels)
        for name, values in population.values.items()
    }
    return (
        found
        if population.offset is None
        else found | {"": extent_of(population.offset, False, population.weights)}
    )


def _part_extents(
    rows: Rows, encoding: Encoding, has_trials: bool, names: Collection[str]
) -> dict[str, Extent]:
    population = fitted_population(rows, encoding, has_trials)
    values = {name: each for name, each in population.values.items() if name in names}
    return extents(replace(population, values=values), encoding)


def fitted_extents(model: FittedModel, names: Collection[str] | None = None) -> dict[str, Extent]:
    """Of the population that was studied: of these inputs at least, or of all. The model keeps
    them."""
    encoding = model.reader.encoding
    assert encoding
    wanted = set(names or encoding.inputs) - model.extents.keys()
    if wanted or not model.extents:
        model.data.require_rows("Without data=, a marginal mean")
        parts = model.population.map(_part_extents, encoding, model.family.is_binomial, wanted)
        model.extents.update({name: joined([part[name] for part in parts]) for name in parts[0]})
    return model.extents


def reference_grid(
    known: Mapping[str, Extent], encoding: Encoding, fixed: Collection[str]
) -> Population:
    """Every combination of the other factors, with numbers at their means."""
    points = {
        name: known[name].centres(source.is_factor)
        for name, source in encoding.inputs.items()
        if name not in fixed
    }
    count = math.prod(map(len, points.values()))
    limits.check(
        "Rows of the reference grid",
        count,
        limits.GRID_ROWS,
        "Use over='rows', or fix some factors with at=.",
    )
    offset = np.full(count, known[""].mean) if "" in known else None
    return Population(crossed(points), Layout.singletons(count), offset)


def crossed(points: Mapping[str, Floats]) -> dict[str, Floats]:
    """All combinations. The last column changes fastest."""
    count = run = math.prod(map(len, points.values()))
    found = {}
    for name, each in points.items():
        run //= len(each) or 1
        found[name] = each[np.arange(count) // (run or 1) % (len(each) or 1)]
    return found
