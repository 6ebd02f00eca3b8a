"""Candidates with one row for each cluster, as genotypes come."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

import semigee as sg
from semigee._inference import scan
from semigee._inference.scan import ByCluster, ByRow
from tests.support import calls_of, panel


@pytest.fixture(scope="module")
def data():
    return panel(150).assign(event=lambda d: d.y > 0.8)


def calls(n_rows=160, n_columns=70):
    return np.random.default_rng(0).binomial(2, 0.3, (n_rows, n_columns)).astype(np.int8)


@pytest.mark.parametrize("se", ["robust", "model"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + s(t, knots=2)", {"cov": "ar1", "time": "visit"}),
        ("event ~ x + ps(t)", {"family": "binomial", "cov": "exchangeable"}),
    ],
)
def test_it_is_the_scan_of_the_repeated_rows(data, formula, options, se):
    fit = sg.gee(formula, data, groups="id", **options)
    G, ids = calls(), np.random.default_rng(1).permutation(160)
    expected = fit.scan(G[np.argsort(ids)][data.id], se=se)
    for given in (G, np.asfortranarray(G), G.astype(np.float32), da.from_array(G, (50, 30))):
        found = fit.scan(given, groups=ids, se=se)
        assert_allclose(
            [found.statistic, found.estimate],
            [expected.statistic, expected.estimate],
            rtol=1e-6,
            atol=1e-9,
        )
        assert_allclose(found.pvalues, expected.pvalues, rtol=1e-6)


def test_tails_from_one_row_a_cluster_are_those_of_all_the_rows():
    data, rng = panel(2000), np.random.default_rng(3)
    G = rng.binomial(2, 0.3, (2000, 300)).astype(np.int8)
    # Some follow a covariate, and some the spread of the residuals, which the sandwich must see.
    G[:, :40] += (data.groupby("id").x.mean().to_numpy() > 0)[:, None]
    data = data.assign(y=data.y + 3 * G[data.id, 50:60].all(axis=1) * rng.normal(size=len(data)))
    spread = rng.normal(size=2000)[data.id] * G[data.id, 60] ** 2
    fit = sg.gee("y ~ x + t", data.assign(y=data.y + spread + 0.1 * G[data.id, 60]), groups="id")
    with calls_of(ByRow, "tail_pvalues") as by_row, calls_of(scan, "_with_spare_rows") as forms:
        found = fit.scan(G, groups=np.arange(2000))
    assert len(forms) == 2 and not any(call[1].size for call in by_row)
    assert_allclose(found.pvalues, fit.scan(G[data.id]).pvalues, rtol=1e-8)


def test_a_missing_call_gets_the_mean(data):
    fit = sg.gee("y ~ x", data, groups="id")
    G, ids = calls(150), np.arange(150)
    absent = np.random.default_rng(2).random(G.shape) < 0.05
    with_nan = np.where(absent, np.nan, G)
    expected = fit.scan(np.where(absent, np.nanmean(with_nan, axis=0), G), groups=ids).pvalues
    for given in (
        with_nan,
        np.where(absent, -127, G).astype(np.int8),
        np.ma.masked_array(G, absent),
    ):
        assert_allclose(fit.scan(given, groups=ids).pvalues, expected, rtol=1e-8)
    with pytest.warns(sg.DataWarning, match="add 1"):
        fit.scan(G - np.int8(1), groups=ids)


@pytest.mark.parametrize("n_clusters", [17, 512, 530, 1100])
def test_any_whole_numbers_of_one_byte_count_as_they_do_as_doubles(n_clusters):
    fit = sg.gee("y ~ x", panel(n_clusters), groups="id", se="kc")
    rng, ids = np.random.default_rng(n_clusters), np.arange(n_clusters)
    G = rng.integers([2, 3, 4, 128], size=(n_clusters, 4), dtype=np.int8)
    assert_allclose(
        fit.scan(G, groups=ids).statistic, fit.scan(1.0 * G, groups=ids).statistic, rtol=1e-9
    )


def test_ids_must_match(data):
    fit = sg.gee("y ~ x", data, groups="id")
    for ids, message in [
        (np.arange(160) + 5, "lacks 5"),
        (np.arange(160) // 2, "twice"),
        (np.arange(9), "each of the 160"),
    ]:
        with pytest.raises(sg.DataError, match=message):
            fit.scan(calls(), groups=ids)


def test_a_file_is_not_copied(data, tmp_path):
    fit = sg.gee("y ~ x", data, groups="id", threads=1)
    G = np.lib.format.open_memmap(tmp_path / "g.npy", "w+", np.int8, (20_000, 1000))
    G[:150] = calls(150, 1000)
    tracemalloc.start()
    found = fit.scan(G, groups=np.arange(len(G)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.isfinite(found.pvalues).all() and peak < G.nbytes / 4


def test_a_candidate_that_a_covariate_nearly_explains_has_the_tail_of_its_rows():
    data, rng = panel(300, 4, sizes=(4, 7)), np.random.default_rng(0)
    calls = rng.binomial(2, 0.4, (300, 3)).astype(np.int8)
    data["near"] = calls[data.id, 0] + 0.2 * rng.normal(size=len(data))
    data["y"] += calls[data.id, 0] + 0.3 * calls[data.id, 1]
    fit = sg.gee("y ~ near", data, groups="id")
    with calls_of(ByCluster, "_by_row") as handed_over:
        found = fit.scan(calls, groups=np.arange(300))
    assert [given.shape[1] for _, given in handed_over] == [1]
    assert_allclose(found.pvalues, fit.scan(calls[data.id]).pvalues, rtol=1e-8)
