"""The base class of models with random effects: their covariance matrices, and padded rows."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from hetjax.engine.covariance.effects import EffectCovariance, Structured
from hetjax.engine.covariance.unstructured import Semidefinite
from hetjax.engine.objective import Objective
from hetjax.engine.parameters.penalties import is_restricted
from hetjax.engine.runtime.padding import SMALL_UP_TO, pad_rows, pad_zeros
from hetjax.engine.runtime.pytree import static
from hetjax.families.density import keys_by_position
from hetjax.interfaces.layout import Layout
from hetjax.interfaces.rows import RowModel

_SMALL_FOOTPRINT = 2**16


class RandomEffects(Objective):
    """A mixed model. `data` is that of a `RowModel`, plus a design "Z_<factor>" per factor.

    Attributes:
        factors: The names of the grouping factors.
        integrated: Under REML, which of the first coefficients are integrated out; None under ML.
            Those of smooths are under both.
    """

    factors: tuple[str, ...] = static()
    layout: Layout
    integrated: Any

    @property
    def restricted(self) -> bool:
        return self.integrated is not None and is_restricted(self.space, self.integrated)

    @property
    def stochastic(self) -> bool:
        return self.layout.is_iterative

    @property
    def standing(self) -> np.ndarray:
        """The fixed effects, since every G along a ridge gives the rows the same covariance."""
        return np.arange(self.space.size) < self.space.leaf("coef")[1].stop

    @property
    @abstractmethod
    def regression(self) -> RowModel:
        """The model of a row given its random effects, with those at zero."""

    def predictors_of(self, j: int) -> tuple[int, ...]:
        """The predictor that each effect of factor `j` enters."""
        return (0,) * self.varcomps[j][0].order

    @property
    def varcomps(self) -> list[tuple[EffectCovariance, slice]]:
        """Each factor's G, and the place of its parameters in `x`."""
        varcomps: list[tuple[EffectCovariance, slice]] = []
        for name, structure in zip(self.factors, self.layout.covariances, strict=True):
            if structure is None:
                varcomps.append(self.space.leaf("varcomp", name))
            else:
                space, part = self.space.branch("varcomp", name)
                varcomps.append((Structured(*structure, space), part))
        return varcomps

    @property
    def entrywise(self) -> list[tuple[Semidefinite, slice]]:
        """The `varcomps` whose parameters are the entries of G."""
        return [(g, part) for g, part in self.varcomps if isinstance(g, Semidefinite)]

    def matrices(self, params: Any) -> dict[str, Any]:
        """Each factor's G, at natural parameters."""
        pairs = zip(self.factors, self.varcomps, strict=True)
        return {name: g.matrix_of(params["varcomp"][name]) for name, (g, _) in pairs}

    def linearised(self) -> Self:
        """This objective with the entries of each `entrywise` G as coordinates, not its factor."""
        constraints = tuple(
            c.entrywise() if isinstance(c, Semidefinite) else c for c in self.space.constraints
        )
        return self.with_space(replace(self.space, constraints=constraints))

    def at_params(self, params: Any, data: Any) -> tuple[Self, Array, Any]:
        """The `linearised` objective, its coordinates for natural parameters, and its work."""
        model = self.linearised()
        return model, model.space.coordinates(model.space.flatten(params)), model.prepare(data)

    def with_response(self, data: Any, response: Any) -> Any:
        return self.regression.with_response(data, response)

    @property
    def can_simulate(self) -> bool:
        return self.regression.can_simulate

    def numbered(self) -> Self:
        """This objective with numbers for its factors' names, which compiled code then ignores."""
        space, factors = self.space.generic({}, self.factors)[0], range(len(self.factors))
        return replace(self, space=space, factors=tuple(map(str, factors)))

    def _renamed(self, data: dict[str, Any]) -> dict[str, Any]:
        """The model's own `data`, keyed by any numbers that its factors now have."""
        pairs = zip(self.layout.structure.factors, self.factors, strict=True)
        keys = {f"Z_{factor.name}": f"Z_{name}" for factor, name in pairs}
        return {keys.get(key, key): array for key, array in data.items()}

    def padded(self, data: Any, batched: bool = False) -> Any:
        size = len(self.layout.row_mask)
        return {key: pad_rows(np.asarray(a), size) for key, a in self._renamed(data).items()}

    def is_small(self, data: Any) -> bool:
        """Whether more directions of differentiation would cost less than compiling again."""
        return len(data["X"]) <= SMALL_UP_TO and self.footprint <= _SMALL_FOOTPRINT

    @property
    def generic_order(self) -> tuple[int, ...]:
        """The factors as the `generic` form has them: as eliminated, not as in the formula."""
        return tuple(m.index for m in self.layout.plan.members if m.index < len(self.layout.codes))

    def _generic_fields(self, widths: dict[str, int]) -> tuple[dict[str, Any], np.ndarray]:
        """What a `generic` form with these `widths` changes, and the coordinates' places."""
        order, integrated = self.generic_order, self.integrated
        space, places = self.space.generic(widths, tuple(self.factors[j] for j in order))
        if integrated is not None:
            integrated = pad_zeros(integrated, (max(widths["coef"], len(integrated)),))
        changes = {
            "space": space,
            "factors": tuple(map(str, range(len(order)))),
            "layout": self.layout.reordered(order),
            "integrated": integrated,
        }
        return changes, places

    def generic_data(self, generic: Any, data: Any) -> Any:
        data = generic._renamed({key: array for key, array in data.items() if key != "cluster"})
        return self.regression.padded_designs(generic, data, len(self.layout.row_mask))

    def padded_responses(self, responses: Any, data: Any) -> Any:
        responses = self._renamed(responses) if isinstance(responses, dict) else responses
        return jax.tree.map(lambda a: pad_rows(a, len(self.layout.row_mask), axis=1), responses)

    def unpadded(self, response: Any, data: Any) -> Any:
        return response[..., : len(data["X"])]


def covariance_keys(model: Any) -> dict[str, tuple[str, ...]]:
    """By grouping factor, the keys of its G in `params`: for a mixed model, or a composed one."""
    if isinstance(model, RandomEffects):
        return {name: ("varcomp", name) for name in model.factors}
    groupings = getattr(getattr(model, "effects", None), "groupings", ())
    return {each.name: each.keys for each in groupings}


def in_basis(basis: Any, design: Array) -> Array:
    """A factor's design, transposed. With one effect per level it may have any number of slots."""
    return basis[0, 0] * design.T if len(basis) == 1 else basis.T @ design.T


def normals(key: Array, count: int, shape: tuple[int, ...] = ()) -> Array:
    """`count` standard normal arrays."""
    return jax.vmap(lambda key: jax.random.normal(key, shape))(keys_by_position(key, count))
