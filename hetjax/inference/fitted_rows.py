"""A regression's fitted values and residuals, row by row, on the host."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.derivatives import rowwise
from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.compiled import call, effort_for
from hetjax.engine.runtime.padding import pad_rows, padded_size
from hetjax.families.density import Values
from hetjax.interfaces.rows import Row, RowModel

Arrays = dict[str, np.ndarray]
"""Arrays by name: a model's data, or the columns of a result."""

Codes = Mapping[str, Any]
"""By factor, each row's level. It is -1 for a level that the fit has not seen."""


class RowValues(NamedTuple):
    """Every row's parameters.

    Attributes:
        etas: The linear predictors, a column each, with any offset.
        natural: Each parameter by name. Sigma allows for the row's weight.
        arguments: The same parameters in the form that the density takes.
        mean: The mean of the response; for the binomial, of one trial.
        outlier_weight: Each row's expected precision, if the family has one and there is a y.
        residuals: By kind, if the data have a response and the family has `moments`.
    """

    etas: np.ndarray
    natural: Arrays
    arguments: Arrays
    mean: np.ndarray
    outlier_weight: np.ndarray | None
    residuals: Arrays

    @property
    def link(self) -> np.ndarray:
        """The first parameter's predictor."""
        return self.etas[:, 0]


def _residuals(density: Any, y: Array, arguments: Values) -> dict[str, Array]:
    mean, variance = density.moments(arguments)
    pearson = jnp.where(y == mean, 0.0, (y - mean) / jnp.sqrt(variance))
    residuals = {"response": y - mean, "pearson": pearson}
    if density.has_deviance:
        best = {**arguments, density.names[0]: density.fitting(y, arguments, 0.0)}
        deviance = 2 * jnp.maximum(density.logpdf(y, best) - density.logpdf(y, arguments), 0.0)
        residuals["deviance"] = jnp.sign(y - mean) * jnp.sqrt(deviance)
    return residuals


def _row_values(model: RowModel, etas: list[Array], row: Row) -> tuple[Any, ...]:
    density, arguments = model.density, model.arguments(etas, row)
    natural: dict[str, Array] = {p.name: p.natural(arguments[p.name]) for p in density.parameters}
    return (
        natural,
        dict(arguments),
        density.mean_of(arguments),
        density.outlier_weight and density.outlier_weight(row["y"], arguments),
        _residuals(density, row["y"], arguments) if density.moments else {},
    )


def location_information(model: RowModel, etas: list[Array], row: Row) -> Array:
    """Each row's information about its first predictor: expected, if the family has nodes.

    Otherwise it is the curvature at the mean response, which in an exponential family is the same.
    That at the row's own response is the last resort, since an outlier may have none.
    """
    if model.density.nodes is not None:
        return model.row_information(etas, row, [0])[0, 0]
    mean = model.density.mean_of(model.arguments(etas, row))
    mean = mean * row["trials"] if "trials" in row else mean
    typical, own = (
        -rowwise.derivatives(model.row_loglik, etas, {**row, "y": y}, [0])[2][0, 0]
        for y in (jnp.broadcast_to(mean, row["y"].shape), row["y"])
    )
    return jnp.where(jnp.isfinite(typical) & (typical > 0), typical, jnp.maximum(own, 0.0))


def _of_rows(model: RowModel, etas: Any, data: Any, *, each: Any, **static: Any) -> Any:
    return each(model, etas, model.row_data(data), **static)


def over_rows(
    function: Callable[..., Any], model: RowModel, etas: Any, data: Any, **static: Any
) -> Any:
    """`function(model, etas, row, **static)` for the rows of `data`, given their predictors. One
    program serves all models of a family."""
    count, full = len(data["X"]), model.with_defaults(data)
    columns = {
        k: full[k] for k in ("weights", "trials", "variances", *model.density.columns) if k in full
    }
    columns |= {"X": np.empty((count, 0)), "y": data.get("y", np.zeros(count))}
    size = padded_size(count, False)
    padded = jax.tree.map(lambda array: pad_rows(np.asarray(array), size), (list(etas), columns))
    effort = effort_for(padded, 1)
    result = call(_of_rows, model.bare, *padded, effort=effort, each=function, **static)
    return jax.tree.map(lambda array: array[:count], result)


def free_basis(space: Space, key: str) -> np.ndarray:
    """The map from the solver's coordinates to the coefficients `key`, less those that are held."""
    whitening, part = space.leaf(key)
    return whitening.basis[:, ~space.held[part]]


def predictors_at(model: RowModel, params: Any, data: Any) -> list[Any]:
    with np.errstate(all="ignore"):
        return model.row_etas(params, data, np)


def values_at(model: RowModel, etas: list[np.ndarray], data: Any) -> RowValues:
    """The `RowValues` of the rows of `data`, given their linear predictors."""
    values = RowValues(np.stack(etas, axis=1), *over_rows(_row_values, model, etas, data))
    if "trials" not in data:
        values.arguments.pop("trials", None)
    return values if "y" in data else values._replace(outlier_weight=None, residuals={})


def row_values(model: Any, params: Any, data: Any) -> RowValues:
    """Evaluate a regression's parameters for the rows of `data`."""
    return values_at(model.regression, predictors_at(model.regression, params, data), data)
