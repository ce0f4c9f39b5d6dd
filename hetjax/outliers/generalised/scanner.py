"""`GeneralisedScanner`: an outlier scan of any formula model but a linear normal one."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hetjax.engine.runtime.compiled import call
from hetjax.engine.runtime.padding import pad_rows, padded_size
from hetjax.engine.runtime.progress import counting_steps
from hetjax.engine.status import Status, is_converged
from hetjax.errors import InputError
from hetjax.inference.problem import Fitted
from hetjax.models.mixed.shifted import Shifted
from hetjax.outliers import p_values
from hetjax.outliers.findings import Earlier, Findings, Scans, Statistics
from hetjax.outliers.generalised import screening
from hetjax.outliers.generalised.directions import Directions, Shifts
from hetjax.outliers.generalised.search import ENDLESS, Maxima, Searcher, Tasks
from hetjax.outliers.generalised.unit_screening import UnitScreening, by_unit
from hetjax.outliers.lanes import part
from hetjax.outliers.statistics import Test

TESTS = ("lrt", "partial_lrt", "score", "t2")

_NOTHING, _COLUMNS_AT_ONCE = 1e-100, 2**21


class Fits(NamedTuple):
    """By response and unit: the statistic, the added variances, the coordinates and the status."""

    statistic: np.ndarray
    variance: np.ndarray
    x: np.ndarray
    status: np.ndarray


@dataclass(frozen=True)
class Runner:
    """Scans of stacked responses by one `test`, from the fit's coordinates `x`."""

    searcher: Searcher
    test: Test
    x: np.ndarray

    @property
    def units(self) -> Directions:
        return self.searcher.units

    @property
    def numbers(self) -> int:
        size, latent = len(self.x), sum(each.size for each in self.searcher.origin(1))
        return 8 * self.searcher.rows + self.units.total * (size**2 + size + latent + 16) // 2

    def _null_tasks(self, count: int, earlier: Earlier | None) -> Tasks:
        """Each response's task with any `earlier` shifts held, and no other."""
        units, variances = earlier or (np.zeros((count, 0), int), np.zeros((count, 0)))
        units, variances = (np.pad(each, [(0, 0), (0, 1)]) for each in (units, variances))
        variances = np.repeat(variances[..., None], self.units.variances, axis=2)
        q = np.where(variances > 0, 0.5**0.5, 1.0)
        return Tasks(np.arange(count), units, variances + _NOTHING, q, q, q)

    @functools.cached_property
    def _curvatures(self) -> dict[int, np.ndarray]:
        return {}

    def null_fits(self, Y: Any, earlier: Earlier | None) -> tuple[Tasks, Maxima]:
        """Each response's task with no new shift, and its maximum."""
        searcher, count = self.searcher, len(jax.tree.leaves(Y)[0])
        tasks, X = self._null_tasks(count, earlier), np.tile(self.x, (count, 1))
        searcher.expect(Y, tasks, X)
        self._screener.expect(self._to_screen(Y, tasks, X))
        if not self._curvatures:
            none = self._null_tasks(1, earlier and Earlier(*(0 * each[:1] for each in earlier)))
            self._curvatures[0] = searcher.curvature(searcher.data["y"], none, self.x)
        fits = searcher.maxima(Y, tasks, X, searcher.origin(count), self._curvatures[0])
        return tasks, fits

    # Screening

    @property
    def _pieces(self) -> np.ndarray:
        """The units, in rows of as many as have their shared columns in memory at once."""
        total, each = self.units.total, self.units.variances * self.searcher.rows
        size = total if self.units.shared is None else min(total, _COLUMNS_AT_ONCE // each + 1)
        return np.resize(np.arange(total), (-(-total // size), size))

    @functools.cached_property
    def _screener(self) -> Any:
        return self.searcher.lanes(screening.screen(self.test.name == "score"), 1)

    def _to_screen(self, Y: Any, tasks: Tasks, X: np.ndarray) -> Callable[[np.ndarray], Any]:
        pieces, rows, variances = self._pieces, self.searcher.rows, tasks.variances(tasks.q)

        def own(at: np.ndarray) -> Any:
            draw, piece = np.divmod(at, len(pieces))
            shifts = Shifts.of(self.units, tasks.units[draw], variances[draw], rows)
            return part(Y, draw), X[draw], shifts, self.units.columns(pieces[piece], rows)

        return own

    def screened(self, Y: Any, tasks: Tasks, null: Maxima) -> UnitScreening:
        """What the `null` fits say of every unit."""
        count, pieces = len(null.x), len(self._pieces)
        rows, shared = self._screener.run(self._to_screen(Y, tasks, null.x), count * pieces)
        shared = jax.tree.map(lambda a: a.reshape(count, -1, *a.shape[2:]), shared)
        rows, shared = (
            part(rows, slice(None, None, pieces)),
            part(shared, np.s_[:, : self.units.total]),
        )
        return by_unit(self.units, rows, shared)

    # The tests

    def _unit_tasks(self, null: Tasks, found: UnitScreening, at: Any) -> Tasks:
        """The tasks of the units `at` some responses."""
        tasks, estimable = part(null, at[0]), found.estimable[at]
        spread = 1 / np.where(estimable, found.precision[at], 1.0)
        q = np.where(estimable, (1 + found.start[at] / spread) ** -0.5, 1.0)
        tasks.units[:, -1], tasks.spread[:, -1] = at[1], spread
        tasks.least[:, -1] = np.where(estimable, ENDLESS * q, 1.0)
        tasks.q[:, -1] = np.where(found.endless[at], tasks.least[:, -1], q)
        if self.units.variances == 1:  # with no other to take its place, it stays infinite
            far, sure = (1 + found.largest[at] / spread) ** -0.5, found.endless[at]
            for each in (tasks.q, tasks.least, tasks.most):
                each[sure[:, 0], -1] = far[sure][:, None]
        return tasks

    def _likelihood_ratios(
        self, Y: Any, tasks: Tasks, null: Maxima, found: UnitScreening, ranks: int | None
    ) -> Fits:
        searcher, partial = self.searcher, self.test.name == "partial_lrt"
        at = draw, _ = np.nonzero(found.contenders(ranks) & is_converged(null.status)[:, None])
        fits, shape = _unshifted(null, found), found.possible.shape
        if not len(draw):
            return fits
        tasks, curvature = self._unit_tasks(tasks, found, at), self._curvatures[0]
        if partial:
            kept = searcher.of_location
            curvature = curvature[np.ix_(*[kept[searcher.free]] * 2)]
            searcher = replace(searcher, free=searcher.free & kept)

        def hopeless(value: np.ndarray, hope: np.ndarray) -> np.ndarray:
            gains = np.zeros(shape)
            gains[at] = np.nan_to_num(value - null.value[draw])
            bar = np.partition(gains, -(ranks or 1), axis=1)[:, -(ranks or 1)]
            return np.asarray(gains[at] + hope < bar[draw])

        starts = null.x[draw], part(null.mode, draw), curvature
        ends = searcher.maxima(Y, tasks, *starts, hopeless if ranks else None)
        # A search that ends with no shift may have chanced on a better fit of the null model.
        shifted, best = (ends.q[:, -1] < 1).any(axis=1), null.value.copy()
        np.fmax.at(best, draw[~shifted], ends.value[~shifted])
        gain = np.where(is_converged(ends.status), ends.value - best[draw], np.nan)
        better = ~(gain <= 0) & (shifted | np.isnan(gain))
        at = at[0][better], at[1][better]
        with np.errstate(divide="ignore"):
            variance = (tasks.spread * (ends.q**-2.0 - 1))[better, -1]
        fits.variance[at] = np.where(variance > found.largest[at] / 2, np.inf, variance)
        fits.statistic[at], fits.status[at] = 2 * gain[better], ends.status[better]
        fits.x[at] = searcher.with_coefficients(ends.x, ends.mode)[better]
        return fits

    def _scores(self, Y: Any, tasks: Tasks, null: Maxima, found: UnitScreening) -> np.ndarray:
        """The one-sided score statistics, summed over a unit's added variances."""
        score, shared = found.score.copy(), found.estimable & ~self.units.loadings.any(axis=2)
        if shared.any():
            at = draw, _ = np.nonzero(shared.any(axis=2))
            tasks = self._unit_tasks(tasks, found, at)
            tasks.q[:, -1] = 1.0
            slopes = self.searcher.evaluated(Y, tasks, null.x[draw], tasks.q, part(null.mode, draw))
            score[at] = np.where(shared[at], slopes.gradient[:, -score.shape[2] :], score[at])
        information = np.where(found.estimable, found.information, np.inf)
        return np.asarray(np.sum(np.maximum(score, 0.0) ** 2 / information, axis=2))

    def run(
        self, Y: Any, ranks: int | None, earlier: Earlier | None = None
    ) -> tuple[Maxima, UnitScreening, Fits]:
        """The null fits, the screening and the units' fits."""
        tasks, null = self.null_fits(Y, earlier)
        found = self.screened(Y, tasks, null)
        if self.test.maximises:
            fits = self._likelihood_ratios(Y, tasks, null, found, ranks)
        else:
            scores = self.test.name == "score"
            statistic = self._scores(Y, tasks, null, found) if scores else found.t2
            fits = _unshifted(null, found)._replace(statistic=statistic, variance=found.variance)
        statistic = np.where(is_converged(fits.status), fits.statistic, np.nan)
        return null, found, fits._replace(statistic=statistic)

    def scan(self, responses: Any, ranks: int | None, earlier: Earlier | None = None) -> Scans:
        model = self.searcher.model
        null, found, fits = self.run(model.padded_responses(responses, None), ranks, earlier)
        variance = np.minimum(fits.variance, found.largest)[..., 0]
        return Scans(fits.statistic, variance, fits.status, null.status)


def _unshifted(null: Maxima, found: UnitScreening) -> Fits:
    """Every unit's fit, if none had a shift."""
    possible = found.estimable.any(axis=2) | ~is_converged(null.status)[:, None]
    status = np.where(possible, null.status[:, None], Status.NOT_ESTIMABLE)
    x = np.repeat(null.x[:, None], status.shape[1], axis=1)
    return Fits(np.zeros(status.shape), np.zeros(found.estimable.shape), x, status)


def _values(model: Shifted, x: Array) -> Array:
    return jax.vmap(model.space.values)(x)


@dataclass(frozen=True)
class GeneralisedScanner:
    """A converged fit by ML or REML, and some units.

    Attributes:
        objective: From the predictors of some shared effects to the model that can have them.
    """

    fitted: Fitted
    units: Directions
    objective: Callable[[tuple[int, ...]], Shifted]

    def _model(self, steps: int) -> Shifted:
        trial = self.units.targets * steps
        return self.fitted.once((Shifted, trial), lambda: self.objective(trial).numbered())

    def replicator(
        self, test: Test, refit: str = "all", steps: int = 1, draws: int = 1000
    ) -> Runner:
        """A runner for about so many `draws`, and searches of so many `steps`. Unless it is to
        `refit` "all" the parameters, it holds all but the location's."""
        model, count = self._model(steps), self.units.total * draws
        data = model.padded(self.fitted.problem.data)
        searcher = Searcher(model, data, self.units, np.asarray(model.searched), count)
        if refit != "all":
            searcher = replace(searcher, free=searcher.free & searcher.of_location)
        return Runner(searcher, test, self.fitted.optimum.x)

    def find(self, test: Test, progress: bool) -> Findings:
        """Scan every unit of the fit's own data."""
        if test.name not in TESTS or test.information not in (None, "expected"):
            raise InputError(
                'Beyond the linear normal model, the tests are "lrt", "partial_lrt", "t2" and '
                '"score", with expected information.'
            )
        runner = self.replicator(test, draws=1)
        with counting_steps("Scanning", progress):
            null, found, fits = part(runner.run(runner.searcher.data["y"][None], None), 0)
        statistic, estimable = fits.statistic, found.estimable
        variance = np.where(estimable & ~np.isnan(statistic)[:, None], fits.variance, np.nan)
        with np.errstate(invalid="ignore"):
            omega = variance * found.weight
        starts = np.where(test.maximises & (variance > 0), variance, found.start)
        starts = np.where(estimable, np.where(np.isinf(variance), found.largest, starts), np.nan)
        t2 = np.where(estimable.any(axis=1), found.t2, np.nan)
        p_value, law = p_values.generalised(test, statistic, t2, found.rank, estimable)
        if self.units.variances == 1:
            variance, omega = variance[:, 0], omega[:, 0]
        if test.maximises:
            x = runner.searcher.with_coefficients(null.x[None], part(null.mode, None))
            fits = fits._replace(x=np.where((fits.variance > 0).any(1)[:, None], fits.x, x))
        columns = Statistics(t2, variance, omega, statistic, p_value, fits.status)
        own = fits if test.maximises else None
        return Findings(columns, law, 0.0, starts, np.zeros(len(t2)), own, found.sign)

    def values(self, test: Test, fits: Fits) -> np.ndarray:
        """The flat natural values of the null model's parameters in each unit's fit."""
        x = pad_rows(fits.x, padded_size(len(fits.x), False))
        return np.asarray(call(_values, self._model(1), x)[: len(fits.x)])
