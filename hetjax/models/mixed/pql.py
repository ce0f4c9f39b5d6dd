"""Penalised quasi-likelihood (Breslow and Clayton, 1993).

It replaces each row with its quadratic at the joint mode of the coefficients and the effects, under
expected information, and fits that linear model by REML.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial, register_dataclass

from hetjax.engine.capabilities import Maximiser
from hetjax.engine.latent.mode import mode
from hetjax.engine.linalg.symmetric import free_inverse
from hetjax.engine.runtime.compiled import call_or_trace
from hetjax.engine.runtime.precision import require_double
from hetjax.engine.solvers.newton import Solution
from hetjax.errors import InputError
from hetjax.families.density import Density, Parameter, Values
from hetjax.families.links import LINKS
from hetjax.interfaces.rows import Predictor
from hetjax.models.mixed.alternating import (
    Alternating,
    Resumed,
    first_start,
    recast,
    with_separation,
)
from hetjax.models.mixed.generalised import BlockedData, GeneralisedMixed

_TOLERANCE = 1e-10


def _quadratic(y: Array, values: Values) -> Array:
    move = values["mu"] - y
    return move * (values["score"] - values["precision"] * move / 2)


_WORKING = Density(
    "working",
    (Parameter("mu", LINKS["identity"]),),
    _quadratic,
    columns=("score", "precision"),
    built_in=True,
)


@register_dataclass
@dataclass(frozen=True)
class PQL(Alternating):
    """Penalised quasi-likelihood. It integrates the coefficients, as REML does; no likelihood."""

    @property
    def unprofiled(self) -> tuple[str, ...]:  # type: ignore[override]
        return "coef", "varcomp", "sd", "cor"

    def loglik(self, params: Any, data: Any) -> Array:
        raise InputError('PQL has no objective. Use method="ml" for a likelihood.')

    def _linearised_rows(self, x: Array, work: BlockedData, *, twice: bool) -> tuple[Any, Array]:
        """The rows of the working model at `x`, and where its search starts."""
        joint, like = self.joint(x, work), work.blocks.rows["y"]
        u = mode(joint, joint.peak(twice), twice)
        etas = joint.predictors(u)
        rows = {
            "y": etas[0],
            "score": joint.row_derivatives(u, [0])[1][0],
            "precision": joint.model.row_information(etas, joint.rows, [0])[0, 0],
        }
        rows = {k: jnp.pad(a, (0, like.size - len(a))).reshape(like.shape) for k, a in rows.items()}
        rows |= {k: a for k, a in work.blocks.rows.items() if k in ("used", "offset")}
        # A variance that a round put at zero could not leave it.
        return rows, lax.stop_gradient(jnp.where(x == 0, first_start(self, work), x))

    def _working(
        self, x: Array, work: BlockedData, twice: bool
    ) -> tuple[GeneralisedMixed, BlockedData]:
        rows, start = call_or_trace(PQL._linearised_rows, self, x, work, twice=twice)
        model = recast(
            Resumed,
            self,
            space=replace(self.space, start=start),
            density=_WORKING,
            predictors=(Predictor("coef", "X", LINKS["identity"]),),
        )
        return model, BlockedData(work.blocks._replace(rows=rows), work.designs)

    @staticmethod
    def _round(
        maximise: Maximiser, model: "PQL", work: BlockedData, x: Array, twice: bool
    ) -> Solution:
        return maximise(*model._working(x, work, twice))

    def solution(self, work: BlockedData, maximise: Maximiser) -> Solution:
        require_double("PQL")
        return self._alternated(Partial(PQL._round, maximise), work, _TOLERANCE)

    def _concluded(self, work: BlockedData, end: Solution) -> Solution:
        """The coefficients' standard errors take the variances as known, as is the custom."""
        model, linear = self._working(end.x, work, False)
        information = model.expand(end.x, linear, ("observed",)).information["observed"]
        is_coef = np.arange(len(end.x)) < len(self.integrated)
        profiled = (
            information
            - information @ free_inverse(information, is_coef & ~self.space.held) @ information
        )
        information = jnp.where(is_coef[:, None] & is_coef[None], information, profiled)
        end = end._replace(value=jnp.asarray(jnp.nan), information={"observed": information})
        return with_separation(self, end, work)
