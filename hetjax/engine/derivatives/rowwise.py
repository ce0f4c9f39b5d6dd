"""Row-wise derivatives: the chain rule for a sum over rows with linear predictors in `x`.

Autodiff acts on one row's function of its few predictors, and matrix products carry the result
to the coefficients. That is several times cheaper than a Hessian taken over the coefficients,
to run and to compile. Designs are stored transposed, with one column per row of data.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.linalg.symmetric import logdet, matmul, restrict

RowFunction = Callable[[tuple[Array, ...], Any], Array]
"""A scalar from one row's predictors and its data."""

Pairs = dict[tuple[int, int], Array]
"""Per-row second derivatives by pairs j <= k of predictors. An absent pair is zero."""

_MOST_ROWS, _MOST_ENTRIES = 2048, 2**22
"""A block's rows, and about how many products of two designs' columns it may hold."""

_FEW_ROWS, _FEW_PRODUCTS = 512, 256
_PAIRED_UP_TO = 4
"""With more predictors, one Hessian compiles faster than a derivative for each pair."""

_SPARSE_FROM, _COLUMNS_A_SLOT, _MOST_INFLATION = 100, 20, 1e6


class SparseDesign(NamedTuple):
    """A design with few nonzero entries in each row, such as a factor's, times a dense `basis`.
    `moment` and `quadratic` take it, and then cost nothing that grows with both rows and columns.

    Attributes:
        columns: Of shape (slots, rows), and so are `values`.
    """

    columns: Array
    values: Array
    basis: Array

    def _pairs(self) -> tuple[Array, Array]:
        places = self.columns[:, None] * len(self.basis) + self.columns[None]
        return places, self.values[:, None] * self.values[None]

    def gram(self, weight: Array) -> Array:
        (places, products), size = self._pairs(), len(self.basis)
        sums = jnp.zeros(size**2).at[places].add(products * weight[None, None])
        return self.basis.T @ sums.reshape(size, size) @ self.basis

    def quadratic(self, matrix: Array) -> Array:
        places, products = self._pairs()
        return jnp.sum((self.basis @ matrix @ self.basis.T).ravel()[places] * products, axis=(0, 1))


