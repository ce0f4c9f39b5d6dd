"""Predictions from a regression, with confidence and prediction intervals."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.derivatives import rowwise
from hetjax.engine.parameters.constraints import Interval
from hetjax.engine.runtime.compiled import call
from hetjax.errors import InputError
from hetjax.families.density import Density, Values
from hetjax.families.normal import NORMAL
from hetjax.families.skew_t import SKEW_T
from hetjax.inference.fitted_rows import Arrays, over_rows, predictors_at, row_values, values_at
from hetjax.inference.hypotheses.wald import critical_value, degrees_of_freedom
from hetjax.inference.prediction.distribution import Mixture, variates
from hetjax.inference.problem import Fitted
from hetjax.interfaces.rows import RowModel

_SIDES = np.array([[-1], [1]])
_RANGES: dict[Any, tuple[float, float]] = {
    "unit": (0, 1),
    "positive": (0, np.inf),
    "count": (0, np.inf),
}
_DRAWS, _ROWS_AT_ONCE = 2**15, 32


def link_se(fitted: Fitted, design: np.ndarray) -> np.ndarray:
    """Standard errors of X beta, in whitened coordinates so uncentred columns do not cancel."""
    whitening, part = fitted.problem.space.leaf("coef")
    whitened = design @ whitening.basis
    return np.sqrt(np.sum((whitened @ fitted.optimum.covariance[part, part]) * whitened, axis=1))


def _slopes(model: RowModel, etas: list[Array], row: Any, *, of: Any) -> Any:
    def one(etas: tuple[Array, ...], row: Any) -> Array:
        return of(model.arguments(etas, row))

    slopes = rowwise.per_row(rowwise.gradients(one, range(len(etas))), etas, row)
    return rowwise.per_row(one, etas, row), jnp.stack(list(slopes.values()), axis=1)


def with_gradient(
    fitted: Fitted, data: Arrays, function: Callable[[Values], Array]
) -> tuple[np.ndarray, np.ndarray]:
    """`function` of what the density takes, in each row of `data`, and its gradient. That is in the
    solver's coordinates, where uncentred columns cause no cancellation."""
    objective: Any = fitted.problem.objective
    model, count = objective.regression, len(data["X"])
    etas = predictors_at(model, fitted.params, data)
    value, slopes = over_rows(_slopes, model, etas, data, of=function)
    gradient = np.zeros((count, model.space.size))
    for slope, predictor in zip(slopes.T, model.predictors, strict=True):
        constraint, part = model.space.leaf(predictor.key)[0], predictor.part(model.space)
        design = 1.0 if predictor.design is None else data[predictor.design] @ constraint.basis
        gradient[:, part] = slope[:, None] * design
    return value, gradient


def _with_se(
    fitted: Fitted, data: Arrays, function: Callable[[Values], Array]
) -> tuple[np.ndarray, np.ndarray]:
    """The same with its standard error, by the delta method."""
    value, gradient = with_gradient(fitted, data, function)
    variance = np.sum((gradient @ fitted.optimum.covariance) * gradient, axis=1)
    return value, np.sqrt(np.maximum(variance, 0.0))


def _mixture_half_width(
    sigma: np.ndarray, se: np.ndarray, mixing: tuple[np.ndarray, np.ndarray], tail: Any
) -> np.ndarray:
    """The point with `tail` above it, for a scale mixture of normals plus a normal error."""
    from scipy.special import ndtr

    # On the log scale a bracket of any width closes in a fixed number of steps.
    low, high = np.full(len(sigma), -40.0), np.full(len(sigma), 300.0)
    unit, t = np.hypot(sigma, se), np.zeros(len(sigma))
    for _ in range(60):
        above, density = np.zeros((2, len(sigma)))
        for precision, probability in zip(*mixing, strict=True):
            with np.errstate(divide="ignore", over="ignore"):
                z = np.exp(t) / np.sqrt((sigma / unit) ** 2 / precision + (se / unit) ** 2)
                above += probability * ndtr(-z)
                density += probability * z * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        low, high = np.where(above > tail, t, low), np.where(above > tail, high, t)
        with np.errstate(all="ignore"):
            step = np.log(above / tail) * above / density
        if not (np.abs(step) > 1e-10).any():
            break
        t = np.where((t + step >= low) & (t + step <= high), t + step, (low + high) / 2)
    return unit * np.exp(t)


def _draws(model: RowModel, data: Any, etas: Array, spreads: Array, points: Array) -> Any:
    """New responses for some rows; or what the density takes, if the host is to draw them."""

    def draw(key: Array, point: Array, row: Any, etas: Array, spreads: Array) -> Any:
        values = model.arguments(list(etas + jnp.sum(spreads * point, axis=1)), row)
        sample: Any = model.density.sample
        return values if model.density.host_sample else jnp.asarray(sample(key, values), float)

    keys = jax.random.split(jax.random.key(0), len(points))
    by_row = jax.vmap(jax.vmap(draw, (0, 0, None, None, None)), (None, None, 0, 0, 0))
    return by_row(keys, points, model.row_data(data), etas, spreads)


