"""A nonlinear regression or mixed model: the family's first parameter is a `Curve`.

    mean_i = f(phi_i, columns_i),    phi_ik = x_ik' beta_k + z_ik' b

The search starts from least squares without the effects, from the user's guess.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.capabilities import Advice
from hetjax.engine.linalg.symmetric import free_inverse
from hetjax.engine.objective import Expansion, Starts
from hetjax.engine.runtime.control_flow import while_any
from hetjax.engine.status import Status, is_converged
from hetjax.errors import listing
from hetjax.families.normal import NORMAL
from hetjax.interfaces.rows import rows_used
from hetjax.models.composed.grouped import Grouped

_MOST_STEPS, _GAIN = 200, 1e-7


def _least_squares(residuals: Callable[[Array], Array], start: Array, free: Array) -> Array:
    """Levenberg and Marquardt's method, in the coordinates that are `free`."""

    def advance(count: Array, state: Any) -> Any:
        x, damping, done = state
        slopes, r = jax.jacfwd(lambda x: (residuals(x),) * 2, has_aux=True)(x)
        gram = slopes.T @ slopes
        moving = free & (jnp.diagonal(gram) > 0)
        step = free_inverse(gram * (1 + damping * np.eye(len(x))), moving) @ (r @ slopes)
        gain = r @ r - jnp.sum(residuals(x - step) ** 2)
        better = (gain > 0) & ~done
        done |= (abs(gain) <= _GAIN * (r @ r)) & (damping < 1) | (damping > 1e12)
        return jnp.where(better, x - step, x), damping * jnp.where(better, 0.2, 8.0), done

    first = start, jnp.asarray(1e-2), jnp.asarray(False)
    return while_any(lambda count, state: ~state[2] & (count < _MOST_STEPS), advance, first)[0]


