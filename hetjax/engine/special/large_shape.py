"""Log-gamma ratios and log1p forms that stay smooth, to every order, as a shape goes to infinity.

They take the reciprocal of that parameter, so that its limit is the ordinary point zero.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from numpy.polynomial import Polynomial

from hetjax.engine.runtime.precision import is_single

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
    if x.dtype != jnp.float64 or is_single():
        return jnp.log1p(x)
    bits = lax.bitcast_convert_type(1 + x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    excess = jnp.where(exponent == 0, x, mantissa - 1)
    s = excess / (2 + excess)
    series = s * _horner(tuple(2 / (2 * j + 1) for j in range(11)), s * s)
    return jnp.where(x < jnp.inf, exponent.astype(x.dtype) * math.log(2) + series, x)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _half_ratio(order: int, s: Array) -> Array:
    """A derivative of `log_gamma_half_ratio`. Each order's rule names the next, which compiles far
    faster than derivatives of derivatives."""
    steps = np.arange(_SHIFT, dtype=float).reshape((-1,) + (1,) * s.ndim)
    shifted, series = s / (1 + _SHIFT * s), Polynomial(np.kron(_STIRLING, [0, 1]))
    for _ in range(order):
        series = series.deriv() * Polynomial([1, -_SHIFT]) ** 2
    if order:
        term = partial(_log1p_derivative, order)
        ends, last = term(steps + 0.5, s[None]) - term(steps, s[None]), term(_SHIFT, s)
    else:
        ends, last = jnp.log1p(0.5 * s[None] / (1 + steps * s[None])), jnp.log1p(_SHIFT * s)
    return _horner(tuple(map(float, series.coef)), shifted) + last / 2 - jnp.sum(ends, axis=0)


_half_ratio.defjvp(lambda k, s, ds: (_half_ratio(k, *s), _half_ratio(k + 1, *s) * ds[0]))


def _log1p_derivative(order: int, a: Any, s: Array) -> Array:
    """The derivative of this `order` of log(1 + a s) in s."""
    return -math.factorial(order - 1) * (-a / (1 + a * s)) ** order


@jax.jit
def log_gamma_half_ratio(s: Array) -> Array:
    """log Gamma(a + 1/2) - log Gamma(a) - log(a)/2 at a = 1/s, for s >= 0.

    The difference of log-gammas cancels as a grows. Here the recurrence of the gamma function
    moves a up to where Stirling's series is exact to rounding, and nothing cancels.
    """
    return _half_ratio(0, jnp.asarray(s, float))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _scaled_log1p(order: int, t: Array, u: Array) -> Array:
    """A derivative of `scaled_log1p` in t, with rules as for `_half_ratio`."""
    if not order:
        return jnp.where(t > 0, _log1p(t * u) / jnp.where(t > 0, t, 1.0), u)
    small = t * u < _SERIES_BELOW
    near, powers = jnp.where(small, u, 0.0), range(order, order + _SERIES_TERMS)
    terms = tuple((-1) ** j * math.perm(j, order) / (j + 1) for j in powers)
    direct = _log1p_derivative(order, u, t) - order * _scaled_log1p(order - 1, t, u)
    series = near ** (order + 1) * _horner(terms, t * near)
    return jnp.where(small, series, direct / jnp.where(small, 1.0, t))


def _scaled_log1p_jvp(
    order: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (t, u), (dt, du) = primals, tangents
    value, slope = _scaled_log1p(order, t, u), 1 / (1 + t * u)
    slope = math.factorial(order) * (-u * slope) ** order * slope if order else slope
    change = jnp.zeros_like(value) if isinstance(du, SymbolicZero) else slope * du
    if not isinstance(dt, SymbolicZero):
        change = change + _scaled_log1p(order + 1, t, u) * dt
    return value, change


_scaled_log1p.defjvp(_scaled_log1p_jvp, symbolic_zeros=True)


@jax.jit  # so that each of its derivatives is traced once
def scaled_log1p(t: Array, u: Array) -> Array:
    """log(1 + t u) / t for t, u >= 0, which is u at t = 0."""
    return _scaled_log1p(0, t, u)


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + exp(x))."""
    return jnp.maximum(x, 0.0) + _log1p(jnp.exp(-jnp.abs(x)))


