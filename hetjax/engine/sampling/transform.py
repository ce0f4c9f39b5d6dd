"""The unconstraining transform for sampling: coordinates to flat values, with the log prior.

Each prior gets coordinates for its own quantity, such as a precision, so the only Jacobian is that
of the map into the quantity's range. A covariance matrix is its standard deviations and canonical
partial correlations (Lewandowski, Kurowicka and Joe, 2009).
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.linalg import triangular
from hetjax.engine.parameters.constraints import triangle
from hetjax.engine.parameters.penalties import log_densities
from hetjax.engine.runtime.pytree import Pytree, static
from hetjax.engine.sampling.priors import Matrix

_EDGE = 0.02
"""A start outside its limits moves this share of the way in."""


class Scalars(Pytree):
    """Some flat values under one prior, with the standard deviation in the place of a variance.

    Attributes:
        at: Their positions.
        shape: How `kernel` takes their quantities.
        power: The prior is on the values raised to this power.
        logged: Whether it is on the log of that instead.
        link: For a sigma, the map from its log to its coefficient, and back.
        bounded: Whether each of the quantity's `limits` is finite.
    """

    at: tuple[int, ...] = static()
    shape: tuple[int, ...] = static()
    kernel: Callable[..., Array] = static()
    power: float = static()
    logged: bool = static()
    link: Any = static()
    bounded: tuple[bool, bool] = static()
    limits: tuple[Any, Any]
    numbers: tuple[Any, ...]

    def _quantity(self, y: Array) -> tuple[Array, Any]:
        """The quantity that the prior is on, and its log-Jacobian."""
        lower, upper = self.limits
        if all(self.bounded):
            log_jacobian = jax.nn.log_sigmoid(y) + jax.nn.log_sigmoid(-y)
            return lower + (upper - lower) * jax.nn.sigmoid(y), log_jacobian
        if any(self.bounded):
            return (lower + jnp.exp(y), y) if self.bounded[0] else (upper - jnp.exp(-y), -y)
        return y, 0.0

    def forward(self, y: Array) -> tuple[Array, Array]:
        """The values and the log prior."""
        value, logdet = self._quantity(y)
        density = jnp.sum(self.kernel(value.reshape(self.shape), *self.numbers)) + jnp.sum(logdet)
        if self.logged or self.power != 1:
            value = jnp.exp((value if self.logged else jnp.log(value)) / self.power)
        return value if self.link is None else self.link.forward(jnp.log(value)), density

    def _of(self, values: np.ndarray) -> np.ndarray:
        value = values[list(self.at)]
        if self.link is not None:
            with jax.enable_x64(True):
                value = np.exp(np.asarray(self.link.inverse(value)))
        return np.asarray(self.power * np.log(value) if self.logged else value**self.power)

    def outside(self, values: np.ndarray) -> np.ndarray:
        """The positions of the values that are out of range."""
        value, (lower, upper) = self._of(values), self.limits
        beyond = self.bounded[0] & (value <= lower) | self.bounded[1] & (value >= upper)
        return np.array(self.at)[beyond]

    def inverse(self, values: np.ndarray) -> np.ndarray:
        """Coordinates from flat values, on the host. A value that is out of range is moved in."""
        value, (lower, upper) = self._of(values), self.limits
        if all(self.bounded):
            share = (value - lower) / (upper - lower)
            share = np.where((share > 0) & (share < 1), share, np.clip(share, _EDGE, 1 - _EDGE))
            return np.log(share) - np.log1p(-share)
        if any(self.bounded):
            side, limit = (1, lower) if self.bounded[0] else (-1, upper)
            gap = side * (value - limit)
            return side * np.log(np.where(gap > 0, gap, _EDGE * (abs(limit) or 1) - _EDGE * gap))
        return value


class CovarianceBlock(NamedTuple):
    """A covariance block: `order` effects that may be correlated, with flat values from `first`."""

    first: int
    order: int

    @property
    def variances(self) -> list[int]:
        return (self.first + np.diagonal(triangle(self.order))).tolist()

    @property
    def covariances(self) -> list[int]:
        return (self.first + triangle(self.order)[np.tril_indices(self.order, -1)]).tolist()


class CovarianceMatrix(Pytree):
    """A covariance matrix under a prior. Its flat values are its lower triangle, by rows.

    Attributes:
        kernel: The prior of its correlations; None if it has none.
        whole: Whether that is instead of the "variance" or "precision" matrix, so that the logs of
            the standard deviations are coordinates of this block too.
    """

    square: CovarianceBlock = static()
    kernel: Any = static()
    whole: str | None = static()
    numbers: tuple[Any, ...]

    @property
    def at(self) -> tuple[int, ...]:
        """The flat values that its coordinates stand for."""
        return (*(self.square.variances if self.whole else []), *self.square.covariances)

    def forward(self, y: Array, sd: Any) -> tuple[Array, Array]:
        """Its flat values and the log prior. `sd` is read unless it is `whole`."""
        k, density, rows = self.square.order, jnp.zeros(()), []
        at = itertools.count(k if self.whole else 0)
        for i in range(k):
            row, left = [], jnp.zeros(())
            for j in range(i):
                coordinate = y[next(at)]
                row.append(jnp.tanh(coordinate) * jnp.exp(left))
                log_sech = jnp.log(2.0) - jnp.logaddexp(coordinate, -coordinate)
                left, density = left + log_sech, density + (k - j) * log_sech
            rows.append(jnp.stack([*row, jnp.exp(left), *[jnp.zeros(())] * (k - i - 1)]))
        correlated = jnp.stack(rows)
        lower = (jnp.exp(y[:k]) if self.whole else sd)[:, None] * correlated
        matrix = _matrix(lower if self.whole else correlated)
        if self.whole:
            density += (k + 1) * jnp.sum(y[:k])
        if self.whole == "precision":
            density -= (k + 1) * matrix.logdet
            matrix = Matrix(matrix.inverse, matrix.value, -matrix.logdet)
        if self.kernel is not None:
            density += jnp.sum(self.kernel(matrix, *self.numbers))
        product = triangular.times(lower, lower.T)
        return jnp.concatenate([product[i, : i + 1] for i in range(k)]), density

    def inverse(self, values: np.ndarray) -> np.ndarray:
        """Coordinates, on the host, from `values` that hold covariances and standard deviations."""
        (first, order), sd = self.square, values[self.square.variances]
        correlations = values[first + triangle(order)] / np.outer(sd, sd)
        np.fill_diagonal(correlations, 1.0)
        lower = np.linalg.cholesky(correlations)
        left = np.sqrt(np.cumsum(lower[:, ::-1] ** 2, axis=1)[:, ::-1])
        below = np.tril_indices(order, -1)
        return np.append(np.log(sd) if self.whole else [], np.arctanh(lower[below] / left[below]))


def _matrix(lower: Array) -> Matrix:
    inverse = triangular.lower_inverse(lower)
    value = triangular.times(lower, lower.T)
    return Matrix(value, triangular.times(inverse.T, inverse), 2 * triangular.log_diagonal(lower))


def _picked(sources: list[tuple[Any, int]]) -> Array:
    """Entries of some arrays, by slices. A gather's derivative would be a slow scatter."""
    runs: list[list[Any]] = []
    for array, index in sources:
        if runs and runs[-1][0] is array and runs[-1][2] == index:
            runs[-1][2] += 1
        else:
            runs.append([array, index, index + 1])
    return jnp.concatenate([array[start:stop] for array, start, stop in runs])


