"""Maximising an objective: estimates, standard errors and a convergence status.

`estimate` is one pure function, for batches and for users' own transformations.
`estimate_stepwise` runs the same search in Python, around the objective's compiled derivatives.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from hetjax.engine.capabilities import Staged
from hetjax.engine.derivatives.implicit import at_maximum
from hetjax.engine.linalg.symmetric import diagonal
from hetjax.engine.objective import Objective
from hetjax.engine.parameters.penalties import has_smooths, precisions, smoothing
from hetjax.engine.runtime import progress
from hetjax.engine.runtime.blas_threads import one_blas_thread
from hetjax.engine.runtime.control_flow import namespace, repeat, select, while_any
from hetjax.engine.runtime.precision import Tolerance
from hetjax.engine.solvers.compiled_evaluator import CompiledEvaluator
from hetjax.engine.solvers.evaluator import HESSIAN_UP_TO, Evaluator
from hetjax.engine.solvers.first_order import climb
from hetjax.engine.solvers.newton import Limits, Solution, newton
from hetjax.engine.solvers.singular import folds, run_off, settle, straightened
from hetjax.engine.solvers.standard_errors import coordinate_covariance, natural_covariance
from hetjax.engine.status import Status, is_converged

STEPS_BY = {
    "newton": "observed",
    "fisher": "expected",
    "average": "average",
    "exact_average": "exact_average",
}
"""The information that each named solver steps by."""

_MIDDLING = 2**14, 2**19
"""With so many numbers a fit has matrices for which BLAS would start threads, in vain."""

_TIE = Tolerance(1e-7, 1e-3)


@dataclass(frozen=True)
class Settings:
    """The solver, and the kind of standard errors.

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
        covariance: The covariance of `x`, zero where held or stuck; None if too large to form.
        vcov: The same for `values`, but NaN wherever `se` is.
        se: NaN for a parameter that was held or is stuck, and in a failed fit for all but those
            that are `Objective.standing`.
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


def _kinds(evaluator: Evaluator, settings: Settings) -> tuple[str, ...]:
    if not isinstance(settings.solver, str):
        return ("observed",)
    return evaluator.kinds(STEPS_BY[settings.solver], settings.information)


def _blank(xp: Any, size: int, kind: str) -> Solution:
    return Solution(
        xp.zeros(size),
        xp.asarray(np.nan),
        xp.zeros(size),
        xp.asarray(Status.NOT_FINITE.value),
        xp.asarray(0),
        xp.zeros(size, bool),
        {kind: xp.zeros((size, size))} if size <= HESSIAN_UP_TO else {},
    )


def _switched_run(objective: Any, work: Any, start: Array, limits: Limits, budget: Any) -> Solution:
    """Newton's method, then one more pass through the same traced code for expected information."""

    def phase(which: Array, before: Solution) -> Solution:
        last = which == 1
        expand = partial(objective.switched, work=work, expected=last)
        end = newton(expand, ("switched",), before.x, limits, select(last, 1, budget))
        kept = lax.cond(last, lambda: before, lambda: settle(objective.space, end))
        return kept._replace(information=end.information)

    end = repeat(2, phase, _blank(jnp, len(start), "switched")._replace(x=start))
    return end._replace(information={"expected": end.information["switched"]})


def _newton(
    evaluator: Evaluator, kinds: tuple[str, ...], start: Array, limits: Limits, budget: Any
) -> Solution:
    """Newton's method. Its last step can still change the penalty of a nearly straight smooth, so
    that part of the information is added only afterwards."""
    space, kind = evaluator.objective.space, kinds[-1]
    if not has_smooths(space):
        return newton(lambda x: evaluator.expand_for_step(x, kinds), kinds, start, limits, budget)

    def penalty(x: Array) -> Array:
        return evaluator.xp.diag(precisions(space, x))

    def expand(x: Array) -> Any:
        x, expansion = evaluator.expand_for_step(x, kinds)
        own = expansion.information
        own = {"step": own[kinds[0]], **own, kind: own[kind] - penalty(x)}
        return x, expansion._replace(information=own)

    end = newton(expand, kinds, start, limits, budget)
    return end._replace(information={kind: end.information[kind] + penalty(end.x)})


