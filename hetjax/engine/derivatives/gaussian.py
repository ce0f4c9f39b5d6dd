"""Observed, expected and average information of a Gaussian likelihood, by autodiff.

Such a likelihood is -(ld + q) / 2, with ld a log-determinant and q a quadratic form. Move the
covariance V along its tangent, so that it is linear in the step. Then, in the variance parameters,

    expected information = -Hessian(ld) / 2,        average information = Hessian(q) / 4.

Observed information is the Hessian of both along V's own curved path, and the exact average is
the mean of observed and expected. Average information is due to Gilmour and others (1995).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.linalg.symmetric import free_inverse, matmul
from hetjax.engine.objective import Expansion

_WEIGHTS = {"observed": (0.5, 0.5), "expected": (-0.5, 0.0), "average": (0.0, 0.25)}
"""For each kind of information, the weights of the Hessians of ld and q."""


class Parts(NamedTuple):
    """The log-determinant and the quadratic form of a Gaussian likelihood at one point.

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


class Taylor(NamedTuple):
    """log det V and W'V^-1 W, as functions of a change in V.

    Attributes:
        gram: W'V^-1 W where there is no change.
        first: From a change to the two, to first order.
        second: From a change and a matrix M to the terms of second order in log det V, if its flag
            is set, plus tr(M W'V^-1 W).
    """

    gram: Array
    first: Callable[[Any], tuple[Array, Array]]
    second: Callable[[Any, Array, bool], Array]


class Likelihood(NamedTuple):
    """A Gaussian likelihood as a function of a step from one point, ready for autodiff.

    Attributes:
        path: `path(step, nudge, straight)` gives the `Parts` after a step in all coordinates,
            location first. If `straight`, V moves along its tangent. Any `nudge` is added to the
            covariance matrices.
        matrices: Those matrices, from a step.
        size: The number of coordinates.
        integrated: Under REML, the location coefficients that are integrated out.
        in_turn: Whether to take one direction at a time, to save memory.
    """

    path: Callable[[Array, Any, Any], Parts]
    matrices: Callable[[Array], Any]
    size: int
    integrated: Any
    in_turn: bool


class _Pass(NamedTuple):
    """One evaluation, with derivatives.

    Attributes:
        gradient: The gradient of the log-likelihood.
        in_matrices: Its gradient in the covariance matrices.
        rows: The variance parameters' rows of a Hessian.
        byproducts: Derivatives that later inference reuses; see `Expansion`.
    """

    parts: Parts
    gradient: Array
    in_matrices: Any
    rows: Array
    byproducts: dict[str, Array]


def _rows(likelihood: Likelihood, slope: Callable[[Array], tuple[Any, Any]]) -> tuple[Any, ...]:
    """`slope` at no step, its other results, and its Jacobian in the variance parameters."""
    value, linear, others = jax.linearize(slope, jnp.zeros(likelihood.size), has_aux=True)
    directions = np.eye(likelihood.size)[len(others[0].location) :]
    rows = lax.map(linear, directions) if likelihood.in_turn else jax.vmap(linear)(directions)
    return value, others, rows


def _of_both(likelihood: Likelihood, weights: Any, straight: Any) -> _Pass:
    """The Hessian of a weighted sum of the parts. The gradient is right if the weights are 1/2."""

    def total(step: Array) -> tuple[Array, tuple[Parts]]:
        parts = likelihood.path(step, None, straight)
        return weights[0] * parts.logdet + weights[1] * parts.quadratic, (parts,)

    def with_precision(step: Array) -> tuple[tuple[Array, Array], tuple[Parts]]:
        slope, (parts,) = jax.grad(total, has_aux=True)(step)
        return (slope, parts.precision), (parts,)

    (slope, _), (parts,), (rows, changes) = _rows(likelihood, with_precision)
    return _Pass(parts, -slope, None, rows, {"precision_slopes": changes})


