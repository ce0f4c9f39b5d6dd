"""A fitted curve with its band: along a column, or through time."""

from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.model.definition import result_of
from hetjax.api.plots import downweighted
from hetjax.api.plots.canvas import axes, cloud
from hetjax.errors import InputError, suggestion

_GRID = 200
_CENTILES = (3, 10, 25, 50, 75, 90, 97)


def _is_number(column: Any) -> bool:
    return isinstance(column, pd.Series) and column.dtype.kind in "iuf"


def _usual(column: Any, count: int) -> Any:
    """`count` copies of a median, or of the commonest label."""
    if isinstance(column, pd.DataFrame):
        return np.tile(column.median().to_numpy(float), (count, 1))
    if _is_number(column):
        row = np.argsort(column.to_numpy(float))[len(column) // 2]
    else:
        codes = pd.factorize(column)[0]
        row = np.argmax(codes == np.bincount(codes).argmax())
    return column.iloc[np.full(count, row)].reset_index(drop=True)


def _along(fit: Any, name: Any) -> tuple[str, np.ndarray, np.ndarray, dict[str, Any], Any]:
    """A column's name, its values and a grid of them; new rows for the grid and then for those
    values, with the other columns at their usual values; and the usual offset."""
    design = result_of(fit).design
    formulas = [encoder.formula for encoder in design.encoders.values()]
    columns = design.complete(dict.fromkeys(c for formula in formulas for c in formula.columns))
    labels = {column for formula in formulas for column in formula.labels}
    numbers = [key for key, column in columns.items() if _is_number(column) and key not in labels]
    name = next(iter(numbers), None) if name is None else name
    if name not in numbers:
        hint = suggestion(name, numbers)
        raise InputError(f"This plot needs a numeric column of the model. {hint}")
    x = columns[name].to_numpy(float)
    grid, count = np.linspace(x.min(), x.max(), _GRID), _GRID + len(x)
    new = {key: _usual(column, count) for key, column in columns.items()}
    new[name] = np.append(grid, x)
    offset = float(np.median(design.given_offset())) if "offset" in design.sources else None
    return name, x, grid, new, offset


def centiles(ax: Any, fit: Any, name: Any, label: str | None) -> Any:
    """Quantiles of a new response along one column, over the data. With other columns, each point
    is where its own z-score lies on those curves."""
    (name, x, grid, new, offset), ax = _along(fit, name), axes(ax)
    model, random = result_of(fit).definition, "marginal"
    if "trials" in model.data or model.design.categories:
        raise InputError("Centiles need a numeric response, with no trials.")
    shares = np.array(_CENTILES) / 100
    table, y = fit.predict(new, random, quantiles=shares, offset=offset), model.data["y"]
    curves, response = table.iloc[:, -len(shares) :].to_numpy(), str(model.design.location.response)
    if len(new) > 1 or model.data.keys() & {"offset", "weights"}:
        from scipy.special import ndtr

        scores = fit.predict(None, random, z_score=True)["z_score"].to_numpy()[
            model.design.rows.used
        ]
        levels = np.linspace(-5, 5, 41)
        many = fit.predict(new, random, quantiles=ndtr(levels), offset=offset).iloc[
            _GRID:, -len(levels) :
        ]
        y = [np.interp(z, levels, row) for z, row in zip(scores, many.to_numpy(), strict=True)]
        response += ", adjusted"
    cloud(ax, x, y, None, "0.55")
    colour = ax.plot(grid, curves[:_GRID, len(shares) // 2], label=label)[0].get_color()
    for curve in curves[:_GRID].T:
        ax.plot(grid, curve, color=colour, linewidth=0.8)
    ax.set(xlabel=name, ylabel=response)
    ax.set_title(f"Centiles {', '.join(map(str, _CENTILES))}", size="medium")
    return ax


def along_column(ax: Any, fit: Any, name: Any, label: str | None) -> Any:
    """The mean along one column, with the others at their usual values and no random effects."""
    name, x, grid, new, offset = _along(fit, name)
    design, data = result_of(fit).design, result_of(fit).definition.data
    density, ax = result_of(fit).definition.specification.density, axes(ax)
    banded = density.is_location_scale
    table = fit.predict(new, "zero", None if banded else "confidence", offset=offset)
    response, curve = str(design.location.response), table[:_GRID]
    if banded:
        centre = "link" if density.built_in else "mean"  # a skew t's location is not its mean
        y = table[centre][_GRID:] + table["sigma"][_GRID:] * downweighted.scaled_residuals(fit)
        middle, sigma = curve[centre], curve["sigma"]
        bands = [(middle - k * sigma, middle + k * sigma) for k in (1, 2)]
        moved = len(new) > 1 or design.effects or data.keys() & {"offset", "weights"}
        response += ", adjusted" * bool(moved)
    else:
        y, middle = data["y"] / data.get("trials", 1), curve["mean"]
        bands = [(curve["lower"], curve["upper"])]
        response += " / trials" * ("trials" in data)
    colour = cloud(ax, x, y, None)
    ax.plot(grid, middle, color=colour, label=label)
    for band in bands:
        ax.fill_between(grid, *band, color=colour, alpha=0.13, linewidth=0)
    downweighted.mark(ax, fit, x, y, colour)
    ax.set(xlabel=name, ylabel=response)
    return ax


def through_time(ax: Any, fit: Any, label: str | None) -> Any:
    """The smoothed volatility and its 95% band, over the absolute returns."""
    table, ax = fit.smooth(), axes(ax, (8, 3.5))
    days = table.index.to_timestamp() if isinstance(table.index, pd.PeriodIndex) else table.index
    named = days.dtype.kind in "iufM"
    days = days if named else np.arange(len(days))
    if not ax.lines:
        returns = result_of(fit).definition.data["y"]
        ax.plot(days, np.abs(returns), ".", color="0.65", markersize=2.5)
    (line,) = ax.plot(days, table["volatility"], label=label)
    ax.fill_between(days, table["lower"], table["upper"], color=line.get_color(), alpha=0.2, lw=0)
    ax.set(xlabel=(named and table.index.name) or "day", ylabel="Volatility, and absolute return")
    ax.margins(x=0)
    if days.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    return ax
