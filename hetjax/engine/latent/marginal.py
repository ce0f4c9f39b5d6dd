"""The marginal likelihood of a user's joint density, with its latent values integrated out."""

import copy
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.capabilities import Latent
from hetjax.engine.latent import integration, points
from hetjax.engine.latent.integration import NormalAtMode, WeightSums
from hetjax.engine.latent.mode import Joint, ModeSearch, misfit, search
from hetjax.engine.latent.points import Importance, Points, Quadrature
from hetjax.engine.latent.sparse import Vector
from hetjax.engine.latent.structures import Packing
from hetjax.engine.objective import Expansion
from hetjax.engine.runtime import internals
from hetjax.engine.runtime.compiled import size_of
from hetjax.engine.runtime.precision import Tolerance
from hetjax.engine.runtime.pytree import Pytree, static
from hetjax.errors import InputError

_AT_ONCE_UP_TO = 1_000_000

MISFIT = Tolerance(1e-6, 1e-3)
"""A larger `misfit` means that the declared structure is wrong."""


def unless_misfit(errors: Vector) -> Array:
    """One, or NaN if these `misfit` errors show a wrong structure."""
    return jnp.where(sum(jnp.sum(each > MISFIT()) for each in errors) > 0, jnp.nan, 1.0)


class Traced(Joint, Pytree):
    """A density as JAX traced it. Whatever it read, by argument or by closure, is in `inputs`."""

    pattern: Any
    inputs: list[Any]
    jaxpr: Any = static()

    def terms(self, u: Vector) -> Array:
        return internals.evaluate(self.jaxpr, self.inputs, *u)[0]


class Marginal:
    """The log of the integral of exp(joint(params, u, data)) over u. Every method is pure."""

    def __init__(self, joint: Callable[[Any, Any, Any], Any], packing: Packing, rule: Any) -> None:
        self._joint, self._packing, self.rule = joint, packing, rule
        self._points = None
        if isinstance(rule, Importance):
            self._points = self._draws(rule, range(points.SETS))
        elif isinstance(rule, Quadrature):
            if not packing.pattern.separable:
                raise InputError(
                    "Quadrature needs independent blocks, or a few latent values with no "
                    'structure. Use integrate="laplace" or hj.Importance().'
                )
            self._points = points.hermite(rule.nodes, packing.pattern.widths[0])

    def _draws(self, rule: Importance, sets: Sequence[int]) -> Points:
        pattern = self._packing.pattern
        blocks = [np.indices(shape)[1] * pattern.separable for shape in pattern.shapes]
        return points.draws(rule, blocks, sets=sets)

    def _traced(self, params: Any, data: Any) -> Traced:
        pattern = self._packing.pattern

        def terms(*u: Array) -> Array:
            value = self._joint(params, self._packing.unpack(u), data)
            if not isinstance(value, Array | np.ndarray | float) or np.ndim(value) > 1:
                got = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
                raise InputError(f"joint must return a scalar or a vector of terms; got {got}.")
            value = jnp.asarray(value, float)
            by_block = pattern.separable and value.shape == (pattern.shapes[0][1],)
            return value if by_block else jnp.sum(value)

        jaxpr, inputs = internals.trace(terms, *(np.zeros(shape) for shape in pattern.shapes))
        return Traced(pattern, inputs, jaxpr)

    def _normal(self, params: Any, data: Any, twice: bool) -> tuple[Traced, NormalAtMode, Vector]:
        """The density, its normal approximation, and the `misfit` of its structure."""
        joint = self._traced(params, data)
        end = search(joint, twice, self._packing.start)
        errors = misfit(joint, end) if self._packing.declared else ()
        return joint, NormalAtMode.of(joint, end, twice), errors

    def _weights(self, joint: Traced, normal: NormalAtMode, at: Points) -> Array:
        if joint.pattern.separable and normal.terms.size < joint.pattern.shapes[0][1]:
            raise InputError(
                "Quadrature and sampling need joint to return one term for each of the "
                f"{joint.pattern.shapes[0][1]:,} blocks. jax.ops.segment_sum adds rows up by block."
            )
        cost = internals.largest_array(joint.jaxpr)
        terms = integration.guarded(joint.terms, normal.mode)
        return integration.log_weights(terms, joint.pattern, normal, at, cost)

    def _integral(self, joint: Traced, normal: NormalAtMode) -> Array:
        if self._points is None:
            return normal.laplace()
        return integration.integral(normal, self._weights(joint, normal, self._points))

    def _evaluate(self, params: Any, data: Any) -> tuple[Array, Vector]:
        """The log integral, which is NaN if the declared structure is wrong, and the `misfit`."""
        joint, normal, errors = self._normal(params, data, False)
        value = self._integral(joint, normal)
        value *= unless_misfit(errors)
        return (value if self._packing.declared or self._packing.by_block else value.sum()), errors

    def _search(self, x: Array, data: Any) -> tuple[ModeSearch, Array]:
        """The search for the mode that `_expansion` takes, and `unless_misfit` there."""
        joint = self._traced(x, data)
        end = search(joint, True, self._packing.start)
        return end, unless_misfit(misfit(joint, end) if self._packing.declared else ())

    def _expansion(
        self, x: Array, data: Any, end: ModeSearch, sound: Array, offset: Any = lambda normal: 0.0
    ) -> Expansion:
        """That of the log integral plus any `offset`, where the parameters are a vector `x`."""

        def integral(x: Array, normal: NormalAtMode) -> Array:
            joint: Any = self._points and self._traced(x, data)
            return jnp.sum(self._integral(joint, normal)) + offset(normal)

        in_turn = size_of(end.factored) * len(x) > _AT_ONCE_UP_TO
        result = integration.expansion(integral, lambda x: self._traced(x, data), x, end, in_turn)
        return result._replace(value=result.value * sound)

    def _latent_values(self, params: Any, data: Any) -> Latent:
        return Latent(self._traced(params, data), self._packing.start, self._packing.unpack)

    def _of(self, params: Callable[[Array], Any]) -> Self:
        """This integral as a function of whatever gives its `params`."""
        other = copy.copy(self)
        other._joint = lambda x, u, data: self._joint(params(x), u, data)
        return other

    def _mode(self, params: Any, data: Any) -> tuple[Any, Vector]:
        _, normal, errors = self._normal(params, data, False)
        sound = unless_misfit(errors)
        return self._packing.unpack(tuple(sound * x for x in normal.mode)), errors

    def _weight_sums(self, params: Any, data: Any, at: Points) -> WeightSums:
        joint, normal, _ = self._normal(params, data, True)
        return WeightSums.of(normal, self._weights(joint, normal, at), normal.laplace())


class Call(NamedTuple):
    """A call of a marginal likelihood from a user's function."""

    marginal: Any
    params: Any
    data: Any


listener = ContextVar[Callable[[Call], None] | None]("listener to marginals", default=None)


def calls(function: Callable[..., Any], *args: Any) -> list[Call]:
    """The calls that `function(*args)` makes itself, outside any further transformation."""
    heard, state = list[Call](), internals.trace_state()
    token = listener.set(lambda call: heard.extend([call] * (internals.trace_state() == state)))
    try:
        function(*args)
    finally:
        listener.reset(token)
    return heard
