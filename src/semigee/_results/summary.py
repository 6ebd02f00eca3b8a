"""What a fit's summary says."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import numpy as np

from semigee._base.errors import UnsupportedError
from semigee._base.types import indices
from semigee._engine.covariance.estimation import LIKELIHOODS
from semigee._inference.advice import advice
from semigee._inference.criteria import gaussian_criteria
from semigee._inference.fitted import FittedModel
from semigee._inference.score_tests import default_method, smooth_tests
from semigee._inference.variance.types import VarianceType
from semigee._results.curves import TEST_SOURCES
from semigee._results.inference import coefficient_section, listed_coefficients
from semigee._results.report import Section, Summary, level_label, number, p_value, report
from semigee.cov._by_visit import VisitVariances
from semigee.cov._interface import Covariance
from semigee.cov._structure import Structure, structure_of

TEST_COLUMNS = {"zero": "p: no effect", "constant": "p: constant", "linear": "p: straight line"}


# The summary shows a correlation matrix of at most this many visits.
MOST_VISITS = 15


def described_parameters(structure: Structure) -> dict[str, str]:
    """Those that fit in a line."""
    shown: dict[str, Any] = {}
    for name, value in structure.params.items():
        if name == "levels":
            shown |= {str(level): describe(each) for level, each in value.items()}
        elif isinstance(value, float):
            shown[name] = number(value)
        elif isinstance(value, tuple) and len(value) <= 8:
            parts = (describe(v) if isinstance(v, Structure) else number(v) for v in value)
            shown[name] = f"[{', '.join(parts)}]"
        elif (
            isinstance(value, np.ndarray)
            and value.ndim == 2
            and np.isfinite(value).sum() > len(value)
        ):
            pairs = value[np.triu_indices(len(value), 1)]
            shown[name] = " to ".join(
                dict.fromkeys(number(float(end(pairs))) for end in (np.nanmin, np.nanmax))
            )
    return shown


def describe(structure: Structure) -> str:
    """The structure with its parameters, in a line."""
    shown = ", ".join(f"{name} {text}" for name, text in described_parameters(structure).items())
    return f"{structure.name} ({shown})" if shown else structure.name


def correlation_section(model: FittedModel, level: str, covariance: Covariance) -> Section:
    """The lower triangle, if the parameters are a matrix by visit."""
    matrix = covariance.params.get("correlation")
    visits = covariance.correlation_part.grid
    if matrix is None or len(matrix) > MOST_VISITS:
        return Section([], [])
    names = list(
        map(level_label, model.reader.roles.times(np.array(visits or range(len(matrix)), float)))
    )
    rows = [
        [name, *(f"{value:.3f}" if k < j else "" for k, value in enumerate(matrix[j, :-1]))]
        for j, name in enumerate(names)
    ]
    return Section([f"correlation, {level}" if level else "correlation", *names[:-1]], rows[1:])


def _covariance_facts(model: FittedModel) -> Iterator[tuple[str, Any]]:
    for level, covariance, scale in model.covariance.by_level(model.solution.scale):
        suffix = f", {level}" if level else ""
        yield f"Covariance{suffix}", describe(structure_of(covariance.correlation_part))
        if model.variance_function:
            yield "Variance", f"smooth, bandwidth {number(model.variance_function.bandwidth)}"
        if isinstance(covariance, VisitVariances):
            yield (
                f"Variance by visit{suffix}",
                ", ".join(map(number, np.asarray(covariance.values).tolist())),
            )
        else:
            yield f"Scale{suffix}", scale
    if model.settings.estimate in LIKELIHOODS:
        with contextlib.suppress(UnsupportedError):
            found = gaussian_criteria(model)
            label = "Restricted likelihood" if model.settings.estimate == "reml" else "Likelihood"
            yield label, f"log {found.llf:.2f}, AIC {found.aic:.1f}, BIC {found.bic:.1f}"


def facts(model: FittedModel, variance: VarianceType) -> Iterator[tuple[str, Any]]:
    solution = model.solution
    counts = model.data.facts.counts
    events = model.reader.events
    family = model.family.family
    yield (
        "Response",
        model.reader.response_name
        + (f" (the event is {events[1]!r})" if events and not model.categories else ""),
    )
    extras = [
        f"{f.name} {number(getattr(family, f.name))}" for f in fields(family) if f.name != "link"
    ]
    yield (
        "Family",
        ", ".join(
            [
                family.name,
                f"{family.link} link",
                *extras,
                *["Firth's correction"] * solution.equations.firth,
            ]
        ),
    )
    yield from _covariance_facts(model)
    dropped = counts.n_input - counts.n_rows
    reason = "" if model.basis.terms.absorbed else " as missing or of weight 0"
    yield (
        "Rows",
        f"{counts.n_rows}" + (f" ({dropped} dropped{reason})" if dropped else ""),
    )
    sizes = " to ".join(map(str, dict.fromkeys([counts.sizes[0], counts.sizes[-1]])))
    yield "Clusters", f"{counts.n_clusters}, of size {sizes}"
    if "sampling_weights" in model.reader.roles:
        yield "Sampling weights", model.reader.roles.label("sampling_weights")
    yield from model.facts()
    yield "Standard errors", variance.label
    yield "Converged", f"{'yes' if solution.converged else 'NO'}, at iteration {solution.n_iter}"


def smooth_section(model: FittedModel, label: str, variance: VarianceType) -> Section:
    tests = smooth_tests(model, variance, default_method(model, variance))
    rows = []
    nulls = [null for null in TEST_COLUMNS if any(null == own for _, own in tests)]
    for term in model.basis.terms.smooths:
        blocks = model.basis.blocks_of(term)
        smoothness = model.smoothness(term)
        pvalues = [
            p_value(tests[term.name, null].pvalue) if (term.name, null) in tests else ""
            for null in nulls
        ]
        rows.append([term.name, smoothness, f"{sum(map(model.edf, blocks)):.1f}", *pvalues])
    return Section([label, "smoothness", "edf", *map(TEST_COLUMNS.__getitem__, nulls)], rows)


def summarize(model: FittedModel, variance: VarianceType, alpha: float) -> Summary:
    sections = []
    unlisted = []
    for label, part in model.regressions.items():
        shown, wide = listed_coefficients(part)
        estimand = part.coefficients().take(indices(shown)) if wide else part.coefficients()
        sections.append(
            coefficient_section(
                label, [part.basis.names[k] for k in shown], estimand, variance, alpha
            )
        )
        unlisted += [
            f"The {size} coefficients of {name} are not listed. tidy() has them."
            for name, size in wide.items()
        ]
        sections.append(smooth_section(part, label, variance))
    sections += [
        correlation_section(model, label, part) for label, part, _ in model.covariance.by_level(1.0)
    ]
    notes = list(map(str, (*model.notes, *advice(model, variance)))) + unlisted
    if any(part.basis.blocks for part in model.regressions.values()):
        notes.append(TEST_SOURCES[default_method(model, variance)])
    return report(model.title, list(facts(model, variance)), sections, list(dict.fromkeys(notes)))
