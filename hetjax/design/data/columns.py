"""Checking single columns, and putting them in the types that formulas are evaluated on."""

import re
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hetjax.design.data.labels import check_lookalikes
from hetjax.design.data.table import Column
from hetjax.design.data.times import is_time, looks_like_a_date, time_kind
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
    present = [cause.format(examples[0]) for cause, examples in causes.items() if examples]
    return "It has " + "; ".join(present) + "." if present else f"An example is {numbers[0]!r}."


def check_text(name: str, column: pd.Series) -> None:
    """Refuse numbers that arrived as text, which would become a factor with a level per value."""
    distinct = [str(value) for value in column.unique()[:_DISTINCT_EXAMINED]]
    marks = [text for text in distinct if text.strip().casefold() in _MISSING_MARKS]
    dates = list(filter(looks_like_a_date, distinct))
    if len(dates) > 1 and len(dates) >= 4 * (len(distinct) - len(dates) - len(marks)):
        warn(
            f"The column {name!r} holds dates as text, such as {dates[0]!r}, and is treated as a "
            f"factor with a level for each. Write C({name}) if that is meant, or else convert it "
            "with pd.to_datetime, or with parse_dates= in read_csv."
        )
        return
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


def _plain(column: pd.Series) -> pd.Series:
    """A column without missing values, as NumPy numbers if that is what it holds."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype in (float, int):
        return column
    if column.dtype.kind in "biuf":
        return pd.Series(column.to_numpy(getattr(column.dtype, "numpy_dtype", None)), copy=False)
    if column.dtype.kind == "O" and not isinstance(column.dtype, pd.StringDtype):
        values = column.tolist()
        kinds = set(map(type, values))
        if all(issubclass(kind, Real | Decimal | np.bool_) for kind in kinds):
            array = np.array(values)
            return pd.Series(array if array.dtype.kind in "biuf" else array.astype(float))
    return column


def clean(name: str, column: Column, rows: np.ndarray, *, label: bool, fitting: bool) -> Any:
    """A column without missing values, ready for a formula.

    Numbers become float64, so that no power overflows, and text becomes a factor. Integers and
    text stay as they are in what the formula declares a `label`. Only data for `fitting` are
    checked for slips of typing. `rows` are the values' positions in the input, for messages.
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
    if is_time(column):
        return column
    try:
        if fitting and not label and not isinstance(column.dtype, pd.CategoricalDtype):
            check_text(name, column)
        factor = column.astype("category")
    except TypeError:
        raise InputError(f"The column {name!r} holds neither numbers nor labels.") from None
    if fitting:
        check_lookalikes(name, factor.cat.categories[np.unique(factor.cat.codes)].tolist())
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
        hint = ""
        if not is_time(column) and looks_like_a_date(distinct[0]):
            hint = " Convert it with pd.to_datetime, or with parse_dates= in read_csv."
        elif not is_time(column) and not all(_CODE.fullmatch(text) for text in distinct):
            check_text(name, pd.Series(distinct))
            hint = ' A yes or no response needs family="binomial".' * (len(set(distinct)) == 2)
        raise InputError(
            f"{name!r} must be numeric, but holds text, labels or dates such as "
            f"{listing(list(dict.fromkeys(distinct))[:4])}." + hint
        )
    values = column.to_numpy(float)
    require_finite(repr(name), values, rows)
    return values


def like(fitted: Column, name: str, column: Column, rows: np.ndarray, label: bool) -> Column:
    """A clean column of new data, in the type that it was `fitted` in. See `clean`."""
    if isinstance(fitted, pd.DataFrame):
        if not isinstance(column, pd.DataFrame) or column.shape[1] != fitted.shape[1]:
            raise InputError(f"{name!r} must be a matrix of {fitted.shape[1]} columns.")
        if set(column.columns) == set(fitted.columns):
            return column[fitted.columns]
        return column.set_axis(fitted.columns, axis=1)
    if isinstance(column, pd.DataFrame):
        raise InputError(f"{name!r} must be one column; it has {column.shape[1]}.")
    if isinstance(fitted.dtype, pd.CategoricalDtype):
        return _with_levels(fitted.dtype, name, column.astype("category"))
    if is_time(fitted) or is_time(column):
        return _as_times(fitted, name, column)
    if isinstance(column.dtype, pd.CategoricalDtype) and not label:
        return pd.Series(numeric(name, column.astype(object), rows))
    if {fitted.dtype.kind, column.dtype.kind} == {"i", "f"} and not (column % 1).any():
        return column.astype(fitted.dtype)  # a caret's meaning depends on the type
    return column


def _with_levels(fitted: pd.CategoricalDtype, name: str, column: pd.Series) -> pd.Series:
    """A factor with the fitted levels in their order, and then any others."""
    known, given = fitted.categories.tolist(), column.cat.categories.tolist()
    new = [level for level in column.unique() if level not in fitted.categories]
    if new and fitted.ordered:
        if column.cat.ordered and [level for level in given if level in known] == known:
            return column
        raise InputError(
            f"The ordered factor {name!r} has levels that the fit has not seen: {listing(new)}. "
            f"It knows {listing(known)}."
        )
    return column.cat.set_categories(known + new if new else fitted.categories, fitted.ordered)


def _as_times(fitted: pd.Series, name: str, column: pd.Series) -> pd.Series:
    """Dates may come as text, but neither may stand for numbers, nor durations for dates."""
    if not is_time(column) and all(map(looks_like_a_date, map(str, column))):
        column = pd.to_datetime(column.astype(str), errors="coerce", format="ISO8601")
    if time_kind(column) != time_kind(fitted) or column.isna().any():
        raise InputError(
            f"{name!r} was fitted with values like {fitted.iloc[0]!r}, so the new data need the "
            "same type. Convert them."
        )
    if (zone := getattr(fitted.dtype, "tz", None)) is not None:
        dates = pd.to_datetime(column).dt
        return dates.tz_convert(zone) if dates.tz else dates.tz_localize(zone)
    as_objects = fitted.dtype.kind == "M" and column.dtype == object
    return column.astype(fitted.dtype) if as_objects else column


def whole_if_nearly(values: np.ndarray) -> np.ndarray:
    """`values`, with those that miss a whole number by rounding error moved onto it."""
    nearest = np.rint(values)
    with np.errstate(invalid="ignore"):
        close = np.abs(values - nearest) <= np.clip(3e-7 * np.abs(nearest), 1e-7, 1e-3)
    return np.where(close, nearest + 0.0, values)


def is_single_precision(column: Column) -> bool:
    """Whether a column holds fractions that have been rounded to float32."""
    dtypes = column.dtypes if isinstance(column, pd.DataFrame) else [column.dtype]
    narrow = any(dtype.kind == "f" and dtype.itemsize < 8 for dtype in dtypes)
    return narrow and bool((column.to_numpy(float) % 1).any())
