"""From named priors to the `Transform` of unconstrained coordinates that a sampler moves in."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from hetjax.engine.parameters import penalties
from hetjax.engine.parameters.constraints import Interval, Positive, Reciprocal
from hetjax.engine.sampling.priors import POWERS, Beta, Function
from hetjax.engine.sampling.transform import (
    CovarianceMatrix,
    Scalars,
    SmoothCoefficients,
    Transform,
)
from hetjax.errors import InputError
from hetjax.inference.posterior.named_priors import CovarianceBlock, NamedPrior
from hetjax.inference.problem import Fitted


def _range(fitted: Fitted, spec: NamedPrior, variance: bool) -> tuple[float, float, bool]:
    """The range of the value that the transform holds, and whether it is a standard deviation."""
    constraint = fitted.problem.space.marginal(spec.at[0])
    if spec.named == "sigma":
        return float(np.max(fitted.problem.data.get("sigma_min", 0.0))), math.inf, True
    if variance or isinstance(constraint, Positive):
        return 0.0, math.inf, not isinstance(constraint, Reciprocal)
    if isinstance(constraint, Interval):
        return constraint.low, constraint.high, (constraint.low, constraint.high) == (0, math.inf)
    return -math.inf, math.inf, False


def _limits(spec: NamedPrior, lower: float, upper: float) -> tuple[float, float]:
    """Where a quantity's range meets its prior's support."""
    prior = spec.prior
    lower, upper = max(lower, prior.lower, prior._support[0]), min(upper, prior.upper)
    if isinstance(prior, Beta):
        lower, upper = (lower if lower > -math.inf else 0.0), (upper if upper < math.inf else 1.0)
    if not lower < upper:
        raise InputError(f"The prior {prior} has no mass in the range of {spec.name!r}.")
    return lower, upper


def _numbers(spec: NamedPrior, numbers: tuple[Any, ...]) -> tuple[np.ndarray, ...]:
    """A prior's hyperparameters, broadcast to one of each for every value."""
    shape = [length for length in spec.shape if length != 1]
    try:
        spread = [np.broadcast_to(np.squeeze(number), shape) for number in numbers]
    except ValueError:
        raise InputError(
            f"The numbers of {spec.prior} do not fit {spec.name!r}, of shape {spec.shape}."
        ) from None
    return tuple(each.ravel()[spec.within] for each in spread)


def _scalars(fitted: Fitted, spec: NamedPrior, variances: set[int]) -> Scalars:
    prior, variance = spec.prior, spec.at[0] in variances
    *ends, spread = _range(fitted, spec, variance)
    if (prior.on in POWERS and not spread) or (prior.on == "log" and ends[0] < 0):
        needed = "positive" if prior.on == "log" else "a standard deviation or a variance"
        hint = " Name 'sigma' for a constant scale." * spec.name.startswith("scale_coef")
        raise InputError(f'on="{prior.on}" needs {spec.name!r} to be {needed}.{hint}')
    power = POWERS.get(str(prior.on), 2.0 if variance and spec.named == "value" else 1.0)
    with np.errstate(divide="ignore"):
        mapped = np.log(ends) * power if prior.on == "log" else np.array(ends) ** power
    limits = _limits(spec, *sorted(mapped.tolist()))
    kernel, numbers = prior._law(*limits)
    whole = isinstance(prior, Function) and len(spec.at) == math.prod(spec.shape)
    link = None
    if spec.named == "sigma":
        model = fitted.problem.objective.regression  # type: ignore[attr-defined]
        link = model.predictors[model.density.names.index("sigma")].link
    return Scalars(
        tuple(map(int, spec.at)),
        spec.shape if whole else (len(spec.at),),
        kernel,
        power,
        prior.on == "log",
        link,
        (math.isfinite(limits[0]), math.isfinite(limits[1])),
        (np.float64(limits[0]), np.float64(limits[1])),
        _numbers(spec, numbers),
    )


def _merged(terms: list[Scalars]) -> tuple[Scalars, ...]:
    """Neighbours that differ only in their numbers, as one term."""

    def kind(term: Scalars) -> Any:
        return term.kernel, term.power, term.logged, term.link, term.limits

    result: list[Scalars] = []
    for term in sorted(terms, key=lambda term: term.at):
        if result and kind(result[-1]) == kind(term):
            last = result.pop()
            numbers = jax.tree.map(np.append, last.numbers, term.numbers)
            at = last.at + term.at
            term = replace(last, at=at, shape=(len(at),), numbers=numbers)
        result.append(term)
    return tuple(result)


def _smooths(fitted: Fitted) -> tuple[SmoothCoefficients, ...]:
    space, optimum = fitted.problem.space, fitted.optimum
    if not len(at := np.flatnonzero(penalties.penalised(space) & ~space.held)):
        return ()
    whole = np.nan_to_num(optimum.se[at] ** -2.0)
    information = np.maximum(np.nan_to_num(whole - penalties.precisions(space, optimum.x)[at]), 0.0)
    places = tuple(at.tolist()), tuple(np.flatnonzero(penalties.smoothing(space)).tolist())
    linear = np.nan_to_num(whole * optimum.x[at])
    return (SmoothCoefficients(*places, penalties.weights_of(space)[:, at], information, linear),)


def transform_of(
    fitted: Fitted, specs: list[NamedPrior], squares: list[CovarianceBlock]
) -> Transform:
    """The transform for `specs`, which must cover every free value once."""
    variances = {i for square in squares for i in square.variances}
    scalars = [_scalars(fitted, spec, variances) for spec in specs if spec.square is None]
    matrices, blocks = {spec.square: spec for spec in specs if spec.square}, []
    for square in squares:
        spec = matrices.get(square)
        kernel, numbers = spec.prior._law(-math.inf, math.inf) if spec else (None, ())
        whole = spec.prior.on or "variance" if spec and spec.named != "cor" else None
        blocks.append(CovarianceMatrix(square, kernel, whole, numbers))
    values = np.nan_to_num(fitted.optimum.values, posinf=np.inf)
    held = np.where(fitted.problem.space.held, values, 0)
    held[list(variances)] **= 0.5
    return Transform(_merged(scalars), tuple(blocks), held, _smooths(fitted))
