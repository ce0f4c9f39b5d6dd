"""A restricted fit with some units to scan, and the columns that a scan of them gives."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hetjax.engine.compiled import call, effort_for
from hetjax.engine.compiler import Effort
from hetjax.engine.looping import namespace
from hetjax.inference.outliers.laws import p_values
from hetjax.inference.outliers.refit import Refit, interior
from hetjax.inference.outliers.run import Runner
from hetjax.inference.outliers.statistics import Test, statistics
from hetjax.inference.outliers.survey import Survey
from hetjax.inference.problem import Fitted
from hetjax.models.linear import as_mixed
from hetjax.models.mixed import Mixed
from hetjax.models.shifted import Shifted, shifted_model
from hetjax.models.units import Selection


class Statistics(NamedTuple):
    """What `model.scan` returns: a pytree with the columns of `scan.table`, an entry a unit.

    Attributes:
        variance: With a last axis if a unit has several added variances, and so is `omega`.
        status: Integers; `hj.STATUSES[status]` is the name of each.
    """

    t2: Any
    variance: Any
    omega: Any
    statistic: Any
    p_value: Any
    status: Any


def columns(shifted: Shifted, test: Test, survey: Survey, fits: Refit) -> Statistics:
    """From NumPy or JAX arrays. A value that does not exist is NaN."""
    xp, (statistic, status) = namespace(fits.deviance), statistics(test, survey, fits)
    known = survey.estimable & ~xp.isnan(statistic)[..., None]
    spread = xp.where(fits.spread > 0, fits.spread, 1.0)
    variance = xp.where(known, fits.variance * fits.scale[..., None], np.nan)
    omega = xp.where(known, fits.variance / spread[..., None], np.nan)
    omega = xp.where(xp.isinf(statistic)[..., None] & (omega > 0), np.inf, omega)
    if shifted.units.variances == 1:
        variance, omega = variance[..., 0], omega[..., 0]
    t2 = xp.where(survey.estimable.any(axis=-1), survey.t2, np.nan)
    p_value = p_values(shifted, test, survey, statistic)
    return Statistics(t2, variance, omega, statistic, p_value, status)


def _values(shifted: Shifted, x: Array, scale: Array) -> Array:
    return jax.vmap(shifted.values)(x, scale)


@dataclass(frozen=True)
class Scanner:
    """A converged REML fit of a Gaussian model, and a selection of units."""

    fitted: Fitted
    selection: Selection

    @functools.cached_property
    def shifted(self) -> Shifted:
        """The model of each unit."""
        data, model = self.fitted.problem.data, self._model
        model = model if self.effort == "quick" else model.for_batch(data, ("y",))
        return shifted_model(model, data, self.selection)

    @functools.cached_property
    def _model(self) -> Mixed:
        return as_mixed(self.fitted.problem.objective, self.fitted.problem.data)

    @property
    def effort(self) -> Effort:
        """As for a fit, but a scan runs longer."""
        model, selection = self._model, self.selection
        whole = selection.shift in ("common", "separate")
        work = 8 * len(model.layout.used) * (np.bincount(selection.codes).max() if whole else 1)
        return effort_for(self.fitted.problem.data, model.space.size, model.footprint + int(work))

    @property
    def without_residuals(self) -> bool:
        """Whether the null model's residual variance is zero."""
        return bool(self.fitted.optimum.stuck[self._model.space.leaf("scale_coef")[1]].any())

    @functools.cached_property
    def x(self) -> np.ndarray:
        """The null model's coordinates."""
        optimum, model = self.fitted.optimum, self.shifted.model
        if not self.without_residuals:
            return np.asarray(optimum.x)
        data = model.padded(self.fitted.problem.data)
        return np.asarray(call(interior, self.shifted, data, optimum.x, optimum.stuck))

    def start(self, progress: bool) -> tuple[Runner, np.ndarray, np.ndarray]:
        """A runner, and the fit's own response and coordinates for it."""
        data = self.shifted.model.padded(self.fitted.problem.data)
        runner = Runner(self.shifted, data, self.selection.total, self.effort, progress)
        return runner, data["y"][None], self.x[None]

    def scan(self, test: Test, progress: bool) -> tuple[Survey, Refit]:
        """Every unit of the fit's own data."""
        runner, Y, X = self.start(progress)
        found = runner.scan(test, Y, X, None)
        return jax.tree.map(lambda leaf: leaf[0], found)

    def values(self, test: Test, fits: Refit) -> np.ndarray:
        """The flat natural values of the null model's parameters in each unit's fit."""
        shifted = self.shifted.linearised() if test.scheme else self.shifted
        return np.asarray(call(_values, shifted, fits.x, fits.scale))
