"""All the columns of a model, as a recipe for any rows, and how their coefficients are reported."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from semigee._base import limits
from semigee._base.types import Floats
from semigee._core.columns import Columns
from semigee._core.knots import first_unsupported
from semigee._core.linalg import smallest_pivot
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._data.clustered.terms import SmoothTerm, Terms
from semigee._terms.block import Block, BlockSpec, Knots
from semigee._terms.curve import Curve
from semigee._terms.knots import (
    SortedCovariates,
    full_knots,
    guarded_knots,
    rule_count,
    supported_knots,
    without_slivers,
)
from semigee._terms.linear import LinearBlock
from semigee._terms.tensor import Margin, Tensor, margin_means

# A pilot fit has at least this many knots in each smooth whose smoothness is still open.
PILOT_KNOTS = 5

# A surface is identified if, on about this many rows, each column has this share of its square to
# itself.
SAMPLED_ROWS, IDENTIFIED = 5000, 1e-8


@dataclass(frozen=True, eq=False)
class Basis:
    """The fitted coefficients are the linear ones, and then each block's at `spans`.

    `counts` has the knots of each term for which they are cross-validated. `penalties` has the
    weights that are known so far, and `edf` the effective number of coefficients under them.
    `design_effects` has, for a penalty, the variance of what it shrinks over the working model's.
    """

    terms: Terms
    linear: LinearBlock
    blocks: tuple[Block, ...] = ()
    counts: dict[str, int] = field(default_factory=dict)
    penalties: dict[str, float] = field(default_factory=dict)
    edf: float | None = None
    design_effects: dict[str, float] = field(default_factory=dict)
    spans: list[slice] = field(init=False)
    width: int = field(init=False)

    def __post_init__(self) -> None:
        spans = []
        width = self.linear.width
        for block in self.blocks:
            spans.append(slice(width, width + block.width))
            width += block.width
        limits.check("Columns", width, limits.COLUMNS, "Use fewer terms, levels or knots.")
        object.__setattr__(self, "spans", spans)
        object.__setattr__(self, "width", width)

    @property
    def specs(self) -> list[BlockSpec]:
        return [block.spec for block in self.blocks]

    @property
    def has_intercept(self) -> bool:
        """Whether one is reported."""
        is_hidden = self.terms.absorbed or any(block.spec.absorbs for block in self.blocks)
        return self.linear.intercept and not is_hidden

    @property
    def names(self) -> list[str]:
        """The names of the reported coefficients."""
        return ["Intercept"] * self.has_intercept + list(self.terms.names)

    def blocks_of(self, term: SmoothTerm) -> list[int]:
        return [index for index, spec in enumerate(self.specs) if spec.term.name == term.name]

    @property
    def n_effective(self) -> float:
        return self.width if self.edf is None else self.edf

    @property
    def open_terms(self) -> list[SmoothTerm]:
        """The terms whose knots are cross-validated, or that are penalized."""
        return [t for t in self.terms.smooths if t.name in self.counts or t.options.penalized]

    def columns(self, rows: Rows) -> Columns:
        linear = self.linear
        curves = [*self.linear.parts(rows), *(block.parts(rows) for block in self.blocks)]
        return Columns(
            rows.x, linear.intercept, linear.centre, linear.inverse_scale, linear.rotation, curves
        )

    def linear_only(self) -> Basis:
        return Basis(self.terms, self.linear)

    def nearest(self, other: Basis, coefficients: Floats) -> Floats:
        """The coefficients that come nearest to a fit on another basis. Terms match by name."""
        found = np.zeros(self.width)
        if self.linear is other.linear:
            found[: self.linear.width] = coefficients[: self.linear.width]
        else:
            values = dict(
                zip(other.linear_names, other.linear.to_user() @ coefficients[: other.linear.width])
            )
            given = [values.get(name, 0.0) for name in self.linear_names]
            found[: self.linear.width] = np.linalg.solve(self.linear.to_user(), given)
        earlier = {
            block.spec.name: (block, coefficients[span])
            for block, span in zip(other.blocks, other.spans)
        }
        for block, span in zip(self.blocks, self.spans):
            source, own = earlier.get(block.spec.name, (None, found[span]))
            if source is None or source is block:
                found[span] = own
            else:
                at = block.nodes()
                found[span] = np.linalg.lstsq(block.rows_at(at), source.values(own, at), None)[0]
        return found

    @property
    def linear_names(self) -> list[str]:
        """Of the linear coefficients as they are fitted, with any intercept that a curve
        absorbs."""
        return ["Intercept"] * self.linear.intercept + list(self.terms.names)

    def roughness(self) -> Iterator[tuple[str, Block, slice, Floats]]:
        """The name of each penalty, its block, that block's span, and its matrix."""
        for block, span in zip(self.blocks, self.spans):
            if block.spec.term.options.penalized:
                for name, matrix in block.roughness().items():
                    yield name, block, span, matrix

    def penalty(self, weights: Mapping[str, float] | None = None) -> Floats | None:
        """The penalty matrix under these weights, by default its own."""
        weights = self.penalties if weights is None else weights
        if not weights:
            return None
        total = np.zeros((self.width, self.width))
        for name, _, span, matrix in self.roughness():
            total[span, span] += weights.get(name, 0.0) * matrix
        return total

    def prior(self, penalty: Floats) -> Floats:
        """The penalty in the units of the working model, for the variance of the smoothing bias."""
        if not self.design_effects:
            return penalty
        weights = {
            name: weight * self.design_effects.get(name, 1.0)
            for name, weight in self.penalties.items()
        }
        return np.pad(np.asarray(self.penalty(weights)), (0, len(penalty) - self.width))

    def with_counts(
        self, counts: Mapping[str, int], covariates: SortedCovariates, guarded: bool = False
    ) -> Basis:
        """The terms in `counts` get that many knots and no penalty. The rest stay as they are."""
        blocks = tuple(
            build_block(block.spec, covariates, Knots(counts[block.spec.term.name], False, guarded))
            if block.spec.term.name in counts
            else block
            for block in self.blocks
        )
        dropped = {name for name, block, _, _ in self.roughness() if block.spec.term.name in counts}
        penalties = {name: weight for name, weight in self.penalties.items() if name not in dropped}
        return Basis(
            terms=self.terms,
            linear=self.linear,
            blocks=blocks,
            counts={name: counts.get(name, count) for name, count in self.counts.items()},
            penalties=penalties,
            design_effects=self.design_effects,
        ).with_edf_of(self)

    def through_values(self, term: SmoothTerm, covariates: SortedCovariates) -> Basis:
        """The basis with this term as a broken line that has a knot at each of its few values."""
        blocks = list(self.blocks)
        for k, block in enumerate(blocks):
            if block.spec.term.name == term.name:
                support = covariates.of(
                    term, None if term.by is None else block.spec.level or 0
                ).support
                assert support is not None
                blocks[k] = Curve(block.spec, without_slivers(np.pad(support[0], 1, "edge"), 1), 1)
        return replace(self, blocks=tuple(blocks)).with_edf_of(self)

    def with_edf_of(self, other: Basis) -> Basis:
        """This basis, taking its penalties to remove as many degrees of freedom as in `other`."""
        if not self.penalties or other.edf is None:
            return self
        return replace(self, edf=max(other.edf + self.width - other.width, 1.0))


