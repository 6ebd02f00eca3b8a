"""Cross-validation of a bandwidth with all the folds at once, against one fold at a time."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

import semigee as sg
from semigee._engine.local import bandwidth
from semigee._engine.local.problem import LocalProblem
from tests.support import allowing, panel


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
