"""Spatial correlation of the Matérn class, which runs from the exponential to the Gaussian."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.covariance.correlation import Correlation, Labels, Params, Series
from hetjax.engine.parameters.constraints import Constraint, Interval, Positive
from hetjax.errors import InputError

SMOOTHEST = 20.0
"""The largest smoothness that is estimated. Beyond it the correlation is all but Gaussian."""

_NODES = 64
_POLYNOMIALS = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}


def _by_quadrature(u: Array, nu: Any) -> Array:
    """E exp(-u^2 / 4S) for S of law gamma(nu), by the trapezoid rule in log S."""
    size, shape = lax.stop_gradient((u, nu))
    low = jnp.maximum(jnp.log(size**2 / 160), jnp.log(shape) - 1 - 36 / shape)
    step = (jnp.log(2 * shape + 40 + size) - jnp.minimum(low, 4.0)) / _NODES

    def add(total: Array, node: Array) -> tuple[Array, None]:
        t = jnp.minimum(low, 4.0) + node * step
        exponent = nu * t - jnp.exp(t) - u**2 / 4 * jnp.exp(-t) - lax.lgamma(nu * 1.0)
        return total + jnp.exp(exponent), None

    return step * lax.scan(jax.checkpoint(add), jnp.zeros_like(step), np.arange(_NODES) + 0.5)[0]


def matern(distance: Any, length: Any, smoothness: Any) -> Array:
    """u^nu K_nu(u) / (2^(nu - 1) Gamma(nu)) at u = distance / length; for an infinite smoothness
    nu, exp(-u^2)."""
    u = jnp.where(distance > 0, distance, 1.0) / length
    if isinstance(smoothness, float) and math.isinf(smoothness):
        values = jnp.exp(-(u**2))
    elif isinstance(smoothness, float) and smoothness in _POLYNOMIALS:
        first, *others = _POLYNOMIALS[smoothness][::-1]
        values = (first + sum(c * u ** (k + 1) for k, c in enumerate(others))) * jnp.exp(-u)
    else:
        values = _by_quadrature(u, smoothness)
    return jnp.where(distance > 0, values, 1.0)


def spacing(points: np.ndarray) -> tuple[float, float]:
    """The usual distance from a point to its nearest neighbour, and the extent of all."""
    points = np.unique(points.reshape(len(points), -1), axis=0)
    if len(points) < 2:
        return 1.0, 1.0
    some = points[:: -(-len(points) // 100)]
    distances = np.linalg.norm(some[:, None] - points[None], axis=2)
    return float(np.median(np.where(distances > 0, distances, np.inf).min(1))), distances.max()


@dataclass(frozen=True)
class Matern(Correlation):
    """Residuals whose correlation falls with the Euclidean distance d between them.

    With u = d / range it is exp(-u) for a smoothness of 0.5, (1 + u) exp(-u) for 1.5, and in
    general u^nu K_nu(u) scaled to start at one. For an infinite smoothness it is exp(-u^2).

    Args:
        coordinates: A column of numbers, or a list of them.
        smoothness: A positive number, inf, or None to estimate it.
        nugget: Whether a share "nugget" of the variance is independent from row to row. Two rows
            can then be at the same place.
        by: The column that labels independent fields or subjects, or several.
        group: A column whose levels each have their own parameters.

    Example:
        >>> data, within = hj.datasets.sleepstudy(), hj.Matern("days", by="subject")
        >>> print(hj.fit("reaction ~ days", data, correlation=within).params["range"].round(1))
        4.5
    """

    coordinates: str | Sequence[str]
    smoothness: float | None = 0.5
    nugget: bool = False
    by: Labels = None
    _: KW_ONLY
    group: str | None = None

    if_singular = (
        "If the range is running to infinity, the residuals have a trend: model it in the mean, or "
        "hold the range with `fixed`. Otherwise a smooth correlation may need a nugget."
    )

    def __post_init__(self) -> None:
        given, nu = self.coordinates, self.smoothness
        many = isinstance(given, list | tuple) and len(given)
        object.__setattr__(self, "coordinates", tuple(given) if many else (given,))
        if nu is not None and not (isinstance(nu, Real) and nu > 0):
            raise InputError(f"smoothness must be positive, inf or None; got {nu!r}.")
        if not isinstance(self.nugget, bool | np.bool_):
            raise InputError('nugget must be True or False. To hold it, use fixed={"nugget": 0.2}.')
        object.__setattr__(self, "smoothness", nu and float(nu))
        super().__post_init__()

    @property
    def name(self) -> str:  # type: ignore[override]
        usual = {0.5: "Exponential", math.inf: "Gaussian", None: "Matérn"}
        return usual.get(self.smoothness) or f"Matérn({self.smoothness:g})"

    @property
    def axes(self) -> tuple[tuple[str, str], ...]:
        return tuple((name, "number") for name in self.coordinates)

    @property
    def repeats(self) -> bool:
        return self.nugget

    def without_columns(self, series: Series | None = None) -> Self:
        return replace(super().without_columns(), coordinates=("",) * len(self.coordinates))

    def parameters(self, series: Series) -> dict[str, tuple[Any, Constraint]]:
        widest = series.codes == series.lengths.argmax()
        own: dict[str, Any] = {
            "range": (np.sqrt(np.prod(spacing(series.time[widest]))), Positive())
        }
        if self.smoothness is None:
            own["smoothness"] = 0.5, Interval(0.0, SMOOTHEST)
        if self.nugget:
            own["nugget"] = 0.2, Interval(0.0, 1.0)
        return own

    def between(self, params: Params, a: Any, b: Any) -> Any:
        distance = abs(a - b) if len(self.coordinates) == 1 else jnp.sqrt(((a - b) ** 2).sum(-1))
        values = matern(distance, params["range"], params.get("smoothness", self.smoothness))
        return (1 - params.get("nugget", 0.0)) * values

    def starts(self, usual: Params, sample: Callable[[int], Array]) -> list[Params]:
        nuggets = [{"nugget": np.float64(n)} for n in (0.1, 0.5)] if self.nugget else [{}]
        lengths = usual["range"] * 2.0 ** jnp.arange(-4, 3)
        return [{**usual, "range": length, **more} for length in lengths for more in nuggets]
