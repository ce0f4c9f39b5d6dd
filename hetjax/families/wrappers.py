"""The public families that are made from another, or for the categories of a response."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hetjax.errors import InputError, check_choice
from hetjax.families import limited, zeros
from hetjax.families.categorical import ORDINAL_LINKS, ordinal
from hetjax.families.counts import POISSON
from hetjax.families.density import Density
from hetjax.families.family import Family, resolve
from hetjax.families.tails import SCALES


@functools.lru_cache
def with_domain(density: Density) -> Density:
    """A user's family with its `domain`: the smallest over which it sums to one at its start."""
    if density.domain is not None:
        return density
    grid = np.arange(-7, 7, 1 / 512)
    with jax.enable_x64(True):
        values = dict.fromkeys(density.columns, jnp.ones(()))
        for each in density.parameters:
            usual = each.link.inverse(jnp.zeros(()))
            values[each.name] = usual if each.start is None else each.argument(each.start)
        rules = {"count": (np.arange(float(len(grid))), 0.0)}
        for name in ("unit", "positive", "real"):
            t = np.sinh(grid * (3 if name == "real" else 0.7))
            rules[name] = (
                SCALES[name].forward(t),
                SCALES[name].log_slope(t) + np.log(np.gradient(t)),
            )
        logpdf = jax.jit(jax.vmap(density.logpdf, (0, None)))
        for name, (y, log_weights) in rules.items():
            terms = np.exp(np.minimum(np.asarray(logpdf(y, values) + log_weights), 10))
            if abs(np.nansum(terms) - 1) < (1e-5 if name == "count" else 2e-3):
                return replace(
                    density, domain=name, support=POISSON.support if name == "count" else None
                )
    raise InputError(
        f"The family {density.name!r} does not sum to one over the counts, the unit interval, the "
        "positive numbers or the real line. Include every constant in its logpdf, or name its "
        "support=."
    )


class _Wrapper(Family):
    """A family made from another, whose fixed parameters it keeps."""

    def _base(self, family: str | Family, **arguments: Any) -> Density:
        (density, self._fixed), name = resolve(family), type(self).__name__
        given = "".join(
            f", {key}={value!r}" for key, value in arguments.items() if value is not None
        )
        self._text = f"{name}({family!r}{given})"
        if density.categories:
            raise InputError(f"hj.{name} is for a numeric response, not the {density.name} family.")
        if density.uncensored is not None:
            raise InputError(f"Censoring comes last: write hj.Censored(hj.{name}(...), ...).")
        return with_domain(density)

    def _base_without_zero(self, family: str | Family) -> Density:
        if "zero" in (base := self._base(family)).names:
            raise InputError(f"The {base.name} family already has a parameter 'zero'.")
        return base

    def __repr__(self) -> str:
        return self._text


class ZeroInflated(_Wrapper):
    """A family with extra zeros, which have the probability "zero". A formula is for its logit.

    Args:
        family: Any family of a numeric response. The main formula models its own mean, and
            `predict` gives that of the response.

    Example:
        >>> data, family = hj.datasets.cbpp(), hj.ZeroInflated("poisson")
        >>> print(hj.fit("incidence ~ period", data, family=family).params["zero"].round(2))
        0.13
    """

    def __init__(self, family: str | Family) -> None:
        self._density = zeros.zero_inflated(self._base_without_zero(family))


class Hurdle(_Wrapper):
    """A response that is zero with probability "zero", and otherwise follows a family without its
    zeros. A formula is for the logit of that probability.

    Args:
        family: As in `hj.ZeroInflated`. For a continuous one the two are the same.

    Example:
        >>> data, family = hj.datasets.cbpp(), hj.Hurdle("poisson")
        >>> print(hj.fit("incidence ~ period", data, family=family).params["zero"].round(2))
        0.39
    """

    def __init__(self, family: str | Family) -> None:
        self._density = zeros.hurdle(self._base_without_zero(family))


class Truncated(_Wrapper):
    """A family given that lower < y <= upper, for data in which no other response can appear.

    Args:
        family: Any family of a numeric response.
        lower: A number. For counts, 0 leaves out the zeros.
        upper: Likewise. Give one limit or both.

    Example:
        >>> data = hj.datasets.cbpp().query("incidence > 0")
        >>> family = hj.Truncated("poisson", lower=0)
        >>> print(hj.fit("incidence ~ 1", data, family=family).coef.iloc[0].round(2))
        1.0
    """

    def __init__(
        self, family: str | Family, lower: float | None = None, upper: float | None = None
    ) -> None:
        base = self._base(family, lower=lower, upper=upper)
        low, high = -math.inf if lower is None else lower, math.inf if upper is None else upper
        numbers = all(isinstance(x, Real) and not isinstance(x, bool) for x in (low, high))
        if not (numbers and low < high) or (math.isinf(low) and math.isinf(high)):
            raise InputError(
                "hj.Truncated needs a number for lower, upper or both, in that order; got "
                f"{lower!r} "
                f"and {upper!r}."
            )
        if "zero" in base.names and base.domain == "real":
            raise InputError("Truncate first: write hj.ZeroInflated(hj.Truncated(...)).")
        self._density = limited.truncated(base, float(low), float(high))


class Censored(_Wrapper):
    """A family of which some responses are known only to lie beyond a limit, or in an interval.

    Predictions are for the response before censoring. Each argument but the first names a column.

    Args:
        family: Any family of a numeric response.
        right: True where the response is at least its value, as for a survivor. This is the
            opposite of an event indicator.
        left: True where it is at most its value, as below a detection limit.
        upper: The upper ends of intervals whose lower ends are the response. Where the two are
            equal it is exact, and inf censors it on the right.

    Example:
        >>> data = hj.datasets.trees().eval("big = volume >= 50")
        >>> data["volume"] = data.volume.clip(upper=50)
        >>> fit = hj.fit("volume ~ diameter", data, family=hj.Censored("lognormal", right="big"))
        >>> print(fit.coef["diameter"].round(2))
        0.18
    """

    def __init__(
        self,
        family: str | Family,
        *,
        right: str | None = None,
        left: str | None = None,
        upper: str | None = None,
    ) -> None:
        base = self._base(family, right=right, left=left, upper=upper)
        given = {"right_censored": right, "left_censored": left, "interval_end": upper}
        sources: Mapping[str, Any] = {
            role: name for role, name in given.items() if name is not None
        }
        if not sources or not all(isinstance(name, str) for name in sources.values()):
            raise InputError('hj.Censored needs the name of a column, as in right="censored".')
        kinds = right is not None or upper is not None, left is not None, upper is not None
        self._density, self._sources = limited.censored(base, *kinds), sources


class Ordinal(Family):
    """Ordered categories, with P(y <= k) = F((threshold_k - x'beta) / sigma).

    The thresholds take the place of an intercept, and sigma is one unless `scale` has terms.
    `formulas={"thresholds": "~ z"}` gives z an effect of its own on each.

    Args:
        link: The inverse of F: "logit", "probit" or "cloglog".

    Example:
        >>> data = hj.datasets.cats().eval("size = heart_wt // 8")
        >>> fit = hj.fit("size ~ body_wt", data, family=hj.Ordinal(link="probit"))
        >>> fit.params["thresholds"].shape
        (2,)
    """

    def __init__(self, link: str = "logit") -> None:
        self._density = ordinal(check_choice("link", link, ORDINAL_LINKS))

    @property
    def link(self) -> str:
        """The link's name."""
        return self._density.parameters[0].link.name

    def __repr__(self) -> str:
        return f"Ordinal(link={self.link!r})"
