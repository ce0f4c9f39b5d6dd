"""The plots of a formula fit: those of its residuals, and the choice among all."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hetjax.api.plots import effects, fitted
from hetjax.api.plots.canvas import GUIDE, POINTS, axes, cloud, name_points, with_legend
from hetjax.api.plots.profile import profile
from hetjax.errors import InputError, check_choice

if TYPE_CHECKING:
    from hetjax.api.regression_fit import RegressionFit

_OTHERS: dict[str, Any] = {
    "fitted": fitted.along_column,
    "effects": effects.caterpillar,
    "shrinkage": effects.shrinkage,
    "profile": profile,
}
_WHOLE = ("qq", "histogram", "leverage")
KINDS = (*_WHOLE, "residuals", "scale", "log_squared", "added_variable", *_OTHERS)

_MOST_TICKS = 40
_MEAN_ROOT = 0.8222
"""That of the square root of a standard normal's absolute value."""


def _qq(ax: Any, residuals: np.ndarray, label: str | None) -> None:
    from scipy.special import betaincinv, ndtri

    count, rank = len(residuals), np.arange(1, len(residuals) + 1)
    expected = ndtri((rank - 0.5) / count)
    if not ax.lines:
        band = [ndtri(betaincinv(rank, count + 1 - rank, p)) for p in (0.025, 0.975)]
        ax.fill_between(expected, *band, color="0.92", linewidth=0)
        ax.axline((0, 0), slope=1, **GUIDE)
    ax.plot(expected, np.sort(residuals), label=label, **POINTS)
    ax.set(xlabel="Normal quantile", ylabel="Quantile residual")


def _histogram(ax: Any, residuals: np.ndarray, label: str | None) -> None:
    from scipy.special import ndtr

    bins = int(np.clip(np.sqrt(len(residuals)), 4, 20))
    edges = np.linspace(0, 1, bins + 1)
    ax.hist(ndtr(residuals), edges, density=True, alpha=0.55, edgecolor="white", label=label)
    ax.axhline(1, **GUIDE)
    ax.set(xlabel="Probability transform", ylabel="Density", xlim=(0, 1))


def _with_line(ax: Any, columns: pd.DataFrame, y: np.ndarray, label: str | None) -> str:
    """Points and their least squares line. Returns the name of what they are plotted against:
    the one column, or else the combination of them that fits best."""
    usable = np.isfinite(y) & columns.notna().all(axis=1).to_numpy()
    design, y = columns.to_numpy()[usable], y[usable]
    slopes = np.linalg.lstsq(design - design.mean(axis=0), y)[0]
    x, slope = (design[:, 0], slopes[0]) if len(slopes) == 1 else (design @ slopes, 1.0)
    (points,), ends = ax.plot(x, y, label=label, **POINTS), np.array([x.min(), x.max()])
    ax.plot(ends, y.mean() + slope * (ends - x.mean()), color=points.get_color(), linewidth=1)
    return "" if len(slopes) == 1 else ", as its best-fitting combination"


def _trend(ax: Any, x: np.ndarray, y: np.ndarray, colour: Any) -> None:
    """A kernel average, over ranks so that it rests on as many points everywhere."""
    rank = pd.Series(x).rank(pct=True).to_numpy()
    at = np.unique(np.quantile(x, np.linspace(0, 1, 41), method="nearest"))
    width = max(0.5 * len(x) ** -0.3, 0.02)
    means = [
        np.average(y, weights=np.exp(-(((rank - rank[x == a][0]) / width) ** 2) / 2)) for a in at
    ]
    ax.plot(at, means, color=colour, linewidth=1.5)


def _positions(fit: "RegressionFit", term: Any) -> tuple[np.ndarray, list[str] | None]:
    """A term's columns; or for a column of labels, each row's level and their names."""
    design = fit._model._design
    name = term[2:-1] if isinstance(term, str) and term.startswith("C(") else term
    if isinstance(name, str) and name in design.table.names:
        column = design.table.column(name)
        if name != term or (column.ndim == 1 and not pd.api.types.is_numeric_dtype(column)):
            codes, levels = design.groups(name)
            return codes[:, None], list(map(str, levels))
    return fit._columns(term).to_numpy(), None


