"""The hanging rootogram of a count model (Kleiber and Zeileis, 2016)."""

from typing import Any

import numpy as np

from hetjax.api.fits.simulated_checks import response_and_draws
from hetjax.api.model.definition import result_of
from hetjax.api.plots.canvas import BAND, GUIDE
from hetjax.errors import InputError

_REPLICATES, _MOST_BARS = 500, 40


def draw(ax: Any, fit: Any, label: str | None, seed: int) -> None:
    """Root observed frequencies hang from the expected ones, and should end in the band."""
    from matplotlib.ticker import MaxNLocator

    y, draws = response_and_draws(fit, _REPLICATES, seed)
    if (y % 1 != 0).any() or (draws % 1 != 0).any() or y.min() < 0:
        raise InputError("A rootogram is for counts.")
    last = np.quantile(y, 0.99, method="higher")
    width = max(np.ceil((last + 1) / _MOST_BARS), 1)
    edges = np.arange(0, last + width + 1, width) - 0.5
    counts = np.array([np.histogram(each, edges)[0] for each in (y, *draws)])
    observed, expected, at = (
        counts[0] ** 0.5,
        counts[1:].mean(axis=0) ** 0.5,
        edges[:-1] + width / 2,
    )
    if not ax.lines:
        band = expected - np.quantile(counts[1:] ** 0.5, [0.025, 0.975], axis=0)
        ax.fill_between(edges.repeat(2)[1:-1], *band.repeat(2, axis=1), **BAND)
    (line,) = ax.plot(at, expected, marker="o", markersize=3, label=label)
    ax.bar(at, observed, 0.8 * width, expected - observed, color=line.get_color(), alpha=0.35)
    ax.axhline(0, **GUIDE)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=str(result_of(fit).design.location.response), ylabel="Root frequency")
