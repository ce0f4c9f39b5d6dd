"""The step that a quadratic model suggests, whether or not the model has a maximum."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.linalg import SMALLEST_PIVOT, by_size, diagonal, identity_like, restrict

_SHIFTS = np.concatenate(
    [[0.0], 10.0 ** np.arange(-10, -1), 2.0 ** np.arange(-5, 3), 8.0 ** np.arange(1, 21)]
)
"""Multiples of its own diagonal that are added to the information until it is definite."""

_POWER_STEPS = 24


class Direction(NamedTuple):
    """A Newton step, with what its quadratic model says about the point.

    Attributes:
        step: The gradient times the inverse of the information, made definite if it was not.
            At a saddle or on a ridge, a move uphill along the least curvature instead.
        decrement: The gradient's squared length under that inverse.
        definite: Whether the information was positive definite as it stood.
        variance: The diagonal of that inverse; zero for a coordinate that may not move.
        weak: At a saddle or on a ridge, the coordinates that the step moves.
    """

    step: Array
    decrement: Array
    definite: Array
    variance: Array
    weak: Array


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[:, None], axis=0)


def direction(
    gradient: Array, information: Array, free: Array, level: float, peers: np.ndarray
) -> Direction:
    """The step in the `free` coordinates. Rescaling a coordinate only rescales it.

    A point where the information is not definite and the decrement is below `level` counts as a
    saddle or a ridge. Coordinates with the same label in `peers` share their units, and are
    damped alike.
    """

    def solve(
        invert: Callable[..., tuple[Array, Array]], gradient: Array, information: Array, free: Array
    ) -> Direction:
        a, gradient = restrict(information, free), jnp.where(free, gradient, 0.0)
        size = jnp.abs(diagonal(a))
        if len(set(peers)) < len(peers):
            alike = np.equal.outer(peers, peers).reshape(*a.shape[:2], *[1] * (a.ndim - 2))
            size = jnp.max(jnp.where(alike & free[None], size[None], 0.0), axis=1)
        size = jnp.where(size == 0, 1.0, size)

        def shifted(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            count, inverse, done, definite = state
            shift = jnp.asarray(_SHIFTS)[count]
            floor = (SMALLEST_PIVOT() + shift / 4) * size
            trial = invert(a + shift * identity_like(a) * size[None], floor)[0]
            found = ~jnp.isnan(trial[0, 0])
            inverse = jnp.where(done[None, None], inverse, trial)
            return count + 1, inverse, done | found, definite | (found & (count == 0))

        hopeless = ~jnp.all(jnp.isfinite(a), axis=(0, 1))
        _, inverse, _, definite = lax.while_loop(
            lambda state: ~jnp.all(state[2]) & (state[0] < len(_SHIFTS)),
            shifted,
            (jnp.asarray(0), jnp.full_like(a, jnp.nan), hopeless, jnp.zeros_like(hopeless)),
        )
        step = _times(inverse, gradient)
        decrement = jnp.abs(jnp.sum(gradient * step, axis=0))
        stationary = (~definite & (decrement < level))[None]

        def power_step(_: Array, vector: Array) -> Array:
            vector = _times(inverse, vector * size)
            return vector / jnp.sqrt(jnp.sum(vector**2 * size, axis=0, keepdims=True))

        generic = np.cos(np.arange(1.0, len(a) + 1)).reshape(-1, *[1] * (a.ndim - 2))
        steps = jnp.where(jnp.any(stationary), _POWER_STEPS, 0)
        escape = lax.fori_loop(0, steps, power_step, jnp.where(free, generic * size**-0.5, 0.0))
        escape = jnp.where(jnp.sum(escape * gradient, axis=0, keepdims=True) < 0, -escape, escape)
        return Direction(
            jnp.where(stationary, escape, step),
            decrement,
            definite,
            jnp.where(free, diagonal(inverse), 0.0),
            stationary & (escape**2 * size > 1e-3),
        )

    return by_size(solve, len(gradient))(gradient, information, free)
