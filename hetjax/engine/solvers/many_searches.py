"""Many small searches at once by gradients alone: damped BFGS within bounds, driven from NumPy.

Each round evaluates only the searches that are still going, so none waits for the slowest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hetjax.engine.status import Status

_ROUNDS, _DONE, _GOOD_ENOUGH, _SHORTEST = 300, 1e-9, 1e-5, 1e-5

Evaluate = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From some searches' numbers and points to their values and gradients."""


class Box(NamedTuple):
    """By search and coordinate: bounds, which hold it if they are equal, and its longest step."""

    lower: np.ndarray
    upper: np.ndarray
    reach: np.ndarray


class Ends(NamedTuple):
    """Where each search ended, and what it had learnt of minus the Hessian."""

    z: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    status: np.ndarray


def vanished(ends: Ends) -> np.ndarray:
    """The coordinates that ended at zero, as far as the searches can tell."""
    return np.asarray(ends.z**2 * np.diagonal(ends.curvature, axis1=1, axis2=2) < 1e-6)


def definite(curvature: np.ndarray) -> np.ndarray:
    """A safely positive definite matrix like a square one, whatever its coordinates' units."""
    size = np.sqrt(np.abs(np.diagonal(curvature)))
    size = np.where(size > 1e-3 * size.max(initial=0.0), size, np.maximum(size, 1e-3))
    scaled = (curvature + curvature.T) / 2 / np.outer(size, size)
    roots, axes = np.linalg.eigh(scaled)
    return np.asarray((axes * np.maximum(np.abs(roots), 1e-3)) @ axes.T * np.outer(size, size))


def _steps(z: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, box: Box) -> np.ndarray:
    """Newton steps in the coordinates that no bound stops."""
    low, high = z <= box.lower, z >= box.upper
    free, step = ~((low & (gradient <= 0)) | (high & (gradient >= 0))), np.zeros_like(z)
    again: Any = np.ones(len(z), bool)
    while again.any():
        own = free[again]
        matrix = np.where(own[:, :, None] & own[:, None], curvature[again], np.eye(z.shape[1]))
        step[again] = np.linalg.solve(matrix, (gradient[again] * own)[..., None])[..., 0]
        blocked = free & ((low & (step < 0)) | (high & (step > 0)))
        free, again = free & ~blocked, blocked.any(axis=1)
    return step


def _updated(curvature: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """The BFGS update for a `fall` in the gradient, with Powell's damping."""
    expected = np.einsum("lij,lj->li", curvature, step)
    along, seen = (np.sum(step * each, axis=1, keepdims=True) for each in (expected, fall))
    share = np.where(seen < 0.2 * along, 0.8 * along / (along - seen), 1.0)
    fall, seen = share * fall + (1 - share) * expected, share * seen + (1 - share) * along
    gain, loss = fall / np.sqrt(seen), expected / np.sqrt(along)
    new = curvature + gain[:, :, None] * gain[:, None] - loss[:, :, None] * loss[:, None]
    new *= 1 + 1e-12 * np.eye(step.shape[1])
    return np.where(np.isfinite(new).all(axis=(1, 2), keepdims=True), new, curvature)


def maximise(
    evaluate: Evaluate,
    z: np.ndarray,
    curvature: np.ndarray,
    box: Box,
    hopeless: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> Ends:
    """Maximise from each row of `z`, with first guesses of the `curvature`.

    Args:
        evaluate: The objectives.
        z: The starts.
        curvature: Positive definite matrices.
        box: The limits.
        hopeless: Marks the searches that may stop early, given every value and a generous guess
            of how much more it could gain.
    """
    z, curvature, count = z.copy(), curvature.copy(), len(z)
    value, gradient = evaluate(np.arange(count), z)
    usable = np.isfinite(value) & np.isfinite(gradient).all(axis=1)
    status = np.where(usable, Status.ITERATION_LIMIT, Status.NOT_FINITE)
    at, length, hope = np.flatnonzero(usable), np.ones(count), np.zeros(count)
    with np.errstate(all="ignore"):
        for number in range(_ROUNDS):
            own = Box(*(limit[at] for limit in box))
            step = _steps(z[at], gradient[at], curvature[at], own)
            decrement, stalled = np.sum(step * gradient[at], axis=1), length[at] < _SHORTEST
            done = decrement < np.where(stalled, _GOOD_ENOUGH, _DONE)
            if hopeless is not None and number > 1:
                hope[at] = 4 * decrement + np.sqrt(decrement)
                done |= hopeless(value, hope)[at]
            status[at[stalled]], status[at[done]] = Status.STALLED, Status.CONVERGED
            going = ~(done | stalled)
            if not going.any():
                break
            # No step goes past the first bound that it meets.
            room = np.where(step > 0, own.upper - z[at], z[at] - own.lower)
            most = np.fmin.reduce(np.minimum(own.reach, room * (1 + 1e-12)) / np.abs(step), axis=1)
            step *= (length[at] * np.fmin(most, 1.0))[:, None]
            tried, at = np.clip(z[at] + step, own.lower, own.upper)[going], at[going]
            new, slope = evaluate(at, tried)
            step, finite = tried - z[at], np.isfinite(new) & np.isfinite(slope).all(axis=1)
            # Rounding error may hide a tiny gain, which the slopes still show.
            slight = (new > value[at] - 1e-7) & (np.sum((slope + gradient[at]) * step, 1) > 0)
            better = finite & ((new > value[at]) | slight)
            fall = np.where(box.lower[at] < box.upper[at], gradient[at] - slope, 0.0)
            fall += (box.lower[at] >= box.upper[at]) * np.einsum("lij,lj->li", curvature[at], step)
            won = at[better]
            curvature[won] = _updated(curvature[won], step[better], fall[better])
            z[won], value[won], gradient[won] = tried[better], new[better], slope[better]
            length[at] = np.where(better, np.minimum(4 * length[at], 1.0), length[at] / 4)
    return Ends(z, value, gradient, curvature, status)
