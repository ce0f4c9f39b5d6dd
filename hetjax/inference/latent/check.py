"""Measuring the error of Laplace's approximation by importance sampling."""

from collections.abc import Sequence
from typing import Any

from jax import Array

from hetjax.engine.compiled import call, effort_for
from hetjax.engine.latent.points import SETS, Importance
from hetjax.engine.latent.rules import Tally, accuracy
from hetjax.engine.objective import Objective
from hetjax.errors import InputError
from hetjax.inference.problem import Fitted

FEWEST_EFFECTIVE = 50


def _tally(objective: Objective, x: Array, data: Any, draws: Any) -> Tally:
    return objective.tally(x, objective.prepare(data), draws)


def sampled(fitted: Fitted, rule: Importance) -> dict[str, float]:
    """`rules.accuracy` at the estimates."""
    data = fitted.problem.data
    objective = fitted.problem.objective.for_batch(data, ())

    def tally(sets: Sequence[int]) -> Tally:
        draws = objective.draws(rule, sets, data)
        if draws is None:
            raise InputError(
                "This fit approximates no integral. If your own likelihood calls a result of "
                "hj.marginalize, use that one's `check_laplace(fit.params, data)`."
            )
        effort = effort_for((data, draws), 1, objective.footprint // SETS)
        return call(_tally, objective, fitted.optimum.x, data, draws, effort=effort)

    if rule not in fitted.memo:
        fitted.memo[rule] = accuracy(tally)
    return dict(fitted.memo[rule])


def too_few(result: dict[str, float]) -> str | None:
    """A warning, if the draws are too uneven to rely on."""
    if result["effective_size"] >= FEWEST_EFFECTIVE:
        return None
    return (
        f"Importance sampling rests on only {result['effective_size']:.1f} effective draws in "
        "some block, so its log-likelihood is probably too low, by more than its Monte Carlo "
        "error shows. Use more draws; a block of thousands of values may be out of reach."
    )
