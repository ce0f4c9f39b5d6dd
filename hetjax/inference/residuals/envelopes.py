"""Simulated envelopes: residuals for model checks, and the range of any summary of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hetjax.inference.fitted_rows import RowValues, values_at
from hetjax.inference.problem import Fitted
from hetjax.inference.residuals import quantiles
from hetjax.interfaces.latent_effects import LatentEffects
from hetjax.interfaces.linear import LinearGaussian

_FEWEST_DRAWS, _MOST_DRAWS, _NUMBERS_AT_ONCE = 39, 999, 2**21
_ROWS_A_COEFFICIENT = 50
"""With fewer rows per coefficient, a Gaussian regression's residuals count as dependent."""


@dataclass(frozen=True)
class Checks:
    """Residuals that are about standard normal under the model.

    Attributes:
        mean: The fitted mean that goes with each, with any random effects.
        name: What kind they are.
        draws: From a generator and a count, columns of means and of residuals under the model.
            None if they are independent of each other and of the mean.
    """

    mean: np.ndarray
    values: np.ndarray
    name: str = "quantile residual"
    draws: Callable[[np.random.Generator, int], tuple[np.ndarray, np.ndarray]] | None = None

    @classmethod
    def of(cls, fitted: Fitted, rows: RowValues, gaussian: bool, seed: int) -> "Checks":
        """The residuals of a formula fit with these `rows`. `gaussian` marks a linear model."""
        model: Any = fitted.problem.objective
        data, regression = fitted.problem.data, model.regression
        crowded = data["X"].shape[1] * _ROWS_A_COEFFICIENT > len(data["X"]) and fitted.converged
        if gaussian and (crowded or (isinstance(model, LinearGaussian) and model.is_dependent)):
            from hetjax.inference.effects.equations import MixedModelEquations
            from hetjax.inference.residuals.gaussian import for_plots

            equations, scale = MixedModelEquations.of(fitted), model.space.leaf("scale_coef")[1]
            mean, values, draws = for_plots(equations, rows.mean, fitted.free[scale].any())
            name = "studentized residual" if equations.model.effects else cls.name
            return cls(mean, values, name, draws)
        if isinstance(model, LatentEffects):
            # At their mode the effects fit the rows too well. At a draw they fit as the truth does.
            from hetjax.inference.effects.conditional_modes import drawn_errors

            etas = rows.etas + drawn_errors(fitted, np.random.default_rng([seed, 1]))
            rows = values_at(regression, list(etas.T), data)
        scores = quantiles.normal_scores(regression.density, data["y"], rows.arguments, seed)
        centre = rows.natural[regression.density.names[0]]  # where a mean may not exist
        return cls(rows.mean if np.isfinite(rows.mean).all() else centre, scores)

    def band(
        self, summary: Callable[[np.ndarray], np.ndarray], kept: np.ndarray, by_mean: bool = False
    ) -> np.ndarray:
        """The limits that hold each entry of a `summary` with probability 95%.

        Args:
            summary: From columns of residuals of the `kept` rows, to a column each.
            kept: A mask of rows.
            by_mean: Whether the summary takes the rows in the order of their fitted means.
        """
        rng, step = np.random.default_rng(0), max(_NUMBERS_AT_ONCE // len(kept), 1)
        total, summaries = int(np.clip(step, _FEWEST_DRAWS, _MOST_DRAWS)), []
        ranks = np.argsort(np.argsort(self.mean[kept], kind="stable"))
        for count in np.diff([*range(0, total, step), total]):
            if self.draws is None:
                values = rng.standard_normal((len(ranks), count))
            else:
                means, values = (each[kept] for each in self.draws(rng, count))
                if by_mean:
                    values = np.take_along_axis(values, np.argsort(means, 0, "stable")[ranks], 0)
            summaries.append(summary(values))
        return np.quantile(np.hstack(summaries), [0.025, 0.975], axis=1, method="weibull")