softplus.defjvp(lambda x, dx: (softplus(*x), jax.nn.sigmoid(*x) * dx[0]))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _remainder(order: int, s: Array) -> Array:
    """A derivative of `stirling_remainder`, with rules as for `_half_ratio`."""
    steps = len(_RISING)
    series = Polynomial(np.kron(_BERNOULLI, [0, 1]))
    for _ in range(order):
        series = series.deriv() * Polynomial([1, -steps]) ** 2
    total, ends = (
        _horner(tuple(map(float, series.coef)), s / (1 + steps * s)),
        jnp.full_like(s, steps),
    )
    total += (1 + (steps - 0.5) * s) * _scaled_log1p(order, s, ends)
    if not order:
        return total - steps - jnp.log(_horner(_RISING, s))
    total += order * (steps - 0.5) * _scaled_log1p(order - 1, s, ends)
    counts = np.arange(1.0, steps).reshape((-1,) + (1,) * s.ndim)
    return total - jnp.sum(_log1p_derivative(order, counts, s[None]), axis=0)


_remainder.defjvp(lambda k, s, ds: (_remainder(k, *s), _remainder(k + 1, *s) * ds[0]))


@jax.jit
def stirling_remainder(s: Array) -> Array:
    """log Gamma(a) - (a - 1/2) log a + a - log(2 pi)/2 at a = 1/s, for s >= 0.

    As in `log_gamma_half_ratio`, the recurrence first moves a up.
    """
    return _remainder(0, jnp.asarray(s, float))


def _ratio_derivative(order: int, s: Array, y: Array) -> Array:
    """A derivative of `log_gamma_ratio` in s. That of R(s / (1 + s y)) has Lah's numbers."""
    unit, shifted = 1 / (1 + s * y), s / (1 + s * y)
    total = (1 + s * (y - 0.5)) * _scaled_log1p(order, s, y) - _remainder(order, s)
    if not order:
        return total - y + _remainder(0, shifted)
    total += order * (y - 0.5) * _scaled_log1p(order - 1, s, y)
    for k in range(1, order + 1):
        lah = math.comb(order - 1, k - 1) * math.perm(order, order - k)
        total += lah * (-y) ** (order - k) * unit ** (order + k) * _remainder(k, shifted)
    return total


_ratio = jax.custom_jvp(_ratio_derivative, nondiff_argnums=(0,))


@partial(_ratio.defjvp, symbolic_zeros=True)
def _(
    order: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (s, y), (ds, dy), value = primals, tangents, _ratio(order, *primals)
    change = jnp.zeros_like(value) if isinstance(ds, SymbolicZero) else _ratio(order + 1, s, y) * ds
    if not isinstance(dy, SymbolicZero):
        change += jax.jvp(partial(_ratio_derivative, order, s), (y,), (dy,))[1]
    return value, change


@jax.jit
def log_gamma_ratio(s: Array, y: Array) -> Array:
    """log Gamma(a + y) - log Gamma(a) - y log a at a = 1/s, for s, y >= 0."""
    return _ratio(0, jnp.asarray(s, float), jnp.asarray(y, float))


def exp_remainder(x: Array) -> Array:
    """exp(x) - 1 - x, to full precision near zero."""
    small = jnp.abs(x) < _SERIES_BELOW
    near = jnp.where(small, x, 0.0)
    series = near**2 * _horner(tuple(1 / math.factorial(j) for j in range(2, 9)), near)
    return jnp.where(small, series, jnp.expm1(x) - x)
