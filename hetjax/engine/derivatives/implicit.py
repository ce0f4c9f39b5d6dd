"""Derivatives of the solution of an equation, such as a maximum, by the implicit function theorem.

If g(x, t) = 0 defines x, then dx = (-dg/dx)^-1 (dg/dt) dt. No search is differentiated.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from hetjax.engine.linalg.symmetric import free_inverse
from hetjax.engine.objective import Expansion

_CG_STEPS = 5000


class Smooth(Protocol):
    """The part of `Objective` that implicit differentiation of a maximum needs."""

    def value(self, x: Array, work: Any) -> Array: ...

    def expand(self, x: Array, work: Any, kinds: tuple[str, ...]) -> Expansion: ...


def solve_without_hessian(
    objective: Smooth, x: Array, work: Any, free: Array, vector: Array
) -> Array:
    """The observed information's inverse times `vector`, by conjugate gradients."""
    linear = jax.linearize(lambda x: jax.grad(objective.value)(x, work), x)[1]

    def product(v: Array) -> Array:
        return jnp.where(free, -linear(jnp.where(free, v, 0.0)), v)

    def solve(product: Callable[[Array], Array], vector: Array) -> Array:
        return jax.scipy.sparse.linalg.cg(product, vector, tol=1e-11, maxiter=_CG_STEPS)[0]

    return lax.custom_linear_solve(product, jnp.where(free, vector, 0.0), solve, symmetric=True)


def implicit(
    equation: Callable[[Any, Any, Any], Any],
    solve: Callable[[Any, Any, Any, Any], Any],
    inputs: Any,
    x: Any,
    others: Any,
) -> Any:
    """`x`, with its derivatives of every order in the `inputs`.

    The rule below calls the function that it differentiates, so the solution inside the rule moves
    with the inputs too. That is what makes second and higher derivatives right.

    Args:
        equation: `equation(inputs, x, others)` is g.
        solve: `solve(inputs, x, others, v)` is (-dg/dx)^-1 v.
        inputs: A pytree of all that g depends on smoothly.
        x: Where g is zero.
        others: Any more arrays that the two functions need. They get no derivatives.
    """

    @jax.custom_jvp
    def solution(inputs: Any, x: Any, others: Any) -> Any:
        return x

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        (inputs, _, others), x = primals, solution(*primals)
        tree: Any
        leaves, tree = jax.tree.flatten(inputs)
        changes = tree.flatten_up_to(tangents[0])
        moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

        def moved(*values: Array) -> Any:
            merged = dict(enumerate(leaves)) | dict(zip(moving, values, strict=True))
            return equation(tree.unflatten(merged.values()), x, others)

        change_in_g = jax.jvp(moved, [leaves[i] for i in moving], [changes[i] for i in moving])[1]
        return x, solve(inputs, x, others, change_in_g)

    solution.defjvp(rule, symbolic_zeros=True)
    return solution(inputs, lax.stop_gradient(x), others)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _already_computed(function: Callable[..., Any], arguments: tuple[Any, ...], value: Any) -> Any:
    """`function(*arguments)`, whose `value` is known, so that it is traced only for derivatives."""
    return value


@_already_computed.defjvp
def _(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    return _already_computed(function, *primals), jax.jvp(function, primals[0], tangents[0])[1]


def at_maximum(
    report: Callable[[Any, Any, Array], Any],
    objective: Smooth,
    work: Any,
    solution: tuple[Array, Any],
    free: Array,
    dense: bool = True,
) -> tuple[Array, Any]:
    """Give a maximum, found without derivatives, its derivatives of every order.

    Args:
        report: `report(objective, work, x)` recomputes what the solver returned beside `x`.
            It is traced only under differentiation.
        objective: What was maximised.
        work: Its prepared data.
        solution: The maximising `x`, and the value of `report` there.
        free: The coordinates in which the gradient is zero; the others stay put.
        dense: Whether the Hessian is small enough to form.

    Returns:
        `solution`, unchanged in value.
    """

    def gradient(inputs: tuple[Smooth, Any], x: Array, _: Array) -> Array:
        return jax.grad(inputs[0].value)(x, inputs[1])

    def solve(inputs: tuple[Smooth, Any], x: Array, free: Array, vector: Array) -> Array:
        objective, work = inputs
        if not dense:
            return solve_without_hessian(objective, x, work, free, vector)
        information = objective.expand(x, work, ("observed",)).information["observed"]
        return free_inverse(information, free) @ jnp.where(free, vector, 0.0)

    x = implicit(gradient, solve, (objective, work), solution[0], free)
    return x, _already_computed(report, (objective, work, x), lax.stop_gradient(solution[1]))
