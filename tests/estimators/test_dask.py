import os
import pickle
import threading
from functools import partial

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import semigee as sg
from semigee._data.clustered import distributed, lockstep
from semigee._data.clustered.distributed import DaskDataset
from semigee._inference import score_tests
from tests.support import assert_same_fit, calls_of, panel

FORMULA = "y ~ x + site + s(t, knots=[0.3, 0.6])"


@pytest.fixture(scope="module")
def data():
    frame = panel(150).sample(frac=1, random_state=0).reset_index(drop=True)
    frame["site"] = np.where(frame.index < 25, "only here", frame.arm)
    frame.loc[[30, 200], "x"] = np.nan
    return frame.assign(count=np.round(np.exp(frame.y)), event=np.where(frame.y > 0.5, "yes", "no"))


def scattered(frame):
    """Clusters split across partitions, two of them empty, and a level in the first alone."""
    cuts = [0, 100, 100, 250, 400, len(frame), len(frame)]
    return dd.from_map(lambda a, b: frame[a:b], cuts[:-1], cuts[1:], meta=frame[:0])


@pytest.fixture(scope="module")
def cluster():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(**options) as workers, Client(workers, set_as_default=False) as client:
        yield client


@pytest.fixture
def client(cluster):
    with dask.config.set(scheduler=cluster), cluster.as_current():
        yield cluster


CASES = {
    "exchangeable": (FORMULA, {"cov": "exchangeable", "weights": "w"}),
    "ar1 counts": (
        FORMULA.replace("y", "count", 1),
        {"cov": "ar1", "time": "t", "family": "negative_binomial", "offset": "off"},
    ),
    "ar1 by position": (FORMULA, {"cov": "ar1", "se": "kc"}),
    "labels": (FORMULA.replace("y", "event", 1), {"cov": "exchangeable", "family": "binomial"}),
    "stationary": (FORMULA, {"cov": "stationary", "time": "visit"}),
    "arma11": (FORMULA, {"cov": "arma11", "time": "t"}),
    "chosen knots": ("y ~ x + s(t) + s(z, by=x, max_knots=2)", {"cov": "exchangeable"}),
    "p-spline": ("y ~ C(visit) + ps(z, by=arm)", {"cov": "exchangeable", "se": "md"}),
    "ill-conditioned": ("y ~ I(z + 2000) + I((z + 2000)**2)", {}),
}


def check(case, data):
    formula, options = CASES[case]
    local, remote = (sg.gee(formula, d, groups="id", **options) for d in (data, scattered(data)))
    assert_same_fit(remote, local, 1e-8)
    assert remote.summary() == local.summary()


@pytest.mark.parametrize("case", CASES)
def test_threads_give_the_in_memory_fit(data, case):
    check(case, data)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["exchangeable", "ar1 counts", "ar1 by position", "chosen knots"])
def test_worker_processes_give_the_in_memory_fit(data, client, case):
    check(case, data)


@pytest.mark.slow
def test_a_killed_worker_changes_nothing(data, client, monkeypatch):
    formula, options = CASES["ar1 counts"]
    original, passes, killed = DaskDataset.map, [], []

    def map_and_kill(self, function, *args):
        passes.append(function.__name__ == "pass_at_point")
        if sum(passes) == 3 and not killed:
            holder = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
            killed.append(client.run(os.getpid)[holder])
            os.kill(killed[0], 9)
        return original(self, function, *args)

    monkeypatch.setattr(DaskDataset, "map", map_and_kill)
    remote = sg.gee(formula, scattered(data), groups="id", **options)
    assert killed and killed[0] not in client.run(os.getpid).values()
    assert_same_fit(remote, sg.gee(formula, data, groups="id", **options), 1e-8)


def test_parquet_lazy_outputs_and_pickling(data, client, tmp_path):
    dd.from_pandas(data, 3).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    local, remote = (sg.gee(FORMULA, d, groups="id", cov="exchangeable") for d in (data, frame))
    for lazy, expected in [
        (remote.fittedvalues, local.fittedvalues),
        (remote.resid_pearson, local.resid_pearson),
        (remote.predict(frame), local.predict(data)),
        (local.predict(frame), local.predict(data)),
        (remote.predict_interval(frame), local.predict_interval(data)),
    ]:
        assert isinstance(lazy, dd.Series | dd.DataFrame)
        np.testing.assert_allclose(lazy.compute(), expected, atol=1e-8)
    np.testing.assert_allclose(remote.qic(), local.qic())
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(remote)).predict(data), local.predict(data), atol=1e-8
    )


EVENTS = "event ~ x + s(t, knots=[0.3, 0.6]) + s(z, knots=[0.5])"


