"""The formula path: from a frame and formulas to `Rows`."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from semigee._base.errors import DataError, FormulaError
from semigee._base.families import MeanVariance
from semigee._base.stored import TRANSIENT
from semigee._data.clustered.rows import Rows
from semigee._data.columns.inputs import Encoding
from semigee._data.columns.table import Table
from semigee._data.formula.encoding import Encoder, learn_encoder
from semigee._data.formula.parser import Formula
from semigee._data.reading.reader import NO_ROWS, Arrangement, Complete, Events
from semigee._data.reading.roles import RoleColumns, event_levels, read_response


def used_columns(formulas: Sequence[Formula], with_response: bool) -> list[str]:
    return list(dict.fromkeys(name for f in formulas for name in f.columns(with_response)))


@dataclass(frozen=True, eq=False)
class FrameReader:
    """A `Reader` with one encoder for each formula. The first formula has the response."""

    encoders: tuple[Encoder, ...]
    roles: RoleColumns
    family: MeanVariance
    events: Events
    index: Any = field(default=None, metadata=TRANSIENT)

    @property
    def response_name(self) -> str:
        response = self.encoders[0].formula.response
        return response.label if response else ""

    @property
    def encoding(self) -> Encoding:
        return self.encoders[0]

    def read(
        self, data: Any, wanted: Collection[str], given: Mapping[str, Any] | None = None
    ) -> list[Rows]:
        table = Table(data)
        with_response = "response" in wanted
        given = given or {}
        encoders = self.encoders if "covariance" in wanted else self.encoders[:1]
        names = used_columns([encoder.formula for encoder in encoders], with_response)
        roles = self.roles.for_new(table, wanted, given)
        complete = Complete.of(table, names, roles, given).resolved(roles)
        return self.arrange(complete, with_response, encoders)

    def arrange(
        self,
        complete: Complete,
        with_response: bool,
        encoders: Sequence[Encoder],
        threads: int | None = 1,
        keep_inputs: bool = False,
    ) -> list[Rows]:
        response = self.encoders[0].formula.response
        y = None
        if with_response and response:
            y = read_response(response.evaluate(complete.columns), self.family, self.events)
        arrangement = Arrangement.of(complete, threads)
        encoded = [encoder.encode(complete.columns, len(complete), threads) for encoder in encoders]
        if keep_inputs:
            encoded[0][1].update(encoders[0].kept_inputs(complete.columns, encoded[0][1]))
        return [
            arrangement.rows(x, covariates, y, shared=False, made=encoder.code_keys)
            for encoder, (x, covariates) in zip(encoders, encoded)
        ]


def check_trials(formula: Formula, family: MeanVariance) -> None:
    if formula.trials and not family.is_binomial:
        raise FormulaError("cbind(events, failures) needs family='binomial'.")


def read_frame(
    formulas: Sequence[Formula],
    table: Table,
    given: Mapping[str, Any],
    family: MeanVariance,
    missing: str,
    threads: int | None,
) -> tuple[FrameReader, list[Rows]]:
    """Learns the codings, and reads the fitted data. All formulas share one set of rows."""
    check_trials(formulas[0], family)
    roles = RoleColumns.of(given, table.names, len(table), formulas[0])
    names = used_columns(formulas, with_response=True)
    complete = Complete.of(table, names, roles, given, missing, needs_rows=True)
    roles = roles.learn(complete.roles, complete.columns)
    complete = complete.resolved(roles)
    if not len(complete):
        raise DataError(NO_ROWS)
    encoders = tuple(learn_encoder(formula, complete.columns) for formula in formulas)
    response = encoders[0].formula.response
    events = (
        event_levels(response.evaluate(complete.columns), family)
        if response and (family.is_binomial or family.is_categorical)
        else None
    )
    reader = FrameReader(encoders, roles, family, events, table.index)
    return reader, reader.arrange(complete, True, encoders, threads, keep_inputs=True)
