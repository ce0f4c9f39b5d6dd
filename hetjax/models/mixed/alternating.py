"""What PQL and MCEM share. Neither has a single objective: each maximises one after another."""

from dataclasses import dataclass, fields
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from hetjax.engine.capabilities import Staged
from hetjax.engine.objective import Starts
from hetjax.engine.runtime.compiled import call_or_trace
from hetjax.engine.solvers.alternating import ROUNDS, Round, alternate
from hetjax.engine.solvers.newton import Solution
from hetjax.engine.status import Status
from hetjax.models.mixed.generalised import BlockedData, GeneralisedMixed

Kind = TypeVar("Kind", bound=GeneralisedMixed)


def recast(kind: type[Kind], model: GeneralisedMixed, **changes: Any) -> Kind:
    return kind(**{f.name: getattr(model, f.name) for f in fields(model)} | changes)


def first_start(model: GeneralisedMixed, work: BlockedData) -> Array:
    return jnp.where(jnp.isnan(model.space.start), model.starts(work).at(0), model.space.start)


def with_separation(model: GeneralisedMixed, end: Solution, work: BlockedData) -> Solution:
    """`end`, with the status SEPARATION if its coefficients were running off to infinity."""
    apart = model.separated(end.x, work)
    return (
        end
        if apart is None
        else end._replace(status=jnp.where(apart, Status.SEPARATION, end.status))
    )


class Alternating(GeneralisedMixed, Staged):
    """An estimator that maximises one objective after another."""

    def trouble(self, optimum: Any, params: Any, data: Any) -> str | None:
        if optimum.status != Status.ITERATION_LIMIT:
            return super().trouble(optimum, params, data)
        return (
            f"The method's rounds had not settled after {ROUNDS:,}. Continue with "
            'start=fit.params, or use method="ml".'
        )

    def _alternated(self, step: Round, work: BlockedData, tolerance: float) -> Solution:
        end = alternate(step, self, work, call_or_trace(first_start, self, work), tolerance)
        return call_or_trace(type(self)._concluded, self, work, end)

    def _concluded(self, work: BlockedData, end: Solution) -> Solution:
        """The estimate, once the rounds have settled at `end`."""
        raise NotImplementedError


@register_dataclass
@dataclass(frozen=True)
class Resumed(GeneralisedMixed):
    """A round's objective, whose space says where it starts."""

    def starts(self, work: BlockedData) -> Starts:
        return Starts(lambda _: self.space.start)
