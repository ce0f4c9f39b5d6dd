"""Searches by gradients alone, for models whose Hessians cost ten gradients or more.

That is so where every change in the parameters reweights or whitens all the rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from hetjax.engine.solvers import many_searches
from hetjax.engine.solvers.singular import pivots
from hetjax.engine.status import Status
from hetjax.outliers.lanes import part
from hetjax.outliers.refit import ProfiledDeviance, Refit, Slope, StartKind, Task
from hetjax.outliers.units import NOBODY

_COSTLY_FROM, _STEP = 800, 1e-5

Evaluate = Callable[[np.ndarray, Task], Slope]
"""From some responses' numbers and tasks to the `Slope` at their starts."""


def suits(profile: ProfiledDeviance) -> bool:
    """Whether they are quicker than Newton's method."""
    model = profile.vsom.model
    by_row = model.layout.whitening is not None or not model.constant_scale
    costly = len(model.layout.row_mask) * len(profile.vsom.free) >= _COSTLY_FROM
    return by_row and costly and not (profile.roots or profile.deletes or profile.vsom.thin)


class _Start(NamedTuple):
    x: np.ndarray
    reach: np.ndarray
    curvature: np.ndarray


def _starts(evaluate: Evaluate, free: np.ndarray, draws: np.ndarray, x: np.ndarray) -> _Start:
    """Where each of some null models starts, and its curvature there by differences."""

    def at(draws: np.ndarray, x: np.ndarray, start: StartKind) -> Slope:
        ones = np.ones_like(draws)
        return evaluate(draws, Task(NOBODY * ones, x, x[:, :0], start * ones, ones < 0))

    first, count = at(draws, x, StartKind.NUDGE), len(free)
    size = _STEP * np.maximum(np.abs(first.fit.x[:, free]), np.minimum(first.reach, 1.0))
    points = first.fit.x[:, None] + size[:, :, None] * np.eye(x.shape[1])[free]
    moved = at(np.repeat(draws, count), points.reshape(-1, x.shape[1]), StartKind.KEEP)
    falls = first.gradient[:, None] - moved.gradient.reshape(-1, count, count)
    curvatures = map(many_searches.definite, np.nan_to_num(falls / size[:, :, None]))
    return _Start(first.fit.x, first.reach, np.stack(list(curvatures)))


def search(evaluate: Evaluate, profile: ProfiledDeviance, draw: np.ndarray, task: Task) -> Refit:
    """Run tasks that start from their response's null model. Any that does not reach a maximum has
    the status of an iteration limit."""
    free = np.array(profile.vsom.free, int)
    draws, first, back = np.unique(draw, return_index=True, return_inverse=True)
    x, reach, curvature = part(_starts(evaluate, free, draws, task.x[first]), back)
    task, best, last = task._replace(start=0 * task.start), np.full(len(draw), -np.inf), list[Any]()

    def at(numbers: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = x[numbers]
        points[:, free] = z
        found = evaluate(draw[numbers], part(task, numbers)._replace(x=points))
        last[:] = last or jax.tree.map(np.copy, found.fit)
        better = found.value > best[numbers]
        best[numbers[better]] = found.value[better]
        for whole, new in zip(last, found.fit, strict=True):
            whole[numbers[better]] = new[better]
        return found.value, found.gradient

    box = many_searches.Box(np.full_like(reach, -np.inf), np.full_like(reach, np.inf), reach)
    ends, fits = many_searches.maximise(at, x[:, free], curvature, box), Refit(*last)
    done = (ends.status == Status.CONVERGED) & (fits.status == Status.CONVERGED)
    vanished = many_searches.vanished(ends) & pivots(profile.vsom.model.space)[free]
    fits.x[:, free] *= ~vanished
    status = np.where(vanished.any(axis=1), Status.BOUNDARY, Status.CONVERGED)
    return fits._replace(status=np.where(done, status, Status.ITERATION_LIMIT))
