"""Banded curvature matrices, as for a Markov chain, and their L D L' factorisation.

A vector is a tuple of one array of shape (1, n). A matrix has shape (n, bandwidth + 1), and its
row t holds the entries from the diagonal down in column t.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hetjax.engine.latent.sparse import Vector
from hetjax.engine.runtime.pytree import Pytree, static


class Factored(NamedTuple):
    """L D L', by the diagonal of D and the entries below that of L."""

    logdet: Array
    pivots: Array
    gains: Array


class Band(Pytree):
    """The sparsity pattern of a banded matrix. It has the same methods as `Sparse`."""

    size: int = static()
    bandwidth: int = static()

    separable = False

    @property
    def shapes(self) -> list[tuple[int, int]]:
        return [(1, self.size)]

    def probed(self, times: Callable[[Vector], Vector]) -> Array:
        """The matrix behind `times`. Columns over two bandwidths apart share a product."""
        period, t = 2 * self.bandwidth + 1, jnp.arange(self.size)
        seeds = (t[None] % period == jnp.arange(period)[:, None]).astype(float)
        products = jax.vmap(lambda seed: times((seed[None],))[0][0])(seeds)
        products = jnp.pad(products, [(0, 0), (0, self.bandwidth)])
        return jnp.stack(
            [sum(seeds * products[:, d : d + self.size]) for d in range(self.bandwidth + 1)], axis=1
        )

    def diagonal(self, matrix: Array) -> Vector:
        return (matrix[None, :, 0],)

    def shifted(self, matrix: Array, shift: Vector) -> Array:
        return matrix + jnp.pad(shift[0].T, [(0, 0), (0, self.bandwidth)])

    def factor(self, matrix: Array) -> Factored:
        if self.bandwidth == 1:  # a loop over scalars, and its derivatives, compile to one kernel
            rows = matrix[:, 0], jnp.pad(matrix[:-1, 1] ** 2, (1, 0))
            _, pivots = lax.scan(lambda d, row: (row[0] - row[1] / d,) * 2, jnp.ones(()), rows)
            return Factored(jnp.sum(jnp.log(pivots)), pivots, matrix[:, 1:] / pivots[:, None])

        def step(update: Array, column: Array) -> tuple[Array, Array]:
            column -= jnp.pad(update[0], (0, 1))
            more = column[1:, None] * column[None, 1:] / column[0]
            return more + jnp.pad(update[1:, 1:], (0, 1)), column

        columns = lax.scan(step, jnp.zeros((self.bandwidth,) * 2), matrix)[1]
        pivots = columns[:, 0]
        return Factored(jnp.sum(jnp.log(pivots)), pivots, columns[:, 1:] / pivots[:, None])

    def _back(self, factored: Factored, vector: Array) -> Vector:
        def step(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            x = row[0] - jnp.sum(row[1] * later)
            return jnp.concatenate([x[None], later[:-1]]), x

        rows = vector, factored.gains
        return (lax.scan(step, jnp.zeros(self.bandwidth), rows, reverse=True)[1][None],)

    def solve(self, factored: Factored, vector: Vector) -> Vector:
        def step(update: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            x = row[0] - update[0]
            return jnp.pad(update[1:], (0, 1)) + x * row[1], x

        forward = lax.scan(step, jnp.zeros(self.bandwidth), (vector[0][0], factored.gains))[1]
        return self._back(factored, forward / factored.pivots)

    def colouring(self, factored: Factored) -> Callable[[Vector], Vector]:
        return lambda noise: self._back(factored, noise[0][0] / jnp.sqrt(factored.pivots))
