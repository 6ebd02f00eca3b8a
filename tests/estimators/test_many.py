import signal
import subprocess
import sys

import numpy as np
import pytest
from scipy import special

import semigee as sg
from semigee._data.columns.table import Table
from semigee._estimators.batch.fitting import BatchFitter
from tests.support import allowing, calls_of, panel


@pytest.fixture(scope="module")
def data():
    return panel(80).sample(frac=1, random_state=0)


def design_of(data, **smooth):
    smooths = [sg.Smooth(data.z, **(smooth or {"knots": [0.3, 0.6]}))]
    return sg.Design(
        data[["x", "t"]], data.id, smooths, data.t, weights=data.w, offset=data.off / 10
    )


def responses(data, family, gaps):
    rng = np.random.default_rng(1)
    latent = data[["y"]].to_numpy() + rng.normal(size=(len(data), 4)) / 2
    Y = {"gaussian": latent, "binomial": 1.0 * (latent > 0.5)}.get(
        family, np.ceil(np.exp(latent / 2 + 1))
    )
    inner = ((data.z > data.z.min()) & (data.z < data.z.max())).to_numpy()[:, None]
    return np.where(gaps & inner & (rng.random(Y.shape) < [0, 0.1, 0.2, 0.3]), np.nan, Y)


def assert_columns_match(design, Y, in_core=None, **options):
    with calls_of(BatchFitter, "_one_by_one") as alone:
        batch = design.fit_many(Y, tests=True, **options)
    assert in_core is None or len(alone) == (0 if in_core else Y.shape[1])
    assert not batch.status.any()
    for k, y in enumerate(Y.T):
        with allowing(sg.BoundaryWarning):
            fit = design.fit(y, **options)
        # With missing responses, the batch still centres its smooths over the design's rows.
        own = slice(int(np.isnan(y).any()), None)
        table = fit.tidy()[["estimate", "se", "df", "pvalue"]].to_numpy().T
        np.testing.assert_allclose(
            np.array([batch.params[k], batch.bse[k], batch.df[k], batch.pvalues[k]])[:, own],
            table[:, own],
            rtol=2e-6,
            atol=1e-9,
        )
        tests = fit.anova().loc[list(batch.tests)]
        np.testing.assert_allclose(
            [batch.test_statistics[k], batch.test_pvalues[k]],
            [tests["statistic"], tests["pvalue"]],
            rtol=2e-6,
        )
        assert (batch.nobs[k], batch.n_groups[k], batch.scale[k]) == pytest.approx(
            (fit.nobs, fit.n_groups, fit.scale)
        )
        if fit.cov.name in ("ar1", "exchangeable"):
            assert batch.correlation[k] == pytest.approx(fit.cov.rho, abs=1e-7)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("cov", ["independence", "exchangeable", "ar1"])
@pytest.mark.parametrize(
    "family",
    [
        "gaussian",
        "binomial",
        "poisson",
        "negative_binomial",
        "gamma",
        "inverse_gaussian",
        "tweedie",
    ],
)
def test_each_column_is_its_own_fit(data, family, cov, gaps):
    link = "log" if family in ("gamma", "inverse_gaussian") else None
    assert_columns_match(
        design_of(data),
        responses(data, family, gaps),
        family=family,
        link=link,
        cov=cov,
        in_core=True,
    )


@pytest.mark.parametrize("se", ["model", "kc", "md", "jackknife"])
def test_corrections(data, se):
    assert_columns_match(
        design_of(data),
        responses(data, "poisson", True),
        family="poisson",
        cov="exchangeable",
        se=se,
    )


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    "cov",
    [
        "arma11",
        sg.cov.RSM(1, 1, 1, 1),
        sg.cov.Mixture([sg.cov.AR1(0.5), "independence"], [0.5, 0.5]),
    ],
    ids=["ql", "rsm", "dense"],
)
def test_other_covariances(data, cov, gaps):
    assert_columns_match(design_of(data), responses(data, "gaussian", gaps), cov=cov)


@pytest.mark.parametrize("smooth", [{"knots": "cv"}, {"penalized": True}], ids=str)
def test_smoothness_chosen_for_each_column(data, smooth):
    assert_columns_match(
        design_of(data, **smooth), responses(data, "gaussian", False), cov="exchangeable"
    )


@pytest.mark.parametrize(
    "smooth", [{"knots": 2}, {"knots": "cv"}], ids=["in the core", "one by one"]
)
def test_a_failed_column_gets_a_status(data, smooth):
    good, design = responses(data, "binomial", False)[:, 0], design_of(data, **smooth)
    columns = {
        "bad response": [good * 2, np.where(good, np.inf, 0)],
        "too few rows": [good * np.nan, np.where(np.arange(len(good)) < 3, good, np.nan)],
        "separation": [1.0 * (data.x > 0.5), 0 * good],
        "converged": [good],
    }
    batch = design.fit_many(
        np.column_stack([y for ys in columns.values() for y in ys]),
        family="binomial",
        cov="exchangeable",
    )
    assert [sg.Batch.STATUS[code] for code in batch.status] == [
        name for name, ys in columns.items() for _ in ys
    ]
    assert np.isnan(batch.params[:-1]).all() and np.isnan(batch.pvalues[:-1]).all()
    np.testing.assert_allclose(
        batch.params[-1], design.fit(good, family="binomial", cov="exchangeable").params, rtol=1e-6
    )
    assert (
        sg.Batch.STATUS[design.fit_many(good, family="binomial", max_iter=2).status[0]]
        == "iteration limit"
    )


