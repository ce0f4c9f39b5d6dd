"""Reference grids: the cells that means are wanted for, and the rows that each one averages."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetjax.design.build import Design
from hetjax.design.data import groups
from hetjax.design.data.table import Column
from hetjax.design.formula.variables import sides
from hetjax.errors import InputError, listing, suggestion

WEIGHTS = ("equal", "proportional", "cells", "observed")

_MOST_ROWS, _MOST_CELLS = 2_000_000, 20_000


class Axis(NamedTuple):
    """The values that a column takes in a grid.

    Attributes:
        codes: If they are a factor's levels: each observed row's place among them, or -1.
    """

    values: Column
    codes: np.ndarray | None = None


def _taken(column: Column, at: np.ndarray) -> Column:
    return column.iloc[at].reset_index(drop=True)


def is_number(column: Column) -> bool:
    return isinstance(column, pd.Series) and column.dtype.kind in "iuf"


def coded_as_factor(design: Design, name: str, column: Column) -> bool:
    """Whether the formulas give each of a column's values a level."""
    if isinstance(column, pd.DataFrame):
        return False
    coders = [
        *design.encoders.values(),
        *(e for f in design.effects.values() for _, e, _ in f.coding),
    ]
    if column.dtype.kind not in "iufmM":
        return True
    labelled = any(name in formula.labels for formula in sides(each.formula for each in coders))
    counts = [len(levels) for each in coders for levels in each.levels.values()]
    return labelled and column.nunique() <= max(counts, default=0)


def _coded_order(design: Design, name: str, levels: Column) -> np.ndarray:
    """The order of a factor's `levels` in the formulas, which C(g, levels=...) may have set."""
    for encoder in design.encoders.values():
        for factor in encoder.formula.in_python():
            if factor.expr in encoder.levels and encoder.formula.columns_of(factor) == (name,):
                state = encoder.spec.encoder_state.get(factor.expr, (None, {}))[1]  # type: ignore[union-attr]
                places = pd.Index(state.get("categories", []), dtype=object).get_indexer(levels)
                if "levels" in factor.expr and (places >= 0).all():
                    return np.argsort(places)
    return np.arange(len(levels))


def _chosen(name: str, column: Column, factor: bool, given: Any) -> Axis:
    """An axis of the values that `at` gives."""
    wanted = list(given) if pd.api.types.is_list_like(given) else [given]
    if isinstance(column, pd.DataFrame):
        raise InputError(f"{name!r} is a matrix, so it is held at its column means.")
    if not wanted or len(set(wanted)) < len(wanted):
        raise InputError(f"at must give {name!r} one value or more, each once; got {given!r}.")
    if factor:
        if column.dtype.kind == "M":
            wanted = [pd.to_datetime(value, errors="coerce") for value in wanted]
        codes = pd.Index(wanted, dtype=object).get_indexer(column.astype(object))
        if absent := [value for j, value in enumerate(wanted) if j not in codes]:
            known = listing(column.drop_duplicates().sort_values())
            raise InputError(f"{name!r} has no level {listing(absent)}; it has {known}.")
        return Axis(
            _taken(column, np.array([np.argmax(codes == j) for j in range(len(wanted))])), codes
        )
    try:
        values = pd.Series(wanted, dtype=float if is_number(column) else column.dtype)
    except (TypeError, ValueError):
        values = pd.Series([np.nan])
    if values.isna().any() or (is_number(values) and not np.isfinite(values).all()):
        raise InputError(f"at must give {name!r} finite values like the data's; got {given!r}.")
    return Axis(values)


def _usual(design: Design, name: str, column: Column, factor: bool) -> Axis:
    """A factor's levels, or the values of a number that has just two; or else the mean."""
    if isinstance(column, pd.DataFrame):
        return Axis(column.mean().to_frame().T)
    if not factor and column.nunique() != 2:
        return Axis(pd.Series([column.mean()]))
    codes = groups.encode({name: column}, np.arange(len(column)))[0]
    levels = _taken(column, np.unique(codes, return_index=True)[1])
    order = _coded_order(design, name, levels)
    return Axis(_taken(levels, order), np.argsort(order)[codes])


def _crossed(axes: Mapping[str, Axis]) -> dict[str, np.ndarray]:
    """Every combination, as places along each axis. The first varies fastest."""
    shape = [len(axis.values) for axis in axes.values()]
    places = np.unravel_index(np.arange(math.prod(shape)), shape, order="F") if shape else ()
    return dict(zip(axes, places, strict=True))


