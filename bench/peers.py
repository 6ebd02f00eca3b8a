"""Runs R's geepack and gee, and statsmodels, each in a process of its own.

A peer gets its spline basis ready-made, and only its fitting call is timed.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

INSTALL = "apt-get install r-base-core r-cran-geepack r-cran-gee r-cran-kernsmooth"
FROM_FORGE = ("mmrm", "fixest")
# A peer's process gets this long to start, on top of the time to beat.
STARTUP = 15.0

R_PROGRAM = """
suppressMessages(library({package}))
M <- matrix(readBin("data.bin", "double", {size}), ncol = {columns}, byrow = TRUE)
{setup}
times <- c()
while (sum(times) < 1.5) {{
  invisible(capture.output(suppressMessages({{
    start <- Sys.time(); fit <- {call}; took <- as.numeric(Sys.time() - start, units = "secs")
  }})))
  times <- c(times, took)
}}
writeBin(as.numeric(c(median(times), {results})), "out.bin")
"""
STATSMODELS_PROGRAM = """
import time, numpy as np, statsmodels.api as sm
M = np.fromfile("data.bin").reshape(-1, {columns})
y, ids, U, times = M[:, 0], M[:, 1].astype(int), sm.add_constant(M[:, 2:]), []
while sum(times) < 1.5:
    start = time.perf_counter()
    fit = sm.GEE(y, U, ids, family=sm.families.{family}(), cov_struct=sm.cov_struct.{cov}).fit()
    times.append(time.perf_counter() - start)
np.r_[np.median(times), fit.params, fit.bse, fit.cov_struct.dep_params].tofile("out.bin")
"""


class Timing(NamedTuple):
    seconds: float
    values: Any


def rscript_for(package: str) -> str:
    """mmrm and fixest come from conda-forge, whose R is named by RSCRIPT_FORGE."""
    return os.environ.get("RSCRIPT_FORGE", "Rscript") if package in FROM_FORGE else "Rscript"


@cache
def has_r(package: str) -> bool:
    probe = [rscript_for(package), "-e", f"library({package})"]
    return (
        bool(shutil.which(probe[0])) and not subprocess.run(probe, capture_output=True).returncode
    )


def _run(command: list[str], program: str, matrix: Any, limit: float | None) -> Timing | None:
    with tempfile.TemporaryDirectory() as folder:
        np.ascontiguousarray(matrix, dtype=float).tofile(Path(folder, "data.bin"))
        Path(folder, "program").write_text(program)
        try:
            timeout = None if limit is None else limit + STARTUP
            subprocess.run([*command, "program"], cwd=folder, check=True, timeout=timeout)
        except subprocess.TimeoutExpired:
            return None
        output = np.fromfile(Path(folder, "out.bin"))
    return Timing(output[0], output[1:])


def time_r(
    package: str, matrix: Any, setup: str, call: str, results: str, limit: float | None = None
) -> Timing | None:
    """Times `call` on the matrix M. None if it takes much longer than `limit`."""
    shape = {"size": matrix.size, "columns": matrix.shape[1]}
    program = R_PROGRAM.format(package=package, setup=setup, call=call, results=results, **shape)
    return _run([rscript_for(package)], program, matrix, limit)


def time_gee(
    peer: str, matrix: Any, family: str, cov: str, limit: float | None = None
) -> Timing | None:
    """On the columns (y, id, design). The values are the coefficients, their errors, and rho."""
    if peer == "statsmodels":
        structure = {"exchangeable": "Exchangeable()", "ar1": "Autoregressive(grid=True)"}[cov]
        program = STATSMODELS_PROGRAM.format(
            columns=matrix.shape[1], family=family.title(), cov=structure
        )
        return _run([sys.executable], program, matrix, limit)
    setup = "d <- data.frame(y = M[, 1], id = M[, 2]); d$U <- M[, -(1:2)]"
    if peer == "geepack":
        call = f'geeglm(y ~ U, {family}, d, id = id, corstr = "{cov}")'
        rest = "sqrt(diag(vcov(fit))), fit$geese$alpha"
    else:
        structure = '"AR-M", Mv = 1' if cov == "ar1" else f'"{cov}"'
        call = f"gee(y ~ U, id, d, family = {family}, corstr = {structure})"
        rest = "sqrt(diag(fit$robust.variance)), fit$working.correlation[1, 2]"
    return time_r(peer, matrix, setup, call, f"coef(fit), {rest}", limit)


def spline_columns(t: Any, count: int) -> Any:
    """Cubic B-splines on quantile knots, less the first."""
    from scipy.interpolate import BSpline

    knots = np.quantile(t, np.r_[[0] * 3, np.linspace(0, 1, count + 2), [1] * 3])
    return BSpline.design_matrix(t, knots, 3).toarray()[:, 1:]
