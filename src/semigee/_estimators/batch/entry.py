"""Fits one design to many responses, a block of columns at a time."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from semigee._base.capabilities import SMOOTH_VARIANCE, require_compatible
from semigee._base.errors import DataError, OptionError
from semigee._base.families import Family
from semigee._base.notes import announce
from semigee._base.options import flag, known_keywords
from semigee._base.threads import ONE_BLAS_THREAD, in_order, slices, thread_count, with_progress
from semigee._core.lanes import N_LANES
from semigee._core.linalg import LAPACK_FROM
from semigee._data.clustered.dataset import Dataset
from semigee._data.columns.table import (
    Table,
    as_columns,
    as_matrix,
    check_order,
    is_dask,
    named_columns,
)
from semigee._data.formula.parser import parse
from semigee._data.reading.arrays import ArrayReader
from semigee._data.reading.frames import read_frame
from semigee._engine.fitting import ModelSpec
from semigee._engine.outcome import Outcome
from semigee._engine.smoothness.identify import first_basis
from semigee._estimators.arguments import read_spec, read_variance_function
from semigee._estimators.batch.fitting import BatchFields, BatchFitter, BatchRequest, join
from semigee._estimators.batch.prepared import Prepared
from semigee._inference.variance.distributions import two_sided
from semigee._results.batch import Batch, with_tests
from semigee._terms.knots import SortedCovariates
from semigee.cov._structure import Structure

if TYPE_CHECKING:
    import pandas as pd


@known_keywords
def gee_many(
    formula: str,
    data: Any,
    responses: Sequence[str],
    *,
    groups: Any,
    time: Any = None,
    family: str | Family = "gaussian",
    link: str | None = None,
    cov: str | Structure = "independence",
    weights: Any = None,
    offset: Any = None,
    sampling_weights: Any = None,
    se: str = "robust",
    missing: str = "drop",
    estimate: str | None = None,
    variance: str = "constant",
    tests: bool = False,
    firth: bool = False,
    ddof: int = 1,
    n_boot: int = 500,
    tol: float = 1e-8,
    max_iter: int = 100,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fits one right-hand side to each of many columns, as `Design.fit_many` does for arrays.

    The result has a row for each response and coefficient: `response`, `term`, `estimate`, `se`,
    `pvalue` and `status`. A response that fails gets its status, and no error.

    Parameters
    ----------
    formula
        With no response, such as `"~ arm + s(t, knots=4)"`.
    data
        A pandas or polars frame, an Arrow table, or a dict of columns.
    responses
        The names of the columns to fit. Each may have its own missing values.
    tests
        Adds a row for each test of `Fit.anova`, which has no estimate, after each response's
        coefficients; and the columns `statistic` and `df`, as `Fit.tidy` and `Fit.anova` have them.
    groups, time, family, link, cov, weights, offset, se, missing, estimate, variance, ddof
        As in `gee`.
    sampling_weights, firth, n_boot, tol, max_iter, seed, threads, progress
        As in `gee`.

    Examples
    --------
    >>> table = sg.gee_many("~ x + s(t, knots=4)", data, ["y", "treated"], groups="id")
    >>> table.query("term == 'x'")["estimate"].round(1).abs().tolist()
    [1.0, 0.0]
    """
    spec = read_spec(
        family,
        link,
        cov,
        firth=firth,
        variance=variance,
        se=se,
        tol=tol,
        max_iter=max_iter,
        seed=seed,
        threads=threads,
        progress=progress,
        n_boot=n_boot,
        folds=None,
        ddof=ddof,
        estimate=estimate,
    )
    table = Table(data)
    names = [responses] if isinstance(responses, str) else list(responses)
    if not names:
        raise OptionError("responses must name at least one column.")
    values = named_columns(table, names, finite=False)
    roles = {
        "groups": groups,
        "time": time,
        "weights": weights,
        "offset": offset,
        "sampling_weights": sampling_weights,
        "subgroup": spec.covariance.subgroup,
    }
    reader, (rows,) = read_frame(
        [parse(formula, table.names, with_response=False, with_offset=True, with_bar=True)],
        table,
        roles,
        spec.family,
        missing,
        threads,
    )
    dataset = Dataset(rows)
    terms = reader.encoders[0].terms
    basis = first_basis(SortedCovariates(dataset), terms, threads)
    prepared = Prepared(ArrayReader(terms, reader.roles), dataset, basis, missing, threads)
    asked = BatchRequest(flag("tests", tests), None, read_variance_function(variance, None), reader)
    require_compatible(spec.features | ({SMOOTH_VARIANCE} if asked.variance_bandwidth else set()))
    batch = fit_many(prepared, values, spec, asked)
    tidy = with_tests(batch) if tests else batch.tidy()
    return tidy.assign(response=np.array(names, dtype=object)[tidy["response"]])


# A task is about this many (rows x responses): a few hundredths of a second.
TASK_CELLS = 200_000
# Responses are read this many cells at a time, so that a file is read in long runs.
SLAB_CELLS = 1 << 24


