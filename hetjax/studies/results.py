"""A study's results: blocks of replicates as they arrive, and the arrays that keep them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hetjax.engine.status import is_converged
from hetjax.errors import InputError
from hetjax.studies.design import Cell, cell_id, describe
from hetjax.studies.outputs import Column


class Part(NamedTuple):
    """What one estimator gave in one cell: a row of `values` and a `status` for each replicate."""

    columns: tuple[Column, ...]
    values: np.ndarray
    status: np.ndarray

    @classmethod
    def empty(cls, columns: tuple[Column, ...], count: int) -> "Part":
        return cls(columns, np.empty((count, len(columns))), np.zeros(count, np.int8))

    def rows(self, index: slice | np.ndarray) -> "Part":
        return Part(self.columns, self.values[index], self.status[index])

    def ordered_like(self, other: "Part") -> "Part | None":
        """This part with the columns of another; None unless they are the same, but for optional
        ones that this part lacks."""
        if self.columns == other.columns:
            return self
        places = {column.name: at for at, column in enumerate(self.columns)}
        needed = {column.name for column in other.columns if not column.optional}
        if not needed <= places.keys() <= {column.name for column in other.columns}:
            return None
        values = np.pad(self.values, [(0, 0), (0, 1)], constant_values=np.nan)
        return Part(
            other.columns, values[:, [places.get(c.name, -1) for c in other.columns]], self.status
        )

    def widened(self, other: "Part") -> "Part":
        """This part with NaN in any optional columns that only another has."""
        names = {column.name for column in self.columns}
        more = tuple(c for c in other.columns if c.optional and c.name not in names)
        if not more:
            return self
        values = np.pad(self.values, [(0, 0), (0, len(more))], constant_values=np.nan)
        return Part(self.columns + more, values, self.status)


class Block(NamedTuple):
    """Consecutive replicates of one cell, by every estimator.

    Attributes:
        cell: Its `cell_id`.
        fingerprint: A hash of the functions that made it.
    """

    cell: str
    start: int
    stop: int
    parts: dict[str, Part]
    fingerprint: str


class Results:
    """Room for the first `count` replicates of every cell. Cells are known by their `cell_id`.

    Attributes:
        ratios: By cell and estimator, the columns that are likelihood ratios.
        errors: By uncompiled estimator, the first error that it raised.
    """

    def __init__(self, cells: Sequence[Cell], estimators: Sequence[str], count: int) -> None:
        self.cells = {cell_id(cell): cell for cell in cells}
        self.estimators = list(estimators)
        self.done = {cell: np.zeros(count, bool) for cell in self.cells}
        self.parts: dict[tuple[str, str], Part] = {}
        self.ratios: dict[str, dict[str, tuple[str, ...]]] = {}
        self.errors: dict[str, str] = {}

    def add(self, block: Block) -> None:
        done = self.done[block.cell]
        for name, given in block.parts.items():
            if (block.cell, name) not in self.parts:
                self.parts[block.cell, name] = Part.empty(given.columns, len(done))
            whole = self.parts[block.cell, name] = self.parts[block.cell, name].widened(given)
            part = given.ordered_like(whole)
            if part is None:
                raise InputError(
                    f"The estimator {name!r} returned different things in two runs of "
                    f"{describe(self.cells[block.cell])}. Every worker needs the same code."
                )
            whole.values[block.start : block.stop] = part.values
            whole.status[block.start : block.stop] = part.status
        done[block.start : block.stop] = True

    def cut(self, count: int) -> None:
        self.done = {cell: done[:count] for cell, done in self.done.items()}
        self.parts = {key: part.rows(slice(count)) for key, part in self.parts.items()}

    def negative_ratios(self, tolerance: float) -> dict[tuple[str, str], np.ndarray]:
        """By estimator and column, the likelihood ratios of sound fits that are below zero."""
        negative: dict[tuple[str, str], np.ndarray] = {}
        for (cell, name), part in self.parts.items():
            for at, column in enumerate(part.columns):
                if column.name in self.ratios.get(cell, {}).get(name, ()):
                    values = part.values[self.done[cell] & is_converged(part.status), at]
                    before = negative.get((name, column.name), np.zeros(0))
                    negative[name, column.name] = np.append(before, values[values < -tolerance])
        return {key: values for key, values in negative.items() if len(values)}

    def finished(self, cell: str, name: str) -> Part:
        done = self.done[cell]
        return self.parts[cell, name].rows(slice(None) if done.all() else done)


def runs(flags: np.ndarray) -> list[tuple[int, int]]:
    """Where each run of true flags starts and stops."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
