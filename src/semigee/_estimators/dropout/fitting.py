"""Spline GEE weighted for dropout (Robins, Rotnitzky and Zhao; Preisser, Lohman and Rathouz)."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from semigee._base.errors import DataError
from semigee._base.families import read_family
from semigee._base.notes import Note, note
from semigee._base.options import Settings
from semigee._base.types import Floats
from semigee._data.clustered.dataset import Dataset
from semigee._data.columns.table import Table
from semigee._data.reading.source import ReadData
from semigee._engine.estimating import Solution
from semigee._engine.fitting import ModelSpec
from semigee._engine.smoothness.identify import initial_basis
from semigee._estimators.dropout.attendance import Attendance, planned_rows, rows_at_risk
from semigee._estimators.dropout.model import (
    Dropout,
    DropoutRefits,
    standing_for_missed,
    weights_for,
)
from semigee._estimators.spline.fitting import spline_model
from semigee._estimators.spline.model import SplineModel
from semigee._inference.fitted import FittedModel
from semigee._inference.variance.types import ROBUST
from semigee._inference.variance.weighted import WeightedSandwich
from semigee.cov._serial import INDEPENDENT

# One row that stands for more subjects than this, or for this share of them, makes a fit unstable.
EXTREME_WEIGHT = 20
EXTREME_SHARE = 0.1


# A direction with less than this share of the squared scores has none.
NO_SCORE = 1e-12


def weighted_for_dropout(
    fit: Callable[[Dataset, Dataset], SplineModel],
    source: ReadData,
    given: Mapping[str, Any],
    spec: ModelSpec,
    asked: Dropout,
) -> SplineModel:
    """`fit` takes the weighted rows, and those of them that were seen."""
    reader = source.reader
    table = cast(Table, source.table)
    attendance, rows = Attendance.of(
        table, source.data.rows(), reader.roles, given, asked.gaps == "cut"
    )
    if attendance.seen.all():
        raise DataError(
            "No subject left, so there is no dropout to weight for. Leave out dropout=."
        )
    staying = _staying_model(attendance, asked, spec.settings)
    planned = None
    # Only a correlation brings the missed visits into the equations.
    needs_planned = asked.level == "observation" and not spec.covariance.is_independent
    with contextlib.suppress(*[] if needs_planned else [DataError]):
        planned = attendance.in_clusters(planned_rows(attendance, rows, reader, given))
    rows = attendance.in_clusters(rows)
    weighted = planned if planned is not None and asked.level == "observation" else rows
    weights = weights_for(weighted.layout, staying.solution, asked)
    seen = Dataset(standing_for_missed(rows, staying.solution, asked))
    model = fit(Dataset(replace(weighted, sampling=weights)), seen)
    own_spec, layout = (model.spec, weighted.layout) if model.categories else (None, None)
    refits = DropoutRefits(model.solution, staying.solution, asked, spec.settings, own_spec, layout)
    left = np.mean(attendance.n_seen < len(attendance.visits))
    kept = weights[weights > 0]
    truncated = np.count_nonzero(kept == asked.max_weight)
    return replace(
        model,
        data=seen,
        sandwich=replace(
            cast(WeightedSandwich, model.sandwich),
            refits=refits,
            staying=_score_directions(staying.solution),
        ),
        notes=(
            *model.notes,
            *(each._replace(part="the model of staying") for each in staying.notes),
            *_extreme(kept, asked, len(attendance.ids)),
        ),
        staying=staying,
        planned=None if planned is None else Dataset(planned),
        description=f"{left:.0%} left; {asked.level} weights "
        + f"from {kept.min():.3g} to {kept.max():.3g}"
        + f", {truncated} truncated" * bool(truncated),
    )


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
    kept = values > NO_SCORE * np.square(scores).sum()
    return scores @ (vectors[:, kept] / np.sqrt(values[kept]))


def _extreme(weights: Floats, asked: Dropout, n_subjects: int) -> list[Note]:
    # A subject's own pattern is never likely, so its weight is judged against the others'.
    largest = weights.max() / (weights.mean() if asked.level == "cluster" else 1)
    if largest <= min(EXTREME_WEIGHT, max(EXTREME_SHARE * n_subjects, 10)):
        return []
    return [note("extreme weights", largest=weights.max())]
