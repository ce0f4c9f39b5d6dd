"""Weakly informative priors, scaled to the data so that no choice of units matters."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from hetjax.engine.capabilities import Advice
from hetjax.engine.covariance.unstructured import Semidefinite
from hetjax.engine.parameters import penalties
from hetjax.engine.parameters.constraints import (
    Dispersion,
    Interval,
    Positive,
    Reciprocal,
    Whitened,
)
from hetjax.engine.sampling.priors import LKJ, Flat, Gamma, HalfT, InverseGamma, Normal, Prior
from hetjax.inference.intervals.derived import derived
from hetjax.inference.posterior.named_priors import CovarianceBlock, NamedPrior
from hetjax.inference.problem import Fitted

_WIDE, _UNKNOWN = 2.5, 10.0
"""A prior's scale, in the spreads of a predictor, or else in the sizes of an estimate."""


class _Range(NamedTuple):
    """Where a predictor is likely to lie."""

    centre: float
    spread: float


def sizes(fitted: Fitted, start: np.ndarray) -> np.ndarray:
    """How large each flat value may be, where only the fit and its `start` can say."""
    values, se = (np.nan_to_num(a, posinf=0, neginf=0) for a in (start, fitted.optimum.se))
    size = np.abs(values) + 2 * se
    # Such a start is about one standard error from the edge.
    drawn_in = fitted.converged & fitted.optimum.stuck & (size > 0)
    drawn_in &= fitted.problem.objective.open_ended & (not fitted.problem.objective.knows_units)
    size = np.where(drawn_in, 2 * size, size)
    return np.where(np.isnan(fitted.optimum.se) & ~drawn_in, np.maximum(size, 1.0), size)


def _ranges(model: Any, data: Any) -> list[_Range | None]:
    """The likely range of each predictor of a regression; None where its scale is not known."""
    density = model.density
    ranges: list[_Range | None] = []
    with jax.enable_x64(True):
        y = np.asarray(density.fitting(data["y"], data, 0.5)) if density.fitting else data["y"]
        y, in_units = y - data.get("offset", 0.0), density.built_in and not density.fitting
        spread = float(np.std(y)) or abs(y[0]) or 1.0
        for j, predictor in enumerate(model.predictors):
            parameter = density.parameters[j]
            if j == 0 and density.built_in:
                ranges.append(_Range(np.mean(y), spread if in_units else max(spread, 1.0)))
            elif density.built_in and parameter.place is not None:
                ranges.append(_Range(0.0, 2.0))
            elif not (density.built_in and predictor.link.unit_free):
                ranges.append(None)
            elif parameter.name == "sigma":
                usual = spread * np.sqrt(np.mean(data.get("weights", 1.0))) if in_units else 1.0
                ranges.append(_Range(float(predictor.link.forward(np.log(usual))), 2.0))
            else:
                ranges.append(
                    _Range(float(predictor.link.forward(parameter.argument(parameter.start))), 1.0)
                )
    return ranges


def _coefficients(whitening: Whitened, design: np.ndarray, likely: _Range) -> tuple[Any, Any]:
    """Means that give a constant predictor, and each coefficient's spread if those of orthonormal
    columns were the predictor's. Collinear or uncentred columns so get wider priors."""
    basis = Whitened.of(whitening.root, whitening.estimable).basis
    flat = ~np.array(getattr(whitening, "mask", False))
    mean = flat * (basis @ (basis.T @ design.mean(axis=0)))
    unreached = likely.centre * np.sqrt(np.mean((1 - design @ mean) ** 2))
    sd = _WIDE * np.hypot(likely.spread, unreached) * np.linalg.norm(basis, axis=1)
    return np.where(np.abs(likely.centre * mean) > 1e-6 * sd, likely.centre * mean, 0.0), sd


