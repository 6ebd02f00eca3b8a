"""Estimators for scikit-learn's pipelines and searches. Install with `semigee[sklearn]`."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd

from semigee._base.errors import DataError, FormulaError, OptionError
from semigee._base.families import read_family
from semigee._base.types import Array, Floats
from semigee._results.fit.state import model_of

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import (
        check_array,
        check_consistent_length,
        check_is_fitted,
        column_or_1d,
        validate_data,
    )
except ImportError as error:
    raise ImportError(
        "semigee.sklearn needs scikit-learn: pip install 'semigee[sklearn]'."
    ) from error

from semigee._estimators.entry import gee

__all__ = ["GEEClassifier", "GEERegressor"]

_RESPONSE = "_response"


class _GEEEstimator(BaseEstimator):
    def __init__(
        self,
        formula: str | None = None,
        *,
        groups: Any = None,
        crossed_groups: str | None = None,
        time: str | None = None,
        family: Any = None,
        link: str | None = None,
        cov: Any = "independence",
        cov_by: str | None = None,
        weights: str | None = None,
        offset: str | None = None,
        se: str = "robust",
        missing: str = "drop",
        estimate: str | None = None,
        grid: Any = None,
        variance: str = "constant",
        variance_bandwidth: Any = None,
        folds: int | str | None = None,
        firth: bool = False,
        ddof: int = 1,
        keep_data: bool = True,
        n_boot: int = 500,
        tol: float = 1e-8,
        max_iter: int = 100,
        seed: int = 0,
        threads: int | None = None,
    ) -> None:
        given = dict(locals())
        for name in self._get_param_names():
            setattr(self, name, given[name])

    def _columns(self, X: Any, reset: bool) -> dict[Any, Any]:
        """A frame keeps its names and types. An array's columns are x0, x1 and so on."""
        if not hasattr(X, "columns") or not all(isinstance(name, str) for name in X.columns):
            values = validate_data(self, X, reset=reset, ensure_min_samples=1 + reset)
            names = getattr(self, "feature_names_in_", [f"x{k}" for k in range(values.shape[1])])
            return dict(zip(names, values.T))
        # New rows need only the columns that the formula uses.
        if reset or self.formula is None:
            validate_data(self, X, reset=reset, skip_check_array=True)
        if isinstance(X, pd.DataFrame):
            X = X.reset_index(drop=True)
        return {name: X[name] for name in X.columns}

    def _right_side(self, names: list[Any]) -> str:
        if self.formula is None:
            roles = [self.crossed_groups, self.cov_by, self.weights, self.offset]
            roles += list(self.groups) if isinstance(self.groups, list | tuple) else [self.groups]
            return " + ".join(f"`{name}`" for name in names if name not in roles) or "1"
        left, tilde, right = str(self.formula).partition("~")
        if tilde and left.strip():
            raise FormulaError(
                f"The response is fit's y. Give only the right-hand side, {right.strip()!r}."
            )
        return right if tilde else left

    def _fit(self, X: Any, y: Any, sample_weight: Any, family: Any) -> Self:
        columns = self._columns(X, reset=True)
        check_consistent_length(X, y)
        options = self.get_params(deep=False) | {"family": family}
        del options["formula"]
        if self.groups is None:
            options["groups"] = np.arange(len(y))
        if sample_weight is not None:
            options["sampling_weights"] = check_array(sample_weight, ensure_2d=False, dtype=float)
            check_consistent_length(y, column_or_1d(options["sampling_weights"]))
            self._check_weighted(y[options["sampling_weights"] != 0])
        formula = f"{_RESPONSE} ~ {self._right_side(list(columns))}"
        self.fit_ = gee(formula, columns | {_RESPONSE: y}, **options)
        self.n_iter_ = self.fit_.n_iter
        return self

    def _check_weighted(self, y: Array) -> None:
        """`y` has the rows whose weight is not zero."""
        if not len(y):
            raise DataError("Every sample_weight is zero.")

    def _response(self, y: Any) -> Any:
        if y is None:
            raise DataError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        return column_or_1d(y, warn=True)

    def _means(self, X: Any) -> Floats:
        check_is_fitted(self)
        return np.array(self.fit_.predict(self._columns(X, reset=False)))


