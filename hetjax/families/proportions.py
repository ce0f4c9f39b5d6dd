"""Families for proportions. Each has a beta law with mean p and precision phi, whose variance is
p (1 - p) / (1 + phi). `values["mu"]` holds the logit of p.

- The beta (Ferrari and Cribari-Neto, 2004) lies strictly between 0 and 1.
- The ordered beta (Kubinec, 2023) adds both ends: y is 0 with probability
  logistic(threshold_0 - mu), and 1 with probability logistic(mu - threshold_1).
- The beta-binomial counts successes with such a chance. It takes 1 / phi, so that the binomial is
  its ordinary point zero.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit

from hetjax.engine.parameters.constraints import Dispersion
from hetjax.engine.sampling.binomial import binomials
from hetjax.engine.special.large_shape import log_gamma_ratio, softplus, stirling_remainder
from hetjax.families.binomial import BINOMIAL
from hetjax.families.density import Density, Parameter, Support, Values, no_constant, one_of_many
from hetjax.families.links import LINKS, LOG_OF_RECIPROCAL, as_is
from hetjax.families.normal import HALF_LOG_2PI
from hetjax.families.tails import NOTHING, log_tails, with_nodes

_MEAN = Parameter("mu", as_is("logit", True), taken_on=LINKS["logit"])
_PRECISION = Parameter("phi", LINKS["log"], start=5.0)
_INSIDE = 1e-300, 1 - 2.0**-53


def _beta(y: Array, values: Values) -> Array:
    """By Stirling's form of each gamma function, in which nothing large cancels."""
    log_p, log_q, phi = -softplus(-values["mu"]), -softplus(values["mu"]), values["phi"]
    a, b = phi * jnp.exp(log_p), phi * jnp.exp(log_q)
    kernel = a * (jnp.log(y) - log_p) + b * (jnp.log1p(-y) - log_q) - jnp.log(y) - jnp.log1p(-y)
    errors = stirling_remainder(1 / phi) - stirling_remainder(1 / a) - stirling_remainder(1 / b)
    return kernel + (jnp.log(phi) + log_p + log_q) / 2 - HALF_LOG_2PI + errors


def _draw(key: Array, eta: Array, phi: Array) -> Array:
    return jax.random.beta(key, phi * jax.nn.sigmoid(eta), phi * jax.nn.sigmoid(-eta))


def _beta_sample(key: Array, values: Values) -> Array:
    return jnp.clip(_draw(key, values["mu"], values["phi"]), *_INSIDE)


def _beta_moments(values: Values) -> tuple[Array, Array]:
    p = jax.nn.sigmoid(values["mu"])
    return p, p * (1 - p) / (1 + values["phi"])


BETA = with_nodes(
    Density(
        "beta",
        (_MEAN, _PRECISION),
        _beta,
        _beta_sample,
        built_in=True,
        constant=no_constant,
        support=Support(
            lambda y, row: (y > 0) & (y < 1),
            'strictly between 0 and 1; family="ordered_beta" allows those too',
            discrete=False,
        ),
        moments=_beta_moments,
        fitting=lambda y, row, prior: logit(0.02 + 0.96 * y),
        domain="unit",
    )
)


def _parts(values: Values) -> tuple[Array, Array, Array]:
    """The log-probabilities of 0, of a value between, and of 1."""
    low, high = values["threshold_0"] - values["mu"], values["threshold_1"] - values["mu"]
    between = -softplus(low) - softplus(-high) + jnp.log(-jnp.expm1(low - high))
    return -softplus(-low), between, -softplus(high)


def _ordered(y: Array, values: Values) -> Array:
    zero, between, one = _parts(values)
    within = between + _beta(jnp.where((y > 0) & (y < 1), y, 0.5), values)
    return jnp.where(y <= 0, zero, jnp.where(y >= 1, one, within))


def _ordered_sample(key: Array, values: Values) -> Array:
    (first, second), (zero, _, one) = jax.random.split(key), map(jnp.exp, _parts(values))
    u = jax.random.uniform(first)
    return jnp.where(u < zero, 0.0, jnp.where(u > 1 - one, 1.0, _beta_sample(second, values)))


