"""Effects k steps apart that correlate by rho^k: `ar1` and `hetar1`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.covariance.of_effects.scaled import Scaled
from hetjax.engine.parameters.constraints import Constraint, Interval


@dataclass(frozen=True)
class Autoregressive(Scaled):
    def shape(self, order: int) -> dict[str, tuple[Any, Constraint]]:
        return {"rho": (0.3, Interval(-1.0, 1.0))}

    def correlations(self, params: Mapping[str, Any], order: int) -> Array:
        powers = jnp.cumprod(jnp.where(np.arange(order), params["rho"], 1.0))
        return powers[abs(np.subtract.outer(np.arange(order), np.arange(order)))]
