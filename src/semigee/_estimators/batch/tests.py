"""The tests of `anova` for each response of a batch."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from semigee._base.types import Floats
from semigee._core.batch import Fitted
from semigee._data.clustered.terms import SmoothTerm
from semigee._data.reading.frames import FrameReader
from semigee._engine.estimating import count_events
from semigee._estimators.batch.compiled import CompiledBatch
from semigee._inference.fitted import FittedModel
from semigee._inference.score_tests import (
    blends,
    label_of,
    nulls_of,
    score_statistics,
    smooth_tests,
)
from semigee._inference.type_three import term_hypotheses
from semigee._inference.variance.distributions import TestResult, two_sided
from semigee._inference.variance.types import ROBUST, VarianceType
from semigee._terms.basis import Basis


@dataclass(frozen=True, eq=False)
class BatchTests:
    """What is tested, which depends on the design alone.

    `linear` has the restrictions of each linear term, if those are wanted, and `reader` what makes
    them type III. `smooths` has, for each term and null, its basis and its restrictions.
    """

    linear: dict[str, Floats]
    smooths: dict[tuple[str, str], tuple[SmoothTerm, Basis, Floats]]
    variance: VarianceType
    reader: FrameReader | None

    @classmethod
    def of(
        cls, design: FittedModel, variance: VarianceType, reader: FrameReader | None
    ) -> BatchTests:
        """`design` is a model of no response in particular."""
        hypotheses = term_hypotheses(replace(design, reader=reader), ROBUST) if reader else {}
        smooths: dict[tuple[str, str], tuple[SmoothTerm, Basis, Floats]] = {}
        for term in design.basis.terms.smooths:
            _, basis, nulls = nulls_of(design, term)
            smooths |= {(term.name, null): (term, basis, rows) for null, rows in nulls.items()}
        return cls(
            {name: each.contrast for name, each in hypotheses.items()}, smooths, variance, reader
        )

    @property
    def labels(self) -> tuple[str, ...]:
        return (*self.linear, *(label_of(*key) for key in self.smooths))

    @property
    def contrasts(self) -> Floats | None:
        return np.vstack(list(self.linear.values())) if self.linear else None

    def suit(self, core: CompiledBatch) -> bool:
        """Whether the core can find them. It has no reference for a joint Wald test."""
        spec = core.spec
        if any(len(rows) != 1 for rows in self.linear.values()):
            return False
        if self.smooths and (
            spec.firth or spec.weighting or core.searches_arma or spec.covariance.pinned_scale
        ):
            return False
        # A test's basis must be the same for all the responses.
        return all(
            all(each == term for each in basis.open_terms) and term.options.knots != "cv"
            for term, basis, _ in self.smooths.values()
        )

    def of_model(self, model: FittedModel) -> Floats:
        """Tests x the fields of `TestResult`."""
        variance = self.variance
        results = []
        if self.reader:
            hypotheses = term_hypotheses(replace(model, reader=self.reader), variance)
            results = [hypotheses[name].test(variance, quiet=True) for name in self.linear]
        found = smooth_tests(model, variance, "score")
        results += [
            found.get(key, TestResult(math.nan, 0, math.nan, math.nan)) for key in self.smooths
        ]
        return np.array(results, dtype=float).reshape(-1, 4)

    def of_core(self, core: CompiledBatch, responses: Floats, found: Fitted) -> Floats:
        """The same with a first axis for the responses. The linear terms' contrasts came last."""
        variance = self.variance
        count = len(responses)
        results = []
        for k in range(-len(self.linear), 0):
            df = found.df[:, k] if variance.has_own_df else np.full(count, np.inf)
            z, pvalue = two_sided(found.estimates[:, k], np.sqrt(found.variances[:, k]), df)
            results.append(np.column_stack([z**2, np.ones(count), df, pvalue]))
        n_clusters = found.n_clusters if variance.is_empirical else np.full(count, np.inf)
        for term, basis, rows in self.smooths.values():
            sums, loadings = core.held_sums(basis, rows, responses, found)
            events = np.full(count, np.inf)
            if not variance.is_empirical:
                sums = sums._replace(meat=found.scale[:, None, None] * sums.information)
            elif blends(term):
                events = count_events(core.data, core.spec.family, responses)
            results.append(score_statistics(loadings, sums, n_clusters, events))
        return np.stack(results, axis=1) if results else np.empty((count, 0, 4))
