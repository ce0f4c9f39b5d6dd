"""Residuals whose correlation depends only on how many visits lie between them."""

from dataclasses import dataclass

import numpy as np

from hetjax.engine.covariance.visits import OverVisits


@dataclass(frozen=True)
class Toeplitz(OverVisits):
    """A correlation for each lag, counted in visits. The arguments are those of `hj.Unstructured`.

    Example:
        >>> data, within = hj.datasets.orthodont(), hj.Toeplitz("age", by="subject")
        >>> hj.fit("distance ~ age * sex", data, correlation=within).params["rho"].round(2).tolist()
        [0.64, 0.7, 0.48]
    """

    name = "Toeplitz"
    has_constant = True

    @staticmethod
    def sources(count: int) -> np.ndarray:
        return np.asarray(abs(np.subtract.outer(np.arange(count), np.arange(count))) - 1)

    def label(self, earlier: str, later: str, lag: int) -> str:
        return f"lag{lag}"
