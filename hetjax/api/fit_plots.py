"""The plots of `Fit.plot`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hetjax.api.plots import axes
from hetjax.errors import InputError, check_choice
from hetjax.inference.derived import quantities
from hetjax.inference.surface import surface

if TYPE_CHECKING:
    from hetjax.api.regression_fit import RegressionFit

KINDS = ("qq", "histogram", "log_squared", "added_variable", "profile")
_LEVELS = (0.5, 0.8, 0.95)
_GUIDE = {"color": "0.5", "linewidth": 0.8, "linestyle": "--", "zorder": 1}
_POINTS = {"marker": "o", "markersize": 3.5, "linestyle": "none"}


def _qq(ax: Any, residuals: np.ndarray, label: str | None) -> None:
    from scipy.special import betaincinv, ndtri

    count, rank = len(residuals), np.arange(1, len(residuals) + 1)
    expected = ndtri((rank - 0.5) / count)
    if not ax.lines:
        band = [ndtri(betaincinv(rank, count + 1 - rank, p)) for p in (0.025, 0.975)]
        ax.fill_between(expected, *band, color="0.92", linewidth=0)
        ax.axline((0, 0), slope=1, **_GUIDE)
    ax.plot(expected, np.sort(residuals), label=label, **_POINTS)
    ax.set(xlabel="Normal quantile", ylabel="Quantile residual")


def _histogram(ax: Any, residuals: np.ndarray, label: str | None) -> None:
    from scipy.special import ndtr

    bins = int(np.clip(np.sqrt(len(residuals)), 4, 20))
    edges = np.linspace(0, 1, bins + 1)
    ax.hist(ndtr(residuals), edges, density=True, alpha=0.55, edgecolor="white", label=label)
    ax.axhline(1, **_GUIDE)
    ax.set(xlabel="Probability transform", ylabel="Density", xlim=(0, 1))


def _with_line(ax: Any, columns: pd.DataFrame, y: np.ndarray, label: str | None) -> str:
    """Points and their least squares line. Returns the name of what they are plotted against:
    the one column, or else the combination of them that fits best."""
    usable = np.isfinite(y) & columns.notna().all(axis=1).to_numpy()
    design, y = columns.to_numpy()[usable], y[usable]
    slopes = np.linalg.lstsq(design - design.mean(axis=0), y)[0]
    x, slope = (design[:, 0], slopes[0]) if len(slopes) == 1 else (design @ slopes, 1.0)
    (points,), ends = ax.plot(x, y, label=label, **_POINTS), np.array([x.min(), x.max()])
    ax.plot(ends, y.mean() + slope * (ends - x.mean()), color=points.get_color(), linewidth=1)
    return "" if len(slopes) == 1 else ", as its best-fitting combination"


def _profile(ax: Any, fit: "RegressionFit", names: Any, label: str | None) -> None:
    from scipy.special import chdtri

    wanted = quantities(fit._fitted, names)
    if len(wanted) != 2:
        table = fit.profile(names)
        ax.plot(table["value"], table["statistic"], label=label)
        ax.axhline(chdtri(1, 0.05), **_GUIDE)
        ax.set(xlabel=wanted[0].path, ylabel="Likelihood-ratio statistic")
        return
    table, levels = surface(fit._fitted, wanted, (None, None), along_ridge=True), np.array(_LEVELS)
    first, second = table.columns[:2]
    table = table[np.isfinite(table[[first, second]]).all(axis=1)]
    grid = table[[first, second, "statistic"]].to_numpy().T.reshape(3, table[first].nunique(), -1)
    (peak,) = ax.plot(*table.loc[table["statistic"].idxmin(), [first, second]], "+", label=label)
    lines = ax.contour(*grid, chdtri(2, 1 - levels), colors=peak.get_color())
    ax.clabel(lines, fmt={at: f"{p:.0%}" for at, p in zip(lines.levels, levels, strict=True)})
    ax.set(xlabel=first, ylabel=second)


def draw(fit: "RegressionFit", kind: str, term: Any, ax: Any, label: str | None, seed: int) -> Any:
    """As `Fit.plot`."""
    check_choice("kind", kind, KINDS)
    if kind in ("qq", "histogram"):
        if term is not None:
            raise InputError(f"A {kind!r} plot takes no term.")
        residuals = fit.residuals("quantile", seed=seed).dropna().to_numpy()
        (_qq if kind == "qq" else _histogram)(ax := axes(ax), residuals, label)
    elif kind == "log_squared":
        columns = pd.DataFrame(fit._rows.mean) if term is None else fit._columns(term)
        residuals = fit._log_squared()
        how = _with_line(ax := axes(ax), columns, residuals, label)
        ax.set(xlabel=f"{term or 'Fitted mean'}{how}", ylabel="Adjusted log squared residual")
    elif term is None:
        raise InputError(f'This plot needs a term, as in fit.plot("{kind}", "x").')
    elif kind == "added_variable":
        parts = fit.added_variable(term)
        how = _with_line(ax := axes(ax), parts.iloc[:, :-1], parts.iloc[:, -1].to_numpy(), label)
        ax.set(xlabel=f"{term} | scale{how}", ylabel="Adjusted log squared residual | scale")
    else:
        _profile(ax := axes(ax), fit, term, label)
    if label is not None:
        ax.legend(frameon=False)
    return ax
