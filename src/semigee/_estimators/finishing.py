"""Turns any fitted model into a `Fit`: its warnings, and what must outlive its rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semigee._base.notes import announce
from semigee._base.options import flag
from semigee._base.types import indices
from semigee._inference.advice import cluster_notes, data_notes, lone_cluster_notes
from semigee._inference.assumptions import assumption_notes
from semigee._inference.fitted import FittedModel
from semigee._inference.margins.population import fitted_extents
from semigee._inference.score_tests import smooth_tests
from semigee._inference.type_three import term_hypotheses
from semigee._inference.variance.law import MOST_CONTRASTS
from semigee._inference.variance.types import ROBUST, VarianceType, read_variance
from semigee._results.curves import curve_points
from semigee._results.fit.result import Fit


def finish(model: FittedModel, keep_data: bool = True) -> Fit:
    return Fit(completed(model, keep_data))


def completed(model: FittedModel, keep_data: bool = True, is_quiet: bool = False) -> FittedModel:
    """The model with its notes, which are also given as warnings."""
    variance = read_variance(model.settings.se)
    model.require(f"se={variance.name!r}")
    model = replace(
        model,
        notes=(*model.notes, *lone_cluster_notes(model.solution, variance), *data_notes(model)),
    )
    if not is_quiet:
        announce([*model.notes, *cluster_notes(model, variance)])
    if not (flag("keep_data", keep_data) and model.data.is_local):
        _find_what_needs_rows(model, variance)
    return model if keep_data else model.without_rows()


def _find_what_needs_rows(model: FittedModel, variance: VarianceType) -> None:
    """So that the summary, the tests and the curves outlive the rows, or the Dask client."""
    coefficients = model.coefficients()
    model.effective_clusters()
    assumption_notes(model)
    if model.reader.encoding:
        fitted_extents(model)
    width = coefficients.contrast.shape[1]
    for each in dict.fromkeys([variance, ROBUST]):
        model.sandwich.keep_law(
            np.eye(width) if width <= MOST_CONTRASTS else coefficients.contrast, each
        )
        coefficients.half_width(each, 0.05)
        for span in model.linear_spans.values():
            coefficients.take(indices(span)).test(each, quiet=True)
        for estimand in term_hypotheses(model, each).values():
            estimand.test(each, quiet=True)
    smooth_tests(model, variance, "score")
    if model.staying:
        _find_what_needs_rows(model.staying, ROBUST)
    for index in range(len(model.basis.blocks)):
        model.curve(index, curve_points(model, index)).keep_references(variance)
