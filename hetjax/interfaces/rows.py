"""The model of a single row: a family, with a linear predictor for each of its parameters.

    link(mu) = X beta + offset,    link(sigma) = X_scale lambda,    and so on for any others.

`data` is a dict with a row per observation in each array: "y", each predictor's design, any
columns that the density reads, and optionally "weights", "offset", "trials", "sigma_min",
"cluster", "variances", which are added to sigma^2, and "held_out", which marks rows to leave out.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.derivatives import rowwise
from hetjax.engine.parameters.constraints import Whitened
from hetjax.engine.parameters.penalties import has_smooths, penalised
from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.padding import SMALL_UP_TO, pad_rows, pad_zeros, padded_width
from hetjax.engine.runtime.pytree import Pytree, static
from hetjax.families.density import Density, Values
from hetjax.families.information import drawn_information, expected_information
from hetjax.families.links import Link

Row = dict[str, Array]

_LOCATION_COLUMNS, _OTHER_COLUMNS = 12, 6
"""The fewest columns that a small single fit's designs are padded to."""


class Predictor(NamedTuple):
    """How one of the family's parameters is modelled.

    Attributes:
        key: Its entry in `params`.
        design: Its design's entry in `data`; None for one number shared by all rows.
        link: Its link, if it has a design.
        constant: Whether it is held in every use, so that no derivative is needed.
        place: If that one number is part of a vector in `params`, its place there.
    """

    key: str
    design: str | None
    link: Link
    constant: bool = False
    place: int | None = None

    def part(self, space: Space) -> slice:
        """Where its coefficients lie in `x`."""
        whole: slice = space.leaf(self.key)[1]
        if self.place is None:
            return whole
        return slice(whole.start + self.place, whole.start + self.place + 1)

    def value(self, params: Any) -> Any:
        """Its coefficients in `params`."""
        return params[self.key] if self.place is None else params[self.key][self.place]


class RowBlock(NamedTuple):
    """Some rows: a whitened, transposed design per predictor, and their other data. The first
    design may also have a `sparse` form."""

    designs: tuple[Array, ...]
    rows: Row
    sparse: rowwise.SparseDesign | None = None

    def for_products(self, j: int = 0) -> Any:
        """A design, in the form that is quickest to multiply by itself."""
        return self.sparse if self.sparse and not j else self.designs[j]


def rows_used(data: Any) -> Any:
    """Which rows count: not padding, nor "held_out", nor of weight zero."""
    used = data.get("used", np.ones(data["y"].shape[-1], bool))
    used = used & ~data["held_out"] if "held_out" in data else used
    return used & (data["weights"] != 0) if "weights" in data else used


STIFFNESS = np.array([1e1, 1e3, 1e5, 1e7, 1e9])
"""The stiffness of the penalty that holds sigma above its floor, in successive searches."""


def shortfall(log_sigma: Array, row: Row) -> Array:
    """How far a row of unit weight would be below its floor; zero if it is not."""
    gap = jnp.log(row["sigma_min"]) - log_sigma - row.get("log_weight", 0.0) / 2
    return jnp.where(row["used"] & (gap > 0), gap, 0.0)


def _penalty(log_sigma: Array, row: Row) -> Array:
    """The quadratic penalty on a row's log-likelihood for a sigma below its floor."""
    return row.get("stiffness", STIFFNESS[-1]) * shortfall(log_sigma, row) ** 2 / 2


