"""Plots of penalised smooths."""

from typing import Any

import numpy as np

from hetjax.api.model.definition import result_of
from hetjax.api.plots.canvas import GUIDE, axes
from hetjax.errors import InputError

_RUG, _TOO_FAR = 1000, 0.1


def _observed(fit: Any, placed: Any) -> np.ndarray:
    """Some of the points that a smooth was fitted at."""
    design = result_of(fit).design
    encoder = design.encoders[placed.predictor.design]
    points, by = encoder.smooth_inputs(placed.smooth, design.variables.for_terms, design.rows.used)
    points = np.unique(points[by != 0], axis=0)
    return np.asarray(points[:: 1 + len(points) // _RUG])


def _line(ax: Any, table: Any, observed: np.ndarray, dated: bool, label: str | None) -> None:
    x = table.iloc[:, 0]
    colour = ax.plot(x, table.iloc[:, -4], label=label)[0].get_color()
    ax.fill_between(x, table.iloc[:, -2], table.iloc[:, -1], color=colour, alpha=0.2, linewidth=0)
    ax.axhline(0, **GUIDE)
    ticks = (observed[:, 0] * 86400).astype("datetime64[s]") if dated else observed[:, 0]
    style = {"color": colour, "alpha": 0.5, "markersize": 6, "transform": ax.get_xaxis_transform()}
    ax.plot(ticks, np.full(len(ticks), 0.015), "|", **style)
    ax.set_xlabel(table.columns[0])
    if dated:
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def _surface(ax: Any, table: Any, observed: np.ndarray, ends: np.ndarray) -> None:
    """Contours, blank where the data are far away."""
    side = round(len(table) ** 0.5)
    x, y, height = (table.iloc[:, j].to_numpy().reshape(side, side) for j in range(3))
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), axis=-1)
    gaps = np.linalg.norm(grid[:, :, None] - (observed - ends[0]) / np.ptp(ends, axis=0), axis=-1)
    height = np.ma.masked_where(gaps.min(axis=-1) > _TOO_FAR, height)
    most = abs(height).max()
    filled = ax.contourf(x, y, height, 14, cmap="RdBu_r", vmin=-most, vmax=most)
    ax.figure.colorbar(filled, ax=ax)
    ax.set(xlabel=table.columns[0], ylabel=table.columns[1])


def _one(ax: Any, fit: Any, placed: Any, label: str | None) -> Any:
    term, title = placed.smooth.term, f"{placed.name}, edf {fit.smooths['edf'][placed.name]:.1f}"
    if len(term.arguments) > 2:
        raise InputError(f"{placed.name} has too many columns to draw. Use fit.curve for slices.")
    table, observed = fit.curve(placed.name), _observed(fit, placed)
    if len(term.arguments) == 1:
        _line(ax, table, observed, term.dated[0], label)
        ax.set_ylabel(title)
    else:
        _surface(ax, table, observed, term.ends)
        ax.set_title(title, size="medium")
    return ax


def draw(ax: Any, fit: Any, term: Any, label: str | None) -> Any:
    """One smooth with its 95% band, or a panel for each of them."""
    every = list(result_of(fit).definition.smooths.values())
    if term is not None or ax is not None or len(every) < 2:
        placed = fit._smooth(term)
        return _one(axes(ax), fit, placed, label)
    columns = min(len(every), 3 if len(every) > 4 else 2)
    rows = -(-len(every) // columns)
    figure = axes(None, (4 * columns, 3.1 * rows)).figure
    figure.clear()
    panels = [figure.add_subplot(rows, columns, j + 1) for j in range(len(every))]
    return np.array(
        [_one(panel, fit, each, label) for panel, each in zip(panels, every, strict=True)]
    )
