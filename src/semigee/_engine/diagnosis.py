"""Says why a set of equations has no solution."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack, solve_triangular

from semigee._base.errors import (
    CollinearityError,
    DataError,
)
from semigee._base.families import LEAST_SQUARES, MeanVariance
from semigee._base.notes import EDGE_CURES
from semigee._base.types import TINY, Floats
from semigee._core.solver import PIVOT_TOLERANCE
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.rows import Rows
from semigee._engine.estimating import Equations, evaluate
from semigee._terms.basis import Basis
from semigee._terms.linear import collinear
from semigee.cov._serial import INDEPENDENT


def no_valid_mean(family: MeanVariance) -> DataError:
    return DataError(
        f"No coefficients give means that are possible for the {family.name} family with the "
        f"{family.link} link. Check the response and the offset, or use another link."
        + f" {EDGE_CURES[True]}"
        * (family.is_binomial and not family.can_separate)
    )


def _unweighted(rows: Rows) -> Rows:
    return replace(rows, y=None, weights=None, offset=None)


def unweighted_gram(data: Dataset, basis: Basis) -> Floats:
    plain = Equations(basis, LEAST_SQUARES, INDEPENDENT)
    return evaluate(data.derive(_unweighted), plain, np.zeros(basis.width)).information


def first_dependent(gram: Floats, tolerance: float = PIVOT_TOLERANCE) -> int | None:
    """The first column that is a combination of those before it."""
    factor, failed = lapack.dpotrf(gram)
    weak = factor.diagonal() ** 2 <= tolerance * gram.diagonal()
    if failed:
        weak[failed - 1] = True
    return int(np.argmax(weak)) if weak.any() else None


def explain_singularity(data: Dataset, basis: Basis, penalty: Floats | None) -> CollinearityError:
    """Names the terms behind a singular information matrix."""
    gram = unweighted_gram(data, basis)
    if penalty is not None:
        gram += penalty * np.trace(gram) / max(np.trace(penalty), TINY)
    last = first_dependent(gram, 100 * PIVOT_TOLERANCE)
    if last is None:
        return CollinearityError(
            "The weights or fitted variances are so uneven that the terms cannot be told apart. "
            "Check the weights and the offset."
        )
    combination = np.zeros(basis.width)
    combination[last] = -1
    if last:
        factor = np.linalg.cholesky(gram[:last, :last])
        half = solve_triangular(factor, gram[:last, last], lower=True)
        combination[:last] = solve_triangular(factor.T, half)
    linear = basis.linear
    terms = basis.terms
    slopes = combination[linear.intercept : linear.width]
    slopes[:] = linear.unrotated(slopes)[linear.places]
    sizes = np.abs(combination) * np.sqrt(gram.diagonal())
    owners = ["Intercept"] * linear.intercept + list(map(terms.term_of, linear.places.tolist()))
    owners += [block.spec.term.name for block in basis.blocks for _ in range(block.width)]
    names = [owners[k] for k in np.flatnonzero(sizes > 1e-5 * sizes.max())] + [owners[last]]
    others = [name for name in names if name not in ("Intercept", owners[last])]
    return collinear([*others, owners[last]])


def require_clusters(data: Dataset) -> None:
    if data.facts.n_clusters < 2:
        raise DataError(
            "All the rows used are in one cluster, so the sandwich is singular. Check groups, or "
            "use sg.gee with se='model'."
        )
