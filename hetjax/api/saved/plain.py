"""Python, NumPy and pandas values as JSON beside numeric arrays, and back.

Anything that JSON lacks is a list of a tag and its parts. A plain list is tagged too.
"""

import datetime
import math
import uuid
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from hetjax.design.data.table import as_column
from hetjax.errors import InputError

_TAGGED: dict[str, tuple[type, Callable[[Any], tuple[Any, ...]], Callable[..., Any]]] = {
    "interval": (pd.Interval, lambda v: (v.left, v.right, v.closed), pd.Interval),
    "period": (pd.Period, lambda v: (v.ordinal, v.freqstr), lambda n, f: pd.Period(None, f, n)),
    "timestamp": (datetime.datetime, lambda v: (pd.DatetimeIndex([v]),), lambda index: index[0]),
    "timedelta": (datetime.timedelta, lambda v: (pd.TimedeltaIndex([v]),), lambda index: index[0]),
    "date": (datetime.date, lambda v: (v.isoformat(),), datetime.date.fromisoformat),
    "time": (datetime.time, lambda v: (v.isoformat(),), datetime.time.fromisoformat),
    "float": (float, lambda v: (str(v),), float),
    "decimal": (Decimal, lambda v: (str(v),), Decimal),
    "uuid": (uuid.UUID, lambda v: (str(v),), uuid.UUID),
    "bytes": (bytes, lambda v: (v.hex(),), bytes.fromhex),
    "list": (list, tuple, lambda *items: list(items)),
    "tuple": (tuple, tuple, lambda *items: items),
}
"""By tag: a type, a function that takes a value of it apart, and one that makes it again."""


def _vector(values: Any) -> tuple[Any, ...]:
    """The tag and the parts of a Series' or an Index's values."""
    dtype = values.dtype
    if isinstance(dtype, pd.ArrowDtype) and "dictionary" in str(dtype):
        return _vector(as_column(values, ""))
    if isinstance(dtype, pd.CategoricalDtype):
        return "categorical", values.array.codes, dtype.categories, dtype.ordered
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned", pd.DatetimeIndex(values).tz_convert(None).to_numpy(), str(dtype.tz)
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return "same", values.to_numpy()
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
        return "masked", values.to_numpy(dtype.numpy_dtype, na_value=0), np.asarray(values.isna())
    codes, labels = pd.factorize(values.to_numpy(object))
    return "labels", codes.astype(np.int32), labels.tolist(), dtype == np.dtype(object)


class _Vector(tuple[Any, ...]):
    """A tag and its parts, as a part of something else."""


def _parts(value: Any) -> tuple[Any, ...]:
    if isinstance(value, _Vector):
        return value
    if isinstance(value, Mapping):
        return "dict", *(part for item in value.items() for part in item)
    if isinstance(value, pd.MultiIndex):
        return "multi_index", list(value.levels), list(value.codes), list(value.names)
    if isinstance(value, pd.RangeIndex):
        return "range_index", value.start, value.stop, value.step, value.name
    if isinstance(value, pd.Index):
        return "index", _Vector(_vector(value)), value.name
    if isinstance(value, pd.Series):
        return "series", _Vector(_vector(value)), value.index, value.name
    if isinstance(value, pd.DataFrame):
        if set(value.dtypes) == {np.dtype(float)}:
            return "matrix", value.to_numpy(), value.index, value.columns
        vectors = [_Vector(_vector(column)) for _, column in value.items()]
        return "frame", vectors, value.index, value.columns
    if isinstance(value, np.ndarray):
        return "objects", value.ravel().tolist(), value.shape
    if hasattr(value, "tocsr"):
        rows = value.tocsr()
        return "sparse", rows.data, rows.indices, rows.indptr, rows.shape
    for tag, (kind, parts, _) in _TAGGED.items():
        if isinstance(value, kind):
            return tag, *parts(value)
    raise InputError(f"A {type(value).__name__} cannot be saved as plain data.")


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """The JSON form of `value`. Its numeric arrays are appended to `arrays`."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if value is pd.NA or value is pd.NaT:
        return None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufmMU":
        arrays.append(value)
        return ["array", len(arrays) - 1]
    tag, *parts = _parts(value)
    return [tag, *(encode(part, arrays) for part in parts)]


def _objects(items: list[Any], shape: Any = -1) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _labels(codes: np.ndarray, labels: list[Any], as_objects: bool) -> pd.Index:
    values = _objects([*labels, None])[codes]
    return pd.Index(values if as_objects else list(values), object if as_objects else None)


def _masked(values: np.ndarray, missing: np.ndarray) -> Any:
    array = pd.array(values)
    array[missing] = pd.NA
    return array


def _sparse(data: np.ndarray, indices: np.ndarray, starts: np.ndarray, shape: Any) -> Any:
    from scipy.sparse import csr_array

    matrix = csr_array((data, indices, starts), shape)
    matrix.check_format()
    return matrix


def _frame(vectors: list[Any], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    series = {j: pd.Series(vector, dtype=vector.dtype) for j, vector in enumerate(vectors)}
    return pd.DataFrame(series, pd.RangeIndex(len(index))).set_axis(index).set_axis(columns, axis=1)


_MAKERS: dict[str, Callable[..., Any]] = {
    **{tag: make for tag, (_, _, make) in _TAGGED.items()},
    "dict": lambda *items: dict(zip(items[::2], items[1::2], strict=True)),
    "objects": _objects,
    "sparse": _sparse,
    "same": lambda values: values,
    "categorical": pd.Categorical.from_codes,
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(zone),
    "masked": _masked,
    "labels": _labels,
    "range_index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi_index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "series": lambda values, index, name: pd.Series(values, index, values.dtype, name),
    "matrix": pd.DataFrame,
    "frame": _frame,
}


def decode(form: Any, arrays: Callable[[int], np.ndarray]) -> Any:
    """The inverse of `encode`."""
    if not isinstance(form, list):
        return form
    tag, *parts = form
    return arrays(*parts) if tag == "array" else _MAKERS[tag](*(decode(p, arrays) for p in parts))
