"""The plots of a formula fit's residuals, leverage and scale model, and the choice among all."""

from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.model.definition import result_of
from hetjax.api.plots import curves, dependence, downweighted, effects, fitted, rootogram, smooths
from hetjax.api.plots.canvas import BAND, GUIDE, POINTS, axes, cloud, name_points, with_legend
from hetjax.api.plots.results import profile_plot
from hetjax.errors import InputError, check_choice, check_whole
from hetjax.inference.residuals.envelopes import Checks

_MOST_TICKS, _MOST_STEPS = 40, 1000
_MEAN_ROOT = 0.8222
"""The mean of the square root of a standard normal's absolute value."""


def _interaction(ax: Any, fit: Any, term: Any, label: str | None) -> Any:
    if term is None:
        raise InputError('This plot needs a term, as in fit.plot("interaction", "dose:arm").')
    return fit.means(term, on="response").plot(ax=ax)


_OTHERS: dict[str, Any] = {
    "interaction": _interaction,
    "curves": curves.by_subject,
    "fitted": fitted.along_column,
    "centiles": fitted.centiles,
    "smooths": smooths.draw,
    "effects": effects.caterpillar,
    "shrinkage": effects.shrinkage,
    "profile": profile_plot,
}
_IN_SERIES = ("acf", "variogram")
_WITHOUT_TERM = ("qq", "histogram", "leverage", "rootogram")
KINDS = (
    *_WITHOUT_TERM,
    "residuals",
    "scale",
    "log_squared",
    "added_variable",
    *_OTHERS,
    *_IN_SERIES,
)


def _checks(fit: Any, seed: int) -> tuple[Checks, np.ndarray, np.ndarray]:
    """The residuals; the rows that can show whether the model fits; and the down-weighted ones."""
    result, model = result_of(fit), result_of(fit).definition
    if model.layout is not None:
        result.equations  # noqa: B018  (refuses a fit that has none)
    checks = Checks.of(result.fitted, result.rows, model.gaussian, check_whole("seed", seed, 0))
    marked = downweighted.rows(fit)
    if marked.any() and model.gaussian:
        checks.values[marked] = downweighted.scaled_residuals(fit)[marked]
    return checks, ~np.isnan(checks.values) & ~marked, marked


def _qq(ax: Any, fit: Any, label: str | None, seed: int) -> None:
    """The residuals in order, against normal quantiles."""
    from scipy.special import ndtri

    checks, kept, marked = _checks(fit, seed)
    expected = ndtri((np.arange(kept.sum()) + 0.5) / kept.sum())
    if not ax.lines:
        steps = np.linspace(expected[0], expected[-1], _MOST_STEPS)
        at = np.unique(np.searchsorted(expected, steps))
        ax.fill_between(expected[at], *checks.band(lambda r: np.sort(r, axis=0)[at], kept), **BAND)
        ax.axline((0, 0), slope=1, **GUIDE)
    (points,) = ax.plot(expected, np.sort(checks.values[kept]), label=label, **POINTS)
    among_all = ndtri((pd.Series(checks.values).rank().to_numpy() - 0.5) / (kept | marked).sum())
    downweighted.mark(ax, fit, among_all, checks.values, points.get_color())
    ax.set(xlabel="Normal quantile", ylabel=checks.name.capitalize())


def _histogram(ax: Any, fit: Any, label: str | None, seed: int) -> None:
    """The residuals' normal probabilities, which should be uniform."""
    from scipy.special import ndtr, ndtri

    checks, kept, _ = _checks(fit, seed)
    bins = int(np.clip(np.sqrt(kept.sum()), 4, 20))
    edges, transformed = np.linspace(0, 1, bins + 1), ndtr(checks.values)

    def heights(residuals: np.ndarray) -> np.ndarray:
        return np.diff([np.mean(residuals < edge, axis=0) for edge in ndtri(edges)], axis=0) * bins

    style = {"density": True, "alpha": 0.55, "edgecolor": "white"}
    bars = ax.hist(transformed[kept], edges, label=label, **style)[2]
    if not ax.lines:
        ax.fill_between(np.repeat(edges, 2)[1:-1], *checks.band(heights, kept).repeat(2, 1), **BAND)
    ax.axhline(1, **GUIDE)
    downweighted.mark(ax, fit, transformed, np.zeros(len(kept)), bars[0].get_facecolor()[:3])
    ax.set(xlabel="Probability transform", ylabel="Density", xlim=(0, 1))