def _of_kind(likelihood: Likelihood, kind: str) -> _Pass:
    """The pass for a `kind` of information. Unless that is "observed", it is the Hessian of a
    multiple of one part, along the tangent, and the other part costs nothing."""
    weights = _WEIGHTS[kind]
    if kind == "observed":
        return _of_both(likelihood, weights, False)
    which = int(weights[0] == 0)
    nudge = jax.tree.map(jnp.zeros_like, likelihood.matrices(jnp.zeros(likelihood.size)))

    def halves(step: Array, nudge: Any) -> tuple[tuple[Array, Array], Parts]:
        parts = likelihood.path(step, nudge, True)
        return (parts.logdet, parts.quadratic), parts

    def slope(step: Array) -> tuple[Array, Any]:
        _, linear, parts = jax.linearize(halves, step, nudge, has_aux=True)
        one = jax.linear_transpose(lambda *move: linear(*move)[which], step, nudge)
        both = jax.linear_transpose(lambda *move: jnp.add(*linear(*move)), step, nudge)
        return one(np.float64(weights[which]))[0], (parts, *both(np.float64(-0.5)))

    _, (parts, gradient, in_matrices), rows = _rows(likelihood, slope)
    return _Pass(parts, gradient, in_matrices, rows, {})


def _joined(precision: Array, cross: Any, variances: Array) -> Array:
    return jnp.block([[precision, cross.T], [cross, (variances + variances.T) / 2]])


def switched(likelihood: Likelihood, expected: Array) -> tuple[Array, Expansion]:
    """The expansion with `expected` or observed information, for `Switching.switched`."""
    weights = jnp.where(expected, np.array(_WEIGHTS["expected"]), np.array(_WEIGHTS["observed"]))
    parts, gradient, _, rows, byproducts = _of_both(likelihood, weights, expected)
    information = _joined(parts.precision, *jnp.split(rows, [len(parts.location)], axis=1))
    value = -(parts.logdet + parts.quadratic) / 2
    return parts.location, Expansion(value, gradient, {"switched": information}, byproducts)


def expansion(
    likelihood: Likelihood, kinds: tuple[str, ...], stepping: bool
) -> tuple[Array, Expansion]:
    """The location coefficients, and the expansion with these `kinds` of information.

    When `stepping` by scoring, the matrix to step by also allows for the curvature of the
    covariance matrices in their coordinates. Without that it would vanish at a singular one.
    """
    needed = [("observed", "expected") if kind == "exact_average" else (kind,) for kind in kinds]
    passes = {kind: _of_kind(likelihood, kind) for kind in dict.fromkeys(sum(needed, ()))}
    parts, gradient, in_matrices, _, byproducts = passes[needed[0][-1]]
    count = len(parts.location)

    def variances(kind: str) -> Array:
        """The variance parameters' block. Under REML the location follows them."""
        cross, block = jnp.split(passes[kind].rows, [count], axis=1)
        if likelihood.integrated is None or kind == "expected":
            return block
        inverse = free_inverse(2 * _WEIGHTS[kind][1] * parts.precision, likelihood.integrated)
        return block - matmul(matmul(cross, inverse), cross.T)

    information, apart = {}, np.zeros((likelihood.size - count, count))
    for kind, members in zip(kinds, needed, strict=True):
        if kind == "observed":
            information[kind] = _joined(parts.precision, *jnp.split(passes[kind].rows, [count], 1))
        else:
            block = sum(variances(member) for member in members) / len(members)
            information[kind] = _joined(parts.precision, apart, jnp.asarray(block))
    if stepping and kinds[0] != "observed":

        def paired(step: Array) -> Array:
            products = jax.tree.map(jnp.vdot, in_matrices, likelihood.matrices(step))
            return sum(jax.tree.leaves(products), jnp.zeros(()))

        curvature = jax.hessian(paired)(jnp.zeros(likelihood.size)) / len(needed[0])
        information["step"] = information[kinds[0]] - curvature
    value = -(parts.logdet + parts.quadratic) / 2
    return parts.location, Expansion(value, gradient, information, byproducts)
