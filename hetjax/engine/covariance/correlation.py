"""The protocol for correlated residuals.

A new structure subclasses `Correlation`. It says what its parameters are, and how two rows of one
series correlate given their times. The package then factorises a dense block for each series,
unless the structure brings a quicker `Whitening` of its own, as `AR1` does.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.parameters.constraints import Constraint
from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.pytree import Pytree, static
from hetjax.errors import InputError


class Series(NamedTuple):
    """The order and the times of the rows in their series.

    Attributes:
        order: The data's rows, sorted by series and time.
        gap: In that order, the time since the row before; zero where a series starts.
        time: Each row's time, in that order.
    """

    order: np.ndarray
    gap: np.ndarray
    time: np.ndarray


@dataclass(frozen=True)
class Correlation(ABC):
    """How the residuals of one series correlate. Different series are independent.

    Args:
        time: The name of a column of numbers, or of dates or durations, which count in days.
        by: The column that labels the series, or several.
    """

    time: str
    by: str | Sequence[str] | None = None

    name: ClassVar[str]
    """The structure's name in summaries."""

    independent: ClassVar[Mapping[str, float] | None] = None
    """Values of some parameters at which the residuals are independent, if there are any."""

    def __post_init__(self) -> None:
        by: Any = [] if self.by is None else [self.by] if isinstance(self.by, str) else self.by
        names = [self.time, *by] if isinstance(by, Sequence) else [None]
        if not all(isinstance(name, str) for name in names):
            kind = type(self).__name__
            raise InputError(
                f'{kind} takes names of columns, as in hj.{kind}(time="visit", by="subject").'
            )
        if not isinstance(self.by, str | None):
            object.__setattr__(self, "by", tuple(by))

    @abstractmethod
    def parameters(self, series: Series) -> dict[str, tuple[Any, Constraint]]:
        """By its key in `params`, each parameter's starting value and constraint."""

    @abstractmethod
    def between(self, params: Mapping[str, Any], a: Any, b: Any) -> Any:
        """The correlation of rows at times `a` and `b`, which broadcast. Written in JAX."""

    def whitening(self, series: Series, rows: int) -> "Whitening | None":
        """A quicker way to whiten than by dense blocks, for data padded to this many `rows`."""
        return None

    def without_columns(self) -> Self:
        """This structure with no names of columns, so that all its uses share compiled code."""
        return replace(self, time="", by=None)


class Whitening(Pytree, ABC):
    """The residual covariance R, through the lower triangular L for which L R L' = I.

    Its methods take rows in order of series and time, along the last axis of a matrix. Rows that
    are padding, or that it is `skipping`, must hold zeros.

    Attributes:
        names: The names of the parameters of the `correlation`.
        entries: The entries of R that determine L. They are None until `at` gives them.
    """

    correlation: Correlation = static()
    names: tuple[str, ...] = static()
    entries: Any

    @abstractmethod
    def skipping(self, used: Array) -> Self:
        """This whitening with only the rows that are `used`."""

    @abstractmethod
    def at(self, params: Mapping[str, Any], variance: Any) -> Self:
        """This whitening at some parameters, for rows with this `variance`."""

    @abstractmethod
    def logdet(self, used: Array) -> Array:
        """log det R, for the rows that are `used`."""

    @abstractmethod
    def log_variances(self) -> Array:
        """The log of each row's variance given those before it, which is its share of `logdet`."""

    @abstractmethod
    def whiten(self, rows: Array) -> Array:
        """L times each of `rows`."""

    @abstractmethod
    def colour(self, rows: Array) -> Array:
        """The inverse of `whiten`."""

    @abstractmethod
    def shares(self, values: Array, codes: Array) -> Array:
        """Each row's share of d'R^-1 d, where d holds the `values` of the rows with its code."""

    @abstractmethod
    def triplets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns and values of the entries of L, on the host."""

    @abstractmethod
    def start(self, space: Space, residual: Array) -> Array:
        """The coordinates that a search starts from, given rough residuals."""

    def arguments(self, space: Space, x: Array) -> dict[str, Any]:
        """What `at` takes as parameters, from a model's coordinates."""
        branches = {name: space.branch(name) for name in self.names}
        return {name: sub.unflatten(sub.values(x[part])) for name, (sub, part) in branches.items()}

    def decay(self, space: Space) -> int | None:
        """The coordinate, if any, that is the logit of a correlation which must be positive. Near
        zero it can have several maxima, each for the pairs of rows that are some small time apart.
        """
        return None

    def needs_other_unit(self, space: Space, x: np.ndarray, values: np.ndarray) -> bool:
        """Whether these estimates have lost their digits to the unit of time."""
        return False

    def solve(self, rows: Array) -> Array:
        """R^-1 times each of `rows`."""
        white, transpose = jax.vjp(self.whiten, rows)
        return transpose(white)[0]


def along_tangent(
    whitening: Callable[[Array], Whitening], x: Array, step: Array, used: Array
) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
    """R + dR, with dR linear in `step`: R's tangent, to be differentiated twice at zero step.

    Its log-determinant is that of R with its `entries` moved. Any other entry is then off by a term
    of second order, which has no effect since R^-1 is zero there.

    Returns:
        The log-determinant, and a function from rows w to L w and L^-T (R + dR)^-1 w.
    """
    base = whitening(x)
    change = jax.jvp(lambda x: whitening(x).entries, (x,), (step,))[1]

    def half(vectors: Array) -> Array:
        def whiten(entries: Any) -> Array:
            return replace(base, entries=entries).whiten(base.colour(vectors))

        return jax.jvp(whiten, (base.entries,), (change,))[1]

    def times(vectors: Array) -> Array:
        """L (R + dR) L', which follows from dL L^-1 since L R L' stays I."""
        direct, transpose = jax.vjp(half, vectors)
        return vectors - direct - transpose(vectors)[0]

    def both(rows: Array) -> tuple[Array, Array]:
        white = base.whiten(rows)
        return white, lax.custom_linear_solve(times, white, lambda _, b: b, symmetric=True)

    return replace(base, entries=jax.tree.map(jnp.add, base.entries, change)).logdet(used), both
