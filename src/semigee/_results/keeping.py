"""What a fit finds ahead of being asked, because it is about to lose its rows."""

from __future__ import annotations

from functools import partial

import numpy as np

from semigee._base.types import indices
from semigee._inference.assumptions import assumption_notes
from semigee._inference.fitted import FittedModel
from semigee._inference.margins.population import fitted_extents
from semigee._inference.score_tests import smooth_tests
from semigee._inference.type_three import term_hypotheses
from semigee._inference.variance.law import MOST_CONTRASTS
from semigee._inference.variance.types import ROBUST, VarianceType, read_variance
from semigee._results.curves import curve_points


def keep_findings(model: FittedModel, variance: VarianceType | None = None) -> None:
    """So that the summary, the tests and the curves outlive the rows, or the Dask client."""
    variance = variance or read_variance(model.settings.se)
    coefficients = model.coefficients()
    assumption_notes(model)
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
    extents = [partial(fitted_extents, model)] if model.reader.encoding else []
    smooth_tests(model, variance, "score", [model.effective_clusters, *extents])
    if model.staying:
        keep_findings(model.staying, ROBUST)
    for index in range(len(model.basis.blocks)):
        model.curve(index, curve_points(model, index)).keep_references(variance)


def has_put_off_findings(model: FittedModel) -> bool:
    """Partitions in this process last as long as the fit, but do not travel with it."""
    return not (model.data.is_local or model.data.may_vanish)
