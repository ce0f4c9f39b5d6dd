"""First-order autoregressive residuals: rows of a series d apart in time correlate by rho^d.

Such a series is a Markov chain, so regressing each row on the one before whitens it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.covariance.correlation import Params, Serial, Series, Whitening, of_group
from hetjax.engine.parameters.constraints import Constraint, Interval
from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.control_flow import namespace

_LEAST_RHO = 1e-150


@dataclass(frozen=True)
class AR1(Serial):
    """Residuals of one series that lie d apart in time have correlation rho^d.

    Times may have gaps, and rows may come in any order. rho can be negative if the gaps are whole
    numbers, some of them odd. If the times are in units so large or small that rho cannot be held
    as a number, a fit warns, and takes rho across the median gap.

    Args:
        time: The name of a column of numbers, or of dates or durations, which count in days; or of
            a factor, whose levels are one step apart.
        by: The column that labels the series, or several, as a list or as "a:b". By default all
            rows form one series.
        group: A column whose levels each have their own rho.

    Example:
        >>> data, ar1 = hj.datasets.sleepstudy(), hj.AR1(time="days", by="subject")
        >>> print(hj.fit("reaction ~ days", data, correlation=ar1).params["rho"].round(2))
        0.8
    """

    name = "AR(1)"
    as_in_sas = False
    independent: ClassVar[Mapping[str, float]] = {"rho": 0.0}

    def parameters(self, series: Series) -> dict[str, tuple[Any, Constraint]]:
        """A negative rho has a meaning, and can be told from a positive one, only if the gaps are
        whole numbers and some are odd."""
        gap = series.gap[series.gap > 0]
        if not (gap % 1).any() and ((gap % 2).any() or not len(gap)):
            return {"rho": (0.0, Interval(-1.0, 1.0))}
        return {"rho": (0.5 ** (1 / np.median(gap)), Decay(0.0, 1.0, np.median(gap)))}

    def between(self, params: Params, a: Any, b: Any) -> Any:
        """`params` may have "log_rho" in place of a rho that could underflow."""
        xp, gap = namespace(a, b, *jax.tree.leaves(params)), abs(b - a)
        if "log_rho" in params:
            return xp.exp(params["log_rho"] * gap)
        rho = params["rho"]
        low = (gap == 0) | (gap == 1) | (gap == 2)  # written out, for finite derivatives at zero
        power = rho ** xp.where(low, 3.0, xp.where(rho < 0, xp.round(gap), gap))
        return xp.where(low, xp.where(gap == 2, rho**2, xp.where(gap == 1, rho, 1.0)), power)

    def whitening(self, series: Series, rows: int) -> "MarkovChain":
        spare = (0, rows - len(series.gap))
        group = None if series.group is None else np.pad(series.group, spare)
        return MarkovChain(self.without_columns(), ("rho",), None, np.pad(series.gap, spare), group)


class Decay(Interval):
    """A rho between 0 and 1, moved as the logit of the correlation across a usual `gap`."""

    gap: Any

    def forward(self, x: Array) -> Array:
        xp = namespace(x)
        return xp.exp(-xp.logaddexp(-x, 0.0) / self.gap)

    def inverse(self, values: Any) -> Any:
        xp = namespace(values, self.gap)
        return xp.asarray(self.gap * xp.log(values) - xp.log(-xp.expm1(self.gap * xp.log(values))))

    def spread(self, value: Any, change: Any) -> Any:
        slope = self.gap / (value * (1 - value**self.gap))
        return self.forward(self.inverse(value) + change * slope)


class MarkovChain(Whitening):
    """Its `entries` are each row's variance, and its covariance with the row before.

    Attributes:
        gap: The time since that row; zero where there is none.
        group: Each row's group, if there are any.
        used: If it is skipping rows, those that are left.
        previous: Likewise, the position of the last such row before each.
    """

    gap: Any
    group: Any = None
    used: Any = None
    previous: Any = None

    def _before(self, rows: Array) -> Array:
        if self.previous is not None:
            return rows[..., self.previous]
        return namespace(rows).concatenate([rows[..., :1], rows[..., :-1]], axis=-1)

    def _regression(self) -> tuple[Array, Array]:
        """Each row's slope on the row before, and the standard deviation of its innovation."""
        variance, covariance = self.entries
        slope = covariance / self._before(variance)
        return slope, namespace(slope).sqrt(variance - slope * covariance)

    def skipping(self, used: Array) -> Self:
        place, time = jnp.arange(len(self.gap)), jnp.cumsum(self.gap)
        previous = jnp.append(-1, lax.cummax(jnp.where(used, place, -1))[:-1])
        linked = used & (previous >= lax.cummax(jnp.where(self.gap > 0, 0, place)))
        since = jnp.where(previous == place - 1, self.gap, time - time[previous])
        gap = jnp.where(linked, since, 0.0)
        return replace(self, gap=gap, used=used, previous=jnp.maximum(previous, 0))

    def at(self, params: Params, variance: Any) -> Self:
        params = of_group(params, self.group)
        xp = namespace(variance, self.gap, *jax.tree.leaves(params))
        phi = xp.where(self.gap > 0, self.correlation.between(params, 0.0, self.gap), 0.0)
        variance = xp.broadcast_to(variance, phi.shape)
        sigma = xp.sqrt(variance)
        return replace(self, entries=(variance, phi * sigma * self._before(sigma)))

    def on_host(self, params: Params, variance: np.ndarray) -> Self:
        return self.at(params, variance)

    def logdet(self, used: Array) -> Array:
        return 2 * jnp.sum(used * jnp.log(self._regression()[1]))

    def log_variances(self) -> Array:
        return 2 * jnp.log(self._regression()[1])

    def whiten(self, rows: Array) -> Array:
        slope, spread = self._regression()
        return (rows - slope[None] * self._before(rows)) / spread[None]

    def colour(self, rows: Array) -> Array:
        (slope, spread), used = self._regression(), True if self.used is None else self.used

        def step(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return (row[0] * last + row[1],) * 2

        # A row that is skipped passes on what it receives.
        steps = jnp.where(used, slope, 1.0), (jnp.where(used, spread, 0.0)[None] * rows).T
        coloured = lax.scan(step, jnp.zeros(len(rows)), steps)[1].T
        return coloured if self.used is None else self.used[None] * coloured

    def shares(self, values: Array, codes: Array, count: int | None) -> Array:
        slope, spread = self._regression()
        past, joined = slope * self._before(values), codes == self._before(codes)
        onward = jax.vjp(self._before, values)[1](jnp.where(joined, 0.0, past / spread))[0]
        return ((values - jnp.where(joined, past, 0.0)) / spread) ** 2 + onward**2

    def triplets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (slope, spread), own = self._regression(), np.arange(len(self.gap))
        later = own[self.gap > 0]
        values = np.append(1 / spread, -(slope / spread)[later])
        return np.append(own, later), np.append(own, later - 1), values

    def start(self, space: Space, residual: Array) -> Array:
        start, part = self._pooled_start(space, residual), space.leaf("rho")[1]
        return start if self.group is None else jnp.tile(start, part.stop - part.start)

    def _pooled_start(self, space: Space, residual: Array) -> Array:
        """From the residuals of neighbouring rows, whose gap is taken to be the median."""
        constraint, before, linked = space.leaf("rho")[0], self._before(residual), self.gap > 0
        phi = 2 * jnp.sum(linked * residual * before) / jnp.sum(linked * (residual**2 + before**2))
        if isinstance(constraint, Decay):
            phi = jnp.clip(phi, 0.2, 0.9)
            return jnp.log(phi / (1 - phi))[None]
        usual = jnp.nanmedian(jnp.where(linked, self.gap, jnp.nan))
        phi = jnp.clip(phi, jnp.where(usual == 1, -0.9, 0.2), 0.9)
        return constraint.coordinates(jnp.sign(phi) * jnp.abs(phi) ** (1 / usual))[None]

    def arguments(self, space: Space, x: Array) -> dict[str, Any]:
        constraint, part = space.leaf("rho")
        own = x[part.start if self.group is None else part]
        if isinstance(constraint, Decay):
            return {"log_rho": jax.nn.log_sigmoid(own) / constraint.gap}
        return {"rho": constraint.forward(own)}

    def decay(self, space: Space) -> int | None:
        constraint, part = space.leaf("rho")
        return part.start if isinstance(constraint, Decay) and self.group is None else None

    def needs_other_unit(self, space: Space, x: np.ndarray, values: np.ndarray) -> bool:
        """Whether rho is too near 0 or 1 for a float to hold it and its variance, although the
        correlation across the gaps in the data is not."""
        constraint, part = space.leaf("rho")
        with np.errstate(all="ignore"):
            exact = (np.abs(constraint.inverse(values[part]) - x[part]) < 1e-6).all()
        tiny = isinstance(constraint, Decay) and values[part].min() < _LEAST_RHO
        return bool((tiny or not exact) and abs(np.log10(np.median(self.gap[self.gap > 0]))) > 1)
