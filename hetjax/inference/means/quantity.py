"""What a marginal mean averages: a function of each row's predictors, with its gradient.

Over normal random effects of covariance S it is averaged on a grid. The derivative of such an
average in S is half the average Hessian in the predictors, which needs no factor of S.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.design.formula.inverse import Steps, applied
from hetjax.engine.runtime.compiled import call
from hetjax.engine.runtime.padding import pad_rows, padded_size
from hetjax.inference.fitted_rows import Arrays
from hetjax.inference.means.estimates import Estimates, Place
from hetjax.inference.prediction.distribution import normal_points
from hetjax.inference.problem import Fitted


class Quantity(NamedTuple):
    """A function of a row.

    Attributes:
        kind: The "natural" value of a parameter, or its "link"; the response's "mean"; or the
            "probability" of the row's y.
        parameter: That parameter's position in the family.
        steps: What then undoes a transformation of the response.
        with_error: Whether they are averaged over a normal error, which is one more predictor.
    """

    kind: str
    parameter: int = 0
    steps: Steps = ()
    with_error: bool = False

    def of(self, rows: Any, predictors: Array, data: Any) -> Array:
        """For all rows at once. `rows` turns their `predictors` into the family's."""
        density, j, count = rows.row.density.latent, self.parameter, len(rows.every)
        etas = rows.etas(list(predictors[:count]), data)
        values = rows.row.arguments(etas, rows.row.row_data(data))
        if self.kind == "probability":
            return jnp.exp(jax.vmap(density.whole)(data["y"], values))
        parameter, predictor = density.parameters[j], rows.row.predictors[j]
        if self.kind == "link":
            return etas[j] if predictor.design else predictor.link.forward(values[parameter.name])
        mean = self.kind == "mean"
        value = density.mean_of(values) if mean else parameter.natural(values[parameter.name])
        if self.with_error:
            value = value + jnp.exp(values["sigma"]) * predictors[count]
        return jnp.asarray(applied(self.steps, value, jnp))


def _averages(
    rows: Any, predictors: Array, data: Any, roots: Array, rule: Any, *, of: Quantity, random: Any
) -> tuple[Array, Array, Array]:
    """The mean of a quantity, of its gradient, and of its Hessian in the `random` predictors."""
    into = np.eye(predictors.shape[1])[:, list(random)]

    def at(point: Array) -> tuple[Array, Array, Array]:
        moved = (predictors + (roots @ point) @ into.T if random else predictors).T

        def value(shift: Array) -> Array:
            return of.of(rows, moved + shift[:, None], data)

        origin, second = jnp.zeros(len(moved)), jnp.zeros((len(predictors), 0, 0))
        if random:
            second = jax.jacfwd(jax.jacfwd(lambda step: value(into @ step)))(jnp.zeros(len(random)))
        return value(origin), jax.jacfwd(value)(origin), second

    points, weights = rule
    if not random:
        return at(points[0])
    return jax.tree.map(lambda each: jnp.tensordot(weights, each, 1), lax.map(at, points))


def evaluate(
    rows: Any, quantity: Quantity, predictors: np.ndarray, data: Arrays, covariance: Any = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A quantity in each row, averaged over normal changes with this `covariance` in the
    predictors; and its derivatives in those predictors, and in that covariance."""
    count, width = predictors.shape
    covariance = np.zeros((count, width, width)) if covariance is None else covariance
    if quantity.with_error:
        predictors = np.pad(predictors, [(0, 0), (0, 1)])
        covariance = np.pad(covariance, [(0, 0), (0, 1), (0, 1)])
        covariance[:, -1, -1] = 1.0
    random = np.flatnonzero(covariance.any(axis=(0, 1)))
    sizes, axes = np.linalg.eigh(covariance[:, random[:, None], random])
    roots = axes * np.sqrt(np.maximum(sizes, 0.0))[:, None]
    size, data = padded_size(count, False, 64), data | {"X": np.empty((count, 0))}
    padded = jax.tree.map(lambda a: pad_rows(np.asarray(a), size), (predictors, data, roots))
    static: Any = {"of": quantity, "random": tuple(random.tolist())}
    value, first, second = call(_averages, rows, *padded, normal_points(len(random)), **static)
    bend = np.zeros(covariance.shape)
    bend[:, random[:, None], random] = second[:count] / 2
    return value[:count], first[:count, :width], bend[:, :width, :width]


def predictors_of(fitted: Fitted, places: list[Place], data: Arrays, count: int) -> np.ndarray:
    """A column for each predictor. One whose design the `data` lack is zero."""
    values, columns = np.nan_to_num(fitted.optimum.values), np.zeros((count, len(places)))
    for column, (part, design, _) in zip(columns.T, places, strict=True):
        if design is None or design in data:
            column += data[design] @ values[part] if design else fitted.optimum.x[part.start]
    columns[:, 0] += data.get("offset", 0.0)
    return columns


def chained(
    size: int, places: list[Place], data: Arrays, value: np.ndarray, slopes: np.ndarray
) -> Estimates:
    """The `Estimates` of rows, from their `slopes` in the predictors, in `size` parameters."""
    gradient = np.pad(slopes, [(0, 0), (size, 0)])
    for slope, (part, design, _) in zip(slopes.T, places, strict=True):
        if design is None or design in data:
            gradient[:, part] += slope[:, None] * (data[design] if design else 1.0)
    return Estimates(value, gradient)


def _matrices(model: Any, x: Array) -> Any:
    def matrices(x: Array) -> tuple[Any, Any]:
        params = model.space.unflatten(model.space.values(x))
        own = getattr(model, "matrices", None)
        return (own(params) if own else model.effects.matrices(model.space, params),) * 2

    return jax.jacfwd(matrices, has_aux=True)(x)


class NewEffects:
    """The effects of new levels in some rows.

    Args:
        designs: By factor, an array with axes for the row, the predictor and the effect.
    """

    def __init__(self, fitted: Fitted, designs: Arrays) -> None:
        arguments = _matrices, fitted.problem.objective, fitted.optimum.x
        self._designs = designs
        self._slopes, self._matrices = fitted.once(_matrices, lambda: call(*arguments))

    @property
    def covariance(self) -> np.ndarray:
        """That of what they add to each row's predictors."""
        return np.sum(
            [z @ self._matrices[name] @ z.mT for name, z in self._designs.items()], axis=0
        )

    def gradient(self, slopes: np.ndarray) -> np.ndarray:
        """That in the solver's coordinates, from each row's `slopes` in its `covariance`."""
        each = ((z.mT @ slopes @ z, self._slopes[name]) for name, z in self._designs.items())
        return np.nan_to_num(np.sum([np.tensordot(*pair, 2) for pair in each], axis=0))
