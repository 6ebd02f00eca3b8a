"""What the data means for the standard errors and tests of a fit."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from semigee._base.capabilities import CROSSED, SUBGROUPS, VISIT_VARIANCE, conflict_in
from semigee._base.errors import listed
from semigee._base.notes import Note, note
from semigee._base.threads import blas_for
from semigee._base.types import Floats
from semigee._core.linalg import smallest_pivot
from semigee._core.solver import judge
from semigee._data.clustered.rows import Rows
from semigee._engine.estimating import Solution, count_events
from semigee._engine.outcome import Outcome
from semigee._inference.assumptions import assumption_notes
from semigee._inference.fitted import FittedModel
from semigee._inference.variance.estimand import RANK_TOLERANCE
from semigee._inference.variance.types import VarianceType

# The plain sandwich is too small below this many clusters, or this many effective ones.
FEW_CLUSTERS = 50
FEW_EFFECTIVE = 30
# Below this many, a batch warns of every coefficient.
VERY_FEW_CLUSTERS = 15
# Among this many responses, p-values are read near .001. With this many effective clusters, the
# plain sandwich gives twice as many there as it should.
MANY_RESPONSES = 100
TAIL_EFFECTIVE = 50
# An unstructured correlation costs intervals two points of coverage at about this many clusters for
# each visit.
CLUSTERS_PER_VISIT = 12
# Tests of a smooth need about this many of the rarer outcome.
FEW_EVENTS = 50
# By the simulation of separation in bench/trials.py.
ADVISED_WITH_FIRTH = ("model", "morel")


def lone_cluster_notes(solution: Solution, variance: VarianceType) -> list[Note]:
    """A linear column whose score is zero in every cluster gets no variance from the sandwich."""
    # The intercept that carries absorbed effects is not reported.
    own = slice(bool(solution.equations.effects), solution.basis.linear.width)
    p = own.stop - own.start
    n_clusters = solution.data.facts.n_clusters
    if not variance.is_empirical or not p or n_clusters <= solution.basis.width or solution.notes:
        return []
    with blas_for(p):
        pivot = smallest_pivot(solution.meat[own, own], solution.information.diagonal()[own])
    if pivot > RANK_TOLERANCE * solution.scale:
        return []
    return [note("lone cluster")]


def count_notes(
    n_clusters: int, n_effective: float, variance: VarianceType, features: set[str]
) -> list[Note]:
    """What the number of clusters means for the standard errors of a request with these
    features."""
    if variance.is_empirical and n_clusters == 1:
        has_model = not conflict_in(features | {"se='model'"})
        return [note("one cluster", or_model=", or ask for se='model'" * has_model)]
    if judge(
        Outcome.CONVERGED, n_clusters=n_clusters, n_effective=n_effective * variance.is_empirical
    ):
        return [note("too few clusters", n_clusters=n_clusters, n_effective=n_effective)]
    if variance.runs_small and n_clusters < FEW_CLUSTERS:
        return [note("few clusters", n_clusters=n_clusters)]
    return []


def cluster_notes(model: FittedModel, variance: VarianceType) -> list[Note]:
    if CROSSED in model.features:
        fewer = model.sandwich.n_clusters
        return [note("few crossed clusters", n_clusters=fewer)] * (fewer < FEW_CLUSTERS)
    return count_notes(model.data.facts.n_clusters, model.n_effective, variance, model.features)


def advice(model: FittedModel, variance: VarianceType) -> list[Note]:
    """The notes on a fit's standard errors, for the summary."""
    return [
        *(_unstructured_notes(model, variance) or _sandwich_notes(model, variance)),
        *assumption_notes(model),
    ]


def _unstructured_notes(model: FittedModel, variance: VarianceType) -> list[Note]:
    """No sandwich allows for the estimated correlations, so none is advised."""
    spec = model.request
    covariance = model.covariance.by_level(1.0)[0][1].correlation_part
    correlation = covariance.params.get("correlation")
    if covariance.name != "unstructured" or correlation is None or variance.name == "kr":
        return []
    n_clusters = model.data.facts.n_clusters
    is_given = spec is not None and not spec.covariance.is_free
    if is_given or len(correlation) < 5 or n_clusters >= CLUSTERS_PER_VISIT * len(correlation):
        return []
    or_kr = ", or ask for se='kr'" * model.allows("se='kr'")
    count = len(correlation) * (len(correlation) - 1) // 2
    warned = [each for each in cluster_notes(model, variance) if each.category]
    return [*warned, note("many correlations", count=count, n_clusters=n_clusters, or_kr=or_kr)]


