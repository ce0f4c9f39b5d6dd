"""Sampling targets whose latent values are standardised by their joint normal approximation.

The approximation follows the parameters, so there is no funnel. It affects only how fast the chains
mix.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from hetjax.engine.latent.mode import Joint, search
from hetjax.engine.latent.sparse import Vector
from hetjax.engine.sampling.target import Target, as_vector
from hetjax.models.composed.custom import Custom
from hetjax.models.composed.grouped import WithEffects
from hetjax.models.volatility import PathDensity, Volatility


def _placed(joint: Joint, centre: Vector, factored: Any, noise: Array) -> tuple[Vector, Array]:
    """The latent values, and the log-density of the data and the noise."""
    pattern = joint.pattern
    u = tuple(map(jnp.add, centre, pattern.colouring(factored)(as_vector(noise, pattern.shapes))))
    return u, jnp.sum(joint.terms(u)) - jnp.sum(factored.logdet) / 2


class MarginalTarget(Target):
    """A user's own joint density, from `hj.marginalize`. Its latent values are under "u"."""

    model: Custom
    data: Any

    @property
    def _marginal(self) -> Any:
        return self.model.functions.loglik

    @property
    def size(self) -> int:
        return sum(map(math.prod, self._marginal._packing.pattern.shapes))

    def _placed(self, values: Array, noise: Array) -> tuple[Vector, Array]:
        params = self.model.space.unflatten(values)
        joint, normal, _ = self._marginal._normal(params, self.data, True)
        return _placed(joint, normal.mode, normal.factored, noise)

    def loglik(self, values: Array, noise: Array) -> Array:
        return self._placed(values, noise)[1]

    def latent(self, values: Array, noise: Array, key: Array) -> dict[str, Any]:
        return {"u": self._marginal._packing.unpack(self._placed(values, noise)[0])}

    def joint(self, values: Array, latent: Any) -> Array:
        params = self.model.space.unflatten(values)
        return jnp.sum(self._marginal._joint(params, latent["u"], self.data))


class EffectsTarget(Target):
    """A nonlinear or joint model with random effects. Its latent values are those, by factor."""

    model: WithEffects
    data: Any

    @property
    def size(self) -> int:
        return math.prod(self.model.effects.pattern.shapes[0])

    def _at(self, values: Array) -> tuple[Any, Array, Any]:
        model, x = self.model.at_params(self.model.space.unflatten(values))
        return model, x, model.prepare(self.data)

    def _placed(self, values: Array, noise: Array) -> tuple[dict[str, Array], Array]:
        model, x, work = self._at(values)
        joint, normal, _ = model.marginal._normal(x, work, True)
        u, density = _placed(joint, normal.mode, normal.factored, noise)
        return model.effects.named(model.effects_at(x, u)), density

    def loglik(self, values: Array, noise: Array) -> Array:
        return self._placed(values, noise)[1]

    def latent(self, values: Array, noise: Array, key: Array) -> dict[str, Array]:
        return self._placed(values, noise)[0]

    def joint(self, values: Array, latent: Any) -> Array:
        model, x, work = self._at(values)
        u, volume = model.effects.standardised(model.space, model.space.tied(x), latent)
        return jnp.sum(model.marginal._joint(x, u, work)) + volume


def log_variances(model: Volatility, values: Array, data: Any) -> Array:
    """The log of each day's squared scale, at its mode."""
    path = model.joint(model.space.coordinates(values), data)
    return 2 * path.log_beta + path.sigma * search(path, True).point[0]


class VolatilityTarget(Target):
    """Stochastic volatility. Its latent values are under "h".

    Attributes:
        near: The fit's `log_variances`. The approximation is one Newton step from there, which
            spares a search.
    """

    model: Volatility
    data: Any
    near: Any

    @property
    def size(self) -> int:
        return self.near.size

    def path(self, values: Array) -> PathDensity:
        params = self.model.space.unflatten(values)
        tail = 1 / params["nu"] if "nu" in params else None
        moving = params["phi"], params["sigma"], jnp.log(params["beta"])
        return PathDensity(self.model.density, self.data["y"], *moving, tail)

    def _placed(self, path: PathDensity, noise: Array) -> tuple[Vector, Array]:
        start = (self.near - 2 * path.log_beta) / path.sigma
        _, slope, matrix = path.local((start,))
        factored = path.pattern.factor(matrix)
        return _placed(path, (start + path.pattern.solve(factored, slope)[0],), factored, noise)

    def loglik(self, values: Array, noise: Array) -> Array:
        return self._placed(self.path(values), noise)[1]

    def latent(self, values: Array, noise: Array, key: Array) -> dict[str, Array]:
        path = self.path(values)
        return {"h": path.sigma * self._placed(path, noise)[0][0][0]}

    def joint(self, values: Array, latent: Any) -> Array:
        path, h = self.path(values), latent["h"]
        return path.terms((h[None] / path.sigma,)) - len(h) * jnp.log(path.sigma)
