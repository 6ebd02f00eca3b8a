"""What the summary of a shortcut's linear fit shows, found without building its model.

The core gives the figures, and the ordinary route's own functions judge and word them.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from semigee._base.notes import Note
from semigee._base.types import Floats, Indices
from semigee._core.small_review import Review
from semigee._data.clustered.dataset import Counts
from semigee._data.clustered.terms import SmoothTerm
from semigee._engine.fitting import ModelSpec
from semigee._engine.smoothness.safeguards import repetition_from, repetition_sums
from semigee._estimators.spline.fitting import SPLINE_TITLE
from semigee._estimators.spline.shortcut import Early
from semigee._inference.advice import count_notes, uneven_notes
from semigee._inference.assumptions import cluster_weights, disagreements, has_clusters_to_check
from semigee._inference.fitted import FittedModel
from semigee._inference.score_tests import knots_to_test
from semigee._inference.variance.distributions import score_pvalue
from semigee._inference.variance.sandwich import effective_counts
from semigee._inference.variance.types import ROBUST
from semigee._results.curves import TEST_SOURCES
from semigee._results.fit.result import Fit
from semigee._results.fit.state import deferred
from semigee._results.inference import table_from, table_section
from semigee._results.summary import Overview, SmoothLine, covariance_facts, smooth_section
from semigee._terms.block import BlockSpec, smoothness_of
from semigee._terms.curve import Curve
from semigee._terms.knots import supported_knots


class Labels(NamedTuple):
    """What the formula and the table say that the arrays do not."""

    names: list[str]
    response: str
    smooth: SmoothTerm | None
    n_input: int


def fit_of(early: Early, labels: Labels, spec: ModelSpec, build: Callable[[], FittedModel]) -> Fit:
    overview = partial(_overview, early, labels, spec) if spec.family.is_linear else None
    return deferred(Fit, SPLINE_TITLE, labels.names, early.fit.table, build, overview=overview)


def _overview(early: Early, labels: Labels, spec: ModelSpec, alpha: float) -> Overview | None:
    """None if a test or a check is too near singular."""
    review = Review(early.fit)
    design = early.design.compiled
    counts = Counts(len(early.design.x), len(design.starts) - 1, labels.n_input, design.sizes)
    names = labels.names
    value, se = early.fit.table
    table = table_from(value, se, np.full(len(se), np.inf), alpha)
    sections = [table_section("", names, table, alpha, False)]
    n_effective = len(names) + (edf := review.curve_edf())
    notes: list[Note | str] = [
        *(
            count_notes(counts.n_clusters, n_effective, ROBUST, spec.features)
            or uneven_notes(names, effective_counts(review.variance_shares()), True)
        )
    ]
    if has_clusters_to_check(counts.n_clusters, n_effective):
        uneven = np.diff(design.starts) if len(counts.sizes) > 1 else None
        found = _assumption_notes(review, names, early.fit.table, uneven, spec)
        if found is None:
            return None
        notes += found
    if labels.smooth:
        line = _smooth_line(review, early, labels.smooth, counts, edf)
        if line is None:
            return None
        sections.append(smooth_section("", [line]))
        notes.append(TEST_SOURCES["score"])
    covariance = spec.covariance.from_core(review.correlation, False)
    facts = list(covariance_facts(covariance, review.scale))
    family = spec.family.family
    return Overview(
        SPLINE_TITLE, labels.response, family, facts, counts, review.n_iter, sections, notes
    )


def _assumption_notes(
    review: Review, names: list[str], table: Floats, sizes: Indices | None, spec: ModelSpec
) -> list[Note] | None:
    """The clusters' `sizes` are given if they differ."""
    is_independent = spec.covariance.is_independent
    if is_independent and sizes is None:
        return []
    by_row = review.independent_step()
    by_cluster = None if sizes is None else review.independent_step(cluster_weights(sizes))
    if by_row is None or (by_cluster is None and sizes is not None):
        return None
    effects = None if is_independent else review.effects()
    return disagreements(names[1:], table[0, 1:], table[1, 1:], by_row, by_cluster, effects)


def _smooth_line(
    review: Review, early: Early, term: SmoothTerm, counts: Counts, edf: float
) -> SmoothLine | None:
    design = early.design
    spec = BlockSpec(term, anchored=True)
    tested = fitted = Curve(spec, design.compiled.knots, term.options.degree)
    if ordered := design.ordered:
        sums = partial(repetition_sums, cast(Floats, design.t), design.compiled.starts)
        count = knots_to_test(term, counts, lambda: counts.n_rows / repetition_from(sums()))
        knots = supported_knots(term, ordered, ordered, count, fitted.degree, term.name)
        tested = Curve(spec, *knots)
    nulls = {null: tested.restrictions(order)[0] for null, order in tested.null_orders.items()}
    nulls = {null: rows for null, rows in nulls.items() if len(rows)}
    statistics = review.score_statistics(tested.knots, tested.degree, list(nulls.values()))
    if statistics is None:
        return None
    ranks = np.array([len(rows) for rows in nulls.values()])
    pvalues = score_pvalue(np.array(statistics), ranks, counts.n_clusters).tolist()
    smoothness = smoothness_of([fitted], [] if early.weight is None else [early.weight])
    return SmoothLine(term.name, smoothness, edf, dict(zip(nulls, pvalues)))
