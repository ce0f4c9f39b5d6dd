"""Detecting a singular fit: a search that has ended at a singular covariance matrix.

A pivot of its factor then vanishes. That is judged in the pivot's own standard errors, so no
choice of units matters, and a variance that is merely small is left alone.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hetjax.engine.covariance.unstructured import Semidefinite
from hetjax.engine.linalg.symmetric import diagonal
from hetjax.engine.parameters.penalties import has_smooths, penalised, smoothing
from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.control_flow import namespace, select
from hetjax.engine.runtime.precision import Tolerance
from hetjax.engine.solvers.newton import Solution
from hetjax.engine.status import Status, is_converged

_STRAIGHT = 0.1

_VANISHED = Tolerance(1e-9, 1e-5)
"""The squared distance from zero, in standard errors, below which a pivot has vanished."""

_VANISHING = Tolerance(1e-5, 1e-3)
"""The same for a search that closed in slowly, since the maximum is only just on the boundary."""


class Folds(NamedTuple):
    """`Semidefinite.folds` for a whole space, and labels for each coordinate's block and for its
    row of a plain Cholesky factor."""

    governor: np.ndarray
    angle: np.ndarray
    block: np.ndarray
    row: np.ndarray


def folds(space: Space) -> Folds:
    """Where the covariance matrices of `space` become singular."""
    size = space.size
    result = Folds(np.full(size, -1), np.zeros(size, bool), np.arange(size), np.arange(size))
    for constraint, part, _ in space.leaves():
        if isinstance(constraint, Semidefinite):
            governor, result.angle[part] = constraint.folds()
            result.governor[part] = np.where(governor >= 0, governor + part.start, -1)
            for piece in constraint.blocks:
                result.block[part][piece.part] = part.start + piece.at
                if piece.form == "root":
                    first = np.repeat(piece.places[:, 0], range(1, piece.size + 1))
                    result.row[part][piece.part] = part.start + first
    return result


def pivots(space: Space) -> np.ndarray:
    """The coordinates at whose zero a covariance matrix is singular."""
    governor, angle, _, _ = folds(space)
    return np.asarray((governor == np.arange(space.size)) & ~angle)


def run_off(end: Solution, edge: Array, held: Array) -> Solution:
    """`end` as a maximum on a boundary, if it failed only in that the objective levels off along
    the `edge` coordinates."""
    (information,) = end.information.values()
    allowed = namespace(end.x).where(edge, 1.0, abs(diagonal(information))) * _VANISHING()
    level = (held | (end.gradient**2 <= allowed)).all()
    arrived = edge.any() & level & ((end.status == Status.FLAT) | (end.status == Status.STALLED))
    return end._replace(
        status=select(arrived, Status.BOUNDARY, end.status), stuck=end.stuck | (arrived & edge)
    )


def straightened(space: Space, end: Solution) -> Solution:
    """`end` as a maximum, if it is flat only where smooths have shrunk to straight lines. Where
    both variances of a tensor product vanish there is a corner, which can pass for a ridge."""
    if not has_smooths(space):
        return end
    straight = smoothing(space) & (abs(end.x) < _STRAIGHT)
    corner = (end.status == Status.FLAT) & straight.any()
    corner &= ~(end.stuck & ~straight & ~penalised(space)).any()
    return end._replace(
        status=select(corner, Status.CONVERGED, end.status), stuck=end.stuck & ~corner
    )


def settle(space: Space, end: Solution, held: Any = None) -> Solution:
    """`end` with vanished pivots set to zero, and marked as stuck on a boundary. What is `held`
    is by default as in `space`."""
    (governor, angle, block, _), held = folds(space), space.held if held is None else held
    if (governor < 0).all():
        return end
    xp, flat, (information,) = namespace(end.x), end.status == Status.FLAT, end.information.values()
    distance = xp.where(angle, xp.cos(end.x), end.x) ** 2 * abs(diagonal(information))
    vanished = ~held & (distance < select(flat, _VANISHING(), _VANISHED()))
    idle = (governor >= 0) & vanished[governor] & ~held
    singular = ((block[:, None] == block[None, :]) & idle[None, :]).any(axis=1)
    # A singular matrix can have many factors, so a ridge among them is no ridge of the model.
    settled = idle.any() & (is_converged(end.status) | (flat & (singular | ~end.stuck).all()))
    return end._replace(
        x=xp.where(settled & idle & vanished & ~angle, 0.0, end.x),
        status=select(settled, Status.BOUNDARY, end.status),
        stuck=select(settled, idle | (end.stuck & ~singular), end.stuck),
    )
