"""The protocol for correlated residuals.

A new structure subclasses `Correlation`, or `Serial` if a row's position is one column. It says
what its parameters are, and how two rows of one series correlate given their positions. The package
then factorises a dense block for each pattern of positions, unless the structure brings a quicker
`Whitening` of its own, as `AR1` and `ARMA` do.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.parameters.constraints import Constraint
from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.compiled import call
from hetjax.engine.runtime.control_flow import namespace
from hetjax.engine.runtime.pytree import Pytree, static
from hetjax.errors import InputError

Params = Mapping[str, Any]
Labels = str | Sequence[str] | None


class Series(NamedTuple):
    """The order and the positions of the rows in their series.

    Attributes:
        order: The data's rows, sorted by series and position. The other arrays are in this order.
        gap: Zero where a series starts, and else positive: in time, that since the row before.
        time: Each row's position. With several axes, it has a column for each.
        levels: For each axis, the labels that its positions count; None if they are numbers.
        group: Each row's group, if the parameters differ among some `groups`.
    """

    order: np.ndarray
    gap: np.ndarray
    time: np.ndarray
    levels: tuple[Any, ...] = (None,)
    group: np.ndarray | None = None
    groups: tuple[str, ...] = ()

    @property
    def codes(self) -> np.ndarray:
        """Each row's series."""
        return np.cumsum(self.gap == 0) - 1

    @property
    def lengths(self) -> np.ndarray:
        return np.bincount(self.codes)


class Correlation(ABC):
    """How the residuals of one series correlate. Different series are independent. Subclasses are
    frozen dataclasses.

    Attributes:
        by: The column that labels the series, or several.
        group: A column whose levels each have their own parameters.
    """

    by: Labels
    group: str | None

    name: ClassVar[str]
    """The structure's name in summaries."""

    independent: ClassVar[Mapping[str, float] | None] = None
    """Values of some parameters at which the residuals are independent, if there are any."""

    as_in_sas: ClassVar[bool] = True
    """Whether Kenward and Roger's W is from observed information, as in SAS and mmrm, and not from
    expected information, as in their paper and pbkrtest."""

    has_constant: ClassVar[bool] = False
    """Whether adding one covariance to all rows of a series keeps the structure."""

    product: ClassVar[Callable[..., "Correlation"]]
    """What `a * b` calls. The module `separable` sets it, since that builds on this one."""

    if_singular: ClassVar[str] = (
        "There may be too few series for its parameters, or `start` or `fixed` values that no such "
        "matrix has."
    )
    """The likely causes, for a search that ends at a singular matrix."""

    def __post_init__(self) -> None:
        by: Any = [] if self.by is None else [self.by] if isinstance(self.by, str) else self.by
        names = [name for name, _ in self.axes] + ([*by] if isinstance(by, Sequence) else [None])
        if not all(isinstance(name, str) for name in [*names, self.group or ""]):
            raise InputError(
                f'hj.{type(self).__name__} takes names of columns, as in by="subject".'
            )
        if not isinstance(self.by, str | None):
            object.__setattr__(self, "by", tuple(by))

    @property
    @abstractmethod
    def axes(self) -> tuple[tuple[str, str], ...]:
        """The columns that place a row, each with a kind that `design.terms.series` explains."""

    @property
    def repeats(self) -> bool:
        """Whether two rows of a series may have the same position."""
        return False

    @property
    def visits(self) -> tuple[str, ...]:
        """The columns for whose levels the structure also has variances."""
        return ()

    @abstractmethod
    def parameters(self, series: Series) -> dict[str, tuple[Any, Constraint]]:
        """By its key in `params`, the starting value and constraint of each parameter of a
        group."""

    @abstractmethod
    def between(self, params: Params, a: Any, b: Any) -> Any:
        """The correlation of two different rows at positions `a` and `b`, which broadcast. Written
        in JAX."""

    def own(self, params: Params, a: Any) -> Any:
        """The variance of a row at position `a`, as a multiple of its sigma squared."""
        return 1.0

    def labels(self, series: Series) -> dict[str, list[str]]:
        """Names for the entries of any parameters that are vectors."""
        return {}

    def unseen(self, series: Series) -> dict[str, np.ndarray]:
        """For any parameters, the entries that no two rows of these `series` say anything about."""
        return {}

    def starts(self, usual: Params, sample: Callable[[int], Array]) -> list[Params]:
        """Parameters of which the likeliest starts the search. `sample(count)` is the residuals'
        correlation matrix among so many positions, if those count from zero."""
        return [usual]

    def whitening(self, series: Series, rows: int) -> "Whitening | None":
        """A quicker way to whiten than by dense blocks, for data padded to this many `rows`."""
        return None

    def without_columns(self, series: Series | None = None) -> Self:
        """This structure with no names of columns, so that all its uses share compiled code."""
        return replace(self, by=None, group=None)  # type: ignore[type-var]

    # What follows from those

    def all_parameters(self, series: Series) -> dict[str, tuple[Any, Constraint]]:
        """The `parameters`, with a first axis for any groups."""
        own, count = self.parameters(series), len(series.groups)
        return {k: (np.array([v] * count), c) for k, (v, c) in own.items()} if count else own

    def all_labels(self, series: Series) -> dict[str, list[str]]:
        own = self.labels(series)
        if not series.groups:
            return own
        return {
            name: [f"{g}{f'.{k}' * bool(k)}" for g in series.groups for k in own.get(name, [""])]
            for name in self.parameters(series)
        }

    def block(self, params: Params, time: Any, group: Any = None) -> Array:
        """The correlation matrix of the rows of one series."""
        own = of_group(params, group)
        matrix = self.between(own, time[:, None], time[None])
        diagonal = jnp.broadcast_to(self.own(own, time), len(time))
        return jnp.where(np.eye(len(time), dtype=bool), diagonal[None], matrix)

    def __mul__(self, other: Any) -> "Correlation":
        return (
            Correlation.product(self, other) if isinstance(other, Correlation) else NotImplemented
        )


