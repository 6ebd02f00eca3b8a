"""Writes a response of J categories as J - 1 equations, each a row with a linear predictor.

An ordinal response has eta - cut[j], which rises with P(Y > j). A multinomial one has the log odds
of category j + 1 against the first.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from semigee._base import limits
from semigee._base.families import MeanVariance
from semigee._base.types import Floats
from semigee._data.clustered.rows import Layout, Rows
from semigee._data.clustered.terms import SmoothTerm, Terms

# Keys of the expanded rows' covariates: the observed category, and the number of the equation.
OBSERVED = "(category)"
EQUATION = "category"


@dataclass(frozen=True, eq=False)
class Expansion:
    """`original` are the formula's terms."""

    original: Terms
    family: MeanVariance
    categories: tuple[Any, ...]

    @property
    def n_equations(self) -> int:
        return len(self.categories) - 1

    @cached_property
    def terms(self) -> Terms:
        """The first term holds the cuts, or the intercepts."""
        terms = self.original
        k = self.n_equations
        if self.family.is_ordinal:
            cuts = tuple(f"{a}|{b}" for a, b in itertools.pairwise(self.categories))
            spans = {name: [k + place for place in span] for name, span in terms.spans.items()}
            return Terms(
                False, cuts + terms.names, {"Intercept": list(range(k))} | spans, terms.smooths
            )
        first = int(terms.intercept)
        names = tuple(
            f"{name}[{category}]"
            for name in ("Intercept",) * first + terms.names
            for category in self.categories[1:]
        )
        spans = {
            name: [(first + place) * k + j for place in span for j in range(k)]
            for name, span in terms.spans.items()
        }
        smooths = tuple(each for term in terms.smooths for each in self._by_category(term))
        return Terms(
            False, names, ({"Intercept": list(range(k))} if first else {}) | spans, smooths
        )

    def _by_category(self, term: SmoothTerm) -> list[SmoothTerm]:
        if term.by is None and not any(
            other.by
            for other in self.original.smooths
            if not set(other.covariates).isdisjoint(term.covariates)
        ):
            return [replace(term, by=EQUATION, levels=self.categories[1:])]
        return [
            replace(term, name=f"{term.name}[{category}]", by=f"{term.by} in {j}")
            for j, category in enumerate(self.categories[1:])
        ]

    def rows(self, rows: Rows) -> Rows:
        k = self.n_equations
        n = len(rows)
        layout = rows.layout
        limits.check(
            "Rows times equations times coefficients",
            n * k * len(self.terms.names),
            limits.MATRIX_CELLS,
            "Merge categories or levels.",
        )
        x = self.original.matrix(rows.x, rows.covariates)
        used = {
            name for term in self.original.smooths for name in (*term.covariates, term.by) if name
        }
        covariates = {name: np.repeat(rows.covariates[name], k) for name in used}
        if self.family.is_ordinal:
            both = np.tile(-np.eye(k, k + x.shape[1]), (n, 1, 1))
            both[:, :, k:] = x[:, None]
            x = both.reshape(n * k, both.shape[2])
        else:
            x = np.kron(np.insert(x, 0, 1.0, axis=1) if self.original.intercept else x, np.eye(k))
            covariates[EQUATION] = equation = np.tile(np.arange(float(k)), n)
            for term, j in itertools.product(self.original.smooths, range(k)):
                if self._by_category(term)[0].by != EQUATION:
                    covariates[f"{term.by} in {j}"] = np.where(
                        equation == j,
                        covariates.get(term.by or "", 1.0),
                        -1.0 if term.levels else 0.0,
                    )
        if rows.y is not None:
            covariates[OBSERVED] = np.repeat(rows.y, k)
        offset, sampling = (
            None if each is None else np.repeat(each, k) for each in (rows.offset, rows.sampling)
        )
        return Rows(
            x,
            covariates,
            Layout(layout.starts * k, layout.ids),
            offset=offset,
            n_input=n * k,
            sampling=sampling,
            is_planned=rows.is_planned,
        )


class Chances(NamedTuple):
    """By row: each category's probability, and its derivative in each linear predictor."""

    values: Floats
    slopes: Floats


def chances(family: MeanVariance, eta: Floats) -> Chances:
    """The probability of each category, from linear predictors as rows x equations."""
    n, k = eta.shape
    if family.is_ordinal:
        at = family.moments(-eta.ravel())
        values = np.diff(at.mean.reshape(n, k), axis=1, prepend=0, append=1)
        return Chances(
            values, (np.eye(k + 1, k, -1) - np.eye(k + 1, k)) * at.slope.reshape(n, 1, k)
        )
    values = np.exp(np.insert(eta, 0, 0.0, axis=1) - eta.max(axis=1, initial=0, keepdims=True))
    values /= values.sum(axis=1, keepdims=True)
    return Chances(values, values[:, :, None] * (np.eye(k + 1, k, -1) - values[:, None, 1:]))
