"""The No-U-Turn sampler (Hoffman and Gelman, 2014) by blackjax: threaded chains, one warm-up.

One compiled program serves for every stage. It takes some steps in a given metric, and tunes the
step size if asked to.
"""

from collections.abc import Callable
from importlib.metadata import version
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.runtime.compiled import bind, size_of
from hetjax.engine.runtime.compiler import Effort
from hetjax.engine.runtime.progress import progress_bar
from hetjax.engine.sampling.metric import Metric
from hetjax.engine.sampling.target import LogPosterior
from hetjax.engine.solvers.batch import thread_pool, workers
from hetjax.errors import InputError

DOUBLINGS = 10
MOST_STEPS = 2**DOUBLINGS - 1

_STAGES = np.array([0.1, 0.25, 0.45, 0.75, 1.0])
"""Where each stage of the warm-up ends. The metric is refitted after all but the last."""

_LONGEST, _NUMBERS = 1000, 2_000_000
"""The most draws that one call of the program takes, and the most numbers in their positions."""

_USUAL, _WORK = 250, 30_000_000
"""A call cannot be interrupted, so it takes more than the usual draws only while their steps read
fewer numbers than this in all."""

_TRIES, _KERNEL_UP_TO = 60, 20_000


class SamplingPlan(NamedTuple):
    """The arguments of `fit.posterior`."""

    draws: int
    chains: int
    seed: int
    warmup: int
    target_accept: float


class Chains(NamedTuple):
    """Draws and sampler statistics. Each array starts with axes for the chain and the draw."""

    position: np.ndarray
    stats: dict[str, np.ndarray]


STATS = ("lp", "diverging", "acceptance_rate", "n_steps", "energy", "step_size")


def _evaluate(density: LogPosterior, position: Array) -> tuple[Array, Array, Array]:
    return *jax.value_and_grad(density)(position), density.split(position)[1]


def evaluator(density: LogPosterior) -> Callable[[np.ndarray], tuple[Any, Any, Any]]:
    """A host function that gives the log posterior, its gradient and the log prior."""
    program = bind(_evaluate, density, np.zeros(density.size))
    return lambda position: program(density, position)


class _Leg(NamedTuple):
    """Some steps of one chain from `origin`, where the density has this `value` and `slope`."""

    metric: Metric
    origin: Any
    value: Any
    slope: Any
    seeds: Any
    count: Any
    step_size: Any
    target_accept: Any  # NaN keeps the step size


