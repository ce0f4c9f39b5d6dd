"""`hj.AR1`, and the series of rows that it describes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetjax.design.data import columns as checks
from hetjax.design.data import groups
from hetjax.design.data.table import Column
from hetjax.design.data.times import in_days, time_kind
from hetjax.errors import InputError


@dataclass(frozen=True)
class AR1:
    """Residuals of one series that lie d apart in time have correlation rho^d.

    Times may have gaps, and rows may come in any order. rho can be negative if the gaps are whole
    numbers, some of them odd. If the times are in units so large or small that rho cannot be held
    as a number, a fit warns, and takes rho across the median gap.

    Args:
        time: The name of a column of numbers, or of dates or durations, which count in days.
        by: The column that labels the series, or several, as a list or as "a:b". By default all
            rows form one series.
    """

    time: str
    by: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        by: Any = [] if self.by is None else [self.by] if isinstance(self.by, str) else self.by
        names = [self.time, *by] if isinstance(by, Sequence) else [None]
        if not all(isinstance(name, str) for name in names):
            raise InputError(
                'AR1 takes names of columns, as in hj.AR1(time="visit", by="subject").'
            )
        if not isinstance(self.by, str | None):
            object.__setattr__(self, "by", tuple(by))


class Times(NamedTuple):
    """Rows sorted by series and time, and each one's time since the last; zero for a first."""

    order: np.ndarray
    gap: np.ndarray


def label_columns(by: str | Sequence[str] | None, available: Sequence[str]) -> list[str]:
    """The columns that a `by` argument names."""
    if not isinstance(by, str):
        return list(by or ())
    return [by] if by in available else [name.strip() for name in by.split(":")]


def times(
    name: str, time: Column, by: Mapping[str, Column], rows: np.ndarray, unit: float, legacy: bool
) -> Times:
    """The series of the rows at positions `rows` of the input, with gaps counted in this `unit`.
    `legacy` is as in `Design`."""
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
        where = f"within a level of {':'.join(by)!r}" if by else "and AR1 has no `by`"
        raise InputError(
            f"The time {name!r} repeats {where}: it is {shown} in "
            f"{checks.positions(rows[pair])}. Each series needs distinct times."
        )
    whole = checks.whole_if_nearly(gap := gap[same] / unit)
    if not legacy and (whole % 1 == 0).all() and (whole > 0).all():
        gap = whole
    gaps = np.zeros(len(rows))
    gaps[1:][same] = gap
    return Times(order, gaps)
