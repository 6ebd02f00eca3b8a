"""Two assumptions of a marginal model, checked by other estimates that agree if they hold.

A cluster's size must say nothing of its responses (Williamson, Datta and Satten, Marginal analyses
of clustered data when cluster size is informative). Under a working correlation, covariates must
not follow earlier responses (Pepe and Anderson, A cautionary note on inference for marginal
regression models with longitudinal data and general correlated response data).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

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
from semigee._base.types import Floats, Indices, indices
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


# One scoring step of the slopes towards other equations' solution, and each cluster's part in it.
Step: TypeAlias = tuple[Floats, Floats]


def cluster_weights(sizes: Indices) -> Floats:
    """The weights of the rows under which each cluster counts once."""
    return np.repeat(sizes.sum() / len(sizes) / sizes, sizes)


def _step(solution: Solution, rows: Rows, equations: Equations, contrasts: Floats) -> Step:
    beta = solution.coefficients
    sums = evaluate(Dataset(rows, solution.data.facts), equations, beta, with_meat=False)
    penalty = np.zeros_like(sums.information) if solution.penalty is None else solution.penalty
    loadings = contrasts @ equations.inverse(sums.information + penalty)
    parts = equations.problem(rows).cluster_scores(beta) @ loadings.T
    return loadings @ (sums.score - penalty @ beta), parts


def _furthest(one: Step, other: Step, se: Floats) -> int | None:
    """The coefficient on which two estimates differ most, if that is beyond chance."""
    gap = np.abs(one[0] - other[0])
    parts = one[1] - other[1]
    n = len(parts)
    parts -= np.add.reduce(parts) / n
    errors = np.sqrt(n / (n - 1) * np.add.reduce(parts * parts))
    critical = -scipy.special.stdtrit(n - 1, LEVEL / (2 * len(gap)))
    beyond = (gap > np.maximum(SLIGHT * se, critical * errors)).nonzero()[0]
    return int(beyond[(errors[beyond] / gap[beyond]).argmin()]) if len(beyond) else None


def has_clusters_to_check(n_clusters: int, n_effective: float) -> bool:
    return n_clusters >= max(FEWEST_CLUSTERS, 2 * n_effective)


def disagreements(
    names: Sequence[str],
    value: Floats,
    se: Floats,
    by_row: Step,
    by_cluster: Step | None,
    effects: Floats | None,
) -> list[Note]:
    """From the steps towards independence. A fit that has a correlation gives its `effects`."""
    if by_cluster and (k := _furthest(by_row, by_cluster, se)) is not None:
        figures = {"by_row": value[k] + by_row[0][k], "by_cluster": value[k] + by_cluster[0][k]}
        return [note("informative size", name=names[k], **figures)]
    if effects is not None and (k := _furthest(by_row, (0 * se, effects), se)) is not None:
        return [note("feedback", name=names[k], own=value[k], other=value[k] + by_row[0][k])]
    return []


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
        and has_clusters_to_check(model.data.facts.n_clusters, model.n_effective)
        and model.basis.width <= MOST_COLUMNS
    )


def _checked(model: FittedModel) -> list[Note]:
    solution = model.solution
    # Sampling weights already say whom the estimate is for.
    has_sizes = len(solution.data.facts.counts.sizes) > 1 and not solution.equations.weighting
    if model.covariance.is_independent and not has_sizes:
        return []
    rows = solution.data.rows()
    own = model.coefficients().take(
        indices(np.arange(model.basis.has_intercept, len(model.basis.names)))
    )
    independent = solution.equations.under(INDEPENDENT)
    by_row = _step(solution, rows, independent, own.contrast)
    by_cluster = effects = None
    if has_sizes:
        weighted = rows.reweighted(cluster_weights(rows.layout.sizes))
        by_cluster = _step(solution, weighted, independent, own.contrast)
    if not model.covariance.is_independent:
        effects = model.sandwich.effects(0.0) @ own.contrast.T
    names = model.basis.terms.names
    return disagreements(names, own.value, own.se(ROBUST), by_row, by_cluster, effects)
