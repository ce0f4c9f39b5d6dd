"""Standard points for an integral, on the host: quadrature nodes, and fixed random draws."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hetjax.engine.blocked.planning import places_within
from hetjax.engine.runtime.memory import require_memory
from hetjax.errors import InputError, check_whole

SETS = 16
"""Draws come in this many independent sets, whose spread gives the Monte Carlo error."""

MOST_NODES = 200_000
_SOBOL_UP_TO = 256
_BITS = 30


@dataclass(frozen=True)
class Quadrature:
    """Adaptive Gauss-Hermite quadrature over each independent block of latent values.

    Args:
        nodes: For each value in a block, so that a block of k takes nodes^k. One is Laplace.
            Under nested factors, k counts the effects that one row has.

    Example:
        >>> formula, data = "incidence ~ period + (1 | herd)", hj.datasets.cbpp()
        >>> rule = hj.Quadrature(nodes=9)
        >>> round(hj.fit(formula, data, family="binomial", trials="size", integrate=rule).loglik, 2)
        -91.98
    """

    nodes: int = 25

    def __post_init__(self) -> None:
        check_whole("nodes", self.nodes, 1, 300)


@dataclass(frozen=True)
class Importance:
    """Importance sampling over each independent block of latent values.

    The proposal is a t around the normal approximation. Its draws are made once, so the result
    is a smooth function of the parameters.

    Args:
        draws: How many. They are rounded up to a multiple of 16.
        seed: Their seed.

    Example:
        >>> formula, data = "incidence ~ period + (1 | herd)", hj.datasets.cbpp()
        >>> rule = hj.Importance(draws=2000)
        >>> round(hj.fit(formula, data, family="binomial", trials="size", integrate=rule).loglik, 1)
        -92.0
    """

    draws: int = 2000
    seed: int = 0

    def __post_init__(self) -> None:
        check_whole("draws", self.draws, SETS, 10**8)
        check_whole("seed", self.seed, 0)


def read_rule(integrate: Any, *names: str) -> Any:
    """An `integrate` argument: an object, or one of `names`."""
    short = {"quadrature": Quadrature(), "importance": Importance()}
    if isinstance(integrate, str) and integrate in (*names, *short):
        return short.get(integrate, integrate)
    if isinstance(integrate, Quadrature | Importance):
        return integrate
    raise InputError(
        f"integrate must be {', '.join(map(repr, names))}, hj.Quadrature(nodes=...) or "
        f"hj.Importance(draws=...); got {integrate!r}."
    )


def rule_to_check(own: Any, draws: int | None, seed: int | None) -> Importance:
    """The draws for `check_laplace`, which by default are a model's `own`, if it has any."""
    own = own if isinstance(own, Importance) else Importance()
    return Importance(own.draws if draws is None else draws, own.seed if seed is None else seed)


class Points(NamedTuple):
    """The integral of f is about the sum over points of f(noise) exp(log_weight).

    Attributes:
        noise: A vector of latent values, with a first axis of points. A last axis of length one
            is shared by all blocks.
        log_weight: Of shape (points, blocks), likewise.
    """

    noise: tuple[Any, ...]
    log_weight: Any


def check_nodes(nodes: int, width: int) -> None:
    """Refuse a product rule of too many points."""
    if nodes**width > MOST_NODES:
        raise InputError(
            f"Quadrature with {nodes} nodes over {width:,} latent values at once is beyond the "
            f"limit of {MOST_NODES:,} points. Use fewer nodes, or hj.Importance()."
        )


def hermite(nodes: int, width: int) -> Points:
    """The Gauss-Hermite product rule for blocks of `width` values."""
    check_nodes(nodes, width)
    x, weight = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.arange(nodes**width)[:, None] // nodes ** np.arange(width) % nodes
    return Points((x[index, None],), np.sum((np.log(weight) + x**2 / 2)[index], 1, keepdims=True))


