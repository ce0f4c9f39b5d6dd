"""First-order solvers: any optax optimiser, held to Newton's test of convergence."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.derivatives.implicit import solve_without_hessian
from hetjax.engine.objective import Objective
from hetjax.engine.runtime import progress
from hetjax.engine.runtime.control_flow import select, while_loop
from hetjax.engine.solvers.evaluator import Evaluator
from hetjax.engine.solvers.newton import NOISE_TOLERANCE, Limits, Solution, free_coordinates, newton
from hetjax.engine.status import RUNNING, Status

_ROUND = 25
"""Steps between tests of convergence, which cost far more than a step."""

_HANDOVER = 1e-4
"""The Newton decrement g'H^-1 g, 0.01 standard errors, from which Newton's method takes over."""


class _State(NamedTuple):
    """The optimiser moves `u`, which is `x` in multiples of its `unit`."""

    u: Array
    optax_state: Any
    x: Array
    unit: Array
    value: Array
    status: Array
    steps: Array


def _first_state(objective: Objective, work: Any, start: Array, *, optimiser: Any) -> _State:
    unit = objective.units(start, work)
    numbers = jnp.asarray(jnp.nan), jnp.asarray(RUNNING), jnp.asarray(0)
    return _State(start / unit, optimiser.init(start / unit), start, unit, *numbers)


def _round(
    objective: Objective, work: Any, old: _State, held: Array, *, optimiser: Any, dense: bool
) -> _State:
    """Take `_ROUND` optimiser steps, and then test for convergence."""
    import optax

    optimiser, unit = optax.with_extra_args_support(optimiser), old.unit
    lower = objective.space.each(lambda constraint: constraint.lower)

    def position(u: Array) -> Array:
        return jnp.where(held, old.x, jnp.where(u * unit < lower, lower, u * unit))

    def loss(u: Array) -> Array:
        return -objective.value(position(u), work)

    def step(_: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        u, optax_state = carry
        value, gradient = jax.value_and_grad(loss)(u)
        immobile = ~free_coordinates(position(u), -gradient, held, lower)
        gradient = jnp.where(immobile, 0.0, gradient)
        update, optax_state = optimiser.update(
            gradient, optax_state, u, value=value, grad=gradient, value_fn=loss
        )
        # Halve a step until it lands where the objective is finite; drop it if it never does.
        length = lax.while_loop(
            lambda t: (t > 1e-12) & ~jnp.isfinite(loss(u + t * update)), lambda t: t / 2, 1.0
        )
        moved = position(u + length * update) / unit
        return jnp.where(length > 1e-12, moved, u), optax_state

    u, optax_state = lax.fori_loop(0, _ROUND, step, (old.u, old.optax_state))
    x = position(u)
    value, gradient = jax.value_and_grad(objective.value)(x, work)
    free = free_coordinates(x, gradient, held, lower)
    decrement = gradient @ solve_without_hessian(objective, x, work, free, gradient)
    close = (decrement >= 0) & (decrement < (_HANDOVER if dense else NOISE_TOLERANCE() / 100))
    status = jnp.where(jnp.all(u == old.u), Status.STALLED, RUNNING)
    status = jnp.where(close, Status.CONVERGED, status)
    status = jnp.where(jnp.isfinite(value), status, Status.NOT_FINITE)
    return _State(u, optax_state, x, unit, value, status, old.steps + _ROUND)


def climb(
    evaluator: Evaluator, optimiser: Any, start: Array, limits: Limits, budget: Any, dense: bool
) -> Solution:
    """Maximise with an optax optimiser, for at most about `budget` steps.

    The decrement comes from Hessian-vector products. If the Hessian is `dense`, that is, small
    enough to form, Newton steps take over at the very end, which also tells a maximum from a
    saddle, a ridge or a boundary. Otherwise the optimiser must go all the way itself.
    """

    def advance(state: _State) -> _State:
        state = evaluator.run(_round, state, limits.held, optimiser=optimiser, dense=dense)
        if evaluator.xp is np:
            progress.tick(float(state.value), _ROUND)
        return state

    xp, initial = evaluator.xp, evaluator.run(_first_state, start, optimiser=optimiser)
    end = while_loop(lambda s: (s.status == RUNNING) & (s.steps < budget), advance, initial)
    status = select(end.status == RUNNING, Status.ITERATION_LIMIT, end.status)
    needed = select(end.status == RUNNING, budget + 1, xp.minimum(end.steps, budget))
    if not dense:
        stuck = (end.x <= limits.lower) & ~limits.held
        return Solution(end.x, end.value, xp.full_like(end.x, np.nan), status, needed, stuck, {})
    arrived, kinds = status == Status.CONVERGED, ("observed",)
    last = newton(
        lambda x: evaluator.expand_for_step(x, kinds), kinds, end.x, limits, select(arrived, 100, 1)
    )
    return last._replace(status=select(arrived, last.status, status), evaluations=needed)
