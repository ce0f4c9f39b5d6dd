"""Starting values for a regression. Every choice is free of units and of row order."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.derivatives import rowwise
from hetjax.engine.linalg.symmetric import diagonal, free_inverse
from hetjax.engine.objective import Starts
from hetjax.engine.parameters import penalties
from hetjax.interfaces.degenerate import weighted_gram
from hetjax.interfaces.latent_effects import LatentEffects
from hetjax.interfaces.layout import level_variance
from hetjax.interfaces.rows import RowBlock, RowModel

_OVER_MEAN_DEVIATION = 1.25
"""A normal's sigma over its mean absolute deviation."""

_TAIL = 0.25
"""1 / nu for the outlier weights of a start, when nu has a formula."""

_LEVEL, _ROUNDS, _HEAVY_TAILED_ROUNDS, _ROBUST_ROUNDS, _SMOOTH_ROUNDS = 1, 2, 3, 6, 8


def _projector(model: RowModel, work: RowBlock, j: int, weight: Array) -> Callable[[Array], Array]:
    """Weighted least squares on predictor `j`'s design, keeping any coefficients given. Any
    smooths have their usual penalties."""
    start = model.space.start[model.parts[j]]
    free, given = jnp.isnan(start), jnp.where(jnp.isnan(start), 0.0, start)
    design = work.designs[j]
    gram = weighted_gram(weight, work.for_products(j))
    if penalties.has_smooths(model.space):
        gram += jnp.sum(weight) * jnp.diag(penalties.usual_penalties(model.space)[model.parts[j]])
    inverse = free_inverse(gram, free)

    def solve(target: Array) -> Array:
        cross = rowwise.over_blocks(lambda b: rowwise.moment(*b), (weight * target, design))
        return given + jnp.sum(inverse * (cross - jnp.sum(gram * given[None], 1))[None], 1)

    return solve


def _fitted(work: RowBlock, j: int, coefficients: Array) -> Array:
    return rowwise.each_block(lambda design: coefficients @ design, work.designs[j])


def _plain_start(model: RowModel, work: RowBlock, j: int) -> Array:
    """A start for predictor `j` that takes no account of the other parameters."""
    parameter, predictor = model.density.parameters[j], model.predictors[j]
    if predictor.design is None:
        value = np.full(1, np.nan if parameter.start is None else parameter.start)
        given = model.space.start[model.parts[j]]
        default = np.nan_to_num(parameter.constraint.inverse(value))
        default = default if parameter.guess is None else parameter.guess(work.rows)[None]
        return jnp.where(jnp.isnan(given), default, given)
    y, used, link = work.rows["y"], work.rows["used"].astype(float), predictor.link
    if parameter.guess is not None:
        target = link.forward(parameter.guess(work.rows))
    elif parameter.start is not None:
        target = link.forward(parameter.argument(parameter.start))
    elif j > 0:
        target = link.forward(jnp.zeros(())) if parameter.name == "sigma" else jnp.zeros(())
    elif model.density.fitting is not None:
        target = model.density.fitting(y, work.rows, 0.5)
    elif link.name == "identity":
        target = y
    else:
        target = link.forward((y + jnp.sum(used * y) / jnp.sum(used)) / 2)
        target = jnp.where(jnp.isfinite(target), target, 0.0)
    offset = work.rows.get("offset", 0.0) if j == 0 else 0.0
    return _projector(model, work, j, used)(target - offset)


