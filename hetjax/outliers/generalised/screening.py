"""What a generalised model's null fit says of every row and group.

At the mode of its effects the model is like a weighted linear one. With W the rows' information
about their predictors, Z the design of the latent values and H their curvature, P = W - W Z H^-1
Z'W, less the same for the coefficients. A direction d then has the score e = d'l', of variance
a = d'P d, and t^2 = e^2 / a.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.derivatives import rowwise
from hetjax.engine.derivatives.rowwise import Pairs
from hetjax.engine.latent import row_effect
from hetjax.engine.latent.predictors import curvature
from hetjax.engine.latent.sparse import Vector
from hetjax.engine.linalg.symmetric import free_inverse
from hetjax.families.tails import full_nodes
from hetjax.inference.fitted_rows import location_information
from hetjax.interfaces.rows import Row, RowModel
from hetjax.models.mixed.generalised import BlockedData
from hetjax.models.mixed.joint_density import JointDensity
from hetjax.models.mixed.row_effects import features, in_location, is_bounded, variance_score
from hetjax.models.mixed.shifted import Shifted
from hetjax.outliers.generalised.directions import Shifts
from hetjax.outliers.generalised.likelihood import log_integral, mode_from, trial_of

_GRID = np.array([0.0, 0.35, 0.7, 1.4, 2 * row_effect.INFINITE])
"""The standard deviations tried for a row's effect, as multiples of the distance to its feature."""


class RowScreening(NamedTuple):
    """A value for each row.

    Attributes:
        residual: e, and `precision` is a.
        weight: The row's own information about its location.
        gain: About how far the log-likelihood can rise, with every parameter held.
        start: A finite variance near the best.
        endless: Whether an infinite one is better.
        score: If asked for, the log-likelihood's slope in the variance at zero.
        excess: If so, what the row's skewness and kurtosis add to the variance of that slope.
    """

    residual: Any
    precision: Any
    weight: Any
    gain: Any
    start: Any
    endless: Any
    score: Any
    excess: Any


class SharedScreening(NamedTuple):
    """The same for each unit's shared effects, where `precision` is a matrix. `weight` is d'W d."""

    residual: Any
    precision: Any
    weight: Any
    excess: Any


def _weights(joint: JointDensity, etas: list[Array], second: Pairs, active: list[int]) -> Pairs:
    """Expected information if the family has nodes for it, and else a positive diagonal. A row with
    an effect of its own keeps what that leaves."""
    if joint.model.density.nodes is None:
        weights = {(j, k): jnp.maximum(-w, 0.0) * (j == k) for (j, k), w in second.items()}
        weights[0, 0] = location_information(joint.model, etas, joint.rows)
    else:
        weights = joint.model.row_information(etas, joint.rows, active)
    weights = {pair: weights.get(pair, 0.0) + jnp.zeros_like(w) for pair, w in second.items()}
    if (slots := getattr(joint, "slots", None)) is None:
        return weights
    added = jnp.zeros_like(etas[0]).at[slots].set(joint.own[1] ** 2, mode="drop")  # type: ignore[attr-defined]
    return {pair: w / (1 + added * weights[0, 0]) for pair, w in weights.items()}


class _Working:
    """The linear model above. A vector has a row for each of the `active` predictors."""

    def __init__(self, joint: JointDensity, u: Vector, active: list[int]) -> None:
        self.joint, self.u, self.active, pattern = joint, u, active, joint.pattern
        _, first, second = joint.row_derivatives(u, active)
        self.slopes = jnp.stack([first[j] for j in active])
        self.weights = _weights(joint, joint.predictors(u), second, active)
        normal = replace(joint, tails=None)
        priors = [normal.prior_curvature(j, z) for j, z in enumerate(u)]

        def logdet(weights: Pairs) -> tuple[Array, Any]:
            matrix = pattern.plus(curvature(pattern, joint.designs, weights), priors)
            return jnp.sum((factored := pattern.factor(matrix)).logdet), factored

        # The slopes of log|H| in W are the blocks on the diagonal of Z H^-1 Z'.
        self.spreads, self.factored = jax.grad(logdet, has_aux=True)(self.weights)

    def weight(self, j: int, k: int) -> Array:
        return self.weights[min(j, k), max(j, k)]

    def weighted(self, vector: Array) -> Array:
        pairs = list(enumerate(self.active))
        return jnp.stack(
            [sum(self.weight(j, k) * vector[i] for i, k in pairs) for j in self.active]
        )

    def projected(self, vector: Array) -> Array:
        """P times a vector, with the coefficients taken as known."""

        def moves(u: Vector) -> Array:
            shifts = self.joint.shifts(u)
            return jnp.stack([shifts.get(j, jnp.zeros(vector.shape[1])) for j in self.active])

        (pull,) = jax.linear_transpose(moves, self.u)(self.weighted(vector))
        return self.weighted(vector - moves(self.joint.pattern.solve(self.factored, pull)))

    def diagonal(self) -> Array:
        """The diagonal of the same for the location."""
        parts = (self.weight(0, j) * self.weight(0, k) * c for (j, k), c in self.spreads.items())
        return jnp.asarray(self.weight(0, 0) - sum(parts))

    def placed(self, design: Array, targets: Any) -> Array:
        """Vectors from the rows of a `design`, each in its own predictor."""
        return design[:, None] * np.equal.outer(targets, self.active)[:, :, None]


