"""Diagnosing an unbounded likelihood: which rows and scale columns let sigma collapse to zero."""

import math
from typing import Any

import numpy as np

from hetjax.design.terms.rank import Span
from hetjax.engine.status import Status
from hetjax.errors import listing
from hetjax.inference.convergence.naming import Naming
from hetjax.inference.fitted_rows import free_basis, row_values
from hetjax.inference.problem import Fitted
from hetjax.interfaces import degenerate
from hetjax.interfaces.rows import RowModel

_OR_ELSE = "give sigma_min, or call fit.drop_unbounded()"


def _scale_design(fitted: Fitted) -> tuple[np.ndarray, np.ndarray, slice]:
    """The scale design, its column names, and its place among the parameters."""
    part = fitted.problem.space.leaf("scale_coef")[1]
    return fitted.problem.data["X_scale"], np.array(fitted.problem.names.short[part]), part


def _separating(fitted: Fitted, rows: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Which scale columns do most to set `rows` apart, under these coefficients."""
    design = fitted.problem.data["X_scale"]
    shares = np.abs(coefficients * (design[rows].mean(axis=0) - design[~rows].mean(axis=0)))
    return np.asarray(np.nan_to_num(shares) >= 0.1 * np.nanmax(shares, initial=0))


def _has_wall(objective: Any) -> bool:
    return any(p.link.name in degenerate.WALLED for p in objective.regression.predictors)


def _collapsing(fitted: Fitted) -> np.ndarray:
    """The rows whose sigma is far below the others'."""
    data, model = fitted.problem.data, fitted.problem.objective
    log_sigma = row_values(model, fitted.params, data).arguments["sigma"]
    log_sigma = log_sigma + np.log(data.get("weights", 1.0)) / 2
    usual = min(log_sigma.mean(), np.quantile(log_sigma, 0.75))
    low = np.asarray(log_sigma < usual + math.log(degenerate.SPREAD))
    if low.any() or not _has_wall(model) or not np.ptp(log_sigma) > 1:
        return low
    return np.asarray(~(log_sigma > log_sigma.min() + 1e-9))


def _alone(fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have a sigma of their own, and scale coefficients that move those alone."""
    design, space = fitted.problem.data["X_scale"], fitted.problem.space
    basis = free_basis(space, "scale_coef")
    whitened = design @ basis
    alone = np.einsum("ij,ij->i", whitened, whitened) > len(design) * (1 - 1e-9)
    alone &= basis.shape[1] > 1 and not space.held[space.leaf("coef")[1]].all()
    return alone, basis @ whitened[alone].sum(axis=0)


def culprits(fitted: Fitted) -> list[int]:
    """Scale coefficients, by flat position, to hold at zero so that some collapse is stopped."""
    (design, _, part), rows = _scale_design(fitted), _alone(fitted)[0]
    free = np.flatnonzero(~fitted.problem.space.held[part])
    if not rows.any() and fitted.optimum.status == Status.UNBOUNDED:
        rows = _collapsing(fitted)
    if not rows.any() or not len(free):
        return []
    # A column that the other rows cannot estimate moves these rows alone.
    blamed = free[~Span.of(design[~rows][:, free]).estimable]
    if not len(blamed):
        apart = _separating(fitted, rows, fitted.params["scale_coef"]) & (np.ptp(design, 0) > 0)
        blamed = free[apart[free]][-1:]
    return [part.start + int(j) for j in blamed]


def collapse_in_words(fitted: Fitted, naming: Naming) -> str:
    """The message for a fit whose status is "unbounded"."""
    objective: Any = fitted.problem.objective
    model, data, params = objective.regression, fitted.problem.data, fitted.params
    low, names, tail = _collapsing(fitted), _scale_design(fitted)[1], ""
    if "nu" in params and np.isfinite(params["nu"]):
        held = fitted.problem.space.held[fitted.problem.names.index("nu")]
        tail = f" with nu {'held at' if held else 'down to'} {params['nu']:.3g}"
    remedy = "hold nu at a larger value with hj.StudentT(nu=...), " if tail else ""
    if low.any():
        remedy += 'use scale_link="log_sigma", ' * _has_wall(objective)
        columns = names[_separating(fitted, low, params["scale_coef"])]
        more = f" Or {_OR_ELSE}." if isinstance(objective, RowModel) else ""
        return (
            f"The likelihood has no maximum{tail}: it keeps rising as sigma collapses to zero in "
            f"{naming.rows(low)}, which the scale column(s) {naming.columns(columns, low)} set "
            f"apart. To fix it, {remedy}simplify the scale formula or merge small groups.{more}"
        )
    if "varcomp" in params:
        return (
            "The residual variance collapses to zero: the fixed effects and the random effects of "
            f"{listing(params['varcomp'])} fit every row, exactly or to within rounding error. "
            "Look for a response that is constant within groups, or for repeated rows."
        )
    natural = row_values(model, params, data).natural
    residual = np.abs(data["y"] - natural[model.density.names[0]])
    exact = residual <= 1e3 * np.maximum(natural["sigma"], 1e-15 * np.abs(data["y"]))
    where = "every row" if exact.all() or not exact.any() else naming.rows(exact)
    return (
        f"The likelihood is unbounded{tail}: the location fits {where} exactly, so sigma collapses "
        f"to zero through the scale column(s) {listing(names)}. To fix it, "
        f"{remedy}look for ties, a constant response, or a covariate that repeats the response."
    )


def isolated_rows(fitted: Fitted, naming: Naming) -> str | None:
    """A warning if a row has its own sigma: a pole of the likelihood, wherever the search ended."""
    model = fitted.problem.objective
    if not isinstance(model, RowModel) or model.restricted or model.density.scale is None:
        return None
    alone, direction = _alone(fitted)
    if not np.any(alone & (fitted.problem.data.get("sigma_min", 0.0) == 0)):
        return None
    columns = _scale_design(fitted)[1][_separating(fitted, alone, direction)]
    return (
        f"This is a local maximum of an unbounded likelihood: the scale column(s) "
        f"{naming.columns(columns, alone)} give {naming.rows(alone)} a sigma of its own, which "
        f"rests on one residual and could collapse to zero. Merge it with other rows, {_OR_ELSE}."
    )


def without_residuals(fitted: Fitted, naming: Naming) -> str | None:
    """A warning if the location fits a row exactly, so that REML cannot estimate its sigma."""
    model, data = fitted.problem.objective, fitted.problem.data
    if not model.restricted or "X_scale" not in data or data["X_scale"].shape[1] == 1:
        return None
    whitened = data["X"] @ free_basis(model.space, "coef")
    exact = np.einsum("ij,ij->i", whitened, whitened) > len(whitened) * (1 - 1e-9)
    design, names, part = _scale_design(fitted)
    free = ~model.space.held[part]
    if not exact.any() or exact.all() or Span.of(design[~exact][:, free]).estimable.all():
        return None
    lost = names[free][~Span.of(design[~exact][:, free]).estimable]
    return (
        f"The location fits {naming.rows(exact)} exactly, which leaves no residual for its own "
        f"sigma, so the scale column {naming.columns(lost, exact)} cannot be estimated. Merge it "
        "with other rows, or simplify the scale formula."
    )
