"""Symmetric matrices of the size of a parameter vector.

LAPACK costs a call per matrix, which dominates a batch of tiny problems, and unrolled algebra
costs compile time. Small matrices therefore go through one short elimination loop, which
vectorises over a batch and compiles to a few kernels whatever the size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

SMALLEST_PIVOT = 1e-13
"""With the diagonal scaled to one, a pivot below this is rounding error."""

_LAPACK_FROM = 48
_FUSED_UP_TO = 12


class Factor(NamedTuple):
    """A factorisation of a symmetric matrix A, made positive definite where it is not.

    Attributes:
        root: W such that W'W is the inverse of the modified A.
        pivots: Those of A with unit diagonal, before modification. Where one is negative,
            that row of W is a direction of negative curvature.
        logdet: The log-determinant of the modified A.
    """

    root: Array
    pivots: Array
    logdet: Array

    @property
    def definite(self) -> Array:
        """Whether A was positive definite as it stood."""
        return jnp.min(self.pivots) > SMALLEST_PIVOT


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` for matrices, as a fused sum when they are too small to repay a library call."""
    if max(*a.shape[-2:], b.shape[-1]) > _FUSED_UP_TO:
        return a @ b
    return jnp.sum(a[..., :, :, None] * b[..., None, :, :], axis=-2)


def restrict(a: Array, free: Array) -> Array:
    """A with the identity in the rows and columns that are not `free`."""
    return jnp.where(free[:, None] & free[None, :], a, np.eye(len(a)))


def _eliminate(a: Array) -> tuple[Array, Array, Array]:
    """The inverse of L, the raw pivots and the modified pivots D in A + E = L D L'.

    The rule for D is that of Gill, Murray and Wright (Practical Optimization, 4.4.2.2). It keeps
    E bounded, and leaves a definite matrix alone.
    """
    size = len(a)
    index = np.arange(size)
    bound = jnp.maximum(1.0, jnp.max(jnp.abs(a)) / size)

    def modified(row: Array, j: Array) -> Array:
        need = jnp.where(index == j, jnp.abs(row), jnp.where(index > j, row * row / bound, 0.0))
        return jnp.maximum(jnp.max(need), SMALLEST_PIVOT)

    def step(j: Array, m: Array) -> Array:
        # The inverse of L grows below the diagonal, in the places that elimination has cleared.
        row = lax.dynamic_index_in_dim(m, j, keepdims=False, allow_negative_indices=False)
        multiple = (row / modified(row, j))[:, None]
        reduced = jnp.where(index[None, :] == j, -multiple, m - multiple * row[None, :])
        return jnp.where(index[:, None] > j, reduced, m)

    m = lax.fori_loop(0, size - 1, step, a)
    inverse = jnp.where(index[:, None] > index[None, :], m, np.eye(size))
    return inverse, diagonal(m), jax.vmap(modified)(m, jnp.asarray(index))


def _cholesky_first(a: Array) -> tuple[Array, Array, Array]:
    """`_eliminate` for large matrices: LAPACK does the work unless A needs modifying."""
    lower = jnp.linalg.cholesky(a)
    pivots = jnp.diagonal(lower) ** 2

    def invert() -> tuple[Array, Array, Array]:
        unit = lower / jnp.diagonal(lower)[None, :]
        inverse = lax.linalg.triangular_solve(unit, jnp.eye(len(a)), left_side=True, lower=True)
        return inverse, pivots, pivots

    usable = jnp.all(pivots > SMALLEST_PIVOT) | ~jnp.all(jnp.isfinite(a))
    return lax.cond(usable, invert, lambda: _eliminate(a))


def diagonal(a: Array) -> Array:
    """The diagonal, as a masked sum: it fuses with its neighbours, where a gather would not."""
    return jnp.sum(jnp.where(np.eye(len(a), dtype=bool), a, 0.0), axis=1)


def factor(a: Array) -> Factor:
    """Factor a symmetric matrix. Rescaling a row and its column rescales the result, no more."""
    size = jnp.abs(diagonal(a))
    scale = 1 / jnp.sqrt(jnp.where(size > 0, size, 1.0))
    scaled = a * scale[:, None] * scale[None, :]
    inverse, raw, pivots = (_eliminate if len(a) < _LAPACK_FROM else _cholesky_first)(scaled)
    root = inverse * scale[None, :] / jnp.sqrt(pivots)[:, None]
    return Factor(root, raw, jnp.sum(jnp.log(pivots / scale**2)))


@jax.custom_jvp
def inverse_and_logdet(a: Array) -> tuple[Array, Array]:
    """The inverse and log-determinant of a positive definite matrix; NaN for any other."""
    f = factor(a)
    poison = jnp.where(f.definite, 0.0, jnp.nan)
    return matmul(f.root.T, f.root) + poison, f.logdet + poison


@inverse_and_logdet.defjvp
def _inverse_and_logdet_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (a,), (da,) = primals, tangents
    inverse, logdet = inverse_and_logdet(a)
    return (inverse, logdet), (-matmul(matmul(inverse, da), inverse), jnp.sum(inverse * da))


def logdet(a: Array) -> Array:
    """The log-determinant of a positive definite matrix; NaN for any other."""
    return inverse_and_logdet(a)[1]


def free_inverse(a: Array, free: Array) -> Array:
    """The inverse of the `free` block of a positive definite matrix, padded with zeros."""
    inverse = inverse_and_logdet(restrict(a, free))[0]
    return jnp.where(free[:, None] & free[None, :], inverse, 0.0)
