"""Axes, styles, point clouds, labels and legends that all plots share."""

from collections.abc import Iterable
from typing import Any

import numpy as np

GUIDE: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "linestyle": "--", "zorder": 1}
POINTS: dict[str, Any] = {"marker": "o", "markersize": 3.5, "linestyle": "none"}
MARKED: dict[str, Any] = POINTS | {"marker": "x", "markersize": 7, "clip_on": False, "zorder": 4}
BAND: dict[str, Any] = {"color": "0.9", "linewidth": 0, "zorder": 0}
NAMED_TICKS_UP_TO = 30


def axes(ax: Any, size: tuple[float, float] = (5, 4), rows: int = 1) -> Any:
    """`ax`, or else the axes of a new figure: an array of them, if it has several `rows`."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('Plots need matplotlib: pip install "hetjax[plot]".') from error
    return pyplot.subplots(rows, sharex=True, figsize=size, layout="constrained")[1]


def panels(count: int, xlabel: str, ylabel: str) -> Any:
    """An array of so many small axes with the same scales, on a new figure."""
    columns = min(count, int(np.ceil(np.sqrt(1.8 * count))))
    rows = -(-count // columns)
    figure = axes(None, (0.8 + 1.35 * columns, 0.7 + 1.35 * rows)).figure
    figure.clear()
    every = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for j, spare in enumerate(every[count:], count):
        spare.remove()
        every[j - columns].xaxis.set_tick_params(labelbottom=True)
    figure.supxlabel(xlabel, size="medium")
    figure.supylabel(ylabel, size="medium")
    return every[:count]


def cloud(ax: Any, x: Any, y: Any, label: str | None, colour: Any = None) -> Any:
    """Points, which are fainter the more there are. Returns their colour."""
    faint = float(np.clip(12 / np.sqrt(len(x)), 0.05, 0.9))
    style = {"alpha": faint, "markeredgewidth": 0, "rasterized": len(x) > 5000, "color": colour}
    return ax.plot(x, y, label=label, **POINTS | style | {"markersize": 4.5})[0].get_color()


def name_points(ax: Any, names: Iterable[Any], x: Iterable[float], y: Iterable[float]) -> None:
    """Write a name beside each of some points."""
    for name, *place in zip(names, x, y, strict=True):
        ax.annotate(str(name), place, (4, 1), textcoords="offset points", size="small")


def with_legend(ax: Any, label: str | None) -> Any:
    """`ax`, with a legend if there is a `label`."""
    if label is not None:
        ax.legend(frameon=False)
    return ax
