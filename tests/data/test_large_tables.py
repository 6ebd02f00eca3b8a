"""Tables of many rows are checked, copied and sorted in blocks."""

import numpy as np
import pandas as pd
import pytest

import semigee as sg
from semigee._data.columns.column import are_ordinary
from semigee._terms import curve
from tests.support import calls_of

N_ROWS = 140_001
FORMULA = "y ~ u + v + g + s(t, knots=3)"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    found = pd.DataFrame(rng.random((N_ROWS, 4)), columns=[*"uvty"])
    # The last level comes only in the last rows.
    return found.assign(id=found.index // 7, g=pd.Categorical(found.index * 3 // N_ROWS, range(5)))


@pytest.mark.parametrize("n", [1, 3, 4, 9, 64])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e100, -1e200])
def test_no_strange_value_passes_for_ordinary(n, value):
    assert are_ordinary(np.full(n, -1e90))
    assert not any(are_ordinary(np.where(np.arange(n) == k, value, 1.0)) for k in range(n))


@pytest.mark.parametrize("ids", ["numbers", "text", "categories"])
def test_shuffled_rows_give_the_fit_of_sorted_ones(data, ids):
    with calls_of(curve, "_totals") as passes:
        expected = sg.gee(FORMULA, data, groups="id", cov="exchangeable")
    assert not passes and expected.names[-2:] == ["g[T.1]", "g[T.2]"]
    shuffled = data.sample(frac=1, random_state=0)
    labels = {
        "numbers": shuffled.id,
        "text": "p" + shuffled.id.astype(str),
        "categories": pd.Categorical(2 * shuffled.id, np.arange(50_000)[::-1]),
    }
    found = sg.gee(FORMULA, shuffled.assign(id=labels[ids]), groups="id", cov="exchangeable")
    assert found.n_groups == expected.n_groups == data.id.nunique()
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy(), rtol=1e-8)
    np.testing.assert_allclose(found.resid, expected.resid[shuffled.index], atol=1e-10)
    assert abs(found.predict_terms()["s(t)"].mean()) < 1e-12


def test_a_model_with_no_linear_column_can_be_shuffled(data):
    fits = (sg.gee("y ~ s(t, knots=1)", each, groups="id") for each in (data, data[::-1]))
    np.testing.assert_allclose(*(fit.bse for fit in fits))


def test_ids_that_fall_only_near_the_end_are_still_sorted(data):
    late = data.assign(id=data.id.mask(data.index >= N_ROWS - 3, 5))
    assert sg.gee("y ~ u", late, groups="id").n_groups == late.id.nunique()


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_the_last_entry_of_a_matrix_is_checked(data, value):
    x = data[["u", "v"]].to_numpy().copy(order="C")
    x[-1, -1] = value
    if np.isnan(value):
        assert sg.Design(x, data.id).fit(data.y).nobs == N_ROWS - 1
        return
    with pytest.raises(sg.DataError, match=f"inf in row {N_ROWS - 1}"):
        sg.Design(x, data.id)
