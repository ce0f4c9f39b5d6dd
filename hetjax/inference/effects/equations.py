"""Henderson's mixed model equations: predicted effects, and their prediction error covariance.

The unknowns are the random effects and then the coefficients. Their covariance C^-1 is never
formed. It is A A' + B S B', where the sparse A comes from eliminating the chain of nested factors,
the sparse B carries the rest through that elimination, and S is the remainder's inverse.
"""

import copy
from typing import Any

import numpy as np
from scipy import linalg, sparse

from hetjax.engine.blocked.planning import chain_of, places_within
from hetjax.engine.linalg.triangular import semidefinite_root
from hetjax.engine.runtime.memory import require_memory
from hetjax.inference.effects.covariance import MarginalCovariance, block_diagonal
from hetjax.inference.effects.inverses import DenseInverse, SparseInverse, row_chunks, row_sums
from hetjax.inference.problem import Fitted

_FULL = 0.03
"""With this share of its entries nonzero, a matrix is quicker to multiply densely."""

_NULL = 1e-10
"""With effects taken as fixed, an eigenvalue below this fraction of its size at first is zero."""


def _inverse_root(matrices: np.ndarray, floor: Any) -> np.ndarray:
    """Roots of the inverses of some symmetric matrices, without directions below `floor`."""
    spread, axes = np.linalg.eigh(matrices)
    keep = spread > np.asarray(floor)[..., None]
    return np.asarray(axes * (keep / np.sqrt(np.where(keep, spread, 1.0)))[..., None, :])


def _blockwise_inverse_root(matrix: Any, block: np.ndarray, floor: np.ndarray) -> Any:
    """`_inverse_root` of a sparse matrix that links only columns of the same `block`."""
    place = places_within(block).astype(int)
    count, width, entries = block.max() + 1, place.max() + 1, matrix.tocoo()
    blocks, floors = np.zeros((count, width, width)), np.zeros(count)
    np.add.at(blocks, (block[entries.row], place[entries.row], place[entries.col]), entries.data)
    np.maximum.at(floors, block, floor)
    values = _inverse_root(blocks, floors)[block, place]
    columns = block[:, None] * width + np.arange(width)
    pointers = np.arange(len(block) + 1) * width
    entries = values.ravel(), columns.ravel(), pointers
    return sparse.csr_array(entries, (len(block), count * width))


