"""Wald t, F and chi-squared tests and intervals, from estimates and their covariance alone."""

from collections.abc import Sequence
from math import comb
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hetjax.errors import InputError, check_choice, listing
from hetjax.inference.hypotheses.small_sample import Reference
from hetjax.inference.problem import Fitted
from hetjax.interfaces.linear import Gaussian, LinearGaussian
from hetjax.interfaces.rows import RowModel

DF_METHODS = ("satterthwaite", "kenward_roger", "asymptotic")

_PLENTY = 1000
"""With more degrees of freedom than this, their number changes an interval by about 0.1%."""


def check_level(level: Any, name: str = "level") -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"{name} must lie between 0 and 1; got {level!r}.")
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


def boundary_tail(statistic: float, df: int, edges: int) -> float:
    """The chi-bar-square tail when `edges` of the `df` parameters tested lie on a boundary: a
    binomial mixture of chi-squares (Self and Liang, 1987)."""
    tails = (comb(edges, k) * chi_squared_tail(statistic, df - k) for k in range(edges + 1))
    return float(sum(tails) / 2**edges)


def _scale_is_uncertain(fitted: Fitted) -> bool:
    """Whether a regression's sigma varies, and some row's rests on few degrees of freedom."""
    model: Any = fitted.problem.objective
    design, (whitening, part) = fitted.problem.data["X_scale"], model.space.leaf("scale_coef")
    if fitted.optimum.covariance is None or (design == design[0]).all():
        return False
    design = design @ whitening.basis
    variance = np.sum((design @ fitted.optimum.covariance[part, part]) * design, axis=1)
    size = 1.0 if model.predictors[1].link.unit_free else design @ fitted.optimum.x[part]
    return len(design) < _PLENTY or bool(np.any(2 * variance * _PLENTY > size**2))


def default_df(fitted: Fitted) -> str | None:
    """The small-sample method that a fit uses unless told otherwise."""
    model, data = fitted.problem.objective, fitted.problem.data
    if isinstance(model, LinearGaussian) and model.is_dependent:
        return "satterthwaite"
    gaussian = isinstance(model, RowModel) and isinstance(model, Gaussian) and model.restricted
    if not gaussian or "sigma_min" in data or fitted.problem.settings.information == "sandwich":
        return None
    if _scale_is_uncertain not in fitted.memo:
        fitted.memo[_scale_is_uncertain] = _scale_is_uncertain(fitted)
    return "satterthwaite" if fitted.memo[_scale_is_uncertain] else None


def degrees_of_freedom(fitted: Fitted) -> np.ndarray:
    """Each parameter's degrees of freedom for its t statistic; infinite for a normal reference."""
    problem = fitted.problem
    if problem.settings.information == "sandwich":
        codes = problem.clusters
        if codes is not None:
            return np.full(problem.space.size, float(np.max(codes)))
    return problem.objective.degrees_of_freedom(problem.data)


def _reference(fitted: Fitted, df: Any) -> Reference | None:
    if df is None or check_choice("df", df, DF_METHODS) == "asymptotic" or not fitted.converged:
        return None
    return Reference.of(fitted, df)


