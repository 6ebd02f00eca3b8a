"""Threads and progress bars. Threads belong to one call, so forking and nesting are safe."""

from __future__ import annotations

import _thread
import contextlib
import functools
import math
import os
import queue
import sys
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from typing import Any, TypeVar

from semigee._base.options import whole

Item = TypeVar("Item")
Result = TypeVar("Result")

# Below this many rows, starting a thread costs more than it saves.
THREADED_ROWS = 50_000
BLOCK_ROWS = 1 << 17
# Work is cut into calls of the core with about this many vector operations, a few tenths of a
# second, because Ctrl-C is felt only between them.
TASK_OPERATIONS = 2e9

CGROUPS = "/sys/fs/cgroup"


def thread_count(threads: int | None) -> int:
    """By default the cores that this process may use, by affinity, quota and OMP_NUM_THREADS."""
    if threads is not None:
        return whole("threads", threads, 1, 1024)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    limits = (cores or 1, cpu_quota(CGROUPS), int(asked) if asked.isdecimal() else 0)
    return min(limit for limit in limits if limit > 0)


@functools.cache
def cpu_quota(root: str) -> int:
    """The cores that a container's control groups allow, rounded up; 0 if they set no limit."""

    def words(*path: str) -> list[str]:
        try:
            with open(os.path.join(*path), encoding="ascii", errors="replace") as file:
                return file.read().split()
        except OSError:
            return []

    own = next((line[3:] for line in words("/proc/self/cgroup") if line.startswith("0::")), "/")
    steps = own.strip("/").split("/")
    found = [words(root, *steps[:depth], "cpu.max") for depth in range(len(steps) + 1)]
    found.append(words(root, "cpu", "cpu.cfs_quota_us") + words(root, "cpu", "cpu.cfs_period_us"))
    quotas = [
        math.ceil(int(pair[0]) / int(pair[1]))
        for pair in found
        if len(pair) == 2 and "".join(pair).isdecimal() and int(pair[1])
    ]
    return min(quotas, default=0)


@functools.cache
def _blas_libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _OneBlasThread(contextlib.ContextDecorator):
    """Holds BLAS to one thread. The setting belongs to the process, so calls that overlap share
    one hold, and the last to finish restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._counts = [(each, each.get_num_threads()) for each in _blas_libraries()]
                for library, _ in self._counts:
                    library.set_num_threads(1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            for library, count in () if self._users else self._counts:
                library.set_num_threads(count)


ONE_BLAS_THREAD = _OneBlasThread()


def blas_for(width: int, rows: int = 0) -> contextlib.AbstractContextManager[None]:
    """For algebra on matrices of this size, between passes over this many rows. NumPy and SciPy
    each bring a BLAS, whose idle threads spin against each other's and ours, so that threads pay
    only for very large matrices."""
    is_held = (width > 48 or rows >= THREADED_ROWS) and width < 1500
    return ONE_BLAS_THREAD if is_held else contextlib.nullcontext()


def in_order(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int | None
) -> Iterator[Result]:
    """Maps on threads, of which the caller's is one. Only a few results for each thread wait to be
    taken, so that memory is bounded."""
    count = min(thread_count(threads), len(items)) if len(items) > 1 else 1
    if count == 1:
        yield from map(function, items)
        return
    jobs = queue.SimpleQueue[tuple[Future[Result], Item] | None]()
    pending = deque[Future[Result]]()

    def run(future: Future[Result], item: Item) -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(function(item))
            except BaseException as error:
                future.set_exception(error)
                if isinstance(error, KeyboardInterrupt):
                    raise

    def assist() -> None:
        while job := jobs.get():
            run(*job)

    def next_result() -> Result:
        with contextlib.suppress(queue.Empty):
            while not pending[0].done() and (job := jobs.get_nowait()):
                run(*job)
        result = pending[0].result()
        pending.popleft()
        return result

    def finish() -> None:
        running = [future for future in pending if not future.cancel()]
        for _ in range(count - 1):
            jobs.put(None)
        wait(running)

    # A traceback can keep this generator open until exit, when it is too late to wait for threads.
    finish_once = weakref.finalize(assist, finish)
    try:
        # `Thread.start` would wait until the thread runs, which can take longer than a job.
        for _ in range(count - 1):
            _thread.start_new_thread(assist, ())
        for item in items:
            pending.append(Future())
            jobs.put((pending[-1], item))
            if len(pending) > 4 * count:
                yield next_result()
        while pending:
            yield next_result()
    finally:
        finish_once()


def fork_join(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int | None
) -> list[Result]:
    """All the results at once. Each thread, the caller's among them, takes the next item."""
    count = min(thread_count(threads), len(items)) if len(items) > 1 else 1
    if count == 1:
        return list(map(function, items))
    results: list[Any] = [None] * len(items)
    errors: dict[int, BaseException] = {}
    left = deque(range(len(items)))

    def work() -> None:
        while True:
            try:
                place = left.popleft()
            except IndexError:
                return
            try:
                results[place] = function(items[place])
            except BaseException as error:
                left.clear()
                errors[place] = error

    def assist(busy: threading.Lock) -> None:
        with busy:
            work()

    # A helper that starts late finds nothing left, and is not waited for.
    locks = [threading.Lock() for _ in range(count - 1)]
    try:
        for lock in locks:
            _thread.start_new_thread(assist, (lock,))
        work()
    finally:
        left.clear()
        for lock in locks:
            with lock:
                pass
    if errors:
        stops = [each for each in errors.values() if isinstance(each, KeyboardInterrupt)]
        raise stops[0] if stops else errors[min(errors)]
    return results


def by_block(function: Callable[[slice], Result], rows: int, threads: int | None) -> list[Result]:
    """Maps over blocks of rows, which depend on their number alone."""
    if rows <= BLOCK_ROWS:
        return [function(slice(0, rows))]
    # Equal blocks, and an even number of them, so that two threads finish together.
    count = 2 * math.ceil(rows / (2 * BLOCK_ROWS))
    return fork_join(function, slices(rows, math.ceil(rows / count)), threads_for(rows, threads))


def threads_for(rows: int, threads: int | None) -> int | None:
    """One thread for small work."""
    return threads if rows >= THREADED_ROWS else 1


def slices(total: int, size: int) -> list[slice]:
    """Consecutive blocks of at most `size`."""
    size = max(size, 1)
    return [slice(first, min(first + size, total)) for first in range(0, total, size)]


def with_progress(
    items: Iterable[Item],
    label: str,
    total: int,
    progress: bool | None,
    size: Callable[[Item], int] = lambda _: 1,
) -> Iterable[Item]:
    """Shows a bar: if `progress` is None, after a second and only in a terminal or notebook.
    `size` gives each item's part of the total."""
    if progress is None:
        terminal = getattr(sys.stderr, "isatty", None)
        if not ("ipykernel" in sys.modules or (terminal and terminal())):
            return items
    elif not progress:
        return items
    from tqdm.auto import tqdm

    def counted() -> Iterator[Item]:
        with tqdm(desc=label, total=total, leave=False, delay=0 if progress else 1) as bar:
            for item in items:
                yield item
                bar.update(size(item))

    return counted()
