"""Rows on Dask: each partition is persisted once, and is then only mapped over."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any, TypeVar, cast

import dask
import numpy as np

from semigee._base.errors import DataError, UnsupportedError
from semigee._base.types import Array, Indices
from semigee._data.clustered.dataset import DIGESTS, ClusterFacts, Dataset
from semigee._data.clustered.lockstep import in_lockstep, served
from semigee._data.clustered.rows import Rows

Result = TypeVar("Result")
CLIENT_CLOSED = "This needs the rows, but the Dask client that held them is closed. Fit again."


class Call:
    """A function and its arguments, hidden from Dask's search for collections within them."""

    def __init__(self, function: Callable[..., Any], args: Sequence[Any]) -> None:
        self.function = function
        self.args = args


def _run(call: Call, part: Any, *last: Any) -> Any:
    return call.function(part, *call.args, *last)


def tasks(
    parts: Sequence[Any],
    function: Callable[..., Any],
    *args: Any,
    each: Sequence[Any] | None = None,
) -> list[Any]:
    """A delayed call on each part. The arguments travel once."""
    call = dask.delayed(Call(function, args), traverse=False)
    run = dask.delayed(_run)
    return [run(call, part, *(each[k : k + 1] if each else ())) for k, part in enumerate(parts)]


def _held(part: Any) -> Any:
    """What a persisted part holds: its rows, or a client's future of them."""
    return next(iter(part.dask.values()), None)


def _client_of(parts: Sequence[Any]) -> Any:
    """None if the parts are held by this process."""
    return getattr(_held(parts[0]), "client", None)


def _require_client(parts: Sequence[Any]) -> None:
    if getattr(_client_of(parts), "status", "running") != "running":
        raise UnsupportedError(CLIENT_CLOSED)


def _run_all(part: Any, calls: Sequence[Call]) -> list[Any]:
    return [_run(call, part) for call in calls]


def _visit(visits: list[tuple[Sequence[Any], list[Call]]]) -> Any:
    """A client is handed the tasks themselves, since a graph would add a third to a short visit."""
    client = _client_of(visits[0][0])
    if client is None:
        return dask.compute(*(tasks(parts, _run_all, calls) for parts, calls in visits))
    futures = [
        client.map(
            _run, [Call(_run_all, [calls])] * len(parts), list(map(_held, parts)), pure=False
        )
        for parts, calls in visits
    ]
    return client.gather(futures)


def _serve(requests: list[tuple[Sequence[Any], Call]]) -> list[list[Any]]:
    """Each call on each of its parts. The calls on the same parts visit them once."""
    groups = dict[int, list[int]]()
    for k, (parts, _) in enumerate(requests):
        groups.setdefault(id(parts), []).append(k)
    parts = requests[0][0]
    _require_client(parts)
    visits = [(requests[own[0]][0], [requests[k][1] for k in own]) for own in groups.values()]
    try:
        found = _visit(visits)
    except CancelledError as error:
        raise UnsupportedError(CLIENT_CLOSED) from error
    except Exception:
        _require_client(parts)
        raise
    answers = {
        k: list(own)
        for group, by_part in zip(groups.values(), found)
        for k, own in zip(group, zip(*by_part))
    }
    return [answers[k] for k in range(len(requests))]


def _with_digests(part: Any, call: Call, digests: Sequence[Call]) -> tuple[Any, list[Any]]:
    return _run(call, part), _run_all(part, digests)


def _map_there(
    parts: Sequence[Any], known: dict[Any, list[Any]], function: Callable[..., Result], *args: Any
) -> list[Result]:
    """A visit for the ids, or for one of the `DIGESTS`, finds all those. They are then `known`."""
    if function in known:
        return known[function]
    call, wanted = Call(function, args), [each for each in DIGESTS if each not in known]
    if function not in (_ids, *wanted):
        return cast(list[Result], served((parts, call), _serve))
    both = Call(_with_digests, (call, [Call(each, ()) for each in wanted]))
    found, digests = zip(*served((parts, both), _serve))
    known.update(zip(wanted, map(list, zip(*digests))))
    return list(found)


class DaskDataset(Dataset):
    """`source` is the frame as it was given, for outputs in its order."""

    is_local = False

    def __init__(
        self, parts: Sequence[Any], facts: ClusterFacts | None = None, source: Any = None
    ) -> None:
        self._map = partial(_map_there, parts, {})
        super().__init__(parts, facts or ClusterFacts(self._map))
        self.source = source

    def rows(self, purpose: str = "") -> Rows:
        raise UnsupportedError(
            f"{purpose or 'This'} is not supported on Dask data. Fit data in memory to use it."
        )

    def map(self, function: Callable[..., Result], *args: Any) -> list[Result]:
        return self._map(function, *args)

    @property
    def may_vanish(self) -> bool:
        return _client_of(self._part) is not None

    def together(self, jobs: Sequence[Callable[[], Result]]) -> list[Result]:
        return in_lockstep(jobs, _serve)

    def derive(
        self, function: Callable[..., Any], *args: Any, each: Sequence[Any] | None = None
    ) -> Dataset:
        return DaskDataset(dask.persist(*tasks(self._part, function, *args, each=each)), self.facts)

    def subset(self, function: Callable[..., Any], *args: Any) -> Dataset:
        return DaskDataset(dask.persist(*tasks(self._part, function, *args)), source=self.source)

    def cluster_ids(self) -> list[Array]:
        return self.map(_ids)

    def cluster_ranks(self) -> list[Indices]:
        return ranks_of(self.cluster_ids())


def ranks_of(parts: Sequence[Array]) -> list[Indices]:
    """The place of each part's ids among them all. No id may be in two parts."""
    ids = np.concatenate([part for part in parts if len(part)])
    distinct, ranks, counts = np.unique(ids, return_inverse=True, return_counts=True)
    if len(distinct) < len(ids):
        split = distinct[[np.argmax(counts)]].tolist()[0]
        raise DataError(f"Cluster {split!r} lies in several partitions. Use shuffle=True.")
    return np.split(ranks, np.cumsum([len(part) for part in parts])[:-1])


def _ids(rows: Rows) -> Array:
    return rows.layout.ids
