"""A regression's fitted distribution, row by row, on the host."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hetjax.engine.compiled import call, effort_for
from hetjax.models.regression import Regression


class RowValues(NamedTuple):
    """Every row's parameters.

    Attributes:
        link: The first parameter's linear predictor, offset included.
        natural: Each parameter by name. Sigma allows for the row's weight.
        arguments: The same as the density takes them.
        outlier_weight: If the family has one, and the data a response.
    """

    link: np.ndarray
    natural: dict[str, np.ndarray]
    arguments: dict[str, np.ndarray]
    outlier_weight: np.ndarray | None


def _row_values(model: Regression, params: Any, data: Any) -> tuple[Any, ...]:
    density, arguments = model.density, model.row_arguments(params, data)
    natural: dict[str, Array] = {p.name: p.natural(arguments[p.name]) for p in density.parameters}
    weight = None
    if density.outlier_weight is not None and "y" in data:
        weight = density.outlier_weight(data["y"], arguments)
    return model.row_etas(params, data)[0], natural, dict(arguments), weight


def row_values(model: Any, params: Any, data: Any) -> RowValues:
    """Evaluate a regression's parameters for the rows of `data`."""
    model = model.regression
    padded = model.padded(data)
    result = call(_row_values, model, params, padded, effort=effort_for(padded, 1))
    return RowValues(*jax.tree.map(lambda array: array[: len(data["X"])], result))