def _averages(x: np.ndarray, by_level: bool) -> tuple[np.ndarray, Any]:
    """Some values of `x`, and a function from columns to their averages there: within a level, or
    by a kernel over ranks, so that each rests on as many points."""
    from scipy.sparse import csr_array

    if by_level:
        at, cell = np.unique(x, return_inverse=True)
    else:
        rank = pd.Series(x).rank(pct=True).to_numpy()
        at = np.unique(np.quantile(x, np.linspace(0, 1, 41), method="nearest"))
        steps, cell = np.unique(np.round(rank * _MOST_STEPS), return_inverse=True)
        apart = np.subtract.outer([rank[x == a][0] for a in at], steps / _MOST_STEPS)
        kernel = np.exp(-((apart / max(0.5 * len(x) ** -0.3, 0.02)) ** 2) / 2)
    member = csr_array((np.ones(len(x)), (cell, np.arange(len(x)))))

    def total(columns: np.ndarray) -> np.ndarray:
        return np.asarray(member @ columns if by_level else kernel @ (member @ columns))

    return at, lambda columns: total(columns) / total(np.ones((len(x), 1)))


def _positions(fit: Any, term: Any) -> tuple[np.ndarray, list[str] | None]:
    """A term's columns; or for a column of labels, each row's level and their names."""
    design = result_of(fit).design
    name = term[2:-1] if isinstance(term, str) and term.startswith("C(") else term
    if isinstance(name, str) and name in design.table.names:
        column = design.table.column(name)
        if name != term or (column.ndim == 1 and not pd.api.types.is_numeric_dtype(column)):
            codes, levels = design.groups(name)
            return codes[:, None], list(map(str, levels))
    return result_of(fit).columns(term).to_numpy(), None


def _against(ax: Any, fit: Any, kind: str, term: Any, label: Any, seed: int) -> None:
    """The "residuals", or their "scale", against a term or the fitted mean."""
    (checks, kept, _), first = _checks(fit, seed), not ax.lines
    columns, levels = (checks.mean[:, None], None) if term is None else _positions(fit, term)
    if columns.shape[1] != 1:
        raise InputError(
            f"A {kind!r} plot needs a factor, or a term with one column; {term!r} has "
            f"{columns.shape[1]}."
        )

    def shown(residuals: np.ndarray) -> np.ndarray:
        return np.sqrt(np.abs(residuals)) if kind == "scale" else residuals

    x, y = columns[:, 0], shown(checks.values)
    if not (kept := kept & np.isfinite(x + y)).any():
        raise InputError("There is nothing to plot: no row has a finite mean and residual.")
    jitter = 0.0 if levels is None else 0.15 * np.sin(np.arange(kept.sum()) ** 2)
    colour = cloud(ax, x[kept] + jitter, y[kept], label)
    at, average = _averages(x[kept], levels is not None)
    means = average(y[kept, None])[:, 0]
    if levels is None:
        ax.plot(at, means, color=colour, linewidth=1.5)
    else:
        ax.hlines(means, at - 0.3, at + 0.3, color=colour, linewidth=1.5)
        if len(levels) <= _MOST_TICKS:
            ax.set_xticks(range(len(levels)), levels, rotation=90 * (len(levels) > 8))
    if first:
        band = checks.band(lambda residuals: average(shown(residuals)), kept, term is None)
        if levels is not None:
            at, band = np.add.outer(at, [-0.5, 0.5]).ravel(), band.repeat(2, axis=1)
        ax.fill_between(at, *band, **BAND)
    ax.axhline(_MEAN_ROOT if kind == "scale" else 0.0, **GUIDE)
    downweighted.mark(ax, fit, x, y, colour)
    name = f"Root absolute {checks.name}" if kind == "scale" else checks.name.capitalize()
    ax.set(xlabel=term or "Fitted mean", ylabel=name)