def _formed(gram: Any, lost: list[Any]) -> np.ndarray:
    """`gram` less L'L for each L in `lost`, as a dense matrix."""
    matrix = gram.toarray()
    for each in lost:
        if each.nnz < _FULL * np.prod(each.shape):
            matrix -= (each.T @ each).toarray()
            continue
        for rows in row_chunks(each.shape[0], each.shape[1] // 2):
            part = each[rows].toarray()
            matrix -= part.T @ part
    return np.asarray(matrix)


class MixedModelEquations:
    """The equations of a fitted model; or, if `as_fixed`, with no shrinkage of its effects.

    Attributes:
        design: [Z X].
        mean: The same without shifts of the errors. Its rows say what combination of the unknowns
            each fitted value is.
    """

    def __init__(self, model: MarginalCovariance, as_fixed: bool = False) -> None:
        self.model, self._count = model, model.Z.shape[1]
        self.design = sparse.hstack([model.Z, sparse.csr_array(model.X)], "csr")
        self.mean = self.design if model.mean is model.Z else self.rows(model.mean, model.X)
        gram, size = model.gram(self.design), self.design.shape[1]
        floor = _NULL * gram.diagonal() if as_fixed else np.full(size, model.floor)
        if model.penalty.any():
            gram = (gram + sparse.diags_array(np.pad(model.penalty, (self._count, 0)))).tocsr()
        plain = [e._replace(root=np.eye(len(e.root)), level_root=None) for e in model.effects]
        roots = [effects.whole_root() for effects in (plain if as_fixed else model.effects)]
        carry, left = sparse.eye_array(size, format="csr"), np.arange(size)
        chain, eliminated = chain_of(model.structure.factors, model.structure.series_codes), []
        lost: list[Any] = []  # the matrix is `gram` less L'L for each of these
        for index, block in chain:
            effects, root = model.effects[index], roots[index]
            in_factor = (left >= effects.columns.start) & (left < effects.columns.stop)
            inside, rest = np.flatnonzero(in_factor), np.flatnonzero(~in_factor)
            own = root.T @ sum((-each[:, inside].T @ each for each in lost), gram[inside])
            inner = own[:, inside] @ root + (not as_fixed) * sparse.eye_array(len(inside))
            block = np.repeat(block, effects.factor.width)
            half = _blockwise_inverse_root(inner, block, floor[left[inside]])
            eliminated.append(carry[:, inside] @ (root @ half))
            lost = [*(each[:, rest] for each in lost), (half.T @ own[:, rest]).tocsr()]
            carry = (carry[:, rest] - eliminated[-1] @ lost[-1]).tocsr()
            gram, left = gram[rest][:, rest], left[rest]
        self._chain = sparse.hstack([sparse.csr_array((size, 0)), *eliminated], "csr")

        others = [j for j in range(len(roots)) if j not in dict(chain)]
        root = block_diagonal([*(roots[j] for j in others), sparse.eye_array(model.X.shape[1])])
        gram, lost, random = (
            root.T @ gram @ root,
            [a @ root for a in lost],
            len(left) - len(model.X.T),
        )
        prior = block_diagonal([model.effects[j].prior() for j in others])
        self._inverse: DenseInverse | SparseInverse
        if as_fixed:
            require_memory(
                40.0 * len(left) ** 2, "Taking the effects as fixed", "Use another kind."
            )
            unit = 1 / np.sqrt(np.where(floor[left] > 0, floor[left], 1.0))
            half = unit[:, None] * _inverse_root(unit[:, None] * _formed(gram, lost) * unit, 1.0)
            self._inverse, random, border = DenseInverse(half), len(left), half[:, :0]
        elif model.is_large:
            parts = gram[:random, :random] + prior, [each[:, :random] for each in lost]
            self._inverse = SparseInverse(*parts, model.seed)
            between = gram[:, random:].toarray() - sum(a.T @ a[:, random:].toarray() for a in lost)
            gain = np.vstack([-self._inverse.times(between[:random]), np.eye(len(model.X.T))])
            border = gain @ np.linalg.inv(np.linalg.cholesky(gain.T @ between)).T
        else:  # the factor is triangular, so its leading part is that of the effects alone
            matrix = _formed(gram, lost)
            matrix[:random, :random] += prior.toarray()
            lower = np.linalg.cholesky(matrix)
            half = linalg.lapack.dtrtri(lower.T)[0] if len(left) else lower
            self._inverse, border = DenseInverse(half[:random, :random]), half[:, random:]
        # C^-1 gains the `_border` times its transpose when the coefficients are estimated.
        carry = (carry @ root).tocsr()
        self._carry, self._border = carry[:, :random], carry @ border

    @classmethod
    def of(cls, fitted: Fitted) -> "MixedModelEquations":
        """A fit's mixed model equations, cached."""
        return fitted.once(cls, lambda: cls(MarginalCovariance(fitted)))

    @property
    def coefficient_covariance(self) -> np.ndarray:
        """The covariance of the coefficients, (X'V^-1 X)^-1."""
        return np.asarray(self._border[self._count :] @ self._border[self._count :].T)

    def with_errors_of(self, fitted: Fitted) -> "MixedModelEquations":
        """These equations, with the coefficients' errors from a fit's sandwich, or with the
        uncertainty in its smoothness, if it has either."""
        if fitted.robust is None and fitted.problem.settings.information != "unconditional":
            return self
        space, other = fitted.problem.space, copy.copy(self)
        at = np.flatnonzero(~space.held[space.leaf("coef")[1]])
        root = semidefinite_root(fitted.optimum.covariance[np.ix_(at, at)], False)
        other._border = self._border @ np.linalg.solve(self._border[self._count :], root)
        return other

    def rows(self, random: Any = None, fixed: Any = None) -> Any:
        """Combinations of the unknowns, from their part in the effects or the coefficients."""
        count = (fixed if random is None else random).shape[0]
        random = (count, self._count) if random is None else random
        fixed = (count, self.model.X.shape[1]) if fixed is None else fixed
        return sparse.hstack([sparse.csr_array(random), sparse.csr_array(fixed)], "csr")

    def effects_for(self, residuals: np.ndarray) -> np.ndarray:
        """The predicted effects, G Z'V^-1 `residuals`."""
        total = self.design.T @ self.model.precision_times(residuals)
        dense = self._carry @ (self._inverse.times(self._carry.T @ total))
        return np.asarray(self._chain @ (self._chain.T @ total) + dense)[: self._count]

    def drawn_errors(self, rng: np.random.Generator) -> np.ndarray:
        """A draw of the effects' errors of prediction, given the coefficients."""
        chain = self._chain @ rng.standard_normal(self._chain.shape[1])
        return np.asarray(chain + self._carry @ self._inverse.draw(rng))[: self._count]

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """V^-1 `vectors`."""
        return self.model.precision_times(vectors - self.model.Z @ self.effects_for(vectors))

    def variances(self, left: Any, right: Any = None, estimated: bool = True) -> np.ndarray:
        """The covariance of the errors in each combination of `left` and the same of `right`.

        Unless the coefficients count as `estimated`, it is conditional on them.
        """
        right = left if right is None else right
        result = self._inverse.variances(left, right, self._carry)
        for rows in row_chunks(len(result), 16 + self._border.shape[1]):
            result[rows] += row_sums(left[rows] @ self._chain, right[rows] @ self._chain)
            if estimated:
                result[rows] += np.sum(
                    (left[rows] @ self._border) * (right[rows] @ self._border), 1
                )
        return result

    def covariance(self, rows: Any) -> np.ndarray:
        """The whole covariance of the errors in a few combinations."""
        chain, carried, border = rows @ self._chain, rows @ self._carry, rows @ self._border
        crossed = carried @ self._inverse.times(carried.T)
        return np.asarray((chain @ chain.T).toarray() + crossed + border @ border.T)
