"""The product of correlations along different axes, as over the rows and columns of a field."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from hetjax.engine.covariance.correlation import Correlation, Labels, Params, Series
from hetjax.engine.parameters.constraints import Constraint
from hetjax.errors import InputError


@dataclass(frozen=True)
class Separable(Correlation):
    """What `a * b` makes of two structures. A parameter's name ends with its factor's first column,
    as in "rho_row", and those endings are the `suffixes`."""

    factors: tuple[Correlation, ...]
    suffixes: tuple[str, ...]
    by: Labels = None
    group: str | None = None

    @classmethod
    def of(cls, *given: Correlation) -> "Separable":
        factors = [f for each in given for f in getattr(each, "factors", [each])]
        columns = [name for factor in factors for name, _ in factor.axes]
        if not all(factor.axes and not factor.repeats for factor in factors):
            raise InputError("A product takes no compound symmetry and no nugget.")
        if len(set(columns)) < len(columns):
            raise InputError("The factors of a product must be over different columns.")
        shared: Any = {k: {getattr(each, k) for each in given} - {None} for k in ("by", "group")}
        if any(len(values) > 1 for values in shared.values()):
            raise InputError("The factors of a product must agree on `by` and `group`.")
        suffixes = tuple(f"_{factor.axes[0][0]}" for factor in factors)
        return cls(tuple(factors), suffixes, **{k: next(iter(v), None) for k, v in shared.items()})

    @property
    def name(self) -> str:  # type: ignore[override]
        return " by ".join(factor.name for factor in self.factors)

    @property
    def independent(self) -> dict[str, float] | None:  # type: ignore[override]
        if not all(own := [factor.independent for factor in self.factors]):
            return None
        return self._joined(own)

    @property
    def axes(self) -> tuple[tuple[str, str], ...]:
        return tuple(axis for factor in self.factors for axis in factor.axes)

    @property
    def visits(self) -> tuple[str, ...]:
        return tuple(name for factor in self.factors for name in factor.visits)

    def _joined(self, each: list[Any]) -> dict[str, Any]:
        pairs = zip(self.suffixes, each, strict=True)
        return {name + suffix: value for suffix, own in pairs for name, value in own.items()}

    def _split(self, params: Params) -> list[Params]:
        def ending(name: str) -> str:
            return max((suffix for suffix in self.suffixes if name.endswith(suffix)), key=len)

        return [
            {name.removesuffix(suffix): v for name, v in params.items() if ending(name) == suffix}
            for suffix in self.suffixes
        ]

    @property
    def _places(self) -> list[Any]:
        """Each factor's place along the last axis of a position."""
        ends = np.cumsum([0, *(len(factor.axes) for factor in self.factors)]).tolist()
        return [a if b == a + 1 else slice(a, b) for a, b in pairwise(ends)]

    def _margins(self, series: Series) -> list[tuple[Correlation, Series]]:
        """Each factor, with all the positions along its own axes as one series."""
        margins = []
        for factor, at in zip(self.factors, self._places, strict=True):
            time = np.unique(series.time[:, at], axis=0)
            gap = np.append(0.0, np.diff(time) if time.ndim == 1 else np.ones(len(time) - 1))
            levels = series.levels[at] if time.ndim > 1 else (series.levels[at],)
            margins.append((factor, Series(np.arange(len(time)), gap, time, levels)))
        return margins

    def parameters(self, series: Series) -> dict[str, tuple[Any, Constraint]]:
        return self._joined([factor.parameters(own) for factor, own in self._margins(series)])

    def labels(self, series: Series) -> dict[str, list[str]]:
        return self._joined([factor.labels(own) for factor, own in self._margins(series)])

    def without_columns(self, series: Series | None = None) -> Self:
        pairs = [(f, None) for f in self.factors] if series is None else self._margins(series)
        factors = tuple(factor.without_columns(own) for factor, own in pairs)
        return replace(super().without_columns(), factors=factors)

    def between(self, params: Params, a: Any, b: Any) -> Any:
        each = zip(self.factors, self._split(params), self._places, strict=True)
        return math.prod(factor.between(own, a[..., at], b[..., at]) for factor, own, at in each)

    def own(self, params: Params, a: Any) -> Any:
        each = zip(self.factors, self._split(params), self._places, strict=True)
        return math.prod(factor.own(own, a[..., at]) for factor, own, at in each)


Correlation.product = Separable.of
