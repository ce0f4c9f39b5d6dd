"""Profile likelihood: the objective maximised over all parameters but one, and its intervals."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hetjax.engine.parameters.constraints import Reciprocal
from hetjax.engine.parameters.space import Space
from hetjax.engine.solvers.estimate import Optimum
from hetjax.engine.special.tails import critical_value
from hetjax.engine.status import STATUSES, Status, is_converged
from hetjax.errors import InputError, warn
from hetjax.inference.intervals.derived import Quantity
from hetjax.inference.problem import Fitted, Problem

_GRID_POINTS = 25
_GRID_LEVEL = 0.995
_MOST_STEPS, _MOST_WALKED = 40, 200
_FAR = 1e3
LEVELLED = 1e-3
"""A profile whose statistic grows by less than this for each unit of a log scale, and ever more
slowly, has levelled off. Further out only rounding errors would move it."""
_CLOSE, _NARROWEST = 1e-7, 1e-8
"""In standard errors: a last secant step, whose own error is far smaller; and a bracket."""


class _Failed(Exception):
    """The profile has no maximum at some value."""


def _root(
    function: Callable[[float], float],
    below: tuple[float, float],
    above: tuple[float, float],
    unit: float,
) -> float:
    """Where a signed root's excess over its target is zero, between two points with their values.

    That is all but a straight line, so secant steps need few fits. Bisection takes over while they
    gain little. SciPy's root finders would take longer to import than a profile takes to run.
    """
    last, latest, slow = below, above, False
    while True:
        (x0, f0), (x1, f1), (low, high) = last, latest, sorted((below[0], above[0]))
        t = x1 - f1 * (x1 - x0) / (f1 - f0) if f1 != f0 else math.nan
        if abs(f1) < _CLOSE and abs(t - x1) < _CLOSE * unit and low <= t <= high:
            return t
        t = t if low < t < high and not slow else (low + high) / 2
        if high - low < _NARROWEST * unit or t in (low, high):
            return t
        last, latest = latest, (t, function(t))
        slow = abs(latest[1]) > abs(f1) / 2 and not slow
        below, above = (latest, above) if latest[1] < 0 else (below, latest)


def require_profile(problem: Problem, quantity: Quantity) -> None:
    if problem.space.held[quantity.at]:
        raise InputError(f"{quantity.path!r} is fixed or aliased, so it has no profile.")
    marked = quantity.at in getattr(problem.objective, "marked", ())
    if marked or quantity.path.partition(".")[0] in problem.objective.unprofiled:
        raise InputError(
            f"{quantity.path!r} has no profile, since this method does not estimate it at the peak "
            'of its objective. Use another kind of interval, or method="ml".'
        )


class Profile:
    """One parameter's profile. Searches run in its unconstrained coordinate, called `t`."""

    def __init__(self, fitted: Fitted, quantity: Quantity) -> None:
        fitted, index = quantity.view(fitted), quantity.at
        problem, self.name, self._shown = fitted.problem, quantity.path, quantity.forward
        require_profile(problem, quantity)
        self._fitted, self._index, self._solve = fitted, index, problem.solver()
        self._range = problem.space.marginal(index)
        # A scale coefficient is open-ended only where the model can do without any residual.
        scale = (
            problem.objective.open_ended[index] > problem.space.each(lambda c: c.open_ended)[index]
        )
        self._open_ended = self._range.open_ended or scale
        self._centre = self._coordinate(fitted.optimum.values[index])
        # The side of its range at which the estimate lies, if either. A scale only collapses.
        self._edge = int(np.sign(self._centre)) * int(fitted.optimum.stuck[index])
        self._collapsed = bool(self._edge and scale)
        self._edge = -1 if self._collapsed else self._edge
        self._solved = {self._centre: fitted.optimum} if fitted.converged else {}
        self._support, self._warned = [-math.inf, math.inf], False

    def _coordinate(self, value: float) -> float:
        with np.errstate(all="ignore"):
            return float(self._range.inverse(np.asarray(value, float)))

    def checked(self, value: float) -> float:
        """The `t` of a value that must be in range."""
        t = self._coordinate(value)
        if not math.isfinite(t):
            raise InputError(f"{self.name!r} must be {self._range.requirement}.")
        return t

    def at(self, value: float) -> Optimum:
        """The fit with the parameter held at `value`, started from the nearest one so far."""
        t, space = self.checked(value), self._fitted.problem.space
        if t in self._solved:
            return self._solved[t]
        end = self._fit(value, self._started(value, self._nearest(t)[0])) if self._solved else None
        if end is None or not is_converged(end.status):
            values = np.where(np.isnan(space.start), np.nan, self._fitted.optimum.values)
            first, end = end, self._fit(value, space.holding(values, self._index, value))
            if first and np.isnan(first.loglik) and not is_converged(end.status):
                return self._walk(value) or end
        return end

    def _nearest(self, t: float) -> list[float]:
        return sorted(self._solved, key=lambda other: abs(other - t))

    def _started(self, value: float, origin: float) -> Space:
        """The space that holds `value`, and starts the rest from the fit at `origin`."""
        return self._fitted.problem.space.holding(self._solved[origin].values, self._index, value)

    def _fit(self, value: float, space: Space) -> Optimum:
        end = self._solve(space)
        if is_converged(end.status):
            self._solved[self._coordinate(value)] = end
            self._check_no_higher(end, value)
        return end

    def _beyond_support(self, t: float) -> bool:
        return not self._support[0] < t < self._support[1]

    def _walk(self, value: float) -> Optimum | None:
        """Reach `value` in steps short enough that each starts inside the likelihood's support.

        A step starts on the line through the last two fits. If even the shortest has no likelihood,
        the support ends there.
        """
        goal, shortest = self._coordinate(value), _NARROWEST * self._unit()
        step = goal - self._nearest(goal)[0]
        for _ in range(0 if self._beyond_support(goal) else _MOST_WALKED):
            last = self._nearest(goal)[0]
            t = goal if abs(step) >= abs(goal - last) else last + step
            here = value if t == goal else self._range.natural(t)
            space = self._started(here, last)
            for before in [other for other in self._nearest(last) if other != last][:1]:
                slope = (space.start - self._started(here, before).start) / (last - before)
                space = replace(space, start=space.start + slope * (t - last))
            end = self._fit(here, space)
            if is_converged(end.status) and t != goal:
                step *= 2
            elif is_converged(end.status) or not np.isnan(end.loglik):
                return end if t == goal else None
            elif abs(step := (t - last) / 3) < shortest:
                self._support[int(step > 0)] = t
                break
        return None

    def _check_no_higher(self, end: Optimum, value: float) -> None:
        gain = end.loglik - self._fitted.optimum.loglik
        if self._fitted.converged and gain > 1e-5 and not self._warned:
            self._warned = True
            warn(
                f"At {self.name} = {self._shown(value):.6g} the log-likelihood is {gain:.3g} above "
                "the fit's, so the fit is only a local maximum. Intervals describe that one."
            )

    def _signed_root(self, t: float) -> float:
        value = self._range.natural(t)
        end = self.at(value) if math.isfinite(self._coordinate(value)) else None
        if end is not None and (end.loglik == -math.inf or self._beyond_support(t)):
            return _FAR
        # The height of a ridge is known, though the other parameters' place along it is not.
        if end is None or not (is_converged(end.status) or end.status == Status.FLAT):
            raise _Failed
        return math.sqrt(max(2 * (self._fitted.optimum.loglik - end.loglik), 0.0))

    def _unit(self) -> float:
        """About one standard error, in `t`."""
        optimum, index = self._fitted.optimum, self._index
        if not np.isfinite(optimum.se[index]):
            return min(1.0, self._range.reach / 4)
        moved = self._range.spread(optimum.values[index], optimum.se[index] / 100)
        return min(100 * abs(self._coordinate(moved) - self._centre), self._range.reach / 2)

    def _crossing(self, side: int, target: float) -> tuple[float, bool]:
        """Where the signed root reaches `target`, or else how far the search got, and which."""
        if self._collapsed and side < 0:
            return -math.inf, True
        inside, unit, failures = self._centre, self._unit(), 0
        step, height, slope = unit * min(target, 1.0), 0.0, 0.0
        for _ in range(_MOST_STEPS):
            t = min(max(inside + side * step, self._range.lower), self._range.upper)
            if t == inside:
                return t, True
            if not math.isfinite(self._coordinate(self._range.natural(t))):
                return side * math.inf, True
            try:
                reached = self._signed_root(t)
                if reached >= target:
                    ends = (inside, height - target), (t, reached - target)
                    return _root(lambda t: self._signed_root(t) - target, *ends, unit), True
            except _Failed:
                step, failures = step / 3, failures + 1
                if failures > 6:
                    break
                continue
            earlier, slope = slope, abs(reached**2 - height**2) / step
            levelled = slope < min(earlier, LEVELLED, (target**2 - reached**2) / 10)
            if levelled and abs(t - self._centre) > 2 and self._open_ended and side != -self._edge:
                return side * math.inf, True
            inside, height, step = t, reached, step * (1.0 if failures else 1.5)
        return (inside, False) if failures else (side * math.inf, True)

    def limits(self, level: float) -> tuple[float, float]:
        """The interval; the edge of the range where the profile never falls far enough."""
        self._fitted.require_maximum("A profile interval")
        limits = []
        for side in (1, -1) if isinstance(self._range, Reciprocal) else (-1, 1):
            t, reached = self._crossing(side, float(critical_value(level)))
            if not reached and side == self._edge and abs(self._centre) > 5:
                t, reached = side * math.inf, True  # the estimate is itself at this edge
            limits.append(self._range.natural(t) if reached else math.nan)
            if reached and abs(t - self._support[side > 0]) < 10 * _NARROWEST * self._unit():
                warn(
                    f"The likelihood is not finite beyond {self.name} = "
                    f"{self._shown(limits[-1]):.6g}, so the interval ends there."
                )
            if not reached:
                warn(
                    f"The profile of {self.name!r} has no maximum beyond "
                    f"{self._shown(self._range.natural(t)):.6g}, so that limit is NaN. The "
                    "likelihood may be unbounded there; look at fit.profile(), or use the "
                    "bootstrap."
                )
        return limits[0], limits[1]

    def grid(self, count: int = _GRID_POINTS) -> list[float]:
        """The estimate, and values either side that span any usual interval."""
        self._fitted.require_maximum("A profile without `values`")
        target, points = float(critical_value(_GRID_LEVEL)), [self._centre]
        for side in (-1, 1):
            end = self._crossing(side, target)[0]
            end = end if math.isfinite(end) else self._centre + side * 6 * self._unit()
            points += np.linspace(self._centre, end, count // 2 + 1)[1:].tolist()
        return sorted({self._range.natural(t) for t in points})

    def table(self, values: Sequence[float]) -> pd.DataFrame:
        """The profile at `values`, worked outwards from the estimate."""
        origin = self._centre if self._fitted.converged else max(self._range.lower, 0.0)
        order = sorted(values, key=lambda value: abs(self._coordinate(value) - origin))
        ends = {value: self.at(value) for value in order}
        return as_table(self._fitted, {"value": values}, [ends[value] for value in values])


def as_table(
    fitted: Fitted, places: dict[str, Any], ends: Sequence[Optimum | None]
) -> pd.DataFrame:
    """A row for each point of a profile. One whose end is None is out of range."""
    codes = [Status.NOT_FINITE if end is None else end.status for end in ends]
    loglik = np.array([e.loglik if e and is_converged(e.status) else np.nan for e in ends], float)
    statistic = 2 * ((fitted.optimum.loglik if fitted.converged else np.nan) - loglik)
    status = [STATUSES[code] for code in codes]
    return pd.DataFrame({**places, "loglik": loglik, "statistic": statistic, "status": status})
