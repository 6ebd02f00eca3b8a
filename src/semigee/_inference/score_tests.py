"""Tests that a smooth is zero, and that it is linear or constant.

A test on the fitted curve would be distorted by the choice of its smoothness. So each term is
tested on a few unpenalized knots that owe nothing to the response, under the fitted covariance.
A score test needs only the fit under the null, and takes the variance of its scores from there.
That keeps its level with few clusters or few events, where a Wald test does not.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg import null_space

from semigee._base.errors import CollinearityError, DataError, OptionError
from semigee._base.threads import blas_for, slices
from semigee._base.types import Floats, Indices
from semigee._data.clustered.dataset import Counts, Dataset
from semigee._data.clustered.rows import Rows
from semigee._data.clustered.terms import SmoothTerm
from semigee._engine.diagnosis import first_dependent
from semigee._engine.estimating import Equations, Solution, Sums, count_events, evaluate
from semigee._engine.fitting import ModelSpec, restricted
from semigee._engine.leverages import inverse_root
from semigee._engine.smoothness.reml import penalty_units
from semigee._engine.smoothness.safeguards import repetition
from semigee._inference.fitted import FittedModel
from semigee._inference.margins.population import Extent, extent_of, joined
from semigee._inference.variance.distributions import TestResult, score_pvalue
from semigee._inference.variance.estimand import RANK_TOLERANCE, Estimand
from semigee._inference.variance.sandwich import Sandwich
from semigee._inference.variance.types import ROBUST, VarianceType
from semigee._terms.basis import Basis, Reporting, modifiers_of
from semigee._terms.knots import rule_count

# By the name of the term, and of the null.
SmoothTests: TypeAlias = dict[tuple[str, str], TestResult]
Quadratic: TypeAlias = tuple[Equations, Floats, Sums]

# A test has at most one restriction for this many clusters, if fewer knots can see to that.
CLUSTERS_PER_RESTRICTION = 12
# But a cubic is blind to most shapes, so it has this many knots if there are two clusters for each.
FEWEST_KNOTS = 3
# Those pay only if a cluster sees the curve at more than about one place.
FEWEST_PLACES = 1.25
# Below this many events for each restriction, the sandwich is blended with the working variance.
EVENTS_PER_RESTRICTION = 40
# Two smooths are related if some curve of one has this squared correlation with one of the other,
# beyond what chance gives.
RELATED = 0.15
# The weight of a related smooth, in units of its information. With none at all, it could often
# imitate the tested one, whose test would be blind.
LIGHT_BESIDE = 0.015


def label_of(term: str, null: str) -> str:
    return term if null == "zero" else f"{term} is {null}"


def default_method(model: FittedModel, variance: VarianceType) -> str:
    """A fit that an earlier version stored without its rows has only Wald tests."""
    has_scores = model.data.has_rows or _key("score", variance) in model.tests
    return "score" if has_scores or _key("wald", variance) not in model.tests else "wald"


def _key(method: str, variance: VarianceType) -> tuple[str, str]:
    return (
        method,
        variance.name if method != "score" else ROBUST.name if variance.is_empirical else "model",
    )


def smooth_tests(
    model: FittedModel,
    variance: VarianceType,
    method: str,
    beside: Sequence[Callable[[], Any]] = (),
) -> SmoothTests:
    """The tests of every smooth, by the `method` "score" or "wald". The jobs `beside` them share
    their passes."""
    key = _key(method, variance)
    terms = () if key in model.tests else model.basis.terms.smooths
    if terms:
        model.data.require_rows("This test of the smooths")
    with blas_for(model.basis.width, model.data.facts.n_rows):
        fits = model.data.together([partial(_NullFits.of, model, term, method) for term in terms])
        jobs: dict[tuple[str, str], Callable[[], Any]] = {
            (term.name, null): partial(own.test, rows, variance, method)
            for term, own in zip(terms, fits)
            for null, rows in own.nulls.items()
        }
        found = model.data.together([*jobs.values(), *beside])
    return model.tests.setdefault(key, dict(zip(jobs, found)))


def knots_to_test(term: SmoothTerm, counts: Counts, places: Callable[[], float]) -> int:
    """`places` gives the number of distinct places at which all the clusters see the curve."""
    clusters = counts.n_clusters // len(term.levels or "1")
    affordable = clusters // CLUSTERS_PER_RESTRICTION - term.options.degree + 1
    least = min(FEWEST_KNOTS, clusters // 2 - term.options.degree)
    if least > affordable and places() > FEWEST_PLACES * counts.n_clusters:
        affordable = least
    return max(min(rule_count(counts.n_rows), term.options.max_knots, affordable), 0)


def _by_extent(rows: Rows, name: str, has_trials: bool) -> Extent:
    return extent_of(rows.covariates[name], False, rows.stands_for(has_trials))


def _mean_multiplier(model: FittedModel, term: SmoothTerm) -> float:
    """What multiplies each of a term's curves at the centre: levels count equally, a number by its
    mean."""
    if term.levels:
        return 1 / len(term.levels)
    extent = joined(model.curve_data.map(_by_extent, term.by, model.family.is_binomial))
    return float(np.mean(extent.centres(False)))


def _relation(gram: Floats, one: Indices, other: Indices) -> float:
    """The largest squared canonical correlation of two sets of columns."""
    roots = [inverse_root(np.ascontiguousarray(gram[np.ix_(each, each)])) for each in (one, other)]
    crossed = roots[0].T @ gram[np.ix_(one, other)] @ roots[1]
    return float(np.linalg.norm(crossed, 2) ** 2) if np.isfinite(crossed).all() else 1.0


def _unshrunk_beside(model: FittedModel, term: SmoothTerm, basis: Basis) -> Basis:
    """With the automatic penalties of related smooths made light.

    What a penalty takes from one smooth is otherwise credited to the one that is tested.
    """
    fitted = model.solution.basis
    others = {
        name: span
        for name, block, span, _ in fitted.roughness()
        if name in basis.penalties
        and block.spec.term.name != term.name
        and block.spec.term.options.is_automatic
    }
    if not others or fitted is not model.basis:
        return basis
    information = model.solution.information
    units = penalty_units(fitted, information)
    light = {
        name: min(LIGHT_BESIDE * units[name], weight) for name, weight in fitted.penalties.items()
    }
    gram = information + np.asarray(fitted.penalty(light))
    p = fitted.linear.width
    gram = gram - gram[:, :p] @ np.linalg.solve(gram[:p, :p], gram[:p])
    places = np.arange(fitted.width)
    own = np.concatenate([places[fitted.spans[k]] for k in fitted.blocks_of(term)])
    n_rows = min(model.data.facts.n_rows, 4 * count_events(model.solution.data, model.family))
    lightened = {}
    added = 0.0
    for name, span in others.items():
        chance = (len(own) ** 0.5 + len(places[span]) ** 0.5) ** 2 / model.data.facts.n_rows
        is_affordable = n_rows > 8 * (basis.n_effective + added + len(places[span]))
        if is_affordable and _relation(gram, own, places[span]) > RELATED + chance:
            lightened[name] = light[name]
            added += len(places[span])
    return replace(basis, penalties=basis.penalties | lightened) if lightened else basis


def blends(term: SmoothTerm) -> bool:
    """Whether its test leans on the working variance when events are few."""
    return term.options.is_automatic or term.options.knots == "auto"


def nulls_of(model: FittedModel, term: SmoothTerm) -> tuple[Dataset, Basis, dict[str, Floats]]:
    """The rows and the basis on which a smooth is tested, and the restrictions of each null."""
    seen = model.curve_data
    count = knots_to_test(
        term, model.data.facts.counts, lambda: seen.facts.n_rows / repetition(seen, term)
    )
    data, basis = model.tested_on(term, count)
    basis = _unshrunk_beside(model, term, basis)
    by_means = {
        each.name: _mean_multiplier(model, each) for each in modifiers_of(term, basis.terms)
    }
    nulls = Reporting.of(basis, data, model.settings.threads).nulls(term, by_means)
    return data, basis, {null: _orthonormal(rows) for null, rows in nulls.items()}


def _quadratic(model: FittedModel, data: Dataset, basis: Basis) -> Quadratic | None:
    """For a linear model: a start on the basis, and the sums there."""
    fit = model.solution
    is_plain = type(model.request) is ModelSpec and not (
        fit.equations.weighting or fit.equations.effects
    )
    if not (fit.equations.family.is_linear and is_plain and data.facts.n_rows > basis.width):
        return None
    equations = replace(fit.equations, basis=basis)
    start = fit.coefficients if basis is fit.basis else basis.nearest(fit.basis, fit.coefficients)
    known = fit.information if basis is fit.basis else None
    sums = evaluate(data, equations, start, model.settings.threads, False, information=known)
    return equations, start, sums


@dataclass(frozen=True)
class _NullFits:
    """Fits of one basis under restrictions. Those of a linear model all follow from one pass."""

    model: FittedModel
    data: Dataset
    basis: Basis
    nulls: dict[str, Floats]
    events: float
    quadratic: Quadratic | None

    @classmethod
    def of(cls, model: FittedModel, term: SmoothTerm, method: str) -> _NullFits:
        data, basis, nulls = nulls_of(model, term)
        is_blended = blends(term) and not model.categories
        events = count_events(data, model.family) if is_blended else math.inf
        quadratic = _quadratic(model, data, basis) if method == "score" else None
        return cls(model, data, basis, nulls, events, quadratic)

    def under(self, restrictions: Floats) -> Solution:
        """The fit under the restrictions. Its meat, scale and notes are not those of the null."""
        if self.quadratic is None:
            return self.model.refitted(self.data, self.basis, restrictions)
        equations, start, sums = self.quadratic
        penalty = self.basis.penalty()
        full = sums.information if penalty is None else sums.information + penalty
        if first_dependent(np.ascontiguousarray(full)) is not None:
            return self.model.refitted(self.data, self.basis, restrictions)
        bread = equations.inverse(full)
        free = start + bread @ (sums.score if penalty is None else sums.score - penalty @ start)
        return replace(
            self.model.solution,
            data=self.data,
            equations=equations,
            coefficients=restricted(free, bread, restrictions),
            information=sums.information,
            penalty=penalty,
        )

    def test(self, rows: Floats, variance: VarianceType, method: str) -> TestResult:
        model, sandwich = self.model, self.model.sandwich
        try:
            if method == "score":
                at_null = replace(self.under(rows), scale=model.solution.scale)
                known = self.quadratic[2].information if self.quadratic else None
                return score_test(at_null, rows, variance, sandwich, self.events, known)
            if self.basis is not model.solution.basis:
                sandwich = sandwich.on(model.refitted(self.data, self.basis, None))
            tested = Estimand(rows @ sandwich.solution.coefficients, rows, sandwich)
            return tested.test(variance, quiet=True)
        except (CollinearityError, DataError):
            return TestResult(math.nan, len(rows), math.nan, math.nan)


def _orthonormal(rows: Floats) -> Floats:
    return np.ascontiguousarray(np.linalg.qr(rows.T)[0].T)


def score_test(
    at_null: Solution,
    restrictions: Floats,
    variance: VarianceType,
    sandwich: Sandwich,
    events: float = math.inf,
    known: Floats | None = None,
) -> TestResult:
    """Of R beta = 0, at the solution under that restriction (Boos, On generalized score tests).

    `known` is the information, if it is the same at all coefficients.
    """
    beta = at_null.coefficients
    bread = (
        at_null.equations.inverse(at_null.penalized_information)
        if at_null.equations.firth
        else None
    )
    sums = evaluate(
        at_null.data, at_null.equations, beta, sandwich.settings.threads, True, bread, known
    )
    penalty = np.zeros_like(sums.information) if at_null.penalty is None else at_null.penalty
    meat = (
        sandwich.meat_at(at_null.data, at_null.equations, beta, sums.meat)
        if variance.is_empirical
        else at_null.scale * sums.information
    )
    found = score_statistics(
        (restrictions @ at_null.equations.inverse(sums.information + penalty))[None],
        Sums(sums.information[None], (sums.score - penalty @ beta)[None], 0.0, meat[None]),
        np.array([sandwich.n_clusters if variance.is_empirical else np.inf]),
        np.array(
            [math.inf if at_null.equations.weighting or not variance.is_empirical else events]
        ),
    )
    statistic, q, df, pvalue = found[0].tolist()
    return TestResult(statistic, int(q), df, pvalue)


def score_statistics(loadings: Floats, sums: Sums, n_clusters: Floats, events: Floats) -> Floats:
    """A row of the fields of `TestResult` for each of a stack of tests.

    `loadings` are the restrictions times the bread. A model-based test has infinite clusters. A
    robust statistic cannot exceed their number, and for normal scores its share of that has a beta
    distribution.
    """
    q = loadings.shape[1]
    transposed = loadings.transpose(0, 2, 1)
    covariance = loadings @ sums.meat @ transposed
    is_valid = np.isfinite(covariance).all(axis=(1, 2)) & (q < n_clusters)
    share = 1 - events / (EVENTS_PER_RESTRICTION * q)
    if (rare := is_valid & (share > 0)).any():
        # Where a stretch of the covariate happens to have no events, the sandwich sees no variance.
        working = (loadings @ sums.information @ transposed)[rare]
        inflation = np.trace(np.linalg.pinv(working) @ covariance[rare], axis1=1, axis2=2) / q
        target = np.maximum(inflation, 1)[:, None, None] * working
        covariance[rare] += share[rare, None, None] * (target - covariance[rare])
    sizes = np.sqrt(np.abs(covariance.diagonal(axis1=1, axis2=2)))
    is_valid &= sizes.all(axis=1)
    sizes[~is_valid] = 1
    covariance[~is_valid] = np.eye(q)
    correlations = covariance / sizes[:, None] / sizes[:, :, None]
    score = np.einsum("rqp,rp->rq", loadings, sums.score) / sizes
    statistic, rank = _quadratic_forms(correlations, score)
    statistic[~is_valid] = np.nan
    df = np.where(is_valid, n_clusters - rank, np.nan)
    return np.column_stack([statistic, rank, df, score_pvalue(statistic, rank, n_clusters)])


def _quadratic_forms(correlations: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """Each score's square in the pseudo-inverse of its matrix, and that one's rank."""
    statistic, rank = np.empty(len(scores)), np.full(len(scores), float(scores.shape[1]))
    # No eigenvalue of a correlation matrix is below its determinant over e.
    full = np.linalg.det(correlations) > math.e * RANK_TOLERANCE
    solved = np.linalg.solve(correlations[full], scores[full, :, None])
    statistic[full] = np.einsum("rq,rq->r", scores[full], solved[..., 0])
    if not full.all():
        values, vectors = np.linalg.eigh(correlations[~full])
        along = np.einsum("rqk,rq->rk", vectors, scores[~full])
        kept = values > RANK_TOLERANCE
        statistic[~full] = (kept * along**2 / np.where(kept, values, 1)).sum(axis=1)
        rank[~full] = kept.sum(axis=1)
    return statistic, rank


def nested_test(small: FittedModel, large: FittedModel, variance: VarianceType) -> TestResult:
    """Tests the terms that `large` adds, at the fit and the covariance of `small`."""
    if any(each.spline_solution("A score test").penalty is not None for each in (small, large)):
        raise OptionError("A score test needs nested bases, which ps() terms are not. Use anova().")
    small.require("score_test()")
    large.require("score_test()")
    inner = small.solution.data.rows("A score test")
    outer = large.solution.data.rows("A score test")
    same = [
        (inner.y, outer.y),
        (inner.layout.starts, outer.layout.starts),
        (inner.offset, outer.offset),
    ]
    if not all(np.array_equal(a, b) for a, b in same):  # type: ignore[arg-type]
        raise DataError("The two fits must have the same rows, response, clusters and offset.")
    null = small.solution.equations
    width = large.basis.width
    if null.family.codes[:2] != large.solution.equations.family.codes[:2]:
        raise OptionError("The two fits must have the same family and link.")

    # Write the small model's columns in terms of the large one's.
    columns = large.basis.columns(outer), small.basis.columns(inner)
    gram = np.zeros((width + small.basis.width,) * 2)
    for block in slices(len(inner), 1 << 14):
        both = np.hstack([each.dense(block.start, block.stop) for each in columns])
        gram += both.T @ both
    embedded = np.linalg.solve(gram[:width, :width], gram[:width, width:])
    lengths = gram.diagonal()[width:]
    left_over = lengths - np.einsum("pk,pk->k", gram[:width, width:], embedded)
    if width == small.basis.width or (left_over > 1e-9 * lengths).any():
        raise OptionError("The fits are not nested. Give smooths that they share the same knots.")

    rows = replace(outer, weights=inner.weights, offset=small.eta(inner), layout=inner.layout)
    data = small.solution.data.derive(lambda _: rows)
    sums = evaluate(data, Equations(large.basis, null.family, null.covariance), np.zeros(width))
    information = sums.information
    root = np.linalg.inv(np.linalg.cholesky(information)).T
    added = root @ null_space(embedded.T @ information @ root, 1e-12)
    score = added.T @ sums.score
    q = added.shape[1]
    covariance = (
        added.T
        @ (sums.meat if variance.is_empirical else small.solution.scale * information)
        @ added
    )
    if variance.is_empirical and q >= inner.layout.n_clusters:
        raise DataError(f"There are too few clusters to test {q} restrictions.")
    statistic = float(score @ np.linalg.solve(covariance, score))
    n = inner.layout.n_clusters if variance.adjusts(q) else math.inf
    return TestResult(statistic, q, n - q, float(score_pvalue(statistic, q, n)))