def _coefficients(model: Shifted, work: BlockedData, linear: _Working) -> tuple[Array, Array]:
    """P X for the coefficients that are not latent values, and the inverse of X'P X."""
    parts, rows = model.regression.parts, len(model.layout.row_mask)
    own = [0, *sorted(set(model.trial) - {0})]
    places = np.concatenate([np.r_[parts[j]] for j in own])
    design = jnp.concatenate([work.blocks.designs[j] for j in own], axis=1)
    design = jnp.moveaxis(design, 0, 1).reshape(len(places), -1)[:, :rows]
    design = linear.placed(design, np.repeat(own, [len(np.r_[parts[j]]) for j in own]))
    projected = jax.vmap(linear.projected)(design)
    gram = jnp.einsum("pjn,qjn->pq", design, projected)
    gram += np.eye(len(places)) * 1e-13 * jnp.trace(gram)
    return projected, free_inverse(gram, model.searched[places])


def _excess(model: RowModel, etas: list[Array], rows: Row, weight: Array) -> Array:
    """The mean square of each row's `variance_score`, less that under a normal law."""
    if (nodes := full_nodes(model.density)) is None:
        return jnp.zeros_like(weight)

    def one(own: tuple[tuple[Array, ...], Row]) -> Array:
        ys, shares = nodes(model.arguments(*own))
        at = jax.vmap(lambda y: variance_score(model.row_loglik, own[0], {**own[1], "y": y}))
        return jnp.sum(jnp.where(shares > 0, shares * at(jnp.asarray(ys, float)) ** 2, 0.0))

    each = tuple(jnp.broadcast_to(eta, weight.shape) for eta in etas)
    return jnp.asarray(lax.map(one, (each, rows), batch_size=256) - weight**2 / 2)


def _gains(
    model: RowModel, etas: list[Array], rows: Row, spread: Array
) -> tuple[Array, Array, Array]:
    """`gain`, `start` and `endless`, from each row's own likelihood. The other rows put its
    location at `etas`, with the variance `spread`."""

    def one(etas: tuple[Array, ...], own: Any) -> tuple[Array, Array, Array]:
        row, where, spread = own
        loglik = in_location(model.row_loglik, etas, row)
        variances = _GRID**2 * ((where.centre - etas[0]) ** 2 + where.width**2)

        def at(variance: Array) -> Array:
            sd = jnp.sqrt(spread + variance)
            return row_effect.integrated(loglik, etas[0], sd, where, is_bounded(model))

        values = jax.vmap(at)(variances)
        top = jnp.max(values[1:-1])
        start = jnp.max(jnp.where(values[1:-1] == top, variances[1:-1], variances[1]))
        return jnp.maximum(top, values[-1]) - values[0], start, values[-1] > top

    return tuple(rowwise.per_row(one, etas, (rows, features(model, etas, rows), spread)))


def _screen(
    model: Shifted, data: Any, y: Array, x: Array, shifts: Shifts, columns: Any, scores: bool
) -> tuple[RowScreening | None, SharedScreening | None]:
    work, trial = model.prepare(model.with_response(data, y)), trial_of(shifts)
    joint = model.integrand(x, work, trial)
    end = mode_from(joint, None)
    linear = _Working(joint, end.point, sorted({0, *joint.active}))
    projected, inverse = _coefficients(model, work, linear)
    etas, weight = joint.predictors(end.point), linear.weight(0, 0)
    excess = _excess(joint.model, etas, joint.rows, weight) if scores else jnp.zeros_like(weight)
    safe = jnp.where(weight > 0, weight, 1.0)

    def of_unit(design: Array) -> SharedScreening:
        d = linear.placed(design, model.trial[: len(design)])
        through = inverse @ jnp.einsum("pjn,kjn->pk", projected, d)
        own = jax.vmap(linear.projected)(d) - jnp.einsum("pjn,pk->kjn", projected, through)
        sums = (jnp.sum(d * v, axis=(1, 2)) for v in (linear.slopes, jax.vmap(linear.weighted)(d)))
        residual, whole = sums
        more = jnp.sum(excess * (own[:, 0] / safe) ** 4, axis=1)
        return SharedScreening(residual, jnp.einsum("kjn,ljn->kl", d, own), whole, more)

    shared = None if columns is None else lax.map(of_unit, columns, batch_size=16)
    if not shifts.slots.shape[1]:
        return None, shared

    def with_slight(variances: Array) -> Array:
        # The last unit stands for no shift, and its rows must have their slopes like the rest.
        slots = shifts.slots.at[-1].set(-1).ravel()
        slight = trial._replace(slots=slots, slight=variances)
        return log_integral(model, model.integrand(x, work, slight), end)

    precision = linear.diagonal() - jnp.sum(projected[:, 0] * (inverse @ projected[:, 0]), axis=0)
    spread = jnp.maximum(1 / jnp.maximum(precision, 1e-8 * safe) - 1 / safe, 0.0)
    without = [etas[0] - spread * linear.slopes[0], *etas[1:]]
    gains = _gains(joint.model, without, joint.rows, spread)
    score = jax.grad(with_slight)(jnp.zeros_like(weight)) if scores else jnp.zeros_like(weight)
    more = excess * (precision / safe) ** 4
    return RowScreening(linear.slopes[0], precision, weight, *gains, score, more), shared


def _without_scores(*arguments: Any) -> Any:
    return _screen(*arguments[:-1], scores=False)  # type: ignore[misc]


def _with_scores(*arguments: Any) -> Any:
    return _screen(*arguments[:-1], scores=True)  # type: ignore[misc]


def screen(scores: bool) -> Callable[..., Any]:
    """A function for `Lanes`, of a response, the null model's coordinates and `Shifts`, and some
    units' shared `columns`. It gives the `RowScreening` and the `SharedScreening` that apply."""
    return _with_scores if scores else _without_scores
