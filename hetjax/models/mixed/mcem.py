"""Monte Carlo EM (McCulloch, 1997).

It weights draws of the standardised effects by their density given the data, and maximises the
weighted joint density. The draws are those of the importance-sampling likelihood, moved each round.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial, register_dataclass

from hetjax.engine.capabilities import Maximiser
from hetjax.engine.linalg.symmetric import free_inverse
from hetjax.engine.objective import Expansion
from hetjax.engine.runtime.compiled import call_or_trace
from hetjax.engine.runtime.control_flow import constant
from hetjax.engine.runtime.precision import require_double
from hetjax.engine.solvers.newton import Solution
from hetjax.engine.solvers.singular import settle
from hetjax.engine.status import Status, is_converged
from hetjax.interfaces.rows import RowBlock
from hetjax.models.mixed.alternating import Alternating, Resumed, recast, with_separation
from hetjax.models.mixed.generalised import BlockedData, GeneralisedMixed

_TOLERANCE = 1e-6


class _Weighted(NamedTuple):
    """A `BlockedData`, with the normal that places the draws, and their weights."""

    blocks: RowBlock
    designs: tuple[Array, ...]
    normal: Any
    weights: Array


@register_dataclass
@dataclass(frozen=True)
class _Expected(Resumed):
    """The objective of an M step."""

    def terms(self, x: Array, work: Any) -> Array:
        assert self.rule is not None
        return jnp.sum(work.weights * self.rule.log_weights(self.joint(x, work), work.normal))

    def expand_for_step(
        self, x: Array, work: Any, kinds: tuple[str, ...]
    ) -> tuple[Array, Expansion]:
        return x, self.expand(x, work, kinds)


def _e_step(
    model: GeneralisedMixed, work: BlockedData, x: Array, *, twice: bool
) -> tuple[Any, Array]:
    assert model.rule is not None
    normal, logs = model.rule.weights(model.joint(x, work), twice)
    return normal, jax.nn.softmax(logs, axis=0)


def _em_round(
    maximise: Maximiser, model: GeneralisedMixed, work: BlockedData, x: Array, twice: bool
) -> Solution:
    expected = recast(_Expected, model, space=replace(model.space, start=constant(x)))
    weighted = _Weighted(*work, *call_or_trace(_e_step, model, work, x, twice=twice))
    return maximise(expected, weighted)


@register_dataclass
@dataclass(frozen=True)
class MCEM(Alternating):
    """Monte Carlo EM. The importance-sampling likelihood gives its loglik and information."""

    def solution(self, work: BlockedData, maximise: Maximiser) -> Solution:
        require_double("MCEM")
        return self._alternated(Partial(_em_round, maximise), work, _TOLERANCE)

    def _concluded(self, work: BlockedData, end: Solution) -> Solution:
        value, _, information, _ = self.expand(end.x, work, ("observed",))
        # EM never reaches a boundary, so whether it is there is judged a hundred times as loosely.
        end = settle(
            self.space, end._replace(information={"loose": 1e-4 * information["observed"]})
        )
        inverse = free_inverse(information["observed"], ~(self.space.held | end.stuck))
        flat = is_converged(end.status) & ~jnp.isfinite(inverse).all()
        status = jnp.where(flat, Status.FLAT, end.status)
        return with_separation(
            self, end._replace(value=value, status=status, information=information), work
        )
