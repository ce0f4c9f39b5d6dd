"""The starts that a likelihood-ratio scan tries for each unit, and bounds that spare searches.

The functions here take NumPy or JAX arrays, with any leading axes.
"""

from typing import Any, NamedTuple

import numpy as np

from hetjax.engine.status import is_converged
from hetjax.outliers.refit import ProfiledDeviance, StartKind
from hetjax.outliers.screening import Screening, starts_for

_SENSITIVE, _VERY_SENSITIVE = 0.5, 0.7
"""With t^2 below one, a second maximum needs a `Screening.sensitivity` of 0.71 if t is linear in
the parameters and the null deviance quadratic. The first limit leaves room for both to be
curved."""

_CURVATURE, _LEAST_SLOPE, _SLACK = 1.5, 0.05, 0.25
_DISTANCES = np.linspace(0.0, 6.0, 13)
_TIE = 1e-6


class Stage(NamedTuple):
    """One search, for the units that need it.

    Attributes:
        need: 1 for every unit that may have a shift; 2 for those that may have a second maximum;
            3 for those that may have one far from their deletion too.
        start: A `StartKind` code.
        root: Which of `Screening.roots` to start from.
        deleting: Whether it deletes the unit, to give the next stage its start.
        chained: Whether it starts where the last one ended, and not from the null model.
    """

    need: Any
    start: Any = StartKind.NUDGE.value
    root: Any = 0
    deleting: Any = False
    chained: Any = False


def stages(profile: ProfiledDeviance) -> list[Stage]:
    vsom, model = profile.vsom, profile.vsom.model
    root = int(profile.roots > 0)
    plan = [Stage(1, root=each) for each in range(starts_for(profile.roots) if root else 1)]
    if vsom.free and not profile.deletes:
        plan += [Stage(2, root=root, deleting=True), Stage(2, root=root, chained=True)]
    if vsom.free and model.factors:
        plan.append(Stage(3, StartKind.LARGE.value, root))
    if vsom.free and model.link.unit_free and not model.constant_scale:
        plan.append(Stage(3, StartKind.TIGHT.value, root))
    if vsom.decay is not None:
        plan += [Stage(3, start.value, root) for start in (StartKind.HIGH, StartKind.LOW)]
    return plan


def needs(profile: ProfiledDeviance, screening: Screening) -> Any:
    """For each unit, the highest `Stage.need` that it has; zero if its partial fit is final."""
    vsom, possible = profile.vsom, screening.estimable.any(axis=-1)
    limits = (_SENSITIVE, _VERY_SENSITIVE) if vsom.free else ()
    doubt = sum((~(screening.sensitivity < limit) | vsom.thin for limit in limits), 0 * possible)
    if profile.deletes:
        return 1 + doubt
    if profile.roots:
        return possible * (1 + doubt)
    # The screening finds what the other rows leave by subtraction, which a gross outlier spoils.
    least = 1.0 if vsom.free else (1 - 1e-5) * screening.df if vsom.scalable else np.inf
    return possible * (((screening.t2 > least) | (doubt > 0)) + doubt)


def improves(new: Any, old: Any) -> Any:
    """Whether to keep a `new` result, with a deviance and a status, in place of an `old` one."""
    rescued = is_converged(new.status) & ~is_converged(old.status)
    return (new.deviance < old.deviance - _TIE) | (rescued & ~(new.deviance > old.deviance + _TIE))


def ceiling(screening: Screening, scalable: bool) -> np.ndarray:
    """An upper bound on a unit's likelihood ratio, from its t and how fast that can change.

    Moving the variance parameters by r standard errors costs about r^2 and raises |t| by about r
    times the sensitivity. Both are approximations, so the bound has generous margins.
    """
    slope, df = _CURVATURE * screening.sensitivity + _LEAST_SLOPE, screening.df
    t, best = np.sqrt(np.abs(screening.t2)), np.zeros(np.shape(screening.t2))
    for distance in _DISTANCES:
        t2 = np.maximum((t + slope * distance) ** 2, 1.0)
        rest = np.maximum(df - t2, 1e-200)
        gain = (df - 1) * np.log((df - 1) / rest) if scalable else t2 - 1
        best = np.maximum(best, gain - np.log(t2) - distance**2)
    return best + _SLACK


def contenders(screening: Screening, need: np.ndarray, ranks: int, scalable: bool) -> np.ndarray:
    """`need`, but zero for the units of one column that cannot be among the largest `ranks`.

    A partial likelihood ratio never exceeds the full one, so the `ranks`-th largest of those is a
    bar that a unit's `ceiling` must reach.
    """
    partial = screening.partial
    lower = np.where(screening.estimable[..., 0], partial.unshifted - partial.deviance, 0.0)
    bar = np.partition(lower, -ranks, axis=-1)[..., -ranks, None]
    return np.where((need > 1) | ~(ceiling(screening, scalable) < bar), need, 0)
