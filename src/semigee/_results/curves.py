"""Tables of a fit's curves, and of the tests on its terms."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from semigee._base import limits
from semigee._base.errors import InferenceWarning, OptionError, suggestion, warn
from semigee._base.options import choice, flag, real, whole
from semigee._base.threads import blas_for
from semigee._base.types import Floats
from semigee._data.columns.column import from_days
from semigee._data.columns.inputs import read_points
from semigee._inference.fitted import FittedModel
from semigee._inference.score_tests import default_method, label_of, smooth_tests
from semigee._inference.type_three import term_tests
from semigee._inference.variance.distributions import TestResult
from semigee._inference.variance.types import VarianceType
from semigee._results.report import labelled

if TYPE_CHECKING:
    import pandas as pd

GRID = 100
SURFACE_GRID = 30
TEST_SOURCES = {
    "score": "Smooths have score tests: each from the fit under its null, on a few fixed knots.",
    "wald": "Smooths have Wald tests: each from a fit on a few fixed knots.",
}


def _plain(name: str) -> str:
    return re.sub(r"[`\s]", "", name)


def find_curves(model: FittedModel, term: str | None) -> list[int]:
    """The curves that a term's name, a curve's name or a covariate stands for."""
    specs = model.drawn
    terms = list(dict.fromkeys(spec.term.name for spec in specs))
    if not specs:
        raise OptionError("The model has no smooth term.")
    if term is None and len(terms) > 1:
        raise OptionError(f"The model has several smooths. Name one of {terms}.")
    wanted = _plain(terms[0] if term is None else model.aliases.get(term, str(term)))
    for names in (
        [r.name for r in specs],
        [r.term.name for r in specs],
        [", ".join(r.term.covariates) for r in specs],
    ):
        found = [index for index, name in enumerate(names) if _plain(name) == wanted]
        if len({specs[index].term.name for index in found}) == 1:
            return found
    raise OptionError(f"The model has no smooth {term!r}. {suggestion(term, terms)}")


def curve_points(model: FittedModel, index: int, at: Any = None) -> Floats:
    """For a surface, every pair of the points of its two covariates."""
    term = model.drawn[index].term
    ranges = model.ranges(index)
    if term.second is None:
        return np.linspace(*ranges[0], GRID) if at is None else read_points("at", at, term.datatype)
    if isinstance(at, Mapping) and set(at) <= set(term.covariates):
        at = [at.get(name) for name in term.covariates]
    if not (at is None or (isinstance(at, list | tuple) and len(at) == 2)):
        raise OptionError(
            f"For a surface, at has the points of each of {term.covariates}, as a dict or a pair."
        )
    grids = [
        np.linspace(*ends, SURFACE_GRID) if own is None else read_points("at", own, margin.datatype)
        for own, ends, margin in zip(at or (None, None), ranges, term.margins)
    ]
    limits.check(
        "Points of a surface", len(grids[0]) * len(grids[1]), limits.GRID_ROWS, "Give fewer."
    )
    return np.column_stack([each.ravel() for each in np.meshgrid(*grids, indexing="ij")])


def smooth_table(
    model: FittedModel,
    term: str | None,
    at: Any,
    *,
    intercept: bool,
    derivative: int,
    simultaneous: bool,
    alpha: float,
    variance: VarianceType,
    extrapolate: str,
) -> pd.DataFrame:
    import pandas as pd

    derivative = whole("derivative", derivative, 0, 7)
    alpha = real("alpha", alpha, 0, 1)
    intercept = flag("intercept", intercept)
    simultaneous = flag("simultaneous", simultaneous)
    found = find_curves(model, term)
    tables = []
    for index in found:
        spec = model.drawn[index]
        x = curve_points(model, index, at)
        blank = model.check_range(index, x, extrapolate)
        with blas_for(model.basis.width, model.data.facts.n_rows):
            curve = model.curve(index, x, derivative, intercept)
            half, se = curve.half_width(variance, alpha), curve.se(variance)
        value = np.where(blank, np.nan, curve.value)
        table = {
            name: from_days(each, margin.datatype)
            for name, each, margin in zip("xz", x.T if x.ndim == 2 else [x], spec.term.margins)
        }
        table["estimate"] = value
        table |= {
            "se": np.where(blank, np.nan, se),
            "lower": value - half,
            "upper": value + half,
        }
        if simultaneous:
            half = curve.simultaneous_half_width(variance, alpha, model.settings.seed)
            table |= {"band_lower": value - half, "band_upper": value + half}
        frame = pd.DataFrame(table)
        if spec.term.levels and spec.level is not None:
            frame["level"] = spec.term.levels[spec.level]
        tables.append(frame)
    return pd.concat(tables, ignore_index=True)


def anova_table(model: FittedModel, variance: VarianceType, test: str | None) -> pd.DataFrame:
    method = (
        default_method(model, variance) if test is None else choice("test", test, ("score", "wald"))
    )
    tests = term_tests(model, variance)
    smooths = smooth_tests(model, variance, method)
    if any(math.isnan(result.pvalue) for result in smooths.values()):
        warn("Too few clusters inform a test of a smooth, so its p-value is NaN.", InferenceWarning)
    tests |= {label_of(*key): result for key, result in smooths.items()}
    table = labelled(list(tests.values()), list(tests), TestResult._fields).rename_axis("term")
    table.attrs["smooths"] = TEST_SOURCES[method]
    return table.rename_axis(columns=f"smooths by {method} test" if smooths else None)
