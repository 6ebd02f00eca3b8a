"""Fits one design to a block of responses."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import qr

from semigee._base.capabilities import SUBGROUPS, conflict_in, require_compatible
from semigee._base.errors import (
    BoundaryWarning,
    CollinearityError,
    DataError,
    listed,
)
from semigee._base.families import LEAST_SQUARES
from semigee._base.notes import Note, note
from semigee._base.types import Array, Floats
from semigee._core.batch import Fitted
from semigee._core.solver import judge
from semigee._data.clustered.dataset import Dataset
from semigee._data.clustered.terms import Terms
from semigee._data.reading.frames import FrameReader
from semigee._engine.absorbing import project
from semigee._engine.covariance.estimation import method_for, require_slopes
from semigee._engine.diagnosis import (
    explain_singularity,
    first_dependent,
    require_clusters,
    unweighted_gram,
)
from semigee._engine.estimating import Equations, Solution, Weighting, evaluate
from semigee._engine.fitting import ModelSpec
from semigee._engine.levels import bias_notes, informative_rows
from semigee._engine.outcome import Outcome
from semigee._engine.smoothness.identify import initial_basis
from semigee._estimators.arguments import starting_values, term_features
from semigee._estimators.batch.compiled import CompiledBatch, only
from semigee._estimators.batch.prepared import Prepared
from semigee._estimators.batch.tests import BatchTests
from semigee._estimators.spline.fitting import sandwich_for, spline_model
from semigee._estimators.spline.model import SplineModel
from semigee._inference.advice import VERY_FEW_CLUSTERS, count_notes, tail_notes
from semigee._inference.fitted import FittedModel
from semigee._inference.variance.types import read_variance
from semigee._terms.basis import Basis
from semigee.cov._serial import INDEPENDENT

# The fields of a `Batch`, by name, for some of its responses.
BatchFields: TypeAlias = dict[str, Array]


# A direction with less than this share of the largest sum of squares is not determined.
COLLINEAR = 1e-11


def join(parts: list[BatchFields]) -> BatchFields:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class BatchRequest(NamedTuple):
    """With the `reader` of a formula, the `tests` include those of its linear terms."""

    tests: bool = False
    start: Any = None
    variance_bandwidth: float | str | None = None
    reader: FrameReader | None = None


class BatchFitter:
    """Fits the columns of a block, in the core where it can. It is sent to Dask workers."""

    def __init__(self, prepared: Prepared, spec: ModelSpec, asked: BatchRequest) -> None:
        tests, start, self.variance_bandwidth, reader = asked
        data = prepared.data
        settings = replace(spec.settings, threads=1, progress=False)
        require_clusters(data)
        self.prepared = prepared
        self.start = start
        self.variance = read_variance(settings.se)
        self.asked = replace(spec, settings=settings)
        self.covariance = spec.covariance.prepared(data.facts)
        self.weighting: Weighting = None if data.rows().sampling is None else "sampled"
        self.asked = replace(self.asked, weighting=self.weighting)
        require_compatible(self.asked.features | term_features(prepared.basis.terms))
        self.first = prepared.first(settings)
        basis = self.first[0]
        if method_for(self.covariance, settings) == "mgv":
            require_slopes(basis)
        self.basis = basis.with_counts(
            {term.name: 0 for term in basis.open_terms}, self.first[1], guarded=True
        )
        if first_dependent(unweighted_gram(data, self.basis)) is not None:
            raise explain_singularity(data, self.basis, None)
        self.names = tuple(basis.names)
        self.tests = (
            BatchTests.of(self._design_model(basis), self.variance, reader) if tests else None
        )
        self.labels = self.tests.labels if self.tests else ()
        coefficients = None if start is None else starting_values(start, self.basis)
        core = CompiledBatch(
            data,
            replace(self.asked, covariance=self.covariance),
            *self.first,
            coefficients,
            self.tests.contrasts if self.tests else None,
        )
        is_plain = not (basis.terms.absorbed or self.variance_bandwidth)
        is_plain = is_plain and (self.tests is None or self.tests.suit(core))
        self.core = core if core.applies and is_plain else None
        if self.core and not core.choice:
            # Once, before each thread would find them.
            core.contrasts(core.basis)

    def _design_model(self, basis: Basis) -> SplineModel:
        """Least squares of a response of zeros, for what depends on the design alone."""
        data = self.prepared.data
        data = Dataset(replace(data.rows(), y=np.zeros(data.facts.n_rows)), data.facts)
        zeros = np.zeros(basis.width)
        equations = Equations(basis, LEAST_SQUARES, INDEPENDENT, weighting=self.weighting)
        if basis.terms.absorbed:
            equations = project(data, equations, zeros, 1, checks=basis is self.basis).equations
        information = evaluate(data, equations, zeros).information
        solution = Solution(
            data=data,
            equations=equations,
            posed=equations,
            coefficients=zeros,
            information=information,
            meat=information,
            scale=1.0,
        )
        spec = ModelSpec(
            self.asked.family, INDEPENDENT, self.asked.settings.for_refits, weighting=self.weighting
        )
        sandwich = sandwich_for(
            replace(spec, settings=replace(spec.settings, estimate=None)), solution
        )
        return SplineModel(title="", reader=self.prepared.reader, data=data, sandwich=sandwich)

    def notes(self, n_responses: int) -> list[Note]:
        """What the design alone says of the standard errors."""
        data = self.prepared.data
        width = self.basis.width
        features = self.asked.features
        notes = count_notes(data.facts.n_clusters, width, self.variance, features)
        notes += [note("reused ids")] * (SUBGROUPS not in features and data.facts.reuses_ids)
        for factor in self.basis.terms.absorbed[:1]:
            notes += bias_notes(data, factor, self.asked.family)
        if not (self.names and self.variance.is_empirical) or self.variance.has_own_df:
            return notes
        support = self._design_model(self.basis).effective_clusters()
        return notes + tail_notes(
            self.names,
            support,
            data.facts.n_clusters,
            not conflict_in({"scan()", *features}),
            n_responses,
        )

    def response_notes(self, found: BatchFields) -> list[Note]:
        """What the responses' own rows say, where they have fewer than the design."""
        notes = []
        is_fitted = found["status"] == Outcome.CONVERGED
        n_groups = found["n_groups"][is_fitted]
        sparse = n_groups[
            (n_groups < VERY_FEW_CLUSTERS) & (n_groups < self.prepared.data.facts.n_clusters)
        ]
        if len(sparse) and self.variance.is_empirical and not self.variance.has_own_df:
            notes.append(note("sparse responses", count=len(sparse), fewest=int(sparse.min())))
        absent = np.isnan(found["params"][is_fitted])
        if absent.any():
            names = listed(repr(self.names[k]) for k in np.flatnonzero(absent.any(axis=0)))
            notes.append(note("absent levels", count=int(absent.any(axis=1).sum()), names=names))
        return notes

    def in_core(self, block: Floats) -> list[BatchFields]:
        """The columns that the core can fit, in groups. Each has their places as `column`."""
        positions = self.prepared.data.rows().positions
        ordered = block if positions is None else block[positions]
        responses = np.require(ordered, float, "A").T
        if self.prepared.missing == "raise" and np.isnan(responses).any():
            raise DataError("Y has missing values, and the design was made with missing='raise'.")
        parts = []
        for columns, found in self.core.fit(responses) if self.core else ():
            # The single fit can tell which coefficients a response's own rows still determine.
            is_open = (found.n_rows < len(ordered)) & (found.status == Outcome.SINGULAR)
            columns, own = only(found, columns, ~is_open)
            tests: Floats = np.empty((len(own.status), 0, 4))
            if self.tests and self.core:
                tests = self.tests.of_core(self.core, responses[columns], own)
            parts.append(self._of_core(own) | {"tests": tests, "column": columns})
        return parts

    def alone(self, block: Floats, column: int) -> BatchFields:
        return self._one_by_one(block[:, column]) | {"column": np.array([column])}

    def _of_core(self, found: Fitted) -> BatchFields:
        family = self.asked.family
        covariance = self.covariance
        count = len(found.status)
        pinned = covariance.pinned_scale
        estimates, variances, df = (
            each[:, : len(self.names)] for each in (found.estimates, found.variances, found.df)
        )
        return {
            "params": estimates,
            "bse": np.sqrt(np.maximum(variances, 0)),
            "df": df if self.variance.has_own_df else np.full_like(df, np.inf),
            "status": found.status,
            "settled": found.settled,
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
        }

    def _one_by_one(self, y: Floats) -> BatchFields:
        found: dict[str, Any] = dict.fromkeys(("n_iter", "n_groups", "at_boundary", "settled"), 0)
        found |= dict.fromkeys(("scale", "correlation", "dispersion"), np.nan)
        found |= dict.fromkeys(("params", "bse", "df"), [np.nan] * len(self.names))
        found["tests"] = np.full((len(self.labels), 4), np.nan)
        present = y[~np.isnan(y)]
        low, high = self.asked.family.response_limits
        found["nobs"] = len(present)
        if not (np.isfinite(present) & (present >= low) & (present <= high)).all():
            found["status"] = Outcome.BAD_RESPONSE
        elif len(present) <= self.basis.width:
            found["status"] = Outcome.TOO_FEW_ROWS
        else:
            try:
                found |= self._fitted(y)
            except CollinearityError:
                found["status"] = Outcome.SINGULAR
            except DataError:
                found["status"] = Outcome.NO_VALID_MEAN
        return {name: np.array([value], dtype=float) for name, value in found.items()}

    def _fitted(self, y: Floats) -> dict[str, Any]:
        reader, data = self.prepared.with_response(y, {}, self.asked.family, "drop", 1)
        data = informative_rows(data, self.basis.terms, self.asked.family).data
        if data.facts.n_clusters < 2 or data.facts.n_rows <= self.basis.width:
            return {"status": Outcome.TOO_FEW_ROWS}
        try:
            model = spline_model(
                reader, data, self.asked, self.first, self.variance_bandwidth, self.start
            )
        except CollinearityError:
            reduced = _estimable_part(data, self.basis)
            if reduced is None:
                raise
            data, terms, unknown = reduced
            model = spline_model(
                reader,
                data,
                self.asked,
                initial_basis(data, terms, self.asked.settings),
                self.variance_bandwidth,
            )
            found = self._of_model(
                model, self.tests and replace(self.tests, linear={}, reader=None)
            )
            untested = len(self.labels) - len(found["tests"])
            found["tests"] = np.vstack([np.full((untested, 4), np.nan), found["tests"]])
            places = {name: k for k, name in enumerate(model.basis.names) if name not in unknown}
            for key in ("params", "bse", "df"):
                found[key] = [
                    found[key][places[name]] if name in places else math.nan for name in self.names
                ]
            return found
        # Curves are centred, and tested on knots, by all the design's rows.
        return self._of_model(
            replace(model, data=self.prepared.data) if self.basis.blocks else model, self.tests
        )

    def _of_model(self, model: FittedModel, tests: BatchTests | None) -> dict[str, Any]:
        solution = model.solution
        estimand = model.coefficients()
        return {
            "params": estimand.value,
            "bse": estimand.se(self.variance),
            "df": estimand.df(self.variance),
            "status": judge(
                solution.outcome,
                n_clusters=solution.data.facts.n_clusters,
                n_effective=model.n_effective * self.variance.is_empirical,
            ),
            "settled": solution.converged,
            "n_iter": solution.n_iter,
            "nobs": solution.data.facts.n_rows,
            "n_groups": solution.data.facts.n_clusters,
            "scale": solution.scale,
            "correlation": model.covariance.lone_rho,
            "dispersion": model.family.dispersion,
            "at_boundary": any(each.category is BoundaryWarning for each in model.notes),
            "tests": tests.of_model(model) if tests else np.empty((0, 4)),
        }


def _estimable_part(data: Dataset, basis: Basis) -> tuple[Dataset, Terms, set[str]] | None:
    """The rows without the linear columns that they leave collinear, and the names of the
    coefficients that they cannot determine. None if the linear columns are not the cause."""
    gram = unweighted_gram(data, basis.linear_only())
    values, vectors = np.linalg.eigh(gram)
    free = basis.linear.to_user() @ vectors[:, values < COLLINEAR * values.max(initial=0)]
    if not free.size:
        return None
    free /= np.linalg.norm(basis.linear.to_user(), axis=1)[:, None]
    unknown = {
        name for name, row in zip(basis.linear_names, free) if np.abs(row).max() > COLLINEAR**0.5
    }
    dropped = qr(free[basis.linear.intercept :].T, mode="r", pivoting=True)[1][: free.shape[1]]
    terms = basis.terms
    kept = np.delete(np.arange(len(terms.names)), dropped)
    names = tuple(terms.names[k] for k in kept)
    rows = data.rows()
    x = np.ascontiguousarray(terms.matrix(rows.x, rows.covariates)[:, kept])
    own = replace(terms, names=names, spans={name: [k] for k, name in enumerate(names)}, coded=())
    return Dataset(replace(rows, x=x), data.facts), own, unknown
