"""What `Estimates` holds: an estimand with a row for each combination of some keys."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from semigee._base.errors import ConvergenceWarning, DataError, OptionError, warn
from semigee._base.families import MeanVariance
from semigee._base.types import Array, Floats, Indices, indices
from semigee._inference.fitted import FittedModel
from semigee._inference.margins.population import crossed
from semigee._inference.margins.request import RESERVED, Asked, encoding_of, margins
from semigee._inference.variance.estimand import Estimand
from semigee._inference.variance.pooling import pooled_estimand
from semigee._inference.variance.types import VarianceType, read_variance
from semigee._results.inference import inference_table
from semigee._results.prediction import limits_of_mean
from semigee._results.report import level_label


@dataclass(frozen=True, eq=False)
class Key:
    """The levels of one column. For a contrast, `values` are those before the sign, if distinct.

    A contrast of all pairs has none of those, but `pairs` has the values on both sides of the sign.
    """

    labels: tuple[str, ...]
    values: Array | None
    is_contrast: bool = False
    pairs: Array | None = None

    @property
    def is_continuous(self) -> bool:
        return self.values is not None and self.values.dtype.kind in "fMm"

    def place_of(self, level: Any) -> int | None:
        known = [] if self.is_contrast or self.values is None else self.values.tolist()
        if np.ndim(level) == 0 and level in known:
            return known.index(level)
        labels = (level_label(level), str(level).removesuffix(" 00:00:00"))
        return next((self.labels.index(label) for label in labels if label in self.labels), None)


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimateTable:
    """The last key changes fastest. With a `link`, the estimand is on that link's scale.

    `null` is the value of no effect, if there is one. `model` supplies the observed means.
    `asked` and the contrasts in `steps` make the table again. A pooled one has its `members`.
    """

    keys: dict[str, Key]
    estimand: Estimand
    se: str
    title: str
    averaged: str
    model: FittedModel
    link: MeanVariance | None = None
    null: float | None = None
    shows_means: bool = False
    asked: Asked | None = None
    steps: tuple[tuple[str, str, Any, bool], ...] = ()
    members: tuple[EstimateTable, ...] = ()
    of_coefficients: bool = False

    @property
    def variance(self) -> VarianceType:
        return read_variance(self.se)

    def places(self) -> dict[str, Indices]:
        """Each row's place among the levels of each key."""
        found = crossed(
            {name: np.arange(float(len(key.labels))) for name, key in self.keys.items()}
        )
        return {name: indices(each) for name, each in found.items()}

    def labels(self) -> dict[str, list[str]]:
        return {
            name: [self.keys[name].labels[k] for k in each] for name, each in self.places().items()
        }

    @property
    def names(self) -> list[str]:
        if self.of_coefficients:
            return self.labels()["term"]
        columns = [[f"{name}[{label}]" for label in each] for name, each in self.labels().items()]
        return [":".join(row) for row in zip(*columns)] or ["all"]

    def shown_keys(self) -> dict[str, Any]:
        labels = self.labels()
        return {
            name: labels[name] if key.is_contrast or key.values is None else key.values[places]
            for (name, key), places in zip(self.keys.items(), self.places().values())
        }

    def compared_values(self) -> dict[str, Array]:
        """For a contrast of a number or a date, the values that its labels spell out."""
        found: dict[str, Any] = {}
        for (name, key), places in zip(self.keys.items(), self.places().values()):
            if key.pairs is not None:
                found |= zip((f"{name}_value", f"{name}_reference"), key.pairs[:, places])
            elif key.is_contrast and key.is_continuous:
                found[f"{name}_value"] = np.asarray(key.values)[places]
        return {name: values for name, values in found.items() if name not in self.keys}

    def as_shown(self) -> Estimand:
        if self.link is None:
            return self.estimand
        at = self.link.moments(self.estimand.value)
        return self.estimand.transformed(at.mean, np.diag(at.slope))

    def inference(self, alpha: float, simultaneous: bool) -> dict[str, Floats]:
        found = inference_table(self.estimand, self.variance, alpha)
        value = self.estimand.value
        found = {name: found[name] for name in RESERVED}
        if simultaneous:
            half = self.estimand.simultaneous_half_width(
                self.variance, alpha, self.model.settings.seed
            )
            found |= {"band_lower": value - half, "band_upper": value + half}
        bands = [("lower", "upper"), ("band_lower", "band_upper")][: 1 + simultaneous]
        if self.link is not None:
            at = self.link.moments(value)
            found |= {"estimate": at.mean, "se": found["se"] * np.abs(at.slope)}
            for ends in bands:
                found |= zip(ends, limits_of_mean(self.link, value, [found[end] for end in ends]))
        elif self.shows_means:
            found |= {
                end: _inside(self.model.family, value, found[end]) for ends in bands for end in ends
            }
        elif (
            len(self.steps) == 1
            and self.asked
            and self.asked.slope_in is None
            and self.asked.scale != "link"
        ):
            low, high = self.model.family.response_limits
            found |= {
                end: np.clip(found[end], low - high, high - low) for ends in bands for end in ends
            }
        return found


