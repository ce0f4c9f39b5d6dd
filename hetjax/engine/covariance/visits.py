"""What the structures over a few fixed visits share. A row's position counts its visit from
zero."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.covariance.correlation import Params, Serial, Series
from hetjax.engine.linalg.symmetric import logdet
from hetjax.engine.parameters.constraints import Constraint, Interval
from hetjax.errors import InputError

_MOST_VISITS = 60


@dataclass(frozen=True)
class OverVisits(Serial):
    """A correlation matrix among the visits, whose parameters "rho" are some of its entries."""

    kind = "ordered"
    independent: ClassVar[Mapping[str, float]] = {"rho": 0.0}

    @staticmethod
    @abstractmethod
    def sources(count: int) -> np.ndarray:
        """For so many visits, the position in rho of each entry that is a parameter, and else
        -1."""

    @abstractmethod
    def label(self, earlier: str, later: str, lag: int) -> str:
        """The name of the parameter that is the correlation of two visits."""

    @classmethod
    def _count(cls, rho: Any) -> int:
        return next(k for k in range(1, _MOST_VISITS + 1) if cls.sources(k).max() + 1 == len(rho))

    def matrix(self, rho: Array) -> Array:
        """The correlations of all the visits; NaN unless they are positive definite."""
        matrix = jnp.append(rho, 1.0)[self.sources(self._count(rho))]
        return matrix + 0 * logdet(lax.stop_gradient(matrix))

    def parameters(self, series: Series) -> dict[str, tuple[Any, Constraint]]:
        if not 1 < (count := len(series.levels[0])) <= _MOST_VISITS:
            raise InputError(
                f"hj.{type(self).__name__} needs from 2 to {_MOST_VISITS} visits, but "
                f"{self.time!r} "
                f"has {count:,}. For times that differ by subject, use hj.AR1 or hj.Matern."
            )
        return {"rho": (np.zeros(self.sources(count).max() + 1), Interval(-1.0, 1.0))}

    def between(self, params: Params, a: Any, b: Any) -> Any:
        return self.matrix(jnp.asarray(params["rho"]))[a.astype(int), b.astype(int)]

    def labels(self, series: Series) -> dict[str, list[str]]:
        names, sources = list(map(str, series.levels[0])), self.sources(len(series.levels[0]))
        firsts = (np.argwhere(sources == k)[0] for k in range(sources.max() + 1))
        return {"rho": [self.label(names[i], names[j], j - i) for i, j in firsts]}

    def _together(self, series: Series) -> np.ndarray:
        """Whether each two visits are seen in one series."""
        present = np.zeros((series.codes.max() + 1, len(series.levels[0])))
        present[series.codes, series.time.astype(int)] = 1
        return np.asarray(present.T @ present > 0)

    def unseen(self, series: Series) -> dict[str, np.ndarray]:
        sources = self.sources(len(series.levels[0]))
        return {"rho": ~np.isin(np.arange(sources.max() + 1), sources[self._together(series)])}

    def starts(self, usual: Params, sample: Callable[[int], Array]) -> list[Params]:
        """The sample's correlations, and weaker ones in case those are not positive definite."""
        sources = self.sources(count := self._count(usual["rho"]))
        weights = np.equal.outer(np.arange(len(usual["rho"])), sources.ravel())
        rho = weights / weights.sum(axis=1, keepdims=True) @ sample(count).ravel()
        return [{"rho": share * rho} for share in (0.999, 0.95, 0.8, 0.5, 0.0)]
