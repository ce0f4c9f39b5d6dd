"""The grouping and series structure of a mixed model, as given and padded for compiled code."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from hetjax.engine.blocked.filled_in import FilledInRemainder
from hetjax.engine.blocked.matrix_free import Iterative, IterativeRemainder
from hetjax.engine.blocked.plan import Factor, Plan
from hetjax.engine.blocked.planning import FEWEST_GROUPS, plan
from hetjax.engine.covariance.correlation import Correlation, Series, Whitening
from hetjax.engine.covariance.dense_blocks import DenseBlocks
from hetjax.engine.covariance.effects import CovarianceStructure
from hetjax.engine.covariance.grid import Grid
from hetjax.engine.runtime.padding import pad_rows, padded_size
from hetjax.engine.runtime.pytree import Pytree, static

_THIN_ROWS, _THIN_LEVELS, _THIN_RELATIVES = 2000, 5, 200
_WIDEST_BY_LEVEL = 60


def level_variance(root: Any) -> Any:
    """The mean variance of a level under a known covariance with this root; one for None."""
    return 1.0 if root is None else (root**2).sum() / len(root)


class Structure(NamedTuple):
    """Which rows depend on which, in the data's own order.

    Attributes:
        roots: For each factor with a known covariance among levels, a root of it.
        errors: The factors that count as part of the residuals, not of the mean.
        correlation: The correlation structure of the residuals in each of the `series`.
        covariances: For each factor, the structure of its G; None if it is `Semidefinite`.
        scale: With series, the scale's design, if that is known never to be replaced.
        iterative: The settings of the matrix-free route, if that is to be taken.
    """

    rows: int
    factors: tuple[Factor, ...] = ()
    roots: tuple[np.ndarray | None, ...] = ()
    series: Series | None = None
    errors: tuple[str, ...] = ()
    correlation: Correlation | None = None
    covariances: tuple[CovarianceStructure | None, ...] = ()
    scale: np.ndarray | None = None
    iterative: Iterative | None = None

    @property
    def series_codes(self) -> np.ndarray | None:
        if self.series is None:
            return None
        codes = np.empty(self.rows, int)
        codes[self.series.order] = np.cumsum(self.series.gap == 0) - 1
        return codes


class Layout(Pytree, host_only=("structure",)):
    """A `Structure` in standard sizes, with its rows in order of series and time.

    Attributes:
        row_mask: False for the rows that are padding.
        order: The data's rows sorted by series and time; None without series.
        whitening: The whitening of correlated residuals, if there are any.
        codes: Each factor's level codes.
        levels: Each factor's number of levels.
        coarsest_first: The factors that divide the rows into independent groups.
        covariances: For each factor, None or the structure of its G with its number of effects.
        by_precision: For each factor, whether its levels have a sparse known precision.
        thin: Whether the data are few, and some factor has few levels for its effects, or
            for their known covariance. In a tight layout None stands for false, which spares a
            batch the code for it.
        grid: If dense blocks are all of V and have few kinds of row, their `Grid`.
        structure: What this was made from. Compiled code does not see it.
    """

    plan: Plan
    row_mask: Any
    order: Any
    whitening: Whitening | None
    codes: tuple[Any, ...]
    roots: tuple[Any, ...]
    levels: tuple[int, ...] = static()
    coarsest_first: tuple[int, ...] = static()
    covariances: tuple[tuple[CovarianceStructure, int] | None, ...] = static()
    by_precision: tuple[bool, ...] = static()
    thin: Any
    grid: Grid | None = None
    structure: Any = None

    @classmethod
    def of(
        cls, structure: Structure, tight: bool = False, eliminated: Sequence[Factor] | None = None
    ) -> "Layout":
        """The layout for single fits, or a `tight` one for batches. Its plan is for the factors to
        be `eliminated`, by default those of the structure."""
        count, factors, series = structure.rows, structure.factors, structure.series_codes
        size, order, whitening, grid = padded_size(count, tight), None, None, None
        if (correlation := structure.correlation) and structure.series and series is not None:
            order, whitening = structure.series.order, correlation.whitening(structure.series, size)
            if whitening is None and not factors and structure.scale is not None:
                grid = Grid.of(structure.series, structure.scale, tight)
            whitening = whitening or DenseBlocks.of(correlation, structure.series, size, tight)
            factors = tuple(
                f if f.codes is None else f._replace(codes=f.codes[:, order]) for f in factors
            )
            series = series[order]
            order = np.append(order, np.arange(count, size))

        def levels(f: Factor) -> int:
            exact = tight or f.codes is None or f.related
            return f.levels if exact else padded_size(f.levels, False, FEWEST_GROUPS)

        single = [f.codes is not None and len(f.codes) == 1 and not f.related for f in factors]
        by_size = sorted(range(len(factors)), key=lambda j: (factors[j].levels, factors[j].name))
        few = any(f.levels < _THIN_LEVELS * (f.width + 1) for f in factors)
        few |= any(f.known is not None and f.levels <= _THIN_RELATIVES for f in factors)
        thin = (few or bool(whitening and whitening.has_other_starts)) and count <= _THIN_ROWS
        return cls(
            plan(eliminated or factors, series, size, tight, structure.iterative or "exact"),
            np.arange(size) < count,
            order,
            whitening,
            tuple(None if f.codes is None else pad_rows(f.codes, size, axis=1) for f in factors),
            structure.roots,
            tuple(map(levels, factors)),
            tuple(j for j in by_size if single[j] and factors[j].width <= _WIDEST_BY_LEVEL),
            tuple(
                None if g is None else (g, factors[j].width)
                for j, g in enumerate(structure.covariances)
            ),
            tuple(f.precision is not None for f in factors),
            np.bool_(thin) if thin or not tight else None,
            grid,
            structure,
        )

    @property
    def is_iterative(self) -> bool:
        """Whether its log-determinant is estimated from probes."""
        return isinstance(self.plan.remainder, IterativeRemainder)

    @property
    def is_dense(self) -> bool:
        """Whether its remainder, if any, is inverted as a dense matrix."""
        return self.plan.remainder is None or isinstance(self.plan.remainder, FilledInRemainder)

    def related(self, j: int, values: Any, root: bool) -> Any:
        """`values`, with a row for each level of factor `j`, times the inverse of any sparse
        precision among those, or a `root` of it."""
        if not self.by_precision[j]:
            return values
        return self.plan.remainder.among([m.index for m in self.plan.sparse].index(j), values, root)

    def reordered(self, order: tuple[int, ...]) -> "Layout":
        if order == tuple(range(len(order))):
            return self
        place = {old: new for new, old in enumerate(order)}

        def permuted(record: Any, *names: str) -> dict[str, Any]:
            return {name: tuple(getattr(record, name)[j] for j in order) for name in names}

        structure = permuted(self.structure, "factors", "roots", "covariances")
        return replace(
            self,
            plan=self.plan.with_members(lambda m: replace(m, index=place.get(m.index, m.index))),
            coarsest_first=tuple(place[j] for j in self.coarsest_first),
            structure=self.structure._replace(**structure),
            **permuted(self, "codes", "roots", "levels", "covariances", "by_precision"),
        )

    def aligned(self, data: dict[str, Any]) -> dict[str, Any]:
        """Data, padded or not, with this layout's rows."""

        def align(array: Any) -> Any:
            missing = len(self.row_mask) - len(array)
            if missing:
                array = jnp.pad(array, [(0, missing)] + [(0, 0)] * (array.ndim - 1), "edge")
            return jnp.asarray(array) if self.order is None else jnp.asarray(array)[self.order]

        return {name: align(array) for name, array in data.items()}
