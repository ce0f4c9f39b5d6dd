"""The elimination order for nested and crossed grouping factors, chosen on the host.

The chain of nested factors with most effects is eliminated group by group, from its finest level
up, without fill. The others are the remainder, which is updated sparsely and factored densely.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hetjax.engine.runtime.memory import require_memory
from hetjax.engine.runtime.padding import pad_rows, pad_zeros, padded_size
from hetjax.engine.runtime.pytree import Pytree, static
from hetjax.errors import listing

_PAIR_IN_FLOPS = 250
"""Scattering one pair of cells takes as long as this many multiplications in a matrix product."""

_DENSE_COPIES = 12
"""How many matrices of the remainder's size are alive while second derivatives are taken."""

FEWEST_GROUPS, _FEWEST_CROSSED = 64, 32
"""A single fit's factors are padded to at least this many levels; in the remainder, this many."""

_GENEROUS_UP_TO = 128
"""The most effects that a factor of the remainder is padded to, since its cost is cubic."""

_FULL_UP_TO = 2**14
"""With so few groups times columns, a single fit takes the dense product however sparse it is."""


class Factor(NamedTuple):
    """Where a set of random effects enters the rows.

    Attributes:
        name: For messages.
        codes: Of shape (slots, rows): the levels that each row touches. A grouping factor has one
            slot. None if the design has a column for every level.
        levels: The number of levels.
        width: Effects per level.
        known: The covariance among levels; None for the identity.
    """

    name: str
    codes: np.ndarray | None
    levels: int
    width: int
    known: np.ndarray | None = None

    @property
    def mean_variance(self) -> float:
        """The mean of the diagonal of the covariance among levels."""
        return 1.0 if self.known is None else float(np.diagonal(self.known).mean())


class Member(Pytree):
    """A factor as it is eliminated: in `groups` blocks, each of `copies` levels.

    Attributes:
        index: Its place among the factors.
        copy: If a block holds several levels, which of them each row touches.
    """

    index: int = static()
    groups: int = static()
    copies: int = static()
    copy: Any
    known: Any


class Cells(NamedTuple):
    """The nonzero cross-products between one level of the chain and the remainder.

    Attributes:
        group: Each cell's group.
        column: Its column of the remainder.
        source: For each cell of the level below, or each slot of each row, the cell it adds to.
        pairs: Two cells of one group, and their place in the remainder's lower triangle. None if
            the groups are so full that a dense product is quicker.
    """

    group: Any
    column: Any
    source: Any
    pairs: Any


class Level(NamedTuple):
    """One level of the chain. `source` gives the group of each row, or of each group below."""

    member: Member
    source: Any
    cells: Cells | None


class Plan(NamedTuple):
    """The order of elimination, as a pytree of padded arrays.

    Attributes:
        chain: Nested factors, finest first.
        sparse: The remainder.
        columns: Of shape (slots, rows): the columns of the remainder that each row touches.
        dense: Factors with a single block, whose columns are carried like fixed effects.
    """

    chain: tuple[Level, ...]
    sparse: tuple[Member, ...]
    columns: Any
    dense: tuple[Member, ...]

    @property
    def members(self) -> tuple[Member, ...]:
        """All the factors, in elimination order."""
        return (*(level.member for level in self.chain), *self.sparse, *self.dense)

    def with_members(self, change: Callable[[Member], Member]) -> "Plan":
        chain = tuple(level._replace(member=change(level.member)) for level in self.chain)
        sparse, dense = tuple(map(change, self.sparse)), tuple(map(change, self.dense))
        return Plan(chain, sparse, self.columns, dense)


class _Blocks(NamedTuple):
    """A factor's levels gathered into blocks. `codes` are by slot and row, as in `Factor`."""

    codes: Any
    groups: int
    copies: int = 1
    copy: Any = None


