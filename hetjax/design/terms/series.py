"""The series of rows whose residuals are correlated, and the rows' times."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from hetjax.design.data import columns as checks
from hetjax.design.data import groups
from hetjax.design.data.table import Column
from hetjax.design.data.times import in_days, time_kind
from hetjax.errors import InputError


class Correlated(Protocol):
    """What a design reads of a correlation structure, such as `hj.AR1`: the names of columns."""

    @property
    def time(self) -> str: ...

    @property
    def by(self) -> str | Sequence[str] | None: ...


class Times(NamedTuple):
    """Rows sorted by series and time, each one's gap since the last (0 at first), and its time."""

    order: np.ndarray
    gap: np.ndarray
    time: np.ndarray


def label_columns(by: str | Sequence[str] | None, available: Sequence[str]) -> list[str]:
    """The columns that a `by` argument names."""
    if not isinstance(by, str):
        return list(by or ())
    return [by] if by in available else [name.strip() for name in by.split(":")]


def times(
    name: str, time: Column, by: Mapping[str, Column], rows: np.ndarray, unit: float, legacy: bool
) -> Times:
    """The series of the rows at positions `rows` of the input, with gaps counted in this `unit`.
    `legacy` is as in `Variables`."""
    if time_kind(time) == "date":  # counted from the first, so that no digits are lost
        time = (dates := pd.to_datetime(time, utc=True)) - dates.min()
    values = checks.numeric(name, in_days(time), rows)
    series = groups.encode(by, rows)[0] if by else np.zeros(len(rows), int)
    order = np.lexsort((values, series))
    same, gap = np.diff(series[order]) == 0, np.diff(values[order])
    repeated = np.flatnonzero(same & (gap == 0))
    if len(repeated):
        pair = order[repeated[0] : repeated[0] + 2]
        shown = f"{values[pair[0]]:g}" if time_kind(time) is None else "the same"
        where = f"within a level of {':'.join(by)!r}" if by else "and the correlation has no `by`"
        raise InputError(
            f"The time {name!r} repeats {where}: it is {shown} in "
            f"{checks.positions(rows[pair])}. Each series needs distinct times."
        )
    whole = checks.whole_if_nearly(gap := gap[same] / unit)
    if not legacy and (whole % 1 == 0).all() and (whole > 0).all():
        gap = whole
    gaps = np.zeros(len(rows))
    gaps[1:][same] = gap
    return Times(order, gaps, values[order] / unit)
