"""Measuring the error of Laplace's approximation by importance sampling."""

from collections.abc import Sequence
from typing import Any

from jax import Array

from hetjax.engine.capabilities import ImportanceSampling
from hetjax.engine.latent.integration import WeightSums, accuracy
from hetjax.engine.latent.points import SETS, Importance
from hetjax.engine.runtime.compiled import call, effort_for
from hetjax.errors import InputError
from hetjax.inference.problem import Fitted

FEWEST_EFFECTIVE = 50
_GOOD, _POOR = 0.5, 2.0
"""Thresholds for the error in a log-likelihood. The second is the 5% critical value on 1 df."""


def _weight_sums(objective: Any, x: Array, data: Any, draws: Any) -> WeightSums:
    return objective.weight_sums(x, objective.prepare(data), draws)


def sampled(fitted: Fitted, rule: Importance) -> dict[str, float]:
    """Laplace's approximation against importance sampling at the estimates; see `accuracy`."""
    data = fitted.problem.data
    model = fitted.problem.objective.for_batch(data, ())

    def weight_sums(sets: Sequence[int]) -> WeightSums:
        draws = model.draws(rule, sets, data) if isinstance(model, ImportanceSampling) else None
        if draws is None:
            raise InputError(
                "This fit approximates no integral. If your own likelihood calls a result of "
                "hj.marginalize, use that one's `check_laplace(fit.params, data)`."
            )
        effort = effort_for((data, draws), 1, model.footprint // SETS)
        return call(_weight_sums, model, fitted.optimum.x, data, draws, effort=effort)

    return dict(fitted.once(rule, lambda: accuracy(weight_sums)))


def too_few(result: dict[str, float]) -> str | None:
    """A warning, if the draws are too uneven to rely on."""
    if result["effective_size"] >= FEWEST_EFFECTIVE:
        return None
    return (
        f"Importance sampling rests on only {result['effective_size']:.1f} effective draws in "
        "some block, so its log-likelihood is probably too low, by more than its Monte Carlo "
        "error shows. Use more draws; a block of thousands of values may be out of reach."
    )


def verdict(result: dict[str, float]) -> str:
    """One word for Laplace's approximation, and the reason."""
    error, noise = abs(result["error"]), 2 * result["mc_error"]
    # Too few effective draws leave the sampled value too low, so it can still convict Laplace.
    sound = result["effective_size"] >= FEWEST_EFFECTIVE
    if error - noise > _POOR and (sound or result["error"] < 0):
        return (
            f"poor. Laplace's method is off by {error:.3g} in the log-likelihood, which can move "
            "estimates and tests. Fit with integrate=hj.Quadrature() or hj.Importance()."
        )
    if not (sound and noise < _POOR):
        return "unknown. The draws are too few to judge Laplace's method; use more."
    if error > _GOOD + noise:
        return (
            f"fair. Laplace's method is off by {error:.2g} in the log-likelihood, which matters "
            "only for close comparisons and for the variances."
        )
    return f"good. Laplace's method is within {error + noise:.2g} of the log-likelihood."
