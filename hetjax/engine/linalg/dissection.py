"""Nested dissection of a graph, on the host.

A few nodes that cut a graph into parts are eliminated last, and each part is cut in the same way.
That keeps a Cholesky factor sparse, and its tree of dependencies shallow.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

_LEAF = 16
"""A part of up to this many nodes is not cut."""


class Fronts(NamedTuple):
    """Sets of nodes that are eliminated together, as a tree.

    Attributes:
        owner: Each node's front.
        height: Each front's distance from the furthest leaf below it.
        border: A row for each front, with the later nodes that its elimination changes.
    """

    owner: np.ndarray
    height: np.ndarray
    border: Any

    @property
    def _orders(self) -> np.ndarray:
        return np.asarray(np.bincount(self.owner) + np.diff(self.border.indptr), float)

    @property
    def numbers(self) -> float:
        """How many all the fronts hold."""
        return float(np.sum(self._orders**2))

    @property
    def work(self) -> float:
        """About how many multiplications their elimination takes."""
        return float(np.bincount(self.owner) @ self._orders**2)


def _parts(graph: Any) -> np.ndarray:
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])


def _best(part: np.ndarray, score: np.ndarray) -> np.ndarray:
    """For each part, its member with the least score."""
    order = np.lexsort((score, part))
    return order[np.flatnonzero(np.diff(part[order], prepend=-1))]


def _distances(graph: Any, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's steps from the root of its part, and the node before it on the way."""
    steps, before, _ = csgraph.dijkstra(
        graph, indices=roots, unweighted=True, min_only=True, return_predecessors=True
    )
    return steps.astype(int), before


def _level_cut(graph: Any, part: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The nodes at one distance from an end that lead further on. It suits lattices and maps."""
    rows, columns = graph.nonzero()
    leading = np.bincount(rows[steps[columns] > steps[rows]], minlength=len(part)) > 0
    keys, level = np.unique(part.astype(np.int64) * len(part) + steps, return_inverse=True)
    own, sizes, cut = keys // len(part), np.bincount(part), np.bincount(level, leading)
    upto = np.cumsum(np.bincount(level)) - (np.cumsum(sizes) - sizes)[own]
    smaller = np.minimum(upto - cut, sizes[own] - upto)
    chosen = _best(own, np.where(smaller > 0, cut / np.maximum(smaller, 1), np.inf))
    return leading & (level == chosen[part])


def _central_cut(graph: Any, part: np.ndarray, steps: np.ndarray, before: np.ndarray) -> np.ndarray:
    """The centre of a spanning tree, with its neighbours. It suits trees."""
    below, parent = [1] * len(part), before.tolist()
    for node in np.argsort(-steps)[: np.count_nonzero(steps)].tolist():
        below[parent[node]] += below[node]
    heavy, centre = 2 * np.array(below) > np.bincount(part)[part], np.zeros(len(part), bool)
    centre[_best(part, np.where(heavy, below, np.inf))] = True
    return centre | (graph @ centre)


def _cut(graph: Any, part: np.ndarray) -> np.ndarray:
    """The nodes of each part's front: the best of three cuts, or all if none would save work."""
    degree, sizes = np.diff(graph.indptr), np.bincount(part)
    ends = _best(part, -_distances(graph, _best(part, degree))[0])
    steps, before = _distances(graph, ends)
    hubs = degree > 2 * (np.bincount(part, degree) / sizes)[part]
    cuts = [_level_cut(graph, part, steps), _central_cut(graph, part, steps, before), hubs]
    ratios = [np.where(sizes > _LEAF, 2.0, -1.0)]
    for cut in cuts:
        pieces, largest = _parts(graph[~cut][:, ~cut]), np.zeros(len(sizes), int)
        np.maximum.at(largest, part[~cut], np.bincount(pieces)[pieces])
        removed = np.bincount(part, cut)
        freed = sizes - removed - largest
        ratios.append(np.where(freed > 0, removed / np.maximum(freed, 1), np.inf))
    return np.stack([np.ones(len(part), bool), *cuts])[
        np.argmin(ratios, axis=0)[part], np.arange(len(part))
    ]


def dissect(graph: Any) -> Fronts:
    """The fronts of a graph, given as a symmetric boolean matrix in compressed rows."""
    left, owner = np.arange(graph.shape[0]), np.full(graph.shape[0], -1)
    above, parents, borders = owner.copy(), list[int](), []
    while len(left):
        rows = graph[left]
        part = _parts(rest := rows[:, left])
        members = sparse.csr_array((np.ones(len(left), bool), (part, np.arange(len(left)))))
        borders.append(sparse.csr_array((members @ rows).multiply((owner >= 0)[None])))
        front, cut = len(parents) + part, _cut(rest, part)
        parents += above[left[_best(part, part)]].tolist()
        above[left], owner[left[cut]], left = front, front[cut], left[~cut]
    height = [0] * (len(parents) + 1)
    for front, parent in reversed(list(enumerate(parents))):
        height[parent] = max(height[parent], height[front] + 1)
    border = sparse.vstack(borders, "csr")
    border.eliminate_zeros()
    return Fronts(owner, np.array(height[:-1]), border)
