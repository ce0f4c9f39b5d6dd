"""The gamma family, with mean mu and coefficient of variation sigma: its shape is 1 / sigma^2.

`values` hold log mu and log sigma.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.special.large_shape import exp_remainder, stirling_remainder
from hetjax.families.density import LOG_MEAN, Density, Support, Values, scipy_law
from hetjax.families.normal import HALF_LOG_2PI, LOCATION_AND_SCALE


def log_gamma_variate(log_ratio: Array, log_sigma: Array) -> Array:
    """The log-density of log(y / mu)."""
    variance = jnp.exp(2 * log_sigma)
    kernel = exp_remainder(log_ratio) / variance
    return -HALF_LOG_2PI - log_sigma - stirling_remainder(variance) - kernel


def _sample(key: Array, values: Values) -> Array:
    log_shape = -2 * values["sigma"]
    log_y = values["mu"] + jax.random.loggamma(key, jnp.exp(log_shape)) - log_shape
    return jnp.exp(jnp.maximum(log_y, -700))


def _host_sample(rng: np.random.Generator, values: Any) -> np.ndarray:
    shape = np.exp(-2 * values["sigma"])
    return np.asarray(rng.gamma(shape, np.exp(np.minimum(values["mu"], 600)) / shape))


def _nodes(values: Values) -> tuple[Array, Array]:
    spacing, sigma = 1 / 20, jnp.exp(values["sigma"])
    t = spacing * np.arange(-120, 61)
    log_ratio = jnp.maximum(sigma * np.sinh(t), -600)
    weights = spacing * sigma * np.cosh(t) * jnp.exp(log_gamma_variate(log_ratio, values["sigma"]))
    return jnp.exp(values["mu"] + jnp.where(weights > 0, log_ratio, 0.0)), weights


GAMMA = Density(
    "gamma",
    (LOG_MEAN, LOCATION_AND_SCALE[1]),
    lambda y, values: log_gamma_variate(jnp.log(y) - values["mu"], values["sigma"]),
    _sample,
    _nodes,
    built_in=True,
    constant=lambda y, row: -jnp.log(y),
    support=Support(lambda y, row: y > 0, "positive", discrete=False),
    moments=lambda v: (jnp.exp(v["mu"]), jnp.exp(2 * (v["mu"] + v["sigma"]))),
    fitting=lambda y, row, prior: jnp.log(y),
    host_sample=_host_sample,
    domain="positive",
    has_deviance=True,
    law=lambda v: scipy_law(
        "gamma", np.exp(-2 * v["sigma"]), scale=np.exp(v["mu"] + 2 * v["sigma"])
    ),
)
