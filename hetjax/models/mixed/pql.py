"""Penalised quasi-likelihood (Breslow and Clayton, 1993).

It replaces each row with its quadratic at the joint mode of the coefficients and the effects, under
expected information, and fits that linear model by REML.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.latent.mode import mode
from hetjax.engine.linalg.symmetric import free_inverse
from hetjax.engine.runtime.compiled import call_or_trace
from hetjax.engine.solvers.newton import Solution
from hetjax.errors import InputError
from hetjax.families.density import Density, Parameter, Values
from hetjax.families.links import LINKS
from hetjax.interfaces.rows import Predictor
from hetjax.models.mixed.alternating import Alternating, Resumed, first_start
from hetjax.models.mixed.generalised import BlockedData, recast


def _quadratic(y: Array, values: Values) -> Array:
    move = values["mu"] - y
    return move * (values["score"] - values["precision"] * move / 2)


_MEAN, _PREDICTOR = Parameter("mu", LINKS["identity"]), Predictor("coef", "X", LINKS["identity"])
_WORKING = Density("working", (_MEAN,), _quadratic, columns=("score", "precision"), built_in=True)


class PQL(Alternating):
    """Penalised quasi-likelihood. It integrates the coefficients, as REML does; no likelihood."""

    tolerance = 1e-10
    unprofiled = ("coef", "varcomp", "sd", "cor")

    def loglik(self, params: Any, data: Any) -> Array:
        raise InputError('PQL has no objective. Use method="ml" for a likelihood.')

    def _linearised_rows(self, x: Array, work: BlockedData, *, twice: bool) -> tuple[Any, Array]:
        """The rows of the working model at `x`, and where its search starts."""
        joint, like = self.joint(x, work), work.blocks.rows["y"]
        u = mode(joint, joint.find_mode(twice), twice)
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

    def round_objective(self, x: Array, work: BlockedData, twice: bool) -> tuple[Any, Any]:
        rows, start = call_or_trace(PQL._linearised_rows, self, x, work, twice=twice)
        space = replace(self.space, start=start)
        model = recast(Resumed, self, space=space, density=_WORKING, predictors=(_PREDICTOR,))
        return model, BlockedData(work.blocks._replace(rows=rows), work.designs)

    def with_information(self, work: BlockedData, end: Solution) -> Solution:
        """The coefficients' standard errors take the variances as known, as is the custom."""
        model, linear = self.round_objective(end.x, work, False)
        information = model.expand(end.x, linear, ("observed",)).information["observed"]
        is_coef = np.arange(len(end.x)) < len(self.integrated)
        inverse = free_inverse(information, is_coef & ~self.space.held)
        profiled = information - information @ inverse @ information
        information = jnp.where(is_coef[:, None] & is_coef[None], information, profiled)
        return end._replace(value=jnp.asarray(jnp.nan), information={"observed": information})
