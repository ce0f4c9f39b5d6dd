"""What PQL and MCEM share. Neither has a single objective: each maximises one after another."""

from abc import abstractmethod
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from hetjax.engine.capabilities import Maximiser, Staged
from hetjax.engine.objective import Objective
from hetjax.engine.runtime.compiled import call_or_trace
from hetjax.engine.runtime.precision import require_double
from hetjax.engine.solvers.alternating import ROUNDS, alternate
from hetjax.engine.solvers.newton import Solution
from hetjax.engine.status import Status
from hetjax.models.mixed.generalised import BlockedData, GeneralisedMixed


def first_start(model: GeneralisedMixed, work: BlockedData) -> Array:
    return jnp.where(jnp.isnan(model.space.start), model.starts(work).at(0), model.space.start)


def _round(maximise: Maximiser, model: Any, work: BlockedData, x: Array, twice: bool) -> Solution:
    return maximise(*model.round_objective(x, work, twice))


def _concluded(model: Any, work: BlockedData, end: Solution) -> Solution:
    end, apart = model.with_information(work, end), model.separated(end.x, work)
    status = end.status if apart is None else jnp.where(apart, Status.SEPARATION, end.status)
    return end._replace(status=status)


class Alternating(GeneralisedMixed, Staged):
    """An estimator that maximises one objective after another, until they agree to `tolerance`."""

    tolerance: ClassVar[float]

    @abstractmethod
    def round_objective(self, x: Array, work: BlockedData, twice: bool) -> tuple[Any, Any]:
        """What the round that starts at `x` maximises, and that objective's work."""

    @abstractmethod
    def with_information(self, work: BlockedData, end: Solution) -> Solution:
        """The estimate, once the rounds have settled at `end`."""

    def solution(self, work: BlockedData, maximise: Maximiser) -> Solution:
        require_double(type(self).__name__)
        start = call_or_trace(first_start, self, work)
        end = alternate(Partial(_round, maximise), self, work, start, self.tolerance)
        return call_or_trace(_concluded, self, work, end)

    def trouble(self, optimum: Any, params: Any, data: Any) -> str | None:
        if optimum.status != Status.ITERATION_LIMIT:
            return super().trouble(optimum, params, data)
        return (
            f"The method's rounds had not settled after {ROUNDS:,}. Continue with "
            'start=fit.params, or use method="ml".'
        )


class Resumed(GeneralisedMixed):
    """A round's objective, whose space says where it starts."""

    starts = Objective.starts
