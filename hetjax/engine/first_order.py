"""Any optax optimiser in place of Newton's method, held to the same test of convergence."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hetjax.engine.implicit import solve_without_hessian
from hetjax.engine.newton import NOISE_TOLERANCE, Limits, Solution, free_coordinates, newton
from hetjax.engine.objective import Objective
from hetjax.engine.status import RUNNING, Status

_ROUND = 25
"""Steps between tests of convergence, which cost far more than a step."""

_HANDOVER = 1e-4
"""The decrement, 0.01 standard errors, from which Newton steps finish and verify the fit."""


class _State(NamedTuple):
    u: Array
    memory: Any
    value: Array
    status: Array
    steps: Array


def climb(
    objective: Objective,
    work: Any,
    optimiser: Any,
    start: Array,
    limits: Limits,
    budget: Any,
    dense: bool,
) -> Solution:
    """Maximise with an optax optimiser, for at most about `budget` steps.

    The decrement comes from Hessian-vector products. If the Hessian is `dense`, that is, small
    enough to form, Newton steps take over at the very end, which also tells a maximum from a
    saddle, a ridge or a boundary. Otherwise the optimiser must go all the way itself.
    """
    import optax

    optimiser = optax.with_extra_args_support(optimiser)
    unit = objective.units(start, work)

    def position(u: Array) -> Array:
        x = u * unit
        return jnp.where(limits.held, start, jnp.where(x < limits.lower, limits.lower, x))

    def loss(u: Array) -> Array:
        return -objective.value(position(u), work)

    def step(_: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        u, memory = carry
        value, gradient = jax.value_and_grad(loss)(u)
        pressed = ~free_coordinates(position(u), -gradient, limits)
        gradient = jnp.where(pressed, 0.0, gradient)
        update, memory = optimiser.update(
            gradient, memory, u, value=value, grad=gradient, value_fn=loss
        )
        # Halve a step until it lands where the objective is finite; drop it if it never does.
        length = lax.while_loop(
            lambda t: (t > 1e-12) & ~jnp.isfinite(loss(u + t * update)), lambda t: t / 2, 1.0
        )
        moved = position(u + length * update) / unit
        return jnp.where(length > 1e-12, moved, u), memory

    def run_round(old: _State) -> _State:
        u, memory = lax.fori_loop(0, _ROUND, step, (old.u, old.memory))
        x = position(u)
        value, gradient = jax.value_and_grad(objective.value)(x, work)
        free = free_coordinates(x, gradient, limits)
        decrement = gradient @ solve_without_hessian(objective, x, work, free, gradient)
        close = (decrement >= 0) & (decrement < (_HANDOVER if dense else NOISE_TOLERANCE() / 100))
        status = jnp.where(jnp.all(u == old.u), Status.STALLED, RUNNING)
        status = jnp.where(close, Status.CONVERGED, status)
        status = jnp.where(jnp.isfinite(value), status, Status.NOT_FINITE)
        return _State(u, memory, value, status, old.steps + _ROUND)

    u = start / unit
    initial = _State(
        u, optimiser.init(u), jnp.asarray(jnp.nan), jnp.asarray(RUNNING), jnp.asarray(0)
    )
    end = lax.while_loop(lambda s: (s.status == RUNNING) & (s.steps < budget), run_round, initial)
    x = position(end.u)
    status = jnp.where(end.status == RUNNING, Status.ITERATION_LIMIT, end.status)
    needed = jnp.where(end.status == RUNNING, budget + 1, jnp.minimum(end.steps, budget))
    if not dense:
        stuck = (x <= limits.lower) & ~limits.held
        return Solution(x, end.value, jnp.full_like(x, jnp.nan), status, needed, stuck, {})
    arrived, kinds = status == Status.CONVERGED, ("observed",)
    last = newton(
        lambda x: objective.foothold(x, work, kinds), kinds, x, limits, jnp.where(arrived, 100, 1)
    )
    return last._replace(status=jnp.where(arrived, last.status, status), evaluations=needed)
