"""The plots of a formula fit: those for leverage and a scale model, and the choice among all."""

from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.model.definition import result_of
from hetjax.api.plots import downweighted, effects, fitted, residuals
from hetjax.api.plots.canvas import GUIDE, POINTS, axes, cloud, name_points, with_legend
from hetjax.api.plots.profile import profile
from hetjax.errors import InputError, check_choice

_OTHERS: dict[str, Any] = {
    "fitted": fitted.along_column,
    "effects": effects.caterpillar,
    "shrinkage": effects.shrinkage,
    "profile": profile,
}
_WHOLE = ("qq", "histogram", "leverage")
KINDS = (*_WHOLE, "residuals", "scale", "log_squared", "added_variable", *_OTHERS)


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
    if check_choice("kind", kind, KINDS) in _WHOLE and term is not None:
        raise InputError(f"A {kind!r} plot takes no term.")
    if kind in _OTHERS:
        ax = _OTHERS[kind](ax, fit, term, label)
    elif kind == "leverage":
        if not result_of(fit).definition.gaussian:
            raise InputError("Leverage needs the normal family, in a linear model.")
        _leverage(ax := axes(ax), fit, label)
    elif kind in _WHOLE:
        (residuals.qq if kind == "qq" else residuals.histogram)(ax := axes(ax), fit, label, seed)
    elif kind in ("residuals", "scale"):
        residuals.against(ax := axes(ax), fit, kind, term, label, seed)
    elif kind == "log_squared":
        result = result_of(fit)
        columns = pd.DataFrame(result.rows.mean) if term is None else result.columns(term)
        squares = result.log_squared()
        how = _with_line(ax := axes(ax), columns, squares, label)
        ax.set(xlabel=f"{term or 'Fitted mean'}{how}", ylabel="Adjusted log squared residual")
    elif term is None:
        raise InputError(f'This plot needs a term, as in fit.plot("{kind}", "x").')
    else:
        parts = fit.added_variable(term)
        how = _with_line(ax := axes(ax), parts.iloc[:, :-1], parts.iloc[:, -1].to_numpy(), label)
        ax.set(xlabel=f"{term} | scale{how}", ylabel="Adjusted log squared residual | scale")
    return with_legend(ax, label)
