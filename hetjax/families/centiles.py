"""Families with a parameter each for location, scale, skewness and tail weight, for centiles.

Box-Cox t (Rigby and Stasinopoulos, 2006): ((y / m)^power - 1) / (power sigma) is a t on nu degrees
of freedom, cut off where y would be negative. m = exp(mu) is about the median, and `values["nu"]`
holds 1 / nu.

Sinh-arcsinh (Jones and Pewsey, 2009): sinh(delta asinh((y - mu) / sigma) - epsilon) is standard
normal.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.special.t_cdf import log_t_cdf
from hetjax.families import student_t
from hetjax.families.density import Density, Parameter, Values
from hetjax.families.lifetimes import LOGNORMAL, positive_family
from hetjax.families.links import LINKS
from hetjax.families.normal import HALF_LOG_2PI, LOCATION_AND_SCALE
from hetjax.families.student_t import STUDENT_T
from hetjax.families.tails import normal_tails, tail

_POINTS = np.linspace(-10, 10, 161)
_WEIGHTS = np.exp(-(_POINTS**2) / 2) / np.exp(-(_POINTS**2) / 2).sum()


def _growth(x: Array) -> Array:
    """(exp(x) - 1) / x, smooth through zero."""
    small = abs(x) < 0.1
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)
    series = jnp.polyval(np.array([1 / math.factorial(k) for k in range(11, 0, -1)]), near)
    return jnp.where(small, series, jnp.expm1(far) / far)


def _box_cox_t(y: Array, values: Values) -> Array:
    log_ratio, power, sigma = jnp.log(y) - values["mu"], values["power"], values["sigma"]
    transformed = log_ratio * _growth(power * log_ratio)
    edge = (power**2 * jnp.exp(2 * sigma) + 1e-16) ** -0.5
    kept = jnp.vectorize(log_t_cdf)(edge, values["nu"])
    own = STUDENT_T.logpdf(transformed, {**values, "mu": jnp.zeros(())})
    return own + power * log_ratio - jnp.log(y) - kept


def _box_cox_t_sample(key: Array, values: Values) -> Array:
    """Over half of the t is kept, so one of many draws will be."""
    draws = jax.vmap(student_t.pair, (0, None))(jax.random.split(key, 20), values["nu"])[0]
    draws = jnp.concatenate([draws, -draws[-1:]]) * jnp.exp(values["sigma"])
    power = jnp.where(values["power"] == 0, 1e-100, values["power"])
    log_ratio = jnp.log1p(power * draws[jnp.argmax(power * draws > -1)]) / power
    return jnp.exp(jnp.clip(values["mu"] + log_ratio, -300, 300))


@jnp.vectorize
def _box_cox_t_mean(mu: Array, sigma: Array, power: Array, nu: Array) -> Array:
    """Infinite if the power is from -1 to 1 / nu, but for the log-normal."""
    values = {"mu": mu, "sigma": sigma, "power": power, "nu": nu}
    sides = (tail(BOX_COX_T, jnp.exp(mu), values, upper) for upper in (False, True))
    mean = sum(jnp.exp(side.log_mass) * side.mean for side in sides)
    return jnp.where((power < -1) | (power > nu) | ((power == 0) & (nu == 0)), mean, np.inf)


BOX_COX_T: Density = positive_family(
    "box_cox_t",
    _box_cox_t,
    _box_cox_t_sample,
    more=[Parameter("power", LINKS["identity"], start=0.3, neutral=0.0), STUDENT_T.parameters[2]],
    mean=lambda values: _box_cox_t_mean(*(values[name] for name in BOX_COX_T.names)),
    kin=LOGNORMAL.name,
)


def _angle(y: Array, values: Values) -> tuple[Array, Array]:
    z = (y - values["mu"]) * jnp.exp(-values["sigma"])
    return z, values["delta"] * jnp.arcsinh(z) - values["epsilon"]


def _sinh_arcsinh(y: Array, values: Values) -> Array:
    z, angle = _angle(y, values)
    square = jnp.sinh(angle) ** 2
    slope = jnp.log(values["delta"]) + (jnp.log1p(square) - jnp.log1p(z**2)) / 2
    return slope - square / 2 - HALF_LOG_2PI - values["sigma"]


def _from_normal(z: Any, values: Values) -> Array:
    angle = (jnp.arcsinh(z) + values["epsilon"]) / values["delta"]
    return values["mu"] + jnp.exp(values["sigma"]) * jnp.sinh(angle)


def _sinh_arcsinh_moments(values: Values) -> tuple[Array, Array]:
    y = jax.vmap(_from_normal, (0, None))(_POINTS, values)
    mean = jnp.tensordot(_WEIGHTS, y, 1)
    return mean, jnp.tensordot(_WEIGHTS, (y - mean[None]) ** 2, 1)


SINH_ARCSINH = Density(
    "sinh_arcsinh",
    (
        *LOCATION_AND_SCALE,
        Parameter("epsilon", LINKS["identity"], start=0.0, neutral=0.0),
        Parameter("delta", LINKS["log"], start=1.0, neutral=1.0),
    ),
    _sinh_arcsinh,
    lambda key, values: _from_normal(jax.random.normal(key), values),
    lambda values: (jax.vmap(_from_normal, (0, None))(_POINTS, values), _WEIGHTS),
    built_in=True,
    moments=_sinh_arcsinh_moments,
    mean=lambda values: _sinh_arcsinh_moments(values)[0],
    domain="real",
    tails=lambda y, values: normal_tails(jnp.sinh(jnp.clip(_angle(y, values)[1], -30, 30))),
    kin="normal",
)