def _counts(axes: Mapping[str, Axis]) -> np.ndarray:
    """How many observed rows have the factors' levels of each combination."""
    coded = {name: axis for name, axis in axes.items() if axis.codes is not None}
    size = math.prod(len(axis.values) for axis in axes.values())
    if not coded:
        return np.ones(size)
    codes = np.array([axis.codes for axis in coded.values()])
    table = np.zeros([len(axis.values) for axis in coded.values()])
    np.add.at(table, tuple(codes[:, (codes >= 0).all(axis=0)]), 1)
    return np.asarray(table[tuple(at for name, at in _crossed(axes).items() if name in coded)])


@dataclass(frozen=True)
class Grid:
    """Each of the `cells` is averaged over all the rows of the `others`.

    Attributes:
        weights: A column for each of those rows, and one row or a row for each cell.
        held: The columns that have a single value.
        averaged: The columns that have several.
    """

    cells: pd.DataFrame
    others: dict[str, Column]
    weights: np.ndarray
    held: dict[str, Any]
    averaged: list[str]

    @classmethod
    def of(
        cls,
        design: Design,
        columns: Mapping[str, Column],
        read: Collection[str],
        shown: Sequence[str],
        at: Any,
        weights: str,
    ) -> "Grid":
        """The grid for a model's `columns`, with a cell for each combination of those `shown`.
        Only those that are `read` are averaged over."""
        if not isinstance(at, Mapping):
            raise InputError('at must be a dict such as {"age": [8, 14]}.')
        for name in (name for name in [*shown, *at] if name not in columns):
            raise InputError(f"The formulas read no column {name!r}. {suggestion(name, columns)}")
        for name in (name for name in shown if isinstance(columns[name], pd.DataFrame)):
            raise InputError(f"{name!r} is a matrix, so it has no levels to give means for.")

        def axis(name: str) -> Axis:
            own = name, columns[name], coded_as_factor(design, name, columns[name])
            return _chosen(*own, at[name]) if name in at else _usual(design, *own)

        rest = [name for name in read if name not in shown]
        observed = [name for name in rest if weights == "observed" and name not in at]
        outer = {name: axis(name) for name in shown}
        inner = {name: axis(name) for name in rest if name not in observed}
        count, size = (math.prod(len(a.values) for a in each.values()) for each in (outer, inner))
        if count > _MOST_CELLS or count * size > _MOST_ROWS:
            several = [name for name, each in (outer | inner).items() if len(each.values) > 1]
            raise InputError(
                f"The levels of {listing(several)} make {count:,} means of {size:,} cells each, "
                'which is too many. Choose some by `at`, or use weights="observed".'
            )
        cells = {name: _taken(outer[name].values, at) for name, at in _crossed(outer).items()}
        rows = len(design.rows.used) if observed else 1
        others = {k: _taken(inner[k].values, at.repeat(rows)) for k, at in _crossed(inner).items()}
        others |= {k: _taken(columns[k], np.tile(np.arange(rows), size)) for k in observed}
        shares = np.ones((1, size * rows))
        if weights in ("proportional", "cells"):
            shares = _counts(inner | outer if weights == "cells" else inner).reshape(-1, size)
        shares = shares / np.maximum(shares.sum(axis=1, keepdims=True), 1)
        single = [name for name, each in inner.items() if len(each.values) == 1]
        held = {k: inner[k].values.iloc[0] for k in single if inner[k].values.ndim == 1}
        averaged = [name for name in rest if name not in single]
        return cls(pd.DataFrame(cells, pd.RangeIndex(count)), others, shares, held, averaged)

    @property
    def empty(self) -> np.ndarray:
        """Whether each cell has no rows to average."""
        return np.broadcast_to(~self.weights.any(axis=1), len(self.cells))

    def chunks(self, size: int) -> Iterator[tuple[dict[str, Column], np.ndarray, np.ndarray]]:
        """At most `size` rows at a time: their columns, their cells and their weights."""
        width = self.weights.shape[1]
        total = len(self.cells) * width
        for first in range(0, total, size):
            cell, row = np.divmod(np.arange(first, min(first + size, total)), width)
            weights = self.weights[cell % len(self.weights), row]
            cell, row, weights = (each[weights > 0] for each in (cell, row, weights))
            if len(cell):
                columns = {name: _taken(column, cell) for name, column in self.cells.items()}
                columns |= {name: _taken(column, row) for name, column in self.others.items()}
                yield columns, cell, weights
