"""A fit as a model of the marginaleffects package, which must be installed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from marginaleffects.classes import ModelAbstract, ModelVault
from marginaleffects.utils import ingest

from semigee._base.errors import OptionError, UnsupportedError
from semigee._base.types import Floats
from semigee._data.columns.table import Table
from semigee._inference.variance.types import read_variance
from semigee._results.fit.result import Fit
from semigee._results.fit.state import model_of
from semigee._results.prediction import full_estimand

__all__ = ["GEEModel"]


@dataclass(frozen=True)
class _Linearized:
    """The linear predictor of some rows, and its derivative in the parameters."""

    eta: Floats
    columns: Floats

    @property
    def shape(self) -> tuple[int, ...]:
        return self.columns.shape

    def __getitem__(self, rows: slice) -> _Linearized:
        return _Linearized(self.eta[rows], self.columns[rows])


class GEEModel(ModelAbstract):
    """Makes a spline fit usable wherever marginaleffects takes a model.

    Its parameters are the fit's `full_params`. Its covariance is of the fit's own kind, or of the
    kind that is given as `vcov=`. marginaleffects takes the covariates and the smoothness as fixed.

    Parameters
    ----------
    fit
        From `gee` with a formula, and with one mean for each row.
    data
        The frame that it was fitted to, without any rows that were dropped.

    Examples
    --------
    >>> from marginaleffects import avg_slopes
    >>> from semigee.marginaleffects import GEEModel
    >>> round(avg_slopes(GEEModel(fit, data), variables="x")["estimate"][0], 1)
    1.0
    """

    def __init__(self, fit: Fit, data: Any) -> None:
        if not isinstance(fit, Fit):
            raise OptionError(f"GEEModel takes a Fit, not {type(fit).__name__}.")
        model = self._fitted = model_of(fit)
        model.require("model_matrix()")
        model.spline_solution("marginaleffects")
        if model.encoder is None:
            raise UnsupportedError("marginaleffects needs a fit from a formula.")
        self._full = full_estimand(model)
        self._back = np.linalg.inv(self._full.contrast)
        formula = model.encoder.formula
        names = [*(formula.response.columns[:1] if formula.response else ()), *model.encoder.inputs]
        table = Table(data)
        for name in names:
            table.column(name)
        # marginaleffects wants labels as categories, whose first is the reference.
        frame = ingest(data)
        frame = frame.with_columns(
            pl.col(name).cast(pl.Enum(list(source.levels)))
            for name, source in model.encoder.inputs.items()
            if source.levels and frame.schema[name] == pl.String
        )
        params = fit.full_params
        vault = ModelVault(
            coef=params.to_numpy(),
            coefnames=params.index.to_numpy(),
            formula=f"{names[0]} ~ {' + '.join(names[1:]) or '1'}",
            modeldata=frame,
            package="semigee",
            # The errors of absorbed effects are not known, so they are no predictors to compare.
            variable_names=[name for name in names if name not in model.encoder.absorbed_columns],
        )
        super().__init__(fit, vault)
        for name, source in model.encoder.inputs.items():
            if source.is_factor and self.get_variable_type(name) in ("numeric", "integer"):
                self.set_variable_type(name, "character")

    def get_vcov(self, vcov: Any = True) -> Floats | None:
        if vcov is False:
            return None
        model = self._fitted
        variance = read_variance(model.settings.se if vcov is True else vcov)
        model.require(f"se={variance.name!r}")
        return replace(self._full, biased=True).covariance(variance)

    def get_exog(self, newdata: pl.DataFrame) -> _Linearized:
        model = self._fitted
        rows = model.reader.read(newdata, ["offset"])[0]
        blocks = list(model.predictors(rows))
        return _Linearized(
            rows.in_input_order(np.concatenate([each.value for each in blocks])),
            rows.in_input_order(np.vstack([each.contrast for each in blocks]) @ self._back),
        )

    def get_predict(self, params: Floats, newdata: Any) -> pl.DataFrame:
        at = newdata if isinstance(newdata, _Linearized) else self.get_exog(newdata)
        eta = at.eta + at.columns @ (np.ravel(params) - self.get_coef())
        means = self._fitted.family.moments(eta).mean
        return pl.DataFrame({"rowid": np.arange(len(eta), dtype=np.int32), "estimate": means})

    def get_df(self) -> float:
        return np.inf