class RowModel(Pytree):
    """An objective that is also a `RowModel` has independent rows. Any other formula model has one
    as its `regression`. `predictors` are in the order of the density's parameters."""

    space: Space
    density: Density = static()
    predictors: tuple[Predictor, ...] = static()

    @property
    def regression(self) -> "RowModel":
        """The model of a single row, which a mixed model has too."""
        return self

    @property
    def bare(self) -> "RowModel":
        """This row model without its parameter space, for code that is given the predictors."""
        return RowModel(None, self.density, self.generic_predictors(True))  # type: ignore[arg-type]

    def arguments(self, etas: Sequence[Array], row: Row) -> Values:
        """What the density takes, from predictors. Elementwise, so also for many rows at once."""
        values = {name: row[name] for name in self.density.columns}
        if "trials" in row and self.density.built_in:
            values["trials"] = row["trials"]
        each = zip(self.density.parameters, self.predictors, etas, strict=True)
        for parameter, predictor, eta in each:
            if predictor.design is not None:
                values[parameter.name] = predictor.link.inverse(eta)
            else:
                forward = parameter.constraint.forward
                values[parameter.name] = (
                    eta if parameter.reciprocal or parameter.direct else forward(eta)
                )
        if "log_weight" in row:
            values["sigma"] = values["sigma"] - row["log_weight"] / 2
        if "variances" in row:
            values["sigma"] = jnp.log(jnp.exp(2 * values["sigma"]) + row["variances"]) / 2
        return values

    def row_loglik(self, etas: Sequence[Array], row: Row) -> Array:
        """One row's log-likelihood, less any penalty for the floor on sigma."""
        values = self.arguments(etas, row)
        value = self.density.logpdf(row["y"], values)
        value = value - _penalty(values["sigma"], row) if "sigma_min" in row else value
        return jnp.where(row["used"], value + row["constant"] if "constant" in row else value, 0.0)

    def simulate(self, key: Array, params: Any, data: Any) -> Array:
        return self.density.draw(key, self.row_arguments(params, data))

    def with_response(self, data: Any, response: Any) -> Any:
        return {**data, **response} if isinstance(response, dict) else {**data, "y": response}

    @property
    def can_simulate(self) -> bool:
        return self.density.sample is not None

    @property
    def parts(self) -> list[slice]:
        """Where each predictor's coefficients lie in `x`."""
        return [predictor.part(self.space) for predictor in self.predictors]

    @property
    def active(self) -> list[int]:
        """The predictors that derivatives are taken in."""
        return [j for j, predictor in enumerate(self.predictors) if not predictor.constant]

    def unpenalised(self, j: int) -> Any:
        """Which of a predictor's coefficients are estimated, and without a penalty."""
        free = ~self.space.held[self.parts[j]]
        return free & ~penalised(self.space)[self.parts[j]] if has_smooths(self.space) else free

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

    def etas(self, x: Array, block: RowBlock) -> list[Array]:
        """The predictors of a block of rows; a scalar for a parameter without a design."""
        etas = []
        for predictor, part, design in zip(self.predictors, self.parts, block.designs, strict=True):
            if predictor.design is not None:
                etas.append(x[part] @ design)
            else:  # a constant is read from the space, so that a batch shares the work on it
                etas.append(jnp.asarray(self.space.start if predictor.constant else x)[part.start])
        return [etas[0] + block.rows["offset"], *etas[1:]] if "offset" in block.rows else etas

    def every_eta(self, x: Array, work: RowBlock) -> list[Array]:
        """The predictors of all blocks, shaped to broadcast against their rows."""
        etas = jax.vmap(lambda block: self.etas(x, block))(work)
        return [eta[:, None] if eta.ndim == 1 else eta for eta in etas]

    def row_etas(self, params: Any, data: Any, xp: Any = jnp) -> list[Array]:
        """Every row's predictors at natural parameters, plus its column of any "effects". With
        NumPy for `xp`, on the host."""
        etas = []
        for predictor in self.predictors:
            constraint, value = self.space.leaf(predictor.key)[0], predictor.value(params)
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

    def row_information(
        self, etas: Sequence[Array], row: Row, active: Sequence[int] | None = None, key: Any = None
    ) -> rowwise.Pairs:
        """Each row's expected information about its `active` predictors, by default all. It is by
        quadrature, or given a random `key` by simulation."""
        density, active, sigma = self.density, active or self.active, self.density.scale
        information = expected_information if key is None else partial(drawn_information, key)
        pairs = information(density, self.arguments(etas, row), len(row["y"]), active)

        def link_slope(j: int) -> Array:
            argument = rowwise.along(lambda *at: self.arguments(*at)[density.names[j]], j)
            return rowwise.per_row(argument, etas, row)[1]

        def penalty(etas: Sequence[Array], row: Row) -> Array:
            return _penalty(self.arguments(etas, row)["sigma"], row)

        slopes = {j: link_slope(j) for j in active}
        for (j, k), value in pairs.items():
            pairs[j, k] = jnp.where(row["used"], value * slopes[j] * slopes[k], 0.0)
            if j == k == sigma and "sigma_min" in row:
                pairs[j, j] += rowwise.derivatives(penalty, etas, row, [j])[2][j, j]
        return pairs

    def generic_widths(self, small: bool) -> dict[str, int]:
        """The columns of each design in the `generic` form, by its coefficients' key. They are
        padded only if the fit is `small`, and has no smooths."""
        widths, small = {}, small and not has_smooths(self.space)
        for j, (predictor, part) in enumerate(zip(self.predictors, self.parts, strict=True)):
            count, least = part.stop - part.start, _OTHER_COLUMNS if j else _LOCATION_COLUMNS
            if predictor.design is not None:
                widths[predictor.key] = padded_width(count, least) if small else count
        return widths

    def generic_predictors(self, small: bool) -> tuple[Predictor, ...]:
        """The generic form's predictors. In a `small` fit none is marked as constant."""
        return tuple(p._replace(constant=p.constant and not small) for p in self.predictors)

    def with_defaults(self, data: Any) -> dict[str, Any]:
        """Small `data`, with the weights, trials and offset that stand for having none."""
        count = len(data["X"])
        if count > SMALL_UP_TO:
            return dict(data)
        ones = ["weights"] * (self.density.scale is not None)
        ones += ["trials"] * self.density.has_trials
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
