"""Rao's score test: the larger model's gradient and information at the smaller model's fit."""

from dataclasses import replace

import numpy as np

from hetjax.engine.linalg.symmetric import free_inverse
from hetjax.errors import InputError
from hetjax.inference.problem import Problem


def indefinite(kind: str) -> InputError:
    return InputError(
        f"The larger model's {kind} information is not positive definite at this fit, so there is "
        "no score test. Fit the larger model and use hj.compare."
    )


def score_statistic(larger: Problem, values: np.ndarray, free: np.ndarray, kind: str) -> float:
    """U' I^-1 U over the `free` parameters of `larger`, at the flat natural `values`."""
    space = larger.space.pinned(values, larger.space.held)
    problem = replace(larger, objective=larger.objective.with_space(space))
    expansion = problem.generic().expand(space.start, kind)
    gradient = np.where(free, expansion.gradient, 0.0)
    with np.errstate(all="ignore"):
        statistic = float(gradient @ free_inverse(expansion.information[kind], free) @ gradient)
    if np.isnan(statistic):
        raise indefinite(kind)
    return statistic
