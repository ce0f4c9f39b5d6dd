"""The Student t family: y = mu + sigma z / sqrt(w), with w ~ Gamma(nu/2, rate nu/2).

Everything is written in 1 / nu, which is what `values["nu"]` holds. The normal limit is then
the ordinary point zero, where the density and all its derivatives are exact.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.parameters.constraints import Reciprocal
from hetjax.engine.special.large_shape import log_gamma_half_ratio, scaled_log1p
from hetjax.families.density import Density, Parameter, Values, scipy_law
from hetjax.families.links import LOG_OF_RECIPROCAL
from hetjax.families.normal import HALF_LOG_2PI, LOCATION_AND_SCALE, squared_distance


def _logpdf(y: Array, values: Values) -> Array:
    tail = values["nu"]
    kernel = 0.5 * (1 + tail) * scaled_log1p(tail, squared_distance(y, values))
    return log_gamma_half_ratio(2 * tail) - HALF_LOG_2PI - values["sigma"] - kernel


def concave_kernel(tail: Array, square: Array) -> Array:
    """Like minus the t's log-density near its centre, but linear in the tails."""
    return (1 + tail) * square / (1 + jnp.sqrt(1 + 2 * tail * square))


def guide(y: Array, values: Values) -> Array:
    """A stand-in for the t's log-density that is concave in the location."""
    return -values["sigma"] - concave_kernel(values["nu"], squared_distance(y, values))


def pair(key: Array, tail: Array) -> tuple[Array, Array]:
    """Two standard t variates that share their w, by Bailey's (1994) polar method in the form that
    needs no rejection."""
    radial, angular = jax.random.uniform(key, (2,))
    square = -2 * jnp.log1p(-radial)
    square = jnp.where(tail > 0, jnp.expm1(tail * square) / jnp.where(tail > 0, tail, 1.0), square)
    radius, angle = jnp.sqrt(square), 2 * jnp.pi * angular
    return radius * jnp.cos(angle), radius * jnp.sin(angle)


def _sample(key: Array, values: Values) -> Array:
    return values["mu"] + jnp.exp(values["sigma"]) * pair(key, values["nu"])[0]


def nodes(logpdf: Any, values: Values, unit: Any = 1.0) -> tuple[Array, Array]:
    """A quadrature rule for a location-scale density whose finest feature is `unit` sigmas wide.

    The sinh-sinh rule reaches z = 1e50, which the tails need when nu is well below one.
    """
    spacing = 1 / 32
    t = spacing * np.arange(-160, 161)
    z = np.sinh(np.pi / 2 * np.sinh(t))
    width, z = unit * (spacing * np.pi / 2 * np.cosh(t) * np.hypot(1, z)), unit * jnp.asarray(z)
    standard = {**values, "mu": jnp.zeros(()), "sigma": jnp.zeros(())}
    weights = width * jnp.exp(jax.vmap(lambda z: logpdf(z, standard))(z))
    return values["mu"] + jnp.exp(values["sigma"]) * jnp.where(weights > 0, z, 0.0), weights


def _mixing(values: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import expit, gammainccinv, gammaincinv

    # The tanh-sinh rule over the gamma distribution's probabilities.
    t = np.linspace(-3, 3, 97)[:, None]
    below, above = expit(np.pi * np.sinh(t)), expit(-np.pi * np.sinh(t))
    probabilities = (np.cosh(t) * below * above)[:, 0]
    tails, row = np.unique(values["nu"], return_inverse=True)
    shape = 0.5 / np.maximum(tails, 1e-14)
    w = np.where(t < 0, gammaincinv(shape, below), gammainccinv(shape, above)) / shape
    return w[:, row] if len(tails) > 1 else w, probabilities / probabilities.sum()


def outlier_weight(y: Array, values: Values) -> Array:
    """A row's expected precision given y: (nu + 1) / (nu + ((y - mu) / sigma)^2)."""
    return (1 + values["nu"]) / (1 + values["nu"] * squared_distance(y, values))


STUDENT_T = Density(
    "t",
    (*LOCATION_AND_SCALE, Parameter("nu", LOG_OF_RECIPROCAL, start=5.0, reciprocal=Reciprocal())),
    _logpdf,
    _sample,
    partial(nodes, _logpdf),
    symmetric_location_scale=True,
    built_in=True,
    mixing=_mixing,
    outlier_weight=outlier_weight,
    guide=guide,
    domain="real",
    kin="normal",
    law=lambda v: scipy_law("t", 1 / np.maximum(v["nu"], 1e-14), v["mu"], np.exp(v["sigma"])),
)
