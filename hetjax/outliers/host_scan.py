"""Outlier scans driven from Python: searches are pooled across units and responses, on all cores.

Every program has a fixed number of lanes, and a search depends on its own response alone, so no
result depends on what it is run with.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.runtime.compiled import bind, call, expect
from hetjax.engine.runtime.compiler import Effort
from hetjax.engine.runtime.progress import progress_bar
from hetjax.engine.solvers.batch import chunks, thread_pool
from hetjax.engine.status import Status
from hetjax.outliers import searches, second_order
from hetjax.outliers.one_step import Scheme, one_step
from hetjax.outliers.refit import BUDGET, ProfiledDeviance, Refit, Start, Task, refit
from hetjax.outliers.screening import Screening, lanes, screen
from hetjax.outliers.statistics import Test, chosen
from hetjax.outliers.units import NOBODY
from hetjax.outliers.variance_shift import VarianceShift

_BUDGETS = (4, 4, 8, 20, BUDGET)
"""Step budgets. A batch runs until its slowest search ends, so slow ones are continued later."""

_ONE_LANE_UP_TO = 512
"""With so few rows, searches one at a time take less than a batch would add to the compiling."""

_EXPAND_FROM = 1000
"""With this many rows, a Taylor expansion serves most units."""


def _over_lanes(function: Callable[..., Any], each: Any) -> Any:
    """`vmap`, which a single lane is spared: it would double the time to compile."""
    if len(jax.tree.leaves(each)[0]) > 1:
        return jax.vmap(function)(*each)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(*_part(each, 0)))


def _screenings(shifted: VarianceShift, data: Any, each: Any, kind: Any) -> Screening:
    return _over_lanes(partial(screen, shifted, data, kind=kind), each)


def _refits(profile: ProfiledDeviance, data: Any, each: Any, budget: Array) -> Refit:
    return _over_lanes(partial(refit, profile, data, budget=budget), each)


def _steps(shifted: VarianceShift, data: Any, each: Any, scheme: Scheme) -> Refit:
    return _over_lanes(partial(one_step, shifted, data, scheme=scheme), each)


def _part(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _put(tree: Any, index: Any, values: Any) -> None:
    for whole, piece in zip(tree, values, strict=True):
        whole[index] = piece


class Runner:
    """Scans of stacked responses `Y`, padded like `data`, from the null model's coordinates `X`.

    Results have an axis of responses and then one of `count` units.
    """

    def __init__(
        self, shifted: VarianceShift, data: Any, count: int, effort: Effort, progress: bool = False
    ) -> None:
        self.shifted, self.count, self._effort, self._progress = shifted, count, effort, progress
        with jax.enable_x64(True):
            self._data = jax.device_put(data)
        self._lanes = lanes(shifted, data, 64 if effort == "batch" else 8)
        if effort == "quick" and len(shifted.model.layout.row_mask) <= _ONE_LANE_UP_TO:
            self._lanes = 1

    def _map(
        self,
        function: Any,
        model: Any,
        each: Callable[[np.ndarray], Any],
        count: int,
        size: int,
        setting: Any,
    ) -> Any:
        """`function` for `count` members, `size` at a time. `each` gives their own arguments."""
        with jax.enable_x64(True):
            model = jax.device_put(model)
        pieces, parts = chunks(np.arange(count), size), []
        program = bind(function, model, self._data, each(pieces[0]), setting, effort=self._effort)
        with progress_bar(len(pieces), "block", self._progress) as bar, thread_pool() as pool:
            for part in pool.map(lambda at: program(model, self._data, each(at), setting), pieces):
                parts.append(part)
                bar.update()
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)

    def screening(
        self, shifted: VarianceShift, Y: np.ndarray, X: np.ndarray, kind: Any
    ) -> Screening:
        """The `Screening` of every unit at the null estimates."""
        together = self._effort == "batch" and shifted.units.first is not None
        size = max(self._lanes // 4, 1) if together else 1
        screening = self._map(_screenings, shifted, lambda at: (Y[at], X[at]), len(Y), size, kind)
        return jax.tree.map(lambda a: a[:, None] if a.ndim == 1 else a[:, : self.count], screening)

    def expect_searches(self, profile: ProfiledDeviance, Y: np.ndarray, X: np.ndarray) -> None:
        """Start compiling the searches, which can then go on while the screening is traced."""
        if profile.shifted.free or profile.roots:
            at = np.zeros(self._lanes, int)
            task = Task(at, X[at], np.zeros((len(at), profile.roots)), at, at > 0)
            expect(_refits, profile, self._data, (Y[at], task), BUDGET, effort=self._effort)

    def _search(
        self, profile: ProfiledDeviance, Y: np.ndarray, draw: np.ndarray, task: Task
    ) -> Refit:
        """Run each task on its own `draw` of `Y`."""
        pending, fits = np.arange(len(draw)), None
        for budget in _BUDGETS if self._lanes > 1 else _BUDGETS[-1:]:

            def each(at: np.ndarray, pending: np.ndarray = pending, task: Task = task) -> Any:
                return Y[draw[pending[at]]], _part(task, at)

            ends = self._map(_refits, profile, each, len(pending), self._lanes, budget)
            fits = ends if fits is None else fits
            _put(fits, pending, ends)
            going = ends.status == Status.ITERATION_LIMIT
            if not going.any():
                break
            root, start = np.sqrt(ends.variance[:, : profile.roots]), np.zeros_like(task.start)
            task = _part(task._replace(x=ends.x, root=root, start=start), going)
            pending = pending[going]
        assert fits is not None
        return fits

    def null_fits(self, Y: np.ndarray, x: np.ndarray) -> Refit:
        """The null model of each response, searched for from `x`."""
        profile, ones = ProfiledDeviance(self.shifted), np.ones(len(Y), int)
        root = np.zeros((len(Y), profile.roots))
        task = Task(NOBODY * ones, np.tile(x, (len(Y), 1)), root, Start.NUDGE * ones, ones < 0)
        best = self._search(profile, Y, np.arange(len(Y)), task)
        for start in () if self.shifted.decay is None else (Start.HIGH, Start.LOW):
            ends = self._search(profile, Y, np.arange(len(Y)), task._replace(start=start * ones))
            best = chosen(searches.improves(ends, best), ends, best)
        return best

    def maxima(
        self,
        profile: ProfiledDeviance,
        Y: np.ndarray,
        X: np.ndarray,
        screened: Screening,
        need: np.ndarray,
    ) -> Refit:
        """The best of each unit's searches; or its partial fit, if it has no `need` of any."""
        best, last = jax.tree.map(np.copy, screened.partial), np.empty(0)
        for number, stage in enumerate(searches.stages(profile)):
            at = draw, unit = np.nonzero(need >= stage.need)
            if not len(draw):
                continue
            root, ones = (
                screened.roots[draw, unit, stage.root, : profile.roots],
                np.ones_like(draw),
            )
            x = last if stage.chained else X[draw]
            task = Task(unit, x, root, stage.start * ones, stage.deleting & (ones > 0))
            ends = self._search(profile, Y, draw, task)
            last = ends.x
            if number == 0:
                _put(best, at, ends)
            elif not stage.deleting:
                old = _part(best, at)
                _put(best, at, chosen(searches.improves(ends, old), ends, old))
        return best

    def all_maxima(
        self, profile: ProfiledDeviance, Y: np.ndarray, X: np.ndarray, screening: Screening
    ) -> Refit:
        """`maxima` of every unit for one response. Large data are spared most of the searches."""
        shifted, need = profile.shifted, searches.needs(profile, screening)
        if not shifted.free or shifted.units.first is None or Y.shape[1] <= _EXPAND_FROM:
            return self.maxima(profile, Y, X, screening, need)
        expanded = call(second_order.expanded, profile, self._data, Y[0], X[0], effort=self._effort)
        fits, error = _part(expanded, (None, slice(self.count)))
        accurate = (error < second_order.TOLERANCE) & (need == 1)
        return chosen(accurate, fits, self.maxima(profile, Y, X, screening, need * ~accurate))

    def scan(
        self, test: Test, Y: np.ndarray, X: np.ndarray, ranks: int | None
    ) -> tuple[Screening, Refit]:
        """What `test` needs of each unit. Given `ranks`, only that many of the largest matter."""
        shifted = test.model(self.shifted)
        profile = ProfiledDeviance(shifted)
        if test.maximises:
            self.expect_searches(profile, Y, X)
        screening = self.screening(shifted, Y, X, test.score)
        if test.maximises and ranks is None and self._effort != "batch":
            return screening, self.all_maxima(profile, Y, X, screening)
        if test.maximises:
            need = searches.needs(profile, screening)
            if ranks is not None and shifted.free and not profile.roots:
                need = searches.contenders(screening, need, ranks, shifted.scalable)
            return screening, self.maxima(profile, Y, X, screening, need)
        fits, at = screening.partial, np.nonzero((screening.t2 > 1) & screening.estimable[..., 0])
        if test.scheme and len(at[0]):
            fits, (draw, unit) = jax.tree.map(np.copy, fits), at

            def each(at: np.ndarray) -> Any:
                return Y[draw[at]], X[draw[at]], unit[at]

            _put(fits, at, self._map(_steps, shifted, each, len(draw), self._lanes, test.scheme))
        return screening, fits