def _walk(density: LogPosterior, leg: _Leg, *, length: int, version: str) -> tuple[Array, Array]:
    """A row for each draw, with its whitened move, its slope and its `STATS`; and the tuned
    step size. blackjax's `version` only keeps its releases apart in the disk cache."""
    from blackjax.adaptation.step_size import dual_averaging_adaptation
    from blackjax.mcmc import hmc, nuts

    def whitened(move: Array) -> Array:
        return density(leg.origin + leg.metric.times(move, jnp))

    kernel, size = nuts.build_kernel(), len(leg.origin)
    begin, tune, tuned = dual_averaging_adaptation(leg.target_accept)
    key = jax.random.wrap_key_data(leg.seeds, impl="threefry2x32")

    def step(i: Array, carry: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
        state, tuning, rows = carry
        fixed = jnp.isnan(leg.target_accept)
        step_size = jnp.where(fixed, leg.step_size, jnp.exp(tuning.log_step_size))
        state, info = kernel(
            jax.random.fold_in(key, i), state, whitened, step_size, jnp.ones(size), DOUBLINGS
        )
        accepted, steps = jnp.nan_to_num(info.acceptance_rate), info.num_integration_steps
        stats = state.logdensity, info.is_divergent, accepted, steps, info.energy, step_size
        row = jnp.concatenate([state.position, state.logdensity_grad, jnp.array(stats, float)])
        return state, tune(tuning, accepted), lax.dynamic_update_index_in_dim(rows, row, i, 0)

    start = hmc.HMCState(jnp.zeros(size), leg.value, leg.slope)
    carry = start, begin(leg.step_size), jnp.zeros((length, 2 * size + len(STATS)))
    _, tuning, rows = lax.fori_loop(0, leg.count, step, carry)
    return rows, tuned(tuning)


class _Place(NamedTuple):
    """Where a chain stands, with the density's value there and its slope in the present metric."""

    position: np.ndarray
    value: np.ndarray
    slope: np.ndarray


def _scattered(evaluate: Any, centre: np.ndarray, metric: Metric, rng: Any) -> _Place:
    """A start that is further out than a typical draw, if the density is finite there."""
    for attempt in range(_TRIES):
        position = centre + 1.5 * 0.8**attempt * metric.times(rng.standard_normal(len(centre)))
        value, gradient, _ = evaluate(position)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return _Place(position, value, metric.slope(gradient))
    raise InputError(
        "The log posterior or its gradient is not finite near the fit. If a prior excludes the "
        "estimates, give its limits as lower and upper."
    )


def sample(
    density: LogPosterior, centre: np.ndarray, metric: Metric, plan: SamplingPlan, progress: bool
) -> Chains:
    """Draw from chains that start around `centre`. A chain's numbers do not depend on threads."""
    evaluate, size = evaluator(density), density.size
    rngs = list(map(np.random.default_rng, np.random.SeedSequence(plan.seed).spawn(plan.chains)))
    places = [_scattered(evaluate, centre, metric, rng) for rng in rngs]
    length, step_size = max(min(_LONGEST, _NUMBERS // size), 20), size**-0.25
    usual, numbers = min(_USUAL, length), size_of(density)

    def leg(chain: int, count: int, accept: float) -> _Leg:
        seeds = rngs[chain].integers(2**32, size=2, dtype=np.uint32)
        settings = np.int64(count), np.float64(step_size), np.float64(accept)
        return _Leg(metric, *places[chain], seeds, *settings)

    effort: Effort = "kernel" if numbers <= _KERNEL_UP_TO else "chain"
    walk = bind(
        _walk, density, leg(0, 0, 0.5), effort=effort, length=length, version=version("blackjax")
    )
    bar = progress_bar(plan.chains * (plan.warmup + plan.draws), "draw", progress)

    def run(chain: int, count: int, accept: float) -> tuple[np.ndarray, np.ndarray, float]:
        rows, tuned = walk(density, leg(chain, count, accept))
        positions = places[chain].position + metric.times(rows[:count, :size])
        last = rows[count - 1]
        places[chain] = _Place(positions[-1], last[2 * size], last[size : 2 * size])
        bar.update(count)
        return positions, rows[:count], float(tuned)

    def stage(count: int, accept: float) -> list[np.ndarray]:
        results = pool.map(lambda chain: run(chain, count, accept), range(plan.chains))
        return list(map(np.array, zip(*results, strict=True)))

    with bar, thread_pool(_threads(plan.chains)) as pool:
        counts = np.diff(np.round(_STAGES * plan.warmup).astype(int), prepend=0)
        pieces = [piece for count in counts for piece in _pieces(count, usual)]
        for number, count in enumerate(pieces, 1):
            origins = np.array([place.position for place in places])
            _, rows, tuned = stage(count, plan.target_accept)
            step_size = float(np.exp(np.mean(np.log(tuned))))
            if number < len(pieces):
                kept = rows[:, count // 4 :, : 2 * size].copy()
                kept[..., :size] += metric.moves(origins - origins[0])[:, None]
                moves, slopes = np.split(kept.reshape(-1, 2 * size), 2, axis=1)
                old, metric = metric, metric.refitted(moves, slopes)
                places = [p._replace(slope=metric.slope(old.gradient(p.slope))) for p in places]
        steps = rows[..., 2 * size + STATS.index("n_steps")].mean()
        drawn = [
            (positions, rows[..., 2 * size :].copy())
            for count in _pieces(plan.draws, int(np.clip(_WORK / (steps * numbers), usual, length)))
            for positions, rows, _ in [stage(count, np.nan)]
        ]
    position, stats = (np.concatenate(part, axis=1) for part in zip(*drawn, strict=True))
    return Chains(position, dict(zip(STATS, np.moveaxis(stats, -1, 0), strict=True)))


def _threads(chains: int) -> int:
    """The fewest threads that run the chains in equal turns and keep every core busy."""
    return -(-chains // max(chains // workers(), 1))


def _pieces(count: int, most: int) -> list[int]:
    """`count` in nearly equal parts."""
    return [len(part) for part in np.array_split(np.arange(count), -(-count // most))]
