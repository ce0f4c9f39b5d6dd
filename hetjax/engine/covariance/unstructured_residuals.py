"""Residuals with any covariance matrix over the visits."""

from dataclasses import dataclass

import numpy as np

from hetjax.engine.covariance.visits import OverVisits
from hetjax.engine.parameters.constraints import triangle


@dataclass(frozen=True)
class Unstructured(OverVisits):
    """A variance for each visit and a correlation for each two: the mixed model for repeated
    measures (MMRM).

    The visit is added to the `scale` formula, unless that has it already. The correlations are
    `params["rho"]`, and `fit.residual_cov()` gives the whole matrix.

    Args:
        time: The column of visits, which may be labels or numbers.
        by: The column that labels the subjects, or several.
        group: A column whose levels each have their own matrix.

    Example:
        >>> data, within = hj.datasets.orthodont(), hj.Unstructured("age", by="subject")
        >>> fit = hj.fit("distance ~ age * sex", data, correlation=within)
        >>> fit.residual_cov().loc[8].round(1).tolist()
        [5.4, 2.7, 3.8, 2.7]
    """

    name = "Unstructured"
    kind = "labels"
    has_constant = True

    @property
    def visits(self) -> tuple[str, ...]:
        return (self.time,)

    @staticmethod
    def sources(count: int) -> np.ndarray:
        later = np.maximum.outer(np.arange(count), np.arange(count))
        return np.where(np.eye(count), -1, triangle(count) - later)

    def label(self, earlier: str, later: str, lag: int) -> str:
        return f"{earlier},{later}"
