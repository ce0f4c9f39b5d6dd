"""`Scanner`: an outlier scan of some units of a REML fit, and the columns of its table."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from hetjax.engine.runtime.compiled import call, effort_for
from hetjax.engine.runtime.compiler import Effort
from hetjax.engine.runtime.control_flow import namespace
from hetjax.engine.runtime.padding import pad_rows, padded_size
from hetjax.engine.runtime.progress import counting_steps
from hetjax.engine.solvers.generic import Generic
from hetjax.errors import InputError
from hetjax.inference.problem import Fitted, Problem
from hetjax.interfaces.linear import LinearGaussian, as_linear_mixed
from hetjax.outliers.findings import Findings, Statistics
from hetjax.outliers.host_scan import Runner
from hetjax.outliers.p_values import law, p_values
from hetjax.outliers.refit import Refit, interior
from hetjax.outliers.replicator import LinearReplicator
from hetjax.outliers.screening import Screening
from hetjax.outliers.statistics import Test, null_deviance, statistics
from hetjax.outliers.units import Selection
from hetjax.outliers.variance_shift import VarianceShift, variance_shift_model


def columns(vsom: VarianceShift, test: Test, screening: Screening, fits: Refit) -> Statistics:
    """A scan's columns, from NumPy or JAX arrays. A value that does not exist is NaN."""
    xp, (statistic, status) = namespace(fits.deviance), statistics(test, screening, fits)
    known = screening.estimable & ~xp.isnan(statistic)[..., None]
    spread = xp.where(fits.spread > 0, fits.spread, 1.0)
    variance = xp.where(known, fits.variance * fits.scale[..., None], np.nan)
    omega = xp.where(known, fits.variance / spread[..., None], np.nan)
    omega = xp.where(xp.isinf(statistic)[..., None] & (omega > 0), np.inf, omega)
    if vsom.units.variances == 1:
        variance, omega = variance[..., 0], omega[..., 0]
    t2 = xp.where(screening.estimable.any(axis=-1), screening.t2, np.nan)
    p_value = p_values(vsom, test, screening, statistic)
    return Statistics(t2, variance, omega, statistic, p_value, status)


def _values(vsom: VarianceShift, x: Array, scale: Array) -> Array:
    return jax.vmap(vsom.values)(x, scale)


@dataclass(frozen=True)
class Scanner:
    """A converged REML fit of a Gaussian model, and a selection of units."""

    fitted: Fitted
    selection: Selection

    @functools.cached_property
    def form(self) -> Generic:
        """A small scan takes the model's generic form, and a large one that of a batch. The
        coordinates here, and those that its searches give, are that form's."""
        data, model = self.fitted.problem.data, self._model
        if self.effort == "quick":
            return Generic.of(model, data)
        model = model.for_batch(data, ("y",))
        return Generic(model, model.padded(data), np.arange(model.space.size))

    @property
    def data(self) -> Any:
        return self.form.data

    @functools.cached_property
    def shifted(self) -> VarianceShift:
        """The variance shift model for the selected units."""
        model: Any = self.form.objective
        selection, rows = self.selection, model.layout.structure.rows
        if selection.shift == "effect":
            names = [factor.name for factor in model.layout.structure.factors]
            name = self._model.factors[selection.factor]
            selection = selection._replace(factor=names.index(name))
        return variance_shift_model(model, {"X_scale": self.data["X_scale"][:rows]}, selection)

    @functools.cached_property
    def _model(self) -> LinearGaussian:
        return as_linear_mixed(self.fitted.problem.objective, self.fitted.problem.data)

    @property
    def effort(self) -> Effort:
        """How to compile: as for a fit, but allowing for the longer run of a scan."""
        model, selection = self._model, self.selection
        whole = selection.shift in ("common", "separate")
        work = 8 * len(model.layout.row_mask) * (np.bincount(selection.codes).max() if whole else 1)
        return effort_for(self.fitted.problem.data, model.space.size, model.footprint + int(work))

    @property
    def without_residuals(self) -> bool:
        """Whether the null model's residual variance is zero."""
        return bool(self.fitted.optimum.stuck[self._model.space.leaf("scale_coef")[1]].any())

    @functools.cached_property
    def x(self) -> np.ndarray:
        """The null model's coordinates."""
        x, stuck = map(self.form.spread, (self.fitted.optimum.x, self.fitted.optimum.stuck))
        if not self.without_residuals:
            return x
        return np.asarray(call(interior, self.shifted, self.data, x, stuck))

    def runner(self, progress: bool) -> Runner:
        """A runner for the fit's own response."""
        Y, X = self.data["y"][None], self.x[None]
        return Runner(self.shifted, self.data, self.selection.total, self.effort, Y, X, progress)

    def scan(self, test: Test, progress: bool) -> tuple[Screening, Refit]:
        """Scan every unit of the fit's own data."""
        runner = self.runner(progress)
        with counting_steps("Scanning", progress):
            results = runner.scan(test, None)
        return jax.tree.map(lambda leaf: leaf[0], results)

    def find(self, test: Test, progress: bool) -> Findings:
        """`scan`, as a table's columns and what follows from them."""
        if test.information and self.without_residuals:
            raise InputError(
                f"test={test.name!r} needs ratios to the residual variance, which this fit "
                'estimates as zero. Use test="lrt".'
            )
        screening, fits = self.scan(test, progress)
        gain = float(screening.deviance[0] - null_deviance(screening, fits)[0]) / 2
        starts = fits.variance * fits.scale[:, None]
        return Findings(
            columns(self.shifted, test, screening, fits),
            law(self.shifted, test, float(screening.df[0])),
            gain * test.maximises,
            np.where(screening.estimable, np.nan_to_num(starts), np.nan),
            fits.spread * fits.scale,
            fits,
        )

    def replicator(
        self, test: Test, refit: str, problem: Problem | None = None
    ) -> LinearReplicator:
        """Scans of other responses, which estimate again what `refit` says. Any other `problem`
        must have the same rows, and this one's factors first."""
        problem = problem or self.fitted.problem
        model = as_linear_mixed(problem.objective, problem.data).for_batch(problem.data, ("y",))
        vsom = variance_shift_model(model, problem.data, self.selection).refitting(refit)
        x = self.x[self.form.places]
        return LinearReplicator(vsom, problem.data, self.selection.total, test, x)

    def values(self, test: Test, fits: Refit) -> np.ndarray:
        """The flat natural values of the null model's parameters in each unit's fit."""
        vsom = self.shifted.linearised() if test.scheme else self.shifted
        count = len(fits.x)
        padded = (pad_rows(a, padded_size(count, False)) for a in (fits.x, fits.scale))
        return np.asarray(call(_values, vsom, *padded)[:count, self.form.places])
