"""Lin and Carroll."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

import semigee as sg

from .common import data_table, figure, numbers, replicate, report, sd
from .data import read

TERMS = "xerophthalmia + cosine + sine + female + height + stunted"
# The mean, the SD and the mean standard error of each coefficient.
TABLE_1 = """
1.005 .088 .084 1.020 .160 .160
1.002 .075 .070 1.022 .161 .158
"""
TABLE_2 = """
.611 -.587 -.161 -.508 -.026 .463
.529 .210 .183 .295 .035 .525
.629 -.590 -.170 -.485 -.030 .272
.413 .172 .148 .240 .029 .417
"""
STRUCTURES = ("independence", "exchangeable")


def run(seed: int) -> Any:
    data, rows = sg.simulate.lin_carroll(seed=seed), []
    for cov in STRUCTURES:
        fit = sg.profile_kernel(
            "y ~ x1 + x2 + s(t)",
            data,
            groups="id",
            cov=cov,
            local_cov=cov,
            bandwidth="cv",
            folds="loo",
        )
        rows.append([*fit.estimates[1:], *fit.standard_errors[1:]])
    return rows


def tables() -> Iterator[str]:
    found, rows = replicate(run, 200), []
    statistics = [
        (f, j + shift) for j in (0, 1) for f, shift in ((np.mean, 0), (sd, 0), (np.mean, 2))
    ]
    for k, line in enumerate(numbers(TABLE_1)):
        rows.append(
            [STRUCTURES[k], *(figure(f, v, found[:, k, j]) for (f, j), v in zip(statistics, line))]
        )
    yield report(
        "Table 1, 200 runs",
        ["fit", "mean 1", "SD 1", "mean se 1", "mean 2", "SD 2", "mean se 2"],
        rows,
    )
    data = read("respiratory_infection")
    if data is not None:
        options = {"groups": "id", "family": "binomial"}
        fits = {
            "kernel, 18 months": sg.profile_kernel(
                f"infection ~ {TERMS} + s(age)", data, bandwidth=18, **options
            ),
            "quadratic": sg.gee(f"infection ~ {TERMS} + age + I(age**2)", data, **options),
        }
        yield data_table("Table 2, respiratory infection", fits, TABLE_2)
