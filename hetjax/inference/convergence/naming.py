"""Words for the rows and columns that a diagnosis blames."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hetjax.errors import listing


class Naming(NamedTuple):
    """Both functions take positions among the fitted rows.

    Attributes:
        positions: Words for them.
        levels: By factor, the level that sets just those rows apart; empty if none does.
    """

    positions: Callable[[np.ndarray], str] = str
    levels: Callable[[np.ndarray], dict[str, Any]] = lambda _: {}

    def rows(self, mask: np.ndarray) -> str:
        """Some rows, with any level that they make up."""
        which = np.flatnonzero(mask)
        cell = " and ".join(f"{name} = {listing([at])}" for name, at in self.levels(which).items())
        return self.positions(which) + f" with {cell}" * bool(cell)

    def columns(self, names: Sequence[str] | np.ndarray, mask: np.ndarray) -> str:
        """The columns that set some rows apart. A reference level has none of its own, and moves
        those of all the others, so its factor is named instead."""
        levels = self.levels(np.flatnonzero(mask))
        own = [name for name in names if all(f"{level}]" in name for level in levels.values())]
        return listing(own or (list(levels) if any("[" in name for name in names) else names))