def of_group(params: Params, group: Any) -> Params:
    """The parameters of one group, or of each of an array of them."""
    if group is None:
        return params
    return {k: namespace(v, group).asarray(v)[group] for k, v in params.items()}


@dataclass(frozen=True)
class Serial(Correlation):
    """A structure in which a row's position is its `time`."""

    time: str
    by: Labels = None
    _: KW_ONLY
    group: str | None = None

    kind: ClassVar[str] = "time"

    @property
    def axes(self) -> tuple[tuple[str, str], ...]:
        return ((self.time, self.kind),)

    def without_columns(self, series: Series | None = None) -> Self:
        return replace(super().without_columns(), time="")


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
    def shares(self, values: Array, codes: Array, count: int | None) -> Array:
        """Each row's share of d'R^-1 d, where d holds the `values` of the rows with its code. There
        are `count` codes, or with None one for each row."""

    @abstractmethod
    def triplets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns and values of the entries of L, on the host."""

    @abstractmethod
    def start(self, space: Space, residual: Array) -> Array:
        """The coordinates that a search starts from, given rough residuals."""

    @property
    def steps(self) -> int:
        """How many short steps it takes one after another."""
        return 0

    @property
    def has_other_starts(self) -> bool:
        """Whether short series may have several maxima."""
        return False

    def other_starts(self, space: Space) -> list[Array]:
        """If so, two more sets of coordinates to search from."""
        raise NotImplementedError

    def on_host(self, params: Params, variance: np.ndarray) -> Self:
        """`at`, with NumPy arrays."""
        result: Self = call(_at, self, dict(params), variance)
        return result

    def linear(self) -> "Whitening":
        """The same whitening, with `entries` that are linear in R."""
        return self

    def moved(self, change: Any) -> "Whitening | None":
        """The whitening of R + dR, for this `change` in the entries, if it has this form too."""
        return None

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


def _at(whitening: Whitening, params: Params, variance: Array) -> Whitening:
    return whitening.at(params, variance)


def along_tangent(
    whitening: Callable[[Array], Whitening], x: Array, step: Array, used: Array
) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
    """R + dR, with dR linear in `step`: R's tangent, to be differentiated twice at zero step.

    Its log-determinant is that of R with its `entries` moved. Any other entry is then off by a term
    of second order, which has no effect since R^-1 is zero there.

    Returns:
        The log-determinant, and a function from rows w to L w and L^-T (R + dR)^-1 w.
    """
    base = whitening(x).linear()
    change = jax.jvp(lambda x: whitening(x).linear().entries, (x,), (step,))[1]
    if (moved := base.moved(change)) is not None:
        return moved.logdet(used), lambda rows: (moved.whiten(rows),) * 2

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
