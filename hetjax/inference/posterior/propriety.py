"""Refusing priors that are known to make the posterior improper.

Only a flat prior or a function can have infinite mass. Each end of each such coordinate is probed:
if neither the prior nor the posterior falls away there, no integral exists. Some ridges that no one
coordinate follows are known from theory. Passing these checks is no proof that a posterior exists.
"""

from typing import Any, NamedTuple

import numpy as np

from hetjax.engine.capabilities import Advice
from hetjax.engine.sampling.priors import Flat, Function
from hetjax.engine.sampling.transform import Transform
from hetjax.engine.status import Status
from hetjax.errors import InputError
from hetjax.inference.posterior.named_priors import NamedPrior
from hetjax.inference.problem import Fitted

_LOGS = np.array([[100.0, 150.0], [14.0, 20.0]])
_MULTIPLES = np.array([[1e12, 1e18], [1e5, 1e7]])
"""How far out the prior and the posterior are probed: in logs, or in multiples of a size."""


class _ImproperEnd(NamedTuple):
    """An end of a coordinate at which its prior has infinite mass.

    Attributes:
        upward: Whether the parameter grows that way.
        growth: That of the prior's mass, for each unit of the coordinate or of its log.
        level: Whether the likelihood fails to bring it down.
    """

    spec: NamedPrior
    at: int
    upward: bool
    growth: float
    level: bool


def improper_ends(
    specs: list[NamedPrior], transform: Transform, evaluate: Any, centre: np.ndarray, size: Any
) -> list[_ImproperEnd]:
    """The ends at which a prior has infinite mass. `evaluate` is from `nuts.evaluator`."""
    suspect = {i: c for c in specs if isinstance(c.prior, Flat | Function) for i in c.at}
    powers = {i: term.power for term in transform.scalars for i in term.at}
    tails = []
    for k, (i, linear) in enumerate(zip(transform.at, transform.linear, strict=True)):
        for side in (-1, 1) if i in suspect else ():
            changes = []
            for which, far in zip((2, 0), _MULTIPLES if linear else _LOGS, strict=True):
                unit = side * (np.arange(len(centre)) == k) * (size[i] if linear else 1)
                steps = np.outer(far, unit)
                near, further = (float(evaluate(centre + step)[which]) for step in steps)
                logs = np.log(far) if linear else far
                changes.append((further - near) / (logs[1] - logs[0]) + linear)
                if not changes[0] > -1e-7:
                    break
            else:
                power = powers.get(i, 1.0)
                growth, level = changes[0] * abs(power), changes[1] > -1e-3
                tails.append(_ImproperEnd(suspect[i], i, side * power > 0, growth, level))
    return tails


def _levels_left(fitted: Fitted, at: int, flat: list[int]) -> int | None:
    """For the variance at `at`, the levels that `flat` coefficients cannot stand in for. The
    likelihood falls as the standard deviation to minus that power, at best."""
    model: Any = fitted.problem.objective
    for j, (constraint, part) in enumerate(getattr(model, "varcomps", ())):
        factor, variances = model.layout.structure.factors[j], constraint.scales
        if at - part.start in variances and factor.codes is not None and len(factor.codes) == 1:
            data, codes = fitted.problem.data, factor.codes[0]
            column = data[f"Z_{factor.name}"][:, list(variances).index(at - part.start)]
            X = data["X"][:, [i for i in flat if i < data["X"].shape[1]]]
            X, norms = X / np.linalg.norm(X, axis=0), np.bincount(codes, column**2, factor.levels)
            fits = np.array([np.bincount(codes, column * x, factor.levels) for x in X.T])
            slopes = fits.reshape(-1, factor.levels) / np.maximum(norms, 1e-300)
            left = X.T - slopes[:, codes] * column
            outside = np.linalg.matrix_rank(left, 1e-8) if len(left) else 0
            return int(np.count_nonzero(norms) - (len(left) - outside))
    return None


def _reason(fitted: Fitted, tail: _ImproperEnd, flat: list[int]) -> str | None:
    path, model = fitted.problem.names.paths[tail.at], fitted.problem.objective
    built_in = hasattr(model, "regression") and model.regression.density.built_in
    if tail.level:
        moves = "grows" if tail.upward else "falls"
        return f"the likelihood does not offset it as {path!r} {moves}"
    if fitted.optimum.status == Status.SEPARATION and path.startswith(("coef.", "zero_coef.")):
        return "the data are separated"
    if built_in and path.startswith("alpha"):
        return "the likelihood levels off as alpha grows"
    levels = _levels_left(fitted, tail.at, flat) if tail.upward else None
    if levels is not None and tail.growth > levels - 1e-3:
        return "its grouping factor has too few levels"
    return None


def require_proper(fitted: Fitted, transform: Transform, tails: list[_ImproperEnd]) -> None:
    """Raise if a prior makes the posterior improper, given the `improper_ends`."""
    flat = sorted({tail.at for tail in tails})
    for tail in tails:
        if reason := _reason(fitted, tail, flat):
            raise InputError(
                f"The prior {tail.spec.prior} for {tail.spec.name!r} makes the posterior "
                f"improper: it has infinite mass, and {reason}. Give it a proper prior, or leave "
                "it to the default."
            )
    model = fitted.problem.objective
    if isinstance(model, Advice) and (needed := model.needs_upper_limit(fitted.problem.data)):
        for term in (term for term in transform.scalars if needed[0] in term.at):
            if not (term.bounded[1] if term.power > 0 else term.limits[0] > 0):
                raise InputError(needed[1])
