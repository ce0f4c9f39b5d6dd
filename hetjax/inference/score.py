"""The score test: the larger model's gradient and information at the smaller model's fit."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.linalg import free_inverse
from hetjax.engine.objective import Objective
from hetjax.errors import InputError
from hetjax.inference.problem import Problem


def _statistic(objective: Objective, x: Array, data: Any, free: Array, *, kind: str) -> Array:
    _, gradient, information = objective.expand(x, objective.prepare(data), (kind,))
    gradient = jnp.where(free, gradient, 0.0)
    return gradient @ free_inverse(information[kind], free) @ gradient


def score_statistic(larger: Problem, values: np.ndarray, free: np.ndarray, kind: str) -> float:
    """U' I^-1 U over the `free` parameters of `larger`, at the flat natural `values`."""
    space = larger.space.pinned(values, larger.space.held)
    problem = replace(larger, objective=larger.objective.with_space(space))
    statistic = float(problem.run(_statistic, space.start, free, kind=kind))
    if np.isnan(statistic):
        raise InputError(
            f"The larger model's {kind} information is not positive definite at this fit, so "
            "there is no score test. Fit the larger model and use hj.compare."
        )
    return statistic
