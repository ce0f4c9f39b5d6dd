"""The residuals that a Gaussian fit's plots show, and what they would be under the model."""

import numpy as np
from scipy.sparse.linalg import splu

from hetjax.inference.effects.equations import MixedModelEquations
from hetjax.inference.residuals.gaussian import standardised


class Residuals:
    """Conditional residuals, whitened by R. With random effects each is then divided by its own
    standard deviation, since the predicted effects take up much of a small group's errors.

    Args:
        equations: The fit's mixed model equations.
        scaled: Whether it estimated the scale of V, so that a draw must do so too.

    Attributes:
        random: What the predicted effects add to each row's mean.
        values: The residuals; NaN for a row that the model fits exactly.
    """

    def __init__(self, equations: MixedModelEquations, scaled: bool) -> None:
        self._equations, self._scaled, model = equations, scaled, equations.model
        ones = np.ones(len(model.X))
        explained = equations.variances(model.whitener @ equations.design) if model.effects else 0.0
        self._factor = standardised(ones, ones, explained)[:, None]
        self._colour = splu(model.whitener.tocsc()).solve
        random, values, self._squares = self._of(model.marginal[:, None])
        self.random, self.values = random[:, 0], values[:, 0]

    def _of(self, marginal: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each column of marginal residuals m: the attributes, and m'V^-1 m."""
        model, effects = self._equations.model, self._equations.effects_for(marginal)
        white = model.whitener @ (marginal - model.Z @ effects)
        squares = np.sum(white * (model.whitener @ marginal), axis=0)
        return model.mean @ effects, white * self._factor, squares

    def draws(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """`random` and `values`, with a column for each of `count` responses from the fit. The
        coefficients and the scale are estimated anew, and the other parameters kept."""
        equations, model = self._equations, self._equations.model
        y = self._colour(rng.standard_normal((len(model.X), count)))
        y += model.Z @ (model.root @ rng.standard_normal((model.root.shape[1], count)))
        y -= model.X @ (equations.coefficient_covariance @ (model.X.T @ equations.solve(y)))
        random, values, squares = self._of(y)
        ratio = np.sqrt(self._squares / squares) if self._scaled else 1.0
        return random * ratio, values * ratio
