"""Plots of marginal means and of their comparisons."""

from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.plots.canvas import GUIDE, axes
from hetjax.errors import InputError
from hetjax.inference.means.families import level_text

_BARS_UP_TO, _NAMED_UP_TO = 12, 80
_MARKERS = "osD^vP<>"


def _texts(frame: pd.DataFrame) -> list[str]:
    return [", ".join(map(level_text, row)) for row in frame.itertuples(index=False, name=None)]


def interaction(ax: Any, table: pd.DataFrame, cells: pd.DataFrame, label: str) -> Any:
    """Estimates along the first column of the `cells`. Many numbers there give curves with bands,
    and anything else points with bars, set a little apart."""
    if not cells.shape[1]:
        raise InputError("There is only one mean. Name a column to plot along.")
    ax, first, others = axes(ax), cells.iloc[:, 0], cells.iloc[:, 1:]
    codes, levels = pd.factorize(first)
    numbers = first.dtype.kind in "iuf"
    x = first.to_numpy(float) if numbers else codes.astype(float)
    lines, names = pd.factorize(np.array(_texts(others) if others.size else [""] * len(x)))
    gap = np.diff(np.unique(x)).min() if len(levels) > 1 else 1.0
    smooth = numbers and len(levels) > _BARS_UP_TO
    for j, name in enumerate(names):
        own = np.flatnonzero(lines == j)[np.argsort(x[lines == j])]
        centre, *ends = table.iloc[own][["estimate", "lower", "upper"]].to_numpy().T
        at = x[own] + (not smooth) * gap * min(0.09, 0.5 / len(names)) * (j - (len(names) - 1) / 2)
        style = {} if smooth else {"marker": _MARKERS[j % len(_MARKERS)], "markersize": 5}
        joined = "-" if numbers or len(names) > 1 else "none"
        colour = ax.plot(at, centre, label=name, linestyle=joined, lw=1.2, **style)[0].get_color()
        if smooth:
            ax.fill_between(at, *ends, color=colour, alpha=0.15, linewidth=0)
        else:
            bars = np.column_stack([*ends, np.nan * at]).ravel()  # as a line, which legends avoid
            ax.plot(at.repeat(3), bars, color=colour, linewidth=1.2)
    if not smooth:
        texts = list(map(level_text, levels))
        crowded = sum(map(len, texts)) + 2 * len(texts) > 55
        turned = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        ax.set_xticks(x[np.unique(codes, return_index=True)[1]], texts, **turned)
        ax.set_xlim(x.min() - gap / 2, x.max() + gap / 2)
    if len(names) > 1:
        ax.legend(title=", ".join(others.columns), frameon=False)
    ax.set(xlabel=first.name, ylabel=label)
    return ax


def comparisons(ax: Any, table: pd.DataFrame, labels: pd.DataFrame, null: float, name: str) -> Any:
    """Intervals from the top down, about their `null` value. Those that exclude it are filled."""
    from matplotlib import ticker

    count = len(table)
    ax = axes(ax, (6, 1.2 + 0.25 * min(count, _NAMED_UP_TO)))
    centre, lower, upper = table[["estimate", "lower", "upper"]].to_numpy(float).T
    places, apart = np.arange(count), (lower > null) | (upper < null)
    ax.hlines(places, lower, upper, "C0", linewidth=1.2)
    for which, face in ((apart, "C0"), (~apart, "white")):
        ax.plot(centre[which], places[which], "o", color="C0", markerfacecolor=face, markersize=5)
    for place in places[np.isnan(centre)]:
        ax.annotate(" not estimable", (null, place), size="small", color="0.4", va="center")
    ax.axvline(null, **GUIDE)
    groups = _texts(labels.iloc[:, 1:]) if labels.shape[1] > 1 else [""] * count
    if labels.shape[1] == 2 and labels.dtypes.iloc[1].kind in "biuf":
        groups = [f"{labels.columns[1]} {group}" for group in groups]
    for place in (j for j in places[1:] if groups[j] != groups[j - 1]):
        ax.axhline(place - 0.5, color="0.85", linewidth=0.8)
    if count <= _NAMED_UP_TO:
        texts = zip(groups, _texts(labels.iloc[:, :1]), strict=True)
        ax.set_yticks(places, [f"{g}:  {text}" if g else text for g, text in texts], size="small")
    if null:
        ax.set_xscale("log")
        low, high = ax.get_xlim()
        steps = (1, 2, 5) if high < 1000 * low else (1,)
        ticks = ticker.MaxNLocator(6) if high < 5 * low else ticker.LogLocator(subs=steps)
        ax.xaxis.set(major_locator=ticks, minor_locator=ticker.NullLocator())
        ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlabel=name, ylim=(count - 0.5, -0.5))
    return ax
