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

A block also spans m(row) f(x) for any curve f of its covariates. Simpler terms have first claim to
that. So a level's curve is left out if its multiplier is a combination of those that have such a
curve already, which makes the other levels' curves differences from it. A surface gives up such a
main effect by centring its other margin. Covariates count as the same if their values are.

Centring follows Huang, Zhang and Zhou, and for several curves Cheng, Zhou and Huang, section 2.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy

from semigee._base import limits
from semigee._base.errors import CollinearityError
from semigee._base.families import LEAST_SQUARES
from semigee._base.options import Settings
from semigee._base.threads import fork_join, threads_for
from semigee._base.types import Floats, indices
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._data.clustered.terms import Coded, SmoothTerm, Terms
from semigee._engine.diagnosis import explain_singularity, first_dependent, unweighted_gram
from semigee._engine.estimating import Equations, evaluate
from semigee._terms.basis import Basis, build_block, pilot_count
from semigee._terms.block import BlockSpec, Knots
from semigee._terms.curve import Curve
from semigee._terms.knots import SortedCovariates, rule_count
from semigee._terms.linear import (
    WELL_CONDITIONED,
    LinearBlock,
    collinear,
    standardize,
    sum_of_squares,
)
from semigee.cov._serial import INDEPENDENT

# A multiplier is spanned if least squares leaves this share of its square: 1e-10 of its size.
SPANNED = 1e-20

# Two columns are the same if one has less than this share of its square to itself, on about this
# many rows.
SAME_SHARE, COMPARED_ROWS = 1e-12, 2000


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
    known = None
    for _ in range(2):
        sums = evaluate(target, equations, coefficients, with_meat=False, information=known)
        known = sums.information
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


def _all_specs(data: Dataset, term: SmoothTerm) -> list[BlockSpec]:
    if term.levels:
        return [BlockSpec(term, level) for level in range(len(term.levels))]
    if term.by is None:
        return [BlockSpec(term)]
    squares = data.total(sum_of_squares, term.by)
    if not 0 < squares < np.inf:
        raise CollinearityError(
            f"{term.name}: {term.by!r} is zero or too large. Remove or rescale it."
        )
    return [BlockSpec(term, by_scale=(data.facts.n_rows / squares) ** 0.5)]