def _inside(family: MeanVariance, mean: Floats, limit: Floats) -> Floats:
    """Symmetric limits of a risk or a rate, made symmetric on the logit or the log scale
    instead."""
    low, high = family.response_limits
    if low == -np.inf and family.link != "log":
        return limit
    with np.errstate(all="ignore"):
        if high == 1:
            moved = scipy.special.expit(
                scipy.special.logit(mean) + (limit - mean) / (mean * (1 - mean))
            )
        else:
            moved = mean * np.exp((limit - mean) / mean)
    return np.where((mean > 0) & (mean < high), moved, limit)


def _category_key(model: FittedModel, scale: str) -> Key | None:
    labels = list(map(str, model.categories))
    if scale == "response":
        return Key(tuple(labels), np.fromiter(model.categories, dtype=object))
    if scale == "link" and model.family.is_ordinal:
        return None
    shown = [f"> {each}" for each in labels[:-1]] if scale == "cumulative" else labels[1:]
    return Key(tuple(shown), np.array(shown, dtype=object))


def marginal_table(model: FittedModel, asked: Asked, variance: VarianceType) -> EstimateTable:
    found = margins(model, asked, variance)
    inputs = encoding_of(model).inputs
    keys = {}
    for name, codes in found.points.items():
        values = inputs[name].labels(codes) if name in inputs else codes
        whole = values.dtype.kind == "f" and len(values) == 2 and set(values) == {0, 1}
        keys[name] = Key(
            tuple(map(level_label, values)), values.astype(np.int64) if whole else values
        )
    response = model.reader.response_name
    events = model.reader.events
    title = (
        f"probability that {response} is {events[1]}"
        if events and events[1] is not True
        else f"mean {response}"
    )
    asked = found.asked
    on_link_scale = asked.scale == "link" and model.family.link != "identity"
    if model.categories:
        key = _category_key(model, asked.scale)
        keys |= {response: key} if key else {}
        latent = (
            f"latent {response}"
            if model.family.is_ordinal
            else f"log odds against {model.categories[0]}"
        )
        title = latent if on_link_scale else "probability"
    elif on_link_scale:
        title = f"{model.family.link} of {title}"
    averaged = (
        "a reference grid"
        if asked.over.lower() == "grid"
        else f"the rows, taken as {asked.covariates.lower()}"
    )
    return EstimateTable(
        keys=keys,
        estimand=found.estimand,
        se=variance.name,
        title=title if asked.slope_in is None else f"slope of {title} in {asked.slope_in}",
        averaged=averaged,
        model=model,
        link=model.family if found.needs_inverse_link else None,
        null=None if asked.slope_in is None else 0.0,
        shows_means=asked.slope_in is None and not on_link_scale,
        asked=asked,
    )


def coefficient_table(model: FittedModel, variance: VarianceType) -> EstimateTable:
    names = model.basis.names
    return EstimateTable(
        keys={"term": Key(tuple(names), np.array(names, dtype=object))},
        estimand=model.coefficients(),
        se=variance.name,
        title="coefficients",
        averaged="",
        model=model,
        null=0.0,
        of_coefficients=True,
    )


def pooled(tables: Sequence[EstimateTable]) -> EstimateTable:
    """Pools the tables by Rubin's rules, on the scale of the intervals."""
    if len(tables) < 2:
        raise OptionError(
            f"pool needs the results of at least two imputations, but was given {len(tables)}."
        )
    first = tables[0]
    for k, table in enumerate(tables):
        if table.members:
            raise OptionError(f"Result {k} is pooled already. Give the imputations' own results.")
        for ours, theirs in itertools.zip_longest(first.names, table.names):
            if ours != theirs:
                raise DataError(
                    f"The results must have the same rows, but result {k} has {theirs!r} where the "
                    f"first has {ours!r}. Give every imputation the same levels, and the same at=."
                )
        for what in ("title", "averaged", "se"):
            if getattr(table, what) != getattr(first, what):
                raise DataError(
                    f"The results must be of one analysis, but result {k} has "
                    f"{getattr(table, what)!r} where the first has {getattr(first, what)!r}."
                )
        if not table.model.solution.converged:
            warn(f"Result {k} is of a fit that did not converge.", ConvergenceWarning)
    return replace(
        first, estimand=pooled_estimand([each.estimand for each in tables]), members=tuple(tables)
    )
