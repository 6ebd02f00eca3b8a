"""Cheng, Zhou and Huang."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

import semigee as sg

from .common import Figure, data_table, figure, numbers, replicate, report
from .data import read

GRID = np.linspace(0, 1, 100)
FIRST = np.sin(2 * np.pi * (GRID - 0.5))
CURVES = {"s(z1)": FIRST, "s(z2)": GRID - 0.5 + FIRST}
STRUCTURES = ("independence", "exchangeable", "ar1")
# A line for each n and rho. For each structure, times 10^5: the biases of the intercept and the
# slope, their variances (the paper's column "SD"), and the MISE of each curve.
PUBLISHED = {
    1: """
        -27 -176 391 60 1428 1330  14 -173 381 58 1359 1307  -27 -180 373 57 1311 1279
        -102 -169 586 59 1452 1322  44 -168 524 48 1245 1116  -42 -152 474 40 990 920
        -194 -100 924 60 1448 1358  -13 -133 787 29 747 662  -96 -93 686 16 463 461
        -239 -35 181 26 689 709  -273 -47 180 25 669 698  -238 -32 175 26 656 664
        -261 4 270 27 676 712  -281 -38 258 23 569 604  -208 -18 241 19 482 493
        -183 62 448 30 677 723  -243 -20 400 13 338 361  -162 -7 369 8 224 245
    """,
    2: """
        -2294 44 970 30 1407 2280  -2223 77 962 29 1397 2195  -2265 64 951 29 1374 2104
        -2164 62 1137 33 1356 2198  -1928 117 1007 26 1146 1846  -1711 89 799 23 948 1394
        -2361 85 1727 37 1378 2234  -2091 140 1017 17 742 1303  -1911 116 722 12 518 824
        -1387 88 388 16 601 1010  -1498 99 390 16 582 1024  -1497 98 384 15 565 985
        -1433 84 499 17 618 1068  -1532 108 435 14 534 830  -1525 97 387 12 436 660
        -1410 76 712 18 623 1095  -1192 81 332 9 302 482  -1433 88 277 5 219 323
    """,
    3: """
        -129 -125 337 61 1426 1412  -109 -116 336 61 1416 1410
        -96 -56 527 61 1445 1423  -161 -66 511 55 1297 1347
        -125 14 797 62 1515 1399  -216 -39 735 37 924 962
        -23 58 1054 62 1552 1362  -164 -27 914 15 455 464
        48 70 149 29 780 649  54 74 149 29 782 659
        -99 39 253 29 798 677  -21 37 237 25 693 609
        -192 -3 403 31 768 690  -64 15 354 16 470 432
        -240 -60 564 32 718 702  -96 6 466 7 236 227
    """,
    4: """
        -2451 -218 756 27 1313 2318  -2500 -229 773 27 1329 2314
        -2581 -176 1054 30 1461 2184  -2440 -164 974 26 1240 2012
        -2455 -88 1514 36 1574 2287  -1970 -102 918 19 851 1482
        -2520 3 2029 41 1806 2342  -2547 24 1036 10 629 1025
        -883 114 329 14 653 826  -866 116 329 14 655 823
        -1090 84 475 14 728 844  -903 84 390 13 631 734
        -1310 44 718 16 779 932  -951 67 344 9 421 538
        -1533 13 966 18 744 1086  -1245 65 285 4 209 381
    """,
    5: """
        -2967 -379 366 113 1376 1446  -2983 -353 368 112 1368 1439
        -2557 -456 738 120 1394 1385  -2998 -367 777 98 1031 1110
        -1952 221 1101 126 1446 1484  -2272 215 1339 70 506 628
        -1979 369 1344 126 1464 1567  -2349 506 1651 71 411 545
        -1563 -214 190 51 685 780  -1586 -208 191 51 691 781
        -1015 -195 405 54 637 771  -1355 -154 402 45 516 589
        -1301 143 599 55 742 777  -1751 218 634 30 256 300
        -1381 341 636 52 768 802  -1942 434 662 30 224 281
    """,
}
TABLE_6 = """
.0786 .0485 -.0056 -.0025
.0119 .0421 .0043 .0014
.0619 .0134 .0017 -.0031
.0111 .0294 .0035 .0013
"""


def run(setup: int, n: int, rho: float, seed: int) -> Any:
    data, rows = sg.simulate.cheng_zhou_huang(n, setup=setup, rho=rho, seed=seed), []
    options = {"knots": "cv", "max_knots": 7, "placement": "uniform", "center": "integral"}
    smooths = [sg.Smooth(data[name], **options) for name in ("z1", "z2")]
    design, half = sg.Design(data[["x"]], data["id"], smooths), 0.5 if setup == 5 else 1.0
    # The counts of setup 5 are also fitted with a constant variance, which is what matches Table 5.
    link = "identity" if setup in (1, 3) else "log"
    for cov in STRUCTURES[: 3 if setup < 3 else 2]:
        fit = design.fit(data["y"], link=link, cov=cov, folds=5)
        errors = [fit.smooth(term, GRID)["estimate"] - half * f for term, f in CURVES.items()]
        rows.append([*(fit.estimates - [0, half / 2]), *np.mean(np.square(errors), axis=1)])
    return rows


def _cells(found: Any, line: Any, k: int) -> list[Figure]:
    """Spreads under a correlation are ratios to independence, which need no error variance."""
    cells = [figure(lambda v: 1e5 * v.mean(), line[k, j], found[:, k, j]) for j in (0, 1)]
    for j, size in enumerate((np.var, np.var, np.mean, np.mean)):
        # The published entries are whole numbers, and their ratios are rounded again.
        published, plain, rounding = line[k, 2 + j], line[0, 2 + j], 0.29
        if k == 0:
            ours = figure(lambda v, size=size: 1e5 * size(v), published, found[:, 0, j])
        else:
            ratio, samples = round(published / plain, 2), (found[:, k, j], found[:, 0, j])
            ours = figure(lambda v, w, size=size: size(v) / size(w), ratio, *samples)
            rounding = np.hypot(0.003, rounding * np.hypot(1, ratio) / plain)
        cells.append(ours._replace(error=float(np.hypot(ours.error, rounding / 2**0.5))))
    return cells


def tables() -> Iterator[str]:
    for setup, text in PUBLISHED.items():
        cases = itertools.product(
            (100, 200), (0.2, 0.5, 0.8) if setup < 3 else (0.0, 0.2, 0.5, 0.8)
        )
        rows = []
        for (n, rho), flat in zip(cases, numbers(text)):
            found, line = replicate(run, 400, setup, n, rho), np.reshape(flat, (-1, 6))
            rows += [
                [f"{n}, {rho}", STRUCTURES[k], *_cells(found, line, k)] for k in range(len(line))
            ]
        header = ["n, rho", "fit", "bias 0", "bias 1", "var 0", "var 1", "MISE 1", "MISE 2"]
        yield report(f"Table {setup}, 400 runs, times 10^5 or as ratios", header, rows)
    cd4 = read("cd4_counts")
    if cd4 is not None:
        formula = (
            "cd4 ~ packs + drugs + partners + cesd + s(time, knots=8, placement='uniform')"
            " + s(age, knots={}, placement='uniform')"
        )
        fits = {
            cov: sg.gee(formula.format(knots), cd4, groups="id", link="log", cov=cov)
            for cov, knots in zip(STRUCTURES, (4, 3))
        }
        yield data_table("Table 6, CD4 counts", fits, TABLE_6)
