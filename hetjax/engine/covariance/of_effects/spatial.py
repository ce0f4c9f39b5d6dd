"""Effects at places, whose correlation falls with distance: `exp`, `ou`, `gau` and `mat`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from hetjax.engine.covariance.matern import SMOOTHEST, matern, spacing
from hetjax.engine.covariance.of_effects.scaled import Scaled
from hetjax.engine.parameters.constraints import Constraint, Interval, Positive


@dataclass(frozen=True)
class Spatial(Scaled):
    """The correlations of `hj.Matern` with this `smoothness`, for effects at these `places`."""

    smoothness: float | None
    places: tuple[tuple[float, ...], ...]

    def shape(self, order: int) -> dict[str, tuple[Any, Constraint]]:
        nearest, extent = spacing(np.array(self.places))
        own: dict[str, Any] = {"range": (nearest**0.75 * extent**0.25, Positive())}
        return own if self.smoothness else own | {"smoothness": (0.5, Interval(0.0, SMOOTHEST))}

    def correlations(self, params: Mapping[str, Any], order: int) -> Array:
        places = np.array(self.places)
        distances, at = np.unique(
            np.linalg.norm(places[:, None] - places, axis=2), return_inverse=True
        )
        values = matern(distances, params["range"], params.get("smoothness", self.smoothness))
        return values[at.reshape(order, order)]
