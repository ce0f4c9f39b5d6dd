"""Block L D L' factorisation of a curvature with any sparsity pattern.

Fronts of one height in the tree from `dissection` do not depend on each other, so they are padded
to one size and eliminated as a batch. A vector is a tuple of one array of shape (1, n). A matrix is
the vector of its distinct entries, the diagonal first.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.linalg.dissection import Fronts
from hetjax.engine.linalg.symmetric import inverse_and_logdet
from hetjax.engine.runtime.pytree import Pytree, static
from hetjax.errors import InputError

Vector = tuple[Array, ...]

_MOST_ENTRIES = 200_000_000
_WASTE, _SLACK = 3, 2**15
"""Padding may make a batch this many times its own size, plus so many entries."""


class Batch(Pytree):
    """Fronts that are eliminated together. Each has a panel, with a row for each pivot and columns
    for its pivots and then its border. All panels lie end to end in one vector.

    Attributes:
        border: Of shape (fronts, width): their border nodes, counted through the later pivots.
        sources: The entries of the fronts' updates that count, once those are flattened.
        targets: Where each of those lies in the later panels.
    """

    pivots: int = static()
    border: Any
    sources: Any
    targets: Any


class Factored(NamedTuple):
    """For each batch, the blocks of D^-1, and the rows of L' in the border."""

    logdet: Array
    inverses: tuple[Array, ...]
    gains: tuple[Array, ...]