def heavy_tailed() -> Points:
    """A trapezoid rule for one value, which is even in the centre and reaches tails like a t's."""
    i = np.arange(-12.0, 13.0)
    t, slope = 0.28 * i + 0.0018 * i**3, 0.28 + 0.0054 * i**2
    return Points((2.5 * np.sinh(t)[:, None, None],), np.log(2.5 * np.cosh(t) * slope)[:, None])


@functools.cache
def _sobol(count: int, width: int) -> np.ndarray:
    from scipy.stats import qmc

    engine = qmc.Sobol(width, bits=_BITS, seed=0)
    return (engine.random_base2((count - 1).bit_length())[:count] * 2**_BITS).astype(np.int64)


def _uniforms(rng: np.random.Generator, count: int, place: np.ndarray) -> np.ndarray:
    """A column for each value, given its `place` in its block. The first places of a block are
    Sobol points under a random digital shift, and any others are plain random numbers."""
    even = place < _SOBOL_UP_TO
    bits = np.empty((count, len(place)), np.int64)
    base = _sobol(count, int(place[even].max()) + 1)
    bits[:, even] = base[:, place[even]] ^ rng.integers(2**_BITS, size=even.sum())
    bits[:, ~even] = rng.integers(2**_BITS, size=(count, (~even).sum()))
    return (bits + 0.5) / 2**_BITS


def _t_logpdf(square: np.ndarray, nu: np.ndarray, width: Any) -> np.ndarray:
    from scipy.special import gammaln

    constant = gammaln((nu + width) / 2) - gammaln(nu / 2) - width / 2 * np.log(nu * math.pi)
    return np.asarray(constant - (nu + width) / 2 * np.log1p(square / nu))


def draws(
    rule: Importance,
    blocks: Sequence[np.ndarray],
    heavy: bool = False,
    sets: Sequence[int] = range(SETS),
) -> Points:
    """Some `sets` of the rule's draws.

    A block's draw is a multivariate t on 8 degrees of freedom, or on more if the block is so
    large that its radius would waste most draws.

    Args:
        rule: The number of draws, and their seed.
        blocks: A vector that holds each latent value's block, or -1 to leave it at zero.
        heavy: Whether each value is to have a t of its own instead, since one of them alone may
            lie far out.
        sets: Their numbers.
    """
    from scipy.sparse import csr_array
    from scipy.special import chdtri, ndtri, stdtrit

    every = np.concatenate([np.ravel(part) for part in blocks])
    block, count = every[every >= 0], math.ceil(rule.draws / SETS)
    needed = 8 * count * len(every) * (3 * len(sets) + 6)
    what = f"Taking {rule.draws:,} draws of {len(every):,} latent values"
    require_memory(needed, what, "Use fewer draws.")
    sizes, place = np.bincount(block), places_within(block).astype(int)
    member = csr_array((np.ones(len(block)), (np.arange(len(block)), block)))
    noise, density = np.zeros((len(sets), count, len(every))), []
    for own, number in zip(noise, sets, strict=True):
        rng = np.random.default_rng([rule.seed, number])
        if heavy:
            nu = np.maximum(3.0, sizes[block] / 4)
            x = stdtrit(nu, _uniforms(rng, count, place))
            density.append(_t_logpdf(x**2, nu, 1) @ member)
        else:
            nu = np.maximum(8.0, 0.4 * sizes)
            uniforms = _uniforms(rng, count, np.concatenate([0 * sizes, place + 1]))
            radius = np.sqrt(nu / chdtri(nu, uniforms[:, : len(sizes)]))
            x = ndtri(uniforms[:, len(sizes) :]) * radius[:, block]
            density.append(_t_logpdf(x**2 @ member, nu, sizes))
        own[:, every >= 0] = x
    ends = np.cumsum([np.size(part) for part in blocks])[:-1]
    parts = np.split(noise.reshape(-1, len(every)), ends, axis=1)
    return Points(
        tuple(x.reshape(-1, *np.shape(part)) for x, part in zip(parts, blocks, strict=True)),
        -np.concatenate(density) - math.log(SETS * count),
    )