def build_block(spec: BlockSpec, covariates: SortedCovariates, knots: Knots) -> Block:
    return (_surface_block if spec.term.second else _curve_block)(spec, covariates, knots)


def _curve_block(spec: BlockSpec, covariates: SortedCovariates, knots: Knots) -> Block:
    """Without a penalty, automatic knots are thinned until the data supports them."""
    term = spec.term
    values = covariates.of(spec.term)
    if term.options.period or term.options.natural:
        return Tensor(spec, (Margin.of(term, covariates, knots, spec.level),))
    own = values if term.by is None else covariates.of(term, spec.level or 0)
    if knots.count is None or knots.penalized:
        vector = np.array(full_knots(term, values, knots.count, term.options.degree))
        degree = term.options.degree
    elif knots.guarded:
        vector, degree = guarded_knots(term, values, own, knots.count, spec.name)
        if covariates.isolates and term.options.knots == "auto" and own.shores:
            wider = np.sort(np.append(vector, [each for each in own.shores if each not in vector]))
            vector = wider if first_unsupported(wider, degree, own.values) < 0 else vector
    else:
        vector, degree = supported_knots(
            term, values, own, knots.count, term.options.degree, spec.name
        )
    observed = own.range if spec.level is not None and own.range[0] < own.range[1] else None
    return Curve(spec, vector, degree, observed)


def _surface_block(spec: BlockSpec, covariates: SortedCovariates, knots: Knots) -> Block:
    """Without a penalty, automatic knots come with as high a degree as the rows identify."""
    is_ours = knots.count is not None and not knots.penalized
    for highest in range(max(each.options.degree for each in spec.term.margins), 0, -1):
        margins = []
        for k, term in enumerate(spec.term.margins):
            count = term.options.knots if isinstance(term.options.knots, int) else None
            own = knots if knots.count is not None else Knots(count, term.options.penalty != 0)
            term = replace(
                term, options=replace(term.options, degree=min(term.options.degree, highest))
            )
            margin = Margin.of(term, covariates, own, spec.level)
            # Centring one margin takes away the main effect of the other.
            is_centred = spec.term.options.is_pure or 1 - k in spec.held
            margins.append(
                margin.centred(margin_means(covariates.data, term, margin))
                if is_centred
                else margin
            )
        block = Tensor(spec, tuple(margins))
        if not is_ours or _is_identified(block, covariates.data):
            break
    return block


