"""Regression with independent rows: any family, with a linear predictor per parameter.

    l = sum_i log f(y_i; mu_i, sigma_i / sqrt(w_i), ...),    link(mu) = X beta + offset,
    link(sigma) = X_scale lambda,    and so on for the family's other parameters.

`data` is a dict with a row per observation in each array: "y", each predictor's design, any
columns that the density reads, and optionally "weights", "offset", "trials", "sigma_min", "cluster"
and "held_out", which marks rows to leave out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from hetjax.engine.derivatives import rowwise
from hetjax.engine.objective import Expansion, Maximiser, Objective, Starts
from hetjax.engine.parameters.constraints import Whitened
from hetjax.engine.runtime.padding import (
    SMALL_UP_TO,
    pad_rows,
    pad_zeros,
    padded_size,
    padded_width,
)
from hetjax.families.binomial import BINOMIAL
from hetjax.families.density import Density, Values
from hetjax.families.information import drawn_information, expected_information
from hetjax.families.links import Link
from hetjax.families.normal import NORMAL
from hetjax.models.regression import sigma_floor
from hetjax.models.regression.degenerate import WALLED, has_collapsed, is_at_wall, is_separated
from hetjax.models.regression.starts import regression_starts

Row = dict[str, Array]

_LOCATION_COLUMNS, _OTHER_COLUMNS = 12, 6
"""The fewest that a small single fit's designs are padded to."""


class Predictor(NamedTuple):
    """How one of the family's parameters is modelled.

    Attributes:
        key: Its entry in `params`.
        design: Its design's entry in `data`; None for one number shared by all rows.
        link: Its link, if it has a design.
        constant: Whether it is held in every use, so that no derivative is needed.
    """

    key: str
    design: str | None
    link: Link
    constant: bool = False


class RowBlock(NamedTuple):
    """Some rows: a whitened, transposed design per predictor, and their other data."""

    designs: tuple[Array, ...]
    rows: Row


def _whiten(basis: Any, design: Array) -> Array:
    return basis.T @ design.T


