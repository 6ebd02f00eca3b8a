"""Averages a model's means over a population, with some of its inputs set to given values.

With h a row's mean, its average has the gradient g in the parameters. If the rows are a sample,
cluster i adds a[i] = sum(h - average) / N to its effect g'e[i] through the parameters, so the
variance gains sum(a a') and the cross term (Graubard and Korn, Predictive margins with survey
data).

Two cells that differ only in inputs which share no term with the rows' own have predictors that
differ by a constant. So the rows are encoded once for all such cells.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np

from semigee._base.errors import DataError
from semigee._base.threads import ONE_BLAS_THREAD, in_order, thread_count
from semigee._base.types import Floats, Indices, indices
from semigee._core.layout import cluster_sums
from semigee._data.clustered.rows import Layout, Rows, cuts_by_work
from semigee._data.columns.inputs import Encoding
from semigee._inference.fitted import FittedModel
from semigee._inference.margins.differences import ends_of, narrowed_ends
from semigee._inference.margins.population import Population
from semigee._inference.variance.estimand import Estimand

# Each thread holds several arrays of a block's size. With smaller blocks, they queue for the GIL.
BLOCK_CELLS = 1 << 19
MOST_THREADS = 4


@dataclass(frozen=True, eq=False)
class Request:
    """`cells` has the value of each set input in each cell, and `offsets` the offset if it is set.

    With `slope_in`, the derivative is averaged instead: by central differences that begin at
    `step`, and stay within `limits`.
    """

    encoding: Encoding
    cells: dict[str, Floats]
    n_cells: int
    offsets: Floats | None
    scale: str
    slope_in: str | None = None
    step: float = 0.0
    limits: tuple[float, float] = (-math.inf, math.inf)
    is_local: bool = False  # a local fit is not smooth on a scale below its bandwidth
    among: dict[str, Floats] | None = None
    constants: Floats | None = None  # the linear columns in the first cell, or NaN where not set

    @cached_property
    def coupled(self) -> list[str]:
        """The set inputs that share a term with one that is not."""
        free = self.cells.keys() - {self.slope_in}
        shared = {name for term in self.encoding.couplings if not term <= free for name in term}
        return [name for name in self.cells if name in shared or name == self.slope_in]

    def with_constants(self, cell_rows: Rows) -> Request:
        """If the set inputs change only linear columns, and those alike in all the rows."""
        is_additive = not self.coupled and self.slope_in is None
        places = self.encoding.columns_using(self.cells) if is_additive else None
        if places is None:
            return self
        constants = np.full(cell_rows.x.shape[1], np.nan)
        constants[places] = cell_rows.x[0, places]
        return replace(self, constants=constants)

    @cached_property
    def groups(self) -> list[Indices]:
        """The cells, by the values of the coupled inputs."""
        keys = [self.cells[name].tolist() for name in self.coupled]
        found = defaultdict(list)
        for cell, *key in zip(range(self.n_cells), *keys):
            found[tuple(key)].append(cell)
        return [indices(found[key]) for key in sorted(found)]

    def rows(self, values: Mapping[str, Floats], n_rows: int, offset: Floats | None) -> Rows:
        inputs = self.encoding.inputs
        columns = {
            name: inputs[name].as_column(
                name, each if len(each) == n_rows else np.full(n_rows, each)
            )
            for name, each in values.items()
        }
        return Rows(
            *self.encoding.encode(columns, n_rows), Layout.singletons(n_rows), offset=offset
        )

    @cached_property
    def _set_runs(self) -> list[slice]:
        is_free = np.isnan(cast(Floats, self.constants))
        edges = np.flatnonzero(np.diff(is_free, prepend=True, append=True))
        return list(itertools.starmap(slice, edges.reshape(-1, 2).tolist()))

    def rows_of(
        self, part: Population, values: Mapping[str, Floats], offset: Floats | None
    ) -> Rows:
        """Fitted rows keep their encoding, but for the constants."""
        if part.encoded is None or self.constants is None:
            return self.rows(values, len(part), offset)
        x, covariates = part.encoded
        x = x.copy()
        for run in self._set_runs:
            x[:, run] = self.constants[run]
        return Rows(x, covariates, Layout.singletons(len(x)), offset=offset)

    def cell_rows(self, population: Population) -> Rows:
        """The population's first row, in every cell."""
        first = {name: each[:1] for name, each in population.values.items()}
        return self.rows(first | self.cells, self.n_cells, self.offsets)

    def sides(
        self, values: dict[str, Floats], model: FittedModel | None = None
    ) -> list[tuple[dict[str, Floats], Floats]]:
        """The values at which a row is evaluated, each with its weight. The steps suit any
        `model`."""
        name = self.slope_in
        if name is None:
            return [(values, np.ones(1))]
        n_rows = max(map(len, values.values()))
        at = np.broadcast_to(values[name], n_rows)

        def predictor(rows: Indices, moved: Floats) -> Floats:
            own = {key: np.broadcast_to(each, n_rows)[rows] for key, each in values.items()}
            return (
                cast(FittedModel, model)
                .eta(self.rows(own | {name: moved}, len(rows), None))
                .reshape(len(rows), -1)
            )

        if model is None or self.is_local:
            lower, upper = ends_of(at, self.step, self.limits)
        else:
            lower, upper = narrowed_ends(predictor, name, at, self.step, self.limits)
        return [
            (values | {name: end}, sign / (upper - lower))
            for end, sign in ((upper, 1), (lower, -1))
        ]


