"""A fitted curve with its band: along a column, or through time."""

from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.model.definition import result_of
from hetjax.api.plots import downweighted
from hetjax.api.plots.canvas import axes, cloud
from hetjax.errors import InputError, suggestion

_GRID = 200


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


def along_column(ax: Any, fit: Any, name: Any, label: str | None) -> Any:
    """The mean along one column, with the others at their usual values and no random effects."""
    design, data = result_of(fit).design, result_of(fit).definition.data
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
    density, ax = result_of(fit).definition.specification.density, axes(ax)
    banded = density.is_location_scale
    table = fit.predict(new, "zero", None if banded else "confidence", offset=offset)
    response, curve = str(formulas[0].response), table[:_GRID]
    if banded:
        centre = "link" if density.built_in else "mean"  # a skew t's location is not its mean
        y = table[centre][_GRID:] + table["sigma"][_GRID:] * downweighted.scaled_residuals(fit)
        middle, sigma = curve[centre], curve["sigma"]
        bands = [(middle - k * sigma, middle + k * sigma) for k in (1, 2)]
        moved = len(columns) > 1 or design.effects or data.keys() & {"offset", "weights"}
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