def _of_regression(fitted: Fitted) -> Iterator[tuple[int, str, Prior]]:
    objective: Any = fitted.problem.objective
    model, data, space = objective.regression, fitted.problem.data, fitted.problem.space
    ranges, known = _ranges(model, data), derived(fitted.problem)
    for name, predictor, likely in zip(model.density.names, model.predictors, ranges, strict=True):
        constraint, part = space.leaf(predictor.key)[0], predictor.part(space)
        if name == "sigma" and "sigma" in known and model.density.built_in:
            spread = ranges[0].spread if not model.density.fitting else 1.0  # type: ignore[union-attr]
            root_weight = np.sqrt(np.mean(data.get("weights", 1.0)))
            yield part.start, "sigma", HalfT(3, _WIDE * spread * root_weight)
        elif isinstance(constraint, Whitened) and likely is not None:
            mean, sd = _coefficients(constraint, data[predictor.design], likely)
            for i in np.flatnonzero(constraint.estimable):
                yield part.start + i, "value", Normal(mean[i], sd[i])
            if isinstance(constraint, penalties.Penalised):
                for i in np.flatnonzero(penalties.smoothing(space))[constraint.weights.any(axis=1)]:
                    yield i, "value", HalfT(3, _WIDE * likely.spread, on="sd")
        elif name == "alpha" and predictor.design is None and model.density.built_in:
            yield part.start, "value", Normal(0, 4)
    for j, (constraint, part) in enumerate(getattr(objective, "varcomps", ())):
        if not isinstance(constraint, Semidefinite):
            continue  # its parameters get the priors of their ranges
        norms = np.linalg.norm(np.linalg.inv(constraint.root), axis=1)
        norms /= np.sqrt(objective.layout.structure.factors[j].mean_variance)
        places = np.diagonal(constraint.entries())
        for place, target, norm in zip(places, objective.predictors_of(j), norms, strict=True):
            if (likely := ranges[target]) is not None:
                yield part.start + place, "sd", HalfT(3, _WIDE * likely.spread * norm)


def _by_range(constraint: Any, size: float) -> Prior:
    if isinstance(constraint, Reciprocal):
        return InverseGamma(0.4, 0.3) if isinstance(constraint, Dispersion) else Gamma(2, 0.1)
    if isinstance(constraint, Positive):
        return HalfT(3, _WIDE * size)
    if isinstance(constraint, Interval):
        ends = [end for end in (constraint.low, constraint.high) if np.isfinite(end)]
        return Flat() if len(ends) == 2 else Normal(ends[0], _UNKNOWN * (size + abs(ends[0])))
    return Normal(0, _UNKNOWN * size)


def defaults(
    fitted: Fitted, size: np.ndarray, squares: list[CovarianceBlock], taken: set[int]
) -> list[NamedPrior]:
    """A default prior for each free value or set of correlations that is not `taken`."""
    problem, objective, specs = fitted.problem, fitted.problem.objective, []
    known, taken = {}, taken | set(np.flatnonzero(penalties.penalised(problem.space)).tolist())
    if hasattr(objective, "regression"):
        known = {i: (named, prior) for i, named, prior in _of_regression(fitted)}
    if isinstance(objective, Advice):
        known |= {i: ("value", p) for i, p in objective.default_priors(problem.data).items()}
    variances = {i for square in squares for i in square.variances}
    correlated = {square.covariances[0]: square for square in squares if square.order > 1}
    covariances = {i for square in squares for i in square.covariances}
    leaves = zip(problem.names.leaves, problem.space.leaves(), strict=True)
    for key, (constraint, part, _) in leaves:
        of_effects = isinstance(constraint, Semidefinite)
        for i in range(part.start, part.stop):
            path = problem.names.paths[i]
            if i not in taken and (square := correlated.get(i)):
                name = key.replace("varcomp", "cor", 1) if of_effects else key
                specs.append(NamedPrior(name, LKJ(1), square.covariances, "cor", square))
            if i in taken or i in covariances or problem.space.held[i]:
                continue
            named, prior = known.get(i) or ("value", _by_range(constraint, size[i]))
            if i in variances and i not in known:
                named = "sd" if of_effects else "value"
                prior = HalfT(3, _WIDE * np.sqrt(size[i]), on=None if of_effects else "sd")
            name = {"value": path, "sd": path.replace("varcomp", "sd", 1), "sigma": "sigma"}[named]
            specs.append(NamedPrior(name, prior, [i], named, within=[0]))
    return specs
