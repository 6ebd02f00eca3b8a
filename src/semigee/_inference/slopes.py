"""The variance of a penalized curve's derivative.

A penalty on the second derivative flattens slopes at the ends of the range, and is sure of a line
whenever it has chosen one. Its own allowance for that bias is too small there, and too large in
between. So the error is judged by a fit whose penalty is one order higher: by that fit's variance,
and by its distance from the estimate.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from semigee._core.linalg import inverse
from semigee._engine.estimating import Solution, Sums
from semigee._engine.smoothness.reml import Restricted
from semigee._inference.variance.estimand import Estimand
from semigee._terms.block import Block
from semigee._terms.curve import Curve


def _of_higher_order(block: Block) -> Block:
    term = block.spec.term
    options = replace(term.options, order=term.options.order + 1)
    return replace(block, spec=replace(block.spec, term=replace(term, options=options)))


def for_slope(solution: Solution, estimand: Estimand) -> Estimand:
    """The same derivative, with that variance if it is of automatic P-splines."""
    basis = solution.basis
    if solution.penalty is None or estimand.contrast.shape[1] != basis.width:
        return estimand
    raised = [
        isinstance(block, Curve)
        and block.spec.term.options.is_automatic
        and block.spec.term.options.penalty is None
        and block.spec.term.options.order < block.degree
        and estimand.contrast[:, span].any()
        for block, span in zip(basis.blocks, basis.spans)
    ]
    if not any(raised):
        return estimand
    blocks = tuple(
        _of_higher_order(each) if own else each for each, own in zip(basis.blocks, raised)
    )
    higher = replace(basis, blocks=blocks)
    names = [block.spec.name for block, own in zip(blocks, raised) if own]
    # The working problem's sums follow from its solution.
    beta = solution.coefficients
    information = (solution.information + solution.information.T) / 2
    score = (information + solution.penalty) @ beta
    n_rows = solution.data.facts.n_rows
    left = solution.scale * (n_rows - basis.n_effective)
    sums = Sums(
        information, score, float(left + beta @ (score + solution.penalty @ beta)), information
    )
    weights = dict(basis.penalties)
    Restricted(higher, n_rows).minimize(sums, names, weights)
    higher = replace(higher, penalties=weights)
    penalty = np.asarray(higher.penalty())
    loadings = estimand.contrast @ inverse(information + penalty)
    if not np.isfinite(loadings).all():
        return estimand
    values, vectors = np.linalg.eigh(higher.prior(penalty))
    bias = loadings @ vectors * np.sqrt(solution.scale * np.maximum(values, 0))
    contrast = loadings @ (information + solution.penalty)
    distance = (contrast - estimand.contrast) @ beta
    return replace(
        estimand, contrast=contrast, biased=False, allowance=np.column_stack([bias, distance])
    )
