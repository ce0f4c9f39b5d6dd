"""Dates, times and durations as numbers."""

import re
from typing import Any

import numpy as np
import pandas as pd

_KINDS = {"time": "time", "period": "period", "timedelta": "timedelta", "timedelta64": "timedelta"}
_KINDS |= dict.fromkeys(["date", "datetime", "datetime64"], "date")
_DAY = pd.Timedelta(days=1)

_CLOCK = r"\d\d?:\d\d(:\d\d(\.\d+)?)?\s*([AP]M|Z|UTC|[-+]\d\d(:?\d\d)?)?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WEEKDAY = r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? "
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)|(19|20)\d\d[-/](0[1-9]|1[0-2])"
    rf"|\d\d?[- ]?{_MONTH}[- ,]*\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
    rf"|{_MONTH}[- ](19|20)\d\d|\d\d-{_MONTH}|\d{{4}}[- ]{_MONTH}[- ]\d\d?"
)
_WRITTEN = re.compile(rf"({_WEEKDAY})?({_DATE})([T ]{_CLOCK})?|{_CLOCK}", re.IGNORECASE)


def looks_like_a_date(text: str) -> bool:
    return _WRITTEN.fullmatch(text.strip()) is not None


def time_kind(values: Any) -> str | None:
    """ "date", "timedelta", "time" of day or a period's type, for a vector of those; else None."""
    if not isinstance(values, pd.Series | np.ndarray) or values.ndim != 1:
        return None
    if isinstance(values.dtype, pd.PeriodDtype):
        return str(values.dtype)
    if values.dtype.kind != "O" or isinstance(values.dtype, pd.CategoricalDtype):
        return {"M": "date", "m": "timedelta"}.get(values.dtype.kind)
    return _KINDS.get(pd.api.types.infer_dtype(values))


def is_time(values: Any) -> bool:
    """Whether `values` is a vector of any `time_kind`."""
    return time_kind(values) is not None


def in_days(values: Any) -> Any:
    """Durations in days, dates in days since 1970 and periods counted from then. Anything else is
    returned as it is."""
    if (kind := time_kind(values)) is None:
        return values
    column = pd.Series(values)
    if isinstance(column.dtype, pd.ArrowDtype):
        column = pd.Series(column.to_numpy(object, na_value=None))
    if kind.startswith("period"):
        return pd.Series(pd.PeriodIndex(column).asi8, dtype=float).where(column.notna())
    if kind == "date":
        return (pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")) / _DAY
    if kind == "time":
        column = column.map(lambda time: time.isoformat(), na_action="ignore")
    return pd.to_timedelta(column) / _DAY
