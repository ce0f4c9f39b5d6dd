"""Wald t, F and chi-squared tests and intervals, from estimates and their covariance alone.

Each is written once for a single fit, a traced one, and a batch, whose arrays have a first axis of
replicates. Whatever rests on a parameter that has no standard error is NaN.
"""

from collections.abc import Sequence
from math import comb
from numbers import Real
from typing import Any

import numpy as np

from hetjax.engine.linalg.symmetric import whitener
from hetjax.engine.parameters.penalties import has_smooths
from hetjax.engine.runtime.control_flow import namespace
from hetjax.engine.special.tails import chi_squared_tail, critical_value, f_tail
from hetjax.errors import InputError, check_choice, listing
from hetjax.inference.hypotheses.small_sample import Reference
from hetjax.inference.intervals.derived import Quantity
from hetjax.inference.problem import Fitted
from hetjax.inference.smooths import effective
from hetjax.interfaces.linear import Gaussian, LinearGaussian
from hetjax.interfaces.rows import RowModel, rows_used

DF_METHODS = ("satterthwaite", "kenward_roger", "asymptotic")

Columns = dict[str, Any]
"""A table's columns, with its rows along their last axis."""

_PLENTY = 1000
"""With more degrees of freedom than this, their number changes an interval by about 0.1%."""

_SINGULAR = 1e-14


def check_level(level: Any, name: str = "level") -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"{name} must lie between 0 and 1; got {level!r}.")
    return float(level)


def boundary_tail(statistic: Any, df: int, edges: int) -> Any:
    """The chi-bar-square tail when `edges` of the `df` parameters tested lie on a boundary: a
    binomial mixture of chi-squares (Self and Liang, 1987)."""
    tails = (comb(edges, k) * chi_squared_tail(statistic, df - k) for k in range(edges + 1))
    return sum(tails) / 2**edges


# Degrees of freedom


def _few_df(model: Any, data: Any, values: Any, vcov: Any) -> Any:
    """Whether a regression's sigma varies, and some row's rests on few degrees of freedom."""
    design, used, part = data["X_scale"], rows_used(data), model.space.leaf("scale_coef")[1]
    xp = namespace(design, used, vcov)
    variance = ((design @ xp.nan_to_num(vcov[part, part])) * design).sum(axis=1)
    size = 1.0 if model.predictors[1].link.unit_free else design @ xp.nan_to_num(values[part])
    varies = (used[:, None] & (design != design[used.argmax()][None])).any()
    return varies & ((used.sum() < _PLENTY) | (used & (2 * variance * _PLENTY > size**2)).any())


def _scale_is_uncertain(fitted: Fitted) -> Any:
    """`_few_df` for each fit, with nothing compiled where the design alone settles it."""
    problem, optimum, design = fitted.problem, fitted.optimum, fitted.data["X_scale"]
    if optimum.vcov is None and fitted.is_single:
        return False
    if namespace(design) is np:
        varies = np.ptp(design, axis=-2).any(axis=-1)
        if design.shape[-2] < _PLENTY or not varies.any():
            return varies
    fitted.require_covariance("The default df")
    if fitted.is_single:
        return _few_df(problem.objective, problem.data, optimum.values, optimum.vcov)
    return fitted.each(_few_df, problem, optimum.values, optimum.vcov)


def _by_satterthwaite(fitted: Fitted) -> Any:
    """Whether Satterthwaite's df are the default. That can differ between the fits of a batch."""
    problem, model = fitted.problem, fitted.problem.objective
    if fitted.robust is not None:
        return fitted.robust.correction == "CR2"
    if isinstance(model, LinearGaussian) and model.is_dependent:
        return True
    gaussian = isinstance(model, RowModel) and isinstance(model, Gaussian) and model.restricted
    if not gaussian or "sigma_min" in problem.data or problem.settings.information == "sandwich":
        return False
    return fitted.once(_few_df, lambda: _scale_is_uncertain(fitted))


def default_df(fitted: Fitted) -> str | None:
    """The small-sample method that a single fit uses unless told otherwise."""
    return "satterthwaite" if _by_satterthwaite(fitted) else None


def _with_smooths(fitted: Fitted) -> Any:
    """The residual degrees of freedom for the location of a linear model with an unknown scale."""
    space, df = fitted.problem.space, np.full(fitted.problem.space.size, np.inf)
    if not isinstance(fitted.problem.objective, LinearGaussian):
        return df
    if space.held[space.leaf("scale_coef")[1]].all():
        return df
    left = rows_used(fitted.data).sum(axis=-1) - effective.in_location(fitted)
    return namespace(left).where(np.arange(len(df)) < _coefficients(fitted), left[..., None], df)


