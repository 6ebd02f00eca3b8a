"""What a release stored opens in every later one, and gives the answers that it gave then."""

import gzip
import io
import pickle
import subprocess
import sys

import numpy as np
import pytest

import semigee as sg
from tests.storage import store

STORED = {
    f"{path.name.partition('.')[0]} {label}": entry
    for path in sorted(store.FOLDER.glob("*.pickle.gz"))
    for label, entry in pickle.loads(gzip.decompress(path.read_bytes())).items()
}

# The first release gave this test the degrees of freedom of another coefficient.
del STORED["format-1 no rows"][1]["wald"]


def assert_answers(opened, expected):
    found = store.answers(opened, store.new_rows())
    assert expected and expected.keys() <= found.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("label", STORED)
def test_a_stored_object_gives_its_answers(label):
    stored, expected = STORED[label]
    assert_answers(pickle.loads(stored), expected)


@pytest.mark.parametrize("label", ["format-1 no rows", "format-2 no rows"])
def test_it_opens_in_a_process_that_has_not_imported_the_package(label):
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).summary())"
    ended = subprocess.run(
        [sys.executable, "-X", "utf8", "-c", script], input=STORED[label][0], capture_output=True
    )
    assert (
        ended.stdout.decode().splitlines() == pickle.loads(STORED[label][0]).summary().splitlines()
    )


def test_the_first_stored_fits():
    entries = pickle.loads((store.FOLDER / "format-1-fits.pickle").read_bytes())
    for name, stored, new, expected, errors in entries:
        np.testing.assert_allclose(stored.forecast(new)["mean"], expected, err_msg=name)
        np.testing.assert_allclose(stored.tidy(se="kc")["se"], errors, rtol=1e-6, err_msg=name)
        assert "Converged:       yes" in stored.summary()


def test_a_stored_fit_without_rows_keeps_its_tests():
    fit = pickle.loads(STORED["format-1 no rows"][0])
    assert fit.wald_test("arm[T.c] = 0").pvalue == pytest.approx(fit.pvalues["arm[T.c]"])
    assert np.isfinite(fit.anova().pvalue).all() and "Wald tests" in fit.summary()


@pytest.mark.parametrize("label", STORED)
def test_what_is_stored_today_is_plain_data(label):
    class Plain(pickle.Unpickler):
        def find_class(self, module, name):
            ours = (module, name) == ("semigee", "load_stored")
            assert ours or module.partition(".")[0] in ("numpy", "pandas", "builtins", "datetime")
            return super().find_class(module, name)

    stored, expected = STORED[label]
    assert_answers(Plain(io.BytesIO(pickle.dumps(pickle.loads(stored)))).load(), expected)


def test_a_later_format_is_refused_by_name():
    with pytest.raises(sg.SemigeeError, match="later version"):
        sg.load_stored(4, {"records": []})