def _sandwich_notes(model: FittedModel, variance: VarianceType) -> list[Note]:
    notes = cluster_notes(model, variance)
    if model.solution.equations.firth:
        advised = next(name for name in ADVISED_WITH_FIRTH if model.allows(f"se={name!r}"))
        if variance.name != advised:
            return [
                *(each for each in notes if each.category),
                note("sandwich near separation", se=advised),
            ]
    if notes or not variance.runs_small or CROSSED in model.features:
        return notes
    return uneven_notes(model.basis.names, model.effective_clusters(), model.basis.has_intercept)


def uneven_notes(names: Sequence[str], support: Floats, has_intercept: bool) -> list[Note]:
    """From each coefficient's effective clusters. The intercept is seldom the question."""
    first = int(has_intercept and len(support) > 1)
    weakest = first + int(support[first:].argmin()) if len(support) else None
    if weakest is None or not support[weakest].round() < FEW_EFFECTIVE:
        return []
    return [note("uneven clusters", name=names[weakest], support=support[weakest])]


def _has_uneven_weights(rows: Rows) -> bool:
    return rows.weights is not None and bool(rows.layout.varies_within(rows.weights).any())


def _position_notes(model: FittedModel) -> list[Note]:
    """Without times: whether a row's position seems not to be its visit.

    A column with as many values as there are positions, each at most once in a cluster, is taken
    to say what the visit is.
    """
    covariance = model.covariance
    by_visit = VISIT_VARIANCE in covariance.features or covariance.by_level(1.0)[0][1].is_tabled
    facts = model.data.facts
    if (
        facts.has_times
        or not (by_visit or covariance.depends_on_order)
        or not model.data.is_local
        or model.categories
    ):
        return []
    rows = model.data.rows()
    place = rows.layout.place_in_cluster()
    shifted = None
    for name, source in model.reader.encoding.inputs.items() if model.reader.encoding else ():
        values = np.asarray(source.of_rows(rows))
        if len(np.unique(values[: 20 * facts.max_size])) > facts.max_size:
            continue
        distinct, codes = np.unique(values, return_inverse=True)
        cells = rows.layout.cluster_of_row() * len(distinct) + codes
        if len(distinct) == facts.max_size and np.bincount(cells).max() == 1:
            if len(np.unique(place * len(distinct) + codes)) == len(distinct):
                return []
            shifted = shifted or (name if len(distinct) > 2 else None)
    if shifted:
        return [note("shifted visits", evidence=f"But rows at one position differ in {shifted!r}.")]
    if by_visit and len(facts.counts.sizes) > 1:
        return [
            note(
                "shifted visits",
                evidence="The clusters differ in size, and a missed visit moves the later ones up.",
            )
        ]
    return []


def data_notes(model: FittedModel) -> Iterator[Note]:
    """What is found once, when the model is fitted."""
    data = model.data
    family = model.family
    roles = model.reader.roles
    if model.features.isdisjoint([SUBGROUPS, CROSSED]) and data.facts.reuses_ids:
        yield note("reused ids")
    if model.request and not model.regressions.keys() - {""}:
        yield from _position_notes(model)
    if (
        "weights" in roles.sources
        and not model.covariance.is_independent
        and any(data.map(_has_uneven_weights))
    ):
        yield note("weights as precisions")
    events = count_events(data, family) if model.basis.blocks and not model.categories else math.inf
    if events < FEW_EVENTS:
        yield note("few events", events=events)


def tail_notes(
    names: Sequence[str], support: Floats, n_clusters: int, has_scan: bool, n_responses: int
) -> list[Note]:
    """The notes for many fits, whose smallest p-values are the ones that count."""
    least = FEW_EFFECTIVE if n_clusters < VERY_FEW_CLUSTERS else min(FEW_EFFECTIVE, n_clusters / 8)
    least = TAIL_EFFECTIVE if n_responses >= MANY_RESPONSES else least
    weak = [k for k in np.argsort(support) if support[k] < least]
    if not weak:
        return []
    shown = listed(repr(names[k]) for k in weak)
    return [
        note(
            "far tail",
            n_clusters=n_clusters,
            names=shown,
            support=support[weak[0]],
            or_scan=", or Fit.scan" * has_scan,
        )
    ]
