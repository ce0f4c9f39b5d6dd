"""Unadjusted p-values of the variance shift tests, for one unit taken alone.

For m columns with equal eigenvalues and known ratios, t^2 / df is Beta(m / 2, (df - m) / 2), and
the likelihood ratio rises with t^2. That law is exact in ordinary regression, and approximate
where variance ratios are estimated.
"""

import math
from typing import Any

import jax
import numpy as np

from hetjax.engine.parameters.penalties import has_smooths
from hetjax.engine.runtime.control_flow import namespace
from hetjax.outliers.screening import Screening
from hetjax.outliers.statistics import Test
from hetjax.outliers.variance_shift import VarianceShift

_POSITIVE = math.erfc(0.5**0.5)
"""The chance that a variance shift is estimated above zero, in large samples."""

_MIXTURE = (
    "a mixture of chi-squares, in which each added variance is positive with probability "
    f"{_POSITIVE:.3f}"
)
_NEWTON_STEPS = 8


def _special(xp: Any) -> Any:
    if xp is not np:
        return jax.scipy.special
    from scipy import special

    return special


def _variance_ratio(statistic: Any, m: Any, df: Any, xp: Any) -> Any:
    """The F at which the likelihood ratio df log(1 + m (F - 1) / df) - m log F is `statistic`."""
    size = statistic / m if df is None else statistic * df / (m * (df - m))
    u = xp.log1p(xp.sqrt(2 * size) + size)
    if df is not None:
        u = xp.minimum(u + statistic / (df - m), (statistic + df * xp.log(df / m)) / (df - m))
    for _ in range(_NEWTON_STEPS):
        excess = m * xp.expm1(u)
        if df is None:
            value, slope = excess - m * u, excess
        else:
            value, slope = df * xp.log1p(excess / df) - m * u, excess * (df - m) / (df + excess)
        u = u - (value - statistic) / slope
    return xp.exp(u)


def _mixture(count: Any, most: int, statistic: Any) -> Any:
    """The chi-bar-square tail for `count` added variances: each positive one adds a df."""
    weight, p = (1 - _POSITIVE) ** count, 0.0
    for k in range(1, most + 1):
        weight = weight * (count - k + 1) / k * _POSITIVE / (1 - _POSITIVE)
        p = p + weight * _special(namespace(statistic)).gammaincc(k / 2, statistic / 2)
    return p


def _tail(t2: Any, m: Any, df: Any, from_ratio: bool) -> Any:
    """The chance of exceeding `t2`, or if `from_ratio` the t^2 with that likelihood ratio."""
    xp = namespace(t2)
    if df is None:
        t2 = m * _variance_ratio(t2, m, df, xp) if from_ratio else t2
        return _special(xp).gammaincc(m / 2, t2 / 2)
    df = xp.maximum(df, m + 1e-3)
    rest = xp.maximum(1 - t2 / df, 0.0)
    if from_ratio:
        ratio = _variance_ratio(xp.minimum(t2, 300 * (df - m)), m, df, xp)
        rest = (df - m) / (df - m + m * ratio)
    return _special(xp).betainc((df - m) / 2, m / 2, rest)


def p_values(vsom: VarianceShift, test: Test, screening: Screening, statistic: Any) -> Any:
    """P-values under the distribution that `law` names. A statistic of zero has a p-value of one.

    Score and one-step statistics need not rise with t^2, so they take the p-value of t^2 itself.
    """
    xp, variances = namespace(statistic), vsom.units.variances
    usable = xp.isfinite(statistic) & (xp.abs(statistic) > 1e-12)
    m, df = xp.maximum(screening.rank, 1.0), screening.df if vsom.scalable else None
    if xp is not np:
        m, df = jax.lax.stop_gradient((m, df))
    values = statistic if test.maximises else screening.pooled if variances == 1 else screening.t2
    values = xp.where(usable, values, 0.5)
    if test.maximises and variances > 1:
        p = _mixture(screening.estimable.sum(axis=-1), variances, values)
    else:
        p = _tail(values, m, df, test.maximises)
    return xp.where(usable, p, xp.where(xp.isnan(statistic), np.nan, 1.0 * (statistic < 1)))


def law(vsom: VarianceShift, test: Test, df: float) -> str:
    """The reference distribution in words. `vsom` is the model before `test` holds any of it."""
    units = vsom.units
    if test.maximises and units.variances > 1:
        return f"approximate: {_MIXTURE}"
    m, rest = ("1", f"{df - 1:,.0f}") if units.width == 1 else ("m", f"{df:,.0f} - m")
    name = f"F({m}, {rest})" if vsom.scalable else f"chi-square({m})"
    if units.width > 1:
        name += ", for a unit's m" + " effective" * (units.variances == 1) + " dimensions"
    if has_smooths(vsom.model.space):
        return f"approximate: {name}, with the smoothness held at the fit's"
    if vsom.free:
        return f"approximate: {name}, which would hold if the variance ratios were known"
    return f"{'approximate' if units.variances < units.width else 'exact'}: {name}"


def generalised(
    test: Test, statistic: np.ndarray, t2: np.ndarray, rank: np.ndarray, estimable: np.ndarray
) -> tuple[np.ndarray, str]:
    """The p-values of a generalised model's scan, as if its working model were normal with known
    variances; and that law in words."""
    usable, most = statistic > 1e-12, estimable.shape[1]
    values = np.where(usable, statistic if test.maximises else t2, 0.5)
    if test.maximises and most > 1:
        p, name = _mixture(estimable.sum(axis=1), most, values), _MIXTURE
    else:
        p = _tail(values, np.maximum(rank, 1.0), None, test.maximises)
        name = "chi-square(m), for a unit's m dimensions" if rank.max() > 1 else "chi-square(1)"
    p = np.where(usable, p, np.where(np.isnan(statistic), np.nan, 1.0))
    return p, f"approximate: {name}, as if the model were normal with known variances"
