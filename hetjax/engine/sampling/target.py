"""The interface between a model and the sampler, and the log posterior built on it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from hetjax.engine.latent.sparse import Vector
from hetjax.engine.runtime.pytree import Pytree
from hetjax.engine.sampling.transform import Transform


class Target(Pytree, ABC):
    """A model with its data, as a function of flat `values`.

    Latent values that cannot be integrated out exactly are sampled as `noise`: a vector that a
    one-to-one map takes to them, chosen to be nearly standard normal whatever the parameters.
    """

    @property
    def size(self) -> int:
        return 0

    @abstractmethod
    def loglik(self, values: Array, noise: Array) -> Array:
        """The log-density of the data and `noise`."""

    def latent(self, values: Array, noise: Array, key: Array) -> Any:
        """The latent values. Any that were integrated out are drawn, given the data."""
        return {}

    def joint(self, values: Array, latent: Any) -> Array:
        """The log-density of the data and the `latent` values, up to a constant."""
        raise NotImplementedError


def as_vector(noise: Array, shapes: Sequence[tuple[int, int]]) -> Vector:
    """`noise` cut into arrays of these shapes."""
    parts, at = [], 0
    for shape in shapes:
        parts.append(noise[at : at + math.prod(shape)].reshape(shape))
        at += math.prod(shape)
    return tuple(parts)


class LogPosterior(Pytree):
    """The log posterior of a position: the transform's coordinates, then the target's noise."""

    transform: Transform
    target: Target

    @property
    def size(self) -> int:
        return len(self.transform.at) + self.target.size

    def split(self, position: Array) -> tuple[Array, Array, Array]:
        """The flat values, the log prior and the noise."""
        count = len(self.transform.at)
        return *self.transform.forward(position[:count]), position[count:]

    def __call__(self, position: Array) -> Array:
        values, prior, noise = self.split(position)
        total = prior + self.target.loglik(values, noise)
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)
