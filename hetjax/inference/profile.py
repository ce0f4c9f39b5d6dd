"""The objective maximised over all parameters but one, and the intervals that follow from it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hetjax.engine.constraints import Reciprocal
from hetjax.engine.estimate import Optimum
from hetjax.engine.status import STATUSES, Status, is_converged
from hetjax.errors import InputError, warn
from hetjax.inference.derived import Quantity
from hetjax.inference.problem import Fitted
from hetjax.inference.wald import critical_value

_GRID_POINTS = 25
_GRID_LEVEL = 0.995
_MOST_STEPS = 40
_FAR = 1e3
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


class Profile:
    """One parameter's profile. Searches run in its unconstrained coordinate, called `t`."""

    def __init__(self, fitted: Fitted, quantity: Quantity) -> None:
        fitted, index = quantity.view(fitted), quantity.at
        problem, self.name, self._shown = fitted.problem, quantity.path, quantity.forward
        if problem.space.held[index]:
            raise InputError(f"{self.name!r} is fixed or aliased, so it has no profile.")
        if self.name.partition(".")[0] in problem.objective.unprofiled:
            raise InputError(
                f"{self.name!r} has no profile, since this method does not estimate it at the peak "
                'of its objective. Use another kind of interval, or method="ml".'
            )
        self._fitted, self._index, self._solve = fitted, index, problem.solver()
        self._range = problem.space.marginal(index)
        self._centre = self._coordinate(fitted.optimum.values[index])
        self._solved = {self._centre: fitted.optimum} if fitted.converged else {}
        self._warned = False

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
        t, space, index = self.checked(value), self._fitted.problem.space, self._index
        if t in self._solved:
            return self._solved[t]
        end = None
        if self._solved:
            nearest = self._solved[min(self._solved, key=lambda other: abs(other - t))]
            end = self._solve(space.holding(nearest.values, index, value))
        if end is None or not is_converged(end.status):
            values = np.where(np.isnan(space.start), np.nan, self._fitted.optimum.values)
            end = self._solve(space.holding(values, index, value))
        if is_converged(end.status):
            self._solved[t] = end
            self._check_no_higher(end, value)
        return end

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
        if end is not None and end.loglik == -math.inf:  # beyond a floor on sigma
            return _FAR
        if end is None or not is_converged(end.status):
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
        inside, unit, failures = self._centre, self._unit(), 0
        step, height, plateau = unit * min(target, 1.0), 0.0, False
        for _ in range(_MOST_STEPS):
            t = min(max(inside + side * step, self._range.lower), self._range.upper)
            if t == inside:
                return t, True
            if not math.isfinite(self._coordinate(self._range.natural(t))):
                return side * math.inf, True
            try:
                before, height = height, self._signed_root(t)
                if height >= target:
                    ends = (inside, before - target), (t, height - target)
                    return _root(lambda t: self._signed_root(t) - target, *ends, unit), True
                plateau = step > 2 and abs(height - before) < 1e-4 * height
                inside, step = t, step * (1.0 if failures else 1.5)
            except _Failed:
                if plateau and self._range.open_ended:  # only the digits have run out
                    return side * math.inf, True
                step, failures = step / 3, failures + 1
                if failures > 6:
                    break
        return (inside, False) if failures else (side * math.inf, True)

    def limits(self, level: float) -> tuple[float, float]:
        """The interval; the edge of the range where the profile never falls far enough."""
        self._fitted.require_maximum("A profile interval")
        limits = []
        for side in (1, -1) if isinstance(self._range, Reciprocal) else (-1, 1):
            t, found = self._crossing(side, float(critical_value(level)))
            if not found and self._fitted.optimum.stuck[self._index] and side * self._centre > 5:
                t, found = side * math.inf, True  # the estimate is itself at this edge
            limits.append(self._range.natural(t) if found else math.nan)
            if not found:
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
