"""Fitting a model in its generic (padded, nameless) form, which shares compiled code."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hetjax.engine.objective import Expansion, Objective
from hetjax.engine.runtime.compiled import call
from hetjax.engine.solvers.compiled_evaluator import CompiledEvaluator
from hetjax.engine.solvers.estimate import Optimum, Settings, estimate_stepwise
from hetjax.engine.solvers.standard_errors import coordinate_covariance, natural_covariance


class Generic(NamedTuple):
    """An objective's `generic` form, with its data.

    Attributes:
        places: Where each of the model's own coordinates lies among the generic ones.
    """

    objective: Objective
    data: Any
    places: np.ndarray

    @classmethod
    def of(cls, objective: Objective, data: Any, padded: Any = None) -> "Generic":
        """The generic form for unpadded `data`. `padded` reuses an earlier one's padded data."""
        generic, places = objective.generic(data)
        padded = objective.generic_data(generic, data) if padded is None else padded
        return cls(generic, padded, places)

    def spread(self, vector: np.ndarray) -> Any:
        """Generic coordinates, or flags or a square matrix for them, from the model's own."""
        whole = np.zeros((self.objective.space.size,) * vector.ndim, vector.dtype)
        whole[np.ix_(*[self.places] * vector.ndim)] = vector
        return whole

    def cut(self, array: Any) -> Any:
        """The model's own part of a vector or a square matrix."""
        if array is None:
            return None
        return array[self.places] if array.ndim == 1 else array[self.places[:, None], self.places]

    def evaluator(self) -> CompiledEvaluator:
        """An evaluator that shares the compiled programs of a fit."""
        return CompiledEvaluator(self.objective, self.data)

    def run(self, function: Callable[..., Any], *vectors: np.ndarray, **static: Any) -> Any:
        """`function(objective, data, *vectors)`, compiled. The vectors are the model's own, and the
        results generic."""
        args, effort = map(self.spread, vectors), self.objective.effort(self.data)
        return call(function, self.objective, self.data, *args, effort=effort, **static)

    def expand(self, x: np.ndarray, kind: str) -> Expansion:
        """The expansion at the model's own `x`. Only its byproducts stay generic."""
        with np.errstate(all="ignore"):
            value, gradient, information, byproducts = self.evaluator().expand(self.spread(x), kind)
        return Expansion(value, self.cut(gradient), {kind: self.cut(information[kind])}, byproducts)

    def covariance(self, x: Any, free: Any, kind: str) -> list[np.ndarray]:
        """`Optimum.covariance`, `vcov` and `se` at an estimate, by this `kind` of information."""
        evaluator, x, free = self.evaluator(), self.spread(x), self.spread(free)
        with np.errstate(all="ignore"):
            inner = coordinate_covariance(evaluator, x, free, kind, {})
            others = natural_covariance(self.objective.space, evaluator.natural(x), inner, free)
        return [self.cut(each) for each in (inner, *others)]

    def to_natural(self, x: Any, free: Any, covariance: np.ndarray) -> list[np.ndarray]:
        """The Jacobian of the natural values, and their `vcov` and `se` under a covariance of the
        coordinates."""
        natural, whole = self.evaluator().natural(self.spread(x)), self.objective.space
        inner, free = self.spread(covariance), self.spread(free)
        with np.errstate(all="ignore"):
            others = natural_covariance(whole, natural, inner, free)
        return [self.cut(each) for each in (natural.jacobian, *others)]

    def estimate(self, settings: Settings) -> Optimum:
        """Fit the generic form, and cut the optimum back to the model's own coordinates."""
        end = estimate_stepwise(self.objective, self.data, settings)
        fields = "x", "values", "covariance", "vcov", "se", "stuck"
        return end._replace(**{name: self.cut(getattr(end, name)) for name in fields})
