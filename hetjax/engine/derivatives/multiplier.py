"""The gradient and Hessian of F(u*, x), where u* maximises f(u, x), by a Lagrange multiplier.

Take the multiplier v that makes F + v' df/du stationary in u. That sum has the same first two
derivatives as F(u*, x) when u only follows the tangent of u*. So no derivative passes through the
search for u*, or through a solve.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from hetjax.engine.objective import Expansion, along_axes


def through_maximum(
    outer: Callable[[Any, Array], tuple[Array, Any]],
    inner: Callable[[Any, Array], Array],
    slope: Callable[[Any, Array], Any],
    solve: Callable[[Any, Any], Any],
    u: Any,
    x: Array,
    in_turn: int,
    pulled: Callable[[Any, Array], Any] | None = None,
) -> tuple[Expansion, Array]:
    """The expansion in `x`, and the derivative of the flattened u* along each coordinate.

    Args:
        outer: F, and the curvature of f in u in the form that `solve` takes.
        inner: The terms of f.
        slope: Its gradient in u.
        solve: `solve(curvature, vector)` divides a vector like u by that curvature.
        u: u*, as a pytree.
        x: The point.
        in_turn: As in `along_axes`.
        pulled: Another `slope`, which then serves in place of `inner`.
    """

    def outer_slopes(u: Any, x: Array) -> tuple[Any, Any]:
        results, slopes = jax.value_and_grad(outer, (0, 1), has_aux=True)(u, x)
        return slopes, results

    slopes, bend, (value, curvature) = jax.linearize(outer_slopes, u, x, has_aux=True)
    multiplier = solve(curvature, slopes[0])

    def constraint(u: Any, x: Array) -> Array:
        if pulled is not None:
            return ravel_pytree(pulled(u, x))[0] @ ravel_pytree(multiplier)[0]
        return jnp.sum(jax.jvp(lambda u: inner(u, x), (u,), (multiplier,))[1])

    more, more_bend = jax.linearize(jax.grad(constraint, (0, 1)), u, x)
    push = jax.linearize(lambda x: slope(u, x), x)[1]

    def column(direction: Array) -> tuple[Array, Array, Array]:
        moved = solve(curvature, push(direction))
        in_u, in_x = jax.tree.map(jnp.add, bend(moved, direction), more_bend(moved, direction))
        return ravel_pytree(moved)[0], ravel_pytree(in_u)[0], in_x

    tangents, in_u, in_x = along_axes(column, len(x), in_turn)
    hessian = in_x + in_u @ tangents.T
    return Expansion(value, slopes[1] + more[1], {"observed": -(hessian + hessian.T) / 2}), tangents
