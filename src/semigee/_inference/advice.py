"""What the data means for the standard errors and tests of a fit."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from semigee._base.errors import DataWarning, InferenceWarning, Note, listed
from semigee._base.threads import blas_for
from semigee._base.types import Floats
from semigee._core.linalg import smallest_pivot
from semigee._data.clustered.dataset import REUSED_IDS
from semigee._data.clustered.rows import Rows
from semigee._engine.estimating import Solution, count_events
from semigee._inference.fitted import FittedModel
from semigee._inference.variance.types import VarianceType, read_variance

# The plain sandwich is too small below this many clusters, or this many effective ones.
FEW_CLUSTERS = 50
FEW_EFFECTIVE = 30
# Below this many, a batch warns of every coefficient.
VERY_FEW_CLUSTERS = 15
# Tests of a smooth need about this many of the rarer outcome.
FEW_EVENTS = 50
# By the simulation of separation in bench/trials.py.
ADVISED_WITH_FIRTH = "model"


def lone_cluster_notes(solution: Solution, variance: VarianceType) -> list[Note]:
    """A linear column whose score is zero in every cluster gets no variance from the sandwich."""
    p = solution.basis.linear.width
    n_clusters = solution.data.facts.n_clusters
    if not variance.is_empirical or not p or n_clusters <= solution.basis.width or solution.notes:
        return []
    with blas_for(p):
        pivot = smallest_pivot(solution.meat[:p, :p], solution.information.diagonal()[:p])
    if pivot > 1e-11 * solution.scale:
        return []
    text = (
        "The sandwich is singular, usually because a level or a column occurs in one cluster only. "
        "The standard error of that term is too small: merge the level, or drop the column."
    )
    return [Note(text, InferenceWarning)]


def cluster_notes(n_clusters: int, n_effective: float, variance: VarianceType) -> list[Note]:
    """What the number of clusters means for the standard errors."""
    if variance.is_empirical and n_clusters == 1:
        text = (
            "All the rows used are in one cluster, so the sandwich is singular and the standard "
            "errors are NaN. Check groups, or ask for se='model'."
        )
        return [Note(text, InferenceWarning)]
    if variance.is_empirical and n_clusters <= n_effective:
        text = (
            f"There are only {n_clusters} clusters for {n_effective:.0f} coefficients, so the "
            "sandwich is singular and its standard errors are too small. Use fewer terms or knots."
        )
        return [Note(text, InferenceWarning)]
    if variance.runs_small and n_clusters < FEW_CLUSTERS:
        return [Note(f"With {n_clusters} clusters these standard errors run small: try se='kc'.")]
    return []


def advice(model: FittedModel, variance: VarianceType) -> list[Note]:
    """For the summary."""
    notes = cluster_notes(model.data.facts.n_clusters, model.n_effective, variance)
    if model.solution.equations.firth and variance.name != ADVISED_WITH_FIRTH:
        text = (
            f"Near separation every sandwich runs small. Use se={ADVISED_WITH_FIRTH!r}, with a "
            "working correlation that fits."
        )
        return [*(note for note in notes if note.category), Note(text)]
    if not model.sandwich.supports(read_variance("kc")):
        return [
            note._replace(text=note.text.replace("se='kc'", "se='jackknife'")) for note in notes
        ]
    if notes or not variance.runs_small:
        return notes
    support = model.effective_clusters()
    # The intercept is seldom the question.
    support = np.where(
        np.arange(len(support)) < min(model.basis.has_intercept, len(support) - 1), np.inf, support
    )
    if not (support.round() < FEW_EFFECTIVE).any():
        return []
    weakest = int(np.argmin(support))
    text = (
        f"A few clusters carry most of the information on {model.basis.names[weakest]!r}: about as "
        f"much as {support[weakest]:.0f} equal ones. These standard errors then run small: try "
        "se='kc'."
    )
    return [Note(text)]


def _has_uneven_weights(rows: Rows) -> bool:
    weights = rows.weights
    layout = rows.layout
    return weights is not None and bool(
        (weights != np.repeat(weights[layout.starts[:-1]], layout.sizes)).any()
    )


def data_notes(model: FittedModel) -> Iterator[Note]:
    """What is found once, when the model is fitted."""
    data = model.data
    family = model.family
    roles = model.reader.roles
    if model.covariance.subgroup is None and data.facts.reuses_ids:
        yield Note(REUSED_IDS, DataWarning)
    if (
        "weights" in roles.sources
        and not model.covariance.is_independent
        and any(data.map(_has_uneven_weights))
    ):
        yield Note(
            "The weights vary inside clusters, and are taken as precisions. For survey weights, or "
            "weights for dropout, use sampling_weights= instead."
        )
    events = count_events(data, family) if model.basis.blocks and not model.categories else math.inf
    if events < FEW_EVENTS:
        yield Note(
            f"With only {events:.0f} events, the tests and bands of smooths are rough guides."
        )


def tail_notes(names: Sequence[str], support: Floats, n_clusters: int) -> list[Note]:
    """For many fits, whose smallest p-values are the ones that count."""
    least = FEW_EFFECTIVE if n_clusters < VERY_FEW_CLUSTERS else min(FEW_EFFECTIVE, n_clusters / 8)
    weak = [k for k in np.argsort(support) if support[k] < least]
    if not weak:
        return []
    text = (
        f"The {n_clusters} clusters give {listed(repr(names[k]) for k in weak)} only about "
        f"{support[weak[0]]:.0f} effective degrees of freedom. Small p-values are then far too "
        "common. Use se='kc', or Fit.scan."
    )
    return [Note(text, InferenceWarning)]
