"""Residuals whose correlation is a user's own function of two positions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.covariance.correlation import Correlation, Labels, Params, Series
from hetjax.engine.parameters.constraints import Constraint
from hetjax.engine.runtime.user_functions import call_user
from hetjax.errors import InputError, listing

_CHECKED = 400


@dataclass(frozen=True)
class Kernel(Correlation):
    """Your own correlation function. It is compiled once for each function and size of data.

    Args:
        function: `function(a, b, **parameters)`, written in JAX, for one pair of positions:
            numbers, or vectors if `at` is a list. It must be symmetric and positive definite. Where
            it is not one at a = b, it multiplies the variance too.
        init: A starting value for each parameter. They become entries of `params`.
        constraints: `hj.positive` or `hj.interval(lo, hi)` for any of them.
        at: The column of positions, or a list of coordinates.
        by: The column that labels the series, or several.
        group: A column whose levels each have their own parameters.

    Example:
        >>> cauchy = hj.Kernel(
        ...     lambda a, b, length: 1 / (1 + ((a - b) / length) ** 2),
        ...     init={"length": 1.0},
        ...     constraints={"length": hj.positive},
        ...     at="days",
        ...     by="subject",
        ... )
        >>> fit = hj.fit("reaction ~ days", hj.datasets.sleepstudy(), correlation=cauchy)
        >>> print(fit.params["length"].round(1))
        1.4
    """

    function: Callable[..., Any]
    init: Mapping[str, Any] = field(default_factory=dict, compare=False)
    constraints: Mapping[str, Constraint] | None = field(default=None, compare=False)
    _: KW_ONLY
    at: str | Sequence[str]
    by: Labels = None
    group: str | None = None
    _steady: bool = field(default=False, repr=False)
    """Whether the variance is free of the parameters, and so needs no derivatives."""

    name = "Your kernel"
    if_singular = "It must be positive definite for all values that its constraints allow."

    def __post_init__(self) -> None:
        given = {} if self.constraints is None else self.constraints
        if not (
            callable(self.function)
            and isinstance(self.init, Mapping)
            and isinstance(given, Mapping)
        ):
            raise InputError("hj.Kernel takes a function, and dicts for init and constraints.")
        if odd := [
            k for k, c in given.items() if k not in self.init or not isinstance(c, Constraint)
        ]:
            raise InputError(f"{listing(odd)} must be in init, with a constraint like hj.positive.")
        object.__setattr__(self, "at", tuple(self.at) if isinstance(self.at, list) else self.at)
        super().__post_init__()

    @property
    def axes(self) -> tuple[tuple[str, str], ...]:
        names = self.at if isinstance(self.at, tuple) else (self.at,)
        return tuple((name, "number") for name in names)

    def parameters(self, series: Series) -> dict[str, tuple[Any, Constraint]]:
        given = self.constraints or {}
        return {k: (np.asarray(v, float), given.get(k, Constraint())) for k, v in self.init.items()}

    def _values(self, params: Params, a: Any, b: Any) -> Array:
        several, listed = len(self.axes) > 1, isinstance(self.at, tuple)

        def one(a: Array, b: Array) -> Array:
            pair = (a, b) if several or not listed else (a[None], b[None])
            value = jnp.asarray(call_user("kernel", self.function, *pair, **params), float)
            if value.size != 1:
                raise InputError(f"A kernel must give one number for a pair; got {value.shape}.")
            return value.reshape(())

        return jnp.asarray(jnp.vectorize(one, signature="(d),(d)->()" if several else None)(a, b))

    def own(self, params: Params, a: Any) -> Any:
        return self._values(lax.stop_gradient(params) if self._steady else params, a, a)

    def between(self, params: Params, a: Any, b: Any) -> Any:
        """A distance has no derivative at zero, so a steady kernel is not differentiated there."""
        if not self._steady:
            return self._values(params, a, b)
        same = (a == b).all(axis=-1, keepdims=True) if len(self.axes) > 1 else a == b
        apart = self._values(params, a, jnp.where(same, a + 1, b))
        return jnp.where(same.reshape(apart.shape), self.own(params, a), apart)

    def without_columns(self, series: Series | None = None) -> Self:
        """Given the `series`, it also checks the kernel at its starting values."""
        at: Any = ("",) * len(self.at) if isinstance(self.at, tuple) else ""
        bare = replace(super().without_columns(), at=at)
        if series is None:
            return bare
        time, given = (
            series.time[series.codes == series.lengths.argmax()][:_CHECKED],
            self.parameters(series),
        )
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            start = {name: value for name, (value, _) in given.items()}
            near = {name: c.forward(c.inverse(value) + 0.1) for name, (value, c) in given.items()}
            matrix, variances = (
                np.asarray(self.block(start, time)),
                np.asarray(self.own(near, time)),
            )
        if not (np.isfinite(matrix).all() and np.allclose(matrix, matrix.T)):
            raise InputError("At `init`, the kernel is not finite, or is not symmetric in a and b.")
        if (least := np.linalg.eigvalsh(matrix)[0]) <= 0:
            raise InputError(
                f"At `init`, the kernel is not positive definite over {listing(dict(self.axes))}: "
                f"it has the eigenvalue {least:.2g}. Check its form, or start it at a shorter "
                "range."
            )
        return replace(bare, _steady=np.array_equal(matrix.diagonal(), variances))
