"""Tests that a smooth is zero, and that it is linear or constant.

A test on the fitted curve would be distorted by the choice of its smoothness. So each term is
tested on a few unpenalized knots that owe nothing to the response, under the fitted covariance.
A score test needs only the fit under the null, and takes the variance of its scores from there.
That keeps its level with few clusters or few events, where a Wald test does not.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from scipy.linalg import null_space

from semigee._base.errors import CollinearityError, DataError, OptionError
from semigee._base.threads import slices
from semigee._base.types import Floats
from semigee._data.clustered.dataset import ClusterFacts
from semigee._data.clustered.rows import Rows
from semigee._data.clustered.terms import SmoothTerm
from semigee._engine.estimating import Equations, Solution, evaluate
from semigee._inference.fitted import FittedModel
from semigee._inference.margins.population import Extent, extent_of, joined
from semigee._inference.variance.distributions import TestResult, score_result
from semigee._inference.variance.estimand import RANK_TOLERANCE, Estimand
from semigee._inference.variance.sandwich import Sandwich
from semigee._inference.variance.types import ROBUST, VarianceType
from semigee._terms.basis import Reporting, modifiers_of
from semigee._terms.knots import rule_count

# By the name of the term, and of the null.
SmoothTests: TypeAlias = dict[tuple[str, str], TestResult]

# A test has at most one restriction for this many clusters, if fewer knots can see to that.
CLUSTERS_PER_RESTRICTION = 12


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


def smooth_tests(model: FittedModel, variance: VarianceType, method: str) -> SmoothTests:
    """By "score" or "wald" tests."""
    key = _key(method, variance)
    terms = model.basis.terms.smooths
    if key not in model.tests:
        if terms:
            model.data.require_rows("This test of the smooths")
        model.tests[key] = {
            (term.name, null): result
            for term in terms
            for null, result in _term_tests(model, term, variance, method)
        }
    return model.tests[key]


def knots_to_test(term: SmoothTerm, facts: ClusterFacts) -> int:
    affordable = (
        facts.n_clusters // (CLUSTERS_PER_RESTRICTION * len(term.levels or "1"))
        - term.options.degree
        + 1
    )
    return max(min(rule_count(facts.n_rows), term.options.max_knots, affordable), 0)


def _by_extent(rows: Rows, name: str, has_trials: bool) -> Extent:
    return extent_of(rows.covariates[name], False, rows.stands_for(has_trials))


def _mean_multiplier(model: FittedModel, term: SmoothTerm) -> float:
    """What multiplies each of a term's curves at the centre: levels count equally, a number by its
    mean."""
    if term.levels:
        return 1 / len(term.levels)
    extent = joined(model.curve_data.map(_by_extent, term.by, model.family.is_binomial))
    return float(np.mean(extent.centres(False)))


def _term_tests(
    model: FittedModel, term: SmoothTerm, variance: VarianceType, method: str
) -> Iterator[tuple[str, TestResult]]:
    data, basis = model.tested_on(term, knots_to_test(term, model.data.facts))
    by_means = {
        each.name: _mean_multiplier(model, each) for each in modifiers_of(term, basis.terms)
    }
    for null, given in (
        Reporting.of(basis, data, model.settings.threads).nulls(term, by_means).items()
    ):
        rows = _orthonormal(given)
        try:
            if method == "score":
                at_null = replace(model.refitted(data, basis, rows), scale=model.solution.scale)
                yield null, score_test(at_null, rows, variance, model.sandwich)
            else:
                sandwich = (
                    model.sandwich
                    if basis is model.solution.basis
                    else model.sandwich.on(model.refitted(data, basis, None))
                )
                yield (
                    null,
                    Estimand(rows @ sandwich.solution.coefficients, rows, sandwich).test(
                        variance, quiet=True
                    ),
                )
        except (CollinearityError, DataError):
            yield null, TestResult(math.nan, len(rows), math.nan, math.nan)


def _orthonormal(rows: Floats) -> Floats:
    return np.ascontiguousarray(np.linalg.qr(rows.T)[0].T)


def score_test(
    at_null: Solution, restrictions: Floats, variance: VarianceType, sandwich: Sandwich
) -> TestResult:
    """Of R beta = 0, at the solution under that restriction (Boos, On generalized score tests)."""
    q = len(restrictions)
    n = sandwich.n_clusters
    beta = at_null.coefficients
    bread = (
        at_null.equations.inverse(at_null.penalized_information)
        if at_null.equations.firth
        else None
    )
    sums = evaluate(at_null.data, at_null.equations, beta, sandwich.settings.threads, bread=bread)
    penalty = np.zeros_like(sums.information) if at_null.penalty is None else at_null.penalty
    loadings = restrictions @ at_null.equations.inverse(sums.information + penalty)
    covariance = (
        loadings
        @ (
            sandwich.meat_at(at_null.data, at_null.equations, beta, sums.meat)
            if variance.is_empirical
            else at_null.scale * sums.information
        )
        @ loadings.T
    )
    sizes = np.sqrt(np.abs(covariance.diagonal()))
    if not (np.isfinite(sizes).all() and sizes.all()) or (variance.is_empirical and q >= n):
        return TestResult(math.nan, q, math.nan, math.nan)
    values, vectors = np.linalg.eigh(covariance / sizes / sizes[:, None])
    score = vectors.T @ (loadings @ (sums.score - penalty @ beta) / sizes)
    kept = values > RANK_TOLERANCE
    statistic = float(np.sum(score[kept] ** 2 / values[kept]))
    q = int(kept.sum())
    return score_result(statistic, q, n if variance.is_empirical else None)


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
    return score_result(statistic, q, inner.layout.n_clusters if variance.adjusts(q) else None)
