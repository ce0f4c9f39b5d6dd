"""Effects that a few common factors account for: `rr`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.covariance.effects import CovarianceStructure
from hetjax.engine.parameters.constraints import Constraint


@dataclass(frozen=True)
class ReducedRank(CovarianceStructure):
    """G = L L', where L has `rank` columns and is zero above its diagonal. The parameter "loadings"
    holds the rest of L by rows. The sign of a column is arbitrary."""

    rank: int

    def _places(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        return np.tril_indices(order, m=self.rank)

    def constraints(self, order: int) -> dict[str, Constraint]:
        return {"loadings": Constraint()}

    def start(self, variances: Any) -> dict[str, Any]:
        rows, columns = self._places(len(variances))
        shares = np.where(rows == columns, 0.8, 0.3 * np.cos(rows * (columns + 1.0) ** 2))
        return {"loadings": shares * variances[rows] ** 0.5}

    def labels(self, columns: tuple[str, ...]) -> dict[str, list[str]]:
        places = zip(*self._places(len(columns)), strict=True)
        return {"loadings": [f"{columns[i]},{j + 1}" for i, j in places]}

    def root(self, params: Mapping[str, Any], order: int) -> Array:
        return jnp.zeros((order, order)).at[self._places(order)].set(params["loadings"])

    def matrix(self, params: Mapping[str, Any], order: int) -> Array:
        loadings = self.root(params, order)[:, : self.rank]
        return loadings @ loadings.T
