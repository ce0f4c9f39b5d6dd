"""A regression's fitted distribution, row by row, on the host."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.compiled import call, effort_for
from hetjax.engine.padding import pad_rows, padded_size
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


def _row_values(model: Regression, etas: list[Array], data: Any) -> tuple[Any, ...]:
    density, arguments = model.density, model.arguments(etas, model.row_data(data))
    natural: dict[str, Array] = {p.name: p.natural(arguments[p.name]) for p in density.parameters}
    return (
        natural,
        dict(arguments),
        density.mean(arguments) if density.mean else natural[density.names[0]],
        density.outlier_weight and density.outlier_weight(data["y"], arguments),
        _residuals(density, data["y"], arguments) if density.moments else {},
    )


def values_at(model: Regression, etas: list[np.ndarray], data: Any) -> RowValues:
    """The rows of `data` with these predictors. One program serves all models of a family."""
    count, full = len(data["X"]), model.with_defaults(data)
    columns = {
        name: full[name] for name in ("weights", "trials", *model.density.columns) if name in full
    }
    columns |= {"X": np.empty((count, 0)), "y": data.get("y", np.zeros(count))}
    size = padded_size(count, False)
    padded = jax.tree.map(lambda array: pad_rows(np.asarray(array), size), (etas, columns))
    predictors = tuple(p._replace(constant=False) for p in model.predictors)
    plain = Regression(None, model.density, predictors)  # type: ignore[arg-type]
    result = call(_row_values, plain, *padded, effort=effort_for(padded, 1))
    values = RowValues(np.stack(etas, axis=1), *jax.tree.map(lambda array: array[:count], result))
    if "trials" not in data:
        values.arguments.pop("trials", None)
    return values if "y" in data else values._replace(outlier_weight=None, residuals={})


def row_values(model: Any, params: Any, data: Any) -> RowValues:
    """Evaluate a regression's parameters for the rows of `data`."""
    with np.errstate(all="ignore"):
        return values_at(model.regression, model.regression.row_etas(params, data, np), data)
