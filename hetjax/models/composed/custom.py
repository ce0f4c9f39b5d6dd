"""A user's own log-likelihood, as an objective like any other."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.capabilities import Advice
from hetjax.engine.latent.finder import Finder
from hetjax.engine.latent.marginal import Call, Marginal, calls
from hetjax.engine.objective import Expansion
from hetjax.engine.runtime.compiled import jit_is_disabled
from hetjax.engine.runtime.pytree import static
from hetjax.engine.runtime.user_functions import call_user
from hetjax.engine.status import Status
from hetjax.errors import InputError
from hetjax.models.composed.integrating import Integrating

_FLOORS = (1e-30, 3e-25)
"""What stands for a positive parameter that is held at zero, where a density such as N(0, sd) has
only a limit; and another value, to check that the limit has been reached."""


@dataclass(frozen=True, eq=False)
class Functions:
    """The user's functions. Compiled code is cached by the identity of this record, so that a
    new model sees the current values of anything that they close over.

    Attributes:
        finding: Once it is known, whether `loglik` calls a marginal that finds its own pattern.
    """

    loglik: Callable[[Any, Any], Any]
    simulate: Callable[[Array, Any, Any], Any] | None
    finding: list[bool] = field(default_factory=list)


def as_terms(role: str, terms: Any) -> Array:
    """What a user's function returned as a log-likelihood, checked."""
    if not isinstance(terms, Array | np.ndarray | float) or np.ndim(terms) > 1:
        got = f"shape {terms.shape}" if hasattr(terms, "shape") else type(terms).__name__
        raise InputError(
            f"{role} must return a scalar, or one term per independent unit; got {got}. "
            "Look for a missing return or an unintended broadcast, or sum within units."
        )
    return jnp.asarray(terms, float)


def _called(role: str, function: Callable[..., Any], *args: Any) -> Any:
    """Call a user's function. Its last argument is the data, which it may or may not need."""
    try:
        return call_user(role, function, *args)
    except Exception as error:
        if args[-1] is None:
            error.add_note("No data were passed, so your function was given None for them.")
        raise


class Custom(Integrating, Advice):
    """`functions.loglik(params, data)`.

    Attributes:
        zeros: The positive parameters that are held at zero.
        edges: The size of each sparse pattern that its marginals have found, which is compiled in.
    """

    functions: Functions = static()
    zeros: tuple[int, ...] = static(default=())
    edges: tuple[int, ...] = static(default=())

    knows_units = False

    def _params(self, x: Array, floor: float = _FLOORS[0]) -> Any:
        values = self.space.values(x)
        return self.space.unflatten(
            values.at[np.array(self.zeros)].set(floor) if self.zeros else values
        )

    def terms_at(self, params: Any, data: Any) -> Array:
        return as_terms("loglik", _called("loglik", self.functions.loglik, params, data))

    @property
    def marginal(self) -> Marginal | None:
        loglik = self.functions.loglik
        return loglik._of(self._params) if isinstance(loglik, Marginal) else None

    def plain_terms(self, x: Array, work: Any) -> Array:
        return self.terms_at(self._params(x), work)

    def loglik(self, params: Any, data: Any) -> Array:
        return super().loglik(params, data) if self.marked else jnp.sum(self.terms_at(params, data))

    def terms(self, x: Array, work: Any) -> Array:
        return super().terms(x, work) if self.marked else self.plain_terms(x, work)

    def expand_for_step(
        self, x: Array, work: Any, kinds: tuple[str, ...]
    ) -> tuple[Array, Expansion]:
        x, expansion = super().expand_for_step(x, work, kinds)
        if not self.zeros:
            return x, expansion
        first, second = (jnp.sum(self.terms_at(self._params(x, each), work)) for each in _FLOORS)
        has_limit = abs(first - second) < 1e-9 * (1 + abs(first))
        return x, expansion._replace(value=jnp.where(has_limit, expansion.value, jnp.nan))

    def trouble(self, optimum: Any, params: Any, data: Any) -> str | None:
        if not self.zeros or optimum.status != Status.NOT_FINITE:
            return None
        return (
            "The log-likelihood is not finite at the start, or has no limit that can be computed "
            "where `fixed` holds a positive parameter at zero. For a standard deviation of latent "
            "values, give them a standard normal density and multiply them by it."
        )

    def latent_values(self, x: Array, work: Any) -> Any:
        made = calls(self.plain_terms, x, work)
        if len(made) > 1:
            raise InputError(
                f"This likelihood calls {len(made)} results of hj.marginalize. For its latent "
                "values, put them all in one."
            )
        return made[0].marginal._latent_values(*made[0][1:]) if made else None

    def with_patterns(self, data: Any) -> Self:
        if not Finder.alive:
            return self
        x, made = np.nan_to_num(self.space.start), self.functions.finding
        with jax.enable_x64(True):
            if not made and jit_is_disabled():  # the function may now need numbers
                made.append(_finding(self, jnp.asarray(x), data) != [])
            if not made:
                jax.eval_shape(lambda *at: made.append(_finding(self, *at) != []), x, data)
            concrete = _finding(self, jnp.asarray(x), data) if made[0] else []
            return replace(self, edges=tuple(c.marginal._find_pattern(*c[1:]) for c in concrete))

    def call_directly(self, x: np.ndarray, data: Any) -> None:
        """Evaluate outside compiled code, at `x` and nearby, where a marginal likelihood can say
        that its structure is wrong. A special value, such as a zero slope, may hide that."""
        with jax.enable_x64(True):
            for shift in () if self.zeros else (0.0, 0.1):
                moved = x + shift * np.cos(np.arange(len(x))) * ~self.space.held
                self.terms(jnp.asarray(moved), jax.tree.map(jnp.asarray, data))

    def simulate(self, key: Array, params: Any, data: Any) -> Any:
        assert self.functions.simulate is not None
        return _called("simulate", self.functions.simulate, key, params, data)

    def with_response(self, data: Any, response: Any) -> Any:
        if isinstance(data, dict) and isinstance(response, dict):
            return {**data, **response}
        if isinstance(data, dict) and "y" in data:
            return {**data, "y": response}
        return response

    @property
    def can_simulate(self) -> bool:
        return self.functions.simulate is not None

    def drawn_information(self, key: Array, x: Array, work: Any) -> Array:
        # The Hessian varies far less between draws than the square of the score does.
        draw = self.simulate(key, self.space.unflatten(self.space.values(x)), work)
        data = self.with_response(work, jax.tree.map(jnp.asarray, draw))
        return self.expand(x, data, ("observed",)).information["observed"]


def _finding(model: Custom, x: Array, data: Any) -> list[Call]:
    """The calls of marginals that find their own pattern."""
    made = calls(model.plain_terms, x, jax.tree.map(jnp.asarray, data))
    return [call for call in made if call.marginal._finder is not None]
