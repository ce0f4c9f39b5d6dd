"""Best linear unbiased predictors (BLUPs) of random effects, and predictions that use them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from hetjax.inference.effects import kriging
from hetjax.inference.effects.covariance import FactorEffects
from hetjax.inference.effects.equations import MixedModelEquations
from hetjax.inference.fitted_rows import Arrays, Codes
from hetjax.inference.residuals.gaussian import standardised


def modes(equations: MixedModelEquations, effects: FactorEffects) -> np.ndarray:
    """Each level's predicted effects."""
    inner = equations.effects_for(equations.model.marginal)[effects.columns]
    return np.asarray(inner.reshape(-1, effects.factor.width) @ effects.basis.T)


def sd_of_sum(
    equations: MixedModelEquations, places: Sequence[tuple[FactorEffects, int, int]]
) -> float:
    """The conditional sd of a sum of effects, each at a level and a column."""
    weights = np.zeros(equations.model.Z.shape[1])
    for effects, level, column in places:
        weights[effects.columns].reshape(-1, effects.factor.width)[level] += effects.basis[column]
    variance = equations.variances(equations.rows(weights[None]), estimated=False)[0]
    return float(np.sqrt(max(variance, 0.0)))


def _inner_covariances(
    equations: MixedModelEquations, effects: FactorEffects, estimated: bool
) -> np.ndarray:
    width, unit = effects.factor.width, sparse.eye_array(equations.design.shape[1], format="csr")
    picks = [unit[effects.columns][a::width] for a in range(width)]
    inner = np.empty((effects.factor.levels, width, width))
    for a, b in zip(*np.tril_indices(width), strict=True):
        inner[:, a, b] = inner[:, b, a] = equations.variances(picks[a], picks[b], estimated)
    return inner


def covariances(
    equations: MixedModelEquations, effects: FactorEffects, estimated: bool
) -> np.ndarray:
    """Each level's covariance given y; or, if the coefficients are `estimated`, of its errors."""
    return effects.basis @ _inner_covariances(equations, effects, estimated) @ effects.basis.T


def studentized(equations: MixedModelEquations, effects: FactorEffects) -> np.ndarray:
    """The predicted effects over their own standard deviations."""
    known, root = effects.factor.known, effects.basis @ effects.root
    among = np.ones(effects.factor.levels) if known is None else np.diagonal(known)
    among = among if effects.among is None else effects.among.diagonal
    errors = np.diagonal(covariances(equations, effects, True), axis1=1, axis2=2)
    return standardised(modes(equations, effects), among[:, None] * np.sum(root**2, axis=1), errors)


def distances(equations: MixedModelEquations, effects: FactorEffects) -> np.ndarray:
    """Each level's squared Mahalanobis distance under its prediction-error covariance."""
    inner = modes(equations, effects) @ np.linalg.inv(effects.basis).T
    inverse = np.linalg.pinv(_inner_covariances(equations, effects, True), 1e-10, hermitian=True)
    return np.asarray(np.einsum("la,lab,lb->l", inner, inverse, inner))


def contribution(
    equations: MixedModelEquations, data: Arrays, codes: Codes, random: str, interval: str | None
) -> tuple[Any, Any]:
    """What the random effects and any kriging add to the mean of some rows, and the variance for
    an interval.

    That variance is of the error in the mean, and for a marginal prediction of the effects too.
    `random` is "conditional", "zero" or "marginal", and `interval` "confidence", "prediction" or
    None.
    """
    model, design, unknown = equations.model, None, np.zeros(len(data["X"]))
    averaged = random == "marginal" and interval == "prediction"
    if model.effects and (random == "conditional" or averaged):
        designs, unseen = zip(*(own.at_rows(data, codes) for own in model.effects), strict=True)
        design, unknown = sparse.hstack(designs, "csr"), sum(unseen, unknown)
        if averaged:
            design, unknown = None, unknown + model.effect_variances(design)
    combination, shift = equations.rows(design, data["X"] @ model.basis), 0.0
    if "series" in data:
        weights, variance = kriging.weights(model, data)
        unknown = unknown + variance * (interval == "prediction")
        if random == "conditional":
            combination, shift = combination - weights @ equations.design, weights @ model.marginal
    if model.effects and random == "conditional":
        shift += combination[:, : model.Z.shape[1]] @ equations.effects_for(model.marginal)
    return shift, None if interval is None else unknown + equations.variances(combination)
