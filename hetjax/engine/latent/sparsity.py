"""Finding which entries of a symmetric matrix are not zero, and how to read them from few products
with vectors. On the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hetjax.engine.linalg.dissection import dissect
from hetjax.engine.linalg.supernodal import Supernodal
from hetjax.errors import InputError

AT_ONCE = 32
"""How many products are asked for at a time."""

_SPLIT, _MOST_CANDIDATES = 4, 40_000_000


def symmetric(matrix: Any) -> Any:
    """The graph of a square matrix: an edge for each entry off the diagonal, in both directions."""
    upper = sparse.csr_array(matrix) != 0
    upper = sparse.triu(upper + upper.T, 1)
    return sparse.csr_array(upper + upper.T)


def found(products: Callable[[np.ndarray], np.ndarray], size: int) -> Any:
    """The graph of a matrix, from the `products` of it with stacks of vectors, by group testing.

    Each row keeps a list of ranges of columns in which it may have an entry. The ranges are dealt
    at random among some vectors, and one is struck off if that vector's product is zero in that
    row. Those that remain are split, until each is one column.
    """
    rng, span = np.random.default_rng(0), _SPLIT ** int(np.ceil(np.log(size) / np.log(_SPLIT)))
    rows, ranges = np.arange(size), np.zeros(size, int)

    def possible() -> np.ndarray:
        count = -(-size // span)
        vectors = min(count, AT_ONCE * (1 + 4 * len(rows) // size // AT_ONCE))
        dealt, kept = rng.permutation(count) % vectors, np.zeros(len(rows), bool)
        weights, tested = rng.uniform(1, 2, size), dealt[ranges]
        for first in range(0, vectors, AT_ONCE):
            seeds = dealt[np.arange(size) // span] == first + np.arange(AT_ONCE)[:, None]
            here = np.flatnonzero((tested >= first) & (tested < first + AT_ONCE))
            kept[here] = products(seeds * weights)[tested[here] - first, rows[here]] != 0
        return kept

    while span > 1:
        if _SPLIT * len(rows) > _MOST_CANDIDATES:
            raise InputError(
                f"The curvature in these {size:,} latent values is not sparse. Look for a sum or a "
                "mean over all of them inside a nonlinear function, such as a constraint."
            )
        span //= _SPLIT
        rows, ranges = rows.repeat(_SPLIT), (_SPLIT * ranges[:, None] + range(_SPLIT)).ravel()
        rows, ranges = rows[kept := ranges * span < size], ranges[kept]
        rows, ranges = rows[kept := possible()], ranges[kept]
    quiet = 0
    while quiet < 2:
        entries = np.ones(len(rows), bool), (rows, ranges)
        candidates = sparse.csr_array(entries, shape=(size, size))
        rows, ranges = candidates.multiply(candidates.T).nonzero()
        rows, ranges = rows[kept := possible()], ranges[kept]
        quiet += bool(kept.all())
    return symmetric(sparse.coo_array((np.ones(len(rows)), (rows, ranges)), shape=(size, size)))


class Probes(NamedTuple):
    """How to read a matrix from its products with the indicators of some colours.

    Attributes:
        colours: Each column's colour.
        rows: The row of the products at which to read each distinct entry, the diagonal first.
        columns: That entry's column, whose colour picks the product.
    """

    colours: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


def probes(graph: Any) -> Probes:
    """A greedy colouring. An entry is read in the sparser of its two rows, where no other column
    may share its colour. So a node that touches all others costs only one colour."""
    size, (rows, columns) = graph.shape[0], graph.nonzero()
    rank = np.argsort(np.argsort(np.diff(graph.indptr), kind="stable"))
    own = rank[rows] < rank[columns]
    rows, columns = (np.append(np.arange(size), each[own]) for each in (rows, columns))
    read = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)))
    clashes = symmetric(read.T @ (read + read.T))
    starts, others, colours = clashes.indptr.tolist(), clashes.indices, np.full(size, -1)
    for node in np.argsort(-rank).tolist():
        taken = set(colours[others[starts[node] : starts[node + 1]]].tolist())
        colours[node] = next(colour for colour in range(size) if colour not in taken)
    return Probes(colours, rows, columns)


def pattern(graph: Any) -> Supernodal:
    """The pattern of a curvature with this graph."""
    colours, rows, columns = probes(graph)
    return Supernodal.of(dissect(graph), rows, columns, colours)
