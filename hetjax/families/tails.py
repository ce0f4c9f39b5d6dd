"""Distribution functions and quantiles of any family, from its log-density alone.

The smaller tail is integrated or summed outward from y, on the log scale, over nodes that carry no
derivatives. So it keeps its digits however far out y lies, and so do its derivatives in every
parameter. Each function is for one row.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtr

from hetjax.families.density import Density, Values

NOTHING = -1e30
"""A finite stand-in for log(0)."""

UNLIMITED = 1e200
"""A limit that no response reaches."""

_SPACING = 0.2
_GRID = np.arange(-3.2, 7.4, _SPACING)
_DISTANCES = np.exp(_GRID - np.exp(-_GRID) + np.exp(_GRID) / 50)
_WIDTHS = _SPACING * _DISTANCES * (1 + np.exp(-_GRID) + np.exp(_GRID) / 50)
"""With `_DISTANCES`, a rule over u > 0 that suits tails from the normal's to the Cauchy's."""

_TERMS, _HANDOVER, _BETWEEN = 24, 1.6, 144
"""A long sum takes `_TERMS` at each end, and hands over smoothly to an integral between them."""

_NEGLIGIBLE = 200.0


class _Scale(NamedTuple):
    """A map from the real line onto a continuous domain."""

    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    log_slope: Callable[[Any], Any]
    reach: float


SCALES = {
    "real": _Scale(lambda t: t, lambda y: y, lambda t: 0 * t, 1e100),
    "positive": _Scale(jnp.exp, jnp.log, lambda t: t, 400.0),
    "unit": _Scale(
        jax.nn.sigmoid,
        jax.scipy.special.logit,
        lambda t: jax.nn.log_sigmoid(t) + jax.nn.log_sigmoid(-t),
        36.0,
    ),
}

_RANGES = {"real": (-UNLIMITED, UNLIMITED), "positive": (0.0, UNLIMITED), "unit": (0.0, 1.0)}


class Tail(NamedTuple):
    """The responses on one side of a point.

    Attributes:
        upper: Whether they are those above it. The lower tail includes the point.
        log_mass: The log of their probability.
        mean: Their mean.
    """

    upper: Array
    log_mass: Array
    mean: Array


def log_complement(log_p: Array) -> Array:
    """log(1 - p)."""
    return jnp.log(-jnp.expm1(jnp.where(log_p < -1e-300, log_p, -1e-300)))


def normal_tails(z: Array) -> tuple[Array, Array]:
    """The logs of the standard normal's probabilities below and above z."""
    smaller = log_ndtr(jnp.where(z > 0, -z, z), 8)
    larger = jnp.log1p(-jnp.exp(smaller))
    return jnp.where(z > 0, larger, smaller), jnp.where(z > 0, smaller, larger)


def _weighted(logpdf: Any, nodes: Array, log_weights: Array, safe: Array) -> tuple[Array, Array]:
    """The log of a weighted sum of densities, and the mean node. A node where the density is next
    to nothing is evaluated at a `safe` one instead, so that no derivative is NaN."""
    nodes, log_weights = lax.stop_gradient((nodes, log_weights))
    plain = lax.stop_gradient(jax.vmap(logpdf)(nodes)) + log_weights
    plain = jnp.where(jnp.isfinite(plain), plain, -np.inf)
    counts = plain > plain.max() - _NEGLIGIBLE
    nodes, peak = jnp.where(counts, nodes, safe), jnp.maximum(plain.max(), NOTHING)
    shares = jnp.exp(jnp.where(counts, jax.vmap(logpdf)(nodes) + log_weights - peak, -np.inf))
    total = jnp.sum(shares) + 1e-100
    return peak + jnp.log(total), shares @ nodes / total


def _continuous(density: Density, y: Array, values: Values, upper: Any) -> Tail:
    scale, fixed = SCALES[str(density.domain)], lax.stop_gradient(values)

    def slope(t: Array) -> Array:
        return jax.grad(lambda t: density.whole(scale.forward(t), fixed) + scale.log_slope(t))(t)

    t = scale.inverse(y)
    first, second = jax.jvp(slope, (t,), (jnp.ones_like(t),))
    upper = first < 0 if upper is None else upper
    unit = jnp.nan_to_num(1 / (abs(first) + jnp.sqrt(abs(second))), nan=1e-30, posinf=1.0)
    nodes = t + jnp.where(upper, unit, -unit) * _DISTANCES
    weights = jnp.log(unit) + np.log(_WIDTHS) + scale.log_slope(nodes)
    return Tail(
        upper, *_weighted(lambda y: density.whole(y, values), scale.forward(nodes), weights, y)
    )


