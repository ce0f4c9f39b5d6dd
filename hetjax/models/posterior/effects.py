"""The log-density of random effects on their natural scale, with a row per level."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from hetjax.engine.linalg import triangular
from hetjax.interfaces.random_effects import RandomEffects
from hetjax.models.mixed.joint_density import level_density


def effects_density(model: RandomEffects, params: Any, latent: dict[str, Array]) -> Array:
    """The log-density of every factor's effects."""
    total = jnp.zeros(())
    for name, effects in latent.items():
        covariance = model.matrices(params)[name]
        tail = 1 / params["effects_nu"][name] if "effects_nu" in params else None
        total += jnp.sum(
            level_density(tail, triangular.mahalanobis(covariance, effects), len(covariance))
        )
        total -= len(effects) * triangular.log_diagonal(triangular.root_of(covariance))
    return total
