"""Complete cases: one mask of usable rows over every column that a model reads."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hetjax.design.data import columns as checks
from hetjax.design.data.table import Column, Table, as_column
from hetjax.errors import InputError, listing

Source: TypeAlias = str | Column | float
"""Where a per-row argument comes from: a column's name, values, or one number for all rows."""


@dataclass(frozen=True)
class RowSelection:
    """Which rows of the input are in use.

    Attributes:
        index: The labels of all input rows.
        used: The positions of those in use.
        zero_weight: How many were left out for a weight of zero, or for having no trials.
        deleted: How many were left out as outliers. The rest had missing values.
    """

    index: pd.Index
    used: np.ndarray
    zero_weight: int = 0
    deleted: int = 0

    @property
    def incomplete(self) -> int:
        """How many rows were left out for missing values."""
        return len(self.index) - len(self.used) - self.zero_weight - self.deleted

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values of the rows in use, laid out over all input rows with NaN in the others."""
        full = np.full(len(self.index), np.nan)
        full[self.used] = values
        return full

    def frame(self, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """Some columns, each `spread` over all input rows, under their labels."""
        return pd.DataFrame({name: self.spread(c) for name, c in columns.items()}, self.index)

    def describe(self, which: np.ndarray) -> str:
        """Some of the rows in use, as the user would find them in the input."""
        text = checks.positions(self.used[which])
        if self.index.equals(pd.RangeIndex(len(self.index))):
            return text
        return f"{text[:-1]}; labelled {listing(self.index[self.used[which]])})"


def gather(
    table: Table, names: Iterable[str], sources: Mapping[str, Source]
) -> tuple[dict[str, Column], dict[str, Column], RowSelection, list[str]]:
    """The usable rows of the named columns and of the sources, and the columns with gaps."""
    named = {name: table.column(name) for name in names}
    extras: Any = {k: table.column(s) if isinstance(s, str) else s for k, s in sources.items()}
    count = len(next(iter(named.values()))) if named else table.length()
    extras |= {k: pd.Series(np.full(count, s)) for k, s in extras.items() if isinstance(s, float)}
    everything = [*named.items(), *((source_name(k, sources[k]), c) for k, c in extras.items())]
    absent, gaps = np.zeros(count, bool), []
    for name, column in everything:
        if len(column) != count:
            raise InputError(f"{name!r} has {len(column):,} rows, but the data have {count:,}.")
        mask = checks.missing(column)
        absent |= mask
        gaps += [name] * bool(mask.any())
    used = complete = np.flatnonzero(~absent)
    if "weights" in extras and len(complete):
        name = source_name("weights", sources["weights"])
        weights = checks.numeric(name, take(extras, complete)["weights"], complete)
        if (weights < 0).any():
            where = checks.positions(complete[weights < 0])
            raise InputError(f"The weights {name!r} are negative in {where}.")
        used = complete[weights > 0]
    rows = RowSelection(table.index(count), used, len(complete) - len(used))
    return take(named, used), take(extras, used), rows, list(dict.fromkeys(gaps))


def take(columns: Mapping[str, Column], at: np.ndarray) -> dict[str, Column]:
    return {
        name: column if len(column) == len(at) else column.iloc[at].reset_index(drop=True)
        for name, column in columns.items()
    }


def source_name(role: str, source: Source) -> str:
    """What a message calls a per-row argument."""
    return source if isinstance(source, str) else role


def as_source(role: str, value: Any) -> Source:
    """A per-row argument, checked and copied."""
    if isinstance(value, Real) and role in ("trials", "offset", "sigma_min"):
        return float(value)
    return value if isinstance(value, str) else as_column(value, role).copy()