def count_rule(low: Array, high: Array) -> tuple[Array, Array]:
    """Nodes and weights for a sum over the integers from `low` to `high`, of a smooth function."""
    steps, length = np.arange(float(_TERMS)), high - low
    ends = jnp.concatenate([low + steps, high - steps])
    ends_share = np.tile(
        np.asarray([_normal((_TERMS / 2 - 0.5 - k) / _HANDOVER) for k in steps]), 2
    )
    reach = jnp.log(jnp.maximum(length, 2.0))
    t, step = reach * np.linspace(-1, 1, _BETWEEN), 2 * reach / (_BETWEEN - 1)
    after, before = length * jax.nn.sigmoid(t), length * jax.nn.sigmoid(-t)
    share = ndtr((jnp.minimum(after, before) - _TERMS / 2 + 0.5) / _HANDOVER)
    between = low + after, share * step * after * before / jnp.maximum(length, 1.0)
    long = jnp.concatenate([ends, between[0]]), jnp.concatenate([ends_share, between[1]])
    plain = np.arange(float(len(long[0])))
    short = length < len(plain)
    return jnp.where(short, low + plain, long[0]), jnp.where(short, plain <= length, long[1])


def _normal(z: float) -> float:
    return math.erfc(-z / math.sqrt(2)) / 2


def _between_counts(density: Density, values: Values) -> Callable[[Array], Array]:
    """The log-probability as a smooth function. A user's may exist only at whole numbers."""

    def cubic(y: Array) -> Array:
        base, places = jnp.floor(y), np.arange(-1.0, 3.0)
        gaps = jnp.where(np.eye(4), 1.0, (y - base - places)[None])
        weights = gaps.prod(axis=1) / np.array([-6.0, 2.0, -2.0, 6.0])
        at = jnp.where(y > base, base + places, y)
        return weights @ jax.vmap(density.whole, (0, None))(at, values)

    return (lambda y: density.whole(y, values)) if density.built_in else cubic


def _discrete(density: Density, y: Array, values: Values) -> Tail:
    fixed, most = lax.stop_gradient(values), values.get("trials", UNLIMITED)
    upper = y >= (density.moments(fixed)[0] if density.moments else density.mean_of(fixed))
    here, then = (density.whole(at, fixed) for at in (y, y + 1))
    length = jnp.ceil(100 + 100 / jnp.fmax(abs(then - here), 0.1 / (y + 1)))
    low = jnp.where(upper, y + 1, jnp.maximum(y - length, 0.0))
    nodes, weights = count_rule(low, jnp.where(upper, jnp.minimum(y + length, most), y))
    return Tail(upper, *_weighted(_between_counts(density, values), nodes, jnp.log(weights), y))


def tail(density: Density, y: Array, values: Values, upper: Any = None) -> Tail:
    """The smaller tail at a `y` inside the domain, or about so. For a continuous family `upper` can
    choose the other, and any atoms are left out."""
    y = lax.stop_gradient(jnp.asarray(y, float))
    if density.domain == "count":
        return _discrete(density, jnp.floor(y), values)
    return _continuous(density, y, values, upper)


def inside(density: Density, y: Any, values: Values) -> tuple[Array, Array, Array]:
    """Whether nothing lies at or below y, whether nothing lies above it, and a y that is
    neither."""
    if density.domain == "count":
        none, every = y < 0, y >= values.get("trials", 1.0 if density.has_trials else UNLIMITED)
        return none, every, jnp.where(none | every, 0.0, y)
    low, high = _RANGES[str(density.domain)]
    return y <= low, y >= high, jnp.where((y <= low) | (y >= high), 0.5, y)


def log_tails(density: Density, y: Any, values: Values) -> tuple[Array, Array]:
    """log P(Y <= y) and log P(Y > y), for any y."""
    y = jnp.asarray(y, float)
    if density.tails is not None and density.atoms is not None:
        return density.tails(y, values)
    none, every, y = inside(density, y, values)
    if density.tails is not None:
        below, above = density.tails(y, values)
    else:
        upper, own, _ = tail(density, y, values)
        other = log_complement(own)
        below, above = jnp.where(upper, other, own), jnp.where(upper, own, other)
    below, above = jnp.where(none, NOTHING, below), jnp.where(every, NOTHING, above)
    return jnp.where(every, 0.0, below), jnp.where(none, 0.0, above)


