"""Prediction limits as quantiles of simulated responses. The seeds are fixed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.runtime.compiled import call
from hetjax.errors import InputError
from hetjax.inference.fitted_rows import Arrays
from hetjax.interfaces.rows import RowModel

_DRAWS = 2**15
_ROWS_AT_ONCE = 32


def variates(tails: np.ndarray, count: int) -> np.ndarray:
    """Sobol points for independent standard t or normal variates, given each one's 1 / nu."""
    from scipy.special import stdtrit
    from scipy.stats import qmc

    nu = 1 / np.maximum(tails, 1e-12)
    return np.asarray(stdtrit(nu, qmc.Sobol(len(nu), scramble=False).random(count) + 0.5 / count))


def _draws(model: RowModel, data: Any, etas: Array, spreads: Array, points: Array) -> Any:
    """New responses for some rows; or what the density takes, if the host is to draw them."""

    def draw(key: Array, point: Array, row: Any, etas: Array, spreads: Array) -> Any:
        values = model.arguments(list(etas + jnp.sum(spreads * point, axis=1)), row)
        sample: Any = model.density.sample
        return values if model.density.host_sample else jnp.asarray(sample(key, values), float)

    keys = jax.random.split(jax.random.key(0), len(points))
    over_rows = jax.vmap(jax.vmap(draw, (0, 0, None, None, None)), (None, None, 0, 0, 0))
    return over_rows(keys, points, model.row_data(data), etas, spreads)


def simulated_limits(
    model: RowModel, data: Arrays, etas: np.ndarray, se: Any, level: float, effects: Any = None
) -> np.ndarray:
    """Each row's lower and upper limit, with coverage `level`.

    `etas` has a column for each predictor, and `se` is the standard error of the first. Any
    `effects` are the scales of new random effects, by row, predictor and factor; and each factor's
    1 / nu. Those in different predictors are independent.
    """
    if not model.can_simulate:
        raise InputError("A prediction interval needs the family's `sample` function.")
    (rows, count), on_host = etas.shape, model.density.host_sample
    spreads, tails = effects or (np.zeros((rows, count, 0)), np.zeros(0))
    spreads = np.concatenate([se[:, None, None] * np.eye(count, 1), spreads], axis=2)
    points = variates(np.tile(np.append(0.0, tails), count), _DRAWS).reshape(_DRAWS, count, -1)
    data = {k: a for k, a in data.items() if a.ndim == 1 and k != "y"} | {"X": data["X"][:, :0]}
    limits, sides = np.empty((2, rows)), [(1 - level) / 2, (1 + level) / 2]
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
