"""The fitted marginal covariance V = Z G Z' + R on the host, in sparse pieces."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from hetjax.engine.blocked.plan import Factor
from hetjax.engine.covariance.correlation import of_group
from hetjax.engine.linalg.triangular import semidefinite_root
from hetjax.inference.fitted_rows import Codes, free_basis, row_values
from hetjax.inference.problem import Fitted
from hetjax.interfaces.linear import as_linear_mixed
from hetjax.interfaces.random_effects import RandomEffects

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
        entries = np.where(columns < 0, 0.0, values).ravel(), np.maximum(columns, 0).ravel()
        design = sparse.csr_array((*entries, pointers), (rows, self.factor.levels * width))
        design.sum_duplicates()
        return design

    def at_rows(self, data: Any, codes: Codes, kept: Any = 1.0) -> tuple[Any, np.ndarray]:
        """Z for the rows of `data`; and for those at an unseen level, the variance that its `kept`
        effects add. A factor without `codes` is unseen in every row."""
        values = data[f"Z_{self.factor.name}"]
        levels = codes.get(self.factor.name, np.full((1, len(values)), -1))
        variance = np.zeros(len(values))
        if levels is not None and (levels < 0).any():
            scaled = (values * kept) @ self.basis @ self.root
            variance += (levels[0] < 0) * self.factor.mean_variance * np.sum(scaled**2, axis=1)
        return self.design(values, levels), variance

    def whole_root(self) -> Any:
        """A sparse root of the covariance of all these effects."""
        among = sparse.eye_array(self.factor.levels) if self.level_root is None else self.level_root
        return sparse.kron(sparse.csr_array(among), self.root, "csr")


class MixedDesign:
    """The designs of a fitted mixed model in the order of its data, given each factor's roots.

    Attributes:
        effects: Each factor's `FactorEffects`.
        Z: The design of all of them.
        X: The design of the estimated coefficients, in the solver's `basis`.
        mean: Z, with zeros for any variance shifts, which belong to the errors.
    """

    def __init__(self, model: RandomEffects, data: Any, roots: Any, level_roots: Any) -> None:
        self.structure, self.basis = model.layout.structure, free_basis(model.space, "coef")
        self.effects: list[FactorEffects] = []
        designs, at = [sparse.csr_array((self.structure.rows, 0))], 0
        for j, factor in enumerate(self.structure.factors):
            basis, size = model.varcomps[j][0].basis, factor.levels * factor.width
            columns, at = slice(at, at + size), at + size
            self.effects.append(FactorEffects(factor, basis, roots[j], level_roots[j], columns))
            designs.append(self.effects[j].design(data[f"Z_{factor.name}"], factor.codes))
        self.X = data["X"] @ self.basis
        self.Z = self.mean = sparse.hstack(designs, "csr")


class MarginalCovariance(MixedDesign):
    """A fitted Gaussian linear model.

    Attributes:
        root: A root of the covariance G of all the effects.
        sigma: Each row's residual standard deviation.
        sigma_of: A function from other data to their rows' sigma.
        series: With correlated residuals, each row's series, and so `time` and `group`.
        marginal: y less its fixed part.
        whitener: A sparse L with L'L the inverse of R.
        shifts: The variance shifts' design times a root of their covariance, which they add to R.
        floor: No eigenvalue of the standardised effects' precision is this small.
    """

    floor = 0.5

    def __init__(self, fitted: Fitted) -> None:
        problem, params = fitted.problem, fitted.params
        model, data = as_linear_mixed(problem.objective, problem.data), problem.data
        roots = [semidefinite_root(fitted.effect_covariance(f), False) for f in model.factors]
        structure = model.layout.structure
        super().__init__(model, data, roots, structure.roots)
        values, rows = row_values(model, params, data), structure.rows
        self.sigma, self.marginal = values.natural["sigma"], data["y"] - values.link

        self.sigma_of = lambda new: row_values(model, params, new).natural["sigma"]

        self.root = block_diagonal([effects.whole_root() for effects in self.effects])
        errors = np.zeros(self.Z.shape[1], bool)
        for effects in self.effects:
            errors[effects.columns] = effects.factor.name in structure.errors
        self.mean = self.Z.multiply(~errors).tocsr() if errors.any() else self.Z
        self.shifts = self.Z[:, errors] @ self.root[errors][:, errors]

        self.order = np.arange(rows)
        self.whitener = sparse.diags_array(1 / self.sigma, format="csr")
        if (correlated := model.layout.whitening) and structure.series is not None:
            self.order, spare = structure.series.order, len(model.layout.row_mask) - rows
            given = {name: params[name] for name in correlated.names}
            self.correlation, self.params = correlated.correlation, given
            back, own = np.argsort(self.order), structure.series
            self.series, self.time = own.codes[back], own.time[back]
            self.group = None if own.group is None else own.group[back]
            variances = np.append(self.sigma[self.order] ** 2, np.ones(spare))
            with jax.enable_x64(True):
                i, j, lower = correlated.on_host(given, variances).triplets()
            places = self.order[i[i < rows]], self.order[j[i < rows]]
            self.whitener = sparse.csr_array((lower[i < rows], places), (rows, rows))
            self._scale = self.sigma
            self.sigma = self.sigma * np.sqrt(self.own_variances(self.time, self.group))

    def _by_group(self, group: Any, count: int) -> Iterator[tuple[Any, np.ndarray]]:
        """The correlation's parameters in each group, and which of some rows are in it."""
        for g in [None] if group is None else np.unique(group):
            yield (
                of_group(self.params, g),
                np.arange(count) if g is None else np.flatnonzero(group == g),
            )

    def own_variances(self, time: np.ndarray, group: Any) -> np.ndarray:
        """`Correlation.own`, for some rows."""
        result = np.empty(len(time))
        with jax.enable_x64(True):
            for params, at in self._by_group(group, len(time)):
                result[at] = self.correlation.own(params, time[at])
        return result

    def with_others(self, rows: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The covariance of each of some `rows` with another in its series, whose sigma is one."""
        result, group = np.empty(len(rows)), None if self.group is None else self.group[rows]
        with jax.enable_x64(True):
            for params, at in self._by_group(group, len(rows)):
                result[at] = self.correlation.between(params, self.time[rows[at]], time[at])
        return np.asarray(result * self._scale[rows])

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
        return white - scaled @ (axes @ (axes.T @ (scaled.T @ white) / (root + root**2)))

    def residual_block(self, rows: np.ndarray, together: bool = False) -> np.ndarray:
        """R among some rows; or what it would be if they were `together` in one series."""
        block = np.diag(self.sigma[rows] ** 2)
        if self.structure.series is not None:
            i, j = np.nonzero(
                np.tril(together | (self.series[rows, None] == self.series[rows]), -1)
            )
            values = self.with_others(rows[i], self.time[rows[j]]) * self._scale[rows[j]]
            block[i, j] = block[j, i] = values
        return block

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
