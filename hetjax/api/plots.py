"""Plots, which need matplotlib."""

from typing import Any

import numpy as np
import pandas as pd

_STEMS_UP_TO = 500
_NAMED_TICKS_UP_TO = 30


def axes(ax: Any, size: tuple[float, float] = (5, 4)) -> Any:
    """`ax`, or else those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('Plots need matplotlib: pip install "hetjax[plot]".') from error
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def index_plot(
    ax: Any,
    statistic: pd.Series,
    labels: dict[int, str],
    thresholds: pd.Series | None,
    flagged: np.ndarray,
) -> Any:
    """Statistics in order, with some `labels` by position. An infinite one is an arrowhead."""
    ax = axes(ax, (8, 3.5))
    values, at = statistic.to_numpy(float), np.arange(len(statistic))
    lines = (
        pd.Series([], dtype=float) if thresholds is None else thresholds[np.isfinite(thresholds)]
    )
    top = 1.05 * np.max([1.0, *values[np.isfinite(values)], *lines])
    heights, endless = np.minimum(values, top), np.isposinf(values)
    if len(at) <= _STEMS_UP_TO:
        ax.vlines(at, 0, heights, color="0.8", linewidth=0.8)
    for which, colour in ((~flagged, "C0"), (flagged, "C3")):
        for own, marker in ((~endless, "o"), (endless, "^")):
            if (which & own).any():
                ax.plot(at[which & own], heights[which & own], marker, color=colour, markersize=3.5)
    for place, label in labels.items():
        ax.annotate(
            label, (place, heights[place]), (4, 1), textcoords="offset points", size="small"
        )
    for shade, (rank, value) in zip(np.linspace(0.0, 0.7, len(lines)), lines.items(), strict=True):
        ax.axhline(value, color=str(shade), linestyle="--", linewidth=0.8, label=f"rank {rank}")
    if len(lines):
        ax.legend(title="Threshold", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    name = ":".join(str(level) for level in statistic.index.names if level is not None)
    if name and len(at) <= _NAMED_TICKS_UP_TO:
        ax.set_xticks(at, map(str, statistic.index), rotation=90)
    ax.set_xlabel(
        name if name and len(at) <= _NAMED_TICKS_UP_TO else f"{name or 'row'}, by position"
    )
    ax.set_ylabel(statistic.name)
    return ax
