"""Latent values and functions of them: standard errors and draws, from their normal approximation.

With H the curvature at the mode u*, and V the covariance of the estimates x, a function g has

    var g = g_u' H^-1 g_u + d' V d,    d = g_x + g_u' du*/dx

No step forms a dense matrix over the latent values.
"""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.capabilities import Latent, LatentValues
from hetjax.engine.latent.mode import Joint, arbitrary, search
from hetjax.engine.latent.sparse import Vector
from hetjax.engine.objective import along_axes
from hetjax.engine.runtime.compiled import call, effort_for
from hetjax.engine.solvers.batch import chunks
from hetjax.errors import InputError
from hetjax.inference.intervals.functions import named_arrays
from hetjax.inference.problem import Fitted

Function = Callable[[Any, Array, Any, Any], Mapping[str, Array]]
"""`function(objective, x, latent, extra)` gives arrays by name."""

_FEW, _AT_ONCE = 64, 2**20


class Spread(NamedTuple):
    """An array's values at the mode, and the two parts of their variances."""

    estimate: Any
    conditional: Any
    estimation: Any


class _Approximation(NamedTuple):
    latent: Latent
    mode: Vector
    matrix: Any
    factored: Any
    tangents: Vector

    @classmethod
    def of(cls, objective: Any, x: Array, work: Any) -> "_Approximation":
        latent = objective.latent_values(x, work)
        if latent is None:
            raise InputError("This model has no latent values or random effects.")
        joint, pattern = latent.joint, latent.joint.pattern
        mode = search(joint, False, latent.start).point
        matrix = joint.local(mode)[2]
        factored = pattern.factor(matrix)
        push = jax.linearize(lambda x: objective.latent_values(x, work).joint.slope(mode), x)[1]
        tangents = along_axes(lambda step: pattern.solve(factored, push(step)), len(x), False)
        return cls(latent, mode, matrix, factored, tangents)


def _dot(a: Vector, b: Vector) -> Any:
    return sum(map(jnp.vdot, a, b))


