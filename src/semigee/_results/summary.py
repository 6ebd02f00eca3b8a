"""What a fit's summary says."""

from __future__ import annotations

import contextlib
from dataclasses import fields
from typing import Any, cast

import numpy as np

from semigee._base.errors import UnsupportedError
from semigee._engine.covariance.estimation import LIKELIHOODS
from semigee._inference.advice import advice
from semigee._inference.criteria import gaussian_criteria
from semigee._inference.fitted import FittedModel
from semigee._inference.score_tests import default_method, smooth_tests
from semigee._inference.variance.types import VarianceType
from semigee._results.curves import TEST_SOURCES
from semigee._results.inference import coefficient_section
from semigee._results.report import Section, Summary, level_label, number, p_value, report
from semigee.cov._by_visit import VisitVariances
from semigee.cov._structure import Structure, structure_of

TEST_COLUMNS = {"zero": "p: no effect", "constant": "p: constant", "linear": "p: straight line"}


# The summary shows a correlation matrix of at most this many visits.
MOST_VISITS = 15


def described_parameters(structure: Structure) -> dict[str, str]:
    """Those that fit in a line."""
    shown = {}
    for name, value in structure.params.items():
        if isinstance(value, float):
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


def correlation_section(model: FittedModel) -> Section:
    """The lower triangle, if the parameters are a matrix by visit."""
    matrix = model.covariance.params.get("correlation")
    visits = model.covariance.correlation_part.grid
    if matrix is None or len(matrix) > MOST_VISITS:
        return Section([], [])
    names = list(
        map(level_label, model.reader.roles.times(np.array(visits or range(len(matrix)), float)))
    )
    rows = [
        [name, *(f"{value:.3f}" if k < j else "" for k, value in enumerate(matrix[j, :-1]))]
        for j, name in enumerate(names)
    ]
    return Section(["correlation", *names[:-1]], rows[1:])


def facts(model: FittedModel, variance: VarianceType) -> list[tuple[str, Any]]:
    solution = model.solution
    counts = model.data.facts.counts
    events = model.reader.events
    family = model.family.family
    dropped = counts.n_input - counts.n_rows
    extras = [
        f"{f.name} {number(getattr(family, f.name))}" for f in fields(family) if f.name != "link"
    ]
    sizes = " to ".join(map(str, dict.fromkeys([counts.sizes[0], counts.sizes[-1]])))
    lines = [
        (
            "Response",
            model.reader.response_name
            + (f" (the event is {events[1]!r})" if events and not model.categories else ""),
        ),
        (
            "Family",
            ", ".join(
                [
                    family.name,
                    f"{family.link} link",
                    *extras,
                    *["Firth's correction"] * solution.equations.firth,
                ]
            ),
        ),
        ("Covariance", describe(structure_of(model.covariance.correlation_part))),
        ("Scale", solution.scale),
        (
            "Rows",
            f"{counts.n_rows}"
            + (f" ({dropped} dropped as missing or of weight 0)" if dropped else ""),
        ),
        ("Clusters", f"{counts.n_clusters}, of size {sizes}"),
        ("Standard errors", variance.label),
        (
            "Converged",
            f"{'yes' if solution.converged else 'NO'}, at iteration {solution.n_iter}",
        ),
    ]
    lines[6:6] = model.facts()
    if "sampling_weights" in model.reader.roles:
        lines.insert(6, ("Sampling weights", model.reader.roles.label("sampling_weights")))
    if model.covariance.correlation_part is not model.covariance:
        values = np.asarray(cast(VisitVariances, model.covariance).values).tolist()
        lines[3] = ("Variance by visit", ", ".join(map(number, values)))
    if model.settings.estimate in LIKELIHOODS:
        with contextlib.suppress(UnsupportedError):
            found = gaussian_criteria(model)
            label = "Restricted likelihood" if model.settings.estimate == "reml" else "Likelihood"
            lines.insert(
                4, (label, f"log {found.llf:.2f}, AIC {found.aic:.1f}, BIC {found.bic:.1f}")
            )
    if model.variance_function:
        lines.insert(
            3, ("Variance", f"smooth, bandwidth {number(model.variance_function.bandwidth)}")
        )
    return lines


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
    for label, part in model.regressions.items():
        sections.append(
            coefficient_section(label, part.basis.names, part.coefficients(), variance, alpha)
        )
        sections.append(smooth_section(part, label, variance))
    sections.append(correlation_section(model))
    notes = [note.text for note in (*model.notes, *advice(model, variance))]
    if any(part.basis.blocks for part in model.regressions.values()):
        notes.append(TEST_SOURCES[default_method(model, variance)])
    return report(model.title, facts(model, variance), sections, list(dict.fromkeys(notes)))
