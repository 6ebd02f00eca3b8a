"""What a fit's summary says."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import fields
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from semigee._base.errors import UnsupportedError
from semigee._base.families import Family
from semigee._base.notes import Note
from semigee._base.types import indices
from semigee._data.clustered.dataset import Counts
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


Fact: TypeAlias = tuple[str, Any]


class SmoothLine(NamedTuple):
    name: str
    smoothness: str
    edf: float
    pvalues: dict[str, float]  # by null


class Overview(NamedTuple):
    """All that a summary shows, whichever route found it."""

    title: str
    response: str
    family: Family
    covariance: Sequence[Fact]
    counts: Counts
    n_iter: int
    sections: Sequence[Section]
    notes: Sequence[Note | str]
    events: Sequence[Any] | None = None
    converged: bool = True
    firth: bool = False
    absorbs: bool = False
    others: Sequence[Fact] = ()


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


def covariance_facts(
    covariance: Covariance, scale: float, bandwidth: float | None = None
) -> Iterator[Fact]:
    """`bandwidth` is that of a smooth variance."""
    for level, part, own_scale in covariance.by_level(scale):
        suffix = f", {level}" if level else ""
        yield f"Covariance{suffix}", describe(structure_of(part.correlation_part))
        if bandwidth is not None:
            yield "Variance", f"smooth, bandwidth {number(bandwidth)}"
        if isinstance(part, VisitVariances):
            yield (
                f"Variance by visit{suffix}",
                ", ".join(map(number, np.asarray(part.values).tolist())),
            )
        else:
            yield f"Scale{suffix}", own_scale


def _likelihood_facts(model: FittedModel) -> Iterator[Fact]:
    if model.settings.estimate in LIKELIHOODS:
        with contextlib.suppress(UnsupportedError):
            found = gaussian_criteria(model)
            label = "Restricted likelihood" if model.settings.estimate == "reml" else "Likelihood"
            yield label, f"log {found.llf:.2f}, AIC {found.aic:.1f}, BIC {found.bic:.1f}"


def smooth_section(label: str, lines: Sequence[SmoothLine]) -> Section:
    nulls = [null for null in TEST_COLUMNS if any(null in line.pvalues for line in lines)]
    rows = [
        [name, smoothness, f"{edf:.1f}", *(p_value(own[n]) if n in own else "" for n in nulls)]
        for name, smoothness, edf, own in lines
    ]
    return Section([label, "smoothness", "edf", *map(TEST_COLUMNS.__getitem__, nulls)], rows)


def _smooth_lines(model: FittedModel, variance: VarianceType) -> list[SmoothLine]:
    tests = smooth_tests(model, variance, default_method(model, variance))
    return [
        SmoothLine(
            term.name,
            model.smoothness(term),
            sum(map(model.edf, model.basis.blocks_of(term))),
            {null: test.pvalue for (name, null), test in tests.items() if name == term.name},
        )
        for term in model.basis.terms.smooths
    ]


def overview_of(model: FittedModel, variance: VarianceType, alpha: float) -> Overview:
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
        sections.append(smooth_section(label, _smooth_lines(part, variance)))
    sections += [
        correlation_section(model, label, part) for label, part, _ in model.covariance.by_level(1.0)
    ]
    notes: list[Note | str] = [*model.notes, *advice(model, variance), *unlisted]
    if any(part.basis.blocks for part in model.regressions.values()):
        notes.append(TEST_SOURCES[default_method(model, variance)])
    solution, roles, function = model.solution, model.reader.roles, model.variance_function
    bandwidth = function.bandwidth if function else None
    others: list[Fact] = []
    if "sampling_weights" in roles:
        others.append(("Sampling weights", roles.label("sampling_weights")))
    return Overview(
        title=model.title,
        response=model.reader.response_name,
        family=model.family.family,
        covariance=[
            *covariance_facts(model.covariance, solution.scale, bandwidth),
            *_likelihood_facts(model),
        ],
        counts=model.data.facts.counts,
        n_iter=solution.n_iter,
        sections=sections,
        notes=notes,
        events=None if model.categories else model.reader.events,
        converged=solution.converged,
        firth=solution.equations.firth,
        absorbs=bool(model.basis.terms.absorbed),
        others=[*others, *model.facts()],
    )


def _facts(found: Overview, variance: VarianceType) -> Iterator[Fact]:
    family, counts, events = found.family, found.counts, found.events
    yield "Response", found.response + (f" (the event is {events[1]!r})" if events else "")
    extras = [
        f"{f.name} {number(getattr(family, f.name))}" for f in fields(family) if f.name != "link"
    ]
    extras += ["Firth's correction"] * found.firth
    yield "Family", ", ".join([family.name, f"{family.link} link", *extras])
    yield from found.covariance
    dropped = counts.n_input - counts.n_rows
    reason = "" if found.absorbs else " as missing or of weight 0"
    yield "Rows", f"{counts.n_rows}" + (f" ({dropped} dropped{reason})" if dropped else "")
    sizes = " to ".join(map(str, dict.fromkeys([counts.sizes[0], counts.sizes[-1]])))
    yield "Clusters", f"{counts.n_clusters}, of size {sizes}"
    yield from found.others
    yield "Standard errors", variance.label
    yield "Converged", f"{'yes' if found.converged else 'NO'}, at iteration {found.n_iter}"


def summarize(found: Overview, variance: VarianceType) -> Summary:
    notes = list(dict.fromkeys(map(str, found.notes)))
    return report(found.title, list(_facts(found, variance)), found.sections, notes)
