"""Stored format 2: a version number and plain data.

The data is a list of records, each a (tag, dict of fields), in which a record comes after those
that it refers to. A reference is a dict {"@": place}, and a real dict is {"items": [...]}. Tags and
field names are part of the format, whatever becomes of the classes.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from typing import Any, NamedTuple, cast

from semigee._base import errors
from semigee._base.errors import SemigeeError, SemigeeWarning, UnsupportedError
from semigee._base.families import Family, MeanVariance
from semigee._base.notes import Note, stored_note
from semigee._base.options import Settings
from semigee._data.clustered.dataset import Counts, Dataset, DroppedDataset
from semigee._data.clustered.rows import Layout, Rows
from semigee._data.clustered.terms import Absorbed, Coded, SmoothOptions, SmoothTerm, Terms
from semigee._data.columns.inputs import Input
from semigee._data.formula.coding import Part, Product
from semigee._data.formula.encoding import Encoder
from semigee._data.formula.expressions import Expression
from semigee._data.formula.parser import Formula, SmoothCall, Variable
from semigee._data.reading.arrays import ArrayReader, Smooth, SmoothRequest, request_of
from semigee._data.reading.frames import FrameReader
from semigee._data.reading.roles import RoleColumns
from semigee._engine.choosing import Trace
from semigee._engine.estimating import Curvature, Equations, Solution
from semigee._engine.fitting import ModelSpec
from semigee._engine.local.problem import LocalProblem, NodeFit, Window
from semigee._engine.local.scale import LogScale
from semigee._engine.local.variance_function import VarianceFunction
from semigee._engine.outcome import Outcome
from semigee._engine.smoothness.chooser import Alternative
from semigee._estimators.batch.design import Design, design_of, prepared_of
from semigee._estimators.batch.prepared import Prepared
from semigee._estimators.categorical.expansion import Expansion
from semigee._estimators.categorical.fitting import CategoricalSpec
from semigee._estimators.categorical.model import CategoricalModel
from semigee._estimators.dropout.model import Dropout, DropoutRefits, standing_for_missed
from semigee._estimators.joint.fitting import JointFit, JointProblem
from semigee._estimators.joint.lags import LagReader
from semigee._estimators.joint.model import (
    InnovationRegression,
    JointBootstrap,
    JointModel,
    LagRegression,
    PartBootstrap,
    SquaresReader,
)
from semigee._estimators.kernel.design import KernelDesign
from semigee._estimators.kernel.model import KernelModel
from semigee._estimators.kernel.profile import Profile, ProfileFit
from semigee._estimators.kernel.sampling import KernelEffects, KernelSampling
from semigee._estimators.kernel.stages import KernelFit, KernelSpec
from semigee._estimators.spline.model import SplineModel
from semigee._inference.criteria import Criteria
from semigee._inference.fitted import FittedModel
from semigee._inference.information_bound import Bound, Direction
from semigee._inference.margins.population import Extent, Population
from semigee._inference.margins.request import Asked
from semigee._inference.nystrom import FredholmSolution
from semigee._inference.variance.distributions import TestResult
from semigee._inference.variance.estimand import Estimand
from semigee._inference.variance.law import SandwichLaw
from semigee._inference.variance.likelihood import LikelihoodSandwich, has_likelihood_df
from semigee._inference.variance.pooling import PooledSampling
from semigee._inference.variance.resampling import SpecRefits
from semigee._inference.variance.sandwich import Sandwich
from semigee._inference.variance.two_way import TwoWaySandwich
from semigee._inference.variance.types import read_variance
from semigee._inference.variance.weighted import WeightedSandwich
from semigee._results.batch import Batch, Scan
from semigee._results.coefficient_table import Coefficients, parts_of
from semigee._results.efficiency_report import Efficiency, sources_of
from semigee._results.estimates.result import Estimates, table_of
from semigee._results.estimates.table import EstimateTable, Key
from semigee._results.fit.result import Fit
from semigee._results.fit.state import stored_parts
from semigee._results.inference import WaldTest, wald_result
from semigee._results.keeping import has_put_off_findings, keep_findings
from semigee._results.report import Summary, summary_of
from semigee._terms.basis import Basis
from semigee._terms.block import BlockSpec
from semigee._terms.curve import Curve
from semigee._terms.effects import Effects
from semigee._terms.linear import LinearBlock
from semigee._terms.tensor import Margin, Tensor
from semigee.cov._by_visit import VisitVariances
from semigee.cov._interface import Covariance
from semigee.cov._structure import Structure, read_covariance, structure_of

STORED_FORMAT = 3


class Record(NamedTuple):
    """How one class is stored: its fields, and what builds it from them as keywords."""

    of: type
    fields: Callable[[Any], dict[str, Any]]
    build: Callable[..., Any]


def _by_fields(cls: Any) -> Record:
    names = (
        cls._fields
        if issubclass(cls, tuple)
        else [f.name for f in fields(cls) if f.init and f.metadata.get("stored", True)]
    )
    optional = {
        name for name, each in inspect.signature(cls).parameters.items() if each.default is None
    }

    def state(value: Any) -> dict[str, Any]:
        every = ((name, getattr(value, name)) for name in names)
        return {name: each for name, each in every if not (each is None and name in optional)}

    return Record(cls, state, cls)


def _descendants(base: type) -> Iterator[Any]:
    for cls in cast(list[type], base.__subclasses__()):
        if cls.__module__.startswith("semigee.") and "name" in vars(cls):
            yield cls
        yield from _descendants(cls)


def _counts(data: Dataset) -> dict[str, Any]:
    return {"counts": data.facts.counts}


def _smooth(request: SmoothRequest) -> Smooth:
    smooth = object.__new__(Smooth)
    vars(smooth)["_request"] = request
    return smooth


def _coefficients(title: str, names: list[str], estimand: Estimand, se: str) -> Coefficients:
    return Coefficients(title, names, estimand, read_variance(se))


def _coefficient_fields(coefficients: Coefficients) -> dict[str, Any]:
    title, names, estimand, variance = parts_of(coefficients)
    return {"title": title, "names": names, "estimand": estimand, "se": variance.name}


def _spline_model(**state: Any) -> SplineModel:
    """Earlier releases kept no request with the sandwich, and gave some REML fits no df."""
    spec, sandwich = state.get("spec"), state["sandwich"]
    if (
        spec
        and (isinstance(sandwich, LikelihoodSandwich) or has_likelihood_df(spec))
        and not getattr(sandwich, "spec", None)
    ):
        state["sandwich"] = LikelihoodSandwich(
            sandwich.solution, sandwich.settings, known=sandwich.known, spec=spec
        )
    return SplineModel(**state)


def _dropout_model(staying_model: FittedModel, **state: Any) -> SplineModel:
    """Earlier releases had a class for it, whose rows did not say whom they stood for."""
    sandwich = state["sandwich"]
    if state["data"].has_rows:
        state["data"] = Dataset(
            standing_for_missed(state["data"].rows(), staying_model.solution, sandwich.refits.asked)
        )
        rows = sandwich.solution.data.rows()
        state["planned"] = Dataset(replace(rows, sampling=None)) if rows.is_planned else None
    return SplineModel(staying=staying_model, **state)


def _visit_variances(derivatives: Any = None, **state: Any) -> VisitVariances:
    """Earlier releases stored derivatives, which are now found when they are needed."""
    return VisitVariances(**state)


BY_FIELDS: dict[str, type] = {
    "array reader": ArrayReader,
    "autoregression": LagRegression,
    "basis": Basis,
    "batch": Batch,
    "block": BlockSpec,
    "bound": Bound,
    "counts": Counts,
    "criteria": Criteria,
    "curve": Curve,
    "design columns": Prepared,
    "direction": Direction,
    "encoder": Encoder,
    "equations": Equations,
    "estimand": Estimand,
    "expression": Expression,
    "formula": Formula,
    "frame reader": FrameReader,
    "fredholm": FredholmSolution,
    "innovation model": InnovationRegression,
    "joint bootstrap": JointBootstrap,
    "joint fit": JointFit,
    "joint model": JointModel,
    "joint problem": JointProblem,
    "kernel design": KernelDesign,
    "kernel fit": KernelFit,
    "kernel model": KernelModel,
    "kernel request": KernelSpec,
    "lag reader": LagReader,
    "layout": Layout,
    "linear columns": LinearBlock,
    "local fits": NodeFit,
    "local problem": LocalProblem,
    "mean and variance": MeanVariance,
    "model request": ModelSpec,
    "part of a product": Part,
    "part of a bootstrap": PartBootstrap,
    "product": Product,
    "profile": Profile,
    "profile fit": ProfileFit,
    "rival": Alternative,
    "roles": RoleColumns,
    "rows": Rows,
    "sandwich": Sandwich,
    "sandwich law": SandwichLaw,
    "scan": Scan,
    "settings": Settings,
    "smooth call": SmoothCall,
    "smooth options": SmoothOptions,
    "smooth request": SmoothRequest,
    "smooth term": SmoothTerm,
    "solution": Solution,
    "squares reader": SquaresReader,
    "terms": Terms,
    "test": TestResult,
    "trace": Trace,
    "variable": Variable,
    "variance function": VarianceFunction,
    "window": Window,
    "input": Input,
    "categorical model": CategoricalModel,
    "categorical request": CategoricalSpec,
    "expansion": Expansion,
    "margin": Margin,
    "tensor": Tensor,
    "dropout": Dropout,
    "dropout refits": DropoutRefits,
    "weighted sandwich": WeightedSandwich,
    "coded columns": Coded,
    "key": Key,
    "estimate table": EstimateTable,
    "kernel effects": KernelEffects,
    "kernel sampling": KernelSampling,
    "categorical refits": SpecRefits,
    "visit sandwich": LikelihoodSandwich,
    "curvature": Curvature,
    "log scale": LogScale,
    "absorbed factor": Absorbed,
    "absorbed effects": Effects,
    "two-way sandwich": TwoWaySandwich,
    "pooled sampling": PooledSampling,
    "extent": Extent,
    "population": Population,
    "means request": Asked,
}
RECORDS = {tag: _by_fields(cls) for tag, cls in BY_FIELDS.items()}
RECORDS |= {f"{cls.name} covariance": _by_fields(cls) for cls in _descendants(Covariance)}
RECORDS |= {f"{cls.name} family": _by_fields(cls) for cls in _descendants(Family)}
RECORDS |= {
    "spline model": _by_fields(SplineModel)._replace(build=_spline_model),
    "by visit covariance": _by_fields(VisitVariances)._replace(build=_visit_variances),
    "note": Record(Note, lambda each: {"text": str(each), "category": each.category}, stored_note),
    "outcome": Record(Outcome, lambda outcome: {"value": int(outcome)}, Outcome),
    "data": Record(Dataset, lambda data: {"part": data.rows()}, Dataset),
    "no data": Record(DroppedDataset, _counts, DroppedDataset),
    "structure": Record(
        Structure, lambda structure: {"covariance": read_covariance(structure)}, structure_of
    ),
    "fit": Record(Fit, stored_parts, Fit),
    "coefficients": Record(Coefficients, _coefficient_fields, _coefficients),
    "efficiency": Record(
        Efficiency,
        lambda found: dict(zip(("model", "bound", "method"), sources_of(found))),
        Efficiency,
    ),
    "design": Record(Design, lambda design: {"prepared": prepared_of(design)}, design_of),
    "smooth": Record(Smooth, lambda smooth: {"request": request_of(smooth)}, _smooth),
    "summary": Record(
        Summary, lambda summary: {"text": str(summary), "markup": summary._repr_html_()}, summary_of
    ),
    "estimates": Record(Estimates, lambda estimates: {"table": table_of(estimates)}, Estimates),
    "wald test": Record(
        WaldTest,
        lambda test: {"test": tuple(test), "labels": test.labels, "columns": test.columns},
        wald_result,
    ),
    "warning": Record(
        type, lambda category: {"name": category.__name__}, lambda name: getattr(errors, name)
    ),
}
TAGS = {record.of: tag for tag, record in RECORDS.items()}
# Read, but no longer written.
RECORDS["dropout model"] = RECORDS["spline model"]._replace(build=_dropout_model)


def _tag_of(value: Any) -> str | None:
    """None for what is not ours, such as an array, a label, or a function that the user gave."""
    if isinstance(value, type):
        return "warning" if issubclass(value, SemigeeWarning) else None
    if isinstance(value, Dataset) and not value.is_local:
        # A stored fit does not keep its hold on a cluster.
        return "no data"
    tag = next((TAGS[cls] for cls in type(value).__mro__ if cls in TAGS), None)
    if tag is None and type(value).__module__.startswith("semigee."):
        raise UnsupportedError(f"A {type(value).__name__} cannot be stored.")
    return tag


class _Writer:
    def __init__(self) -> None:
        self.records: list[tuple[str, dict[str, Any]]] = []
        # By identity. The object is kept, so that no other can take its id.
        self._places: dict[int, tuple[int, Any]] = {}

    @property
    def models(self) -> list[FittedModel]:
        return [each for _, each in self._places.values() if isinstance(each, FittedModel)]

    def plain(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self.plain, value))
        if type(value) is dict:
            return {"items": [(self.plain(key), self.plain(each)) for key, each in value.items()]}
        if id(value) not in self._places:
            tag = _tag_of(value)
            if tag is None:
                return value
            self.records.append(
                (tag, {name: self.plain(each) for name, each in RECORDS[tag].fields(value).items()})
            )
            self._places[id(value)] = len(self.records) - 1, value
        return {"@": self._places[id(value)][0]}


def records_of(value: object) -> list[tuple[str, dict[str, Any]]]:
    writer = _Writer()
    writer.plain(value)
    if unfinished := [each for each in writer.models if has_put_off_findings(each)]:
        for model in unfinished:
            keep_findings(model)
        writer = _Writer()
        writer.plain(value)
    return writer.records


def read(version: int, stored: dict[str, Any]) -> Any:
    built: list[Any] = []

    def own(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(own, value))
        if type(value) is not dict:
            return value
        return (
            built[value["@"]]
            if "@" in value
            else {own(key): own(each) for key, each in value["items"]}
        )

    if version > STORED_FORMAT or any(tag not in RECORDS for tag, _ in stored["records"]):
        raise SemigeeError("This was stored by a later version of semigee. Upgrade to open it.")
    for tag, state in stored["records"]:
        built.append(RECORDS[tag].build(**{name: own(each) for name, each in state.items()}))
    return built[-1]
