"""From claims to the `Chart` that a sampler moves in."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from hetjax.engine.parameters.constraints import Interval, Positive, Reciprocal
from hetjax.engine.sampling.chart import Block, Chart, Scalars
from hetjax.engine.sampling.priors import POWERS, Beta, Function
from hetjax.errors import InputError
from hetjax.inference.posterior.named_priors import NamedPrior, Square
from hetjax.inference.problem import Fitted


def _range(fitted: Fitted, claim: NamedPrior, variance: bool) -> tuple[float, float, bool]:
    """That of what the chart holds, and whether that is a standard deviation."""
    constraint = fitted.problem.space.marginal(claim.at[0])
    if claim.named == "sigma":
        return float(np.max(fitted.problem.data.get("sigma_min", 0.0))), math.inf, True
    if variance or isinstance(constraint, Positive):
        return 0.0, math.inf, not isinstance(constraint, Reciprocal)
    if isinstance(constraint, Interval):
        return constraint.low, constraint.high, (constraint.low, constraint.high) == (0, math.inf)
    return -math.inf, math.inf, False


def _limits(claim: NamedPrior, lower: float, upper: float) -> tuple[float, float]:
    """Where a quantity's range meets its prior's support."""
    prior = claim.prior
    lower, upper = max(lower, prior.lower, prior._support[0]), min(upper, prior.upper)
    if isinstance(prior, Beta):
        lower, upper = (lower if lower > -math.inf else 0.0), (upper if upper < math.inf else 1.0)
    if not lower < upper:
        raise InputError(f"The prior {prior} has no mass in the range of {claim.name!r}.")
    return lower, upper


def _numbers(claim: NamedPrior, numbers: tuple[Any, ...]) -> tuple[np.ndarray, ...]:
    """One of each for every value."""
    try:
        spread = [
            np.broadcast_to(np.squeeze(n), np.squeeze(np.empty(claim.shape)).shape) for n in numbers
        ]
    except ValueError:
        raise InputError(
            f"The numbers of {claim.prior} do not fit {claim.name!r}, of shape {claim.shape}."
        ) from None
    return tuple(each.ravel()[claim.within] for each in spread)


def _scalars(fitted: Fitted, claim: NamedPrior, variances: set[int]) -> Scalars:
    prior, variance = claim.prior, claim.at[0] in variances
    *ends, spread = _range(fitted, claim, variance)
    if (prior.on in POWERS and not spread) or (prior.on == "log" and ends[0] < 0):
        needed = "positive" if prior.on == "log" else "a standard deviation or a variance"
        hint = " Name 'sigma' for a constant scale." * claim.name.startswith("scale_coef")
        raise InputError(f'on="{prior.on}" needs {claim.name!r} to be {needed}.{hint}')
    power = POWERS.get(str(prior.on), 2.0 if variance and claim.named == "value" else 1.0)
    with np.errstate(divide="ignore"):
        mapped = np.log(ends) * power if prior.on == "log" else np.array(ends) ** power
    limits = _limits(claim, *sorted(mapped.tolist()))
    kernel, numbers = prior._law(*limits)
    whole = isinstance(prior, Function) and len(claim.at) == math.prod(claim.shape)
    link = None
    if claim.named == "sigma":
        model = fitted.problem.objective.regression  # type: ignore[attr-defined]
        link = model.predictors[model.density.names.index("sigma")].link
    return Scalars(
        tuple(map(int, claim.at)),
        claim.shape if whole else (len(claim.at),),
        kernel,
        power,
        prior.on == "log",
        link,
        (math.isfinite(limits[0]), math.isfinite(limits[1])),
        (np.float64(limits[0]), np.float64(limits[1])),
        _numbers(claim, numbers),
    )


def _merged(terms: list[Scalars]) -> tuple[Scalars, ...]:
    """Neighbours that differ only in their numbers, as one term."""

    def kind(term: Scalars) -> Any:
        return term.kernel, term.power, term.logged, term.link, term.limits

    result: list[Scalars] = []
    for term in sorted(terms, key=lambda term: term.at):
        if result and kind(result[-1]) == kind(term):
            last = result.pop()
            numbers = jax.tree.map(np.append, last.numbers, term.numbers)
            term = replace(
                last, at=last.at + term.at, shape=(len(last.at + term.at),), numbers=numbers
            )
        result.append(term)
    return tuple(result)


def chart_of(fitted: Fitted, claims: list[NamedPrior], own: list[Square]) -> Chart:
    """`claims` cover every free value once."""
    variances = {i for square in own for i in square.variances}
    scalars = [_scalars(fitted, claim, variances) for claim in claims if claim.square is None]
    matrices, blocks = {claim.square: claim for claim in claims if claim.square}, []
    for square in own:
        claim = matrices.get(square)
        kernel, numbers = claim.prior._law(-math.inf, math.inf) if claim else (None, ())
        whole = claim.prior.on or "variance" if claim and claim.named != "cor" else None
        blocks.append(Block(int(square.first), square.order, kernel, whole, numbers))
    held = np.where(
        fitted.problem.space.held, np.nan_to_num(fitted.optimum.values, posinf=np.inf), 0
    )
    held[list(variances)] **= 0.5
    return Chart(_merged(scalars), tuple(blocks), held)
