"""Choosing a `Plan` on the host: the order of elimination, and how the remainder is held."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hetjax.engine.blocked.filled_in import FilledInRemainder
from hetjax.engine.blocked.matrix_free import Iterative, IterativeRemainder
from hetjax.engine.blocked.plan import Cells, Factor, Level, Member, Plan
from hetjax.engine.blocked.products import Patterns
from hetjax.engine.blocked.remainder import Entries, SparseRemainder
from hetjax.engine.runtime.memory import available_memory, require_memory
from hetjax.engine.runtime.padding import pad_rows, pad_zeros, padded_size
from hetjax.errors import InputError, TooLargeError, listing

_PAIR_IN_FLOPS = 250
"""Scattering one pair of cells takes as long as this many multiplications in a matrix product."""

_DENSE_COPIES = 12
"""How many matrices of the remainder's size are alive while second derivatives are taken."""

_SERIES_COPIES = 40
"""The same for a dense design, if it is whitened by correlated residuals."""

FEWEST_GROUPS, _FEWEST_CROSSED = 64, 32
"""A single fit's factors are padded to at least this many levels; in the remainder, this many."""

_GENEROUS_UP_TO = 128
"""The most effects that a factor of the remainder is padded to, since its cost is cubic."""

_FULL_UP_TO = 2**14
"""With so few groups times columns, a single fit takes the dense product however sparse it is."""

_SPARSE_FROM, _FILLED_FROM = 800, 2000
"""From the first order a remainder is factored sparsely, if that takes `_SPARSE_SHARE` of the work.
From the second it is otherwise a `FilledInRemainder`, unless the chain has `_TALLEST` times its
effects, so that pairs of cells are the quicker way to form it."""

_SPARSE_SHARE, _TALLEST = 0.05, 10
_MOST_NEIGHBOURS = 200
"""If an effect meets more others than this on average, no sparse factorisation is tried."""

_SPARSE_COPIES = 60
"""As `_DENSE_COPIES`, for the fronts of a sparse factor and their indices."""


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
    eligible = [i for i in single if not factors[i].related]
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


def _require_dense(numbers: float, order: int, names: Sequence[str]) -> None:
    what = f"do not nest with the rest, and leave a dense matrix of {order:,} by {order:,}"
    advice = "Drop one of these terms, merge rare levels, or use integrate=hj.Iterative()."
    _require_memory(numbers, what, names, advice)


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


class _Crossing(NamedTuple):
    """One level of the chain with the remainder: the `Cells` without their padding."""

    groups: int
    width: int
    group: np.ndarray
    column: np.ndarray
    padded: int

    @property
    def pairs(self) -> float:
        return float(np.sum(np.bincount(self.group) ** 2.0) / 2)


def _sparse(
    shapes: Any, entries: Entries, crossings: Sequence[_Crossing], tight: bool, most_work: float
) -> tuple[SparseRemainder, list[Any]] | None:
    """A sparse factorisation with each level's `Cells.pairs`, unless it would take too many
    multiplications or too much memory."""
    from scipy import sparse

    from hetjax.engine.linalg.dissection import dissect
    from hetjax.engine.linalg.supernodal import Supernodal

    size, room = len(entries.diagonal), available_memory() / 8 / _SPARSE_COPIES
    if sum(each.pairs for each in crossings) > min(room, most_work / _PAIR_IN_FLOPS):
        return None
    graph = sparse.csr_array((np.ones(len(entries.rows), bool), entries[:2]), (size, size))
    for each in crossings:
        cells = np.ones(len(each.group), bool), (each.group, each.column)
        graph += (links := sparse.csr_array(cells, (each.groups, size))).T @ links
    if graph.nnz > _MOST_NEIGHBOURS * size:
        return None
    below = sparse.tril(graph, -1, "csr")
    fronts = dissect(below + below.T)
    if fronts.numbers > room or fronts.work > most_work:
        return None
    lower = np.hstack([np.tile(np.arange(size), (2, 1)), below.nonzero()])
    order = np.argsort(keys := lower[0] * size + lower[1])
    pairs = [_pairs(each.group, each.column, size, tight) for each in crossings]
    for _, _, place in pairs:
        place[:] = order[np.searchsorted(keys[order], place)]
    own = np.maximum(*entries[:2]).astype(int) * size + np.minimum(*entries[:2])
    places = order[np.searchsorted(keys[order], own)]
    return SparseRemainder(shapes, entries, Supernodal.of(fronts, *lower), lower, places), pairs


def _dense_pairs(crossing: _Crossing, width: int, tight: bool, name: str) -> np.ndarray | None:
    """`Cells.pairs` for a dense remainder."""
    groups, count = crossing.groups, crossing.pairs
    by_pairs = count * _PAIR_IN_FLOPS < groups * float(width) ** 2
    by_pairs &= tight or groups * width > _FULL_UP_TO
    _require_memory(
        6 * count if by_pairs else 4 * groups * crossing.width * width,
        f"are crossed too densely with a remainder of {width:,} by {width:,}",
        [name],
        "Drop a crossed term, or fit a subset of the rows.",
    )
    return _pairs(crossing.group, crossing.column, width, tight) if by_pairs else None


