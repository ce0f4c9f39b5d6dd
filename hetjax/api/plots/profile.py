"""Profiles of one parameter or two, for any fit."""

from typing import Any

import numpy as np

from hetjax.api.model.definition import result_of
from hetjax.api.plots.canvas import GUIDE, axes, with_legend
from hetjax.errors import InputError
from hetjax.inference.intervals.derived import quantities
from hetjax.inference.intervals.surface import surface

_LEVELS = np.array([0.5, 0.8, 0.95])


def profile(ax: Any, fit: Any, names: Any, label: str | None) -> Any:
    """The likelihood-ratio statistic, as a curve with its 95% line or as contours."""
    from scipy.special import chdtri

    if names is None:
        first = result_of(fit).definition.names.paths[0]
        raise InputError(f'This plot needs a term, as in fit.plot("profile", "{first}").')
    wanted = quantities(result_of(fit).fitted, names)
    if len(wanted) != 2:
        table, ax = fit.profile(names), axes(ax)
        ax.plot(table["value"], table["statistic"], label=label)
        ax.axhline(chdtri(1, 0.05), **GUIDE)
        ax.set(xlabel=wanted[0].path, ylabel="Likelihood-ratio statistic")
        return with_legend(ax, label)
    table = surface(result_of(fit).fitted, wanted, (None, None), along_ridge=True)
    (first, second), ax = table.columns[:2], axes(ax)
    table = table[np.isfinite(table[[first, second]]).all(axis=1)]
    grid = table[[first, second, "statistic"]].to_numpy().T.reshape(3, table[first].nunique(), -1)
    (peak,) = ax.plot(*table.loc[table["statistic"].idxmin(), [first, second]], "+", label=label)
    lines = ax.contour(*grid, chdtri(2, 1 - _LEVELS), colors=peak.get_color())
    ax.clabel(lines, fmt={at: f"{p:.0%}" for at, p in zip(lines.levels, _LEVELS, strict=True)})
    ax.set(xlabel=first, ylabel=second)
    return with_legend(ax, label)
