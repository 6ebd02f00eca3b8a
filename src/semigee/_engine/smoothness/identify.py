"""Which blocks a model has, and how each is told apart from the other terms.

The B-splines of a curve add up to 1, so the block m(row) f(x) spans its multiplier m: a constant,
a numeric `by`, or the indicator of a level. That direction must belong to one term alone.

- If m = (1, x) @ carrier for the linear columns x, they keep it. The block is fitted without its
  first B-spline, and reported as f - mean(f), with mean(f) * carrier added to their coefficients.
- The indicators of all the levels of a `by` add up to 1. The first such term, or in a formula
  with no intercept the first plain curve, takes over the intercept: it is fitted beside one for
  the sake of conditioning, and absorbs it when reported.
- Of two blocks with the same multiplier and no carrier, the second starts from zero.
- A pure interaction has centred margins, so it spans no multiplier, and is fitted as it is.

Centring follows Huang, Zhang and Zhou, and for several curves Cheng, Zhou and Huang, section 2.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from semigee._base.errors import CollinearityError
from semigee._base.families import LEAST_SQUARES
from semigee._base.options import Settings
from semigee._base.threads import fork_join, threads_for
from semigee._base.types import Floats
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._data.clustered.terms import SmoothTerm, Terms
from semigee._engine.diagnosis import explain_singularity, first_dependent
from semigee._engine.estimating import Equations, evaluate
from semigee._terms.basis import Basis, build_block, pilot_count
from semigee._terms.block import BlockSpec, Knots
from semigee._terms.knots import SortedCovariates, rule_count
from semigee._terms.linear import LinearBlock, standardize, sum_of_squares
from semigee.cov._serial import INDEPENDENT

# A multiplier is spanned if least squares leaves this share of its square: 1e-10 of its size.
SPANNED = 1e-20


def _multiplier(rows: Rows, spec: BlockSpec | None) -> Rows:
    """The rows with a curve's multiplier, or with None a constant, as their response."""
    values = np.ones(len(rows)) if spec is None else spec.multiplier(rows)
    return replace(rows, y=values, weights=None, offset=None)


def carrier_of(data: Dataset, basis: Basis, spec: BlockSpec | None) -> Floats | None:
    """The combination of (intercept, x) that equals a curve's multiplier, if there is one."""
    if basis.linear.width == 0:
        return None
    target = data.derive(_multiplier, spec)
    equations = Equations(basis, LEAST_SQUARES, INDEPENDENT)
    coefficients = np.zeros(basis.width)
    squares = []
    for _ in range(2):
        sums = evaluate(target, equations, coefficients)
        if first_dependent(sums.information) is not None:
            raise explain_singularity(data, basis, None)
        coefficients += np.linalg.solve(sums.information, sums.score)
        squares.append(sums.squares)
    if squares[1] > SPANNED * squares[0]:
        return None
    to_user = basis.linear.to_user()
    carrier = to_user @ coefficients
    rounding = 1e-11 * np.abs(to_user).sum(axis=1) * np.abs(coefficients).max()
    return np.where(np.abs(carrier) > rounding, carrier, 0)


def _shape(term: SmoothTerm) -> tuple[Any, ...]:
    return term.covariates, term.options.is_pure


def _specs(data: Dataset, term: SmoothTerm, plain: set[tuple[Any, ...]]) -> list[BlockSpec]:
    if term.levels:
        # Beside s(t), the curves are differences from the first level.
        first = int(_shape(term) in plain)
        if first == len(term.levels):
            raise CollinearityError(
                f"{term.name} has one level, so it repeats s({term.covariate})."
            )
        return [BlockSpec(term, level) for level in range(first, len(term.levels))]
    if term.by is None:
        return [BlockSpec(term)]
    squares = data.total(sum_of_squares, term.by)
    if not 0 < squares < np.inf:
        raise CollinearityError(
            f"{term.name}: {term.by!r} is zero or too large. Remove or rescale it."
        )
    return [BlockSpec(term, by_scale=(data.facts.n_rows / squares) ** 0.5)]