def _by_solves(near: _Approximation, pull: Callable[[Array], Vector], count: int) -> Array:
    """Each g_u' H^-1 g_u, by a solve of its own."""
    pattern, size = near.latent.joint.pattern, sum(x.size for x in near.mode)

    def one(index: Array) -> Array:
        slope = pull((jnp.arange(count) == index).astype(float))
        return _dot(slope, pattern.solve(near.factored, slope))

    return jax.lax.map(one, jnp.arange(count), batch_size=max(min(_AT_ONCE // size, count), 1))


def _conditional(near: _Approximation, push: Callable[[Vector], Array], count: int) -> Array:
    """Each g_u' H^-1 g_u, for the linear map `push` from a change in u to that in g.

    It is the slope of log|H + sum t g_u g_u'| in its own t. That gives all at once, if each g reads
    only latent values that H links, so that the sum has the pattern of H.
    """
    joint: Joint = near.latent.joint
    pattern, transpose = joint.pattern, jax.linear_transpose(push, near.mode)

    def pull(weights: Array) -> Vector:
        return transpose(weights)[0]

    if count <= _FEW:
        return _by_solves(near, pull, count)

    def factored(t: Array) -> Any:
        added = pattern.probed(lambda v: pull(t * push(v)))
        return pattern.factor(jax.tree.map(jnp.add, near.matrix, added))

    variances = jax.grad(lambda t: jnp.sum(factored(t).logdet))(jnp.zeros(count))
    # The sum has that pattern if its factors solve a system in it.
    roots = tuple(map(jnp.sqrt, pattern.diagonal(near.matrix)))
    right = tuple(root * arbitrary(root) for root in roots)
    size = push(tuple(arbitrary(root) / root for root in roots)) ** 2 + abs(variances)
    t = arbitrary(size) / jnp.where(size > 0, size, 1.0)
    solution = pattern.solve(factored(t), right)
    back = pattern.solve(near.factored, tuple(map(jnp.subtract, right, pull(t * push(solution)))))
    gap = tuple(root * (a - b) for root, a, b in zip(roots, back, solution, strict=True))
    scaled = tuple(map(jnp.multiply, roots, solution))
    local = _dot(gap, gap) <= 1e-14 * _dot(scaled, scaled)
    return jax.lax.cond(local, lambda: variances, lambda: _by_solves(near, pull, count))


def _spreads(
    objective: Any, data: Any, x: Array, covariance: Array, extra: Any, *, wanted: Function
) -> OrderedDict[str, Spread]:
    work = objective.prepare(data)
    near = _Approximation.of(objective, x, work)

    def values(x: Array, u: Vector) -> OrderedDict[str, Array]:  # JAX would sort a plain dict
        arrays = wanted(objective, x, objective.latent_values(x, work).natural(u), extra)
        return OrderedDict((name, array.ravel()) for name, array in arrays.items())

    estimates, linear = jax.linearize(values, x, near.mode)
    spreads = OrderedDict[str, Spread]()
    for name, slopes in jax.vmap(linear)(jnp.eye(len(x)), near.tangents).items():

        def push(u: Vector, name: str = name) -> Array:
            return linear(jnp.zeros_like(x), u)[name]

        # A coordinate that is held, or on a boundary, has no variance and may have no slope.
        slopes = jnp.where(jnp.diagonal(covariance)[:, None] == 0, 0.0, slopes)
        estimation = jnp.sum(slopes * (covariance @ slopes), axis=0)
        conditional = jnp.maximum(_conditional(near, push, len(estimation)), 0.0)
        spreads[name] = Spread(estimates[name], conditional, jnp.maximum(estimation, 0.0))
    return spreads


def _draws(objective: Any, data: Any, x: Array, root: Array, seed: Array, index: Array) -> Any:
    work = objective.prepare(data)
    near = _Approximation.of(objective, x, work)
    colour = near.latent.joint.pattern.colouring(near.factored)
    centre, linear = jax.linearize(
        lambda x, u: objective.latent_values(x, work).natural(u), x, near.mode
    )

    def one(number: Array) -> Any:
        first, *keys = jax.random.split(
            jax.random.fold_in(jax.random.key(seed), number), 1 + len(near.mode)
        )
        step = root @ jax.random.normal(first, x.shape)
        noise = colour(tuple(map(jax.random.normal, keys, (u.shape for u in near.mode))))
        moved = (u + jnp.tensordot(step, t, 1) for u, t in zip(noise, near.tangents, strict=True))
        return jax.tree.map(jnp.add, centre, linear(step, tuple(moved)))

    return jax.vmap(one)(index)


def _arguments(fitted: Fitted) -> tuple[Any, Any, np.ndarray]:
    fitted.require_maximum("Inference on latent values")
    fitted.require_covariance("Inference on latent values")
    objective, data = fitted.problem.objective, fitted.problem.data
    if not isinstance(objective, LatentValues):
        raise InputError("This model has no latent values or random effects.")
    return objective, data, fitted.optimum.x


def spreads(fitted: Fitted, function: Function, extra: Any = None) -> dict[str, Spread]:
    """The `Spread` of each array that `function` gives, flattened."""
    objective, data, x = _arguments(fitted)
    effort = effort_for(data, 16 * len(x), objective.footprint)
    covariance = fitted.optimum.covariance
    return dict(
        call(_spreads, objective, data, x, covariance, extra, effort=effort, wanted=function)
    )


def _themselves(objective: Any, x: Array, u: Any, _: Any) -> dict[str, Array]:
    return named_arrays(u, "" if isinstance(u, dict) else "u")


def own_spreads(fitted: Fitted) -> dict[str, Spread]:
    """The `spreads` of the latent values themselves."""
    return dict(
        fitted.once(("latent", fitted.problem.settings), lambda: spreads(fitted, _themselves))
    )


def draws(fitted: Fitted, count: int, seed: int, estimated: bool) -> Any:
    """Draws of the latent values given the data; with the error in the parameters, if they count as
    `estimated`. Each depends on the seed and its own number alone."""
    objective, data, x = _arguments(fitted)
    free, root = fitted.free, np.zeros((len(x), len(x)))
    if estimated:
        spread = np.sqrt(np.diagonal(inner := fitted.optimum.covariance[np.ix_(free, free)]))
        sizes, axes = np.linalg.eigh(inner / np.outer(spread, spread))
        root[np.ix_(free, free)] = spread[:, None] * axes * np.sqrt(np.maximum(sizes, 0.0))
    pieces = [
        call(_draws, objective, data, x, root, seed, index, effort="large")
        for index in chunks(np.arange(count), 128)
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *pieces)
