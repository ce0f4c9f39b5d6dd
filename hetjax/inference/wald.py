"""Tests and intervals from estimates and their covariance alone."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hetjax.errors import InputError, listing
from hetjax.inference.problem import Fitted


def check_level(level: Any) -> float:
    """A confidence level, checked."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, as in 0.95; got {level!r}.")
    return float(level)


def critical_value(level: float, df: Any = np.inf) -> Any:
    """The two-sided quantile of t, or of the normal where `df` is infinite."""
    from scipy.special import ndtri, stdtrit

    tail = (1 - level) / 2
    return -np.where(np.isinf(df), ndtri(tail), stdtrit(np.where(np.isinf(df), 1, df), tail))


def chi_squared_tail(statistic: float, df: int) -> float:
    """The chance that chi-squared reaches `statistic`; on no degrees of freedom it is zero."""
    from scipy.special import chdtrc

    return float(statistic <= 0) if df == 0 else float(chdtrc(df, max(statistic, 0.0)))


def degrees_of_freedom(fitted: Fitted) -> np.ndarray:
    """For each parameter, those of its t statistic; infinite for a normal reference."""
    problem = fitted.problem
    if problem.settings.information == "sandwich":
        codes = problem.objective.cluster_codes(problem.data)
        if codes is not None:
            return np.full(problem.space.size, float(np.max(codes)))
    return problem.objective.degrees_of_freedom(problem.data)


def table(fitted: Fitted, indices: Sequence[int], labels: Sequence[str]) -> pd.DataFrame:
    """Each parameter tested against zero, unless its constraint rules zero out."""
    from scipy.special import ndtr, stdtr

    space, at = fitted.problem.space, list(indices)
    estimate, se = fitted.optimum.values[at], fitted.optimum.se[at]
    with np.errstate(all="ignore"):
        zero = np.array([space.marginal(i).inverse(np.zeros(())) for i in at], float)
        tested = np.isfinite(zero) & np.isfinite(se)
        statistic = np.where(tested, estimate / se, np.nan)
    df = np.where(tested, degrees_of_freedom(fitted)[at], np.nan)
    p_value = 2 * np.where(np.isinf(df), ndtr(-np.abs(statistic)), stdtr(df, -np.abs(statistic)))
    columns = {"estimate": estimate, "se": se, "df": df, "statistic": statistic, "p_value": p_value}
    error = fitted.monte_carlo_error()
    if error is not None:
        columns["se_error"] = error[at]
    return pd.DataFrame(columns, index=list(labels))


def limits(fitted: Fitted, indices: Sequence[int], level: float) -> np.ndarray:
    """Wald limits, formed on the log or logit scale for a constrained parameter."""
    space, optimum = fitted.problem.space, fitted.optimum
    half = critical_value(level, degrees_of_freedom(fitted)) * optimum.se
    result = np.full((len(indices), 2), np.nan)
    for row, i in enumerate(indices):
        if np.isfinite(half[i]):
            result[row] = [
                space.marginal(i).spread(optimum.values[i], s * half[i]) for s in (-1, 1)
            ]
    return result


def test(fitted: Fitted, contrasts: np.ndarray, value: np.ndarray) -> tuple[float, int]:
    """The chi-squared statistic of `contrasts @ values == value`, and its degrees of freedom."""
    fitted.require_maximum("A Wald test")
    fitted.require_covariance("A Wald test")
    optimum, used = fitted.optimum, (contrasts != 0).any(axis=0)
    unusable = np.array(fitted.problem.names.paths)[used & np.isnan(optimum.se)]
    if len(unusable):
        raise InputError(
            f"{listing(unusable)} has no standard error: it is fixed, aliased or on a boundary."
        )
    scaled = contrasts[:, used] * optimum.se[used]
    size = np.linalg.norm(scaled, axis=1)
    if not size.all() or np.linalg.matrix_rank(scaled / size[:, None]) < len(scaled):
        raise InputError("The hypotheses are redundant: leave out those that others imply.")
    gap = (contrasts[:, used] @ optimum.values[used] - value) / size
    unit = contrasts[:, used] / size[:, None]
    spread, axes = np.linalg.eigh(unit @ optimum.vcov[np.ix_(used, used)] @ unit.T)
    if spread[0] < 1e-14:
        raise InputError(
            "The covariance of these hypotheses is singular: there are too few clusters for so "
            "many, or their columns are all but collinear."
        )
    return float(np.sum((axes.T @ gap) ** 2 / spread)), len(gap)
