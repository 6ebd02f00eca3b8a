"""The threads that share a call's work."""

import subprocess
import sys
import threading
import time

import pytest

from semigee._base.threads import fork_join, in_order


@pytest.mark.parametrize("mapper", [in_order, fork_join])
def test_results_keep_their_order_and_come_from_both_threads(mapper):
    meeting = threading.Barrier(2, timeout=30)

    def job(k):
        if k < 2:
            meeting.wait()
        return k, threading.get_ident()

    places, threads = zip(*mapper(job, range(50), 2))
    assert places == tuple(range(50))
    assert len(set(threads)) == 2


def test_no_job_runs_on_after_an_error():
    started, ended = [], []

    def job(k):
        started.append(k)
        time.sleep(0.01 * (k > 0))
        ended.append(k)
        return 1 / k

    with pytest.raises(ZeroDivisionError):
        fork_join(job, range(10_000), 2)
    assert sorted(started) == sorted(ended)
    assert len(started) < 10_000


def test_the_error_is_that_of_the_first_item_whichever_thread_is_quicker():
    second_has_failed = threading.Event()

    def job(k):
        if k == 0:
            second_has_failed.wait(30)
        second_has_failed.set()
        raise LookupError(k)

    with pytest.raises(LookupError, match="0"):
        fork_join(job, range(2), 2)


def test_python_exits_after_an_error_in_what_takes_the_results():
    script = """
import time
from semigee._base.threads import in_order
def take():
    results = in_order(time.sleep, [0.05] + [0.3] * 100, 3)
    next(results)
    raise SystemError
take()
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60)
    assert ended.stderr.strip().endswith(b"SystemError")