def sparse_form(design: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """A design's columns and values by row and slot, if a `SparseDesign` would be quicker and the
    columns are far enough from collinear for their cross-products to be safe. Host only."""
    if design.shape[1] < _SPARSE_FROM:
        return None
    slots = np.count_nonzero(design, axis=1).max()
    inflation = np.einsum("ij,ij->j", design, design) @ np.sum(basis**2, axis=1) / len(design)
    if slots * _COLUMNS_A_SLOT > design.shape[1] or inflation > _MOST_INFLATION:
        return None
    rows, columns = np.nonzero(design)
    at = rows, np.arange(len(rows)) - np.searchsorted(rows, rows)
    places, values = np.zeros((len(design), slots), int), np.zeros((len(design), slots))
    places[at], values[at] = columns, design[rows, columns]
    return places, values


def splitter(count: int, widths: Sequence[int]) -> Callable[[Array, str], Array]:
    """A function that cuts arrays of `count` rows into blocks, padding as `jnp.pad` would.

    Working a block at a time keeps intermediate results in the cache, and memory linear in the
    rows. `widths` are those of the designs.
    """
    widest = math.prod(sorted(widths)[-2:])
    size = min(_MOST_ROWS, max(64, 1 << (_MOST_ENTRIES // max(widest, 1)).bit_length()))
    blocks, size = (1, count) if count <= 2 * size else (-(-count // size), size)

    def split(array: Array, mode: str) -> Array:
        if blocks * size > count:
            margins = [(0, blocks * size - count)] + [(0, 0)] * (jnp.ndim(array) - 1)
            array = jnp.pad(array, margins, mode)
        return jnp.reshape(array, (blocks, size, *jnp.shape(array)[1:]))

    return split


def over_blocks(function: Callable[[Any], Any], blocks: Any) -> Any:
    """The sum of `function` over the leading axis of a pytree."""
    if len(jax.tree.leaves(blocks)[0]) == 1:
        return function(jax.tree.map(lambda a: a[0], blocks))
    # Traced once, though called twice; and computed again for derivatives, to keep memory flat.
    function = jax.jit(jax.checkpoint(function, prevent_cse=False))
    first = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), blocks)
    zero = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(function, first))

    def add(total: Any, block: Any) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, function(block)), None

    return lax.scan(add, zero, blocks)[0]


def each_block(function: Callable[[Any], Array], blocks: Any) -> Array:
    """`function` of each entry along the leading axis of a pytree, stacked."""
    if len(jax.tree.leaves(blocks)[0]) == 1:
        return function(jax.tree.map(lambda a: a[0], blocks))[None]
    return lax.map(function, blocks)


def per_row(function: Callable[..., Any], predictors: Sequence[Array], rows: Any) -> Any:
    """Map over rows. A scalar predictor is shared, so work on it alone is done once."""
    axes = tuple(0 if jnp.ndim(eta) else None for eta in predictors)
    return jax.vmap(function, in_axes=(axes, 0))(tuple(predictors), rows)


def along(function: Callable[..., Any], j: int) -> Callable[..., Any]:
    """A row function that gives the value of `function` and its derivative in predictor `j`."""

    def both(etas: tuple[Array, ...], row: Any) -> Any:
        def of_one(eta: Array) -> Any:
            return function((*etas[:j], eta, *etas[j + 1 :]), row)

        return jax.jvp(of_one, (etas[j],), (np.ones((), etas[j].dtype),))

    return both


def gradients(function: RowFunction, active: Sequence[int]) -> Callable[..., dict[int, Array]]:
    """One row's first derivatives in the `active` predictors."""
    return lambda etas, row: {j: along(function, j)(etas, row)[1] for j in active}


def derivatives(
    function: RowFunction, predictors: Sequence[Array], rows: Any, active: Sequence[int]
) -> tuple[Array, dict[int, Array], Pairs]:
    """Each row's value, and its first and second derivatives in the `active` predictors."""
    return per_row(to_second_order(function, active), predictors, rows)


def to_second_order(function: RowFunction, active: Sequence[int]) -> Callable[..., Any]:
    """Those of one row."""

    def one(etas: tuple[Array, ...], row: Any) -> tuple[Array, dict[int, Array], Pairs]:
        value, first, second = None, {}, {}
        for j in active:
            for k in (k for k in active if k >= j):
                (value, first[j]), (_, second[j, k]) = along(along(function, j), k)(etas, row)
        return (function(etas, row) if value is None else value), first, second

    def stacked(etas: tuple[Array, ...], row: Any) -> tuple[Array, dict[int, Array], Pairs]:
        def of_vector(vector: Array) -> Array:
            own = dict(zip(active, vector, strict=True))
            return function(tuple(own.get(j, eta) for j, eta in enumerate(etas)), row)

        start, places = jnp.stack([etas[j] for j in active]), list(enumerate(active))
        (value, first), linear = jax.linearize(jax.value_and_grad(of_vector), start)
        second = jax.vmap(linear)(np.eye(len(active)))[1]
        pairs = {(j, k): second[a, b] for a, j in places for b, k in places if k >= j}
        return value, {j: first[a] for a, j in places}, pairs

    return stacked if len(active) > _PAIRED_UP_TO else one


def _products(designs: Sequence[Array]) -> Array:
    """All products of one column from each design, row by row."""
    products = designs[0]
    for design in designs[1:]:
        products = (products[:, None, :] * design[None, :, :]).reshape(-1, design.shape[1])
    return products


def _is_small(designs: Sequence[Array]) -> bool:
    return designs[0].shape[1] < _FEW_ROWS and math.prod(map(len, designs)) <= _FEW_PRODUCTS


def moment(weight: Array, *designs: Any) -> Array:
    """The sum over rows of `weight` times the outer product of the designs' rows.

    For small designs the products are formed first. They are shared by a whole batch of
    weights, which then needs a single matrix product.
    """
    if isinstance(designs[-1], SparseDesign):  # it is then the last two
        gram = designs[-1].gram
        return gram(weight) if len(designs) == 2 else lax.map(gram, designs[0] * weight[None])
    shape = tuple(len(design) for design in designs)
    if len(designs) == 1 or _is_small(designs):
        return (_products(designs) @ weight).reshape(shape)
    left = _products([designs[0] * weight[None, :], *designs[1:-1]])
    return (left @ designs[-1].T).reshape(shape)


def quadratic(matrix: Array, design: Any) -> Array:
    """d' M d for each row d of a design."""
    if isinstance(design, SparseDesign):
        return design.quadratic(matrix)
    if _is_small([design, design]):
        return matrix.ravel() @ _products([design, design])
    return jnp.sum((matrix @ design) * design, axis=0)


class Designs(NamedTuple):
    """The designs of all predictors, and where each one's coefficients lie in `x`. The first may
    also have a `sparse` form."""

    designs: Sequence[Array]
    parts: Sequence[slice]
    sparse: SparseDesign | None = None

    def join(self, pieces: dict[int, Array], tail: tuple[int, ...] = ()) -> Array:
        """Stack per-predictor arrays along the coefficients, with zeros for those absent."""
        order = sorted(range(len(self.parts)), key=lambda j: self.parts[j].start)
        filled = [pieces.get(j, np.zeros((len(self.designs[j]), *tail))) for j in order]
        return jnp.concatenate(filled)

    def gradient(self, first: dict[int, Array]) -> Array:
        """The gradient in `x` of a sum over rows."""
        return self.join({j: moment(d, self.designs[j]) for j, d in first.items()})

    def scores(self, first: dict[int, Array]) -> Array:
        """The gradient in `x` of each row's term, one row per column."""
        pieces = {j: self.designs[j] * d[None, :] for j, d in first.items()}
        return self.join(pieces, (self.designs[0].shape[1],))

    def matrix(self, second: Pairs) -> Array:
        """The symmetric matrix over `x` that per-row matrices over predictors add up to."""
        size = sum(len(design) for design in self.designs)
        total = jnp.zeros((size, size))
        for (j, k), weight in second.items():
            pair = (
                [self.sparse] * 2 if self.sparse and not k else [self.designs[j], self.designs[k]]
            )
            block = moment(weight, *pair)
            total += placed(block, self.parts[j], self.parts[k], size)
            if j != k:
                total += placed(block.T, self.parts[k], self.parts[j], size)
        return total


def placed(block: Array, rows: slice, columns: slice, size: int) -> Array:
    """A square matrix of zeros with `block` in it."""
    margins = [(part.start, size - part.stop, 0) for part in (rows, columns)]
    return lax.pad(block, np.zeros((), block.dtype), margins)


class GramLogdet(NamedTuple):
    """log det(sum of w d d') over rows d of a design, ready for the chain rule.

    Its derivatives in `x` are those of a sum over rows, of w times `quadratic(slope, design)`,
    plus `curvature` of the Gram matrix's Jacobian.

    Attributes:
        value: The log-determinant.
        slope: Its gradient with respect to the Gram matrix.
        bend: The derivative of `slope` along a change in that matrix.
    """

    value: Array
    slope: Array
    bend: Callable[[Array], Array]

    @classmethod
    def of(cls, gram: Array, included: Array) -> "GramLogdet":
        """Expand about a Gram matrix, of which only the `included` columns count."""
        (value, slope), linear = jax.linearize(
            jax.value_and_grad(lambda a: logdet(restrict(a, included))), gram
        )
        return cls(value, slope, lambda change: linear(change)[1])

    def curvature(self, jacobian: Array) -> Array:
        """The second-order term, given the Gram matrix's derivative in each coefficient."""
        flat = jacobian.reshape(len(jacobian), self.slope.size)
        return matmul(flat, jax.vmap(self.bend)(jacobian).reshape(flat.shape).T)