def log_between(low: tuple[Array, Array], high: tuple[Array, Array]) -> Array:
    """The log-probability between two points, from the `log_tails` of each."""
    lower = high[0] < low[1]
    larger, smaller = jnp.where(lower, high[0], low[1]), jnp.where(lower, low[0], high[1])
    return larger + log_complement(smaller - larger)


def around(density: Density, y: Array, values: Values) -> tuple[Array, Array, Array]:
    """The probabilities of a response below what was observed, of just that, and of one above."""
    if density.around is not None:
        return density.around(y, values)
    below, above = map(jnp.exp, log_tails(density, y, values))
    own = jnp.where(density.is_atom(y, values), jnp.exp(density.whole(y, values)), 0.0)
    return jnp.maximum(below - own, 0.0), own, above


def least(density: Density, reached: Callable[[Any], Array]) -> Array:
    """The least response for which `reached` holds, as it does for all above it. By bisection."""
    if density.categories:
        scores = np.array(density.categories)
        return jnp.asarray(scores)[jnp.argmax(jax.vmap(reached)(scores) | (scores == scores[-1]))]
    count = density.domain == "count"
    scale = SCALES["positive" if count else str(density.domain)]

    def point(u: Array) -> Array:
        return jnp.floor(scale.forward(jnp.sinh(u))) if count else scale.forward(jnp.sinh(u))

    def apart(state: Any) -> Array:
        low, high = state
        return (high - low > 1e-14) & ((point(high) - point(low) > 1) | (not count))

    def halve(state: Any) -> Any:
        middle = (state[0] + state[1]) / 2
        there = reached(point(middle))
        return jnp.where(there, state[0], middle), jnp.where(there, middle, state[1])

    edge = jnp.arcsinh(36.0 if count else scale.reach)
    low, high = lax.while_loop(
        lambda s: apart(s) & (s[1] - s[0] > 4e-16 * abs(s[1])), halve, (-edge, edge)
    )
    if count:
        return jnp.where((low == -edge) & reached(point(low)), 0.0, point(high))
    at_zero = (low == -edge) | ((low <= 0) & (high >= 0) & (density.domain == "real"))
    at_one = (point(high) > 1 - 1e-15) & (density.domain == "unit")
    return jnp.where(at_zero, 0.0, jnp.where(at_one, 1.0, point(high)))


def full_nodes(density: Density) -> Callable[[Values], tuple[Any, Any]] | None:
    """`nodes` that integrate any smooth function. Those of a family with a deviance may match only
    the two moments that its information needs."""
    return density.nodes and (with_nodes(density) if density.has_deviance else density).nodes


def with_nodes(density: Density) -> Density:
    """A family with `nodes` around its `moments`."""

    def nodes(values: Values) -> tuple[Array, Array]:
        assert density.moments is not None
        mean, variance = lax.stop_gradient(density.moments(values))
        if density.domain == "count":
            reach = 12 * variance**0.5 + 40 * variance / mean + 30
            most = values.get("trials", 1.0 if density.has_trials else UNLIMITED)
            low, high = jnp.maximum(mean - reach, 0.0), jnp.minimum(mean + reach, most)
            y, weights = count_rule(jnp.floor(low), jnp.ceil(high))
        else:
            scale, grid = SCALES[str(density.domain)], np.arange(-6, 6, 1 / 16)
            centre = scale.inverse(mean)
            unit = jnp.sqrt(variance) * jnp.exp(-scale.log_slope(centre))
            unit = unit if density.domain == "real" else jnp.minimum(unit, 1.0)
            t = jnp.clip(centre + unit * np.sinh(grid), -scale.reach, scale.reach)
            y, weights = scale.forward(t), unit * np.cosh(grid) / 16 * jnp.exp(scale.log_slope(t))
        weights = weights * jnp.exp(jax.vmap(density.whole, (0, None))(y, values))
        kept = weights > 1e-40
        return jnp.where(kept, y, y[jnp.argmax(jnp.where(kept, weights, 0))]), jnp.where(
            kept, weights, 0.0
        )

    return replace(density, nodes=nodes)
