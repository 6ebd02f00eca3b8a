"""Spline GEE for an ordinal or multinomial response, and its test of proportional odds."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
from scipy.linalg import block_diag

from semigee._base import limits
from semigee._base.errors import Note, OptionError, UnsupportedError, listed
from semigee._base.families import MeanVariance
from semigee._base.types import Floats, Indices
from semigee._data.clustered.dataset import Dataset, DroppedDataset
from semigee._data.clustered.rows import Rows
from semigee._data.columns.table import Table
from semigee._data.reading.frames import FrameReader
from semigee._engine.estimating import RowValues, Solution
from semigee._engine.fitting import ModelSpec
from semigee._engine.smoothness.identify import initial_basis
from semigee._engine.smoothness.route import fit_splines
from semigee._estimators.categorical.expansion import Expansion
from semigee._estimators.categorical.fitting import CategoricalSpec, own_clusters
from semigee._estimators.spline.model import SplineModel
from semigee._inference.fitted import FittedModel
from semigee._inference.score_tests import score_test
from semigee._inference.variance.distributions import TestResult
from semigee._inference.variance.estimand import Estimand
from semigee._inference.variance.resampling import bootstrap_with
from semigee._inference.variance.sandwich import Sandwich
from semigee._inference.variance.types import VarianceType
from semigee._terms.basis import Basis
from semigee._terms.linear import LinearBlock
from semigee.cov._categories import UniformCovariance
from semigee.cov._dense import Entries, check_dense
from semigee.cov._interface import Covariance
from semigee.cov._serial import INDEPENDENT


@dataclass(frozen=True, eq=False)
class CategoricalRefits:
    """At the same knots, penalties and odds ratio."""

    solution: Solution
    spec: CategoricalSpec

    def _estimate(self, clusters: Indices) -> Floats | None:
        rows = self.solution.data.rows().take_clusters(clusters)
        spec = replace(self.spec, settings=replace(self.spec.settings.for_refits, tol=1e-6))
        again = spec.fit(
            Dataset(own_clusters(rows)),
            self.solution.basis,
            self.solution.coefficients,
        )
        return again.coefficients if again.converged else None

    def draws(self) -> Floats:
        data = self.solution.data
        data.rows("The bootstrap")
        return bootstrap_with(
            self._estimate, data.facts.n_clusters, self.solution.basis.width, self.spec.settings
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class CategoricalModel(SplineModel):
    """`data` has a row for each response. The basis and the solution are of the expanded rows."""

    expansion: Expansion
    association: Covariance

    @property
    def family(self) -> MeanVariance:
        return self.expansion.family

    @property
    def covariance(self) -> Covariance:
        return self.association

    @property
    def categories(self) -> tuple[Any, ...]:
        return self.expansion.categories

    @property
    def _curve_data(self) -> Dataset:
        return self.solution.data

    @property
    def linear_spans(self) -> dict[str, list[int]]:
        return {name: span for name, span in self.basis.terms.spans.items() if name != "Intercept"}

    def expanded(self, rows: Rows) -> Rows:
        return self.expansion.rows(rows)

    def refitted(self, data: Dataset, basis: Basis, restrictions: Floats | None) -> Solution:
        return cast(CategoricalSpec, self.spec).fit(data, basis, None, restrictions)

    def facts(self) -> list[tuple[str, str]]:
        sign = " < " if self.family.is_ordinal else ", "
        first = " (against the first)" * (not self.family.is_ordinal)
        return [("Categories", sign.join(map(str, self.categories)) + first)]

    def without_rows(self) -> Self:
        light = super().without_rows()
        equations = light.solution.equations.under(INDEPENDENT)
        dropped = DroppedDataset(self.solution.data.facts.counts)
        solution = replace(light.solution, data=dropped, equations=equations, posed=equations)
        return replace(light, sandwich=replace(light.sandwich, solution=solution, refits=None))

    def refuse(self, what: str) -> UnsupportedError:
        return UnsupportedError(f"{what} does not apply to the {self.family.name} family.")

    def require_plain(self, purpose: str) -> None:
        raise self.refuse(purpose)

    def by_row(self, purpose: str) -> RowValues:
        raise self.refuse(purpose)

    def by_term(self, rows: Rows) -> dict[str, Floats]:
        raise self.refuse("predict_terms")

    def fitted_parts(self, purpose: str) -> list[Rows]:
        raise self.refuse(purpose)

    def response_covariance(self, parts: list[Rows], eta: Floats) -> tuple[Floats, Entries]:
        raise self.refuse("A covariance of responses, or a forecast,")

    def eta(self, rows: Rows) -> Floats:
        """Rows x equations, end to end."""
        return super().eta(self.expanded(rows))

    def predictors(
        self, rows: Rows, among: Mapping[str, Floats] | None = None
    ) -> Iterator[Estimand]:
        plain = SplineModel(
            title=self.title,
            reader=self.reader,
            data=self.data,
            sandwich=self.sandwich,
            rivals=self.rivals,
        )
        return plain.predictors(self.expanded(rows))


def refuse_options(spec: ModelSpec, given: Mapping[str, Any]) -> None:
    """`given` has the options that are not at their defaults."""
    name = spec.family.name
    for option, value in given.items():
        if value is not None:
            raise UnsupportedError(f"{option} does not apply to the {name} family.")
    if spec.covariance.name not in ("independence", "uniform"):
        raise OptionError(
            f"The {name} family takes cov='independence' or 'uniform', not "
            f"{spec.covariance.name!r}."
        )


def _absent_categories(table: Table, reader: FrameReader) -> list[Note]:
    response = reader.encoders[0].formula.response
    seen = list(reader.events or ())
    if response is None or response.code is not None:
        return []
    column = table.column(response.columns[0])
    declared = [] if column.levels is None else column.levels.tolist()
    if reader.family.is_ordinal and column.levels is None:
        declared = list(range(*cast(tuple[int, int], (seen[0], seen[-1])))[:1000])
    absent = [repr(level) for level in declared if level not in seen]
    return (
        [Note(f"No row that was used has the category {listed(absent)}, which was left out.")]
        if absent
        else []
    )


def categorical_model(
    table: Table, reader: FrameReader, rows: Rows, spec: ModelSpec
) -> CategoricalModel:
    family = spec.family
    settings = spec.settings
    categories = tuple(reader.events or ())
    if rows.offset is not None and not family.is_ordinal:
        raise UnsupportedError("An offset does not apply to the multinomial family.")
    expansion = Expansion(reader.encoders[0].terms, family, categories)
    association = spec.covariance
    limits.check(
        "Rows times squared categories",
        len(rows) * len(categories) ** 2,
        limits.MATRIX_CELLS // 2,
        "Merge categories.",
    )
    data = Dataset(expansion.rows(rows))
    if isinstance(association, UniformCovariance):
        check_dense(data.rows().layout)
        association = association.estimated(rows, len(categories))
    own = CategoricalSpec(family, association, settings, n_equations=expansion.n_equations)
    found = fit_splines(data, own, *initial_basis(data, expansion.terms, settings))
    return CategoricalModel(
        title=f"{family.name.title()} GEE",
        reader=reader,
        data=Dataset(rows),
        sandwich=Sandwich(found.solution, settings, CategoricalRefits(found.solution, own)),
        notes=(*found.solution.notes, *association.notes(), *_absent_categories(table, reader)),
        traces=found.traces,
        spec=own,
        rivals=found.rivals,
        expansion=expansion,
        association=association,
    )


def _added_test(model: FittedModel, columns: Floats, variance: VarianceType) -> TestResult:
    """Of giving these columns of the expanded rows an effect of their own at each later cut."""
    solution = model.solution
    k = len(model.categories) - 1
    rows = solution.data.rows()
    linear = solution.basis.linear
    later = np.tile(np.eye(k)[:, 1:], (len(rows) // k, 1))
    columns = (columns - columns.mean(axis=0)) / columns.std(axis=0)
    added = (columns[:, :, None] * later[:, None, :]).reshape(len(rows), -1)
    q = added.shape[1]
    place = np.full(added.shape[1], linear.width)
    rotation = (
        None
        if linear.rotation is None
        else np.ascontiguousarray(block_diag(linear.rotation, np.eye(q)))
    )
    wider = LinearBlock(
        False,
        np.append(linear.centre, np.zeros(q)),
        np.append(linear.inverse_scale, np.ones(q)),
        rotation,
    )
    basis = replace(solution.basis, linear=wider)
    at_null = replace(
        solution,
        data=Dataset(replace(rows, x=np.hstack([rows.x, added])), solution.data.facts),
        equations=replace(solution.equations, basis=basis),
        coefficients=np.insert(solution.coefficients, place, 0.0),
        penalty=basis.penalty(),
    )
    return score_test(at_null, np.eye(q, basis.width, linear.width), variance, model.sandwich)


def proportional_odds(model: FittedModel, variance: VarianceType) -> dict[str, TestResult]:
    """A smooth keeps its fitted shape, and may have another size at each cut."""
    if not model.family.is_ordinal or len(model.categories) < 3:
        raise UnsupportedError(
            "proportional_odds is for family='ordinal', with three or more categories."
        )
    rows = model.solution.data.rows("proportional_odds")
    parts = {name: rows.x[:, span] for name, span in model.linear_spans.items()}
    for spec, values in zip(model.basis.specs, model.raw_values(rows)):
        parts[spec.term.name] = (
            parts.get(spec.term.name, 0) + (spec.multiplier(rows) * values)[:, None]
        )
    if len(parts) > 1:
        parts["all terms"] = np.hstack(list(parts.values()))
    return {name: _added_test(model, columns, variance) for name, columns in parts.items()}
