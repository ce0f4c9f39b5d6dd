"""The parameters of a joint model: those of its parts, with their names, starts and constraints."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from hetjax.api.joint.links import Links
from hetjax.api.model.definition import Definition
from hetjax.api.model.options import Options
from hetjax.api.model.values import is_plain
from hetjax.engine.covariance.unstructured import Semidefinite
from hetjax.engine.parameters.constraints import Constraint
from hetjax.engine.parameters.space import Space, in_order, written_order
from hetjax.engine.parameters.tied import Tied
from hetjax.errors import InputError, listing
from hetjax.inference.names import Names
from hetjax.models.composed.composite import Composite
from hetjax.models.composed.custom import Custom


@dataclass(frozen=True)
class Leaf:
    """One array of parameters. `start` and `held` are flat values, NaN where there is none; the
    last three are as in `Names`."""

    shape: tuple[int, ...]
    constraint: Any
    start: np.ndarray
    held: np.ndarray
    labels: Any = None
    terms: Any = None
    constant: Any = None


def _starts(part: Definition) -> np.ndarray:
    """A part's own `start`; for the rest its `init`, or the estimates from fitting it alone."""
    given = part.names.read("start", part.options.start if is_plain(part.options.start) else None)
    if isinstance(part.objective, Custom | Composite):
        return np.where(np.isnan(given), part.init, given)
    alone = part.with_options(Options(part.options.start, part.options.fixed, None, "observed"))
    estimates = alone.problem(part.data).fit().optimum.values
    space = part.objective.space
    # A tail that ended at infinity is a start like any other, but a failed fit gives none.
    estimates = np.where(np.isnan(estimates) & space.estimable, 1.0, estimates)
    return np.where(np.isnan(given), estimates, given)


def leaves_of(part: Definition) -> dict[str, Any]:
    """A part's `params`, in their own order, with a `Leaf` for each array."""
    space, names, start, held = part.objective.space, part.names, _starts(part), part.held_values()
    leaves = [
        Leaf(
            shape,
            c,
            start[at],
            held[at],
            *(d.get(key) for d in (names.labels, names.terms, names.constants)),
        )
        for key, shape, (c, at, _) in zip(names.leaves, space.shapes, space.leaves(), strict=True)
    ]
    return dict(in_order(space.treedef, space.order, leaves))


def _merged(links: Links, name: str, blocks: list[Leaf]) -> Leaf:
    """The G of a factor that is correlated across parts, from those of the parts."""
    factor = links.factors[name]
    g = Semidefinite.of(factor.blocks, factor.root, min(b.constraint.typical for b in blocks))
    start, held, first = np.zeros(factor.root.shape), np.full(factor.root.shape, np.nan), 0
    for block in blocks:
        rows, columns = first + np.array(block.constraint.positions)
        start[rows, columns], held[rows, columns] = block.start, block.held
        first += block.constraint.order
    # Weaker correlations keep the start away from any singular matrix that a part ended at.
    start *= np.where(np.eye(first), 1.0, 0.9)
    return Leaf(start.shape, g, start[g.positions], held[g.positions], factor.columns)


def tree_of(parts: dict[str, Definition], links: Links) -> dict[str, Any]:
    """The parts' leaves, less those that shared effects replace, and with any merged G."""
    tree, blocks = {name: leaves_of(part) for name, part in parts.items()}, dict[str, Any]()
    for name, takes in links.takes.items():
        own = tree[name]
        for key, take in takes.items():
            if not parts[name].factors:
                del own[key]
            elif links.keys[take.factor] != (name, "varcomp", key):
                leaf = own["varcomp"].pop(key)
                if (
                    f"{name}.{parts[name].factors[key].columns[0]}"
                    in links.factors[take.factor].columns
                ):
                    blocks.setdefault(take.factor, {})[take.first] = leaf
        if own.get("varcomp") == {}:
            del own["varcomp"]
    merged = {k: _merged(links, k, [own[j] for j in sorted(own)]) for k, own in blocks.items()}
    return {name: own for name, own in (tree | {"varcomp": merged}).items() if own}


def _owners(space: Space, names: Names, ties: dict[str, str]) -> np.ndarray:
    """For each flat value, the one that it follows."""
    owners, paths = np.arange(space.size), np.array(names.paths)
    for follower, owner in ties.items():
        at, source = names.indices([follower]), names.indices([owner])
        if len(at) != len(source):
            raise InputError(
                f"{follower!r} has {len(at)} numbers, but {owner!r} has {len(source)}."
            )
        own, other = ([names.short[i] for i in each] for each in (at, source))
        # Columns of the same names are matched by those, whatever their order.
        by_name = sorted(own) == sorted(other) and len(set(own)) == len(own)
        owners[at] = [source[other.index(label)] for label in own] if by_name else source
    if (chained := owners[owners] != owners).any():
        raise InputError(
            f"{listing(paths[owners[chained]])} is itself shared. Name what it follows."
        )
    follows = owners != np.arange(space.size)
    for constraint, part, entries in space.leaves():
        if entries.ndim == 2 and type(constraint) is not Constraint and np.ptp(follows[part] * 1):
            raise InputError(f"{listing(paths[part])} can only be shared as a whole matrix.")
    for i in np.flatnonzero(follows).tolist():
        needed, given = space.marginal(i), space.marginal(int(owners[i]))
        if type(needed) not in (Constraint, type(given)):
            raise InputError(
                f"{names.paths[i]!r} must be {needed.requirement}, which "
                f"{names.paths[owners[i]]!r} need not be. Share them the other way round."
            )
    if (
        aliased := ~space.estimable & (follows | np.isin(range(space.size), owners[follows]))
    ).any():
        raise InputError(f"{listing(paths[aliased])} is aliased, so it cannot be shared.")
    return owners


def flattened(tree: dict[str, Any], ties: dict[str, str]) -> tuple[Space, Names, Any, Any]:
    """The space of a tree of leaves, its names, and its flat starting and held values."""
    every = jax.tree.leaves(tree)
    leaves: dict[str, Leaf] = {key: every[position] for key, position in written_order(tree)}
    space = Space.of(tree, [leaf.constraint for leaf in leaves.values()])
    labels, terms, constants = (
        {key: value for key, leaf in leaves.items() if (value := getattr(leaf, field)) is not None}
        for field in ("labels", "terms", "constant")
    )
    names = Names(space, list(leaves), labels, terms)
    start, held = (
        np.hstack([getattr(each, k) for each in leaves.values()]) for k in ("start", "held")
    )
    if ties:
        owners = _owners(space, names, ties)
        space = Tied.of_space(space, owners)
        names, known = Names(space, list(leaves), labels, terms), ~np.isnan(held)
        held[owners[known]] = held[known]
    names.constants = constants
    return space, names, start, held
