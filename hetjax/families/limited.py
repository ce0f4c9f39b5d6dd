"""Truncation and censoring of any family.

A truncated response exists only if lower < y <= upper, so its density is the family's over the
probability of that. A censored one is known only to lie in an interval, whose probability takes the
place of its density.

Censoring is held as limits for each row, which `design/terms/censoring.py` makes of the user's
flags. A response at or beyond a limit is censored there. One with a "width" stands for the interval
from it. A simulated response is so censored in its turn, and needs nothing else to be refitted.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.runtime.control_flow import namespace
from hetjax.families.density import Density, Support, Values, recipe
from hetjax.families.tails import (
    NOTHING,
    UNLIMITED,
    around,
    inside,
    least,
    log_between,
    log_complement,
    log_tails,
    tail,
)


def _over_rows(function: Any, values: Values, *arrays: Any) -> Any:
    """`function(values, *arrays)`, which is for one row, for any number of rows."""

    def one(*own: Array) -> Any:
        return function(dict(zip(values, own, strict=False)), *own[len(values) :])

    return jnp.vectorize(one)(*values.values(), *arrays)


def _usual(base: Density) -> float:
    """A response that any family of its domain allows."""
    return {"unit": 0.5, "count": 0.0}.get(str(base.domain), 1.0)


def _mean_below(base: Density, limit: float, values: Values) -> tuple[Array, Array]:
    """The parts of the family's mean that lie at or below a limit, and above it."""
    whole = base.moments(values)[0] if base.moments else base.mean_of(values)
    none, every, y = inside(base, jnp.asarray(limit), values)
    upper, log_mass, mean = tail(base, y, values)
    own, upper = jnp.where(none | every, 0.0, jnp.exp(log_mass) * mean), every | (upper & ~none)
    return jnp.where(upper, whole - own, own), jnp.where(upper, own, whole - own)


@recipe
def truncated(base: Density, lower: float, upper: float) -> Density:
    """The family given lower < y <= upper. Either may be infinite."""
    from_zero = lower == 0 and upper == np.inf and base.domain != "real"
    from_zero &= base.discrete or base.atoms is not None

    def ends(values: Values) -> list[Any]:
        if from_zero:
            zero = base.whole(jnp.zeros(()), values)
            return [(zero, log_complement(zero)), (0.0, NOTHING)]
        low = (NOTHING, 0.0) if lower == -np.inf else log_tails(base, lower, values)
        return [low, (0.0, NOTHING) if upper == np.inf else log_tails(base, upper, values)]

    def kept(values: Values) -> Array:
        low, high = ends(values)
        return (
            low[1] if upper == np.inf else high[0] if lower == -np.inf else log_between(low, high)
        )

    def log_kept(values: Values) -> Array:
        return kept(values) if from_zero else _over_rows(kept, values)

    def holds(y: Any, row: Any) -> Any:
        above = y > lower if base.discrete or base.atoms else y >= lower
        return above & (y <= upper) & (base.support is None or base.support.holds(y, row))

    def tails(y: Array, values: Values) -> tuple[Array, Array]:
        (low, high), total = ends(values), kept(values)
        own = log_tails(base, jnp.clip(y, lower, upper), values)
        below = jnp.where(y <= lower, NOTHING, log_between(low, own) - total)
        return below, jnp.where(y >= upper, NOTHING, log_between(own, high) - total)

    def redrawn(needed: Array, u: Array, values: Values) -> Array:
        """By the inverse of the distribution function."""
        if not base.discrete or lower == -np.inf:
            return least(base, lambda y: tails(y, values)[0] >= jnp.log(u))
        total, most = kept(values), jnp.minimum(values.get("trials", np.inf), upper)

        def step(state: Any) -> Any:
            return state[0] + 1, state[1] - jnp.exp(base.whole(state[0] + 1, values) - total)

        first = jnp.floor(max(lower, -1.0)), u * (1 - 1e-7) * needed
        return lax.while_loop(lambda s: (s[1] > 0) & (s[0] + 1 <= most), step, first)[0]

    def sample(keys: Array, values: Values) -> Array:
        values, (first, second) = lax.stop_gradient(values), jax.vmap(jax.random.split, 0, 1)(keys)
        y, u = base.draw_with(first, values), jax.vmap(jax.random.uniform)(second)
        outside = (y <= lower) | (y > upper)
        return jnp.where(outside, jax.vmap(redrawn)(outside, jnp.maximum(u, 1e-300), values), y)

    def mean(values: Values) -> Array:
        if from_zero:
            return base.mean_of(values) * jnp.exp(-kept(values))
        low, high = (_mean_below(base, limit, values) for limit in (lower, upper))
        part = jnp.where(
            ends(values)[1][0] < ends(values)[0][1], high[0] - low[0], low[1] - high[1]
        )
        return (
            part * jnp.exp(-kept(values)) / (values.get("trials", 1.0) if base.has_trials else 1.0)
        )

    def moments(values: Values) -> tuple[Array, Array]:
        (mean, variance), ratio = base.moments(values), jnp.exp(-kept(values))  # type: ignore[misc]
        return mean * ratio, (variance + mean**2) * ratio - (mean * ratio) ** 2

    limits = [f"above {lower:g}"] * (lower > -np.inf) + [f"at most {upper:g}"] * (upper < np.inf)
    words = " and ".join([*([base.support.requirement] if base.support else []), *limits])
    return base.wrapped(
        f"truncated {base.name}",
        lambda y, values: base.logpdf(y, values) - log_kept(values),
        sample,
        constant=base.constant or (lambda y, row: jnp.zeros_like(y)),
        support=Support(holds, words, base.discrete),
        moments=moments if from_zero and base.moments else None,
        mean=lambda values: _over_rows(mean, values),
        tails=tails,
        atoms=base.is_atom,
        guide=base.guide,
        kin=("truncated", lower, upper, base.kindred),
    )