def _large_remainder(
    factors: Sequence[Factor],
    sizes: Sequence[int],
    columns: np.ndarray,
    crossings: Sequence[_Crossing],
    tight: bool,
    route: Iterative | str,
) -> tuple[Any, list[Any]] | None:
    """The `Remainder` of some factors with these numbers of effects, and each level's
    `Cells.pairs`; None if a dense matrix is better."""
    related, names = [f.precision for f in factors], [f.name for f in factors]
    needed = isinstance(route, Iterative) or any(related)
    if known := [f.name for f in factors if f.known is not None]:
        if needed:
            raise InputError(
                f"The dense known_cov of {listing(known)} does not go with hj.Iterative or a large "
                "known_precision. Give its inverse as known_precision."
            )
        return None
    order = sum(sizes)
    if not needed and (route == "dense" or order < _SPARSE_FROM):
        return None
    most_work = np.inf if needed else _SPARSE_SHARE * float(order) ** 3
    if order < _FILLED_FROM and sum(c.pairs for c in crossings) * _PAIR_IN_FLOPS > most_work:
        return None
    shapes = tuple((f.width, size // f.width) for f, size in zip(factors, sizes, strict=True))
    entries, unpaired = Entries.of(columns, shapes, related), [None] * len(crossings)
    if isinstance(route, Iterative):
        patterns = Patterns.of(entries, crossings)
        return IterativeRemainder.of(shapes, entries, patterns, route), unpaired
    if factored := _sparse(shapes, entries, crossings, tight, most_work):
        return factored
    if needed:
        raise TooLargeError(
            f"The random effects of {listing(names)} are too closely linked for a sparse "
            "factorisation to fit in memory. Use integrate=hj.Iterative()."
        )
    rows = sum(each.groups * each.width for each in crossings)
    if order < _FILLED_FROM or rows > _TALLEST * order:
        return None
    _require_dense(_DENSE_COPIES * order**2 + 3 * rows * order, order, names)
    return FilledInRemainder(shapes, entries, Patterns.of(entries, crossings)), unpaired


def plan(
    factors: Sequence[Factor],
    series: np.ndarray | None,
    rows: int,
    tight: bool,
    route: Iterative | str = "dense",
) -> Plan:
    """The elimination plan for these factors.

    Args:
        factors: The random effects.
        series: Each row's series, if residuals are correlated within series.
        rows: The padded row count. Rows added as padding must be zero in every design.
        tight: Whether to pad to the closely spaced sizes of `padded_size`.
        route: For the remainder: "dense", the best "exact" form, or an `Iterative`.

    Raises:
        TooLargeError: If the plan cannot fit in memory.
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
        elif i in sparse and not tight and groups <= FEWEST_GROUPS and not factors[i].related:
            generous = padded_size(groups, False, _FEWEST_CROSSED)
            cheap = generous * widths[i] <= _GENEROUS_UP_TO
            groups = generous if cheap else padded_size(groups, True)
        copy = None if block.copy is None else _padded(block.copy, rows)
        return Member(i, groups, block.copies, copy, factors[i].known)

    members = [member(i) for i in range(len(factors))]
    width = sum(members[i].groups * widths[i] for i in sparse)
    if series is not None and dense:
        _require_memory(
            _SERIES_COPIES * rows * sum(widths[i] for i in dense),
            "cut across long series, so that every row has a column for each level",
            [factors[i].name for i in dense],
            "Split the series with the correlation's `by`, or merge levels.",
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

    levels, crossings, below, previous = [], list[_Crossing](), rows, None
    for i in chain:
        codes: Any = blocks[i].codes[0]
        source = codes if previous is None else parents(previous.codes[0], previous.groups, codes)
        assert source is not None
        cells = None
        if columns is not None:
            last = crossings[-1] if crossings else None
            wide = source.astype(int) * width
            keys = wide[last.group] + last.column if last else wide + columns
            distinct, inverse = np.unique(keys, return_inverse=True)
            group, column = (part.astype(np.int32) for part in np.divmod(distinct, width))
            size = padded_size(len(group) + 1, tight)
            crossings.append(_Crossing(members[i].groups, widths[i], group, column, size))
            inverse = _padded(inverse.reshape(keys.shape), last.padded if last else rows)
            cells = Cells(_padded(group, size), _padded(column, size), inverse, None)
        levels.append(Level(members[i], pad_rows(source.astype(np.int32), below), cells))
        below, previous = members[i].groups, blocks[i]

    large = None
    if columns is not None:
        columns, sizes = _padded(columns, rows), [members[i].groups * widths[i] for i in sparse]
        own = [factors[i] for i in sparse]
        large = _large_remainder(own, sizes, columns, crossings, tight, route)
    order = (0 if large else width) + sum(widths[i] for i in dense)
    numbers = _DENSE_COPIES * order**2 + 3 * rows * sum(widths[i] for i in dense)
    _require_dense(numbers, order, [factors[i].name for i in sparse + dense])
    remainder, pairs = large or (None, [])
    for k, crossing in enumerate(crossings):
        own_pairs = (
            pairs[k] if large else _dense_pairs(crossing, width, tight, factors[chain[k]].name)
        )
        levels[k] = levels[k]._replace(cells=levels[k].cells._replace(pairs=own_pairs))  # type: ignore[union-attr]
    crossed, whole = (tuple(members[i] for i in part) for part in (sparse, dense))
    return Plan(tuple(levels), crossed, columns, whole, remainder)
