"""Type III tests of the linear terms, which do not depend on how the model is coded.

A term's hypothesis is that its coefficients are zero when every factor is coded to sum to zero, and
every number that it interacts with is measured from its mean. Each variable's columns split into
their value at that centre and the rest. A product of variables then splits over the subsets of its
variables, and a term's hypothesis gathers what all the terms that contain it put on its own
subsets.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from typing import Any

import numpy as np
from scipy.linalg import qr

from semigee._base.errors import InferenceWarning, UnsupportedError, warn
from semigee._base.types import Floats, indices
from semigee._data.formula.coding import Part
from semigee._data.formula.encoding import Encoder
from semigee._inference.fitted import FittedModel
from semigee._inference.margins.population import fitted_extents, reference_grid
from semigee._inference.variance.distributions import TestResult
from semigee._inference.variance.estimand import Estimand
from semigee._inference.variance.types import VarianceType
from semigee._terms.basis import Reporting


def term_hypotheses(model: FittedModel, variance: VarianceType) -> dict[str, Estimand]:
    """For each linear term, what is zero if it has no effect."""
    coefficients = model.coefficients()
    theta = model.coordinates().theta
    # The degrees of freedom of Fai and Cornelius depend on the basis of the restrictions.
    needs_basis = not variance.is_empirical and model.sandwich.has_df(variance)
    found = {}
    for name, span in model.linear_spans.items():
        if needs_basis or _depends_on_coding(model, name):
            if name not in model.hypotheses:
                model.hypotheses[name] = _restrictions(model, name)
            found[name] = Estimand(
                model.hypotheses[name] @ theta, model.hypotheses[name], coefficients.source
            )
        else:
            found[name] = coefficients.take(indices(span))
    return found


def term_tests(model: FittedModel, variance: VarianceType) -> dict[str, TestResult]:
    tests = {}
    for name, estimand in term_hypotheses(model, variance).items():
        q = len(estimand.value)
        if np.isnan(estimand.value).any():
            warn(
                f"The test of {name!r} is at the mean of what it interacts with, which this fit "
                "was stored without. Its p-value is NaN. Fit again, or with keep_data=True.",
                InferenceWarning,
            )
            tests[name] = TestResult(math.nan, q, math.nan, math.nan)
        else:
            tests[name] = estimand.test(variance, may_stand_in=True)
    return tests


def _term_named(encoder: Encoder, name: str) -> tuple[int, ...] | None:
    return next(
        (term for term in encoder.formula.terms if encoder.formula.label(term) == name), None
    )


def _depends_on_coding(model: FittedModel, name: str) -> bool:
    encoder = model.encoder
    term = _term_named(encoder, name) if encoder else None
    if encoder is None or term is None:
        return False
    if any(set(term) < set(other) for other in encoder.formula.terms):
        return True
    places = model.linear_spans[name]
    skipped = model.basis.linear.intercept - model.basis.has_intercept
    return any(
        spec.level is not None and spec.carrier is not None and spec.carrier[skipped:][places].any()
        for spec in model.basis.specs
    )


def _comparable_coefficients(model: FittedModel) -> Floats:
    """With each level's curve centred over all the rows, so that levels are compared at the same
    times."""
    reporting = model.coordinates().reporting
    basis = model.basis
    if basis is not model.solution.basis or not model.data.has_rows:
        return reporting.coefficients
    means = reporting.means.copy()
    for row, block, span in zip(means, basis.blocks, basis.spans):
        if block.spec.level is not None and block.spec.centred:
            row[span] = block.everywhere().mean_row(model.curve_data, model.settings.threads)
    return Reporting(basis, reporting.linear, means).coefficients


def _centre(model: FittedModel, encoder: Encoder, variable: int) -> Floats:
    """A number's columns, averaged over the reference grid of `marginal_means`."""
    source = encoder.formula.variables[variable].expression
    with contextlib.suppress(UnsupportedError):
        if model.reader.encoding is encoder:
            grid = reference_grid(
                fitted_extents(model), encoder, encoder.inputs.keys() - set(source.columns)
            )
            columns = {
                name: encoder.inputs[name].as_column(name, grid.values[name])
                for name in source.columns
            }
            return np.atleast_1d(source.evaluate(columns).numbers().mean(axis=0))
    # Without the inputs, the means of the variable's own columns serve.
    span = model.basis.terms.spans.get(encoder.formula.variables[variable].label, [])
    written = model.basis.terms.written
    if not (
        span and set(span) <= set(written) and model.data.has_rows | model.basis.linear.intercept
    ):
        return np.full(1, np.nan)
    places = [written.index(k) for k in span]
    if model.basis.linear.intercept:
        return model.basis.linear.centre[places]
    return model.solution.data.rows().x[:, places].mean(axis=0)


