"""Cross-validation of a bandwidth with all the folds at once, against one fold at a time."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

import semigee as sg
from semigee._engine.local import bandwidth, screening
from semigee._engine.local.problem import LocalProblem
from tests.support import allowing, calls_of, panel


@pytest.mark.parametrize("kernel", ["epanechnikov", "biweight", "uniform"])
@pytest.mark.parametrize("folds", [2, 5, 8])
@pytest.mark.parametrize("has_gap", [False, True])
def test_the_scores_are_the_same(kernel, folds, has_gap):
    data = panel(400, 2)
    if has_gap:
        data.loc[data.id == 7, "z"] += 0.3 * np.sign(data.z - 0.5) + np.sign(data.z - 0.5) / 2

    def scores():
        with allowing(sg.SemigeeWarning):
            fit = sg.profile_kernel(
                "y ~ x + s(z)",
                data,
                groups="id",
                weights="w",
                kernel=kernel,
                folds=folds,
                bandwidth="cv",
                threads=1,
            )
        (table,) = fit.cv_scores.values()
        return table.score

    together = []

    class Counted(bandwidth.FoldedRows):
        def products(self, h):
            together.append(h)
            return super().products(h)

    with mock.patch.object(bandwidth, "FoldedRows", Counted):
        found = scores()
    with mock.patch.object(LocalProblem, "has_plain_lines", False):
        assert_allclose(found, scores(), rtol=1e-9)
    # It hands over at the first bandwidth that has a thin window.
    assert 1 < len(together) <= len(found)
    assert (len(together) < len(found)) == has_gap


@pytest.mark.parametrize("size", [0.0, 0.1, 1.0])
def test_binned_rows_lead_to_the_bandwidth_of_a_full_search(size):
    rng, n = np.random.default_rng(0), 50_000
    ids, t, x = np.arange(n) // 5, rng.random(n), rng.normal(size=n)
    y = x + size * np.sin(9 * t) + rng.normal(size=n // 5)[ids] + rng.normal(size=n)

    def fit():
        return sg.profile_kernel("y ~ x + s(t)", {"y": y, "x": x, "t": t}, groups=ids)

    with calls_of(screening, "fork_join") as rounds:
        found = fit()
    with mock.patch.object(bandwidth, "screened_errors", return_value=None):
        expected = fit()
    assert 2 <= sum(len(call[1]) for call in rounds[1:]) < bandwidth.N_CANDIDATES
    assert_allclose([found.bandwidth, *found.params], [expected.bandwidth, *expected.params], 1e-10)
    scores, exact = (next(iter(each.cv_scores.values())).score for each in (found, expected))
    assert scores.min() == pytest.approx(exact.min(), rel=1e-12)
    assert_allclose(scores, exact, rtol=2e-4)
