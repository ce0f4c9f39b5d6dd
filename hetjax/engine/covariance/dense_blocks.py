"""Whitening correlated residuals of any structure, by a Cholesky factor for each pattern.

Series that have the same positions, and the same group, have the same pattern.
"""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.covariance.correlation import Correlation, Params, Series, Whitening
from hetjax.engine.linalg.triangular import inverse_cholesky
from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.compiled import call
from hetjax.engine.runtime.memory import require_memory
from hetjax.engine.runtime.padding import pad_zeros, padded_size

_BYTES_AN_ENTRY = 400
"""The memory that one entry of a block takes, with its derivatives."""

_FEW = 8


def padded_count(count: int, tight: bool) -> int:
    """How many series or patterns so many are padded to. A few may each be large, so stay few."""
    return (
        count
        if count <= _FEW
        else padded_size(count, True)
        if tight
        else padded_size(count, False, 32)
    )


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each kind of row in a table, and each row's kind."""
    table = np.ascontiguousarray(table, float) + 0.0
    keys = table.view(np.dtype((np.void, 8 * table.shape[1]))).ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def _factors(blocks: Array) -> Array:
    return inverse_cholesky(blocks)


class DenseBlocks(Whitening):
    """Its `entries` are each pattern's correlation matrix, padded by the identity, and each row's
    sigma. Once it is `linear` they are each series' block of R, and None.

    Attributes:
        rows: Of shape (series, longest): the row in each slot.
        filled: Which slots hold a row.
        slots: Each row's slot, counted through all series. Padding has the one after the last.
        examples: A series of each pattern; None once every series is its own.
        pattern: Each series' pattern.
        time: The position of each slot.
        group: Each series' group, if there are any.
        usual: The parameters' usual starting values, for one group.
    """

    rows: Any
    filled: Any
    slots: Any
    examples: Any
    pattern: Any
    time: Any
    group: Any
    usual: Any

    @classmethod
    def of(cls, correlation: Correlation, series: Series, rows: int, tight: bool) -> "DenseBlocks":
        """The blocks for data padded to this many `rows`; `tight` is as in `padded_size`."""
        first, lengths = np.flatnonzero(series.gap == 0), series.lengths
        require_memory(
            _BYTES_AN_ENTRY * len(first) * float(lengths.max()) ** 2,
            f"{correlation.name} residuals take a dense matrix for each series, and one has "
            f"{lengths.max():,} rows. That",
            "Use shorter series.",
        )
        size = (padded_count(len(first), tight),)
        filled = np.arange(lengths.max()) < pad_zeros(lengths, size)[:, None]
        index = pad_zeros(first, size)[:, None] + filled * np.arange(lengths.max())
        slots = np.append(np.flatnonzero(filled), np.full(rows - len(series.gap), filled.size))
        time, group = (
            series.time[index],
            None if series.group is None else series.group[index[:, 0]],
        )
        keys: Any = [filled, time.reshape(len(time), -1), *[group] * (group is not None)]
        examples, pattern = distinct_rows(np.column_stack(keys))
        examples = pad_zeros(examples, (padded_count(len(examples), tight),))
        usual = {k: np.asarray(v, float) for k, (v, _) in correlation.parameters(series).items()}
        own = correlation.without_columns(series), tuple(usual), None
        return cls(*own, index, filled, slots, examples, pattern, time, group, usual)

    def _by_series(self, rows: Array) -> Array:
        return jnp.where(self.filled[..., None], jnp.asarray(rows).T[self.rows], 0.0)

    def _by_row(self, blocks: Array) -> Array:
        flat = blocks.reshape(-1, blocks.shape[-1])
        return flat.at[self.slots].get(mode="fill", fill_value=0.0).T

    def _each(self, by_pattern: Array) -> Array:
        return by_pattern if self.examples is None else by_pattern[self.pattern]

    @property
    def _sigma(self) -> Any:
        return 1.0 if self.entries[1] is None else self.entries[1][None]

    @property
    def _lower(self) -> Array:
        return self._each(inverse_cholesky(self.entries[0]))

    def skipping(self, used: Array) -> Self:
        return replace(self, filled=self.filled & used[self.rows], examples=None)

    def at(self, params: Params, variance: Any) -> Self:
        own = self.time, self.group, self.filled
        if self.examples is not None:
            own = jax.tree.map(lambda each: jnp.asarray(each)[self.examples], own)
        blocks = jax.vmap(self.correlation.block, (None, 0, 0))(dict(params), *own[:2])
        blocks = jnp.where(
            own[2][:, :, None] & own[2][:, None], blocks, np.eye(blocks.shape[1])[None]
        )
        sigma = jnp.broadcast_to(jnp.sqrt(variance), len(self.slots))
        return replace(self, entries=(blocks, sigma))

    def linear(self) -> Self:
        sigma = jnp.where(self.filled, self.entries[1][self.rows], 1.0)
        blocks = sigma[:, :, None] * self._each(self.entries[0]) * sigma[:, None]
        return replace(self, entries=(blocks, None), examples=None)

    def logdet(self, used: Array) -> Array:
        return jnp.sum(used * self.log_variances())

    def log_variances(self) -> Array:
        pivots = self._each(jnp.diagonal(inverse_cholesky(self.entries[0]), axis1=1, axis2=2))
        return 2 * (jnp.log(self._sigma) - self._by_row(jnp.log(pivots)[..., None]))[0]

    def whiten(self, rows: Array) -> Array:
        return self._by_row(self._lower @ self._by_series(rows / self._sigma))

    def colour(self, rows: Array) -> Array:
        blocks = self.entries[0]
        root = self._each(blocks @ inverse_cholesky(blocks).mT)
        return self._by_row(root @ self._by_series(rows)) * self._sigma

    def shares(self, values: Array, codes: Array, count: int | None) -> Array:
        lower, blocked = self._lower, self._by_series(values[None] / self._sigma)
        codes = jnp.asarray(codes)[self.rows]
        precision = jnp.where(codes[:, :, None] == codes[:, None], lower.mT @ lower, 0.0)
        return self._by_row(blocked * (precision @ blocked))[0]

    def triplets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        series, i, j = np.nonzero(self.filled[:, :, None] & np.tri(self.rows.shape[1], dtype=bool))
        values, columns = (
            self._each(call(_factors, self.entries[0]))[series, i, j],
            self.rows[series, j],
        )
        return self.rows[series, i], columns, values / np.asarray(self.entries[1])[columns]

    def start(self, space: Space, residual: Array) -> Array:
        """The likeliest of the structure's `starts`, for residuals of one variance."""
        blocked = self._by_series(residual[None])[..., 0]

        def sample(count: int) -> Array:
            at = (self.time[..., None] == np.arange(count)) & self.filled[..., None]
            values, seen = jnp.sum(at * blocked[..., None], axis=1), jnp.sum(at, axis=1) * 1.0
            squares = (values**2).T @ seen
            return values.T @ values / jnp.sqrt(jnp.where(squares > 0, squares * squares.T, 1.0))

        def coordinates(own: Params) -> Array:
            leaves = [(space.leaf(name)[0], space.branch(name)[0].shapes[0]) for name in self.names]
            pairs = zip(self.names, leaves, strict=True)
            return jnp.hstack(
                [c.coordinates(jnp.broadcast_to(own[k], s).ravel()) for k, (c, s) in pairs]
            )

        def deviance(own: Params) -> Array:
            at, used = (
                replace(self, group=None).at(own, 1.0),
                self._by_row(self.filled[..., None] * 1.0)[0],
            )
            value = at.logdet(used) + used.sum() * jnp.log(jnp.sum(at.whiten(residual[None]) ** 2))
            return jnp.where(jnp.isfinite(value + coordinates(own).sum()), value, np.inf)

        if not self.names:
            return jnp.zeros(0)
        first, *others = self.correlation.starts(self.usual, sample)
        if not others:
            return coordinates(first)
        every = jax.tree.map(lambda *each: jnp.stack(each), *map(dict, [first, *others]))
        best = jnp.argmin(lax.map(deviance, every))
        return coordinates(jax.tree.map(lambda each: each[best], every))
