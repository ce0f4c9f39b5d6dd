"""A large remainder, which is held by its sparse parts.

Eliminating the chain leaves S = T - sum of B'N B. T is sparse: the standardised effects' own
cross-products and prior precision. Each level of the chain gives one `Update` B'N B.
`SparseRemainder` factors S sparsely, `filled_in` inverts it densely, and `matrix_free` only
multiplies by it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.blocked.crossproducts import add_up, take
from hetjax.engine.runtime.pytree import Pytree, static


class Entries(NamedTuple):
    """Where T can be nonzero, in both triangles, sorted by row and then column. Effects of one
    level are adjacent columns, and a row has all of them or none.

    Attributes:
        mirror: The place of each entry's transpose.
        diagonal: The place of each column's own entry.
        of_rows: Of shape (slots, slots, rows): the entry that each product in a row adds to.
        effect: Each column's place among the effects of its level.
        related: The known precisions among levels, less the identity; None if there are none.
        logdet: Their log-determinant.
    """

    rows: Any
    columns: Any
    mirror: Any
    diagonal: Any
    of_rows: Any
    effect: Any
    related: Any
    logdet: Any

    @classmethod
    def of(
        cls, columns: np.ndarray, shapes: Sequence[tuple[int, int]], precisions: Sequence[Any]
    ) -> "Entries":
        """From the `columns` that each row touches, and for each factor its (effects, levels) and
        any precision with its log-determinant. Host only."""
        from scipy import sparse

        blocks, related, logdet = [], [], 0.0
        for (width, levels), given in zip(shapes, precisions, strict=True):
            unit = sparse.eye_array(levels)
            among, part = given or (unit, 0.0)
            blocks.append(sparse.kron(abs(among) + unit, np.ones((width, width)), "coo"))
            related.append(sparse.kron(among - unit, np.eye(width), "coo"))
            logdet += width * part
        prior, size = sparse.block_diag(blocks, "coo"), sum(map(np.prod, shapes))
        touched = columns[:, None].astype(int) * size + columns[None]
        keys = np.append(touched, prior.row.astype(int) * size + prior.col)
        keys, inverse = np.unique(keys, return_inverse=True)
        rows, others = np.divmod(keys, size)
        values = sparse.block_diag(related, "csr")[rows, others] if any(precisions) else None
        indices = (
            rows,
            others,
            np.searchsorted(keys, others * size + rows),
            np.flatnonzero(rows == others),
            inverse[: touched.size].reshape(touched.shape),
            np.concatenate([np.tile(np.arange(width), levels) for width, levels in shapes]),
        )
        return cls._make([*(each.astype(np.int32) for each in indices), values, np.float64(logdet)])


class Remainder(Pytree, ABC):
    """The pattern of S, and a way to solve with it. Vectors are the rows of an array.

    Attributes:
        shapes: For each factor, its effects a level and its levels.
    """

    shapes: tuple[tuple[int, int], ...] = static()
    entries: Entries

    @abstractmethod
    def factor(self, own: Array, updates: Sequence[Any], rough: bool = False) -> tuple[Array, Any]:
        """log det S and what `solve` takes, from T's entries. If `rough`, the first need only
        follow the size of S's diagonal. With no `updates`, S is T."""

    @abstractmethod
    def solve(self, factored: Any, vectors: Array) -> Array:
        """S^-1 times each of the `vectors`."""

    @abstractmethod
    def colour(self, factored: Any, noise: Array) -> Array:
        """A linear map that gives one vector of standard normals the covariance S^-1."""

    @property
    @abstractmethod
    def footprint(self) -> int:
        """About how many numbers `factor` works on."""

    def _by_column(self, blocks: Sequence[Array]) -> Array:
        """A block for each level of each factor, with their columns side by side."""
        most, parts = max(width for width, _ in self.shapes), []
        for block, (width, levels) in zip(blocks, self.shapes, strict=True):
            whole = jnp.broadcast_to(block, (width, width, levels)).mT.reshape(width, -1)
            parts.append(jnp.pad(whole, [(0, most - width), (0, 0)]))
        return jnp.concatenate(parts, axis=1)

    def plus(self, own: Array, blocks: Sequence[Array]) -> Array:
        """T's entries, with a symmetric block added for each level of each factor."""
        values, first = self._by_column(blocks), self.entries.diagonal - self.entries.effect
        places = jnp.minimum(first[None] + np.arange(len(values))[:, None], len(own) - 1)
        return own + add_up(values, places, len(own))

    def times_roots(self, values: Array, columns: Any, roots: Sequence[Array]) -> Array:
        """A sparse matrix times each factor's root of G. Its `values`, along the last axis, are
        sorted by row and then by their `columns`."""
        weights = take(self._by_column([root[:, :, None] for root in roots]), columns)
        weights = weights.reshape(len(weights), *[1] * (values.ndim - 1), -1)
        if len(weights) == 1:
            return values * weights[0]
        first = jnp.arange(len(columns)) - take(self.entries.effect, columns)
        places = (jnp.minimum(first + k, len(columns) - 1) for k in range(len(weights)))
        return jnp.asarray(sum(w * take(values, at) for w, at in zip(weights, places, strict=True)))

    def with_related(self, own: Array) -> Array:
        """T's entries, with what the known precisions add to the identity."""
        return own if self.entries.related is None else own + self.entries.related

    def related_density(self, vector: Array) -> Array:
        """What they add to the log-density of standard normal effects."""
        rows, columns, *_, related, logdet = self.entries
        return (logdet - jnp.sum(related * take(vector, rows) * take(vector, columns))) / 2

    def among(self, place: int, values: Array, root: bool) -> Array:
        """The covariance among the levels of the factor at this `place`, or a `root` of it, times
        `values` with a row per level."""
        ends = np.cumsum([0, *map(np.prod, self.shapes)]).tolist()
        start, stop = ends[place : place + 2]
        unit = jnp.zeros(len(self.entries.rows)).at[self.entries.diagonal].set(1.0)
        factored = self.factor(self.with_related(unit), (), True)[1]
        vector = jnp.pad(values.ravel(), (start, ends[-1] - stop))
        vector = self.colour(factored, vector) if root else self.solve(factored, vector[None])[0]
        return vector[start:stop].reshape(values.shape)


