"""What the engine needs of a model: one scalar objective, and a few facts about it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.compiled import effort_for
from hetjax.engine.runtime.compiler import Effort

MONTE_CARLO_BATCHES = 20
MONTE_CARLO_DRAWS = 100
"""Simulated expected information averages this many batches of this many draws."""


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
    function: Callable[[Array], Array], x: Array, kinds: tuple[str, ...], in_turn: bool = False
) -> Expansion:
    """By plain autodiff, with observed information if that is among `kinds`."""
    (value, gradient), linear = jax.linearize(jax.value_and_grad(function), x)
    if "observed" not in kinds:
        return Expansion(value, gradient, {})
    hessian = along_axes(lambda direction: linear(direction)[1], len(x), in_turn)
    return Expansion(value, gradient, {"observed": -(hessian + hessian.T) / 2})


def along_axes(linear: Callable[[Any], Any], size: int, in_turn: bool) -> Any:
    """A linear map of each unit vector, stacked; `in_turn`, one at a time to save memory."""
    if not size:
        shapes = jax.eval_shape(linear, jnp.zeros(0))
        return jax.tree.map(lambda each: jnp.zeros((0, *each.shape)), shapes)
    return jax.lax.map(linear, np.eye(size)) if in_turn else jax.vmap(linear)(np.eye(size))


Maximiser = Callable[..., Any]
"""`maximise(objective, work, most=None)` gives the `Solution` of a search of at most that many
steps a run, with its derivatives. It is a pytree, since its limit on steps may be traced."""


class Starts(NamedTuple):
    """Where to search for the highest local maximum.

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


