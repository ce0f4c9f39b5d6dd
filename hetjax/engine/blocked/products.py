"""A `Remainder` as an operator: products with S that never form it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.blocked.remainder import Entries
from hetjax.engine.linalg.sparse_rows import SparseRows


class Filled(NamedTuple):
    """A sparse matrix: its pattern, and its values as that has `arranged` them."""

    pattern: SparseRows
    values: tuple[Array, ...]

    @classmethod
    def of(cls, pattern: SparseRows, values: Array) -> "Filled":
        return cls(pattern, pattern.arranged(values))

    def __matmul__(self, vectors: Array) -> Array:
        return self.pattern.times(self.values, vectors)


class Patterns(NamedTuple):
    """That of T, and for each level of the chain those of B and B'. A row of B is an effect of a
    group, with the groups running fastest."""

    own: SparseRows
    plain: tuple[SparseRows, ...]
    back: tuple[SparseRows, ...]

    @classmethod
    def of(cls, entries: Entries, crossings: Sequence[Any]) -> "Patterns":
        """`crossings` has for each level of the chain its groups, its effects a group, its cells'
        groups and columns, and their number with padding. Host only."""
        size, plain, back = len(entries.diagonal), [], []
        for groups, width, group, column, padded in crossings:
            effect = np.arange(width)[:, None]
            rows, columns = (effect * groups + group).ravel(), np.tile(column, width)
            sources = (effect * padded + np.arange(len(group))).ravel()
            plain.append(SparseRows.of(rows, columns, sources, groups * width))
            back.append(SparseRows.of(columns, rows, sources, size))
        own = SparseRows.of(entries.rows, entries.columns, np.arange(len(entries.rows)), size)
        return cls(own, tuple(plain), tuple(back))

    def operator(self, own: Array, updates: Sequence[Any], unit: Any) -> "Scaled":
        """S with its rows and columns times `unit`."""
        parts = tuple(
            (Filled.of(plain, u.shrunk), Filled.of(plain, u.plain), Filled.of(back, u.plain))
            for u, plain, back in zip(updates, self.plain, self.back, strict=False)
        )
        return Scaled(unit, Filled.of(self.own, own), parts)


class Scaled(NamedTuple):
    """A matrix U S U, where U is diagonal. Vectors are columns.

    Attributes:
        unit: The diagonal of U, as a column.
        own: T.
        updates: For each level of the chain: N B, B and B'.
    """

    unit: Any
    own: Filled
    updates: tuple[tuple[Filled, Filled, Filled], ...]

    def times(self, vectors: Array) -> Array:
        vectors = self.unit * vectors
        lost = sum(back @ (shrunk @ vectors) for shrunk, _, back in self.updates)
        return self.unit * (self.own @ vectors - lost)

    def forms(self, left: Array, right: Array) -> Array:
        """l'U S U r, column by column."""
        left, right = self.unit * left, self.unit * right
        total = jnp.sum(left * (self.own @ right), axis=0)
        for shrunk, plain, _ in self.updates:
            total -= jnp.sum((plain @ left) * (shrunk @ right), axis=0)
        return total
