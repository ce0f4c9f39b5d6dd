"""`hj.volatility`: the fit, with smoothed and forecast volatility."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.fits.base import Fit
from hetjax.api.fits.summary import Description
from hetjax.api.model import arrays
from hetjax.api.model.base import Model
from hetjax.api.model.definition import Result
from hetjax.api.model.options import Options
from hetjax.api.plots.canvas import with_legend
from hetjax.api.plots.fitted import through_time
from hetjax.api.volatility.definition import (
    FEWEST_DAYS,
    RANGES,
    VolatilityDefinition,
    forecast_table,
)
from hetjax.engine.runtime.progress import counting_steps
from hetjax.engine.status import STATUSES, is_converged
from hetjax.errors import InputError, check_choice, check_whole
from hetjax.families.family import Family, StudentT, resolve
from hetjax.families.normal import NORMAL
from hetjax.families.student_t import STUDENT_T
from hetjax.inference.hypotheses.wald import check_level
from hetjax.inference.prediction.volatility import LogVariance


class VolatilityFit(Fit):
    """What `hj.volatility` returns. Bands and forecasts take the parameters as known."""

    _definition: VolatilityDefinition

    def smooth(self, level: float = 0.95) -> pd.DataFrame:
        """Each day's volatility given all the returns, missing days included.

        The columns are h and h_sd, the mean and standard deviation of h; volatility, which is
        beta exp(E h / 2), with its band from lower to upper; and rms_volatility, which is
        beta sqrt(E exp h). Under t errors these are scales, not standard deviations.

        Example:
            >>> returns = 100 * hj.datasets.eustocks()["dax"].head(350).pct_change()
            >>> fit = hj.volatility(returns - returns.mean(), family="t")
            >>> fit.smooth()["volatility"].agg(["min", "max"]).round(1).tolist()
            [0.3, 1.1]
        """
        days = LogVariance.smoothed(self._fitted)
        return pd.DataFrame(days.columns(check_level(level)), self._definition.index, copy=True)

    def forecast(self, steps: int = 1, level: float = 0.95) -> pd.DataFrame:
        """The columns of `smooth` for the next days, and return_lower and return_upper, which
        hold that day's return with probability `level`.

        Example:
            >>> returns = 100 * hj.datasets.eustocks()["dax"].head(350).pct_change()
            >>> fit = hj.volatility(returns - returns.mean(), family="t")
            >>> fit.forecast(3)["return_upper"].round(2).to_dict()
            {1: 2.27, 2: 2.25, 3: 2.23}
        """
        level, steps = check_level(level), check_whole("steps", steps, 1)
        days = LogVariance.smoothed(self._fitted).ahead(steps)
        return forecast_table(days.columns(level), days.return_limit(level))

    def residuals(self) -> pd.Series:
        """Each return over its smoothed volatility.

        Example:
            >>> returns = 100 * hj.datasets.eustocks()["dax"].head(350).pct_change()
            >>> fit = hj.volatility(returns - returns.mean(), family="t")
            >>> fit.residuals().nsmallest(1).round(1).to_dict()
            {35: -10.4}
        """
        scaled = self._definition.data["y"] / LogVariance.smoothed(self._fitted).scale()
        return pd.Series(scaled, self._definition.index, name="scaled")

    def outlier_weights(self) -> pd.Series:
        """Each day's expected precision given all the returns: small on an outlying day, and 1
        throughout under normal errors.

        Example:
            >>> returns = 100 * hj.datasets.eustocks()["dax"].head(350).pct_change()
            >>> fit = hj.volatility(returns - returns.mean(), family="t")
            >>> fit.outlier_weights().nsmallest(1).round(2).to_dict()
            {35: 0.05}
        """
        weights = LogVariance.smoothed(self._fitted).outlier_weights(self._definition.data["y"])
        return pd.Series(weights, self._definition.index, name="outlier_weight")

    def plot(
        self,
        kind: str = "volatility",
        term: Any = None,
        *,
        ax: Any = None,
        label: str | None = None,
    ) -> Any:
        """Draw the smoothed "volatility" with its 95% band, or a "profile" as in `Fit.plot`.

        Example:
            >>> returns = 100 * hj.datasets.eustocks()["dax"].head(350).pct_change()
            >>> hj.volatility(returns - returns.mean(), family="t").plot().get_ylabel()
            'Volatility, and absolute return'
        """
        if check_choice("kind", kind, ("volatility", "profile")) == "profile":
            return super().plot(kind, term, ax=ax, label=label)
        if term is not None:
            raise InputError("A 'volatility' plot takes no term.")
        return with_legend(through_time(ax, self, label), label)

    def compare_nu(self, values: Sequence[float] = (1, 3, 5, 10, 15, 20, np.inf)) -> pd.DataFrame:
        """A row for a fit at each of some `values` of nu: phi, sigma, beta, loglik and status.
        The log-likelihoods have h integrated out, so they compare. An infinite nu is the normal.

        Example:
            >>> returns = 100 * hj.datasets.eustocks()["dax"].head(350).pct_change()
            >>> fit = hj.volatility(returns - returns.mean(), family="t")
            >>> fit.compare_nu([3, 5, 20])["loglik"].round(1).to_dict()
            {3.0: -409.0, 5.0: -408.0, 20.0: -410.1}
        """
        model, rows = self._definition, {}
        template = VolatilityDefinition(np.ones(FEWEST_DAYS), STUDENT_T, {}, Options())
        fixed = self._names.read("fixed", model.options.fixed)[:3]
        for nu in np.ravel(arrays.as_array("values", values)).tolist():
            held: dict[str, Any] = dict(zip(RANGES, [*fixed, StudentT(nu).nu], strict=True))
            options = Options(fixed={k: v for k, v in held.items() if not np.isnan(v)})
            end = template.configured(options).problem(model.data).fit().optimum
            loglik = end.loglik if is_converged(end.status) else np.nan
            rows[nu] = [*end.values[:3], float(loglik), STATUSES[end.status]]
        labels = ["phi", "sigma", "beta", "loglik", "status"]
        return pd.DataFrame(rows.values(), pd.Index(rows, name="nu"), labels)

    def _description(self) -> Description:
        missing = len(self._definition.index) - (self.nobs or 0)
        about = {
            "Errors": self._definition.density.name,
            "Days": f"{self.nobs:,}" + f" ({missing:,} more are missing)" * bool(missing),
            "Integration": "Laplace",
        }
        return "Stochastic volatility by ML", about, {"Parameters": self._indices(None)}


class VolatilityModel(Model):
    """`fit.model` of a volatility fit. Its `data` are {"y": returns}, with NaN on missing days."""

    def __init__(self, definition: VolatilityDefinition) -> None:
        self._definition = definition

    def _fit_class(self, result: Result[Any]) -> type[Fit]:
        return VolatilityFit


def volatility_fit(result: Result[VolatilityDefinition]) -> VolatilityFit:
    """Wrap a volatility model's result in a `VolatilityFit`."""
    fit: VolatilityFit = VolatilityModel(result.definition)._fit_of(result)
    return fit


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

    Example:
        >>> returns = 100 * hj.datasets.eustocks()["dax"].head(350).pct_change()
        >>> fit = hj.volatility(returns - returns.mean(), family="t")
        >>> fit.table()["estimate"].round(2).to_dict()
        {'phi': 0.94, 'sigma': 0.26, 'beta': 0.59, 'nu': 4.4}
    """
    density, held = resolve(family)
    if density not in (NORMAL, STUDENT_T):
        raise InputError(
            f'The errors must be "normal", "t" or hj.StudentT(nu=...); got {family!r}.'
        )
    options = Options(start, fixed, solver, information)
    with counting_steps("Fitting", progress):
        return volatility_fit(VolatilityDefinition(returns, density, held, options).fit())
