"""Turns any fitted model into a `Fit`: its warnings, and what must outlive its rows."""

from __future__ import annotations

from dataclasses import replace

from semigee._base.notes import announce
from semigee._base.options import flag
from semigee._inference.advice import cluster_notes, data_notes, lone_cluster_notes
from semigee._inference.fitted import FittedModel
from semigee._inference.variance.types import read_variance
from semigee._results.fit.result import Fit
from semigee._results.keeping import keep_findings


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
    if not flag("keep_data", keep_data) or model.data.may_vanish:
        keep_findings(model)
    return model if keep_data else model.without_rows()
