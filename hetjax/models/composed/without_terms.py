"""A composed likelihood with some of its terms left out."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from hetjax.models.composed.integrating import Integrating


class WithoutTerms(Integrating):
    """The terms of the `whole` likelihood, less those that are held out.

    Its data are a dict: under "whole" those of that likelihood, and under "held_out" a flag for
    each term.
    """

    whole: Integrating

    marginal = None
    knows_units = False

    @property
    def noisy(self) -> bool:
        return self.whole.noisy

    def prepare(self, data: Any) -> Any:
        return {**data, "whole": self.whole.prepare(data["whole"])}

    def plain_terms(self, x: Array, work: Any) -> Array:
        return jnp.where(work["held_out"], 0.0, self.whole.terms(x, work["whole"]))

    def with_response(self, data: Any, response: Any) -> Any:
        return {**data, **response}
