"""Covariances of estimates, from observed, expected or sandwich information."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.capabilities import AdjustedErrors, Sandwich
from hetjax.engine.linalg.symmetric import diagonal, free_inverse, matmul
from hetjax.engine.objective import Objective
from hetjax.engine.parameters.penalties import has_smooths, smoothing
from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.control_flow import namespace
from hetjax.engine.solvers.evaluator import Evaluator, Natural, natural

KINDS = ("expected", "observed", "average", "exact_average", "sandwich", "unconditional")
_RIDGE = 1e-3


def _score_products(objective: Sandwich, work: Any, x: Array, free: Array) -> Array:
    scores = jnp.where(free[None, :], objective.scores(x, work), 0.0)
    clusters = objective.clusters(work)
    if clusters is not None:
        scores = jax.ops.segment_sum(scores, clusters, num_segments=len(scores))
    return scores.T @ scores


def _adjusted(objective: AdjustedErrors, work: Any, x: Array, observed: Array) -> Array:
    return objective.for_errors(x, work, observed)


def coordinate_covariance(
    evaluator: Evaluator,
    x: Array,
    free: Array,
    kind: str,
    known: dict[str, Array],
    ridge: Any = None,
) -> Array:
    """The covariance of the `free` coordinates, padded with zeros.

    The sandwich is J^-1 (sum of s s') J^-1, with J the observed information and s the scores of
    units or of clusters. It has no small-sample correction. `known` holds any information
    matrices already at hand. Coordinates on a `ridge` are given a little curvature, which leaves
    the covariance of any that it does not move. Smoothing variances count as known, except in
    "unconditional" information, which is otherwise the observed.
    """
    bread, space = (
        "observed" if kind in ("sandwich", "unconditional") else kind,
        evaluator.objective.space,
    )
    if has_smooths(space) and kind != "unconditional":
        free = free & ~smoothing(space)
    matrix = (known if bread in known else evaluator.expand(x, bread).information)[bread]
    if ridge is not None:
        size = abs(diagonal(matrix))
        matrix = matrix + np.eye(len(x)) * (ridge * (_RIDGE * size + (size == 0)))[None]
    if kind == "observed" and isinstance(evaluator.objective, AdjustedErrors):
        matrix = evaluator.run(_adjusted, x, matrix)
    inverse = free_inverse(matrix, free)
    if kind != "sandwich":
        return inverse
    return matmul(matmul(inverse, evaluator.run(_score_products, x, free)), inverse)


def natural_covariance(
    space: Space, natural: Natural, covariance: Array, free: Array
) -> tuple[Array, Array]:
    """The covariance and standard errors of natural values; NaN for those that have none."""
    xp, (_, jacobian, determined) = namespace(covariance), natural
    reported = space.reported(free if determined is None else free & ~determined)
    vcov = matmul(matmul(jacobian, covariance), jacobian.T)
    se = xp.sqrt(xp.where(reported, diagonal(vcov), 1.0))
    both = reported[:, None] & reported[None, :]
    return xp.where(both, vcov, np.nan), xp.where(reported, se, np.nan)


def monte_carlo_error(objective: Objective, x: Array, data: Any, free: Array) -> Array:
    """The simulation error in standard errors from simulated information, by the jackknife."""
    work = objective.prepare(data)
    batches, at = objective.simulated_information(x, work), natural(objective, work, x)
    count = len(batches)

    def without(batch: Array) -> Array:
        inverse = free_inverse((jnp.sum(batches, axis=0) - batch) / (count - 1), free)
        return natural_covariance(objective.space, at, inverse, free)[1]

    return jnp.sqrt((count - 1) * jnp.var(jax.lax.map(without, batches), axis=0))
