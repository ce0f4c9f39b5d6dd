"""Effects with one correlation between any two: `cs` and `homcs`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.covariance.of_effects.scaled import Scaled
from hetjax.engine.parameters.constraints import Constraint, Interval


@dataclass(frozen=True)
class Compound(Scaled):
    def shape(self, order: int) -> dict[str, tuple[Any, Constraint]]:
        return {"rho": (0.2, Interval(-1 / (order - 1), 1.0))}

    def correlations(self, params: Mapping[str, Any], order: int) -> Array:
        return jnp.where(np.eye(order), 1.0, params["rho"])
