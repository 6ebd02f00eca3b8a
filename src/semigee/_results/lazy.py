"""Row outputs for Dask frames, computed partition by partition when they are asked for."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from semigee._base.errors import UnsupportedError
from semigee._base.types import Floats
from semigee._inference.fitted import FittedModel
from semigee._inference.variance.types import VarianceType
from semigee._results.keeping import has_put_off_findings, keep_findings


class OnPartition:
    """Applies a function of a model and a frame, and labels the result like the partition."""

    def __init__(
        self, model: FittedModel, function: Callable[..., Any], args: tuple[Any, ...]
    ) -> None:
        self.model = model
        self.function = function
        self.args = args
        self.token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self.token

    def __call__(self, frame: pd.DataFrame) -> Any:
        values = self.function(self.model, frame, *self.args)
        return values if isinstance(values, pd.DataFrame) else pd.Series(values, frame.index)


def map_rows(model: FittedModel, function: Callable[..., Any], new: Any, *args: Any) -> Any:
    """A lazy Series or DataFrame with the rows of `new`, by default those of the fitted frame."""
    frame = model.data.source if new is None else new
    if not hasattr(frame, "map_partitions"):
        raise UnsupportedError("Of Dask's collections, only a DataFrame can be predicted.")
    if any(np.ndim(each) for each in args if not isinstance(each, VarianceType)):
        raise UnsupportedError(
            "On Dask an offset cannot be an array, whose rows no partition could find. Give a "
            "column's name, or a number."
        )
    if has_put_off_findings(model) and any(isinstance(each, VarianceType) for each in args):
        keep_findings(model)
    # Without the partitions, a task cannot call back into the cluster.
    apply = OnPartition(model if model.data.is_local else model.without_rows(), function, args)
    return frame.map_partitions(apply, meta=apply(frame._meta))


def _residuals(model: FittedModel, frame: pd.DataFrame, which: str) -> Floats:
    rows = model.reader.read(frame, ("groups", "time", "weights", "offset", "response"))[0]
    eta = model.eta(rows)
    values = model.family.moments(eta).mean
    if which != "mean":
        values = rows.response - values
    if which == "pearson":
        values = values / np.sqrt(model.row_variances(rows, eta))
    return rows.in_input_order(values)


def by_row(model: FittedModel, which: str) -> Any:
    if which == "whitened":
        model.data.rows("resid_whitened")
    return map_rows(model, _residuals, None, which)
