"""Fixed-point iteration for estimators, such as PQL, that remake their objective every round."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.derivatives.implicit import implicit
from hetjax.engine.linalg.symmetric import restrict
from hetjax.engine.runtime.control_flow import constant, namespace, select, while_any
from hetjax.engine.solvers.newton import Solution
from hetjax.engine.status import RUNNING, Status, is_converged

ROUNDS = 1000

Round = Callable[[Any, Any, Array, bool], Solution]
"""`(objective, work, x, twice)` maximises the objective that is made at `x`. With `twice`, only
two orders of its derivatives need be right. It is a pytree of whatever else it depends on."""


def alternate(step: Round, objective: Any, work: Any, start: Array, tolerance: float) -> Solution:
    """The last round's solution, once they have settled. Its `x` is differentiable to any order.

    Convergence is linear and may be slow, so a small move does not show it. The squared distance
    left, in standard errors, is taken as the last move squared over (1 - the ratio of two moves).
    """
    xp, fixed = namespace(start), constant((objective, work))

    def running(_: Array, state: tuple[Solution, Array]) -> Array:
        return state[0].status == RUNNING

    def again(count: Array, state: tuple[Solution, Array]) -> tuple[Solution, Array]:
        (before, last), end = state, step(fixed[0], fixed[1], state[0].x, True)
        move = end.x - before.x
        size = xp.abs(move @ end.information["observed"] @ move)
        arrived = (count > 0) & (size <= tolerance * (1 - xp.sqrt(size / xp.fmax(last, 1e-300))))
        status = select(count + 1 < ROUNDS, RUNNING, Status.ITERATION_LIMIT)
        status = select(arrived | ~is_converged(end.status), end.status, status)
        end = end._replace(
            x=select(xp.isfinite(end.x).all(), end.x, before.x),
            status=status,
            evaluations=xp.maximum(end.evaluations, before.evaluations),
        )
        return select(running(count, state), (end, size), state)

    first = Solution.at_start(constant(start), "observed")
    end = while_any(running, again, (first, xp.zeros(())))[0]
    if xp is np:
        return end

    def moved(inputs: Any, x: Array, others: tuple[Array, Round]) -> Array:
        return others[1](inputs[0], inputs[1], x, False).x - x

    def solve(inputs: Any, x: Array, others: tuple[Array, Round], vector: Array) -> Array:
        slope, free = jax.jacfwd(moved, 1)(inputs, x, others), others[0]
        return jnp.linalg.inv(restrict(-slope, free)) @ jnp.where(free, vector, 0.0)

    free = ~(objective.space.held | end.stuck)
    return end._replace(x=implicit(moved, solve, (objective, work), end.x, (free, step)))
