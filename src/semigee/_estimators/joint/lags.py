"""The covariates of pairs of rows, for the autoregressive part of a modified Cholesky model."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from semigee._base import limits
from semigee._base.errors import DataError, FormulaError, OptionError
from semigee._base.options import whole
from semigee._base.threads import BLOCK_ROWS, slices
from semigee._base.types import Floats, Indices, indices
from semigee._data.clustered.rows import Rows
from semigee._data.clustered.terms import Terms
from semigee._data.columns.column import Column
from semigee._data.columns.table import Table
from semigee._data.formula.encoding import Encoder, learn_encoder
from semigee._data.formula.expressions import Expression
from semigee._data.formula.parser import Formula, Variable, parse
from semigee._data.reading.reader import Arrangement, Complete
from semigee._data.reading.roles import RoleColumns

LAG = "lag"
SAMPLED_PAIRS = 20_000


@dataclass(frozen=True)
class LagRequest:
    """A polynomial of some `degree` in the lag, or a `formula` in it and the later row's
    covariates.

    `carrier` is the formula that reads those covariates along with the other rows.
    """

    degree: int | None
    formula: Formula | None = None
    carrier: Formula = field(default_factory=lambda: Formula(intercept=True))

    @classmethod
    def of(cls, source: Any, table: Table) -> LagRequest:
        if not isinstance(source, str):
            return cls(None if source is None else whole("autoregressive", source, 0, 12))
        formula = parse(source, [*table.names, LAG], with_response=False)
        if formula.smooths:
            raise FormulaError(
                "autoregressive takes no s() or ps(). Use bs(lag, df=5) for a spline."
            )
        variables = tuple(
            Variable(
                Expression(name, (name,)),
                "number" if table.column(name).levels is None else "factor",
                name,
            )
            for name in formula.columns(with_response=False)
            if name != LAG
        )
        return cls(
            None,
            formula,
            Formula(intercept=True, variables=variables, carried=tuple(range(len(variables)))),
        )

    def learn(self, rows: Rows, carrier: Encoder) -> LagReader:
        """`rows` are those that `carrier` read."""
        layout = rows.layout
        clock = layout.clock()
        longest = float((clock[layout.starts[1:] - 1] - clock[layout.starts[:-1]]).max())
        if not longest:
            raise DataError(
                "No cluster has rows at two different times, so there is nothing to regress on "
                "the past. Use sg.gee."
            )
        typical = {}
        for k in carrier.formula.carried:
            values = rows.covariates[carrier.key(k)]
            middle = np.bincount(indices(values)).argmax() if k in carrier.levels else None
            value = np.quantile(values, 0.5, method="lower") if middle is None else middle
            typical[carrier.key(k)] = np.array([float(value)])
        reader = LagReader(carrier, typical, longest, self.degree or 0)
        formula = self.formula

        def checked(found: LagReader) -> LagReader:
            limits.check(
                "Pairs of rows times columns of the autoregression",
                int(layout.sizes @ (layout.sizes - 1)) // 2 * len(found.terms.names),
                limits.PAIR_CELLS,
                "Use fewer terms in autoregressive=, or sg.gee with cov='arma11'.",
            )
            return found

        if formula is None:
            return checked(reader)
        later, lags = _lags(rows)
        apart = np.flatnonzero(lags)

        def learned(pairs: Indices) -> LagReader:
            columns = reader.columns(rows.covariates, later[pairs], lags[pairs])
            return checked(replace(reader, encoder=learn_encoder(formula, columns)))

        # Learning a formula writes its columns out, so a sample of the pairs counts them first.
        if len(apart) > 10 * SAMPLED_PAIRS:
            with contextlib.suppress(DataError, FormulaError):
                learned(np.random.default_rng(0).choice(apart, SAMPLED_PAIRS))
        return learned(apart)


@dataclass(frozen=True, eq=False)
class LagReader:
    """A `Reader` of tables of lags and covariates. Without an `encoder` it gives powers of the lag.

    `typical` has the covariates' medians, or their commonest levels.
    """

    carrier: Encoder
    typical: dict[str, Floats]
    longest: float
    degree: int
    encoder: Encoder | None = None

    response_name = "autoregressive coefficient"
    events = index = encoding = None
    roles = RoleColumns({})

    @cached_property
    def terms(self) -> Terms:
        if self.encoder is None:
            names = ("Intercept", LAG, *(f"{LAG}^{k}" for k in range(2, self.degree + 1)))[
                : self.degree + 1
            ]
            return Terms(False, names, {name: [k] for k, name in enumerate(names)})
        inner = self.encoder.terms
        first = ("Intercept",) * inner.intercept
        spans = {name: [k + len(first) for k in span] for name, span in inner.spans.items()}
        return Terms(False, first + inner.names, {name: [0] for name in first} | spans)

    def columns(
        self, covariates: Mapping[str, Floats], later: Indices, lags: Floats
    ) -> dict[str, Column]:
        columns = {LAG: Column(LAG, lags)}
        for k, variable in enumerate(self.carrier.formula.variables):
            name = variable.label
            values = covariates[self.carrier.key(k)][later]
            if k in self.carrier.levels:
                levels = np.array(self.carrier.levels[k], dtype=object)
                columns[name] = Column(name, indices(values), "category", levels=levels)
            else:
                columns[name] = Column(name, values)
        return columns

    def _matrix(self, covariates: Mapping[str, Floats], later: Indices, lags: Floats) -> Floats:
        if self.encoder is None:
            return np.vander(lags, self.degree + 1, increasing=True)
        x = self.encoder.terms.matrix(
            *self.encoder.encode(self.columns(covariates, later, lags), len(lags))
        )
        return np.insert(x, 0, 1.0, axis=1) if self.encoder.terms.intercept else x

    def of_pairs(self, rows: Rows) -> Floats:
        """What `Pairs` is given. Tied rows have no order, so neither is regressed on the other."""
        if self.encoder is None:
            return rows.layout.clock()
        later, lags = _lags(rows)
        matrix = np.zeros((len(lags), len(self.terms.names)))
        for block in slices(len(lags), BLOCK_ROWS):
            apart = np.flatnonzero(lags[block] > 0) + block.start
            matrix[apart] = self._matrix(rows.covariates, later[apart], lags[apart])
        return matrix

    def at_lags(self, lags: Floats) -> Floats:
        """With the covariates at their typical values."""
        return self._matrix(self.typical, np.zeros(len(lags), dtype=np.int64), lags)

    def read(
        self, data: Any, wanted: Collection[str], given: Mapping[str, Any] | None = None
    ) -> list[Rows]:
        if any(value is not None for value in (given or {}).values()):
            raise OptionError("The autoregression takes no offset.")
        complete = Complete.of(
            Table(data), [LAG, *self.carrier.formula.columns(False)], self.roles, {}
        )
        lags = complete.columns[LAG].numbers()
        _, covariates = self.carrier.encode(complete.columns, len(lags))
        x = self._matrix(covariates, np.arange(len(lags)), lags)
        return [Arrangement.of(complete, 1).rows(x, {}, None)]


def _lags(rows: Rows) -> tuple[Indices, Floats]:
    later, earlier = rows.layout.pairs(diagonal=False)
    clock = rows.layout.clock()
    return later, clock[later] - clock[earlier]
