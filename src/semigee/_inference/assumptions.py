"""Two assumptions of a marginal model, checked by other estimates that agree if they hold.

A cluster's size must say nothing of its responses (Williamson, Datta and Satten, Marginal analyses
of clustered data when cluster size is informative). Under a working correlation, covariates must
not follow earlier responses (Pepe and Anderson, A cautionary note on inference for marginal
regression models with longitudinal data and general correlated response data).
"""

from __future__ import annotations

import numpy as np
import scipy

from semigee._base.capabilities import (
    ABSORBED,
    CATEGORICAL,
    CROSSED,
    DASK,
    DROPOUT,
    FIRTH,
    VISIT_VARIANCE,
)
from semigee._base.notes import Note, note
from semigee._base.types import Floats, indices
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._engine.estimating import Equations, Solution, evaluate
from semigee._inference.fitted import FittedModel
from semigee._inference.variance.types import ROBUST
from semigee.cov._serial import INDEPENDENT

# The chance of a needless note from each check, shared among the coefficients.
LEVEL = 0.025
# A difference below this many standard errors changes no conclusion.
SLIGHT = 0.5
# The checks need enough clusters for a sandwich, and hold a row of effects for each.
FEWEST_CLUSTERS = 20
MOST_COLUMNS = 100


def _per_cluster(rows: Rows, mean_size: float) -> Rows:
    sizes = rows.layout.sizes
    return rows.reweighted(np.repeat(mean_size / sizes, sizes))


def _steps(
    solution: Solution, rows: Rows, equations: Equations, contrasts: Floats
) -> tuple[Floats, Floats]:
    """One scoring step towards the solution of other equations, and each cluster's part in it."""
    beta = solution.coefficients
    sums = evaluate(Dataset(rows, solution.data.facts), equations, beta, with_meat=False)
    penalty = np.zeros_like(sums.information) if solution.penalty is None else solution.penalty
    loadings = contrasts @ equations.inverse(sums.information + penalty)
    parts = equations.problem(rows).cluster_scores(beta) @ loadings.T
    return loadings @ (sums.score - penalty @ beta), parts


def _furthest(one: tuple[Floats, Floats], other: tuple[Floats, Floats], se: Floats) -> int | None:
    """The coefficient on which two estimates differ most, if that is beyond chance."""
    gap = np.abs(one[0] - other[0])
    parts = one[1] - other[1]
    errors = np.sqrt(len(parts) * parts.var(axis=0, ddof=1))
    with np.errstate(invalid="ignore", divide="ignore"):
        distances = np.nan_to_num(gap / errors) * (gap > SLIGHT * se)
    critical = -scipy.special.stdtrit(len(parts) - 1, LEVEL / (2 * len(gap)))
    return int(np.argmax(distances)) if distances.max() > critical else None


def assumption_notes(model: FittedModel) -> list[Note]:
    """A likelihood is spared: under dropout it differs from independence because it is right."""
    if "assumptions" not in model.findings:
        model.findings["assumptions"] = _checked(model) if _can_check(model) else []
    return list(model.findings["assumptions"])


def _can_check(model: FittedModel) -> bool:
    solution = model.solution
    excluded = {
        DASK,
        DROPOUT,
        FIRTH,
        ABSORBED,
        CROSSED,
        VISIT_VARIANCE,
        "estimate='reml'",
        *CATEGORICAL,
    }
    return bool(
        model.request
        and model.data.has_rows
        and model.basis.terms.names
        and not (solution.failure or solution.equations.firth)
        and model.features.isdisjoint(excluded)
        and len(model.regressions) == 1
        and model.data.facts.n_clusters >= max(FEWEST_CLUSTERS, 2 * model.n_effective)
        and model.basis.width <= MOST_COLUMNS
    )


def _checked(model: FittedModel) -> list[Note]:
    solution = model.solution
    facts = solution.data.facts
    # Sampling weights already say whom the estimate is for.
    has_sizes = len(facts.counts.sizes) > 1 and not solution.equations.weighting
    if model.covariance.is_independent and not has_sizes:
        return []
    rows = solution.data.rows()
    own = model.coefficients().take(
        indices(np.arange(model.basis.has_intercept, len(model.basis.names)))
    )
    names = model.basis.terms.names
    se = own.se(ROBUST)
    independent = solution.equations.under(INDEPENDENT)
    by_row = _steps(solution, rows, independent, own.contrast)
    if has_sizes:
        weighted = _per_cluster(rows, facts.n_rows / facts.n_clusters)
        by_cluster = _steps(solution, weighted, independent, own.contrast)
        if (k := _furthest(by_row, by_cluster, se)) is not None:
            figures = {
                "by_row": own.value[k] + by_row[0][k],
                "by_cluster": own.value[k] + by_cluster[0][k],
            }
            return [note("informative size", name=names[k], **figures)]
    if not model.covariance.is_independent:
        fitted = np.zeros(len(se)), model.sandwich.effects(0.0) @ own.contrast.T
        if (k := _furthest(by_row, fitted, se)) is not None:
            return [
                note("feedback", name=names[k], own=own.value[k], other=own.value[k] + by_row[0][k])
            ]
    return []
