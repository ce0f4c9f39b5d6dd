"""The fitted marginal covariance V = Z G Z' + R on the host, in sparse pieces."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from hetjax.engine.blocked.plan import Factor
from hetjax.engine.linalg.triangular import semidefinite_root
from hetjax.inference.fitted_rows import row_values
from hetjax.inference.problem import Fitted
from hetjax.interfaces.linear import as_linear_mixed

_ENTRIES_AT_ONCE = 2**22


def row_chunks(rows: int, width: int) -> Iterator[slice]:
    """Runs of rows that are few enough to hold densely."""
    step = max(_ENTRIES_AT_ONCE // max(width, 1), 1)
    return (slice(at, at + step) for at in range(0, rows, step))


def row_sums(left: Any, right: Any) -> np.ndarray:
    """The diagonal of `left @ right.T`, where `left` is sparse."""
    return np.asarray(left.multiply(right).sum(axis=1)).ravel()


class FactorEffects(NamedTuple):
    """One factor's random effects, level by level, in the basis that the solver used.

    Attributes:
        basis: A level's natural effects are `basis @` these.
        root: A square root of their covariance within a level.
        level_root: A square root of the covariance among levels; None for the identity.
        columns: Their place among all the effects.
    """

    factor: Factor
    basis: np.ndarray
    root: np.ndarray
    level_root: np.ndarray | None
    columns: slice

    def design(self, values: np.ndarray, codes: np.ndarray | None) -> Any:
        """Z for rows with these `values` and `codes`. A code of -1 gives a row of zeros."""
        rows, width = len(values), self.factor.width
        values = values * self.basis[0, 0] if width == 1 else values @ self.basis
        if codes is None:
            return sparse.csr_array(values)
        columns = (codes.T[:, :, None] * width + np.arange(width)).reshape(rows, -1)
        pointers = np.arange(rows + 1) * columns.shape[1]
        entries = (
            np.where(columns < 0, 0.0, values).ravel(),
            np.maximum(columns, 0).ravel(),
            pointers,
        )
        design = sparse.csr_array(entries, (rows, self.factor.levels * width))
        design.sum_duplicates()
        return design

    def whole_root(self, root: np.ndarray | None = None) -> Any:
        """A sparse root of the covariance of all these effects."""
        if root is not None or self.level_root is None:
            among = sparse.eye_array(self.factor.levels)
        else:
            among = sparse.csr_array(self.level_root)
        return sparse.kron(among, self.root if root is None else root, "csr")


class MarginalCovariance:
    """A fitted Gaussian linear model, in the order of its data.

    Attributes:
        effects: Each factor's `FactorEffects`.
        Z: The design of all of them.
        root: A root of their covariance G.
        X: The design of the estimated coefficients, in the solver's basis.
        sigma: Each row's residual standard deviation.
        marginal: y less its fixed part.
        whitener: A sparse L with L'L the inverse of R.
        mean: Z, with zeros for the variance shifts that belong to the errors.
        shifts: Those shifts' design times a root of their covariance, which they add to R.
        floor: No eigenvalue of the standardised effects' precision is this small.
    """

    floor = 0.5

    def __init__(self, fitted: Fitted) -> None:
        problem, params = fitted.problem, fitted.params
        model, data = as_linear_mixed(problem.objective, problem.data), problem.data
        self.structure = structure = model.layout.structure
        values, rows = row_values(model, params, data), structure.rows
        self.sigma, self.marginal = values.natural["sigma"], data["y"] - values.link
        whitening, part = model.space.leaf("coef")
        self.basis = whitening.basis[:, ~model.space.held[part]]
        self.X = data["X"] @ self.basis

        self.effects: list[FactorEffects] = []
        designs, at = [sparse.csr_array((rows, 0))], 0
        for factor, level_root, (constraint, _) in zip(
            structure.factors, structure.roots, model.varcomps, strict=True
        ):
            root = semidefinite_root(fitted.effect_covariance(factor.name), strict=False)
            columns = slice(at, at + factor.levels * factor.width)
            self.effects.append(FactorEffects(factor, constraint.basis, root, level_root, columns))
            designs.append(self.effects[-1].design(data[f"Z_{factor.name}"], factor.codes))
            at = columns.stop
        self.Z = sparse.hstack(designs, "csr")
        self.root = block_diagonal([effects.whole_root() for effects in self.effects])
        errors = np.zeros(at, bool)
        for effects in self.effects:
            errors[effects.columns] = effects.factor.name in structure.errors
        self.mean = self.Z.multiply(~errors).tocsr() if errors.any() else self.Z
        self.shifts = self.Z[:, errors] @ self.root[errors][:, errors]

        self.order, self.whitener = (
            np.arange(rows),
            sparse.diags_array(1 / self.sigma, format="csr"),
        )
        if (correlated := model.layout.whitening) and structure.series is not None:
            self.order, spare = structure.series.order, len(model.layout.row_mask) - rows
            given = {name: params[name] for name in correlated.names}
            self._between = partial(correlated.correlation.between, given)
            self._series, self._time = (
                structure.series_codes,
                structure.series.time[np.argsort(self.order)],
            )
            with jax.enable_x64(True):
                i, j, lower = correlated.at(
                    given, np.append(self.sigma[self.order] ** 2, np.ones(spare))
                ).triplets()
            places = self.order[i[i < rows]], self.order[j[i < rows]]
            self.whitener = sparse.csr_array((lower[i < rows], places), (rows, rows))

    def gram(self, design: Any) -> Any:
        """D'R^-1 D for a sparse design D."""
        white = self.whitener @ design
        return (white.T @ white).tocsr()

    def precision_times(self, vectors: Any) -> Any:
        """R^-1 `vectors`."""
        return self.whitener.T @ (self.whitener @ vectors)

    @property
    def error_variances(self) -> np.ndarray:
        """The diagonal of R, with the shifts."""
        return self.sigma**2 + row_sums(self.shifts, self.shifts)

    def whiten(self, errors: np.ndarray) -> np.ndarray:
        """`errors`, made independent with unit variance, under R with the shifts."""
        white, scaled = self.whitener @ errors, self.whitener @ self.shifts
        spread, axes = np.linalg.eigh((scaled.T @ scaled).toarray())
        root = np.sqrt(1 + spread)
        return np.asarray(
            white - scaled @ (axes @ (axes.T @ (scaled.T @ white) / (root + root**2)))
        )

    def residual_block(self, rows: np.ndarray) -> np.ndarray:
        """R among some rows."""
        correlation = np.eye(len(rows))
        if self.structure.series is not None:
            series, time = self._series[rows], self._time[rows]
            with jax.enable_x64(True):
                correlation = np.asarray(self._between(time[:, None], time[None]))
            correlation = np.where(series[:, None] == series, correlation, 0.0)
        return np.asarray(self.sigma[rows, None] * correlation * self.sigma[rows])

    def effect_variances(self, design: Any) -> np.ndarray:
        """The diagonal of Z G Z' for any design."""
        result, widest = np.empty(design.shape[0]), np.diff(self.root.indptr).max(initial=1)
        for rows in row_chunks(len(result), 4 * widest):
            scaled = design[rows] @ self.root
            result[rows] = row_sums(scaled, scaled)
        return result


def block_diagonal(blocks: list[Any]) -> Any:
    """A sparse block diagonal matrix, which may have no blocks."""
    return sparse.csr_array(sparse.block_diag(blocks, "csr") if blocks else (0, 0))