def _run(
    evaluator: Evaluator, start: Array, limits: Limits, settings: Settings, budget: Any
) -> Solution:
    objective, kinds = evaluator.objective, _kinds(evaluator, settings)
    if len(kinds) == 2 and objective.expected_route == "switched":
        end: Solution = evaluator.run(_switched_run, start, limits, budget)
    elif isinstance(settings.solver, str):
        start = evaluator.nearer(start, limits)
        end = _newton(evaluator, kinds, start, limits, budget)
        end = settle(objective.space, end)
    else:
        dense = objective.space.size <= HESSIAN_UP_TO
        end = climb(evaluator, settings.solver, start, limits, budget, dense)
        end = settle(objective.space, end) if dense else end
    end = straightened(objective.space, end)
    edge, collapsed, apart = evaluator.faults(end.x)
    end = end if edge is None else run_off(end, edge & ~limits.held, limits.held)
    pole = select(is_converged(end.status), collapsed[0], collapsed[1])
    status = select(pole, Status.UNBOUNDED, end.status)
    return end._replace(
        status=status if apart is None else select(apart, Status.SEPARATION, status)
    )


def search_limits(evaluator: Evaluator) -> Limits:
    """The held coordinates, bounds and step limits of a search for the objective's maximum."""
    objective = evaluator.objective
    space, fold = objective.space, folds(objective.space)
    return Limits(
        evaluator.xp.asarray(space.held),
        space.each(lambda constraint: constraint.lower),
        evaluator.reach(),
        objective.open_ended,
        (fold.governor == np.arange(space.size)) | smoothing(space),
        fold.row,
        objective.noisy,
        objective.stochastic,
    )


def _nudged(end: Solution, limits: Limits) -> Array:
    """A point a few standard errors from where a search ended, in no special direction."""
    xp, (information,) = namespace(end.x), end.information.values()
    size = abs(diagonal(information))
    step = xp.minimum(
        3 / xp.sqrt(xp.where(size > 0, size, np.inf)), xp.minimum(limits.reach, 1 + abs(end.x))
    )
    return xp.where(limits.held, end.x, end.x + step * np.cos(np.arange(1, len(size) + 1) ** 2))


def _search(evaluator: Evaluator, settings: Settings, budget: Any) -> Solution:
    """Search from each start and keep the highest maximum, or failing that the first failure.

    A user's own start may be symmetric, and lead to a saddle that is flat to second order. A search
    that ends flat is then tried once more from nearby. Starts and warm-ups are loops around one
    call of the solver, which so is traced once.
    """
    xp, space = evaluator.xp, evaluator.objective.space
    starts, limits = evaluator.starts(), search_limits(evaluator)
    blank = _blank(xp, space.size, _kinds(evaluator, settings)[-1])

    nudging = not evaluator.objective.knows_units and space.size <= HESSIAN_UP_TO

    def attempt(number: Any, budget: Any, best: Solution) -> Solution:
        start = xp.where(xp.isnan(space.start), starts.at(number), space.start)
        start = select(number == 0, start, _nudged(best, limits)) if nudging else start
        if starts.warm_up is None:
            return _run(evaluator, start, limits, settings, budget)
        phases = select((starts.warm_up & ~limits.held).any(), 2, 1)

        def phase(which: Array, before: Solution) -> Solution:
            held = limits.held | (starts.warm_up & (which + 1 < phases))
            end = _run(evaluator, before.x, limits._replace(held=held), settings, budget)
            return end._replace(evaluations=xp.maximum(end.evaluations, before.evaluations))

        return repeat(phases, phase, blank._replace(x=start))

    def wanted(number: Array, best: Solution) -> Array:
        # A fit cut short by a reduced budget will be run again, so it need go no further now.
        postponed = (best.evaluations > budget) & (budget < settings.budget)
        needed = (number < starts.certain) | ~is_converged(best.status)
        total = starts.total + (nudging & (best.status == Status.FLAT))
        return needed & ~postponed & (number < total)

    def keep_best(number: Array, best: Solution) -> Solution:
        end = attempt(number, select(wanted(number, best), budget, 0), best)
        higher = (~is_converged(best.status) & (not nudging)) | (end.value > best.value + _TIE())
        better = (number == 0) | (is_converged(end.status) & higher & wanted(number, best))
        chosen: Solution = select(better, end, best)
        return chosen._replace(evaluations=xp.maximum(best.evaluations, end.evaluations))

    if not isinstance(starts.total, Array) and starts.total == 1 and not nudging:
        return attempt(0, budget, blank)
    return while_any(wanted, keep_best, blank)