def _sample_gram(rows: Rows, block: Block) -> Floats:
    own = np.flatnonzero(block.spec.multiplier(rows))
    own = own[:: len(own) // SAMPLED_ROWS + 1]
    columns = np.insert(block.rows_at(block.points(rows.keep(own))), 0, 1.0, axis=1)
    return columns.T @ columns


def _is_identified(block: Block, data: Dataset) -> bool:
    gram = data.total(_sample_gram, block)
    gram = gram if block.spec.anchored or block.spec.is_pure else gram[1:, 1:]
    return smallest_pivot(np.ascontiguousarray(gram), gram.diagonal()) > IDENTIFIED


def pilot_count(term: SmoothTerm, n_rows: int) -> int:
    """A few knots, which owe nothing to the response."""
    if term.options.penalized:
        return 0 if term.second else PILOT_KNOTS
    return min(max(rule_count(n_rows), PILOT_KNOTS), term.options.max_knots)


def basis_to_test(
    basis: Basis, term: SmoothTerm, count: int, covariates: SortedCovariates
) -> Basis:
    """Unless the user gave its knots, the term gets `count` of them and no penalty.

    So do the terms that modify it, since it is tested at their average.
    """
    tested = [term, *modifiers_of(term, basis.terms)]
    counts = {
        each.name: 0 if each.second else count
        for each in tested
        if each.options.penalized or each.options.knots in ("auto", "cv")
    }
    return basis.with_counts(counts, covariates) if counts else basis


def modifiers_of(term: SmoothTerm, terms: Terms) -> list[SmoothTerm]:
    """For a smooth with no `by`: those that make the same curve vary with one."""
    return [each for each in terms.smooths if each.by and not term.by and each.shape == term.shape]


@dataclass(frozen=True, eq=False)
class Reporting:
    """Maps some parameters to the coefficients of (intercept, x) and to the curves' means.

    Both are as fitted, before the curves are centred.
    """

    basis: Basis
    linear: Floats
    means: Floats

    @classmethod
    def of(cls, basis: Basis, data: Dataset, threads: int | None) -> Reporting:
        """For the basis's own coefficients."""
        linear = np.zeros((basis.linear.width, basis.width))
        means = np.zeros((len(basis.blocks), basis.width))
        linear[:, : len(linear)] = basis.linear.to_user()
        for row, block, span in zip(means, basis.blocks, basis.spans):
            if block.spec.centred:
                row[span] = block.mean_row(data, threads)
        return cls(basis, linear, means)

    @cached_property
    def with_means(self) -> Floats:
        """The linear coefficients once the curves' means have joined them."""
        rows = self.linear.copy() if self.basis.blocks else self.linear
        for spec, mean in zip(self.basis.specs, self.means):
            if spec.carrier is not None:
                carried = spec.carrier.nonzero()[0]
                rows[carried] += spec.carrier[carried, None] * mean
        return rows

    @property
    def coefficients(self) -> Floats:
        """A row for each of the basis's `names`."""
        return self.with_means[self.basis.linear.intercept - self.basis.has_intercept :]

    def level(self, index: int, intercept: bool = False) -> Floats:
        """The constant that is added to a fitted curve when it is reported."""
        specs = self.basis.specs
        if specs[index].absorbs:
            return self.with_means[0]
        if not specs[index].centred:
            return np.zeros(self.linear.shape[1])
        if not intercept:
            return -self.means[index]
        # The term's own level is the linear predictor where this curve alone is switched on.
        siblings = [k for k in self.basis.blocks_of(specs[index].term) if specs[k].centred]
        rows = np.linalg.pinv(np.array([specs[k].carrier for k in siblings]).T)
        return rows[siblings.index(index)] @ self.with_means - self.means[index]

    def curve(self, index: int, at: Floats, derivative: int, intercept: bool) -> Floats:
        """Maps the basis's own coefficients to a reported curve."""
        rows = np.zeros((len(at), self.basis.width))
        rows[:, self.basis.spans[index]] = self.basis.blocks[index].rows_at(at, derivative)
        return rows if derivative else rows + self.level(index, intercept)

    def nulls(
        self, term: SmoothTerm, by_means: Mapping[str, float] | None = None
    ) -> dict[str, Floats]:
        """What is zero if the term is "zero", and if it is "linear" or "constant".

        With `by_means`, which weights each term that modifies it, that is said of the average
        curve.
        """
        found: dict[str, list[Floats]] = {}
        own = self.basis.blocks_of(term)
        for index in own:
            block = self.basis.blocks[index]
            for null, order in block.null_orders.items():
                on_block, on_level = block.restrictions(order)
                rows = np.outer(on_level, self.level(index))
                rows[:, self.basis.spans[index]] += on_block
                for other, span in (
                    zip(self.basis.blocks, self.basis.spans) if by_means and order else ()
                ):
                    if by_means and other.spec.term.name in by_means:
                        at = block.nodes()
                        sides = np.column_stack([block.rows_at(at), np.ones(len(at))])
                        alike = np.linalg.lstsq(sides, other.rows_at(at), None)[0][:-1]
                        rows[:, span] += by_means[other.spec.term.name] * on_block @ alike
                found.setdefault(null, []).append(rows)
        stacked = {
            null: np.vstack(parts) for null, parts in found.items() if len(parts) == len(own)
        }
        return {null: rows for null, rows in stacked.items() if len(rows)}
