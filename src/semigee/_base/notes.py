"""The notes of a fit. A note is a kind and its figures, and becomes text only when it is shown."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

from semigee._base.errors import (
    BandwidthWarning,
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    InferenceWarning,
    SemigeeWarning,
    warn,
)

_OTHER_FAMILY = (
    "With the sandwich, family='poisson' gives the same risk ratios, and family='gaussian' the "
    "same risk differences, with no boundary at 1."
)
_AT_EDGE = (
    "Some fitted means are at the boundary of {edge}, which the {link} link does not keep them "
    "from. The equations have no solution inside it, so the estimates and standard errors are not "
    "to be trusted. {cure}"
)
_SEPARATION = (
    "The fit did not converge, because of separation: some fitted means run to the edge of their "
    "range, so some coefficients are infinite. {} rare levels, use fewer knots, or drop the term "
    "that predicts the response perfectly."
)
_UNCONVERGED = (
    "The fit did not converge in {{n_iter}} iterations. {} the model or its working covariance."
)
EDGE_CURES = {True: _OTHER_FAMILY, False: "Use the log link."}

# For each kind: the warning that it is given as, if any, and its wording.
KINDS: dict[str, tuple[type[SemigeeWarning] | None, str]] = {
    # Panels
    "levels dropped": (
        DataWarning,
        "Levels whose responses are {response} have infinite effects, and say nothing of the "
        "coefficients. They were dropped: {levels}, with {rows} rows.",
    ),
    "incidental parameters": (
        InferenceWarning,
        "Each level of {name!r} has {rows:.1f} rows on average. Outside the Gaussian and Poisson "
        "families the errors of its effects do not average out, so the estimates are biased, by a "
        "share of the order of 1 / rows, however many levels there are. family='poisson' gives "
        "ratios, and family='gaussian' differences, with no such bias.",
    ),
    "clipped": (
        InferenceWarning,
        "The two-way covariance was not positive semidefinite, as is usual with few clusters or "
        "with terms for a clustering factor. Its negative part was set to zero.",
    ),
    # How the fit ended
    "iteration limit": (ConvergenceWarning, _UNCONVERGED.format("Raise max_iter, or simplify")),
    "diverged": (ConvergenceWarning, _UNCONVERGED.format("More would not help: simplify")),
    "separation": (ConvergenceWarning, _SEPARATION.format("Merge")),
    "separation, for Firth": (
        ConvergenceWarning,
        _SEPARATION.format("Give sg.gee firth=True, merge"),
    ),
    "no finite root": (
        ConvergenceWarning,
        "The fit did not converge: under so strong a working correlation, even Firth's equations "
        'let some coefficients run to infinity. Use cov="independence", or fix a smaller '
        "correlation.",
    ),
    "at the edge": (BoundaryWarning, _AT_EDGE),
    "near the edge": (ConvergenceWarning, _AT_EDGE),
    "exact fit": (
        InferenceWarning,
        "The model fits the response exactly, so its standard errors mean nothing.",
    ),
    "no events": (
        InferenceWarning,
        "The response is constant: no row has the event, or every row does. The estimates then "
        "come from Firth's term alone, and their tests mean nothing.",
    ),
    "fewer knots": (
        None,
        "The fit with the cross-validated knots did not converge, so fewer were used.",
    ),
    # The covariance
    "moments at boundary": (
        BoundaryWarning,
        "The moment estimate of the {name} correlation is outside the region where it is valid "
        "and positive definite, and was kept at its boundary.",
    ),
    "search at boundary": (
        BoundaryWarning,
        "The estimate of the {name} covariance is at the boundary of its range, or not "
        "identified, in: {parameters}. A simpler structure may fit as well.",
    ),
    "singular covariance": (
        ConvergenceWarning,
        "The fit did not converge: the likelihood grows without bound as the {name} covariance "
        "becomes singular. Too few subjects have all the visits, or one visit's response follows "
        "from the others. Use a structure with fewer parameters, or fewer visits.",
    ),
    "shrunk": (
        BoundaryWarning,
        "The estimated {name} correlation was not positive definite, and was shrunk by the factor "
        "{factor:.3f}. A structure with fewer parameters may suit these data.",
    ),
    "no pairs": (
        BoundaryWarning,
        "The data has no pairs of residuals from which to estimate a correlation.",
    ),
    "unseen class": (
        BoundaryWarning,
        "No pair of rows informs the {name} correlation, so it is not estimated.",
    ),
    "unseen lags": (
        None,
        "No cluster has two rows at a lag of {lags}, so the correlation there is not estimated.",
    ),
    "unseen visits": (
        BoundaryWarning,
        "The visits {pairs} are never seen together, so their correlation is not estimated.",
    ),
    "odds ratio at bound": (
        BoundaryWarning,
        "The local odds ratio has no finite estimate, and was kept at a bound.",
    ),
    "no dispersion": (
        BoundaryWarning,
        "The negative binomial dispersion is at its boundary of 0: the fit is Poisson.",
    ),
    "smaller covariance": (
        None,
        "The data are too few for the default covariance. BIC chose {size}.",
    ),
    # The clusters
    "one cluster": (
        InferenceWarning,
        "All the rows used are in one cluster, so the sandwich is singular and the standard errors "
        "are NaN. Check groups{or_model}.",
    ),
    "too few clusters": (
        InferenceWarning,
        "There are only {n_clusters} clusters for {n_effective:.0f} coefficients, so the sandwich "
        "is singular and its standard errors are too small. Use fewer terms or knots.",
    ),
    "lone cluster": (
        InferenceWarning,
        "The sandwich is singular, usually because a level or a column occurs in one cluster only. "
        "The standard error of that term is too small: merge the level, or drop the column.",
    ),
    "few clusters": (
        None,
        "With {n_clusters} clusters these standard errors run small: try se='kc'.",
    ),
    "few crossed clusters": (
        None,
        "One of the two clusterings has only {n_clusters} clusters. These standard errors then run "
        "small, and the t distribution makes up for only part of that.",
    ),
    "uneven clusters": (
        None,
        "A few clusters carry most of the information on {name!r}: about as much as {support:.0f} "
        "equal ones. These standard errors then run small: try se='kc'.",
    ),
    "many correlations": (
        None,
        "The unstructured correlation has {count} parameters for {n_clusters} clusters. These "
        "standard errors do not allow for their estimation, and run small. Use a structure with "
        "fewer, such as cov='ar1'{or_kr}.",
    ),
    "feedback": (
        None,
        "Under independence {name!r} would be about {other:.4g}, which is further from {own:.4g} "
        "than chance allows. A working correlation gives a biased estimate if a covariate follows "
        "earlier responses, or has another effect between clusters than within them. "
        "cov='independence' does not.",
    ),
    "informative size": (
        None,
        "The size of a cluster seems to be related to its responses. {name!r} is about "
        "{by_row:.4g} for the average row, and {by_cluster:.4g} for the average cluster. For the "
        "first use cov='independence', and for the second add sampling_weights of 1 / size.",
    ),
    "far tail": (
        InferenceWarning,
        "The {n_clusters} clusters give {names} only about {support:.0f} effective degrees of "
        "freedom. Small p-values are then far too common. Use se='kc'{or_scan}.",
    ),
    "sparse responses": (
        InferenceWarning,
        "{count} of the responses are missing in most clusters, and one is seen in only {fewest}. "
        "Their small p-values are far too common. Use se='kc', or leave them out.",
    ),
    "absent levels": (
        InferenceWarning,
        "For {count} of the responses, the rows that have a value cannot estimate {names}, usually "
        "because a level has none. Those coefficients are NaN.",
    ),
    "reused ids": (
        DataWarning,
        "Most times repeat inside clusters. Are the ids reused, say in each site? If so, name both "
        "columns, as in groups=['site', 'id'].",
    ),
    # The data and the model
    "shifted visits": (
        DataWarning,
        "Without time=, a row's visit is its position in the cluster. {evidence} Name the visits "
        "with time=.",
    ),
    "weights as precisions": (
        None,
        "The weights vary inside clusters, and are taken as precisions. For survey weights, or "
        "weights for dropout, use sampling_weights= instead.",
    ),
    "extreme weights": (
        InferenceWarning,
        "Some weights for dropout are extreme, up to {largest:.3g}, so a few rows decide the fit. "
        "Simplify the model of staying, or give sg.Dropout a max_weight.",
    ),
    "few events": (
        None,
        "With only {events:.0f} events, the tests and bands of smooths are rough guides.",
    ),
    "sandwich near separation": (
        None,
        "Near separation every sandwich runs small. Use se={se!r}, with a working correlation "
        "that fits.",
    ),
    "absent categories": (
        None,
        "No row that was used has the category {names}, which was left out.",
    ),
    # Kernel smoothing
    "undersmoothed": (
        None,
        "The bandwidth {chosen:.4g} was undersmoothed by n^(-2/15) to {used:.4g}.",
    ),
    "widened": (
        BandwidthWarning,
        "{count} kernel window{plural} on {name!r} had too few rows or no finite local fit, and "
        "had to be widened. A larger {keyword} avoids this.",
    ),
    "log scale": (
        None,
        "{name} is skewed, so it was smoothed on a logarithmic scale. The bandwidth is that at "
        "{centre:.4g}, and grows along the tail. bandwidth='cv' has one width everywhere.",
    ),
    "long tail": (
        None,
        "{name} has a long tail, and one bandwidth cannot suit all of its range: the bands may be "
        "too narrow. Smooth a transformation of it, or use ps() in sg.gee.",
    ),
    # A stored fit keeps the wording that its notes had.
    "stored": (None, "{text}"),
}


class Note(NamedTuple):
    """A line of the summary. `part` names the regression that it is about, if not the main one."""

    kind: str
    figures: tuple[tuple[str, Any], ...] = ()
    part: str = ""

    @property
    def category(self) -> type[SemigeeWarning] | None:
        """The warning that it is also given as."""
        return dict(self.figures).get("category", KINDS[self.kind][0])

    def __str__(self) -> str:
        text = KINDS[self.kind][1].format(**dict(self.figures))
        return f"In {self.part}: {text}" if self.part else text


def note(kind: str, **figures: Any) -> Note:
    return Note(kind, tuple(figures.items()))


def stored_note(text: str, category: type[SemigeeWarning] | None = None) -> Note:
    return note("stored", text=text, category=category)


def announce(notes: Iterable[Note]) -> None:
    """Gives the notes that are warnings."""
    for each in notes:
        if each.category:
            warn(str(each), each.category)
