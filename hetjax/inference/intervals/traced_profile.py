"""Profile-likelihood limits by one traceable search, for pure functions and batches.

Holding a parameter would need other coordinates, which only the host can arrange. Here a quantity
g is instead drawn towards a goal c, by maximising l(x) - k (g(x) - c)^2 / 2. Whatever k is, that
maximum is also the maximum of l at its own value of g, so it lies exactly on the profile. A secant
search then moves c until the likelihood ratio reaches its critical value.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.capabilities import Staged
from hetjax.engine.covariance.entry_ranges import CovarianceRange, VarianceRange
from hetjax.engine.objective import Expansion, Objective, plain_expansion
from hetjax.engine.parameters.constraints import Positive
from hetjax.engine.runtime.control_flow import namespace, select, while_any
from hetjax.engine.runtime.precision import Tolerance
from hetjax.engine.solvers.estimate import search_limits
from hetjax.engine.solvers.evaluator import Evaluator
from hetjax.engine.solvers.newton import newton
from hetjax.engine.solvers.singular import settle
from hetjax.engine.special.tails import critical_value
from hetjax.engine.status import Status, is_converged
from hetjax.errors import InputError
from hetjax.inference.intervals.derived import Quantity
from hetjax.inference.intervals.functions import Delta, Function
from hetjax.inference.intervals.profile import LEVELLED, require_profile
from hetjax.inference.problem import Fitted, Problem
from hetjax.interfaces.linear import LinearGaussian

_STIFFNESS = 100.0
"""k, where g is in standard errors."""

_PRESSED = 1e6
_MOST_GOALS, _MOST_FAILURES, _BUDGET = 80, 6, 100
_CLOSE = Tolerance(1e-8, 2e-3)


class _Search(NamedTuple):
    """What defines the search for one limit.

    Attributes:
        at: The flat value; and for a correlation its two variances, or else -1. For a function,
            the position among its values.
        own: Whether g is that value's coordinate, rather than the value.
        unit: About one standard error of g, with the sign of the side to search.
        edge: Where the range of g ends on that side.
        levels: Whether the profile may level off on the way there.
        goal: The signed root of the likelihood ratio at the limit.
    """

    at: Any
    own: Any
    unit: Any
    edge: Any
    levels: Any
    goal: Any


class _Point(NamedTuple):
    """A point of the profile: the `aim` c, and the g `reached`, in units from the estimate."""

    aim: Any
    reached: Any
    root: Any


class _State(NamedTuple):
    x: Array
    aim: Array
    inside: _Point
    outside: _Point
    last: _Point
    slow: Array
    failures: Any
    limit: Any
    done: Array


def _quantity(objective: Objective, search: _Search, x: Array) -> Array:
    value, *variances = jnp.nan_to_num(objective.space.values(x), posinf=0.0)[search.at]
    spread = jnp.where(search.at[1] < 0, 1.0, variances[0] * variances[1])
    return jnp.where(
        search.own, x[search.at[0]], value / jnp.sqrt(jnp.where(spread > 0, spread, 1.0))
    )


def _limit(
    objective: Objective, work: Any, x: Array, top: Array, search: _Search, function: Any
) -> Array:
    def quantity(x: Array) -> Array:
        if function is None:
            return _quantity(objective, search, x)
        return function.flat(objective.space, objective.space.values(x))[search.at]

    centre, limits, kinds = quantity(x), search_limits(Evaluator(objective, work)), ("observed",)

    def distance(x: Array) -> Array:
        return (quantity(x) - centre) / search.unit

    def maximise(start: Array, aim: Array, budget: Array) -> tuple[Array, _Point, Array]:
        def penalty(x: Array) -> Array:
            return -_STIFFNESS * (distance(x) - aim) ** 2 / 2

        def expand(x: Array) -> tuple[Array, Expansion]:
            if isinstance(objective, LinearGaussian):  # whose own steps move the coefficients
                own = objective.expand(x, work, kinds)
            else:
                x, own = objective.expand_for_step(x, work, kinds)
            more = plain_expansion(penalty, x, kinds)
            return x, Expansion(*jax.tree.map(jnp.add, tuple(own[:3]), tuple(more[:3])))

        end = settle(objective.space, newton(expand, kinds, start, limits, budget))
        root = jnp.sqrt(jnp.maximum(2 * (top - end.value + penalty(end.x)), 0.0))
        sound = is_converged(end.status) | (end.status == Status.FLAT)
        return end.x, _Point(aim, distance(end.x), root), sound

    def advance(_: Array, old: _State) -> _State:
        x, new, sound = maximise(old.x, old.aim, jnp.where(old.done, 0, _BUDGET))
        gap, within = new.root - search.goal, new.root < search.goal
        inside, outside = select(within, (new, old.outside), (old.inside, new))
        aim = new.aim - gap * (new.aim - old.last.aim) / (new.root - old.last.root)
        furthest = jnp.minimum(outside.aim, 2.5 * inside.aim + search.goal)
        usable = (aim > inside.aim) & (aim < furthest) & ~old.slow
        aim = jnp.where(usable, aim, jnp.minimum((inside.aim + outside.aim) / 2, furthest))
        slow = (abs(gap) > abs(old.last.root - search.goal) / 2) & ~old.slow

        g, far = centre + search.unit * new.reached, abs(search.unit) * new.reached
        before = abs(search.unit) * old.inside.reached
        if function is not None:  # its units are unknown, so distances are taken on the log scale
            far, before = jnp.log1p(new.reached), jnp.log1p(old.inside.reached)
        rise = (new.root**2 - old.inside.root**2) / (far - before)
        levelled = search.levels & (far > 2) & (abs(rise) < LEVELLED) & jnp.isinf(outside.aim)
        ended = within & (levelled | (abs(g - search.edge) < 1e-6 * abs(search.unit)))
        done = ended | (abs(gap) < _CLOSE()) | (outside.aim - inside.aim < _CLOSE() / 10)
        if function is not None:  # it has met an edge of its range, if no pull moves it further
            pressed = within & (new.aim > _PRESSED * (1 + new.reached))
            ended &= new.aim < 2 * new.reached
            done = pressed | ended | (done & ~levelled)
        limit = jnp.where(done & ~ended, g, search.edge)
        start = jnp.where(within | (gap < search.goal / 4), x, old.x)
        moved = _State(start, aim, inside, outside, new, slow, old.failures, limit, done)
        shorter = old._replace(
            aim=(2 * old.inside.aim + old.aim) / 3,
            failures=old.failures + 1,
            limit=jnp.nan,
            done=old.failures >= _MOST_FAILURES,
        )
        return select(old.done, old, select(sound, moved, shorter))

    zero, false = jnp.zeros(()), jnp.asarray(False)
    origin, beyond = _Point(zero, zero, zero), _Point(zero + np.inf, zero, zero)
    first = _State(x, search.goal, origin, beyond, origin, false, 0, zero + np.nan, jnp.isnan(top))
    return while_any(lambda count, s: ~s.done & (count < _MOST_GOALS), advance, first).limit


def _limits(
    objective: Objective, data: Any, x: Array, top: Array, searches: _Search, of: Any = None
) -> Array:
    objective, work, x, top, searches = jax.lax.stop_gradient(
        (objective, objective.prepare(data), x, top, searches)
    )
    return jax.vmap(lambda search: _limit(objective, work, x, top, search, of))(searches)


def _found(fitted: Fitted, searches: Sequence[_Search], **of: Function) -> Any:
    """The limit that each search finds, along a last axis."""
    problem, optimum, xp = fitted.problem, fitted.optimum, namespace(fitted.optimum.x)
    if isinstance(problem.objective, Staged) and problem.objective.is_staged(problem.data):
        raise InputError(
            "This estimator takes several searches, so its profiles are for the parameters of "
            "single fits only."
        )
    stacked = jax.tree.map(lambda *each: xp.stack(each, np.ndim(optimum.status)), *searches)
    top = xp.where(is_converged(optimum.status), optimum.loglik, np.nan)
    return fitted.each(_limits, problem, optimum.x, top, stacked, **of)


@np.errstate(all="ignore")
def function_limits(
    fitted: Fitted, function: Function, delta: Delta, level: float
) -> dict[str, Any]:
    """The lower and upper limits of each of a function's values; NaN where a search fails."""
    xp, each, paths = namespace(delta.se), fitted.for_each, fitted.problem.names.paths
    if xp is np:
        for at in np.flatnonzero(delta.reads.reshape(-1, len(paths)).any(axis=0)).tolist():
            if not fitted.problem.space.held[at]:
                require_profile(fitted.problem, Quantity(paths[at], at))
    unit = xp.where(delta.se > 0, delta.se, xp.maximum(abs(delta.estimate), 1.0) / 16)
    goal, yes = each(critical_value(level)), each(True)
    searches = [
        _Search(each(j), ~yes, side * unit[..., j], each(side * np.inf), yes, goal)
        for j in range(unit.shape[-1])
        for side in (-1, 1)
    ]
    found = _found(fitted, searches, of=function)
    return {"lower": found[..., ::2], "upper": found[..., 1::2]}


