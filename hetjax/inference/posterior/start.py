"""Initial values and the initial mass matrix (`Metric`) of the chains, from the fit."""

import bisect
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.covariance.unstructured import Semidefinite
from hetjax.engine.objective import Objective
from hetjax.engine.parameters.constraints import Reciprocal
from hetjax.engine.parameters.penalties import SmoothingVariances
from hetjax.engine.sampling.metric import Metric
from hetjax.engine.sampling.transform import Transform
from hetjax.inference.posterior.named_priors import CovarianceBlock
from hetjax.inference.problem import Fitted

_LARGE_NU = 30.0
_DISTANCES = np.arange(0, 80, 0.01).tolist()
_ALL_DENSE_UP_TO, _DENSE_UP_TO = 64, 256
"""The most coordinates for a metric that is dense in the latent values too, or in parameters."""


def _first_start(objective: Objective, x: Array, data: Any) -> Array:
    default = objective.starts(objective.prepare(data)).at(0)
    return objective.space.values(jnp.where(jnp.isnan(x), default, x))


def _value(objective: Objective, x: Array, data: Any) -> tuple[Array, Array]:
    return objective.value(x, objective.prepare(data)), objective.space.values(x)


def _drawn_in(fitted: Fitted, ran_off: np.ndarray) -> np.ndarray:
    """Values with each coordinate that `ran_off` brought back until the log-likelihood has fallen
    by about a half, in whatever units it has; or to its start, if it never falls."""
    problem, x = fitted.problem, fitted.optimum.x
    near = x.copy()
    for i in np.flatnonzero(ran_off):
        unit = np.sign(problem.space.start[i] - x[i]) * (np.arange(len(x)) == i)

        def fallen(distance: float, unit: np.ndarray = unit) -> bool:
            return not problem.run(_value, x + distance * unit)[0] > fitted.optimum.loglik - 0.5

        at = bisect.bisect(_DISTANCES, False, key=fallen)
        crossed = 0 < at < len(_DISTANCES)
        near[i] = x[i] + _DISTANCES[at - 1] * unit[i] if crossed else problem.space.start[i]
    return np.asarray(problem.run(_value, near)[1])


def inside(fitted: Fitted, squares: list[CovarianceBlock]) -> np.ndarray:
    """Flat values off every boundary: near the estimates, or the start of a fit that failed."""
    space, optimum = fitted.problem.space, fitted.optimum
    values, edge = optimum.values.copy(), optimum.stuck & ~space.held
    ran_off = edge & fitted.problem.objective.open_ended
    if fitted.converged and ran_off.any() and not fitted.problem.objective.knows_units:
        values = _drawn_in(fitted, ran_off)
    elif not fitted.converged or ran_off.any():
        first = fitted.problem.run(_first_start, space.start)
        values = np.where(ran_off | (not fitted.converged), first, values)
    tails = space.each(lambda constraint: isinstance(constraint, Reciprocal)) & ~space.held
    values = np.where(tails & ~(optimum.se < values), np.minimum(values, _LARGE_NU), values)
    usual = np.zeros(space.size)
    for constraint, part, entries in space.leaves():
        if isinstance(constraint, Semidefinite):
            usual[part.start + np.diagonal(entries)] = constraint.usual
        elif isinstance(constraint, SmoothingVariances):
            values[part] = np.where(space.held[part], values[part], values[part] + constraint.unit)
    for square in squares:
        if edge[square.variances + square.covariances].any():
            free = [i for i in square.variances if not space.held[i]]
            vanished = ~(values[free] > 1e-6 * usual[free])
            values[free] = np.where(vanished, usual[free] / 25, values[free])
            values[square.covariances] *= 0.8
    return np.where(space.estimable, values, 0.0)


def first_metric(
    fitted: Fitted, transform: Transform, values: np.ndarray, size: np.ndarray, latent: int
) -> Metric:
    """The fit's covariance in the transform's coordinates, as far as it has one."""
    se, at = fitted.optimum.se.copy(), np.array(transform.at, int)
    centre = transform.inverse(values)
    se[transform.outside(values)] = np.nan
    known = np.flatnonzero(se > 0) if len(at) <= _DENSE_UP_TO else np.zeros(0, int)
    spread = np.where(transform.linear, np.where(se > 0, se, size / 10)[at], 0.5)
    if len(at) > _DENSE_UP_TO:
        return Metric(np.zeros((0, 0)), np.append(spread, np.ones(latent)))
    root = np.diag(spread * ~np.isin(at, known))
    if len(known):
        correlations = fitted.optimum.vcov[np.ix_(known, known)] / np.outer(se[known], se[known])
        sizes, axes = np.linalg.eigh(correlations)
        steps = np.zeros((len(known), len(values)))
        steps[:, known] = 1e-4 * (axes * np.sqrt(np.maximum(sizes, 1e-14))).T * se[known]
        with np.errstate(all="ignore"):
            slopes = np.array([_change(transform, values + s, centre) for s in steps]).T / 1e-4
        lengths = np.maximum(np.linalg.norm(slopes, axis=1), 1.0)
        slopes /= np.where(transform.linear, 1.0, lengths)[:, None]
        root = np.hstack([root, slopes, np.diag(1e-7 * spread)])
    dense = np.asarray(np.linalg.qr(root.T, mode="r")).T
    if len(at) + latent > _ALL_DENSE_UP_TO:
        return Metric(dense, np.ones(latent))
    whole = np.eye(len(at) + latent)
    whole[: len(at), : len(at)] = dense
    return Metric(whole, np.zeros(0))


def _change(transform: Transform, values: np.ndarray, centre: np.ndarray) -> np.ndarray:
    try:
        return np.nan_to_num(transform.inverse(values) - centre, posinf=0, neginf=0)
    except np.linalg.LinAlgError:  # a step across the boundary
        return np.zeros_like(centre)
