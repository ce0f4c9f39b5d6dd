"""Residuals with one correlation between any two rows of a series."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.covariance.correlation import Correlation, Labels, Params, Series
from hetjax.engine.parameters.constraints import Constraint, Interval
from hetjax.errors import InputError


@dataclass(frozen=True)
class CompoundSymmetry(Correlation):
    """Any two residuals of a subject have correlation rho. Unlike a random intercept's, it can be
    negative.

    Args:
        by: The column that labels the subjects, or several.
        group: A column whose levels each have their own rho.

    Example:
        >>> data, within = hj.datasets.orthodont(), hj.CompoundSymmetry(by="subject")
        >>> print(hj.fit("distance ~ age * sex", data, correlation=within).params["rho"].round(2))
        0.63
    """

    by: Labels
    _: KW_ONLY
    group: str | None = None

    name = "Compound symmetry"
    independent: ClassVar[Mapping[str, float]] = {"rho": 0.0}
    has_constant = True

    @property
    def axes(self) -> tuple[tuple[str, str], ...]:
        return ()

    def parameters(self, series: Series) -> dict[str, tuple[Any, Constraint]]:
        if not self.by:
            raise InputError("hj.CompoundSymmetry needs `by`, the column that labels the subjects.")
        return {"rho": (0.0, Interval(-1 / max(int(series.lengths.max()) - 1, 1), 1.0))}

    def between(self, params: Params, a: Any, b: Any) -> Any:
        return jnp.broadcast_to(params["rho"], np.broadcast_shapes(a.shape, b.shape))

    def starts(self, usual: Params, sample: Callable[[int], Array]) -> list[Params]:
        return [{"rho": usual["rho"] + rho} for rho in (0.0, 0.2, 0.4, 0.6, 0.8, 0.95)]
