"""The fitted marginal covariance V = Z G Z' + R on the host, in sparse pieces."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from hetjax.engine.blocked.plan import Factor
from hetjax.engine.covariance.correlation import of_group
from hetjax.engine.linalg.triangular import semidefinite_root
from hetjax.engine.parameters.penalties import has_smooths, precisions
from hetjax.errors import InputError, listing
from hetjax.inference.effects.inverses import SparseInverse, row_chunks, row_sums
from hetjax.inference.fitted_rows import Codes, free_basis, row_values
from hetjax.inference.problem import Fitted
from hetjax.interfaces.linear import as_linear_mixed
from hetjax.interfaces.random_effects import RandomEffects


class FactorEffects(NamedTuple):
    """One factor's random effects, level by level, in the basis that the solver used.

    Attributes:
        basis: A level's natural effects are `basis @` these.
        root: A square root of their covariance within a level.
        level_root: A square root of the covariance among levels; None for the identity.
        columns: Their place among all the effects.
        among: The covariance among levels in another form, if they have a sparse precision.
    """

    factor: Factor
    basis: np.ndarray
    root: np.ndarray
    level_root: np.ndarray | None
    columns: slice
    among: SparseInverse | None = None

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
            usual = self.factor.mean_variance
            if self.among is not None:
                usual = self.among.diagonal.mean()
            variance += (levels[0] < 0) * usual * np.sum(scaled**2, axis=1)
        return self.design(values, levels), variance

    def whole_root(self) -> Any:
        """A sparse matrix that makes all these effects of standardised ones."""
        among = sparse.eye_array(self.factor.levels) if self.level_root is None else self.level_root
        return sparse.kron(sparse.csr_array(among), self.root, "csr")

    def prior(self) -> Any:
        """The precision of the standardised effects."""
        given = self.factor.precision
        among = sparse.eye_array(self.factor.levels) if given is None else given[0]
        return sparse.kron(among, sparse.eye_array(self.factor.width), "csr")

    def variances(self, design: Any) -> np.ndarray:
        """The variance that these effects give each row of their `design`."""
        root, result = self.whole_root(), np.zeros(design.shape[0])
        if self.among is not None:
            for each in (root[:, k :: self.factor.width] for k in range(self.factor.width)):
                result += self.among.variances(design, design, each)
            return result
        for rows in row_chunks(len(result), 4 * np.diff(root.indptr).max(initial=1)):
            scaled = design[rows] @ root
            result[rows] = row_sums(scaled, scaled)
        return result

    def drawn(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """New effects, in `count` columns."""
        root, width = self.whole_root(), self.factor.width
        if self.among is None:
            return np.asarray(root @ rng.standard_normal((root.shape[1], count)))
        noise = np.column_stack([self.among.draw(rng) for _ in range(width * count)])
        return np.asarray(root @ noise.reshape(-1, count))


class MixedDesign:
    """The designs of a fitted mixed model in the order of its data, given each factor's roots.

    Attributes:
        effects: Each factor's `FactorEffects`.
        Z: The design of all of them.
        X: The design of the estimated coefficients, in the solver's `basis`.
        penalty: Their prior precisions, which are zero but for those of smooths.
        mean: Z, with zeros for any variance shifts, which belong to the errors.
        is_large: Whether its remainder is too large for a dense matrix.
        seed: That of its probes, if it takes the matrix-free route.
    """

    def __init__(self, model: RandomEffects, fitted: Fitted, roots: Any, level_roots: Any) -> None:
        data, space, part = fitted.problem.data, model.space, model.space.leaf("coef")[1]
        prior = precisions(space, fitted.optimum.x) if has_smooths(space) else np.zeros(space.size)
        self.penalty = prior[part][~space.held[part]]
        self.structure, self.basis = model.layout.structure, free_basis(model.space, "coef")
        self.is_large = not model.layout.is_dense
        self.seed = self.structure.iterative.seed if model.layout.is_iterative else None
        self.effects: list[FactorEffects] = []
        designs, at = [sparse.csr_array((self.structure.rows, 0))], 0
        for j, factor in enumerate(self.structure.factors):
            basis, size = model.varcomps[j][0].basis, factor.levels * factor.width
            columns, at = slice(at, at + size), at + size
            among = factor.precision and SparseInverse(factor.precision[0], (), self.seed)
            own = FactorEffects(factor, basis, roots[j], level_roots[j], columns, among)
            self.effects.append(own)
            designs.append(self.effects[j].design(data[f"Z_{factor.name}"], factor.codes))
        self.X = data["X"] @ self.basis
        self.Z = self.mean = sparse.hstack(designs, "csr")


class MarginalCovariance(MixedDesign):
    """A fitted Gaussian linear model.

    Attributes:
        root: The `whole_root` of all the effects.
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
        super().__init__(model, fitted, roots, structure.roots)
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
        parts = (effects.variances(design[:, effects.columns]) for effects in self.effects)
        return sum(parts, np.zeros(design.shape[0]))

    def require_root(self, what: str) -> None:
        """Refuse `what` unless `root` is a root of G."""
        if names := [effects.factor.name for effects in self.effects if effects.among]:
            raise InputError(
                f"{what} is not supported with a large known_precision, as for {listing(names)}."
            )


def block_diagonal(blocks: list[Any]) -> Any:
    """A sparse block diagonal matrix, which may have no blocks."""
    return sparse.csr_array(sparse.block_diag(blocks, "csr") if blocks else (0, 0))
