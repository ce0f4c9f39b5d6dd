"""First-order autoregressive residuals: rows of a series d apart in time correlate by rho^d.

Rows are in order of series and time, along the last axis. `phi` is each row's correlation with
the row before, and zero where a series starts.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_dataclass

from hetjax.engine.parameters.constraints import Constraint, Interval
from hetjax.engine.runtime.control_flow import namespace


@register_dataclass
@dataclass(frozen=True)
class Decay(Interval):
    """A rho between 0 and 1, moved as the logit of the correlation across a usual `gap`."""

    gap: Any

    def forward(self, x: Array) -> Array:
        xp = namespace(x)
        return xp.exp(-xp.logaddexp(-x, 0.0) / self.gap)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self.gap * np.log(values) - np.log(-np.expm1(self.gap * np.log(values))))

    def coordinates(self, values: Array) -> Array:
        return self.gap * jnp.log(values) - jnp.log(-jnp.expm1(self.gap * jnp.log(values)))

    def spread(self, value: float, change: float) -> float:
        slope = self.gap / (value * (1 - value**self.gap))
        return self.natural(float(self.inverse(np.asarray(value))) + change * slope)


class Series(NamedTuple):
    """The rows' places in time.

    Attributes:
        order: The data's rows, sorted by series and time.
        gap: In that order, the time since the row before; zero where a series starts.
    """

    order: Any
    gap: Any


def rho_constraint(gap: np.ndarray) -> Constraint:
    """A negative rho has a meaning, and can be told from a positive one, only if the gaps are
    whole numbers and some are odd."""
    gap = gap[gap > 0]
    if not (gap % 1).any() and ((gap % 2).any() or not len(gap)):
        return Interval(-1.0, 1.0)
    return Decay(0.0, 1.0, np.median(gap))


def correlations(constraint: Constraint, x: Array, gap: Array) -> Array:
    """`phi`, from the coordinate of rho."""
    if isinstance(constraint, Decay):
        power = jnp.exp(jax.nn.log_sigmoid(x) * jnp.where(gap > 0, gap / constraint.gap, 1.0))
    else:  # low powers are written out, since their derivatives must be finite at zero
        rho = constraint.forward(x)
        power = jnp.where(gap == 1, rho, jnp.where(gap == 2, rho**2, rho ** jnp.maximum(gap, 3)))
    return jnp.where(gap > 0, power, 0.0)


class Skips(NamedTuple):
    """The series of the rows in use, where some may have a weight of zero.

    Attributes:
        gap: The time since the last row in use; zero where there is none, and in a row left out.
        previous: The position of that row.
    """

    used: Array
    gap: Array
    previous: Array

    @classmethod
    def of(cls, gap: Array, used: Array) -> "Skips":
        """From the `gap` between neighbours, used or not."""
        place, time = jnp.arange(len(gap)), jnp.cumsum(gap)
        previous = jnp.append(-1, lax.cummax(jnp.where(used, place, -1))[:-1])
        linked = used & (previous >= lax.cummax(jnp.where(gap > 0, 0, place)))
        since = jnp.where(previous == place - 1, gap, time - time[previous])
        return cls(used, jnp.where(linked, since, 0.0), jnp.maximum(previous, 0))


def _after(rows: Array) -> Array:
    return jnp.concatenate([rows[..., 1:], jnp.zeros_like(rows[..., :1])], axis=-1)


def _filter(phi: Array, rows: Array, reverse: bool = False) -> Array:
    """Each row plus `phi` times the result for its neighbour."""

    def step(last: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return (pair[1] + pair[0] * last,) * 2

    return lax.scan(step, jnp.zeros(len(rows)), (phi, rows.T), reverse=reverse)[1].T


class Errors(NamedTuple):
    """The residual covariance R = L^-1 L^-T, from each row's `sigma` and `phi`. Rows that it
    `skips` must hold zeros."""

    sigma: Array
    phi: Array
    skips: Skips | None = None

    def _before(self, rows: Array) -> Array:
        if self.skips is not None:
            return rows[..., self.skips.previous]
        return jnp.concatenate([rows[..., :1], rows[..., :-1]], axis=-1)

    @property
    def _innovation(self) -> Array:
        return jnp.sqrt((1 - self.phi) * (1 + self.phi))

    def logdet(self, used: Array) -> Array:
        """log det R."""
        return 2 * jnp.sum(used * jnp.log(self.sigma * self._innovation))

    def whiten(self, rows: Array) -> Array:
        """L times each of `rows`."""
        scaled = rows / self.sigma[None]
        return (scaled - self.phi[None] * self._before(scaled)) / self._innovation[None]

    def solve(self, rows: Array) -> Array:
        """R^-1 times each of `rows`."""
        white, transpose = jax.vjp(self.whiten, rows)
        return transpose(white)[0]

    def shares(self, values: Array, codes: Array) -> Array:
        """Each row's share of d'R^-1 d, where d holds the `values` of the rows with its code."""
        own = values / self.sigma
        past, joined = self.phi * self._before(own), codes == self._before(codes)
        onward = jax.vjp(self._before, own)[1](jnp.where(joined, 0.0, past / self._innovation))[0]
        return ((own - jnp.where(joined, past, 0.0)) / self._innovation) ** 2 + onward**2

    def colour(self, rows: Array) -> Array:
        """The inverse of `whiten`."""
        return self.sigma[None] * _filter(self.phi, self._innovation[None] * rows)

    def times(self, rows: Array) -> Array:
        """R times each of `rows`."""
        scaled = self.sigma[None] * rows
        used: Any = True if self.skips is None else self.skips.used
        phi = jnp.where(used, self.phi, 1.0)  # a row that is skipped passes on what it receives
        both = _filter(phi, scaled) + _filter(_after(phi), scaled, reverse=True)
        return jnp.where(used, self.sigma, 0.0)[None] * (both - scaled)

    def trace_with(self, other: "Errors", used: Array) -> Array:
        """The trace of R^-1 times the `other` R."""
        now = other.sigma / self.sigma
        past = self.phi * self._before(now)
        return jnp.sum(used * (now**2 - 2 * other.phi * now * past + past**2) / self._innovation**2)


def along_tangent(
    errors: Callable[[Array], Errors], x: Array, step: Array, used: Array
) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
    """R + dR, where dR is linear in `step`. It is not autoregressive, but to second order it has
    a log-determinant and cross-products that are as cheap.

    With T = L dR L', the inverse is L'(I - T + T^2)L, and the log-determinant gains
    tr T - tr T^2 / 2. The last term is twice the divergence between R and its moved self.

    Returns:
        The log-determinant, and a function from rows to two sets whose cross-products add up to
        those under the inverse.
    """
    base, moved = errors(x), errors(x + step)
    logdet, rise = jax.jvp(lambda x: errors(x).logdet(used), (x,), (step,))
    divergence = moved.logdet(used) - logdet + moved.trace_with(base, used) - jnp.sum(used)

    def whiten(rows: Array) -> tuple[Array, Array]:
        white, solved = base.whiten(rows), base.solve(rows)
        change = base.whiten(jax.jvp(lambda x: errors(x).times(solved), (x,), (step,))[1])
        return white - change / 2, change * np.sqrt(0.75)

    return logdet + rise - divergence, whiten
