"""Special functions that stay smooth, to every order, as a shape parameter goes to infinity.

They take the reciprocal of that parameter, so that its limit is the ordinary point zero.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

_SHIFT = 12
_STIRLING = (-1 / 8, 1 / 192, -1 / 640, 17 / 14336, -31 / 18432, 691 / 180224)
_BERNOULLI = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_RISING = tuple(np.poly(-np.arange(1.0, 8)).tolist())
"""The coefficients of (1 + s)(1 + 2s)...(1 + 7s)."""

_SERIES_BELOW = 0.02
_SERIES_TERMS = 11


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


@jax.jit
def _log1p(x: Array) -> Array:
    """log(1 + x) for x >= 0, to rounding, in arithmetic that vectorises. Not differentiable.

    XLA's own calls the C library once per element on jax 0.10, at seven times the cost. Here
    1 + x = m 2^e with m within sqrt(2) of one, and log m is the series of 2 atanh((m-1)/(m+1)).
    """
    if x.dtype != jnp.float64:
        return jnp.log1p(x)
    bits = lax.bitcast_convert_type(1 + x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    excess = jnp.where(exponent == 0, x, mantissa - 1)
    s = excess / (2 + excess)
    series = s * _horner(tuple(2 / (2 * j + 1) for j in range(11)), s * s)
    return jnp.where(x < jnp.inf, exponent.astype(x.dtype) * math.log(2) + series, x)


@jax.jit
def log_gamma_half_ratio(s: Array) -> Array:
    """log Gamma(a + 1/2) - log Gamma(a) - log(a)/2 at a = 1/s, for s >= 0.

    The difference of log-gammas cancels as a grows. Here the recurrence of the gamma function
    moves a up to where Stirling's series is exact to rounding, and nothing cancels.
    """
    s = jnp.asarray(s)
    steps = np.arange(_SHIFT, dtype=float).reshape((-1,) + (1,) * s.ndim)
    recurrence = jnp.sum(jnp.log1p(0.5 * s[None] / (1 + steps * s[None])), axis=0)
    shifted = s / (1 + _SHIFT * s)
    series = shifted * _horner(_STIRLING, shifted**2)
    return series + 0.5 * jnp.log1p(_SHIFT * s) - recurrence


@jax.custom_jvp
def _scaled_log1p(t: Array, u: Array) -> Array:
    """log(1 + t u) / t for t, u >= 0, which is u at t = 0."""
    return jnp.where(t > 0, _log1p(t * u) / jnp.where(t > 0, t, 1.0), u)


def _scaled_log1p_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (t, u), (dt, du) = primals, tangents
    value = scaled_log1p(t, u)
    slope = 1 / (1 + t * u)
    change = jnp.zeros_like(value) if isinstance(du, SymbolicZero) else slope * du
    if not isinstance(dt, SymbolicZero):
        small = t * u < _SERIES_BELOW
        near = jnp.where(small, u, 0.0)
        terms = tuple((-1) ** j * j / (j + 1) for j in range(1, _SERIES_TERMS + 1))
        series = near**2 * _horner(terms, t * near)
        direct = (u * slope - value) / jnp.where(small, 1.0, t)
        change = change + jnp.where(small, series, direct) * dt
    return value, change


_scaled_log1p.defjvp(_scaled_log1p_jvp, symbolic_zeros=True)
scaled_log1p = jax.jit(_scaled_log1p)  # so that each of its derivatives is traced once


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + exp(x))."""
    return jnp.maximum(x, 0.0) + _log1p(jnp.exp(-jnp.abs(x)))


softplus.defjvp(lambda x, dx: (softplus(*x), jax.nn.sigmoid(*x) * dx[0]))


@jax.jit
def stirling_remainder(s: Array) -> Array:
    """log Gamma(a) - (a - 1/2) log a + a - log(2 pi)/2 at a = 1/s, for s >= 0.

    As in `log_gamma_half_ratio`, the recurrence first moves a up.
    """
    steps = len(_RISING)
    shifted = s / (1 + steps * s)
    series = shifted * _horner(_BERNOULLI, shifted**2)
    moved = (1 + (steps - 0.5) * s) * scaled_log1p(s, jnp.full_like(s, steps)) - steps
    return series + moved - jnp.log(_horner(_RISING, s))


def log_gamma_ratio(s: Array, y: Array) -> Array:
    """log Gamma(a + y) - log Gamma(a) - y log a at a = 1/s, for s, y >= 0."""
    leading = (1 + s * (y - 0.5)) * scaled_log1p(s, y) - y
    return leading + stirling_remainder(s / (1 + s * y)) - stirling_remainder(s)


def exp_remainder(x: Array) -> Array:
    """exp(x) - 1 - x, to full precision near zero."""
    small = jnp.abs(x) < _SERIES_BELOW
    near = jnp.where(small, x, 0.0)
    series = near**2 * _horner(tuple(1 / math.factorial(j) for j in range(2, 9)), near)
    return jnp.where(small, series, jnp.expm1(x) - x)
