"""The normal family: y = mu + sigma z, with z standard normal."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.families.density import Density, Parameter, Values
from hetjax.families.links import LINKS, SCALE_LINKS
from hetjax.families.tails import normal_tails

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)

LOCATION_AND_SCALE = (
    Parameter("mu", LINKS["identity"]),
    Parameter("sigma", SCALE_LINKS["log_sigma"]),
)


def squared_distance(y: Array, values: Values) -> Array:
    """((y - mu) / sigma)^2."""
    return (y - values["mu"]) ** 2 * jnp.exp(-2 * values["sigma"])


def _logpdf(y: Array, values: Values) -> Array:
    return -HALF_LOG_2PI - values["sigma"] - 0.5 * squared_distance(y, values)


def _sample(key: Array, values: Values) -> Array:
    return values["mu"] + jnp.exp(values["sigma"]) * jax.random.normal(key)


def _nodes(values: Values) -> tuple[Array, np.ndarray]:
    # Products of scores are quartics in z, for which three Gauss-Hermite nodes are exact.
    z = math.sqrt(3) * np.array([-1.0, 0.0, 1.0])
    return values["mu"] + jnp.exp(values["sigma"]) * z, np.array([1, 4, 1]) / 6


NORMAL = Density(
    "normal",
    LOCATION_AND_SCALE,
    _logpdf,
    _sample,
    _nodes,
    symmetric_location_scale=True,
    built_in=True,
    domain="real",
    tails=lambda y, values: normal_tails((y - values["mu"]) * jnp.exp(-values["sigma"])),
    mixing=lambda values: (np.ones((1, 1)), np.ones(1)),
    outlier_weight=lambda y, values: jnp.ones_like(y),
)