def _errors(
    fitted: Fitted, contrasts: np.ndarray, se: np.ndarray, df: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The standard errors `se` of some combinations, adjusted if `df` does so, and their df."""
    df = default_df(fitted) if df is None else df
    known = np.inf if df == "asymptotic" else degrees_of_freedom(fitted)
    freedom = np.where(contrasts != 0, known, np.inf).min(axis=1, initial=np.inf)
    location = np.isfinite(se)
    if "coef" in fitted.problem.names.leaves:
        count = fitted.problem.names.leaves["coef"].size
        location &= ~contrasts[:, count:].any(axis=1)
    reference = _reference(fitted, df) if location.any() or df != default_df(fitted) else None
    if reference is not None:
        on_coef, se = contrasts[location, : len(reference.basis)], se.copy()
        freedom[location] = reference.t_df(on_coef)
        if reference.adjusted is not None:
            se[location] = np.sqrt(np.diagonal(reference.covariance(on_coef)))
    return se, freedom


def _single_errors(fitted: Fitted, at: list[int], df: str | None) -> tuple[np.ndarray, np.ndarray]:
    if df is None and default_df(fitted) is None:
        return fitted.optimum.se[at], degrees_of_freedom(fitted)[at]
    picks = np.equal.outer(at, np.arange(fitted.problem.space.size)).astype(float)
    return _errors(fitted, picks, fitted.optimum.se[at], df)


def _t_tests(estimate: np.ndarray, se: np.ndarray, df: np.ndarray, gap: Any) -> dict[str, Any]:
    from scipy.special import ndtr, stdtr

    with np.errstate(all="ignore"):
        statistic = gap / se
    df = np.where(np.isnan(statistic), np.nan, df)
    p_value = 2 * np.where(np.isinf(df), ndtr(-np.abs(statistic)), stdtr(df, -np.abs(statistic)))
    return {"estimate": estimate, "se": se, "df": df, "statistic": statistic, "p_value": p_value}


def table(
    fitted: Fitted, indices: Sequence[int], labels: Sequence[str], df: str | None = None
) -> pd.DataFrame:
    """Each parameter tested against zero, unless that is outside its range or at the edge."""
    at, estimate = list(indices), fitted.optimum.values[list(indices)]
    with np.errstate(all="ignore"):
        ranges = [fitted.problem.space.marginal(i) for i in at]
        tested = [r.lower < r.inverse(np.zeros(())) < np.inf for r in ranges]
    columns = _t_tests(
        estimate, *_single_errors(fitted, at, df), np.where(tested, estimate, np.nan)
    )
    error = fitted.monte_carlo_error()
    if error is not None:
        columns["se_error"] = error[at]
    return pd.DataFrame(columns, index=list(labels))


def limits(fitted: Fitted, index: int, level: float, df: str | None) -> list[float]:
    """Wald limits, formed on the log or logit scale for a constrained parameter."""
    (se,), (freedom,) = _single_errors(fitted, [index], df)
    half, spread = critical_value(level, freedom) * se, fitted.problem.space.marginal(index).spread
    value = fitted.optimum.values[index]
    return [spread(value, side * half) if np.isfinite(half) else np.nan for side in (-1, 1)]


def _usable(fitted: Fitted, contrasts: np.ndarray) -> np.ndarray:
    """The parameters that some combinations involve, which must all have standard errors."""
    fitted.require_maximum("A Wald test")
    fitted.require_covariance("A Wald test")
    used = (contrasts != 0).any(axis=0)
    unusable = np.array(fitted.problem.names.paths)[used & np.isnan(fitted.optimum.se)]
    if len(unusable):
        raise InputError(
            f"{listing(unusable)} has no standard error: it is fixed, aliased or on a boundary."
        )
    return np.asarray(used)


def contrast_table(
    fitted: Fitted, contrasts: np.ndarray, value: np.ndarray, level: float, df: str | None
) -> pd.DataFrame:
    """Each combination alone: its test against `value`, and its limits."""
    used, optimum = _usable(fitted, contrasts), fitted.optimum
    weights = contrasts[:, used]
    estimate = weights @ optimum.values[used]
    se = np.sqrt(np.sum((weights @ optimum.vcov[np.ix_(used, used)]) * weights, axis=1))
    se, freedom = _errors(fitted, contrasts, se, df)
    half = critical_value(level, freedom) * se
    ends = {"lower": estimate - half, "upper": estimate + half}
    return pd.DataFrame(_t_tests(estimate, se, freedom, estimate - value) | ends)


def f_test(fitted: Fitted, contrasts: np.ndarray, value: Any, df: str | None) -> dict[str, float]:
    """A joint test of `contrasts @ values == value`: its statistic, df, den_df and p_value."""
    from scipy.special import fdtrc

    statistic, count = _chi_squared(fitted, contrasts, value)
    used = _usable(fitted, contrasts)
    if df is None and (usual := default_df(fitted)):
        df = None if used[fitted.problem.names.leaves["coef"].size :].any() else usual
    freedom = np.inf if df == "asymptotic" else float(degrees_of_freedom(fitted)[used].min())
    reference = _reference(fitted, df)
    if reference is not None:
        if used[len(reference.basis) :].any():
            raise InputError(f"df={df!r} is for hypotheses about 'coef' alone.")
        on_coef = contrasts[:, : len(reference.basis)]
        freedom, factor = reference.f_law(on_coef)
        if reference.adjusted is not None:
            gap = contrasts[:, used] @ fitted.optimum.values[used] - value
            statistic = factor * float(gap @ np.linalg.solve(reference.covariance(on_coef), gap))
    tail = (
        chi_squared_tail(statistic, count)
        if np.isinf(freedom)
        else float(fdtrc(count, freedom, statistic / count))
    )
    return {"statistic": statistic / count, "df": count, "den_df": freedom, "p_value": tail}


def _chi_squared(fitted: Fitted, contrasts: np.ndarray, value: np.ndarray) -> tuple[float, int]:
    """Wald's statistic, and its degrees of freedom."""
    optimum, used = fitted.optimum, _usable(fitted, contrasts)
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
