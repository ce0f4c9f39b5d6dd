"""What a user declares about which latent values interact, and their place in a pattern."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hetjax.engine.blocked.plan import Factor
from hetjax.engine.blocked.planning import plan
from hetjax.engine.latent.banded import Band
from hetjax.engine.latent.sparse import Sparse, Vector
from hetjax.errors import InputError, check_whole, listing

DENSE_UP_TO = 4000

FOUND = "sparse"
"""The structure whose pattern is to be found from the density."""


@dataclass(frozen=True)
class Blocks:
    """Latent values that interact only if they share an index along their first axis.

    Example:
        >>> def joint(p, u, y):
        ...     return -((y - u) ** 2) - p["k"] * u**2
        >>> hj.marginalize(joint, [0.0, 0.0], hj.Blocks())({"k": 1.0}, [3, -1]).round(2).tolist()
        [-4.27, -0.27]
    """


@dataclass(frozen=True)
class Banded:
    """Latent values that interact only if they are close along their first axis, as in time.

    Args:
        bandwidth: How close: 1 for a Markov chain, and p for an autoregression of order p.

    Example:
        >>> def walk(p, u, y):
        ...     return -((y - u) ** 2).sum() - p["k"] * ((u[1:] - u[:-1]) ** 2).sum()
        >>> loglik = hj.marginalize(walk, [0.0, 0.0, 0.0], hj.Banded(1))
        >>> loglik.mode({"k": 1.0}, [0, 0, 8]).round(2).tolist()
        [1.0, 2.0, 5.0]
    """

    bandwidth: int = 1

    def __post_init__(self) -> None:
        check_whole("bandwidth", self.bandwidth, 1, 1000)


class Factors:
    """Latent values that interact only through rows of data, as nested or crossed effects do.

    Args:
        codes: For entries of `latent`, which must be a dict: each row's index along that entry's
            first axis. Any other entry may interact with everything.

    Example:
        >>> codes = hj.datasets.cats()["sex"].factorize()[0]
        >>> def joint(p, u, y):
        ...     return -((y - u["sex"][codes]) ** 2).sum() - p["k"] * (u["sex"] ** 2).sum()
        >>> loglik = hj.marginalize(joint, {"sex": [0.0, 0.0]}, hj.Factors({"sex": codes}))
        >>> loglik.mode({"k": 1.0}, hj.datasets.cats()["heart_wt"])["sex"].round(1).tolist()
        [9.0, 11.2]
    """

    def __init__(self, codes: Mapping[str, Any]) -> None:
        arrays = {k: np.array(v) for k, v in codes.items()} if isinstance(codes, Mapping) else {}
        shapes = {array.shape for array in arrays.values()}
        whole = all(a.dtype.kind in "iu" and a.ndim == 1 and a.size for a in arrays.values())
        if len(shapes) != 1 or not whole:
            raise InputError(
                'Factors takes a dict such as {"a": codes}, of integer vectors of one length.'
            )
        self._codes = arrays

    def __repr__(self) -> str:
        return f"Factors({listing(self._codes)})"


class Packing(NamedTuple):
    """A pytree of latent values as a vector of a pattern.

    Attributes:
        start: The values that the user gave.
        unpack: From a vector to the pytree.
        declared: The structure; None for a dense one, which cannot be wrong.
        by_block: Whether the integral keeps any terms by block, although nothing is declared.
    """

    pattern: Any
    start: Any
    unpack: Callable[[Vector], Any]
    declared: Any
    by_block: bool = False


def _side_by_side(latent: Any, count: int) -> tuple[np.ndarray, Callable[[Any], Any]]:
    """The leaves as one matrix of `count` rows, and the way back."""
    structure: Any
    leaves, structure = jax.tree.flatten(latent)
    ends = np.cumsum([leaf.size // count for leaf in leaves])[:-1]

    def unpack(matrix: Any) -> Any:
        pieces = (np if isinstance(matrix, np.ndarray) else jnp).split(matrix, ends, axis=1)
        return structure.unflatten(p.reshape(a.shape) for p, a in zip(pieces, leaves, strict=True))

    return np.hstack([leaf.reshape(count, -1) for leaf in leaves]), unpack


def _by_factor(latent: Any, structure: Factors) -> Packing:
    codes = structure._codes
    if not isinstance(latent, dict) or codes.keys() - latent.keys():
        raise InputError(f"latent must be a dict with the entries {listing(codes)}.")
    factors, pieces = [], []
    for name, part in latent.items():
        own, size = codes.get(name), sum(leaf.size for leaf in jax.tree.leaves(part))
        count = 1 if own is None else _first_axis(part, structure)
        if own is not None and not 0 <= own.min() <= own.max() < count:
            raise InputError(f"The codes of {name!r} must lie from 0 to {count - 1:,}.")
        pieces.append(_side_by_side(part, count))
        factors.append(Factor(name, None if own is None else own[None], count, size // count))
    rows = len(next(iter(codes.values())))

    def unpack(u: Vector) -> Any:
        return {name: back(x.T) for name, (_, back), x in zip(latent, pieces, u, strict=True)}

    pattern = Sparse(plan(factors, None, rows, True), tuple(f.width for f in factors))
    return Packing(pattern, tuple(matrix.T for matrix, _ in pieces), unpack, structure)


def on_graph(latent: Any, matrix: Any) -> Packing:
    """For values that interact where a `matrix` over them is not zero; with None, nowhere."""
    from scipy.sparse import eye_array

    from hetjax.engine.latent.sparsity import pattern, symmetric

    start, back = _side_by_side(latent, 1)
    graph = symmetric(eye_array(start.size) if matrix is None else matrix)
    if 30 < start.size <= DENSE_UP_TO and graph.nnz > max(start.size**2 / 10, 15 * start.size):
        # Such as a field with a constraint on its sum. One dense matrix is far quicker.
        return packing(latent, None)
    return Packing(pattern(graph), (start,), lambda u: back(u[0]), "that was given")


def _first_axis(latent: Any, structure: Any) -> int:
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(latent)}
    if len(lengths) != 1 or () in lengths:
        shapes = jax.tree.map(np.shape, latent)
        raise InputError(f"{structure} needs latent arrays with one first axis; got {shapes}.")
    return int(lengths.pop()[0])


def packing(latent: Any, structure: Any) -> Packing:
    """That of a pytree of NumPy arrays, under a `structure` argument."""
    size = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(latent))
    if not size or not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(latent)):
        raise InputError("latent must hold finite starting values, such as jnp.zeros(q).")
    if isinstance(structure, Factors):
        return _by_factor(latent, structure)
    if isinstance(structure, str) and structure == FOUND:
        return on_graph(latent, None)._replace(declared=FOUND)
    if len(getattr(structure, "shape", ())) == 2:
        if structure.shape != (size, size):
            raise InputError(
                f"A pattern for {size:,} latent values must have shape {(size, size)}; got "
                f"{structure.shape}."
            )
        return on_graph(latent, structure)
    if structure is not None and not isinstance(structure, Blocks | Banded):
        raise InputError(
            "structure must be None, hj.Blocks(), hj.Banded(bandwidth), hj.Factors(codes), "
            f'"sparse" or a sparse matrix; got {structure!r}.'
        )
    count = 1 if structure is None else _first_axis(latent, structure)
    matrix: Any
    (matrix, back), width = _side_by_side(latent, count), size // count
    if width > DENSE_UP_TO:
        raise InputError(
            f"{width:,} latent values would form one dense matrix; the limit is {DENSE_UP_TO:,}. "
            'Declare a `structure`, or pass structure="sparse" to have it found.'
        )
    if isinstance(structure, Banded):
        band = Band(size, max(min((structure.bandwidth + 1) * width, size) - 1, 1))
        start = (matrix.reshape(1, -1),)
        return Packing(band, start, lambda u: back(u[0].reshape(count, width)), structure)
    return Packing(Sparse.of_blocks(count, width), (matrix.T,), lambda u: back(u[0].T), structure)
