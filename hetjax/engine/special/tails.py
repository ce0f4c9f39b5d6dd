"""Tail areas of the chi-squared, F and t laws, and t quantiles: by SciPy, or traced by JAX."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from hetjax.engine.runtime.control_flow import namespace
from hetjax.engine.runtime.precision import Tolerance
from hetjax.engine.special.large_shape import log_gamma_half_ratio

_AS_INFINITE = Tolerance(1e8, 1e3)
"""Beyond so many degrees of freedom, JAX's incomplete beta function loses more digits than the
limiting law does."""


def chi_squared_tail(statistic: Any, df: float) -> Any:
    """The chance that chi-squared reaches `statistic`. On no degrees of freedom it is zero."""
    xp = namespace(statistic)
    if df == 0:
        return xp.where(xp.isnan(statistic), np.nan, statistic <= 0)
    half = xp.maximum(statistic, 0.0) / 2
    if xp is np:
        from scipy.special import gammaincc

        return gammaincc(df / 2, half)
    return special.erfc(jnp.sqrt(half)) if df == 1 else special.gammaincc(df / 2, half)


def f_tail(statistic: Any, df: float, den_df: Any) -> Any:
    """The chance that F reaches `statistic`. `den_df` may be infinite."""
    xp, limit = namespace(statistic, den_df), chi_squared_tail(df * statistic, df)
    if xp is np:
        from scipy.special import fdtrc

        return np.where(np.isinf(den_df), limit, fdtrc(df, den_df, statistic))
    if namespace(den_df) is np and np.isinf(den_df).all():
        return limit
    large = den_df > _AS_INFINITE()
    den_df = jnp.where(large, 1.0, den_df)
    share = den_df / (den_df + df * statistic)
    return jnp.where(large, limit, special.betainc(den_df / 2, df / 2, share))


def critical_value(level: Any, df: Any = np.inf) -> Any:
    """The two-sided quantile of t, or of the normal where `df` is infinite."""
    if namespace(level, df) is not np:
        return _traced_quantile(1 - level, jnp.asarray(df, float))
    from scipy.special import ndtri, stdtrit

    tail = (1 - level) / 2
    return -np.where(np.isinf(df), ndtri(tail), stdtrit(np.where(np.isinf(df), 1, df), tail))


def _traced_quantile(tail: Any, df: Array) -> Array:
    """Newton's method on the log tail area against log t. That is concave, so from the normal
    quantile the first step overshoots, and the rest close in from above."""
    normal, nu = -special.ndtri(jnp.asarray(tail / 2)), jnp.minimum(df, _AS_INFINITE())
    constant = log_gamma_half_ratio(2 / nu) + np.log(2 / np.pi) / 2

    def step(_: int, t: Array) -> Array:
        area = f_tail(t**2, 1, nu)
        density = jnp.exp(constant - (nu + 1) / 2 * jnp.log1p(t**2 / nu))
        return t * jnp.exp(jnp.log(area / tail) * area / (density * t))

    quantile = lax.fori_loop(0, 7, step, normal + jnp.zeros_like(nu))
    return jnp.where(df >= _AS_INFINITE(), normal + (normal**3 + normal) / (4 * df), quantile)
