"""Laplace's method, adaptive Gauss-Hermite quadrature and importance sampling.

The last two are one formula: a weighted sum over standard points, shifted and scaled by the normal
approximation at the mode (Liu and Pierce, 1994). Laplace's method is its case of one point.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.derivatives.multiplier import through_maximum
from hetjax.engine.latent.mode import Joint, ModeSearch, mode
from hetjax.engine.latent.points import SETS, Points
from hetjax.engine.latent.sparse import Vector
from hetjax.engine.objective import Expansion
from hetjax.engine.runtime.control_flow import in_blocks

_AT_ONCE = 2**17
"""About how many numbers the points that are evaluated together may work on."""

NOTHING = -1e30
"""A finite stand-in for log(0)."""


class NormalAtMode(NamedTuple):
    """The normal approximation to a joint density, with derivatives.

    Attributes:
        terms: The terms of the joint log-density at the `mode`.
        factored: The factorised curvature there.
    """

    mode: Vector
    terms: Array
    factored: Any

    @classmethod
    def at(cls, joint: Joint, u: Vector) -> "NormalAtMode":
        """The approximation around a known mode `u`."""
        terms, _, matrix = joint.local(u)
        return cls(u, terms, joint.pattern.factor(matrix))

    @classmethod
    def of(cls, joint: Joint, end: ModeSearch, twice: bool) -> "NormalAtMode":
        """The approximation at a search's `end`. With `twice`, only two derivatives are right."""
        return cls.at(joint, mode(joint, end, twice))

    def rescaled(self, terms: Array) -> Array:
        """An integral over standard points as one over the latent values; by block if both the
        `terms` and the determinant are."""
        logdet = self.factored.logdet
        if terms.shape == logdet.shape:
            return terms - logdet / 2
        return jnp.sum(terms) - jnp.sum(logdet) / 2

    def laplace(self) -> Array:
        """Laplace's approximation."""
        each = sum(x.size for x in self.mode) / self.terms.size
        return self.rescaled(self.terms + each * math.log(2 * math.pi) / 2)


def over_points(function: Callable[[Any], Array], points: Any, cost: int) -> Array:
    """`function` of each entry along the leading axis, in memory that does not grow with their
    number, under differentiation too. One entry works on about `cost` numbers."""
    count = len(jax.tree.leaves(points)[0])
    if count * cost <= 4 * _AT_ONCE:
        return jax.vmap(function)(points)
    rounds = -(-count // max(_AT_ONCE // cost, 1))
    points = jax.tree.map(jnp.asarray, points)
    one = jax.checkpoint(
        lambda i: function(jax.tree.map(lambda a: a[i], points)), prevent_cse=False
    )
    return in_blocks(one, jnp.arange(count), -(-count // rounds))


def guarded(
    terms: Callable[[Vector], Array], centre: Vector, blocks: Any = None
) -> Callable[[Vector], Array]:
    """`terms`, with no mass where they are not finite. Such a block is evaluated at `centre`
    instead, so that its derivatives cannot be NaN. `blocks` gives each level's, if not itself."""

    def safe(u: Vector) -> Array:
        inside = lax.stop_gradient(terms(lax.stop_gradient(u))) > NOTHING
        masks = [inside] * len(u) if blocks is None else [inside[codes] for codes in blocks]
        kept = tuple(map(jnp.where, (mask.reshape(1, -1) for mask in masks), u, centre))
        return jnp.where(inside, terms(kept), NOTHING)

    return safe


def log_weights(
    terms: Callable[[Vector], Array], pattern: Any, normal: NormalAtMode, points: Points, cost: int
) -> Array:
    """Each point's share of the integral over standard points, by block if `terms` are."""
    colour = pattern.colouring(normal.factored)

    def one(noise: Vector) -> Array:
        noise = tuple(jnp.broadcast_to(e, x.shape) for e, x in zip(noise, normal.mode, strict=True))
        return terms(tuple(map(jnp.add, normal.mode, colour(noise))))

    values = over_points(one, points.noise, cost)
    return values + jnp.reshape(points.log_weight, (len(values), -1)[: values.ndim])


def integral(normal: NormalAtMode, weights: Array) -> Array:
    """The log of the integral, from `log_weights`."""
    return normal.rescaled(jax.nn.logsumexp(weights, axis=0))


class WeightSums(NamedTuple):
    """Sums of importance weights, from which an integral and its Monte Carlo error follow.

    Attributes:
        first: For each set of draws and each block, the log of the sum of the weights.
        second: The log of the sum of their squares.
        offset: What `NormalAtMode.rescaled` adds.
        laplace: Laplace's approximation, to compare with.
    """

    first: Any
    second: Any
    offset: Any
    laplace: Any

    @classmethod
    def of(cls, normal: NormalAtMode, weights: Array, laplace: Array) -> "WeightSums":
        """The sums for one set of draws, from its `log_weights`."""
        weights = weights.reshape(len(weights), -1)
        first, second = (jax.nn.logsumexp(power * weights, axis=0) for power in (1, 2))
        return cls(first, second, normal.rescaled(jnp.zeros(())), jnp.sum(laplace))


def accuracy(weight_sums: Callable[[Sequence[int]], WeightSums]) -> dict[str, float]:
    """Laplace's approximation, the sampled value, their difference, its Monte Carlo error, and the
    least effective size of any block. On the host, from the `weight_sums` of one set at a time."""
    each = jax.tree.map(lambda *sets: np.stack(sets), *(weight_sums([k]) for k in range(SETS)))
    with np.errstate(all="ignore"):
        first, second = (np.logaddexp.reduce(part, axis=0) for part in each[:2])
        variances = SETS * np.var(np.exp(each.first - first), axis=0, ddof=1)
    laplace, loglik = float(each.laplace[0]), float(np.sum(first) + each.offset[0])
    return {
        "laplace": laplace,
        "loglik": loglik,
        "error": laplace - loglik,
        "mc_error": float(np.sqrt(np.sum(variances))),
        "effective_size": float(np.min(np.exp(2 * first - second))),
    }


def expansion(
    integral: Callable[[Array, NormalAtMode], Array],
    joint_at: Callable[[Array], Joint],
    x: Array,
    end: ModeSearch,
    in_turn: int = False,
) -> Expansion:
    """The value, gradient and information of an `integral`, differentiated through the mode."""

    def joint(x: Array, reverse: bool) -> Joint:
        return (plain := joint_at(x)).by_tables(reverse) or plain

    def outer(u: Vector, x: Array) -> tuple[Array, Any]:
        normal = NormalAtMode.at(joint(x, True), u)
        return jnp.sum(integral(x, normal)), normal.factored

    inner, slope = lambda u, x: joint_at(x).terms(u), lambda u, x: joint(x, False).slope(u)
    plain = joint_at(x)
    pulled = (lambda u, x: joint(x, True).slope(u)) if plain.by_tables(True) else None
    return through_maximum(outer, inner, slope, plain.pattern.solve, end.point, x, in_turn, pulled)[
        0
    ]
