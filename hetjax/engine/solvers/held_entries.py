"""Holding entries of a covariance matrix without compiling its model again.

Such a matrix has coordinates of its own, as in `held_cholesky`. The model's programs take the
entries of its Cholesky factor all the same. A tiny program gives those, with their first two
derivatives, and the chain rule does the rest.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.covariance.unstructured import Semidefinite
from hetjax.engine.objective import Expansion, Objective
from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.compiled import call
from hetjax.engine.solvers.evaluator import Faults, Natural

OBSERVED_SHARE = {"observed": 1.0, "exact_average": 0.5, "step": 1.0}
"""The share of each kind of information that is a Hessian, and so needs the second-order term."""


class _FactorMap(NamedTuple):
    """The factor's entries and the natural values, each with its derivatives in the coordinates."""

    entries: Any
    slopes: Any
    hessians: Any
    values: Any
    jacobian: Any


def _factor_map(constraint: Semidefinite, x: Array) -> _FactorMap:
    def both(x: Array) -> tuple[Array, Array]:
        root, (rows, columns) = constraint.root_at(x), constraint.positions
        flipped = jnp.where(constraint.lower_mask, root, root.T)[rows, columns]
        return flipped, constraint.forward(x)

    def first(x: Array) -> tuple[Array, Any]:
        slopes, values = jax.jacfwd(lambda x: (both(x),) * 2, has_aux=True)(x)
        return slopes[0], (values, slopes)

    hessians, ((entries, values), (slopes, jacobian)) = jax.jacfwd(first, has_aux=True)(x)
    return _FactorMap(entries, slopes, hessians, values, jacobian)


class HeldEntries:
    """The covariance matrices of a space whose coordinates are not their factors' entries."""

    def __init__(self, space: Space) -> None:
        self._space = space
        matrices = [(c, part) for c, part, _ in space.leaves() if isinstance(c, Semidefinite)]
        self._patterned = [(c, part) for c, part in matrices if c.has_pattern]

    def plain(self, objective: Objective) -> Objective:
        """`objective` as a function of the factors' entries."""
        if not self._patterned:
            return objective
        constraints = tuple(
            c.as_root() if isinstance(c, Semidefinite) else c for c in self._space.constraints
        )
        return replace(objective, space=replace(self._space, constraints=constraints))

    def _mapped(self, x: np.ndarray) -> tuple[np.ndarray, list[tuple[slice, _FactorMap]]]:
        x, maps = x.copy(), [(part, call(_factor_map, c, x[part])) for c, part in self._patterned]
        for part, mapping in maps:
            x[part] = mapping.entries
        return x, maps

    def expand_for_step(
        self, plain: Callable[[np.ndarray], tuple[np.ndarray, Expansion]], x: np.ndarray
    ) -> tuple[np.ndarray, Expansion]:
        """`Objective.expand_for_step`, from that of the `plain` objective."""
        if not self._patterned:
            return plain(x)
        entries, maps = self._mapped(x)
        moved, expansion = plain(entries)
        gradient = expansion.gradient
        for part, mapping in maps:
            bend = np.tensordot(gradient[part], mapping.hessians, 1)
            moved[part], gradient[part] = x[part], gradient[part] @ mapping.slopes
            for kind, matrix in expansion.information.items():
                matrix[:, part] = matrix[:, part] @ mapping.slopes
                matrix[part] = mapping.slopes.T @ matrix[part]
                if share := OBSERVED_SHARE.get(kind):
                    matrix[part, part] -= share * bend
            if (slopes := expansion.byproducts.get("precision_slopes")) is not None:
                at = slice(part.start - slopes.shape[1], part.stop - slopes.shape[1])
                slopes[at] = np.tensordot(mapping.slopes.T, slopes[at], 1)
        return moved, expansion

    def inspection(
        self, plain: Callable[[np.ndarray], tuple[Faults, Natural]], x: np.ndarray
    ) -> tuple[Faults, Natural]:
        """The faults and the natural values at `x`, from those of the `plain` objective."""
        entries, maps = self._mapped(x)
        faults, natural = plain(entries)
        for part, mapping in maps:
            natural.values[part] = mapping.values
            if natural.jacobian is not None:
                natural.jacobian[part, part] = mapping.jacobian
        return faults, natural
