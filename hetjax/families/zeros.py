"""Excess zeros for any family (Lambert, 1992; Mullahy, 1986).

With probability "zero" the response is 0, and otherwise it follows the family. Under a hurdle that
family is first cut off from zero. `values["zero"]` holds the odds, so that having no excess is the
ordinary point 0.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.parameters.constraints import Odds
from hetjax.families.density import Density, Parameter, Support, Values, recipe
from hetjax.families.limited import truncated
from hetjax.families.links import LOG_ODDS
from hetjax.families.tails import NOTHING, full_nodes, log_tails


def _log_sum(odds: Array, log_p: Array) -> Array:
    """log(odds + p), smooth where the odds are zero."""
    unit = lax.stop_gradient(jnp.maximum(jnp.log(odds), log_p))
    scaled = odds * jnp.exp(jnp.minimum(-unit, 150.0))
    return unit + jnp.log(scaled + jnp.exp(log_p - unit))


def _with_zeros(base: Density, name: str, share: float) -> Density:
    """The mixture. Its start gives this `share` of the observed zeros to the excess."""
    usual = 0.5 if base.domain == "unit" else 1.0

    def has_zero(values: Values) -> Any:
        zero = jnp.zeros(())
        return base.is_atom(zero, values) & (
            base.support is None or base.support.holds(zero, values)
        )

    def own(y: Array, values: Values) -> Array:
        """A response that the family allows."""
        return jnp.where((y == 0) & ~jnp.asarray(has_zero(values)), usual, y)

    def logpdf(y: Array, values: Values) -> Array:
        plain, odds = base.logpdf(own(y, values), values), values["zero"]
        at_zero = jnp.where((y == 0) & has_zero(values), plain, jnp.where(y == 0, NOTHING, 0.0))
        return jnp.where(y == 0, _log_sum(odds, at_zero), plain) - jnp.log1p(odds)

    def constant(y: Array, row: Values) -> Array:
        return jnp.where(y == 0, 0.0, base.constant(own(y, row), row) if base.constant else 0.0)

    def chance(values: Values) -> Array:
        return values["zero"] / (1 + values["zero"])

    def sample(keys: Array, values: Values) -> Array:
        first, second = jax.vmap(jax.random.split, out_axes=1)(keys)
        zero = jax.vmap(jax.random.uniform)(first) < chance(values)
        return jnp.where(zero, 0.0, base.draw_with(second, values))

    def nodes(values: Values) -> tuple[Array, Array]:
        y, weights = full_nodes(base)(values)  # type: ignore[misc]
        return jnp.append(y, 0.0), jnp.append(weights / (1 + values["zero"]), chance(values))

    def moments(values: Values) -> tuple[Array, Array]:
        (mean, variance), p = base.moments(values), chance(values)  # type: ignore[misc]
        return (1 - p) * mean, (1 - p) * (variance + p * mean**2)

    def tails(y: Array, values: Values) -> tuple[Array, Array]:
        (below, above), odds = log_tails(base, y, values), values["zero"]
        below, above = _log_sum(odds * (y >= 0), below), _log_sum(odds * (y < 0), above)
        return below - jnp.log1p(odds), above - jnp.log1p(odds)

    def guess(row: Any) -> Array:
        p = share * (0.5 + jnp.sum(row["used"] * (row["y"] == 0))) / (1 + jnp.sum(row["used"]))
        return p / (1 - p)

    def fitting(y: Array, row: Values, prior: float) -> Array:
        if base.discrete:
            return base.fitting(y, row, prior)  # type: ignore[misc]
        typical = jnp.sum(y) / jnp.maximum(jnp.sum(y != 0), 1)
        return base.fitting(jnp.where(y == 0, typical, y), row, prior)  # type: ignore[misc]

    rule = base.support
    zero = Parameter("zero", LOG_ODDS, start=0.2, direct=Odds(), guess=guess)
    return base.wrapped(
        f"{name} {base.name}",
        logpdf,
        sample,
        parameters=(*base.parameters, zero),
        nodes=base.nodes and nodes,
        constant=constant,
        support=rule
        and Support(
            lambda y, row: (y == 0) | rule.holds(y, row), f"0 or {rule.requirement}", rule.discrete
        ),
        moments=base.moments and moments,
        fitting=base.fitting and fitting,
        mean=lambda values: base.mean_of(values) / (1 + values["zero"]),
        tails=tails,
        atoms=lambda y, values: (y == 0) | base.is_atom(y, values),
    )


@recipe
def zero_inflated(base: Density) -> Density:
    return _with_zeros(base, "zero-inflated", 0.5 if base.discrete or base.atoms else 1.0)


@recipe
def hurdle(base: Density) -> Density:
    """A continuous family has no zeros of its own, so this is then `zero_inflated`."""
    positive = truncated(base, 0.0, np.inf) if base.discrete or base.atoms else base
    return replace(
        _with_zeros(positive, "hurdle", 1.0),
        name=f"hurdle {base.name}",
        kin=("hurdle", base.kindred),
    )
