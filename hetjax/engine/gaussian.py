"""Every kind of information of a Gaussian likelihood, by autodiff of its two parts.

Such a likelihood is -(ld + q) / 2, with ld a log-determinant and q a quadratic form. Move the
covariance V along its tangent, so that it is linear in the step. Then, in the variance parameters,

    expected information = -Hessian(ld) / 2,        average information = Hessian(q) / 4.

Observed information is the Hessian of both along V's own curved path, and the exact average is
the mean of observed and expected.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.linalg import free_inverse, matmul
from hetjax.engine.objective import Expansion

_WEIGHTS = {"observed": (0.5, 0.5), "expected": (-0.5, 0.0), "average": (0.0, 0.25)}


class Parts(NamedTuple):
    """A Gaussian likelihood at one point.

    Attributes:
        logdet: ld, with every constant.
        quadratic: q.
        precision: The matrix of q in the location coefficients.
        location: Those coefficients, before any step in them.
    """

    logdet: Array
    quadratic: Array
    precision: Array
    location: Array


class Likelihood(NamedTuple):
    """A Gaussian likelihood around a point.

    Attributes:
        path: `path(step, nudge, straight)` gives the `Parts` after a step in all coordinates,
            location first. If `straight`, V moves along its tangent. Any `nudge` is added to the
            covariance matrices.
        matrices: Those matrices, from a step.
        size: The number of coordinates.
        integrated: Under REML, the location coefficients that are integrated out.
        in_turn: Whether to take one direction at a time, to save memory.
    """

    path: Callable[[Array, Any, bool], Parts]
    matrices: Callable[[Array], Any]
    size: int
    integrated: Any
    in_turn: bool


def _hessian(likelihood: Likelihood, kind: str) -> tuple[Parts, Array, Array]:
    """The parts, and the gradient and the variance parameters' rows of the Hessian of `kind`."""

    def total(step: Array) -> tuple[Array, Parts]:
        parts = likelihood.path(step, None, kind != "observed")
        first, *rest = (weight * parts[i] for i, weight in enumerate(_WEIGHTS[kind]) if weight)
        return sum(rest, first), parts

    origin = jnp.zeros(likelihood.size)
    slope, linear, parts = jax.linearize(jax.grad(total, has_aux=True), origin, has_aux=True)
    directions = np.eye(likelihood.size)[len(parts.location) :]
    rows = lax.map(linear, directions) if likelihood.in_turn else jax.vmap(linear)(directions)
    return parts, slope, rows


def _joined(precision: Array, cross: Any, own: Array) -> Array:
    return jnp.block([[precision, cross.T], [cross, (own + own.T) / 2]])


def expansion(
    likelihood: Likelihood, kinds: tuple[str, ...], stepping: bool
) -> tuple[Array, Expansion]:
    """The location coefficients, and the expansion with these `kinds` of information.

    When `stepping` by scoring, the matrix to step by also allows for the curvature of the
    covariance matrices in their coordinates. Without that it would vanish at a singular one.
    """
    needed = [("observed", "expected") if kind == "exact_average" else (kind,) for kind in kinds]
    passes = {kind: _hessian(likelihood, kind) for kind in dict.fromkeys(sum(needed, ()))}
    parts, origin = next(iter(passes.values()))[0], jnp.zeros(likelihood.size)
    count, scoring = len(parts.location), stepping and kinds[0] != "observed"

    def value(step: Array, nudge: Any) -> Array:
        parts = likelihood.path(step, nudge, "observed" not in passes)
        return -(parts.logdet + parts.quadratic) / 2

    if scoring or "observed" not in passes:
        zeros = jax.tree.map(jnp.zeros_like, likelihood.matrices(origin))
        gradient, pull = jax.grad(value, (0, 1))(origin, zeros)
    else:
        gradient = -passes["observed"][1]

    def variances(kind: str) -> Array:
        """The variance parameters' block. Under REML the location follows them."""
        cross, own = jnp.split(passes[kind][2], [count], axis=1)
        if likelihood.integrated is None or kind == "expected":
            return own
        inverse = free_inverse(2 * _WEIGHTS[kind][1] * parts.precision, likelihood.integrated)
        return own - matmul(matmul(cross, inverse), cross.T)

    information, apart = {}, np.zeros((likelihood.size - count, count))
    for kind, members in zip(kinds, needed, strict=True):
        if kind == "observed":
            information[kind] = _joined(parts.precision, *jnp.split(passes[kind][2], [count], 1))
        else:
            own = sum(variances(member) for member in members) / len(members)
            information[kind] = _joined(parts.precision, apart, jnp.asarray(own))
    if scoring:

        def paired(step: Array) -> Array:
            products = jax.tree.map(jnp.vdot, pull, likelihood.matrices(step))
            return sum(jax.tree.leaves(products), jnp.zeros(()))

        bend = jax.hessian(paired)(origin) / len(needed[0])
        information["step"] = information[kinds[0]] - bend
    return parts.location, Expansion(-(parts.logdet + parts.quadratic) / 2, gradient, information)
