"""Telling that a search has ended at a singular covariance matrix.

A pivot of its factor then vanishes. That is judged in the pivot's own standard errors, so no
choice of units matters, and a variance that is merely small is left alone.
"""

import jax.numpy as jnp
import numpy as np

from hetjax.engine.linalg import diagonal
from hetjax.engine.newton import Solution
from hetjax.engine.semidefinite import Semidefinite
from hetjax.engine.space import Space
from hetjax.engine.status import Status, is_converged

_VANISHED = 1e-9
"""A squared distance from zero, in standard errors."""

_VANISHING = 1e-5
"""The same for a search that closed in slowly, since the maximum is only just on the boundary."""


def settle(space: Space, end: Solution) -> Solution:
    """`end` with vanished pivots set to zero, and marked as stuck on a boundary."""
    matrices = [(c, part) for c, part, _ in space.leaves() if isinstance(c, Semidefinite)]
    if not matrices:
        return end
    governor, angle, block = (
        np.full(space.size, -1),
        np.zeros(space.size, bool),
        np.arange(space.size),
    )
    for constraint, part in matrices:
        own, angle[part] = constraint.folds()
        governor[part] = np.where(own >= 0, own + part.start, -1)
        for piece in constraint.blocks:
            block[part][piece.part] = part.start + piece.at

    flat, (information,) = end.status == Status.FLAT, end.information.values()
    distance = jnp.where(angle, jnp.cos(end.x), end.x) ** 2 * jnp.abs(diagonal(information))
    vanished = ~space.held & (distance < jnp.where(flat, _VANISHING, _VANISHED))
    idle = (governor >= 0) & vanished[governor] & ~space.held
    singular = jnp.any((block[:, None] == block[None, :]) & idle[None, :], axis=1)
    # A singular matrix can have many factors, so a ridge among them is no ridge of the model.
    settled = jnp.any(idle) & (is_converged(end.status) | (flat & jnp.all(singular | ~end.stuck)))
    return end._replace(
        x=jnp.where(settled & idle & vanished & ~angle, 0.0, end.x),
        status=jnp.where(settled, Status.BOUNDARY, end.status),
        stuck=jnp.where(settled, idle | (end.stuck & ~singular), end.stuck),
    )