class Origin(NamedTuple):
    """The population's first row in every cell: its predictor, that one's contrast, and its
    values, about which sums keep their digits."""

    eta: Floats
    columns: Floats
    centre: Floats


class Totals(NamedTuple):
    """Over some clusters. Those of `clusters` are of (h - centre for each cell, 1)."""

    gradient: Floats
    clusters: Floats
    squares: Floats
    with_effects: Floats


def linearized(model: FittedModel, rows: Rows, request: Request) -> tuple[Floats, Floats, Estimand]:
    """The linear predictor, its contrast beside its allowance, and the first block of it."""
    blocks = list(model.predictors(rows, request.among))
    columns = [
        each.contrast if each.allowance is None else np.hstack([each.contrast, each.allowance])
        for each in blocks
    ]
    return (
        np.concatenate([each.value for each in blocks]),
        columns[0] if len(blocks) == 1 else np.vstack(columns),
        blocks[0],
    )


def _is_linear(model: FittedModel, request: Request) -> bool:
    """Whether cells that differ by a constant need not be evaluated row by row."""
    return not model.categories and (request.scale == "link" or model.family.link == "identity")


def _block(
    model: FittedModel,
    part: Population,
    request: Request,
    shifts: tuple[Floats, Floats],
    add_up: Callable[[Floats], Floats],
) -> tuple[Floats, Floats]:
    """The sums of the values in each cell, by `add_up`; and of all the gradients."""
    n = len(part)
    k = max(len(model.categories) - 1, 1)
    cell_eta = shifts[0].reshape(-1, k)
    cell_columns = shifts[1].reshape(request.n_cells, k, -1)
    n_outputs = model.outputs(cell_eta[:1], request.scale)[0].shape[1]
    values = np.full((len(add_up(np.empty((n, 0)))), request.n_cells, n_outputs), 0.0)
    gradient = np.zeros((request.n_cells, n_outputs, cell_columns.shape[2]))
    for cells in request.groups:
        first = cells[0]
        offset = part.offset if request.offsets is None else np.full(n, request.offsets[first])
        own = part.values | {name: each[first : first + 1] for name, each in request.cells.items()}
        for side, weight in request.sides(own, model):
            eta, columns, _ = linearized(model, request.rows_of(part, side, offset), request)
            weight = weight * (np.ones(n) if part.weights is None else part.weights)
            if _is_linear(model, request):
                own_cells = cells if len(request.groups) > 1 else slice(None)
                values[:, own_cells, 0] += add_up(weight * eta)[:, None] + np.outer(
                    add_up(weight), cell_eta[cells] - cell_eta[first]
                )
                gradient[cells] += weight @ columns + weight.sum() * (
                    cell_columns[cells] - cell_columns[first]
                )
                continue
            moved = eta.reshape(n, 1, k) + (cell_eta[cells] - cell_eta[first])
            shown, slopes = model.outputs(moved.reshape(-1, k), request.scale)
            values[:, cells] += add_up(shown.reshape(n, -1) * weight[:, None]).reshape(
                len(values), len(cells), -1
            )
            slopes = slopes.reshape(n, len(cells), n_outputs, k) * weight[:, None, None, None]
            by_row = slopes.transpose(1, 2, 0, 3).reshape(len(cells) * n_outputs, -1) @ columns
            gradient[cells] += by_row.reshape(len(cells), n_outputs, -1)
            gradient[cells] += slopes.sum(axis=0) @ (cell_columns[cells] - cell_columns[first])
    return values.reshape(len(values), -1), gradient.reshape(-1, gradient.shape[2])


