"""Huang, Zhang and Zhou."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

import semigee as sg

from .common import data_table, figure, numbers, replicate, report, sd
from .data import CD4_TERMS, read

STRUCTURES = ("independence", "exchangeable")
GRID = np.linspace(0, 1, 100)
# Bias and SD of each coefficient, and in Table 1 the MISE.
TABLE_1 = """
-.0037 .04941 -.0009 .09937 .03114
.00443 .03907 .00033 .07876 .02276
"""
# The spline rows. The kernel rows are quoted from another paper, whose method is not here.
TABLE_2 = """
.00413 .08506 -.00974 .10322
-.00173 .05852 -.00786 .06982
"""
TABLE_3 = """
.015 .971 1.102 -.069 -.033
.034 .182 .528 .059 .021
.008 .629 .717 .025 -.041
.033 .140 .334 .038 .014
"""


def run(example: int, seed: int) -> Any:
    data, rows = sg.simulate.huang_zhang_zhou(example=example, seed=seed), []
    for cov in STRUCTURES:
        fit = sg.gee(
            "y ~ x1 + x2 + s(t, knots='cv', placement='uniform')", data, groups="id", cov=cov
        )
        curve = fit.smooth(at=GRID, intercept=True)["estimate"]
        rows.append([*(fit.estimates[1:] - 1), np.mean((curve - np.sin(8 * GRID)) ** 2)])
    return rows


def tables() -> Iterator[str]:
    for example, published in enumerate((TABLE_1, TABLE_2), 1):
        found, rows = replicate(run, 250, example), []
        for k, line in enumerate(numbers(published)):
            statistics = [(np.mean, 0), (sd, 0), (np.mean, 1), (sd, 1), (np.mean, 2)]
            cells = [figure(f, value, found[:, k, j]) for (f, j), value in zip(statistics, line)]
            rows.append([STRUCTURES[k], *cells])
        header = ["fit", "bias 1", "SD 1", "bias 2", "SD 2", "MISE"][: len(rows[0])]
        yield report(f"Table {example}, 250 runs", header, rows)
    cd4 = read("cd4_counts")
    if cd4 is not None:
        formula = f"sqrt(cd4) ~ {CD4_TERMS} + s(time, knots={{}}, placement='uniform')"
        rsm = sg.cov.RSM(11.32, 3.26, 22.15, 0.23**0.5)
        fits = {
            "independence": sg.gee(formula.format(9), cd4, groups="id"),
            "RSM": sg.gee(formula.format(15), cd4, groups="id", time="time", cov=rsm),
        }
        yield data_table("Table 3, CD4 counts", fits, TABLE_3)
