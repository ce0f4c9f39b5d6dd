"""Optional capabilities of an objective, as mixins. A model inherits those that it needs.

`Objective` has `Padding`, `SearchHints` and `Simulation`, whose defaults suit any model. The engine
and inference ask whether a model has each of the others.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, Self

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


Maximiser = Callable[..., Any]
"""`maximise(objective, work, most=None)` gives the `Solution`, with its derivatives, after at most
`most` steps per run. It is a pytree, since its limit on steps may be traced."""


class Padding:
    """Standard shapes, so that similar models and data share compiled code. By default, none."""

    space: Space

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

    def generic(self, data: Any) -> tuple[Any, np.ndarray]:
        """The generic form of the model, whose compiled code all models of its kind share, and the
        position of each coordinate in it. That form has columns of zeros up to a standard width, no
        names, and its options as numbers. Host only."""
        return self, np.arange(self.space.size)

    def generic_data(self, generic: Any, data: Any) -> Any:
        """`data` padded for the objective's `generic` form."""
        return self.padded(data)

    def padded_responses(self, responses: Any, data: Any) -> Any:
        """A stack of responses for `data`, padded to go with its `batched` form."""
        return responses

    def unpadded(self, response: Any, data: Any) -> Any:
        """A response, or a stack of them, drawn for padded `data`, with the padding removed."""
        return response


class SearchHints:
    """Hints for the solver: step limits, units and the preferred method."""

    space: Space

    @property
    def noisy(self) -> bool:
        """Whether rounding error may swamp the objective as a parameter runs to infinity."""
        return False

    @property
    def stochastic(self) -> bool:
        """Whether its gradient is the slope of its value only to within Monte Carlo error."""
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
    def best_solver(self) -> str:
        """The quickest of the solvers that form an information matrix."""
        return "newton"

    def reach(self, work: Any) -> Any:
        """The most that one step may move each coordinate."""
        return self.space.each(lambda constraint: constraint.reach)

    def units(self, x: Array, work: Any) -> Array:
        """A typical size of each coordinate, for solvers that see no curvature."""
        return jnp.ones_like(x)


class Simulation:
    """Drawing data from the model, which gives it the bootstrap and expected information."""

    @property
    def can_simulate(self) -> bool:
        return False

    def simulate(self, key: Array, params: Any, data: Any) -> Any:
        """A draw from the model, in the form that `with_response` takes."""
        raise NotImplementedError

    def with_response(self, data: Any, response: Any) -> Any:
        """`data` with a new draw in place of the observed one."""
        return response

    def drawn_information(self, key: Array, x: Array, work: Any) -> Array:
        """An unbiased estimate of expected information, from one simulated data set."""
        raise NotImplementedError

    def simulated_information(self, x: Array, work: Any) -> Array:
        """Independent Monte Carlo estimates of expected information, stacked. The seed is fixed."""

        def batch(key: Array) -> Array:
            def add(total: Array, key: Array) -> tuple[Array, None]:
                return total + self.drawn_information(key, x, work) / MONTE_CARLO_DRAWS, None

            keys = jax.random.split(key, MONTE_CARLO_DRAWS)
            return jax.lax.scan(add, jnp.zeros((len(x), len(x))), keys)[0]

        return jax.lax.map(batch, jax.random.split(jax.random.key(0), MONTE_CARLO_BATCHES))


class Sandwich(ABC):
    """Scores by independent unit or cluster, for sandwich standard errors."""

    @abstractmethod
    def scores(self, x: Array, work: Any) -> Array:
        """The gradient of each independent unit's term, one unit per row."""

    @abstractmethod
    def clusters(self, work: Any) -> Array | None:
        """Each unit's cluster, as a code below the number of units; None if each is its own."""

    @abstractmethod
    def cluster_codes(self, data: Any) -> np.ndarray | None:
        """The cluster codes that `clustered` attached, if any."""

    @abstractmethod
    def clustered(self, data: Any, codes: np.ndarray | None) -> tuple[Self, Any]:
        """The objective and unpadded data for which `clusters` gives these codes."""


class Staged(ABC):
    """An estimate that can take more than one search, or that is held to a constraint."""

    def is_staged(self, data: Any) -> bool:
        """Whether the estimate takes more than a single maximum."""
        return True

    @abstractmethod
    def solution(self, work: Any, maximise: Maximiser) -> Any:
        """The staged or constrained estimate. It must work both traced and on the host, by
        `control_flow` and `call_or_trace`."""

    def determined(self, x: Array, work: Any) -> Array | None:
        """Which values a constraint fixes at `x`; None if there is no constraint."""
        return None


class AdjustedErrors(ABC):
    """Standard errors from some other matrix than the observed information."""

    @abstractmethod
    def for_errors(self, x: Array, work: Any, observed: Array) -> Array:
        """The matrix whose inverse is the covariance, when `observed` information is asked for."""


class Switching(ABC):
    """One program for both kinds of information, where `expected_route` is "switched"."""

    @abstractmethod
    def switched(self, x: Array, work: Any, expected: Array) -> tuple[Array, Any]:
        """`expand_for_step` with observed information, or if the traced flag says so with
        `expected`, under the key "switched". One compiled copy then serves for steps and standard
        errors. With expected information the gradient need not be right.
        """


class ImportanceSampling(ABC):
    """Importance sampling of the latent values, to check Laplace's approximation."""

    @abstractmethod
    def draws(self, rule: Any, sets: Any, data: Any) -> Any:
        """Some `sets` of an `Importance` rule's draws of the latent values, for the form of this
        objective that batches take; None if it has none. Host only."""

    @abstractmethod
    def weight_sums(self, x: Array, work: Any, draws: Any) -> Any:
        """The `WeightSums` of one set of `draws`."""


class Latent(NamedTuple):
    """A model's latent values, at some parameters.

    Attributes:
        joint: Their `Joint` density with the data.
        start: Where the search for its mode starts; None for zeros.
        natural: From one of its vectors to the values that users know.
    """

    joint: Any
    start: Any
    natural: Callable[[Any], Any]


class LatentValues(ABC):
    """Latent values to report, with their standard errors."""

    @abstractmethod
    def latent_values(self, x: Array, work: Any) -> Latent | None:
        """Those at `x`; None if this model turns out to have none."""


class Degeneracy:
    """Checks for a likelihood that has no maximum."""

    def vanished(self, x: Array, work: Any) -> Array | None:
        """The coordinates so far out that a variance they set is negligible beside the others; None
        if the likelihood could not stay finite there."""
        return None

    def collapsed(self, x: Array, work: Any, failed: Array) -> Array:
        """Whether a search that ended at `x` was running into a pole of the likelihood, for each
        of some flags that say whether it `failed`."""
        return jnp.asarray(False)

    def separated(self, x: Array, work: Any) -> Array | None:
        """Whether `x` shows separation: probabilities driven to one. None if that cannot occur."""
        return None


class Advice:
    """Model-specific wording for warnings, and model-specific advice on priors."""

    def trouble(self, optimum: Any, params: Any, data: Any) -> str | None:
        """A message on what is wrong with a fit, to replace the usual one for its status."""
        return None

    def at_boundary(self, params: Any, stuck: np.ndarray) -> tuple[str, list[int]] | None:
        """A message on the parameters `stuck` at a boundary, and their positions."""
        return None

    def default_priors(self, data: Any) -> dict[int, Any]:
        """Data-based priors by flat position, to replace the defaults for each range."""
        return {}

    def needs_upper_limit(self, data: Any) -> tuple[int, str] | None:
        """A parameter whose prior needs an upper limit for a proper posterior, and the reason."""
        return None
