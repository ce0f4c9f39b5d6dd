"""Where a mixed model's search starts: moment estimates, free of units and of row order."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.blocked.crossproducts import add_up, take
from hetjax.engine.blocked.eliminate import inner
from hetjax.engine.blocked.solve import shrink
from hetjax.engine.linalg import diagonal, free_inverse
from hetjax.engine.objective import Starts
from hetjax.models.autoregressive import Decay

if TYPE_CHECKING:
    from hetjax.models.mixed import Mixed, Work

_LOOSE = 10.0
"""The variance ratio of the ridge regression within each level."""

_GUESS = 0.3
"""The variance ratio for effects that do not belong to independent groups."""

_LEAST = 0.1
"""The least that a variance starts from, beside the sampling variance of a level's effect."""


def _within_levels(
    design: Array, codes: Array, levels: int, residual: Array, ridge: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Fit each level its own effects.

    Returns:
        The residuals left, the degrees of freedom used, the effects' sum of squares, its part
        that is noise per unit of residual variance, and how many levels each effect is seen in.
    """
    width = len(design)
    sums = add_up(design[:, None] * jnp.concatenate([design, residual[None]])[None], codes, levels)
    inverse = shrink(sums[:, :width], ridge * np.eye(width))[1]
    both = inner(inverse, sums)
    smoother, effects = both[:, :width], both[:, width]
    seen = jnp.sum(smoother**2, axis=(0, 2))
    return (
        residual - jnp.sum(design * take(effects, codes), axis=0),
        jnp.sum(2 * diagonal(jnp.sum(smoother, axis=2)) - seen),
        jnp.sum(effects[:, None] * effects[None], axis=2),
        jnp.sum(inner(smoother, inverse), axis=2),
        seen,
    )


def _floored_root(matrix: Array, floor: Array, mask: np.ndarray) -> Array:
    """A Cholesky factor within `mask`, with every squared pivot at least its `floor`."""
    columns = []
    for j in range(len(matrix)):
        pivot = jnp.sqrt(jnp.maximum(matrix[j, j], floor[j]))
        room = jnp.sqrt(jnp.maximum(diagonal(matrix), floor))
        below = jnp.where(mask[:, j], jnp.clip(matrix[:, j] / pivot, -room, room), 0.0)
        columns.append(jnp.where(np.arange(len(matrix)) == j, pivot, below))
        matrix -= columns[-1][:, None] * columns[-1][None, :]
    return jnp.stack(columns, axis=1)


def _rho(model: "Mixed", residual: Array) -> Array:
    """From the residuals of neighbouring rows, whose gap is taken to be the median."""
    constraint, gap = model.space.leaf("rho")[0], model.layout.gap
    linked = gap[1:] > 0
    products = jnp.sum(linked * residual[1:] * residual[:-1])
    phi = 2 * products / jnp.sum(linked * (residual[1:] ** 2 + residual[:-1] ** 2))
    if isinstance(constraint, Decay):
        phi = jnp.clip(phi, 0.2, 0.9)
        return jnp.log(phi / (1 - phi))
    usual = jnp.nanmedian(jnp.where(gap > 0, gap, jnp.nan))
    phi = jnp.clip(phi, jnp.where(usual == 1, -0.9, 0.2), 0.9)
    return constraint.coordinates(jnp.sign(phi) * jnp.abs(phi) ** (1 / usual))


def mixed_starts(model: "Mixed", work: "Work") -> Starts:
    """Take each factor's effects out of the residuals in turn, the coarsest first."""
    layout, residual, count = model.layout, work.rows.dense[-1], jnp.sum(work.used)
    weight, spent, moments = jnp.sum(work.weight) / count, jnp.zeros(()), {}
    for j in layout.coarsest_first:
        residual, used, *moments[j] = _within_levels(
            work.designs[j], layout.codes[j][0], layout.levels[j], residual, _LOOSE / weight
        )
        spent += used
    variance = jnp.sum(residual**2) / jnp.maximum(count - spent, count / 200)

    target = model.link.forward(jnp.log(variance) / 2)
    if model.level:
        scale = target / work.scale[0]
    else:
        design, estimable = (
            work.scale * work.used[None],
            model.space.leaf("scale_coef")[0].estimable,
        )
        scale = free_inverse(design @ design.T, estimable) @ jnp.sum(design, axis=1) * target
    pieces = [work.centre, scale]
    for j, (constraint, _) in enumerate(model.varcomps):
        if j in moments:
            squares, noise, seen = moments[j]
            matrix = (squares - variance * noise) / jnp.sqrt(seen[:, None] * seen[None, :])
            floor = _LEAST * variance * diagonal(noise) / seen
            lower = _floored_root(matrix, floor, np.tril(constraint.entries() >= 0))
        else:
            root = layout.roots[j]
            size = weight * (1.0 if root is None else jnp.sum(root**2) / len(root))
            lower = jnp.sqrt(_GUESS * variance / size) * np.eye(constraint.order)
        pieces.append(lower[constraint.positions])
    if layout.gap is not None:
        pieces.append(_rho(model, residual)[None])
    start = jnp.concatenate(pieces)
    return Starts(lambda _: start)
