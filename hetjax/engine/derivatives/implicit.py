"""Derivatives of a maximum with respect to whatever the objective depends on."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from hetjax.engine.linalg.symmetric import free_inverse
from hetjax.engine.objective import Expansion

_CG_STEPS = 5000


class Smooth(Protocol):
    """As much of an `Objective` as its maximum's derivatives need."""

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


def _tangent(
    primals: tuple[Smooth, Any], tangents: tuple[Any, Any], x: Array, free: Array, dense: bool
) -> Array:
    """The implicit function theorem: the gradient stays zero as the inputs move."""
    objective, work = primals
    push = jax.jvp(lambda o, w: jax.grad(o.value)(x, w), primals, tangents)[1]
    if not dense:
        return solve_without_hessian(objective, x, work, free, push)
    information = objective.expand(x, work, ("observed",)).information["observed"]
    return free_inverse(information, free) @ jnp.where(free, push, 0.0)


def at_maximum(
    report: Callable[[Any, Any, Array], Any],
    objective: Smooth,
    work: Any,
    found: tuple[Array, Any],
    free: Array,
    dense: bool = True,
) -> tuple[Array, Any]:
    """Give a maximum, found without derivatives, its derivatives of every order.

    The rule below calls the function that it differentiates, so the maximum inside the rule
    moves with the inputs too. That is what makes second and higher derivatives right.

    Args:
        report: `report(objective, work, x)` recomputes what the solver returned beside `x`.
            It is traced only under differentiation.
        objective: What was maximised.
        work: Its prepared data.
        found: The maximising `x`, and the value of `report` there.
        free: The coordinates in which the gradient is zero; the others stay put.
        dense: Whether the Hessian is small enough to form.

    Returns:
        `found`, unchanged in value.
    """

    @jax.custom_jvp
    def attach(objective: Smooth, work: Any, found: Any, free: Array) -> Any:
        return found

    @attach.defjvp
    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        x, reported = attach(*primals)
        dx = _tangent(primals[:2], tangents[:2], x, primals[3], dense)
        change = jax.jvp(report, (*primals[:2], x), (*tangents[:2], dx))[1]
        return (x, reported), (dx, change)

    return attach(objective, work, lax.stop_gradient(found), free)
