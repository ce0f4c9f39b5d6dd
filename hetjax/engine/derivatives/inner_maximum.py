"""Bilevel objectives, which are evaluated at an inner maximum as restricted likelihoods are.

    A(theta) = f(u*, theta) + a(u*, theta),    where u* maximises f at theta.

The first entries of u are coordinates of x as well. They enter as f does, so that A is the maximum
over them, and each search for u* starts from where the last one left off.
"""

from abc import abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.derivatives.implicit import Smooth, at_maximum
from hetjax.engine.derivatives.multiplier import through_maximum
from hetjax.engine.linalg.symmetric import free_inverse, matmul
from hetjax.engine.objective import Expansion, Objective
from hetjax.engine.runtime.pytree import Pytree
from hetjax.engine.solvers.newton import Limits, Solution, newton
from hetjax.engine.status import Status

_INNER_BUDGET = 60


def inner_limits(free: Any, reach: Any, lower: np.ndarray | None = None) -> Limits:
    """The limits of an inner search, which has no edge that counts as a maximum."""
    never = np.zeros(len(free), bool)
    lower = np.full(len(free), -np.inf) if lower is None else lower
    return Limits(~free, lower, reach, never, never, np.arange(len(free)))


def inner_search(inner: Smooth, work: Any, start: Array, limits: Limits) -> Solution:
    """Newton's method on an inner objective. The result has no derivatives."""
    inner, work, start, reach = lax.stop_gradient((inner, work, start, limits.reach))
    limits, kinds = limits._replace(reach=reach), ("observed",)
    return newton(lambda u: (u, inner.expand(u, work, kinds)), kinds, start, limits, _INNER_BUDGET)


def inner_maximum(inner: Smooth, work: Any, start: Array, limits: Limits) -> Array:
    """The maximum uphill from `start`, with its derivatives; NaN unless it is a regular one."""
    end = inner_search(inner, work, start, limits)
    mode = jnp.where(end.status == Status.CONVERGED, end.x, jnp.nan)
    return at_maximum(lambda *_: None, inner, work, (mode, None), ~limits.held)[0]


class Inner(Pytree):
    """A model's f as an objective in u. Its `work` is the pair of x and the model's `work`."""

    model: "Nested"

    def value(self, x: Array, work: Any) -> Array:
        return self.model.inner(x, *work)

    def expand(self, x: Array, work: Any, kinds: tuple[str, ...]) -> Expansion:
        return self.model.inner_expansion(x, *work)


class Nested(Objective):
    """The objective A(theta). Its derivatives pass through u* by a Lagrange multiplier, with no
    derivative taken of the search or of a solve."""

    @property
    @abstractmethod
    def carried(self) -> int:
        """How many of the first entries of u are also the first of `x`."""

    @property
    @abstractmethod
    def outer(self) -> np.ndarray:
        """The coordinates of `x` that may be part of theta."""

    @abstractmethod
    def inner(self, u: Array, x: Array, work: Any) -> Array:
        """The inner objective f(u, theta). Of `x` it reads theta alone."""

    @abstractmethod
    def inner_expansion(self, u: Array, x: Array, work: Any) -> Expansion:
        """The value, gradient and observed information of f in u."""

    @abstractmethod
    def adjustment(self, u: Array, x: Array, work: Any) -> Array:
        """The adjustment a(u, theta). It need be right only at u*."""

    @abstractmethod
    def inner_limits(self, work: Any) -> Limits:
        """The held entries, bounds and step limits of the search over u."""

    def expanded_adjustment(self, u: Array, x: Array, work: Any, curvature: Array) -> Any:
        """The adjustment near u*, in two parts. One is a function of u and x. The other, if any,
        gives minus the rest of its Hessian, along directions whose rows in u and x it is given."""
        return lambda u, x: self.adjustment(u, x, work), None

    def inner_start(self, x: Array, work: Any) -> Array:
        return x[: self.carried]

    def mode(self, x: Array, work: Any) -> Array:
        """The inner maximum u*, with its derivatives."""
        start = self.inner_start(x, work)
        return inner_maximum(Inner(self), (x, work), start, self.inner_limits(work))

    def profiled(self, x: Array, work: Any) -> Array:
        """A(theta). The carried coordinates of `x` only start the inner search."""
        u = self.mode(x, work)
        return self.inner(u, x, work) + self.adjustment(u, x, work)

    def value(self, x: Array, work: Any) -> Array:
        u = self.mode(x, work)
        at_x = u.at[: self.carried].set(x[: self.carried])
        return self.inner(at_x, x, work) + self.adjustment(u, x, work)

    def expand(self, x: Array, work: Any, kinds: tuple[str, ...]) -> Expansion:
        """The expansion with the carried coordinates of `x` moved to u*."""
        return self.at_mode(x, work, kinds)[1]

    def expand_for_step(
        self, x: Array, work: Any, kinds: tuple[str, ...]
    ) -> tuple[Array, Expansion]:
        return self.at_mode(x, work, kinds)

    def at_mode(self, x: Array, work: Any, kinds: tuple[str, ...]) -> tuple[Array, Expansion]:
        """`x` with its carried coordinates at u*, and the expansion there."""
        u, free, count = self.mode(x, work), ~self.inner_limits(work).held, self.carried
        place = np.eye(len(x))[:, self.outer]
        curvature = self.inner_expansion(u, x, work).information["observed"]
        adjustment, rest = self.expanded_adjustment(u, x, work, curvature)

        def moved(step: Array) -> Array:
            return x + jnp.sum(place * step[None], axis=1)

        def inner(u: Array, step: Array) -> Array:
            return self.inner(u, moved(step), work)

        def outer(u: Array, step: Array) -> tuple[Array, None]:
            return inner(u, step) + adjustment(u, moved(step)), None

        def solve(_: None, vector: Array) -> Array:
            return jnp.sum(inverse * vector[None], axis=1)

        inverse, origin = free_inverse(curvature, free), jnp.zeros(len(self.outer))
        (value, gradient, in_theta, _), tangents = through_maximum(
            outer, inner, jax.grad(inner), solve, u, origin, self.in_turn(work)
        )
        if rest is not None:
            in_theta["observed"] += rest(tangents, place.T)
        gap = free[:count, None] * (np.eye(count, len(x)) - matmul(tangents.T[:count], place.T))
        observed = matmul(gap.T, matmul(curvature[:count, :count], gap))
        observed += matmul(place, matmul(in_theta["observed"], place.T))
        information = {"observed": observed} if "observed" in kinds else {}
        gradient = jnp.sum(place * gradient[None], axis=1)
        return x.at[:count].set(u[:count]), Expansion(value, gradient, information)

    def in_turn(self, work: Any) -> bool:
        """Whether to differentiate in one direction at a time, to save memory."""
        return False
