"""What `Estimates` holds: an estimand with a row for each combination of some keys."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from semigee._base.errors import OptionError, suggestion
from semigee._base.families import MeanVariance
from semigee._base.types import Array, Floats, Indices, indices
from semigee._inference.fitted import FittedModel
from semigee._inference.margins.population import crossed
from semigee._inference.margins.request import RESERVED, Asked, encoding_of, margins
from semigee._inference.variance.estimand import Estimand
from semigee._inference.variance.types import VarianceType, read_variance
from semigee._results.inference import inference_table
from semigee._results.prediction import limits_of_mean
from semigee._results.report import level_label


@dataclass(frozen=True, eq=False)
class Key:
    """The levels of one column. For a contrast, `values` are those before the sign, if distinct."""

    labels: tuple[str, ...]
    values: Array | None
    is_contrast: bool = False

    @property
    def is_continuous(self) -> bool:
        return self.values is not None and self.values.dtype.kind in "fMm"

    def place_of(self, column: str, level: Any) -> int:
        known = [] if self.is_contrast or self.values is None else self.values.tolist()
        if np.ndim(level) == 0 and level in known:
            return known.index(level)
        for label in (level_label(level), str(level).removesuffix(" 00:00:00")):
            if label in self.labels:
                return self.labels.index(label)
        raise OptionError(
            f"These estimates have no {column} of {level!r}. {suggestion(level, self.labels)}"
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimateTable:
    """The last key changes fastest. With a `link`, the estimand is on that link's scale.

    `null` is the value of no effect, if there is one. `model` supplies the observed means.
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
        columns = [[f"{name}[{label}]" for label in each] for name, each in self.labels().items()]
        return [":".join(row) for row in zip(*columns)] or ["all"]

    def shown_keys(self) -> dict[str, Any]:
        labels = self.labels()
        return {
            name: labels[name] if key.is_contrast or key.values is None else key.values[places]
            for (name, key), places in zip(self.keys.items(), self.places().values())
        }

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
        if self.link is not None:
            at = self.link.moments(value)
            found |= {"estimate": at.mean, "se": found["se"] * np.abs(at.slope)}
            for ends in [("lower", "upper"), ("band_lower", "band_upper")][: 1 + simultaneous]:
                found |= zip(ends, limits_of_mean(self.link, value, [found[end] for end in ends]))
        return found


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
    if model.categories:
        keys[response] = Key(
            tuple(map(str, model.categories)), np.fromiter(model.categories, dtype=object)
        )
        title = "probability"
    on_link_scale = asked.scale.lower() == "link" and model.family.link != "identity"
    title = f"{model.family.link} of {title}" if on_link_scale else title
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
    )