class SmoothCoefficients(Pytree):
    """Penalised coefficients, standardised by their priors and by what the rows say of each.

    That is the non-centred form where the rows say little, and the centred one where they say much.

    Attributes:
        variances: The positions of the smoothing variances, and `weights` as in `Penalised`.
        information: About the rows' precision for each, and `linear` that times their estimate.
    """

    at: tuple[int, ...] = static()
    variances: tuple[int, ...] = static()
    weights: Any
    information: Any
    linear: Any

    def _law(self, variances: Any) -> tuple[Any, Any, Any]:
        """The prior precisions, and about the posterior's means and standard deviations."""
        prior = (self.weights / variances[:, None]).sum(axis=0)
        return prior, self.linear / (prior + self.information), (prior + self.information) ** -0.5

    def forward(self, y: Array, variances: Array) -> tuple[Array, Array]:
        """The values and the log prior."""
        prior, mean, sd = self._law(variances)
        values = mean + sd * y
        return values, jnp.sum(log_densities(prior, values) + jnp.log(sd))

    def inverse(self, values: np.ndarray) -> np.ndarray:
        _, mean, sd = self._law(values[list(self.variances)])
        return np.asarray((values[list(self.at)] - mean) / sd)


class Transform(Pytree):
    """The whole transform. Its coordinates are those of the `scalars`, the `blocks` and any
    `smooths`.

    Attributes:
        held: The flat values, of which only the held ones are read. A variance in a block is there
            as its root.
    """

    scalars: tuple[Scalars, ...]
    blocks: tuple[CovarianceMatrix, ...]
    held: Any
    smooths: tuple[SmoothCoefficients, ...] = ()

    @property
    def at(self) -> list[int]:
        """The flat value that each coordinate stands for."""
        return [i for term in (*self.scalars, *self.blocks, *self.smooths) for i in term.at]  # type: ignore[attr-defined]

    @property
    def linear(self) -> np.ndarray:
        """Which coordinates are the values themselves, and so have units."""
        plain = [t.at for t in self.scalars if not (any(t.bounded) or t.logged or t.link)]
        return np.isin(self.at, [i for places in plain for i in places])

    def forward(self, y: Array) -> tuple[Array, Array]:
        """The flat values and the log prior."""
        sources: list[tuple[Any, int]] = [(self.held, i) for i in range(len(self.held))]
        density, done = jnp.zeros(()), 0
        for term in self.scalars:
            values, log_prior = term.forward(y[done : done + len(term.at)])
            density, done = density + log_prior, done + len(term.at)
            for i, place in enumerate(term.at):
                sources[place] = values, i
        for block in self.blocks:
            sd = _picked([sources[i] for i in block.square.variances])
            values, log_prior = block.forward(y[done : done + len(block.at)], sd)
            density, done = density + log_prior, done + len(block.at)
            for i in range(len(values)):
                sources[block.square.first + i] = values, i
        for own in self.smooths:
            values, log_prior = own.forward(y[done:], _picked([sources[i] for i in own.variances]))
            density += log_prior
            for i, place in enumerate(own.at):
                sources[place] = values, i
        return _picked(sources), density

    def _rooted(self, values: np.ndarray) -> np.ndarray:
        values = values.copy()
        for block in self.blocks:
            values[block.square.variances] **= 0.5
        return values

    def outside(self, values: np.ndarray) -> list[int]:
        """The positions of the flat values that their priors exclude."""
        return [i for term in self.scalars for i in term.outside(self._rooted(values))]

    def inverse(self, values: np.ndarray) -> np.ndarray:
        """Coordinates from flat values, on the host."""
        terms: Any = (*self.scalars, *self.blocks)
        rooted, last = self._rooted(values), (own.inverse(values) for own in self.smooths)
        return np.concatenate([np.zeros(0), *(term.inverse(rooted) for term in terms), *last])
