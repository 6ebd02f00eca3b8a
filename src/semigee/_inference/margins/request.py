"""Reads a request for marginal means or slopes, and answers it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from semigee._base import limits
from semigee._base.errors import (
    DataError,
    InferenceWarning,
    OptionError,
    UnsupportedError,
    suggestion,
    warn,
)
from semigee._base.options import choice
from semigee._base.types import Floats
from semigee._data.clustered.rows import Rows
from semigee._data.columns.containers import as_column
from semigee._data.columns.inputs import Encoding, Input, read_points
from semigee._data.columns.table import Table, is_dask
from semigee._data.reading.reader import Complete
from semigee._data.reading.roles import RoleColumns
from semigee._inference.fitted import FittedModel
from semigee._inference.margins.averaging import (
    Origin,
    Request,
    Totals,
    averaged,
    cluster_totals,
    origin_of,
)
from semigee._inference.margins.population import (
    Extent,
    Population,
    crossed,
    extents,
    fitted_extents,
    fitted_population,
    given_population,
    reference_grid,
)
from semigee._inference.slopes import for_slope
from semigee._inference.variance.estimand import Estimand
from semigee._inference.variance.types import VarianceType

# The half-width of a central difference, as a share of the column's range.
STEP = 1e-5
RESERVED = ("estimate", "se", "df", "lower", "upper", "pvalue")


@dataclass(frozen=True, kw_only=True, eq=False)
class Asked:
    by: Any
    at: Any
    over: str
    scale: str
    covariates: str
    data: Any
    slope_in: str | None = None


class Margins(NamedTuple):
    """The estimand has a row for each combination of the `points` of the `by` columns."""

    points: dict[str, Floats]
    estimand: Estimand
    needs_inverse_link: bool
    asked: Asked  # checked, and holding nothing of the caller's


def encoding_of(model: FittedModel) -> Encoding:
    if model.reader.encoding is None:
        raise model.refuse("A marginal mean")
    return model.reader.encoding


def _offset_columns(roles: RoleColumns) -> list[str]:
    source = roles.sources.get("offset")
    named = [name for each in roles.expressions.get("offset", ()) for name in each.columns]
    return [*([source] if isinstance(source, str) else []), *named]


def _read_names(model: FittedModel, asked: Asked) -> tuple[list[str], dict[str, Any]]:
    inputs = encoding_of(model).inputs
    roles = model.reader.roles
    by = [asked.by] if isinstance(asked.by, str) else list(asked.by or ())
    if not (asked.at is None or isinstance(asked.at, Mapping)):
        raise OptionError("at must be a dict from columns to values, as in at={'month': [0, 4]}.")
    at = dict(asked.at or {})
    of_offset = [*_offset_columns(roles), "offset"] * ("offset" in roles)
    for name in (*by, *at, *filter(None, [asked.slope_in])):
        if not isinstance(name, str) or (
            name not in inputs and not (name in of_offset and name in at and name != asked.slope_in)
        ):
            raise OptionError(
                f"The model's terms use no column {name!r}. {suggestion(name, inputs)}"
            )
    for name in sorted({*by, *at} & set(model.encoder.absorbed_columns if model.encoder else ())):
        raise UnsupportedError(
            f"{name!r} is absorbed, so the errors of its effects are not known. For means at its "
            f"levels, write it before the bar as C({name})."
        )
    if len(set(by)) < len(by):
        raise OptionError("by names a column twice.")
    for name in set(by) & set(RESERVED):
        raise OptionError(
            f"The result has its own column {name!r}. Rename that column of the data."
        )
    return by, at


def _read_values(name: str, values: Any, source: Input) -> Floats:
    values = [values] if np.ndim(values) == 0 and not isinstance(values, range) else values
    column = as_column(name, values)
    if not len(column) or column.missing is not None:
        raise DataError(f"at needs values for {name!r}, none of them missing.")
    found = (
        read_points(name, values, source.datatype) if source.levels is None else source.kept(column)
    )
    return np.array(list(dict.fromkeys(found.tolist())))


def _offsets(
    roles: RoleColumns, cells: Mapping[str, Floats], slope_in: str | None
) -> Floats | None:
    needed = _offset_columns(roles)
    if slope_in in needed:
        raise UnsupportedError(
            f"The offset depends on {slope_in!r}, so there is no slope in it alone."
        )
    if "offset" in cells and "offset" in roles:
        return cells["offset"]
    if cells.keys().isdisjoint(needed):
        return None
    for name in set(needed) - cells.keys():
        raise OptionError(f"The offset also depends on {name!r}. Give it in at=, or give 'offset'.")
    table = Table({name: cells[name] for name in needed})
    own = roles.for_new(table, ["offset"], {})
    return Complete.of(table, [], own, {}).resolved(own).roles["offset"].numbers()


def _first_cluster(rows: Rows, encoding: Encoding) -> Population | None:
    return fitted_population(rows, encoding, False).between(0, 1) if len(rows) else None


def _part_totals(
    rows: Rows, model: FittedModel, request: Request, origin: Origin, power: float | None
) -> Totals | None:
    effects = None if power is None else model.sandwich.effects_of(rows, power)
    return (
        cluster_totals(
            model,
            fitted_population(rows, request.encoding, model.family.is_binomial),
            request,
            origin,
            effects,
        )
        if len(rows)
        else None
    )


def _effects_by_id(model: FittedModel, population: Population, effects: Floats) -> Floats:
    """Those of the fit's clusters that are also in this population. Others have none."""
    import pandas as pd

    fitted, given = (
        pd.Index(each.ids, tupleize_cols=False)
        for each in (model.data.rows().layout, population.layout)
    )
    places = fitted.get_indexer(given)
    return np.where(places[:, None] < 0, 0.0, effects[places])


