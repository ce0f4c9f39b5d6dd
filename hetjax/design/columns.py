"""Checking single columns, and putting them in the types that formulas are evaluated on."""

import re
from collections import defaultdict
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hetjax.design.table import Column
from hetjax.errors import InputError, listing, warn

_MISSING_MARKS = {"", ".", "-", "--", "?", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a"}
_NUMBER = re.compile(
    r"[<>(]?\s*[-+\u2212]?\s*[$\u20ac\u00a3]?\s*-?(\d[\d.,'\s]*|[.,]\d+)([eE][-+]?\d+)?"
    r"\s*[%$\u20ac\u00a3]?\)?"
)
_CODE = re.compile(r"-?\d+")
_MOST_CODES = 20
_DISTINCT_EXAMINED = 2000


def missing(column: Column) -> np.ndarray:
    """Which rows hold NaN, None, NA or null."""
    if isinstance(column.dtypes, pd.ArrowDtype) and column.dtypes.kind == "f":
        return np.isnan(column.to_numpy(float, na_value=np.nan))
    absent: Any = np.asarray(pd.isna(column.array if isinstance(column, pd.Series) else column))
    return absent if absent.ndim == 1 else absent.any(axis=1)


def positions(rows: np.ndarray) -> str:
    """Row positions for a message."""
    word = "row" if len(rows) == 1 else "rows"
    return f"{word} {listing(rows.tolist())} (counting from 0)"


def require_finite(what: str, values: np.ndarray, rows: np.ndarray, hint: str = "") -> None:
    """Raise if any value is infinite or NaN. `rows` are the values' positions in the input."""
    finite = np.isfinite(values)
    if not finite.all():
        bad = ~finite.reshape(len(values), -1).all(axis=1)
        raise InputError(
            f"{what} is not finite ({values[~finite][0]}) in {positions(rows[bad])}. {hint}".strip()
        )


def _text_causes(numbers: list[str], marks: list[str], others: list[str]) -> str:
    causes = {
        "commas, as in {!r} (read the file with decimal=',' or thousands=',')": [
            text for text in numbers if "," in text
        ],
        "spaces, as in {!r}": [text for text in numbers if re.search(r"\s", text)],
        "symbols, as in {!r}": [t for t in numbers if re.search(r"[^-+\d.,eE\s]", t)],
        "the missing-value mark {!r} (read the file with na_values=...)": marks,
        "the entry {!r}, which is not a number": others,
    }
    found = [cause.format(examples[0]) for cause, examples in causes.items() if examples]
    return "It has " + "; ".join(found) + "." if found else f"An example is {numbers[0]!r}."


def check_text(name: str, column: pd.Series) -> None:
    """Refuse numbers that arrived as text, which would become a factor with a level per value."""
    distinct = [str(value) for value in column.unique()[:_DISTINCT_EXAMINED]]
    marks = [text for text in distinct if text.strip().casefold() in _MISSING_MARKS]
    numbers = [text for text in distinct if _NUMBER.fullmatch(text.strip())]
    others = sorted(set(distinct) - set(marks) - set(numbers))
    if not numbers or len(numbers) < 4 * len(others):
        return
    few = len(distinct) <= min(_MOST_CODES, len(column) / 2)
    if few and all(_CODE.fullmatch(text) for text in distinct):
        warn(
            f"The column {name!r} holds whole numbers as text, and is treated as a factor. Write "
            f"C({name}) if that is meant, or else convert it to numbers."
        )
        return
    raise InputError(
        f"The column {name!r} holds numbers as text. {_text_causes(numbers, marks, others)} "
        f"Convert it to numbers, or write C({name}) if the values are labels."
    )


def check_lookalikes(name: str, levels: list[Any]) -> None:
    """Warn of levels that are probably one level, typed in two ways."""
    groups = defaultdict(list)
    for level in levels:
        groups[str(level).strip().casefold()].append(level)
    alike = [" and ".join(map(repr, group)) for group in groups.values() if len(group) > 1]
    if alike:
        warn(
            f"The column {name!r} has levels that differ only by case or surrounding spaces: "
            f"{'; '.join(alike[:5])}. They are treated as different levels."
        )


def _plain(column: pd.Series) -> pd.Series:
    """A column without missing values, as NumPy numbers if that is what it holds."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype in (float, int):
        return column
    if isinstance(column.dtype, pd.ArrowDtype) and "dictionary" in str(column.dtype):
        return pd.Series(column.tolist(), dtype=object).astype("category")
    if column.dtype.kind in "biuf":
        return pd.Series(column.to_numpy(getattr(column.dtype, "numpy_dtype", None)), copy=False)
    if column.dtype.kind == "O" and not isinstance(column.dtype, pd.StringDtype):
        values = column.tolist()
        kinds = set(map(type, values))
        if all(issubclass(kind, Real | Decimal | np.bool_) for kind in kinds):
            array = np.array(values)
            return pd.Series(array if array.dtype.kind in "biuf" else array.astype(float))
    return column


def _is_time(column: pd.Series) -> bool:
    dated = pd.api.types.infer_dtype(column) in ("date", "datetime", "time", "timedelta", "period")
    return column.dtype.kind in "mM" or dated


def clean(name: str, column: Column, rows: np.ndarray, *, label: bool, fitting: bool) -> Any:
    """A column without missing values, ready for a formula.

    Numbers become float64, so that no power overflows, and text becomes a factor of the levels
    that occur.

    Args:
        name: For messages.
        column: The values.
        rows: Their positions in the input, for messages.
        label: Whether the formula declares them labels, so that integers and text stay as they are.
        fitting: Whether these are the data to be fitted, and not new data.
    """
    if isinstance(column, pd.DataFrame):
        parts = column.items() if set(column.dtypes) != {np.dtype(float)} else ()
        for key, part in parts:
            numeric(f"{name}[{key}]", part, rows)
        require_finite(f"The matrix {name!r}", column.to_numpy(float), rows)
        return column.astype(float)
    column = _plain(column)
    if column.dtype.kind == "c":
        raise InputError(f"The column {name!r} holds complex numbers.")
    if column.dtype.kind == "b" or (label and column.dtype.kind in "iu"):
        return column if column.dtype.kind == "b" else column.astype(np.int64)
    if column.dtype.kind in "iuf":
        require_finite(f"The column {name!r}", column.to_numpy(), rows)
        return column if column.dtype == float else pd.Series(column.to_numpy(float), copy=False)
    if _is_time(column):
        return column
    try:
        if fitting and not label and not isinstance(column.dtype, pd.CategoricalDtype):
            check_text(name, column)
        factor = column.astype("category").cat.remove_unused_categories()
    except TypeError:
        raise InputError(f"The column {name!r} holds neither numbers nor labels.") from None
    if fitting:
        check_lookalikes(name, factor.cat.categories.tolist())
    return factor


def numeric(name: str, column: Column, rows: np.ndarray) -> np.ndarray:
    """A column without missing values that must be one finite number a row."""
    if isinstance(column, pd.DataFrame):
        if column.shape[1] != 1:
            raise InputError(f"{name!r} must be one column; it has {column.shape[1]}.")
        column = column.iloc[:, 0]
    column = _plain(column)
    if column.dtype.kind not in "biuf":
        distinct = [str(value) for value in column.iloc[:_DISTINCT_EXAMINED]]
        if not _is_time(column) and not all(_CODE.fullmatch(text) for text in distinct):
            check_text(name, pd.Series(distinct))
        raise InputError(
            f"{name!r} must be numeric, but holds text, labels or dates such as {distinct[0]!r}."
        )
    values = column.to_numpy(float)
    require_finite(repr(name), values, rows)
    return values


def is_single_precision(column: Column) -> bool:
    """Whether a column holds fractions that have been rounded to float32."""
    dtypes = column.dtypes if isinstance(column, pd.DataFrame) else [column.dtype]
    narrow = any(dtype.kind == "f" and dtype.itemsize < 8 for dtype in dtypes)
    return narrow and bool((column.to_numpy(float) % 1).any())