def _searches(fitted: Fitted, quantity: Quantity, level: float) -> list[_Search]:
    """Those for the two limits of one quantity."""
    problem, at, xp = fitted.problem, quantity.at, namespace(fitted.optimum.x)
    (value, se), allowed = quantity.estimate(fitted), quantity.range(problem)
    leaf = next(constraint for constraint, part, _ in problem.space.leaves() if at < part.stop)
    own, usual, edges = allowed is leaf, min(1.0, allowed.reach / 4), (-np.inf, np.inf)
    if own:
        se = 100 * abs(allowed.inverse(allowed.spread(value, se / 100)) - allowed.inverse(value))
        se, edges = xp.minimum(se, allowed.reach / 2), (allowed.lower, np.inf)
    elif quantity.variances:
        edges = -1.0, 1.0
    elif isinstance(allowed, Positive):
        edges = 0.0, np.inf
    if isinstance(allowed, VarianceRange | CovarianceRange):
        usual = allowed.unit / 16
    open_ended = problem.objective.open_ended[at] and (own or not leaf.open_ended)
    inward = -xp.sign(fitted.optimum.x[..., at]) * fitted.optimum.stuck[..., at]
    places = np.array([at, *(quantity.variances or (-1, -1))])
    return [
        _Search(
            fitted.for_each(places),
            fitted.for_each(own),
            side * xp.where(se > 0, se, usual),
            fitted.for_each(edge),
            open_ended & (inward != side),
            fitted.for_each(critical_value(level)),
        )
        for side, edge in zip((-1, 1), edges, strict=True)
    ]


