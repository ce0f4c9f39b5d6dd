"""Prior laws. Their log-densities leave out constants, so truncation needs no more than limits."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.errors import InputError, check_choice

POWERS = {"sd": 1.0, "variance": 2.0, "precision": -2.0}
"""The power of a standard deviation that each of these is."""


class Matrix(NamedTuple):
    """A positive definite matrix, as the laws of matrices take it."""

    value: Array
    inverse: Array
    logdet: Array


@dataclass(frozen=True, repr=False, eq=False)
class Prior:
    """A prior for some numbers, independently, or for a matrix.

    Args:
        on: What has this law: "sd", "variance", "precision" or "log". By default it is the
            parameter as named.
        lower: A limit to truncate that quantity at, and so is `upper`.
    """

    _: KW_ONLY
    on: str | None = None
    lower: float = -math.inf
    upper: float = math.inf

    _support: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    _signed: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        if self.on is not None:
            check_choice("on", self.on, [*POWERS, "log"])
        limits, name = (self.lower, self.upper), type(self).__name__
        if not all(isinstance(limit, Real) for limit in limits) or not self.lower < self.upper:
            raise InputError(f"{name} needs numbers with lower < upper; got {limits}.")
        for key, given in self._arguments.items():
            try:
                value = np.array(given, float)
            except (TypeError, ValueError):
                value = np.array(np.nan)
            if not np.isfinite(value).all() or not (key in self._signed or (value > 0).all()):
                needed = "finite" if key in self._signed else "positive and finite"
                raise InputError(f"The {key} of {name} must be {needed}; got {given!r}.")
            object.__setattr__(self, key, value if value.ndim else float(value))

    @property
    def _arguments(self) -> dict[str, Any]:
        own = [f.name for f in fields(self) if not f.kw_only and f.name != "log_density"]
        return {name: getattr(self, name) for name in own}

    def _law(self, lower: float, upper: float) -> tuple[Callable[..., Array], tuple[Any, ...]]:
        """`function(value, *numbers)` and the numbers, for a quantity between these limits."""
        return type(self)._kernel, tuple(self._arguments.values())  # type: ignore[attr-defined]

    def _shown(self) -> list[str]:
        def text(value: Any) -> str:
            return f"[{', '.join(map(text, value))}]" if np.ndim(value) else f"{value:.4g}"

        return [text(value) for value in self._arguments.values()]

    def __repr__(self) -> str:
        limits = {"lower": self.lower, "upper": self.upper}
        parts = self._shown() + [f'on="{self.on}"'] * (self.on is not None)
        parts += [f"{name}={limit:g}" for name, limit in limits.items() if math.isfinite(limit)]
        return f"{type(self).__name__}({', '.join(parts)})"


@dataclass(frozen=True, repr=False, eq=False)
class Flat(Prior):
    """A constant density: uniform between finite limits, and otherwise improper.

    Example:
        >>> fit = hj.fit("heart_wt ~ body_wt", hj.datasets.cats())
        >>> posterior = fit.posterior({"coef": hj.priors.Flat(), "sigma": hj.priors.Flat(on="log")})
        >>> print(posterior.summary().loc["sigma", "mean"].round(1))
        1.5
    """

    @staticmethod
    def _kernel(value: Array) -> Array:
        return jnp.zeros_like(value)


@dataclass(frozen=True, repr=False, eq=False)
class Normal(Prior):
    """The normal law. On a positive parameter it is truncated at zero.

    Example:
        >>> fit = hj.fit("heart_wt ~ body_wt", hj.datasets.cats())
        >>> posterior = fit.posterior({"coef.body_wt": hj.priors.Normal(3, 0.25)})
        >>> print(posterior.summary().loc["coef.body_wt", "mean"].round(1))
        3.5
    """

    mean: Any
    sd: Any

    _signed = ("mean",)

    @staticmethod
    def _kernel(value: Array, mean: Array, sd: Array) -> Array:
        return -(((value - mean) / sd) ** 2) / 2


@dataclass(frozen=True, repr=False, eq=False)
class HalfT(Prior):
    """The size of a t with `nu` degrees of freedom and this `scale`. With nu = 1, half-Cauchy.

    Example:
        >>> fit = hj.fit("heart_wt ~ body_wt", hj.datasets.cats())
        >>> posterior = fit.posterior({"sigma": hj.priors.HalfT(3, 2)})
        >>> print(posterior.summary().loc["sigma", "mean"].round(1))
        1.5
    """

    nu: Any
    scale: Any

    _support = (0.0, math.inf)

    @staticmethod
    def _kernel(value: Array, nu: Array, scale: Array) -> Array:
        return -(nu + 1) / 2 * jnp.log1p((value / scale) ** 2 / nu)


@dataclass(frozen=True, repr=False, eq=False)
class Gamma(Prior):
    """The gamma law, whose mean is `shape` / `rate`.

    Example:
        >>> fit = hj.fit("heart_wt ~ body_wt", hj.datasets.cats())
        >>> posterior = fit.posterior({"sigma": hj.priors.Gamma(50, 50, on="precision")})
        >>> print(posterior.summary().loc["sigma", "mean"].round(1))
        1.3
    """

    shape: Any
    rate: Any

    _support = (0.0, math.inf)

    @staticmethod
    def _kernel(value: Array, shape: Array, rate: Array) -> Array:
        return (shape - 1) * jnp.log(value) - rate * value


@dataclass(frozen=True, repr=False, eq=False)
class InverseGamma(Prior):
    """The law of one over a `Gamma(shape, scale)`.

    Example:
        >>> fit = hj.fit("heart_wt ~ body_wt", hj.datasets.cats())
        >>> posterior = fit.posterior({"sigma": hj.priors.InverseGamma(50, 50, on="variance")})
        >>> print(posterior.summary().loc["sigma", "mean"].round(1))
        1.3
    """

    shape: Any
    scale: Any

    _support = (0.0, math.inf)

    @staticmethod
    def _kernel(value: Array, shape: Array, scale: Array) -> Array:
        return -(shape + 1) * jnp.log(value) - scale / value


@dataclass(frozen=True, repr=False, eq=False)
class Beta(Prior):
    """The beta law, stretched over the parameter's range, or from `lower` to `upper`. Where
    neither gives an end, it is 0 or 1.

    Example:
        >>> fit = hj.fit("heart_wt ~ body_wt", hj.datasets.cats())
        >>> posterior = fit.posterior({"coef.body_wt": hj.priors.Beta(9, 9, lower=1, upper=5)})
        >>> print(posterior.summary().loc["coef.body_wt", "mean"].round(1))
        3.8
    """

    a: Any
    b: Any

    @staticmethod
    def _kernel(value: Array, a: Array, b: Array, lower: Array, upper: Array) -> Array:
        return (a - 1) * jnp.log(value - lower) + (b - 1) * jnp.log(upper - value)

    def _law(self, lower: float, upper: float) -> tuple[Callable[..., Array], tuple[Any, ...]]:
        return Beta._kernel, (self.a, self.b, lower, upper)


@dataclass(frozen=True, repr=False, eq=False)
class MatrixPrior(Prior):
    """A law of a whole covariance matrix, or with on="precision" of its inverse."""

    df: float
    scale: Any

    _signed = ("scale",)

    def __post_init__(self) -> None:
        super().__post_init__()
        name, scale = type(self).__name__, np.atleast_2d(self.scale)
        if self.on in ("sd", "log") or np.isfinite([self.lower, self.upper]).any():
            raise InputError(f'{name} is on a "variance" or a "precision", and takes no limits.')
        square = scale.ndim == 2 and scale.shape == scale.T.shape and np.allclose(scale, scale.T)
        if not square or np.linalg.eigvalsh(scale)[0] <= 0:
            raise InputError(f"The scale of {name} must be a symmetric positive definite matrix.")
        if np.ndim(self.df) or self.df <= len(scale) - 1:
            raise InputError(f"{name} is improper unless df is a number above {len(scale) - 1}.")
        object.__setattr__(self, "scale", scale)


class Wishart(MatrixPrior):
    """The Wishart law, whose mean is `df` times `scale`, as in SciPy. BUGS takes the inverse of
    that scale. The conjugate prior for random effects has on="precision".

    Example:
        >>> fit = hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())
        >>> prior = hj.priors.Wishart(10, [[0.0002, 0], [0, 0.003]], on="precision")
        >>> posterior = fit.posterior({"varcomp.subject": prior})
        >>> print(posterior.summary().loc["sd.subject.days", "mean"].round())
        6.0
    """

    @staticmethod
    def _kernel(matrix: Matrix, df: Array, rate: Array) -> Array:
        return ((df - len(rate) - 1) * matrix.logdet - jnp.sum(rate * matrix.value)) / 2

    def _law(self, lower: float, upper: float) -> tuple[Callable[..., Array], tuple[Any, ...]]:
        return Wishart._kernel, (self.df, np.linalg.inv(self.scale))


class InverseWishart(MatrixPrior):
    """The inverse Wishart law. For k rows its mean is `scale` / (`df` - k - 1), as in SciPy.

    Example:
        >>> fit = hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())
        >>> prior = hj.priors.InverseWishart(10, [[5000, 0], [0, 300]])
        >>> posterior = fit.posterior({"varcomp.subject": prior})
        >>> print(posterior.summary().loc["sd.subject.days", "mean"].round())
        6.0
    """

    @staticmethod
    def _kernel(matrix: Matrix, df: Array, scale: Array) -> Array:
        return -((df + len(scale) + 1) * matrix.logdet + jnp.sum(scale * matrix.inverse)) / 2


@dataclass(frozen=True, repr=False, eq=False)
class LKJ(Prior):
    """A density of det(R)^(eta - 1) for the correlations of a covariance matrix. Its standard
    deviations keep their own priors.

    Example:
        >>> fit = hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())
        >>> posterior = fit.posterior({"cor": hj.priors.LKJ(50)})
        >>> posterior.summary("cor")["sd"].round(1).tolist()
        [0.1]
    """

    eta: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.eta) or self.on or np.isfinite([self.lower, self.upper]).any():
            raise InputError("LKJ takes one number, and no other arguments.")

    @staticmethod
    def _kernel(matrix: Matrix, eta: Array) -> Array:
        return (eta - 1) * matrix.logdet


@dataclass(frozen=True, repr=False, eq=False)
class Function(Prior):
    """Any `log_density(value)` written in JAX, up to a constant. It gets everything that the name
    covers, and its results are added up. A bare function is short for this.

    Example:
        >>> fit = hj.fit("heart_wt ~ body_wt", hj.datasets.cats())
        >>> posterior = fit.posterior({"coef.body_wt": hj.priors.Function(lambda b: -8 * abs(b))})
        >>> print(posterior.summary().loc["coef.body_wt", "mean"].round(1))
        3.5
    """

    log_density: Callable[[Any], Any]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.log_density):
            raise InputError(f"log_density must be a function; got {self.log_density!r}.")

    def _law(self, lower: float, upper: float) -> tuple[Callable[..., Array], tuple[Any, ...]]:
        # Compiled code is cached by this new function, so it sees what the user's closes over now.
        def kernel(value: Any) -> Array:
            value = value.value if isinstance(value, Matrix) else value
            return jnp.asarray(self.log_density(value))

        return kernel, ()

    def _shown(self) -> list[str]:
        return [getattr(self.log_density, "__name__", "function")]
