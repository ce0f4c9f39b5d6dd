"""The integral of one row's likelihood over a normal effect of its own, by quadrature.

    log of the integral of exp l(eta + sd z) phi(z) dz

Rules that are centred on the mode, such as Laplace's and Gauss-Hermite's, fail where the likelihood
is a cliff, as that of a zero count is, or where it has heavy tails. This is a trapezoid rule after
a sinh transformation, so its nodes are dense where the likelihood changes, and still span phi.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.derivatives.rowwise import along

Loglik = Callable[[Array], Array]
"""A row's log-likelihood, as a function of one predictor."""

_NODES, _SPAN, _CORE, _WIDE = np.linspace(-1, 1, 48), 8.0, 2.5, 3.0
_PROBES, _ROUNDS = np.sinh(np.linspace(-4.4, 4.4, 25)), 10
_NEGLIGIBLE, _FAINT = 200.0, 10.0
INFINITE = 3e3
"""A standard deviation of so many times the distance to a cliff counts as infinite. The integral is
then the mean of the likelihood's two limits."""

_LEVEL_BEYOND = 25.0
"""How far from its feature a likelihood on a log or logit scale has reached its limit."""


class Feature(NamedTuple):
    """Where along the predictor a row's likelihood changes: its peak, or else its cliff.

    Attributes:
        mass: The log of the likelihood's height there.
        peaked: Whether the likelihood vanishes quickly on both sides.
    """

    centre: Array
    width: Array
    mass: Array
    peaked: Array


def feature(loglik: Loglik, eta: Array, bounded: bool) -> Feature:
    """The mean and spread of the squared slope of the root likelihood, found by zooming in from
    `eta`. A `bounded` predictor, such as a log or a logit, has no units and overflows far out.
    Nothing that `loglik` closes over may be differentiated."""
    (_, slope), (_, bend) = along(along(lambda etas, _: loglik(etas[0]), 0), 0)((eta,), None)
    width = jnp.sqrt(1 / jnp.abs(bend) + (slope / bend / 4) ** 2)
    width = jnp.ones_like(eta) if bounded else jnp.where(jnp.isfinite(width), width, 1.0)

    def zoom(_: int, old: Feature) -> Feature:
        at = old.centre + old.width * _PROBES
        values = jax.vmap(loglik)(at)
        usable = jnp.isfinite(values)
        top = jnp.max(jnp.where(usable, values, -jnp.inf))
        change = jnp.diff(jnp.exp((values - top) / 2)) ** 2 / np.diff(_PROBES)
        share = jnp.where(usable[1:] & usable[:-1], change, 0.0)
        share, middles = share / jnp.sum(share), (_PROBES[1:] + _PROBES[:-1]) / 2
        mean = share @ middles
        spread = jnp.sqrt(share @ ((middles - mean) ** 2 + np.diff(_PROBES) ** 2 / 12))
        spread = jnp.minimum(old.width * spread, 4.0 if bounded else np.inf)
        peaked = ~jnp.any(values[np.abs(_PROBES) > _SPAN * _WIDE / 2] > top - 2 * _FAINT)
        new = Feature(old.centre + old.width * mean, spread, top, peaked)
        return Feature(*(jnp.where(jnp.isfinite(mean), *two) for two in zip(new, old, strict=True)))

    first = Feature(eta, width, jnp.zeros_like(eta), jnp.zeros((), bool))
    found: Feature = lax.fori_loop(0, _ROUNDS, zoom, first)
    return found


def integrated(loglik: Loglik, eta: Array, sd: Array, where: Feature, bounded: bool) -> Array:
    """The log of the integral. It is even in `sd`, and smooth at zero.

    The nodes move with `eta` and `sd`, so that no derivative is a small difference of large terms.
    """
    fixed = lax.stop_gradient
    precision, gap = 1 / (sd**2 + where.width**2), where.centre - eta
    # The feature draws the nodes as an observation would, unless far more mass lies around eta.
    drawn = ~(where.mass - fixed(gap**2 * precision) / 2 < fixed(loglik(fixed(eta))) - _FAINT)
    centre = jnp.where(drawn, gap * sd * precision, 0.0)
    core = _CORE * jnp.where(drawn, where.width * jnp.sqrt(precision), 1.0)
    share = jnp.where(drawn & where.peaked, 1 / (1 + (fixed(sd) / where.width / _WIDE) ** 2), 1.0)
    far = jnp.sqrt(_SPAN**2 * share + (fixed(centre) * share) ** 2) / fixed(core)
    reach = jnp.log(far + jnp.sqrt(1 + far**2))
    up = jnp.exp(reach * _NODES)
    z = centre + core * ((up - 1 / up) / 2)
    weights = (up + 1 / up) * reach * ((_NODES[1] - _NODES[0]) / np.sqrt(8 * np.pi))
    endless = ~where.peaked & (fixed(sd) ** 2 > INFINITE**2 * (fixed(gap) ** 2 + where.width**2))
    z, core = jnp.where(endless, np.sign(_NODES), z), jnp.where(endless, 1.0, core)
    weights = jnp.where(endless, np.exp(0.5) / len(_NODES), weights)
    at = eta + sd * z
    inside, still = jnp.ones(len(_NODES), bool), fixed(at)
    if bounded:
        low, high = jnp.minimum(where.centre, fixed(eta)), jnp.maximum(where.centre, fixed(eta))
        still = jnp.clip(still, low - _LEVEL_BEYOND, high + _LEVEL_BEYOND)
        inside = still == fixed(at)
    # Nodes that count for nothing are moved to the best one, so that no derivative is NaN.
    rough = fixed(jax.vmap(loglik)(still)) - fixed(z) ** 2 / 2
    rough = jnp.where(jnp.isfinite(rough), rough, -jnp.inf)
    top = jnp.max(rough)
    counts, best = rough > top - _NEGLIGIBLE, jnp.max(jnp.where(rough == top, still, -jnp.inf))
    values = jax.vmap(loglik)(jnp.where(counts & inside, at, jnp.where(counts, still, best)))
    terms = jnp.exp(values - z * z / 2 - jnp.where(counts, top, jnp.inf))
    return top + jnp.log(core * jnp.sum(weights * terms))
