"""A joint density in which a few rows each have a normal effect of their own on the location.

Those effects are integrated out of their rows by quadrature, before any others are.
"""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.derivatives import rowwise
from hetjax.engine.latent import row_effect
from hetjax.engine.latent.sparse import Vector
from hetjax.interfaces.rows import Row, RowModel
from hetjax.models.mixed.joint_density import JointDensity

SLIGHT = "slight variance"
"""The key of a variance that every row may be given, and that counts to first order only."""

LEAST = 1e-12
"""A share of its natural unit that keeps a variance off zero, where its root has no slope."""


def is_bounded(model: RowModel) -> bool:
    """Whether the location's predictor is on a scale such as the log or the logit."""
    return model.predictors[0].link.unit_free or model.predictors[0].link.name != "identity"


def in_location(function: Any, etas: tuple[Array, ...], row: Row) -> row_effect.Loglik:
    """A row function as one of the first predictor alone."""
    return lambda eta: function((eta, *etas[1:]), row)


def variance_score(function: Any, etas: tuple[Array, ...], row: Row) -> Array:
    """The slope of a row's log-likelihood in the variance of its own effect, at zero."""
    _, first, second = rowwise.to_second_order(function, [0])(etas, row)
    return jnp.asarray((first[0] ** 2 + second[0, 0]) / 2)


def features(model: RowModel, etas: Any, rows: Row) -> row_effect.Feature:
    """Where each row's likelihood changes along its location."""

    def one(etas: tuple[Array, ...], row: Row) -> row_effect.Feature:
        loglik = in_location(model.row_loglik, etas, row)
        return row_effect.feature(loglik, etas[0], is_bounded(model))

    found: row_effect.Feature = rowwise.per_row(one, *lax.stop_gradient((etas, rows)))
    return found


def _gathered(tree: Any, slots: Array) -> Any:
    return jax.tree.map(lambda a: jnp.take(a, slots, mode="clip") if jnp.ndim(a) else a, tree)


class RowEffects(JointDensity):
    """The density with those rows' terms replaced by their integrals.

    Attributes:
        slots: The rows, with no repeats. One beyond the last stands for none.
        own: Those rows' data, the standard deviations of their effects, and their `features`.
    """

    slots: Any = None
    own: Any = None

    @classmethod
    def of(cls, joint: JointDensity, slots: Array, variances: Array) -> "RowEffects":
        """`joint` with these `variances` in some rows. Those of a repeated row add up, and a
        negative slot is empty."""
        plain = {each.name: getattr(joint, each.name) for each in fields(joint)}
        plain["tables"] = False
        if not len(slots):
            return cls(**plain)
        same, count = slots[:, None] == slots[None, :], len(joint.rows["y"])
        variances = jnp.sum(jnp.where(same, variances[None, :], 0.0), axis=1)
        idle = (slots < 0) | jnp.any(same & np.tri(len(slots), k=-1, dtype=bool), axis=1)
        rows = {name: array for name, array in joint.rows.items() if name != SLIGHT}
        etas, rows = _gathered((joint.etas, rows), slots)
        where = features(joint.model, etas, rows)
        slots = jnp.where(idle, count + np.arange(len(slots)), slots)
        own = rows, jnp.sqrt(variances + LEAST * where.width**2), where
        return cls(**plain, slots=slots, own=own)

    def _row(self, etas: tuple[Array, ...], row: Row) -> Array:
        plain = partial(JointDensity._row, self)
        if SLIGHT not in row:
            return plain(etas, row)
        return plain(etas, row) + row[SLIGHT] * variance_score(plain, etas, row)

    def _integrated(self, etas: tuple[Array, ...], own: Any) -> Array:
        row, sd, where = own
        loglik = in_location(self._row, etas, row)
        return row_effect.integrated(loglik, etas[0], sd, where, is_bounded(self.model))

    def _of_rows(self, derived: Callable[[Any], Any], etas: list[Array]) -> Any:
        """What is `derived` from a row's term, for every row."""
        whole = rowwise.per_row(derived(self._row), etas, self.rows)
        if self.slots is None:
            return whole
        own = rowwise.per_row(derived(self._integrated), _gathered(etas, self.slots), self.own)
        return jax.tree.map(
            lambda a, b: a.at[self.slots].set(b, mode="drop", unique_indices=True), whole, own
        )

    def row_terms(self, etas: list[Array]) -> Array:
        return jnp.asarray(self._of_rows(lambda term: term, etas))

    def slope(self, u: Vector) -> Vector:
        slopes = partial(rowwise.gradients, active=self.active)
        return self._gradient(self._of_rows(slopes, self.predictors(u)), u)

    def row_derivatives(self, u: Vector, active: list[int]) -> Any:
        return self._of_rows(partial(rowwise.to_second_order, active=active), self.predictors(u))