def _against(ax: Any, fit: "RegressionFit", kind: str, term: Any, label: Any, seed: int) -> None:
    x, levels = (fit._rows.mean[:, None], None) if term is None else _positions(fit, term)
    if x.shape[1] != 1:
        raise InputError(
            f"A {kind!r} plot needs a factor, or a term with one column; {term!r} has {x.shape[1]}."
        )
    y = fit.residuals("quantile", seed=seed).to_numpy()[fit._model._design.rows.used]
    name, level = "Quantile residual", 0.0
    if kind == "scale":
        y, name, level = np.sqrt(np.abs(y)), "Root absolute quantile residual", _MEAN_ROOT
    usable = np.isfinite(x[:, 0] + y)
    if not usable.any():
        raise InputError("There is nothing to plot: no row has a finite mean and residual.")
    x, y = x[usable, 0], y[usable]
    if levels is None:
        _trend(ax, x, y, cloud(ax, x, y, label))
    else:
        colour = cloud(ax, x + 0.15 * np.sin(np.arange(len(x)) ** 2), y, label)
        means = pd.Series(y).groupby(x).mean()
        ax.hlines(means, means.index - 0.3, means.index + 0.3, color=colour, linewidth=1.5)
        if len(levels) <= _MOST_TICKS:
            ax.set_xticks(range(len(levels)), levels, rotation=90 * (len(levels) > 8))
    ax.axhline(level, **GUIDE)
    ax.set(xlabel=term or "Fitted mean", ylabel=name)


def _leverage(ax: Any, fit: Any, label: str | None) -> None:
    """With the names of the three rows whose deletion would move their own fit most."""
    leverage, residuals = fit.leverage(), fit.residuals("studentized")
    cloud(ax, leverage, residuals, label)
    with np.errstate(all="ignore"):
        influence = pd.Series((residuals**2 * leverage / (1 - leverage)).to_numpy())
    rows = influence.dropna().nlargest(3).index
    name_points(ax, leverage.index[rows], leverage.iloc[rows], residuals.iloc[rows])
    for height in (-2, 0, 2):
        ax.axhline(height, **GUIDE)
    ax.set(xlabel="Leverage", ylabel="Studentized residual")
    ax.margins(x=0.1)


def draw(fit: "RegressionFit", kind: str, term: Any, ax: Any, label: str | None, seed: int) -> Any:
    """As `Fit.plot`."""
    if check_choice("kind", kind, KINDS) in _WHOLE and term is not None:
        raise InputError(f"A {kind!r} plot takes no term.")
    if kind in _OTHERS:
        ax = _OTHERS[kind](ax, fit, term, label)
    elif kind == "leverage":
        if not fit._model._gaussian:
            raise InputError("Leverage needs the normal family, in a linear model.")
        _leverage(ax := axes(ax), fit, label)
    elif kind in _WHOLE:
        residuals = fit.residuals("quantile", seed=seed).dropna().to_numpy()
        (_qq if kind == "qq" else _histogram)(ax := axes(ax), residuals, label)
    elif kind in ("residuals", "scale"):
        _against(ax := axes(ax), fit, kind, term, label, seed)
    elif kind == "log_squared":
        columns = pd.DataFrame(fit._rows.mean) if term is None else fit._columns(term)
        residuals = fit._log_squared()
        how = _with_line(ax := axes(ax), columns, residuals, label)
        ax.set(xlabel=f"{term or 'Fitted mean'}{how}", ylabel="Adjusted log squared residual")
    elif term is None:
        raise InputError(f'This plot needs a term, as in fit.plot("{kind}", "x").')
    else:
        parts = fit.added_variable(term)
        how = _with_line(ax := axes(ax), parts.iloc[:, :-1], parts.iloc[:, -1].to_numpy(), label)
        ax.set(xlabel=f"{term} | scale{how}", ylabel="Adjusted log squared residual | scale")
    return with_legend(ax, label)
