"""Starting values for a linear mixed model: moment estimates, free of units and of row order."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.blocked.crossproducts import add_up, take
from hetjax.engine.blocked.eliminate import inner
from hetjax.engine.blocked.solve import shrink
from hetjax.engine.covariance.dense_blocks import DenseBlocks
from hetjax.engine.linalg.symmetric import diagonal, free_inverse
from hetjax.engine.linalg.triangular import cholesky
from hetjax.engine.objective import Starts
from hetjax.engine.parameters.penalties import with_usual_smoothness
from hetjax.interfaces.layout import level_variance
from hetjax.interfaces.linear import LinearGaussian, WeightedData

_LOOSE = 10.0
"""The variance ratio of the ridge regression within each level."""

_GUESS = 0.3
"""The variance ratio for effects that do not belong to independent groups."""

_LEAST = 0.1
"""The least that a variance starts from, beside the sampling variance of a level's effect."""

_OTHER_RATIOS = (3.0, 0.003)


def _level_sums(model: LinearGaussian, work: WeightedData, j: int, residual: Array) -> Array:
    """Each level's cross-products of its design, with itself and then with the residuals."""
    design, layout = work.designs[j], model.layout
    if work.sums is not None and len(model.factors) == 1 and layout.plan.chain:
        return jnp.concatenate([work.sums.chain[:, : len(design)], work.sums.chain[:, -1:]], axis=1)
    products = design[:, None] * jnp.concatenate([design, residual[None]])[None]
    return add_up(products, layout.codes[j][0], layout.levels[j])


def _floored_root(matrix: Array, floor: Array, mask: np.ndarray) -> Array:
    """A Cholesky factor within `mask`, with every squared pivot at least its `floor`."""

    def column(j: int, rest: Array) -> Array:
        room = jnp.sqrt(jnp.maximum(diagonal(rest), floor))
        below = jnp.where(mask[:, j], jnp.clip(rest[:, j] / room[j], -room, room), 0.0)
        return jnp.where(np.arange(len(rest)) == j, room[j], below)

    return cholesky(matrix, column)


def _within_levels(model: LinearGaussian, work: WeightedData, ridge: Array) -> tuple[Any, ...]:
    """Take each factor's effects out of the residuals, coarsest first, by ridge regressions.

    It gives the residuals, their variance, and by factor: the effects' sum of squares and products;
    the part of that which is noise, per unit of residual variance; and about how many levels each
    effect is seen in.
    """
    residual, count = work.rows.dense[-1], jnp.sum(work.row_mask)
    squares, df, fits = jnp.sum(residual**2), count, {}
    least = 1e-14 * squares
    for j in model.layout.coarsest_first:
        sums, width = _level_sums(model, work, j, residual), len(work.designs[j])
        inverse = shrink(sums[:, :width], ridge * np.eye(width))[1]
        both = inner(inverse, sums)
        smoother, effects = both[:, :width], both[:, width]
        seen, noise = jnp.sum(smoother**2, axis=(0, 2)), jnp.sum(inner(smoother, inverse), axis=2)
        fits[j] = jnp.sum(effects[:, None] * effects[None], axis=2), noise, seen
        residual -= jnp.sum(work.designs[j] * take(effects, model.layout.codes[j][0]), axis=0)
        squares -= jnp.sum(effects * (sums[:, width] + effects / ridge))
        df -= jnp.sum(2 * diagonal(jnp.sum(smoother, axis=2)) - seen)
    return residual, jnp.maximum(squares, least) / jnp.maximum(df, count / 200), fits


def _fitted_scale(
    model: LinearGaussian, design: Array, scale: Array, residual: Array
) -> tuple[Array, Array]:
    """A few scoring steps for the scale of independent residuals; and those, divided by it."""
    estimable = model.space.leaf("scale_coef")[0].estimable
    solver = free_inverse(design @ design.T, estimable) @ design

    def standard(scale: Array) -> Array:
        return residual * jnp.exp(-model.link.inverse(scale @ design))

    def step(_: Array, scale: Array) -> Array:
        change = solver @ model.link.forward((standard(scale) ** 2 - 1) / 2)
        return scale + change / jnp.maximum(jnp.max(abs(change @ design)), 1.0)

    scale = lax.fori_loop(0, 6, step, scale)
    return scale, standard(scale)


def moment_starts(model: LinearGaussian, work: WeightedData) -> Starts:
    """Moment estimates; and for thin data, two more starts."""
    layout, weight = model.layout, jnp.sum(work.weight) / jnp.sum(work.row_mask)
    residual, variance, fits = _within_levels(model, work, _LOOSE / weight)

    target = model.link.forward(jnp.log(variance) / 2)
    if model.constant_scale:
        scale = target / work.scale[0]
    else:
        design = work.scale * work.row_mask[None]
        estimable = model.space.leaf("scale_coef")[0].estimable
        scale = free_inverse(design @ design.T, estimable) @ jnp.sum(design, axis=1) * target
        if isinstance(work.whitening, DenseBlocks) and model.link.unit_free:
            scale, residual = _fitted_scale(model, design, scale, residual)
    pieces = [work.centre, scale]
    for j, (constraint, _) in enumerate(model.varcomps):
        if j in fits:
            squares, noise, seen = fits[j]
            matrix = (squares - variance * noise) / jnp.sqrt(seen[:, None] * seen[None, :])
            floor = _LEAST * variance * diagonal(noise) / seen
            mask = np.zeros(matrix.shape, bool)
            mask[constraint.positions] = True
            if layout.covariances[j] is None:
                lower = _floored_root(matrix, floor, mask)
            else:
                lower = jnp.diag(jnp.sqrt(jnp.maximum(diagonal(matrix), floor)))
        else:
            size = weight * level_variance(layout.roots[j])
            lower = jnp.sqrt(_GUESS * variance / size) * np.eye(constraint.order)
        pieces.append(constraint.near(lower))
    if work.whitening is not None:
        pieces.append(work.whitening.start(model.space, residual))
    start = with_usual_smoothness(model.space, jnp.concatenate(pieces))
    if layout.thin is None:
        return Starts(lambda _: start)

    # So few levels can give several maxima: try large variances as well, and small ones.
    total = jnp.sum(work.rows.dense[-1] ** 2) / jnp.sum(work.weight)
    others = []
    for k, ratio in enumerate(_OTHER_RATIOS):
        if work.whitening is not None and work.whitening.has_other_starts:
            pieces[-1] = work.whitening.other_starts(model.space)[k]
        for j, (constraint, _) in enumerate(model.varcomps):
            pieces[2 + j] = constraint.near(jnp.sqrt(ratio * total) * np.eye(constraint.order))
        others.append(with_usual_smoothness(model.space, jnp.concatenate(pieces)))
    starts = jnp.stack([start, *others])
    count = jnp.where(layout.thin, len(starts), 1)
    return Starts(lambda number: starts[number], count, count)
