"""From the name before a bar term, such as `ar1`, to the structure of its G."""

import math
import re
from typing import Any

from hetjax.design.formula.algebra import Named
from hetjax.design.terms.random_effects import GroupingFactor
from hetjax.design.terms.series import numbered_order
from hetjax.engine.covariance.effects import CovarianceStructure
from hetjax.engine.covariance.of_effects.autoregressive import Autoregressive
from hetjax.engine.covariance.of_effects.by_lag import ByLag
from hetjax.engine.covariance.of_effects.compound import Compound
from hetjax.engine.covariance.of_effects.reduced_rank import ReducedRank
from hetjax.engine.covariance.of_effects.scaled import Scaled
from hetjax.engine.covariance.of_effects.spatial import Spatial
from hetjax.errors import InputError, listing

_ANY_ORDER = {"homdiag": Scaled(True), "cs": Compound(False), "homcs": Compound(True)}
_IN_ORDER = {
    "ar1": Autoregressive(True),
    "hetar1": Autoregressive(False),
    "toep": ByLag(False),
    "homtoep": ByLag(True),
}
_SMOOTHNESS = {"exp": 0.5, "ou": 0.5, "gau": math.inf, "mat": None}


def _levels(factor: GroupingFactor, text: str) -> list[str]:
    """The levels of the one factor that gives a term its effects."""
    found = [re.fullmatch(r"(.*?)\[(.*)\]", column) for column in factor.columns]
    if not all(found) or len({match[1] for match in found if match}) > 1:
        raise InputError(
            f"{text} needs an effect for each level of one factor, and no intercept, as in "
            f"(0 + C(time) | g). Its effects are {listing(factor.columns)}."
        )
    return [match[2] for match in found if match]


def _places(levels: list[str], text: str) -> tuple[tuple[float, ...], ...]:
    try:
        places = tuple(tuple(map(float, level.strip("()").split(","))) for level in levels)
    except ValueError:
        places = ()
    if len(set(map(len, places))) != 1 or len(set(places)) < len(levels):
        raise InputError(
            f"{text} needs levels that are distinct coordinates, as from numFactor(x, y); got "
            f"{listing(levels)}."
        )
    return places


def of(factor: GroupingFactor) -> CovarianceStructure | None:
    """A factor's structure; None if the entries of its G are its parameters."""
    given: Any = factor.structure
    if not isinstance(given, Named):
        return given
    text, order = factor.coding[0][0].text, len(factor.columns)
    if order < max(2, given.rank):
        raise InputError(
            f"{text} has only {order} effect(s). For one at each value of a number t, write 0 + "
            "C(t)."
        )
    if given.name == "rr":
        return ReducedRank(given.rank)
    if given.name in _ANY_ORDER:
        return _ANY_ORDER[given.name]
    levels = _levels(factor, text)
    if given.name in _SMOOTHNESS:
        return Spatial(True, _SMOOTHNESS[given.name], _places(levels, text))
    if (natural := numbered_order(levels)) and levels == sorted(levels) != natural:
        raise InputError(
            f"{text} would take its levels in the order of text: {listing(levels)}. Give their "
            "order by pd.Categorical(values, categories=[...])."
        )
    return _IN_ORDER[given.name]