def cluster_totals(
    model: FittedModel,
    population: Population,
    request: Request,
    origin: Origin,
    effects: Floats | None,
) -> Totals:
    """`effects` has each cluster's effect on the parameters, if the cross term is wanted."""
    cell_eta, cell_columns, centre = origin
    size = len(centre) + 1
    width = 0 if effects is None else effects.shape[1]
    found = Totals(
        np.zeros((len(centre), cell_columns.shape[1])),
        np.zeros(size),
        np.zeros((size, size)),
        np.zeros((size, width)),
    )
    layout = population.layout
    cells = size * (layout.n_clusters / max(layout.n_rows, 1) if _is_linear(model, request) else 1)
    cells += cell_columns.shape[1] * len(model.categories or "1")
    cuts = cuts_by_work(layout.starts, max(BLOCK_CELLS // cells, 256))

    def totals(run: tuple[int, int]) -> tuple[Floats, ...]:
        first, last = run
        part = population.between(first, last)
        weights = np.ones(len(part)) if part.weights is None else part.weights
        add_up = partial(cluster_sums, part.layout.starts)
        values, gradient = _block(model, part, request, (cell_eta, cell_columns), add_up)
        sizes = add_up(weights)
        sums = np.column_stack([values - sizes[:, None] * centre, sizes])
        crossed = np.empty((size, 0)) if effects is None else sums.T @ effects[first:last]
        return gradient, sums.sum(axis=0), sums.T @ sums, crossed

    # A kernel fit keeps the local fits that it makes, which threads would make twice.
    threads = (
        min(thread_count(model.settings.threads), MOST_THREADS) if model.bandwidth is None else 1
    )
    with ONE_BLAS_THREAD if len(cuts) > 2 else contextlib.nullcontext():
        for each in in_order(totals, list(itertools.pairwise(cuts)), threads):
            found = Totals(*map(np.add, found, each))
    return found


def origin_of(
    model: FittedModel, population: Population, request: Request, cell_rows: Rows
) -> tuple[Origin, Estimand]:
    """With an estimand of the kind."""
    cell_eta, cell_columns, example = linearized(model, cell_rows, request)
    if request.slope_in is None and population.offset is None:
        shown = model.outputs(cell_eta.reshape(request.n_cells, -1), request.scale)[0]
        return Origin(cell_eta, cell_columns, shown.ravel()), example
    first = replace(population.between(0, 1), weights=None)
    values, _ = _block(model, first, request, (cell_eta, cell_columns), lambda rows: rows[:1])
    return Origin(cell_eta, cell_columns, values[0]), example


def averaged(found: Totals, centre: Floats, example: Estimand, sampled: bool) -> Estimand:
    count = found.clusters[-1]
    width = example.contrast.shape[1]
    shift = found.clusters[:-1] / count
    gradient = found.gradient / count
    if not np.isfinite(shift).all():
        raise DataError("Some rows have means that the family does not allow, at these values.")
    extra = None
    if sampled:
        to_terms = np.column_stack([np.eye(len(shift)), -shift]) / count
        extra = to_terms @ found.squares @ to_terms.T
        if found.with_effects.size:
            crossed = to_terms @ found.with_effects @ gradient[:, :width].T
            extra += crossed + crossed.T
    allowance = None if example.allowance is None else gradient[:, width:]
    return Estimand(
        centre + shift,
        np.ascontiguousarray(gradient[:, :width]),
        example.source,
        example.biased,
        allowance,
        extra,
    )
