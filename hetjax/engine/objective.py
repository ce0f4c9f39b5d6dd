"""`Objective`: the scalar function that defines a model, such as its log-likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.capabilities import Padding, SearchHints, Simulation
from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.control_flow import in_blocks
from hetjax.engine.runtime.pytree import Pytree


class Expansion(NamedTuple):
    """An objective's value, gradient and the kinds of information that were asked for.

    Attributes:
        byproducts: What comes nearly free with those, and spares later inference a program of its
            own. A Gaussian model gives "precision_slopes", the derivatives of X'V^-1 X in each
            variance parameter. One with latent values may give their "mode".
    """

    value: Array
    gradient: Array
    information: dict[str, Array]
    byproducts: dict[str, Any] = {}  # noqa: RUF012  (never written to)


def plain_expansion(
    function: Callable[[Array], Array], x: Array, kinds: tuple[str, ...], in_turn: int = False
) -> Expansion:
    """Value and gradient by plain autodiff, and observed information if it is among `kinds`."""
    (value, gradient), linear = jax.linearize(jax.value_and_grad(function), x)
    if "observed" not in kinds:
        return Expansion(value, gradient, {})
    hessian = along_axes(lambda direction: linear(direction)[1], len(x), in_turn)
    return Expansion(value, gradient, {"observed": -(hessian + hessian.T) / 2})


def along_axes(linear: Callable[[Any], Any], size: int, in_turn: int) -> Any:
    """A linear map of each unit vector, stacked; if `in_turn`, so many at a time to save memory."""
    if not size:
        shapes = jax.eval_shape(linear, jnp.zeros(0))
        return jax.tree.map(lambda each: jnp.zeros((0, *each.shape)), shapes)
    if in_turn > 1:
        return in_blocks(lambda i: linear(1.0 * (jnp.arange(size) == i)), jnp.arange(size), in_turn)
    return jax.lax.map(linear, np.eye(size)) if in_turn else jax.vmap(linear)(np.eye(size))


class Starts(NamedTuple):
    """Starting points for a multi-start search for the highest local maximum.

    Attributes:
        at: The coordinates of a start, by its number, which may be traced.
        total: How many starts there are. This and the rest may be traced too.
        certain: How many of them to try in any case. The rest are tried until one succeeds.
        warm_up: Coordinates to hold at their start until the others have settled.
    """

    at: Callable[[Any], Any]
    total: Any = 1
    certain: Any = 1
    warm_up: Any = None


class Objective(Pytree, Padding, SearchHints, Simulation, ABC):
    """A function of coordinates `x` to maximise.

    Its static fields are the structure that compiled code is cached by, and all numbers are
    leaves. A model must give `terms`. Every derivative has a default by plain autodiff, which a
    model may replace with one of the engine's structured routes to the same numbers. `capabilities`
    has what else a model can offer.
    """

    space: Space

    informations: ClassVar[tuple[str, ...]] = ("expected", "observed", "sandwich")
    """The kinds of information that standard errors can come from."""

    unprofiled: ClassVar[tuple[str, ...]] = ()
    """The entries of `params` whose estimates are not where this objective peaks."""

    @property
    def restricted(self) -> bool:
        """Whether the location coefficients have been integrated out."""
        return False

    @property
    def standing(self) -> np.ndarray | None:
        """The coordinates that keep their standard errors if only others are on a ridge."""
        return None

    @property
    def costly_hessian(self) -> bool:
        """Whether a single fit should near its maximum by gradients alone. On the host."""
        return False

    def with_space(self, space: Space) -> Self:
        """This objective with other starting or held values."""
        return replace(self, space=space)

    def loglik(self, params: Any, data: Any) -> Array:
        """The objective at natural parameters."""
        return self.value(self.space.coordinates(self.space.flatten(params)), self.prepare(data))

    @abstractmethod
    def terms(self, x: Array, work: Any) -> Array:
        """The objective at coordinates: a scalar, or one term per independent unit."""

    def prepare(self, data: Any) -> Any:
        """Turn data into `work`: whatever the objective needs that no parameter changes."""
        return data

    def value(self, x: Array, work: Any) -> Array:
        """The objective at coordinates."""
        return jnp.sum(self.terms(x, work))

    def value_and_gradient(self, x: Array, work: Any) -> tuple[Array, Array]:
        return jax.value_and_grad(self.value)(x, work)

    def degrees_of_freedom(self, data: Any) -> np.ndarray:
        """Each parameter's degrees of freedom for Wald tests; infinite for a normal reference."""
        return np.full(self.space.size, np.inf)

    def expand(self, x: Array, work: Any, kinds: tuple[str, ...]) -> Expansion:
        """Value, gradient and the named `kinds` of information."""
        value, gradient, information, _ = plain_expansion(lambda x: self.value(x, work), x, kinds)
        if "expected" in kinds:
            information["expected"] = jnp.mean(self.simulated_information(x, work), axis=0)
        return Expansion(value, gradient, information)

    def expand_for_step(
        self, x: Array, work: Any, kinds: tuple[str, ...]
    ) -> tuple[Array, Expansion]:
        """The point that a solver steps from when it tries `x`, and the expansion there.

        A model may first move coordinates whose best values have a closed form. It may also add
        the matrix to step by, under the key "step", if that is not the first of `kinds`; and
        one to lean on where that is not definite, under "safer".
        """
        return x, self.expand(x, work, kinds)

    @property
    def expected_route(self) -> str | None:
        """How expected information is computed: "direct" if about as cheaply as a gradient, else
        "switched", "exact", "quadrature" or "monte_carlo"; None if it cannot be."""
        return "monte_carlo" if self.can_simulate else None

    def starts(self, work: Any) -> Starts:
        """The starting points. The engine overrides them wherever the user gave a value."""
        return Starts(lambda _: jnp.asarray(self.space.start))
