"""Determinants and solutions for matrices I + G A, with G and A positive semidefinite.

Such a matrix is not symmetric, but it is never singular, and it needs no factor of G.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve


@jax.custom_jvp
def _inverse(matrix: Array, known: Array) -> Array:
    """The inverse of a matrix, or of a stack, when its value is `known`."""
    return known


@_inverse.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


@jax.custom_jvp
def _logdet(matrix: Array, known: Array, inverse: Array) -> Array:
    """The log-determinant, when its value and the `inverse` are known."""
    return known


@_logdet.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    slope = jnp.swapaxes(_inverse(primals[0], primals[2]), -1, -2)
    return _logdet(*primals), jnp.sum(slope * tangents[0], axis=(-2, -1))


def at_identity(matrix: Array) -> tuple[Array, Array]:
    """The log-determinant and inverse of a matrix whose value is I, for their derivatives."""
    if len(matrix) == 1:
        return jnp.log(matrix[0, 0]), 1 / matrix
    known = jnp.eye(len(matrix))
    return _logdet(matrix, jnp.zeros(()), known), _inverse(matrix, known)


def _factor(matrix: Array) -> tuple[Array, Array]:
    """The log-determinant, and the inverse without derivatives, by LU factorisation."""
    # LAPACK stores by columns, so working on the transpose spares copies on the way in and out.
    factors = lu_factor(jnp.swapaxes(lax.stop_gradient(matrix), -1, -2))
    value = jnp.sum(jnp.log(jnp.abs(jnp.diagonal(factors[0], axis1=-2, axis2=-1))), axis=-1)
    inverse = lu_solve(factors, jnp.broadcast_to(jnp.eye(matrix.shape[-1]), matrix.shape))
    inverse = jnp.swapaxes(inverse, -1, -2)
    return _logdet(matrix, value, inverse), inverse


def solve_large(
    matrix: Array, times: Callable[[Array], Array], right: Array
) -> tuple[Array, Array]:
    """log det M and the rows `right` times M^-1, where `times` multiplies rows by M.

    The solution is differentiated through `times`, so that only the determinant's derivatives
    involve whole matrices.
    """
    logdet, inverse = _factor(matrix)

    def refined(rough: Callable[[Array], Array]) -> Callable[..., Array]:
        """Iterative refinement: one step makes a product with the inverse as good as a solve."""

        def solve(times: Callable[[Array], Array], right: Array) -> Array:
            first = rough(right)
            return first + rough(right - times(first))

        return solve

    solvers = refined(lambda b: b @ inverse), refined(lambda b: b @ inverse.T)
    return logdet, lax.custom_linear_solve(times, right, *solvers)


def shrink(a: Array, g: Array) -> tuple[Array, Array]:
    """log det(I + G A) and (I + G A)^-1 G, for many A stacked along a last axis.

    Orders one and two are written out, which is many times quicker than library calls.
    """
    if len(g) == 1:
        determinant = 1 + g[0, 0] * a[0, 0]
        return jnp.log(determinant), (g[0, 0] / determinant)[None, None]
    if len(g) == 2:
        a00, a01, a11, g00, g01, g11 = a[0, 0], a[0, 1], a[1, 1], g[0, 0], g[0, 1], g[1, 1]
        area = g00 * g11 - g01 * g01
        determinant = 1 + g00 * a00 + 2 * g01 * a01 + g11 * a11 + area * (a00 * a11 - a01 * a01)
        off = g01 - area * a01
        top = jnp.stack([g00 + area * a11, off, off, g11 + area * a00]).reshape(a.shape)
        return jnp.log(determinant), top / determinant[None, None]
    matrix = jnp.eye(len(g))[None] + g[None] @ jnp.moveaxis(a, -1, 0)
    logdet, inverse = _factor(matrix)
    return logdet, jnp.moveaxis(_inverse(matrix, inverse) @ g[None], 0, -1)
