"""What a reader needs beside a unit's statistic: its data, its groups, and how erratic it is."""

import numpy as np
import pandas as pd
from scipy import special

from hetjax.api.formula.definition import FormulaResult
from hetjax.api.outliers.units import Units
from hetjax.design.terms import shifts
from hetjax.inference.effects import blup
from hetjax.inference.fitted_rows import row_values
from hetjax.inference.prediction import generalised_mixed


def _fitted(result: FormulaResult, without: str | None) -> np.ndarray:
    """Each row's fitted response, with the predicted effects of all factors but one."""
    design, fitted, data = result.design, result.fitted, result.definition.data
    codes = {name: factor.codes for name, factor in design.effects.items()}
    arrays, codes = shifts.for_prediction(design, data, codes, without is None)
    if without is not None:
        arrays[design.effects[without].key] = 0 * data[design.effects[without].key]
    if not design.effects:
        mean = result.rows.mean
    elif result.definition.gaussian:
        added = blup.contribution(result.equations, arrays, codes, "conditional", None)[0]
        mean = result.rows.mean + added
    else:
        added = generalised_mixed.contribution(fitted, arrays, codes, "conditional")[0]
        mean = row_values(fitted.problem.objective, fitted.params, {**data, "effects": added}).mean
    return np.asarray(
        mean * data.get("trials", 1) if result.definition.specification.density.has_trials else mean
    )


def observed_and_fitted(result: FormulaResult, units: Units) -> dict[str, np.ndarray]:
    """Each unit's mean response and mean fitted value. A group's own effects are left out of the
    second. Both are NaN for unordered categories, and for the columns of a matrix."""
    codes, total = units.row_units, units.selection.total
    if codes is None or result.definition.specification.density.reading == "unordered":
        return dict.fromkeys(["observed", "fitted"], np.full(total, np.nan))
    fitted = _fitted(result, units.factor.name if units.kind == "effect" else None)
    columns = {"observed": result.definition.data["y"], "fitted": fitted}
    with np.errstate(invalid="ignore"):
        sizes = np.bincount(codes, minlength=total)
        return {name: np.bincount(codes, values, total) / sizes for name, values in columns.items()}


def groups(units: Units) -> dict[str, pd.Series]:
    """By grouping factor or series that holds whole units, each unit's label there."""
    design, codes, found = units.design, units.row_units, {}
    own = {name: (f.row_levels, f.levels) for name, f in design.own_effects.items()}
    if design.times is not None and (by := design.dependence.series_columns(design.table.names)):
        own.setdefault(":".join(by), design.groups(list(by)))
    for name, (levels, labels) in own.items():
        if codes is not None and levels is not None and name != units.by:
            level = np.zeros(units.selection.total, int)
            level[codes] = levels
            if np.array_equal(level[codes], levels):
                found[name] = pd.Series(labels.to_flat_index()[level], units.places)
    return {name: each.reindex(range(len(units.index))) for name, each in found.items()}


def erratic(residuals: np.ndarray, codes: np.ndarray, total: int) -> np.ndarray:
    """For each group, a Bonferroni bound on the chance that any group's quantile `residuals` lie so
    far from their mean. It is conservative, since predicted effects shrink them."""
    sizes = np.bincount(codes, minlength=total)
    centred = residuals - (np.bincount(codes, residuals, total) / np.maximum(sizes, 1))[codes]
    p = special.gammaincc(np.maximum(sizes - 1, 1) / 2, np.bincount(codes, centred**2, total) / 2)
    return np.where(sizes > 1, np.minimum(p * np.sum(sizes > 1), 1.0), np.nan)