def test_smooths_are_tested_when_asked_or_stored_and_in_lockstep(data):
    options = {"groups": "id", "family": "binomial", "cov": "exchangeable"}
    expected = sg.gee(EVENTS, data, **options).anova()
    with calls_of(score_tests, "score_test") as tests:
        asked, stored = (sg.gee(EVENTS, scattered(data), **options) for _ in range(2))
        assert not tests
    with calls_of(distributed, "_serve") as visits:
        pd.testing.assert_frame_equal(asked.anova(), expected, rtol=1e-6)
    # The four null fits go through the partitions together.
    assert sum(len(requests) == 4 for (requests,) in visits) >= 3
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(stored)).anova(), expected, rtol=1e-6)


def test_a_fit_visits_its_partitions_for_little_but_its_passes(data):
    with calls_of(distributed, "_serve") as visits:
        fit = sg.gee("y ~ x + s(t, knots=[0.5])", scattered(data), groups="id", cov="exchangeable")
    # The ids with the digests; the columns' sizes with the knots; two passes; the curve's mean.
    assert [len(requests) for (requests,) in visits] == [1, 2, 1, 1, 1]
    assert (fit.nobs, fit.n_groups) == (len(data.dropna(subset=["y", "x", "t"])), data.id.nunique())


def test_a_summary_outlives_its_client(data, cluster):
    options = {"groups": "id", "family": "binomial"}
    own = Client(cluster.scheduler.address, set_as_default=False)
    with own, dask.config.set(scheduler=own), own.as_current():
        fit = sg.gee(EVENTS, scattered(data), **options)
    assert "s(z)" in str(fit.summary())
    pd.testing.assert_frame_equal(fit.anova(), sg.gee(EVENTS, data, **options).anova(), rtol=1e-6)


def test_jobs_in_lockstep_survive_a_shared_lock_and_end_with_an_error():
    lock, batches = threading.Lock(), []

    def serve(requests):
        batches.append(sorted(requests))
        return [1 / each for each in requests]

    def locking(number):
        with lock:
            return lockstep.served(number, serve)

    assert lockstep.in_lockstep([partial(locking, 2), partial(locking, 4)], serve) == [0.5, 0.25]
    assert sorted(batches) == [[2], [4]]
    with pytest.raises(ZeroDivisionError):
        lockstep.in_lockstep([partial(lockstep.served, k, serve) for k in range(3)], serve)


def test_whole_clusters_skip_the_shuffle_and_are_checked(data):
    whole = dd.from_pandas(data.set_index("id").sort_index(), 4)
    assert_same_fit(
        sg.gee(FORMULA, whole, groups="id", shuffle=False), sg.gee(FORMULA, data, groups="id"), 1e-9
    )
    with pytest.raises(sg.DataError, match="several partitions"):
        sg.gee(FORMULA, scattered(data), groups="id", shuffle=False)


def test_sketched_quantiles_are_within_their_bound():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "id": np.arange(60_000) // 5,
            "t": rng.lognormal(size=60_000),
            "y": rng.normal(size=60_000),
        }
    )
    knots = sg.gee("y ~ s(t, knots=4)", dd.from_pandas(frame, 3), groups="id").knots["s(t)"]
    np.testing.assert_allclose(
        [(frame.t <= knot).mean() for knot in knots], [0.2, 0.4, 0.6, 0.8], atol=1 / 4000
    )


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda d: sg.gee("y ~ x", d, groups="id", se="bootstrap"), "bootstrap"),
        (
            lambda d: sg.gee("y ~ x", d, groups="id", time="t", variance="smooth"),
            "variance='smooth'",
        ),
        (lambda d: sg.gee("y ~ scale(x)", d, groups="id"), "scale"),
        (lambda d: sg.gee("y ~ x", d, groups=np.arange(5)), "groups"),
        (lambda d: sg.gee("y ~ x", d, groups="id").influence(), "influence"),
        (lambda d: sg.gee("y ~ x", d, groups="id").efficiency(), "efficiency"),
        (lambda d: sg.profile_wls("y ~ s(t)", d, groups="id"), "Dask"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(data, call, name):
    with pytest.raises(sg.UnsupportedError, match=name):
        call(scattered(data))


def test_fit_many_spreads_column_blocks(data, client):
    Y = data[["y"]].to_numpy() + np.random.default_rng(0).normal(size=(len(data), 11))
    design = sg.Design(data[["x"]], data.id, [sg.Smooth(data.t, 2)])
    for chunks in ((-1, 4), (200, 5)):
        remote = design.fit_many(da.from_array(Y, chunks), cov="exchangeable")
        np.testing.assert_array_equal(remote.bse, design.fit_many(Y, cov="exchangeable").bse)
