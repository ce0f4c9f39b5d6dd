"""Cholesky coordinates for a covariance matrix of which some entries are held.

The factor is built row by row. A held covariance determines its entry of the factor. A held
variance is the squared length of its row, whose free entries are then angles on that sphere. So
the free coordinates stay unconstrained, and the matrix can still become singular.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.linalg.triangular import semidefinite_root


class Pattern(NamedTuple):
    """Which entries of a covariance matrix are held.

    Attributes:
        order: The rows in the order factorised, without those whose variance is held at zero.
        held: Pairs of a row and a column, both ways round.
        correlation: Whether the one held entry, between the first two rows, is a correlation.
            The coordinates of those two variances are then their fourth roots.
    """

    order: tuple[int, ...]
    held: tuple[tuple[int, int], ...]
    correlation: bool

    @classmethod
    def of(cls, held: np.ndarray, absent: np.ndarray, correlation: bool) -> "Pattern":
        """The pattern for a square mask of `held` entries, and a mask of the rows that are zero."""
        order = np.argsort(-held[:, ~absent].sum(axis=1), kind="stable")
        pairs = tuple((i, j) for i, j in np.argwhere(held).tolist())
        return cls(tuple(order[~absent[order]].tolist()), pairs, correlation)


def factor_at(pattern: Pattern, x: Array) -> Array:
    """The Cholesky factor, from coordinates laid out as a symmetric matrix."""
    lower: dict[tuple[int, int], Any] = {}
    for place, i in enumerate(pattern.order):
        earlier = pattern.order[:place]
        if pattern.correlation and place < 2:
            lower[i, i] = x[i, i] ** 2
            for j in earlier:
                lower[i, j] = x[i, j] * lower[i, i]
                lower[i, i] *= jnp.sqrt((1 - x[i, j]) * (1 + x[i, j]))
            continue
        radius, spherical = x[i, i], (i, i) in pattern.held
        for step, j in enumerate(earlier):
            if (i, j) in pattern.held:
                rest = x[i, j] - sum(lower[i, c] * lower[j, c] for c in earlier[:step])
                idle = (rest == 0) & (lower[j, j] == 0)
                lower[i, j] = rest / jnp.where(idle, 1.0, lower[j, j])
                radius = jnp.sqrt(radius**2 - lower[i, j] ** 2) if spherical else radius
            elif spherical:
                lower[i, j], radius = radius * jnp.sin(x[i, j]), radius * jnp.cos(x[i, j])
            else:
                lower[i, j] = x[i, j]
        lower[i, i] = radius
    return jnp.array([[lower.get((i, j), 0.0) for j in range(len(x))] for i in range(len(x))])


def coordinates_of(pattern: Pattern, matrix: np.ndarray) -> np.ndarray:
    """The inverse of `factor_at`, on the host, except for a held correlation's own coordinate."""
    order = list(pattern.order)
    lower, x = semidefinite_root(matrix[np.ix_(order, order)]), np.zeros_like(matrix)
    for a, i in enumerate(order):
        spherical = (i, i) in pattern.held
        x[i, i] = np.sqrt(matrix[i, i]) if spherical else lower[a, a]
        if pattern.correlation and a < 2:
            x[i, i] = matrix[i, i] ** 0.25
        for b, j in enumerate(order[:a]):
            angle = np.arctan2(lower[a, b], np.linalg.norm(lower[a, b + 1 :]))
            free = angle if spherical else lower[a, b]
            x[i, j] = x[j, i] = matrix[i, j] if (i, j) in pattern.held else free
    return x
