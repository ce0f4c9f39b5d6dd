"""From a series of returns to the objective of a stochastic volatility model."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from hetjax.api.model import arrays
from hetjax.api.model.definition import Definition
from hetjax.api.model.options import Options
from hetjax.design.data import columns
from hetjax.design.data.table import as_column
from hetjax.engine.objective import Objective
from hetjax.engine.parameters.constraints import Interval, Positive, Reciprocal
from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.compiled import is_traced
from hetjax.errors import InputError, warn
from hetjax.families.density import Density
from hetjax.inference.names import Names
from hetjax.models.volatility import Volatility

FEWEST_DAYS, _TOO_MANY_GAINS = 10, 20

RANGES = {"phi": Interval(-1.0, 1.0), "sigma": Positive(), "beta": Positive(), "nu": Reciprocal()}


class VolatilityDefinition(Definition):
    """A stochastic volatility model of some `returns`, whose labels are its `index`."""

    def __init__(
        self, returns: Any, density: Density, held: Mapping[str, float], options: Options
    ) -> None:
        keys = list(RANGES)[: len(density.names) + 1]
        space = Space.of(dict.fromkeys(keys, 0.0), [RANGES[key] for key in keys])
        self.objective, self.names = Volatility(space, density), Names(space, keys)
        self.density, self.held, self.options = density, held, options
        y, self.index = _read(returns)
        self.data = {"y": y}

    def _pinned(self, values: np.ndarray, held: np.ndarray) -> Objective:
        values, held = self._with_held(self.names.read("fixed", self.held), values, held)
        space = self.objective.space.pinned(values, held, self.names.paths)
        return self.objective.with_space(space)

    def implied_params(self) -> dict[str, Any]:
        return {name: np.asarray(value) for name, value in self.held.items()}

    def _series(self, data: Any, axes: int) -> dict[str, Any]:
        y = arrays.as_array("y", data.get("y") if isinstance(data, Mapping) else data)
        if y.ndim != axes or not y.size:
            raise InputError(
                f"The returns must have {axes} axes, the last for days; got {y.shape}."
            )
        return {"y": y}

    def merged(self, data: Any) -> Any:
        return self.data if data is None else self._series(data, 1)

    def on(self, data: Any) -> Self:
        returns = data.get("y") if isinstance(data, Mapping) else data
        return type(self)(returns, self.density, self.held, self.options)

    def responses(self, responses: Any) -> Any:
        return self._series(responses, 2)

    def units(self, data: Any) -> int:
        return int(np.isfinite(data["y"]).sum())


def forecast_table(columns: dict[str, np.ndarray], limit: np.ndarray) -> pd.DataFrame:
    """A row for each step ahead: its volatility `columns`, and the limits on its return."""
    steps = pd.RangeIndex(1, len(limit) + 1, name="step")
    return pd.DataFrame(columns | {"return_lower": -limit, "return_upper": limit}, steps)


def _read(returns: Any) -> tuple[np.ndarray, pd.Index]:
    """The returns, checked, and their labels."""
    if is_traced(returns):
        raise InputError("The returns cannot be traced here; use fit.model.estimate.")
    column = as_column(returns, "returns")
    seen = np.flatnonzero(~columns.missing(column))
    y = np.full(len(column), np.nan)
    y[seen] = columns.numeric("returns", column.iloc[seen], seen)
    if np.count_nonzero(y[seen]) < FEWEST_DAYS:
        raise InputError(f"A volatility model needs at least {FEWEST_DAYS} nonzero returns.")
    if (y == 0).any():
        warn(
            f"The returns are exactly zero in {columns.positions(np.flatnonzero(y == 0))}. That "
            "makes the likelihood unbounded as sigma grows, so the fit is at best a local maximum. "
            "Subtract the mean, or mark days without trading as missing."
        )
    if len(seen) >= _TOO_MANY_GAINS and (y[seen] > 0).all():
        warn("The returns are all positive. If they are prices, pass the changes in their logs.")
    index = returns.index if isinstance(returns, pd.Series | pd.DataFrame) else None
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and not index.is_monotonic_increasing:
        warn("The returns are taken in the order given, but their dates are not. Use sort_index().")
    return y, pd.RangeIndex(len(y)) if index is None else index