@recipe
def censored(base: Density, right: bool, left: bool, intervals: bool) -> Density:
    """The family with these kinds of censoring. An interval of counts includes both its ends."""

    def interval(y: Any, row: Values) -> tuple[Any, Any, Any]:
        """Whether y is censored, and the ends of its interval."""
        xp, width = namespace(y), row.get("width", 0.0)
        above = y >= row.get("right_limit", UNLIMITED)
        below = y <= row.get("left_limit", -UNLIMITED)
        low, high = xp.where(below, -UNLIMITED, y), xp.where(above, UNLIMITED, y + width)
        return above | below | (width > 0), low, high

    def ends(y: Array, values: Values) -> tuple[Any, Any]:
        """The `log_tails` just below the interval, and at its top."""
        _, low, high = interval(y, values)
        if base.discrete or base.atoms:
            low = low - 1 if base.discrete else low - 1e-290 - 1e-15 * abs(low)
        if intervals:
            return log_tails(base, low, values), log_tails(base, high, values)
        above = high >= UNLIMITED
        own = log_tails(base, jnp.where(above, low, high), values)
        ceiling = jnp.where(above, 0.0, own[0]), jnp.where(above, NOTHING, own[1])
        return (jnp.where(above, own[0], NOTHING), jnp.where(above, own[1], 0.0)), ceiling

    def exact(y: Array, row: Values) -> Array:
        """y, or if that has no density, another response."""
        allowed = base.support is None or base.support.holds(y, row)
        return jnp.where(interval(y, row)[0] & ~jnp.asarray(allowed), _usual(base), y)

    def logpdf(y: Array, values: Values) -> Array:
        chance = _over_rows(lambda values, y: log_between(*ends(y, values)), values, y)
        return jnp.where(interval(y, values)[0], chance, base.logpdf(exact(y, values), values))

    def constant(y: Array, row: Values) -> Array:
        own = base.constant(exact(y, row), row) if base.constant else 0.0
        return jnp.where(interval(y, row)[0], 0.0, own)

    def holds(y: Any, row: Any) -> Any:
        assert base.support is not None
        hidden, low, high = interval(y, row)
        reached = base.support.holds(
            namespace(y).minimum(high, 0.5 if base.domain == "unit" else high), row
        )
        opens = hidden & (low > -UNLIMITED) & (low <= 0) & reached & (not base.discrete)
        return base.support.holds(y, row) | opens

    def sample(keys: Array, values: Values) -> Array:
        y = base.draw_with(keys, values)
        if intervals:
            step, anchor = values["width"] + base.discrete, values["anchor"]
            cell = jnp.floor((y - anchor) / jnp.where(step > 0, step, 1.0))
            y = jnp.where(values["width"] > 0, anchor + step * cell, y)
        return jnp.clip(y, values.get("left_limit"), values.get("right_limit"))

    def chances(y: Array, values: Values) -> Any:
        low, high = ends(y, values)
        own = map(jnp.exp, (low[0], log_between(low, high), high[1]))
        plain = around(base, exact(y, values), values)
        return tuple(
            jnp.where(interval(y, values)[0], *pair) for pair in zip(own, plain, strict=True)
        )

    def fitting(y: Array, row: Values, prior: float) -> Array:
        middle = (jnp.maximum(y, 0) + y + row.get("width", 0.0)) / 2
        return base.fitting(jnp.where(exact(y, row) == y, y, middle), row, prior)  # type: ignore[misc]

    columns = ["right_limit"] * right + ["left_limit"] * left + ["width", "anchor"] * intervals
    return base.wrapped(
        f"censored {base.name}",
        logpdf,
        sample,
        columns=(*base.columns, *columns),
        constant=constant,
        support=base.support and base.support._replace(holds=holds),
        fitting=base.fitting and fitting,
        mean=base.mean,
        atoms=lambda y, values: interval(y, values)[0] | base.is_atom(y, values),
        around=chances,
        guide=base.guide,
        uncensored=base,
        kin=("censored", base.kindred),
    )