def degrees_of_freedom(fitted: Fitted) -> Any:
    """Each parameter's degrees of freedom for its t statistic; infinite for a normal reference."""
    if fitted.robust is not None:
        return fitted.robust.df
    problem, data = fitted.problem, fitted.data
    df = problem.objective.degrees_of_freedom(problem.data)
    used = rows_used(data) if isinstance(problem.objective, RowModel) else None
    if has_smooths(problem.space):
        return _with_smooths(fitted)
    if problem.settings.information == "sandwich" and (codes := problem.clusters) is not None:
        used = np.ones(len(codes), bool) if used is None else used
        xp, ends = namespace(used), np.cumsum(np.bincount(codes)) - 1
        counts = xp.diff(xp.cumsum(used[..., np.argsort(codes)], axis=-1)[..., ends], prepend=0)
        return np.zeros(len(df)) + (counts > 0).sum(axis=-1, keepdims=True) - 1
    return df if used is None else df - (~used).sum(axis=-1, keepdims=True)


def _never(flags: Any) -> bool:
    return namespace(flags) is np and not np.any(flags)


def reference_of(fitted: Fitted, df: Any, of_coefficients: Any = True) -> tuple[Any, Any]:
    """The small-sample reference that a `df` argument asks for, and for which fits it holds."""
    holds: Any = True
    if df is None:
        df, holds = "satterthwaite", of_coefficients and _by_satterthwaite(fitted)
    if _never(holds) or check_choice("df", df, DF_METHODS) == "asymptotic":
        return None, False
    if fitted.robust is not None and df == "satterthwaite" and len(fitted.robust.weights):
        return fitted.robust, np.asarray(True)
    failed = fitted.is_single and not fitted.converged
    return None if failed else Reference.of(fitted, df), namespace(holds).asarray(holds)


def _coefficients(fitted: Fitted) -> int:
    """How many parameters have small-sample tests: the location coefficients, which come first, or
    all that a sandwich has leverages for."""
    if fitted.robust is not None:
        return len(fitted.robust.basis)
    leaves = fitted.problem.names.leaves
    return leaves["coef"].size if "coef" in leaves else 0


def _errors(fitted: Fitted, contrasts: np.ndarray, se: Any, df: str | None) -> tuple[Any, Any]:
    """The standard errors `se` of some combinations, adjusted if `df` does so, and their df."""
    known = (
        np.full(contrasts.shape[1], np.inf) if df == "asymptotic" else degrees_of_freedom(fitted)
    )
    freedom = namespace(known).where(contrasts != 0, known[..., None, :], np.inf).min(axis=-1)
    xp, location = namespace(se), ~contrasts[:, _coefficients(fitted) :].any(axis=1)
    reference, holds = reference_of(fitted, df, location.any())
    if reference is None:
        return se, freedom
    on_coef, location = contrasts[:, : len(reference.basis)], location & xp.isfinite(se)
    if reference.adjusted is not None:
        variances = xp.diagonal(reference.covariance(on_coef), axis1=-2, axis2=-1)
        se = xp.where(location, xp.sqrt(variances), se)
    return se, xp.where(location & holds[..., None], reference.t_df(on_coef), freedom)


def _single_errors(fitted: Fitted, at: list[int], se: Any, df: str | None) -> tuple[Any, Any]:
    if df is None and _never(_by_satterthwaite(fitted)):
        return se, degrees_of_freedom(fitted)[..., at]
    return _errors(fitted, np.equal.outer(at, range(fitted.problem.space.size)) * 1.0, se, df)


# Tests and intervals


def _t_tests(estimate: Any, se: Any, df: Any, gap: Any) -> Columns:
    statistic = gap / se
    p_value = f_tail(statistic**2, 1, df)
    df = namespace(statistic).where(statistic != statistic, np.nan, df)
    return {"estimate": estimate, "se": se, "df": df, "statistic": statistic, "p_value": p_value}


@np.errstate(all="ignore")
def table(fitted: Fitted, indices: Sequence[int], df: str | None = None) -> Columns:
    """Each parameter tested against zero, unless that is outside its range or at the edge."""
    at, optimum = np.array(indices, int), fitted.optimum
    ranges = [fitted.problem.space.marginal(i) for i in indices]
    tested = np.array([r.lower < r.inverse(np.zeros(())) < np.inf for r in ranges], bool)
    estimate = optimum.values[..., at]
    se, freedom = _single_errors(fitted, list(indices), optimum.se[..., at], df)
    columns = _t_tests(estimate, se, freedom, namespace(estimate).where(tested, estimate, np.nan))
    error = fitted.monte_carlo_error() if fitted.is_single else None
    return columns if error is None else columns | {"se_error": error[at]}


@np.errstate(all="ignore")
def limits(fitted: Fitted, wanted: Sequence[Quantity], level: float, df: str | None) -> Columns:
    """Wald limits, formed on the log or logit scale for a constrained parameter."""
    xp = namespace(fitted.optimum.se)
    values, errors = zip(*(quantity.estimate(fitted) for quantity in wanted), strict=True)
    se, freedom = _single_errors(fitted, [q.at for q in wanted], xp.stack(errors, axis=-1), df)
    half, ends = critical_value(level, freedom) * se, []
    for j, (quantity, value) in enumerate(zip(wanted, values, strict=True)):
        spread = quantity.range(fitted.problem).spread
        ends.append([quantity.forward(spread(value, side * half[..., j])) for side in (-1, 1)])
    first, second = (xp.stack(side, axis=-1) + 0 * half for side in zip(*ends, strict=True))
    return {"lower": xp.minimum(first, second), "upper": xp.maximum(first, second)}


