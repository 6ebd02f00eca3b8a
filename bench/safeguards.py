"""Coverage on designs where plain smoothness selection, or the plain sandwich, would mislead.

Run `python -m bench.safeguards [runs]`. In each design x has the coefficient .5, and `f` is the
true curve in t with its level.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import semigee as sg

EXCHANGEABLE = {"cov": "exchangeable"}


class Study(NamedTuple):
    data: pd.DataFrame
    formula: str
    options: dict[str, Any]
    estimator: Callable[..., sg.Fit] = sg.gee


def _rows(
    rng: Any, ids: Any, t: Any, f: Any, x: Any = None, sd: float = 1.0, **more: Any
) -> pd.DataFrame:
    """With an exchangeable correlation of .4."""
    x = rng.normal(size=len(ids)) if x is None else x
    noise = 0.4**0.5 * rng.normal(size=ids.max() + 1)[ids] + 0.6**0.5 * rng.normal(size=len(ids))
    return pd.DataFrame({"id": ids, "t": t, "f": f, "x": x, "y": f + 0.5 * x + sd * noise, **more})


def ordinary(rng: Any) -> Study:
    ids = np.repeat(np.arange(150), rng.integers(3, 7, 150))
    t = rng.random(len(ids))
    return Study(_rows(rng, ids, t, np.sin(4 * t)), "y ~ x + ps(t)", EXCHANGEABLE)


def winter_exposure(rng: Any) -> Study:
    ids, t = np.arange(750) // 5, 2.5 * rng.random(750)
    cold = np.cos(2 * np.pi * t)
    return Study(
        _rows(rng, ids, t, 0.3 * cold, cold + 0.5 * rng.normal(size=750)),
        "y ~ x + ps(t)",
        EXCHANGEABLE,
    )


def age_at_entry(rng: Any) -> Study:
    ids = np.arange(720) // 12
    t = rng.random(60)[ids]
    return Study(_rows(rng, ids, t, 2 * t * (1 - t)), "y ~ x + ps(t)", {})


def epidemic(rng: Any) -> Study:
    ids, t = np.arange(720) // 6, 5 * rng.random(720)
    data = _rows(rng, ids, t, 2.5 * special.expit(12 * (t - 2.2)), z=t % 1)
    return Study(data, "y ~ x + ps(t) + ps(z, period=1)", EXCHANGEABLE)


def few_wards(rng: Any) -> Study:
    ids, t = np.arange(420) // 30, rng.random(420)
    return Study(_rows(rng, ids, t, 0.45 * np.cos(4 * np.pi * t)), "y ~ x + ps(t)", EXCHANGEABLE)


def missing_codes(rng: Any) -> Study:
    ids, pressure = np.arange(600) // 4, rng.uniform(90, 180, 600)
    t = np.where(np.arange(600) % 250 == 7, 999, pressure)
    return Study(_rows(rng, ids, t, np.sin(pressure / 15)), "y ~ x + s(t)", EXCHANGEABLE)


def spurt(rng: Any) -> Study:
    ids, t = np.arange(600) // 6, rng.random(600)
    data = _rows(rng, ids, t, 5 * special.expit(35 * (t - 0.6)), sd=0.5)
    return Study(data, "y ~ x + s(t)", {"time": "t"}, sg.mean_covariance)


def skewed_kernel(rng: Any) -> Study:
    ids, t = np.arange(600) // 4, rng.lognormal(size=600)
    return Study(_rows(rng, ids, t, np.log(t)), "y ~ x + s(t)", {}, sg.profile_kernel)


def informative_size(rng: Any) -> Study:
    is_large = rng.random(300) < 0.5
    ids = np.repeat(np.arange(300), np.where(is_large, 12, 3))
    x = ids % 2
    return Study(_rows(rng, ids, 0.0, x * np.where(is_large, 0.2, -0.8)[ids], x), "y ~ x", {})


def feedback(rng: Any) -> Study:
    ids, visit = np.divmod(np.arange(1500), 5)
    data = _rows(rng, ids, visit, 0.0, np.zeros(1500))
    x = rng.normal(size=1500) + 0.5 * data.groupby("id").y.shift(fill_value=0)
    return Study(data.assign(x=x, y=data.y + 0.5 * x), "y ~ x", {"time": "t"} | EXCHANGEABLE)


def many_visits(rng: Any) -> Study:
    ids, visit = np.divmod(np.arange(700), 10)
    return Study(_rows(rng, ids, visit, 0.0), "y ~ x", {"time": "t", "cov": "unstructured"})


def uneven_weights(rng: Any) -> Study:
    ids = np.arange(560) // 7
    data = _rows(rng, ids, 0.0, 0.0, rng.normal(size=80)[ids], w=rng.lognormal(size=80)[ids])
    return Study(data, "y ~ x", {"sampling_weights": "w"})


def coverage(design: Callable[[Any], Study], runs: int) -> tuple[float, float]:
    """Of the interval for x, and of the pointwise band over the middle 96% of the rows."""
    hits = []
    for run in range(runs):
        study = design(np.random.default_rng([32, run]))
        fit = study.estimator(study.formula, study.data, groups="id", **study.options)
        lower, upper = fit.conf_int().loc["x"]
        rows = study.data.sort_values("t").iloc[
            (np.linspace(0.02, 0.98, 25) * len(study.data)).astype(int)
        ]
        band = fit.smooth(next(iter(fit.edf)), at=rows.t, intercept=True)
        inside = (band.lower.to_numpy() < rows.f) & (rows.f < band.upper.to_numpy())
        hits.append((lower < 0.5 < upper, inside.mean()))
    return tuple(np.mean(hits, axis=0))


def main(runs: int = 500) -> None:
    warnings.simplefilter("ignore", sg.SemigeeWarning)
    print("| design | x | band |\n|---|---|---|")
    for design in (ordinary, winter_exposure, age_at_entry, missing_codes, spurt, skewed_kernel):
        print("| `{}` | {:.1%} | {:.1%} |".format(design.__name__, *coverage(design, runs)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
