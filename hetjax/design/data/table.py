"""A private copy of the user's data, read column by column and always by position."""

import copy
from collections.abc import Mapping, Sized
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hetjax.errors import InputError, suggestion, warn

Column: TypeAlias = pd.Series | pd.DataFrame
"""A column indexed from zero. A matrix stored under one name is a DataFrame."""

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def is_frame(data: Any) -> bool:
    """Whether `data` is a data frame of any supported library."""
    return hasattr(data, "columns") and not isinstance(data, Mapping)


def _from_arrow(array: Any) -> pd.Series:
    """An Arrow array as a pandas column. A dictionary's labels keep their order."""
    import pyarrow as pa

    if pa.types.is_dictionary(array.type) and "view" in str(array.type.value_type):
        chunks = getattr(array, "chunks", [array])
        levels = dict.fromkeys(label for chunk in chunks for label in chunk.dictionary.to_pylist())
        return pd.Series(pd.Categorical(array.to_pylist(), list(levels), array.type.ordered))
    if "view" in str(array.type):
        return pd.Series(array.to_pylist())
    return pd.Series(array.to_pandas(integer_object_nulls=True))


def _ordinary(column: pd.Series) -> pd.Series:
    """A column in one of pandas' usual types."""
    if isinstance(column.dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind not in "biuf":
        return _from_arrow(column.array.__arrow_array__())
    return column.astype(object) if column.dtype.kind in "ST" else column


def _from_narwhals(series: Any) -> pd.Series:
    import narwhals as nw

    if series.implementation.is_pyarrow():
        return _from_arrow(series.to_native())
    if series.dtype == nw.Enum:
        return pd.Series(pd.Categorical(series.to_list(), series.dtype.categories, ordered=True))
    if series.dtype == nw.Categorical:
        return pd.Series(series.to_list(), dtype=object).astype("category")
    if series.dtype.is_integer() and series.null_count():
        return pd.Series(series.to_list(), dtype="Int64")
    return pd.Series(series.to_numpy())


def as_column(values: Any, name: str) -> Column:
    """One column of any supported kind, or a matrix, in pandas form."""
    if isinstance(values, pd.Series | pd.DataFrame):
        index = values.index
        numbered = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
        values = values if numbered else values.reset_index(drop=True)
        return _ordinary(values) if isinstance(values, pd.Series) else values
    if type(values).__module__.partition(".")[0] in ("polars", "pyarrow", "narwhals"):
        import narwhals as nw

        if is_frame(values):
            table = Table(values)
            return pd.DataFrame({key: table.column(key) for key in table.names})
        if hasattr(values, "to_pandas") and type(values).__module__.startswith("pyarrow"):
            return _from_arrow(values)
        return _from_narwhals(nw.from_native(values, series_only=True))
    if isinstance(values, pd.api.extensions.ExtensionArray | pd.Index):
        return _ordinary(pd.Series(values))
    if hasattr(values, "toarray"):
        values = values.toarray()
    if isinstance(values, np.ma.MaskedArray):
        widened = values.astype(float if values.dtype.kind in "biuf" else object)
        values = np.ma.filled(widened, np.nan)
    array = np.asarray(values, object if isinstance(values, list | tuple) else None)
    if array.ndim not in (1, 2):
        raise InputError(f"{name!r} must be a vector or a matrix; got shape {array.shape}.")
    if array.dtype.kind in "ST":
        array = np.char.decode(array, errors="replace") if array.dtype.kind == "S" else array
        array = array.astype(object)
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    return pd.Series(array, copy=False) if array.ndim == 1 else pd.DataFrame(array, copy=False)


class NoColumn(InputError):
    def __init__(self, name: str, hint: str) -> None:
        super().__init__(f"The data have no column {name!r}. {hint}".strip())
        self.name, self.hint = name, hint

    def __reduce__(self) -> tuple[Any, ...]:
        return NoColumn, (self.name, self.hint)


class Table:
    """A pandas, polars or pyarrow frame, or a dict of arrays, as it was when the fit began.

    Columns are converted only when asked for, so unused ones can hold anything.
    """

    def __init__(self, data: Any, index: pd.Index | None = None) -> None:
        if isinstance(data, Table):
            vars(self).update(vars(data))
            return
        self._index = index
        self._source: Any
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        if isinstance(data, pd.Series) and all(isinstance(label, str) for label in data.index):
            data = data.to_dict()
        if isinstance(data, pd.DataFrame):
            self._source, self._index = _snapshot(data), data.index
            self._labels = data.columns.tolist()
            self.names = [str(label) for label in self._labels]
        elif isinstance(data, Mapping):
            self._source = _filled({str(name): _snapshot(each) for name, each in data.items()})
            first = next(iter(data.values()), None)
            self._index = first.index if index is None and isinstance(first, pd.Series) else index
            self.names = list(self._source)
            self.check_order(data)
        else:
            import narwhals as nw

            try:
                self._source = nw.from_native(data, eager_only=True).clone()
            except TypeError:
                lazy = hasattr(data, "collect") or hasattr(data, "compute")
                raise InputError(
                    "data must be a pandas, polars or pyarrow frame, or a dict of arrays; got "
                    f"{type(data).__name__}.{' Collect a lazy frame first.' * lazy}"
                ) from None
            self.names = list(self._source.columns)

    def column(self, name: str) -> Column:
        if name not in self.names:
            raise NoColumn(name, suggestion(name, self.names))
        if self.names.count(name) > 1:
            raise InputError(f"The data have more than one column named {name!r}.")
        if isinstance(self._source, pd.DataFrame):
            return as_column(self._source[self._labels[self.names.index(name)]], name)
        return as_column(self._source[name], name)

    def with_ones(self, name: str) -> tuple["Table", str]:
        """This table with a column of ones, and that column's name, which is like `name`."""
        while name in self.names:
            name += "_"
        columns = {each: self.column(each) for each in self.names if self.names.count(each) == 1}
        return Table({**columns, name: np.ones(self.length())}, self._index), name

    def check_order(self, given: Mapping[Any, Any]) -> None:
        """Warn of pandas values that have this table's row labels in another order."""
        index = self._index
        for name, values in given.items():
            if index is None or not isinstance(values, pd.Series | pd.DataFrame):
                continue
            if len(labels := values.index) != len(index) or labels.equals(index):
                continue
            if labels.is_unique and labels.to_flat_index().isin(index.to_flat_index()).all():
                warn(
                    f"{name!r} has the data's row labels in another order, but rows are matched by "
                    "position. Reindex it to match by label, or pass its .to_numpy()."
                )

    def length(self) -> int:
        """The number of rows, for when no column is in use to tell it."""
        if isinstance(self._source, dict):
            return len(self.column(self.names[0])) if self.names else 0
        return len(self._source)

    def index(self, rows: int) -> pd.Index:
        """Labels for per-row results: the input's own, if it has any."""
        if self._index is not None and len(self._index) == rows:
            return self._index
        return pd.RangeIndex(rows)


def _filled(columns: dict[str, Any]) -> dict[str, Any]:
    """The columns, with any scalar repeated for every row."""
    single = {}
    for name, value in columns.items():
        if getattr(value, "ndim", 1) == 0:
            single[name] = value if value.dtype.kind in "mM" else value.item()
        elif pd.api.types.is_scalar(value):
            single[name] = value
    vectors = (v for name, v in columns.items() if name not in single and isinstance(v, Sized))
    rows = next((getattr(v, "shape", None) or (len(v),) for v in vectors), (1,))[0]
    return columns | {name: pd.Series([value]).repeat(rows).array for name, value in single.items()}


def _snapshot(values: Any) -> Any:
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.copy(deep=not _COPY_ON_WRITE)
    if isinstance(values, np.ndarray | list | pd.api.extensions.ExtensionArray):
        return copy.copy(values)
    return values.clone() if hasattr(values, "to_arrow") and hasattr(values, "clone") else values