def identify(
    data: Dataset, terms: Terms, threads: int | None
) -> tuple[LinearBlock, list[BlockSpec]]:
    """The standardized linear columns, and the specification of every block."""
    linear = standardize(data, terms, terms.intercept, threads)
    if not terms.smooths:
        return linear, []
    plain = {_shape(term) for term in terms.smooths if term.by is None}
    specs = [
        replace(spec, carrier=carrier_of(data, Basis(terms, linear), spec)) if term.by else spec
        for term in terms.smooths
        if not term.options.is_pure
        for spec in _specs(data, term, plain)
    ]
    constant = linear.constant if terms.intercept else carrier_of(data, Basis(terms, linear), None)

    # Terms whose blocks, left free, add up to a constant.
    groups = (
        [spec for spec in specs if spec.term is term]
        for term in terms.smooths
        if not term.options.is_pure
    )
    complete = [
        group
        for group in groups
        if len(group) == len(group[0].term.levels or "") and not any(s.centred for s in group)
    ]
    absorbing: list[BlockSpec] = []
    if complete and (terms.intercept or constant is None):
        absorbing = complete[0]
    elif constant is None and any(spec.term.by is None for spec in specs):
        absorbing = [next(spec for spec in specs if spec.term.by is None)]
    gains_intercept = bool(absorbing) and not terms.intercept
    if gains_intercept:
        linear = standardize(data, terms, True, threads)
        constant = linear.constant

    leaders = [group[0] for group in (*complete, absorbing) if group]
    seen = set()
    found = []
    for spec in specs:
        carrier = spec.carrier
        absorbs = spec in absorbing
        multiplier = (spec.term.by, spec.level)
        if carrier is not None and gains_intercept:
            carrier = np.insert(carrier, 0, 0.0)
        if spec.term.by is None and not absorbs:
            carrier = constant
        anchored = spec in leaders or carrier is not None or multiplier in seen
        seen.add(multiplier)
        found.append(BlockSpec(spec.term, spec.level, spec.by_scale, anchored, carrier, absorbs))
    found += [
        spec for term in terms.smooths if term.options.is_pure for spec in _specs(data, term, plain)
    ]
    return linear, sorted(found, key=lambda spec: terms.smooths.index(spec.term))


def first_basis(
    covariates: SortedCovariates, terms: Terms, threads: int | None, searches: bool = True
) -> Basis:
    """With a pilot's knots where they are to be cross-validated, and as yet no penalties.

    Unless it `searches`, knots="auto" stands for the rule.
    """
    data = covariates.data
    n_rows = data.facts.n_rows
    searches = searches and data.facts.n_clusters > 1
    jobs: list[Callable[[], Any]] = [
        partial(identify, data, terms, 1 if terms.smooths else threads)
    ]
    jobs += [partial(covariates.of, term) for term in terms.smooths]
    (linear, specs), *_ = fork_join(
        operator.call, jobs, threads_for(n_rows, threads) if data.is_local else 1
    )
    requests = {}
    counts = {}
    for term in terms.smooths:
        knots = term.options.knots
        penalized = term.options.penalized
        if knots == "cv" or (knots == "auto" and searches):
            counts[term.name] = pilot_count(term, n_rows)
            requests[term.name] = Knots(counts[term.name], guarded=True)
        elif isinstance(knots, str):
            requests[term.name] = Knots(rule_count(n_rows), penalized, guarded=knots == "auto")
        else:
            requests[term.name] = Knots(knots if isinstance(knots, int) else None, penalized)
    blocks = tuple(build_block(spec, covariates, requests[spec.term.name]) for spec in specs)
    return Basis(terms, linear, blocks, counts)


def initial_basis(
    data: Dataset, terms: Terms, settings: Settings, searches: bool = True
) -> tuple[Basis, SortedCovariates]:
    """A call that gives folds asks for cross-validation, also of the penalties that it leaves
    open."""
    covariates = SortedCovariates(data)
    terms = terms if settings.folds is None else terms.cross_validated()
    return first_basis(covariates, terms, settings.threads, searches), covariates
