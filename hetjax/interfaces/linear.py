"""The interface of linear mixed models: y ~ N(X beta + offset, V), with V = Z G Z' + R."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from hetjax.engine.blocked import crossproducts
from hetjax.engine.blocked.by_level import ByLevel
from hetjax.engine.blocked.crossproducts import OrderedDesigns, Sums
from hetjax.engine.blocked.eliminate import remainder_width
from hetjax.engine.covariance.correlation import Whitening
from hetjax.engine.covariance.grid import Grid
from hetjax.engine.parameters.penalties import has_smooths, penalised
from hetjax.engine.runtime.pytree import static
from hetjax.errors import InputError
from hetjax.families.links import LINKS, Link
from hetjax.families.normal import NORMAL
from hetjax.interfaces.layout import Layout
from hetjax.interfaces.random_effects import RandomEffects
from hetjax.interfaces.rows import Predictor, RowModel


class WeightedData(NamedTuple):
    """The data in the solver's bases, times the square roots of the weights, a column per row.

    Attributes:
        designs: Each factor's random-effects design.
        rows: The same in the plan's order. The last column is y, less its least squares fit.
        centre: The coordinates of that fit.
        scale: The scale design; if that is constant, its first column alone.
        sums: The cross-products of `rows`, if R is a multiple of a known diagonal matrix.
        row_mask: One for each row that counts, and zero for padding.
        constant: n log 2 pi, less the logs of the weights.
        whitening: That of R, or None if R is diagonal. It skips any rows of weight zero.
        grid: The layout's `Grid`, if it is in use. So does this.
        known: Any known variances, times the weights.
        by_level: The cross-products in another form, if G has many parameters.
    """

    designs: tuple[Array, ...]
    rows: OrderedDesigns
    centre: Array
    scale: Array
    sums: Sums | None
    row_mask: Array
    weight: Array
    constant: Array
    whitening: Whitening | None
    grid: Grid | None = None
    known: Any = None
    by_level: ByLevel | None = None


class Gaussian(ABC):
    """A model that is a `LinearGaussian`, or a special case of one."""

    @abstractmethod
    def as_linear(self, data: Any, layout: Layout | None = None) -> "LinearGaussian":
        """The `LinearGaussian` form, in the same coordinates. A regression may take a `layout`."""


def as_linear_mixed(model: Any, data: Any) -> "LinearGaussian":
    """`Gaussian.as_linear`, or an error for any other model."""
    if not isinstance(model, Gaussian):
        raise InputError("This needs a formula model of the normal family.")
    return model.as_linear(data)


class LinearGaussian(RandomEffects, Gaussian):
    """A linear mixed model: the parts of V, and what tests and outlier scans need of it.

    Attributes:
        link: The link function of the scale.
        constant_scale: Whether sigma is the same in every row.
    """

    link: Link = static()
    constant_scale: bool = static()

    def as_linear(self, data: Any, layout: Layout | None = None) -> Self:
        return self

    @property
    def is_dependent(self) -> bool:
        """Whether V is not diagonal."""
        return bool(self.factors) or self.layout.whitening is not None

    @property
    def regression(self) -> RowModel:
        location = Predictor("coef", "X", LINKS["identity"])
        scale = Predictor("scale_coef", "X_scale", self.link)
        return RowModel(self.space, NORMAL, (location, scale))

    def unpenalised(self, mask: Any) -> Any:
        """A `mask` of the coefficients, less those that have a penalty."""
        return mask & ~penalised(self.space)[: len(mask)] if has_smooths(self.space) else mask

    def covariances(self, x: Array) -> list[Array]:
        """Each factor's G."""
        return [constraint.inner(x[part]) for constraint, part in self.varcomps]

    def variance(self, x: Array, work: WeightedData) -> Array:
        """sigma^2, in each row unless the scale is constant."""
        coef = x[self.space.leaf("scale_coef")[1]]
        eta = coef[0] * work.scale[0, 0] if self.constant_scale else coef @ work.scale
        own = jnp.exp(2 * self.link.inverse(eta))
        return own if work.known is None else own + work.known

    def errors(self, x: Array, work: WeightedData) -> Whitening:
        """The whitening of the residual covariance R at `x`, where R is not diagonal."""
        assert work.whitening is not None
        return work.whitening.at(work.whitening.arguments(self.space, x), self.variance(x, work))

    @abstractmethod
    def reduce(
        self,
        x: Array,
        step: Array,
        work: WeightedData,
        straight: Any,
        nudge: Any = None,
        extra: Any = None,
    ) -> tuple[Array, Array]:
        """log|V| and W'V^-1 W for W = [X y], at `x + step`; if `straight`, along V's tangent.

        Any `nudge` is added to the covariances, and any `extra` to the cross-products under R.
        """

    @abstractmethod
    def in_turn(self, work: WeightedData) -> bool:
        """Whether derivatives in several directions would take too much memory at once."""

    def cross(self, rows: OrderedDesigns, weight: Any = None) -> Sums:
        """The cross-products of some rows, summed by group."""
        plan, widths = self.layout.plan, [constraint.order for constraint, _ in self.varcomps]
        return crossproducts.sums(plan, rows, remainder_width(plan, widths), weight)
