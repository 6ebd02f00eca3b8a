"""Limits hold before the memory is taken, Ctrl-C is felt, and other software is left as it was."""

import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import semigee as sg
from semigee._base import threads as _parallel
from tests.support import panel

on_linux = pytest.mark.skipif(
    sys.platform != "linux" or "LD_PRELOAD" in os.environ,
    reason="needs Linux, and no sanitizer",
)
SETUP = """
import resource, warnings, numpy as np, semigee as sg
resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
warnings.simplefilter("ignore")
def frame(n, m):
    rng = np.random.default_rng(0)
    ids, t = np.divmod(np.arange(n * m), m)
    return dict(zip("xyz", rng.random((3, n * m))), id=ids, t=t)
"""
TOO_LARGE = [
    "sg.gee('y ~ bs(z, df=5000)', frame(20000, 5), groups='id')",
    "sg.gee('y ~ poly(z, 100):poly(x, 100)', frame(20000, 5), groups='id')",
    "sg.gee('y ~ ps(z, knots=200)', frame(5000, 4), groups='id', folds=4000)",
    "sg.mean_covariance('y ~ x', frame(190, 1000), groups='id', time='t')",
    "sg.gee('y ~ x', d := frame(190, 1000), groups='id', time=d['z'].argsort(), cov='stationary')",
    "sg.gee('y ~ bs(z, df=200)', frame(2000, 5), groups='id', se='bootstrap', n_boot=10**6).bse",
]
JUST_BELOW = [
    "sg.gee('y ~ ps(z, knots=200)', frame(2000, 4), groups='id', folds=1100, progress=False)",
    "sg.mean_covariance('y ~ x', frame(3900, 100), groups='id', time='t', max_iter=2)",
    "sg.gee('y ~ x', frame(190, 400), groups='id', time='t', cov='stationary')",
]
LONG = [
    "sg.gee('y ~ s(z, knots=196)', frame(200, 200), groups='id', se='kc').tidy()",
    "sg.gee('y ~ s(z, knots=50)', frame(20000, 5), groups='id', se='bootstrap', n_boot=10**5).bse",
    "sg.Design((d := frame(20000, 5))['x'], d['id']).fit_many(np.broadcast_to(d['y'][:, None], "
    "(10**5, 10**5)))",
    "sg.profile_kernel('I(y > .5) ~ x + s(z)', frame(10**5, 5), groups='id', family='binomial')",
    "sg.gee('y ~ x', frame(3 * 10**5, 5), groups='id', time='z', cov='rsm')",
]


def start(code):
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "2"}
    return subprocess.Popen(
        [sys.executable, "-c", SETUP + code],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=environment,
    )


@on_linux
@pytest.mark.parametrize("call", TOO_LARGE)
def test_a_request_past_a_limit_is_refused_within_4_gb(call):
    assert "LimitError" in start(call).communicate()[1].splitlines()[-1]


@on_linux
@pytest.mark.slow
@pytest.mark.parametrize("call", JUST_BELOW)
def test_a_request_below_the_limits_runs_within_4_gb(call):
    output, errors = start(f"print(np.isfinite({call}.estimates).all())").communicate()
    assert output == "True\n", errors


@on_linux
@pytest.mark.slow
@pytest.mark.parametrize("call", LONG)
def test_ctrl_c_is_felt_within_two_seconds_of_work(call):
    """Counts the processor time of the busiest thread's share, so that a busy machine does not fail
    it."""
    child = start(
        f"import time\nprint(flush=True)\ntry:\n    while True: {call}\nexcept "
        "KeyboardInterrupt:\n    print(time.process_time())"
    )
    child.stdout.readline()
    time.sleep(3)
    with open(f"/proc/{child.pid}/stat") as file:
        before = sum(map(int, file.read().split()[13:15])) / os.sysconf("SC_CLK_TCK")
    child.send_signal(signal.SIGINT)
    assert float(child.communicate()[0]) - before < 2 * _parallel.thread_count(None)


def test_overlapping_batches_restore_the_threads_of_blas():
    rng = np.random.default_rng(0)
    design = sg.Design(rng.normal(size=(2000, 150)), np.arange(2000) // 2)
    with threadpool_limits(2, user_api="blas"):
        before = [each["num_threads"] for each in threadpool_info()]
        calls = [
            threading.Thread(target=design.fit_many, args=[rng.normal(size=(2000, count))])
            for count in (8, 16, 32)
        ]
        for call in calls:
            call.start()
        for call in calls:
            call.join()
        assert [each["num_threads"] for each in threadpool_info()] == before


def test_the_default_threads_follow_the_environment(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    (tmp_path / "cpu.max").write_text("250000 100000")
    monkeypatch.setattr(_parallel, "CGROUPS", str(tmp_path))
    assert _parallel.thread_count(None) == 3
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert (_parallel.thread_count(None), _parallel.thread_count(5)) == (2, 5)


def test_default_integers_of_32_bits(monkeypatch):
    """As NumPy 1.26 has them on Windows."""
    data = panel(300, sizes=(2, 5))

    def narrowed(function):
        def call(*args, **options):
            found = function(*args, **options)
            given = "dtype" in options or any(isinstance(a, np.ndarray | type) for a in args)
            return found.astype(np.int32) if found.dtype == np.int64 and not given else found

        return call

    for name in ("arange", "array", "full"):
        monkeypatch.setattr(np, name, narrowed(getattr(np, name)))
    fit = sg.gee("y ~ arm + s(t)", data, groups="id", time="visit", cov="unstructured", se="kc")
    found = [
        fit.anova(),
        fit.tidy(se="jackknife").se,
        fit.tidy(se="bootstrap").se,
        fit.forecast(data[1::2], data[::2]),
        fit.variogram(),
        fit.smooth(simultaneous=True),
    ]
    assert "Converged" in fit.summary() and all(
        np.isfinite(each.to_numpy()).all() for each in found
    )
