"""The columns of a kernel model: those that keep coefficients, and the curves' regressors."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space, solve_triangular

from semigee._base import limits
from semigee._base.errors import CollinearityError, FormulaError
from semigee._base.threads import slices
from semigee._base.types import Floats
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._data.clustered.terms import SmoothOptions, Terms
from semigee._engine.local.scale import LogScale
from semigee._engine.smoothness.identify import first_basis
from semigee._terms.basis import Basis
from semigee._terms.block import BlockSpec
from semigee._terms.knots import SortedCovariates
from semigee._terms.linear import collinear, r_factor

# Rows whose columns stay in the cache between being written and multiplied.
CACHED_ROWS = 4096


@dataclass(frozen=True, eq=False)
class KernelDesign:
    """Splits a model into the columns that keep coefficients, and the curves' regressors.

    A linear column that a centred curve can absorb is left to the curve. `kept` maps the
    remaining coefficients to the linear ones of a spline `basis`, and `mixing` maps local levels,
    on orthonormal regressors, to the curves. With a `scale`, the local fits are made on that.
    """

    basis: Basis
    kept: Floats
    mixing: Floats
    scale: LogScale | None = None

    @classmethod
    def of(cls, data: Dataset, terms: Terms, threads: int | None) -> KernelDesign:
        _check_terms(terms)
        basis = first_basis(SortedCovariates(data), terms, threads, searches=False)
        specs = basis.specs
        linear = basis.linear
        limits.check("Kernel curves", len(specs), limits.KERNEL_CURVES, "Use sg.gee.")
        carriers = [spec.carrier for spec in specs if spec.carrier is not None]
        if any(spec.absorbs for spec in specs):
            carriers.append(linear.constant)
        kept = np.eye(linear.width)
        if carriers:
            absorbed = np.linalg.solve(linear.to_user(), np.array(carriers).T)
            kept = null_space((absorbed / np.linalg.norm(absorbed, axis=0)).T, 1e-10)
        multipliers = np.column_stack([spec.multiplier(data.rows()) for spec in specs])
        triangle = r_factor(multipliers) / math.sqrt(len(multipliers))
        weak = (
            np.abs(triangle.diagonal()) <= 1e-11 * np.linalg.norm(triangle, axis=0)[: len(triangle)]
        )
        if weak.any() or len(triangle) < len(specs):
            raise collinear(spec.term.name for spec in specs[: int(np.argmax(weak)) + 1])
        if len(specs) == 1 and specs[0].term.by is None:
            return cls(basis, kept, np.ones((1, 1)))
        return cls(basis, kept, solve_triangular(triangle, np.eye(len(triangle))))

    @property
    def specs(self) -> list[BlockSpec]:
        return self.basis.specs

    @property
    def covariate(self) -> str:
        return self.basis.terms.smooths[0].covariate

    def placed(self, t: Floats) -> Floats:
        """Values of the covariate, as the local fits have them."""
        return t if self.scale is None else self.scale(t)

    def points(self, rows: Rows) -> Floats:
        return self.placed(rows.covariates[self.covariate])

    def multipliers(self, rows: Rows) -> Floats:
        return np.column_stack([spec.multiplier(rows) for spec in self.specs])

    def z(self, rows: Rows) -> Floats:
        columns = self.basis.linear_only().columns(rows)
        z = np.empty((len(rows), self.kept.shape[1]))
        for block in slices(len(rows), CACHED_ROWS):
            np.matmul(columns.dense(block.start, block.stop), self.kept, out=z[block])
        return z

    def by(self, rows: Rows) -> Floats:
        return self.multipliers(rows) @ self.mixing

    def collinear(self, combination: Floats) -> CollinearityError:
        """The error for a combination of z that the curves reproduce."""
        linear = self.basis.linear
        terms = self.basis.terms
        slopes = (self.kept @ combination)[linear.intercept :]
        sizes = np.abs(linear.unrotated(slopes))
        names = [terms.term_of(int(k)) for k in np.flatnonzero(sizes > 1e-4 * sizes.max(initial=0))]
        return collinear([*(names or ["Intercept"]), *(term.name for term in terms.smooths)])


def _check_terms(terms: Terms) -> None:
    for term in terms.smooths:
        shape = (
            "a surface"
            if term.second
            else "cyclic (period=)"
            if term.options.period
            else "natural" * term.options.natural
        )
        if shape:
            raise FormulaError(
                f"{term.name} is {shape}, which a kernel estimator cannot fit. Use sg.gee."
            )
    if len({term.covariate for term in terms.smooths}) != 1:
        raise FormulaError(
            "A kernel estimator needs s() terms, all of one covariate, as in s(t) + s(t, by=x). "
            "Use sg.gee for other models."
        )
    for term in terms.smooths:
        if replace(term.options, center="mean") != SmoothOptions():
            raise FormulaError(
                f"{term.name} has spline options, but here s() is a kernel smooth. Set its "
                "smoothness with bandwidth= and degree=."
            )
