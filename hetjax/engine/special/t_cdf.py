"""The log distribution function of Student's t, differentiable in x and in `tail` = 1 / nu."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from hetjax.engine.special.large_shape import log_gamma_half_ratio, scaled_log1p

_NEAR_ZERO = 0.5
_LEGENDRE = tuple(part[6:] for part in np.polynomial.legendre.leggauss(12))
_SPACING = 0.14
_GRID = _SPACING * (np.arange(51) + 0.5)
_RADII = 0.45 * np.sinh(_GRID + np.sinh(_GRID) / 50)
_WIDTHS = _SPACING * np.hypot(0.45, _RADII) * (1 + np.cosh(_GRID) / 50)
"""With `_RADII` for its nodes, the weights of a rule for an integral over r > 0."""


def _log_density(x: Any, tail: Array) -> Array:
    kernel = (1 + tail) * scaled_log1p(tail, x * x)
    return log_gamma_half_ratio(2 * tail) - (math.log(2 * math.pi) + kernel) / 2


def _by_quadrature(x: Array, tail: Array) -> Array:
    """log F, by rules that are smooth in `tail`.

    Near zero it integrates the density. Beyond, with k(r) = (1 + tail r^2)^(-1 / (2 tail)) and
    y^2 = x^2 / (1 + tail x^2), Craig's form of the smaller tail is

        k(x) / pi times the integral over r > 0 of k(r) y / (y^2 + r^2).
    """
    near = jnp.abs(x) < _NEAR_ZERO
    inner, outer = jnp.where(near, x, 0.0), jnp.where(near, 1.0, x * x)
    centre = 0.5 + inner * jnp.sum(_LEGENDRE[1] * jnp.exp(_log_density(inner * _LEGENDRE[0], tail)))
    square, weights = outer / (1 + tail * outer), jnp.exp(-scaled_log1p(tail, _RADII**2) / 2)
    integral = jnp.sqrt(square) * jnp.sum(_WIDTHS * weights / (square + _RADII**2))
    smaller = jnp.log(integral / np.pi) - scaled_log1p(tail, outer) / 2
    return jnp.where(near, jnp.log(centre), jnp.where(x < 0, smaller, jnp.log1p(-jnp.exp(smaller))))


def _tail_derivative(function: Callable[..., Array], order: int, x: Array, tail: Array) -> Array:
    """The derivative of this `order` of `function(x, tail)` in `tail`."""
    if not order:
        return function(x, tail)
    lower = partial(_tail_derivative, function, order - 1, x)
    return jax.jvp(lower, (tail,), (jnp.ones_like(tail),))[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_cdf(order: int, x: Array, tail: Array) -> Array:
    return _tail_derivative(_by_quadrature, order, x, tail)


def _log_cdf_jvp(order: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The derivative in x is f / F, so only those in `tail` pass through the quadrature."""
    value, (dx, dtail) = _log_cdf(order, *primals), tangents
    change = jnp.zeros_like(value)
    if not isinstance(dx, SymbolicZero):
        change += dx * _tail_derivative(
            lambda x, tail: jnp.exp(_log_density(x, tail) - log_t_cdf(x, tail)), order, *primals
        )
    if not isinstance(dtail, SymbolicZero):
        change += dtail * _log_cdf(order + 1, *primals)
    return value, change


_log_cdf.defjvp(_log_cdf_jvp, symbolic_zeros=True)


@jax.jit
def log_t_cdf(x: Array, tail: Array) -> Array:
    """log F(x) for one x, on 1 / `tail` >= 1 degrees of freedom. Differentiable in both."""
    return _log_cdf(0, x, tail)