class SparseRemainder(Remainder):
    """S by a sparse factorisation.

    Attributes:
        pattern: Its `Supernodal` pattern, which the chain's `Cells.pairs` refer to.
        lower: The row and column of each of that one's entries.
        places: Where each of T's entries lies among those.
    """

    pattern: Any
    lower: Any
    places: Any

    @property
    def footprint(self) -> int:
        return int(self.pattern.numbers)

    def factor(self, own: Array, updates: Sequence[Any], rough: bool = False) -> tuple[Array, Any]:
        count, off = self.lower.shape[1], self.entries.rows != self.entries.columns
        matrix = add_up(jnp.where(off, own / 2, own), self.places, count)
        matrix -= sum(update.by_pairs(count) for update in updates)
        factored = self.pattern.factor(matrix)
        return factored.logdet, (matrix, lax.stop_gradient(factored))

    def solve(self, factored: Any, vectors: Array) -> Array:
        (matrix, factors), size = factored, vectors.shape[1]
        diagonal, off, (rows, columns) = matrix[None, :size], matrix[size:], self.lower[:, size:]

        def times(v: Array) -> Array:
            below = add_up(off[None] * take(v, columns), rows, size)
            return diagonal * v + below + add_up(off[None] * take(v, rows), columns, size)

        def solved(_: Any, right: Array) -> Array:
            return jax.vmap(lambda v: self.pattern.solve(factors, (v[None],))[0][0])(right)

        return lax.custom_linear_solve(times, vectors, solved, symmetric=True)

    def colour(self, factored: Any, noise: Array) -> Array:
        return self.pattern.colouring(self.pattern.factor(factored[0]))((noise[None],))[0][0]
