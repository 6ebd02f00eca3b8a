"""The array path: from a matrix and vectors to `Rows`, with neither pandas nor formulaic."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from semigee._base import limits
from semigee._base.errors import DataError, OptionError
from semigee._base.families import LEAST_SQUARES, MeanVariance
from semigee._base.options import flag, known_keywords, remembered
from semigee._base.stored import TRANSIENT, Stored
from semigee._base.threads import by_block
from semigee._base.types import Array, Floats
from semigee._data.clustered.rows import Rows
from semigee._data.clustered.terms import SmoothOptions, SmoothTerm, Terms, smooth_name, told_apart
from semigee._data.columns.column import Column, are_ordinary, check_datatype, level_codes
from semigee._data.columns.containers import as_column
from semigee._data.columns.inputs import Encoding, Input
from semigee._data.columns.labels import check_factor, check_labels
from semigee._data.columns.table import (
    Table,
    as_matrix,
    check_order,
    complete_rows,
    first_index,
    require_rows,
)
from semigee._data.formula.smooths import smooth_options
from semigee._data.reading.reader import Arrangement, Complete, Events
from semigee._data.reading.roles import (
    WEIGHT_ROLES,
    RoleColumns,
    array_role,
    read_response,
    without_zeros,
)


class Smooth(Stored):
    """A smooth term for `Design`: what `s()` and `ps()` are in a formula.

    Parameters
    ----------
    x
        The covariate: numbers, dates or durations.
    knots
        A count of interior knots, their positions, `"cv"`, `"rule"`, or `"auto"`: `"cv"`, or 20
        if penalized.
    degree
        Of the spline, from 1 to 7.
    placement
        `"quantile"` or `"uniform"`. By default quantiles, unless the penalty is a number or `"cv"`.
    max_knots
        The most that cross-validation tries; 10 by default.
    by
        Numbers, for a varying coefficient, or labels, for one curve for each level.
    center
        `"mean"` centres the curve over the rows, and `"integral"` over its range.
    penalized
        Makes it a P-spline.
    penalty, order
        A P-spline's penalty (a number, `"cv"`, or by default `"reml"`), and its order.
    period, natural
        Makes the curve cyclic, or linear beyond its end knots.
    second, pure
        A second covariate gives the surface `te()`, or if it is `pure` the interaction `ti()`.
    name, by_name
        What to call `x` and `by`. By default a series' own name, or `t` and `by`, numbered from
        1 if there are several smooths.

    Examples
    --------
    >>> design = sg.Design(X, groups, smooths=[sg.Smooth(t, knots=4, name="age")])
    >>> list(design.fit(y).knots)
    ['s(age)']
    """

    @known_keywords
    def __init__(
        self,
        x: Any,
        knots: Any = "auto",
        degree: int = 3,
        placement: str | None = None,
        max_knots: int | None = None,
        by: Any = None,
        *,
        center: str = "mean",
        penalized: bool = False,
        penalty: Any = None,
        order: int | None = None,
        period: Any = None,
        natural: bool = False,
        second: Any = None,
        pure: bool = False,
        name: str | None = None,
        by_name: str | None = None,
    ) -> None:
        if by is None and by_name is not None:
            raise OptionError("by_name applies only with by=.")
        options = _smooth_options(
            second is not None,
            penalized,
            pure,
            knots,
            degree,
            center,
            placement,
            max_knots,
            penalty,
            order,
            period,
            natural or None,
        )
        self._request = SmoothRequest(
            x, by, name or _own_name(x), by_name or _own_name(by), options, second
        )


@remembered
def _smooth_options(
    is_surface: bool, penalized: Any, pure: Any, knots: Any, degree: Any, center: Any, *rest: Any
) -> SmoothOptions:
    names = ("placement", "max_knots", "penalty", "order", "period", "natural")
    given = {name: value for name, value in zip(names, rest) if value is not None}
    function = "ps" if flag("penalized", penalized) else "s"
    if is_surface:
        function = "ti" if flag("pure", pure) else "te"
    elif pure:
        raise OptionError("pure applies only with second=.")
    return smooth_options(function, given | {"knots": knots, "degree": degree, "center": center})


@dataclass(eq=False)
class SmoothRequest:
    x: Any
    by: Any
    name: str | None
    by_name: str | None
    options: SmoothOptions
    second: Any = None


def _own_name(values: Any) -> str | None:
    name = getattr(values, "name", None)
    return name if isinstance(name, str) and name else None


def request_of(smooth: Smooth) -> SmoothRequest:
    return smooth._request


def _gaps_in(x: Array, names: Sequence[str], threads: int | None) -> list[Column]:
    """The columns of x that have missing values. Refuses infinities."""

    def is_finite(block: slice) -> bool:
        return are_ordinary(x[block]) or bool(np.isfinite(x[block]).all())

    if all(by_block(is_finite, len(x), threads)):
        return []
    columns = [as_column(name, values) for name, values in zip(names, x.T)]
    for column in columns:
        column.require(~np.isinf(column.values), column.values, "finite numbers")
    return columns


def _with_levels(term: SmoothTerm, columns: Mapping[str, Column]) -> SmoothTerm:
    if term.by is None or columns[term.by].levels is None:
        return term
    levels = columns[term.by].used_levels()
    if columns[term.by].datatype == "text":
        check_factor(term.by, levels)
    check_labels(term.by, levels)
    return replace(term, levels=tuple(levels.tolist()))


@dataclass(frozen=True, eq=False)
class ArrayReader:
    """A `Reader` whose new data is a matrix X, or a mapping with "X", the smooths' names, the
    roles and "y"."""

    terms: Terms
    roles: RoleColumns
    family: MeanVariance = LEAST_SQUARES
    events: Events = None
    index: Any = field(default=None, metadata=TRANSIENT)

    response_name = "y"

    def read(
        self, data: Any, wanted: Collection[str], given: Mapping[str, Any] | None = None
    ) -> list[Rows]:
        table = Table(
            data if isinstance(data, Mapping) or hasattr(data, "columns") else {"X": data}
        )
        names = self.terms.names
        if "X" in table.names and "X" not in names:
            x, own_names = as_matrix("X", data["X"] if isinstance(data, Mapping) else data)
            if own_names and sorted(own_names) == sorted(names):
                x = x[:, [own_names.index(name) for name in names]]
        else:
            x = np.empty((len(table), len(names)))
            for out, name in zip(x.T, names):
                out[:] = as_matrix(name, data[table.column(name).name])[0][:, 0]
        if x.shape[1] != len(names):
            raise DataError(f"X has {x.shape[1]} columns, but the fit had {len(names)}.")
        used = [name for term in self.terms.smooths for name in (*term.covariates, term.by) if name]
        roles = self.roles.for_new(table, wanted, given or {})
        columns = {name: table.column(name) for name in (*used, *roles.inputs)}
        own = roles.read(table, given or {})
        if "response" in wanted:
            own["response"] = table.column("y")
        complete = _complete(x, names, Complete(columns, own, None, len(x)), "drop", 1)
        return [self.rows(x, complete.resolved(roles), 1)]

    @property
    def encoding(self) -> Encoding:
        return self

    @property
    def inputs(self) -> dict[str, Input]:
        found = {name: Input("number", column=k) for k, name in enumerate(self.terms.names)}
        for term in self.terms.smooths:
            found |= {each.covariate: Input(each.datatype, each.covariate) for each in term.margins}
            if term.by:
                found[term.by] = Input(
                    "number", term.by, levels=term.levels, is_factor=bool(term.levels)
                )
        return found

    @property
    def couplings(self) -> list[set[str]]:
        return [{*term.covariates, *filter(None, [term.by])} for term in self.terms.smooths]

    def columns_using(self, names: Collection[str]) -> list[int] | None:
        if any(not inputs.isdisjoint(names) for inputs in self.couplings):
            return None
        return [k for k, name in enumerate(self.terms.names) if name in names]

    def encode(
        self, columns: Mapping[str, Column], n_rows: int
    ) -> tuple[Floats, dict[str, Floats]]:
        x = np.column_stack(
            [np.empty((n_rows, 0)), *(columns[name].numbers() for name in self.terms.names)]
        )
        return x, {name: each.kept(columns[name]) for name, each in self.inputs.items() if each.key}

    def rows(self, x: Array, complete: Complete, threads: int | None) -> Rows:
        covariates: dict[str, Floats] = {}
        for term in self.terms.smooths:
            for margin in term.margins:
                check_datatype(complete.columns[margin.covariate], margin.datatype)
                covariates[margin.covariate] = complete.columns[margin.covariate].numbers()
            if term.by:
                by = complete.columns[term.by]
                covariates[term.by] = level_codes(by, term.levels) if term.levels else by.numbers()
        response = complete.roles.get("response")
        y = None if response is None else read_response(response, self.family, self.events)
        x = x if complete.kept is None else x[complete.kept]
        return Arrangement.of(complete, threads).rows(x, covariates, y)


def _complete(
    x: Array,
    names: Sequence[str],
    given: Complete,
    missing: str,
    threads: int | None,
    needs_rows: bool = False,
) -> Complete:
    used = [*_gaps_in(x, names, threads), *given.columns.values(), *given.roles.values()]
    kept = complete_rows(used, len(x), missing)
    if needs_rows:
        require_rows(used, len(x), kept)
    return given.take(kept)


def read_arrays(
    matrix: Any,
    smooths: Smooth | Sequence[Smooth],
    given: Mapping[str, Any],
    *,
    names: Sequence[str] | None,
    intercept: bool,
    missing: str,
    threads: int | None,
) -> tuple[ArrayReader, Rows]:
    """The rows of a design, as yet without a response."""
    if any(isinstance(source, str) for source in given.values()):
        raise OptionError("A Design takes groups, time, weights and offset as arrays, not names.")
    if given["groups"] is None:
        raise OptionError("groups must be an array of cluster ids.")
    listed_smooths = [smooths] if isinstance(smooths, Smooth) else list(smooths)
    if not all(isinstance(smooth, Smooth) for smooth in listed_smooths):
        raise OptionError("smooths must be a list such as [sg.Smooth(t, knots=8)].")
    requests = [smooth._request for smooth in listed_smooths]
    index = first_index([matrix, *given.values(), *(request.x for request in requests)])
    if matrix is None:
        groups = given["groups"]
        several = isinstance(groups, list | tuple) and groups and np.size(groups[0]) > len(groups)
        matrix = np.empty((len(groups[0] if several else groups), 0))
    x, own_names = as_matrix("X", matrix)
    limits.check("Columns of X", x.shape[1], limits.COLUMNS, "X must be rows x columns.")
    labels = (
        own_names if names is None else list(map(str, [names] if isinstance(names, str) else names))
    )
    labels = [f"x{k + 1}" for k in range(x.shape[1])] if labels is None else labels
    if len(labels) != x.shape[1]:
        raise OptionError(f"names has {len(labels)} entries, but X has {x.shape[1]} columns.")

    own = {
        role: array_role(role, each, len(x), index)
        for role, each in given.items()
        if each is not None
    }
    own |= {role: without_zeros(own[role]) for role in own.keys() & WEIGHT_ROLES}
    smooth_terms, columns = _smooth_terms(requests, index)
    complete = _complete(x, labels, Complete(columns, own, None, len(x)), missing, threads, True)
    roles = RoleColumns(dict.fromkeys(own)).learn(complete.roles, {})
    terms = Terms(
        intercept,
        tuple(labels),
        {label: [k] for k, label in enumerate(labels)},
        told_apart([_with_levels(term, complete.columns) for term in smooth_terms]),
    )
    reader = ArrayReader(terms, roles, index=index)
    return reader, reader.rows(x, complete.resolved(roles), threads)


def _smooth_terms(
    requests: Sequence[SmoothRequest], index: Any
) -> tuple[list[SmoothTerm], dict[str, Column]]:
    columns: dict[str, Column] = {}
    sources: dict[str, Any] = {}

    def register(values: Any, name: str | None, default: str) -> str:
        """One array used twice is one covariate; two arrays may not share a name."""
        name = name or next((key for key in sources if sources[key] is values), default)
        check_order(name, values, index)
        column = as_column(name, values)
        if name in columns and not np.array_equal(
            column.values, columns[name].values, equal_nan=True
        ):
            raise OptionError(f"Two different arrays are named {name!r}. Give each a name=.")
        sources[name] = values
        columns[name] = column
        return name

    terms = []
    for k, request in enumerate(requests):
        number = str(k + 1) if len(requests) > 1 else ""
        covariate = register(request.x, request.name, f"t{number}")
        by = None if request.by is None else register(request.by, request.by_name, f"by{number}")
        second = (
            None
            if request.second is None
            else register(request.second, _own_name(request.second), f"z{number}")
        )
        name = smooth_name(
            request.options.function, ", ".join(filter(None, (covariate, second))), by
        )
        datatypes = columns[covariate].datatype, columns[second or covariate].datatype
        terms.append(
            SmoothTerm(
                name, covariate, request.options, by, None, datatypes[0], second, datatypes[1]
            )
        )
    return terms, columns
