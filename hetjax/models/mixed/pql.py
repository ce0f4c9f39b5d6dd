"""Penalised quasi-likelihood (PQL) and Monte Carlo EM (MCEM). Neither has a single objective.

PQL (Breslow and Clayton, 1993) replaces each row with its quadratic at the joint mode of the
coefficients and the effects, under expected information, and fits that linear model by REML.

MCEM (McCulloch, 1997) weights draws of the standardised effects by their density given the data,
and maximises the weighted joint density. The draws are those of the importance-sampling likelihood,
moved in each round.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial, register_dataclass

from hetjax.engine.capabilities import Maximiser, Staged
from hetjax.engine.latent.mode import mode
from hetjax.engine.linalg.symmetric import free_inverse
from hetjax.engine.objective import Expansion, Starts
from hetjax.engine.runtime.compiled import call_or_trace
from hetjax.engine.runtime.control_flow import constant
from hetjax.engine.runtime.precision import require_double
from hetjax.engine.solvers.alternating import ROUNDS, Round, alternate
from hetjax.engine.solvers.newton import Solution
from hetjax.engine.solvers.singular import settle
from hetjax.engine.status import Status, is_converged
from hetjax.errors import InputError
from hetjax.families.density import Density, Parameter, Values
from hetjax.families.links import LINKS
from hetjax.interfaces.rows import Predictor, RowBlock
from hetjax.models.mixed.generalised import BlockedData, GeneralisedMixed

Kind = TypeVar("Kind", bound=GeneralisedMixed)

_PQL_TOLERANCE, _MCEM_TOLERANCE = 1e-10, 1e-6


def recast(kind: type[Kind], model: GeneralisedMixed, **changes: Any) -> Kind:
    return kind(**{f.name: getattr(model, f.name) for f in fields(model)} | changes)


def _first_start(model: GeneralisedMixed, work: BlockedData) -> Array:
    return jnp.where(jnp.isnan(model.space.start), model.starts(work).at(0), model.space.start)


def _with_separation(model: GeneralisedMixed, end: Solution, work: BlockedData) -> Solution:
    """`end`, with the status SEPARATION if its coefficients were running off to infinity."""
    apart = model.separated(end.x, work)
    return (
        end
        if apart is None
        else end._replace(status=jnp.where(apart, Status.SEPARATION, end.status))
    )


class _Alternating(GeneralisedMixed, Staged):
    """An estimator that maximises one objective after another."""

    def trouble(self, optimum: Any, params: Any, data: Any) -> str | None:
        if optimum.status != Status.ITERATION_LIMIT:
            return super().trouble(optimum, params, data)
        return (
            f"The method's rounds had not settled after {ROUNDS:,}. Continue with "
            'start=fit.params, or use method="ml".'
        )

    def _alternated(self, step: Round, work: BlockedData, tolerance: float) -> Solution:
        end = alternate(step, self, work, call_or_trace(_first_start, self, work), tolerance)
        return call_or_trace(type(self)._concluded, self, work, end)

    def _concluded(self, work: BlockedData, end: Solution) -> Solution:
        """The estimate, once the rounds have settled at `end`."""
        raise NotImplementedError


@register_dataclass
@dataclass(frozen=True)
class _Resumed(GeneralisedMixed):
    """A round's objective, whose space says where it starts."""

    def starts(self, work: BlockedData) -> Starts:
        return Starts(lambda _: self.space.start)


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
class PQL(_Alternating):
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
        return rows, lax.stop_gradient(jnp.where(x == 0, _first_start(self, work), x))

    def _working(
        self, x: Array, work: BlockedData, twice: bool
    ) -> tuple[GeneralisedMixed, BlockedData]:
        rows, start = call_or_trace(PQL._linearised_rows, self, x, work, twice=twice)
        model = recast(
            _Resumed,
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
        return self._alternated(Partial(PQL._round, maximise), work, _PQL_TOLERANCE)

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
        return _with_separation(self, end, work)


class _Weighted(NamedTuple):
    """A `BlockedData`, with the normal that places the draws, and their weights."""

    blocks: RowBlock
    designs: tuple[Array, ...]
    normal: Any
    weights: Array


@register_dataclass
@dataclass(frozen=True)
class _Expected(_Resumed):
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
class MCEM(_Alternating):
    """Monte Carlo EM. The importance-sampling likelihood gives its loglik and information."""

    def solution(self, work: BlockedData, maximise: Maximiser) -> Solution:
        require_double("MCEM")
        return self._alternated(Partial(_em_round, maximise), work, _MCEM_TOLERANCE)

    def _concluded(self, work: BlockedData, end: Solution) -> Solution:
        value, _, information, _ = self.expand(end.x, work, ("observed",))
        # EM never reaches a boundary, so whether it is there is judged a hundred times as loosely.
        end = settle(
            self.space, end._replace(information={"loose": 1e-4 * information["observed"]})
        )
        inverse = free_inverse(information["observed"], ~(self.space.held | end.stuck))
        flat = is_converged(end.status) & ~jnp.isfinite(inverse).all()
        status = jnp.where(flat, Status.FLAT, end.status)
        return _with_separation(
            self, end._replace(value=value, status=status, information=information), work
        )
