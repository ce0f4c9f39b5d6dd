"""Predictions of exp(y), from those of a normal or t response y."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.families.density import Values
from hetjax.inference.fitted_rows import Arrays, row_values
from hetjax.inference.prediction.regression import with_gradient
from hetjax.inference.problem import Fitted


def _variance(values: Values) -> Array:
    return jnp.exp(2 * values["sigma"])


def _location(values: Values) -> Array:
    return values["mu"]


def columns(
    fitted: Fitted, data: Arrays, of_log: Arrays, added: Any, interval: str | None, critical: Any
) -> Arrays:
    """The columns of `predict` for exp(y), with its "median" and "sd" too.

    Args:
        of_log: Those for y.
        added: What random effects and kriging add to each row's variance, and its gradient.
        critical: The interval's number of standard errors.
    """
    tail = row_values(fitted.problem.objective, fitted.params, data).arguments.get("nu", 0.0)
    variance = np.where(tail > 0, np.inf, of_log["sigma"] ** 2 + added[0])
    centre = of_log["link"] + variance / 2
    ends = {name: of_log[name] for name in ("lower", "upper") if interval}
    if interval == "confidence":
        gradient = (with_gradient(fitted, data, _variance)[1] + added[1]) / 2
        both = gradient + 2 * with_gradient(fitted, data, _location)[1]
        more = np.sum((gradient @ fitted.optimum.covariance) * both, axis=1)
        half = np.sqrt(np.maximum((ends["upper"] - of_log["link"]) ** 2 + critical**2 * more, 0.0))
        half = np.where(np.isinf(variance), np.nan, half)
        ends = {"lower": centre - half, "upper": centre + half}
    with np.errstate(over="ignore"):
        limits = {name: np.exp(end) for name, end in ends.items()}
        mean, median = np.exp(centre), np.exp(of_log["link"])
        sd = mean * np.sqrt(np.expm1(variance))
    others = {name: column for name, column in of_log.items() if name not in ends}
    return others | {"mean": mean, "median": median, "sd": sd} | limits
