"""Semiparametric regression for longitudinal and clustered data."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from semigee._base.errors import (
    BandwidthWarning,
    BoundaryWarning,
    CollinearityError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    ExtrapolationWarning,
    FormulaError,
    InferenceWarning,
    LimitError,
    OptionError,
    SemigeeError,
    SemigeeWarning,
    UnsupportedError,
)
from semigee._base.errors import suggestion as _suggestion
from semigee._storage import install as _install_storage
from semigee._storage import load_stored

if TYPE_CHECKING:
    from semigee import cov, families
    from semigee._data.reading.arrays import Smooth
    from semigee._estimators.batch.design import Design
    from semigee._estimators.batch.entry import gee_many
    from semigee._estimators.dropout.model import Dropout
    from semigee._estimators.entry import gee
    from semigee._estimators.joint.entry import mean_covariance, select_lag_degree
    from semigee._estimators.kernel.entry import profile_kernel, profile_wls
    from semigee._inference.criteria import Criteria
    from semigee._inference.nystrom import FredholmSolution, solve_fredholm
    from semigee._inference.variance.distributions import TestResult
    from semigee._results.batch import Batch, Scan
    from semigee._results.coefficient_table import Coefficients
    from semigee._results.comparison import Comparison, compare
    from semigee._results.efficiency_report import Efficiency
    from semigee._results.estimates.result import Estimates
    from semigee._results.fit.result import Fit
    from semigee._results.inference import WaldTest
    from semigee._results.pooled import pool

_install_storage()

__version__ = "0.1.0"

__all__ = [
    "BandwidthWarning",
    "Batch",
    "BoundaryWarning",
    "Coefficients",
    "CollinearityError",
    "Comparison",
    "ConvergenceWarning",
    "Criteria",
    "DataError",
    "DataWarning",
    "Design",
    "Dropout",
    "Efficiency",
    "Estimates",
    "ExtrapolationWarning",
    "Fit",
    "FormulaError",
    "FredholmSolution",
    "InferenceWarning",
    "LimitError",
    "OptionError",
    "Scan",
    "SemigeeError",
    "SemigeeWarning",
    "Smooth",
    "TestResult",
    "UnsupportedError",
    "WaldTest",
    "compare",
    "cov",
    "families",
    "gee",
    "gee_many",
    "load_stored",
    "mean_covariance",
    "pool",
    "profile_kernel",
    "profile_wls",
    "select_lag_degree",
    "simulate",
    "solve_fredholm",
]

# Each is loaded when first used, so that a program pays only for what it needs.
_MODULES = ("cov", "families", "simulate")
_LATER = {
    "Batch": "._results.batch",
    "Coefficients": "._results.coefficient_table",
    "compare": "._results.comparison",
    "Comparison": "._results.comparison",
    "Criteria": "._inference.criteria",
    "Design": "._estimators.batch.design",
    "Dropout": "._estimators.dropout.model",
    "Efficiency": "._results.efficiency_report",
    "Estimates": "._results.estimates.result",
    "Fit": "._results.fit.result",
    "FredholmSolution": "._inference.nystrom",
    "gee": "._estimators.entry",
    "gee_many": "._estimators.batch.entry",
    "mean_covariance": "._estimators.joint.entry",
    "pool": "._results.pooled",
    "profile_kernel": "._estimators.kernel.entry",
    "profile_wls": "._estimators.kernel.entry",
    "Scan": "._results.batch",
    "select_lag_degree": "._estimators.joint.entry",
    "Smooth": "._data.reading.arrays",
    "solve_fredholm": "._inference.nystrom",
    "TestResult": "._inference.variance.distributions",
    "WaldTest": "._results.inference",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f".{name}", __name__)
    if name in _LATER:
        found = getattr(importlib.import_module(_LATER[name], __name__), name)
        return globals().setdefault(name, found)
    raise AttributeError(f"semigee has no attribute {name!r}. {_suggestion(name, __all__)}")


def __dir__() -> list[str]:
    return __all__