class GEERegressor(RegressorMixin, _GEEEstimator):
    """`gee` as a regressor. After `fit(X, y)`, the `Fit` is in `fit_`.

    Parameters
    ----------
    formula
        The right-hand side, such as `"x + ps(t)"`. By default, each column of X as it is.
    groups
        The column of X that has the clusters. By default each row is one.
    family
        By default Gaussian.
    **options
        The others are as in `gee`, with columns of X named as text.

    Examples
    --------
    >>> from semigee.sklearn import GEERegressor
    >>> model = GEERegressor("x + ps(t)", groups="id").fit(data[["x", "t", "id"]], data.y)
    >>> model.fit_.names
    ['Intercept', 'x']
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """`sample_weight` is `gee`'s `sampling_weights`."""
        y = check_array(self._response(y), ensure_2d=False, dtype=float, input_name="y")
        return self._fit(X, y, sample_weight, self.family or "gaussian")

    def predict(self, X: Any) -> Floats:
        """The marginal means."""
        return self._means(X)


class GEEClassifier(ClassifierMixin, _GEEEstimator):
    """`gee` as a classifier. After `fit(X, y)`, the `Fit` is in `fit_`.

    Its response is each label's place in `classes_`, which is sorted.

    Parameters
    ----------
    formula, groups, **options
        As in `GEERegressor`.
    family
        By default binomial for two classes, and multinomial for more. With `"ordinal"`, the labels
        must be numbers, or an ordered categorical.

    Examples
    --------
    >>> from semigee.sklearn import GEEClassifier
    >>> model = GEEClassifier("x + ps(t)", groups="id").fit(data, data.y > 1)
    >>> model.predict_proba(data[:3]).shape
    (3, 2)
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """`sample_weight` is `gee`'s `sampling_weights`."""
        labels = self._response(y)
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if len(self.classes_) < 2:
            raise DataError("y has at most one class, but needs two or more.")
        family = self.family or ("binomial" if len(self.classes_) == 2 else "multinomial")
        kind = read_family(family, self.link, categorical=True)
        if not (kind.is_categorical or (kind.is_binomial and len(self.classes_) == 2)):
            raise OptionError(
                "A classifier's family is 'multinomial', 'ordinal', or for two classes 'binomial'."
            )
        self._ranks = np.arange(len(self.classes_))
        if kind.is_ordinal and getattr(getattr(y, "dtype", None), "ordered", False):
            self._ranks = y.dtype.categories.get_indexer(self.classes_).argsort().argsort()
        elif kind.is_ordinal and self.classes_.dtype.kind not in "iufb":
            raise DataError("An ordinal y must be numbers, or an ordered pandas categorical.")
        return self._fit(X, self._ranks[codes], sample_weight, family)

    def _check_weighted(self, y: Array) -> None:
        super()._check_weighted(y)
        if (y == y[0]).all():
            raise DataError("Only one class of y has any sample_weight.")

    def predict_proba(self, X: Any) -> Floats:
        """A column for each of `classes_`."""
        means = self._means(X)
        if means.ndim == 1:
            return np.column_stack([1 - means, means])
        # A class whose rows all had weight 0 was not fitted.
        found = np.zeros((len(means), len(self.classes_)))
        found[:, list(model_of(self.fit_).categories)] = means
        return found[:, self._ranks]

    def predict(self, X: Any) -> Array:
        """The most probable class."""
        probabilities = self.predict_proba(X)
        if np.isnan(probabilities).any():
            raise DataError("Some rows of X have missing values, and so no most probable class.")
        return np.asarray(self.classes_[probabilities.argmax(axis=1)])
