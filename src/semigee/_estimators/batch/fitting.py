"""Fits one design to a block of responses."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from semigee._base.errors import (
    BoundaryWarning,
    CollinearityError,
    DataError,
    DataWarning,
    Note,
    UnsupportedError,
)
from semigee._base.families import LEAST_SQUARES
from semigee._base.types import Array, Floats
from semigee._core.batch import Fitted
from semigee._core.solver import STATUSES
from semigee._data.clustered.dataset import REUSED_IDS
from semigee._engine.covariance.estimation import method_for, require_slopes
from semigee._engine.diagnosis import (
    EXACT_FIT,
    SEPARATION,
    explain_singularity,
    first_dependent,
    require_clusters,
    unweighted_gram,
)
from semigee._engine.estimating import Equations, Solution, Weighting, evaluate
from semigee._engine.fitting import ModelSpec
from semigee._estimators.arguments import starting_values
from semigee._estimators.batch.compiled import CompiledBatch
from semigee._estimators.batch.prepared import Prepared
from semigee._estimators.spline.fitting import spline_model
from semigee._inference.advice import cluster_notes, tail_notes
from semigee._inference.fitted import FittedModel
from semigee._inference.score_tests import knots_to_test, smooth_tests
from semigee._inference.variance.distributions import TestResult
from semigee._inference.variance.sandwich import Sandwich
from semigee._inference.variance.types import read_variance
from semigee._terms.basis import Basis, Reporting, basis_to_test
from semigee.cov._serial import INDEPENDENT

# The fields of a `Batch`, by name, for some of its responses.
Outcomes: TypeAlias = dict[str, Array]


def join(parts: list[Outcomes]) -> Outcomes:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class BatchFitter:
    """Fits the columns of a block, in the core where it can. It is sent to Dask workers."""

    def __init__(self, prepared: Prepared, spec: ModelSpec, tests: bool, start: Any) -> None:
        data = prepared.data
        settings = replace(spec.settings, threads=1, progress=False)
        require_clusters(data)
        self.prepared = prepared
        self.start = start
        self.variance = read_variance(settings.se)
        self.asked = replace(spec, settings=settings)
        self.covariance = spec.covariance.prepared(data.facts)
        self.weighting: Weighting = None if data.rows().sampling is None else "sampled"
        if self.weighting and not (self.variance.refits or self.variance.power_in_core == 0):
            raise UnsupportedError(f"se={settings.se!r} does not apply with sampling weights.")
        self.asked = replace(self.asked, weighting=self.weighting)
        self.first = prepared.first(settings)
        basis = self.first[0]
        if method_for(self.covariance, settings) == "mgv":
            require_slopes(basis)
        self.basis = basis.with_counts(
            {term.name: 0 for term in basis.open_terms}, self.first[1], guarded=True
        )
        if first_dependent(unweighted_gram(data, self.basis)) is not None:
            raise explain_singularity(data, self.basis, None)
        self.reporting = Reporting.of(self.basis, data, 1)
        self.names = tuple(basis.names)
        self.tests = tuple(self._nulls(basis)) if tests else ()
        coefficients = None if start is None else starting_values(start, self.basis)
        core = CompiledBatch(
            data, replace(self.asked, covariance=self.covariance), *self.first, coefficients
        )
        self.core = core if core.applies and not (tests and basis.blocks) else None

    def _nulls(self, basis: Basis) -> Iterator[tuple[str, str]]:
        for term in basis.terms.smooths:
            tested = basis_to_test(
                basis, term, knots_to_test(term, self.prepared.data.facts), self.first[1]
            )
            yield from (
                (term.name, null)
                for null in Reporting.of(tested, self.prepared.data, 1).nulls(term)
            )

    def notes(self) -> list[Note]:
        """What the design alone says of the standard errors."""
        data = self.prepared.data
        width = self.basis.width
        notes = cluster_notes(data.facts.n_clusters, width, self.variance)
        notes += [Note(REUSED_IDS, DataWarning)] * (
            self.covariance.subgroup is None and data.facts.reuses_ids
        )
        if not (self.names and self.variance.is_empirical) or self.variance.has_own_df:
            return notes
        equations = Equations(self.basis, LEAST_SQUARES, INDEPENDENT)
        information = evaluate(data, equations, np.zeros(width)).information
        design = Solution(
            data=data,
            equations=equations,
            posed=equations,
            coefficients=np.zeros(width),
            information=information,
            meat=information,
            scale=1.0,
        )
        support = Sandwich(design, self.asked.settings).effective_clusters(
            self.reporting.coefficients
        )
        return notes + tail_notes(self.names, support, data.facts.n_clusters)

    def __call__(self, block: Floats) -> Outcomes:
        rows = self.prepared.data.rows()
        responses = np.ascontiguousarray(
            (block if rows.positions is None else block[rows.positions]).T, dtype=float
        )
        gaps = np.isnan(responses).any(axis=1)
        if gaps.any() and self.prepared.missing == "raise":
            raise DataError("Y has missing values, and the design was made with missing='raise'.")
        parts = []
        left = np.ones(len(responses), dtype=bool)
        for columns, found in self.core.fit(responses, gaps) if self.core else ():
            parts.append(self._of_core(found) | {"column": columns})
            left[columns] = False
        for column in np.flatnonzero(left):
            parts.append(self._one_by_one(block[:, column]) | {"column": np.array([column])})
        joined = join(parts)
        order = np.argsort(joined.pop("column"))
        return {name: values[order] for name, values in joined.items()}

    def _of_core(self, found: Fitted) -> Outcomes:
        family = self.asked.family
        covariance = self.covariance
        count = len(found.status)
        pinned = covariance.pinned_scale
        return {
            "params": found.estimates,
            "bse": np.sqrt(np.maximum(found.variances, 0)),
            "df": found.df if self.variance.has_own_df else np.full_like(found.df, np.inf),
            "status": found.status,
            "n_iter": found.n_iter,
            "nobs": found.n_rows,
            "n_groups": found.n_clusters,
            "scale": found.scale if pinned is None else np.full(count, pinned),
            "correlation": covariance.rho_from_core(found.correlation, found.alternating),
            "dispersion": found.dispersion
            if family.has_free_dispersion
            else np.full(count, family.dispersion),
            "at_boundary": (found.at_boundary == 1)
            | (family.has_free_dispersion & (found.dispersion == 0)),
            "test_statistics": np.empty((count, 0)),
            "test_pvalues": np.empty((count, 0)),
        }

    def _one_by_one(self, y: Floats) -> Outcomes:
        found: dict[str, Any] = dict.fromkeys(("n_iter", "n_groups", "at_boundary"), 0)
        found |= dict.fromkeys(("scale", "correlation", "dispersion"), np.nan)
        found |= dict.fromkeys(("params", "bse", "df"), [np.nan] * len(self.names))
        found |= dict.fromkeys(("test_statistics", "test_pvalues"), [np.nan] * len(self.tests))
        present = y[~np.isnan(y)]
        low, high = self.asked.family.response_limits
        found["nobs"] = len(present)
        try:
            reader, data = self.prepared.with_response(y, {}, self.asked.family, "drop", 1)
            require_clusters(data)
            model = spline_model(reader, data, self.asked, self.first, start=self.start)
            # Curves are centred, and tested on knots, by all the design's rows.
            found |= self._of_model(replace(model, data=self.prepared.data))
        except (DataError, CollinearityError) as error:
            status = "singular" if isinstance(error, CollinearityError) else "no valid mean"
            if not (np.isfinite(present) & (present >= low) & (present <= high)).all():
                status = "bad response"
            elif len(present) <= self.basis.width or "one cluster" in str(error):
                status = "too few rows"
            found["status"] = STATUSES.index(status)
        return {name: np.array([value], dtype=float) for name, value in found.items()}

    def _of_model(self, model: FittedModel) -> dict[str, Any]:
        solution = model.solution
        estimand = model.coefficients()
        tests = smooth_tests(model, self.variance, "score") if self.tests else {}
        results = [
            tests.get(key, TestResult(math.nan, 0, math.nan, math.nan)) for key in self.tests
        ]
        status = (
            "converged"
            if solution.converged
            else "separation"
            if SEPARATION in model.notes
            else "iteration limit"
        )
        return {
            "params": estimand.value,
            "bse": estimand.se(self.variance),
            "df": estimand.df(self.variance),
            "status": STATUSES.index("singular" if EXACT_FIT in model.notes else status),
            "n_iter": solution.n_iter,
            "nobs": solution.data.facts.n_rows,
            "n_groups": solution.data.facts.n_clusters,
            "scale": solution.scale,
            "correlation": model.covariance.lone_rho,
            "dispersion": model.family.dispersion,
            "at_boundary": any(note.category is BoundaryWarning for note in model.notes),
            "test_statistics": [result.statistic for result in results],
            "test_pvalues": [result.pvalue for result in results],
        }
