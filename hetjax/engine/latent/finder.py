"""Finding which of a density's latent values interact, from products with its curvature."""

import weakref
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.latent.structures import FOUND, Packing, on_graph
from hetjax.engine.runtime.compiled import bind
from hetjax.errors import InputError


def fingerprint(tree: Any) -> int:
    """A hash of the numbers in a pytree."""
    return hash(tuple(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree)))


class Finder:
    """The graph of all the interactions seen so far. It only grows, so code that was compiled for
    earlier data stays right for them.

    Attributes:
        alive: Every finder in this process. While there is none, no model need look for one.
    """

    alive: ClassVar["weakref.WeakSet[Finder]"] = weakref.WeakSet()

    def __init__(self, joint: Callable[[Any, Any, Any], Any], latent: Any) -> None:
        self._joint, self._latent, self._seen = joint, latent, set[int]()
        self._graph: Any = None
        self._flat: Any = None
        self.alive.add(self)

    @property
    def edges(self) -> int:
        return 0 if self._graph is None else int(self._graph.nnz)

    def require_pattern(self) -> None:
        if self._graph is None:
            raise InputError(
                'structure="sparse" needs plain numbers to find its pattern, and these are traced. '
                "Call the result of hj.marginalize once on typical params and data, or pass the "
                "pattern as a sparse matrix."
            )

    def widened(self, packing: Packing, params: Any, data: Any, key: int) -> Packing:
        """A `packing` that also suits these `data`, for which `key` stands."""
        from hetjax.engine.latent import sparsity

        if key in self._seen:
            return packing
        flat = self._flat = self._flat or packing

        def times(params: Any, u: Array, data: Any, vectors: Array) -> Array:
            def value(u: Array) -> Array:
                return jnp.sum(self._joint(params, flat.unpack((u[None],)), data))

            return jax.vmap(jax.linearize(jax.grad(value), u)[1])(vectors)

        # A special value, such as a correlation of zero, could hide an interaction.
        rng, start = np.random.default_rng(0), flat.start[0][0]
        moved = jax.tree.map(lambda a: a + 1e-7 * rng.uniform(1, 2, np.shape(a)), (params, start))
        program = bind(
            times, *moved, data, np.zeros((sparsity.AT_ONCE, len(start))), effort="steps"
        )

        def products(vectors: np.ndarray) -> np.ndarray:
            if not np.isfinite(result := program(*moved, data, vectors)).all():
                raise InputError("The joint density's curvature is not finite at `latent`.")
            return np.asarray(result)

        graph, before = sparsity.found(products, len(start)), self._graph
        self._graph = graph if before is None else graph + before
        self._seen.add(key)
        if before is not None and self._graph.nnz == before.nnz:
            return packing
        return on_graph(self._latent, self._graph)._replace(declared=FOUND)
