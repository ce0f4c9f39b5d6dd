"""The mode of a joint log-density in its latent values, by Newton's method, and its derivatives."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hetjax.engine.derivatives.implicit import implicit
from hetjax.engine.latent.sparse import Vector
from hetjax.engine.runtime.control_flow import while_any
from hetjax.engine.runtime.precision import Tolerance

_PASSES = 200
_ROUGH, _CLOSE, _EXACT = Tolerance(1e-7, 1e-4), Tolerance(1e-12, 1e-6), Tolerance(1e-22, 1e-12)
"""Decrements at which the search stops: if not strict, with Newton steps to follow, and without."""

_NEAR = Tolerance(1e-6, 1e-3)
_TRUSTED = 1e-2
"""Below this decrement a step is taken on trust, since rounding error may hide what it gains."""

_SHORTEST = Tolerance(1e-14, 1e-7)
_ROUNDING = Tolerance(1e-13, 1e-6)
_STEADY = 0.05
"""The last step to a regular mode changes the curvature's log-determinant by less than this."""


class Joint(ABC):
    """A log-density as a function of its latent values.

    Subclasses are pytrees whose leaves are all that the density depends on.

    Attributes:
        pattern: Where its curvature can be nonzero: a `Sparse`, or a class with its methods.
    """

    pattern: Any

    @abstractmethod
    def terms(self, u: Vector) -> Array:
        """A scalar; or, if the pattern is separable, it may be one term for each block."""

    def origin(self) -> Vector:
        return tuple(jnp.zeros(shape) for shape in self.pattern.shapes)

    def slope(self, u: Vector) -> Vector:
        return jax.grad(lambda u: jnp.sum(self.terms(u)))(u)

    def by_tables(self, reverse: bool) -> "Joint | None":
        """Any quicker stand-in. Its `slope` has first derivatives only; or, if `reverse`, its
        `slope` and `local` have gradients with first derivatives."""
        return None

    def factor_for_step(self, matrix: Any) -> Any:
        """The curvature factored for the search, which needs no accurate log-determinant."""
        return self.pattern.factor(matrix)

    def local(self, u: Vector) -> tuple[Array, Vector, Any]:
        """`terms`, `slope` and minus the Hessian."""
        slope, linear = jax.linearize(self.slope, u)
        return self.terms(u), slope, self.pattern.probed(lambda v: linear(tuple(-x for x in v)))


class ModeSearch(NamedTuple):
    """Where a search for the mode ended. Nothing here has derivatives.

    Attributes:
        step: The Newton step from there.
        factored: The curvature there, plus `shift` on its diagonal.
        found: Whether it is a maximum, by block if the terms are, with a first axis of one.
        size: The magnitude of the curvature's diagonal.
    """

    u: Vector
    step: Vector
    factored: Any
    found: Array
    shift: Vector
    size: Vector

    @property
    def point(self) -> Vector:
        """The mode, after that last step; NaN where none was found."""
        pairs = zip(self.u, self.step, strict=True)
        return tuple(jnp.where(self.found, x + step, jnp.nan) for x, step in pairs)


class _State(NamedTuple):
    u: Vector
    step: Vector
    value: Array
    decrement: Array
    length: Array
    damping: Array
    done: Array
    end: ModeSearch


def _by_block(vector: Any, terms: Array) -> Array:
    """Sums that go with the `terms`, shaped to broadcast against a vector."""
    return jnp.asarray(sum(jnp.sum(x, 0 if terms.ndim else None, keepdims=True) for x in vector))


@jax.jit
def _newton_step(joint: Joint, u: Vector, damping: Any) -> tuple[Array, Vector, Array, ModeSearch]:
    """The value, Newton step and decrement at `u`, under a curvature made definite if need be."""
    pattern = joint.pattern
    value, slope, matrix = joint.local(u)
    diagonal = pattern.diagonal(matrix)
    size = tuple(jnp.where(d == 0, 1.0, jnp.abs(d)) for d in diagonal)
    # Compiled, |d| - d need not be zero for a positive d: the product in d may fuse with the minus.
    shift = tuple(
        jnp.where(d > 0, 0.0, s - d) + damping * s for s, d in zip(size, diagonal, strict=True)
    )
    factored = joint.factor_for_step(pattern.shifted(matrix, shift))
    # A push keeps the search from resting at a minimum, where symmetry may have started it.
    slope = tuple(
        g + jnp.where(d < 0, jnp.where(g < 0, -1, 1) * jnp.sqrt(s) / 10, 0.0)
        for g, d, s in zip(slope, diagonal, size, strict=True)
    )
    step = pattern.solve(factored, slope)
    undefined = 0 * factored.logdet.reshape(1, -1)  # NaN unless the curvature is definite
    decrement = _by_block([*map(jnp.multiply, slope, step), undefined], value)
    end = ModeSearch(u, step, factored, _by_block(shift, value) == 0, shift, size)
    return value.reshape(1, -1), step, decrement, end