def maximum(
    settings: Settings, budget: Any, objective: Objective, work: Any, most: int | None = None
) -> Solution:
    """The highest maximum found in `budget` steps a run, or `most`. Differentiable to any order."""
    budget = budget if most is None else jnp.minimum(budget, most)
    end = _search(Evaluator(*lax.stop_gradient((objective, work))), settings, budget)
    free, kinds = ~(objective.space.held | end.stuck), tuple(end.information)

    def report(objective: Objective, work: Any, x: Array) -> tuple[Array, dict[str, Array]]:
        expansion = objective.expand(x, work, kinds)
        return expansion.value, expansion.information

    solution, dense = (end.x, (end.value, end.information)), objective.space.size <= HESSIAN_UP_TO
    x, (value, information) = at_maximum(report, objective, work, solution, free, dense)
    return end._replace(x=x, value=value, information=information)


def best_of(loglik: Any, status: Any) -> Any:
    """Of several searches, the first to reach the highest maximum; or the first, if all failed."""
    height = namespace(loglik).where(is_converged(status), loglik, -np.inf)
    return (height >= height.max() - _TIE()).argmax()


def _optimum(evaluator: Evaluator, end: Solution, kind: str) -> Optimum:
    """A solution with its standard errors, from this `kind` of information."""
    space, natural = evaluator.objective.space, evaluator.natural(end.x)
    free, inner, vcov = ~(space.held | end.stuck), None, None
    se = evaluator.xp.full(space.size, np.nan)
    if space.size <= HESSIAN_UP_TO:
        sound, standing, ridge = is_converged(end.status), evaluator.objective.standing, None
        if standing is not None:
            flat = (end.status == Status.FLAT) & ~(end.stuck & standing).any()
            sound, ridge = sound | (flat & standing), flat & end.stuck & ~space.held
        moving = free if ridge is None else free | ridge
        inner = coordinate_covariance(evaluator, end.x, moving, kind, end.information, ridge)
        vcov, se = natural_covariance(space, natural, inner, free & sound)
    verdict = end.status, end.stuck, end.evaluations
    return Optimum(end.x, natural.values, end.value, inner, vcov, se, *verdict, end.stages)


def _estimate(objective: Objective, data: Any, budget: Any, settings: Settings) -> Optimum:
    work, maximise = objective.prepare(data), Partial(partial(maximum, settings), budget)
    if isinstance(objective, Staged) and objective.is_staged(data):
        end = objective.solution(work, maximise)
    else:
        end = maximise(objective, work)
    return _optimum(Evaluator(objective, work), end, settings.information)


def estimate(
    objective: Objective, data: Any, budget: Any, starts: Any = None, *, settings: Settings
) -> Optimum:
    """Maximise `objective`. Pure, and differentiable to any order in `data`.

    Any `starts` are rows of flat natural values, NaN where the model is to choose. The result is
    then the `best_of` a search from each.
    """
    if starts is None:
        return _estimate(objective, data, budget, settings)
    fixed, space = lax.stop_gradient((objective, data)), objective.space
    usual = fixed[0].starts(fixed[0].prepare(fixed[1])).at(0)

    def from_start(values: Array) -> Optimum:
        start = space.traced_start(lax.stop_gradient(values), usual)
        end = _estimate(objective.with_space(replace(space, start=start)), data, budget, settings)
        return end._replace(stages=None)

    ends = jax.vmap(from_start)(starts)
    best = jax.tree.map(lambda leaf: leaf[best_of(ends.loglik, ends.status)], ends)
    return best._replace(evaluations=ends.evaluations.max())


def estimate_stepwise(objective: Objective, data: Any, settings: Settings) -> Optimum:
    """`estimate` for padded NumPy `data`, a step at a time."""

    def search(evaluator: CompiledEvaluator, most: int | None = None) -> Solution:
        if isinstance(settings.solver, str):
            evaluator.expect(_kinds(evaluator, settings))
        return _search(evaluator, settings, np.int64(min(settings.budget, most or np.inf)))

    def stage(staged: Objective, work: Any, most: int | None = None) -> Solution:
        return search(CompiledEvaluator(staged, work, objective.effort(data), prepared=True), most)

    middling = _MIDDLING[0] < objective.footprint + objective.space.size**2 < _MIDDLING[1]
    with progress.counting_steps("Fitting"), np.errstate(all="ignore"), one_blas_thread(middling):
        evaluator = CompiledEvaluator(objective, data)
        if isinstance(objective, Staged) and objective.is_staged(data):
            end = objective.solution(evaluator.work, stage)
        else:
            end = search(evaluator)
        best = _optimum(evaluator, end, settings.information)
    loglik, status, evaluations = map(np.asarray, (best.loglik, best.status, best.evaluations))
    return best._replace(loglik=loglik, status=status, evaluations=evaluations)
