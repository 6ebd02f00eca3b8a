"""Fits Parquet data larger than the workers' memory: `python -m bench.out_of_core [partitions]`."""

from __future__ import annotations

import logging
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster

import semigee as sg
from semigee._data.clustered import distributed

from .measure import duration, machine, table
from .workloads import LOGISTIC

# Dask's shuffle stalls on workers of 600 MB: its buffers and the imports leave no room.
WORKERS, LIMIT, ROWS = 2, 1e9, 400_000
FORMULA = "y ~ x0 + x1 + x2 + x3 + x4 + s(t, knots=8)"


def write(folder: Path, partitions: int) -> int:
    """Returns the size of the data in memory. Every partition has its own draws and ids."""
    work = LOGISTIC._replace(n_clusters=ROWS // LOGISTIC.size)
    for k in range(partitions):
        X, groups, t, y = work.arrays(seed=k)
        frame = pd.DataFrame(X).add_prefix("x").assign(id=groups + k * work.n_clusters, t=t, y=y)
        frame.to_parquet(folder / f"{k:04}.parquet", compression=None, use_dictionary=False)
    return partitions * int(frame.memory_usage().sum())


def loopback_bytes() -> int:
    return sum(
        c.bytes_sent for name, c in psutil.net_io_counters(True).items() if name.startswith("lo")
    )


def fit(folder: Path, client: Client, shuffle: bool) -> list[Any]:
    workers, peaks, passes = (
        list(map(psutil.Process, client.run(lambda: psutil.Process().pid).values())),
        [0],
        [],
    )
    done, original = threading.Event(), distributed._serve

    def watch() -> None:
        while not done.wait(0.05):
            peaks.append(max(worker.memory_info().rss for worker in workers))

    def timed(requests: list[Any]) -> Any:
        start, sent = time.perf_counter(), loopback_bytes()
        results = original(requests)
        if any(call.function.__name__ == "pass_at_point" for _, call in requests):
            passes.append(
                [
                    time.perf_counter() - start,
                    loopback_bytes() - sent,
                    sum(np.asarray(each).nbytes for own in results for each in own),
                ]
            )
        return results

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    with mock.patch.object(distributed, "_serve", timed):
        result = sg.gee(
            FORMULA,
            dd.read_parquet(folder),
            groups="id",
            family="binomial",
            cov="exchangeable",
            shuffle=shuffle,
        )
    total = time.perf_counter() - start
    done.set()
    seconds, sent, sums = np.median(passes, axis=0)
    row = [
        shuffle,
        duration(total),
        f"{len(passes)} x {duration(seconds)}",
        f"{max(peaks) / 1e6:.0f} MB",
    ]
    return [*row, f"{sums / 1e6:.2f} MB, {sent / 1e6:.2f} MB", f"{result.params['x0']:.6f}"]


def main(partitions: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name, "data"), []
        folder.mkdir()
        size = write(folder, partitions)
        for shuffle in (False, True):
            options = {
                "host": "127.0.0.1",
                "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                "silence_logs": logging.ERROR,
            }
            cluster = LocalCluster(
                n_workers=WORKERS,
                threads_per_worker=1,
                memory_limit=LIMIT,
                local_directory=name,
                **options,
            )
            with cluster, Client(cluster) as client:
                rows.append(fit(folder, client, shuffle))
    workers = f"{WORKERS} workers of {LIMIT / 1e6:.0f} MB"
    title = f"{partitions * ROWS:,} rows, {size / 1e9:.1f} GB, on {workers}"
    header = [
        "shuffle",
        "whole fit",
        "iterations",
        "peak of a worker",
        "an iteration's sums, all traffic",
        "first slope",
    ]
    print(machine(), table(title, header, rows), sep="\n")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
