"""A nonlinear regression or mixed model: the family's first parameter is a `Curve`.

    mean_i = f(phi_i, columns_i),    phi_ik = x_ik' beta_k + z_ik' b

A linear mean is the same objective, where its scale follows the mean or its effects have a sparse
precision. The search starts from least squares without the effects, from the user's guess.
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
from hetjax.engine.parameters import penalties
from hetjax.engine.runtime.compiled import call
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
    def _size(self) -> int:
        """How many coefficients the mean has. They come first."""
        return self.space.leaf(self.rows.linear[self.rows.in_mean - 1].key)[1].stop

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
        plain = self.independent and not penalties.has_smooths(self.space)
        return "quadrature" if plain and self.rows.row.density.nodes else None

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
        for predictor in self.rows.every:
            if predictor.design is not None and predictor.link.unit_free:
                sizes = jnp.max(abs(work[predictor.design]), axis=0)
                reach = reach.at[self.space.leaf(predictor.key)[1]].min(4 / sizes)
        return reach

    def _residuals(self, predictors: list[Array], work: Any) -> Array:
        """Weighted residuals, on the link's scale if the family knows what fits one row."""
        row, density = work["row"], self.rows.row.density
        mean, link = self.rows.mean(predictors, work)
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
        if penalties.has_smooths(space):  # they start straight
            given = jnp.where(penalties.penalised(space), jnp.nan_to_num(given), given)
        free = jnp.isnan(given[:size])

        def whole(own: Array) -> Array:
            return jnp.pad(own, (0, space.size - size))

        def residuals(own: Array) -> Array:
            return self._residuals(self.rows.predictors(space, whole(own), work, []), work)

        first, leaves = jnp.where(free, jnp.hstack(guess), given[:size]), space.leaves()
        widths = [part.stop - part.start for _, part, _ in leaves[: len(self.guessed)]]
        each = np.repeat(np.eye(len(widths), dtype=bool), widths, axis=1)
        lacking = jnp.any(each & ~jnp.asarray(self.guessed)[:, None], axis=0)
        ahead = jnp.vstack([jnp.zeros(size, bool), lacking, each & lacking]) & free

        # A step from a poor guess can cross a pole. So where a guess is lacking, further searches
        # first move only what lacks one, together and one by one, and the best is kept.
        def search(count: Array, state: Any) -> Any:
            now, best, least = state
            early = count % 2 == 1
            moving = jnp.where(early, ahead[(count + 1) // 2], free)
            now = _least_squares(residuals, jnp.where(early, first, now), moving)
            better = ((loss := jnp.sum(residuals(now) ** 2)) < least) | (count == 0)
            least = jnp.where(better, jnp.nan_to_num(loss, nan=jnp.inf), least)
            return now, jnp.where(better, now, best), least

        total = jnp.where(jnp.any(ahead), 2 * len(ahead) - 1, 1)
        state = first, first, jnp.asarray(jnp.inf)
        return whole(while_any(lambda count, _: count < total, search, state)[1])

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
        if rows.whitening is not None and rows.whitening.names:
            part = space.branch(rows.whitening.names[0])[1]
            own = rows.whitening.start(space, residuals[rows.order])
            x = x.at[part.start : part.start + len(own)].set(own)
        mirror = np.ones(space.size)
        for parameter, predictor in zip(density.parameters[1:], rows.linear[count:], strict=True):
            constraint, part = space.leaf(predictor.key)[0], predictor.part(space)
            value: Any = parameter.start
            mirror[part] = 1 - 2 * parameter.mirrored
            if value is None and parameter.name == "sigma":
                value = jnp.sqrt(variance)
            if value is not None and predictor.design is None:
                x = x.at[part].set(constraint.coordinates(jnp.asarray(value, float)))
            elif value is not None:
                eta = predictor.link.forward(parameter.argument(jnp.asarray(value, float)))
                x = x.at[part].set(eta * jnp.mean(work[predictor.design], axis=0))
        x = penalties.with_usual_smoothness(space, x)
        total = 1 + int((mirror < 0).any())
        return Starts(lambda number: jnp.where(number == 0, x, x * mirror), total, total)

    def _undefined(self, x: np.ndarray, data: Any) -> int:
        """How many rows have a mean that is out of the family's range, or has no finite slope."""
        with jax.enable_x64(True):
            work = self.prepare(data)
            own = self.rows.predictors(self.space, jnp.asarray(x), work, [])
            mean, pull = jax.vjp(lambda own: self.rows.mean(own, work)[0], own)
            total = sum(self.rows.etas(own, work)) + sum(pull(jnp.ones_like(mean))[0])
            return int(np.sum(rows_used(data) & ~np.isfinite(total)))

    def _against_constant(self, x: Array, data: Any) -> Array:
        """The curve's residual sum of squares over that of a constant."""
        work = self.prepare(data)
        row, own = work["row"], self.rows.predictors(self.space, x, work, [])
        curve = self.rows.mean(own, work)[self.rows.row.density.fitting is not None]
        root = jnp.where(row["used"], jnp.exp(row.get("log_weight", 0.0) / 2), 0.0)
        residuals = self._residuals(own, work)
        y = residuals + jnp.where(row["used"] & jnp.isfinite(curve), root * curve, 0.0)
        return residuals @ residuals / (y @ y - (root @ y) ** 2 / (root @ root))

    def trouble(self, optimum: Any, params: Any, data: Any) -> str | None:
        lacking = np.array(self.rows.curve.parameters)[~self.guessed] if self.rows.curve else []
        advice = f" It has none for {listing(lacking)}, so took 1." * bool(len(lacking))
        if is_converged(optimum.status):
            free = self.rows.curve and self.independent and not self.space.held[: self._size].any()
            if not free or not call(Nonlinear._against_constant, self, optimum.x, data) > 1.5:
                return None
            return (
                "The curve fits much worse than a constant, so this is probably not the highest "
                f"maximum. Give `start` values that put the curve near the data.{advice}"
            )
        if self.rows.following and optimum.status == Status.NOT_FINITE:
            count = self._undefined(np.nan_to_num(optimum.x), data)
            return (
                f"At the start, the mean or the scale's function of it is not finite in {count:,} "
                "rows. log(fitted) needs a positive mean: try log(abs(fitted)) or log(c + fitted)."
            ) * bool(count) or None
        if self.rows.curve is None:
            return None
        if optimum.status == Status.NOT_FINITE:
            count = self._undefined(np.nan_to_num(optimum.x), data)
            return (
                f"At the start, the mean or its slope is not finite, or is outside the family's "
                f"range, in {count:,} rows. Give other `start` values.{advice} Where a dose is "
                "zero, write (dose / c)^h in place of exp(h * (log(dose) - log(c)))."
            ) * bool(count) or None
        if optimum.status == Status.FLAT and not advice:
            return None
        return (
            "The search found no single maximum. A nonlinear model needs `start` values that put "
            "the "
            f"curve near the data.{advice} It also helps to write a positive parameter as exp(...)."
        )
