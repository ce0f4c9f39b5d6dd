"""The Poisson family, and the negative binomial, whose variance is mu + mu^2 / theta; or, as
"negbin1", mu (1 + phi).

`values["mu"]` holds log mu, and `values["theta"]` holds 1 / theta. The Poisson is then the
negative binomial's ordinary point zero.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, ndtr

from hetjax.engine.parameters.constraints import Dispersion, NonNegative
from hetjax.engine.runtime.control_flow import namespace
from hetjax.engine.sampling.binomial import binomials
from hetjax.engine.special.large_shape import log_gamma_ratio, scaled_log1p
from hetjax.families.density import (
    LOG_MEAN,
    Density,
    Parameter,
    Support,
    Values,
    one_of_many,
    scipy_law,
    two_point_rule,
)
from hetjax.families.links import LINKS, LOG_OF_RECIPROCAL

_TRIALS, _NORMAL_FROM = 2.0**36, 1e5


def _is_count(y: Any, row: Any) -> Any:
    return (y >= 0) & (y % 1 == 0)


def _poisson(y: Array, values: Values) -> Array:
    return y * values["mu"] - jnp.exp(values["mu"])


def _negative_binomial(y: Array, values: Values) -> Array:
    excess = values["theta"]
    kernel = y * values["mu"] - (1 + excess * y) * scaled_log1p(excess, jnp.exp(values["mu"]))
    return log_gamma_ratio(excess, y) + kernel


def counts(keys: Array, mean: Array) -> Array:
    """Poisson draws. JAX's own work in single precision, which distorts large means, so each is a
    binomial of very many trials or a Cornish-Fisher expansion, both right to about 1e-5."""
    few = binomials(keys, _TRIALS, jnp.minimum(mean, _NORMAL_FROM) / _TRIALS)
    z = jax.vmap(jax.random.normal)(keys)
    return jnp.where(mean < _NORMAL_FROM, few, jnp.round(mean + mean**0.5 * z + (z**2 - 1) / 6))


def _plain_counts(keys: Array, values: Values) -> Array:
    return counts(keys, jnp.exp(values["mu"]))


def _mixed_counts(keys: Array, values: Values) -> Array:
    first, second = jax.vmap(jax.random.split, out_axes=1)(keys)
    shape = 1 / jnp.maximum(values["theta"], 1e-12)
    return counts(second, jnp.exp(values["mu"]) * jax.vmap(jax.random.gamma)(first, shape) / shape)


def _host_sample(rng: np.random.Generator, values: Any) -> np.ndarray:
    shape = 1 / np.maximum(values.get("theta", 0.0), 1e-12)
    mean = np.exp(np.minimum(values["mu"], 600))
    mean *= rng.gamma(shape, 1 / shape) if "theta" in values else 1.0
    return np.where(mean < 1e15, rng.poisson(np.minimum(mean, 1e15)), mean)


def _nodes(values: Values) -> tuple[Array, Array]:
    """Quadrature nodes and weights: a sum over small counts, handing over smoothly to an integral
    over log y for large ones, where the probabilities vary too slowly for the two to differ."""
    mean = jnp.exp(values["mu"])
    variation = 1 / mean + values["theta"]
    reach = 12 * jnp.sqrt(variation) + 40 * variation
    low, high = jnp.maximum(values["mu"] - reach, 1.0), jnp.log(mean * (1 + reach) + 60)
    small, large = np.arange(48.0), jnp.exp(jnp.linspace(low, high, 240))
    shares = ndtr((24 - small) / 3), ndtr((large - 24) / 3) * large * (high - low) / 239
    y = jnp.concatenate([small, large])
    return y, jnp.concatenate(shares) * jnp.exp(_negative_binomial(y, values) - gammaln(y + 1))


def _law(values: Any) -> Any:
    excess = np.maximum(values["theta"], 1e-9)
    return scipy_law("nbinom", 1 / excess, 1 / (1 + excess * np.exp(values["mu"])))


def _moments(values: Values) -> tuple[Array, Array]:
    mean = jnp.exp(values["mu"])
    return mean, mean + values.get("theta", 0.0) * mean**2


POISSON = Density(
    "poisson",
    (LOG_MEAN,),
    _poisson,
    one_of_many(_plain_counts),
    two_point_rule(_moments),
    built_in=True,
    constant=lambda y, row: -gammaln(y + 1),
    support=Support(_is_count, "a whole number of at least 0", discrete=True),
    moments=_moments,
    fitting=lambda y, row, prior: jnp.log(y + prior + 1e-300),
    host_sample=_host_sample,
    sample_rows=_plain_counts,
    domain="count",
    has_deviance=True,
    kin="poisson",
    law=lambda values: scipy_law("poisson", np.exp(values["mu"])),
)

_THETA = Parameter("theta", LOG_OF_RECIPROCAL, start=2.0, reciprocal=Dispersion())

NEGATIVE_BINOMIAL = replace(
    POISSON,
    name="negbin",
    parameters=(LOG_MEAN, _THETA),
    logpdf=_negative_binomial,
    sample=one_of_many(_mixed_counts),
    sample_rows=_mixed_counts,
    nodes=_nodes,
    law=_law,
)


def _linear(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of the negative binomial's values, as one of those with a linear variance."""

    def changed(*arguments: Any) -> Any:
        *others, values = arguments
        theta = values["phi"] * namespace(values["mu"]).exp(-values["mu"])
        return function(*others, {**values, "theta": theta})

    return changed


NEGATIVE_BINOMIAL_1 = replace(
    NEGATIVE_BINOMIAL,
    name="negbin1",
    parameters=(LOG_MEAN, Parameter("phi", LINKS["log"], start=1.0, direct=NonNegative())),
    has_deviance=False,
    **{
        name: _linear(getattr(NEGATIVE_BINOMIAL, name))  # type: ignore[arg-type]
        for name in ("logpdf", "sample", "sample_rows", "host_sample", "nodes", "moments", "law")
    },
)
