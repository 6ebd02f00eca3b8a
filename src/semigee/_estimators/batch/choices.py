"""The smoothness of each response of a batch, by the rules of `fit_splines`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from semigee._base.types import Floats, Indices, Mask
from semigee._core.batch import Fitted, ManyFits
from semigee._core.left_out import left_out_scores
from semigee._core.problem import Problem
from semigee._core.solver import PIVOT_TOLERANCE
from semigee._core.working import Pilots
from semigee._data.clustered.dataset import Dataset
from semigee._engine.estimating import count_events
from semigee._engine.fitting import ModelSpec
from semigee._engine.smoothness.chooser import best_counts, bulks_of, count_of_counts
from semigee._engine.smoothness.cross_validation import RIDGE, folds_for, outlying_shares
from semigee._engine.smoothness.reml import Restricted
from semigee._engine.smoothness.route import MOST_ROUNDS, SETTLED_EDF, pilot_counts, placing
from semigee._engine.smoothness.safeguards import (
    design_effect,
    guarded_coefficients,
    heaviest_weights,
    repetition,
    shrunk_directions,
)
from semigee._terms.basis import Basis
from semigee._terms.knots import SortedCovariates


@dataclass(frozen=True, eq=False)
class _FromPilots:
    data: Dataset
    spec: ModelSpec
    basis: Basis
    covariates: SortedCovariates

    @cached_property
    def pilot(self) -> Basis:
        few = pilot_counts(self.basis, self.data.facts.n_rows)
        return self.basis.with_counts(few, self.covariates, guarded=True)

    @property
    def _n_needed(self) -> int:
        """A linear model's working problem does not depend on the pilot's curves."""
        return self.pilot.linear.width if self.spec.family.is_linear else self.pilot.width

    @cached_property
    def contrasts(self) -> Floats:
        """What the pilots report: their coefficients, and the directions that a penalty shrinks."""
        shrunk = {} if self.basis.counts else shrunk_directions(self.pilot)
        return np.vstack([np.eye(self._n_needed, self.pilot.width), *shrunk.values()])

    def takes(self, n_rows: Floats) -> Mask:
        """Whether responses with this many rows have this pilot."""
        counts = np.unique(n_rows).astype(int).tolist()
        own = pilot_counts(self.basis, self.data.facts.n_rows)
        alike = [
            n for n in counts if n > 2 * self.pilot.width and pilot_counts(self.basis, n) == own
        ]
        return np.isin(n_rows, alike)

    def _shares(self) -> Floats | None:
        return None

    def pilots(self, problem: Problem, found: Fitted) -> Pilots:
        count = self._n_needed
        ratios = found.variances[:, count:] / found.working[:, count:]
        table = np.zeros((len(ratios), 4 + self.pilot.width))
        table[:, :3] = np.column_stack([found.correlation, found.alternating, found.dispersion])
        table[:, 3] = (
            design_effect(ratios, found.n_clusters, found.n_rows / self.pilot.width)
            if ratios.size
            else 1
        )
        table[:, 4 : 4 + count] = found.estimates[:, :count]
        return Pilots(problem, table, self.pilot.linear.width, self._shares())


class PenaltyChoice(_FromPilots):
    """The choice of one penalty's weight, by REML."""

    @cached_property
    def _heaviest(self) -> float:
        return min(heaviest_weights(self.data, self.basis, 1).values(), default=math.inf)

    @cached_property
    def _restricted(self) -> Restricted:
        return Restricted(self.basis, self.data.facts.n_rows)

    def takes(self, n_rows: Floats) -> Mask:
        """A limit on the weight depends on the rows."""
        is_whole = n_rows == self.data.facts.n_rows
        return super().takes(n_rows) & (is_whole | math.isinf(self._heaviest))

    def set_up(self, fits: ManyFits, pilots: Pilots) -> None:
        (name,) = self._restricted.parts
        rounds = 0 if self.spec.family.is_linear else MOST_ROUNDS
        search = self._restricted.along(name)
        fits.choose_penalties(
            search, pilots, self.spec.settings.ddof, self._heaviest, rounds, SETTLED_EDF
        )


class KnotChoice(_FromPilots):
    """The choice of one count of knots, by leaving out each cluster in turn."""

    @cached_property
    def bases(self) -> list[Basis]:
        (term,) = self.basis.open_terms
        return [
            self.basis.with_counts({term.name: count}, self.covariates, guarded=True)
            for count in range(term.options.max_knots + 1)
        ]

    @cached_property
    def _guarded(self) -> list[Floats]:
        return [guarded_coefficients(basis, self.basis.open_terms[0]) for basis in self.bases]

    def _shares(self) -> Floats | None:
        return outlying_shares(self.data.rows(), bulks_of(self.basis, self.covariates))

    def counts(
        self, pilots: Pilots, problems: list[Problem], responses: Floats, found: Fitted
    ) -> Indices:
        """Each response's count, from the `problems` of the bases; -1 where a single fit must
        decide."""
        (term,) = self.basis.open_terms
        tried = count_of_counts(term, count_events(self.data, self.spec.family, responses))
        most = int(tried.max())
        scores, variances, _ = left_out_scores(
            pilots, problems[:most], self._guarded[:most], responses, PIVOT_TOLERANCE, RIDGE
        )
        scores[np.arange(most)[:, None] >= tried] = np.inf
        # The repetition of a response's own rows is not known here, but it is at least 1.
        has_gaps = bool((found.n_rows < self.data.facts.n_rows).any())
        fewest, best = best_counts(
            scores,
            variances,
            self.bases[:most],
            (found.n_rows, found.n_clusters),
            lambda: 1.0 if has_gaps else repetition(self.data, term),
        )
        return np.where((has_gaps & (fewest > 0)) | ~np.isfinite(scores.min(axis=0)), -1, best)


Choice: TypeAlias = PenaltyChoice | KnotChoice


def choice_for(
    data: Dataset, spec: ModelSpec, basis: Basis, covariates: SortedCovariates
) -> Choice | None:
    """If all that is open is one weight for REML, or one count of knots on small data."""
    if spec.weighting or spec.firth or len(basis.open_terms) != 1:
        return None
    parts = data, spec, basis, placing(covariates, spec)
    asked = [block.asked_penalty(name) for name, block, _, _ in basis.roughness()]
    if not basis.counts:
        return PenaltyChoice(*parts) if asked in ([None], ["reml"]) else None
    knots = KnotChoice(*parts)
    is_plain = not asked and folds_for(data.facts, knots.pilot, spec.settings) is None
    return knots if is_plain else None
