"""Derivatives in any mode and of any order, for a function of a few numbers that allows only one.

An adaptive ODE solver loops until it is done, which JAX cannot differentiate in reverse; or it
brings a reverse rule of its own, which rules out forward mode. Such rules are set aside here, every
derivative is taken forward, and reverse mode then sees only a small Jacobian.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from hetjax.engine.runtime import internals
from hetjax.engine.runtime.cost import inner_jaxprs


def _inner(equation: Any) -> list[tuple[Any, list[Any]]]:
    """The jaxprs that an equation calls, with their constants."""
    return [internals.opened(j) for value in equation.params.values() for j in inner_jaxprs(value)]


def _is_one_way(jaxpr: Any) -> bool:
    return any(
        each.primitive.name.startswith(("while", "custom_vjp"))
        or any(_is_one_way(inner) for inner, _ in _inner(each))
        for each in jaxpr.eqns
    )


def _without_rules(value: Any) -> Any:
    """A jaxpr, or any other parameter of an equation, with no reverse rules of its own."""
    if isinstance(value, tuple) and any(hasattr(each, "eqns") for each in value):
        return tuple(map(_without_rules, value))
    if not hasattr(value, "eqns"):
        return value
    jaxpr, equations = internals.opened(value)[0], []
    for equation in jaxpr.eqns:
        params = {name: _without_rules(each) for name, each in equation.params.items()}
        plain = equation.replace(params=params)
        if equation.primitive.name.startswith("custom_vjp"):
            inner = _inner(plain)[0]
            called = jax.jit(lambda *args, inner=inner: internals.evaluate(*inner, *args))
            (plain,) = internals.trace(called, *(v.aval for v in equation.invars))[0].eqns
        equations.append(plain.replace(invars=equation.invars, outvars=equation.outvars))
    made = jaxpr.replace(eqns=equations)
    return made if jaxpr is value else value.replace(jaxpr=made)


def _forward(function: Callable[..., Array]) -> Callable[..., Array]:
    """A function from vectors to a vector, whose rule takes its whole Jacobian forward."""

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        moving = [j for j, each in enumerate(tangents) if not isinstance(each, SymbolicZero)]
        step = jnp.hstack([tangents[j] for j in moving])

        def with_slopes(*args: Array) -> Array:
            slopes, value = jax.jacfwd(lambda *a: (function(*a),) * 2, moving, has_aux=True)(*args)
            return jnp.column_stack([value, *slopes]).ravel()

        both = _forward(with_slopes)(*primals).reshape(-1, 1 + len(step))
        return both[:, 0], both[:, 1:] @ step

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def differentiable(function: Callable[..., Array], *like: Any) -> Callable[..., Array]:
    """A `function` from vectors shaped `like` these to a vector, that any transformation takes."""
    jaxpr, constants = internals.trace(function, *like)
    if not _is_one_way(jaxpr):
        return function
    jaxpr = _without_rules(jaxpr)
    return _forward(lambda *args: internals.evaluate(jaxpr, constants, *args)[0])
