"""The autocorrelation and the variogram of a fit's residuals, with bands from the model."""

from typing import Any

import numpy as np

from hetjax.api.model.definition import result_of
from hetjax.api.plots.canvas import BAND, GUIDE
from hetjax.design import copies
from hetjax.design.build import Design
from hetjax.design.data import columns
from hetjax.design.data.times import in_days
from hetjax.errors import InputError
from hetjax.inference.residuals.envelopes import Checks

_MOST_LAGS, _BINS, _MOST_PAIRS = 30, 12, 100_000


def _places(design: Design, term: Any) -> tuple[np.ndarray, np.ndarray, str]:
    """Each row's series, its coordinates, and their name."""
    correlation: Any = design.dependence.correlation
    outermost = next(iter(copies.groupings(design).values()), np.zeros(len(design.rows.used), int))
    series = outermost if design.times is None else design.times.row_series
    if term is None and design.times is not None and correlation.axes:
        time = design.times.time[np.argsort(design.times.order)]
        return series, time.reshape(len(series), -1), ", ".join(dict(correlation.axes))
    names = [term] if isinstance(term, str) else term
    if not isinstance(names, list | tuple) or not names:
        raise InputError('Name the column of times, or list the coordinates: plot("acf", "day").')
    each = design.complete(names).items()
    values = [columns.numeric(name, in_days(own), design.rows.used) for name, own in each]
    return series, np.column_stack(values), ", ".join(names)


def _lagged(series: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
    """Pairs of rows, their lags, and the time that one lag is; None if times are uneven, and lags
    count rows."""
    order = np.lexsort((time, series))
    gaps = np.diff(time[order])[np.diff(series[order]) == 0]
    step = gaps[gaps > 0].min(initial=np.inf)
    even = gaps.all() and np.allclose(gaps / step, np.round(gaps / step), atol=1e-6)
    place = np.round(time[order] / step - time.min() / step) if even else np.arange(len(order))
    first = np.tile(np.arange(len(order)), _MOST_LAGS)
    second = first + np.repeat(np.arange(1, _MOST_LAGS + 1), len(order))
    first, second = first[second < len(order)], second[second < len(order)]
    lags = (place[second] - place[first]).astype(int)
    kept = (series[order[first]] == series[order[second]]) & (lags <= _MOST_LAGS)
    return order[first[kept]], order[second[kept]], lags[kept], step if even else None


def _pairs(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of rows of one series: all, or a fixed sample of them."""
    order, sizes = np.argsort(series, kind="stable"), np.bincount(series)
    later = np.cumsum(sizes)[series[order]] - np.arange(len(order)) - 1
    ends = np.cumsum(later)
    chosen = np.random.default_rng(0).choice(ends[-1], min(ends[-1], _MOST_PAIRS), replace=False)
    first = np.searchsorted(ends, chosen, "right")
    return order[first], order[first + ends[first] - chosen]


def draw(
    ax: Any, fit: Any, kind: str, term: Any, label: str | None, checks: Checks, kept: Any
) -> None:
    """Draw the "acf" or the "variogram" of the rows that are `kept`."""
    from scipy.sparse import csr_array

    series, places, name = _places(result_of(fit).design, term)
    series, places = np.unique(series[kept], return_inverse=True)[1], places[kept]
    if np.bincount(series).max() < 2:
        raise InputError("No two rows are in one series.")
    if kind == "acf":
        if places.shape[1] > 1:
            raise InputError(
                'An autocorrelation is along one column. Name one, or use "variogram".'
            )
        first, second, lags, step = _lagged(series, places[:, 0])
        at, bins = np.unique(lags * (step or 1), return_inverse=True)
        titles = {
            "xlabel": f"Lag in {name}" if step else "Lag in rows",
            "ylabel": "Autocorrelation",
        }
    else:
        first, second = _pairs(series)
        distance = np.linalg.norm(places[first] - places[second], axis=1)
        edges = np.quantile(distance, np.arange(1, _BINS) / _BINS, method="lower")
        bins = np.unique(np.searchsorted(edges, distance * (1 - 1e-9)), return_inverse=True)[1]
        at = np.bincount(bins, distance) / np.bincount(bins)
        titles = {"xlabel": f"Distance in {name}", "ylabel": "Semivariance"}
    means = csr_array((1 / np.bincount(bins)[bins], (bins, np.arange(len(bins)))))

    def curve(residuals: np.ndarray) -> np.ndarray:
        def one(r: np.ndarray) -> np.ndarray:
            pairs = r[first] * r[second] if kind == "acf" else (r[first] - r[second]) ** 2 / 2
            return np.asarray(means @ pairs / np.mean(r**2))

        return np.apply_along_axis(one, 0, residuals)

    if not ax.lines:
        ax.fill_between(at, *checks.band(curve, kept), **BAND)
        ax.axhline(float(kind == "variogram"), **GUIDE)
    ax.plot(at, curve(checks.values[kept]), marker="o", label=label)
    ax.set(**titles)
