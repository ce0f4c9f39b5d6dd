"""Fits with variance shifts or without some rows, and the tables that describe them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.formula.definition import FormulaResult
from hetjax.design.terms import rank
from hetjax.design.terms import shifts as designs
from hetjax.design.terms.random_effects import Shift
from hetjax.engine.status import is_converged
from hetjax.errors import InputError, listing, warn
from hetjax.families.links import KNOWN
from hetjax.inference.fitted_rows import location_information, over_rows
from hetjax.inference.problem import Fitted
from hetjax.models.mixed.row_effects import is_bounded
from hetjax.models.mixed.shifted import WIDEST


def with_shifts(
    fit: FormulaResult, shifts: Sequence[Shift], variances: Sequence[float], values: np.ndarray
) -> FormulaResult:
    """`fit` with more shifts: the better of a search from the usual starts, and one from these
    added `variances` and these flat `values` of its own parameters."""
    old = fit.design
    model = fit.definition.redesigned(designs.with_shifts(old, [*old.shifts, *shifts]))
    if model.rule is None and fit.definition.rule is not None:
        warn(
            "A shift that rows share links their effects, so this fit is by Laplace's method. Its "
            "log-likelihood is not comparable with that of the first."
        )
    problem, names = model.problem(model.data), model.names
    solve, space, start = problem.solver(), problem.space, np.full(len(names.paths), np.nan)
    best = solve(space)
    start[[names.index(path) for path in fit.definition.names.paths]] = values
    start[[names.index(designs.path(model.design, shift)) for shift in shifts]] = variances
    start = np.where(space.held, best.values, start)
    if np.isfinite(start[space.estimable]).all():
        other = solve(space.pinned(start, space.held))
        no_better = is_converged(best.status) and other.loglik < best.loglik + 1e-7
        if is_converged(other.status) and not no_better:
            best = other
    result = FormulaResult(model, Fitted(problem, best))
    _warn_of_wide_effects(result)
    return result


def _warn_of_wide_effects(fit: FormulaResult) -> None:
    """A shared effect that wants an infinite variance gets a large one from Laplace's method."""
    objective: Any = fit.fitted.problem.objective
    if fit.definition.gaussian or not is_bounded(objective.regression):
        return
    pairs = zip(fit.design.shifts, fit.fitted.optimum.values[positions(fit)], strict=True)
    wide = [s.label for s, v in pairs if not s.by_row and v * np.mean(s.values**2) > WIDEST**2]
    if wide:
        warn(
            f"The shift of {listing(wide)} has a standard deviation above {WIDEST:g} on the link's "
            "scale, as when a group has only zeros. The coefficients stand, but that group's "
            "simulated responses and intervals are wild. To simulate or bootstrap, delete() it."
        )


def positions(fit: FormulaResult) -> list[int]:
    """The positions of the shifts' variances in the flat vector of parameters."""
    return [
        fit.definition.names.index(designs.path(fit.design, shift)) for shift in fit.design.shifts
    ]


def _row_variances(fit: FormulaResult) -> np.ndarray:
    """Each row's variance on the scale of its location's predictor, without any shift."""
    if fit.definition.gaussian:
        return np.asarray(fit.rows.natural["sigma"] ** 2)
    objective: Any = fit.fitted.problem.objective
    model, data = objective.regression, fit.definition.data
    with np.errstate(divide="ignore"):
        return np.asarray(1 / over_rows(location_information, model, fit.rows.etas.T, data))


