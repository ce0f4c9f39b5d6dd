"""Showing the units of a down-weighted fit at their own size, and marked."""

from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.model.definition import result_of
from hetjax.api.plots.canvas import MARKED, name_points
from hetjax.design.terms import shifts
from hetjax.design.terms.random_effects import GroupingFactor

_MOST_NAMED = 12


def rows(fit: Any) -> np.ndarray:
    """A mask of the rows whose errors have a variance shift."""
    design = result_of(fit).design
    own = [shift.rows for shift in design.shifts if not shift.effect]
    return np.isin(design.rows.used, np.concatenate(own) if own else [])


def scaled_residuals(fit: Any) -> np.ndarray:
    """Each row's residual over its sigma, without any shift."""
    result = result_of(fit)
    used = result.design.rows.used
    if not result.design.shifts:
        return np.asarray(fit.residuals("scaled").to_numpy()[used])
    return np.asarray(fit.residuals("response").to_numpy()[used] / result.rows.natural["sigma"])


def mark(ax: Any, fit: Any, x: Any, y: Any, colour: Any) -> None:
    """Cross the down-weighted rows among some points, and name them if they are few."""
    if (which := rows(fit)).any():
        x, y, own = np.asarray(x)[which], np.asarray(y)[which], result_of(fit).design.rows
        mark_points(ax, x, y, colour, own.index[own.used[which]])


def mark_points(ax: Any, x: Any, y: Any, colour: Any, names: Any) -> None:
    """Cross some points, which a legend explains."""
    ax.plot(x, y, color=colour, label="Down-weighted", **MARKED)
    if 0 < len(names) <= _MOST_NAMED:
        name_points(ax, names, x, y)
    ax.legend(frameon=False)


def levels(
    fit: Any, factor: GroupingFactor, errors: bool = True
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """A factor's predicted effects with any shifts that add to them, their conditional standard
    deviations, and a mask of the levels that are down-weighted. Without `errors`, only the shifts
    that are part of the fitted mean count."""
    modes, sds = (fit.ranef(kind)[factor.name] for kind in ("mode", "conditional_sd"))
    result = result_of(fit)
    design, marked = result.design, np.zeros(len(modes), bool)
    if not design.shifts:
        return modes, sds, marked
    from hetjax.inference.effects.blup import sd_of_sum

    if factor.row_levels is not None:
        marked = np.bincount(factor.row_levels, ~rows(fit), len(modes)) == 0
        marked &= np.bincount(factor.row_levels, minlength=len(modes)) > 0
    for shift in design.shifts:
        if (errors or shift.effect) and (place := shifts.effect_moved(design, shift, factor)):
            name = shifts.factor_name(design, shift)
            own = result.effects_of(name), 0, design.effects[name].columns.index(shift.label)
            both = [(result.effects_of(factor.name), *place), own]
            modes.iloc[place] += fit.ranef()[name].iloc[own[1:]]
            sds.iloc[place], marked[place[0]] = sd_of_sum(result.equations, both), True
    return modes, sds, marked
