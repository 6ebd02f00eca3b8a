"""A model whose curves are splines."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from semigee._base.threads import slices
from semigee._base.types import Floats
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._data.clustered.terms import SmoothTerm
from semigee._engine.estimating import Solution
from semigee._engine.fitting import ModelSpec, refit
from semigee._engine.smoothness.chooser import Alternative
from semigee._inference.fitted import Coordinates, FittedModel
from semigee._inference.slopes import for_slope
from semigee._inference.variance.estimand import Estimand
from semigee._terms.basis import Basis, Reporting, basis_to_test
from semigee._terms.block import smoothness_of
from semigee._terms.knots import SortedCovariates

PREDICTION_CELLS = 1 << 22


@dataclass(frozen=True, eq=False, kw_only=True)
class SplineModel(FittedModel):
    """`spec` is what a refit on another basis needs. `level_limits` has the effects of absorbed
    levels that were dropped, and 0 for the others."""

    spec: ModelSpec | None = None
    rivals: tuple[Alternative, ...] = ()
    level_limits: Floats | None = None

    @cached_property
    def _reporting(self) -> Reporting:
        return Reporting.of(self.basis, self.curve_data, self.settings.threads)

    @cached_property
    def rival_reportings(self) -> list[Reporting]:
        return [
            Reporting.of(rival.basis, self.curve_data, self.settings.threads)
            for rival in self.rivals
        ]

    @property
    def n_effective(self) -> float:
        return self.basis.width if self.solution.penalty is None else super().n_effective

    @property
    def request(self) -> ModelSpec | None:
        return self.spec

    def coordinates(self) -> Coordinates:
        return Coordinates(self.solution.coefficients, self._reporting, self.sandwich)

    def _allowance(self, value: Floats, rival_values: Iterable[Floats]) -> Floats | None:
        parts = [
            math.sqrt(rival.weight) * (other - value)
            for rival, other in zip(self.rivals, rival_values)
        ]
        return np.column_stack(parts) if parts else None

    def curve(
        self, index: int, at: Floats, derivative: int = 0, intercept: bool = False
    ) -> Estimand:
        rows = self._reporting.curve(index, at, derivative, intercept)
        value = rows @ self.solution.coefficients
        others = (
            reporting.curve(index, at, derivative, intercept) @ rival.coefficients
            for rival, reporting in zip(self.rivals, self.rival_reportings)
        )
        found = Estimand(value, rows, self.sandwich, True, self._allowance(value, others))
        return for_slope(self.solution, found) if derivative else found

    def raw_values(self, rows: Rows) -> list[Floats]:
        return [
            block.values(self.solution.coefficients[span], block.points(rows))
            for block, span in zip(self.basis.blocks, self.basis.spans)
        ]

    def level_effects(self) -> Floats:
        effects = self.solution.equations.effects
        if effects is None:
            return super().level_effects()
        values = effects.values(self.solution.coefficients)
        return values if self.level_limits is None else values + self.level_limits

    def eta(self, rows: Rows) -> Floats:
        eta = self.basis.columns(rows).times(self.solution.coefficients)
        if effects := self.solution.equations.effects:
            with np.errstate(invalid="ignore"):
                return eta + effects.shifted(rows, self.level_effects())
        return eta if rows.offset is None else eta + rows.offset

    def predictors(
        self, rows: Rows, among: Mapping[str, Floats] | None = None
    ) -> Iterator[Estimand]:
        columns = self.solution.equations.columns(rows)
        eta = self.eta(rows)
        others = (rival.basis.columns(rows).times(rival.coefficients) for rival in self.rivals)
        own_part = (
            self.basis.columns(rows).times(self.solution.coefficients) if self.rivals else eta
        )
        allowance = self._allowance(own_part, others)
        for block in slices(len(rows), PREDICTION_CELLS // self.basis.width):
            own = None if allowance is None else allowance[block]
            yield Estimand(
                eta[block], columns.dense(block.start, block.stop), self.sandwich, True, own
            )

    def tested_on(self, term: SmoothTerm, count: int) -> tuple[Dataset, Basis]:
        return self.solution.data, basis_to_test(
            self.basis, term, count, SortedCovariates(self.curve_data)
        )

    def spline_solution(self, purpose: str) -> Solution:
        return self.solution

    def limits(self, index: int) -> tuple[float, float]:
        return self.basis.blocks[index].limits

    def ranges(self, index: int) -> list[tuple[float, float]]:
        return self.basis.blocks[index].ranges if self.basis.blocks else super().ranges(index)

    def drawn_range(self, index: int) -> tuple[float, float]:
        return self.basis.blocks[index].drawn_range

    def edf(self, index: int) -> float:
        span = self.basis.spans[index]
        spec = self.basis.blocks[index].spec
        own = np.einsum("ij,ji->", self.sandwich.bread[span], self.solution.information[:, span])
        return float(own) + (spec.absorbs and spec.anchored)

    def smoothness(self, term: SmoothTerm) -> str:
        blocks = [self.basis.blocks[index] for index in self.basis.blocks_of(term)]
        weights = [
            self.basis.penalties[name]
            for name, own, _, _ in self.basis.roughness()
            if own in blocks
        ]
        return smoothness_of(blocks, weights)

    def with_knots(self, counts: dict[str, int]) -> FittedModel:
        self.data.require_rows("knot_sensitivity")
        if self.spec is None:
            return super().with_knots(counts)
        basis = self.basis.with_counts(counts, SortedCovariates(self.curve_data))
        solution = refit(self.spec, self.solution, basis=basis)
        return replace(
            self,
            sandwich=self.sandwich.on(solution),
            rivals=(),
            tests={},
            support=[],
            hypotheses={},
            findings={},
        )

    def without_rows(self) -> Self:
        return replace(super().without_rows(), spec=None)