def _check_ranges(model: FittedModel, rows: Rows, set_columns: Collection[str]) -> None:
    """Warns of values that were set beyond a curve's data."""
    for index, spec in enumerate(model.basis.specs):
        if (
            any(name in set_columns for name in (*spec.term.covariates, spec.term.by))
            or spec.term.covariate not in encoding_of(model).inputs
        ):
            values = model.basis.blocks[index].points(rows)[spec.multiplier(rows) != 0]
            model.check_range(index, values, "linear", own=True)


def margins(model: FittedModel, asked: Asked, variance: VarianceType) -> Margins:
    on_grid = choice("over", asked.over, ("rows", "grid")) == "grid"
    scale = choice(
        "scale", asked.scale, ("response", "link", "cumulative")[: 2 + model.family.is_ordinal]
    )
    sampled = (
        choice("covariates", asked.covariates, ("sampled", "fixed")) == "sampled" and not on_grid
    )
    encoding = encoding_of(model)
    by, at = _read_names(model, asked)
    inputs = encoding.inputs
    roles = model.reader.roles
    sets_offset = not at.keys().isdisjoint([*_offset_columns(roles), "offset"])

    fitted: dict[str, Extent] = {}
    with contextlib.suppress(*[UnsupportedError] * (asked.data is not None)):
        varied = [name for name in inputs if name in by or name == asked.slope_in]
        fitted = fitted_extents(model, None if on_grid else varied)
    population = asked.data if isinstance(asked.data, Population) else None
    if population is None and asked.data is not None:
        present = Table(asked.data).names if not is_dask(asked.data) else ()
        absent = [
            name for name in (*by, *at) if name in at or (name not in present and name in fitted)
        ]
        population = given_population(
            asked.data, model.reader, encoding, absent, not sets_offset, model.family.is_binomial
        )
    known = fitted | (extents(population, encoding) if population else {})
    for name in () if fitted else (set(by) - at.keys()):
        warn(
            f"This fit was stored with keep_data=False, so {name!r} takes the values of data=. "
            "Give at=.",
            InferenceWarning,
        )
    points = {
        name: _read_values(name, at[name], inputs.get(name, Input("number")))
        if name in at
        else (fitted or known)[name].points(inputs[name])
        for name in dict.fromkeys([*by, *at])
    }
    n_cells = math.prod(map(len, points.values()))
    limits.check(
        "Combinations of by and at",
        n_cells * (len(model.categories) or 1),
        limits.MARGINAL_CELLS,
        "Give fewer values in at=.",
    )
    cells = crossed(points)
    request = Request(
        encoding,
        {name: each for name, each in cells.items() if name in inputs},
        n_cells,
        _offsets(roles, cells, asked.slope_in),
        "link" if on_grid and asked.slope_in is None and not model.categories else scale,
    )
    if asked.slope_in is not None:
        request = _as_slope(model, request, asked.slope_in, (fitted or known).get(asked.slope_in))
    estimand = _average(
        model,
        reference_grid(known, encoding, points) if on_grid else population,
        request,
        variance,
        sampled,
    )
    if asked.slope_in is not None and not estimand.contrast.any():
        raise DataError(
            f"The model changes with {asked.slope_in!r} only in steps, so it has no slope. "
            "Contrast its marginal_means."
        )

    if asked.slope_in is not None and estimand.source is model.sandwich:
        estimand = for_slope(model.solution, estimand)

    # Values of `at` that are not among the `by` are averaged over.
    keys = {name: points[name] for name in by}
    shown = math.prod(len(points[name]) for name in by)
    if shown < n_cells:
        estimand = estimand.combine(
            np.kron(
                np.kron(np.eye(shown), np.full(n_cells // shown, shown / n_cells)),
                np.eye(len(estimand.value) // n_cells),
            )
        )
    values = {
        name: inputs[name].labels(points[name]) if name in inputs else points[name] for name in at
    }
    checked = replace(asked, by=by, at=values, scale=scale, data=population)
    return Margins(keys, estimand, request.scale != scale, checked)


def _as_slope(model: FittedModel, request: Request, name: str, extent: Extent | None) -> Request:
    source = request.encoding.inputs[name]
    if source.is_factor or source.datatype == "boolean":
        raise OptionError(
            f"{name!r} is a factor, which has no slope. Use "
            f"marginal_means({name!r}).contrast({name!r})."
        )
    if extent is None or extent.low == extent.high:
        raise DataError(f"A slope needs data in which {name!r} varies.")
    is_local = model.bandwidth is not None and name == model.basis.terms.smooths[0].covariate
    step = (model.bandwidth or 0) / 2 if is_local else STEP * (extent.high - extent.low)
    return replace(
        request, slope_in=name, step=step, limits=(extent.low, extent.high), is_local=is_local
    )


def _average(
    model: FittedModel,
    given: Population | None,
    request: Request,
    variance: VarianceType,
    sampled: bool,
) -> Estimand:
    population = given
    if population is None and model.data.is_local:
        population = fitted_population(
            model.population.rows("Without data=, a marginal mean"),
            request.encoding,
            model.family.is_binomial,
        )
    sample = population or next(filter(None, model.data.map(_first_cluster, request.encoding)))
    cell_rows = request.cell_rows(sample)
    _check_ranges(model, model.expanded(cell_rows), request.cells)
    request = request.with_constants(cell_rows)
    if model.bandwidth is not None:
        request = replace(request, among=_covariate_values(sample, request))
    origin, example = origin_of(model, sample, request, cell_rows)
    # Under the working model, the scores are uncorrelated with any function of the covariates.
    power = variance.power if sampled and variance.is_empirical else None
    if population is None:
        # The parts cannot reach each other, so what their effects need of all the rows is found
        # first.
        model.sandwich.covariance(variance)
        parts = filter(
            None,
            model.solution.data.map(_part_totals, model.without_rows(), request, origin, power),
        )
        found = Totals(*(np.sum(each, axis=0) for each in zip(*parts)))
        return averaged(found, origin.centre, example, sampled)
    effects = None
    if power is not None and model.data.has_rows and model.data.is_local:
        effects = example.source.effects(power)
        effects = effects if given is None else _effects_by_id(model, given, effects)
    elif (
        power is not None
        and population.layout.n_clusters == model.data.facts.n_clusters
        and population.layout.ids[0] is not None
    ):
        warn(
            "If data= has the fitted clusters, the standard errors lack a term, usually slight, "
            "that needs their rows. That is so on Dask and with keep_data=False. Use "
            "covariates='fixed' for the same answer as with the rows.",
            InferenceWarning,
        )
    return averaged(
        cluster_totals(model, population, request, origin, effects), origin.centre, example, sampled
    )


def _covariate_values(population: Population, request: Request) -> dict[str, Floats]:
    """The values that the smooths' covariates take, in the first row's cells and the first cell's
    rows."""
    first_row = {name: each[:1] for name, each in population.values.items()} | request.cells
    first_cell = population.values | {name: each[:1] for name, each in request.cells.items()}
    parts = [
        request.rows(side, count, None).covariates
        for values, count in ((first_row, request.n_cells), (first_cell, len(population)))
        for side, _ in [(values, None), *request.sides(values)]
    ]
    return {name: np.unique(np.concatenate([part[name] for part in parts])) for name in parts[0]}
