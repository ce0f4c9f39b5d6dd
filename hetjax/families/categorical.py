"""Families whose response is one of a few categories. Each is made for the categories of its data,
which are numbers: a numeric response's own values, or else codes.

Cumulative ordinal (McCullagh, 1980): P(y <= k) = F((threshold_k - mu) / sigma).

Multinomial: the log odds of category k against the first is the predictor mu_k.
"""

import functools
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logit, ndtri

from hetjax.engine.special.large_shape import softplus
from hetjax.families.density import Density, Parameter, Support, Values, no_constant, recipe
from hetjax.families.lifetimes import extreme_value_tails
from hetjax.families.links import LINKS, as_is
from hetjax.families.normal import LOCATION_AND_SCALE
from hetjax.families.tails import NOTHING, log_between, normal_tails

ORDINAL_LINKS: dict[str, tuple[Callable[[Array], Any], Callable[[Array], Array]]] = {
    "logit": (lambda z: (-softplus(-z), -softplus(z)), logit),
    "probit": (normal_tails, ndtri),
    "cloglog": (extreme_value_tails, lambda p: jnp.log(-jnp.log1p(-p))),
}
"""For each link, the `log_tails` of F and its inverse."""


def _family(
    name: str, parameters: Any, logpdf: Any, categories: tuple[float, ...], kind: str, kin: str
) -> Density:
    """All else follows from the log-probabilities of the categories."""
    scores = np.array(categories)

    def every(values: Values) -> Array:
        return jax.vmap(logpdf, (0, None))(scores, values)

    def sample(key: Array, values: Values) -> Array:
        below = jnp.cumsum(jnp.exp(every(values)))[:-1] < jax.random.uniform(key)
        return jnp.asarray(scores)[jnp.sum(below)]

    def moments(values: Values) -> tuple[Array, Array]:
        shares = jnp.exp(every(values))
        mean = jnp.tensordot(scores, shares, 1)
        return mean, jnp.tensordot(scores**2, shares, 1) - mean**2

    def tails(y: Array, values: Values) -> Any:
        sides = scores <= y, scores > y
        return tuple(jax.nn.logsumexp(jnp.where(side, every(values), NOTHING)) for side in sides)

    listed = ", ".join(f"{score:g}" for score in scores)
    return Density(
        name,
        parameters,
        logpdf,
        sample,
        lambda values: (scores, jnp.exp(every(values))),
        built_in=True,
        constant=no_constant,
        support=Support(lambda y, row: sum(y == s for s in scores) > 0, f"one of {listed}", True),
        moments=moments,
        fitting=lambda y, row, prior: 0 * y,
        mean=lambda values: moments(values)[0],
        domain="real",
        tails=tails,
        atoms=lambda y, values: True,
        categories=categories,
        response=kind,
        kin=kin,
    )


@recipe
def ordinal(link: str, categories: tuple[float, ...] = (0.0, 1.0)) -> Density:
    """The cumulative model with this link."""
    tails, inverse = ORDINAL_LINKS[link]

    def threshold(k: int) -> Parameter:
        def guess(row: Any) -> Array:
            below = jnp.sum(row["used"] * (row["y"] <= categories[k])) + (k + 1) / len(categories)
            return inverse(below / (jnp.sum(row["used"]) + 1))

        start = k + 1 - len(categories) / 2
        return Parameter(f"threshold_{k + 1}", LINKS["identity"], start, guess=guess, place=k)

    thresholds = [threshold(k) for k in range(len(categories) - 1)]

    def logpdf(y: Array, values: Values) -> Array:
        own = [values[each.name] for each in thresholds]
        edges = (
            (sum(jnp.where(y == at, value, 0.0) for at, value in zip(part, own, strict=True)))
            for part in (categories[1:], categories[:-1])
        )
        first, last = y == categories[0], y == categories[-1]
        unit = jnp.exp(-values["sigma"])
        low, high = (tails((edge - values["mu"]) * unit) for edge in edges)
        low = jnp.where(first, NOTHING, low[0]), jnp.where(first, 0.0, low[1])
        high = jnp.where(last, 0.0, high[0]), jnp.where(last, NOTHING, high[1])
        ordered = jnp.asarray(True)
        for before, after in pairwise(own):
            ordered &= before < after
        return jnp.where(ordered, log_between(low, high), np.nan)

    first = Parameter("mu", as_is(link, True))
    parameters = first, LOCATION_AND_SCALE[1], *thresholds
    return _family("ordinal", parameters, logpdf, categories, "ordered", f"ordinal {link}")


@recipe
def multinomial(categories: tuple[float, ...] = (0.0, 1.0)) -> Density:
    """The baseline-category logit model."""
    link = as_is("logit", True)
    parameters = tuple(Parameter(f"mu_{k + 1}", link, 0.0) for k in range(1, len(categories)))

    def logpdf(y: Array, values: Values) -> Array:
        etas = [values[each.name] for each in parameters]
        own = sum(
            jnp.where(y == at, eta, 0.0) for at, eta in zip(categories[1:], etas, strict=True)
        )
        largest = jax.lax.stop_gradient(functools.reduce(jnp.maximum, etas, jnp.zeros(())))
        total = sum((jnp.exp(eta - largest) for eta in etas), jnp.exp(-largest))
        return own - largest - jnp.log(total)

    return _family("multinomial", parameters, logpdf, categories, "unordered", "multinomial")
