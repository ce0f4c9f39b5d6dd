"""First-order ante-dependence: a Markov chain over the visits, with a correlation for each step."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.covariance.correlation import Series
from hetjax.engine.covariance.visits import OverVisits


@dataclass(frozen=True)
class Antedependence(OverVisits):
    """A correlation for each two neighbouring visits. That of any others is the product of those
    between them. The arguments are those of `hj.Unstructured`.

    Example:
        >>> data, within = hj.datasets.orthodont(), hj.Antedependence("age", by="subject")
        >>> hj.fit("distance ~ age * sex", data, correlation=within).params["rho"].round(2).tolist()
        [0.59, 0.56, 0.71]
    """

    name = "Ante-dependence"

    @staticmethod
    def sources(count: int) -> np.ndarray:
        i, j = np.indices((count, count))
        return np.where(abs(i - j) == 1, np.minimum(i, j), -1)

    def label(self, earlier: str, later: str, lag: int) -> str:
        return f"{earlier},{later}"

    def matrix(self, rho: Array) -> Array:
        steps = jnp.where(np.tri(len(rho) + 1, len(rho), -1), 1.0, rho[None])
        upper = jnp.cumprod(jnp.pad(steps, [(0, 0), (1, 0)], constant_values=1.0), axis=1)
        return upper * upper.T

    def unseen(self, series: Series) -> dict[str, np.ndarray]:
        together = self._together(series)
        return {"rho": np.array([not together[:k, k:].any() for k in range(1, len(together))])}
