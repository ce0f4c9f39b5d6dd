"""A regression's fitted distribution, row by row, on the host."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.compiled import call, effort_for
from hetjax.families.density import Values
from hetjax.models.regression import Regression


class RowValues(NamedTuple):
    """Every row's parameters.

    Attributes:
        etas: The linear predictors, a column each, with any offset.
        natural: Each parameter by name. Sigma allows for the row's weight.
        arguments: The same as the density takes them.
        mean: That of the response; for the binomial, of one trial.
        outlier_weight: If the family has one, and the data a response.
        residuals: By kind, likewise, if the family has `moments`.
    """

    etas: np.ndarray
    natural: dict[str, np.ndarray]
    arguments: dict[str, np.ndarray]
    mean: np.ndarray
    outlier_weight: np.ndarray | None
    residuals: dict[str, np.ndarray]

    @property
    def link(self) -> np.ndarray:
        """The first parameter's predictor."""
        return self.etas[:, 0]


def _residuals(density: Any, y: Array, arguments: Values) -> dict[str, Array]:
    mean, variance = density.moments(arguments)
    best = {**arguments, density.names[0]: density.fitting(y, arguments, 0.0)}
    deviance = 2 * jnp.maximum(density.logpdf(y, best) - density.logpdf(y, arguments), 0.0)
    return {
        "response": y - mean,
        "pearson": jnp.where(y == mean, 0.0, (y - mean) / jnp.sqrt(variance)),
        "deviance": jnp.sign(y - mean) * jnp.sqrt(deviance),
    }


def _row_values(model: Regression, params: Any, data: Any) -> tuple[Any, ...]:
    density, arguments = model.density, model.row_arguments(params, data)
    natural: dict[str, Array] = {p.name: p.natural(arguments[p.name]) for p in density.parameters}
    weight = None
    if density.outlier_weight is not None and "y" in data:
        weight = density.outlier_weight(data["y"], arguments)
    residuals = _residuals(density, data["y"], arguments) if density.moments and "y" in data else {}
    return (
        jnp.stack(model.row_etas(params, data), axis=1),
        natural,
        dict(arguments),
        density.mean(arguments) if density.mean else natural[density.names[0]],
        weight,
        residuals,
    )


def row_values(model: Any, params: Any, data: Any) -> RowValues:
    """Evaluate a regression's parameters for the rows of `data`."""
    model = model.regression
    padded = model.padded(data)
    result = call(_row_values, model, params, padded, effort=effort_for(padded, 1))
    return RowValues(*jax.tree.map(lambda array: array[: len(data["X"])], result))
