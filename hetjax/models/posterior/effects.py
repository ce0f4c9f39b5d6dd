"""The law of random effects on their natural scale, with a row per level."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from hetjax.engine.linalg import triangular
from hetjax.models.mixed.joint_density import level_density
from hetjax.models.mixed.random_effects import RandomEffects


def root_of(covariance: Array) -> Array:
    """A Cholesky factor, in which an effect that is held at zero has a variance of one."""
    return triangular.cholesky(covariance + jnp.eye(len(covariance)) * (covariance == 0))


def squares(covariance: Array, effects: Array) -> Array:
    """Each level's squared Mahalanobis distance from zero."""
    return jnp.sum(
        triangular.times(triangular.lower_inverse(root_of(covariance)), effects.T) ** 2, axis=0
    )


def effects_density(model: RandomEffects, params: Any, latent: dict[str, Array]) -> Array:
    """The log-density of every factor's effects."""
    total = jnp.zeros(())
    for name, effects in latent.items():
        covariance = model.matrices(params)[name]
        tail = 1 / params["effects_nu"][name] if "effects_nu" in params else None
        total += jnp.sum(level_density(tail, squares(covariance, effects), len(covariance)))
        total -= len(effects) * triangular.log_diagonal(root_of(covariance))
    return total
