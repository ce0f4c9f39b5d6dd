"""The series of rows whose residuals are correlated, and the rows' positions in them.

A position has one number for each axis of the correlation. An axis is of one of these kinds:

    "number"    numbers, or dates or durations in days
    "time"      the same, or a factor whose levels are one step apart
    "whole"     a time whose steps are whole numbers
    "ordered"   the rank of a visit among those in the data
    "labels"    the same, where the order means nothing
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from hetjax.design.data import columns as checks
from hetjax.design.data import groups
from hetjax.design.data.table import Column
from hetjax.design.data.times import in_days, time_kind
from hetjax.errors import InputError, listing

_NUMBERED = re.compile(r"([^\d.+-]+)(\d+)([^\d]*)")


class Correlated(Protocol):
    """What a design reads of a correlation structure, such as `hj.AR1`."""

    @property
    def axes(self) -> tuple[tuple[str, str], ...]: ...

    @property
    def by(self) -> str | Sequence[str] | None: ...

    @property
    def group(self) -> str | None: ...

    @property
    def repeats(self) -> bool: ...


class Times(NamedTuple):
    """The fields of the engine's `Series`; and for each axis of dates, the one that counts as 0."""

    order: np.ndarray
    gap: np.ndarray
    time: np.ndarray
    levels: tuple[Any, ...]
    group: np.ndarray | None
    groups: tuple[Any, ...]
    origins: tuple[Any, ...]

    @property
    def row_series(self) -> np.ndarray:
        """Each row's series, in the data's own order."""
        return (np.cumsum(self.gap == 0) - 1)[np.argsort(self.order)]


def label_columns(by: str | Sequence[str] | None, available: Sequence[str]) -> list[str]:
    """The columns that a `by` argument names."""
    if not isinstance(by, str):
        return list(by or ())
    return [by] if by in available else [name.strip() for name in by.split(":")]


def numbered_order(labels: Sequence[Any]) -> list[Any] | None:
    """Text such as "week 2" and "week 10" in the order of its numbers; None for any other."""
    parts: list[Any] = [isinstance(label, str) and _NUMBERED.fullmatch(label) for label in labels]
    if not all(parts) or len({(part[1], part[3]) for part in parts}) > 1:
        return None
    return [part[0] for part in sorted(parts, key=lambda part: int(part[2]))]


def _levels(name: str, kind: str, column: Column, rows: np.ndarray) -> tuple[Any, ...] | None:
    """The labels that an axis counts, in order; None if it is to hold numbers."""
    stepped, dtype = kind in ("time", "whole"), getattr(column, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype) and stepped and dtype.categories.dtype.kind == "O":
        return tuple(dtype.categories)
    text = dtype is not None and dtype.kind == "O" and time_kind(column) is None
    if kind == "number" or (stepped and (not text or isinstance(dtype, pd.CategoricalDtype))):
        return None
    levels = groups.encode({name: column}, rows)[1].tolist()
    if not text or isinstance(dtype, pd.CategoricalDtype):
        return tuple(levels)
    if (ordered := numbered_order(levels)) or kind == "labels":
        return tuple(ordered or levels)
    if stepped and checks.looks_like_a_date(str(levels[0])):
        return None
    raise InputError(
        f"{name!r} must be numeric, or a factor in order, but holds text such as "
        f"{listing(levels[:4])}. Give the order by pd.Categorical(values, categories=[...])."
    )


def coded(name: str, column: Column, levels: Any, rows: np.ndarray) -> np.ndarray:
    """Each row's position among the `levels` of a visit or a group."""
    codes = groups.match(pd.Index(levels, object, tupleize_cols=False), {name: column}, rows)
    if len(new := np.flatnonzero(codes < 0)):
        raise InputError(
            f"The correlation has no parameters for {name!r} = {column.iloc[new[0]]!r}, as in "
            f"{checks.positions(rows[new])}. It knows {listing(levels)}."
        )
    return codes


