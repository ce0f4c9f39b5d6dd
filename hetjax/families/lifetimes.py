"""Families for positive responses, such as survival times.

The log-normal and the Weibull are accelerated failure time models: log y = mu + sigma z, where z is
standard normal, or the log of a standard exponential. The Weibull's shape is 1 / sigma. The inverse
Gaussian has mean exp(mu), and variance sigma^2 times its cube.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from hetjax.families.density import LOG_MEAN, Density, Support, Values, no_constant
from hetjax.families.normal import HALF_LOG_2PI, LOCATION_AND_SCALE
from hetjax.families.tails import log_complement, normal_tails, with_nodes


def standardised_log(y: Array, values: Values) -> Array:
    return (jnp.log(y) - values["mu"]) * jnp.exp(-values["sigma"])


def positive_family(name: str, logpdf: Any, sample: Any, more: Any = (), **others: Any) -> Density:
    """A built-in family of positive responses, with a log location, a scale and any `more`."""
    own: dict[str, Any] = {
        "constant": no_constant,
        "support": Support(lambda y, row: y > 0, "positive", discrete=False),
        "fitting": lambda y, row, prior: jnp.log(y),
    }
    parameters = LOG_MEAN, LOCATION_AND_SCALE[1], *more
    return Density(
        name, parameters, logpdf, sample, built_in=True, domain="positive", **own | others
    )


def _lognormal(y: Array, values: Values) -> Array:
    return -(standardised_log(y, values) ** 2) / 2 - HALF_LOG_2PI - values["sigma"] - jnp.log(y)


def _lognormal_moments(values: Values) -> tuple[Array, Array]:
    variance = jnp.exp(2 * values["sigma"])
    mean = jnp.exp(values["mu"] + variance / 2)
    return mean, mean**2 * jnp.expm1(variance)


LOGNORMAL = with_nodes(
    positive_family(
        "lognormal",
        _lognormal,
        lambda key, v: jnp.exp(v["mu"] + jnp.exp(v["sigma"]) * jax.random.normal(key)),
        moments=_lognormal_moments,
        mean=lambda values: _lognormal_moments(values)[0],
        tails=lambda y, values: normal_tails(standardised_log(y, values)),
    )
)


def _weibull(y: Array, values: Values) -> Array:
    z = standardised_log(y, values)
    return z - jnp.exp(z) - values["sigma"] - jnp.log(y)


def extreme_value_tails(z: Array) -> tuple[Array, Array]:
    """The `log_tails` of the log of a standard exponential."""
    far, hazard = z < -36, jnp.exp(jnp.where(z > 100, 100.0, z))
    return jnp.where(far, z, log_complement(-jnp.where(far, 1.0, hazard))), -hazard


def _weibull_moments(values: Values) -> tuple[Array, Array]:
    first, second = (gammaln(1 + k * jnp.exp(values["sigma"])) for k in (1, 2))
    mean = jnp.exp(values["mu"] + first)
    return mean, mean**2 * jnp.expm1(second - 2 * first)


WEIBULL = with_nodes(
    positive_family(
        "weibull",
        _weibull,
        lambda key, v: jnp.exp(v["mu"] - jnp.exp(v["sigma"]) * jax.random.gumbel(key)),
        moments=_weibull_moments,
        mean=lambda values: _weibull_moments(values)[0],
        tails=lambda y, values: extreme_value_tails(standardised_log(y, values)),
    )
)


def _inverse_gaussian(y: Array, values: Values) -> Array:
    square = jnp.expm1(jnp.log(y) - values["mu"]) ** 2 / y * jnp.exp(-2 * values["sigma"])
    return -square / 2 - HALF_LOG_2PI - values["sigma"] - 1.5 * jnp.log(y)


def _inverse_gaussian_sample(key: Array, values: Values) -> Array:
    """One of the two responses that have a drawn chi-squared (Michael and others, 1976)."""
    first, second = jax.random.split(key)
    half = jax.random.normal(first) ** 2 * jnp.exp(values["mu"] + 2 * values["sigma"]) / 2
    ratio = 1 + half + jnp.sqrt(half * (half + 2))
    smaller = jax.random.uniform(second) * (1 + ratio) < ratio
    return jnp.exp(values["mu"]) * jnp.where(smaller, 1 / ratio, ratio)


INVERSE_GAUSSIAN = with_nodes(
    positive_family(
        "inverse_gaussian",
        _inverse_gaussian,
        _inverse_gaussian_sample,
        moments=lambda v: (jnp.exp(v["mu"]), jnp.exp(3 * v["mu"] + 2 * v["sigma"])),
        has_deviance=True,
    )
)
