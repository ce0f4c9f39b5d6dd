"""Sampling targets whose likelihood has a closed form, so that only parameters are sampled."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import register_dataclass

from hetjax.engine.objective import Objective
from hetjax.engine.runtime.compiled import call
from hetjax.engine.sampling.target import Target
from hetjax.models.custom import Custom
from hetjax.models.mixed.linear import LinearMixed
from hetjax.models.mixed.linear_simulation import coloured, draw_noise, response
from hetjax.models.posterior.effects import effects_density
from hetjax.models.regression.likelihood import Regression


def prepared(model: Objective, data: Any) -> Any:
    """`model.prepare(data)`, as a function that `call` can compile."""
    return model.prepare(data)


@register_dataclass
@dataclass(frozen=True)
class CustomTarget(Target):
    """A user's own log-likelihood."""

    model: Custom
    data: Any

    def loglik(self, values: Array, noise: Array) -> Array:
        return self.model.loglik(self.model.space.unflatten(values), self.data)


@register_dataclass
@dataclass(frozen=True)
class RegressionTarget(Target):
    """A regression with independent rows."""

    model: Regression
    work: Any

    @classmethod
    def of(cls, model: Regression, data: Any) -> "RegressionTarget":
        plain = Regression(model.space, model.density, model.predictors)
        return cls(plain, call(prepared, plain, plain.padded(data, batched=True)))

    def loglik(self, values: Array, noise: Array) -> Array:
        return self.model.value(self.model.space.coordinates(values), self.work)


@register_dataclass
@dataclass(frozen=True)
class LinearMixedTarget(Target):
    """A linear mixed model. Its latent values are the `coloured` effects, by factor."""

    model: LinearMixed
    data: Any
    work: Any

    @classmethod
    def of(cls, model: LinearMixed, data: Any) -> "LinearMixedTarget":
        model = replace(model.for_batch(data, ()).linearised(), integrated=None)
        return cls(model, data, call(prepared, model, data))

    def loglik(self, values: Array, noise: Array) -> Array:
        return self.model.value(self.model.space.coordinates(values), self.work)

    def _given(self, y: Array, values: Array) -> Array:
        """The log-likelihood of another response."""
        work = self.model.prepare({**self.data, "y": y})
        return self.model.value(self.model.space.coordinates(values), work)

    def latent(self, values: Array, noise: Array, key: Array) -> dict[str, Array]:
        """By Matheron's rule: draw from the model, and add the effects that are predicted from what
        its response lacks. That needs V^-1 r, which is minus the log-likelihood's slope in y."""
        model, params = self.model, self.model.space.unflatten(values)
        flat, unravel = ravel_pytree(draw_noise(model, key))  # for its shapes: one draw is quicker
        errors, drawn = unravel(jax.random.normal(key, flat.shape))

        def made(errors: Array, noises: list[Array]) -> Array:
            return response(model, params, self.data, errors, coloured(model, params, noises))

        y, back = jax.vjp(made, errors, drawn)
        mean = made(*jax.tree.map(jnp.zeros_like, (errors, drawn)))
        _, predicted = back(-jax.grad(self._given)(mean + self.data["y"] - y, values))
        effects = coloured(model, params, jax.tree.map(jnp.add, drawn, predicted))
        return dict(zip(model.factors, effects, strict=True))

    def joint(self, values: Array, latent: Any) -> Array:
        model, params = self.model, self.model.space.unflatten(values)
        effects, quiet = (
            [latent[name] for name in model.factors],
            jnp.zeros(len(model.layout.row_mask)),
        )
        moved, still = (
            response(model, jax.lax.stop_gradient(params), self.data, quiet, each_effect)
            for each_effect in (effects, jax.tree.map(jnp.zeros_like, effects))
        )
        x, work = (
            model.space.coordinates(values),
            model.prepare({**self.data, "y": self.data["y"] - moved + still}),
        )
        without = [-covariance for covariance in model.covariances(x)]
        parts = model.parts(x, jnp.zeros_like(x), work, False, without)
        return effects_density(model, params, latent) - (parts.logdet + parts.quadratic) / 2

    def residuals(self, values: Array, key: Array) -> Array:
        """A draw of the rows' errors."""
        model, params = self.model, self.model.space.unflatten(values)
        noise, effects = draw_noise(model, key)
        effects = jax.tree.map(jnp.zeros_like, effects)
        drawn, mean = (response(model, params, self.data, e, effects) for e in (noise, 0 * noise))
        return drawn - mean
