"""Cholesky factors and other triangular algebra, mostly without LAPACK.

Matrices of a few rows may have any trailing axes. Their algebra is unrolled, since it is too short
to repay a library call or a loop.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.runtime.control_flow import namespace

_LOOPED_UP_TO = 48
_ROUNDING = 1e-6
"""How far from semidefinite a matrix may be, beside its diagonal, and still count as such."""


def times(a: Array, b: Array) -> Array:
    """The product of two matrices. Both have the same number of trailing axes."""
    first, *rest = (a[:, j, None] * b[None, j] for j in range(len(b)))
    return sum(rest, first)


def _column(values: np.ndarray, like: Array) -> np.ndarray:
    return values.reshape(-1, *[1] * (like.ndim - 2))


def cholesky(a: Any, column: Callable[[int, Any], Any] | None = None) -> Any:
    """The lower factor of a positive definite matrix, NumPy or JAX.

    For any other matrix, `column(j, rest)` gives column j from what the earlier ones leave of it.
    """
    xp, columns = namespace(a), []
    for j in range(len(a)):
        entries = a[:, j] / xp.sqrt(a[j, j]) if column is None else column(j, a)
        columns.append(xp.where(_column(np.arange(len(a)) >= j, a), entries, 0.0))
        a = a - columns[-1][:, None] * columns[-1][None]
    return xp.stack(columns, axis=1)


def semidefinite_root(matrix: Any, strict: bool = True) -> Any:
    """A Cholesky factor with a column of zeros for each zero pivot.

    If `strict`, it is NaN for a matrix that is not positive semidefinite.
    """
    xp = namespace(matrix)
    size = xp.abs(xp.diagonal(matrix))

    def column(j: int, rest: Any) -> Any:
        positive = rest[j, j] > 1e-14 * size[j]
        return xp.where(positive, rest[:, j] / xp.sqrt(xp.where(positive, rest[j, j], 1.0)), 0.0)

    lower = cholesky(matrix, column)
    product = lower @ lower.T if xp is np else times(lower, lower.T)
    sound = (matrix - product) ** 2 <= _ROUNDING**2 * size[:, None] * size[None, :]
    return xp.where(xp.all(sound), lower, np.nan) if strict else lower


@jax.custom_batching.sequential_vmap
def _by_lapack(matrix: Array) -> Array:
    lower, unit = jnp.linalg.cholesky(matrix), jnp.eye(len(matrix))
    return lax.linalg.triangular_solve(lower, unit, left_side=True, lower=True)


@jax.custom_jvp
def inverse_cholesky(stack: Array) -> Array:
    """The inverse Cholesky factors of matrices of any size, stacked along a first axis.

    It is one loop over their rows; or, if they are large, a call to LAPACK for each in turn.
    Several stacks of such calls at once can deadlock XLA.
    """
    size = stack.shape[-1]
    if size > _LOOPED_UP_TO:
        return lax.map(_by_lapack, stack)

    def eliminate(j: Array, both: Array) -> Array:
        place, row = jnp.arange(size)[None, :, None], both[:, j, None]
        row /= jnp.sqrt(row[:, :, j, None])
        return jnp.where(place == j, row, both - (place > j) * row[:, :, :size].mT * row)

    both = jnp.concatenate([stack, jnp.broadcast_to(jnp.eye(size), stack.shape)], axis=-1)
    return lax.fori_loop(0, size, eliminate, both)[..., size:]


@inverse_cholesky.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    lower, size = inverse_cholesky(*primals), primals[0].shape[-1]
    half = jnp.asarray(np.tri(size) - np.eye(size) / 2)[None]
    return lower, -(half * (lower @ tangents[0] @ lower.mT)) @ lower


def lower_inverse(lower: Array) -> Array:
    rows: list[Array] = []
    for i, unit in enumerate(np.eye(len(lower))):
        known = sum(lower[i, j] * row for j, row in enumerate(rows))
        rows.append((_column(unit, lower) - known) / lower[i, i])
    return jnp.stack(rows)


def log_diagonal(lower: Array) -> Array:
    """The log-determinant of a triangular matrix."""
    return jnp.asarray(sum(jnp.log(lower[i, i]) for i in range(len(lower))))


def root_of(covariance: Array) -> Array:
    """A Cholesky factor, in which an effect that is held at zero has a variance of one."""
    return cholesky(covariance + jnp.eye(len(covariance)) * (covariance == 0))


def mahalanobis(covariance: Array, effects: Array) -> Array:
    """The squared Mahalanobis distance from zero of each row of `effects`."""
    return jnp.sum(times(lower_inverse(root_of(covariance)), effects.T) ** 2, axis=0)
