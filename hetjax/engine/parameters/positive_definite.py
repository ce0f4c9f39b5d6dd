"""The parametrisation of a user's positive definite covariance matrix (`hj.covariance`)."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.linalg.triangular import cholesky
from hetjax.engine.parameters.constraints import Constraint, Positive, triangle
from hetjax.engine.runtime.control_flow import namespace
from hetjax.errors import InputError

_ROOM = 0.02
"""With entries held, a start's correlation matrix keeps its eigenvalues above this if it can."""


def _places(size: int) -> np.ndarray:
    return triangle(math.isqrt(2 * size))


def _log_sech(z: Array) -> Array:
    return math.log(2) - jnp.logaddexp(z, -z)


class Covariance(Constraint):
    """A positive definite matrix, whose flat values are its lower triangle by rows.

    The coordinates are free of units: the logs of the standard deviations, and the inverse tanh of
    partial correlations. A held covariance is its own coordinate. If the variance of its row is
    free, that row of the Cholesky factor is instead moved directly, so that it has room for any
    value. Where held entries leave no room the matrix is NaN, which a solver backs away from.

    Attributes:
        held: If any covariance is held, a mask of the held entries of the lower triangle.
        unit: With it, a typical standard deviation for each row.
    """

    held: Any = None
    unit: Any = None

    reach = 1.5
    open_ended = True
    requirement = "a symmetric positive definite matrix"

    def entries(self, shape: tuple[int, ...]) -> np.ndarray:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise InputError(f"A covariance must be a square matrix; got shape {shape}.")
        return triangle(shape[0])

    @property
    def _direct(self) -> Any:
        """A mask of the rows of the Cholesky factor that are moved directly."""
        below = np.tri(len(self.held), k=-1, dtype=bool)
        return (self.held & below).any(axis=1) & ~self.held.diagonal()

    def _root(self, square: Array) -> Array:
        logs, z = jnp.diagonal(square), jnp.tril(square, -1)
        if self.held is None:
            used = _log_sech(z)
            shares = jnp.tanh(z) + jnp.eye(len(z))
            return shares * jnp.exp(logs[:, None] + jnp.cumsum(used, axis=1) - used)
        left, lower, direct = jnp.exp(logs), jnp.zeros_like(z), self._direct
        for k, row in enumerate(np.eye(len(z))):
            held, below = self.held[:, k], np.arange(len(z)) > k
            free_z = jnp.where(held, 0.0, z[:, k])
            column = jnp.where(direct, self.unit * jnp.sinh(free_z), left * jnp.tanh(free_z))
            solved = (z[:, k] - jnp.sum(lower * lower[k][None], axis=1)) / left[k]
            solved = jnp.where(held & below, solved, 0.0)
            lower = lower.at[:, k].set(column + solved + row * left[k])
            taken = jnp.where(direct, 0.0, solved) / left
            left *= jnp.where(direct, 1.0, jnp.exp(_log_sech(free_z)) * jnp.sqrt(1 - taken**2))
        return lower

    def forward(self, x: Array) -> Array:
        lower = self._root(x[_places(len(x))])
        rows = np.tril_indices(len(lower))
        values = (lower @ lower.T)[rows]
        if self.held is None:
            return values
        return jnp.where(self.held[rows] & (rows[0] > rows[1]), x, values)

    def inverse(self, values: Any) -> Any:
        xp, matrix = namespace(values), values[_places(len(values))]
        try:
            lower = np.linalg.cholesky(matrix) if xp is np else cholesky(matrix)
        except np.linalg.LinAlgError:
            return np.full_like(values, np.nan)
        left = xp.sqrt(xp.cumsum(lower[:, ::-1] ** 2, axis=1)[:, ::-1])
        after = xp.where(np.tri(len(left), k=-1), xp.roll(left, -1, axis=1), 1.0)
        square, logs = xp.arcsinh(lower / after), xp.log(left[:, 0])
        if self.held is not None:
            direct = self._direct
            square = xp.where(direct[:, None], xp.arcsinh(lower / self.unit[:, None]), square)
            square = xp.where(self.held, matrix, square)
            logs = xp.where(direct, xp.log(xp.diagonal(lower)), logs)
        return xp.where(np.eye(len(logs)), logs[None], square)[np.tril_indices(len(logs))]

    def arranged(self, values: np.ndarray, held: np.ndarray) -> "Covariance":
        places = _places(len(values))
        if not np.tril(held[places], -1).any():
            return Covariance()
        variances = np.abs(self.feasible(values, held)[np.diagonal(places)])
        return Covariance(np.tril(held[places]), np.sqrt(variances))

    def marginal(self, position: int) -> Constraint:
        row = (math.isqrt(8 * position + 1) - 1) // 2
        return Positive() if position == row * (row + 3) // 2 else Constraint()

    def feasible(self, values: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Free covariances shrink, and free variances that held covariances press on grow."""
        places = _places(len(values))
        variances, growth = np.diagonal(places), np.full(len(values), 0.7)
        if not held.any() or not (np.isfinite(values).all() and (values[variances] > 0).all()):
            return values
        values, growth[variances] = values.copy(), 1.0
        for i, j in zip(*np.tril_indices(len(variances), -1), strict=True):
            at, pair = places[i, j], variances[[i, j]]
            excess = abs(values[at]) / np.prod(np.sqrt(values[pair])) / (1 - 2 * _ROOM)
            if not held[at]:
                values[at] /= max(excess, 1.0)
            elif values[at] and len(free := pair[~held[pair]]):
                values[free[np.argmin(values[free])]] *= max(excess, 1.0) ** 2
                growth[free] = 1.4
        best, most = values, -np.inf
        for _ in range(200):
            sd = np.sqrt(values[variances])
            room = np.linalg.eigvalsh(values[places] / np.outer(sd, sd))[0]
            if room > most + 1e-6 or most <= 0:
                best, most = values, room
            if room > _ROOM:
                break
            values = np.where(held, values, values * growth)
        return best


covariance = Covariance()
"""Constrains a square matrix to be symmetric and positive definite."""
