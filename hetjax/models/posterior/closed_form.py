"""Sampling targets whose likelihood has a closed form, so that only parameters are sampled."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from hetjax.engine.objective import Objective
from hetjax.engine.sampling.target import Target
from hetjax.models.composed.integrating import Integrating
from hetjax.models.mixed.joint_density import effects_density
from hetjax.models.mixed.linear import LinearMixed


class CustomTarget(Target):
    """A user's own log-likelihood, or a composed one without latent values."""

    model: Integrating
    data: Any

    def loglik(self, values: Array, noise: Array) -> Array:
        return self.model.loglik(self.model.space.unflatten(values), self.data)


class ObjectiveTarget(Target):
    """An objective that is the log-likelihood itself, such as that of a regression."""

    model: Objective
    work: Any

    def loglik(self, values: Array, noise: Array) -> Array:
        return self.model.value(self.model.space.coordinates(values), self.work)


class LinearMixedTarget(ObjectiveTarget):
    """A linear mixed model. Its latent values are the `scaled_effects` effects, by factor."""

    model: LinearMixed
    data: Any

    def latent(self, values: Array, noise: Array, key: Array) -> dict[str, Array]:
        """By Matheron's rule: draw from the model, and add the effects that are predicted from what
        its response lacks. That needs V^-1 r, which is minus the log-likelihood's slope in y."""
        model, params = self.model, self.model.space.unflatten(values)
        flat, unravel = ravel_pytree(model.draw_noise(key))  # for its shapes: one draw is quicker
        errors, drawn = unravel(jax.random.normal(key, flat.shape))

        def made(errors: Array, noises: list[Array]) -> Array:
            return model.response(params, self.data, errors, model.scaled_effects(params, noises))

        def loglik(y: Array) -> Array:
            work = model.prepare({**self.data, "y": y})
            return model.value(model.space.coordinates(values), work)

        y, back = jax.vjp(made, errors, drawn)
        mean = made(*jax.tree.map(jnp.zeros_like, (errors, drawn)))
        _, predicted = back(-jax.grad(loglik)(mean + self.data["y"] - y))
        effects = model.scaled_effects(params, jax.tree.map(jnp.add, drawn, predicted))
        return dict(zip(model.factors, effects, strict=True))

    def joint(self, values: Array, latent: Any) -> Array:
        model, params = self.model, self.model.space.unflatten(values)
        effects = [latent[name] for name in model.factors]
        quiet = jnp.zeros(len(model.layout.row_mask))
        moved, still = (
            model.response(jax.lax.stop_gradient(params), self.data, quiet, each_effect)
            for each_effect in (effects, jax.tree.map(jnp.zeros_like, effects))
        )
        x = model.space.coordinates(values)
        work = model.prepare({**self.data, "y": self.data["y"] - moved + still})
        without = [-covariance for covariance in model.covariances(x)]
        return effects_density(model, params, latent) + model.terms(x, work, nudge=without)

    def residuals(self, values: Array, key: Array) -> Array:
        """A draw of the rows' errors."""
        model, params = self.model, self.model.space.unflatten(values)
        noise, effects = model.draw_noise(key)
        effects = jax.tree.map(jnp.zeros_like, effects)
        drawn, mean = (model.response(params, self.data, e, effects) for e in (noise, 0 * noise))
        return drawn - mean
