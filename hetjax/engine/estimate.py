"""From an objective and data to estimates, standard errors and a status, as one pure function."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from hetjax.engine.first_order import climb
from hetjax.engine.implicit import at_maximum
from hetjax.engine.information import coordinate_covariance, natural_covariance, undetermined
from hetjax.engine.looping import while_any
from hetjax.engine.newton import Limits, Solution, newton
from hetjax.engine.objective import Objective
from hetjax.engine.precision import Tolerance
from hetjax.engine.singular import folds, run_off, settle
from hetjax.engine.status import Status, is_converged

HESSIAN_UP_TO = 4000
"""With more parameters than this no Hessian is formed, and there are no standard errors."""

STEPS_BY = {
    "newton": "observed",
    "fisher": "expected",
    "average": "average",
    "exact_average": "exact_average",
}
"""The information that each named solver steps by."""

_TIE = Tolerance(1e-7, 1e-3)


@dataclass(frozen=True)
class Settings:
    """How to estimate.

    Attributes:
        solver: A key of `STEPS_BY`, or an optax optimiser.
        information: What standard errors come from.
    """

    solver: Any
    information: str

    @property
    def budget(self) -> int:
        """The most steps in one run of the solver."""
        if self.solver == "newton":
            return 300
        return 2000 if isinstance(self.solver, str) else 20_000


class Optimum(NamedTuple):
    """The result of `estimate`. See `Space` for `x` and `values`, `Solution` for `stuck` and
    `stages`.

    Attributes:
        covariance: That of `x`, with zeros where held or stuck; None if too large to form.
        vcov: That of `values`, likewise, but NaN wherever `se` is.
        se: NaN for a parameter that was held or is stuck, and throughout a failed fit.
        evaluations: The most that any one run of the solver used.
    """

    x: Any
    values: Any
    loglik: Any
    covariance: Any
    vcov: Any
    se: Any
    status: Any
    stuck: Any
    evaluations: Any
    stages: Any


def _kinds(objective: Objective, settings: Settings) -> tuple[str, ...]:
    """The information to step by, then that for standard errors if it comes nearly free."""
    steps = STEPS_BY[settings.solver] if isinstance(settings.solver, str) else "observed"
    errors, cheap = settings.information, objective.expected_route in ("direct", "switched")
    if settings.solver == "newton" and errors == "expected" and cheap:
        return steps, errors
    return (steps,)


def _blank(size: int, kind: str) -> Solution:
    return Solution(
        jnp.zeros(size),
        jnp.asarray(jnp.nan),
        jnp.zeros(size),
        jnp.asarray(Status.NOT_FINITE.value),
        jnp.asarray(0),
        jnp.zeros(size, bool),
        {kind: jnp.zeros((size, size))} if size <= HESSIAN_UP_TO else {},
    )


def _switched_run(
    objective: Objective, work: Any, start: Array, limits: Limits, budget: Any
) -> Solution:
    """Newton's method, then one more pass through the same code for expected information."""

    def phase(which: Array, before: Solution) -> Solution:
        last = which == 1
        expand = partial(objective.switched, work=work, expected=last)
        end = newton(expand, ("switched",), before.x, limits, jnp.where(last, 1, budget))
        kept = lax.cond(last, lambda: before, lambda: settle(objective.space, end))
        return kept._replace(information=end.information)

    end = lax.fori_loop(0, 2, phase, _blank(len(start), "switched")._replace(x=start))
    return end._replace(information={"expected": end.information["switched"]})


def _run(
    objective: Objective, work: Any, start: Array, held: Array, settings: Settings, budget: Any
) -> Solution:
    space = objective.space
    limits = Limits(
        held,
        space.each(lambda constraint: constraint.lower),
        objective.reach(work),
        objective.open_ended,
        folds(space).governor == np.arange(space.size),
        folds(space).row,
        objective.noisy,
    )
    kinds = _kinds(objective, settings)
    if len(kinds) == 2 and objective.expected_route == "switched":
        end = _switched_run(objective, work, start, limits, budget)
    elif isinstance(settings.solver, str):
        end = newton(lambda x: objective.foothold(x, work, kinds), kinds, start, limits, budget)
        end = settle(space, end)
    else:
        dense = space.size <= HESSIAN_UP_TO
        end = climb(objective, work, settings.solver, start, limits, budget, dense)
        end = settle(space, end) if dense else end
    edge = objective.vanished(end.x, work)
    end = end if edge is None else run_off(end, edge & ~held, held)
    pole = objective.collapsed(end.x, work, ~is_converged(end.status))
    status, apart = jnp.where(pole, Status.UNBOUNDED, end.status), objective.separated(end.x, work)
    status = status if apart is None else jnp.where(apart, Status.SEPARATION, status)
    return end._replace(status=status)


