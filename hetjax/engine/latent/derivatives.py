"""The gradient and Hessian of an approximate integral, with no derivative taken through a solve.

The approximation is F(u, x) at the u where the joint density's slope g(u, x) is zero. Under the
multiplier v that makes F + v'g stationary in u, that sum has the same first two derivatives when u
only follows the mode's tangent.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hetjax.engine.latent.integration import Normal
from hetjax.engine.latent.mode import Joint, Peak
from hetjax.engine.latent.sparse import Vector
from hetjax.engine.objective import Expansion, along_axes


def _flat(vector: Vector) -> Array:
    return jnp.concatenate([part.ravel() for part in vector])


def expansion(
    integral: Callable[[Array, Normal], Array],
    joint_at: Callable[[Array], Joint],
    x: Array,
    peak: Peak,
    in_turn: bool = False,
) -> Expansion:
    """That of an `integral`, from the normal approximation to a joint density with this `peak`."""
    u, pattern = peak.point, joint_at(x).pattern

    def outer(u: Vector, x: Array) -> tuple[Array, Any]:
        normal = Normal.at(joint_at(x), u)
        return jnp.sum(integral(x, normal)), normal.factored

    def own(u: Vector, x: Array) -> tuple[Any, Any]:
        (value, factored), slopes = jax.value_and_grad(outer, (0, 1), has_aux=True)(u, x)
        return slopes, (value, factored)

    slopes, bend, (value, factored) = jax.linearize(own, u, x, has_aux=True)
    multiplier = pattern.solve(factored, slopes[0])

    def constraint(u: Vector, x: Array) -> Array:
        return jnp.sum(jax.jvp(joint_at(x).terms, (u,), (multiplier,))[1])

    more, more_bend = jax.linearize(jax.grad(constraint, (0, 1)), u, x)
    push = jax.linearize(lambda x: joint_at(x).slope(u), x)[1]

    def column(direction: Array) -> tuple[Array, Array, Array]:
        moved = pattern.solve(factored, push(direction))
        in_u, in_x = jax.tree.map(jnp.add, bend(moved, direction), more_bend(moved, direction))
        return _flat(moved), _flat(in_u), in_x

    tangents, in_u, in_x = along_axes(column, len(x), in_turn)
    hessian = in_x + in_u @ tangents.T
    return Expansion(value, slopes[1] + more[1], {"observed": -(hessian + hessian.T) / 2})
