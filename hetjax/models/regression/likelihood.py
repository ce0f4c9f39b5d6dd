"""The likelihood of a regression with independent rows: any family, a predictor per parameter.

    l = sum_i log f(y_i; mu_i, sigma_i / sqrt(w_i), ...)

`RowModel` has the predictors, and the form of the data.
"""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.capabilities import Degeneracy, Maximiser, Sandwich, Staged
from hetjax.engine.derivatives import rowwise
from hetjax.engine.objective import Expansion, Objective, Starts
from hetjax.engine.parameters.constraints import Whitened
from hetjax.engine.runtime.padding import SMALL_UP_TO, pad_rows, padded_size
from hetjax.families.normal import NORMAL
from hetjax.interfaces.degenerate import SATURATED, WALLED, has_collapsed, is_at_wall, is_separated
from hetjax.interfaces.rows import RowBlock, RowModel
from hetjax.models.regression import sigma_floor
from hetjax.models.regression.starts import regression_starts


def _whiten(basis: Any, design: Array) -> Array:
    return basis.T @ design.T


class Regression(RowModel, Objective, Sandwich, Staged, Degeneracy):
    """The log-likelihood of a regression with independent rows."""

    @property
    def regression(self) -> "Regression":
        """The plain likelihood, whatever a subclass makes of it."""
        return Regression(self.space, self.density, self.predictors)

    def terms(self, x: Array, work: RowBlock) -> Array:
        of_blocks = jax.vmap(lambda b: rowwise.per_row(self.row_loglik, self.etas(x, b), b.rows))
        return of_blocks(work).ravel()

    # From data and coefficients to predictors

    def padded(self, data: Any, batched: bool = False) -> Any:
        count = len(data["X"])
        size = padded_size(count, batched)
        padded = {name: pad_rows(np.asarray(array), size) for name, array in data.items()}
        return {**padded, "used": np.arange(size) < count}

    def generic(self, data: Any) -> tuple[Objective, np.ndarray]:
        small = len(data["X"]) <= SMALL_UP_TO
        space, places = self.space.generic(self.generic_widths(small))
        return replace(self, space=space, predictors=self.generic_predictors(small)), places

    def generic_data(self, generic: Any, data: Any) -> Any:
        count = len(data["X"])
        size = padded_size(count, False)
        if count <= SMALL_UP_TO:
            data = {**data, "cluster": np.asarray(data.get("cluster", np.arange(count)), int)}
        padded = self.padded_designs(generic, data, size) | {"used": np.arange(size) < count}
        if sparse := rowwise.sparse_form(padded["X"], generic.space.leaf("coef")[0].basis):
            padded["X columns"], padded["X values"] = sparse
        return padded

    def padded_responses(self, responses: Any, data: Any) -> Any:
        size = padded_size(len(data["X"]), True)
        return jax.tree.map(lambda a: pad_rows(a, size, axis=1), responses)

    def unpadded(self, response: Any, data: Any) -> Any:
        return response[..., : len(data["X"])]

    def prepare(self, data: Any) -> RowBlock:
        """The data as blocks of rows, stacked along a first axis."""
        split = rowwise.splitter(len(data["X"]), [part.stop - part.start for part in self.parts])
        row, sparse = self.row_data(data), None
        if "X values" in data:  # one block, so that the basis is applied once
            parts = data["X columns"].T, data["X values"].T, self.space.leaf("coef")[0].basis
            split, sparse = lambda a, _: a[None], rowwise.SparseDesign(*(a[None] for a in parts))
        used = split(row.pop("used"), "constant")
        designs = []
        for predictor in self.predictors:
            constraint = self.space.leaf(predictor.key)[0]
            if isinstance(constraint, Whitened):
                design = split(data[predictor.design], "edge")
                designs.append(rowwise.each_block(partial(_whiten, constraint.basis), design))
            else:
                designs.append(jnp.ones((len(used), 1, used.shape[1])))
        rows = {name: split(array, "edge") for name, array in row.items()}
        return RowBlock(tuple(designs), {"used": used} | rows, sparse)

    # Derivatives, row by row

    @property
    def expected_route(self) -> str | None:
        if self.density.nodes is None:
            return super().expected_route
        return "direct" if self.density is NORMAL else "quadrature"

    def expand(self, x: Array, work: RowBlock, kinds: tuple[str, ...]) -> Expansion:
        simulated = "expected" in kinds and self.expected_route == "monte_carlo"

        def one(block: RowBlock) -> Expansion:
            layout, rows = rowwise.Designs(block.designs, self.parts, block.sparse), block.rows
            etas = self.etas(x, block)
            value, first, second = rowwise.derivatives(self.row_loglik, etas, rows, self.active)
            information = {"observed": -layout.matrix(second)} if "observed" in kinds else {}
            if "expected" in kinds and not simulated:
                information["expected"] = layout.matrix(self.row_information(etas, rows))
            return Expansion(jnp.sum(value), layout.gradient(first), information)

        total = rowwise.over_blocks(one, work)
        if simulated:
            total.information["expected"] = jnp.mean(self.simulated_information(x, work), axis=0)
        return total

    def expected(self, x: Array, work: RowBlock, keys: Array | None = None) -> Array:
        """Expected information alone: from the family's `nodes`, or a random key for each block."""

        def one(pair: tuple[Array | None, RowBlock]) -> Array:
            key, block = pair
            pairs = self.row_information(self.etas(x, block), block.rows, key=key)
            return rowwise.Designs(block.designs, self.parts, block.sparse).matrix(pairs)

        return rowwise.over_blocks(one, (keys, work))

    def drawn_information(self, key: Array, x: Array, work: RowBlock) -> Array:
        return self.expected(x, work, jax.random.split(key, len(work.rows["y"])))

    def scores(self, x: Array, work: RowBlock) -> Array:
        return self.row_scores(self.row_loglik, x, work)

    def row_scores(self, function: rowwise.RowFunction, x: Array, work: RowBlock) -> Array:
        def one(block: RowBlock) -> Array:
            slopes = rowwise.gradients(function, self.active)
            first = rowwise.per_row(slopes, self.etas(x, block), block.rows)
            return rowwise.Designs(block.designs, self.parts).scores(first).T

        return jax.vmap(one)(work).reshape(-1, len(x))

    def clusters(self, work: RowBlock) -> Array | None:
        return work.rows["cluster"].ravel() if "cluster" in work.rows else None

    def cluster_codes(self, data: Any) -> np.ndarray | None:
        return data.get("cluster")

    def clustered(self, data: Any, codes: np.ndarray | None) -> tuple[Self, Any]:
        rest = {name: array for name, array in data.items() if name != "cluster"}
        return self, rest if codes is None else {**rest, "cluster": codes}

    # Guidance for the search

    def is_staged(self, data: Any) -> bool:
        return "sigma_min" in data

    def solution(self, work: RowBlock, maximise: Maximiser) -> Any:
        return sigma_floor.solution(self, work, maximise)

    def determined(self, x: Array, work: RowBlock) -> Array | None:
        return sigma_floor.determined(self, x, work) if "sigma_min" in work.rows else None

    def starts(self, work: RowBlock) -> Starts:
        return regression_starts(self, work)

    def reach(self, work: RowBlock) -> Array:
        reach = jnp.asarray(super().reach(work))
        for predictor, part, design in zip(self.predictors, self.parts, work.designs, strict=True):
            if predictor.design is not None and predictor.link.unit_free:
                reach = reach.at[part].set(4 / jnp.max(jnp.abs(design), axis=(0, 2)))
        return reach

    def units(self, x: Array, work: RowBlock) -> Array:
        observed = self.expand(x, work, ("observed",)).information["observed"]
        curvature = jnp.abs(jnp.diagonal(observed))
        usable = jnp.isinf(self.reach(work)) & (curvature > 0)
        return jnp.where(usable, jnp.sqrt(jnp.sum(work.rows["used"]) / curvature), 1.0)

    def collapsed(self, x: Array, work: RowBlock, failed: Array) -> Array:
        if (j := self.density.scale) is None:
            return jnp.asarray(False)
        etas = self.every_eta(x, work)
        values = self.arguments(etas, work.rows)
        collapsed = has_collapsed(self.density, values, work.rows, failed)
        if self.predictors[j].link.name not in WALLED or "sigma_min" in work.rows:
            return collapsed
        size = rowwise.each_block(lambda d: jnp.abs(x[self.parts[j]]) @ jnp.abs(d), work.designs[j])
        fitted = jnp.sum(self.space.leaf("coef")[0].estimable)
        return collapsed | is_at_wall(values, etas[j] / size, work.rows, fitted, failed)

    def _excess_zeros(self, x: Array, work: RowBlock) -> tuple[int, Array] | None:
        """The position and the logits of the probability of an extra zero, if it has a formula."""
        if (j := self.density.zero) is None or self.predictors[j].design is None:
            return None
        return j, self.every_eta(x, work)[j]

    def vanished(self, x: Array, work: RowBlock) -> Array | None:
        if (zero := self._excess_zeros(x, work)) is None:
            return None
        own = np.zeros(len(x), bool)
        own[self.parts[zero[0]]] = True
        return jnp.all(zero[1] < -SATURATED) & own

    def separated(self, x: Array, work: RowBlock) -> Array | None:
        if not self.density.discrete and self.density.atoms is None:
            return None
        rows, terms = work.rows, self.terms(x, work).reshape(work.rows["y"].shape)
        if self.density.discrete:  # if all are zero, theta may run off first
            terms *= jnp.any(rows["y"] != 0)
        else:
            atoms = self.density.is_atom(rows["y"], self.arguments(self.every_eta(x, work), rows))
            terms = jnp.where(atoms | ~rows["used"], terms, 0 * terms - 1)
        apart = is_separated(terms, work.for_products(), self.unpenalised(0))
        if (zero := self._excess_zeros(x, work)) is None:
            return apart
        j, logits = zero
        doubt = (abs(logits) > SATURATED) | ~rows["used"]
        own = is_separated(doubt - 1.0, work.designs[j], self.unpenalised(j))
        return apart | (own & ~jnp.all(logits < -SATURATED))