def _batches(height: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    """The fronts of each height, split where padding would waste too much."""
    batches = []
    for level in range(height.max() + 1):
        fronts = np.flatnonzero(height == level)
        fronts = fronts[np.argsort(-sizes[fronts].sum(axis=1), kind="stable")]
        while len(fronts):
            padded = np.maximum.accumulate(sizes[fronts]).sum(axis=1) ** 2.0
            own = np.cumsum(sizes[fronts].sum(axis=1) ** 2.0)
            fits = padded * np.arange(1, len(fronts) + 1) <= _WASTE * own + _SLACK
            count = np.flatnonzero(fits)[-1] + 1
            batches.append(fronts[:count])
            fronts = fronts[count:]
    return batches


def _ranks(codes: np.ndarray) -> np.ndarray:
    """For each entry, how many before it have its code."""
    order, ranks = np.argsort(codes, kind="stable"), np.empty(len(codes), int)
    ranks[order] = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return ranks


class Supernodal(Pytree):
    """The sparsity pattern of any graph. It has the same methods as `Sparse`.

    Attributes:
        seeds: The vectors whose products show every entry.
        reads: Where each entry lies in those products.
        slots: Where it lies in the panels.
        padding: The diagonal slots of pivots that are padding.
        places: Each node's place among the pivots.
    """

    batches: tuple[Batch, ...]
    seeds: Any
    reads: Any
    slots: Any
    padding: Any
    places: Any

    separable = False

    @classmethod
    def of(cls, fronts: Fronts, rows: Any, read: Any, colours: Any = None) -> "Supernodal":
        """The pattern of a matrix whose distinct entries are at `rows` and columns `read`. It can
        be `probed` if its columns have `colours`. Host only."""
        size, (owner, height, border) = len(fronts.owner), fronts
        sizes = np.column_stack([np.bincount(owner), np.diff(border.indptr)])
        groups = _batches(height, sizes)
        order, counts = np.concatenate(groups), [len(group) for group in groups]
        shapes = np.array([sizes[group].max(axis=0) for group in groups])
        if (total := counts @ shapes.sum(axis=1) ** 2.0) > _MOST_ENTRIES:
            raise InputError(
                f"This pattern of {size:,} latent values has no small cuts, so its factor would "
                f"take {total:,.0f} numbers; the limit is {_MOST_ENTRIES:,}."
            )
        pivots, widths = shapes.repeat(counts, axis=0)[np.argsort(order)].T
        columns, first, offset = pivots + widths, *np.zeros((2, len(order)), int)
        first[order] = np.cumsum(pivots[order]) - pivots[order]
        offset[order] = np.cumsum((pivots * columns)[order]) - (pivots * columns)[order]
        row, (beside, nodes) = _ranks(owner), border.nonzero()
        places, column = first[owner] + row, _ranks(beside)
        keys = beside.astype(np.int64) * size + nodes
        by_key = np.append(np.argsort(keys), 0)

        def slot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            """Where the entry of two nodes lies: in the panel of the earlier."""
            a, b = np.where(places[a] <= places[b], [a, b], [b, a])
            front = owner[a]
            at = by_key[np.searchsorted(keys[by_key[:-1]], front * size + b)]
            within = np.where(owner[b] == front, row[b], pivots[front] + np.append(column, 0)[at])
            return offset[front] + row[a] * columns[front] + within

        table, batches, padding = np.full((len(order), 0), -1), [], []
        for group, (count, width) in zip(groups, shapes.tolist(), strict=True):
            own, table = border[group], np.full((len(group), width), -1)
            table[np.arange(width) < np.diff(own.indptr)[:, None]] = own.indices
            f, i, j = np.nonzero((table[:, :, None] >= 0) & np.tri(width, dtype=bool))
            last = group[-1]
            targets = slot(table[f, i], table[f, j]) - offset[last] - count * (count + width)
            later = np.where(table >= 0, places[table] - first[last] - count, 0)
            indices = later, (f * width + i) * width + j, targets
            batches.append(Batch(count, *(each.astype(np.int32) for each in indices)))
            f, i = np.nonzero(np.arange(count) >= sizes[group, :1])
            padding.append(offset[group[f]] + i * (count + width + 1))
        seeds = reads = None
        if colours is not None:
            seeds = colours == np.arange(colours.max() + 1)[:, None]
            reads = colours[read] * size + rows
        return cls(tuple(batches), seeds, reads, slot(rows, read), np.concatenate(padding), places)

    @property
    def numbers(self) -> int:
        """How many its fronts hold."""
        return sum(len(b.border) * (b.pivots + b.border.shape[1]) ** 2 for b in self.batches)

    @property
    def shapes(self) -> list[tuple[int, int]]:
        return [(1, len(self.places))]

    def probed(self, times: Callable[[Vector], Vector]) -> Array:
        seeds = jnp.asarray(self.seeds, float)
        return jax.vmap(lambda seed: times((seed[None],))[0])(seeds).ravel()[self.reads]

    def diagonal(self, matrix: Array) -> Vector:
        return (matrix[None, : len(self.places)],)

    def shifted(self, matrix: Array, shift: Vector) -> Array:
        return matrix + jnp.pad(shift[0][0], (0, len(matrix) - len(self.places)))

    def factor(self, matrix: Array) -> Factored:
        shapes = [(len(b.border), b.pivots, b.pivots + b.border.shape[1]) for b in self.batches]
        rest = jnp.zeros(sum(map(np.prod, shapes))).at[self.padding].set(1.0)
        rest = rest.at[self.slots].add(matrix, unique_indices=True)
        logdet, inverses, gains = jnp.zeros(()), [], []
        for batch, shape in zip(self.batches, shapes, strict=True):
            panels, rest = jnp.split(rest, [np.prod(shape)])
            upper, beside = jnp.split(panels.reshape(shape), [batch.pivots], axis=2)
            block = jnp.where(np.tri(batch.pivots, dtype=bool)[None], upper.mT, upper)
            inverse, logdets = jax.vmap(inverse_and_logdet)(block)
            gain = inverse @ beside
            if len(batch.sources):
                rest = rest.at[batch.targets].add(-(beside.mT @ gain).ravel()[batch.sources])
            logdet += jnp.sum(logdets)
            inverses.append(inverse)
            gains.append(gain)
        return Factored(logdet, tuple(inverses), tuple(gains))

    def _back(self, factored: Factored, pieces: list[Array]) -> Array:
        """L'^-1 times a vector that is given by batch."""
        later = jnp.zeros(0)
        for batch, gain, x in reversed(
            list(zip(self.batches, factored.gains, pieces, strict=True))
        ):
            x = x - _times(gain, later[batch.border]) if batch.border.size else x
            later = jnp.concatenate([x.ravel(), later])
        return later[self.places][None]

    def solve(self, factored: Factored, vector: Vector) -> Vector:
        pieces = [jnp.zeros(inverse.shape[:2]) for inverse in factored.inverses]
        (pieces,) = jax.linear_transpose(lambda x: self._back(factored, x), pieces)(vector[0])
        return (self._back(factored, list(map(_times, factored.inverses, pieces))),)

    def colouring(self, factored: Factored) -> Callable[[Vector], Vector]:
        roots = [jnp.linalg.cholesky(inverse) for inverse in factored.inverses]
        ends = np.cumsum([np.prod(root.shape[:2]) for root in roots])

        def colour(noise: Vector) -> Vector:
            spread = jnp.split(jnp.zeros(ends[-1]).at[self.places].set(noise[0][0]), ends[:-1])
            pieces = [_times(a, x.reshape(a.shape[:2])) for a, x in zip(roots, spread, strict=True)]
            return (self._back(factored, pieces),)

        return colour


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[:, None], axis=2)
