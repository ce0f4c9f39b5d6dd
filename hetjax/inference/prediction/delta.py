"""Functions of a row's parameters, with their standard errors by the delta method."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.derivatives import rowwise
from hetjax.families.density import Values
from hetjax.inference.fitted_rows import over_rows, predictors_at
from hetjax.inference.problem import Fitted
from hetjax.interfaces.rows import RowModel


def _slopes(model: RowModel, etas: list[Array], row: Any, *, of: Any) -> Any:
    def one(etas: tuple[Array, ...], row: Any) -> Array:
        return of(model.arguments(etas, row))

    slopes = rowwise.per_row(rowwise.gradients(one, range(len(etas))), etas, row)
    return rowwise.per_row(one, etas, row), jnp.stack(list(slopes.values()), axis=1)


def with_se(
    fitted: Fitted, data: dict[str, np.ndarray], function: Callable[[Values], Array]
) -> tuple[np.ndarray, np.ndarray]:
    """`function` of what the density takes, in each row of `data`, and its standard error."""
    objective: Any = fitted.problem.objective
    model, count = objective.regression, len(data["X"])
    etas = predictors_at(model, fitted.params, data)
    value, slopes = over_rows(_slopes, model, etas, data, of=function)
    # In whitened coordinates, where uncentred columns cause no cancellation.
    gradient = np.zeros((count, model.space.size))
    for slope, predictor in zip(slopes.T, model.predictors, strict=True):
        constraint, part = model.space.leaf(predictor.key)
        design = 1.0 if predictor.design is None else data[predictor.design] @ constraint.basis
        gradient[:, part] = slope[:, None] * design
    variance = np.sum((gradient @ fitted.optimum.covariance) * gradient, axis=1)
    return value, np.sqrt(np.maximum(variance, 0.0))
