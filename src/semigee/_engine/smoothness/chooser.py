"""Chooses the knots and penalties of a basis, and notes which other choices were plausible."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from semigee._base.options import Settings
from semigee._base.threads import with_progress
from semigee._base.types import Floats, Indices, indices
from semigee._core.linalg import inverse
from semigee._data.clustered.terms import SmoothTerm
from semigee._engine.choosing import Trace, first_best, first_bests, parabola_minimum
from semigee._engine.diagnosis import explain_singularity, first_dependent
from semigee._engine.estimating import Sums, count_events
from semigee._engine.smoothness.cross_validation import CrossValidation
from semigee._engine.smoothness.reml import Restricted, penalty_units
from semigee._engine.smoothness.safeguards import fewest_knots, guarded_coefficients, repetition
from semigee._engine.smoothness.working import WorkingProblem
from semigee._terms.basis import Basis
from semigee._terms.knots import SortedCovariates

# Penalties that cross-validation tries, as powers of ten times the information per unit of
# roughness.
CV_PENALTIES = np.arange(-5.0, 7.1, 0.5)
# Cross-validation scores are far noisier than a likelihood, so their Akaike weights are flattened
# by this factor. At 1, bands of s() cover too little.
TEMPERATURE = 3.0
# A penalty's rivals lie this many standard errors to each side of it.
RIVAL_DISTANCE = 1.5
# Cross-validation cannot see a curve run away where no event holds it, so beyond a cubic each
# coefficient must have this many events.
EVENTS_PER_COEFFICIENT = 10
# A rival with less weight than this would not change a band.
SLIGHT = 0.02

# A surface's weights are held within these factors of their units, each in turn, until every column
# keeps this share of its square.
WEIGHT_REACHES, SURFACE_PIVOT = (1e6, 1e5, 1e4, 1e3, 1e2), 1e-10


@dataclass(frozen=True, eq=False)
class Alternative:
    """A fit under another choice of smoothness, and how plausible that choice was.

    A band adds to its variance weight * (rival - fit)^2, which allows for the choice (Buckland,
    Burnham and Augustin, Model selection: an integral part of inference).
    """

    basis: Basis
    coefficients: Floats
    weight: float


def count_of_counts(term: SmoothTerm, events: Floats | float) -> Indices:
    """How many counts of knots, from none on, a response with this many events can try."""
    affordable = np.divide(events, EVENTS_PER_COEFFICIENT * len(term.levels or "1"))
    return indices(np.clip(affordable - term.options.degree, 0, term.options.max_knots)) + 1


def best_counts(
    scores: Floats,
    variances: Floats,
    bases: Sequence[Basis],
    sizes: tuple[Floats, Floats],
    repeats: Callable[[], float],
) -> tuple[Indices, Indices]:
    """The fewest knots that each response needs, and its choice. `scores` are counts x responses,
    and `sizes` their rows and clusters. For the rest, see `fewest_knots`."""
    n_rows, n_clusters = sizes
    widths = np.array([basis.width for basis in bases], dtype=float)
    # The safeguard leaves two clusters for each coefficient.
    usable = np.isfinite(scores) & (2 * widths[:, None] <= n_clusters)
    fewest = fewest_knots(variances, widths, usable, n_rows, repeats)
    return fewest, first_bests(np.where(np.arange(len(scores))[:, None] < fewest, np.inf, scores))


def bulks_of(basis: Basis, covariates: SortedCovariates) -> dict[str, tuple[float, float]]:
    """The range that counts in cross-validation, for each covariate that has values beyond it."""
    bulks = {}
    for term in (each for whole in basis.open_terms for each in whole.margins):
        values = None if term.options.period else covariates.of(term)
        if values and not values.bulk[0] <= values.range[0] <= values.range[1] <= values.bulk[1]:
            bulks[term.covariate] = values.bulk
    return bulks


class Chooser:
    """One round of choices on one working problem. `basis` is the choice so far."""

    def __init__(
        self,
        working: WorkingProblem,
        basis: Basis,
        covariates: SortedCovariates,
        settings: Settings,
        heaviest: Mapping[str, float],
    ) -> None:
        """No weight will exceed its entry of `heaviest`, in units of its block's information."""
        self.heaviest = heaviest
        self.working = working
        pilot = working.pilot
        self.basis = basis
        self.covariates = covariates
        self.settings = settings
        self.n_rows = pilot.data.facts.n_rows
        self.n_absorbed = pilot.equations.effects.rank if pilot.equations.effects else 0
        self.traces: dict[str, Trace] = {}
        self.rivals: dict[str, list[Alternative]] = {}
        # After one scoring step from the pilot, if penalties were chosen.
        self.coefficients: Floats | None = None
        self.information: Floats | None = None

    @cached_property
    def folds(self) -> CrossValidation:
        return CrossValidation(self.working, self.settings, bulks_of(self.basis, self.covariates))

    def choose(self) -> Basis:
        self.choose_penalties()
        if self.basis.counts:
            self.choose_knots()
            self.choose_penalties()
        return self.basis

    def choose_knots(self) -> None:
        """One smooth at a time, until a whole round changes nothing."""
        known: dict[tuple[tuple[int, bytes], ...], tuple[float, Basis, Sums]] = {}

        def tried(name: str, count: int) -> tuple[float, Basis, Sums]:
            basis = self.basis.with_counts({name: count}, self.covariates, guarded=True)
            key = tuple((block.width, block.interior.tobytes()) for block in basis.blocks)
            if key not in known:
                sums, score = self.folds.prepare(basis)
                known[key] = score(basis.penalty()), basis, sums
            return known[key][0], basis, known[key][2]

        terms = [term for term in self.basis.open_terms if term.name in self.basis.counts]
        unchanged = 0
        events = count_events(self.working.pilot.data, self.working.pilot.equations.family)
        for term in itertools.islice(itertools.cycle(terms), 20 * len(terms)):
            n_counts = count_of_counts(term, events).item()
            counts = with_progress(range(n_counts), term.name, n_counts, self.settings.progress)
            found = [tried(term.name, count) for count in counts]
            scores = np.array([score for score, _, _ in found])
            fewest, best = self._best_count(term, scores, [each[1:] for each in found])
            unchanged = unchanged + 1 if best == self.basis.counts[term.name] else 1
            self.basis = found[best][1]
            self.traces[term.name] = Trace("knots", np.arange(n_counts), scores, best)
            self.rivals[term.name] = self._knot_rivals(term, found[fewest:], best - fewest)
            if unchanged >= len(terms):
                break

    def _best_count(
        self, term: SmoothTerm, scores: Floats, tried: list[tuple[Basis, Sums]]
    ) -> tuple[int, int]:
        data = self.working.data
        guarded = guarded_coefficients(self.basis, term)[:, : self.basis.linear.width]
        width = guarded.shape[1]
        variances = np.empty((len(tried), 1, len(guarded)))
        for own, (basis, sums) in zip(variances, tried if len(guarded) else ()):
            penalty = basis.penalty()
            bread = inverse(sums.information if penalty is None else sums.information + penalty)
            own[:] = (guarded @ bread[:width, :width] * guarded).sum(axis=1)
        sizes = np.array([self.n_rows], dtype=float), np.array([data.facts.n_clusters], dtype=float)
        bases = [basis for basis, _ in tried]
        fewest, best = best_counts(
            scores[:, None], variances, bases, sizes, partial(repetition, data, term)
        )
        return fewest.item(), best.item()

    def _knot_rivals(
        self, term: SmoothTerm, found: list[tuple[float, Basis, Sums]], best: int
    ) -> list[Alternative]:
        """The other counts, and on few values the saturated broken line that no count may give."""
        n_values = self.covariates.of(term).distinct(term.options.max_knots + 3)
        if n_values < term.options.max_knots + 3 and not term.options.period:
            basis = self.basis.through_values(term, self.covariates)
            sums, score = self.folds.prepare(basis)
            found = [*found, (score(basis.penalty()), basis, sums)]
        scores, firsts = np.unique([score for score, _, _ in found], return_index=True)
        if not 0 < scores[0] < math.inf:
            return []
        weights = np.exp(-self.n_rows * (scores / scores[0] - 1) / (2 * TEMPERATURE))
        return [
            Alternative(
                found[k][1],
                self.working.coefficients(self._all_rows(*found[k][1:]), found[k][1].penalty()),
                weight,
            )
            for k, weight in zip(firsts, (weights / weights.sum()).tolist())
            if k != best and weight > SLIGHT
        ]

    def _all_rows(self, basis: Basis, sums: Sums) -> Sums:
        return self.working.sums(basis) if self.folds.omits_rows else sums

    def choose_penalties(self) -> None:
        asked = {
            name: "reml" if block.asked_penalty(name) is None else block.asked_penalty(name)
            for name, block, _, _ in self.basis.roughness()
        }
        if not asked:
            return
        basis = self.basis
        sums = self.working.sums(self.basis)
        weights = penalty_units(basis, sums.information) | basis.penalties
        weights |= {name: given for name, given in asked.items() if isinstance(given, float)}
        by_reml = [name for name in asked if asked[name] == "reml"]
        self._cross_validate([name for name in asked if asked[name] == "cv"], weights)
        if by_reml:
            self.traces |= Restricted(basis, self.n_rows - self.n_absorbed).minimize(
                sums, by_reml, weights
            )
        held = self._hold(weights, penalty_units(basis, sums.information)) if self.heaviest else []
        penalty = np.asarray(basis.penalty(weights))
        # Where the data leave part of a surface to its penalties, none of them may drown in
        # rounding.
        chosen = [
            name
            for name, block, _, _ in basis.roughness()
            if block.spec.term.second and not isinstance(asked[name], float)
        ]
        for reach in WEIGHT_REACHES if chosen else ():
            if first_dependent(sums.information + penalty, SURFACE_PIVOT) is None:
                break
            units = penalty_units(basis, sums.information)
            weights |= {
                name: float(np.clip(weights[name], units[name] / reach, units[name] * reach))
                for name in chosen
            }
            penalty = np.asarray(basis.penalty(weights))
        if first_dependent(sums.information + penalty) is not None:
            raise explain_singularity(self.working.pilot.data, basis, penalty)
        edf = float(np.sum(inverse(sums.information + penalty) * sums.information))
        self.basis = replace(basis, penalties=weights, edf=edf)
        self.coefficients = self.working.coefficients(sums, penalty)
        self.information = sums.information
        for name in by_reml:
            self.rivals[name] = [] if name in held else self._penalty_rivals(name, sums)

    def _hold(self, weights: dict[str, float], units: Mapping[str, float]) -> list[str]:
        """Lowers the weights that are too heavy for the coefficients, and names them."""
        held = [name for name, most in self.heaviest.items() if weights[name] > most * units[name]]
        for name in held:
            weights[name] = self.heaviest[name] * units[name]
            if name in self.traces:
                self.traces[name] = self.traces[name]._replace(chosen=weights[name])
        return held

    def _cross_validate(self, names: list[str], weights: dict[str, float]) -> None:
        """A grid for each penalty in turn, from the smoothest fit down."""
        if not names:
            return
        sums, score = self.folds.prepare(self.basis)
        units = penalty_units(self.basis, sums.information)
        for name in names * (1 if len(names) == 1 else 3):
            grid = units[name] * 10 ** CV_PENALTIES[::-1]
            scores = np.array(
                [score(self.basis.penalty(weights | {name: weight})) for weight in grid]
            )
            weights[name] = parabola_minimum(grid, scores, first_best(scores))
            self.traces[name] = Trace("penalty", grid[::-1], scores[::-1], weights[name])

    def _penalty_rivals(self, name: str, sums: Sums) -> list[Alternative]:
        """Two weights, one on each side, at which the criterion has risen by the square of their
        distance."""
        if name not in self.traces:
            return []
        trace = self.traces[name]
        rivals = []
        logs = np.log(trace.candidates)
        rise = np.sqrt(trace.scores)
        for side in (trace.candidates < trace.chosen, trace.candidates > trace.chosen):
            order = np.argsort(np.abs(logs[side] - math.log(trace.chosen)))
            heights = np.maximum.accumulate(np.append(0, rise[side][order]))
            weight = math.exp(
                np.interp(
                    RIVAL_DISTANCE, heights, np.append(math.log(trace.chosen), logs[side][order])
                )
            )
            coefficients = self.working.coefficients(
                sums, self.basis.penalty(self.basis.penalties | {name: weight})
            )
            if np.isfinite(coefficients).all():
                rivals.append(Alternative(self.basis, coefficients, 0.5))
        return rivals
