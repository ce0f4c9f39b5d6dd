"""Safeguarded Newton and scoring steps, in one loop that works under `jit` and `vmap`, or in NumPy.

Each pass evaluates the objective once, at one place in the code, and either moves there or
shortens the step. Progress is measured by the decrement g'H^-1 g: the squared distance to the
maximum in standard errors, which no choice of units can change.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hetjax.engine.objective import Expansion
from hetjax.engine.runtime.control_flow import namespace, select, while_any
from hetjax.engine.runtime.precision import Tolerance
from hetjax.engine.solvers.direction import Direction, direction
from hetjax.engine.status import RUNNING, Status

TOLERANCE = Tolerance(1e-11, 1e-6)
"""The decrement at which a fit has converged: 3e-6 standard errors from the maximum, or 1e-3."""

NOISE_TOLERANCE = Tolerance(1e-7, 1e-4)
"""A decrement that will do when rounding error prevents a smaller one."""

_NEAR = Tolerance(1e-3, 1e-2)
"""Below this decrement a quadratic model of a regular maximum is all but exact."""

_NEAR_IF_STOCHASTIC = 4.0
_DRIFT, _STRIDE = 1.5, 0.1
_ROUNDING, _OVERSHOOT = Tolerance(1e-14, 2e-7), Tolerance(1e-12, 1e-6)
_SHORTEST = Tolerance(1e-10, 1e-7)


class Limits(NamedTuple):
    """Bounds and step limits. `Constraint` explains `lower`, `reach` and `open_ended`.

    Attributes:
        held: The coordinates that stay put.
        folded: Those that the objective is even in, about a point where the model is singular.
        peers: Labels. Coordinates with the same label share their units, and are damped alike.
        noisy: Whether rounding error may swamp the objective on its way to an open end.
        stochastic: Whether the value and the gradient agree only to within Monte Carlo error.
    """

    held: Array
    lower: np.ndarray
    reach: Array
    open_ended: np.ndarray
    folded: np.ndarray
    peers: np.ndarray
    noisy: bool = False
    stochastic: bool = False


class Solution(NamedTuple):
    """Where a solver stopped.

    Attributes:
        x: The coordinates.
        value: The objective there.
        gradient: Its gradient, where last evaluated.
        status: A `Status` code.
        evaluations: How much of the budget was needed; more than all of it, if it ran out.
        stuck: Coordinates that ended on a bound, or along which the objective is flat.
        information: Whatever kinds the solver had at hand.
        stages: An estimator of several stages may keep their results here.
    """

    x: Array
    value: Array
    gradient: Array
    status: Array
    evaluations: Array
    stuck: Array
    information: dict[str, Array]
    stages: Any = None

    @classmethod
    def at_start(cls, x: Array, kind: str) -> "Solution":
        """A search from `x` that has evaluated nothing yet, and will keep this `kind`."""
        xp, size = namespace(x), len(x)
        value, information = xp.full((), np.nan, float), {kind: xp.full((size, size), np.nan)}
        status, stuck = xp.asarray(RUNNING), xp.zeros(size, bool)
        return cls(x, value, xp.zeros(size), status, xp.asarray(0), stuck, information)


def free_coordinates(x: Array, gradient: Array, held: Array, lower: np.ndarray) -> Array:
    """Coordinates neither held nor pressed against their bound."""
    return ~held if np.isinf(lower).all() else ~held & ((x > lower) | (gradient > 0))


def _allowed(x: Array, step: Array, limits: Limits) -> Array:
    """`step`, shortened to respect the reach and to stop at the first bound that it meets."""
    xp, excess = namespace(x), abs(step) / limits.reach
    if not np.isinf(limits.lower).all():
        room = xp.where(x > limits.lower, x - limits.lower, np.inf)
        excess = xp.maximum(excess, -step / room * (1 - _OVERSHOOT()))
    return step / xp.maximum(1.0, excess.max())


class _State(NamedTuple):
    """The `best` point so far, the Newton `direction` there, and the `length` of it to try next."""

    best: Solution
    direction: Direction
    length: Array
    adrift: Any  # in a noisy search, the coordinates whose variances keep growing


def _will_converge(old: Direction, new: Direction) -> Array:
    """Whether, at the rate of the last full step, the next will converge and change no variance."""
    rate = new.decrement / old.decrement
    steady = (new.variance - old.variance) ** 2 * rate <= TOLERANCE() / 10 * old.variance**2
    close = (new.decrement < NOISE_TOLERANCE()) & (new.decrement * rate < TOLERANCE() / 100)
    return close & steady.all()


def _lost_in_noise(end: Solution, variance: Array, running_off: Array) -> Solution:
    """Put at its edge any coordinate that was running there, with next to nothing left to gain,
    when the search stalled or came to rest with no curvature to speak of."""
    failed = (end.status == Status.STALLED) | (end.status == Status.FLAT)
    lost = running_off & (failed | (variance > 1 / _NEAR()))
    there = lost.any() & (end.status != RUNNING)
    status = select(there, Status.CONVERGED, end.status)
    return end._replace(status=status, stuck=end.stuck | (there & lost))


def newton(
    expand: Callable[[Array], tuple[Array, Expansion]],
    kinds: tuple[str, ...],
    start: Array,
    limits: Limits,
    budget: Any,
) -> Solution:
    """Maximise from `start`, evaluating the objective at most `budget` times.

    Args:
        expand: As `Objective.expand_for_step`, with the information that `kinds` names.
        kinds: The first is the curvature for steps; the last is returned with the solution.
        start: Coordinates to start from.
        limits: Held coordinates, bounds and step limits.
        budget: An integer, which may be traced.
    """
    xp = namespace(start)

    def running(count: Array, state: _State) -> Array:
        return (state.best.status == RUNNING) & (count < budget)

    def advance(count: Array, state: _State) -> _State:
        best, old, length, adrift = state
        first, live = count == 0, running(count, state)
        x = xp.maximum(best.x + length * old.step, limits.lower)
        x, (value, gradient, information, _) = expand(x)
        free = free_coordinates(x, gradient, limits.held, limits.lower)
        curvature = information.get("step", information[kinds[0]])
        safer = [information["safer"]] if "safer" in information else []
        new = direction(gradient, curvature, free, NOISE_TOLERANCE(), limits.peers, *safer)

        # Close to a maximum the gain is lost in the value's rounding, so trust the gradient.
        gain, slack = value - best.value, _ROUNDING() * (abs(value) + 1)
        near = old.decrement < _NEAR()
        trusted = _NEAR_IF_STOCHASTIC if limits.stochastic else _NEAR()
        closer = (old.decrement < trusted) & old.definite & new.definite & (gain > -trusted)
        closer &= (new.decrement < old.decrement) | (new.decrement < TOLERANCE())
        accept = live & xp.isfinite(value + new.decrement) & (first | closer | (gain > slack))
        if limits.noisy:  # on the way to an open end, any other gain is rounding error
            accept &= closer | (gain > 100 * _NEAR()) | ~(adrift & limits.open_ended).any()

        # At a true maximum, a step of a sliver of a standard error leaves the standard errors
        # as they were. Those that keep growing belong to a ridge or to an estimate at infinity.
        regular = old.definite & new.definite
        comparable = regular & (free == (old.variance > 0)).all()
        drifting = near & comparable & (new.variance > _DRIFT * old.variance)
        # So does that of a lone coordinate nearing its fold, which is no fault.
        lost = (drifting & ~limits.folded).any() | (drifting.sum() > 1)
        drifted = lost & (new.decrement < NOISE_TOLERANCE())
        arrived = regular & (new.decrement < TOLERANCE())
        if limits.stochastic:  # the step in hand then leaves far less than the Monte Carlo error
            inside = ~(limits.folded & (x**2 < new.variance)).any()
            arrived |= regular & inside & (new.decrement < _NEAR() / 10)
        arrived |= comparable & (length == 1) & _will_converge(old, new)
        if limits.open_ended.any():  # a leap from afar cannot tell a maximum from such an end
            arrived &= near | ~(limits.open_ended & (abs(new.step) > _STRIDE)).any()
        stuck = (~free & ~limits.held) | new.weak | (drifting & drifted)
        status, used = select(arrived | drifted, Status.CONVERGED, RUNNING), best.evaluations + live
        moved = _State(
            Solution(x, value, gradient, status, used, stuck, {kinds[-1]: information[kinds[-1]]}),
            new._replace(step=_allowed(x, new.step, limits), weak=None),
            xp.asarray(1.0),
            (drifting | (adrift & (gain < _NEAR()))) if limits.noisy else None,
        )

        level = old.decrement < NOISE_TOLERANCE()
        spent = length < select(level & old.definite, 0.1, _SHORTEST())
        verdict = select(level, select(old.definite, Status.CONVERGED, Status.FLAT), Status.STALLED)
        verdict = select(first, Status.NOT_FINITE, verdict)
        verdict = select(live & (first | spent), verdict, best.status)
        shorter = select(live, length * select(xp.isfinite(value), 0.35, 0.15), length)
        stayed = _State(best._replace(status=verdict, evaluations=used), old, shorter, adrift)
        return select(accept, moved, stayed)

    blank, zeros = Solution.at_start(start, kinds[-1]), xp.zeros(len(start))
    still = Direction(zeros, xp.asarray(np.inf), xp.asarray(False), zeros, None)
    initial = _State(blank, still, xp.asarray(1.0), blank.stuck if limits.noisy else None)
    end, last, length, adrift = while_any(running, advance, initial)
    end = _lost_in_noise(end, last.variance, adrift & limits.open_ended) if limits.noisy else end

    done = end.status == Status.CONVERGED
    has_edge = limits.open_ended | np.isfinite(limits.lower)
    at_edge = select((end.stuck & ~has_edge).any(), Status.FLAT, Status.BOUNDARY)
    status = select(done & end.stuck.any(), at_edge, end.status)
    status = select(end.status == RUNNING, Status.ITERATION_LIMIT, status)
    # The step in hand squares the remaining error, and needs no further evaluation.
    polish = done & (length == 1) & ~(end.stuck & (last.variance > 0)).any()
    x = xp.maximum(select(polish, end.x + last.step, end.x), limits.lower)
    needed = end.evaluations + (end.status == RUNNING)
    value = end.value + select(polish, last.decrement / 2, 0.0)
    return end._replace(x=x, value=value, status=status, evaluations=needed)
