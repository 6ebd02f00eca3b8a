"""Serves the modules that pickles of format 1 name. What is in them is loaded when first needed."""

from __future__ import annotations

import importlib.machinery
import sys
import types
from typing import Any, cast

# The modules whose names a pickle can hold. One that exists today must be an empty package, or hold
# only classes that are `UNCHANGED`.
OLD_MODULES = {
    "": "_api _errors _options _smooths",
    "._api": "design gee kernel mean_covariance spline",
    "._data": "arrays dataset encoding expressions formula frames lags layout roles rows terms",
    "._engine": "equations solve",
    "._estimators": "covariance gee identify kernel kernel_design local mean_covariance plan "
    "profile selection variance_function",
    "._inference": "bound estimand joint_model kernel_model model resampling sandwich spline_model",
    "._results": "coefficients efficiency fit",
    "._smooths": "basis curve knots linear",
    ".cov": "_base _cholesky",
}
OLD_NAMES = {
    f"semigee{package}.{name}" for package, names in OLD_MODULES.items() for name in names.split()
}
REUSED_AS_PACKAGES = ("semigee._data.formula", "semigee._estimators.kernel", "semigee._results.fit")


def _old_name(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    from semigee._storage.format_1 import old_name

    return old_name(name)


def _old_member(name: str) -> Any:
    """For a package of today, whose own modules must still be found."""
    if name.islower() and name != "_restore":
        raise AttributeError(name)
    return _old_name(name)


class _OldModules:
    """A finder and loader, asked only for modules that no other can find."""

    def find_spec(self, name: str, *_: Any) -> importlib.machinery.ModuleSpec | None:
        if name not in OLD_NAMES:
            return None
        return importlib.machinery.ModuleSpec(name, cast(Any, self), is_package=True)

    def create_module(self, spec: importlib.machinery.ModuleSpec) -> None:
        return None

    def exec_module(self, module: types.ModuleType) -> None:
        vars(module)["__getattr__"] = _old_name


def serve_old_names() -> None:
    sys.meta_path.append(cast(Any, _OldModules()))
    for name in REUSED_AS_PACKAGES:
        vars(importlib.import_module(name))["__getattr__"] = _old_member
