"""Coverage where two features meet: `python -m bench.pairs [runs]`. The coefficient of x is .5."""

from __future__ import annotations

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import semigee as sg


def study(rng: Any, n: int) -> pd.DataFrame:
    """Four visits. Subjects come in pairs, and those with a high response tend to leave."""
    ids, visit = np.divmod(np.arange(4 * n), 4)
    x = 1.0 * (ids // 2 % 2)
    normal = (
        0.5 * rng.normal(size=n)[ids // 2]
        + 0.5 * rng.normal(size=n)[ids]
        + 0.5**0.5 * rng.normal(size=4 * n)
    )
    u = special.ndtr(normal)
    latent = 0.5 * x + special.logit(u)
    odds = np.exp(np.outer(0.5 * x, [0, 1, 1]))
    data = pd.DataFrame(
        {
            "id": ids,
            "pair": ids // 2,
            "visit": visit,
            "x": x,
            "w": rng.lognormal(0, 0.5, n)[ids],
            "y": 0.5 * x + normal,
            "grade": np.digitize(latent, [-0.7, 0.9]),
            "kind": (u[:, None] > odds.cumsum(axis=1) / odds.sum(axis=1, keepdims=True)).sum(
                axis=1
            ),
            "event": 1 * (latent > 2.5),
            "count": stats.nbinom.ppf(u, 2, 2 / (2 + np.exp(0.5 * x - 1))),
        }
    )
    stays = (visit == 0) | (rng.random(4 * n) < special.expit(2 - 0.6 * data.y.shift(fill_value=0)))
    return data.assign(is_seen=stays.groupby(ids).cummin())


SAMPLED = {"sampling_weights": "w"}
LEAVING = {"dropout": "~ previous(y)", "time": "visit"}
FIRTH = SAMPLED | {"firth": True, "se": "morel"}
CASES = {
    '`"kc"`, sampling weights': ("y", 40, SAMPLED | {"se": "kc"}),
    '`"morel"`, sampling weights': ("y", 40, SAMPLED | {"se": "morel"}),
    '`"kc"`, dropout': ("y", 60, LEAVING | {"se": "kc"}),
    '`"morel"`, dropout': ("y", 60, LEAVING | {"se": "morel"}),
    "`Nested`, dropout": ("y", 300, LEAVING | {"cov": sg.cov.Nested("id")}),
    'Firth, sampling weights, `"morel"`': ("event", 80, FIRTH | {"family": "binomial"}),
    'Firth, negative binomial, `"morel"`': (
        "count",
        80,
        {"family": "negative_binomial", "firth": True, "se": "morel"},
    ),
    "ordinal, sampling weights": ("grade", 300, SAMPLED | {"family": "ordinal"}),
    "ordinal, dropout": ("grade", 300, LEAVING | {"family": "ordinal"}),
    "multinomial, sampling weights": ("kind", 300, SAMPLED | {"family": "multinomial"}),
    "multinomial, dropout": ("kind", 300, LEAVING | {"family": "multinomial"}),
}


def covers(run: int, response: str, n: int, options: dict[str, Any]) -> bool:
    data = study(np.random.default_rng([30, run]), n)
    data = data[data.is_seen] if "dropout" in options else data
    # Pairs are the clusters. Their two subjects leave separately only where `Nested` names them.
    if "dropout" in options and "cov" not in options:
        data = data[data.id % 2 == 0]
    fit = sg.gee(f"{response} ~ x", data, groups="pair", **options)
    lower, upper = fit.conf_int().iloc[-1]
    return bool(lower < 0.5 < upper)


def main(runs: int = 1000) -> None:
    warnings.simplefilter("ignore", sg.SemigeeWarning)
    print("| features | clusters | covers |\n|---|---|---|")
    for name, case in CASES.items():
        print(
            f"| {name} | {case[1] // 2} | "
            f"{np.mean([covers(run, *case) for run in range(runs)]):.1%} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