def _combined(fitted: Fitted, contrasts: np.ndarray) -> tuple[Any, Any]:
    """The estimates of some combinations, and their covariance."""
    optimum, used = fitted.optimum, np.flatnonzero(contrasts.any(axis=0))
    xp, weights, se = namespace(optimum.se), contrasts[:, used], optimum.se[..., used]
    if len(used) > 1:
        fitted.require_covariance("A Wald test")
    vcov = optimum.vcov[..., used[:, None], used] if len(used) > 1 else se[..., None] ** 2
    lacking = xp.where((xp.isnan(se)[..., None, :] & (weights != 0)).any(axis=-1), np.nan, 0.0)
    estimate = xp.where(weights != 0, weights * optimum.values[..., None, used], 0.0).sum(axis=-1)
    covariance = weights @ xp.nan_to_num(vcov) @ weights.T
    return estimate, covariance + lacking[..., None] + lacking[..., None, :]


def require_errors(fitted: Fitted, contrasts: np.ndarray) -> None:
    """Refuse, for a single fit, hypotheses whose test would be NaN."""
    fitted.require_maximum("A Wald test")
    fitted.require_covariance("A Wald test")
    lacking = np.array(fitted.problem.names.paths)[
        contrasts.any(axis=0) & np.isnan(fitted.optimum.se)
    ]
    if len(lacking):
        raise InputError(
            f"{listing(lacking)} has no standard error: it is fixed, aliased or on a boundary."
        )


@np.errstate(all="ignore")
def contrast_table(
    fitted: Fitted, contrasts: np.ndarray, value: np.ndarray, level: float, df: str | None
) -> Columns:
    """Each combination alone: its test against `value`, and its limits."""
    estimate, covariance = _combined(fitted, contrasts)
    xp = namespace(estimate)
    se = xp.sqrt(xp.diagonal(covariance, axis1=-2, axis2=-1))
    se, freedom = _errors(fitted, contrasts, se, df)
    half = critical_value(level, freedom) * se
    ends = {"lower": estimate - half, "upper": estimate + half}
    return _t_tests(estimate, se, freedom, estimate - value) | ends


@np.errstate(all="ignore")
def joint_test(fitted: Fitted, contrasts: np.ndarray, value: Any, df: str | None) -> Columns:
    """The F test of `contrasts @ values == value`: its statistic, df, den_df and p_value."""
    count, used = len(contrasts), np.asarray(contrasts.any(axis=0))
    if not _are_independent(contrasts[:, used]):
        raise InputError("The hypotheses are redundant: leave out those that others imply.")
    estimate, covariance = _combined(fitted, contrasts)
    xp, location = namespace(estimate), not used[_coefficients(fitted) :].any()
    white, least = whitener(covariance)
    factor = xp.where(least >= _SINGULAR, 1.0, np.nan)
    known = np.full(len(used), np.inf) if df == "asymptotic" else degrees_of_freedom(fitted)
    freedom = known[..., np.flatnonzero(used)].min(axis=-1)
    reference, holds = reference_of(fitted, df, location)
    if reference is not None:
        if not location:
            raise InputError(f"df={df!r} is for hypotheses about 'coef' alone.")
        on_coef = contrasts[:, : len(reference.basis)]
        small, scale = reference.f_law(on_coef)
        freedom, factor = xp.where(holds, small, freedom), factor * scale
        white = white if reference.adjusted is None else whitener(reference.covariance(on_coef))[0]
    standard = (white * (estimate - value)[..., None, :]).sum(axis=-1)
    statistic = factor * (standard**2).mean(axis=-1)
    p_value, unknown = f_tail(statistic, count, freedom), xp.isnan(statistic)
    den_df = xp.where(unknown, np.nan, freedom)
    return {"statistic": statistic, "df": count, "den_df": den_df, "p_value": p_value}


def _are_independent(rows: np.ndarray) -> bool:
    """Whether no row is a combination of the others, in any units of the rows and columns."""
    rows = rows / np.abs(rows).max(axis=0, initial=0)
    size = np.linalg.norm(rows, axis=1)
    return bool(size.all() and np.linalg.matrix_rank(rows / size[:, None]) == len(rows))


def f_test(fitted: Fitted, contrasts: np.ndarray, value: Any, df: str | None) -> dict[str, float]:
    """The `joint_test` of a single fit, or an error that says why there is none."""
    require_errors(fitted, contrasts)
    test = {
        name: float(number) for name, number in joint_test(fitted, contrasts, value, df).items()
    }
    if np.isnan(test["statistic"]):
        raise InputError(
            "The covariance of these hypotheses is singular: there are too few clusters for so "
            "many, or their columns are all but collinear."
        )
    return test | {"df": len(contrasts)}
