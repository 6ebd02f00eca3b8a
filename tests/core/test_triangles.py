"""The small factorizations, against NumPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from semigee._core.accumulate import chunk_sums, unpack
from semigee._core.cholesky import to_whitening
from semigee._core.columns import Columns
from semigee._core.linalg import inverse
from semigee._core.problem import Problem
from semigee._core.whiten import Whitener


def covariance(size, rng):
    columns = rng.normal(size=(size, size + 3))
    return columns @ columns.T


def packed(matrices):
    return np.concatenate([each[np.tril_indices(len(each))] for each in matrices])


@given(st.lists(st.integers(1, 14) | st.integers(98, 103), min_size=1, max_size=9), st.data())
def test_triangles_of_any_sizes_whiten_their_clusters(sizes, data):
    rng = np.random.default_rng(sizes)
    matrices = [covariance(size, rng) for size in sizes]
    starts, found = np.append(0, np.cumsum(sizes)), packed(matrices)
    roots = [np.linalg.inv(np.linalg.cholesky(each)) for each in matrices]
    assert to_whitening(starts, found) == -1
    assert_allclose(found, packed(roots), atol=1e-9)

    values = rng.normal(size=(starts[-1], data.draw(st.integers(1, 30))))
    offsets = np.cumsum([0, *(size * (size + 1) // 2 for size in sizes[:-1])])
    assert_allclose(
        Whitener(starts).triangular(offsets, found).apply(values),
        np.vstack([root @ own for root, own in zip(roots, np.split(values, starts[1:-1]))]),
        atol=1e-8,
    )

    spoilt = data.draw(st.sets(st.integers(0, len(sizes) - 1), min_size=1))
    for k in spoilt:
        place = data.draw(st.integers(0, sizes[k] - 1))
        matrices[k][place, place] = data.draw(st.sampled_from([0, -1, np.nan]))
    assert to_whitening(starts, packed(matrices)) == min(spoilt)


@pytest.mark.parametrize("size", [*range(1, 20), 47, 48, 49])
def test_inverses_of_every_size(size):
    matrix = covariance(size, np.random.default_rng(size))
    assert_allclose(inverse(matrix) @ matrix, np.eye(size), atol=1e-10)
    matrix[-1, -1] = 0
    assert np.isnan(inverse(matrix)).all()


@given(st.lists(st.integers(1, 14) | st.just(96), min_size=1, max_size=9))
def test_a_pass_that_knows_its_information_needs_only_the_residuals_whitened(sizes):
    rng = np.random.default_rng(sizes)
    roots = [np.linalg.cholesky(covariance(size, rng)) for size in sizes]
    starts = np.append(0, np.cumsum(sizes))
    offsets = np.append(0, np.cumsum([size * (size + 1) // 2 for size in sizes]))[:-1]
    x, y = rng.normal(size=(starts[-1], 2)), rng.normal(size=starts[-1])
    columns = Columns(x, False, np.zeros(2), np.ones(2), None, [])
    whitener = Whitener(starts).triangular(offsets, packed(roots))
    problem = Problem(columns, whitener, ("identity", "constant", 0.0), y, None, None)
    point = problem.point(np.zeros(2), True, None, True)
    cross, meat = unpack(chunk_sums(problem, point, np.array([0, len(sizes)]))[0], 2)
    parts = np.split(np.column_stack([x, y]), starts[1:-1])
    scores = np.array([(root @ part).T @ (root @ part[:, 2]) for root, part in zip(roots, parts)])
    assert_allclose(cross[:, 2], scores.sum(axis=0), rtol=1e-9, atol=1e-9)
    assert_allclose(meat, scores[:, :2].T @ scores[:, :2], rtol=1e-9, atol=1e-9)
