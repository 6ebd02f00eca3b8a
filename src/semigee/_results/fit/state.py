"""The attributes of a fit, which its other parts build on."""

from __future__ import annotations

import functools
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from semigee._base.errors import InferenceWarning, UnavailableError, UnsupportedError, warn
from semigee._base.families import Family
from semigee._base.types import Floats, read_only
from semigee._data.columns.table import is_dask
from semigee._data.formula.encoding import Encoder
from semigee._inference.criteria import gaussian_criteria
from semigee._inference.fitted import FittedModel
from semigee._inference.variance.estimand import Estimand
from semigee._inference.variance.types import ROBUST, VarianceType, read_variance
from semigee._results import diagnostics, prediction
from semigee._results.coefficient_table import Coefficients
from semigee._results.report import labelled
from semigee._results.summary import Overview
from semigee.cov._structure import Structure, structure_of

if TYPE_CHECKING:
    import pandas as pd


Result = TypeVar("Result", bound="FitState")
Value = TypeVar("Value")


def attribute(function: Callable[[Any], Value]) -> Value:
    """A property that some fits cannot give. Their refusal is an AttributeError too, for
    `hasattr`."""

    @functools.wraps(function)
    def get(fit: Any) -> Value:
        try:
            return function(fit)
        except UnsupportedError as error:
            raise UnavailableError(*error.args) from None

    return cast(Value, property(get))


class FitState(Coefficients):
    _rows: dict[str, Floats]
    _build: Callable[[], FittedModel]
    # From `alpha`: what the summary shows, if that can be found without the model.
    _overview: Callable[[float], Overview | None] | None = None

    def __init__(
        self, model: FittedModel, table: Floats | None = None, listed: list[str] | None = None
    ) -> None:
        super().__init__(
            model.title, model.basis.names, model.coefficients(), read_variance(model.settings.se)
        )
        self._set(_model=model, _rows={}, _early=table, _listed=listed)

    @cached_property
    def _light(self) -> FittedModel:
        """A model with the same fitted values, which may be at hand before this fit's own."""
        return self._model

    @cached_property
    def _model(self) -> FittedModel:
        return self._build()

    @cached_property
    def _estimand(self) -> Estimand:  # type: ignore[override]
        return self._model.coefficients()

    def _se(self, se: str | None) -> VarianceType:
        variance = super()._se(se)
        if se is not None:
            self._model.require(f"se={variance.name!r}")
        return variance

    def _check_exponent(self) -> None:
        family = self._model.family
        if family.link not in ("log", "logit", "cloglog") and not family.is_linear:
            warn(
                f"Under the {family.link} link an exponentiated coefficient is no ratio of means "
                "or of odds.",
                InferenceWarning,
            )

    @property
    def scale(self) -> float:
        return float(self._light.solution.scale)

    @property
    def cov(self) -> Structure:
        return structure_of(self._light.covariance.correlation_part)

    @property
    def family(self) -> Family:
        return self._light.family.family

    @property
    def converged(self) -> bool:
        return bool(self._light.solution.converged)

    @property
    def n_iter(self) -> int:
        return self._model.solution.n_iter

    @property
    def nobs(self) -> int:
        return self._light.data.facts.n_rows

    @property
    def n_groups(self) -> int:
        return self._light.data.facts.n_clusters

    @property
    def knots(self) -> dict[str, Floats]:
        return {
            name: knots.copy()
            for block in self._model.solution.basis.blocks
            for name, knots in block.named_knots.items()
        }

    @property
    def penalties(self) -> dict[str, float]:
        return dict(self._model.basis.penalties)

    @property
    def edf(self) -> dict[str, float]:
        return {spec.name: self._model.edf(k) for k, spec in enumerate(self._model.basis.specs)}

    @property
    def bandwidth(self) -> float | None:
        return self._model.bandwidth

    @attribute
    def absorbed(self) -> pd.DataFrame:
        model = self._model
        effects = model.level_effects()
        factors = model.basis.terms.absorbed
        levels = cast(Encoder, model.encoder).absorbed_levels
        table = {
            "factor": np.repeat(
                [each.name for each in factors], [each.n_levels for each in factors]
            ),
            "level": np.fromiter(
                (level for each in factors for level in levels[each.name]), object
            ),
            "effect": effects,
        }
        return labelled(table, range(len(effects)), list(table))

    @property
    def variance_bandwidth(self) -> float | None:
        function = self._model.variance_function
        return function.bandwidth if function else None

    @attribute
    def llf(self) -> float:
        return gaussian_criteria(self._model).llf

    @attribute
    def aic(self) -> float:
        return gaussian_criteria(self._model).aic

    @attribute
    def bic(self) -> float:
        return gaussian_criteria(self._model).bic

    @property
    def cv_scores(self) -> dict[str, pd.DataFrame]:
        return {
            name: labelled(
                {trace.parameter: trace.candidates, "score": trace.scores},
                range(len(trace.scores)),
                [trace.parameter, "score"],
            )
            for name, trace in self._model.traces.items()
        }

    def _by_row(self, which: str) -> Floats:
        model = self._light
        known = self._rows
        if model.categories and which == "mean":
            return read_only(prediction.predict(model, None, "response", None, "linear").to_numpy())
        if not model.data.is_local:
            from semigee._results import lazy

            return lazy.by_row(model, which)
        if which not in known:
            values = diagnostics.residuals(model, which)
            known[which] = read_only(model.data.rows().in_input_order(values))
        return known[which]

    def _on_rows(self, function: Any, new: Any, *args: Any) -> Any:
        if is_dask(new) or (new is None and not self._model.data.is_local):
            from semigee._results import lazy

            return lazy.map_rows(self._model, function, new, *args)
        return function(self._model, new, *args)

    @attribute
    def fittedvalues(self) -> Floats:
        return self._by_row("mean")

    @attribute
    def resid(self) -> Floats:
        return self._by_row("raw")

    @attribute
    def resid_pearson(self) -> Floats:
        return self._by_row("pearson")

    @attribute
    def resid_whitened(self) -> Floats:
        return self._by_row("whitened")


def model_of(fit: FitState) -> FittedModel:
    return fit._model


def stored_parts(fit: FitState) -> dict[str, Any]:
    """The arguments that make this fit again."""
    return {"model": fit._model, "table": fit._early, "listed": fit._listed}


def deferred(
    cls: type[Result],
    title: str,
    names: list[str],
    table: Floats,
    build: Callable[[], FittedModel],
    light: FittedModel | None = None,
    overview: Callable[[float], Overview | None] | None = None,
) -> Result:
    """A fit that has its estimates and robust errors, and builds its model when that is needed."""
    fit = object.__new__(cls)
    fit._set(_title=title, _names=names, _variance=ROBUST, _rows={}, _early=table, _build=build)
    fit._set(_overview=overview)
    if light:
        fit._set(_light=light)
    return fit
