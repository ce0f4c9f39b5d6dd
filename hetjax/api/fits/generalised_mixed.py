"""The fit of a mixed model whose random effects are integrated out numerically.

The modules for its inference are imported on first use, since they bring in much of SciPy.
"""

from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.fits.description import Description
from hetjax.api.fits.random_effects import RandomEffectsFit
from hetjax.api.formula.integration import better_rule, is_nested
from hetjax.engine.latent.points import Quadrature
from hetjax.errors import check_choice
from hetjax.inference.convergence import laplace_error

_OFF = 0.1
"""An error in log sd that is worth a warning, if it is over half a standard error too."""


class GeneralisedMixedFit(RandomEffectsFit):
    """What `hj.fit` returns for random effects, unless the model is linear and Gaussian.

    Residuals and the weights of rows are those at the mode of the effects.
    """

    def outlier_weights(self, by: str | None = None) -> pd.Series:
        """Expected precisions given the data, so that small values mark outliers.

        Args:
            by: A grouping factor, for the weight of each of its levels under t effects. By
                default the weights are those of the rows, under t errors.

        Example:
            >>> data = hj.datasets.orthodont()
            >>> fit = hj.fit("distance ~ age + (1 | subject)", data, effects=hj.StudentT(nu=4))
            >>> fit.outlier_weights(by="subject").nsmallest(2).round(1).to_dict()
            {'M10': 0.3, 'F10': 0.3}
        """
        from hetjax.inference.effects import conditional_modes

        if by is None:
            return super().outlier_weights()
        factors = self._design.effects
        position = list(factors).index(check_choice("by", by, factors))
        weights = conditional_modes.precisions(self._fitted)[position]
        return pd.Series(weights, factors[by].levels, name="outlier_weight", copy=True)

    def _dependent_prediction(
        self, arrays: Any, codes: Any, random: str, interval: str | None, level: float, df: Any
    ) -> dict[str, np.ndarray]:
        from hetjax.inference.prediction.generalised_mixed import predict

        return predict(self._fitted, arrays, codes, random, interval, level)

    def _doubt(self) -> str | None:
        if not self._definition.specification.laplace_by_default:
            return None
        steps = laplace_error.steps(self._fitted)
        off = {name: step for name, (step, se) in steps.items() if abs(step) > max(_OFF, se / 2)}
        if not off:
            return None
        factors = self._design.effects.values()
        exact = len(factors) == 1 or is_nested(self._design)
        exact = exact and not any(factor.known for factor in factors)
        ways = [f"{name!r} too {'small' if step > 0 else 'large'}" for name, step in off.items()]
        return (
            f"Laplace's method is poor with so little data in each level: a quick check finds the "
            f"standard deviation of {' and '.join(ways)}, and the coefficients may be off too. "
            + better_rule(exact)
        )

    def _description(self) -> Description:
        title, about, sections = super()._description()
        rule, about["Integration"] = self._definition.rule, "Laplace"
        heavy = "effects_nu" in self.params
        if isinstance(rule, Quadrature):
            over = ["each level's precision"] * heavy + [f"{rule.nodes} nodes"] * (rule.nodes > 1)
            about["Integration"] = f"adaptive quadrature over {' and '.join(over)}"
        if self._definition.specification.method == "pql":
            del about["Integration"]
        if heavy:
            title += ", with t effects"
            sections["Their tails"] = self._indices("effects_nu")
        return title, about, sections
