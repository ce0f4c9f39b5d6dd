"""The Tweedie family, with mean exp(mu) and variance sigma^2 times that to a `power` from 1 to 2.

A response is the sum of a Poisson number of gamma variates, and so is zero if there are none. Its
density is a series over that number, of which only the terms near the largest count (Dunn and
Smyth, 2005).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.parameters.constraints import Interval
from hetjax.families.counts import counts
from hetjax.families.density import Parameter, Support, Values, one_of_many
from hetjax.families.lifetimes import positive_family
from hetjax.families.links import LINKS, Link
from hetjax.families.normal import HALF_LOG_2PI
from hetjax.families.tails import NOTHING, log_complement, tail

_TERMS = 48
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)

_POWER = Link(
    "logit",
    lambda eta: 1 + jax.nn.sigmoid(eta),
    lambda power: LINKS["logit"].forward(power - 1),
    True,
    Interval(1.0, 2.0),
)


def _log_gamma(a: Array) -> Array:
    """By Stirling's series at a + 8, whose derivatives are far quicker than those of `gammaln`."""
    z, pair = a + 8, a * (a + 7)
    series = jnp.polyval(np.array(_STIRLING[::-1]), z**-2, unroll=8) / z
    rising = pair * (pair + 6) * (pair + 10) * (pair + 12)
    return (z - 0.5) * jnp.log(z) - z + HALF_LOG_2PI + series - jnp.log(rising)


def _log_series(y: Array, log_sigma: Array, power: Array) -> Array:
    """The part of the log-density that is free of the mean, for y > 0."""
    shape, log_count = (2 - power) / (power - 1), -2 * log_sigma - jnp.log(2 - power)
    log_ratio = log_count + shape * (jnp.log(y) - 2 * log_sigma - jnp.log(power - 1))
    peak = lax.stop_gradient(jnp.exp(log_count + (2 - power) * jnp.log(y)))
    spread = lax.stop_gradient(jnp.sqrt(peak * (power - 1)))
    # Wide terms are smooth, so every few of them sum to the same.
    first = jnp.maximum(jnp.floor(peak - 8 * spread - 3), 1.0)
    stride = jnp.maximum((peak + 8.5 * spread + 6 - first) / (_TERMS - 1), 1.0)
    j = first + stride * np.arange(_TERMS)
    terms = j * log_ratio - _log_gamma(j + 1) - _log_gamma(j * shape)
    largest = lax.stop_gradient(terms.max())
    return largest + jnp.log(jnp.sum(jnp.exp(terms - largest)) * stride / y)


def _rate(values: Values) -> Array:
    """The mean number of gamma variates."""
    power = values["power"]
    return jnp.exp((2 - power) * values["mu"] - 2 * values["sigma"]) / (2 - power)


def _gamma_scale(values: Values) -> Array:
    power = values["power"]
    return (power - 1) * jnp.exp((power - 1) * values["mu"] + 2 * values["sigma"])


def _logpdf(y: Array, values: Values) -> Array:
    series = jnp.vectorize(_log_series)(jnp.where(y > 0, y, 1.0), values["sigma"], values["power"])
    return jnp.where(y > 0, series, 0.0) - _rate(values) - y / _gamma_scale(values)


def _sample(keys: Array, values: Values) -> Array:
    first, second = jax.vmap(jax.random.split, out_axes=1)(keys)
    number, power = counts(first, _rate(values)), values["power"]
    total = jax.vmap(jax.random.gamma)(second, jnp.maximum(number, 1) * (2 - power) / (power - 1))
    return jnp.where(number > 0, jnp.maximum(total * _gamma_scale(values), 1e-300), 0.0)


def _tails(y: Array, values: Values) -> tuple[Array, Array]:
    within, zero = (y > 0) & (y < 1e150), -_rate(values)
    upper, own, _ = tail(TWEEDIE, jnp.where(within, y, 1.0), values)
    own = jnp.where(within, jnp.where(upper, own, jnp.logaddexp(own, zero)), zero)
    own, upper = jnp.where((y < 0) | (y >= 1e150), NOTHING, own), jnp.where(within, upper, y > 0)
    return jnp.where(upper, log_complement(own), own), jnp.where(upper, own, log_complement(own))


def _fitting(y: Array, row: Values, prior: float) -> Array:
    return jnp.log(y + prior * jnp.mean(y) + 1e-300)


TWEEDIE = positive_family(
    "tweedie",
    _logpdf,
    one_of_many(_sample),
    more=[Parameter("power", _POWER, start=1.5)],
    support=Support(lambda y, row: y >= 0, "at least 0", discrete=False),
    moments=lambda v: (jnp.exp(v["mu"]), jnp.exp(v["power"] * v["mu"] + 2 * v["sigma"])),
    fitting=_fitting,
    sample_rows=_sample,
    tails=_tails,
    atoms=lambda y, values: y == 0,
    has_deviance=True,
)
