"""A space in which some parameters are others under a second name."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.pytree import static


class Tied(Space):
    """The coordinate of a value that follows another is held, and has no effect on it.

    Attributes:
        sources: For each flat value, the one that it follows, which is itself for most.
    """

    sources: tuple[int, ...] = static()

    @classmethod
    def of_space(cls, space: Space, owners: np.ndarray) -> Space:
        own = space.treedef, space.order, space.shapes, space.constraints, space.start, space.held
        return cls(*own, tuple(owners.tolist()))

    @property
    def owners(self) -> np.ndarray:
        return np.array(self.sources)

    def values(self, x: Any) -> Array:
        return super().values(x)[self.owners]

    def tied(self, x: Array) -> Array:
        values, follows = self.values(x), self.owners != np.arange(self.size)
        return jnp.concatenate(
            [
                c.coordinates(values[at]) if follows[at].any() else x[at]
                for c, at, _ in self.leaves()
            ]
        )

    def unflatten(self, values: Any, zero: float = 0.0) -> Any:
        return super().unflatten(values[..., self.owners], zero)

    def reported(self, free: Any) -> Any:
        return super().reported(free)[self.owners]

    def pinned(
        self, values: np.ndarray, held: np.ndarray, names: Sequence[str] | None = None
    ) -> Space:
        follows = self.owners != np.arange(self.size)
        space = super().pinned(values[self.owners], held & ~follows, names)
        start = np.where(follows, np.nan_to_num(space.start), space.start)
        return replace(space, start=start, held=space.held | follows)
