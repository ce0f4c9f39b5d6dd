"""Maps between a parameter's natural values and the coordinates that a solver moves.

Each map takes a flat vector to one of the same length, and can be arranged so that any entries
held fixed depend on their own coordinates alone. Holding a parameter is then only a mask.
"""

import functools
import math
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.runtime.control_flow import namespace
from hetjax.engine.runtime.padding import pad_zeros
from hetjax.engine.runtime.pytree import Pytree, static
from hetjax.errors import InputError


@functools.cache
def triangle(order: int) -> np.ndarray:
    """For each element of a symmetric matrix, its place in the lower triangle taken by rows."""
    rows, columns = np.indices((order, order))
    high, low = np.maximum(rows, columns), np.minimum(rows, columns)
    return high * (high + 1) // 2 + low


class Constraint(Pytree):
    """No constraint, and the base of the others.

    `forward` and `inverse` take NumPy arrays, and are traced too where they act on each value
    alone. On the host, NaN stands for a value not given.
    """

    lower: ClassVar[float] = -math.inf
    """The lowest coordinate, which a solver may reach."""

    upper: ClassVar[float] = math.inf
    """The highest, which only a profile heeds."""

    reach: ClassVar[float] = math.inf
    """The most that one step may move a coordinate."""

    open_ended: ClassVar[bool] = False
    """Whether an infinite coordinate is an edge of the parameter's range."""

    requirement: ClassVar[str] = "finite"
    """What a value must be, for messages."""

    def entries(self, shape: tuple[int, ...]) -> np.ndarray:
        """For each element of a parameter of this shape, its place in the flat vector; -1 for
        one that is always zero."""
        return np.arange(math.prod(shape)).reshape(shape)

    def forward(self, x: Array) -> Array:
        """Natural values from coordinates."""
        return x

    def inverse(self, values: Any) -> Any:
        """Coordinates from natural values; not finite where a value is out of range."""
        return values

    def natural(self, x: float) -> float:
        """`forward` on the host, for a constraint that acts on each value alone."""
        with np.errstate(all="ignore"):
            return float(self.forward(np.float64(x)))  # type: ignore[arg-type]

    def coordinates(self, values: Array) -> Array:
        """`inverse` for traced values, where a model's objective needs it."""
        return self.inverse(values)

    def start_at(self, values: Array) -> Array | None:
        """`coordinates` that a search can leave; None if only the host can find them."""
        return self.coordinates(values)

    def implied(self, values: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`values` and `held`, with any other entries that the held ones leave no choice in."""
        return values, held

    def arranged(self, values: np.ndarray, held: np.ndarray) -> "Constraint":
        """This constraint in coordinates that isolate the entries `held`, and those not NaN."""
        return self

    def reported(self, free: Any, held: Any) -> Any:
        """Which values have a standard error, given which coordinates are `free` to vary."""
        return free

    def feasible(self, values: np.ndarray, held: np.ndarray) -> np.ndarray:
        """`values`, with entries not `held` moved if the held ones leave them no room."""
        return values

    def marginal(self, position: int) -> "Constraint":
        """The constraint on one flat value taken alone."""
        return self

    def spread(self, value: Any, change: Any) -> Any:
        """`value` moved by about `change` on a scale where it cannot leave its range."""
        return value + change


class Positive(Constraint):
    """Values above zero, moved on the log scale.

    Example:
        >>> import jax.scipy.stats as stats
        >>> model = hj.Model(
        ...     lambda p, y: stats.poisson.logpmf(y, p["mu"]), {"mu": 1.0}, {"mu": hj.positive}
        ... )
        >>> model.fit([0, 1, 0]).confint().iloc[0].round(2).tolist()
        [0.05, 2.37]
    """

    reach = 3.0
    open_ended = True
    requirement = "positive and finite"

    def forward(self, x: Array) -> Array:
        return namespace(x).exp(x)

    def inverse(self, values: Any) -> Any:
        return namespace(values).log(values)

    def spread(self, value: Any, change: Any) -> Any:
        xp = namespace(value, change)
        return value * xp.exp(xp.clip(xp.divide(change, value), -700, 700))


AT_ZERO = -800.0
"""The coordinate of a `Positive` value that is held at zero, to which its exponential rounds."""


class Reciprocal(Positive):
    """Values above zero, infinity included, moved as their reciprocals."""

    lower = 0.0
    reach = 0.25
    open_ended = False
    requirement = "positive"

    def forward(self, x: Array) -> Array:
        xp = namespace(x)
        return xp.where(x > 0, 1 / xp.where(x > 0, x, 1.0), np.inf)

    def inverse(self, values: Any) -> Any:
        return namespace(values).where(values > 0, 1 / values, np.nan)


class Dispersion(Reciprocal):
    """The same, where the reciprocal is a variance that may well be large."""

    reach = 4.0


class NonNegative(Positive):
    """Values from zero up, moved as they are, so that zero is a bound that a solver may reach."""

    lower = 0.0
    reach = 8.0
    open_ended = False
    requirement = "at least zero"

    def forward(self, x: Array) -> Array:
        return x

    def inverse(self, values: Any) -> Any:
        return namespace(values).where(values >= 0, values, np.nan)


class Interval(Constraint):
    """Values strictly between two limits, moved on the logit scale."""

    low: float = static()
    high: float = static()

    reach = 3.0
    open_ended = True

    @property
    def requirement(self) -> str:  # type: ignore[override]
        return f"strictly between {self.low:g} and {self.high:g}"

    def forward(self, x: Array) -> Array:
        xp = namespace(x)
        if math.isinf(self.high):
            return self.low + xp.exp(x)
        if math.isinf(self.low):
            return self.high - xp.exp(-x)
        share = 1 / (1 + np.exp(-x)) if xp is np else jax.nn.sigmoid(x)
        return self.low + (self.high - self.low) * share

    def inverse(self, values: Any) -> Any:
        xp = namespace(values)
        above = 0.0 if math.isinf(self.low) else xp.log(values - self.low)
        below = 0.0 if math.isinf(self.high) else xp.log(self.high - values)
        return xp.asarray(above - below)

    def spread(self, value: Any, change: Any) -> Any:
        slope = 1 / (value - self.low) + 1 / (self.high - value)
        return self.forward(self.inverse(value) + change * slope)


class Odds(Interval):
    """A probability, moved as its odds, so that zero is a bound that a solver may reach."""

    low: float = static(default=0.0)
    high: float = static(default=1.0)

    lower = 0.0
    reach = 4.0
    open_ended = False

    @property
    def requirement(self) -> str:  # type: ignore[override]
        return "at least 0 and below 1"

    def forward(self, x: Array) -> Array:
        return x / (1 + x)

    def inverse(self, values: Any) -> Any:
        return namespace(values).where((values >= 0) & (values < 1), values / (1 - values), np.nan)

    def spread(self, value: Any, change: Any) -> Any:
        return Interval(0.0, 1.0).spread(value, change)


class Whitened(Constraint):
    """Regression coefficients, moved in a basis where the design's columns are orthonormal.

    Attributes:
        root: Any R such that R'R is the design's cross-product over its row count.
        basis: The coefficients are `basis @ x`.
        cobasis: The coordinates are `cobasis @ coefficients`.
        estimable: False for an aliased column, whose coefficient is NaN and has no effect.
        held: The coefficients held so far. They stay last if more are held.
    """

    root: np.ndarray
    basis: np.ndarray
    cobasis: np.ndarray
    estimable: np.ndarray
    held: np.ndarray

    @classmethod
    def of(cls, root: np.ndarray, estimable: np.ndarray) -> "Whitened":
        """The constraint for a design with this `root`."""
        none = np.zeros_like(estimable)
        if estimable.all() and (np.diagonal(root) > 0).all() and not np.tril(root, -1).any():
            return cls(root, np.linalg.inv(root), root, estimable, none)
        return cls(root, root, root, estimable, none)._ordered(np.arange(len(none)), none)

    def forward(self, x: Array) -> Array:
        return namespace(x).where(self.estimable, (self.basis * x[None, :]).sum(axis=1), np.nan)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        given = ~np.isnan(values)
        x = self.cobasis @ np.where(given & self.estimable, values, 0.0)
        return np.where(given, x, np.nan)

    def coordinates(self, values: Array) -> Array:
        return self.cobasis @ jnp.where(self.estimable, values, 0.0)

    def log_volume(self, included: Any) -> Array:
        """The log-determinant of the map to coordinates, for the `included` coefficients. Any
        others must have been held."""
        return jnp.sum(jnp.log(jnp.where(included, jnp.diagonal(self.cobasis), 1.0)))

    def marginal(self, position: int) -> Constraint:
        return Constraint()

    def widened(self, width: int) -> "Whitened":
        """This constraint with aliased columns added."""
        squares = (pad_zeros(a, (width, width)) for a in (self.root, self.basis, self.cobasis))
        flags = (pad_zeros(a, (width,)) for a in (self.estimable, self.held))
        return Whitened(*squares, *flags)

    def arranged(self, values: np.ndarray, held: np.ndarray) -> "Whitened":
        given = ~np.isnan(values)
        # The basis is triangular, so columns placed last depend on no earlier coordinate.
        rank = given.astype(int) + held + (held & self.held)
        return self._ordered(np.argsort(rank, kind="stable"), held)

    def _ordered(self, order: np.ndarray, held: np.ndarray) -> "Whitened":
        order = order[self.estimable[order]]
        upper = np.linalg.qr(self.root[:, order], mode="r")
        upper *= np.sign(np.diagonal(upper))[:, None]
        basis, cobasis = np.zeros((2, len(held), len(held)))
        basis[order[:, None], order] = np.triu(np.linalg.inv(upper))
        cobasis[order[:, None], order] = upper
        return replace(self, basis=basis, cobasis=cobasis, held=held)


positive = Positive()
"""Constrains every element of a parameter to be above zero."""


def interval(lo: float, hi: float) -> Constraint:
    """Constrain every element of a parameter to lie strictly between `lo` and `hi`.

    One of the limits may be infinite.

    Example:
        >>> import jax.scipy.stats as stats
        >>> model = hj.Model(
        ...     lambda p, y: stats.bernoulli.logpmf(y, p["p"]), {"p": 0.5}, {"p": hj.interval(0, 1)}
        ... )
        >>> model.fit([1, 1, 1, 0]).confint().iloc[0].round(2).tolist()
        [0.24, 0.97]
    """
    if lo is None or hi is None:
        raise InputError("Write a limit that is absent as inf, as in hj.interval(1, np.inf).")
    if not lo < hi or (math.isinf(lo) and math.isinf(hi)):
        raise InputError(f"An interval needs lo < hi, one of them finite; got ({lo}, {hi}).")
    return Interval(float(lo), float(hi))
