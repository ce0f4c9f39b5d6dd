"""The tail of a `Sparse` matrix: the remainder, bordered by the dense factors.

It is one dense matrix, unless the plan has a large `Remainder`. Vectors are flat.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hetjax.engine.blocked.crossproducts import take
from hetjax.engine.blocked.eliminate import Update
from hetjax.engine.blocked.remainder import Remainder
from hetjax.engine.derivatives.rowwise import placed
from hetjax.engine.linalg.symmetric import diagonal, inverse_and_logdet


def _spread(matrix: Array, blocks: Sequence[Array]) -> Array:
    """A matrix with some factors' blocks, level by level, added along its diagonal."""
    at = 0
    for block in blocks:
        stacked, part = jnp.moveaxis(block, -1, 0), slice(at, at := at + block[0].size)
        spread = stacked[:, :, None, :] * jnp.eye(len(stacked))[:, None, :, None]
        matrix += placed(spread.reshape(block[0].size, -1), part, part, len(matrix))
    return matrix


class DenseTail(NamedTuple):
    """A tail as one matrix, whose first `width` columns are the remainder's. Factored, it is the
    inverse."""

    width: int

    def joined(self, own: Any, between: Any, corner: Any) -> Any:
        """A tail from its parts for the remainder and the dense factors; either may be None."""
        if own is None or corner is None:
            return corner if own is None else own
        return jnp.block([[own, between.T], [between, corner]])

    def diagonal(self, tail: Array) -> Array:
        return diagonal(tail)

    def plus(self, tail: Array, blocks: Sequence[Array]) -> Array:
        return _spread(tail, blocks)

    def factor(
        self, tail: Array, updates: Sequence[Update], between: Any, corner: Any, rough: bool
    ) -> tuple[Array, Array]:
        """The tail factored and its log-determinant, once the chain has taken these from it."""
        if updates or corner is not None:
            lost = sum(update.formed(self.width) for update in updates) if updates else None
            tail -= self.joined(lost, between, corner)
        return inverse_and_logdet(tail)

    def corner(self, factored: Array) -> Array:
        """The dense factors' part of the inverse."""
        return factored[self.width :, self.width :]

    def solve(self, factored: Array, vector: Array) -> Array:
        return factored @ vector

    def colouring(self, factored: Array) -> Callable[[Array], Array]:
        return jnp.linalg.cholesky(factored).__matmul__


class SparseTail(NamedTuple):
    """A tail as its three parts, with the same methods. Factored, they are the remainder's own
    factors, the border divided by it, and the `corner` of the inverse."""

    remainder: Remainder

    def joined(self, own: Any, between: Any, corner: Any) -> Any:
        return self.remainder.with_related(own), between, corner

    def diagonal(self, tail: Any) -> Array:
        own = take(tail[0], self.remainder.entries.diagonal)
        return own if tail[2] is None else jnp.concatenate([own, diagonal(tail[2])])

    def plus(self, tail: Any, blocks: Sequence[Array]) -> Any:
        count = len(self.remainder.shapes)
        own = self.remainder.plus(tail[0], blocks[:count])
        return own, tail[1], _spread(tail[2], blocks[count:])

    def factor(
        self, tail: Any, updates: Sequence[Update], between: Any, corner: Any, rough: bool
    ) -> tuple[Any, Array]:
        logdet, inner = self.remainder.factor(tail[0], updates, rough)
        if tail[2] is None:
            return (inner, None, None), logdet
        between, corner = (tail[1] - between, tail[2] - corner) if updates else tail[1:]
        gain = self.remainder.solve(inner, between)
        corner -= gain @ between.T
        inverse, part = inverse_and_logdet((corner + corner.T) / 2)
        return (inner, gain, inverse), logdet + part

    def corner(self, factored: Any) -> Array:
        return factored[2]

    def solve(self, factored: Any, vector: Array) -> Array:
        (inner, gain, inverse), width = factored, len(self.remainder.entries.diagonal)
        own = self.remainder.solve(inner, vector[None, :width])[0]
        if gain is None:
            return own
        last = inverse @ (vector[width:] - gain @ vector[:width])
        return jnp.concatenate([own - last @ gain, last])

    def colouring(self, factored: Any) -> Callable[[Array], Array]:
        (inner, gain, inverse), width = factored, len(self.remainder.entries.diagonal)

        def colour(noise: Array) -> Array:
            own = self.remainder.colour(inner, noise[:width])
            if gain is None:
                return own
            last = jnp.linalg.cholesky(inverse) @ noise[width:]
            return jnp.concatenate([own - last @ gain, last])

        return colour
