"""Covariances of estimates, from observed, expected or sandwich information."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hetjax.engine.linalg import diagonal, free_inverse, matmul
from hetjax.engine.objective import Objective
from hetjax.engine.space import Space

KINDS = ("expected", "observed", "average", "exact_average", "sandwich")


def coordinate_covariance(
    objective: Objective,
    x: Array,
    work: Any,
    free: Array,
    kind: str,
    known: dict[str, Array],
) -> Array:
    """The covariance of the `free` coordinates, padded with zeros.

    The sandwich is J^-1 (sum of s s') J^-1, with J the observed information and s the scores of
    units or of clusters. It has no small-sample correction. `known` holds any information
    matrices already at hand.
    """
    bread = "observed" if kind == "sandwich" else kind
    information = known if bread in known else objective.expand(x, work, (bread,)).information
    matrix = information[bread]
    inverse = free_inverse(
        objective.for_errors(x, work, matrix) if kind == "observed" else matrix, free
    )
    if kind != "sandwich":
        return inverse
    scores = jnp.where(free[None, :], objective.scores(x, work), 0.0)
    clusters = objective.clusters(work)
    if clusters is not None:
        scores = jax.ops.segment_sum(scores, clusters, num_segments=len(scores))
    return matmul(matmul(inverse, scores.T @ scores), inverse)


def undetermined(objective: Objective, x: Array, work: Any, free: Array) -> Array:
    """`free`, less any values that a constraint determines."""
    determined = objective.determined(x, work)
    return free if determined is None else free & ~determined


def natural_covariance(
    space: Space, x: Array, covariance: Array, free: Array
) -> tuple[Array, Array]:
    """The covariance and standard errors of natural values; NaN for those that have none."""
    reported = space.reported(free)
    jacobian = jax.jacfwd(space.values)(x)
    vcov = matmul(matmul(jacobian, covariance), jacobian.T)
    se = jnp.sqrt(jnp.where(reported, diagonal(vcov), 1.0))
    return (
        jnp.where(reported[:, None] & reported[None, :], vcov, jnp.nan),
        jnp.where(reported, se, jnp.nan),
    )


def covariance_at(
    objective: Objective, x: Array, data: Any, free: Array, *, kind: str
) -> tuple[Array, Array, Array]:
    """`coordinate_covariance` and `natural_covariance` at an estimate."""
    work = objective.prepare(data)
    inner = coordinate_covariance(objective, x, work, free, kind, {})
    free = undetermined(objective, x, work, free)
    return inner, *natural_covariance(objective.space, x, inner, free)


def monte_carlo_error(objective: Objective, x: Array, data: Any, free: Array) -> Array:
    """The simulation error in standard errors from simulated information, by the jackknife."""
    batches = objective.simulated_information(x, objective.prepare(data))
    count = len(batches)

    def without(batch: Array) -> Array:
        inverse = free_inverse((jnp.sum(batches, axis=0) - batch) / (count - 1), free)
        return natural_covariance(objective.space, x, inverse, free)[1]

    return jnp.sqrt((count - 1) * jnp.var(jax.lax.map(without, batches), axis=0))
