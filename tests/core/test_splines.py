import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from semigee._core.columns import Columns
from semigee._core.knots import differences, first_unsupported, roughness
from semigee._core.splines import Spline, sorted_totals, totals


def evaluate(knots, degree, x, **options):
    curve = (Spline(knots, degree, **options), x, None, -1, 1.0)
    none = np.empty(0)
    return Columns(np.empty((len(x), 0)), False, none, none, None, [curve]).dense(0, len(x))


def clamped(interior, degree):
    return np.r_[[0.0] * (degree + 1), interior, [1.0] * (degree + 1)]


@pytest.mark.parametrize("degree", range(1, 8))
@pytest.mark.parametrize("interior", [[], [0.3], [0.1, 0.4, 0.4, 0.41, 0.9], np.arange(1, 50) / 50])
@pytest.mark.parametrize("derivative", [0, 1, 2])
def test_values_and_derivatives_match_scipy(degree, interior, derivative):
    knots, x = clamped(interior, degree), np.r_[np.linspace(0, 1, 57), interior]
    expected = BSpline(knots, np.eye(len(knots) - degree - 1), degree)(x, derivative)
    tolerance = 1e-12 * max(np.abs(expected).max(), 1)
    np.testing.assert_allclose(
        evaluate(knots, degree, x, derivative=derivative), expected, atol=tolerance
    )
    dropped = evaluate(knots, degree, x, drop_first=True, derivative=derivative)
    np.testing.assert_allclose(dropped, expected[:, 1:], atol=tolerance)


def test_extends_in_a_line():
    knots, x = clamped([0.2, 0.7], 3), np.array([-2.0, 3.0])
    spline, ends = BSpline(knots, np.eye(6), 3), np.array([0.0, 1.0])
    expected = spline(ends) + spline(ends, 1) * (x - ends)[:, None]
    np.testing.assert_allclose(evaluate(knots, 3, x), expected, atol=1e-12)


def test_totals_are_column_sums():
    knots, x = clamped([0.2, 0.7], 3), np.random.default_rng(0).random(300)
    found = totals((Spline(knots, 3), x, None, -1, 1.0), 0, 300)
    np.testing.assert_allclose(found, evaluate(knots, 3, x).sum(axis=0))


@given(st.integers(0, 1000), st.integers(1, 700), st.sampled_from([1, 8]))
def test_so_are_those_from_sorted_values(seed, n, digits):
    knots = clamped([0.2, 0.2, 0.7], 3)
    x = np.sort(np.random.default_rng(seed).uniform(-0.1, 1.1, n).round(digits))
    expected = evaluate(knots, 3, x).sum(axis=0)
    np.testing.assert_allclose(sorted_totals(Spline(knots, 3), x), expected, atol=1e-11)


def test_support_agrees_with_the_rank():
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(300):
        knots = clamped(np.sort(rng.integers(1, 10, 3)) / 10, 2)
        x = np.sort(np.r_[0, 1, rng.integers(0, 11, 6) / 10])
        full = np.linalg.matrix_rank(evaluate(knots, 2, x)) == 6
        assert (first_unsupported(knots, 2, x) < 0) == full
        outcomes.add(full)
    assert outcomes == {True, False}


@given(st.integers(1, 5), st.integers(0, 6), st.data())
def test_differences_are_the_coefficients_of_a_derivative(degree, n_knots, data):
    rng, order = np.random.default_rng([degree, n_knots]), data.draw(st.integers(0, degree))
    knots = np.r_[[0.0] * (degree + 1), np.sort(rng.random(n_knots)), [1.0] * (degree + 1)]
    c = rng.normal(size=n_knots + degree + 1)
    rows = differences(knots, degree, order)
    expected = BSpline(knots, c, degree).derivative(order).c[: len(rows)] if order else c
    np.testing.assert_allclose(rows @ c * (n_knots + 1) ** order, expected, rtol=1e-9)
    scaled = rows[:, 1:] / (np.abs(rows).max(axis=1, keepdims=True) / 2) ** 0.3
    np.testing.assert_allclose(
        roughness(knots, degree, order, True, 0.3), scaled.T @ scaled, rtol=1e-9, atol=1e-9
    )
