"""The stochastic volatility model, with its latent log-variances integrated by Laplace's method.

    y_t = beta exp(h_t / 2) e_t,    h = sigma z,    z_t = phi z_(t-1) + a standard normal

z is stationary, and e is normal or a t of unit scale. `data["y"]` is NaN on a missing day.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.capabilities import Advice, ImportanceSampling, Latent, LatentValues
from hetjax.engine.latent import integration, points
from hetjax.engine.latent.banded import Band
from hetjax.engine.latent.integration import NormalAtMode, WeightSums, expansion
from hetjax.engine.latent.mode import Joint, search
from hetjax.engine.latent.points import Points
from hetjax.engine.latent.sparse import Vector
from hetjax.engine.objective import Expansion, Objective, Starts
from hetjax.engine.runtime.padding import padded_size
from hetjax.engine.runtime.pytree import Pytree, static
from hetjax.engine.sampling import priors
from hetjax.families.density import Density, keys_by_position
from hetjax.families.normal import HALF_LOG_2PI
from hetjax.interfaces.random_effects import normals

_STARTS = np.array([[0.9, 0.3, 1.0, 10.0], [0.985, 0.04, 1.0, 10.0], [-0.6, 0.3, 1.0, 10.0]])
"""Starts for phi, sigma, beta and nu. Unless volatility plainly clusters, all are tried, and then
`_score_start`."""

_PERSISTENCES = np.tanh(np.linspace(-4.5, 2.5, 15))

_LAGS, _PLAINLY = 20, 8.0
_LONG = 2**15


class PathDensity(Joint, Pytree):
    """The joint density of y and z, times exp(`tilt` @ h). `tail` is 1 / nu."""

    density: Density = static()
    y: Array
    phi: Array
    sigma: Array
    log_beta: Array
    tail: Any
    tilt: Any = 0.0

    @property
    def pattern(self) -> Band:
        return Band(len(self.y), 1)

    def arguments(self, z: Array) -> dict[str, Any]:
        """The arguments of the density of y, given the latent path `z`."""
        return {"mu": 0.0, "sigma": self.log_beta + self.sigma * z / 2, "nu": self.tail}

    def terms(self, u: Vector) -> Array:
        z, seen, memory = u[0][0], ~jnp.isnan(self.y), (1 - self.phi) * (1 + self.phi)
        days = self.density.logpdf(jnp.where(seen, self.y, 1.0), self.arguments(z))
        squares = memory * z[0] ** 2 + jnp.sum((z[1:] - self.phi * z[:-1]) ** 2)
        prior = (jnp.log(memory) - squares) / 2 - len(z) * HALF_LOG_2PI
        return jnp.sum(jnp.where(seen, days, 0.0) + self.tilt * self.sigma * z) + prior

    def normal(self, twice: bool) -> NormalAtMode:
        """The normal approximation at the mode. The density is concave, for t errors too."""
        return NormalAtMode.of(self, search(self, twice), twice)


class Volatility(Objective, ImportanceSampling, LatentValues, Advice):
    """The log-likelihood of the model above. Padding adds missing days, which change nothing."""

    density: Density = static()

    informations = ("observed",)
    expected_route = None
    can_simulate = True
    noisy = True  # rounding error grows as phi nears either end

    def joint(self, x: Array, data: Any) -> PathDensity:
        phi, sigma = self.space.values(x)[:2]
        tail = x[3] if len(x) > 3 else None
        return PathDensity(self.density, jnp.asarray(data["y"]), phi, sigma, x[2], tail)

    def terms(self, x: Array, work: Any) -> Array:
        return self.joint(x, work).normal(False).laplace()

    def expand_for_step(
        self, x: Array, work: Any, kinds: tuple[str, ...]
    ) -> tuple[Array, Expansion]:
        joint_at = partial(self.joint, data=work)
        end = search(joint_at(x), True)
        return x, expansion(lambda _, normal: normal.laplace(), joint_at, x, end)

    def latent_values(self, x: Array, work: Any) -> Latent:
        joint = self.joint(x, work)
        return Latent(joint, None, lambda u: {"h": joint.sigma * u[0][0]})

    def moments(self, x: Array, data: Any) -> tuple[Array, Array]:
        """The mean and variance of each h_t given all of y.

        The mean is the slope of the log-likelihood in a tilt (Tierney and Kadane, 1986), which
        corrects the mode for skewness. The variance is that of the normal approximation.
        """
        joint = self.joint(x, data)
        end, zero = search(joint, True), jnp.zeros_like(joint.y)
        slope = jax.grad(lambda t: NormalAtMode.of(replace(joint, tilt=t), end, True).laplace())
        mean, band, matrix = slope(zero), joint.pattern, joint.local(end.u)[2]
        variance = jax.grad(lambda s: band.factor(band.shifted(matrix, (s[None],))).logdet)(zero)
        return mean, joint.sigma**2 * variance

    def draws(self, rule: Any, sets: Any, data: Any) -> Points:
        return points.draws(rule, [np.zeros((1, len(data["y"])), int)], sets=sets)

    def weight_sums(self, x: Array, work: Any, draws: Points) -> WeightSums:
        joint = self.joint(x, work)
        normal = joint.normal(True)
        weights = integration.log_weights(joint.terms, joint.pattern, normal, draws, len(joint.y))
        return WeightSums.of(normal, weights, normal.laplace())

    def simulate(self, key: Array, params: Any, data: Any) -> Array:
        joint = self.joint(self.space.coordinates(self.space.flatten(params)), data)
        count, (first, second), sample = len(joint.y), jax.random.split(key), self.density.sample
        assert sample is not None
        noise = normals(first, count).at[0].divide(jnp.sqrt(1 - joint.phi**2))
        z = jax.lax.scan(lambda last, e: (joint.phi * last + e,) * 2, jnp.zeros(()), noise)[1]
        keys = keys_by_position(second, count)
        y = jax.vmap(lambda key, z: sample(key, joint.arguments(z)))(keys, z)
        return jnp.where(jnp.isnan(joint.y), jnp.nan, y)

    def with_response(self, data: Any, response: Any) -> Any:
        return {**data, **response} if isinstance(response, dict) else {"y": response}

    def padded(self, data: Any, batched: bool = False) -> Any:
        return {"y": _padded_days(np.asarray(data["y"]))}

    def padded_responses(self, responses: Any, data: Any) -> Any:
        return jax.tree.map(_padded_days, responses)

    def unpadded(self, response: Any, data: Any) -> Any:
        return response[..., : len(data["y"])]

    def starts(self, work: Any) -> Starts:
        logs = jnp.log(jnp.abs(work["y"]))
        level = jnp.nanmean(jnp.where(jnp.isinf(logs), jnp.nan, logs)) + 0.6

        table = jnp.concatenate([_STARTS, _score_start(work["y"])[None]])

        def at(number: Array) -> Array:
            return self.space.coordinates(table[number, : self.space.size]).at[2].set(level)

        plain = (_clustering(work["y"]) > _PLAINLY) | ~jnp.isnan(self.space.start[:2]).any()
        return Starts(at, len(table), jnp.where(plain, 1, len(table)))

    def at_boundary(self, params: Any, stuck: np.ndarray) -> tuple[str, list[int]] | None:
        """A tiny sigma does not make h constant if phi is near 1 or -1."""
        if not (stuck[1] and params["sigma"] ** 2 < 1e-4 * (1 - params["phi"] ** 2)):
            return None
        return "sigma is zero: the volatility looks constant, so phi has no meaning.", [0, 1]

    def default_priors(self, data: Any) -> dict[int, Any]:
        size = np.abs(data["y"])
        log_beta = priors.Normal(np.log(np.median(size[size > 0])), 2.5, on="log")
        return {1: priors.HalfT(3, 1), 2: log_beta}

    def needs_upper_limit(self, data: Any) -> tuple[int, str] | None:
        reason = (
            "Returns of exactly zero make the likelihood grow like exp(sigma^2 / 8) or faster, so "
            "the posterior is improper. Subtract the mean, mark those days as missing, or give the "
            "prior for 'sigma' an upper limit."
        )
        return (1, reason) if (data["y"] == 0).any() else None


def _score_start(y: Array) -> Array:
    """A start at the phi with the largest score statistic against constant volatility.

    Near sigma = 0 the likelihood hardly depends on phi, so a search that passes there finds such a
    peak or misses it as rounding errors decide.
    """
    seen = ~jnp.isnan(y)
    slopes = jnp.nan_to_num(y**2 / jnp.nanmean(y**2) - 1) / 2

    def paired(values: Array, decay: np.ndarray) -> Array:
        """The sum of v_s v_t decay^|s - t| over all s and t."""

        def step(sums: tuple[Array, Array], v: Array) -> tuple[tuple[Array, Array], None]:
            earlier, total = sums
            return (decay * (earlier + v), total + v * (v + 2 * earlier)), None

        return jax.lax.scan(step, (jnp.zeros(len(decay), y.dtype),) * 2, values)[0][1]

    phis = _PERSISTENCES.astype(y.dtype)
    score = paired(slopes, phis) / 2 - jnp.sum(seen) / 4
    information = paired(seen.astype(y.dtype), phis**2) / 8
    best = jnp.argmax(score / jnp.sqrt(information))
    phi, variance = jnp.asarray(phis)[best], jnp.clip((score / information)[best], 1e-3, 1.0)
    return jnp.array([phi, jnp.sqrt(variance * (1 - phi**2)), *_STARTS[0, 2:]])


def _clustering(y: Array) -> Array:
    """The sum of the first autocorrelations of sqrt |y|, over its standard error under none."""
    size = jnp.sqrt(jnp.abs(y))
    size = jnp.nan_to_num(size - jnp.nanmean(size))
    earlier = jax.lax.reduce_window(size, 0.0, jax.lax.add, (_LAGS,), (1,), [(_LAGS, -1)])
    return size @ earlier / (size @ size) * jnp.sqrt(jnp.sum(~jnp.isnan(y)) / _LAGS)


def _padded_days(y: np.ndarray) -> np.ndarray:
    days = y.shape[-1]
    extra = padded_size(days, True) - days if days <= _LONG else -days % (_LONG // 8)
    return np.pad(y, [(0, 0)] * (y.ndim - 1) + [(0, extra)], constant_values=np.nan)
