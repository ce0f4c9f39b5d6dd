"""Monte Carlo EM (McCulloch, 1997).

It weights draws of the standardised effects by their density given the data, and maximises the
weighted joint density. The draws are those of the importance-sampling likelihood, moved each round.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hetjax.engine.linalg.symmetric import free_inverse
from hetjax.engine.objective import Objective
from hetjax.engine.runtime.compiled import call_or_trace
from hetjax.engine.runtime.control_flow import constant
from hetjax.engine.solvers.newton import Solution
from hetjax.engine.solvers.singular import settle
from hetjax.engine.status import Status, is_converged
from hetjax.interfaces.rows import RowBlock
from hetjax.models.mixed.alternating import Alternating, Resumed
from hetjax.models.mixed.generalised import BlockedData, recast


class _Weighted(NamedTuple):
    """A `BlockedData`, with the normal that places the draws, and their weights."""

    blocks: RowBlock
    designs: tuple[Array, ...]
    normal: Any
    weights: Array


class _Expected(Resumed):
    """The objective of an M step."""

    expand_for_step = Objective.expand_for_step  # by plain autodiff, since the draws stay put

    def terms(self, x: Array, work: Any) -> Array:
        return jnp.sum(work.weights * self.rule.log_weights(self.joint(x, work), work.normal))


class MCEM(Alternating):
    """Monte Carlo EM. The importance-sampling likelihood gives its loglik and information."""

    tolerance = 1e-6

    def _e_step(self, work: BlockedData, x: Array, *, twice: bool) -> tuple[Any, Array]:
        normal, logs = self.rule.weights(self.joint(x, work), twice)
        return normal, jax.nn.softmax(logs, axis=0)

    def round_objective(self, x: Array, work: BlockedData, twice: bool) -> tuple[Any, Any]:
        expected = recast(_Expected, self, space=replace(self.space, start=constant(x)))
        return expected, _Weighted(*work, *call_or_trace(MCEM._e_step, self, work, x, twice=twice))

    def with_information(self, work: BlockedData, end: Solution) -> Solution:
        value, _, information, _ = self.expand(end.x, work, ("observed",))
        # EM never reaches a boundary, so whether it is there is judged a hundred times as loosely.
        loose = {"loose": 1e-4 * information["observed"]}
        end = settle(self.space, end._replace(information=loose))
        inverse = free_inverse(information["observed"], ~(self.space.held | end.stuck))
        flat = is_converged(end.status) & ~jnp.isfinite(inverse).all()
        status = jnp.where(flat, Status.FLAT, end.status)
        return end._replace(value=value, status=status, information=information)
