"""A fit inside the caller's own `jit`, `vmap` or `grad`, or inside a study."""

from typing import Any

import jax
import numpy as np

from hetjax.engine.parameters.space import representatives
from hetjax.engine.runtime import fit_recorder
from hetjax.engine.solvers.estimate import estimate as plain_estimate
from hetjax.inference.names import Names
from hetjax.inference.problem import Problem

_estimate = jax.jit(plain_estimate, static_argnames="settings")


def _label(fits: fit_recorder.FitRecorder, names: Names, tree: Any, places: Any) -> None:
    """Tell a study what the entries of each array in `tree` are called."""
    keys = {place: key for key, at in names.leaves.items() for place in at.ravel().tolist()}
    for array, at in zip(jax.tree.leaves(tree), jax.tree.leaves(places), strict=True):
        first = at[at >= 0].min(initial=len(names.paths))
        distinct = {int(i): int(at.flat[i]) for i in representatives(np.maximum(at - first, -1))}
        fits.label(array, {i: names.paths[p].removeprefix(keys[p]) for i, p in distinct.items()})


def estimate(problem: Problem) -> tuple[Any, Any, Any, Any]:
    """The fields of an `Estimate`, for traced data."""
    objective, settings = problem.objective.for_batch(problem.data, ()), problem.settings
    fits, full, space = fit_recorder.current(), settings.budget, problem.space
    with jax.disable_jit(False):
        end = _estimate(
            objective, problem.data, fits.allow(full) if fits else full, settings=settings
        )
    params, se = space.unflatten(end.values), space.unflatten(end.se, np.nan)
    if fits is not None:
        fits.record(end, full, int((~space.held).sum()))
        for tree in (params, se):
            _label(fits, problem.names, tree, space.unflatten(np.arange(space.size), -1))
    return params, se, end.loglik, end.status
