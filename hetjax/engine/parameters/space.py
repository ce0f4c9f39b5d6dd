"""A model's parameters as one flat vector: names, constraints, starts and held values."""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.parameters.constraints import AT_ZERO, Constraint, Positive, Whitened
from hetjax.engine.runtime.pytree import Pytree, static
from hetjax.errors import InputError, listing


class Space(Pytree):
    """The layout of a pytree of parameters.

    Three forms are in use. `params` is the pytree on the natural scale, `values` is the same
    flattened, and `x` holds the solver's coordinates, entry for entry with `values`. Which
    entries are held is data, so a profile reuses the compiled fit.

    Attributes:
        order: The leaves as the flat vector holds them, by their positions in `treedef`.
        shapes: One per leaf, in that order.
        constraints: One per leaf, in that order too.
        start: The coordinates given as starting or fixed values; NaN where the model chooses.
        held: The coordinates that stay at `start`.
    """

    treedef: Any = static()
    order: tuple[int, ...] = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    constraints: tuple[Constraint, ...]
    start: Any
    held: np.ndarray

    @classmethod
    def of(cls, template: Any, constraints: Sequence[Constraint]) -> "Space":
        """The space of pytrees shaped like `template`, with nothing given or held.

        The flat vector follows the order in which the template was written, as must `constraints`.
        """
        leaves, treedef = jax.tree.flatten(template)
        order = tuple(position for _, position in written_order(template))
        shapes = tuple(np.shape(leaves[position]) for position in order)
        pairs = zip(constraints, shapes, strict=True)
        size = sum(c.entries(shape).max(initial=-1) + 1 for c, shape in pairs)
        nothing = np.full(size, np.nan), np.zeros(size, bool)
        space = cls(treedef, order, shapes, tuple(constraints), *nothing)
        return space if space.estimable.all() else space.pinned(*nothing)

    @property
    def size(self) -> int:
        return len(self.held)

    def leaves(self) -> list[tuple[Constraint, slice, np.ndarray]]:
        """For each leaf: its constraint, its stretch of the flat vector, and its `entries`."""
        return self._leaves

    @functools.cached_property
    def _leaves(self) -> list[tuple[Constraint, slice, np.ndarray]]:
        at, leaves = 0, []
        for constraint, shape in zip(self.constraints, self.shapes, strict=True):
            entries = constraint.entries(shape)
            size = int(entries.max(initial=-1)) + 1
            leaves.append((constraint, slice(at, at + size), entries))
            at += size
        return leaves

    def leaf(self, *keys: str) -> tuple[Any, slice]:
        """The constraint and the stretch of the flat vector of the leaf that `keys` lead to."""
        position = self.treedef.unflatten(range(len(self.shapes)))
        for key in keys:
            position = position[key]
        return self.leaves()[self.order.index(position)][:2]

    def branch(self, *keys: str) -> tuple["Space", slice]:
        """The space of the entry that `keys` lead to, and its stretch of the flat vector."""
        tree = self.treedef.unflatten(np.argsort(self.order).tolist())
        ranks, treedef = jax.tree.flatten(functools.reduce(operator.getitem, keys, tree))
        span, order = slice(min(ranks), max(ranks) + 1), tuple(np.argsort(ranks).tolist())
        part = slice(self.leaves()[span][0][1].start, self.leaves()[span][-1][1].stop)
        numbers = self.constraints[span], self.start[part], self.held[part]
        return Space(treedef, order, self.shapes[span], *numbers), part

    def reported(self, free: Any) -> Any:
        """Which values have a standard error, given which coordinates are `free` to vary."""
        parts = [c.reported(free[part], self.held[part]) for c, part, _ in self.leaves()]
        return (jnp if any(isinstance(part, Array) for part in parts) else np).concatenate(parts)

    def each(self, attribute: Callable[[Constraint], Any]) -> np.ndarray:
        """An attribute of the constraints, repeated for every entry of the flat vector."""
        sizes = [part.stop - part.start for _, part, _ in self.leaves()]
        return np.repeat([attribute(constraint) for constraint in self.constraints], sizes)

    def marginal(self, index: int) -> Constraint:
        """The constraint on one entry of the flat vector, taken alone."""
        return next(c.marginal(index - s.start) for c, s, _ in self.leaves() if index < s.stop)

    @property
    def estimable(self) -> np.ndarray:
        """False for the coefficients of aliased columns. Host only."""
        estimable = np.ones(self.size, bool)
        for constraint, part, _ in self.leaves():
            if isinstance(constraint, Whitened):
                estimable[part] = constraint.estimable
        return estimable

    @property
    def at_zero(self) -> np.ndarray:
        """True for a positive parameter that is held at zero. Host only."""
        return self.each(lambda c: type(c) is Positive) & self.held & (self.start == AT_ZERO)

    def values(self, x: Any) -> Array:
        """Flat natural values from coordinates."""
        return jnp.concatenate([c.forward(x[part]) for c, part, _ in self.leaves()])

    @property
    def owners(self) -> np.ndarray:
        """For each flat value, the one that it follows: itself, unless the space is `Tied`."""
        return np.arange(self.size)

    def tied(self, x: Array) -> Array:
        """Coordinates at which each `branch` alone gives its part of the `values`."""
        return x

    def coordinates(self, values: Array) -> Array:
        """Coordinates from flat natural values, traced."""
        return jnp.concatenate([c.coordinates(values[part]) for c, part, _ in self.leaves()])

    def unflatten(self, values: Any, zero: float = 0.0) -> Any:
        """The pytree for flat values, NumPy or JAX, with any leading axes.

        Elements that are always zero, and so have no flat value, are filled with `zero`.
        """
        xp: Any = jnp if isinstance(values, Array) else np
        leading = values.shape[:-1]
        leaves = [
            values[..., s].reshape(leading + e.shape)
            if e.size == s.stop - s.start
            else xp.where(np.broadcast_to(e >= 0, leading + e.shape), values[..., s][..., e], zero)
            for _, s, e in self.leaves()
        ]
        return self.treedef.unflatten(leaves[i] for i in np.argsort(self.order))

    def flatten(self, params: Any) -> Any:
        """Flat values from a pytree: NumPy, unless a leaf is a JAX array."""
        leaves = self.treedef.flatten_up_to(params)
        xp: Any = jnp if any(isinstance(leaf, Array) for leaf in leaves) else np
        parts = []
        for position, (_, _, entries) in zip(self.order, self.leaves(), strict=True):
            leaf = xp.ravel(xp.asarray(leaves[position], dtype=float))
            parts.append(leaf[representatives(entries)])
        return xp.concatenate(parts)

    def following(self, params: Any) -> "Space":
        """This space with each held scalar moved to its value in `params`, traced. An objective
        may read such a number from `start`, where a batch shares the work on it."""
        values, start = jnp.asarray(self.flatten(params)), jnp.asarray(self.start)
        for constraint, part, entries in self.leaves():
            if not entries.ndim:
                given = constraint.coordinates(values[part])
                start = start.at[part].set(jnp.where(self.held[part], given, start[part]))
        return replace(self, start=start)

    def generic(
        self, widths: Mapping[str, int], factors: tuple[str, ...] = ()
    ) -> tuple["Space", np.ndarray]:
        """This space with some coefficients padded to `widths` by aliased ones, and with the leaves
        named for `factors` in that order and numbered instead. And where each entry has gone."""
        treedef, order, sources, keys = _numbered(self.treedef, self.order, factors)
        shapes, constraints, places, at = [], [], np.empty(self.size, int), 0
        for source, key in zip(sources, keys, strict=True):
            (constraint, part, _), shape = self.leaves()[source], self.shapes[source]
            size = part.stop - part.start
            places[part] = np.arange(at, at + size)
            if isinstance(constraint, Whitened) and widths.get(key, size) > size:
                size = widths[key]
                constraint, shape = constraint.widened(size), (size,)
            shapes.append(shape)
            constraints.append(constraint)
            at += size
        start, held = np.zeros(at), np.ones(at, bool)
        start[places], held[places] = self.start, self.held
        return Space(treedef, order, tuple(shapes), tuple(constraints), start, held), places

    def pinned(
        self, values: np.ndarray, held: np.ndarray, names: Sequence[str] | None = None
    ) -> "Space":
        """This space started at `values` (NaN leaves the choice to the model), with some held.

        Raises:
            InputError: If a value breaks its constraint; `names` label the entries.
        """
        estimable = self.estimable
        if estimable.all() and np.isnan(values).all() and np.isnan(self.start).all():
            return self
        values, held = np.where(estimable, values, 0.0), held | ~estimable
        constraints, start = [], np.empty(self.size)
        for constraint, part, entries in self.leaves():
            values[part], held[part] = constraint.implied(values[part], held[part])
            given = ~np.isnan(values[part])
            constraint = constraint.arranged(values[part], held[part])
            with np.errstate(all="ignore"):
                start[part] = constraint.inverse(constraint.feasible(values[part], held[part]))
            if type(constraint) is Positive:
                start[part][held[part] & (values[part] == 0)] = AT_ZERO
            bad = np.flatnonzero(given & ~np.isfinite(start[part]))
            if bad.size:
                at = part.start + bad[np.argmin(np.isfinite(values[part][bad]))]
                jointly = np.ndim(entries) == 2 and np.isfinite(values[at])
                culprits = part.start + bad if jointly else [at]
                name = listing(names[i] for i in culprits) if names else "The parameter"
                got = listing(f"{values[i]:g}" for i in culprits).replace("'", "")
                raise InputError(f"{name} must be {constraint.requirement}; got {got}.")
            constraints.append(constraint)
        return replace(self, constraints=tuple(constraints), start=start, held=held)

    def traced_start(self, values: Array, usual: Array) -> Array:
        """A `start` from traced `values`, which are NaN where none is given. An array that is
        given in part is completed from the `usual` coordinates. A value that is out of range
        becomes infinite, so that its search fails."""
        given, start = ~jnp.isnan(values) & ~self.held, jnp.asarray(self.start)
        values = jnp.where(given, values, self.values(jnp.where(jnp.isnan(start), usual, start)))
        for constraint, part, _ in self.leaves():
            if (x := constraint.start_at(values[part])) is None:
                continue
            moves = given[part].any() & ~self.held[part]
            start = start.at[part].set(jnp.where(moves, jnp.where(x == x, x, np.inf), start[part]))
        return start

    def holding(self, values: np.ndarray, index: Any, value: Any) -> "Space":
        """This space with more entries held, at `value`, and the rest started from `values`."""
        held, given = self.held.copy(), values.copy()
        held[index], given[index] = True, value
        moved = self.pinned(given, held)
        # Keeping whitened coordinates, not coefficients, lets correlated coefficients follow.
        whitened = self.each(lambda constraint: isinstance(constraint, Whitened)) & ~held
        return replace(
            moved, start=np.where(whitened, self.pinned(values, held).start, moved.start)
        )


