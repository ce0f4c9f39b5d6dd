"""Outlier scans driven from Python: searches are pooled across units and responses, on all cores.

Every program has a fixed number of lanes, and a search depends on its own response alone, so no
result depends on what it is run with.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from hetjax.engine.runtime.compiled import call
from hetjax.engine.runtime.compiler import Effort
from hetjax.engine.status import Status, is_converged
from hetjax.outliers import by_gradients, searches, second_order
from hetjax.outliers.lanes import Lanes, part
from hetjax.outliers.one_step import one_step
from hetjax.outliers.refit import BUDGET, ProfiledDeviance, Refit, StartKind, Task, refit, slope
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


def _put(tree: Any, index: Any, values: Any) -> None:
    for whole, piece in zip(tree, values, strict=True):
        whole[index] = piece


@dataclass(frozen=True)
class Runner:
    """Scans of stacked responses `Y`, padded like `data`, from the null model's coordinates `X`.

    Results have an axis of responses and then one of `count` units.
    """

    vsom: VarianceShift
    data: Any
    count: int
    effort: Effort
    Y: np.ndarray
    X: np.ndarray
    progress: bool = False

    @property
    def _lanes(self) -> int:
        if self.effort == "quick" and len(self.vsom.model.layout.row_mask) <= _ONE_LANE_UP_TO:
            return 1
        return lanes(self.vsom, self.data, 64 if self.effort == "batch" else 8)

    def _map(self, one: Any, model: Any, draw: Any, own: Any, setting: Any, size: int = 0) -> Any:
        """`one(model, data, y, *own, setting)` for each `draw` of `Y`, with its row of the `own`
        arguments. They run `size` at a time, or by default one to a lane."""
        most = len(self.X) * (self.count if one is not screen else 1)
        work = Lanes(one, model, self.data, self.effort, size or self._lanes, most)
        return work.run(
            lambda at: (part(self.Y, draw[at]), *part(own, at)), len(draw), setting, self.progress
        )

    def screening(self, vsom: VarianceShift, kind: Any) -> Screening:
        """The `Screening` of every unit at the null estimates."""
        together = self.effort == "batch" and vsom.units.first is not None
        size = max(self._lanes // 4, 1) if together else 1
        screening = self._map(screen, vsom, np.arange(len(self.X)), (self.X,), kind, size)
        return jax.tree.map(lambda a: a[:, None] if a.ndim == 1 else a[:, : self.count], screening)

    def expect_searches(self, profile: ProfiledDeviance) -> None:
        """Start compiling the searches, which can then go on while the screening is traced."""
        if (profile.vsom.free or profile.roots) and not by_gradients.suits(profile):

            def own(at: np.ndarray) -> Any:
                root = np.zeros((len(at), profile.roots))
                return part(self.Y, at), Task(at, self.X[at], root, at, at > 0)

            Lanes(refit, profile, self.data, self.effort, self._lanes, 0).expect(own, BUDGET)

    def _search(self, profile: ProfiledDeviance, draw: np.ndarray, task: Task) -> Refit:
        """Run each task on its own `draw` of `Y`."""
        size = 1 if by_gradients.suits(profile) else self._lanes  # such Hessians overflow the cache
        first, *later = _BUDGETS if size > 1 else _BUDGETS[-1:]
        fits = self._map(refit, profile, draw, (task,), first, size)
        for budget in later:
            slow = fits.status == Status.ITERATION_LIMIT
            if not slow.any():
                break
            root, start = np.sqrt(fits.variance[slow, : profile.roots]), 0 * task.start[slow]
            resumed = part(task, slow)._replace(x=fits.x[slow], root=root, start=start)
            _put(fits, slow, self._map(refit, profile, draw[slow], (resumed,), budget))
        return fits

    def _from_null(self, profile: ProfiledDeviance, draw: np.ndarray, task: Task) -> Refit:
        """`_search` for tasks that start from `X`. Where gradients alone are quicker, Newton's
        method takes up only the searches that they fail in."""
        if not by_gradients.suits(profile):
            return self._search(profile, draw, task)
        size, most = lanes(self.vsom, self.data, 16), len(self.X) * self.count
        work = Lanes(slope, profile, self.data, self.effort, size, most)

        def evaluate(draw: np.ndarray, task: Task) -> Any:
            return work.run(lambda at: (part(self.Y, draw[at]), part(task, at)), len(draw))

        fits = by_gradients.search(evaluate, profile, draw, task)
        if (rest := ~is_converged(fits.status)).any():
            _put(fits, rest, self._search(profile, draw[rest], part(task, rest)))
        return fits

    def null_fits(self) -> Refit:
        """The null model of each response, searched for from `X`."""
        profile, draw = ProfiledDeviance(self.vsom), np.arange(len(self.X))
        root, ones = np.zeros((len(draw), profile.roots)), np.ones_like(draw)
        task = Task(NOBODY * ones, self.X, root, StartKind.NUDGE * ones, ones < 0)
        best = self._from_null(profile, draw, task)
        for start in () if self.vsom.decay is None else (StartKind.HIGH, StartKind.LOW):
            ends = self._search(profile, draw, task._replace(start=start * ones))
            best = chosen(searches.improves(ends, best), ends, best)
        return best

    def nearest_maxima(self, profile: ProfiledDeviance) -> Refit:
        """One search for each unit of the first response, from the null model."""
        draw, root = np.zeros(self.count, int), np.zeros((self.count, 0))
        task = Task(np.arange(self.count), self.X[draw], root, draw + StartKind.NUDGE, draw > 0)
        return self._search(profile, draw, task)

    def maxima(self, profile: ProfiledDeviance, screened: Screening, need: np.ndarray) -> Refit:
        """The best of each unit's searches; or its partial fit, if it has no `need` of any."""
        best, last = jax.tree.map(np.copy, screened.partial), np.empty(0)
        for number, stage in enumerate(searches.stages(profile)):
            at = draw, unit = np.nonzero(need >= stage.need)
            if not len(draw):
                continue
            root = screened.roots[draw, unit, stage.root, : profile.roots]
            x, ones = last if stage.chained else self.X[draw], np.ones_like(draw)
            task = Task(unit, x, root, stage.start * ones, stage.deleting & (ones > 0))
            ends = (self._search if number else self._from_null)(profile, draw, task)
            last = ends.x
            if number == 0:
                _put(best, at, ends)
            elif not stage.deleting:
                old = part(best, at)
                _put(best, at, chosen(searches.improves(ends, old), ends, old))
        return best

    def all_maxima(self, profile: ProfiledDeviance, screening: Screening) -> Refit:
        """`maxima` of every unit for one response. Large data are spared most of the searches."""
        vsom, need, y = profile.vsom, searches.needs(profile, screening), self.Y[0]
        if not vsom.free or vsom.units.first is None or len(y) <= _EXPAND_FROM:
            return self.maxima(profile, screening, need)
        expanded = call(second_order.expanded, profile, self.data, y, self.X[0], effort=self.effort)
        fits, error = part(expanded, (None, slice(self.count)))
        accurate = (error < second_order.TOLERANCE) & (need == 1)
        return chosen(accurate, fits, self.maxima(profile, screening, need * ~accurate))

    def scan(self, test: Test, ranks: int | None) -> tuple[Screening, Refit]:
        """What `test` needs of each unit. Given `ranks`, only that many of the largest matter."""
        vsom = test.model(self.vsom)
        profile = ProfiledDeviance(vsom)
        if test.maximises:
            self.expect_searches(profile)
        screening = self.screening(vsom, test.score)
        if test.maximises and ranks is None and self.effort != "batch":
            return screening, self.all_maxima(profile, screening)
        if test.maximises:
            need = searches.needs(profile, screening)
            if ranks is not None and vsom.free and not profile.roots:
                need = searches.contenders(screening, need, ranks, vsom.scalable)
            return screening, self.maxima(profile, screening, need)
        fits = screening.partial
        at = draw, unit = np.nonzero((screening.t2 > 1) & screening.estimable[..., 0])
        if test.scheme and len(draw):
            fits = jax.tree.map(np.copy, fits)
            _put(fits, at, self._map(one_step, vsom, draw, (self.X[draw], unit), test.scheme))
        return screening, fits
