"""G as a correlation matrix times variances. Alone, it is the diagonal structure."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.covariance.effects import CovarianceStructure
from hetjax.engine.linalg.triangular import inverse_cholesky
from hetjax.engine.parameters.constraints import Constraint, Positive

_JITTER = 1e-11
"""What keeps a root finite where the correlations are singular to rounding error."""


@dataclass(frozen=True)
class Scaled(CovarianceStructure):
    """The parameter "variance" is one number if the variances are `equal`, and else a vector."""

    equal: bool

    def shape(self, order: int) -> dict[str, tuple[Any, Constraint]]:
        """The start and the constraint of each parameter of the correlations."""
        return {}

    def correlations(self, params: Mapping[str, Any], order: int) -> Array:
        return jnp.eye(order)

    def constraints(self, order: int) -> dict[str, Constraint]:
        return {"variance": Positive()} | {name: c for name, (_, c) in self.shape(order).items()}

    def start(self, variances: Any) -> dict[str, Any]:
        own = {name: start for name, (start, _) in self.shape(len(variances)).items()}
        return {"variance": variances.mean() if self.equal else variances, **own}

    def labels(self, columns: tuple[str, ...]) -> dict[str, list[str]]:
        return {} if self.equal else {"variance": list(columns)}

    def _spread(self, params: Mapping[str, Any], order: int) -> Array:
        return jnp.broadcast_to(jnp.sqrt(params["variance"]), order)[:, None]

    def matrix(self, params: Mapping[str, Any], order: int) -> Array:
        spread = self._spread(params, order)
        return spread * self.correlations(params, order) * spread.T

    def root(self, params: Mapping[str, Any], order: int) -> Array:
        matrix = self.correlations(params, order) + _JITTER * np.eye(order)
        return self._spread(params, order) * (matrix @ inverse_cholesky(matrix[None])[0].T)
