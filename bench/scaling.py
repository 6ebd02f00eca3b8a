"""How time and memory grow, and what the extras cost: `python -m bench.scaling [section ...]`."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

import semigee as sg
from semigee._core.accumulate import chunk_sums
from semigee._core.smoother import Smoother

from . import peers
from .measure import alternating, duration, extra_bytes, machine, seconds, table
from .papers.data import CD4_TERMS, read
from .workloads import GAUSSIAN, LOGISTIC, SMALL


def core() -> str:
    rows = []
    for work in (GAUSSIAN, LOGISTIC):
        large = work._replace(n_clusters=10 * work.n_clusters)
        arrays, more = work.arrays(), large.arrays()
        calls = [
            partial(w.run, a, threads)
            for w, a in ((work, arrays), (large, more))
            for threads in (1, 2)
        ]
        one, two, large_one, large_two = alternating(calls, 9)
        bits = "the same bits" if np.array_equal(calls[2](), calls[3]()) else "DIFFERENT BITS"
        memory = extra_bytes(calls[3]) / sum(array.nbytes for array in more)
        rows += [
            [
                f"{work.family}: two threads against one, 10^6 and 10^7 rows",
                f"{one / two:.2f}x, {large_one / large_two:.2f}x, {bits}",
            ],
            [f"{work.family}: time for 10^7 rows over 10^6", f"{large_two / two:.1f}"],
            [f"{work.family}: extra memory over input, 10^7 rows", f"{memory:.2f}"],
            [
                f"{work.family}: one pass on one thread, and its two bounds",
                _pass_against_reading(work, arrays),
            ],
        ]
    for work, label, rounds in ((GAUSSIAN, "10^6", 5), (SMALL, "400", 200)):
        arrays = work.arrays()
        single, chosen = alternating(
            [partial(work.run, arrays, None, k) for k in (8, "cv")], rounds
        )
        rows.append(
            [
                f"choosing 0 to 10 knots, in single fits, {label} rows",
                f"{chosen / single:.1f}",
            ]
        )
    program = (
        "from time import perf_counter as now; import scipy.linalg; start = now(); "
        "from semigee import gee; print(now() - start)"
    )
    added = np.median(
        [float(subprocess.check_output([sys.executable, "-c", program])) for _ in range(9)]
    )
    rows.append(["`from semigee import gee` after `scipy.linalg`", duration(added)])
    return table("Threads, size and start-up", ["measure", "result"], rows)


def _pass_against_reading(work: Any, arrays: Any) -> str:
    X, groups, t, y = arrays
    solution = (
        sg.Design(X, groups, [sg.Smooth(t, 8)])
        .fit(y, family=work.family, cov=work.cov)
        ._model.solution
    )
    problem = solution.equations.problem(solution.data.rows())
    walk = partial(
        chunk_sums, problem, problem.point(solution.coefficients), np.array([0, work.n_clusters])
    )
    square = np.ones((400, 400))
    with threadpool_limits(1):
        calls = [walk, lambda: (X.sum(), t.sum(), y.sum()), lambda: square @ square.copy()]
        passing, reading, product = alternating(calls, 15)
    # The triangles of the information, over rows, and of the sandwich, over clusters.
    width = solution.basis.width + 1
    products = (len(t) + work.n_clusters) * width * (width + 1) / 2
    return (
        f"{duration(passing)}; reading the input {duration(reading)}, "
        f"its cross-products at BLAS speed {duration(product * products / 400**3)}"
    )


def _growth(label: str, generate: Callable[[int], Any], call: Callable[[Any], Any]) -> list[str]:
    times = [seconds(partial(call, generate(n)), 1, 1) for n in (10**4, 10**5, 10**6)]
    return [label, *map(duration, times), f"{times[2] / times[1]:.1f}"]


def estimators() -> str:
    """Bandwidths shrink as N^(-1/5), as they would in use."""
    options = {"groups": "id", "progress": False}

    def panel(n: int) -> Any:
        return sg.simulate.huang_zhang_zhou(n // 4).assign(event=lambda d: d.y > 1)

    def kernel(formula: str, family: str, data: Any) -> Any:
        h = 0.4 * len(data) ** -0.2
        return sg.profile_kernel(
            formula, data, family=family, cov="exchangeable", bandwidth=h, **options
        ).bse

    def joint(data: Any) -> Any:
        terms = "x1 + x2 + s(t, knots=4)"
        return sg.mean_covariance(
            f"y ~ {terms}", data, time="t", autoregressive=1, innovation=f"~ {terms}", **options
        ).bse

    def varying(data: Any) -> Any:
        formula, h = "y ~ z1 + z2 + s(t) + s(t, by=x)", 7 * len(data) ** -0.2
        return sg.profile_wls(formula, data, time="t", cov="arma11", bandwidth=h, **options).bse

    def fitted(n: int) -> Any:
        return sg.gee("y ~ x1 + x2 + s(t, knots=6)", panel(n), **options)

    rows = [
        _growth("`mean_covariance`", lambda n: sg.simulate.leng_zhang_pan(int(n / 10.6)), joint),
        _growth(
            "`profile_wls`, ARMA(1,1) by QL",
            lambda n: sg.simulate.fan_huang_li(int(n / 10.6)),
            varying,
        ),
        _growth(
            "`profile_kernel`, Gaussian", panel, partial(kernel, "y ~ x1 + x2 + s(t)", "gaussian")
        ),
        _growth(
            "`profile_kernel`, logistic",
            panel,
            partial(kernel, "event ~ x1 + x2 + s(t)", "binomial"),
        ),
        _growth(
            "`efficiency`, Nystrom",
            fitted,
            lambda fit: fit.efficiency("nystrom", "exchangeable").bound,
        ),
        _growth(
            "`efficiency`, spline",
            fitted,
            lambda fit: fit.efficiency("spline", "exchangeable").bound,
        ),
    ]
    return table("Time by number of rows", ["call", "10^4", "10^5", "10^6", "last ratio"], rows)


def long_cluster() -> str:
    rows = []
    for n in (10**4, 10**5, 10**6):
        rng = np.random.default_rng(0)
        x, t = rng.normal(size=n), np.arange(n)
        y = x + lfilter([0.6], [1, -0.8], rng.normal(size=n)) + rng.normal(size=n)
        design = sg.Design(x, np.zeros(n), [sg.Smooth(t, 8)], t)
        call = partial(design.fit, y, cov="arma11", se="model")
        fitted, peak = call().cov, extra_bytes(call)
        rows.append(
            [
                f"{n:,}",
                duration(seconds(call, 0, 1)),
                f"{peak / 1e6:.1f} MB",
                f"{peak / n:.0f}",
                f"{fitted.gamma:.3f}, {fitted.rho:.3f}",
            ]
        )
    header = ["rows", "time", "peak memory", "bytes a row", "gamma, rho (0.5, 0.8)"]
    return table("One cluster under ARMA(1,1), by QL", header, rows)


def against_r() -> str:
    if not (peers.has_r("KernSmooth") and peers.has_r("geepack")):
        return f"These need R. On Debian: {peers.INSTALL}\n"
    rng, rows = np.random.default_rng(0), []
    t = np.sort(rng.random(10**6))
    y = np.sin(8 * t) + rng.normal(size=len(t))
    peer = peers.time_r(
        "KernSmooth",
        np.c_[t, y],
        "t <- M[, 1]; y <- M[, 2]",
        "locpoly(t, y, degree = 1, bandwidth = 0.02)",
        "fit$y",
    )
    for label, at in (("its 401 points", np.linspace(t[0], t[-1], 401)), ("all 10^6 rows", t)):
        ours = seconds(
            lambda at=at: Smoother(
                t, None, y[:, None], None, 0.02 * 2.214, "epanechnikov", 1
            ).levels(at)
        )
        rows.append(
            [
                f"exact local linear fit at {label}",
                duration(ours),
                f"`locpoly` {duration(peer.seconds)}",
                f"{ours / peer.seconds:.2f}",
            ]
        )
    cd4 = read("cd4_counts")
    if cd4 is not None:
        matrix = np.c_[
            np.sqrt(cd4.cd4), cd4.id, cd4[CD4_TERMS.split(" + ")], peers.spline_columns(cd4.time, 3)
        ]
        peer, terms = (
            peers.time_gee("geepack", matrix, "gaussian", "exchangeable"),
            f"{CD4_TERMS} + s(time, knots=3)",
        )
        options = {
            "groups": "id",
            "time": "time",
            "innovation": f"~ {terms}",
            "squares": "ar1",
            "delta": 0.2,
        }
        ours = seconds(lambda: sg.mean_covariance(f"sqrt(cd4) ~ {terms}", cd4, **options).bse)
        rows.append(
            [
                "`mean_covariance` on the CD4 data",
                duration(ours),
                f"`geeglm` {duration(peer.seconds)}",
                f"{ours / peer.seconds:.2f}",
            ]
        )
    return table("Other methods against R", ["work", "semigee", "yardstick", "time ratio"], rows)


SECTIONS = {f.__name__: f for f in (core, estimators, long_cluster, against_r)}

if __name__ == "__main__":
    print(machine())
    for name in sys.argv[1:] or SECTIONS:
        print(SECTIONS[name](), flush=True)
