"""Adaptive Gauss-Hermite quadrature and importance sampling over a GLMM's random effects."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.blocked.crossproducts import add_up, take
from hetjax.engine.blocked.plan import Factor
from hetjax.engine.latent import integration, points
from hetjax.engine.latent.integration import NormalAtMode
from hetjax.engine.latent.mode import search
from hetjax.engine.latent.points import Quadrature
from hetjax.engine.latent.predictors import added
from hetjax.engine.latent.sparse import Sparse, Vector
from hetjax.engine.runtime.pytree import Pytree, static
from hetjax.families.binomial import BINOMIAL
from hetjax.families.gamma import log_gamma_variate
from hetjax.models.mixed.joint_density import JointDensity

_PRECISIONS, _SPACING = 48, 0.65


def components(factors: list[Factor], pattern: Sparse) -> list[np.ndarray]:
    """For each level of each factor, its connected component: the levels that rows link to it."""
    from scipy.sparse import coo_array, csgraph

    if pattern.plan.dense:
        return [np.zeros(levels, int) for _, levels in pattern.shapes]
    starts = np.cumsum([0, *(factor.levels for factor in factors)])
    touched = np.concatenate([f.codes + at for f, at in zip(factors, starts, strict=False)])
    ends = np.broadcast_to(touched[0], touched.shape).ravel(), touched.ravel()
    links = coo_array((np.ones(touched.size), ends), (starts[-1],) * 2)
    return np.split(csgraph.connected_components(links, directed=False)[1], starts[1:-1])


def _precisions(tail: Array, z: Array) -> tuple[Array, Array]:
    """Logs of each level's nodes and weights for the gamma variate that makes a normal into a t.

    A trapezoid rule in its logarithm, which leans to the left, where outliers draw on it. It moves
    further for a level whose effects `z` are beyond its reach.
    """
    variance = 2 * tail + 2e-8
    spread = jnp.sqrt(variance / (1 + tail))
    steps = np.arange(_PRECISIONS) - (_PRECISIONS - 1) / 2 - 10 * jnp.tanh(6 * spread)
    likely = jnp.log(level_weights(tail, z)) / (_SPACING * spread)
    nodes = _SPACING * spread * (steps[:, None] + lax.stop_gradient(jnp.fmin(likely + 10, 0))[None])
    return nodes, jnp.log(_SPACING * spread) + log_gamma_variate(nodes, jnp.log(variance) / 2)


class IntegrationRule(Pytree):
    """A `Quadrature` or an `Importance`, laid out for some factors.

    Attributes:
        kind: "plain" puts every effect at the `points`. For t effects, "mixture" does so under
            each precision of a level. "crossed" leaves the finest factor out of the draws, and
            integrates it level by level, given each draw. "nested" integrates each factor given
            the coarser ones, and has `points` for each, the finest first.
        count: The number of independent blocks.
        blocks: The block of each level of each factor.
        row_blocks: The block of each row.
    """

    kind: Literal["plain", "mixture", "crossed", "nested"] = static()
    count: int = static()
    points: Any
    blocks: Any = None
    row_blocks: Any = None

    @classmethod
    def of(cls, asked: Any, factors: list[Factor], pattern: Sparse, heavy: bool, sets: Any) -> Self:
        """The rule, for t effects if `heavy`, with some `sets` of any draws. The pattern must be
        tight."""
        if isinstance(asked, Quadrature) and len(factors) > 1:
            points.check_nodes(asked.nodes, sum(pattern.widths))
            widths = (pattern.widths[level.member.index] for level in pattern.plan.chain)
            return cls("nested", 1, tuple(points.hermite(asked.nodes, width) for width in widths))
        if isinstance(asked, Quadrature):
            at = points.hermite(asked.nodes, pattern.widths[0])
            return cls("mixture" if heavy else "plain", factors[0].levels, at)
        blocks, chain = components(factors, pattern), pattern.plan.chain
        crossed = heavy and len(factors) > 1 and chain and factors[chain[0].member.index].width == 1
        count = int(max(codes.max() for codes in blocks)) + 1
        row_blocks = blocks[0][factors[0].codes[0]] if count > 1 else None  # type: ignore[index]
        places = list(map(np.broadcast_to, blocks, pattern.shapes))
        if crossed:
            finest = chain[0].member.index
            places[finest] = np.full(pattern.shapes[finest], -1)
        draws = points.draws(asked, places, heavy, sets)
        return cls("crossed" if crossed else "plain", count, draws, tuple(blocks), row_blocks)

    @property
    def evaluations(self) -> int:
        if self.kind == "nested":
            return math.prod(len(rule.log_weight) for rule in self.points)
        inner = {"plain": 1, "mixture": _PRECISIONS, "crossed": len(points.heavy_tailed()[1])}
        return inner[self.kind] * len(self.points.log_weight)

    def _gathered(self, values: Array, blocks: Any) -> Array:
        if self.count == 1:
            return jnp.sum(values)[None]
        return add_up(values[: len(blocks)], blocks, self.count)

    def _terms(self, joint: JointDensity, tilts: Any, u: Vector) -> Array:
        """The joint log-density at `u`, summed by independent block."""
        terms = joint.row_terms(joint.predictors(u))
        if joint.pattern.separable:
            return joint.by_level(terms, u[0]) + _tilt(joint, tilts, 0, u[0])
        priors = [joint.prior(j, z) + _tilt(joint, tilts, j, z) for j, z in enumerate(u)]
        of_rows = self._gathered(terms, self.row_blocks)
        return of_rows + sum(map(self._gathered, priors, self.blocks))

    def _crossed_terms(
        self, joint: JointDensity, tilts: Any, normal: NormalAtMode, u: Vector
    ) -> Array:
        """The same terms by block, with the finest factor integrated over standard points."""
        finest = joint.pattern.plan.chain[0].member.index
        spread, nodes = jnp.sqrt(normal.factored.inverses[0][0]), points.heavy_tailed()

        centre = joint.predictors(u)
        moves = added(joint.designs[finest], joint.codes[finest], spread)

        def at_node(noise: Array) -> Array:
            z = u[finest] + spread * noise
            etas = [e + moves[j] * noise[0, 0] if j in moves else e for j, e in enumerate(centre)]
            return joint.by_level(joint.row_terms(etas), z) + _tilt(joint, tilts, finest, z)

        integrated = jax.nn.logsumexp(jax.vmap(at_node)(nodes.noise[0]) + nodes.log_weight, axis=0)
        parts = [
            integrated if j == finest else joint.prior(j, z) + _tilt(joint, tilts, j, z)
            for j, z in enumerate(u)
        ]
        return jnp.asarray(sum(map(self._gathered, parts, self.blocks)))

    def _nested(self, joint: JointDensity, normal: NormalAtMode) -> Array:
        """The integral over standard points, for each level of the coarsest factor."""
        chain, colour = joint.pattern.plan.chain, joint.pattern.colouring(normal.factored)
        centre = joint.predictors(normal.mode)

        def row_terms(u: Vector) -> Array:
            etas = joint.predictors(u)
            if joint.model.density is BINOMIAL["logit"]:
                return joint.row_terms(etas)
            inside = joint.row_terms(lax.stop_gradient(etas)) > integration.NOTHING
            for j in joint.active:  # so that no derivative is NaN
                etas[j] = jnp.where(inside, etas[j], centre[j])
            return jnp.where(inside, joint.row_terms(etas), integration.NOTHING)

        def integral(depth: int, noise: Vector) -> Array:
            j, nodes = chain[depth].member.index, self.points[depth]

            def at(node: Array) -> Array:
                moved = (*noise[:j], jnp.broadcast_to(node, noise[j].shape), *noise[j + 1 :])
                u = tuple(map(jnp.add, normal.mode, colour(moved)))
                within = integral(depth - 1, moved) if depth else row_terms(u)
                return add_up(within, chain[depth].source, u[j].shape[1]) + joint.prior(j, u[j])

            cost = len(joint.rows["y"]) * math.prod(len(p.log_weight) for p in self.points[:depth])
            values = integration.over_points(at, nodes.noise[0], cost)
            return jnp.asarray(jax.nn.logsumexp(values + nodes.log_weight, axis=0))

        return integral(len(chain) - 1, tuple(map(jnp.zeros_like, normal.mode)))

    def weights(
        self, joint: JointDensity, twice: bool, tilts: Any = None
    ) -> tuple[NormalAtMode, Array]:
        """The normal approximation to the joint's guide, and the `log_weights` under it."""
        normal = NormalAtMode.of(joint.guide, search(joint.guide, twice), twice)
        return normal, self.log_weights(joint, normal, tilts)

    def log_weights(self, joint: JointDensity, normal: NormalAtMode, tilts: Any = None) -> Array:
        """The log of each point's share of the integral, as in `integration.log_weights`."""
        if self.kind == "nested":
            return self._nested(joint, normal)[None]
        cost, terms = len(joint.rows["y"]), partial(self._terms, joint, tilts)
        if self.kind == "crossed":
            cost *= len(points.heavy_tailed().log_weight)
            terms = partial(self._crossed_terms, joint, tilts, normal)
        finite = joint.model.density is BINOMIAL["logit"]
        safe = terms if finite else integration.guarded(terms, normal.mode, self.blocks)
        return integration.log_weights(safe, joint.pattern, normal, self.points, cost)

    def integral(self, joint: JointDensity, twice: bool, tilts: Any = None) -> Array:
        """The log-likelihood.

        Its slope in `tilts`, a zero for each level of each factor, is that level's expected
        precision given the data.
        """
        if self.kind != "mixture":
            return jnp.sum(integration.integral(*self.weights(joint, twice, tilts)))

        def given(log_precision: Array) -> Array:
            (design,), by_row = joint.designs, take(jnp.exp(-log_precision / 2), joint.codes[0])
            scaled = replace(design, values=design.values * by_row)
            with_normal_effects = replace(joint, designs=(scaled,), tails=None)
            value = integration.integral(*self.weights(with_normal_effects, twice))
            return value if tilts is None else value + tilts[0] * jnp.exp(log_precision)

        nodes, weights = _precisions(joint.tails[0], search(joint.guide, True, strict=False).u[0])
        cost = len(joint.rows["y"]) * len(self.points.log_weight)
        values = integration.over_points(given, nodes, cost)
        return jnp.sum(jax.nn.logsumexp(values + weights, axis=0))


def level_weights(tail: Array, z: Array) -> Array:
    """The expected precision of each level, given its t effects."""
    return (1 + len(z) * tail) / (1 + tail * jnp.sum(z**2, axis=0))


def _tilt(joint: JointDensity, tilts: Any, j: int, z: Array) -> Any:
    return 0.0 if tilts is None else tilts[j] * level_weights(joint.tails[j], z)
