"""Plots of profiles, scans, studies and chains."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.model.definition import result_of
from hetjax.api.plots.canvas import GUIDE, NAMED_TICKS_UP_TO, axes, name_points, with_legend
from hetjax.errors import InputError, listing
from hetjax.inference.intervals.derived import quantities
from hetjax.inference.intervals.surface import surface

_LEVELS = np.array([0.5, 0.8, 0.95])
_STEMS_UP_TO = 500


def profile_plot(ax: Any, fit: Any, names: Any, label: str | None) -> Any:
    """The likelihood-ratio statistic, as a curve with its 95% line or as contours."""
    from scipy.special import chdtri

    if names is None:
        first = result_of(fit).definition.names.paths[0]
        raise InputError(f'This plot needs a term, as in fit.plot("profile", "{first}").')
    wanted = quantities(result_of(fit).fitted.problem, names)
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
    lines = pd.Series(thresholds, dtype=float)
    lines = lines[np.isfinite(lines)]
    top = 1.05 * np.max([1.0, *values[np.isfinite(values)], *lines])
    heights, endless = np.minimum(values, top), np.isposinf(values)
    if len(at) <= _STEMS_UP_TO:
        ax.vlines(at, 0, heights, color="0.8", linewidth=0.8)
    for which, colour in ((~flagged, "C0"), (flagged, "C3")):
        for own, marker in ((~endless, "o"), (endless, "^")):
            if (which & own).any():
                ax.plot(at[which & own], heights[which & own], marker, color=colour, markersize=3.5)
    name_points(ax, labels.values(), labels, heights[list(labels)])
    for shade, (rank, value) in zip(np.linspace(0.0, 0.7, len(lines)), lines.items(), strict=True):
        ax.axhline(value, color=str(shade), linestyle="--", linewidth=0.8, label=f"rank {rank}")
    if len(lines):
        ax.legend(title="Threshold", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    name = ":".join(str(level) for level in statistic.index.names if level is not None)
    if name and len(at) <= NAMED_TICKS_UP_TO:
        ax.set_xticks(at, map(str, statistic.index), rotation=90)
    else:
        name = f"{name or 'row'}, by position"
    ax.set(xlabel=name, ylabel=statistic.name)
    return ax


def _placing(ax: Any, settings: list[Any]) -> Callable[[list[Any], float], np.ndarray]:
    """Lay out a horizontal axis: numbers to scale, or to log scale if they span over a decade, and
    anything else evenly. Returns where settings stand, when moved by a share of the mean gap."""
    numbers = (type(each) in (int, float) and np.isfinite(each) for each in settings)
    numeric = len(settings) > 1 and all(numbers)
    places = np.array(settings if numeric else range(len(settings)), float)
    log = numeric and 0 < 10 * places.min() < places.max()
    gap = np.ptp(np.log(places) if log else places) / max(len(places) - 1, 1) or 1.0

    def moved(at: Any, share: float) -> Any:
        return at * np.exp(share * gap) if log else at + share * gap

    ax.set_xscale("log" if log else "linear")
    if not numeric or len(settings) <= 12:
        ax.set_xticks(places, [f"{s:g}" if type(s) is float else str(s) for s in settings])
        ax.minorticks_off()
    ax.set_xlim(moved(places.min(), -0.4), moved(places.max(), 0.4))
    return lambda chosen, share: moved(places[list(map(settings.index, chosen))], share)


def measure_plot(ax: Any, values: pd.Series, reach: pd.Series, x: str, target: float | None) -> Any:
    """`values` against one level of their index, with a line for each setting of the others.

    Colours stand for estimators, and markers for the rest.
    """
    ax, names = axes(ax, (7, 4)), list(values.index.names)
    index = values.index if len(names) > 1 else pd.MultiIndex.from_arrays([values.index])
    levels = [[*level.tolist(), None] for level in index.levels]  # the code of None is -1
    keys = [
        {name: level[code] for name, level, code in zip(names, levels, codes, strict=True)}
        for codes in zip(*index.codes, strict=True)
    ]
    settings = {name: list(dict.fromkeys(key[name] for key in keys)) for name in names}
    others = [name for name in names if name not in (x, "estimator") and len(settings[name]) > 1]
    lines: dict[tuple[str, str], list[int]] = {}
    for row, key in enumerate(keys):
        rest = ", ".join(f"{name} = {key[name]}" for name in others)
        lines.setdefault(("" if x == "estimator" else key.get("estimator", ""), rest), []).append(
            row
        )
    colours, markers = (list(dict.fromkeys(labels)) for labels in zip(*lines, strict=True))
    step, place = min(0.04, 0.4 / len(lines)), _placing(ax, settings[x])
    for number, ((estimator, rest), rows) in enumerate(lines.items()):
        at = place([keys[row][x] for row in rows], step * (number - (len(lines) - 1) / 2))
        rows, at = [rows[i] for i in np.argsort(at)], np.sort(at)
        style = markers.index(rest)
        heights, bars = (np.where(np.isfinite(a), a, np.nan)[rows] for a in (values, reach))
        ax.errorbar(
            at,
            heights,
            bars,
            color=f"C{colours.index(estimator) if len(colours) > 1 else style}",
            marker="os^vD<>"[style % 7],
            linestyle="" if x == "estimator" else ("-", "--", ":", "-.")[style % 4],
            linewidth=1,
            markersize=4,
            label=", ".join(filter(None, (estimator, rest))),
        )
    if target is not None:
        ax.axhline(target, color="0.6", linewidth=0.8, zorder=0)
    if len(lines) > 1:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    ax.set_xlabel(x)
    return ax


def traces(ax: Any, draws: dict[str, np.ndarray], diverged: np.ndarray) -> Any:
    """A panel for each quantity, with a line for each chain and a tick under each divergence."""
    ax = axes(ax, (8, 0.6 + 1.1 * len(draws)), len(draws))
    panels = np.ravel(np.array(ax, object))
    if len(panels) != len(draws):
        raise InputError(f"ax must hold {len(draws)} axes, one for each of {listing(draws)}.")
    for panel, (name, chains) in zip(panels, draws.items(), strict=True):
        panel.plot(chains.T, linewidth=0.5, alpha=0.7)
        if len(at := np.nonzero(diverged)[1]):
            panel.plot(at, 0 * at + 0.04, "k|", transform=panel.get_xaxis_transform())
        panel.set_title(name, loc="left", size="medium", pad=3)
        panel.margins(x=0)
    panels[-1].set_xlabel("draw")
    return ax
