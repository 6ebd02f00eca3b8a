"""What works with what. Refusals, advice and the manual's table all come from `CONFLICTS`.

A request is a set of features, each named by the words that a message uses for it.
"""

from __future__ import annotations

from collections.abc import Set
from typing import NamedTuple

from semigee._base.errors import IncompatibleError

DASK = "Dask data"
ORDINAL = "the ordinal family"
MULTINOMIAL = "the multinomial family"
UNBOUNDED = "a family or link that cannot separate"
PRECISIONS = "weights="
SAMPLING = "sampling weights"
DROPOUT = "dropout"
CLUSTER_DROPOUT = "Dropout(level='cluster')"
SUBGROUPS = "a correlation with subgroups"
CORRELATED = "a working correlation"
PAIRWISE = "a correlation other than 'uniform'"
COV_BY = "cov_by="
FIRTH = "firth=True"
SMOOTH_VARIANCE = "variance='smooth'"
VISIT_VARIANCE = "variance='visit'"
NOT_REML = "a fit without estimate='reml'"
NOT_LINEAR = "a family other than the Gaussian with the identity link"
KERNEL = "a kernel estimator"
ABSORBED = "an absorbed factor"
CROSSED = "crossed_groups="

CATEGORICAL = (ORDINAL, MULTINOMIAL)
WEIGHTED = (SAMPLING, DROPOUT)
VARIANCES = (SMOOTH_VARIANCE, VISIT_VARIANCE)
REFITTING = ("se='jackknife'", "se='bootstrap'")


class Conflict(NamedTuple):
    """None of the `features` applies with any of the `others`. The `reason` ends with a cure."""

    features: tuple[str, ...]
    others: tuple[str, ...]
    reason: str


CONFLICTS = (
    Conflict(
        (
            *(f"se={name!r}" for name in ("model", "kc", "md", "morel", "kr")),
            *REFITTING,
            "qic()",
            "influence()",
            "efficiency()",
            "score_test()",
            "scan()",
        ),
        (CROSSED,),
        "it takes the clusters as independent, and here they share the crossed ones. Use "
        "se='robust' and anova(), or cluster by groups alone.",
    ),
    Conflict(
        (FIRTH,),
        (UNBOUNDED,),
        "it is for binomial, Poisson and negative binomial fits with a logit, probit, cloglog or "
        "log link, whose estimates can be infinite. Leave it out.",
    ),
    Conflict(
        ("se='model'",),
        WEIGHTED,
        "under such weights the working model says nothing of the variance. Use se='robust' or "
        "se='kc'.",
    ),
    Conflict(
        (*VARIANCES, COV_BY, "estimate='reml'", "estimate='mgv'"),
        WEIGHTED,
        "it rests on an unweighted model of the variance, which the weights contradict. Take a "
        "constant variance, and estimate='moments' or 'ql'. A likelihood with variance='visit' "
        "needs no weights for dropout.",
    ),
    Conflict(
        ("qic()", "influence()", "efficiency()", "score_test()", "scan()"),
        WEIGHTED,
        "it is measured against the working model's information, which such weights make "
        "meaningless. Use anova() or wald_test().",
    ),
    Conflict(
        (DROPOUT,),
        (SAMPLING,),
        "they cannot be combined unless you say whether the model of staying is of the sample or "
        "of the population. Multiply weights of your own instead.",
    ),
    Conflict(
        (CLUSTER_DROPOUT,),
        (SUBGROUPS,),
        "a subject's equations would then depend on when the others left, which its own weight "
        "does not undo. Use level='observation'.",
    ),
    Conflict(
        ("se='kr'",),
        (NOT_REML, NOT_LINEAR),
        "Kenward and Roger's adjustment is derived from the restricted Gaussian likelihood. Use "
        "se='kc'.",
    ),
    Conflict(
        (COV_BY,),
        (SUBGROUPS, "estimate='mgv'", SMOOTH_VARIANCE),
        "that describes all the clusters at once, and has no part for each level. Leave one out.",
    ),
    Conflict(
        ("estimate='mgv'", "grid="),
        (VISIT_VARIANCE,),
        "it searches over correlations, and cannot estimate variances. Use estimate='moments', "
        "'ql' or 'reml', with no grid.",
    ),
    Conflict(
        ("estimate='ql'", "estimate='reml'"),
        ("variance='visit' with subgroups",),
        "a likelihood by visit needs one row for each visit of a cluster. Use estimate='moments'.",
    ),
    Conflict(
        ("estimate='reml'", VISIT_VARIANCE),
        (KERNEL,),
        "its curves have no coefficients for a likelihood to allow for. Use estimate='ql' and "
        "variance='smooth', or sg.gee.",
    ),
    Conflict(
        (PRECISIONS, *VARIANCES, COV_BY),
        CATEGORICAL,
        "the variance of a category follows from its probability, and cannot be rescaled. For "
        "survey weights, use sampling_weights=.",
    ),
    Conflict(
        (PAIRWISE, "grid=", *(f"estimate={name!r}" for name in ("moments", "ql", "reml", "mgv"))),
        CATEGORICAL,
        "categories are associated by odds ratios, and have no one correlation to estimate. Use "
        "cov='independence' or 'uniform'.",
    ),
    Conflict(
        ("An offset",),
        (MULTINOMIAL,),
        "added to every category alike, it would cancel. Give it as a term.",
    ),
    Conflict(
        (
            "qic()",
            "influence()",
            "efficiency()",
            "score_test()",
            "scan()",
            "forecast()",
            "predict_terms()",
            "predict_interval()",
            "model_matrix()",
            "A residual",
            "A covariance of responses",
        ),
        CATEGORICAL,
        "it needs one mean for each row, and this response has a probability for each category. "
        "Use predict(), marginal_means() or anova().",
    ),
    Conflict(
        (ABSORBED,),
        (CORRELATED, *VARIANCES, COV_BY, DROPOUT),
        "the effects separate from the coefficients only where each row has a known weight of its "
        "own. Use cov='independence', whose sandwich allows for any correlation and variances, or "
        "write the factor as + C(unit).",
    ),
    Conflict(
        (ABSORBED,),
        CATEGORICAL,
        "each level would need an effect for every category. Write the factor as + C(unit).",
    ),
    Conflict(
        (FIRTH, "estimate='reml'", "efficiency()", "score_test()", "scan()"),
        (ABSORBED,),
        "it needs the information of every parameter, and absorbed effects have none of their own. "
        "Write the factor as + C(unit).",
    ),
    Conflict(
        (CROSSED,),
        (CORRELATED, VISIT_VARIANCE, COV_BY, DROPOUT, FIRTH, "estimate='reml'", *CATEGORICAL),
        "the scores can be added up by a second clustering only if each row has one of its own. "
        "Use cov='independence' with a constant variance, or cluster by groups alone.",
    ),
    Conflict(
        (DROPOUT, *VARIANCES, COV_BY, *REFITTING, *CATEGORICAL),
        (DASK,),
        "it is not supported there, because it needs all the rows in one place. Fit data in "
        "memory to use it. Weights of your own can be given as sampling_weights=.",
    ),
)


def conflict_in(features: Set[str]) -> str | None:
    """The message for the first two features that cannot be had together."""
    for conflict in CONFLICTS:
        if not (features.isdisjoint(conflict.others) or features.isdisjoint(conflict.features)):
            feature = next(each for each in conflict.features if each in features)
            other = next(each for each in conflict.others if each in features)
            return f"{feature} does not apply with {other}: {conflict.reason}"
    return None


def require_compatible(features: Set[str]) -> None:
    if message := conflict_in(features):
        raise IncompatibleError(message)
