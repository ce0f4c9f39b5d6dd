"""Satterthwaite's degrees of freedom for a Gaussian model's confidence and prediction intervals."""

from typing import Any

import numpy as np

from hetjax.inference.effects import blup
from hetjax.inference.effects.equations import MixedModelEquations
from hetjax.inference.fitted_rows import Codes, row_values
from hetjax.inference.hypotheses.small_sample import Reference
from hetjax.inference.problem import Fitted

_STEP = 1e-5
"""The step of a difference quotient, in standard errors."""


def satterthwaite(
    fitted: Fitted, data: dict[str, Any], codes: Codes, random: str, interval: str
) -> np.ndarray:
    """For each row, the df of a chi-squared with the mean and spread of its estimated variance.

    The mixed model equations are solved on the host, so that spread is by differences along the
    principal axes of the variance parameters' covariance.
    """
    problem, optimum = fitted.problem, fitted.optimum
    reference = Reference.of(fitted, "satterthwaite")
    if interval == "confidence" and (random != "conditional" or not (codes or "series" in data)):
        return np.nan_to_num(reference.t_df(data["X"]), nan=np.inf, posinf=np.inf)

    def variance(at: Fitted) -> np.ndarray:
        total = blup.contribution(MixedModelEquations.of(at), data, codes, random, interval)[1]
        if interval == "prediction":
            total = total + row_values(problem.objective, at.params, data).natural["sigma"] ** 2
        return np.asarray(total)

    evaluator = (generic := problem.generic()).evaluator()
    sizes, axes = np.linalg.eigh(reference.spread)
    centre, squares = variance(fitted), np.zeros(len(data["X"]))
    for axis in (axes * np.sqrt(np.abs(sizes))).T[sizes > 1e-14 * sizes.max(initial=0)]:
        x = optimum.x + _STEP * np.pad(axis, (len(reference.basis), 0))
        values = generic.cut(evaluator.natural(generic.spread(x)).values)
        moved = Fitted(problem, optimum._replace(x=x, values=values))
        squares += ((variance(moved) - centre) / _STEP) ** 2
    return np.divide(
        2 * centre**2,
        squares,
        np.full(len(centre), np.inf),
        where=(squares > 0) & (centre > _STEP**2 * centre.max()),
    )
