"""The core's small helpers for rows and columns, against NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from semigee._core.layout import cluster_sums, gaps_within, pairs_within, places_among
from semigee._core.products import write_products
from semigee._data.clustered.rows import offsets
from semigee._engine.local.problem import Interpolation

sizes = st.lists(st.integers(1, 6), min_size=1, max_size=8)


@given(sizes, st.booleans())
def test_pairs_gaps_and_sums(sizes, diagonal):
    starts = offsets(np.array(sizes))
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    together = cluster[:, None] == cluster
    assert_array_equal(pairs_within(starts, diagonal), np.nonzero(np.tril(together, diagonal - 1)))
    values = np.random.default_rng(0).random((len(cluster), 3))
    assert_array_equal(
        gaps_within(starts, values[:, 1]), np.diff(values[:, 1])[np.diff(cluster) == 0]
    )
    for own in (values, values[:, 0]):
        assert_allclose(cluster_sums(starts, own), np.add.reduceat(own, starts[:-1]))


@given(st.integers(1, 9))
def test_places_among_sorted_values(count):
    distinct = np.arange(count) ** 2.0
    places = np.random.default_rng(count).integers(count, size=20)
    assert_array_equal(places_among(distinct[places], distinct), places)
    for absent in (-1, 0.5, 100, np.nan):
        assert places_among(np.array([0, absent], float), distinct) is None


@given(st.integers(0, 999), st.integers(1, 12))
def test_interpolation_and_its_transpose(seed, count):
    rng = np.random.default_rng(seed)
    nodes, values = np.sort(rng.random(count)), rng.normal(size=count)
    points = np.append(rng.uniform(-0.2, 1.2, 30), nodes)
    lines = Interpolation.of(nodes, points)
    assert_allclose(lines(values), np.interp(points, nodes, values), atol=1e-12)
    loads = rng.normal(size=(len(points), 2))
    assert_allclose(lines.transposed(loads, count), lines(np.eye(count)).T @ loads, atol=1e-12)


def test_products_of_numbers_matrices_and_codes():
    rng = np.random.default_rng(0)
    x, matrix, table = rng.random(700), rng.random((700, 2)), rng.random((4, 3))
    codes = rng.integers(4, size=700)
    out = np.empty((700, 7))
    write_products([[(x, None)], [(matrix, None), (1.0 * codes, table), (x, None)]], out, 0, 700)
    crossed = table[codes][:, :, None] * matrix[:, None] * x[:, None, None]
    assert_allclose(out, np.column_stack([x, crossed.reshape(700, 6)]))


@pytest.mark.parametrize(
    ("product", "message"),
    [
        ([(np.full(5, 2.0), np.eye(2))], "codes of the levels"),
        ([(np.full(5, np.nan), np.eye(2))], "codes of the levels"),
        ([(np.zeros(5), np.eye(3))], "room for the columns"),
        ([(np.zeros(5), None)], "a product for each column"),
        ([(np.zeros((4, 2)), None)], "values of length"),
    ],
)
def test_products_stay_within_their_arrays(product, message):
    with pytest.raises(ValueError, match=message):
        write_products([product], np.empty((5, 2)), 0, 5)
