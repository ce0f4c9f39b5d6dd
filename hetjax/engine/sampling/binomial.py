"""Binomial draws for many rows, each with the random numbers that `jax.random.binomial` would use.

Stored studies rest on those streams. But under `vmap` that function steps every row, by both of its
methods, until the slowest has ended. Here a few lanes work through the rows of each method in turn.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROWS_A_LANE = 16
_BY_WAITS_UP_TO = 10.0

Step = Callable[[Array, Array, Array, Array, Array], tuple[Array, Array, Array, Array]]
"""From a row's key, trials, probability, count and total: its next key, count and total, and
whether that count is the draw."""


def _wait(key: Array, trials: Array, p: Array, count: Array, total: Array) -> Any:
    """One more geometric wait for a success (Devroye, 1986)."""
    own, key = jax.random.split(key)
    total += jnp.ceil(jnp.log(jax.random.uniform(own)) / jnp.log1p(-p))
    return key, count + (total <= trials), total, ~(total <= trials)


def _stirling_error(k: Array) -> Array:
    """log k!, less Stirling's approximation to it around k + 1. As in JAX, every k above 9 gets the
    series' value at 9."""
    few = np.arange(1.0, 11.0)
    exact = [math.lgamma(z) for z in few] - (few - 0.5) * np.log(few) + few - np.log(2 * np.pi) / 2
    table = np.append(exact, (1 / 12 - (1 / 360 - 1 / 126_000) / 100) / 10)
    return jnp.asarray(table)[jnp.clip(k, 0, 10).astype(int)]


def _propose(key: Array, n: Array, p: Array, count: Array, total: Array) -> Any:
    """One proposal of transformed rejection with a squeeze (Hormann, 1993)."""
    key, first, second = jax.random.split(key, 3)
    u, v = jax.random.uniform(first) - 0.5, jax.random.uniform(second)
    spread, edge, odds, mode = (
        jnp.sqrt(n * p * (1 - p)),
        0.5 - abs(u),
        p / (1 - p),
        (n + 1) * p // 1,
    )
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    k = jnp.floor((2 * a / edge + b) * u + (n * p + 0.5))
    height = jnp.log(v * (2.83 + 5.1 / b) * spread / (a / edge**2 + b))
    ratio = (mode + 0.5) * jnp.log((mode + 1) / (odds * (n - mode + 1)))
    ratio += (n + 1) * jnp.log((n - mode + 1) / (n - k + 1))
    ratio += (k + 0.5) * jnp.log(odds * (n - k + 1) / (k + 1))
    ratio += _stirling_error(mode) + _stirling_error(n - mode)
    ratio -= _stirling_error(k) + _stirling_error(n - k)
    squeezed = (edge >= 0.07) & (v <= 0.92 - 4.2 / b)
    return key, k, total, squeezed | ((k >= 0) & (k <= n) & (height <= ratio))


def _in_lanes(step: Step, wanted: Array, keys: Array, trials: Array, p: Array) -> Array:
    """The draws of the `wanted` rows. A lane that ends one row takes up the next."""
    size, lanes = len(wanted), -(-len(wanted) // _ROWS_A_LANE)
    queue = jnp.nonzero(wanted, size=size + 1, fill_value=size)[0]

    def advance(state: Any) -> Any:
        draws, taken, rows, key, count, total = state
        key, count, total, ended = jax.vmap(step)(key, trials[rows], p[rows], count, total)
        ended &= rows < size
        draws = draws.at[jnp.where(ended, rows, size)].set(count, mode="drop")
        places = taken + jnp.cumsum(ended)
        rows = jnp.where(ended, queue[jnp.minimum(places - 1, size)], rows)
        fresh = jnp.where(ended, keys[rows], key), count * ~ended, jnp.where(ended, 0.0, total)
        return draws, places[-1], rows, *fresh

    rows, zeros = queue[:lanes], jnp.zeros(lanes)
    first = jnp.zeros(size), jnp.asarray(lanes), rows, keys[rows], zeros, zeros
    return lax.while_loop(lambda state: jnp.any(state[2] < size), advance, first)[0]


def binomials(keys: Array, trials: Any, p: Array) -> Array:
    """A draw for each row, from its own key; NaN where its arguments allow none."""
    if not jnp.issubdtype(keys.dtype, jax.dtypes.prng_key):
        keys = jax.random.wrap_key_data(keys)
    trials, p = lax.stop_gradient((jnp.broadcast_to(jnp.floor(trials), p.shape), p))
    rarer = jnp.where(p < 0.5, p, 1 - p)
    valid, few = (rarer >= 0) & (trials >= 0) & (trials < np.inf), trials * rarer <= _BY_WAITS_UP_TO
    draws = _in_lanes(_wait, valid & few & (rarer > 0), keys, trials, rarer)
    draws += _in_lanes(_propose, valid & ~few, keys, trials, rarer)
    return jnp.where(valid, jnp.where(p < 0.5, draws, trials - draws), np.nan)
