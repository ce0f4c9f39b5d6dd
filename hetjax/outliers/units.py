"""The units of an outlier scan, each as a few columns D along which its variance may grow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.blocked.crossproducts import add_up, take
from hetjax.engine.blocked.planning import FEWEST_GROUPS, parents, places_within
from hetjax.engine.runtime.padding import pad_zeros, padded_size
from hetjax.engine.runtime.pytree import Pytree, static
from hetjax.interfaces.linear import LinearGaussian, WeightedData

NOBODY = -1
"""A unit without rows, whose shifted model is the null model."""


class Selection(NamedTuple):
    """The units to scan, in the data's own rows.

    Attributes:
        shift: "observation", "correlated", "common", "separate" or "effect"; or "removed", for sets
            whose rows are simply taken out.
        total: How many units there are.
        codes: For a set of rows, each row's unit.
        factor: For "effect", the position of the factor whose levels are the units.
        columns: For "effect", which of a level's effects shift.
        innovation: Whether an observation's shift is of its innovation, which later rows inherit.
    """

    shift: str
    total: int
    codes: Any = None
    factor: int = 0
    columns: tuple[int, ...] = ()
    innovation: bool = False


class Units(Pytree):
    """A `Selection` in the rows of a `Layout`.

    Attributes:
        size: The number of units, with padding.
        width: The columns of D.
        codes: Of shape (slots, rows): the units that each row belongs to.
        place: Each row's column of D, where every row of a set has its own.
        first: A row of each unit, if all its rows touch the same random effects. One evaluation
            then serves all units.
    """

    shift: str = static()
    factor: int = static()
    size: int = static()
    width: int = static()
    columns: Any
    codes: Any
    place: Any
    first: Any
    innovation: bool = static(default=False)

    @classmethod
    def of(cls, selection: Selection, model: LinearGaussian) -> "Units":
        """The units of a `selection`, laid out in the rows of `model`. Host only."""
        layout, (shift, count, codes, factor, columns, innovation) = model.layout, selection
        rows, padded = layout.structure.rows, len(layout.row_mask)
        order = np.arange(rows) if layout.order is None else layout.order[:rows]
        size = padded if shift == "observation" else padded_size(count, True)
        size = max(size, FEWEST_GROUPS) if padded >= 8 * FEWEST_GROUPS else size
        if shift == "effect":
            codes = layout.structure.factors[factor].codes
            if codes is None:  # a design with a column for every level touches them all
                codes = np.broadcast_to(np.arange(count)[:, None], (count, rows))
        codes = np.atleast_2d(np.arange(rows) if codes is None else codes)[:, order]

        width, place, first = max(len(columns), 1), None, None
        if shift in ("common", "separate"):
            place = pad_zeros(places_within(codes[0]).astype(np.int32), (padded,))
            width = int(place.max()) + 1
        plan = layout.plan
        touched = [level.source for level in plan.chain[:1]]
        touched += [] if plan.columns is None else list(plan.columns)
        alike = all(parents(codes[0], count, each[:rows]) is not None for each in touched)
        if width == len(codes) == 1 and alike and shift != "removed":
            first = np.zeros(size, np.int32)
            first[codes[0]] = np.arange(rows)
        # Padding rows are zero in every design, so they can belong to any unit.
        codes = np.pad(codes.astype(np.int32), [(0, 0), (0, padded - rows)])
        own = np.array(columns, int), codes, place, first
        return cls(shift, factor, size, width, *own, innovation)

    @property
    def variances(self) -> int:
        return 1 if self.shift == "common" else self.width

    def _values(self, model: LinearGaussian, work: WeightedData) -> Array:
        """The entries of D, weighted like `work`, by column, slot and row."""
        if self.shift == "effect":
            cobasis, design = model.varcomps[self.factor][0].cobasis, work.designs[self.factor]
            if len(cobasis) == 1:
                return cobasis[0, 0] * design[None]
            return (jnp.asarray(cobasis).T[self.columns] @ design)[:, None]
        weight = jnp.where(work.row_mask > 0, work.weight, 1.0)
        root = (work.row_mask * jnp.sqrt(weight))[None, None]
        if self.place is None:
            return root
        return root * (self.place[None, None] == np.arange(self.width)[:, None, None])

    def design(self, model: LinearGaussian, work: WeightedData, unit: Array) -> tuple[Array, Array]:
        """One unit's D, transposed, and which rows are its own."""
        member = self.codes == unit
        columns = jnp.sum(jnp.where(member[None], self._values(model, work), 0.0), axis=1)
        return columns, jnp.any(member, axis=0) * work.row_mask

    # For units with a `first` row

    def direction(self, model: LinearGaussian, work: WeightedData) -> Array:
        """Each row's entry in the D of its own unit."""
        return self._values(model, work)[0, 0]

    def totals(self, values: Array) -> Array:
        """Sums over each unit's rows, along the last axis."""
        return add_up(values, self.codes[0], self.size)

    def shared(self, rows: Any) -> Any:
        """Some designs, with each row replaced by the total of its unit."""
        if self.shift == "observation":
            return rows
        return jax.tree.map(lambda part: take(self.totals(part), self.codes[0]), rows)
