"""A quick estimate of how far Laplace's method has moved each factor's standard deviation.

The score in log sd is a sum over levels of E(z^2 | y) - 1, for the standardised effects z.
Laplace's method takes that expectation from three derivatives at the mode. Here it is also taken
by a trapezoid rule, one effect at a time with the others at their mode. The difference in the
score, times the variance of log sd, is one Newton step towards the exact estimate.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from hetjax.engine.derivatives import rowwise
from hetjax.inference.fitted_rows import over_rows, predictors_at
from hetjax.inference.problem import Fitted
from hetjax.interfaces.rows import Row, RowModel

_NODES = np.linspace(-6, 6, 15)
_SMALL_STEP = 0.01
_VAGUE = 0.3
"""Effects with a smaller conditional variance than this, on their link, are nearly normal."""


def _row_logliks(model: RowModel, etas: list[Array], row: Row) -> Array:
    return jax.vmap(lambda etas: rowwise.per_row(model.row_loglik, etas, row), 1, 1)(etas)


def _is_vague(fitted: Fitted, j: int) -> bool:
    """Whether the levels of factor `j` have little data each, judged without their mode."""
    model: Any = fitted.problem.objective
    data, factor = fitted.problem.data, model.layout.structure.factors[j]
    linear = all(model.predictors[k].link.name == "identity" for k in model.targets[j])
    if linear or factor.name in model.layout.structure.errors:
        return False
    if factor.codes is None or len(factor.codes) > 1 or factor.precision:
        return False
    codes, y = factor.codes[0], data["y"]
    information: Any = np.bincount(codes, y if model.density.domain == "count" else None)
    if model.density.has_trials:
        trials = np.bincount(codes, data.get("trials"))
        information = information * (1 - information / np.maximum(trials, 1))
    variance = np.trace(fitted.effect_covariance(factor.name)) * factor.mean_variance
    return bool(np.mean(variance / (1 + variance * information)) > _VAGUE)


def _score_error(fitted: Fitted, etas: np.ndarray, moves: np.ndarray, codes: np.ndarray) -> float:
    """The error in Laplace's score for one effect, a unit of which `moves` the predictors."""
    from scipy.sparse import csr_array

    model: Any = fitted.problem.objective
    member = csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))

    def by_level(steps: np.ndarray) -> np.ndarray:
        moved = etas.T[:, :, None] + moves.T[:, :, None] * steps[codes]
        return member @ over_rows(_row_logliks, model.regression, moved, fitted.problem.data)

    near = by_level(np.tile(_SMALL_STEP * _NODES, (member.shape[0], 1)))
    _, slope, half, sixth = np.polynomial.polynomial.polyfit(_SMALL_STEP * _NODES, near.T, 5)[:4]
    variance = 1 / np.maximum(1 - 2 * half, 0.1)
    t = np.sqrt(variance)[:, None] * _NODES
    density = np.nan_to_num(by_level(t), nan=-np.inf) - slope[:, None] * t - t**2 / 2
    density = np.exp(density - density.max(axis=1, keepdims=True))
    first, second = (np.average(t**power, 1, density) for power in (1, 2))
    return float(np.sum(2 * slope * (first - 3 * sixth * variance**2) + second - variance))


def steps(fitted: Fitted) -> dict[str, tuple[float, float]]:
    """For each factor with little data per level: the correction to log sd, and its SE."""
    model: Any = fitted.problem.objective
    data, optimum, corrections = fitted.problem.data, fitted.optimum, {}
    factors = model.layout.structure.factors
    for j, (factor, (constraint, part)) in enumerate(zip(factors, model.varcomps, strict=True)):
        at = part.start + constraint.scales
        if not np.isfinite(optimum.se[at]).any() or not _is_vague(fitted, j):
            continue
        from hetjax.inference.effects.conditional_modes import Working
        from hetjax.inference.prediction.generalised_mixed import contribution

        shifts = contribution(fitted, data, {f.name: f.codes for f in factors}, "conditional")[0]
        etas = predictors_at(model.regression, fitted.params, {**data, "effects": shifts})
        effects, codes = Working.of(fitted).effects[j], factor.codes[0]
        design = data[f"Z_{factor.name}"] @ effects.basis
        design *= 1.0 if factor.known is None else np.sqrt(np.diagonal(factor.known))[codes, None]
        into = np.eye(len(etas))[list(model.targets[j])]
        moves = (design * column @ into for column in effects.root.T)
        error = sum(_score_error(fitted, np.stack(etas, 1), move, codes) for move in moves)
        se = float(np.nanmin(optimum.se[at] / optimum.values[at]) / 2)
        corrections[factor.name] = error * se**2, se
    return corrections