def search(
    joint: Joint, twice: bool, start: Vector | None = None, strict: bool = True
) -> ModeSearch:
    """Damped Newton steps, with a length and a damping for each block if the terms are by block.

    A block that is done stays where it is, so the last pass has every block's curvature.
    Pass the same `twice` to `mode`. Unless `strict`, a point far up an endless rise is a mode.
    """
    joint, start = lax.stop_gradient((joint, start))
    start = joint.origin() if start is None else start
    blocks = jax.eval_shape(joint.terms, start).size if joint.pattern.separable else 1
    zero = jnp.zeros((1, blocks))
    tolerance = (_CLOSE() if twice else _EXACT()) if strict else _ROUGH()

    def advance(count: Array, old: _State) -> _State:
        u = tuple(x + old.length * step for x, step in zip(old.u, old.step, strict=True))
        value, step, decrement, end = _newton_step(joint, u, old.damping)
        near = old.decrement < _NEAR()
        trust = jnp.where(old.decrement < _TRUSTED, _TRUSTED, 0.0)
        slack = _ROUNDING() * jnp.abs(old.value) + trust
        accept = jnp.isfinite(value) & (value >= old.value - slack)
        usable = jnp.isfinite(decrement)
        level = (decrement < tolerance) | (near & (decrement > old.decrement / 2))
        change = jnp.abs(end.factored.logdet - old.end.factored.logdet).reshape(1, -1)
        steady = ((change if blocks > 1 else jnp.sum(change)) < _STEADY) | (not strict)
        arrived = accept & usable & end.found & level & steady & (decrement < _NEAR())
        hopeless = (~accept & ((count == 0) | (old.length < _SHORTEST()))) | (old.damping > 1e12)
        hopeless |= old.decrement < _EXACT()
        done = old.done | arrived | hopeless
        eased = jnp.where(old.damping > 2e-3, old.damping / 5, 0.0)
        damping = jnp.where(usable, eased, jnp.maximum(8 * old.damping, 1e-2))
        moved = accept & ~old.done
        return _State(
            tuple(jnp.where(moved, new, x) for new, x in zip(u, old.u, strict=True)),
            tuple(
                jnp.where(done | (moved & ~usable), 0.0, jnp.where(moved, new, x))
                for new, x in zip(step, old.step, strict=True)
            ),
            jnp.where(moved, value, old.value),
            jnp.where(moved, jnp.where(end.found & usable, decrement, jnp.inf), old.decrement),
            jnp.where(accept, 1.0, old.length / 4),
            jnp.where(moved & ~done, damping, old.damping),
            done,
            end._replace(found=jnp.where(old.done, old.end.found, arrived)),
        )

    shapes = jax.eval_shape(_newton_step, joint, start, zero)[3]
    end = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)
    still = tuple(map(jnp.zeros_like, start))
    first = _State(start, still, zero - jnp.inf, zero + jnp.inf, zero + 1, zero, zero > 0, end)
    return while_any(lambda count, s: ~jnp.all(s.done) & (count < _PASSES), advance, first).end


def _solve(joint: Joint, u: Vector, factored: Any, vector: Vector) -> Vector:
    """The curvature's inverse times `vector`. Its factors need no derivatives."""
    linear = jax.linearize(joint.slope, u)[1]
    times, solve = lambda v: linear(tuple(-x for x in v)), joint.pattern.solve
    return lax.custom_linear_solve(times, vector, lambda _, v: solve(factored, v), symmetric=True)


@jax.jit
def _chord_step(joint: Joint, u: Vector, factored: Any) -> Vector:
    return tuple(map(jnp.add, u, joint.pattern.solve(factored, joint.slope(u))))


def mode(joint: Joint, end: ModeSearch, twice: bool) -> Vector:
    """The mode that a search found, with its derivatives; NaN where it found none.

    With `twice`, only the first two derivatives are right, and they compile much faster: each
    step from the mode under its fixed curvature gains one order.
    """
    u = tuple(jnp.where(end.found, x, jnp.nan) for x in end.u)
    if twice:
        return _chord_step(joint, _chord_step(joint, u, end.factored), end.factored)
    return implicit(lambda joint, u, _: joint.slope(u), _solve, joint, u, end.factored)


def mode_to_first_order(joint: Joint, end: ModeSearch) -> Vector:
    """`mode`, where only a gradient is wanted."""
    u = tuple(jnp.where(end.found, x, jnp.nan) for x in end.u)
    return _chord_step(joint, u, end.factored)


def arbitrary(like: Array) -> Array:
    """Numbers from 1 to 3 in no special pattern."""
    return 2 + jnp.cos(jnp.arange(like.size, dtype=float).reshape(like.shape) ** 2)


def misfit(joint: Joint, end: ModeSearch) -> Vector:
    """How far each row of the true curvature departs from the pattern's, on a scale of one; or,
    if the terms are by block, how far a block's term is from holding all that its values touch."""
    joint, roots = lax.stop_gradient(joint), tuple(map(jnp.sqrt, end.size))
    right = tuple(root * arbitrary(root) for root in roots)
    solution = joint.pattern.solve(end.factored, right)
    product = jax.jvp(joint.slope, (end.u,), (solution,))[1]
    scale = 1 + sum(jnp.max(jnp.abs(r * s)) for r, s in zip(roots, solution, strict=True))
    errors = tuple(
        jnp.abs(shift * s - p - b) / root / scale
        for shift, s, p, b, root in zip(end.shift, solution, product, right, roots, strict=True)
    )
    step = arbitrary(roots[0]) / roots[0] / 8
    moved = (end.u[0] + step, *end.u[1:])
    if not joint.pattern.separable or not jax.eval_shape(joint.terms, moved).ndim:
        return errors
    step *= 2 - arbitrary(step)
    expected = jnp.sum(joint.slope(moved)[0] * step, axis=0)
    actual = jax.jvp(joint.terms, (moved,), ((step,),))[1]
    return (jnp.fmax(errors[0], (jnp.abs(actual - expected) / (1 + jnp.abs(expected)))[None]),)