def fit_columns(
    fitter: BatchFitter,
    responses: Any,
    threads: int | None,
    progress: bool | None,
    announces: bool = False,
) -> BatchFields:
    """Fits blocks of the columns on threads. Only a slab of them is in memory at once.

    If it `announces` the design's notes, it finds them while the other threads end their first
    blocks.
    """
    n_rows, n_columns = responses.shape
    per_task = max(TASK_CELLS // n_rows, 1)
    choice = fitter.core and fitter.core.choice
    if fitter.variance.power or fitter.covariance.is_searched_in_core:
        per_task = max(per_task // 8, 1)
    elif fitter.asked.family.is_linear and not choice:
        per_task *= 4
    per_task = min(per_task, n_columns // thread_count(threads) + 1)
    if per_task > 1:
        per_task += -per_task % N_LANES
    per_slab = per_task * max(SLAB_CELLS // (n_rows * per_task), 8)

    def outcomes() -> Iterator[BatchFields]:
        for columns in slices(n_columns, per_slab):
            slab = responses[:, columns]
            slab, _ = as_matrix("Y", np.array(slab) if isinstance(slab, np.memmap) else slab)
            tasks = slices(slab.shape[1], per_task)
            left = np.ones(slab.shape[1], dtype=bool)
            blocks = [slab[:, task] for task in tasks]
            for task, parts in zip(tasks, in_order(fitter.in_core, blocks, threads)):
                if announces and task.start == columns.start == 0:
                    announce(fitter.notes(n_columns))
                for part in parts:
                    left[task][part["column"]] = False
                    yield part | {"column": part["column"] + task.start + columns.start}
            # Single fits are tasks of their own, so that Ctrl-C does not wait for many.
            for part in in_order(
                partial(fitter.alone, slab), np.flatnonzero(left).tolist(), threads
            ):
                yield part | {"column": part["column"] + columns.start}

    # Wide models call LAPACK from every thread, which must not start threads of its own.
    with ONE_BLAS_THREAD if fitter.basis.width >= LAPACK_FROM else contextlib.nullcontext():
        found = join(
            list(
                with_progress(
                    outcomes(), "responses", n_columns, progress, lambda part: len(part["column"])
                )
            )
        )
    columns = found.pop("column")
    if (columns[1:] > columns[:-1]).all():
        return found
    order = np.argsort(columns, kind="stable")
    return {name: values[order] for name, values in found.items()}


def _on_dask(fitter: BatchFitter, responses: Any) -> BatchFields:
    import dask

    shared = dask.delayed(fitter, traverse=False)
    rechunked = responses if responses.numblocks[0] == 1 else responses.rechunk({0: -1, 1: "auto"})
    blocks = [b for b, size in zip(rechunked.to_delayed().ravel(), rechunked.chunks[1]) if size]
    return join(
        list(dask.compute(*(dask.delayed(fit_columns)(shared, b, 1, False) for b in blocks)))
    )


def fit_many(
    prepared: Prepared,
    responses: Any,
    spec: ModelSpec,
    asked: BatchRequest,
) -> Batch:
    remote = is_dask(responses) and hasattr(responses, "numblocks") and responses.ndim == 2
    check_order("Y", responses, prepared.reader.index)
    responses = responses if remote else as_columns("Y", responses)
    n_input = prepared.data.facts.counts.n_input
    if responses.shape[0] != n_input or not responses.shape[1] > 0:
        raise DataError(f"Y must be {n_input} rows x responses, but has shape {responses.shape}.")
    fitter = BatchFitter(prepared, spec, asked)
    if remote:
        announce(fitter.notes(responses.shape[1]))
        found = _on_dask(fitter, responses)
    else:
        found = fit_columns(
            fitter, responses, spec.settings.threads, spec.settings.progress, announces=True
        )
    announce(fitter.response_notes(found))
    counts: dict[str, Any] = {
        name: found.pop(name).astype(np.int64) for name in ("status", "n_iter", "nobs", "n_groups")
    }
    status = counts["status"]
    at_boundary = found.pop("at_boundary").astype(bool) | (status == Outcome.BOUNDARY)
    # An exact fit has no variance, which a batch has always called singular.
    status[status == Outcome.EXACT_FIT] = Outcome.SINGULAR
    has_estimates = found.pop("settled").astype(bool) & (status != Outcome.SINGULAR)
    for values in () if has_estimates.all() else found.values():
        values[~has_estimates] = np.nan
    pvalues = two_sided(found["params"], found["bse"], found["df"])[1]
    tests = found.pop("tests")
    pvalues[status != Outcome.CONVERGED] = tests[status != Outcome.CONVERGED, :, 3] = np.nan
    return Batch(
        fitter.names,
        pvalues=pvalues,
        at_boundary=at_boundary,
        tests=fitter.labels,
        test_statistics=tests[..., 0],
        test_df=tests[..., 1],
        test_pvalues=tests[..., 3],
        **found,
        **counts,
    )
