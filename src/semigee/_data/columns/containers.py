"""Reads a column from whatever holds it. One column means the same in every container."""

from __future__ import annotations

import datetime
import decimal
import functools
import importlib
import itertools
import numbers
import re
import sys
from dataclasses import replace
from typing import Any, cast

import numpy as np

from semigee._base.errors import DataError
from semigee._base.types import Array, Indices, indices, ranks_in
from semigee._core.words import number_objects, number_words, sort_words, sorting_keys
from semigee._data.columns.column import DAY, EPOCH, Column, are_ordinary, as_printed, combination
from semigee._data.columns.labels import without_twins

# Up to this many distinct labels are sorted sooner by Python than by the calls that Arrow needs.
FEW_WORDS = 50


def library_of(values: object) -> str:
    """The package of its class, or of the frame or series that its class extends."""
    return _library_of_class(cast(Any, type(values)))


@functools.lru_cache(maxsize=256)
def _library_of_class(cls: type) -> str:
    packages = [base.__module__.partition(".")[0] for base in cls.__mro__]
    return next((each for each in packages if each in ("pandas", "polars", "pyarrow")), packages[0])


def zone_name(zone: Any) -> str:
    """A name for a time zone that pandas reads. The zones of dateutil print as calls."""
    path = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", str(zone))
    if path:
        return f"dateutil/{path[1]}"
    if library_of(zone) in ("dateutil", "pytz") and (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    return str(zone)


def as_column(name: str, values: Any) -> Column:
    """Reads an array, a list, or a series of pandas, polars or Arrow. Never writes to it."""
    if type(values) is Column:
        return values
    if type(values) is not np.ndarray:
        library = library_of(values)
        if library == "narwhals" and hasattr(values, "to_native"):
            return as_column(name, values.to_native())
        if library == "pandas" and getattr(values, "ndim", 0) == 1:
            return _from_pandas(name, values)
        if library in ("polars", "pyarrow") and not hasattr(values, "columns"):
            return (_from_polars if library == "polars" else _from_arrow)(name, values)
        if isinstance(values, np.ma.MaskedArray):
            return as_column(name, values.data).with_missing(np.ma.getmaskarray(values).ravel())
        values = _to_array(name, values)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise DataError(f"{name!r} must be one column of values, but has shape {values.shape}.")
    return _from_numpy(name, values)


def _to_array(name: str, values: Any) -> Array:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise DataError(f"{name!r} must be one column of values: {error}") from None
    # NumPy would turn the NaN in a list of strings into the text "nan".
    return np.asarray(values, dtype=object) if array.dtype.kind in "US" else array


def _neither(name: str, dtype: object) -> DataError:
    return DataError(f"{name!r} has the type {dtype}, which is neither numbers nor labels.")


def _from_numpy(name: str, values: Array) -> Column:
    letter = values.dtype.kind
    if letter == "f":
        column = Column(name, values)
        column.is_checked = are_ordinary(values)
        return column if column.is_checked else column.with_missing(np.isnan(values))
    if letter in "iub":
        return Column(name, values, "boolean" if letter == "b" else "number")
    if letter == "M":
        # One unit for all, so that an instant is the same number of days however it was stored.
        days = (values.astype("datetime64[us]") - EPOCH) / DAY
        return Column(name, days, "date").with_missing(np.isnat(values))
    if letter == "m":
        if np.datetime_data(values.dtype)[0] in ("Y", "M"):
            raise DataError(f"{name!r} counts months or years of no fixed length. Give numbers.")
        return Column(name, values / DAY, "duration").with_missing(np.isnat(values))
    if letter in "USTO":
        return _from_objects(name, values.astype(object, copy=False))
    raise _neither(name, values.dtype)


def _from_objects(name: str, values: Array) -> Column:
    pandas = sys.modules.get("pandas")
    if found := number_objects(values, pandas and pandas.NA):
        return _text(name, *found)
    missing = (
        pandas.isna(values) if pandas else np.equal(values, np.array(None)) | (values != values)
    )
    if missing.all():
        return Column(name, np.full(len(values), np.nan)).with_missing(missing)
    values = np.where(missing, values[[np.argmin(missing)]], values)
    return _from_complete_objects(name, values).with_missing(missing)


def _from_complete_objects(name: str, values: Array) -> Column:
    types = set(map(type, values))
    pandas = sys.modules.get("pandas")
    if types == {tuple} and len(set(map(len, values))) == 1:
        return combination(
            name, [as_column(name, np.fromiter(part, object)) for part in zip(*values)]
        )
    if pandas and types == {pandas.Period}:
        return _from_pandas(name, pandas.Series(values.tolist()))
    if types == {datetime.time}:
        midnight = datetime.datetime.min
        since = (datetime.datetime.combine(midnight, each, None) - midnight for each in values)
        return _from_numpy(name, np.fromiter(since, "timedelta64[us]"))
    if all(issubclass(each, datetime.datetime) for each in types) and values[0].tzinfo:
        utc = (each.astimezone(datetime.UTC).replace(tzinfo=None) for each in values)
        return replace(
            _from_numpy(name, np.fromiter(utc, "datetime64[us]")), zone=zone_name(values[0].tzinfo)
        )
    for accepted, dtype in (
        ((bool, np.bool_), "bool"),
        ((datetime.timedelta, np.timedelta64), "timedelta64[us]"),
        (numbers.Integral, "int64"),
        ((numbers.Real, decimal.Decimal, np.bool_), "float64"),
        ((datetime.date, np.datetime64), "datetime64[us]"),
    ):
        if all(issubclass(each, accepted) for each in types):
            try:
                return _from_numpy(name, values.astype(dtype))
            except OverflowError:
                break
    for each in types & {list, dict, set, np.ndarray}:
        raise _neither(name, each.__name__)
    words = values if types == {str} else np.array(_mixed_words(values.tolist()), object)
    return _text(name, *cast(tuple[Indices, list[str]], number_objects(words, None)))


def _mixed_words(values: list[Any]) -> list[str]:
    """The values as text. A number, and text that spells it, get one spelling."""
    words = list(map(_word, values))
    present = {value for value in values if isinstance(value, numbers.Real)}
    equal = {
        word: decimal.Decimal(word)
        for word in set(words)
        if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", word.strip())
    }
    equal = {
        word: number
        for word, number in equal.items()
        if number in present or float(number) in present
    }
    shortest = {equal[word]: word.strip() for word in sorted(equal, key=len, reverse=True)}
    return [shortest[equal[word]] if word in equal else word for word in words]


def _word(value: object) -> str:
    """Bytes are UTF-8 if they can be, and otherwise Latin-1, which is what SAS writes."""
    if not isinstance(value, bytes):
        return str(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def _text(
    name: str, codes: Array, words: Any, are_sorted: bool = False, is_complete: bool = False
) -> Column:
    """From codes, negative where missing, into distinct words."""
    if not len(words):
        return Column(name, np.full(len(codes), np.nan)).with_missing(codes < 0)
    missing = None if is_complete else codes < 0
    merged = without_twins(name, list(words))
    if merged is not None:
        words, places = np.unique(np.array(merged, object), return_inverse=True)
        codes = indices(places).take(codes)
    elif not are_sorted:
        order = indices(sorted(range(len(words)), key=words.__getitem__))
        words, codes = np.array(words, object)[order], ranks_in(order).take(codes)
    elif missing is not None:
        codes = np.maximum(codes, 0, out=codes)
    column = Column(name, codes, "text", levels=words)
    return column if missing is None else column.with_missing(missing)


def _categorical(name: str, codes: Array, levels: Any, ordered: bool) -> Column:
    labels = np.asarray(levels) if len(levels) else np.array([""], object)
    types = set(map(type, labels.tolist()))
    is_mixed = str in types and any(issubclass(each, numbers.Real) for each in types)
    if labels.dtype.kind not in "iub" and types != {str}:
        labels = as_column(name, levels).labels()
    elif types == {str}:
        labels = np.array(without_twins(name, labels.tolist()) or labels, object)
    labels = as_printed(labels) if labels.dtype == np.float32 else labels
    if labels.dtype.kind == "O" and len(distinct := dict.fromkeys(labels.tolist())) < len(labels):
        place = dict(zip(distinct, itertools.count()))
        codes = indices([*map(place.__getitem__, labels.tolist()), -1])[codes]
        labels = np.fromiter(distinct, object)
    column = Column(
        name,
        indices(np.maximum(codes, 0)),
        "category",
        levels=labels,
        ordered=ordered,
        is_partly_labelled=is_mixed,
    )
    return column.with_missing(codes < 0)


def _from_pandas(name: str, series: Any) -> Column:
    dtype = series.dtype
    pandas = sys.modules["pandas"]
    if isinstance(dtype, np.dtype):
        return _from_numpy(name, np.asarray(getattr(series, "values", series)))
    if dtype.name == "category":
        return _categorical(
            name, getattr(series, "array", series).codes, dtype.categories, bool(dtype.ordered)
        )
    if isinstance(dtype, pandas.ArrowDtype) or getattr(dtype, "storage", "").startswith("pyarrow"):
        return _from_arrow(name, getattr(series, "array", series).__arrow_array__())
    series = pandas.Series(series, copy=False)
    if isinstance(dtype, pandas.SparseDtype):
        return _from_pandas(name, series.sparse.to_dense())
    if dtype.kind in "iufb":
        filled = series.to_numpy(dtype=f"{dtype.kind}{dtype.itemsize or 1}", na_value=False)
        return _from_numpy(name, filled).with_missing(series.isna().to_numpy())
    if dtype.name.startswith("period"):
        return _from_pandas(name, series.dt.to_timestamp())
    if dtype.name.startswith("datetime64"):
        return replace(_from_pandas(name, series.dt.tz_convert(None)), zone=zone_name(dtype.tz))
    return _from_objects(name, series.to_numpy(dtype=object))


def _from_arrow(name: str, array: Any) -> Column:
    pa = sys.modules["pyarrow"]
    if not isinstance(array, (pa.Array, pa.ChunkedArray)):
        raise _neither(name, type(array).__name__)
    dtype = array.type
    types = pa.types
    if types.is_large_string(dtype):
        return _from_arrow_text(name, array)
    if isinstance(dtype, pa.BaseExtensionType):
        return as_column(name, array.to_pandas())
    if types.is_nested(dtype):
        raise _neither(name, dtype)
    if str(dtype) in ("string", "string_view"):
        return _from_arrow_text(name, array.cast(pa.large_string()))
    if isinstance(array, pa.ChunkedArray):
        # Older releases of pyarrow cannot combine no chunks of a dictionary.
        empty = pa.nulls(0, array.type)
        array = array.unify_dictionaries().combine_chunks() if array.num_chunks else empty
    if types.is_dictionary(dtype):
        codes = array.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        # A null may be an entry of the dictionary, as well as a missing index.
        valid = np.append(array.dictionary.is_valid().to_numpy(zero_copy_only=False), False)
        codes = np.where(valid, np.cumsum(valid) - 1, -1)[codes]
        return _categorical(name, codes, array.dictionary.drop_null(), dtype.ordered)
    missing = array.is_null().to_numpy(zero_copy_only=False)
    if array.null_count and (types.is_integer(dtype) or types.is_boolean(dtype)):
        array = array.fill_null(False if types.is_boolean(dtype) else 0)
    column = _from_numpy(name, array.to_numpy(zero_copy_only=False)).with_missing(missing)
    return replace(column, zone=getattr(dtype, "tz", None))


def _buffers(array: Any) -> tuple[Indices, Array]:
    """The offsets and the bytes of Arrow's large strings."""
    _, offsets, text = array.buffers()
    edges = np.frombuffer(offsets, np.int64, len(array) + 1, 8 * array.offset)
    return edges, np.frombuffer(text or b" ", np.uint8)


def _from_arrow_text(name: str, array: Any) -> Column:
    present = array.drop_null() if array.null_count else array
    if not len(present):
        return _text(name, np.full(len(array), -1), [])
    if hasattr(present, "chunks"):
        present = present.chunk(0) if present.num_chunks == 1 else present.combine_chunks()
    edges, text = _buffers(present)
    codes, firsts = number_words(edges, text)
    if len(firsts) <= FEW_WORDS:
        levels = np.array(sort_words(edges, text, firsts, codes), object)
    else:
        distinct = present.take(firsts)
        order = _sorting_order(distinct)
        levels = distinct.take(order).to_numpy(zero_copy_only=False)
        codes = ranks_in(order).take(codes)
    if array.null_count:
        codes, known = np.full(len(array), -1), codes
        codes[array.is_valid().to_numpy(zero_copy_only=False)] = known
    return _text(name, codes, levels, are_sorted=True, is_complete=not array.null_count)


def _sorting_order(words: Any) -> Indices:
    # Bytes of UTF-8 sort as their characters do.
    keys = sorting_keys(*_buffers(words))
    order = np.argsort(keys)
    if not np.diff(keys.take(order)).all():
        order = importlib.import_module("pyarrow.compute").sort_indices(words).to_numpy()
    return indices(order)


def labels_of(index: Any) -> list[Any]:
    """Those of a pandas index. Its own `tolist` takes long to look at text that Arrow holds."""
    is_arrow = getattr(index.dtype, "storage", None) == "pyarrow"
    text = index.array.__arrow_array__() if is_arrow else None
    return list((index if text is None or text.null_count else text.to_numpy()).tolist())


def _from_polars(name: str, series: Any) -> Column:
    pl = sys.modules["polars"]
    if not isinstance(series, pl.Series):
        raise _neither(name, type(series).__name__)
    dtype = series.dtype
    if dtype.is_nested():
        raise _neither(name, dtype)
    if dtype in (pl.String, pl.Categorical):
        # Polars keeps no order for a Categorical, only for an Enum.
        words = series.cast(pl.String).drop_nulls().unique().sort()
        column = _from_polars(name, series.cast(pl.String).cast(pl.Enum(words)))
        return replace(column, datatype="text" if dtype == pl.String else "category", ordered=False)
    if dtype == pl.Enum:
        codes = series.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        return _categorical(name, codes, dtype.categories.to_numpy(), True)
    if str(dtype) in ("Int128", "UInt128"):
        # NumPy has no such integers.
        return _from_objects(name, np.array(series.to_list(), dtype=object))
    missing = series.is_null().to_numpy()
    if dtype.is_integer() or dtype == pl.Boolean:
        series = series.fill_null(False if dtype == pl.Boolean else 0)
    column = _from_numpy(name, series.to_numpy()).with_missing(missing)
    return replace(column, zone=getattr(dtype, "time_zone", None))
