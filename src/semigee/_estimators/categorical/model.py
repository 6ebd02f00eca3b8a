"""Spline GEE for an ordinal or multinomial response, and its test of proportional odds."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
from scipy.linalg import block_diag

from semigee._base import limits
from semigee._base.errors import UnsupportedError, listed
from semigee._base.families import MeanVariance
from semigee._base.notes import Note, note
from semigee._base.options import Settings
from semigee._base.types import Floats
from semigee._data.clustered.dataset import Dataset, DroppedDataset
from semigee._data.clustered.rows import Rows
from semigee._data.columns.table import Table
from semigee._data.reading.frames import FrameReader
from semigee._engine.fitting import ModelSpec
from semigee._engine.smoothness.identify import initial_basis
from semigee._engine.smoothness.route import fit_splines
from semigee._estimators.arguments import starting_values
from semigee._estimators.categorical.expansion import Expansion, chances
from semigee._estimators.categorical.fitting import CategoricalSpec
from semigee._estimators.spline.fitting import sandwich_for, with_weighting
from semigee._estimators.spline.model import SplineModel
from semigee._inference.fitted import FittedModel
from semigee._inference.score_tests import score_test
from semigee._inference.variance.distributions import TestResult
from semigee._inference.variance.estimand import Estimand
from semigee._inference.variance.resampling import SpecRefits
from semigee._inference.variance.types import VarianceType
from semigee._terms.linear import LinearBlock
from semigee.cov._categories import UniformCovariance
from semigee.cov._dense import check_dense
from semigee.cov._interface import Covariance
from semigee.cov._serial import INDEPENDENT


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
    def curve_data(self) -> Dataset:
        return self.solution.data

    @property
    def linear_spans(self) -> dict[str, list[int]]:
        return {name: span for name, span in self.basis.terms.spans.items() if name != "Intercept"}

    def expanded(self, rows: Rows) -> Rows:
        return self.expansion.rows(rows)

    def fixed_spec(self, settings: Settings) -> ModelSpec:
        return replace(cast(ModelSpec, self.spec), settings=settings)

    def outputs(self, eta: Floats, scale: str) -> tuple[Floats, Floats]:
        """On the link scale, an ordinal response has one latent score, whose differences are log
        cumulative odds ratios. A multinomial one has the log odds against the first category."""
        n, k = eta.shape
        if scale == "link":
            weights = np.full((1, k), 1 / k) if self.family.is_ordinal else np.eye(k)
            return eta @ weights.T, np.broadcast_to(weights, (n, *weights.shape))
        values, slopes = chances(self.family, eta)
        if scale == "cumulative":
            above = np.triu(np.ones((k, k + 1)), 1)
            return values @ above.T, above @ slopes
        return values, slopes

    def proportional_odds(self, variance: VarianceType) -> dict[str, TestResult]:
        if not self.family.is_ordinal or len(self.categories) < 3:
            return super().proportional_odds(variance)
        return _proportional_odds(self, variance)

    def facts(self) -> list[tuple[str, str]]:
        sign = " < " if self.family.is_ordinal else ", "
        first = " (against the first)" * (not self.family.is_ordinal)
        return [("Categories", sign.join(map(str, self.categories)) + first), *super().facts()]

    def without_rows(self) -> Self:
        light = super().without_rows()
        equations = light.solution.equations.under(INDEPENDENT)
        dropped = DroppedDataset(self.solution.data.facts.counts)
        solution = replace(light.solution, data=dropped, equations=equations, posed=equations)
        return replace(light, sandwich=replace(light.sandwich, solution=solution))

    def refuse(self, what: str) -> UnsupportedError:
        return UnsupportedError(f"{what} does not apply to the {self.family.name} family.")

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


def absent_categories(table: Table, reader: FrameReader) -> list[Note]:
    response = reader.encoders[0].formula.response
    seen = list(reader.events or ())
    if response is None or response.code is not None:
        return []
    column = table.column(response.columns[0])
    declared = [] if column.levels is None else column.levels.tolist()
    if reader.family.is_ordinal and column.levels is None:
        declared = list(range(*cast(tuple[int, int], (seen[0], seen[-1])))[:1000])
    absent = [repr(level) for level in declared if level not in seen]
    return [note("absent categories", names=listed(absent))] if absent else []


def categorical_model(
    reader: FrameReader, data: Dataset, spec: ModelSpec, seen: Dataset, start: Any
) -> CategoricalModel:
    """`seen` has those of the rows whose response was observed."""
    family = spec.family
    categories = tuple(reader.events or ())
    expansion = Expansion(reader.encoders[0].terms, family, categories)
    limits.check(
        "Rows times squared categories",
        data.facts.n_rows * len(categories) ** 2,
        limits.MATRIX_CELLS // 2,
        "Merge categories.",
    )
    spec, weighted = with_weighting(spec, data)
    expanded = Dataset(expansion.rows(weighted.rows()))
    association = spec.covariance
    if isinstance(association, UniformCovariance):
        check_dense(expanded.rows().layout)
        association = association.estimated(seen.rows(), len(categories))
    own = CategoricalSpec(
        family,
        association,
        spec.settings,
        weighting=spec.weighting,
        n_equations=expansion.n_equations,
    )
    first = initial_basis(expanded, expansion.terms, spec.settings)
    found = fit_splines(
        expanded, own, *first, None if start is None else partial(starting_values, start)
    )
    return CategoricalModel(
        title=f"{family.name.title()} GEE",
        reader=reader,
        data=data,
        sandwich=sandwich_for(own, found.solution, SpecRefits(found.solution, own)),
        notes=(*found.solution.notes, *association.notes()),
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


def _proportional_odds(model: FittedModel, variance: VarianceType) -> dict[str, TestResult]:
    """A smooth keeps its fitted shape, and may have another size at each cut."""
    rows = model.solution.data.rows("proportional_odds")
    parts = {name: rows.x[:, span] for name, span in model.linear_spans.items()}
    for spec, values in zip(model.basis.specs, model.raw_values(rows)):
        parts[spec.term.name] = (
            parts.get(spec.term.name, 0) + (spec.multiplier(rows) * values)[:, None]
        )
    if len(parts) > 1:
        parts["all terms"] = np.hstack(list(parts.values()))
    return {name: _added_test(model, columns, variance) for name, columns in parts.items()}
