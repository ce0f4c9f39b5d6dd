"""Henderson's mixed model equations: predicted effects, and their prediction error covariance.

The unknowns are the random effects and then the coefficients. Their covariance C^-1 is never
formed. It is A A' + B S B', where the sparse A comes from eliminating the chain of nested factors,
the sparse B carries the rest through that elimination, and S is the dense remainder's inverse.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from hetjax.engine.blocked.plan import chain_of, places_within
from hetjax.inference.effects.covariance import (
    MarginalCovariance,
    block_diagonal,
    row_chunks,
    row_sums,
)
from hetjax.inference.problem import Fitted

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
        plain = [e._replace(root=np.eye(len(e.root)), level_root=None) for e in model.effects]
        roots = [effects.whole_root() for effects in (plain if as_fixed else model.effects)]
        carry, left = sparse.eye_array(size, format="csr"), np.arange(size)
        chain, eliminated = chain_of(model.structure.factors, model.structure.series_codes), []
        for index, block in chain:
            effects, root = model.effects[index], roots[index]
            in_factor = (left >= effects.columns.start) & (left < effects.columns.stop)
            inside, rest = np.flatnonzero(in_factor), np.flatnonzero(~in_factor)
            prior = (not as_fixed) * sparse.eye_array(len(inside))
            inner = root.T @ gram[inside][:, inside] @ root + prior
            block = np.repeat(block, effects.factor.width)
            root = root @ _blockwise_inverse_root(inner, block, floor[left[inside]])
            eliminated.append(carry[:, inside] @ root)
            taken = root.T @ gram[inside][:, rest]
            carry = (carry[:, rest] - eliminated[-1] @ taken).tocsr()
            gram, left = (gram[rest][:, rest] - taken.T @ taken).tocsr(), left[rest]
        self._chain = sparse.hstack([sparse.csr_array((size, 0)), *eliminated], "csr")
        self._carry = carry

        chained, fixed = {index for index, _ in chain}, model.X.shape[1]
        rest_roots = [root for index, root in enumerate(roots) if index not in chained]
        root = block_diagonal([*rest_roots, sparse.eye_array(fixed)] if fixed else rest_roots)
        root, random = root.toarray(), len(left) - fixed
        inner = root.T @ gram.toarray() @ root
        if as_fixed:
            unit = 1 / np.sqrt(np.where(floor[left] > 0, floor[left], 1.0))
            half = unit[:, None] * _inverse_root(unit[:, None] * inner * unit, 1.0)
        else:  # the factor is triangular, so its leading part is that of the effects alone
            lower = np.linalg.cholesky(inner + np.diag(np.arange(len(left)) < random))
            half = linalg.solve_triangular(lower, root.T, lower=True).T if len(left) else root
        self._root = half[:, :random]
        self._dense = {True: half @ half.T, False: self._root @ self._root.T}

    @classmethod
    def of(cls, fitted: Fitted) -> "MixedModelEquations":
        """A fit's mixed model equations, cached."""
        return fitted.once(cls, lambda: cls(MarginalCovariance(fitted)))

    @property
    def coefficient_covariance(self) -> np.ndarray:
        """The covariance of the coefficients, (X'V^-1 X)^-1."""
        start = len(self._dense[True]) - self.model.X.shape[1]
        return np.asarray(self._dense[True][start:, start:])

    def rows(self, random: Any = None, fixed: Any = None) -> Any:
        """Combinations of the unknowns, from their part in the effects or the coefficients."""
        count = (fixed if random is None else random).shape[0]
        random = (count, self._count) if random is None else random
        fixed = (count, self.model.X.shape[1]) if fixed is None else fixed
        return sparse.hstack([sparse.csr_array(random), sparse.csr_array(fixed)], "csr")

    def effects_for(self, residuals: np.ndarray) -> np.ndarray:
        """The predicted effects, G Z'V^-1 `residuals`."""
        total = self.design.T @ self.model.precision_times(residuals)
        dense = self._carry @ (self._dense[False] @ (self._carry.T @ total))
        return np.asarray(self._chain @ (self._chain.T @ total) + dense)[: self._count]

    def drawn_errors(self, rng: np.random.Generator) -> np.ndarray:
        """A draw of the effects' errors of prediction, given the coefficients."""
        chain, dense = (a @ rng.standard_normal(a.shape[1]) for a in (self._chain, self._root))
        return np.asarray(chain + self._carry @ dense)[: self._count]

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """V^-1 `vectors`."""
        return self.model.precision_times(vectors - self.model.Z @ self.effects_for(vectors))

    def variances(self, left: Any, right: Any = None, estimated: bool = True) -> np.ndarray:
        """The covariance of the errors in each combination of `left` and the same of `right`.

        Unless the coefficients count as `estimated`, it is conditional on them.
        """
        result = np.empty(left.shape[0])
        for rows in row_chunks(len(result), 16 + self._carry.shape[1]):
            chain, carried = left[rows] @ self._chain, left[rows] @ self._carry
            dense = carried @ self._dense[estimated]
            other = chain if right is None else right[rows] @ self._chain
            carried = carried if right is None else right[rows] @ self._carry
            result[rows] = row_sums(chain, other) + row_sums(carried, dense)
        return result

    def covariance(self, rows: Any) -> np.ndarray:
        """The whole covariance of the errors in a few combinations."""
        chain, carried = rows @ self._chain, rows @ self._carry
        return np.asarray((chain @ chain.T).toarray() + carried @ (carried @ self._dense[True]).T)
