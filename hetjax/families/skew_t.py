"""The skew t of Azzalini and Capitanio (2003). With z = (y - mu) / sigma its density is

    2 / sigma f(z; nu) F(alpha z sqrt((nu + 1) / (nu + z^2)); nu + 1),

for the t's density f and distribution function F. As for the t, `values["nu"]` holds 1 / nu, and
zero is the skew normal. Here mu is a location, and not the mean.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.special.large_shape import log_gamma_half_ratio, softplus
from hetjax.engine.special.t_cdf import log_t_cdf
from hetjax.families import student_t
from hetjax.families.density import Density, Parameter, Values
from hetjax.families.links import LINKS
from hetjax.families.student_t import STUDENT_T


def _slant(y: Array, values: Values, more: int) -> Array:
    """The log of the skewing factor F, on nu + `more` degrees of freedom."""
    z, tail = (y - values["mu"]) * jnp.exp(-values["sigma"]), values["nu"]
    x = values["alpha"] * z * jnp.sqrt((1 + more * tail) / (1 + tail * z * z))
    return jnp.vectorize(log_t_cdf)(x, tail / (1 + more * tail))


def _logpdf(y: Array, values: Values) -> Array:
    return math.log(2) + STUDENT_T.logpdf(y, values) + _slant(y, values, 1)


def _guide(y: Array, values: Values) -> Array:
    z = (y - values["mu"]) * jnp.exp(-values["sigma"])
    return student_t.guide(y, values) - softplus(-1.6 * values["alpha"] * z)


def _lean(values: Values) -> Array:
    return values["alpha"] / jnp.sqrt(1 + values["alpha"] ** 2)


def _sample(key: Array, values: Values) -> Array:
    (first, second), lean = student_t.pair(key, values["nu"]), _lean(values)
    z = lean * jnp.abs(first) + jnp.sqrt(1 - lean**2) * second
    return values["mu"] + jnp.exp(values["sigma"]) * z


def _mean(values: Values) -> Array:
    """The mean of the skew t; NaN for nu <= 1."""
    tail = jnp.where(values["nu"] < 1, values["nu"], jnp.nan)
    size = jnp.sqrt(2 / np.pi / (1 - tail)) * jnp.exp(-log_gamma_half_ratio(2 * tail / (1 - tail)))
    return values["mu"] + jnp.exp(values["sigma"]) * _lean(values) * size


def _outlier_weight(y: Array, values: Values) -> Array:
    ratio = jnp.exp(_slant(y, values, 3) - _slant(y, values, 1))
    return student_t.outlier_weight(y, values) * ratio


class _Law(NamedTuple):
    """The distribution function, by integrating the density away from mu."""

    values: Mapping[str, np.ndarray]

    def _beyond(self, y: np.ndarray) -> np.ndarray:
        from scipy import stats

        mu, log_sigma, tail, alpha = (self.values[name] for name in SKEW_T.names)
        z, nu, total = (y - mu) * np.exp(-log_sigma), 1 / np.maximum(tail, 1e-14), 0.0
        for t in np.arange(-4, 5, 1 / 16):
            step = math.exp(np.pi / 2 * math.sinh(t)) * (1 + tail * np.abs(z))
            at = z + np.where(z < 0, -step, step)
            slant = stats.t.cdf(alpha * at * np.sqrt((nu + 1) / (nu + at**2)), nu + 1)
            total += np.pi / 16 * math.cosh(t) * step * stats.t.pdf(at, nu) * slant
        return np.asarray(total)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        beyond = self._beyond(y)
        return np.where(y < self.values["mu"], beyond, 1 - beyond)

    def sf(self, y: np.ndarray) -> np.ndarray:
        beyond = self._beyond(y)
        return np.where(y < self.values["mu"], 1 - beyond, beyond)


SKEW_T = Density(
    "skew_t",
    (
        *STUDENT_T.parameters,
        Parameter("alpha", LINKS["identity"], start=1.5, mirrored=True, neutral=0.0),
    ),
    _logpdf,
    _sample,
    lambda values: student_t.nodes(_logpdf, values, (1 + values["alpha"] ** 2) ** -0.5),
    built_in=True,
    outlier_weight=_outlier_weight,
    guide=_guide,
    mean=_mean,
    law=_Law,
    domain="real",
    kin="normal",
)