def shift_table(fit: FormulaResult) -> pd.DataFrame:
    """A row for each variance shift: its variance, se, omega and the weight left to the unit."""
    design, optimum, table = fit.design, fit.fitted.optimum, {}
    variances = _row_variances(fit) if design.shifts else np.empty(0)
    for shift, at in zip(design.shifts, positions(fit), strict=True):
        own = variances[np.searchsorted(design.rows.used, shift.rows)]
        usual = residual = own.mean() if fit.definition.gaussian else 1 / np.mean(1 / own)
        if shift.effect:
            name, level, column = shift.effect
            factor, matrices = design.effects[name], fit.fitted.effect_matrices(fit.fitted.params)
            usual = np.diagonal(matrices[name])[factor.columns.index(column)]
            if factor.known is not None:
                usual *= np.diagonal(factor.known[0])[factor.levels.get_loc(level)]
        added = np.inf if shift.held else optimum.values[at]
        weight = usual / (usual + added) if added else 1.0
        table[shift.label] = added, optimum.se[at], added / residual, weight
    columns = ["variance", "se", "omega", "weight"]
    return pd.DataFrame(list(table.values()), pd.Index(list(table), name="unit"), columns, float)


def family_weights(fit: FormulaResult) -> np.ndarray:
    """The weight that the family gives each row, which is 1 unless it has t tails."""
    if fit.rows.outlier_weight is not None:
        return np.asarray(fit.rows.outlier_weight)
    density = fit.definition.specification.density
    if any(each.name == "nu" and each.reciprocal for each in density.parameters):
        raise InputError(
            f"The family {density.name!r} has t tails, but outlier weights are defined for the "
            "plain t and skew t only. Look at quantile residuals, or at `shifts` after a scan."
        )
    return np.ones(len(fit.design.rows.used))


def row_weights(fit: FormulaResult) -> np.ndarray:
    """Each row's variance over that with the shifts of its error. A row with none has any weight
    that its family gives it."""
    design, usual = fit.design, _row_variances(fit)
    added = np.zeros(len(usual))
    for shift, variance in zip(design.shifts, shift_table(fit).variance, strict=True):
        if not shift.effect:
            added[np.searchsorted(design.rows.used, shift.rows)] += variance * shift.values**2
    own = 1.0 if fit.definition.gaussian else family_weights(fit)
    return np.where(added > 0, 1 / (1 + added / usual), own)


def level_weights(fit: FormulaResult, name: str) -> np.ndarray:
    """The least weight that shifts leave to any effect of each level of a factor."""
    levels = fit.design.effects[name].levels
    weights = np.ones(len(levels))
    for shift, weight in zip(fit.design.shifts, shift_table(fit).weight, strict=True):
        if shift.effect and shift.effect[0] == name:
            np.minimum.at(weights, levels.get_loc(shift.effect[1]), weight)
    return weights


def _redefined(fit: FormulaResult, original: FormulaResult) -> np.ndarray:
    """The coefficients of `original` that the rows of `fit` do not determine, such as all the
    contrasts with a baseline level that has gone."""
    found = []
    for name, key in original.definition.specification.designs.items():
        own = original.design.spans[key].estimable
        span = rank.Span.of(fit.definition.data[key][:, own])
        found.append(
            fit.definition.names.leaves[name][: len(own)][own][~span.covers(np.eye(own.sum()))]
        )
    return np.concatenate(found)


def side_by_side(fits: Mapping[str, FormulaResult]) -> pd.DataFrame:
    """Estimates and standard errors, a row per parameter; and sigma, where it is constant.

    A coefficient is NaN where it cannot mean what it does in the first fit.
    """
    frames, first = {}, next(iter(fits.values()))
    for name, fit in fits.items():
        optimum, paths = fit.fitted.optimum, fit.definition.names.paths
        frame = pd.DataFrame({"estimate": optimum.values, "se": optimum.se}, paths)
        frame.iloc[_redefined(fit, first)] = np.nan
        frame.iloc[positions(fit), 0] = shift_table(fit)["variance"].to_numpy()
        if fit.sigma is not None:
            frame.loc["sigma"] = fit.sigma, np.nan
        known = fit.definition.specification.scale_link is KNOWN
        frames[name] = frame.drop(["sigma", "scale_coef.Intercept"]) if known else frame
    rows = max((frame.index for frame in frames.values()), key=len)
    return pd.concat({name: frame.reindex(rows) for name, frame in frames.items()}, axis=1)