@np.errstate(all="ignore")
def limits(fitted: Fitted, wanted: Sequence[Quantity], level: float) -> dict[str, Any]:
    """The lower and upper limits of some quantities, none of them held; NaN where a search
    fails."""
    problem, xp = fitted.problem, namespace(fitted.optimum.x)
    for quantity in wanted:
        require_profile(problem, quantity)
    variances = [Quantity("", at) for quantity in wanted for at in quantity.variances or ()]
    every = [*wanted, *variances]
    searches = [search for quantity in every for search in _searches(fitted, quantity, level)]
    found, ends = _found(fitted, searches), []
    least = {q.at: found[..., 2 * j] for j, q in enumerate(every) if j >= len(wanted)}
    for j, search in enumerate(searches[: 2 * len(wanted)]):
        quantity, end = wanted[j // 2], found[..., j]
        if search.own.all():
            end = xp.where(end == end, quantity.range(problem).forward(end), np.nan)
        for at in quantity.variances or ():  # with a variance of zero, any correlation fits as well
            end = xp.where(least[at] == 0, search.edge, end)
        ends.append(quantity.forward(end))
    first, second = xp.stack(ends[::2], axis=-1), xp.stack(ends[1::2], axis=-1)
    turned = np.array([_falls(problem, quantity) for quantity in wanted])
    return {"lower": xp.where(turned, second, first), "upper": xp.where(turned, first, second)}


def _falls(problem: Problem, quantity: Quantity) -> bool:
    """Whether the quantity falls as g rises, as nu does with its reciprocal."""
    ends: Any = np.array([0.25, 0.5])
    ends = quantity.forward(quantity.range(problem).forward(ends))
    return bool(ends[0] > ends[1])
