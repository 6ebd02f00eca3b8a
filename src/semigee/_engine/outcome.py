"""How a fit ended, and the one damped iteration of every estimator's outer loop."""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from semigee._base.families import MeanVariance
from semigee._base.notes import EDGE_CURES, Note, note
from semigee._base.options import Settings
from semigee._base.threads import with_progress
from semigee._base.types import Floats
from semigee._core.damping import Damper
from semigee._core.solver import SEPARATING_CHANGE, SEPARATING_STEP

State = TypeVar("State")


class Outcome(enum.IntEnum):
    """The core's `Status`, by whose one rule it is decided."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    SEPARATION = 2
    SINGULAR = 3
    NO_VALID_MEAN = 4
    BAD_RESPONSE = 5
    TOO_FEW_ROWS = 6
    BOUNDARY = 7
    NO_EVENTS = 8
    TOO_FEW_CLUSTERS = 9
    EXACT_FIT = 10

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


class Ending(NamedTuple):
    """`settled` says whether the iterations did. `edge` is an end of its range that a mean is
    at."""

    outcome: Outcome
    settled: bool
    n_iter: int
    edge: int | None = None

    def notes(self, family: MeanVariance, max_iter: int, firth_applies: bool = False) -> list[Note]:
        if self.outcome == Outcome.BOUNDARY:
            kind = "at the edge" if self.settled else "near the edge"
            return [
                note(kind, edge=self.edge, link=family.link, cure=EDGE_CURES[family.is_binomial])
            ]
        if self.outcome == Outcome.SEPARATION:
            return [note("separation, for Firth" if firth_applies else "separation")]
        if self.outcome == Outcome.ITERATION_LIMIT:
            kind = "iteration limit" if self.n_iter >= max_iter else "diverged"
            return [note(kind, n_iter=self.n_iter)]
        if self.outcome in (Outcome.EXACT_FIT, Outcome.NO_EVENTS):
            return [note(self.outcome.label)]
        return []


class Step(NamedTuple, Generic[State]):
    """What one round of an outer loop found, and the `direction` in which it would move on.

    `change` is the length of that move in residual standard deviations, and `rounding` the part of
    it that is rounding error. `longest` is its largest entry, if the coefficients have no units.
    `failure` is the outcome of an inner fit that did not converge.
    """

    state: State
    direction: Floats
    change: float
    rounding: float = 0.0
    longest: float = 0.0
    failure: Outcome | None = None


def iterate(
    advance: Callable[[Step[State] | None, float], Step[State] | None],
    settings: Settings,
    label: str = "",
) -> tuple[State, Ending]:
    """Calls advance(last step, the share of its direction to take) until nothing moves.

    It may return None, after the first round, where the equations can no longer be evaluated.
    """
    damper = Damper()
    last: Step[State] | None = None
    share = 1.0
    outcome = Outcome.ITERATION_LIMIT
    n_iter = 0
    rounds = range(settings.max_iter)
    for _ in with_progress(rounds, label, len(rounds), settings.progress if label else False):
        step = advance(last, share)
        n_iter += 1
        before = last
        if step is None:
            if last and last.longest > SEPARATING_STEP:
                outcome = Outcome.SEPARATION
            break
        last = step
        is_long = step.longest > SEPARATING_STEP
        if step.failure is not None:
            outcome = step.failure
            break
        if step.change <= settings.tol + step.rounding and not is_long:
            outcome = Outcome.CONVERGED
            break
        # The residuals vanish while the steps, unlike those near a solution, stay as long.
        if (
            is_long
            and before
            and step.change < SEPARATING_CHANGE
            and 2 * step.longest > before.longest
        ):
            outcome = Outcome.SEPARATION
            break
        earlier = before.direction if before else 0 * step.direction
        share = damper.length(step.direction, earlier, step.change)
    assert last is not None
    return last.state, Ending(outcome, outcome == Outcome.CONVERGED, n_iter)
