"""Spline GEE weighted for dropout (Robins, Rotnitzky and Zhao; Preisser, Lohman and Rathouz)."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from semigee._base.errors import DataError, InferenceWarning, Note, OptionError
from semigee._base.families import read_family
from semigee._base.options import Settings
from semigee._base.types import Floats
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._data.columns.table import Table
from semigee._data.reading.frames import FrameReader
from semigee._engine.estimating import Solution
from semigee._engine.fitting import ModelSpec
from semigee._engine.smoothness.identify import initial_basis
from semigee._estimators.dropout.attendance import (
    Attendance,
    planned_rows,
    rows_at_risk,
    without_gaps,
)
from semigee._estimators.dropout.model import Dropout, DropoutModel, DropoutRefits, weights_for
from semigee._estimators.spline.fitting import spline_model
from semigee._inference.fitted import FittedModel
from semigee._inference.variance.types import ROBUST
from semigee._inference.variance.weighted import WeightedSandwich
from semigee.cov._serial import INDEPENDENT

# One row that stands for more subjects than this, or for this share of them, makes a fit unstable.
EXTREME_WEIGHT = 20
EXTREME_SHARE = 0.1


def dropout_model(
    table: Table,
    read: tuple[FrameReader, Rows],
    given: Mapping[str, Any],
    spec: ModelSpec,
    asked: Dropout,
    start: Any,
) -> DropoutModel:
    reader, rows = read
    settings = spec.settings
    if "sampling_weights" in reader.roles:
        raise OptionError(
            "dropout= and sampling_weights= cannot be combined. Multiply weights of your own "
            "instead."
        )
    if spec.covariance.subgroup is not None:
        raise OptionError("dropout= takes each cluster as one subject, so it has no subgroups.")
    rows = without_gaps(rows, asked.gaps == "cut")
    attendance = Attendance.of(table, rows, reader.roles, given)
    if attendance.seen.all():
        raise DataError(
            "No subject left, so there is no dropout to weight for. Leave out dropout=."
        )
    staying = _staying_model(attendance, asked, settings)
    weighted = rows
    if asked.level == "observation":
        # Under independence the missed visits add nothing to the equations.
        with contextlib.suppress(*[DataError] * spec.covariance.is_independent):
            weighted = planned_rows(attendance, rows, reader, given)
    weights = weights_for(weighted, staying.solution, asked)
    seen = Dataset(rows)
    data = Dataset(replace(weighted, sampling=weights))
    # Knots follow the rows that were seen.
    model = spline_model(
        reader, data, spec, initial_basis(seen, reader.encoders[0].terms, settings), start=start
    )
    refits = DropoutRefits(model.solution, staying.solution, asked, settings)
    left = np.mean(attendance.n_seen < len(attendance.visits))
    kept = weights[weights > 0]
    ends = f"{kept.min():.3g} to {kept.max():.3g}"
    truncated = np.count_nonzero(kept == asked.max_weight)
    own: dict[str, Any] = {
        "data": seen,
        "sandwich": WeightedSandwich(
            model.solution, settings, refits, staying=_score_directions(staying.solution)
        ),
        "notes": (
            *model.notes,
            *(
                note._replace(text=f"In the model of staying: {note.text}")
                for note in staying.notes
            ),
            *_extreme(kept, asked, len(attendance.ids)),
        ),
        "staying_model": staying,
        "description": f"{left:.0%} left; {asked.level} weights from {ends}"
        + f", {truncated} truncated" * bool(truncated),
    }
    return DropoutModel(**{each.name: getattr(model, each.name) for each in fields(model)} | own)


def _staying_model(attendance: Attendance, asked: Dropout, settings: Settings) -> FittedModel:
    family = read_family("binomial", None)
    own = replace(settings, se=ROBUST.name, estimate=None, grid=None)
    reader, rows = rows_at_risk(attendance, asked.formula, family)
    data = Dataset(rows)
    model = spline_model(
        reader,
        data,
        ModelSpec(family, INDEPENDENT, own),
        initial_basis(data, reader.encoders[0].terms, own),
    )
    return replace(model, title="Logistic model of staying")


def _score_directions(staying: Solution) -> Floats:
    """The clusters' scores S, times a root of the inverse of S'S plus any penalty."""
    scores = staying.equations.problem(staying.data.rows()).cluster_scores(staying.coefficients)
    values, vectors = np.linalg.eigh(
        scores.T @ scores + (0 if staying.penalty is None else staying.penalty)
    )
    kept = values > 1e-12 * np.square(scores).sum()
    return scores @ (vectors[:, kept] / np.sqrt(values[kept]))


def _extreme(weights: Floats, asked: Dropout, n_subjects: int) -> list[Note]:
    # A subject's own pattern is never likely, so its weight is judged against the others'.
    largest = weights.max() / (weights.mean() if asked.level == "cluster" else 1)
    if largest <= min(EXTREME_WEIGHT, max(EXTREME_SHARE * n_subjects, 10)):
        return []
    text = (
        f"Some weights for dropout are extreme, up to {weights.max():.3g}, so a few rows decide "
        "the fit. Simplify the model of staying, or give sg.Dropout a max_weight."
    )
    return [Note(text, InferenceWarning)]