def _search(objective: Objective, work: Any, settings: Settings, budget: Any) -> Solution:
    """Search from each start and keep the highest maximum, or failing that the first failure.

    Starts and warm-ups are loops around one call of the solver, which so compiles once.
    """
    space, starts = objective.space, objective.starts(work)
    blank = _blank(space.size, _kinds(objective, settings)[-1])

    def attempt(number: Any, budget: Any) -> Solution:
        start = jnp.where(jnp.isnan(space.start), starts.at(number), space.start)
        if starts.warm_up is None:
            return _run(objective, work, start, jnp.asarray(space.held), settings, budget)

        def phase(which: Array, before: Solution) -> Solution:
            held = space.held | jnp.where(which == 0, jnp.asarray(starts.warm_up), False)
            end = _run(objective, work, before.x, held, settings, budget)
            return end._replace(evaluations=jnp.maximum(end.evaluations, before.evaluations))

        return lax.fori_loop(0, 2, phase, blank._replace(x=start))

    def wanted(number: Array, best: Solution) -> Array:
        # A fit cut short by a reduced budget will be run again, so it need go no further now.
        postponed = (best.evaluations > budget) & (budget < settings.budget)
        needed = (number < starts.certain) | ~is_converged(best.status)
        return needed & ~postponed & (number < starts.total)

    def keep_best(number: Array, best: Solution) -> Solution:
        end = attempt(number, jnp.where(wanted(number, best), budget, 0))
        higher = ~is_converged(best.status) | (end.value > best.value + _TIE())
        better = (number == 0) | (is_converged(end.status) & higher & wanted(number, best))
        chosen = lax.cond(better, lambda: end, lambda: best)
        return chosen._replace(evaluations=jnp.maximum(best.evaluations, end.evaluations))

    if starts.total == 1:
        return attempt(0, budget)
    return while_any(wanted, keep_best, blank)


def maximum(
    settings: Settings, budget: Any, objective: Objective, work: Any, most: int | None = None
) -> Solution:
    """The highest maximum found in `budget` steps a run, or `most`. Differentiable to any order."""
    budget = budget if most is None else jnp.minimum(budget, most)
    end = _search(*lax.stop_gradient((objective, work)), settings, budget)
    free, kinds = ~(objective.space.held | end.stuck), tuple(end.information)

    def report(objective: Objective, work: Any, x: Array) -> tuple[Array, dict[str, Array]]:
        value, _, information = objective.expand(x, work, kinds)
        return value, information

    found, dense = (end.x, (end.value, end.information)), objective.space.size <= HESSIAN_UP_TO
    x, (value, information) = at_maximum(report, objective, work, found, free, dense)
    return end._replace(x=x, value=value, information=information)


def estimate(objective: Objective, data: Any, budget: Any, *, settings: Settings) -> Optimum:
    """Maximise `objective`. Pure, and differentiable to any order in `data`."""
    space, work = objective.space, objective.prepare(data)
    end = objective.solution(work, Partial(partial(maximum, settings), budget))
    x, free = end.x, ~(space.held | end.stuck)
    inner, vcov, se = None, None, jnp.full(space.size, np.nan)
    if space.size <= HESSIAN_UP_TO:
        inner = coordinate_covariance(
            objective, x, work, free, settings.information, end.information
        )
        free = undetermined(objective, x, work, free & is_converged(end.status))
        vcov, se = natural_covariance(space, x, inner, free)
    verdict = end.status, end.stuck, end.evaluations
    return Optimum(x, space.values(x), end.value, inner, vcov, se, *verdict, end.stages)
