"""Whitening correlated residuals of any structure, by a Cholesky factor for each series."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.blocked.plan import available_memory
from hetjax.engine.covariance.correlation import Correlation, Series, Whitening
from hetjax.engine.linalg.triangular import inverse_cholesky
from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.padding import padded_size
from hetjax.errors import InputError

_BYTES_AN_ENTRY = 400
"""The memory that one entry of a block takes, with its derivatives."""


class DenseBlocks(Whitening):
    """A dense Cholesky whitening. `entries` has a block of R per series, padded by the identity.

    Attributes:
        rows: Of shape (series, longest): the row in each slot.
        filled: Which slots hold a row.
        time: The time of each slot.
        slots: Each row's slot, counted through all series. Padding has one that is not filled.
        init: The coordinates to start from.
    """

    rows: Any
    filled: Any
    time: Any
    slots: Any
    init: Any

    @classmethod
    def of(cls, correlation: Correlation, series: Series, rows: int, tight: bool) -> "DenseBlocks":
        """The blocks for data padded to this many `rows`; `tight` is as in `padded_size`."""
        first, given = np.flatnonzero(series.gap == 0), correlation.parameters(series)
        lengths = np.diff(first, append=len(series.gap))
        spare = (0, padded_size(len(first) + 1, tight) - len(first))
        if _BYTES_AN_ENTRY * len(first) * float(lengths.max()) ** 2 > available_memory():
            raise InputError(
                f"{correlation.name} residuals need a dense matrix for each series, and with one "
                f"of {lengths.max():,} rows those do not fit in memory. Use shorter series."
            )
        filled = np.arange(lengths.max()) < np.pad(lengths, spare)[:, None]
        index = np.where(filled, np.pad(first, spare)[:, None] + np.arange(lengths.max()), 0)
        slots = np.append(np.flatnonzero(filled), np.full(rows - len(series.gap), filled.size - 1))
        init = np.concatenate([own.inverse(np.ravel(value)) for value, own in given.values()])
        own = correlation.without_columns(), tuple(given), None
        return cls(*own, index, filled, series.time[index], slots, init)

    def _by_series(self, rows: Array) -> Array:
        return jnp.where(self.filled[..., None], jnp.asarray(rows).T[self.rows], 0.0)

    def _by_row(self, blocks: Array) -> Array:
        return blocks.reshape(-1, blocks.shape[-1])[self.slots].T

    @property
    def _lower(self) -> Array:
        return inverse_cholesky(self.entries)

    def skipping(self, used: Array) -> Self:
        return replace(self, filled=self.filled & used[self.rows])

    def at(self, params: Mapping[str, Any], variance: Any) -> Self:
        sigma = jnp.broadcast_to(jnp.sqrt(variance), len(self.slots))[self.rows]
        blocks = self.correlation.between(params, self.time[:, :, None], self.time[:, None])
        blocks = sigma[:, :, None] * blocks * sigma[:, None]
        inside = self.filled[:, :, None] & self.filled[:, None]
        return replace(self, entries=jnp.where(inside, blocks, np.eye(sigma.shape[1])[None]))

    def logdet(self, used: Array) -> Array:
        return -2 * jnp.sum(jnp.log(jnp.diagonal(self._lower, axis1=1, axis2=2)))

    def log_variances(self) -> Array:
        return -2 * self._by_row(jnp.log(jnp.diagonal(self._lower, axis1=1, axis2=2))[..., None])[0]

    def whiten(self, rows: Array) -> Array:
        return self._by_row(self._lower @ self._by_series(rows))

    def colour(self, rows: Array) -> Array:
        return self._by_row(self.entries @ (self._lower.mT @ self._by_series(rows)))

    def shares(self, values: Array, codes: Array) -> Array:
        lower, blocked, codes = self._lower, self._by_series(values[None]), codes[self.rows]
        precision = jnp.where(codes[:, :, None] == codes[:, None], lower.mT @ lower, 0.0)
        return self._by_row(blocked * (precision @ blocked))[0]

    def triplets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        series, i, j = np.nonzero(self.filled[:, :, None] & np.tri(self.rows.shape[1], dtype=bool))
        values = np.asarray(self._lower)[series, i, j]
        return self.rows[series, i], self.rows[series, j], values

    def start(self, space: Space, residual: Array) -> Array:
        return jnp.asarray(self.init)
