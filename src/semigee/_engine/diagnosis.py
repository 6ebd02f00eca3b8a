"""Says why a set of equations has no solution, or a doubtful one."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack, solve_triangular

from semigee._base.errors import (
    BoundaryWarning,
    CollinearityError,
    ConvergenceWarning,
    DataError,
    InferenceWarning,
    Note,
)
from semigee._base.families import LEAST_SQUARES, MeanVariance
from semigee._base.types import Floats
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
        + (f" {OTHER_FAMILY}" if is_bounded(family) and family.is_binomial else "")
    )


def stopped_early(n_iter: int, max_iter: int) -> Note:
    cure = "Raise max_iter, or simplify" if n_iter >= max_iter else "More would not help: simplify"
    return Note(
        f"The fit did not converge in {n_iter} iterations. {cure} the model or its working "
        "covariance.",
        ConvergenceWarning,
    )


SEPARATION = Note(
    "The fit did not converge, because of separation: some fitted means run to the edge of "
    "their range, so some coefficients are infinite. Give sg.gee firth=True, merge rare levels, "
    "use fewer knots, or drop the term that predicts the response perfectly.",
    ConvergenceWarning,
)

NO_FINITE_ROOT = Note(
    "The fit did not converge: under so strong a working correlation, even Firth's equations let "
    'some coefficients run to infinity. Use cov="independence", or fix a smaller correlation.',
    ConvergenceWarning,
)

EXACT_FIT = Note(
    "The model fits the response exactly, so its standard errors mean nothing.", InferenceWarning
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
        gram += penalty * np.trace(gram) / max(np.trace(penalty), 1e-300)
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


OTHER_FAMILY = (
    "With the sandwich, family='poisson' gives the same risk ratios, and family='gaussian' the "
    "same risk differences, with no boundary at 1."
)
# A fitted mean this near the end of its range is on it. Iterations that gave up get less far.
ON_BOUNDARY = 1e-6
NEAR_BOUNDARY = 1e-2


def is_bounded(family: MeanVariance) -> bool:
    """Whether finite coefficients can take the mean to an end of its range."""
    if family.is_binomial:
        return family.link not in ("logit", "probit", "cloglog")
    return family.link == "identity" and not family.is_linear


def _mean_range(rows: Rows, equations: Equations, coefficients: Floats) -> tuple[float, float]:
    mean = equations.row_values(rows, coefficients).mean
    return float(mean.min(initial=math.inf)), float(mean.max(initial=-math.inf))


def boundary_note(
    data: Dataset, equations: Equations, coefficients: Floats, converged: bool
) -> Note | None:
    """If some fitted mean has reached an end of its range, under a link that lets it."""
    family = equations.family
    if not is_bounded(family):
        return None
    lows, highs = zip(*data.map(_mean_range, equations, coefficients))
    reach = ON_BOUNDARY if converged else NEAR_BOUNDARY
    at_one = family.is_binomial and max(highs) > 1 - reach
    if not at_one and (family.is_unit_free or min(lows) > reach * max(highs)):
        return None
    text = (
        f"Some fitted means are at the boundary of {int(at_one)}, which the {family.link} link "
        "does not keep them from. The equations have no solution inside it, so the estimates and "
        "standard errors are not to be trusted. "
        f"{OTHER_FAMILY if family.is_binomial else 'Use the log link.'}"
    )
    return Note(text, BoundaryWarning if converged else ConvergenceWarning)


def require_clusters(data: Dataset) -> None:
    if data.facts.n_clusters < 2:
        raise DataError(
            "All the rows used are in one cluster, so the sandwich is singular. Check groups, or "
            "use sg.gee with se='model'."
        )
