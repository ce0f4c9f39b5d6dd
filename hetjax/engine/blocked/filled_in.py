"""A large remainder that fills in, so that it is inverted as a dense matrix.

Only the matrix and its inverse C are dense. The slope of log det S is read from C at the entries of
T and from B C at the cells, so no derivative passes through the forming of S.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.blocked.crossproducts import add_up, take
from hetjax.engine.blocked.eliminate import Update, inner
from hetjax.engine.blocked.products import Filled, Patterns
from hetjax.engine.blocked.remainder import Remainder
from hetjax.engine.linalg.symmetric import inverse_and_logdet

_STRIP = 64
"""A sparse matrix multiplies a dense one in strips of so many columns, which stay in the cache."""


def _as_strips(matrix: Array) -> Array:
    padded = jnp.pad(matrix, [(0, 0), (0, -matrix.shape[1] % _STRIP)])
    return padded.reshape(len(matrix), -1, _STRIP).swapaxes(0, 1)


@jax.custom_jvp
def _times_strips(matrix: Filled, strips: Array) -> Array:
    return lax.map(matrix.__matmul__, strips)


@_times_strips.defjvp
def _(primals: tuple[Filled, Array], tangents: tuple[Filled, Array]) -> tuple[Array, Array]:
    matrix, change = primals[0], primals[0]._replace(values=tangents[0].values)

    @partial(jax.checkpoint, prevent_cse=False)  # or else every gathered row would be kept
    def one(strips: tuple[Array, Array]) -> Array:
        return change @ strips[0] + matrix @ strips[1]

    return _times_strips(*primals), lax.map(one, (primals[1], tangents[1]))


def _places(update: Update) -> Array:
    """Where each effect of each cell lies, in the strips of a matrix shaped like B."""
    (strip, within), width = jnp.divmod(update.cells.column, _STRIP), len(update.plain)
    rows = np.arange(width)[:, None] * update.groups + update.cells.group[None]
    return (strip.astype(int)[None] * width * update.groups + rows) * _STRIP + within[None]


def _by_level(update: Update, values: Array) -> Array:
    """N times a matrix shaped like B."""
    return inner(take(update.inverse, update.cells.group), values[:, None])[:, 0]


class FilledInRemainder(Remainder):
    """S by its dense inverse."""

    patterns: Patterns

    @property
    def footprint(self) -> int:
        return len(self.entries.diagonal) ** 2

    def formed(self, own: Array, updates: Sequence[Update], rights: Sequence[Array]) -> Array:
        """T less B'R for each level, made symmetric. Each R is shaped like B."""
        size = len(self.entries.diagonal)
        matrix, count = jnp.zeros((size, size)), -(-size // _STRIP)
        for update, right, back in zip(updates, rights, self.patterns.back, strict=False):
            shape = count, len(right) * update.groups, _STRIP
            strips = add_up(right, _places(update), int(np.prod(shape))).reshape(shape)
            products = _times_strips(Filled.of(back, update.plain), strips)
            matrix -= products.swapaxes(0, 1).reshape(size, -1)[:, :size]
        return ((matrix + matrix.T) / 2).at[self.entries.rows, self.entries.columns].add(own)

    def factor(self, own: Array, updates: Sequence[Any], rough: bool = False) -> tuple[Array, Any]:
        fixed, lost = lax.stop_gradient((own, list(updates)))
        inverse, logdet = inverse_and_logdet(self.formed(fixed, lost, [u.shrunk for u in lost]))
        logdet = _logdet(self, own, list(updates), inverse, logdet)
        return logdet, (self.patterns.operator(own, updates, 1.0), inverse)

    def solve(self, factored: Any, vectors: Array) -> Array:
        matrix, inverse = factored
        return lax.custom_linear_solve(
            matrix.times, vectors.T, lambda _, right: inverse @ right, symmetric=True
        ).T

    def colour(self, factored: Any, noise: Array) -> Array:
        inverse = self.solve(factored, jnp.eye(len(noise)))
        return jnp.linalg.cholesky(inverse) @ noise


def _change(update: Update, tangent: Update) -> Array:
    """The R for which B'R, made symmetric, is the change in B'N B."""
    return tangent.shrunk + _by_level(update, tangent.plain)


@jax.custom_jvp
def _inverse(remainder: FilledInRemainder, own: Array, updates: Any, known: Array) -> Array:
    """C, when its value is `known`."""
    return known


@_inverse.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    remainder, _, updates, _ = primals
    change = remainder.formed(tangents[1], updates, list(map(_change, updates, tangents[2])))
    inverse = _inverse(*primals)
    return inverse, -(inverse @ change @ inverse)


@jax.custom_jvp
def _logdet(
    remainder: FilledInRemainder, own: Array, updates: Any, inverse: Array, known: Array
) -> Array:
    """log det S, when its value and that of C are `known`."""
    return known


@_logdet.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (remainder, _, updates, *_), inverse = primals, _inverse(*primals[:4])
    slope = inverse[remainder.entries.rows, remainder.entries.columns] @ tangents[1]
    for update, tangent, plain in zip(updates, tangents[2], remainder.patterns.plain, strict=False):
        strips = _times_strips(Filled.of(plain, update.plain), _as_strips(inverse))
        products = take(strips.ravel(), _places(update))
        slope -= jnp.sum(products * _change(update, tangent))
    return _logdet(*primals), slope
