"""A formula model as the integral of its rows over its effects, with a term for each unit."""

from abc import abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hetjax.engine.capabilities import Latent
from hetjax.engine.latent.marginal import Marginal
from hetjax.engine.latent.sparse import Vector
from hetjax.engine.runtime.pytree import static
from hetjax.models.composed.conditional import Conditional
from hetjax.models.composed.effects import Effects
from hetjax.models.composed.integrating import Integrating


class WithEffects(Integrating):
    """An objective whose latent values are `Effects`, integrated out by a `rule`."""

    effects: Effects
    rule: Any = static()

    @abstractmethod
    def given(self, x: Array, work: Any, effects: list[Array]) -> Array:
        """The log-likelihood given the effects, by unit or in total."""

    @property
    def declared(self) -> Any:
        """A name for the pattern of the effects, if a user's terms might break it."""
        return None

    @property
    def marginal(self) -> Marginal | None:
        def given(x: Array, u: Vector, work: Any) -> Array:
            return self.given(x, work, self.effects_at(x, u))

        return self.effects.marginal(given, self.rule, self.declared)

    def effects_at(self, x: Array, u: Vector) -> list[Array]:
        return self.effects.at(self.space, self.space.tied(x), u)

    def plain_terms(self, x: Array, work: Any) -> Array:
        return self.given(x, work, [])

    def latent_values(self, x: Array, work: Any) -> Latent | None:
        latent = super().latent_values(x, work)
        return latent and latent._replace(
            natural=lambda u: self.effects.named(self.effects_at(x, u))
        )


class Grouped(WithEffects):
    """One formula model, whose `rows` are the only set of terms of its effects."""

    rows: Conditional

    def prepare(self, data: Any) -> Any:
        return self.rows.prepare(self.space, data)

    def given(self, x: Array, work: Any, effects: list[Array]) -> Array:
        terms = self.rows.terms(self.space, x, work, effects)
        return self.effects.summed(0, terms) if self.effects.by_unit else jnp.sum(terms)

    @property
    def can_simulate(self) -> bool:
        return self.rows.row.can_simulate

    def simulate(self, key: Array, params: Any, data: Any) -> Array:
        (model, x), keys = self.at_params(params), jax.random.split(key)
        effects = self.effects.draw(keys[0], model.space, x)
        return self.rows.simulate(keys[1], model.space, x, data, effects)

    def with_response(self, data: Any, response: Any) -> Any:
        return self.rows.row.with_response(data, response)
