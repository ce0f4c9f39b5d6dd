"""What nonlinear and joint fits share: their random effects, by factor."""

from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.fits.base import Fit
from hetjax.api.fits.summary import with_sd_and_cor
from hetjax.errors import check_choice
from hetjax.inference import latent

_KINDS = ("mode", "conditional_sd", "prediction_sd")


class ComposedFit(Fit):
    """A fit whose objective has `Effects`."""

    @property
    def varcomp(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the covariance matrix of one level's effects."""
        model: Any = self._fitted.problem.objective
        matrices, factors = (
            model.effects.matrices(model.space, self.params),
            self._definition.factors,
        )
        return {
            name: pd.DataFrame(matrix, *[list(factors[name].columns)] * 2)
            for name, matrix in matrices.items()
        }

    def ranef(self, kind: str = "mode") -> dict[str, pd.DataFrame]:
        """For each grouping factor, a row per level and a column per random effect.

        Args:
            kind: "mode", the predicted effects; "conditional_sd", their errors if the parameters
                are known; or "prediction_sd", which allows for the error in all parameters.

        Example:
            >>> parts = {"a": "~ 1 + (1 | subject)", "b": "~ 1"}
            >>> data, start = hj.datasets.sleepstudy(), {"a": 250, "b": 0.03}
            >>> fit = hj.fit("reaction ~ a * exp(b * days)", data, nonlinear=parts, start=start)
            >>> fit.ranef()["subject"].loc["s308"].round().to_dict()
            {'a.Intercept': 37.0}
        """
        position, factors = (
            _KINDS.index(check_choice("kind", kind, _KINDS)),
            self._definition.factors,
        )
        result = {}
        for name, spread in latent.own_spreads(self._fitted).items() if factors else ():
            variances = spread.conditional, spread.conditional + spread.estimation
            values, factor = (spread.estimate, *np.sqrt(variances))[position], factors[name]
            shaped = values.reshape(len(factor.levels), -1)
            result[name] = pd.DataFrame(shaped, factor.levels, list(factor.columns), copy=True)
        return result

    def _levels(self) -> dict[str, str]:
        counts = (f"{name} {len(f.levels):,}" for name, f in self._definition.factors.items())
        return {"Levels": text} if (text := ", ".join(counts)) else {}

    def _section(self, whole: pd.DataFrame, rows: list[int]) -> pd.DataFrame:
        paths = self._names.paths
        labelled = whole.set_axis([path.replace("varcomp.", "", 1) for path in paths])
        if "varcomp." in paths[rows[0]]:
            return with_sd_and_cor(self._fitted, labelled, rows)
        return labelled.iloc[rows]
