"""Autoregressive moving average residuals, at whole-numbered times.

    e_t = ar_1 e_(t-1) + ... + ar_p e_(t-p) + w_t + ma_1 w_(t-1) + ... + ma_q w_(t-q)

With r = max(p, q), the correlation at a lag k of one or more is the first entry of T^(k-1) g, where
g holds the first r of them and T moves such a run on by one.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.covariance.correlation import Correlation, Labels, Params, Series
from hetjax.engine.covariance.state_space import StateSpace
from hetjax.engine.linalg.symmetric import free_inverse, inverse_and_logdet
from hetjax.engine.parameters.constraints import Constraint, Interval
from hetjax.engine.parameters.space import Space
from hetjax.errors import InputError, check_whole

_BITS = 26


def _is_stable(coefficients: Array) -> Array:
    """Whether 1 - c_1 z - c_2 z^2 - ... has no root inside the unit circle, by Levinson's recursion
    run backwards."""
    stable, rest = jnp.asarray(True), lax.stop_gradient(coefficients)
    for _ in coefficients:
        stable &= abs(rest[-1]) < 1
        rest = (rest[:-1] + rest[-1] * rest[:-1][::-1]) / (1 - rest[-1] ** 2)
    return stable


def _lagged(series: Array, count: int) -> Array:
    return jnp.stack([jnp.pad(series, (lag, 0))[: len(series)] for lag in range(1, count + 1)])


def _regressed(target: Array, design: Array) -> Array:
    gram = design @ design.T
    return free_inverse(gram * (1 + 1e-8 * np.eye(len(gram))), gram.diagonal() > 0) @ (
        design @ target
    )


@dataclass(frozen=True)
class ARMA(Correlation):
    """Stationary, invertible ARMA(p, q) residuals, with the signs of R's `arima`. sigma is their
    own standard deviation, not the innovations'. A series costs time in proportion to its span.

    Args:
        p: The number of autoregressive coefficients, `params["ar"]`.
        q: The number of moving average coefficients, `params["ma"]`.
        time: A column of whole numbers, which may have gaps; or of dates, which count in days; or
            of periods; or a factor, whose levels are one step apart.
        by: The column that labels the series, or several. By default all rows form one series.
        group: A column whose levels each have their own coefficients.

    Example:
        >>> data, within = hj.datasets.sleepstudy(), hj.ARMA(1, 1, time="days", by="subject")
        >>> hj.fit("reaction ~ days", data, correlation=within).params["ar"].round(2).tolist()
        [0.88]
    """

    p: int
    q: int
    time: str
    by: Labels = None
    _: KW_ONLY
    group: str | None = None

    def __post_init__(self) -> None:
        if not check_whole("p", self.p, 0, 24) + check_whole("q", self.q, 0, 24):
            raise InputError("hj.ARMA needs p or q above zero.")
        super().__post_init__()

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"ARMA({self.p}, {self.q})"

    @property
    def _orders(self) -> dict[str, int]:
        return {name: order for name, order in (("ar", self.p), ("ma", self.q)) if order}

    @property
    def independent(self) -> Mapping[str, float]:  # type: ignore[override]
        return dict.fromkeys(self._orders, 0.0)

    @property
    def axes(self) -> tuple[tuple[str, str], ...]:
        return ((self.time, "whole"),)

    def without_columns(self, series: Series | None = None) -> Self:
        return replace(super().without_columns(), time="")

    def parameters(self, series: Series) -> dict[str, tuple[Any, Constraint]]:
        """Where several coefficients leave their joint range, the correlations are NaN."""
        return {
            name: (np.zeros(order), Interval(-1.0, 1.0) if order == 1 else Constraint())
            for name, order in self._orders.items()
        }

    def labels(self, series: Series) -> dict[str, list[str]]:
        return {k: [f"lag{j + 1}" for j in range(order)] for k, order in self._orders.items()}

    def generators(self, params: Params) -> tuple[Array, Array]:
        """T and g."""
        size = max(self.p, self.q)
        ar, ma = (jnp.asarray(params.get(name, np.zeros(0))) for name in ("ar", "ma"))
        valid = _is_stable(ar) & _is_stable(-ma * (1 - 1e-6) ** np.arange(1, self.q + 1))
        ar, ma = jnp.pad(ar, (0, size - self.p)), jnp.pad(jnp.append(1.0, ma), (0, size - self.q))
        weights = [ma[0]]  # those of the process as a moving average without end
        for j in range(1, size + 1):
            weights.append(ma[j] + jnp.sum(ar[:j] * jnp.stack(weights[::-1])))
        lag, other = np.indices((size + 1, size + 1))
        later = jnp.where(lag + other <= size, ma[np.minimum(lag + other, size)], 0.0)
        # The Yule-Walker equations, in the covariances up to that lag.
        reads = abs(lag[..., None] - np.arange(1, size + 1)) == other[..., None]
        system = np.eye(size + 1) - jnp.sum(reads * ar[None, None], axis=2)
        inverse, right = (
            inverse_and_logdet(system.T @ system)[0] @ system.T,
            later @ jnp.stack(weights),
        )
        covariances = inverse @ right
        covariances += inverse @ (right - system @ covariances)
        move = jnp.vstack([np.eye(size, k=1)[:-1], ar[None, ::-1]])
        return move, jnp.where(valid, covariances[1:] / covariances[0], jnp.nan)

    def between(self, params: Params, a: Any, b: Any) -> Any:
        lags, (move, first) = jnp.rint(abs(a - b)).astype(int), self.generators(params)
        if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):  # few of them differ
            return self._at_lags(move, first, jnp.arange(lags.max(initial=0) + 1))[lags]
        return self._at_lags(move, first, lags)

    @staticmethod
    @jax.jit
    def _at_lags(move: Array, first: Array, lags: Array) -> Array:
        def double(state: Any, bit: Any) -> tuple[Any, None]:
            power, runs = state
            taken = (((lags - 1) >> bit) & 1)[..., None] > 0
            return (power @ power, jnp.where(taken, runs @ power.T, runs)), None

        runs = jnp.broadcast_to(first, (*lags.shape, len(first)))
        return jnp.where(
            lags > 0, lax.scan(double, (move, runs), np.arange(_BITS))[0][1][..., 0], 1
        )

    def whitening(self, series: Series, rows: int) -> StateSpace:
        return ArmaFilter.of(self.without_columns(), tuple(self._orders), series, rows)


class ArmaFilter(StateSpace):
    """The whitening of `ARMA` residuals, and where a search for their coefficients starts."""

    def _coordinates(self, space: Space, params: Params) -> Array:
        shaped = {k: jnp.broadcast_to(params[k], space.branch(k)[0].shapes[0]) for k in self.names}
        return jnp.hstack([space.leaf(k)[0].coordinates(own.ravel()) for k, own in shaped.items()])

    def start(self, space: Space, residual: Array) -> Array:
        """By regression on earlier residuals and on the errors of a long autoregression, with the
        roots then drawn in until they are well inside their range."""
        model: Any = self.correlation
        series = jnp.where(self.filled, residual[self.rows], 0.0)
        design = _lagged(series, model.p) if model.p else jnp.zeros((0, len(series)))
        if model.q:
            long = _lagged(series, model.p + model.q + 8)
            errors = self.filled * (series - _regressed(series, long) @ long)
            design = jnp.vstack([design, _lagged(errors, model.q)])
        ar, ma = jnp.split(jnp.nan_to_num(_regressed(series, design)), [model.p])

        def drawn_in(own: Array) -> Array:
            powers = np.arange(1, len(own) + 1)
            tries = own[None] * np.array([1.0, 0.95, 0.8, 0.5, 0.0])[:, None] ** powers
            return (
                tries[jnp.argmax(jax.vmap(_is_stable)(tries / 0.99**powers))] if len(own) else own
            )

        return self._coordinates(space, {"ar": drawn_in(ar), "ma": -drawn_in(-ma)})

    @property
    def has_other_starts(self) -> bool:
        return len(self.names) == 2

    def other_starts(self, space: Space) -> list[Array]:
        """Near the two ends of the ridge along which an autoregressive root cancels another."""
        model: Any = self.correlation
        ar, ma = np.eye(model.p)[0], np.eye(model.q)[0]
        return [
            self._coordinates(space, {"ar": s * 0.9 * ar, "ma": -s * 0.7 * ma}) for s in (1, -1)
        ]
