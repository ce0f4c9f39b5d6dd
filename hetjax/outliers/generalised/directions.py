"""The units of a generalised scan, as the directions in which their predictors may move."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Direction(NamedTuple):
    """The rows, in the model's order, and the design of one added variance.

    Attributes:
        by_row: Whether each row has an effect of its own, and not all the same one.
    """

    rows: np.ndarray
    values: np.ndarray
    by_row: bool


class Directions(NamedTuple):
    """Each unit's added variances, padded to the same number.

    Attributes:
        slots: By unit, the rows that get effects of their own; -1 for none.
        loadings: By unit, variance and slot: the multiple of that variance which the row gets.
        shared: A sparse matrix with a row for each unit and variance: the design of an effect that
            rows share. None if there is no such effect.
        targets: The predictor that each variance's shared effect enters; empty if none does.
    """

    slots: np.ndarray
    loadings: np.ndarray
    shared: Any
    targets: tuple[int, ...]

    @classmethod
    def of(
        cls, units: Sequence[Sequence[Direction]], rows: int, targets: tuple[int, ...]
    ) -> "Directions":
        from scipy.sparse import csr_array

        count = max(map(len, units))
        own = [np.unique([row for d in unit if d.by_row for row in d.rows]) for unit in units]
        slots = np.full((len(units), max(map(len, own))), -1)
        loadings, entries = np.zeros((len(units), count, slots.shape[1])), []
        for i, unit in enumerate(units):
            slots[i, : len(own[i])] = own[i]
            for k, (at, values, by_row) in enumerate(unit):
                if by_row:
                    loadings[i, k, np.searchsorted(own[i], at)] = values**2
                else:
                    entries.append((values, np.full(len(at), i * count + k), at))
        if not entries:
            return cls(slots, loadings, None, ())
        values, *places = map(np.concatenate, zip(*entries, strict=True))
        return cls(
            slots, loadings, csr_array((values, places), (len(units) * count, rows)), targets
        )

    @property
    def total(self) -> int:
        return len(self.slots)

    @property
    def variances(self) -> int:
        return self.loadings.shape[1]

    def columns(self, units: np.ndarray, rows: int) -> np.ndarray | None:
        """The `shared` designs of an array of units, dense and padded to so many `rows`."""
        if self.shared is None:
            return None
        at = units[..., None] * self.variances + np.arange(self.variances)
        dense = np.zeros((at.size, rows))
        dense[:, : self.shared.shape[1]] = self.shared[at.ravel()].toarray()
        return dense.reshape(*at.shape, rows)

    def summed(self, by_row: np.ndarray, power: float = 1) -> np.ndarray:
        """By response, unit and variance: the sum over slots of a row's value times a `power` of
        its loading."""
        taken = np.where(self.slots >= 0, by_row[:, self.slots], 0.0)
        return np.einsum(
            "rus,uks->ruk", taken, np.where(self.loadings > 0, self.loadings**power, 0)
        )


class Shifts(NamedTuple):
    """Some units' shifts, with a first axis of units, as compiled code takes them."""

    variances: Any
    slots: Any
    loadings: Any
    columns: Any

    @classmethod
    def of(cls, units: Directions, chosen: np.ndarray, variances: Any, rows: int) -> "Shifts":
        """Those of `chosen` units, with any leading axes."""
        return cls(
            variances, units.slots[chosen], units.loadings[chosen], units.columns(chosen, rows)
        )