def _location_and_scale(
    model: RowModel, work: RowBlock, others: dict[int, Array], trust: Array, rounds: Any
) -> dict[int, Array]:
    """Rounds of: least squares for the location, then its absolute residuals for the scale.

    Each is weighted by the scale before it, and by the family's outlier weights. The later rounds
    save about a third of the solver's steps, and most of its slowest cases. A lone round leaves
    the scale level.
    """
    scale = model.density.names.index("sigma")
    row, link = work.rows, model.predictors[scale].link
    y, used = row["y"] - row.get("offset", 0.0), row["used"].astype(float)
    half_log_weight = row.get("log_weight", 0.0) / 2
    fit_scale = _projector(model, work, scale, used)
    shape: dict[str, Any] = {
        model.density.names[j]: value[0] if model.predictors[j].design is None else _TAIL
        for j, value in others.items()
    }

    standard = {"mu": jnp.zeros(()), "sigma": jnp.zeros(())}

    def outlier_weight(distance: Array) -> Array:
        if model.density.outlier_weight is None:
            return jnp.ones_like(distance)
        return model.density.outlier_weight(distance, {**shape, **standard})

    def level(size: Array) -> Array:
        return jnp.log(_OVER_MEAN_DEVIATION * jnp.sum(trust * size) / jnp.sum(trust))

    def rough(distance: Array) -> Array:
        """A bounded change to each row's log sigma, given its absolute scaled residual."""
        ratio = _OVER_MEAN_DEVIATION * distance * jnp.sqrt(outlier_weight(distance))
        return jnp.minimum(ratio - 1, 3.0)

    def correction(distance: Array) -> Array:
        """The same by a Newton step, where the family allows."""
        if not model.density.symmetric_location_scale:
            return rough(distance)

        def logpdf(etas: tuple[Array, ...], z: Array) -> Array:
            return model.density.logpdf(z, {**shape, **standard, "sigma": etas[0]})

        _, first, second = rowwise.derivatives(logpdf, [jnp.zeros(())], distance.ravel(), [0])
        curvature = jnp.maximum(-jnp.sum(used.ravel() * second[0, 0]) / jnp.sum(used), 0.5)
        return jnp.minimum(first[0].reshape(distance.shape) / curvature, 8.0)

    def residual_size(location: Array) -> Array:
        return jnp.abs(y - _fitted(work, 0, location)) * jnp.exp(half_log_weight) + 1e-100

    def refine(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        location, coefficients = state
        log_sigma = link.inverse(_fitted(work, scale, coefficients)) if link.unit_free else pooled
        inverse = jnp.exp(-log_sigma)
        weight = precision * inverse**2 * outlier_weight(residual_size(location) * inverse)
        location = _projector(model, work, 0, weight)(y)
        size = residual_size(location)
        if not link.unit_free:
            return location, fit_scale(link.forward(level(size)))
        return location, fit_scale(link.forward(log_sigma + correction(size * inverse)))

    # The first round stands apart, since a whole batch shares its weights.
    location, precision = _projector(model, work, 0, trust)(y), trust * jnp.exp(2 * half_log_weight)
    size = residual_size(location)
    pooled = level(size)
    tilted = (rounds != _LEVEL) & link.unit_free  # under other links some sigma could be negative
    tilt = jnp.where(tilted, rough(size * jnp.exp(-pooled)), 0.0)
    first = location, fit_scale(link.forward(pooled + tilt))
    location, coefficients = lax.fori_loop(1, rounds, refine, first)
    return {0: location, scale: coefficients}


def _start(model: RowModel, work: RowBlock, trust: Array, rounds: Any) -> Array:
    parameters, scale = model.density.parameters, model.density.scale
    from_residuals = (
        scale is not None
        and model.predictors[0].link.name == "identity"
        and parameters[0].start is None
        and parameters[scale].start is None
    )
    plain = [j for j in range(len(parameters)) if not (from_residuals and j in (0, scale))]
    pieces = {j: _plain_start(model, work, j) for j in plain}
    if from_residuals:
        pieces |= _location_and_scale(model, work, pieces, trust, rounds)
    return rowwise.Designs([design[0] for design in work.designs], model.parts).join(pieces)


def location_start(model: Any, work: RowBlock, x: Array) -> Array:
    """Coefficients to go with the other parameters in `x`, by reweighted least squares."""
    density, row, outlier_weight = model.density, work.rows, model.density.outlier_weight
    if outlier_weight is None:
        return model.starts(work).at(0)[model.parts[0]]
    values = model.arguments(model.every_eta(x, work), row)
    precision, offset = row["used"] * jnp.exp(-2 * values["sigma"]), row.get("offset", 0.0)

    def refine(step: Array, location: Array) -> Array:
        mean = {density.names[0]: _fitted(work, 0, location) + offset}
        weight = jnp.where(step == 0, 1.0, outlier_weight(row["y"], {**values, **mean}))
        return _projector(model, work, 0, precision * weight)(row["y"] - offset)

    return lax.fori_loop(0, _ROBUST_ROUNDS, refine, x[model.parts[0]])


def _leverage_weights(model: RowModel, work: RowBlock) -> tuple[Array, Array]:
    """Weights that discount rows far out in the location design, and whether there are any.

    A cluster of such rows can drag least squares, and the t fit that starts there, to a poor
    local maximum. Repeated reweighting keeps the cluster from masking itself.
    """
    design, used = work.for_products(), work.rows["used"]
    width = jnp.sum(model.space.leaf("coef")[0].estimable)

    def concentrate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        weight = state[0]
        gram = weighted_gram(weight, design)
        inverse = free_inverse(gram / jnp.sum(weight), diagonal(gram) > 0)
        distance = used * rowwise.each_block(partial(rowwise.quadratic, inverse), design)
        return used * (1e-4 + 1 / (1 + (distance / (1.5 * width)) ** 4)), distance

    weight, distance = lax.fori_loop(0, 4, concentrate, (used.astype(float),) * 2)
    return weight, jnp.max(distance) > 8 * width + 6 * jnp.log(jnp.sum(used))


def regression_starts(model: RowModel, work: RowBlock) -> Starts:
    """A start from the residuals, and a second one that is more cautious.

    For a light-tailed family the second has a level scale, in case the first leaned towards a
    pole. For a heavy-tailed one it is robust. With nu estimated both are tried: the first works
    down from the normal fit, and the second up from nu = 3. Otherwise the second is for awkward
    designs, and for when the first fails. A skewed family takes each of them to both sides.
    """
    used = work.rows["used"].astype(float)
    tails = [j for j, parameter in enumerate(model.density.parameters) if parameter.reciprocal]
    if not tails or model.density.outlier_weight is None:
        rounds = _SMOOTH_ROUNDS if penalties.has_smooths(model.space) else _ROUNDS
        sloped = "X_scale" in (p.design for p in model.predictors)

        def light_tailed(number: Array) -> Array:
            start = _start(model, work, used, jnp.where(number == 0, rounds, _LEVEL))
            return penalties.with_usual_smoothness(model.space, start)

        return Starts(light_tailed, 1 + sloped)
    trust, awkward = _leverage_weights(model, work)
    estimated, mirrored = np.zeros((2, model.space.size), bool)
    for j, (predictor, part) in enumerate(zip(model.predictors, model.parts, strict=True)):
        estimated[part] = j in tails and predictor.design is None and not predictor.constant
        mirrored[part] = model.density.parameters[j].mirrored
    maybe, estimated = estimated.any(), estimated & ~model.space.held
    sides = 1 + int(mirrored.any())

    def at(number: Array) -> Array:
        plain = number < sides
        rounds = jnp.where(plain, _HEAVY_TAILED_ROUNDS, _ROBUST_ROUNDS)
        start = _start(model, work, jnp.where(plain, used, trust), rounds)
        start = penalties.with_usual_smoothness(model.space, start)
        start = jnp.where(mirrored & (number % 2 == 1), -start, start) if sides > 1 else start
        return jnp.where(estimated, jnp.where(plain, 0.0, 1 / 3), start)

    certain = jnp.where(estimated.any(), 2, 1 + awkward)
    warm_up = estimated | mirrored if maybe or sides > 1 else None
    return Starts(at, 2 * sides, certain * sides, warm_up)


def generalised_mixed_start(model: LatentEffects, work: RowBlock) -> Array:
    """A GLMM's start: the one without random effects, and effects sized for their predictor."""
    regression, used = model.regression, work.rows["used"].astype(float)
    fixed = _start(regression, work, used, _LEVEL)

    def size(j: int) -> Any:
        link, eta = model.predictors[j].link, _fitted(work, j, fixed[regression.parts[j]])
        if link.unit_free or model.density.discrete:
            return 0.3 if j else 0.8
        around = work.rows["y"] - work.rows.get("offset", 0.0) - eta if j == 0 else eta / 4
        return 0.7 * jnp.sqrt(jnp.sum(used * around**2) / jnp.sum(used)) + 1e-100

    pieces = [fixed]
    for f, (constraint, _) in enumerate(model.varcomps):
        sizes = jnp.array([size(j) / model.targets[f].count(j) ** 0.5 for j in model.targets[f]])
        among = level_variance(model.layout.roots[f])
        pieces.append(constraint.near(jnp.diag(sizes / among**0.5)))
    start = jnp.concatenate([*pieces, jnp.full(len(model.tail_places), _TAIL / 2)])
    return penalties.with_usual_smoothness(model.space, start)
