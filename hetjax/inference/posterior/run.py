"""Sampling a fit's posterior, and the draws that come of it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from hetjax.engine.runtime.compiled import bind, size_of
from hetjax.engine.runtime.memory import require_memory
from hetjax.engine.runtime.padding import pad_rows
from hetjax.engine.sampling import nuts
from hetjax.engine.sampling.nuts import SamplingPlan
from hetjax.engine.sampling.target import LogPosterior
from hetjax.engine.solvers.batch import thread_pool, workers
from hetjax.errors import InputError
from hetjax.inference.posterior import named_priors, start
from hetjax.inference.posterior.defaults import defaults, sizes
from hetjax.inference.posterior.prior_transform import transform_of
from hetjax.inference.posterior.propriety import improper_ends, require_proper
from hetjax.inference.problem import Fitted

_AT_ONCE, _MOST_DRAWS, _THREADS = 2_000_000, 512, 4


def _mapped(shared: Any, stacks: Any, *, one: Callable[..., Any], **static: Any) -> Any:
    return jax.vmap(lambda entries: one(*shared, *entries, **static))(stacks)


def over_draws(one: Callable[..., Any], shared: Any, *stacks: Any, **static: Any) -> Any:
    """`one(*shared, *entries, **static)` for each entry of some stacks, compiled, in blocks."""
    count = len(jax.tree.leaves(stacks)[0])
    size = int(np.clip(_AT_ONCE // (size_of(shared) + size_of(stacks) // count), 1, _MOST_DRAWS))
    size = 1 << (size.bit_length() - 1)
    blocks = [
        jax.tree.map(lambda a, at=at: pad_rows(a[at : at + size], size), stacks)
        for at in range(0, count, size)
    ]
    program = bind(_mapped, shared, blocks[0], effort="large", one=one, **static)
    with thread_pool(min(workers(), _THREADS)) as pool:
        results = list(pool.map(lambda block: program(shared, block), blocks))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def seeds(seed: int, purpose: int, count: int) -> np.ndarray:
    """The data of a key for each draw. Each `purpose` has its own stream."""
    return np.random.default_rng([seed, purpose]).integers(2**32, size=(count, 2), dtype=np.uint32)


def as_key(data: Array) -> Array:
    """A JAX random key from one row of `seeds`."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def _values(transform: Any, y: Array) -> Array:
    return transform.forward(y)[0]


def _latent(target: Any, values: Array, noise: Array, key: Array) -> Any:
    return target.latent(values, noise, as_key(key))


@dataclass(frozen=True)
class Sample:
    """A finished run. Its stacks have the draws of all chains along one axis.

    Attributes:
        stats: The sampler's, with an axis for the chain and one for the draw.
        values: The flat values, with zero for an aliased column.
        noise: What the target makes latent values from, unless they are `stored`.
    """

    fitted: Fitted
    target: Any
    plan: SamplingPlan
    given: list[named_priors.NamedPrior]
    defaults: list[named_priors.NamedPrior]
    stats: dict[str, np.ndarray]
    values: np.ndarray
    noise: np.ndarray | None
    stored: dict[str, Any] | None = None

    def by_chain(self, stacks: Any) -> Any:
        """Copies with an axis for the chain, and one for the draw."""
        shape = self.plan.chains, self.plan.draws
        return jax.tree.map(lambda a: a.reshape(*shape, *a.shape[1:]).copy(), stacks)

    @functools.cached_property
    def latent(self) -> dict[str, Any]:
        """The draws of the latent values, by the names that the target gives them."""
        if self.stored is not None:
            return self.stored
        keys = seeds(self.plan.seed, 1, len(self.values))
        return dict(over_draws(_latent, (self.target,), self.values, self.noise, keys))


def sample(
    fitted: Fitted, target_of: Callable[..., Any], priors: Any, plan: SamplingPlan, progress: bool
) -> Sample:
    """Sample a fit's posterior. `target_of(objective, data, values)` gives its likelihood."""
    problem, squares = fitted.problem, named_priors.squares(fitted)
    given, values = named_priors.read(fitted, priors, squares), start.inside(fitted, squares)
    size = sizes(fitted, values)
    others = defaults(fitted, size, squares, {i for spec in given for i in spec.at})
    transform = transform_of(fitted, given + others, squares)
    density = LogPosterior(transform, target_of(problem.objective, problem.data, values))
    if not density.size:
        raise InputError("Every parameter is fixed, so there is nothing to sample.")
    what = f"Keeping {plan.chains:,} chain(s) of {plan.draws:,} draws"
    require_memory(24.0 * plan.chains * plan.draws * (density.size + 6), what, "Take fewer.")
    centre = np.append(transform.inverse(values), np.zeros(density.target.size))
    ends = improper_ends(given, transform, nuts.evaluator(density), centre, size)
    require_proper(fitted, transform, ends)
    metric = start.first_metric(fitted, transform, values, size, density.target.size)
    chains = nuts.sample(density, centre, metric, plan, progress)
    inner, noise = np.split(chains.position.reshape(-1, density.size), [len(transform.at)], 1)
    draws = np.asarray(over_draws(_values, (transform,), inner))
    return Sample(fitted, density.target, plan, given, others, chains.stats, draws, noise)
