"""The matrix-free route: conjugate gradients, and a stochastic log-determinant with fixed probes.

Scale the remainder S by its diagonal D, to A. Then log det S is log det D plus the trace of
log A - (A - I), since A - I has none. Random signs z estimate that trace, and its derivative

    (A^-1 z - z)' dA z    (Hutchinson, 1989).

Taking A - I away removes the noise of first order in it. Both estimates are unbiased, and so are
the second's own derivatives, but the second is the slope of the first only to Monte Carlo error.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.blocked.crossproducts import add_up, take
from hetjax.engine.blocked.products import Patterns, Scaled
from hetjax.engine.blocked.remainder import Entries, Remainder
from hetjax.engine.linalg import conjugate_gradients
from hetjax.engine.runtime.precision import Tolerance
from hetjax.errors import check_whole

FEWEST_PROBES = 16
_FOR_SLOPE, _FOR_CURVATURE = Tolerance(1e-7, 1e-5), 1e-3


@dataclass(frozen=True)
class Iterative:
    """The matrix-free route, for crossed or related random effects too many to factorise.

    Systems are solved by conjugate gradients, and one log-determinant is estimated from random
    probes. A generalised model is still integrated by Laplace's method.

    Args:
        probes: How many. By default 16, and more if the Monte Carlo error of any estimate would
            otherwise exceed a thirtieth of its standard error.
        seed: Their seed.

    Example:
        >>> formula, data = "reaction ~ (1 | subject) + (1 | days)", hj.datasets.sleepstudy()
        >>> round(hj.fit(formula, data, integrate=hj.Iterative()).sigma, 1)
        31.4
    """

    probes: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.probes is not None:
            check_whole("probes", self.probes, 2, 10**5)
        check_whole("seed", self.seed, 0)


def _solve(times: Callable[[Array], Array], right: Array, tolerance: float | None = None) -> Array:
    def solved(times: Callable[[Array], Array], right: Array) -> Array:
        return conjugate_gradients.solve(times, right, tolerance)

    return lax.custom_linear_solve(times, right, solved, symmetric=True)


@jax.custom_jvp
def _solutions(matrix: Scaled, known: Array) -> Array:
    """A^-1 z, when its value is `known`."""
    return known


@_solutions.defjvp
def _(primals: tuple[Scaled, Array], tangents: tuple[Scaled, Array]) -> tuple[Array, Array]:
    matrix, solutions = primals[0], _solutions(*primals)
    change = jax.jvp(lambda a: a.times(solutions), (matrix,), tangents[:1])[1]
    return solutions, -_solve(matrix.times, change, _FOR_CURVATURE)


@jax.custom_jvp
def _traces(matrix: Scaled, probes: Array, solutions: Array, known: Array) -> Array:
    """Each probe's estimate of log det A, when its value and A^-1 z are `known`."""
    return known


@_traces.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    matrix, probes, solutions, _ = primals
    left = _solutions(matrix, solutions) - probes
    return _traces(*primals), jax.jvp(lambda a: a.forms(left, probes), (matrix,), tangents[:1])[1]


class IterativeRemainder(Remainder):
    """S by its products with vectors.

    Attributes:
        signs: Of shape (columns, probes).
        weights: Each probe's share in the estimate. The derivatives in these give its error.
    """

    patterns: Patterns
    signs: Any
    weights: Any

    @classmethod
    def of(
        cls, shapes: Any, entries: Entries, patterns: Patterns, asked: Iterative
    ) -> "IterativeRemainder":
        shape = asked.probes or FEWEST_PROBES, len(entries.diagonal)
        signs = np.random.default_rng(asked.seed).integers(2, size=shape, dtype=bool).T
        return cls(shapes, entries, patterns, signs, np.full(shape[0], 1 / shape[0]))

    @property
    def footprint(self) -> int:
        vectors = len(self.weights) * sum(width for width, _ in self.shapes)
        return vectors * sum(
            each.columns.size for each in (self.patterns.own, *self.patterns.plain)
        )

    def _probes(self) -> Array:
        """A probe is split into a vector for each factor and effect. The estimate is then even in
        each column of a root of G, as the log-determinant is."""
        ends = np.cumsum([0, *(width for width, _ in self.shapes)])
        kind = self.entries.effect + np.repeat(ends[:-1], list(map(np.prod, self.shapes)))
        inside = kind[:, None, None] == np.arange(ends[-1])[None, None]
        return (inside * jnp.where(self.signs, 1.0, -1.0)[:, :, None]).reshape(len(kind), -1)

    def factor(self, own: Array, updates: Sequence[Any], rough: bool = False) -> tuple[Array, Any]:
        diagonal = take(own, self.entries.diagonal)
        for update in updates:
            squares = jnp.sum(update.plain * update.shrunk, axis=0)
            diagonal -= add_up(squares, update.cells.column, len(diagonal))
        matrix = self.patterns.operator(own, updates, diagonal[:, None] ** -0.5)
        logdet = jnp.log(diagonal)
        if rough:
            return jnp.sum(logdet), matrix
        fixed, probes = lax.stop_gradient(matrix), self._probes()
        solutions, logs = conjugate_gradients.solve_with_logs(fixed.times, probes, _FOR_SLOPE())
        known = logs - jnp.sum(probes * (fixed.times(probes) - probes), axis=0)
        traces = _traces(matrix, probes, solutions, known).reshape(len(self.weights), -1)
        return jnp.sum(logdet) + self.weights @ traces.sum(axis=1), matrix

    def solve(self, factored: Scaled, vectors: Array) -> Array:
        return (factored.unit * _solve(factored.times, factored.unit * vectors.T)).T

    def colour(self, factored: Scaled, noise: Array) -> Array:
        root = conjugate_gradients.inverse_root_times(factored.times, noise, _solve)
        return factored.unit[:, 0] * root
