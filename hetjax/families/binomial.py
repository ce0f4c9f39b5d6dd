"""The binomial family: y successes in a number of trials, which is one unless the data give it.

`values["mu"]` holds the linear predictor, so that a probability near 0 or 1 keeps its digits.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, log_ndtr, ndtr, ndtri

from hetjax.engine.sampling.binomial import binomials
from hetjax.engine.special.large_shape import softplus
from hetjax.families.density import (
    Density,
    Parameter,
    Support,
    Values,
    one_of_many,
    scipy_law,
    two_point_rule,
)
from hetjax.families.links import LINKS, Link, as_is


def _trials(values: Values) -> Any:
    return values.get("trials", 1.0)


def _logit(y: Array, values: Values) -> Array:
    return y * values["mu"] - _trials(values) * softplus(values["mu"])


def _probit(y: Array, values: Values) -> Array:
    return y * log_ndtr(values["mu"]) + (_trials(values) - y) * log_ndtr(-values["mu"])


def _cloglog(y: Array, values: Values) -> Array:
    # Beyond these limits nothing changes but that derivatives would overflow.
    eta = values["mu"]
    inside = jnp.where(eta < -36, -36.0, jnp.where(eta > 6, 6.0, eta))
    success = jnp.where(eta < -36, eta, jnp.log(-jnp.expm1(-jnp.exp(inside))))
    return y * success - (_trials(values) - y) * jnp.exp(jnp.where(eta > 150, 150.0, eta))


def _constant(y: Array, row: Values) -> Array:
    if "trials" not in row:
        return jnp.zeros_like(y)
    return gammaln(row["trials"] + 1) - gammaln(y + 1) - gammaln(row["trials"] - y + 1)


_SUPPORT = Support(
    lambda y, row: (y >= 0) & (y <= _trials(row)) & (y % 1 == 0),
    "a whole number of successes from 0 to `trials`, which is 1 unless given",
    discrete=True,
)


def _density(link: Link, logpdf: Callable[[Array, Values], Array]) -> Density:
    def moments(values: Values) -> tuple[Array, Array]:
        p = link.inverse(values["mu"])
        return _trials(values) * p, _trials(values) * p * (1 - p)

    def sample(keys: Array, values: Values) -> Array:
        p = link.inverse(values["mu"])
        if "trials" not in values:
            return jax.vmap(jax.random.bernoulli)(keys, p)
        return binomials(keys, values["trials"], p)

    def on_host(values: Any) -> tuple[np.ndarray, np.ndarray]:
        with jax.enable_x64(True):
            return np.asarray(_trials(values), int), np.asarray(link.inverse(values["mu"]))

    def fitting(y: Array, row: Values, prior: float) -> Array:
        share = (y + prior) / jnp.maximum(_trials(row) + 2 * prior, 1e-300)
        return link.forward(jnp.clip(share, 1e-300, 1 - 2e-16))

    return Density(
        "binomial",
        (Parameter("mu", as_is(link.name, False), taken_on=link),),
        logpdf,
        one_of_many(sample),
        two_point_rule(moments),
        built_in=True,
        constant=_constant,
        support=_SUPPORT,
        moments=moments,
        fitting=fitting,
        host_sample=lambda rng, values: rng.binomial(*on_host(values)),
        sample_rows=sample,
        domain="count",
        has_trials=True,
        has_deviance=True,
        kin=("binomial", link.name),
        law=lambda values: scipy_law("binom", *on_host(values)),
    )


_CLOGLOG = Link(
    "cloglog", lambda e: -jnp.expm1(-jnp.exp(e)), lambda p: jnp.log(-jnp.log1p(-p)), True
)

BINOMIAL = {
    "logit": _density(LINKS["logit"], _logit),
    "probit": _density(Link("probit", ndtr, ndtri, True), _probit),
    "cloglog": _density(_CLOGLOG, _cloglog),
}
"""The binomial density for each link, by the link's name."""
