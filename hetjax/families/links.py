"""Link functions, between a linear predictor and the value that a density takes."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.parameters.constraints import Constraint, Interval, Positive


@dataclass(frozen=True, eq=False)
class Link:
    """A link function.

    Attributes:
        name: What the user calls it.
        inverse: The density's argument, from the predictor.
        forward: The predictor, from the density's argument.
        unit_free: Whether a change of one in the predictor means the same in any units.
        range: The constraint on a parameter with this link that has no formula.
    """

    name: str
    inverse: Callable[[Any], Array]
    forward: Callable[[Any], Array]
    unit_free: bool
    range: Constraint = field(default_factory=Constraint)

    def __post_init__(self) -> None:
        _KNOWN.setdefault(repr(self.lasting_name), self)

    def __reduce__(self) -> tuple[Any, ...]:
        # A link is known by its identity, so unpickling must give the package's own, not a copy.
        plain = self.inverse is _same
        return (
            (as_is, (self.name, self.unit_free)) if plain else (_known, (repr(self.lasting_name),))
        )

    def __repr__(self) -> str:
        return f"Link({self.name!r}, {self.range})"

    @property
    def lasting_name(self) -> tuple[Any, ...]:
        """What stands for its functions in the disk cache. Users only ever name a link."""
        return self.name, self.unit_free, self.range, getattr(self.inverse, "__qualname__", None)


_KNOWN: dict[str, Link] = {}


def _known(name: str) -> Link:
    return _KNOWN[name]


def _same(value: Any) -> Any:
    return value


@functools.cache
def as_is(name: str, unit_free: bool, /) -> Link:
    """The link of this name for a density that takes the predictor itself."""
    return Link(name, _same, _same, unit_free)


def _by_name(*links: Link) -> dict[str, Link]:
    return {link.name: link for link in links}


def _exp(x: Any) -> Any:
    """exp, by NumPy for NumPy arrays, for which JAX would first compile. `_log` does the same."""
    with np.errstate(all="ignore"):
        return np.exp(x) if isinstance(x, np.ndarray) else jnp.exp(x)


def _log(x: Any) -> Any:
    with np.errstate(all="ignore"):
        return np.log(x) if isinstance(x, np.ndarray) else jnp.log(x)


_UNIT = Interval(0.0, 1.0)

LINKS = _by_name(
    Link("identity", lambda eta: eta, lambda value: value, False),
    Link("log", _exp, _log, True, Positive()),
    Link("logit", jax.nn.sigmoid, lambda p: jnp.log(p) - jnp.log1p(-p), True, _UNIT),
)


def _power(name: str, power: float) -> Link:
    return Link(name, lambda eta: _log(eta) / power, lambda s: _exp(power * s), False)


SCALE_LINKS = _by_name(
    Link("log_sigma", lambda eta: eta, lambda s: s, True),
    Link("log_variance", lambda eta: eta / 2, lambda s: 2 * s, True),
    _power("sigma", 1.0),
    _power("variance", 2.0),
    _power("precision", -2.0),
)
"""The links of a scale model. Densities take log sigma, so that is what these invert to."""

KNOWN = Link("known", lambda eta: 0 * eta - 400.0, lambda s: 0 * s, False)
"""The scale link of rows whose variances are known. Their own sigma squared rounds to zero."""

LOG_OF_RECIPROCAL = Link("log", lambda eta: _exp(-eta), lambda value: -_log(value), True)
"""The log link for a parameter whose density takes its reciprocal."""

LOG_ODDS = Link("logit", _exp, _log, True)
"""The logit link for a probability whose density takes its odds."""
