"""Triangular algebra for matrices of a few rows, with any trailing axes.

It is unrolled, since a sampler's step is too short to repay a library call or a loop.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array


def times(a: Array, b: Array) -> Array:
    """The product of two matrices. Both have the same number of trailing axes."""
    first, *rest = (a[:, j, None] * b[None, j] for j in range(len(b)))
    return sum(rest, first)


def _column(values: np.ndarray, like: Array) -> np.ndarray:
    return values.reshape(-1, *[1] * (like.ndim - 2))


def cholesky(a: Array) -> Array:
    """The lower factor of a positive definite matrix."""
    columns = []
    for j in range(len(a)):
        columns.append(_column(np.arange(len(a)) >= j, a) * a[:, j] / jnp.sqrt(a[j, j]))
        a = a - columns[-1][:, None] * columns[-1][None]
    return jnp.stack(columns, axis=1)


def lower_inverse(lower: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    rows: list[Array] = []
    for i, unit in enumerate(np.eye(len(lower))):
        known = sum(lower[i, j] * row for j, row in enumerate(rows))
        rows.append((_column(unit, lower) - known) / lower[i, i])
    return jnp.stack(rows)


def log_diagonal(lower: Array) -> Array:
    """The log-determinant of a triangular matrix."""
    return jnp.asarray(sum(jnp.log(lower[i, i]) for i in range(len(lower))))