@functools.lru_cache
def _numbered(treedef: Any, order: tuple[int, ...], factors: tuple[str, ...]) -> tuple[Any, ...]:
    """For `Space.generic`, of a dict whose inner dicts are keyed by `factors`: the new `treedef`
    and `order`, and for each new leaf its old position and its outer key."""
    new = {
        key: {str(j): entry[name] for j, name in enumerate(factors)}
        if factors and isinstance(entry, dict)
        else entry
        for key, entry in in_order(treedef, order, range(len(order))).items()
    }
    sources, treedef = jax.tree.flatten(new)
    paths, order = zip(*written_order(new), strict=True)
    return treedef, order, [sources[i] for i in order], [path.partition(".")[0] for path in paths]


def in_order(treedef: Any, order: tuple[int, ...], leaves: Sequence[Any]) -> Any:
    """The pytree of `leaves` that are in a space's `order`. Its dicts keep that order, where JAX
    would sort their keys."""

    def filled(tree: Any) -> Any:
        if not isinstance(tree, dict):
            return jax.tree.map(leaves.__getitem__, tree)
        return {k: filled(tree[k]) for k in sorted(tree, key=lambda k: jax.tree.leaves(tree[k]))}

    return filled(treedef.unflatten(np.argsort(order).tolist()))


def written_order(tree: Any) -> list[tuple[str, int]]:
    """Each leaf's path and position in `jax.tree.leaves`, with dicts in their own order."""

    def walk(node: Any, numbered: Any, path: tuple[str, ...]) -> Iterator[tuple[str, int]]:
        if isinstance(node, dict):
            for key, child in node.items():
                yield from walk(child, numbered[key], (*path, str(key)))
        else:
            for keys, position in jax.tree.leaves_with_path(numbered):
                rest = [jax.tree_util.keystr((key,), simple=True) for key in keys]
                yield ".".join([*path, *rest]), position

    structure: Any = jax.tree.structure(tree)
    return list(walk(tree, structure.unflatten(range(structure.num_leaves)), ()))


def representatives(entries: np.ndarray) -> np.ndarray:
    """For each flat value of a leaf, the last position in the raveled leaf that holds it."""
    if entries.ndim < 2:
        return np.arange(entries.size)
    last = np.zeros(int(entries.max(initial=-1)) + 1, int)
    np.maximum.at(last, entries[entries >= 0], np.flatnonzero(entries >= 0))
    return last
