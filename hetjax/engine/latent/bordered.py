"""Any sparsity pattern, with a few more latent values that may interact with all of its own.

A vector is one of the inner pattern, followed by an array of shape (width, 1).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hetjax.engine.latent.sparse import Vector
from hetjax.engine.linalg.symmetric import diagonal, inverse_and_logdet
from hetjax.engine.runtime.pytree import Pytree, static


class Matrix(NamedTuple):
    """The inner matrix, a stack of the columns beside it, and the corner."""

    inner: Any
    beside: Vector
    corner: Array


class Factored(NamedTuple):
    """The inner factors, the inner inverse times each column, and the inverse's corner."""

    logdet: Array
    inner: Any
    gains: Vector
    corner: Array


def _dots(stack: Vector, vector: Vector) -> Any:
    return sum(jnp.tensordot(a, x, 2) for a, x in zip(stack, vector, strict=True))


class Bordered(Pytree):
    """An `inner` pattern with `width` dense rows and columns. It has the methods of `Sparse`."""

    inner: Any
    width: int = static()

    separable = False

    @property
    def shapes(self) -> list[tuple[int, int]]:
        return [*self.inner.shapes, (self.width, 1)]

    def probed(self, times: Callable[[Vector], Vector]) -> Matrix:
        *zeros, last = map(jnp.zeros, self.shapes)
        *beside, corner = jax.vmap(lambda unit: times((*zeros, unit[:, None])))(jnp.eye(self.width))
        inner = self.inner.probed(lambda vector: times((*vector, last))[:-1])
        return Matrix(inner, tuple(beside), corner[..., 0])

    def diagonal(self, matrix: Matrix) -> Vector:
        return *self.inner.diagonal(matrix.inner), diagonal(matrix.corner)[:, None]

    def shifted(self, matrix: Matrix, shift: Vector) -> Matrix:
        corner = matrix.corner + jnp.diag(shift[-1][:, 0])
        return Matrix(self.inner.shifted(matrix.inner, shift[:-1]), matrix.beside, corner)

    def factor(self, matrix: Matrix) -> Factored:
        inner = self.inner.factor(matrix.inner)
        gains = jax.vmap(lambda column: self.inner.solve(inner, column))(matrix.beside)
        rest = matrix.corner - jax.vmap(lambda gain: _dots(matrix.beside, gain))(gains)
        corner, logdet = inverse_and_logdet((rest + rest.T) / 2)
        return Factored(jnp.sum(inner.logdet) + logdet, inner, gains, corner)

    def _back(self, factored: Factored, inner: Vector, last: Array) -> Vector:
        pairs = zip(inner, factored.gains, strict=True)
        return *(x - jnp.tensordot(last, gain, 1) for x, gain in pairs), last[:, None]

    def solve(self, factored: Factored, vector: Vector) -> Vector:
        last = factored.corner @ (vector[-1][:, 0] - _dots(factored.gains, vector[:-1]))
        return self._back(factored, self.inner.solve(factored.inner, vector[:-1]), last)

    def colouring(self, factored: Factored) -> Callable[[Vector], Vector]:
        inner, root = self.inner.colouring(factored.inner), jnp.linalg.cholesky(factored.corner)
        return lambda noise: self._back(factored, inner(noise[:-1]), root @ noise[-1][:, 0])
