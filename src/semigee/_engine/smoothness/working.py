"""The least-squares problem on which smoothness is chosen.

One scoring step from a pilot fit turns the model into weighted least squares on a working
response, under the pilot's covariance. The pilot's linear part is taken off, to keep digits.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semigee._base.families import LEAST_SQUARES
from semigee._base.types import Floats
from semigee._core.linalg import inverse
from semigee._data.clustered.rows import Rows
from semigee._engine.absorbing import project
from semigee._engine.choosing import working_residuals
from semigee._engine.estimating import Equations, Solution, Sums, evaluate
from semigee._terms.basis import Basis
from semigee.cov._serial import IndependentCovariance


def working_rows(rows: Rows, equations: Equations, coefficients: Floats) -> Rows:
    if equations.weighting:
        return _weighted(
            working_rows(rows, replace(equations, weighting=None), coefficients),
            rows,
            equations,
            coefficients,
        )
    basis = equations.basis
    linear_part = basis.linear_only().columns(rows).times(coefficients[: basis.linear.width])
    if rows.offset is not None:
        linear_part += rows.offset
    if equations.family.is_linear:
        return replace(rows, y=rows.response - linear_part, offset=None)
    at = equations.row_values(rows, coefficients)
    variances = equations.covariance.variances(rows.layout)
    weights = at.slope**2 if variances is None else at.slope**2 * variances
    response = at.eta - linear_part + working_residuals(at.pearson, at.slope)
    return replace(rows, y=response, weights=weights, offset=None)


def _weighted(working: Rows, rows: Rows, equations: Equations, coefficients: Floats) -> Rows:
    """Weights on one side have no least-squares form, so this one only comes near it.

    Weights for dropout, whose expectation is 1, multiply the residuals. Others act as precisions.
    """
    weights = np.asarray(rows.sampling)
    if equations.weighting == "sampled":
        return working.reweighted(weights)
    at = equations.row_values(rows, coefficients)
    return replace(
        working, y=working.response + (weights - 1) * working_residuals(at.pearson, at.slope)
    )


def _has_weights(rows: Rows) -> bool:
    return rows.weights is not None


class WorkingProblem:
    def __init__(self, pilot: Solution, threads: int | None) -> None:
        self.pilot = pilot
        self.threads = threads
        self.data = pilot.data.derive(working_rows, pilot.equations, pilot.coefficients)
        self._last: tuple[Basis, Sums] | None = None

    def equations(self, basis: Basis) -> Equations:
        equations = Equations(basis, LEAST_SQUARES, self.pilot.equations.covariance)
        if not basis.terms.absorbed:
            return equations
        # The intercept keeps the working response's mean, which the effects leave to it.
        return project(self.data, equations, np.zeros(basis.width), self.threads).equations

    def sums(self, basis: Basis) -> Sums:
        if self._last is None or self._last[0] is not basis:
            zeros = np.zeros(basis.width)
            self._last = (
                basis,
                evaluate(self.data, self.equations(basis), zeros, self.threads, False),
            )
        return self._last[1]

    @property
    def is_unweighted(self) -> bool:
        """Whether its information is the plain cross-products of the columns."""
        return type(self.pilot.equations.covariance) is IndependentCovariance and not any(
            self.data.map(_has_weights)
        )

    def coefficients(self, sums: Sums, penalty: Floats | None) -> Floats:
        """The model's own coefficients after that scoring step."""
        full = sums.information if penalty is None else sums.information + penalty
        found = inverse(full) @ sums.score
        width = self.pilot.basis.linear.width
        found[:width] += self.pilot.coefficients[:width]
        return found