def parents(fine: np.ndarray, count: int, coarse: np.ndarray) -> np.ndarray | None:
    """For each of `count` fine groups the coarse one that holds it; None if they are not nested."""
    parent = np.zeros(count, coarse.dtype)
    parent[fine] = coarse
    return parent if np.array_equal(parent[fine], coarse) else None


def places_within(groups: np.ndarray) -> np.ndarray:
    """For each entry, how many earlier ones are of the same group."""
    order, place = np.argsort(groups, kind="stable"), np.empty_like(groups)
    place[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return place


def _blocks(factor: Factor, series: np.ndarray | None) -> _Blocks:
    """Levels that meet in one series of correlated rows must share a block."""
    codes = factor.codes
    if codes is None or factor.levels == 1:
        return _Blocks(None, 1, factor.levels, codes if factor.levels > 1 else None)
    if series is None or all(parents(series, series.max() + 1, c) is not None for c in codes):
        return _Blocks(codes, factor.levels)
    if factor.known is not None or len(codes) > 1:
        return _Blocks(None, 1, factor.levels, codes)
    from scipy.sparse import coo_array, csgraph

    size = factor.levels + series.max() + 1
    links = coo_array((np.ones(len(series)), (codes[0], series + factor.levels)), (size, size))
    count, labels = csgraph.connected_components(links, directed=False)
    block = labels[: factor.levels]
    place = places_within(block)
    return _Blocks(block[codes] if count > 1 else None, count, int(place.max()) + 1, place[codes])


def _longest_chain(factors: Sequence[Factor], blocks: Sequence[_Blocks]) -> list[int]:
    single = [i for i, b in enumerate(blocks) if b.codes is not None and len(b.codes) == 1]
    eligible = [i for i in single if factors[i].known is None]
    chains: dict[int, list[int]] = {}

    def effects(chain: list[int]) -> int:
        return sum(factors[i].levels * factors[i].width for i in chain)

    for i in sorted(eligible, key=lambda i: (blocks[i].groups, factors[i].name)):
        fine = blocks[i].codes[0], blocks[i].groups
        above = [c for j, c in chains.items() if parents(*fine, blocks[j].codes[0]) is not None]
        chains[i] = [i, *max(above, key=effects, default=[])]
    return max(chains.values(), key=effects, default=[])


def chain_of(factors: Sequence[Factor], series: np.ndarray | None) -> list[tuple[int, np.ndarray]]:
    """The factors of the chain, finest first, each with the block of every level."""
    blocks, result = [_blocks(factor, series) for factor in factors], []
    for i in _longest_chain(factors, blocks):
        codes: Any = factors[i].codes
        result.append((i, np.asarray(parents(codes[0], factors[i].levels, blocks[i].codes[0]))))
    return result


def _require_memory(numbers: float, what: str, names: Sequence[str], advice: str) -> None:
    require_memory(8 * numbers, f"The random effects of {listing(names)} {what}. That", advice)


def _padded(index: np.ndarray, size: int) -> np.ndarray:
    return pad_zeros(index.astype(np.int32, order="C", copy=False), (*index.shape[:-1], size))


def _pairs(group: np.ndarray, column: np.ndarray, width: int, tight: bool) -> np.ndarray:
    """Each cell with every one up to it in its group. Padding uses the spare cell at the end."""
    cell = np.arange(len(group), dtype=np.int32)
    first = np.searchsorted(group, group).astype(np.int32)
    counts = cell - first + 1
    total = int(counts.sum())
    pairs = np.zeros((3, padded_size(total, tight)), np.int32 if width**2 < 2**31 else np.int64)
    left, right, place = pairs[:, :total]
    left[:] = np.repeat(cell, counts)
    right[:] = np.arange(total, dtype=np.int32)
    right -= np.repeat(np.cumsum(counts, dtype=np.int32) - counts - first, counts)
    place[:] = np.repeat(column.astype(pairs.dtype) * width, counts) + column[right]
    pairs[:2, total:] = len(group)
    return pairs


def plan(factors: Sequence[Factor], series: np.ndarray | None, rows: int, tight: bool) -> Plan:
    """The elimination plan for these factors.

    Args:
        factors: The random effects.
        series: Each row's series, if residuals are correlated within series.
        rows: The padded row count. Rows added as padding must be zero in every design.
        tight: Whether to pad to the closely spaced sizes of `padded_size`.

    Raises:
        InputError: If the dense parts cannot fit in memory.
    """
    blocks = [_blocks(factor, series) for factor in factors]
    chain = _longest_chain(factors, blocks)
    dense = [i for i, block in enumerate(blocks) if block.codes is None]
    sparse = [i for i in range(len(factors)) if i not in chain + dense]
    widths = [block.copies * factor.width for factor, block in zip(factors, blocks, strict=True)]

    def member(i: int) -> Member:
        block, groups = blocks[i], blocks[i].groups
        if i in chain:
            groups = groups if tight else padded_size(groups, False, FEWEST_GROUPS)
        elif i in sparse and not tight and groups <= FEWEST_GROUPS and factors[i].known is None:
            generous = padded_size(groups, False, _FEWEST_CROSSED)
            cheap = generous * widths[i] <= _GENEROUS_UP_TO
            groups = generous if cheap else padded_size(groups, True)
        copy = None if block.copy is None else _padded(block.copy, rows)
        return Member(i, groups, block.copies, copy, factors[i].known)

    members = [member(i) for i in range(len(factors))]
    width = sum(members[i].groups * widths[i] for i in sparse)
    order = width + sum(widths[i] for i in dense)
    _require_memory(
        _DENSE_COPIES * order**2 + 3 * rows * sum(widths[i] for i in dense),
        f"do not nest with the rest, and leave a dense matrix of {order:,} by {order:,}",
        [factors[i].name for i in sparse + dense],
        "Drop one of these terms, merge rare levels, or fit a subset of the rows.",
    )
    for i in chain + sparse:
        _require_memory(
            3 * rows * widths[i] ** 2,
            f"form blocks of {widths[i]:,} by {widths[i]:,}",
            [factors[i].name],
            "Give each level fewer effects, or use shorter series of correlated rows.",
        )

    slots, at = [], 0
    for i in sparse:
        within = np.arange(widths[i])[:, None]
        slots += [at + codes * widths[i] + within for codes in blocks[i].codes]
        at += members[i].groups * widths[i]
    columns = np.concatenate(slots) if sparse else None

    levels, below, previous = [], rows, None
    group = column = None
    for i in chain:
        codes: Any = blocks[i].codes[0]
        source = codes if previous is None else parents(previous.codes[0], previous.groups, codes)
        assert source is not None
        cells = None
        if columns is not None:
            keys = source * width + columns if group is None else source[group] * width + column
            room = rows if group is None else padded_size(len(group) + 1, tight)
            distinct, inverse = np.unique(keys, return_inverse=True)
            group, column = (part.astype(np.int32) for part in np.divmod(distinct, width))
            count = np.sum(np.bincount(group) ** 2.0) / 2
            by_pairs = count * _PAIR_IN_FLOPS < members[i].groups * float(width) ** 2
            by_pairs &= tight or members[i].groups * width > _FULL_UP_TO
            _require_memory(
                6 * count if by_pairs else 4 * members[i].groups * widths[i] * width,
                f"are crossed too densely with a remainder of {width:,} by {width:,}",
                [factors[i].name],
                "Drop a crossed term, or fit a subset of the rows.",
            )
            size = padded_size(len(group) + 1, tight)
            cells = Cells(
                _padded(group, size),
                _padded(column, size),
                _padded(inverse.reshape(keys.shape), room),
                _pairs(group, column, width, tight) if by_pairs else None,
            )
        levels.append(Level(members[i], pad_rows(source.astype(np.int32), below), cells))
        below, previous = members[i].groups, blocks[i]
    return Plan(
        tuple(levels),
        tuple(members[i] for i in sparse),
        None if columns is None else _padded(columns, rows),
        tuple(members[i] for i in dense),
    )
