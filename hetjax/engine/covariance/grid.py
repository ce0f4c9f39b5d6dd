"""Series that all take their covariance from one small matrix V, as the subjects of a trial do.

With P the inverse of a series' part of V, padded with zeros, and U = P W for its columns W, a
change D in V gives, to second order,

    log det  + sum [ tr(P D) - tr(P D P D) / 2 ],        W'V^-1 W  + sum [ -U'D U + U'D P D U ].

The sums over series are taken once, so that a derivative along one more parameter costs nothing
that grows with the data. With dozens of parameters that is most of the work.
"""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.covariance.correlation import Correlation, Params, Series
from hetjax.engine.covariance.dense_blocks import distinct_rows, padded_count
from hetjax.engine.derivatives.gaussian import Taylor
from hetjax.engine.linalg.symmetric import inverse_and_logdet
from hetjax.engine.runtime.padding import pad_zeros
from hetjax.engine.runtime.pytree import Pytree

_MOST_CELLS = 32


class Grid(Pytree):
    """The cells of V, each a position in a group with its own variance, and the rows in them.

    Attributes:
        rows: Of shape (series, cells): the row in each cell.
        filled: Which hold one.
        examples: A series of each pattern; None once every series is its own.
        pattern: Each series' pattern.
        typical: A row of each cell.
        time: Each cell's position, and `group` its group, if there are any.
    """

    rows: Any
    filled: Any
    examples: Any
    pattern: Any
    typical: Any
    time: Any
    group: Any

    @classmethod
    def of(cls, series: Series, alike: np.ndarray, tight: bool) -> "Grid | None":
        """For rows whose variances are the same if their rows of `alike` are; None if that leaves
        too many cells."""
        keys: Any = [series.time, alike[series.order], *[series.group] * (series.group is not None)]
        typical, cell = distinct_rows(np.column_stack(keys))
        codes, count = series.codes, len(series.lengths)
        if len(typical) > _MOST_CELLS or count < 2:
            return None
        rows = np.full((padded_count(count, tight), len(typical)), -1)
        rows[codes, cell] = np.arange(len(cell))
        if (rows >= 0).sum() < len(cell):
            return None
        examples, pattern = distinct_rows(rows >= 0)
        examples = pad_zeros(examples, (padded_count(len(examples), tight),))
        group = None if series.group is None else series.group[typical]
        return cls(rows.clip(0), rows >= 0, examples, pattern, typical, series.time[typical], group)

    def skipping(self, used: Array) -> Self:
        return replace(self, filled=self.filled & used[self.rows], examples=None)

    def matrix(self, correlation: Correlation, params: Params, variance: Array) -> Array:
        """V, from each row's `variance`. Its entries between groups mean nothing."""
        sigma = jnp.sqrt(variance[self.typical] if variance.ndim else variance[None])
        if self.group is None:
            return sigma[:, None] * correlation.block(params, self.time) * sigma[None]
        count = len(next(iter(params.values())))
        each = jax.vmap(lambda group: correlation.block(params, self.time, group))(np.arange(count))
        return sigma[:, None] * each[self.group, np.arange(len(self.time))] * sigma[None]

    def expansion(self, matrix: Array, columns: Array) -> Taylor:
        """That around V = `matrix`, for W with a row in `columns` for each of its columns."""
        filled, size = jnp.asarray(self.filled), len(matrix)
        own = filled if self.examples is None else filled[self.examples]
        inside = own[:, :, None] & own[:, None]
        inverses, logdets = jax.vmap(inverse_and_logdet)(
            jnp.where(inside, matrix[None], np.eye(size)[None])
        )
        inverses = jnp.where(inside, inverses, 0.0)
        if self.examples is not None:
            inverses, logdets = inverses[self.pattern], logdets[self.pattern]
        values = columns.T[self.rows]  # the inverses are zero in any cells that are not filled
        solved = jnp.sum(inverses[..., None] * values[:, None], axis=2)
        gram = values.reshape(-1, len(columns)).T @ solved.reshape(-1, len(columns))
        flat, flat_inverses = solved.reshape(len(solved), -1), inverses.reshape(len(solved), -1)
        products = (flat.T @ flat).reshape(size, len(columns), size, len(columns))

        def first(change: Array) -> tuple[Array, Array]:
            logdet = jnp.sum(logdets) + jnp.sum(jnp.sum(inverses, axis=0) * change)
            return logdet, gram - jnp.einsum("jakb,jk->ab", products, change)

        def second(change: Array, weights: Array, determinant: bool) -> Array:
            weighted = (solved.reshape(-1, len(columns)) @ weights).reshape(solved.shape)
            outer = jnp.sum(weighted[:, :, None] * solved[:, None], axis=3)
            outer = outer - inverses / 2 if determinant else outer
            both = (flat_inverses.T @ outer.reshape(len(outer), -1)).reshape((size,) * 4)
            return jnp.sum(change * jnp.einsum("jkil,kl->ji", both, change))

        return Taylor(gram, first, second)
