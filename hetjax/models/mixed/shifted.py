"""A generalised model with variance shifts, each of which is one more random effect.

It is a `GeneralisedMixed` in all that concerns the effects' values. In its likelihood, those that
belong to single rows are integrated by quadrature.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.blocked.plan import Factor
from hetjax.engine.blocked.planning import plan
from hetjax.engine.latent.predictors import Columns
from hetjax.engine.latent.sparse import Sparse
from hetjax.engine.runtime.control_flow import namespace
from hetjax.engine.runtime.pytree import static
from hetjax.models.mixed.generalised import BlockedData, GeneralisedMixed, latent_factors
from hetjax.models.mixed.joint_density import JointDensity
from hetjax.models.mixed.quadrature import IntegrationRule
from hetjax.models.mixed.row_effects import SLIGHT, RowEffects, is_bounded

WIDEST = 5.0
"""The largest standard deviation, on a log or logit scale, that a row's effect is drawn with."""


class Trial(NamedTuple):
    """Shifts that a scan adds to those of the model.

    Attributes:
        slots: Rows with effects of their own, as in `RowEffects.of`, and so are their `variances`.
        columns: The design of the `trial` effects that rows share, for a variance of one.
        slight: A variance for every row, to differentiate in at zero.
    """

    slots: Any = np.zeros(0, int)
    variances: Any = np.zeros(0)
    columns: Any = None
    slight: Any = None


class Shifted(GeneralisedMixed):
    """The marginal log-likelihood. Any `rule` is for the other factors.

    Attributes:
        by_row: The factors whose effects each belong to one row.
        slots: Those rows.
        trial: The predictors of any more effects that a `Trial` has.
        rest: The pattern of all other latent values.
    """

    by_row: tuple[int, ...] = static(default=())
    slots: Any = None
    trial: tuple[int, ...] = static(default=())
    rest: Any = None

    @property
    def _kept(self) -> list[int]:
        return [j for j in range(len(self.factors)) if j not in self.by_row]

    @property
    def _shared(self) -> tuple[int, ...]:
        """`trial`; or one idle effect, if there would be no latent value at all."""
        return self.trial or (0,) * (not self._kept and not self._coefficients)

    @property
    def searched(self) -> Any:
        """The coordinates that are neither held nor integrated out."""
        held = self.space.held
        if self.integrated is None:
            return ~held
        xp = namespace(held, self.integrated)
        return ~held & ~xp.pad(self.integrated, (0, len(held) - self._coefficients))

    def _rest_factors(self) -> list[Factor]:
        every = latent_factors(self.layout.structure, self._coefficients)
        shared = [Factor("shift", None, 1, len(self._shared))] * bool(self._shared)
        return [every[j] for j in self._kept] + shared + every[len(self.factors) :]

    def planned(self, tight: bool) -> Self:
        """This objective with its `rest`, for a layout that is `tight` or not. Host only."""
        factors, rows = self._rest_factors(), len(self.layout.row_mask)
        own = plan(factors, None, rows, tight, self.layout.structure.iterative or "exact")
        return replace(self, rest=Sparse(own, tuple(factor.width for factor in factors)))

    def integrand(self, x: Array, work: BlockedData, trial: Trial | None = None) -> JointDensity:
        joint, trial, count = self.joint(x, work), trial or Trial(), len(self.factors)
        squares = (jnp.sum(joint.designs[j].values[:, self.slots] ** 2, 0) for j in self.by_row)
        variances = sum(squares, jnp.zeros(len(self.slots)))
        nothing = jnp.zeros((len(self._shared), len(self.layout.row_mask)))
        shared = Columns(nothing if trial.columns is None else trial.columns, self._shared)

        def parts(old: tuple[Any, ...], new: Any) -> tuple[Any, ...]:
            return (*(old[j] for j in self._kept), *[new] * bool(self._shared), *old[count:])

        joint = replace(
            joint,
            pattern=self.rest,
            rows=joint.rows if trial.slight is None else {**joint.rows, SLIGHT: trial.slight},
            designs=parts(joint.designs, shared),
            codes=parts(joint.codes, None),
            tails=joint.tails and parts(joint.tails, jnp.zeros(())),
        )
        slots = jnp.append(self.slots, trial.slots)
        return RowEffects.of(joint, slots, jnp.append(variances, trial.variances))

    def to_draw(self, x: Array, work: BlockedData) -> JointDensity:
        """A row that is all but deleted would otherwise overflow."""
        joint = self.joint(x, work)
        if not is_bounded(self.regression):
            return joint
        designs = list(joint.designs)
        for j in self.by_row:
            values = jnp.clip(designs[j].values, -WIDEST, WIDEST)
            designs[j] = replace(designs[j], values=values)
        return replace(joint, designs=tuple(designs))

    def draws(self, rule: Any, sets: Any, data: Any) -> IntegrationRule:
        return IntegrationRule.of(rule, self._rest_factors(), self.rest, self.heavy, sets)

    def for_batch(self, data: Any, varying: Collection[str]) -> Self:
        return super().for_batch(data, varying).planned(True)

    @property
    def generic_order(self) -> tuple[int, ...]:
        return tuple(range(len(self.factors)))

    def generic(self, data: Any) -> tuple[Self, np.ndarray]:
        return self, np.arange(self.space.size)

    def at_mode(self, x: Array, joint: JointDensity, u: Any) -> Any:
        """None for the `integrand`, whose mode lacks the rows' own effects."""
        return None if isinstance(joint, RowEffects) else super().at_mode(x, joint, u)