def _spaced_values(rows: Rows, names: list[str]) -> Floats:
    return np.array([rows.covariates[name][:: len(rows) // COMPARED_ROWS + 1] for name in names])


def _same_covariates(data: Dataset, terms: Terms) -> dict[str, str]:
    """For each covariate, the first that has its values, up to origin and unit."""
    names = list(dict.fromkeys(name for term in terms.smooths for name in term.covariates))
    if len(names) == 1:
        return {names[0]: names[0]}
    with np.errstate(all="ignore"):
        alike = np.abs(np.corrcoef(np.hstack(data.map(_spaced_values, names)))) > 1 - SAME_SHARE
    return {
        name: names[int(np.argmax(row))] if row.any() else name for name, row in zip(names, alike)
    }


def _multiplier_gram(rows: Rows, specs: list[BlockSpec]) -> Floats:
    multipliers = scipy.sparse.vstack(
        [scipy.sparse.csr_array(spec.by_scale * spec.multiplier(rows)[None]) for spec in specs]
    )
    return np.asarray((multipliers @ multipliers.T).toarray())


def _adding_specs(data: Dataset, terms: Terms) -> list[BlockSpec]:
    """The blocks, each without what simpler or earlier terms span."""
    specs = [spec for term in terms.smooths for spec in _all_specs(data, term)]
    if len(terms.smooths) == 1:
        return specs
    same = _same_covariates(data, terms)
    curves = {
        term.name: [(same[each.covariate], each.options.period) for each in term.margins]
        for term in terms.smooths
    }
    every = [each for own in curves.values() for each in own]
    if len(set(every)) == len(every):
        return specs
    gram = data.total(_multiplier_gram, specs)
    holders: dict[Any, list[int]] = {}

    def is_held(span: Any, place: int) -> bool:
        """Whether other blocks have this span under the block's multiplier. If not, it has it
        now."""
        own = holders.setdefault(span, [])
        if first_dependent(gram[np.ix_([*own, place], [*own, place])], SAME_SHARE) is not None:
            return True
        own.append(place)
        return False

    def claim(place: int) -> tuple[Any, ...]:
        term = specs[place].term
        return (
            len(term.covariates),
            len(term.levels or ()),
            term.by is not None,
            terms.smooths.index(term),
            -place,
        )

    kept = {}
    for place in sorted(range(len(specs)), key=claim):
        spec = specs[place]
        own = curves[spec.term.name]
        if is_held(frozenset(own), place):
            continue
        has_mains = spec.term.second and not spec.term.options.is_pure
        kept[place] = replace(
            spec,
            held=tuple(
                k for k, each in enumerate(own) if has_mains and is_held(frozenset([each]), place)
            ),
        )
    for term in terms.smooths:
        if not any(spec.term is term for spec in kept.values()):
            others = [
                each.name
                for each in terms.smooths
                if each is not term and set(curves[each.name]) == set(curves[term.name])
            ]
            if term.levels and len(term.levels) == 1:
                raise CollinearityError(f"{term.name} has one level, so it repeats {others[0]}.")
            raise collinear([*others, term.name])
    return [kept[place] for place in sorted(kept)]


def _level_sums(rows: Rows, coded: Coded, centres: Floats) -> Floats:
    """For each column: its rows, and the sums of their values less its centre, and of those
    squared."""
    codes = indices(rows.covariates[coded.codes])
    values = rows.covariates[str(coded.values)] - centres[codes]
    return np.array(
        [np.bincount(codes + 1, values**power, coded.width + 1)[1:] for power in range(3)]
    )


def _with_centred_codes(data: Dataset, terms: Terms, linear: LinearBlock) -> LinearBlock:
    """Centres the number in a coded product within each level, if it lies far from zero.

    That needs the levels' indicators to be in the model, which then take back the centres.
    """
    plain = tuple(each for each in linear.coded if not each.values)
    for k, coded in enumerate(linear.coded):
        if not coded.values or not plain:
            continue
        counts, totals, squares = data.total(_level_sums, coded, np.zeros(coded.width))
        centres = totals / np.maximum(counts, 1)
        if (squares - totals * centres).sum() > WELL_CONDITIONED**2 * squares.sum():
            continue
        # The intercept and the plain indicators, and then this product's own.
        probe = LinearBlock(
            linear.intercept,
            np.empty(0),
            np.empty(0),
            None,
            (*plain, coded._replace(values=None)),
            (1.0,) * (len(plain) + 1),
        )
        if probe.width > limits.COLUMNS:
            continue
        gram = unweighted_gram(data.derive(_without_columns), Basis(terms, probe))
        known = probe.width - coded.width
        weights = np.rint(np.linalg.lstsq(gram[:known, :known], gram[:known, known:], None)[0])
        if not np.array_equal(
            np.einsum("ij,ij->j", weights, gram[:known, known:]), counts
        ) or not np.array_equal(gram[:known, :known] @ weights, gram[:known, known:]):
            continue
        carriers = np.zeros((linear.width, coded.width))
        places = [
            linear.intercept + j
            for each in plain
            for j in range(each.first, each.first + each.width)
        ]
        carriers[[0] * linear.intercept + places] = weights
        scales = list(linear.coded_scales)
        scales[k] = (
            data.total(_level_sums, coded, centres)[2].sum() / data.facts.n_rows or 1
        ) ** -0.5
        linear = replace(
            linear,
            coded_scales=tuple(scales),
            coded_centres=linear.coded_centres | {k: (centres, carriers)},
        )
    return linear


def _without_columns(rows: Rows) -> Rows:
    return replace(rows, x=np.empty((len(rows), 0)))


def identify(
    data: Dataset, terms: Terms, threads: int | None
) -> tuple[LinearBlock, list[BlockSpec]]:
    """The standardized linear columns, and the specification of every block."""
    linear = _with_centred_codes(data, terms, standardize(data, terms, terms.intercept, threads))
    if not terms.smooths:
        return linear, []
    adding = _adding_specs(data, terms)
    specs = [
        replace(spec, carrier=carrier_of(data, Basis(terms, linear), spec))
        if spec.term.by
        else spec
        for spec in adding
        if not spec.is_pure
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
        if group
        and len(group) == len(group[0].term.levels or "")
        and not any(s.centred for s in group)
    ]
    absorbing: list[BlockSpec] = []
    if complete and (terms.intercept or constant is None):
        absorbing = complete[0]
    elif constant is None and any(spec.term.by is None for spec in specs):
        absorbing = [next(spec for spec in specs if spec.term.by is None)]
    gains_intercept = bool(absorbing) and not terms.intercept
    if gains_intercept:
        linear = _with_centred_codes(data, terms, standardize(data, terms, True, threads))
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
    found += [spec for spec in adding if spec.is_pure]
    return linear, sorted(found, key=lambda spec: (terms.smooths.index(spec.term), spec.level or 0))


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
    (linear, specs), *_ = (
        fork_join(operator.call, jobs, threads_for(n_rows, threads))
        if data.is_local
        else data.together(jobs)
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
    for block in blocks:
        # A curve beside an intercept is sure to be centred on these rows, unless it is a pilot's.
        if terms.intercept and isinstance(block, Curve) and block.spec.term.name not in counts:
            block.centre_on(covariates.of(block.spec.term))
    if not any(
        each.options.penalized or isinstance(each.options.knots, str) for each in terms.smooths
    ):
        # No other knots will be tried, in the fit or in a test.
        data.sorted_covariates.clear()
    return Basis(terms, linear, blocks, counts)


def initial_basis(
    data: Dataset, terms: Terms, settings: Settings, searches: bool = True
) -> tuple[Basis, SortedCovariates]:
    """A call that gives folds asks for cross-validation, also of the penalties that it leaves
    open."""
    covariates = SortedCovariates(data)
    terms = terms if settings.folds is None else terms.cross_validated()
    return first_basis(covariates, terms, settings.threads, searches), covariates
