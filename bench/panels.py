"""Panels against fixest, and MMRM against mmrm: `python -m bench.panels`.

RSCRIPT_FORGE names an R that has both packages.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import semigee as sg

from .everyday import LINEAR, call, frame, in_r
from .measure import duration, extra_bytes, seconds, table
from .workloads import GAUSSIAN


def _row(label: str, own: float, peer: float | None) -> list[str]:
    return [
        label,
        duration(own),
        duration(peer) if peer else "",
        f"{peer / own:.2g}x" if peer else "",
    ]


def panels() -> Iterator[list[str]]:
    data = frame(GAUSSIAN._replace(n_clusters=10_000))
    data["count"] = np.random.default_rng(0).poisson(np.exp(1 + data.y / 4))
    for function, response, family in (("feols", "y", "gaussian"), ("fepois", "count", "poisson")):
        for factors in ("g3000", "g3000 + g300"):
            formula = f"{LINEAR.replace('y', response)} | {factors}"
            code = f"coeftable({function}({formula}, d, cluster = ~id))"
            own = call(formula, data, cov="independence", family=family)
            peer = in_r("fixest", data, "setFixest_nthreads(2)", code)
            yield _row(
                f"10^5 rows, {family}, absorbing {factors}; `{function}`", seconds(own), peer
            )
            own = call(formula.replace("|", "+"), data, cov="independence", family=family)
            yield _row("the same as terms, with each level's standard error", seconds(own), peer)


def _mmrm(data: pd.DataFrame, se: str) -> pd.DataFrame:
    options = {"cov": "unstructured", "variance": "visit", "estimate": "reml", "se": se}
    return sg.gee("y ~ arm * C(visit)", data, groups="id", time="visit", **options).tidy()


def trials() -> Iterator[list[str]]:
    for n, m in ((200, 4), (1000, 10)):
        ids, visit = np.divmod(np.arange(n * m), m)
        y = sg.simulate.correlated_normal(ids, sg.cov.ARMA11(0.8, 0.8), time=visit, seed=0)
        data = pd.DataFrame({"y": y, "id": ids, "visit": visit, "arm": ids % 2})
        data = data[visit <= np.random.default_rng(0).integers(3 * m, size=n)[ids]]
        setup = "d$id <- factor(d$id); d$visit <- factor(d$visit)"
        peer = in_r("mmrm", data, setup, "summary(mmrm(y ~ arm * visit + us(visit | id), d))")
        yield _row(
            f"MMRM, {n} subjects with {m} visits; `mmrm`",
            seconds(partial(_mmrm, data, "model")),
            peer,
        )
        yield _row('the same with `se="kr"`', seconds(partial(_mmrm, data, "kr")), None)


def million_units() -> list[str]:
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(10**7), 10)
    x, e = rng.normal(size=(2, len(unit)))
    fit = call(
        "y ~ x | unit + year",
        {"y": x + e, "x": x, "unit": unit, "year": year},
        groups="unit",
        cov="independence",
    )
    return _row(
        f"10^7 rows, a million units and 10 years, in {extra_bytes(fit) / 1e9:.1f} GB",
        seconds(fit, 0, 1),
        None,
    )


if __name__ == "__main__":
    header = ["work; peer", "ours", "the peer", "faster by"]
    print(table("Panels and trials", header, [*panels(), *trials(), million_units()]))