@register_dataclass
@dataclass(frozen=True)
class Regression(Objective):
    """The log-likelihood above. `predictors` are in the order of the density's parameters."""

    density: Density = field(metadata={"static": True})
    predictors: tuple[Predictor, ...] = field(metadata={"static": True})

    @property
    def regression(self) -> "Regression":
        """The model of a single row, which a mixed model has too."""
        return self

    @property
    def bare(self) -> "Regression":
        """The same without its parameters, for code that is given the predictors."""
        return Regression(None, self.density, self.generic_predictors(True))  # type: ignore[arg-type]

    # The model

    def arguments(self, etas: Sequence[Array], row: Row) -> Values:
        """What the density takes, from predictors. Elementwise, so also for many rows at once."""
        values = {name: row[name] for name in self.density.columns}
        if "trials" in row and self.density.built_in:
            values["trials"] = row["trials"]
        for parameter, predictor, eta in zip(
            self.density.parameters, self.predictors, etas, strict=True
        ):
            if predictor.design is not None:
                values[parameter.name] = predictor.link.inverse(eta)
            else:
                values[parameter.name] = (
                    eta if parameter.reciprocal else parameter.constraint.forward(eta)
                )
        if "log_weight" in row:
            values["sigma"] = values["sigma"] - row["log_weight"] / 2
        return values

    def row_loglik(self, etas: Sequence[Array], row: Row) -> Array:
        """One row's term."""
        values = self.arguments(etas, row)
        value = self.density.logpdf(row["y"], values)
        value = value - sigma_floor.penalty(values["sigma"], row) if "sigma_min" in row else value
        return jnp.where(row["used"], value + row["constant"] if "constant" in row else value, 0.0)

    def terms(self, x: Array, work: RowBlock) -> Array:
        return jax.vmap(lambda b: rowwise.per_row(self.row_loglik, self.etas(x, b), b.rows))(
            work
        ).ravel()

    def loglik(self, params: Any, data: Any) -> Array:
        return self.value(self.space.coordinates(self.space.flatten(params)), self.prepare(data))

    def simulate(self, key: Array, params: Any, data: Any) -> Array:
        sample, values = self.density.sample, self.row_arguments(params, data)
        assert sample is not None
        # A row's draw depends on its position alone, so padding changes nothing.
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(len(data["X"])))
        return jax.vmap(sample)(keys, values).astype(float)

    def with_response(self, data: Any, response: Any) -> Any:
        return {**data, **response} if isinstance(response, dict) else {**data, "y": response}

    @property
    def can_simulate(self) -> bool:
        return self.density.sample is not None

    # From data and coefficients to predictors

    @property
    def parts(self) -> list[slice]:
        """Where each predictor's coefficients lie in `x`."""
        return [self.space.leaf(predictor.key)[1] for predictor in self.predictors]

    @property
    def active(self) -> list[int]:
        """The predictors that derivatives are taken in."""
        return [j for j, predictor in enumerate(self.predictors) if not predictor.constant]

    def padded(self, data: Any, batched: bool = False) -> Any:
        count = len(data["X"])
        size = padded_size(count, batched)
        padded = {name: pad_rows(np.asarray(array), size) for name, array in data.items()}
        return {**padded, "used": np.arange(size) < count}

    def generic_widths(self, small: bool) -> dict[str, int]:
        """The columns of each design in the `generic` form, by its coefficients' key. They are
        padded only if the fit is `small`."""
        widths = {}
        for j, (predictor, part) in enumerate(zip(self.predictors, self.parts, strict=True)):
            count, least = part.stop - part.start, _OTHER_COLUMNS if j else _LOCATION_COLUMNS
            if predictor.design is not None:
                widths[predictor.key] = padded_width(count, least) if small else count
        return widths

    def generic_predictors(self, small: bool) -> tuple[Predictor, ...]:
        """In a `small` fit a held number is held like any other coordinate."""
        return tuple(p._replace(constant=p.constant and not small) for p in self.predictors)

    def generic(self, data: Any) -> tuple[Objective, np.ndarray]:
        small = len(data["X"]) <= SMALL_UP_TO
        space, places = self.space.generic(self.generic_widths(small))
        return replace(self, space=space, predictors=self.generic_predictors(small)), places

    def with_defaults(self, data: Any) -> dict[str, Any]:
        """Small `data`, with the weights, trials and offset that stand for having none."""
        count = len(data["X"])
        if count > SMALL_UP_TO:
            return dict(data)
        ones = ["weights"] * ("sigma" in self.density.names)
        ones += ["trials"] * (self.density in BINOMIAL.values())
        return {"offset": np.zeros(count), **dict.fromkeys(ones, np.ones(count)), **data}

    def padded_designs(self, generic: Any, data: Any, size: int) -> dict[str, Any]:
        """`with_defaults` in `size` rows, and with the columns of a `generic` objective."""
        widths = {p.design: generic.space.leaf(p.key)[1] for p in self.predictors if p.design}
        padded = {}
        for name, array in self.with_defaults(data).items():
            if name in widths:
                array = pad_zeros(array, (len(array), widths[name].stop - widths[name].start))
            padded[name] = pad_rows(np.asarray(array), size)
        return padded

    def generic_data(self, generic: Any, data: Any) -> Any:
        count = len(data["X"])
        size = padded_size(count, False)
        if count <= SMALL_UP_TO:
            data = {**data, "cluster": np.asarray(data.get("cluster", np.arange(count)), int)}
        return self.padded_designs(generic, data, size) | {"used": np.arange(size) < count}

    def padded_responses(self, responses: Any, data: Any) -> Any:
        size = padded_size(len(data["X"]), True)
        return jax.tree.map(lambda a: pad_rows(a, size, axis=1), responses)

    def unpadded(self, response: Any, data: Any) -> Any:
        return response[..., : len(data["X"])]

    def row_data(self, data: Any) -> Row:
        """What `row_loglik` takes. A response outside the support has a NaN "constant"."""
        row = {name: jnp.asarray(array) for name, array in data.items() if array.ndim == 1}
        constant, support = self.density.constant, self.density.support
        if constant and support and "y" in row:
            y = row["y"]
            row["constant"] = jnp.where(support.holds(y, row), constant(y, row), jnp.nan)
        row.setdefault("used", jnp.ones(len(data["X"]), bool))
        if "held_out" in row:
            row["used"] &= ~row.pop("held_out")
        if "weights" in row:
            weights = row.pop("weights")
            row["used"] &= weights != 0
            row["log_weight"] = jnp.log(jnp.where(weights != 0, weights, 1.0))
        return row

    def prepare(self, data: Any) -> RowBlock:
        """The data as blocks of rows, stacked along a first axis."""
        split = rowwise.splitter(len(data["X"]), [part.stop - part.start for part in self.parts])
        row = self.row_data(data)
        used = split(row.pop("used"), "constant")
        designs = []
        for predictor in self.predictors:
            constraint = self.space.leaf(predictor.key)[0]
            if isinstance(constraint, Whitened):
                design = split(data[predictor.design], "edge")
                designs.append(rowwise.each_block(partial(_whiten, constraint.basis), design))
            else:
                designs.append(jnp.ones((len(used), 1, used.shape[1])))
        return RowBlock(
            tuple(designs), {"used": used} | {k: split(a, "edge") for k, a in row.items()}
        )

    def etas(self, x: Array, block: RowBlock) -> list[Array]:
        """The predictors of a block of rows; a scalar for a parameter without a design."""
        etas = []
        for predictor, part, design in zip(self.predictors, self.parts, block.designs, strict=True):
            if predictor.design is not None:
                etas.append(x[part] @ design)
            else:  # a constant is read from the space, so that a batch shares the work on it
                etas.append(jnp.asarray(self.space.start if predictor.constant else x)[part.start])
        return [etas[0] + block.rows["offset"], *etas[1:]] if "offset" in block.rows else etas

    def row_etas(self, params: Any, data: Any, xp: Any = jnp) -> list[Array]:
        """Every row's predictors at natural parameters, plus its column of any "effects". With
        NumPy for `xp`, on the host."""
        etas = []
        for predictor in self.predictors:
            constraint, value = self.space.leaf(predictor.key)[0], params[predictor.key]
            if isinstance(constraint, Whitened):
                etas.append(data[predictor.design] @ xp.where(constraint.estimable, value, 0.0))
            else:
                inverse = constraint.inverse if xp is np else constraint.coordinates
                etas.append(xp.full(len(data["X"]), inverse(xp.asarray(value, dtype=float))))
        if "effects" in data:
            etas = [eta + data["effects"][:, j] for j, eta in enumerate(etas)]
        return [etas[0] + data.get("offset", 0.0), *etas[1:]]

    def row_arguments(self, params: Any, data: Any) -> Values:
        """What the density takes for every row, at natural parameters."""
        return self.arguments(self.row_etas(params, data), self.row_data(data))

    # Derivatives, row by row

    @property
    def expected_route(self) -> str | None:
        if self.density.nodes is None:
            return super().expected_route
        return "direct" if self.density is NORMAL else "quadrature"

    def expand(self, x: Array, work: RowBlock, kinds: tuple[str, ...]) -> Expansion:
        simulated = "expected" in kinds and self.expected_route == "monte_carlo"
        exact = tuple(kind for kind in kinds if not (simulated and kind == "expected"))
        total = rowwise.over_blocks(lambda block: self.expand_block(x, block, exact), work)
        if simulated:
            total.information["expected"] = jnp.mean(self.simulated_information(x, work), axis=0)
        return total

    def expand_block(self, x: Array, block: RowBlock, kinds: tuple[str, ...]) -> Expansion:
        """`expand` for one block of rows."""
        layout, etas = rowwise.Designs(block.designs, self.parts), self.etas(x, block)
        value, first, second = rowwise.derivatives(self.row_loglik, etas, block.rows, self.active)
        information = {}
        if "observed" in kinds:
            information["observed"] = -layout.matrix(second)
        if "expected" in kinds:
            information["expected"] = layout.matrix(self.row_information(etas, block.rows))
        return Expansion(jnp.sum(value), layout.gradient(first), information)

    def expected(self, x: Array, work: RowBlock) -> Array:
        """Expected information alone, for a family with `nodes`."""

        def one(block: RowBlock) -> Array:
            pairs = self.row_information(self.etas(x, block), block.rows)
            return rowwise.Designs(block.designs, self.parts).matrix(pairs)

        return rowwise.over_blocks(one, work)

    def row_information(
        self, etas: Sequence[Array], row: Row, active: Sequence[int] | None = None
    ) -> rowwise.Pairs:
        """Each row's expected information about its `active` predictors, by default all."""
        pairs = expected_information(self.density, self.arguments, etas, row, active or self.active)
        return self._with_floor(pairs, etas, row)

    def _with_floor(self, pairs: rowwise.Pairs, etas: Sequence[Array], row: Row) -> rowwise.Pairs:
        own = (self.density.names.index("sigma"),) * 2 if "sigma_min" in row else None
        return {
            k: v + sigma_floor.curvature(self, etas, row) if k == own else v
            for k, v in pairs.items()
        }

    def drawn_information(self, key: Array, x: Array, work: RowBlock) -> Array:
        def one(pair: tuple[Array, RowBlock]) -> Array:
            key, block = pair
            etas, row = self.etas(x, block), block.rows
            pairs = drawn_information(self.density, self.arguments, etas, row, self.active, key)
            return rowwise.Designs(block.designs, self.parts).matrix(
                self._with_floor(pairs, etas, row)
            )

        return rowwise.over_blocks(one, (jax.random.split(key, len(work.rows["y"])), work))

    def scores(self, x: Array, work: RowBlock) -> Array:
        return self.row_scores(self.row_loglik, x, work)

    def row_scores(self, function: rowwise.RowFunction, x: Array, work: RowBlock) -> Array:
        """The gradient of `function` in every row."""

        def one(block: RowBlock) -> Array:
            slopes = rowwise.gradients(function, self.active)
            first = rowwise.per_row(slopes, self.etas(x, block), block.rows)
            return rowwise.Designs(block.designs, self.parts).scores(first).T

        return jax.vmap(one)(work).reshape(-1, len(x))

    def clusters(self, work: RowBlock) -> Array | None:
        return work.rows["cluster"].ravel() if "cluster" in work.rows else None

    def cluster_codes(self, data: Any) -> np.ndarray | None:
        return data.get("cluster")

    def clustered(self, data: Any, codes: np.ndarray | None) -> tuple[Objective, Any]:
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
        curvature = jnp.abs(
            jnp.diagonal(self.expand(x, work, ("observed",)).information["observed"])
        )
        usable = jnp.isinf(self.reach(work)) & (curvature > 0)
        return jnp.where(usable, jnp.sqrt(jnp.sum(work.rows["used"]) / curvature), 1.0)

    def every_eta(self, x: Array, work: RowBlock) -> list[Array]:
        """The predictors of all blocks, shaped to broadcast against their rows."""
        etas = jax.vmap(lambda block: self.etas(x, block))(work)
        return [eta[:, None] if eta.ndim == 1 else eta for eta in etas]

    def collapsed(self, x: Array, work: RowBlock, failed: Array) -> Array:
        if "sigma" not in self.density.names:
            return jnp.asarray(False)
        etas, j = self.every_eta(x, work), self.density.names.index("sigma")
        values = self.arguments(etas, work.rows)
        collapsed = has_collapsed(self.density, values, work.rows, failed)
        if self.predictors[j].link.name not in WALLED or "sigma_min" in work.rows:
            return collapsed
        size = rowwise.each_block(lambda d: jnp.abs(x[self.parts[j]]) @ jnp.abs(d), work.designs[j])
        fitted = jnp.sum(self.space.leaf("coef")[0].estimable)
        return collapsed | is_at_wall(values, etas[j] / size, work.rows, fitted, failed)

    def separated(self, x: Array, work: RowBlock) -> Array | None:
        if not self.density.discrete:
            return None
        terms = self.terms(x, work).reshape(work.rows["y"].shape)
        terms *= jnp.any(work.rows["y"] > 0)  # if all are zero, theta may run off first
        return is_separated(terms, work.designs[0], ~self.space.held[self.parts[0]])
