"""The Conway-Maxwell-Poisson family, with mean exp(mu) (Huang, 2017).

P(y) is proportional to rate^y / y!^nu, at the rate that gives that mean. The variance is about the
mean over nu, so nu = 1 is the Poisson, and a larger one is underdispersed.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, ndtr

from hetjax.families.counts import POISSON
from hetjax.families.density import LOG_MEAN, Parameter, Values
from hetjax.families.links import LINKS

_TERMS, _FIRST, _HANDOVER = 112, 24, 1.6


def _window(log_mean: Array, nu: Array) -> tuple[Array, Array]:
    """The counts between which all the probability lies."""
    mean = jnp.exp(log_mean)
    ratio = jnp.minimum(1 / nu, 1 + mean)  # of the variance to the mean, which is most if geometric
    reach = 9 * jnp.sqrt(mean * ratio) + 4
    return jnp.floor(jnp.maximum(mean - reach, 0.0)), mean + reach + 25 * ratio


def _rule(log_mean: Array, nu: Array) -> tuple[Array, Array]:
    """Counts and their log weights: all of a narrow window, or else the first few and then an
    integral over log y."""
    low, high = _window(*lax.stop_gradient((log_mean, nu)))
    ends = jnp.log(jnp.maximum(low, 2.0)), jnp.log(high)
    few, rest = np.arange(float(_FIRST)), jnp.exp(jnp.linspace(*ends, _TERMS - _FIRST))
    step, middle = (ends[1] - ends[0]) / (_TERMS - _FIRST - 1), _FIRST / 2
    shares = ndtr((middle - few) / _HANDOVER), ndtr((rest - middle) / _HANDOVER) * rest * step
    narrow = high - low < _TERMS
    y = jnp.where(narrow, low + np.arange(_TERMS), jnp.concatenate([few, rest]))
    return y, jnp.where(narrow, 0.0, jnp.log(jnp.concatenate(shares)))


def _cumulants(log_rate: Array, nu: Array, rule: Any) -> tuple[Array, Array, Array, Array]:
    """The log normaliser; the mean and variance of y; and its covariance with log y!."""
    y, log_factorial = rule[0], gammaln(rule[0] + 1)
    terms = rule[1] + y * log_rate - nu * log_factorial
    largest = lax.stop_gradient(terms.max())
    total = jnp.sum(shares := jnp.exp(terms - largest))
    mean = shares @ y / total
    apart = shares * (y - mean) / total
    return largest + jnp.log(total), mean, apart @ (y - mean), apart @ log_factorial


@jax.custom_jvp
def _log_rate(log_mean: Array, nu: Array) -> Array:
    """By Newton's method on the log of the mean."""
    rule, mean = _rule(log_mean, nu), jnp.exp(log_mean)

    def step(state: Any) -> Any:
        count, log_rate, _ = state
        _, found, variance, _ = _cumulants(log_rate, nu, rule)
        change = jnp.clip((log_mean - jnp.log(found)) * found / variance, -1 - nu, 1 + nu)
        return count + 1, log_rate + change, change

    first = 0, log_mean + (nu - 1) * jnp.log1p(mean), jnp.ones_like(mean)
    return lax.while_loop(lambda s: (abs(s[2]) > 1e-8) & (s[0] < 60), step, first)[1]


@_log_rate.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The implicit function theorem for E[Y] = mean, where E[Y] has the slopes Var(Y) in the log
    rate and -Cov(Y, log Y!) in nu."""
    log_rate = _log_rate(*primals)
    _, mean, variance, covariance = _cumulants(log_rate, primals[1], _rule(*primals))
    return log_rate, (mean * tangents[0] + covariance * tangents[1]) / variance


@jax.jit
@jnp.vectorize
def _solved(log_mean: Array, nu: Array) -> tuple[Array, Array, Array]:
    """The log rate, the log normaliser and the variance."""
    log_rate = _log_rate(log_mean, nu)
    normaliser, _, variance, _ = _cumulants(log_rate, nu, _rule(log_mean, nu))
    return log_rate, normaliser, variance


def _logpdf(y: Array, values: Values) -> Array:
    log_rate, normaliser, _ = _solved(values["mu"], values["nu"])
    return y * log_rate + (1 - values["nu"]) * gammaln(y + 1) - normaliser


def _sample(key: Array, values: Values) -> Array:
    """By adding up probabilities from the foot of the window."""
    values = lax.stop_gradient(values)
    (low, high), nu = _window(values["mu"], values["nu"]), values["nu"]
    log_rate, normaliser, _ = _solved(values["mu"], nu)

    def step(state: Any) -> Any:
        y, log_p, left = state
        log_p += log_rate - nu * jnp.log(y + 1)
        return y + 1, log_p, left - jnp.exp(log_p)

    log_p = low * log_rate - nu * gammaln(low + 1) - normaliser
    first = low, log_p, jax.random.uniform(key) - jnp.exp(log_p)
    return lax.while_loop(lambda s: (s[2] > 0) & (s[0] < high), step, first)[0]


def _nodes(values: Values) -> tuple[Array, Array]:
    y, weights = _rule(values["mu"], values["nu"])
    return y, jnp.exp(weights + _logpdf(y, values) - gammaln(y + 1))


COMPOIS = replace(
    POISSON,
    name="compois",
    parameters=(LOG_MEAN, Parameter("nu", LINKS["log"], start=1.0, neutral=1.0)),
    logpdf=_logpdf,
    sample=_sample,
    nodes=_nodes,
    moments=lambda values: (jnp.exp(values["mu"]), _solved(values["mu"], values["nu"])[2]),
    sample_rows=None,
    host_sample=None,
    law=None,
    has_deviance=False,
)
