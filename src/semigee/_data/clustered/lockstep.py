"""Lets independent jobs share their passes over partitions, which are dear to schedule and read."""

from __future__ import annotations

import contextvars
import queue
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from typing import Any, TypeAlias, TypeVar

Result = TypeVar("Result")
Serve: TypeAlias = Callable[[list[Any]], list[Any]]

# A job that asks for nothing in this many seconds may be waiting for a lock of one that has asked.
PATIENCE = 0.5

_ASK = contextvars.ContextVar[Callable[[Any], Any] | None]("ask", default=None)


def served(request: Any, serve: Serve) -> Any:
    """The answer to one request: at once, or within `in_lockstep` along with the other jobs'."""
    ask = _ASK.get()
    return ask(request) if ask else serve([request])[0]


def in_lockstep(jobs: Sequence[Callable[[], Result]], serve: Serve) -> list[Result]:
    """Each job gets a thread. Once all have asked for something, this thread serves them."""
    # A request with the future of its answer, or None from a job that has ended.
    messages = queue.SimpleQueue[tuple[Any, Future[Any]] | None]()
    abandoned = Future[Any]()

    def ask(request: Any) -> Any:
        answer = Future[Any]()
        messages.put((request, answer))
        return next(as_completed([answer, abandoned])).result()

    def run(job: Callable[[], Result]) -> Result:
        _ASK.set(ask)
        try:
            return job()
        finally:
            messages.put(None)

    with ThreadPoolExecutor(max(len(jobs), 1)) as pool:
        try:
            futures = [pool.submit(contextvars.copy_context().run, run, job) for job in jobs]
            working = len(jobs)
            while working:
                waiting = list[tuple[Any, Future[Any]]]()
                while len(waiting) < working:
                    try:
                        message = messages.get(timeout=PATIENCE if waiting else None)
                    except queue.Empty:
                        break
                    working -= message is None
                    waiting += [message] if message else []
                answers = serve([request for request, _ in waiting]) if waiting else []
                for (_, future), answer in zip(waiting, answers):
                    future.set_result(answer)
        except BaseException as error:
            abandoned.set_exception(error)
            raise
    return [each.result() for each in futures]
