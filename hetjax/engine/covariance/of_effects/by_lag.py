"""Effects with a correlation for each lag: `toep` and `homtoep`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.covariance.of_effects.scaled import Scaled
from hetjax.engine.linalg.symmetric import logdet
from hetjax.engine.parameters.constraints import Constraint, Interval


@dataclass(frozen=True)
class ByLag(Scaled):
    def shape(self, order: int) -> dict[str, tuple[Any, Constraint]]:
        return {"rho": (0.3 ** np.arange(1.0, order), Interval(-1.0, 1.0))}

    def labels(self, columns: tuple[str, ...]) -> dict[str, list[str]]:
        return super().labels(columns) | {"rho": [f"lag{k}" for k in range(1, len(columns))]}

    def correlations(self, params: Mapping[str, Any], order: int) -> Array:
        """NaN unless they are positive definite."""
        lags = abs(np.subtract.outer(np.arange(order), np.arange(order)))
        matrix = jnp.append(1.0, params["rho"])[lags]
        return matrix + 0 * logdet(lax.stop_gradient(matrix))