def test_faults_of_the_design_are_errors(data):
    with pytest.raises(sg.CollinearityError, match="'z'"):
        sg.Design(data[["z"]], data.id, [sg.Smooth(data.z, 2)]).fit_many(data[["y"]])
    with pytest.raises(sg.DataError, match="rows x responses"):
        design_of(data).fit_many(responses(data, "gaussian", False).T)


def test_blocks_threads_files_and_starts_change_nothing(data, tmp_path, monkeypatch):
    from semigee._estimators.batch import entry as many

    Y = 1.0 * (
        np.random.default_rng(0).random((len(data), 50)) < special.expit(data[["x"]].to_numpy())
    )
    design, options = design_of(data), {"family": "binomial", "cov": "exchangeable"}
    whole = design.fit_many(Y, threads=1, **options)
    np.save(tmp_path / "Y.npy", Y.astype(np.int8))
    monkeypatch.setattr(many, "TASK_CELLS", 2 * len(data))
    monkeypatch.setattr(many, "SLAB_CELLS", 1)
    pieces = design.fit_many(np.load(tmp_path / "Y.npy", mmap_mode="r"), threads=3, **options)
    assert np.array_equal(whole.params, pieces.params) and np.array_equal(whole.bse, pieces.bse)
    warm = design.fit_many(Y, start={"x": 1.0}, **options)
    np.testing.assert_allclose(warm.params, whole.params, atol=1e-6)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_an_interrupt_stops_a_batch_that_would_take_hours():
    script = """
import numpy as np, semigee as sg
rng = np.random.default_rng(0)
y = rng.random(4000) < 0.5
design = sg.Design(rng.normal(size=4000), np.arange(4000) // 4)
design.fit_many(np.broadcast_to(y[:, None], (4000, 10**8)), family="binomial", progress=True)
"""
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as process:
        try:
            process.stderr.read(200)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


@pytest.mark.parametrize("cov", ["exchangeable", "arma11"])
def test_a_formula_for_the_columns_of_a_table(data, cov):
    data, options = (
        data.assign(holes=data.e.mask(data.z < 0.1)),
        {"groups": "id", "time": "t", "cov": cov},
    )
    right = "~ arm * x + offset(off)"
    table = sg.gee_many(right, data, ["y", "holes"], **options).set_index(["response", "term"])
    for name in ("y", "holes"):
        expected = sg.gee(name + right, data, **options).tidy()[["estimate", "se", "pvalue"]]
        np.testing.assert_allclose(
            table.loc[name].loc[expected.index, list(expected)], expected, rtol=1e-6
        )


def test_a_wide_frame_reads_as_its_columns_do(data):
    columns = {f"y{k}": (data.y + k * data.x).mask(data.z < k / 50) for k in range(12)}
    wide, names = data.assign(**columns), list(columns)[::-1]
    found, expected = (
        sg.gee_many("~ x", each, names, groups="id") for each in (wide, dict(wide.items()))
    )
    assert found.equals(expected)
    with allowing(sg.SemigeeWarning):
        spoiled = sg.gee_many("~ x", wide.assign(y3=np.inf), names, groups="id")
    assert set(spoiled.response[spoiled.estimate.isna()]) == {"y3"}
    with pytest.raises(sg.DataError, match="several columns named 'y3'"):
        sg.gee_many("~ x", wide[[*wide, "y3"]], names, groups="id")


def test_a_wide_frame_of_counts_is_read_in_one_step(data):
    rng = np.random.default_rng(0)
    types = ["int64", "uint8", "int32", "uint64", "float64"] * 3
    columns = {f"y{k}": rng.poisson(4, len(data)).astype(each) for k, each in enumerate(types)}
    wide = data.assign(**columns)
    assert Table(wide).floats(list(columns)) is not None
    found, expected = (
        sg.gee_many("~ x", each, list(columns), groups="id", family="poisson")
        for each in (wide, dict(wide.items()))
    )
    assert found.equals(expected)


@pytest.mark.parametrize("se", ["robust", "jackknife"])
def test_with_missing_responses_the_intercept_is_centred_over_the_design(data, se):
    y, design = (
        data.y.mask(data.z < 0.3),
        sg.Design(data[["x"]], data.id, [sg.Smooth(data.t, [0.5])]),
    )
    fit = sg.gee("y ~ x + s(t, knots=[0.5])", data.assign(y=y), groups="id", se=se)
    with allowing(sg.ExtrapolationWarning):
        level = fit.marginal_means(at={"x": 0}, data=data, covariates="fixed").tidy()
    batch = design.fit_many(y.to_frame(), se=se)
    np.testing.assert_allclose(
        [batch.params[0, 0], batch.bse[0, 0]], level.loc[0, ["estimate", "se"]], rtol=1e-4
    )


@pytest.mark.parametrize(("n_clusters", "carriers"), [(500, 10), (10, 5)])
def test_a_batch_says_when_few_clusters_inform_a_coefficient(n_clusters, carriers):
    ids = np.arange(3 * n_clusters) // 3
    design = sg.Design(1.0 * (ids < carriers), ids, names=["rare"])
    responses = np.random.default_rng(0).normal(size=(len(ids), 2))
    with pytest.warns(sg.InferenceWarning, match="'rare'.*effective degrees of freedom"):
        design.fit_many(responses)
    assert design.fit_many(responses, se="kc").df[0, 1] < 12
