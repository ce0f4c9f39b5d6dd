"""The distribution of a new response: its mean, quantiles and probabilities, for any family.

Random effects that are not predicted make it a mixture, which is summed over a grid of them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from hetjax.engine.runtime.compiled import call
from hetjax.engine.runtime.padding import pad_rows, padded_size
from hetjax.families import tails
from hetjax.families.wrappers import with_domain
from hetjax.inference.fitted_rows import Arrays
from hetjax.interfaces.rows import RowModel

_GRID = {1: 97, 2: 37, 3: 19}
"""The points along each axis, by the number of predictors that have effects."""

_SOBOL_POINTS, _AT_ONCE = 2**12, 2**9


def variates(tails: np.ndarray, count: int) -> np.ndarray:
    """Sobol points for independent standard t or normal variates, given each one's 1 / nu."""
    from scipy.special import stdtrit
    from scipy.stats import qmc

    nu = 1 / np.maximum(tails, 1e-12)
    return np.asarray(stdtrit(nu, qmc.Sobol(len(nu), scramble=False).random(count) + 0.5 / count))


def normal_points(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for an average over `count` independent standard normals."""
    if not count:
        return np.zeros((1, 0)), np.ones(1)
    if count not in _GRID:
        return variates(np.zeros(count), _SOBOL_POINTS), np.full(_SOBOL_POINTS, 1 / _SOBOL_POINTS)
    points = np.reshape(np.meshgrid(*[np.linspace(-9, 9, _GRID[count])] * count), (count, -1)).T
    points = points[np.sum(points**2, axis=1) <= 81]
    weights = np.exp(-np.sum(points**2, axis=1) / 2)
    return points, weights / weights.sum()


def _rule(spreads: np.ndarray, heavy: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The spreads, with normal factors merged; standard points for them; and those points'
    weights."""
    if not spreads[..., heavy > 0].any():
        spreads, heavy = np.hypot.reduce(spreads, 2, keepdims=True, initial=0.0), np.zeros(1)
    active = spreads.any(axis=0)
    count = int(active.sum())
    if count and heavy.any():
        own = variates(np.broadcast_to(heavy, active.shape)[active], _SOBOL_POINTS)
        weights = np.ones(len(own))
    else:
        own, weights = normal_points(count)
    points = np.zeros((len(own), *active.shape))
    points[:, active] = own
    return spreads, points, weights / weights.sum()


def _of_rows(
    model: RowModel, rows: Any, points: Array, weights: Array, at: Array, *, what: str
) -> Any:
    density = model.density

    def one(row: Any) -> Array:
        data, etas, spreads = row

        def average(function: Any) -> Array:
            def moved(point: Array) -> Array:
                return function(model.arguments(list(etas + jnp.sum(spreads * point, 1)), data))

            return jnp.tensordot(weights, jax.vmap(moved)(points), 1)

        def sides(y: Array) -> Array:
            return average(lambda values: jnp.exp(jnp.stack(tails.log_tails(density, y, values))))

        def quantile(p: Array) -> Array:
            def reached(y: Array) -> Array:
                below, above = sides(y)
                return jnp.where(p < 0.5, below >= p * (1 - 1e-12), above <= (1 - p) * (1 + 1e-12))

            return tails.least(density, reached) + 0 * jnp.sum(etas)

        def equal(y: Array) -> Array:
            return average(lambda values: jnp.exp(density.whole(y, values)))

        def z_score(y: Array) -> Array:
            below, above = sides(y) + (equal(y) / 2 * np.array([-1, 1]) if density.discrete else 0)
            return jnp.sign(below - above) * -ndtri(jnp.minimum(below, above))

        functions = {
            "z_score": lambda _: z_score(data["y"]),
            "mean": lambda _: average(density.mean_of),
            "equal": equal,
            "above": lambda y: sides(y)[1],
            "quantile": quantile,
        }
        return jax.vmap(functions[what])(at)

    data, *others = rows
    return lax.map(
        one, (model.row_data(data), *others), batch_size=max(_AT_ONCE // len(weights), 1)
    )


class Mixture(NamedTuple):
    """The responses of some rows.

    Attributes:
        etas: A column for each predictor.
        spreads: The scales of new random effects, by row, predictor and factor. Those in different
            predictors are independent.
        heavy: Each factor's 1 / nu.
    """

    model: RowModel
    data: Arrays
    etas: np.ndarray
    spreads: np.ndarray
    heavy: np.ndarray

    @classmethod
    def fixed(cls, model: RowModel, data: Arrays, etas: np.ndarray) -> "Mixture":
        """That of rows whose predictors are known."""
        return cls(model, data, etas, np.zeros((*etas.shape, 0)), np.zeros(0))

    def with_error(self, se: np.ndarray) -> "Mixture":
        """This with a normal error in the first predictor."""
        more = se[:, None, None] * np.eye(self.etas.shape[1], 1)
        return self._replace(
            spreads=np.dstack([more, self.spreads]), heavy=np.append(0.0, self.heavy)
        )

    def of(self, what: str, at: Sequence[float] = (0.0,)) -> np.ndarray:
        """A row for each of some values: the "quantile" at that probability, or the probability of
        a response "equal" to it or "above" it. Or else a single row: the "mean", or the
        "z_score" of each row's own y."""
        count, density = len(self.etas), self.model.density.latent
        if not count:
            return np.zeros((len(at), 0))
        model = replace(
            self.model.bare, density=density if what == "mean" else with_domain(density)
        )
        keys = self.data.keys() & {"weights", "trials", "variances", *density.columns}
        keys |= {"y"} if what == "z_score" else set()
        data = {key: self.data[key] for key in keys} | {"X": np.empty((count, 0))}
        (spreads, *rule), size = _rule(self.spreads, self.heavy), padded_size(count, False, 16)
        rows = jax.tree.map(lambda a: pad_rows(np.asarray(a), size), (data, self.etas, spreads))
        return np.asarray(
            call(_of_rows, model, rows, *rule, np.array(at, float), effort="large", what=what)
        )[:count].T
