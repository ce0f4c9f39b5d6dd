"""The protocol for G, the covariance of one level's random effects.

Models and inference ask an `EffectCovariance` for G. There are two: `Semidefinite`, whose
parameters are G's own entries, and `Structured`, which computes G from the few parameters of a
`CovarianceStructure`. A new structure subclasses the latter, and a formula names it before a bar
term, as in `name(0 + visit | subject)`. Either can be multiplied by a known covariance among the
levels.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.linalg.triangular import semidefinite_root
from hetjax.engine.parameters.constraints import Constraint, Positive
from hetjax.engine.parameters.space import Space


class EffectCovariance(Protocol):
    """G as a function of its coordinates `x`.

    The solver takes the effects in a basis of its own, in which their design is `Z @ basis` and
    their covariance is `inner`. So G is `basis @ inner(x) @ basis.T`.
    """

    @property
    def order(self) -> int:
        """How many effects a level has."""

    @property
    def basis(self) -> np.ndarray: ...

    @property
    def cobasis(self) -> np.ndarray:
        """The inverse of `basis`."""

    @property
    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the entries in G's lower triangle that can be other than zero."""

    @property
    def scales(self) -> np.ndarray:
        """The positions among its parameters of those that are variances."""

    def inner(self, x: Array) -> Array: ...

    def root_at(self, x: Array) -> Array:
        """A matrix L with L L' equal to `inner`."""

    def root_of(self, params: Any) -> Array:
        """A root of G itself, from its entry in `params["varcomp"]`."""

    def matrix_of(self, params: Any) -> Any:
        """G itself from its entry in `params["varcomp"]`, which may have a first axis of draws."""

    def near(self, lower: Array) -> Array:
        """Coordinates at which `inner` is about `lower @ lower.T`, to start a search from."""

    def estimated(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`inner` on the host, from its coordinates and its flat natural values."""


@dataclass(frozen=True)
class CovarianceStructure(ABC):
    """G as a function of a few parameters, which are kept as a dict in `params["varcomp"]`."""

    is_covariance_structure = True
    """The marker by which the formula parser recognises a structure."""

    @abstractmethod
    def constraints(self, order: int) -> dict[str, Constraint]:
        """Each parameter's constraint, by name, for `order` effects."""

    @abstractmethod
    def start(self, variances: Any) -> dict[str, Any]:
        """Starting values, given a rough variance for each effect. Written in JAX."""

    @abstractmethod
    def matrix(self, params: Mapping[str, Any], order: int) -> Array:
        """G, written in JAX."""

    def root(self, params: Mapping[str, Any], order: int) -> Array:
        """A square matrix L with L L' = G."""
        return jnp.asarray(semidefinite_root(jnp.asarray(self.matrix(params, order))))

    def labels(self, columns: tuple[str, ...]) -> dict[str, list[str]]:
        """Names for the entries of any parameters that are vectors, given those of the effects."""
        return {}


@dataclass(frozen=True)
class Structured:
    """The `EffectCovariance` of a `structure`, whose parameters make up `space`."""

    structure: CovarianceStructure
    order: int
    space: Space

    @property
    def basis(self) -> np.ndarray:
        return np.eye(self.order)

    cobasis = basis

    @property
    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        return np.tril_indices(self.order)

    @property
    def scales(self) -> np.ndarray:
        return np.flatnonzero(self.space.each(lambda constraint: isinstance(constraint, Positive)))

    def inner(self, x: Array) -> Array:
        return self.matrix_of(self.space.unflatten(self.space.values(x)))

    def root_at(self, x: Array) -> Array:
        return self.root_of(self.space.unflatten(self.space.values(x)))

    def root_of(self, params: Any) -> Array:
        return self.structure.root(params, self.order)

    def matrix_of(self, params: Any) -> Any:
        if np.ndim(jax.tree.leaves(params)[self.space.order[0]]) > len(self.space.shapes[0]):
            return jax.vmap(self.matrix_of)(params)
        return jnp.asarray(self.structure.matrix(params, self.order))

    def near(self, lower: Array) -> Array:
        start = self.structure.start(jnp.sum(lower**2, axis=1))
        return self.space.coordinates(jnp.asarray(self.space.flatten(start)))

    def estimated(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(self.matrix_of(self.space.unflatten(values)))
