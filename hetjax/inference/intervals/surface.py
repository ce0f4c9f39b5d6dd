"""Two-parameter profile likelihood surfaces: the objective maximised over all the others."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hetjax.engine.parameters.constraints import Constraint
from hetjax.engine.solvers.estimate import Optimum
from hetjax.engine.status import is_converged
from hetjax.errors import InputError
from hetjax.inference.intervals.derived import Quantity
from hetjax.inference.intervals.profile import Profile, as_table
from hetjax.inference.problem import Fitted

_POINTS = 21


def _fits(fitted: Fitted, at: list[int], mesh: np.ndarray, ranks: np.ndarray) -> list[Any]:
    """Work outwards from the origin of the `ranks`, starting each fit from the nearest so far."""
    solve, solved = fitted.problem.solver(), np.zeros(len(mesh), bool)
    ends: list[Optimum | None] = [None] * len(mesh)
    for cell in np.argsort(np.sum(ranks**2, axis=1), kind="stable"):
        nearest = ends[np.argmin(np.where(solved, np.sum((ranks - ranks[cell]) ** 2, 1), np.inf))]
        for start in (nearest, fitted.optimum) if nearest else (fitted.optimum,):
            try:
                space = fitted.problem.space.holding(start.values, at, mesh[cell])
            except InputError:  # the pair is out of range
                continue
            ends[cell] = end = solve(space)
            solved[cell] = is_converged(end.status)
            if solved[cell]:
                break
    return ends


def _narrowing(fitted: Fitted, at: list[int]) -> float:
    """The share of its own interval that the second parameter needs once the first is given."""
    (first, both), (_, second) = fitted.optimum.vcov[np.ix_(at, at)]
    unconstrained = type(fitted.problem.space.marginal(at[1])) is Constraint
    share = 1.4 * math.sqrt(abs(1 - both**2 / (first * second)))
    return share if unconstrained and share < 1 else 1.0


def surface(
    fitted: Fitted, pair: Sequence[Quantity], axes: Sequence[Any], along_ridge: bool = False
) -> pd.DataFrame:
    """The profile over a grid, by rows of the first parameter.

    Args:
        fitted: The fit.
        pair: The parameters.
        axes: The values of each; None to span its own interval.
        along_ridge: Whether to bend the second axis along any ridge, which a grid would step over.
    """
    if any(quantity.variances for quantity in pair) or pair[0].at == pair[1].at:
        raise InputError("A profile surface needs two different parameters, neither a correlation.")
    at, estimates = [quantity.at for quantity in pair], fitted.optimum.values
    profiles, flat, ranks = [Profile(fitted, quantity) for quantity in pair], [], []
    for quantity, profile, axis in zip(pair, profiles, axes, strict=True):
        values = np.array(profile.grid(_POINTS) if axis is None else quantity.inverse(axis))
        for value in values:
            profile.checked(value)
        flat.append(values)
        ordered = np.sort(values)
        ranks.append(ordered.searchsorted(values) - ordered.searchsorted(estimates[quantity.at]))
    mesh, places = (np.stack(np.meshgrid(*each, indexing="ij"), -1) for each in (flat, ranks))
    if along_ridge and (share := _narrowing(fitted, at)) < 1:
        ridge = np.array([profiles[0].at(value).values[at[1]] for value in flat[0]])
        mesh[..., 1] = ridge[:, None] + share * (flat[1] - estimates[at[1]])
    mesh = mesh.reshape(-1, 2)
    columns = {q.path: q.forward(values) for q, values in zip(pair, mesh.T, strict=True)}
    return as_table(fitted, columns, _fits(fitted, at, mesh, places.reshape(-1, 2)))
