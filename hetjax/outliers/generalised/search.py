"""Maximising the likelihood of the null model and of each unit's shifted one, for many responses.

An added variance v is searched for as q = (1 + v / s^2)^(-1/2), where s^2 is that of the unit's
residual. It runs from one, for no shift, to zero, for the infinite one that a zero count may want.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hetjax.engine.covariance.unstructured import Semidefinite
from hetjax.engine.parameters import penalties
from hetjax.engine.runtime.compiled import call, size_of
from hetjax.engine.runtime.devices import power_of_two
from hetjax.engine.solvers import many_searches
from hetjax.engine.solvers.many_searches import Box, Ends
from hetjax.engine.solvers.singular import pivots
from hetjax.engine.status import Status
from hetjax.models.mixed.row_effects import LEAST
from hetjax.models.mixed.shifted import Shifted
from hetjax.outliers.generalised.directions import Directions, Shifts
from hetjax.outliers.generalised.likelihood import Evaluation, evaluate
from hetjax.outliers.lanes import Lanes, part

ENDLESS = 1e-2
"""The share of its first value at which q counts as zero."""

_NUDGE, _STEP = 0.2, 1e-5
_LANES, _IN_CACHE, _LARGE = 32, 2**18, 5000


class Tasks(NamedTuple):
    """Searches, each for the shifts of a few units in one response.

    Attributes:
        draw: The response.
        units: The units, of which the last is being tested.
        spread: By unit and variance, s^2.
        q: Where each starts.
        least: Its lower bound. If that is `q` and `most` too, it is held.
    """

    draw: np.ndarray
    units: np.ndarray
    spread: np.ndarray
    q: np.ndarray
    least: np.ndarray
    most: np.ndarray

    def variances(self, q: np.ndarray) -> np.ndarray:
        return np.asarray(self.spread * (q**-2.0 - 1 + LEAST))


class Maxima(NamedTuple):
    """The ends of some `Tasks`. `mode` and `curvature` are starts for later ones."""

    value: np.ndarray
    x: np.ndarray
    q: np.ndarray
    status: np.ndarray
    mode: Any
    curvature: np.ndarray


def _reach(model: Shifted, data: Any) -> Array:
    return model.reach(model.prepare(data))


@dataclass(frozen=True)
class Searcher:
    """Searches of a `model` with its padded `data`, in the coordinates that are `free`. There may
    be `most` at once. A scan and its calibration share their programs, to compile only once."""

    model: Shifted
    data: Any
    units: Directions
    free: np.ndarray
    most: int

    @property
    def rows(self) -> int:
        return len(self.model.layout.row_mask)

    @property
    def of_location(self) -> np.ndarray:
        """The coordinates of the location's coefficients."""
        return np.isin(np.arange(len(self.free)), np.r_[self.model.regression.parts[0]])

    def with_coefficients(self, x: np.ndarray, mode: Any) -> np.ndarray:
        """Rows of coordinates, with any coefficients that are integrated out at their `mode`."""
        if self.model.integrated is None:
            return x
        change = mode[-1][:, 0] * self.model.integrated
        return np.asarray(x + np.pad(change, [(0, 0), (0, x.shape[1] - change.shape[1])]))

    def lanes(self, one: Any, size: int) -> Lanes:
        return Lanes(
            one, self.model, self.data, "large" if self.rows > _LARGE else "steps", size, self.most
        )

    @functools.cached_property
    def _evaluator(self) -> Lanes:
        numbers = size_of(self.data) + self.model.footprint + 400 * self.units.slots.shape[1]
        return self.lanes(evaluate, power_of_two(min(_LANES, _IN_CACHE // numbers)))

    def _own(self, Y: Any, tasks: Tasks, x: np.ndarray, q: np.ndarray, mode: Any) -> Any:
        variances = tasks.variances(q)

        def own(at: np.ndarray) -> Any:
            shifts = Shifts.of(self.units, tasks.units[at], variances[at], self.rows)
            return part(Y, tasks.draw[at]), x[at], shifts, part(mode, at)

        return own

    def origin(self, count: int) -> Any:
        """Latent values of zero for so many tasks."""
        return tuple(np.zeros((count, *shape)) for shape in self.model.rest.shapes)

    def expect(self, Y: Any, tasks: Tasks, x: np.ndarray) -> None:
        """Start compiling."""
        self._evaluator.expect(self._own(Y, tasks, x, tasks.q, self.origin(len(x))))

    def evaluated(
        self, Y: Any, tasks: Tasks, x: np.ndarray, q: np.ndarray, mode: Any
    ) -> Evaluation:
        found: Evaluation = self._evaluator.run(self._own(Y, tasks, x, q, mode), len(x))
        return found

    @functools.cached_property
    def _reach(self) -> np.ndarray:
        return np.asarray(call(_reach, self.model, self.data))

    def nudged(self, x: np.ndarray) -> np.ndarray:
        """Coordinates with no free standard deviation near zero, where it would have no slope."""
        space = self.model.space
        typical = space.each(lambda c: c.typical**0.5 if isinstance(c, Semidefinite) else 0.5)
        pivot = pivots(space) | penalties.smoothing(space)
        least = np.where(pivot & self.free, _NUDGE * typical, 0.0)
        return np.where(np.abs(x) < least, least, x)

    def curvature(self, y: np.ndarray, task: Tasks, x: np.ndarray) -> np.ndarray:
        """A definite likeness of minus the Hessian in the free coordinates, by differences."""
        x, count = self.nudged(x), int(self.free.sum())
        size = _STEP * np.where(np.isfinite(self._reach), 1.0, np.maximum(np.abs(x), 1e-3))
        points = x + np.vstack([np.zeros(len(x)), np.diag(size)[self.free]])
        tasks = part(task, np.zeros(count + 1, int))
        found = self.evaluated(y[None], tasks, points, tasks.q, self.origin(count + 1))
        slopes = found.gradient[:, : len(x)][:, self.free]
        differences = (slopes[:1] - slopes[1:]) / size[self.free, None]
        return many_searches.definite(np.nan_to_num(differences))

    def maxima(
        self,
        Y: Any,
        tasks: Tasks,
        x: np.ndarray,
        mode: Any,
        curvature: np.ndarray,
        hopeless: Any = None,
    ) -> Maxima:
        """Search from coordinates `x`, with their `mode` and the `curvature` in the free ones."""
        x, free, count = self.nudged(x), self.free, int(self.free.sum())
        mode, shape = jax.tree.map(np.copy, mode), tasks.q.shape

        def evaluate_at(at: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            own, points, q = part(tasks, at), x[at], z[:, count:].reshape(-1, *shape[1:])
            points[:, free] = z[:, :count]
            value, gradient, found = self.evaluated(Y, own, points, q, part(mode, at))
            for whole, new in zip(mode, found, strict=True):
                whole[at] = np.where(np.isfinite(new), new, 0.0)
            in_q = gradient[:, len(free) :] * (-2 * own.spread / q**3).reshape(len(at), -1)
            return value, np.hstack([gradient[:, : len(free)][:, free], in_q])

        def joined(of_x: Any, of_q: Any) -> np.ndarray:
            parts = np.broadcast_to(of_x, x.shape)[:, free], np.reshape(of_q, (len(x), -1))
            return np.hstack(parts)

        # In a normal model the curvature at the best q is 2 / q^2.
        size = np.where(tasks.q > tasks.least, tasks.q, np.minimum(tasks.least / ENDLESS, 1.0))
        whole = np.eye(count + tasks.q[0].size) * joined(0.0, 2 / size**2)[:, None]
        whole[:, :count, :count] = curvature
        lower = joined(self.model.space.each(lambda c: c.lower), tasks.least)
        box = Box(lower, joined(np.inf, tasks.most), joined(self._reach, 0.8 * size))
        ends = many_searches.maximise(evaluate_at, joined(x, tasks.q), whole, box, hopeless)
        return self._concluded(tasks, ends, x, mode)

    def _concluded(self, tasks: Tasks, ends: Ends, x: np.ndarray, mode: Any) -> Maxima:
        """The ends, with a q at its lower bound followed to zero along its slope."""
        count, space = int(self.free.sum()), self.model.space
        x[:, self.free] = ends.z[:, :count]
        q, slope = (each[:, count:].reshape(tasks.q.shape) for each in (ends.z, ends.gradient))
        endless = (q <= tasks.least) & (tasks.least < tasks.most)
        value = ends.value - np.sum(endless * slope * q, axis=(1, 2))
        edge = many_searches.vanished(ends)[:, :count] & pivots(space)[self.free]
        edge = edge.any(axis=1) | (x <= space.each(lambda c: c.lower))[:, self.free].any(axis=1)
        status = np.where(edge & (ends.status == Status.CONVERGED), Status.BOUNDARY, ends.status)
        curvature = ends.curvature[:, :count, :count]
        return Maxima(value, x, np.where(endless, 0.0, q), status, mode, curvature)
