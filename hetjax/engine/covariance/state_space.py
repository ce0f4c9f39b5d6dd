"""Whitening by a Kalman filter, for a covariance of the form R_ij = u_i' T^(i-j-1) v_j, i > j.

The series lie end to end on a grid with a slot for every whole-numbered time. R + dR has the same
form with a state twice as long, which gives expected information at the same cost per row.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.covariance.correlation import Correlation, Params, Series, Whitening
from hetjax.engine.runtime.compiled import call
from hetjax.engine.runtime.padding import pad_zeros, padded_size
from hetjax.errors import InputError

_MOST_SLOTS, _MOST_ENTRIES = 20_000_000, 100_000_000


class Generators(NamedTuple):
    """T, or one for each group; and u, v and the diagonal of R for each slot."""

    move: Any
    left: Any
    right: Any
    diagonal: Any


def _times(a: Array, b: Array) -> Array:
    return jnp.sum(a[:, :, None] * b[None], axis=1)


class StateSpace(Whitening):
    """Its `entries` are `Generators`. The `correlation` gives T and v by its `generators`.

    Attributes:
        rows: The row in each slot.
        filled: Which slots hold one.
        linked: False for the first slot of a series.
        slots: Each row's slot. Padding has one that is not filled.
        group: Each slot's group, if there are any.
        pivots: Each slot's variance given those before.
        gains: How the state moves with its innovation.
    """

    rows: Any
    filled: Any
    linked: Any
    slots: Any
    group: Any
    pivots: Any = None
    gains: Any = None

    @classmethod
    def of(cls, correlation: Correlation, names: Any, series: Series, rows: int) -> Self:
        slots = np.cumsum(np.where(series.gap > 0, np.rint(series.gap), 1).astype(int)) - 1
        if slots[-1] > _MOST_SLOTS:
            raise InputError(
                f"{correlation.name} residuals take every step of time, and these series span "
                f"{slots[-1]:,}. Count the time in larger units."
            )
        size = (max(padded_size(int(slots[-1]) + 2, True), rows + 1),)
        latest = np.searchsorted(slots, np.arange(size[0]), "right") - 1
        filled = slots[latest] == np.arange(size[0])
        group = None if series.group is None else series.group[latest]
        places = pad_zeros(slots - size[0] + 1, (rows,)) + size[0] - 1
        linked = ~filled | (series.gap[latest] > 0)
        return cls(correlation, names, None, latest, filled, linked, places, group)

    @property
    def steps(self) -> int:
        return len(self.rows)

    def skipping(self, used: Array) -> Self:
        return replace(self, filled=self.filled & used[self.rows])

    def at(self, params: Params, variance: Any) -> Self:
        generators: Any = self.correlation.generators  # type: ignore[attr-defined]
        grouped = self.group is not None
        move, first = (jax.vmap(generators) if grouped else generators)(dict(params))
        sigma = jnp.broadcast_to(jnp.sqrt(variance), len(self.slots))[self.rows]
        sigma = jnp.where(self.filled, sigma, 0.0)[:, None]
        left, right = (
            sigma * np.eye(1, move.shape[-1]),
            sigma * (first[self.group] if grouped else first[None]),
        )
        return self._factored(Generators(move, left, right, sigma[:, 0] ** 2 + ~self.filled))

    def moved(self, change: Generators) -> Self:
        move, left, right, diagonal = self.entries
        both = jnp.block([[move, jnp.zeros_like(move)], [change.move, move]])
        left, right = jnp.hstack([left + change.left, left]), jnp.hstack([right, change.right])
        return self._factored(Generators(both, left, right, diagonal + change.diagonal))

    def _move(self, move: Array, group: Any) -> Array:
        return move if group is None else move[group]

    def _factored(self, entries: Generators) -> Self:
        """The state is the covariance of the part of the coming rows that the past predicts."""

        def step(state: Array, slot: Any) -> tuple[Array, tuple[Array, Array]]:
            linked, group, left, right, diagonal = slot
            state, move = jnp.where(linked, state, 0.0), self._move(entries.move, group)
            along = jnp.sum(state * left[None], axis=1)
            pivot = diagonal - jnp.sum(left * along)
            rest = right - jnp.sum(move * along[None], axis=1)
            state = _times(_times(move, state), move.T) + rest[:, None] * (rest / pivot)[None]
            return state, (pivot, rest / pivot)

        slots, size = (self.linked, self.group, *entries[1:]), entries.move.shape[-1]
        pivots, gains = lax.scan(step, jnp.zeros((size, size)), slots)[1]
        return replace(self, entries=entries, pivots=pivots, gains=gains)

    def _filtered(self, values: Array, inverse: bool) -> Array:
        """The innovations of some `values`, which have a row for each slot; or the `inverse`."""

        def step(state: Array, slot: Any) -> tuple[Array, Array]:
            linked, group, left, gain, given = slot
            state = jnp.where(linked, state, 0.0)
            predicted = jnp.sum(left[:, None] * state, axis=0)
            innovation = given if inverse else given - predicted
            state = (
                _times(self._move(self.entries.move, group), state)
                + gain[:, None] * innovation[None]
            )
            return state, given + predicted if inverse else innovation

        slots = self.linked, self.group, self.entries.left, self.gains, values
        return lax.scan(step, jnp.zeros((self.gains.shape[1], values.shape[1])), slots)[1]

    def _by_slot(self, rows: Array) -> Array:
        return jnp.where(self.filled[:, None], jnp.asarray(rows).T[self.rows], 0.0)

    def logdet(self, used: Array) -> Array:
        return jnp.sum(jnp.log(self.pivots))

    def log_variances(self) -> Array:
        return jnp.log(self.pivots)[self.slots]

    def whiten(self, rows: Array) -> Array:
        return (self._filtered(self._by_slot(rows), False) / jnp.sqrt(self.pivots)[:, None])[
            self.slots
        ].T

    def colour(self, rows: Array) -> Array:
        return self._filtered(self._by_slot(rows) * jnp.sqrt(self.pivots)[:, None], True)[
            self.slots
        ].T

    def shares(self, values: Array, codes: Array, count: int | None) -> Array:
        if count is not None:
            each = jnp.where(codes[None] == jnp.arange(count)[:, None], values[None], 0.0)
            return jnp.sum(each * self.solve(each), axis=0)

        def logdet(diagonal: Array) -> Array:
            return self._factored(self.entries._replace(diagonal=diagonal)).logdet(self.filled)

        return values**2 * jax.grad(logdet)(self.entries.diagonal)[self.slots]

    def triplets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """L has entries however far apart two rows are, but they soon fall below rounding error. A
        comb of rows `width` apart so shows all that count."""
        count = int(np.sum(self.filled))
        starts = np.flatnonzero(~np.asarray(self.linked)[self.slots[:count]])
        place = np.arange(len(self.slots))
        since, width = place - starts[np.searchsorted(starts, place, "right") - 1], 16
        sigma = np.sqrt(np.asarray(self.entries.diagonal))[self.slots]
        while width * count <= _MOST_ENTRIES:
            combs = call(
                StateSpace.whiten, self, (place % width == np.arange(width)[:, None]) * sigma
            )
            lag = np.arange(width)[:, None]
            band = np.where(lag <= since, combs[(place - lag) % width, place], 0.0)[:, :count]
            if since[:count].max() < width or abs(band[width // 2 :]).max() < 1e-13:
                lags, rows = np.nonzero(abs(band) > 1e-16)
                return rows, rows - lags, band[lags, rows] / sigma[rows - lags]
            width *= 4
        raise InputError(
            "This needs the whitening as a sparse matrix, but the series is long and its moving "
            "average is almost not invertible."
        )