def positions(
    correlation: Correlated, raw: Mapping[str, Column], rows: np.ndarray, like: Times | None
) -> tuple[np.ndarray, tuple[Any, ...], tuple[Any, ...]]:
    """A column of positions for each axis, counted `like` a fit's if one is given; and the levels
    and origins that they are counted by. The rows are at these positions of the input."""
    values, levels, origins = np.zeros((len(rows), len(correlation.axes))), [], []
    for j, (name, kind) in enumerate(correlation.axes):
        column, origin = raw[name], None
        levels.append(like.levels[j] if like else _levels(name, kind, column, rows))
        if levels[j] is not None:
            values[:, j] = coded(name, column, levels[j], rows)
        else:
            if time_kind(column) == "date":  # counted from the first, so that no digits are lost
                dates = pd.to_datetime(column, utc=True)
                column = dates - (origin := (like and like.origins[j]) or dates.min())
            values[:, j] = checks.numeric(name, in_days(column), rows)
        origins.append(origin)
    return values, tuple(levels), tuple(origins)


def _repeated(
    correlation: Correlated, raw: Mapping[str, Column], by: Sequence[str], pair: Any, rows: Any
) -> InputError:
    names, place = [name for name, _ in correlation.axes], checks.positions(rows[pair])
    where = f"within a level of {':'.join(by)!r}" if by else "and the correlation has no `by`"
    if len(names) > 1 or correlation.axes[0][1] == "number":
        nugget = ", or add nugget=True" * hasattr(correlation, "nugget")
        return InputError(
            f"The position {listing(names)} repeats {where}: it is the same in {place}, whose "
            f"residuals would have to be equal. Average or move such rows{nugget}."
        )
    value = raw[names[0]].iloc[pair[0]]
    shown = (
        "the same"
        if time_kind(raw[names[0]])
        else f"{value:g}"
        if pd.api.types.is_number(value)
        else repr(value)
    )
    return InputError(
        f"The time {names[0]!r} repeats {where}: it is {shown} in {place}. Each series needs "
        "distinct times."
    )


def _groups(
    name: str, column: Column, series: Any, rows: np.ndarray, like: Times | None
) -> tuple[np.ndarray, tuple[Any, ...]]:
    levels = like.groups if like else tuple(groups.encode({name: column}, rows)[1].tolist())
    codes = coded(name, column, levels, rows)
    if series is not None and len(
        mixed := np.flatnonzero(codes != pd.Series(codes).groupby(series).transform("first"))
    ):
        raise InputError(
            f"The group {name!r} changes within a series, as in {checks.positions(rows[mixed])}. "
            "Add it to `by`, if those parts are independent."
        )
    return codes, levels


def times(
    correlation: Correlated,
    raw: Mapping[str, Column],
    by: Sequence[str],
    rows: np.ndarray,
    unit: float,
    legacy: bool,
    like: Times | None = None,
) -> Times:
    """The series that the columns `by` label, with gaps counted in this `unit`. `rows` and `like`
    are as in `positions`, and `legacy` as in `Variables`."""
    values, levels, origins = positions(correlation, raw, rows, like)
    series: Any = groups.encode({name: raw[name] for name in by}, rows)[0] if by else None
    group, labels = None, tuple[Any, ...]()
    if correlation.group is not None:
        group, labels = _groups(correlation.group, raw[correlation.group], series, rows, like)
    series = series if by else np.zeros(len(rows), int) if group is None else group
    order = np.lexsort((*values.T[::-1], series))
    same, steps = np.diff(series[order]) == 0, np.diff(values[order], axis=0)
    repeated = np.flatnonzero(same & ~steps.any(axis=1))
    if len(repeated) and correlation.axes and not correlation.repeats:
        raise _repeated(correlation, raw, by, order[repeated[0] : repeated[0] + 2], rows)
    for (name, kind), own in zip(correlation.axes, steps[same].T, strict=True):
        if kind == "whole" and len(odd := own[abs(own - own.round()) > 1e-6]):
            raise InputError(
                f"The steps of {name!r} must be whole numbers, but one is {abs(odd[0]):g}. Count "
                "it in other units, or use hj.AR1 or hj.Matern."
            )
    gaps, time = np.append(0.0, same), values[order] / unit
    if values.shape[1] == 1 and not len(repeated):
        whole = checks.whole_if_nearly(gap := steps[same, 0] / unit)
        gaps[1:][same] = (
            whole if not legacy and (whole % 1 == 0).all() and (whole > 0).all() else gap
        )
    if not correlation.axes:
        time = ((place := np.arange(len(rows))) - np.maximum.accumulate(place * (gaps == 0)))[
            :, None
        ] * 1.0
    own = None if group is None else group[order]
    return Times(
        order, gaps, time[:, 0] if time.shape[1] == 1 else time, levels, own, labels, origins
    )
