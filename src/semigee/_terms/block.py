"""The interface of a block: the columns of one curve or surface."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from semigee._base.threads import by_block
from semigee._base.types import Floats
from semigee._core.splines import totals
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._data.clustered.terms import SmoothTerm


@dataclass(frozen=True, eq=False)
class BlockSpec:
    """What a block is, whatever its knots, and how it is told apart from the other terms.

    A term has one block, or one for each `level` of a categorical `by`. A numeric `by` is
    multiplied by `by_scale`. If other terms already give its level, a block is `anchored`: fitted
    without its first B-spline, which makes it zero at its left end. If it also has a `carrier`,
    it is reported less its mean, and that mean is added to the linear coefficients in those
    proportions. Where the formula has no use for an intercept, blocks that sum to a constant
    `absorb` it.
    """

    term: SmoothTerm
    level: int | None = None
    by_scale: float = 1.0
    anchored: bool = False
    carrier: Floats | None = None
    absorbs: bool = False
    held: tuple[int, ...] = ()  # a surface's covariates whose main effects other terms give

    @property
    def is_pure(self) -> bool:
        """Whether it has a centred margin, and so does not span its multiplier."""
        return self.term.options.is_pure or bool(self.held)

    @property
    def name(self) -> str:
        if self.level is None or self.term.levels is None:
            return self.term.name
        return f"{self.term.name}[{self.term.levels[self.level]}]"

    @property
    def centred(self) -> bool:
        return self.carrier is not None

    def multiplier(self, rows: Rows) -> Floats:
        """What the curve is multiplied by, in each row."""
        if self.term.by is None:
            return np.ones(len(rows))
        by = rows.covariates[self.term.by]
        return by if self.level is None else (by == self.level).astype(float)

    @property
    def null_orders(self) -> dict[str, int]:
        """Each hypothesis about the block, as the order of the derivative that it sets to zero."""
        orders = {"zero": int(self.centred or (self.anchored and not self.absorbs))}
        if self.term.by and not (self.term.levels and orders["zero"]):
            return orders | {"constant": 1}
        return orders | {"linear": 2}


@dataclass(frozen=True)
class Knots:
    """A request for a block's knots: a count, or None for the term's own positions.

    `guarded` knots are ours to choose, so they must also determine the curve between the values.
    """

    count: int | None
    penalized: bool = False
    guarded: bool = False


@dataclass(frozen=True, eq=False)
class Block(ABC):
    """The columns of one curve. Its `coefficients` are those that the solver fits."""

    spec: BlockSpec

    @property
    @abstractmethod
    def width(self) -> int: ...

    @abstractmethod
    def parts(self, rows: Rows) -> tuple[Any, ...]:
        """What the core needs to write its columns into a tile."""

    def points(self, rows: Rows) -> Floats:
        """Where the rows lie, as `rows_at` and `values` take it: for a surface, in two columns."""
        term = self.spec.term
        return (
            rows.covariates[term.covariate]
            if term.second is None
            else np.column_stack([rows.covariates[name] for name in term.covariates])
        )

    def everywhere(self) -> Block:
        """One level's curve, switched on in all the rows."""
        spec = replace(self.spec, term=replace(self.spec.term, by=None, levels=None), level=None)
        return replace(self, spec=spec, means=[])  # type: ignore[call-arg]

    @property
    def null_orders(self) -> dict[str, int]:
        return self.spec.null_orders

    def asked_penalty(self, name: str) -> float | str | None:
        """What the term says of one of the block's penalties."""
        return self.spec.term.options.penalty

    @property
    def ranges(self) -> list[tuple[float, float]]:
        """The `limits` of each covariate."""
        return [self.limits]

    @property
    def named_knots(self) -> dict[str, Floats]:
        return {self.spec.name: self.interior}

    @abstractmethod
    def rows_at(self, at: Floats, derivative: int = 0) -> Floats:
        """Maps the coefficients to the curve, or a derivative, at a few points."""

    @abstractmethod
    def values(self, coefficients: Floats, at: Floats) -> Floats:
        """The curve, uncentred, at any number of points."""

    @abstractmethod
    def mean_row(self, data: Dataset, threads: int | None) -> Floats:
        """Maps the coefficients to the mean that centring takes away."""

    @abstractmethod
    def roughness(self) -> dict[str, Floats]:
        """The matrix of each penalty on the coefficients, before its weight, by name."""

    @abstractmethod
    def restrictions(self, order: int) -> tuple[Floats, Floats]:
        """R and r for which R coefficients + r level = 0 says that this derivative vanishes."""

    @property
    @abstractmethod
    def limits(self) -> tuple[float, float]:
        """The range of the covariate, beyond which the curve is extended."""

    @property
    @abstractmethod
    def interior(self) -> Floats:
        """The interior knots."""

    @property
    def drawn_range(self) -> tuple[float, float]:
        """Where the block's own rows lie."""
        return self.limits

    def nodes(self) -> Floats:
        """Enough points to determine the curve."""
        ends = np.array([self.limits[0], *self.interior, self.limits[1]])
        return np.interp(np.linspace(0, 1, 4 * self.width + 8), np.linspace(0, 1, len(ends)), ends)

    def describe(self) -> str:
        """A few words for the summary."""
        return f"{len(self.interior)} knot{'s' * (len(self.interior) != 1)}"


def smoothness_of(blocks: Sequence[Block], weights: Sequence[float]) -> str:
    """A few words for the summary, on a term's blocks and the weights of their penalties."""
    knots = "; ".join(dict.fromkeys(block.describe() for block in blocks))
    ends = dict.fromkeys(f"{end(weights):.3g}" for end in (min, max) if weights)
    return f"{knots}, penalty {' to '.join(ends)}" if weights else knots


def column_totals(parts: tuple[Any, ...], threads: int | None) -> Floats:
    """The sum of each column over a block's rows, unweighted by a numeric `by`."""
    shape, x, by, level, _ = parts
    own = shape, x, None if level < 0 else by, level, 1.0
    first, *rest = by_block(lambda block: totals(own, block.start, block.stop), len(x), threads)
    return sum(rest, first)