def _split(model: FittedModel, encoder: Encoder, part: Part, is_varied: bool) -> Floats:
    """Maps a part's coefficients to its sum-coded effects, or if it is not varied to its value at
    the centre."""
    if not part.is_factor:
        if is_varied:
            return np.eye(len(part.names))
        centre = _centre(model, encoder, part.variable)
        has_all = part.dropped is not None and len(centre) > len(part.names)
        return np.broadcast_to(
            part.columns(centre[None]) if has_all else centre, (1, len(part.names))
        )
    coding = part.columns(np.arange(float(len(encoder.levels[part.variable]))))
    mean = coding.mean(axis=0, keepdims=True)
    return (coding - mean)[:-1] if is_varied else mean


def _restrictions(model: FittedModel, name: str) -> Floats:
    encoder = model.encoder
    term = _term_named(encoder, name) if encoder else None
    coefficients = _comparable_coefficients(model)
    if encoder is None or term is None:
        return coefficients[model.linear_spans[name]]
    terms = encoder.formula.terms
    subsets = []
    for product in encoder.products[terms.index(term)]:
        # A factor that has a column for every level also spans the product without it.
        choices = [
            ((part.variable,), ())
            if len(part.names) == len(encoder.levels.get(part.variable, ()))
            else ((part.variable,),)
            for part in product.parts
        ]
        subsets += [sum(each, ()) for each in itertools.product(*choices)]
    rows = np.vstack([_effects(model, encoder, term, subset, coefficients) for subset in subsets])
    count = len(model.linear_spans[name])
    if len(rows) > count and np.isfinite(rows).all():
        # Contrasts with fewer columns than a factor's levels allow leave some effects determined.
        rows = rows[np.sort(qr(rows.T, mode="r", pivoting=True)[1][:count])]
    return rows


def _effects(
    model: FittedModel,
    encoder: Encoder,
    term: tuple[int, ...],
    subset: tuple[int, ...],
    coefficients: Floats,
) -> Floats:
    """What the terms that contain `term` put on one subset of its variables."""
    found: Any = 0.0
    for other, products in zip(encoder.formula.terms, encoder.products):
        if not set(term) <= set(other):
            continue
        own = coefficients[model.linear_spans[encoder.formula.label(other)]]
        # A multinomial response has each coefficient once for every category but the first.
        own = own.reshape(sum(product.width for product in products), -1)
        for product, block in zip(
            products, np.split(own, np.cumsum([each.width for each in products])[:-1])
        ):
            variables = [part.variable for part in reversed(product.parts)]
            if not set(subset) <= set(variables):
                continue
            table = block.reshape(*(len(part.names) for part in reversed(product.parts)), -1)
            for axis, part in enumerate(reversed(product.parts)):
                table = np.moveaxis(
                    np.tensordot(
                        _split(model, encoder, part, part.variable in subset), table, (1, axis)
                    ),
                    0,
                    axis,
                )
            order = [variables.index(k) for k in reversed(subset)]
            found = found + np.moveaxis(table, order, range(len(order))).reshape(
                -1, coefficients.shape[1]
            )
    return found