def prediction_limits(
    model: RowModel, data: Arrays, etas: np.ndarray, se: Any, level: float, effects: Any = None
) -> np.ndarray:
    """Each row's lower and upper prediction limit at a `level`, by simulation with fixed seeds; or,
    for a family that SciPy lacks, from its distribution function.

    `etas` has a column for each predictor, and `se` is the standard error of the first. Any
    `effects` are the scales of new random effects, by row, predictor and factor; and each factor's
    1 / nu. Those in different predictors are independent.
    """
    density, (rows, count), sides = model.density, etas.shape, [(1 - level) / 2, (1 + level) / 2]
    mixture = Mixture(model, data, etas, *effects) if effects else Mixture.fixed(model, data, etas)
    mixture, on_host = mixture.with_error(se), density.host_sample
    if density.domain is not None and density.law is None and density is not NORMAL:
        return mixture.of("quantile", sides)
    if not model.can_simulate:
        raise InputError("A prediction interval needs the family's `sample` function.")
    spreads = mixture.spreads
    points = variates(np.tile(mixture.heavy, count), _DRAWS).reshape(_DRAWS, count, -1)
    data = {k: a for k, a in data.items() if a.ndim == 1 and k != "y"} | {"X": data["X"][:, :0]}
    limits = np.empty((2, rows))
    for start in range(0, rows, _ROWS_AT_ONCE):
        block = np.arange(start, min(start + _ROWS_AT_ONCE, rows))
        at = np.resize(block, _ROWS_AT_ONCE)
        some = {name: array[at] for name, array in data.items()}
        draws = call(_draws, model.bare, some, etas[at], spreads[at], points, effort="large")
        if on_host:
            each = ({name: array[i] for name, array in draws.items()} for i in range(len(block)))
            draws = [on_host(np.random.default_rng(0), values) for values in each]
        limits[:, block] = np.quantile(draws[: len(block)], sides, axis=1, method="inverted_cdf")
    return limits


def around_mean(density: Density, mean: np.ndarray, half: np.ndarray) -> np.ndarray:
    """Limits about `half` from a mean, on a scale that keeps them within the family's range."""
    low, high = _RANGES.get("unit" if density.has_trials else density.domain, (-np.inf, np.inf))
    low, high = (density.categories or [low])[0], (density.categories or [high])[-1]
    if np.isinf(low):
        return mean + _SIDES * half
    scale = Interval(low, high)
    with np.errstate(all="ignore"):
        return np.array([scale.spread(mean, side * half) for side in (-1, 1)])


def mean_se(fitted: Fitted, data: Arrays, se: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of some rows and its standard error, if that of the first predictor is `se`, and not
    only what the coefficients give it."""
    objective: Any = fitted.problem.objective
    model = objective.regression
    mean, whole = _with_se(fitted, data, model.density.mean)
    etas = predictors_at(model, fitted.params, data)
    slope = over_rows(_slopes, model, etas, data, of=model.density.mean)[1][:, 0]
    more = slope**2 * (se**2 - link_se(fitted, data["X"]) ** 2)
    return mean, np.sqrt(np.maximum(whole**2 + more, (slope * se) ** 2 * (more < 0)))


def with_effects(
    columns: Arrays, shift: Any, variance: Any, interval: str | None, quantile: Any
) -> Arrays:
    """A Gaussian prediction's `columns`, moved by `shift`, with limits for its `variance`."""
    mean = columns["mean"] + shift
    columns = {**columns, "link": mean, "mean": mean}
    if interval is None:
        return columns
    half = quantile * np.sqrt(
        np.maximum(variance + (interval == "prediction") * columns["sigma"] ** 2, 0)
    )
    return {**columns, "lower": mean - half, "upper": mean + half}


def predict(
    fitted: Fitted, data: Arrays, interval: str | None, level: float, df: Any = np.inf
) -> Arrays:
    """Columns "link", "mean", each other parameter with a formula, and any limits, which
    rest on `df` degrees of freedom."""
    from scipy.special import ndtr

    objective: Any = fitted.problem.objective
    model = objective.regression
    density, values = model.density, row_values(model, fitted.params, data)
    columns = {"link": values.link, "mean": values.mean}
    for name, predictor in list(zip(density.names, model.predictors, strict=True))[1:]:
        if predictor.design is not None:
            columns[name] = values.natural[name]
    if interval is None:
        return columns

    fitted.require_maximum("An interval")
    se = link_se(fitted, data["X"])
    quantile = critical_value(level, df)
    # A skew t's mean is far better known than its location.
    if density.mean is not None and (density.latent is SKEW_T or interval == "confidence"):
        of_mean = _with_se(fitted, data, density.mean)[1]
        se = np.where(np.isnan(values.mean), se, of_mean)
    if interval == "confidence" and density.mean is not None:
        limits: Any = around_mean(density, values.mean, quantile * se)
    elif interval == "confidence":
        ends = values.link + _SIDES * quantile * se
        rest = list(values.etas.T[1:])
        limits = [values_at(model, [end, *rest], data).natural[density.names[0]] for end in ends]
    elif density.mixing is not None:
        mixing, tail = density.mixing(values.arguments), ndtr(-quantile)
        half = _mixture_half_width(values.natural["sigma"], se, mixing, tail)
        limits = values.link + np.stack([-half, half])
    else:
        limits = prediction_limits(model, data, values.etas, se, level)
    return {**columns, "lower": limits[0], "upper": limits[1]}


def _log_sigma(values: Values) -> Array:
    return values["sigma"]


def sigma_moments(fitted: Fitted, data: Arrays, level: float) -> Arrays:
    """Each row's estimate of sigma, with its moments and limits if its log is normal."""
    log_sigma, se = _with_se(fitted, data, _log_sigma)
    scale = fitted.problem.space.leaf("scale_coef")[1]
    half = critical_value(level, degrees_of_freedom(fitted)[scale].min(initial=np.inf)) * se
    with np.errstate(over="ignore"):
        mean = np.exp(log_sigma + se**2 / 2)
        return {
            "sigma": np.exp(log_sigma),
            "mean": mean,
            "variance": mean**2 * np.expm1(se**2),
            "lower": np.exp(log_sigma - half),
            "upper": np.exp(log_sigma + half),
        }