class Nonlinear(Grouped, Advice):
    """The log-likelihood of the model above.

    Attributes:
        guess: Flat natural values, of which those of the curve start its least squares.
        guessed: Whether the user gave a guess for each of the curve's parameters.
    """

    guess: Any
    guessed: Any

    @property
    def _curve(self) -> Any:
        return self.rows.curve

    @property
    def _size(self) -> int:
        """How many coefficients the curve has. They come first."""
        return self.space.leaf(self._curve.parameters[-1])[1].stop

    @property
    def independent(self) -> bool:
        return not self.effects.groupings and self.rows.whitening is None

    def given(self, x: Array, work: Any, effects: list[Array]) -> Array:
        if self.independent:
            return self.rows.terms(self.space, x, work, effects)
        return super().given(x, work, effects)

    def _etas(self, x: Array, work: Any) -> list[Array]:
        """The family's predictors, with the effects at zero."""
        return self.rows.etas(self.rows.predictors(self.space, x, work, []), work)

    # Expected information and degrees of freedom, for independent rows

    @property
    def informations(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("expected",) * (self.expected_route is not None) + ("observed", "sandwich")

    @property
    def expected_route(self) -> str | None:
        return "quadrature" if self.independent and self.rows.row.density.nodes else None

    def expand(self, x: Array, work: Any, kinds: tuple[str, ...]) -> Expansion:
        """Expected information is that of the likelihood itself, under REML too."""
        result = super().expand(x, work, tuple(kind for kind in kinds if kind != "expected"))
        if "expected" in kinds:
            slopes, etas = jax.jacfwd(lambda x: (self._etas(x, work),) * 2, has_aux=True)(x)
            pairs = self.rows.row.row_information(etas, work["row"])
            half = sum(
                (slopes[j].T * (each / (1 + (j == k)))[None]) @ slopes[k]
                for (j, k), each in pairs.items()
            )
            result.information["expected"] = half + jnp.transpose(half)
        return result

    def degrees_of_freedom(self, data: Any) -> np.ndarray:
        """The residual ones, for the curve of a normal regression with one variance, by REML."""
        df = super().degrees_of_freedom(data)
        normal = self.rows.row.density is NORMAL and self.independent and self.marked
        if normal and (~self.space.held[self._size :]).sum() == 1:
            df[: self._size] = len(data["X"]) - len(self.marked)
        return df

    # Guidance for the search

    def reach(self, work: Any) -> Array:
        reach = jnp.asarray(super().reach(work))
        for predictor in self.rows.linear:
            if predictor.design is not None and predictor.link.unit_free:
                sizes = jnp.max(abs(work[predictor.design]), axis=0)
                reach = reach.at[self.space.leaf(predictor.key)[1]].set(4 / sizes)
        return reach

    def _residuals(self, predictors: list[Array], work: Any) -> Array:
        """Weighted residuals, on the link's scale if the family knows what fits one row."""
        row, density = work["row"], self.rows.row.density
        count = len(self._curve.parameters)
        mean = self._curve(predictors[:count], work)
        link = self.rows.on_link(mean)
        if density.fitting is None:
            residuals = row["y"] - mean + 0 * link
        else:
            residuals = density.fitting(row["y"], row, 0.5) - link
            residuals = jnp.where((mean == 0) | (link > 30), 0.0, residuals)
        return jnp.where(row["used"], residuals * jnp.exp(row.get("log_weight", 0.0) / 2), 0.0)

    def _curve_start(self, work: Any) -> Array:
        """All coordinates, with the curve's at their least squares estimates."""
        space, size, given = self.space, self._size, jnp.asarray(self.space.start)
        guess = [
            c.coordinates(self.guess[part]) for c, part, _ in space.leaves()[: len(self.guessed)]
        ]
        free = jnp.isnan(given[:size])

        def whole(own: Array) -> Array:
            return jnp.pad(own, (0, space.size - size))

        def residuals(own: Array) -> Array:
            return self._residuals(self.rows.predictors(space, whole(own), work, []), work)

        return whole(
            _least_squares(residuals, jnp.where(free, jnp.hstack(guess), given[:size]), free)
        )

    def starts(self, work: Any) -> Starts:
        space, rows, density = self.space, self.rows, self.rows.row.density
        x, count, used = self._curve_start(work), len(self.guessed), work["row"]["used"].sum()
        linear = rows.predictors(space, x, work, [])
        residuals, push = jax.linearize(lambda each: self._residuals(each, work), linear)
        # The residuals and the effects in the curve each start with half of the variance.
        variance = residuals @ residuals / used / (1 + bool(self.effects.groupings))
        for name, targets, (g, part) in zip(
            rows.factors, rows.targets, self.effects.covariances(space), strict=True
        ):
            design, sizes = work[f"Z_{name}"] @ g.basis, []
            for column, target in enumerate(targets):
                step = [design[:, column] * (j == target) for j in range(len(linear))]
                size = jnp.sum(push(step) ** 2) / used * len(targets) * len(rows.factors)
                sizes.append(jnp.where(size > 0, variance / size, 0.1))
            x = x.at[part].set(g.near(jnp.diag(jnp.sqrt(jnp.stack(sizes)))))
        if rows.whitening is not None:
            part = space.branch(rows.whitening.names[0])[1]
            own = rows.whitening.start(space, residuals[rows.order])
            x = x.at[part.start : part.start + len(own)].set(own)
        mirror = np.ones(space.size)
        for parameter, predictor in zip(density.parameters[1:], rows.linear[count:], strict=True):
            constraint, part = space.leaf(predictor.key)
            value: Any = parameter.start
            mirror[part] = 1 - 2 * parameter.mirrored
            if value is None and parameter.name == "sigma":
                value = jnp.sqrt(variance)
            if value is not None and predictor.design is None:
                x = x.at[part].set(constraint.coordinates(jnp.asarray(value, float)))
            elif value is not None:
                eta = predictor.link.forward(parameter.argument(jnp.asarray(value, float)))
                x = x.at[part].set(eta * jnp.mean(work[predictor.design], axis=0))
        total = 1 + int((mirror < 0).any())
        return Starts(lambda number: jnp.where(number == 0, x, x * mirror), total, total)

    def _undefined(self, x: np.ndarray, data: Any) -> int:
        """How many rows have a mean that is out of the family's range, or has no finite slope."""
        with jax.enable_x64(True):
            work = self.prepare(data)
            own = self.rows.predictors(self.space, jnp.asarray(x), work, [])[: len(self.guessed)]
            mean, pull = jax.vjp(lambda own: self._curve(own, work), own)
            total = self.rows.on_link(mean) + sum(pull(jnp.ones_like(mean))[0])
            return int(np.sum(rows_used(data) & ~np.isfinite(total)))

    def trouble(self, optimum: Any, params: Any, data: Any) -> str | None:
        if is_converged(optimum.status):
            return None
        lacking = np.array(self._curve.parameters)[~self.guessed]
        advice = f" It has none for {listing(lacking)}, so took 1." * bool(len(lacking))
        if optimum.status == Status.NOT_FINITE:
            count = self._undefined(np.nan_to_num(optimum.x), data)
            return (
                f"At the start, the mean or its slope is not finite, or is outside the family's "
                f"range, in {count:,} rows. Give other `start` values.{advice} Where a dose is "
                "zero, write (dose / c)^h in place of exp(h * (log(dose) - log(c)))."
            ) * bool(count) or None
        if optimum.status == Status.FLAT:
            return None
        return (
            "The search found no maximum. A nonlinear model needs `start` values that put the "
            f"curve near the data.{advice} It also helps to write a positive parameter as exp(...)."
        )
