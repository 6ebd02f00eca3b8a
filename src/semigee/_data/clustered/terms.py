"""The right-hand side of a model, described apart from any data."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from semigee._base import limits
from semigee._base.errors import OptionError
from semigee._base.types import Datatype, Floats, indices
from semigee._data.clustered.rows import Rows

Named = TypeVar("Named", bound=Any)


@dataclass(frozen=True)
class SmoothOptions:
    """The options of a smooth, checked. `function` names its type of term.

    `penalty` is a number, "reml" or "cv". None is REML unless the call gives folds. A `placement`
    of None follows from the penalty. A surface has options for each of its `margins`, and `is_pure`
    if it leaves out their main effects. A penalized term `is_automatic` if neither its knots nor
    its penalty were given. Only then is plain REML departed from.
    """

    function: str = "s"
    knots: Any = "auto"
    degree: int = 3
    placement: str | None = "quantile"
    max_knots: int = 10
    center: str = "mean"
    penalized: bool = False
    penalty: float | str | None = None
    order: int = 2
    period: float | None = None
    natural: bool = False
    margins: tuple[SmoothOptions, ...] = ()
    is_pure: bool = False
    is_automatic: bool = False


@dataclass(frozen=True)
class SmoothTerm:
    """`covariate` and `by` are keys of `Rows.covariates`. A categorical `by` has `levels`."""

    name: str
    covariate: str
    options: SmoothOptions
    by: str | None = None
    levels: tuple[Any, ...] | None = None
    datatype: Datatype = "number"
    second: str | None = None
    second_datatype: Datatype = "number"

    @property
    def covariates(self) -> tuple[str, ...]:
        return (self.covariate,) if self.second is None else (self.covariate, self.second)

    @property
    def shape(self) -> tuple[Any, ...]:
        """Terms with the same shape span the same curves, whatever their knots."""
        return frozenset(
            (each.covariate, each.options.period) for each in self.margins
        ), self.options.is_pure

    @property
    def margins(self) -> list[SmoothTerm]:
        """A term in each covariate alone."""
        if self.second is None:
            return [self]
        names = zip(self.covariates, (self.datatype, self.second_datatype), self.options.margins)
        return [
            SmoothTerm(f"{self.name} in {name}", name, options, self.by, self.levels, datatype)
            for name, datatype, options in names
        ]

    @property
    def fewest_columns(self) -> int:
        knots = self.options.knots
        count = knots if isinstance(knots, int) else 0 if isinstance(knots, str) else len(knots)
        return (count + self.options.degree) * len(self.levels or "1")


class Coded(NamedTuple):
    """Linear columns of which a row has at most one: `width` of them, from the `first` of the
    names.

    `Rows.covariates` has which one under `codes`, or -1, and under `values` its value if not 1.
    """

    first: int
    width: int
    codes: str
    values: str | None = None


class Absorbed(NamedTuple):
    """A factor that is in the model but has no columns. `Rows.covariates` has its `codes`."""

    name: str
    codes: str
    n_levels: int


@dataclass(frozen=True)
class Terms:
    """`names` label the linear columns, and `spans` gives those of each term.

    `Rows.x` has the ones that are not `coded`. The `absorbed` factor with most levels is first.
    """

    intercept: bool
    names: tuple[str, ...] = ()
    spans: dict[str, list[int]] = field(default_factory=dict)
    smooths: tuple[SmoothTerm, ...] = ()
    coded: tuple[Coded, ...] = ()
    absorbed: tuple[Absorbed, ...] = ()

    def __post_init__(self) -> None:
        labels = ["Intercept"] * self.intercept + [*self.names, *(s.name for s in self.smooths)]
        if not labels:
            raise OptionError("The model has no terms. Keep the intercept, or add one.")
        fewest = len(self.names) + sum(term.fewest_columns for term in self.smooths)
        limits.check("Columns", fewest, limits.COLUMNS, "Use fewer terms, levels or knots.")
        if len(set(labels)) < len(labels):
            twice = Counter(labels).most_common(1)[0][0]
            raise OptionError(f"The model has two terms named {twice!r}. Remove or rename one.")

    @property
    def leave_penalty_open(self) -> bool:
        return any(term.options.penalized and term.options.penalty is None for term in self.smooths)

    def cross_validated(self) -> Terms:
        """The same terms, with "cv" for each penalty that was left open."""
        smooths = tuple(
            replace(term, options=replace(term.options, penalty="cv"))
            if term.options.penalized and term.options.penalty is None
            else term
            for term in self.smooths
        )
        return replace(self, smooths=smooths)

    def term_of(self, column: int) -> str:
        return next(name for name, span in self.spans.items() if column in span)

    @cached_property
    def written(self) -> list[int]:
        """The places among the names of the columns of `Rows.x`."""
        coded = {k for each in self.coded for k in range(each.first, each.first + each.width)}
        return [k for k in range(len(self.names)) if k not in coded]

    def matrix(self, x: Floats, covariates: Mapping[str, Floats]) -> Floats:
        """All the linear columns, written out."""
        if not self.coded:
            return x
        limits.check(
            "Cells of the model matrix",
            len(x) * len(self.names),
            limits.MATRIX_CELLS,
            "Merge levels.",
        )
        matrix = np.zeros((len(x), len(self.names)))
        matrix[:, self.written] = x
        for each in self.coded:
            rows = np.flatnonzero(covariates[each.codes] >= 0)
            matrix[rows, each.first + indices(covariates[each.codes][rows])] = (
                covariates[each.values][rows] if each.values else 1
            )
        return matrix

    def times(self, rows: Rows, coefficients: Floats) -> Floats:
        """The linear columns times coefficients."""
        total = rows.x @ coefficients[self.written]
        for each in self.coded:
            picked = np.append(coefficients[each.first : each.first + each.width], 0)[
                indices(rows.covariates[each.codes])
            ]
            total += picked * rows.covariates[each.values] if each.values else picked
        return total


def smooth_name(function: str, covariate: str, by: str | None) -> str:
    """A term's name: its variables, without its other options."""
    return f"{function}({covariate}{'' if by is None else f', by={by}'})"


def told_apart(smooths: Sequence[Named]) -> tuple[Named, ...]:
    """Where a season has the name of another smooth of its covariate, its name gains its period."""
    counts = Counter(each.name for each in smooths)
    found = []
    for each in smooths:
        periods = [margin.period for margin in each.options.margins or [each.options]]
        shown = ", ".join("None" if period is None else f"{period:g}" for period in periods)
        name = f"{each.name[:-1]}, period={shown if len(periods) == 1 else f'({shown})'})"
        found.append(replace(each, name=name) if counts[each.name] > 1 and any(periods) else each)
    return tuple(found)
