"""A user's own log-likelihood, as an objective like any other."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.capabilities import ImportanceSampling, Sandwich
from hetjax.engine.latent.marginal import Marginal
from hetjax.engine.objective import Expansion, Objective, plain_expansion
from hetjax.engine.runtime.pytree import static
from hetjax.engine.runtime.user_functions import call_user
from hetjax.errors import InputError


@dataclass(frozen=True, eq=False)
class Functions:
    """The user's functions. Compiled code is cached by the identity of this record, so that a
    new model sees the current values of anything that they close over."""

    loglik: Callable[[Any, Any], Any]
    simulate: Callable[[Array, Any, Any], Any] | None


def _called(role: str, function: Callable[..., Any], *args: Any) -> Any:
    """Call a user's function. Its last argument is the data, which it may or may not need."""
    try:
        return call_user(role, function, *args)
    except Exception as error:
        if args[-1] is None:
            error.add_note("No data were passed, so your function was given None for them.")
        raise


class Custom(Objective, Sandwich, ImportanceSampling):
    """`functions.loglik(params, data)`, with `cluster` codes for its terms if there are any."""

    functions: Functions = static()
    cluster: Any = None

    knows_units = False

    @property
    def noisy(self) -> bool:
        return isinstance(self.functions.loglik, Marginal)

    def _terms(self, params: Any, data: Any) -> Array:
        terms = _called("loglik", self.functions.loglik, params, data)
        if not isinstance(terms, Array | np.ndarray | float) or np.ndim(terms) > 1:
            got = f"shape {terms.shape}" if hasattr(terms, "shape") else type(terms).__name__
            raise InputError(
                f"loglik must return a scalar, or one term per independent unit; got {got}. "
                "Look for a missing return or an unintended broadcast, or sum within units."
            )
        return jnp.asarray(terms, float)

    def loglik(self, params: Any, data: Any) -> Array:
        return jnp.sum(self._terms(params, data))

    def terms(self, x: Array, work: Any) -> Array:
        return self._terms(self.space.unflatten(self.space.values(x)), work)

    def expand_for_step(
        self, x: Array, work: Any, kinds: tuple[str, ...]
    ) -> tuple[Array, Expansion]:
        marginal, space = self.functions.loglik, self.space
        if not isinstance(marginal, Marginal) or kinds != ("observed",):
            return super().expand_for_step(x, work, kinds)

        def value(x: Array) -> Array:
            return jnp.sum(marginal._evaluate(space.unflatten(space.values(x)), work, True)[0])

        return x, plain_expansion(value, x, kinds)

    def call_directly(self, x: np.ndarray, data: Any) -> None:
        """Evaluate outside compiled code, at `x` and nearby, where a marginal likelihood can say
        that its structure is wrong. A special value, such as a zero slope, may hide that."""
        with jax.enable_x64(True):
            for shift in (0.0, 0.1):
                moved = x + shift * np.cos(np.arange(len(x))) * ~self.space.held
                self.terms(jnp.asarray(moved), jax.tree.map(jnp.asarray, data))

    def draws(self, rule: Any, sets: Any, data: Any) -> Any:
        marginal = self.functions.loglik
        return marginal._draws(rule, sets) if isinstance(marginal, Marginal) else None

    def weight_sums(self, x: Array, work: Any, draws: Any) -> Any:
        marginal: Any = self.functions.loglik
        return marginal._weight_sums(self.space.unflatten(self.space.values(x)), work, draws)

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

    def scores(self, x: Array, work: Any) -> Array:
        return jax.jacfwd(self.terms)(x, work).reshape(-1, len(x))

    def clusters(self, work: Any) -> Array | None:
        return self.cluster

    def cluster_codes(self, data: Any) -> np.ndarray | None:
        return self.cluster

    def clustered(self, data: Any, codes: np.ndarray | None) -> tuple[Self, Any]:
        return replace(self, cluster=codes), data
