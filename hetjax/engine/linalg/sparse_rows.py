"""Products of a sparse matrix and dense columns, in a form that compiles to quick code."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.runtime.pytree import Pytree, static

_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_LONGEST = 8


class SparseRows(Pytree):
    """The pattern of a matrix, with its rows cut into pieces of equal length.

    A piece's sum is one fused kernel, and only those sums are scattered. On a CPU that is ten times
    as quick as scattering every entry.

    Attributes:
        count: The number of rows.
        rows: Each piece's row.
        columns: Of shape (length, pieces), and so is `sources`.
        sources: Where each entry lies among the matrix's values; -1 for padding.
    """

    count: int = static()
    rows: Any
    columns: Any
    sources: Any

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, sources: Any, count: int) -> "SparseRows":
        """From each entry's row, column and source. Host only."""
        order, sizes = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=count)
        length = int(np.clip(np.ceil(0.7 * len(rows) / np.count_nonzero(sizes)), 1, _LONGEST))
        pieces = -(-sizes // length)
        place = np.arange(len(rows)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        at = place % length, np.repeat(np.cumsum(pieces) - pieces, sizes) + place // length
        table = np.zeros((2, length, pieces.sum()), np.int32)
        table[1] = -1
        table[0][at], table[1][at] = columns[order], sources[order]
        return cls(count, np.repeat(np.arange(count, dtype=np.int32), pieces), *table)

    def arranged(self, values: Array) -> tuple[Array, ...]:
        """A matrix's `values`, as `times` takes them."""
        taken = values.ravel().at[jnp.maximum(self.sources, 0)].get(**_UNCHECKED)
        return jnp.unstack(jnp.where(self.sources >= 0, taken, 0.0))

    def times(self, arranged: tuple[Array, ...], vectors: Array) -> Array:
        """The matrix times the columns of `vectors`."""
        pairs = zip(arranged, self.columns, strict=True)
        first, *rest = (a[:, None] * vectors.at[at].get(**_UNCHECKED) for a, at in pairs)
        zeros = jnp.zeros((self.count, vectors.shape[1]))
        return zeros.at[self.rows].add(sum(rest, first), indices_are_sorted=True, **_UNCHECKED)
