"""Predictions and forecasts for new rows, in the caller's order."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from semigee._base import limits
from semigee._base.errors import (
    DataError,
    ExtrapolationWarning,
    OptionError,
    UnsupportedError,
    warn,
)
from semigee._base.families import MeanVariance
from semigee._base.options import choice, flag, real
from semigee._base.types import Floats, Mask
from semigee._data.clustered.rows import Rows
from semigee._data.columns.containers import library_of
from semigee._data.columns.table import complete_rows
from semigee._data.reading.roles import array_role
from semigee._inference.fitted import FittedModel
from semigee._inference.variance.distributions import critical_value
from semigee._inference.variance.estimand import Estimand
from semigee._inference.variance.types import VarianceType
from semigee._results.report import labelled

if TYPE_CHECKING:
    import pandas as pd

INTERVAL = ("mean", "se", "lower", "upper")
FORECAST_ROLES = ("groups", "time", "weights", "offset", "subgroup", "covariance")
# Links whose inverse exists only for a positive linear predictor.
POSITIVE_LINKS = ("inverse", "sqrt", "inverse_squared")


def blanks(model: FittedModel, rows: Rows, extrapolate: str) -> Mask:
    blank = np.zeros(len(rows), dtype=bool)
    choice("extrapolate", extrapolate, ("linear", "raise", "nan"))
    for index in {
        (spec.term.covariates, spec.term.options.period): k
        for k, spec in enumerate(model.basis.specs)
    }.values():
        blank |= model.check_range(index, model.basis.blocks[index].points(rows), extrapolate)
    return blank


def _with_offset(model: FittedModel, rows: Rows, offset: Any) -> Rows:
    if offset is None:
        return rows
    if isinstance(offset, str):
        raise OptionError("An offset by name needs the frame that has it: give it as new.")
    column = array_role("offset", offset, rows.n_input, model.reader.index)
    complete_rows([column], rows.n_input, "drop")
    if (
        column.missing is not None
        and column.missing[slice(None) if rows.positions is None else rows.positions].any()
    ):
        raise DataError("offset has missing values in rows that were fitted.")
    return replace(rows, offset=np.array(column.take(rows.positions).numbers()))


def _new_rows(model: FittedModel, new: Any, offset: Any, extrapolate: str) -> tuple[Rows, Mask]:
    if new is None:
        rows = _with_offset(model, model.data.rows("Prediction without new data"), offset)
    else:
        rows = model.reader.read(new, ("offset",), {"offset": offset})[0]
    return rows, blanks(model, rows, extrapolate)


def row_frame(rows: Rows, new: Any, columns: Mapping[str, Floats], blank: Mask) -> pd.DataFrame:
    values = np.column_stack(list(columns.values()))
    values[blank] = np.nan
    values = rows.in_input_order(values)
    is_pandas = library_of(new) == "pandas"
    return labelled(values, new.index if is_pandas else range(len(values)), list(columns))


def _mean(family: MeanVariance, eta: Floats) -> Floats:
    at = family.moments(eta)
    impossible = int(np.isnan(at.mean * at.variance).sum())
    if impossible:
        warn(
            f"{impossible} predicted means are outside the range of the {family.name} family.",
            ExtrapolationWarning,
        )
    return np.array([at.mean, at.slope])


def limits_of_mean(family: MeanVariance, eta: Floats, ends: list[Floats]) -> list[Floats]:
    """From those of the linear predictor. A mean that is possible has limits that are."""
    if family.link in POSITIVE_LINKS:
        ends = [np.where(end * eta > 0, end, np.copysign(0.0, eta)) for end in ends]
    found = np.sort([family.moments(end).mean for end in ends], axis=0)
    low, high = family.response_limits
    mean = family.moments(eta).mean
    return list(np.where((mean >= low) & (mean <= high), np.clip(found, low, high), found))


def _on_link_scale(scale: str) -> bool:
    return choice("scale", scale, ("response", "link")) == "link"


def predict(model: FittedModel, new: Any, scale: str, offset: Any, extrapolate: str) -> Any:
    rows, blank = _new_rows(model, new, offset, extrapolate)
    eta = model.eta(rows)
    if model.categories:
        if _on_link_scale(scale):
            raise UnsupportedError(
                f"The {model.family.name} family has several linear predictors for each row, so "
                "scale='link' does not apply. Use marginal_means with that scale."
            )
        found = model.outputs(eta.reshape(len(rows), len(model.categories) - 1), "response")[0]
        return row_frame(rows, new, dict(zip(model.categories, found.T)), blank)
    values = eta if _on_link_scale(scale) else _mean(model.family, eta)[0]
    return rows.in_input_order(np.where(blank, np.nan, values))


def predict_terms(model: FittedModel, new: Any, offset: Any, extrapolate: str) -> pd.DataFrame:
    rows, blank = _new_rows(model, new, offset, extrapolate)
    return row_frame(rows, new, model.by_term(rows), blank)


def predict_interval(
    model: FittedModel,
    new: Any,
    scale: str,
    alpha: float,
    variance: VarianceType,
    offset: Any,
    extrapolate: str,
) -> pd.DataFrame:
    """On the response scale, the limits are those of the link scale, transformed."""
    model.require("predict_interval()")
    rows, blank = _new_rows(model, new, offset, extrapolate)
    alpha = real("alpha", alpha, 0, 1)
    family = model.family
    blocks = [
        [e.value, e.se(variance), e.half_width(variance, alpha)] for e in model.predictors(rows)
    ]
    eta, se, half = np.concatenate([np.empty((3, 0)), *blocks], axis=1)
    mean = eta
    ends = [eta - half, eta + half]
    if not _on_link_scale(scale):
        mean, slope = _mean(family, eta)
        se = se * np.abs(slope)
        ends = limits_of_mean(family, eta, ends)
    return row_frame(rows, new, dict(zip(INTERVAL, (mean, se, *ends))), blank)


def forecast(
    model: FittedModel,
    new: Any,
    history: Any,
    alpha: float,
    new_measurement: bool,
    extrapolate: str,
) -> pd.DataFrame:
    from semigee._inference.forecast import forecast as conditional
    from semigee._inference.forecast import with_estimation_error

    model.require("forecast()")
    wanted = [
        role for role in FORECAST_ROLES if history is not None or role not in ("groups", "subgroup")
    ]
    if history is None and not model.covariance.has_linear_cost:
        wanted += ["groups", "subgroup"]
    parts = model.reader.read(new, wanted)
    if history is None:
        past = [part.keep(np.empty(0, dtype=np.int64)) for part in parts]
        past[0].y = np.empty(0)
    else:
        past = model.reader.read(history, (*wanted, "response"))
        if blanks(model, past[0], extrapolate).any():
            raise DataError(
                "The history has rows outside a smooth's range. Use extrapolate='linear'."
            )
    blank = blanks(model, parts[0], extrapolate)
    fresh = flag("new_measurement", new_measurement)
    mean, se = found = conditional(model, parts, past, fresh)
    error, df = with_estimation_error(model, parts, past, fresh, found)
    half = critical_value(real("alpha", alpha, 0, 1), df) * error
    allowed = model.family.response_limits
    columns = [
        np.clip(mean, *allowed),
        se,
        np.clip(mean - half, *allowed),
        np.clip(mean + half, *allowed),
    ]
    return row_frame(parts[0], new, dict(zip(INTERVAL, columns)), blank)


if TYPE_CHECKING:
    import pandas as pd


def _from_fitted(model: FittedModel) -> Floats:
    basis = model.spline_solution("The whole coefficient vector").basis
    matrix = np.eye(basis.width)
    matrix[: basis.linear.width] = model.coordinates().reporting.with_means
    return matrix


def full_names(model: FittedModel) -> list[str]:
    basis = model.basis
    curves = [f"{block.spec.name}[{k + 1}]" for block in basis.blocks for k in range(block.width)]
    return ["Intercept"] * basis.linear.intercept + [*basis.terms.names, *curves]


def full_estimand(model: FittedModel) -> Estimand:
    matrix = _from_fitted(model)
    return Estimand(matrix @ model.solution.coefficients, matrix, model.sandwich)


def model_matrix(model: FittedModel, new: Any, extrapolate: str) -> pd.DataFrame:
    model.require("model_matrix()")
    back = np.linalg.inv(_from_fitted(model))
    labels = full_names(model)
    rows = model.data.rows("The model matrix") if new is None else model.reader.read(new, ())[0]
    limits.check(
        "Cells of the model matrix",
        len(rows) * len(labels),
        limits.MATRIX_CELLS,
        "Give fewer rows at a time.",
    )
    matrix = model.basis.columns(rows).dense(0, len(rows)) @ back
    return row_frame(rows, new, dict(zip(labels, matrix.T)), blanks(model, rows, extrapolate))
