"""The Newton direction, with the Hessian modified where it is not negative definite."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hetjax.engine.linalg.symmetric import (
    SMALLEST_PIVOT,
    diagonal,
    identity_like,
    restrict,
    with_inverter,
)
from hetjax.engine.runtime.control_flow import namespace, repeat, unless_skipped, while_loop

_SHIFTS = np.concatenate(
    [[0.0], 10.0 ** np.arange(-10, -1), 2.0 ** np.arange(-5, 3), 8.0 ** np.arange(1, 21)]
)
"""Multiples of its own diagonal that are added to the information until it is definite."""

_BLENDS = np.append(0.0, 4.0 ** np.arange(20) / 2)
"""Weights for a safer matrix, beside one for the information."""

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
    weak: Any


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[:, None]).sum(axis=0)


def _definite_inverse(
    invert: Callable[..., Any], a: Array, size: Array, safer: Any
) -> tuple[Array, Array]:
    """The inverse of A plus the least shift that makes it definite, and whether that is zero. With
    a `safer` matrix, A is first blended with that."""
    xp, shifts = namespace(a), _SHIFTS if safer is None else (_BLENDS / 100) ** 2

    def shifted(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, inverse, done, definite = state
        shift, own = xp.asarray(shifts)[count], a
        if safer is not None:
            own = safer + (a - safer) / (1 + xp.asarray(_BLENDS)[count])
        floor = (SMALLEST_PIVOT() + shift / 4) * size
        trial = invert(own + shift * identity_like(a) * size[None], floor)[0]
        succeeded = ~xp.isnan(trial[0, 0])
        inverse = xp.where(done[None, None], inverse, trial)
        return count + 1, inverse, done | succeeded, definite | (succeeded & (count == 0))

    hopeless = ~xp.isfinite(a).all(axis=(0, 1))
    _, inverse, _, definite = while_loop(
        lambda state: ~state[2].all() & (state[0] < len(shifts)),
        shifted,
        (xp.asarray(0), a * np.nan, hopeless, hopeless & False),
    )
    return inverse, definite


def _escape(inverse: Array, size: Array, gradient: Array, free: Array, wanted: Array) -> Array:
    """An uphill direction of least curvature, by the power method, to leave a saddle."""
    xp = namespace(inverse)

    def power_step(_: Array, vector: Array) -> Array:
        vector = _times(inverse, vector * size)
        return vector / xp.sqrt((vector**2 * size).sum(axis=0, keepdims=True))

    # Counting only free coordinates makes this the same whatever padding lies between them.
    generic = xp.where(free, xp.cos(xp.cumsum(free, axis=0) * 1.0) / xp.sqrt(size), 0.0)
    escape = repeat(xp.where(wanted, _POWER_STEPS, 0), power_step, generic)
    return xp.where((escape * gradient).sum(axis=0, keepdims=True) < 0, -escape, escape)


def direction(
    gradient: Array, information: Array, free: Array, level: float, peers: np.ndarray, *safer: Array
) -> Direction:
    """The step in the `free` coordinates. Rescaling a coordinate only rescales it.

    A point where the information is not definite and the decrement is below `level` counts as a
    saddle or a ridge. Coordinates with the same label in `peers` share their units, and are
    damped alike. A `safer` matrix is like the information, but more often definite.
    """

    def solve(
        invert: Callable[..., Any], information: Array, gradient: Array, free: Array, *safer: Array
    ) -> Direction:
        xp = namespace(information)
        a, gradient = restrict(information, free), xp.where(free, gradient, 0.0)
        size = abs(diagonal(a))
        if len(set(peers.tolist())) < len(peers):
            alike = np.equal.outer(peers, peers).reshape(*a.shape[:2], *[1] * (a.ndim - 2))
            size = xp.where(alike & free[None], size[None], 0.0).max(axis=1)
        size = xp.where(size == 0, 1.0, size)
        inverse, definite = _definite_inverse(
            invert, a, size, restrict(safer[0], free) if safer else None
        )
        step = _times(inverse, gradient)
        decrement = abs((gradient * step).sum(axis=0))
        stationary = ~definite & (decrement < level)
        wanted = stationary.any()

        def escaping() -> tuple[Array, Array]:
            escape = _escape(inverse, size, gradient, free, wanted)
            weak = stationary[None] & (escape**2 * size > 1e-3)
            return xp.where(stationary[None], escape, step), weak

        step, weak = unless_skipped(wanted, escaping, (step, free & False))
        return Direction(step, decrement, definite, xp.where(free, diagonal(inverse), 0.0), weak)

    return with_inverter(solve, information, gradient, free, *safer)
