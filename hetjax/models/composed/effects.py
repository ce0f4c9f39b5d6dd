"""The normal random effects of a composed model, as the latent values of a `Marginal`.

Rows that share a level, directly or through others, form an independent unit. If every unit has
few effects, each is one dense block. Otherwise the pattern is that of the levels that share a row.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.blocked.crossproducts import add_up
from hetjax.engine.covariance.effects import EffectCovariance, Structured
from hetjax.engine.latent.marginal import Marginal
from hetjax.engine.latent.sparse import Sparse, Vector
from hetjax.engine.latent.structures import DENSE_UP_TO, Packing
from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.pytree import Pytree, static
from hetjax.errors import InputError
from hetjax.families.normal import HALF_LOG_2PI
from hetjax.interfaces.random_effects import normals

_BLOCKS_UP_TO = 24


class Grouping(NamedTuple):
    """A factor's effects: `width` of them for each of its `levels`.

    Attributes:
        keys: Those that lead to its G in the model's `params`.
        structure: The `CovarianceStructure` of G, if its entries are not its parameters.
    """

    name: str
    keys: tuple[str, ...]
    levels: int
    width: int
    structure: Any = None


class Reads(NamedTuple):
    """Which levels some terms of a likelihood depend on.

    Attributes:
        series: A code for each term. Those with one code depend on each other.
        codes: Pairs of a grouping's position and each term's level in it.
    """

    series: np.ndarray
    codes: list[tuple[int, np.ndarray]]


def _is_by_level(reads: Reads) -> bool:
    """Whether each term reads one level, and no other term."""
    return len(reads.codes) == 1 and reads.series.max() + 1 == len(reads.series)


def _incidence(groupings: Sequence[Grouping], reads: Sequence[Reads]) -> tuple[Any, np.ndarray]:
    """A sparse matrix of all series by all levels, and each grouping's first column. The coarsest
    grouping comes first."""
    from scipy.sparse import coo_array

    counts = np.array([each.levels for each in groupings], int)
    order, first = np.argsort(counts, kind="stable"), np.zeros(len(counts), int)
    first[order] = np.cumsum(counts[order]) - counts[order]
    ends = np.cumsum([0, *(each.series.max() + 1 for each in reads)])
    pairs = [
        [at + each.series, first[j] + codes]
        for at, each in zip(ends, reads, strict=False)
        for j, codes in each.codes
    ]
    places = np.hstack([np.zeros((2, 0), int), *pairs])
    return coo_array((np.ones(places.shape[1]), places), (ends[-1], counts.sum())), first


def _units(incidence: Any) -> tuple[np.ndarray, np.ndarray]:
    """The unit of each level and of each series. They are numbered by their first level."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    size, levels = sum(incidence.shape), incidence.shape[1]
    graph = coo_array((incidence.data, (incidence.row + levels, incidence.col)), (size, size))
    labels = connected_components(graph, directed=False)[1]
    return labels[:levels], labels[levels:]


def _on_graph(incidence: Any, links: list[tuple[np.ndarray, Any, int]]) -> Any:
    """The pattern of effects that meet in a row of `incidence`, or in some `links`: each is where a
    grouping's levels start, their precision, and their width."""
    from scipy.sparse import coo_array

    from hetjax.engine.latent.sparsity import pattern, symmetric

    graph = incidence.T @ incidence
    for starts, matrix, width in links:
        places = (starts[np.array(matrix.nonzero())][..., None] + np.arange(width)).reshape(2, -1)
        graph = graph + coo_array((np.ones(places.shape[1]), places), graph.shape)
    return pattern(symmetric(graph))


