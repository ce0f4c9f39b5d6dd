"""Recognising a search that has run into a pole, where some row's sigma goes to zero."""

import math
from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from hetjax.families.density import Density, Values

ROUNDING = 1e-13
"""A sigma this small beside its row's response is made of rounding error."""

SPREAD = 1e-3
"""A search that fails with some sigma this small beside the typical one was heading for zero."""


def rounding_floor(density: Density, row: Mapping[str, Array]) -> Array:
    """For each row, the sigma below which its residual is rounding error."""
    size = jnp.abs(row["y"]) if density.parameters[0].link.name == "identity" else 0 * row["y"] + 1
    smallest = jnp.min(jnp.where(size > 0, size, jnp.inf))
    return ROUNDING * jnp.maximum(size, jnp.where(jnp.isinf(smallest), 1.0, smallest))


def has_collapsed(
    density: Density, values: Values, row: Mapping[str, Array], failed: Array
) -> Array:
    """Whether the search ended at rounding level, or `failed` on its way there."""
    log_sigma, used = values["sigma"], row["used"]
    vanished = jnp.any(used & (jnp.exp(log_sigma) < rounding_floor(density, row)))
    log_sigma = log_sigma + row.get("log_weight", 0.0) / 2
    typical = jnp.sum(jnp.where(used, log_sigma, 0.0)) / jnp.sum(used)
    return vanished | (failed & jnp.any(used & (log_sigma < typical + math.log(SPREAD))))
