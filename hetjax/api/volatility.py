"""`hj.volatility`: stochastic volatility, its model and its fit."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from hetjax.api.fits.base import Fit
from hetjax.api.model import arrays
from hetjax.api.model.base import Model
from hetjax.api.model.options import Options
from hetjax.api.plots.canvas import with_legend
from hetjax.api.plots.fitted import through_time
from hetjax.design.data import columns
from hetjax.design.data.table import as_column
from hetjax.engine.objective import Objective
from hetjax.engine.parameters.constraints import Interval, Positive, Reciprocal
from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.compiled import is_traced
from hetjax.engine.runtime.progress import counting_steps
from hetjax.engine.status import STATUSES, is_converged
from hetjax.errors import InputError, check_choice, check_whole, warn
from hetjax.families.density import Density
from hetjax.families.family import Family, StudentT, resolve
from hetjax.families.normal import NORMAL
from hetjax.families.student_t import STUDENT_T
from hetjax.inference.hypotheses.wald import check_level
from hetjax.inference.names import Names
from hetjax.inference.prediction.volatility import LogVariance
from hetjax.models.volatility import Volatility

_FEWEST_DAYS, _NO_CHANCE = 10, 20
_RANGES = {"phi": Interval(-1.0, 1.0), "sigma": Positive(), "beta": Positive(), "nu": Reciprocal()}


class VolatilityModel(Model):
    """`fit.model` of a volatility fit. Its `data` are {"y": returns}, with NaN on missing days."""

    def __init__(
        self, returns: Any, density: Density, held: Mapping[str, float], options: Options
    ) -> None:
        keys = list(_RANGES)[: len(density.names) + 1]
        space = Space.of(dict.fromkeys(keys, 0.0), [_RANGES[key] for key in keys])
        self._objective, self._names = Volatility(space, density), Names(space, keys)
        self._init, self._options = np.full(len(keys), np.nan), options
        self._density, self._held = density, held
        y, self._index = _read(returns)
        self._data = {"y": y}

    def _pinned(self, values: np.ndarray, held: np.ndarray) -> Objective:
        return super()._pinned(
            *self._with_held(self._names.read("fixed", self._held), values, held)
        )

    def _implied_params(self) -> dict[str, Any]:
        return {name: np.asarray(value) for name, value in self._held.items()}

    def _series(self, data: Any, axes: int) -> dict[str, Any]:
        y = arrays.as_array("y", data.get("y") if isinstance(data, Mapping) else data)
        if y.ndim != axes or not y.size:
            raise InputError(
                f"The returns must have {axes} axes, the last for days; got {y.shape}."
            )
        return {"y": y}

    def _merged(self, data: Any) -> Any:
        return self._data if data is None else self._series(data, 1)

    def _on(self, data: Any) -> Self:
        returns = data.get("y") if isinstance(data, Mapping) else data
        return type(self)(returns, self._density, self._held, self._options)

    def _responses(self, responses: Any) -> Any:
        return self._series(responses, 2)

    def _units(self, data: Any) -> int:
        return int(np.isfinite(data["y"]).sum())

    def _fit(self) -> "VolatilityFit":
        return VolatilityFit(self, self._problem(self._data).fit())


def _read(returns: Any) -> tuple[np.ndarray, pd.Index]:
    """The returns, checked, and their labels."""
    if is_traced(returns):
        raise InputError("The returns cannot be traced here; use fit.model.estimate.")
    column = as_column(returns, "returns")
    seen = np.flatnonzero(~columns.missing(column))
    y = np.full(len(column), np.nan)
    y[seen] = columns.numeric("returns", column.iloc[seen], seen)
    if np.count_nonzero(y[seen]) < _FEWEST_DAYS:
        raise InputError(f"A volatility model needs at least {_FEWEST_DAYS} nonzero returns.")
    if (y == 0).any():
        warn(
            f"The returns are exactly zero in {columns.positions(np.flatnonzero(y == 0))}. That "
            "makes the likelihood unbounded as sigma grows, so the fit is at best a local maximum. "
            "Subtract the mean, or mark days without trading as missing."
        )
    if len(seen) >= _NO_CHANCE and (y[seen] > 0).all():
        warn("The returns are all positive. If they are prices, pass the changes in their logs.")
    index = returns.index if isinstance(returns, pd.Series | pd.DataFrame) else None
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and not index.is_monotonic_increasing:
        warn("The returns are taken in the order given, but their dates are not. Use sort_index().")
    return y, pd.RangeIndex(len(y)) if index is None else index


class VolatilityFit(Fit):
    """What `hj.volatility` returns. Bands and forecasts take the parameters as known."""

    _model: VolatilityModel

    def smooth(self, level: float = 0.95) -> pd.DataFrame:
        """Each day's volatility given all the returns, missing days included.

        The columns are h and h_sd, the mean and standard deviation of h; volatility, which is
        beta exp(E h / 2), with its band from lower to upper; and rms_volatility, which is
        beta sqrt(E exp h). Under t errors these are scales, not standard deviations.
        """
        days = LogVariance.smoothed(self._fitted)
        return pd.DataFrame(days.columns(check_level(level)), self._model._index, copy=True)

    def forecast(self, steps: int = 1, level: float = 0.95) -> pd.DataFrame:
        """The columns of `smooth` for the next days, and return_lower and return_upper, which
        hold that day's return with probability `level`."""
        level, steps = check_level(level), check_whole("steps", steps, 1)
        days = LogVariance.smoothed(self._fitted).ahead(steps)
        limit, index = days.return_limit(level), pd.RangeIndex(1, steps + 1, name="step")
        return pd.DataFrame(
            days.columns(level) | {"return_lower": -limit, "return_upper": limit}, index
        )

    def residuals(self) -> pd.Series:
        """Each return over its smoothed volatility."""
        scaled = self._model._data["y"] / LogVariance.smoothed(self._fitted).scale()
        return pd.Series(scaled, self._model._index, name="scaled")

    def outlier_weights(self) -> pd.Series:
        """Each day's expected precision given all the returns: small on an outlying day, and 1
        throughout under normal errors."""
        weights = LogVariance.smoothed(self._fitted).outlier_weights(self._model._data["y"])
        return pd.Series(weights, self._model._index, name="outlier_weight")

    def plot(
        self,
        kind: str = "volatility",
        term: Any = None,
        *,
        ax: Any = None,
        label: str | None = None,
    ) -> Any:
        """Draw the smoothed "volatility" with its 95% band, or a "profile" as in `Fit.plot`."""
        if check_choice("kind", kind, ("volatility", "profile")) == "profile":
            return super().plot(kind, term, ax=ax, label=label)
        if term is not None:
            raise InputError("A 'volatility' plot takes no term.")
        return with_legend(through_time(ax, self, label), label)

    def compare_nu(self, values: Sequence[float] = (1, 3, 5, 10, 15, 20, np.inf)) -> pd.DataFrame:
        """A row for a fit at each of some `values` of nu: phi, sigma, beta, loglik and status.
        The log-likelihoods have h integrated out, so they compare. An infinite nu is the normal."""
        model, rows = self._model, {}
        template = VolatilityModel(np.ones(_FEWEST_DAYS), STUDENT_T, {}, Options())
        fixed = self._names.read("fixed", model._options.fixed)[:3]
        for nu in np.ravel(arrays.as_array("values", values)).tolist():
            held: dict[str, Any] = dict(zip(_RANGES, [*fixed, StudentT(nu).nu], strict=True))
            options = Options(fixed={k: v for k, v in held.items() if not np.isnan(v)})
            end = template._configured(options)._problem(model._data).fit().optimum
            loglik = end.loglik if is_converged(end.status) else np.nan
            rows[nu] = [*end.values[:3], float(loglik), STATUSES[end.status]]
        labels = ["phi", "sigma", "beta", "loglik", "status"]
        return pd.DataFrame(rows.values(), pd.Index(rows, name="nu"), labels)

    def _description(self) -> tuple[str, dict[str, str], dict[str, list[int]]]:
        missing = len(self._model._index) - (self.nobs or 0)
        about = {
            "Errors": self._model._density.name,
            "Days": f"{self.nobs:,}" + f" ({missing:,} more are missing)" * bool(missing),
            "Integration": "Laplace",
        }
        return "Stochastic volatility by ML", about, {"Parameters": self._indices(None)}


def volatility(
    returns: Any,
    family: str | Family = "normal",
    *,
    start: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    solver: Any = "auto",
    information: str | None = None,
    progress: bool = True,
) -> VolatilityFit:
    """Fit stochastic volatility by maximum likelihood, with Laplace's method.

    The return on day t is beta exp(h_t / 2) e_t. The log variance h is a stationary AR(1), with
    persistence phi and innovations of standard deviation sigma. The model has no mean.

    Args:
        returns: One a day, in order, with their mean removed. A missing day is NaN.
        family: The law of e: "normal", "t" or `hj.StudentT(nu=5)`. The t has unit scale.
        start: As in `hj.fit`, and so are `fixed`, `solver` and `progress`.
        information: Only "observed".

    Warns:
        FitWarning: If a return is exactly zero, all are positive, their dates are out of order, or
            the search found no maximum.
    """
    density, held = resolve(family)
    if density not in (NORMAL, STUDENT_T):
        raise InputError(
            f'The errors must be "normal", "t" or hj.StudentT(nu=...); got {family!r}.'
        )
    options = Options(start, fixed, solver, information)
    with counting_steps("Fitting", progress):
        return VolatilityModel(returns, density, held, options)._fit()
