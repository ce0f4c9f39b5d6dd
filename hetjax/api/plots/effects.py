"""Plots of predicted random effects."""

from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.model.definition import result_of
from hetjax.api.plots import downweighted
from hetjax.api.plots.canvas import GUIDE, NAMED_TICKS_UP_TO, POINTS, axes
from hetjax.design.data.groups import label_text
from hetjax.design.terms.random_effects import GroupingFactor
from hetjax.errors import InputError, check_choice

_NORMAL_975 = 1.959964
_BARS_UP_TO, _EXTREMES = 80, 3


def _chosen(fit: Any, term: Any) -> tuple[GroupingFactor, list[str]]:
    """The factor and the effects that a `term` such as "subject" or "subject.days" names."""
    own = list(result_of(fit).design.own_effects.values())
    if not own:
        raise InputError("This plot is of random effects, and the model has none.")
    choices = {factor.name: (factor, list(factor.columns)) for factor in own}
    choices |= {f"{f.name}.{column}": (f, [column]) for f in own for column in f.columns}
    return choices[check_choice("term", own[0].name if term is None else term, choices)]


def _by_level(ax: Any, factor: GroupingFactor, order: np.ndarray, column: str) -> Any:
    """Axes with a line for each level, in this order from the bottom."""
    named = len(order) <= NAMED_TICKS_UP_TO
    ax = axes(ax, (5, max(3, 1 + 0.17 * len(order)) if named else 4))
    if named:
        ax.set_yticks(range(len(order)), list(map(label_text, factor.levels[order])), size="small")
    ax.axvline(0, **GUIDE)
    ax.set(xlabel=f"Effect on {column}", ylabel=factor.name + ", by rank" * (not named))
    return ax


def _name_extremes(ax: Any, names: list[str], mode: np.ndarray) -> None:
    """Name the lowest and the highest few of some sorted effects, in the empty space beside
    them."""
    line = {"arrowstyle": "-", "color": "0.45", "linewidth": 0.5, "shrinkB": 1}
    for k in range(_EXTREMES):
        for at, corner, side in ((k, (0.02, 0.13), 1), (len(mode) - 1 - k, (0.98, 0.87), -1)):
            place = corner[0], corner[1] + side * 0.06 * k
            style = {"size": "small", "va": "center", "ha": "left" if side > 0 else "right"}
            arrow = line | {"relpos": (side > 0, 0.5)}
            ax.annotate(names[at], (mode[at], at), place, "data", "axes fraction", arrow, **style)


def caterpillar(ax: Any, fit: Any, term: Any, label: str | None) -> Any:
    """One effect of every level in order, with its conditional 95% interval. Where the levels
    are too many to name, the extremes are."""
    factor, (column, *_) = _chosen(fit, term)
    *tables, marked = downweighted.levels(fit, factor)
    mode, sd = (table[column].to_numpy() for table in tables)
    order, places = np.argsort(mode, kind="stable"), np.arange(len(mode))
    ax, mode, reach = _by_level(ax, factor, order, column), mode[order], _NORMAL_975 * sd[order]
    if len(mode) <= _BARS_UP_TO:
        colour = ax.plot(mode, places, label=label, **POINTS)[0].get_color()
        ax.hlines(places, mode - reach, mode + reach, colour, linewidth=1, alpha=0.6)
    else:  # bars so close would merge, so they are hairlines behind a darker curve
        colour = ax.plot(mode, places, label=label, **POINTS | {"markersize": 1.5})[0].get_color()
        faint = {
            "linewidth": max(200 / len(mode), 0.1),
            "alpha": 0.35,
            "rasterized": len(mode) > 5000,
        }
        ax.hlines(places, mode - reach, mode + reach, colour, zorder=1.5, **faint)
    if len(mode) > NAMED_TICKS_UP_TO:
        _name_extremes(ax, list(map(label_text, factor.levels[order])), mode)
    if (marked := marked[order]).any():
        unnamed = factor.levels[order][marked] if len(order) > NAMED_TICKS_UP_TO else []
        downweighted.mark_points(ax, mode[marked], places[marked], colour, unnamed)
    return ax


def _unpooled(fit: Any, factor: GroupingFactor, modes: pd.DataFrame) -> pd.DataFrame:
    """Each level's effects by weighted least squares on its own rows, with all else as fitted.
    NaN where those rows do not determine them."""
    model, codes = result_of(fit).definition, factor.row_levels
    sigma = result_of(fit).rows.natural.get("sigma", np.zeros(0))
    plain = np.size(sigma) and model.specification.density.is_location_scale
    if not (plain and factor.in_location and codes is not None):
        raise InputError(
            "A shrinkage plot needs a grouping factor in the location of a family with a sigma. "
            'Try fit.plot("effects").'
        )
    scaled = downweighted.scaled_residuals(fit)
    Z = np.linalg.solve(factor.root.T, model.data[factor.key].T).T / np.reshape(sigma, (-1, 1))
    gram, pull = np.zeros((*modes.shape, Z.shape[1])), np.zeros(modes.shape)
    np.add.at(gram, codes, Z[:, :, None] * Z[:, None])
    np.add.at(pull, codes, Z * scaled[:, None])
    steps = (np.linalg.pinv(gram, hermitian=True) @ pull[..., None])[..., 0]
    steps[np.linalg.matrix_rank(gram, rtol=1e-10, hermitian=True) < Z.shape[1]] = np.nan
    return modes + steps @ np.linalg.inv(factor.root).T


def shrinkage(ax: Any, fit: Any, term: Any, label: str | None) -> Any:
    """A line from each level's own estimate to its predicted effects, for one effect or two."""
    factor, columns = _chosen(fit, term)
    modes, _, marked = downweighted.levels(fit, factor)
    unpooled = _unpooled(fit, factor, downweighted.levels(fit, factor, errors=False)[0])
    alone, pooled = (each[columns[:2]].to_numpy().T for each in (unpooled, modes))
    order = np.arange(len(modes))
    if len(columns) == 1:
        order = np.argsort(pooled[0], kind="stable")
        alone, pooled = (np.array([each[0, order], range(len(order))]) for each in (alone, pooled))
        ax = _by_level(ax, factor, order, columns[0])
    else:
        ax = axes(ax)
        ax.axhline(0, **GUIDE)
        ax.axvline(0, **GUIDE)
        ax.set(xlabel=f"Effect on {columns[0]}", ylabel=f"Effect on {columns[1]}")
    colour = ax.plot(*pooled, label=label or "Predicted", zorder=3, **POINTS)[0].get_color()
    own = None if label else "From its own rows"
    ax.plot(*alone, color=colour, markerfacecolor="white", label=own, zorder=2.5, **POINTS)
    paths = np.stack([alone, pooled, np.nan * pooled], axis=-1).reshape(2, -1)
    ax.plot(*paths, color=colour, linewidth=0.7, alpha=0.6)
    if (marked := marked[order]).any():
        x, y = pooled[:, marked]
        downweighted.mark_points(ax, x, y, colour, factor.levels[order][marked])
    ax.legend(frameon=False)
    return ax
