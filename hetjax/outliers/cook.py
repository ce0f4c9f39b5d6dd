"""Cook's distances: how far deleting or shifting a unit moves the estimates."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.blocked.planning import parents
from hetjax.engine.parameters.penalties import has_smooths
from hetjax.engine.runtime.compiled import call
from hetjax.engine.status import is_converged
from hetjax.inference.effects.equations import MixedModelEquations
from hetjax.inference.problem import Fitted
from hetjax.inference.smooths import effective
from hetjax.outliers.information import null_information, weights
from hetjax.outliers.refit import ProfiledDeviance, Refit
from hetjax.outliers.scanner import Scanner
from hetjax.outliers.variance_shift import VarianceShift

KINDS = ("fixed", "variance", "variance_ratio")

_WHOLE, _MANY_SETS = 1 - 1e-10, 100


def _is_removable(scanner: Scanner) -> bool:
    """Whether the units are many sets of rows that can simply be taken out. That is far quicker
    than a column for each row, but makes one search only, so no set may matter much."""
    (shift, total, codes, *_), model = scanner.selection, scanner.shifted.model
    if shift not in ("common", "separate") or total < _MANY_SETS or scanner.shifted.thin:
        return False
    series = model.layout.structure.series_codes
    whole = series is None or parents(series, series.max() + 1, codes) is not None
    small = np.bincount(codes).max() * _MANY_SETS <= 5 * len(codes)
    return bool(whole and small and not _indispensable(scanner).any())


def deletions(scanner: Scanner, progress: bool) -> Refit:
    """The fit without each unit, with every parameter estimated again."""
    if _is_removable(scanner):
        own = Scanner(scanner.fitted, scanner.selection._replace(shift="removed"))
        fits = own.runner(progress).nearest_maxima(ProfiledDeviance(own.shifted, deletes=True))
        x = np.zeros((len(fits.x), len(scanner.x)))
        x[:, scanner.form.places] = fits.x[:, own.form.places]
        return fits._replace(x=x)
    runner, profile = scanner.runner(progress), ProfiledDeviance(scanner.shifted, deletes=True)
    runner.expect_searches(profile)
    fits = runner.all_maxima(profile, runner.screening(scanner.shifted, None))
    return jax.tree.map(lambda leaf: leaf[0], fits)


def fixed_distances(fitted: Fitted, x: np.ndarray) -> np.ndarray:
    """(b' - b)' var(b)^-1 (b' - b) / p, for the coefficients b' in each row of coordinates `x`."""
    space = fitted.problem.space
    free = np.flatnonzero(~space.held[space.leaf("coef")[1]])
    steps = x[:, free] - fitted.optimum.x[free]
    solved = np.linalg.solve(MixedModelEquations.of(fitted).coefficient_covariance, steps.T).T
    count = effective.in_location(fitted) if has_smooths(space) else max(len(free), 1)
    return np.asarray(np.sum(steps * solved, axis=1) / count)


def location_distances(fitted: Fitted, x: np.ndarray) -> np.ndarray:
    """The same in a model that is not linear and normal, by its covariance of the coefficients."""
    fitted.require_covariance("Cook's distance")
    space = fitted.problem.space
    own = np.arange(space.leaf("coef")[1].stop)
    free = own[~space.held[own]]
    steps, covariance = x[:, free] - fitted.optimum.x[free], fitted.optimum.covariance
    solved = steps @ np.linalg.pinv(covariance[np.ix_(free, free)], hermitian=True)
    count = effective.in_location(fitted) if has_smooths(space) else max(len(free), 1)
    return np.asarray(np.sum(steps * solved, axis=1) / count)


def _indispensable(scanner: Scanner) -> np.ndarray:
    """The units without whose rows X loses rank."""
    model = MixedModelEquations.of(scanner.fitted).model
    basis = np.linalg.qr(model.X[:, model.penalty == 0])[0]
    codes = scanner.selection.codes
    codes = np.arange(len(basis)) if codes is None else codes
    flags = np.bincount(codes, np.sum(basis**2, axis=1)) > _WHOLE
    for unit in np.flatnonzero(flags):
        flags[unit] = np.linalg.norm(basis[codes == unit], 2) > _WHOLE
    return flags


def _variance_distances(
    vsom: VarianceShift, data: Any, null: Array, fits: Refit, kind: Array, ratios: Array
) -> Array:
    linear, at = vsom.linearised(), vsom.linear_coordinates(null)
    work, free, scale = linear.prepare(data), np.array(vsom.free, int), fits.scale
    moments = partial(linear.moments, work, at)
    information = null_information(linear, work, moments, kind, jnp.ones(()))
    steps = jax.vmap(vsom.linear_coordinates)(fits.x) - at[None]
    # At the null fit, where s is one, a component moves as its ratio would by s times as much.
    for _, part in vsom.model.entrywise:
        steps = steps.at[:, part].multiply(jnp.where(ratios, 1.0, scale[:, None]))
    steps = jnp.concatenate([scale[:, None] - 1, steps[:, free]], axis=1)
    return jnp.sum((steps @ information) * steps, axis=1)


def distances(scanner: Scanner, fits: Refit, kind: str, information: str) -> np.ndarray:
    """Cook's distances of a `kind` from `deletions`; NaN where that fit has no maximum."""
    fitted, vsom = scanner.fitted, scanner.shifted
    if kind == "fixed":
        values = np.where(_indispensable(scanner), np.nan, fixed_distances(fitted, fits.x))
    else:
        arguments = scanner.data, scanner.x, fits
        choices = weights(information), kind == "variance_ratio"
        values = call(_variance_distances, vsom, *arguments, *choices, effort=scanner.effort)
    return np.where(is_converged(fits.status), values, np.nan)
