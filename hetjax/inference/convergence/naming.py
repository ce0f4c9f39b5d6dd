"""Naming the rows and columns that a convergence message blames."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hetjax.errors import listing


class Naming(NamedTuple):
    """Functions that describe rows in a message. Both take positions among the fitted rows.

    Attributes:
        positions: The rows in words.
        levels: By factor, the level that sets just those rows apart; empty if none does.
    """

    positions: Callable[[np.ndarray], str] = str
    levels: Callable[[np.ndarray], dict[str, Any]] = lambda _: {}

    def rows(self, mask: np.ndarray) -> str:
        """Some rows in words, with any level that they make up."""
        which = np.flatnonzero(mask)
        cell = " and ".join(f"{name} = {listing([at])}" for name, at in self.levels(which).items())
        return self.positions(which) + f" with {cell}" * bool(cell)

    def columns(self, names: Sequence[str] | np.ndarray, mask: np.ndarray) -> str:
        """The columns that set some rows apart. A reference level has none of its own, and moves
        those of all the others, so its factor is named instead."""
        levels = self.levels(np.flatnonzero(mask))
        matching = [name for name in names if all(f"{level}]" in name for level in levels.values())]
        return listing(matching or (list(levels) if any("[" in name for name in names) else names))