class Effects(Pytree):
    """Each level's effects are L z, with L L' = G and z standard normal.

    Attributes:
        pattern: That of the curvature in z; None if there are no effects.
        places: For each grouping, where its z lie in the pattern's vector, once that is flattened.
            None if its levels are the units.
        count: How many independent units there are.
        units: For each set of terms, the unit of each.
        precisions: For any groupings whose levels have a known precision Q, by position: the rows,
            columns and values of its entries, and its log-determinant. Their z are N(0, Q^-1).
    """

    groupings: tuple[Grouping, ...] = static()
    pattern: Any
    places: tuple[Any, ...]
    count: int = static()
    units: tuple[Any, ...]
    precisions: Any = None

    @classmethod
    def of(
        cls,
        groupings: Sequence[Grouping],
        reads: Sequence[Reads],
        by: Any = None,
        precisions: Any = None,
    ) -> "Effects":
        """Host only. For one set of terms, `by` may give a coarser unit for each and the number of
        those. Each is then a block, however large. `precisions` are sparse matrices, each with its
        log-determinant."""
        if by is None and not precisions and len(groupings) == 1 and all(map(_is_by_level, reads)):
            (only,), own = groupings, tuple(each.codes[0][1] for each in reads)
            return cls(
                (only,), Sparse.of_blocks(only.levels, only.width), (None,), only.levels, own
            )
        incidence, first = _incidence(groupings, reads)
        if by is None:
            of_levels, of_series = _units(incidence)
            count = int(np.append(of_levels, of_series).max()) + 1
        else:
            of_series, of_levels = (np.zeros(size, int) for size in incidence.shape)
            of_series[reads[0].series], count = by
            of_levels[incidence.col] = of_series[incidence.row]
        ends = np.cumsum([each.series.max() + 1 for each in reads])[:-1]
        units = tuple(u[r.series] for u, r in zip(np.split(of_series, ends), reads, strict=True))
        if not groupings:
            return cls((), None, (), count, units)
        widths = np.zeros(len(of_levels), int)
        for at, each in zip(first, groupings, strict=True):
            widths[at : at + each.levels] = each.width
        sizes = np.bincount(of_levels, widths, count).astype(int)
        if by is not None and sizes.max() > DENSE_UP_TO:
            raise InputError(f"A group has {sizes.max():,} effects; the limit is {DENSE_UP_TO:,}.")
        pattern: Any
        if by is not None or (sizes.max() <= _BLOCKS_UP_TO and not precisions):
            order, before = np.argsort(of_levels, kind="stable"), np.empty_like(widths)
            before[order] = np.cumsum(widths[order]) - widths[order]
            starts = (before - (np.cumsum(sizes) - sizes)[of_levels]) * count + of_levels
            pattern, stride = Sparse.of_blocks(count, int(sizes.max())), count
        else:
            starts, stride = np.cumsum(widths) - widths, 1
            links = [
                (starts[first[j] :], matrix, groupings[j].width)
                for j, (matrix, _) in (precisions or {}).items()
            ]
            pattern = _on_graph(
                incidence.tocsc()[:, np.repeat(np.arange(len(widths)), widths)], links
            )
        places = tuple(
            starts[at : at + each.levels, None] + stride * np.arange(each.width)
            for at, each in zip(first, groupings, strict=True)
        )
        entries = {
            j: (*(own := q.tocoo()).coords, own.data, logdet)
            for j, (q, logdet) in (precisions or {}).items()
        }
        return cls(tuple(groupings), pattern, places, count, units, entries or None)

    @property
    def by_unit(self) -> bool:
        """Whether the likelihood has a term for each unit."""
        return self.pattern is None or self.pattern.separable

    def covariances(self, space: Space) -> list[tuple[EffectCovariance, slice]]:
        """Each G, and the place of its parameters in `x`."""
        result: list[tuple[EffectCovariance, slice]] = []
        for each in self.groupings:
            own, part = space.branch(*each.keys)
            structured = each.structure and Structured(each.structure, each.width, own)
            result.append((structured or space.leaf(*each.keys)[0], part))
        return result

    def matrices(self, space: Space, params: Any) -> dict[str, np.ndarray]:
        """Each G, at natural parameters, on the host."""
        own = [functools.reduce(operator.getitem, each.keys, params) for each in self.groupings]
        with jax.enable_x64(True):
            pairs = zip(self.covariances(space), own, strict=True)
            return self.named([np.asarray(g.matrix_of(values)) for (g, _), values in pairs])

    def roots(self, space: Space, x: Array) -> list[Array]:
        """Each L."""
        return [g.basis @ g.root_at(x[part]) for g, part in self.covariances(space)]

    def scaled(self, space: Space, x: Array, noises: Sequence[Array]) -> list[Array]:
        """Each L z, for arrays z with a row per level."""
        pairs = zip(noises, self.roots(space, x), strict=True)
        return [jnp.sum(z[:, None] * root[None], axis=2) for z, root in pairs]

    def at(self, space: Space, x: Array, u: Vector) -> list[Array]:
        """The effects that a vector of the pattern stands for."""
        noises = [u[0].T if at is None else u[0].ravel()[at] for at in self.places]
        return self.scaled(space, x, noises)

    def named(self, effects: Sequence[Any]) -> dict[str, Any]:
        return {each.name: values for each, values in zip(self.groupings, effects, strict=True)}

    def standardised(self, space: Space, x: Array, named: Any) -> tuple[Vector, Array]:
        """The inverse of `at`, for `named` effects, and its log-Jacobian."""
        shape = self.pattern.shapes[0]
        flat, volume = jnp.zeros(np.prod(shape)), jnp.zeros(())
        for each, places, root in zip(
            self.groupings, self.places, self.roots(space, x), strict=True
        ):
            noise = jnp.linalg.solve(root, named[each.name].T)
            flat = noise if places is None else flat.at[places].set(noise.T)
            volume -= each.levels * jnp.linalg.slogdet(root)[1]
        return (flat.reshape(shape),), volume

    def draw(self, key: Array, space: Space, x: Array) -> list[Array]:
        """New effects."""
        if self.precisions:
            noise = (jax.random.normal(key, self.pattern.shapes[0]),)
            curvature = self.pattern.probed(jax.grad(lambda u: -jnp.sum(self.prior(u))))
            return self.at(space, x, self.pattern.colouring(self.pattern.factor(curvature))(noise))
        pairs = zip(jax.random.split(key, len(self.groupings)), self.groupings, strict=True)
        return self.scaled(space, x, [normals(k, each.levels, (each.width,)) for k, each in pairs])

    def prior(self, u: Vector) -> Array:
        """The log-density of a vector of the pattern, by unit if that is possible."""
        terms = -jnp.sum(u[0] ** 2 / 2 + HALF_LOG_2PI, axis=0)
        for j, (rows, columns, values, logdet) in (self.precisions or {}).items():
            z = u[0].ravel()[self.places[j]]
            square = jnp.sum(values[:, None] * z[rows] * z[columns]) - jnp.sum(z**2)
            terms = jnp.sum(terms) + (z.shape[1] * logdet - square) / 2
        return terms

    def summed(self, which: int, terms: Array) -> Array:
        """One set of terms, added up by unit."""
        return add_up(terms, self.units[which], self.count)

    def marginal(
        self, given: Callable[[Array, Vector, Any], Array], rule: Any, declared: Any = None
    ) -> Marginal | None:
        """The integral of the terms that are `given(x, u, work)`, by unit or in total. If something
        is `declared`, they are checked to keep to the pattern."""

        def joint(x: Array, u: Vector, work: Any) -> Array:
            terms, prior = given(x, u, work), self.prior(u)
            return terms + prior if self.by_unit and terms.ndim else terms.sum() + prior.sum()

        if self.pattern is None:
            return None
        start = (np.zeros(self.pattern.shapes[0]),)
        return Marginal(joint, Packing(self.pattern, start, tuple, declared, by_block=True), rule)
