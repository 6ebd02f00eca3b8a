"""The core refuses what would make it read or write out of bounds."""

import numpy as np
import pytest

from semigee._core import accumulate, batch, cholesky, fredholm, pairs, scan
from semigee._core.columns import Columns
from semigee._core.leverage import Corrector
from semigee._core.patterns import Patterns
from semigee._core.problem import Problem
from semigee._core.smoother import Smoother
from semigee._core.solver import Solver
from semigee._core.splines import Spline
from semigee._core.whiten import Whitener

STARTS, SIX = np.array([0, 2, 6]), np.arange(6.0)
GAUSSIAN = ("identity", "constant", 0.0)


def columns(x=SIX[:, None], curves=()):
    return Columns(x, True, np.zeros(1), np.ones(1), None, list(curves))


def problem(y=SIX**2, starts=STARTS):
    return Problem(columns(), Whitener(starts), GAUSSIAN, y, None, None)


def solver():
    return Solver(problem(), 1e-8, 10, 0, 4)


def test_the_pieces_fit_when_they_are_right():
    fitted = solver()
    fitted.run_here(problem())
    np.testing.assert_allclose(fitted.estimates()[0], np.polyfit(SIX, SIX**2, 1)[::-1])


BAD_CALLS = {
    "starts that fall": lambda: Whitener(np.array([0, 4, 2])),
    "starts not from zero": lambda: Whitener(np.array([1, 6])),
    "no starts": lambda: Whitener(np.empty(0, dtype=np.int64)),
    "32-bit starts": lambda: Whitener(STARTS.astype(np.int32)),
    "starts past the rows": lambda: problem(starts=np.array([0, 2, 7])),
    "short response": lambda: problem(y=SIX[:5]),
    "single-precision response": lambda: problem(y=SIX.astype(np.float32)),
    "strided response": lambda: problem(y=np.arange(12.0)[::2]),
    "too many columns": lambda: columns(np.ones((6, 2))),
    "short covariate": lambda: columns(
        curves=[(Spline(np.array([0.0, 0, 1, 1]), 1), SIX[:3], None, -1, 1)]
    ),
    "not a spline": lambda: columns(curves=[("spline", SIX, None, -1, 1)]),
    "unsorted knots": lambda: Spline(np.array([0.0, 0, 2, 1, 3, 3]), 1),
    "too few knots": lambda: Spline(np.array([0.0, 1]), 3),
    "rows past the end": lambda: columns().dense(0, 7),
    "short times": lambda: Whitener(STARTS).autoregressive(SIX[:2], 1, 0, False),
    "short triangles": lambda: Whitener(STARTS).triangular(np.array([0, 3]), np.ones(12)),
    "negative offsets": lambda: Whitener(STARTS).triangular(np.array([-1, 3]), np.ones(13)),
    "short residuals": lambda: Whitener(STARTS).likelihood(SIX[:5]),
    "unknown cluster": lambda: Whitener(STARTS).condition(SIX, np.array([2]), np.ones(4)),
    "short point": lambda: accumulate.chunk_sums(problem(), np.zeros(3), np.array([0, 2])),
    "chunk past the end": lambda: accumulate.chunk_sums(
        problem(), solver().current(), np.array([0, 3])
    ),
    "short sums": lambda: solver().feed(np.zeros(5)),
    "draw past the end": lambda: batch.refit_draws(
        problem(), solver(), solver().current(), np.array([[0, 2]])
    ),
    "block wider than the model": lambda: Corrector(2, 0.5, np.array([0, 3])),
    "short candidates": lambda: scan.added_sums(problem(), solver().current(), np.ones((5, 1))),
    "short packed": lambda: cholesky.to_whitening(STARTS, np.ones(12)),
    "visit past the end": lambda: pairs.visit_products(STARTS, np.arange(6), 5, SIX),
    "oblong kernel": lambda: fredholm.nystrom(np.ones((2, 3)), np.ones(2), np.ones((2, 1))),
    "unsorted points": lambda: Smoother(SIX, None, SIX[:, None], None, 2, "uniform", 1).levels(
        -SIX
    ),
    "no problem": lambda: Solver(None, 1e-8, 10, 0, 4),
}


@pytest.mark.parametrize("case", BAD_CALLS)
def test_bad_arguments_raise(case):
    with pytest.raises((ValueError, TypeError)):
        BAD_CALLS[case]()


def test_row_indices_have_64_bits():
    with pytest.raises(ValueError, match=f"length {2**33}"):
        Whitener(np.array([0, 2**33])).autoregressive(SIX, 1, 0, False)


def test_a_failed_allocation_is_a_memory_error():
    # The workspace for so many columns would take 8 terabytes.
    with pytest.raises(MemoryError, match="cannot allocate"):
        Corrector(2**20 - 1, 0.5, np.arange(2**20 - 2))


def test_patterns_multiply_each_subject_and_check_their_shapes():
    rng = np.random.default_rng(0)
    matrices, table, seen = rng.normal(size=(2, 4, 4)), rng.normal(size=(4, 6, 3)), np.ones((2, 4))
    patterns = Patterns(table, seen, STARTS)
    expected = np.einsum("ijk,kic->jic", matrices[[0, 0, 1, 1, 1, 1]], table)
    np.testing.assert_allclose(patterns.times(matrices, table), expected)
    assert patterns.whiten(-np.eye(4)) is None
    whiteners, whitened, *_ = patterns.whiten(np.eye(4))
    for wrong in (
        lambda: Patterns(table[:, 1:], seen, STARTS),
        lambda: Patterns(table, seen[1:], STARTS),
        lambda: patterns.times(matrices[1:], table),
        lambda: patterns.times(matrices, table[1:]),
        lambda: patterns.whiten(np.eye(3)),
        lambda: patterns.differentiate(whiteners, whitened, np.eye(4), np.eye(2), matrices, True),
    ):
        with pytest.raises(ValueError, match="semigee core: expected"):
            wrong()