@dataclass(frozen=True)
class Objective(ABC):
    """A function of coordinates `x` to maximise.

    Subclasses are frozen dataclasses registered as pytrees: their static fields are the
    structure that compiled code is cached by, and all numbers are leaves. A model must give
    `terms` and `loglik`. Every derivative has a default by plain autodiff, which a model may
    replace with one of the engine's structured routes to the same numbers.
    """

    space: Space

    informations: ClassVar[tuple[str, ...]] = ("expected", "observed", "sandwich")
    """What its standard errors can come from."""

    unprofiled: ClassVar[tuple[str, ...]] = ()
    """The entries of `params` whose estimates are not where this objective peaks."""

    @property
    def noisy(self) -> bool:
        """As in `newton.Limits`."""
        return False

    @property
    def knows_units(self) -> bool:
        """Whether its starting values come from the data, and so are of the right size."""
        return True

    @property
    def open_ended(self) -> np.ndarray:
        """The coordinates whose infinite ends are edges of the parameters' range."""
        return self.space.each(lambda constraint: constraint.open_ended)

    @property
    def restricted(self) -> bool:
        """Whether the location coefficients have been integrated out."""
        return False

    @property
    def standing(self) -> np.ndarray | None:
        """The coordinates whose standard errors stand if the objective is flat only in others."""
        return None

    def with_space(self, space: Space) -> Self:
        """This objective with other starting or held values."""
        return replace(self, space=space)

    @abstractmethod
    def loglik(self, params: Any, data: Any) -> Array:
        """The objective at natural parameters."""

    @abstractmethod
    def terms(self, x: Array, work: Any) -> Array:
        """The objective at coordinates: a scalar, or one term per independent unit."""

    @property
    def footprint(self) -> int:
        """About how many numbers one evaluation works on, beyond the data and a Hessian."""
        return 0

    def effort(self, data: Any) -> Effort:
        """How to compile a single fit to `padded` data."""
        return effort_for(data, self.space.size, self.footprint)

    def for_batch(self, data: Any, varying: Collection[str]) -> Self:
        """This objective, suited to many fits that differ in the `varying` entries of `data`."""
        return self

    def padded(self, data: Any, batched: bool = False) -> Any:
        """`data` in one of a few standard shapes, so that compiled code is reused. Host only."""
        return data

    def generic(self, data: Any) -> tuple["Objective", np.ndarray]:
        """The same model in the form whose compiled code all of its kind share: with columns of
        zeros up to a standard width, with no names, and with its options as numbers. And where
        each of its own coordinates lies in that form. Host only."""
        return self, np.arange(self.space.size)

    def generic_data(self, generic: Any, data: Any) -> Any:
        """`data` for that `generic` form, padded."""
        return self.padded(data)

    def padded_responses(self, responses: Any, data: Any) -> Any:
        """A stack of responses for `data`, padded to go with its `batched` form."""
        return responses

    def unpadded(self, response: Any, data: Any) -> Any:
        """A response, or a stack of them, drawn for the `padded` form of `data`, cut back."""
        return response

    def prepare(self, data: Any) -> Any:
        """Turn data into `work`: whatever the objective needs that no parameter changes."""
        return data

    def value(self, x: Array, work: Any) -> Array:
        """The objective at coordinates."""
        return jnp.sum(self.terms(x, work))

    def scores(self, x: Array, work: Any) -> Array:
        """The gradient of each independent unit's term, one unit per row."""
        return jax.jacfwd(self.terms)(x, work).reshape(-1, len(x))

    def clusters(self, work: Any) -> Array | None:
        """Each unit's cluster, as a code below the number of units; None if each is its own."""
        return None

    def cluster_codes(self, data: Any) -> np.ndarray | None:
        """The codes that `clustered` attached."""
        return None

    def degrees_of_freedom(self, data: Any) -> np.ndarray:
        """For each parameter, those of its Wald statistic; infinite for a normal reference."""
        return np.full(self.space.size, np.inf)

    def clustered(self, data: Any, codes: np.ndarray | None) -> tuple["Objective", Any]:
        """The objective and unpadded data for which `clusters` gives these codes."""
        raise NotImplementedError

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
        the matrix to step by, under the key "step", if that is not the first of `kinds`.
        """
        return x, self.expand(x, work, kinds)

    def is_staged(self, data: Any) -> bool:
        """Whether the estimate takes more than a single maximum."""
        return False

    def solution(self, work: Any, maximise: Maximiser) -> Any:
        """Such an estimate. It must work both traced and on the host, by `control_flow` and
        `call_or_trace`."""
        raise NotImplementedError

    def for_errors(self, x: Array, work: Any, observed: Array) -> Array:
        """The matrix whose inverse is the covariance, when `observed` information is asked for."""
        return observed

    def determined(self, x: Array, work: Any) -> Array | None:
        """The values that a constraint leaves no freedom at `x`; None if there is no constraint."""
        return None

    def switched(self, x: Array, work: Any, expected: Array) -> tuple[Array, Expansion]:
        """`expand_for_step` with observed information, or if the traced flag says so with
        `expected`, under the key "switched". One compiled copy then serves for steps and standard
        errors. With expected information the gradient need not be right.
        """
        raise NotImplementedError

    def simulated_information(self, x: Array, work: Any) -> Array:
        """Independent Monte Carlo estimates of expected information, stacked. The seed is fixed."""

        def batch(key: Array) -> Array:
            def add(total: Array, key: Array) -> tuple[Array, None]:
                return total + self.drawn_information(key, x, work) / MONTE_CARLO_DRAWS, None

            keys = jax.random.split(key, MONTE_CARLO_DRAWS)
            return jax.lax.scan(add, jnp.zeros((len(x), len(x))), keys)[0]

        return jax.lax.map(batch, jax.random.split(jax.random.key(0), MONTE_CARLO_BATCHES))

    def drawn_information(self, key: Array, x: Array, work: Any) -> Array:
        """An unbiased estimate of expected information, from one simulated data set."""
        raise NotImplementedError

    def simulate(self, key: Array, params: Any, data: Any) -> Any:
        """A draw from the model, in the form that `with_response` takes."""
        raise NotImplementedError

    def with_response(self, data: Any, response: Any) -> Any:
        """`data` with a new draw in place of the observed one."""
        return response

    @property
    def can_simulate(self) -> bool:
        """Whether `simulate` exists."""
        return False

    @property
    def expected_route(self) -> str | None:
        """How expected information is had: "direct" if about as cheaply as a gradient, else
        "switched", "exact", "quadrature" or "monte_carlo"; None if it cannot be."""
        return "monte_carlo" if self.can_simulate else None

    @property
    def best_solver(self) -> str:
        """The quickest of the solvers that form an information matrix."""
        return "newton"

    def draws(self, rule: Any, sets: Any, data: Any) -> Any:
        """Some `sets` of an `Importance` rule's draws of the latent values, for the form of this
        objective that batches take; None if it has none. Host only."""
        return None

    def tally(self, x: Array, work: Any, draws: Any) -> Any:
        """The `Tally` of one set of `draws`."""
        raise NotImplementedError

    def starts(self, work: Any) -> Starts:
        """Where to search from. The engine overrides these wherever the user gave a value."""
        return Starts(lambda _: jnp.asarray(self.space.start))

    def reach(self, work: Any) -> Any:
        """The most that one step may move each coordinate."""
        return self.space.each(lambda constraint: constraint.reach)

    def units(self, x: Array, work: Any) -> Array:
        """A typical size of each coordinate, for solvers that see no curvature."""
        return jnp.ones_like(x)

    def vanished(self, x: Array, work: Any) -> Array | None:
        """Coordinates so far out that a variance they set is nothing beside the others; None if
        the likelihood could not stay finite there."""
        return None

    def collapsed(self, x: Array, work: Any, failed: Array) -> Array:
        """Whether a search that ended at `x` was running into a pole of the likelihood, for each
        of some flags that say whether it `failed`."""
        return jnp.asarray(False)

    def separated(self, x: Array, work: Any) -> Array | None:
        """Whether it was instead driving some probabilities to one; None if it could not."""
        return None