def _ordered_moments(values: Values) -> tuple[Array, Array]:
    (_, between, one), (p, variance) = map(jnp.exp, _parts(values)), _beta_moments(values)
    mean = one + between * p
    return mean, one + between * (variance + p**2) - mean**2


def _ordered_tails(y: Array, values: Values) -> tuple[Array, Array]:
    (zero, between, one), (below, above) = _parts(values), log_tails(BETA, y, values)
    below = jnp.where(y < 0, NOTHING, jnp.where(y < 1, jnp.logaddexp(zero, between + below), 0.0))
    above = jnp.where(y < 0, 0.0, jnp.where(y < 1, jnp.logaddexp(one, between + above), NOTHING))
    return below, above


def _ordered_nodes(values: Values) -> tuple[Array, Array]:
    assert BETA.nodes is not None
    (zero, between, one), (y, weights) = map(jnp.exp, _parts(values)), BETA.nodes(values)
    return jnp.append(y, jnp.arange(2.0)), jnp.append(between * weights, jnp.stack([zero, one]))


def _threshold(k: int) -> Parameter:
    def guess(row: Any) -> Array:
        share = (0.5 + jnp.sum(row["used"] * (row["y"] == k))) / (1.5 + jnp.sum(row["used"]))
        centre = logit(0.02 + 0.96 * jnp.sum(row["used"] * row["y"]) / jnp.sum(row["used"]))
        return centre + (1 - 2 * k) * logit(jnp.minimum(share, 0.4))

    return Parameter(f"threshold_{k}", LINKS["identity"], 2.0 * k - 1, guess=guess, place=k)


ORDERED_BETA = Density(
    "ordered_beta",
    (_MEAN, _PRECISION, _threshold(0), _threshold(1)),
    _ordered,
    _ordered_sample,
    _ordered_nodes,
    built_in=True,
    constant=no_constant,
    support=Support(lambda y, row: (y >= 0) & (y <= 1), "from 0 to 1", discrete=False),
    moments=_ordered_moments,
    fitting=lambda y, row, prior: logit(0.1 + 0.8 * y),
    mean=lambda values: _ordered_moments(values)[0],
    domain="unit",
    tails=_ordered_tails,
    atoms=lambda y, values: (y == 0) | (y == 1),
)


def _beta_binomial(y: Array, values: Values) -> Array:
    eta, excess, trials = values["mu"], values["phi"], values.get("trials", 1.0)
    successes = log_gamma_ratio(excess * (1 + jnp.exp(-eta)), y)
    failures = log_gamma_ratio(excess * (1 + jnp.exp(eta)), trials - y)
    total = log_gamma_ratio(excess, trials + 0 * y)
    return y * eta - trials * softplus(eta) + successes + failures - total


def _beta_binomials(keys: Array, values: Values) -> Array:
    first, second = jax.vmap(jax.random.split, out_axes=1)(keys)
    p = jax.vmap(_draw)(first, values["mu"], 1 / jnp.maximum(values["phi"], 1e-12))
    return binomials(second, values.get("trials", 1.0), p)


def _beta_binomial_moments(values: Values) -> tuple[Array, Array]:
    p, trials, excess = jax.nn.sigmoid(values["mu"]), values.get("trials", 1.0), values["phi"]
    return trials * p, trials * p * (1 - p) * (1 + trials * excess) / (1 + excess)


_PLAIN = BINOMIAL["logit"]

BETA_BINOMIAL = with_nodes(
    Density(
        "beta_binomial",
        (*_PLAIN.parameters, Parameter("phi", LOG_OF_RECIPROCAL, 10.0, reciprocal=Dispersion())),
        _beta_binomial,
        one_of_many(_beta_binomials),
        built_in=True,
        constant=_PLAIN.constant,
        support=_PLAIN.support,
        moments=_beta_binomial_moments,
        fitting=_PLAIN.fitting,
        sample_rows=_beta_binomials,
        domain="count",
        has_trials=True,
        kin=_PLAIN.kin,
    )
)