def _log_squared(ax: Any, fit: Any, term: Any, label: str | None, added: bool) -> Any:
    """Log squared residuals and their least squares line: against a term or the fitted mean, or as
    an `added` variable plot. Several columns count as the combination of them that fits best."""
    result, given = result_of(fit), " | scale" if added else ""
    if added:
        parts = fit.added_variable(term)
        columns, y = parts.iloc[:, :-1], parts.iloc[:, -1].to_numpy()
    else:
        columns = pd.DataFrame(result.rows.mean) if term is None else result.columns(term)
        y = result.log_squared()
    usable = np.isfinite(y) & columns.notna().all(axis=1).to_numpy()
    design, y = columns.to_numpy()[usable], y[usable]
    slopes = np.linalg.lstsq(design - design.mean(axis=0), y)[0]
    x, slope = (design[:, 0], slopes[0]) if len(slopes) == 1 else (design @ slopes, 1.0)
    ax = axes(ax)
    (points,), ends = ax.plot(x, y, label=label, **POINTS), np.array([x.min(), x.max()])
    ax.plot(ends, y.mean() + slope * (ends - x.mean()), color=points.get_color(), linewidth=1)
    how = "" if len(slopes) == 1 else ", as its best-fitting combination"
    ax.set_xlabel(f"{term or 'Fitted mean'}{given}{how}")
    ax.set_ylabel(f"Adjusted log squared residual{given}")
    return ax


def _leverage(ax: Any, fit: Any, label: str | None) -> None:
    """Studentized residuals against leverage, with the three most influential rows named."""
    used, marked = result_of(fit).design.rows.used, downweighted.rows(fit)
    leverage, sizes = fit.leverage().iloc[used], fit.residuals("studentized").iloc[used]
    colour = cloud(ax, leverage[~marked], sizes[~marked], label)
    with np.errstate(all="ignore"):
        influence = pd.Series((sizes**2 * leverage / (1 - leverage)).to_numpy())
    rows = influence[~marked].dropna().nlargest(3).index
    name_points(ax, leverage.index[rows], leverage.iloc[rows], sizes.iloc[rows])
    downweighted.mark(ax, fit, leverage, downweighted.scaled_residuals(fit), colour)
    for height in (-2, 0, 2):
        ax.axhline(height, **GUIDE)
    ax.set(xlabel="Leverage", ylabel="Studentized residual")
    ax.margins(x=0.1)


def draw(fit: Any, kind: str, term: Any, ax: Any, label: str | None, seed: int) -> Any:
    """Draw the `kind` of plot that a formula fit's `plot` asks for, and return the axes."""
    if check_choice("kind", kind, KINDS) in _WITHOUT_TERM and term is not None:
        raise InputError(f"A {kind!r} plot takes no term.")
    if kind == "added_variable" and term is None:
        raise InputError(f'This plot needs a term, as in fit.plot("{kind}", "x").')
    if kind == "leverage" and not result_of(fit).definition.gaussian:
        raise InputError("Leverage needs the normal family, in a linear model.")
    if kind in _OTHERS:
        ax = _OTHERS[kind](ax, fit, term, label)
    elif kind in _IN_SERIES:
        dependence.draw(ax := axes(ax), fit, kind, term, label, *_checks(fit, seed)[:2])
    elif kind == "leverage":
        _leverage(ax := axes(ax), fit, label)
    elif kind == "rootogram":
        rootogram.draw(ax := axes(ax), fit, label, seed)
    elif kind in ("qq", "histogram"):
        (_qq if kind == "qq" else _histogram)(ax := axes(ax), fit, label, seed)
    elif kind in ("residuals", "scale"):
        _against(ax := axes(ax), fit, kind, term, label, seed)
    else:
        ax = _log_squared(ax, fit, term, label, kind == "added_variable")
    return ax if isinstance(ax, np.ndarray) else with_legend(ax, label)
