"""Predictions from a GLMM: conditional on the random effects, or averaged over them."""

from typing import Any

import numpy as np
from jax import Array, lax
from scipy import sparse

from hetjax.engine.runtime.compiled import call
from hetjax.engine.runtime.padding import pad_rows, padded_size
from hetjax.engine.special.tails import critical_value
from hetjax.errors import InputError
from hetjax.families.skew_t import SKEW_T
from hetjax.inference.effects.conditional_modes import Working, equations
from hetjax.inference.fitted_rows import Arrays, Codes, predictors_at, row_values, values_at
from hetjax.inference.prediction import regression
from hetjax.inference.prediction.distribution import Mixture, variates
from hetjax.inference.problem import Fitted
from hetjax.interfaces.rows import RowModel

_T_POINTS = 2**14


def contribution(fitted: Fitted, data: Arrays, codes: Codes, random: str) -> tuple[Any, Any, Any]:
    """What the random effects do to some rows, "conditional" or "marginal".

    Returns:
        What the predicted effects add, by row and predictor; their design in the location; and
        the scale of those that are not predicted, by row, predictor and factor.
    """
    model: Any = fitted.problem.objective
    working, rows, count = Working.of(fitted), len(data["X"]), len(model.predictors)
    shifts, designs = np.zeros((rows, count)), []
    spreads = np.zeros((rows, count, len(working.effects)))
    for f, (effects, modes) in enumerate(zip(working.effects, working.modes, strict=True)):
        for j in set(model.targets[f]):
            in_j = np.equal(model.targets[f], j)
            design, variance = effects.at_rows(data, codes, in_j)
            if random == "conditional":
                shifts[:, j] += design @ np.linalg.solve(effects.basis, (modes * in_j).T).T.ravel()
            elif design.count_nonzero():
                level_root = model.layout.structure.roots[f]
                unweighted = effects._replace(level_root=level_root, root=effects.root * in_j)
                variance += unweighted.variances(design)
            spreads[:, j, f] = np.sqrt(variance)
        designs.append(design)
    location = sparse.hstack(designs, "csr").multiply(working.targets == 0).tocsr()
    return shifts, location, spreads


def mean_over(
    model: RowModel, weights: Array, etas: Array, spreads: Array, points: Array, *, j: int
) -> Array:
    """Each row's mean of parameter `j`, its predictor moved by `points` times its `spreads`."""

    def one(row: tuple[Array, Array]) -> Array:
        argument = model.predictors[j].link.inverse(row[0] + points @ row[1])
        return weights @ model.density.parameters[j].natural(argument)

    return lax.map(one, (etas, spreads), batch_size=32)


def is_exponential(model: RowModel, j: int) -> bool:
    """Whether parameter `j` has a log link, under which t effects make its mean infinite."""
    return model.predictors[j].link.name.partition("_")[0] == "log"


def _averaged(
    model: RowModel, j: int, etas: np.ndarray, spreads: np.ndarray, tails: np.ndarray
) -> np.ndarray:
    """The mean of parameter `j` over effects with these `spreads`, a column per factor."""
    if model.predictors[j].link.name == "identity":
        return np.where((spreads[:, tails >= 1] > 0).any(axis=1), np.nan, etas)
    endless = (spreads[:, tails > 0] > 0).any(axis=1) & is_exponential(model, j)
    if ((spreads[:, tails > 0] > 0).any(axis=1) & ~endless).any():
        points, weights = variates(tails, _T_POINTS), np.full(_T_POINTS, 1 / _T_POINTS)
    else:
        points, spreads = np.linspace(-14, 14, 561)[:, None], np.hypot.reduce(spreads, 1)[:, None]
        weights = np.exp(-(points[:, 0] ** 2) / 2) / np.exp(-(points**2) / 2).sum()
    size = padded_size(len(etas), False)
    padded = pad_rows(etas, size), pad_rows(spreads, size)
    mean = call(mean_over, model.bare, weights, *padded, points, effort="large", j=j)
    return np.where(endless, np.inf, mean[: len(etas)])


def _stated_mean(
    model: RowModel, data: Arrays, etas: np.ndarray, spreads: np.ndarray, tails: np.ndarray
) -> np.ndarray:
    """A family's own mean, averaged over effects that may enter several predictors."""
    if spreads[..., tails > 0].any():
        raise InputError("A family's own `mean` cannot be averaged over t effects.")
    return Mixture(model, data, etas, spreads, tails).of("mean")[0]


def mixture(fitted: Fitted, data: Arrays, codes: Codes, random: str) -> Mixture:
    """The responses of some rows. Only "marginal" effects are mixed over."""
    objective: Any = fitted.problem.objective
    model, tails = objective.regression, np.zeros(len(objective.factors))
    if random == "zero" or not len(data["X"]):
        return Mixture.fixed(model, data, np.stack(predictors_at(model, fitted.params, data), 1))
    shifts, _, spreads = contribution(fitted, data, codes, random)
    tails[: len(objective.tail_places)] = fitted.optimum.x[objective.tail_places]
    etas = np.stack(predictors_at(model, fitted.params, data), 1) + shifts
    return Mixture(model, data, etas, spreads * (random == "marginal"), tails)


def predict(
    fitted: Fitted, data: Arrays, codes: Codes, random: str, interval: str | None, level: float
) -> Arrays:
    """A GLMM's version of `regression.predict`. The arguments are those of a fit's `predict`."""
    if random == "zero" or not len(data["X"]):
        return regression.predict(fitted, data, interval, level)
    objective: Any = fitted.problem.objective
    model = objective.regression
    shifts, location, spreads = contribution(fitted, data, codes, random)
    tails = np.zeros(spreads.shape[2])
    tails[: len(objective.tail_places)] = fitted.optimum.x[objective.tail_places]
    columns = regression.predict(fitted, {**data, "effects": shifts}, None, level)
    values = row_values(model, fitted.params, {**data, "effects": shifts})
    etas, stated = (
        values.etas,
        model.density.mean is not None and model.density.latent is not SKEW_T,
    )

    def mean(j: int, eta: np.ndarray) -> np.ndarray:
        moved = [eta if k == j else column for k, column in enumerate(etas.T)]
        if stated and not j:
            over = spreads * (random == "marginal")
            return _stated_mean(model, data, np.column_stack(moved), over, tails)
        if random == "marginal":
            return _averaged(model, j, eta, spreads[:, j], tails)
        return values_at(model, moved, data).natural[model.density.names[j]]

    for j in np.flatnonzero(spreads.any(axis=(0, 2))).tolist() if random == "marginal" else ():
        name = model.density.names[j] if j else "mean"
        weight = data.get("weights", 1.0) if name == "sigma" else 1.0
        columns[name] = mean(j, etas[:, j]) / np.sqrt(weight)
    lift: Any = 0.0
    if model.density.mean is not None:
        if not stated:  # a skew t's mean is some sigmas from its location
            lift = (values.mean - values.link) * columns["sigma"] / values.natural["sigma"]
        columns["mean"] = mean(0, values.link) + lift
    if interval is None:
        return columns

    se = regression.link_se(fitted, data["X"])
    if random == "conditional":
        known = equations(fitted).with_errors_of(fitted)
        se = np.sqrt(known.variances(known.rows(location, data["X"] @ known.model.basis)))
    if interval == "confidence":
        se = np.hypot(se, np.hypot.reduce(spreads[:, 0], 1) * (random == "conditional"))
        if stated and model.density.built_in:
            centre, se = regression.mean_se(fitted, {**data, "effects": shifts}, se)
            se = se * columns["mean"] / centre if model.density.domain != "real" else se
            ends: Any = regression.around_mean(
                model.density, columns["mean"], critical_value(level) * se
            )
            return {**columns, "lower": ends[0], "upper": ends[1]}
        ends = [mean(0, etas[:, 0] + side * critical_value(level) * se) for side in (-1, 1)]
        return {**columns, "lower": np.minimum(*ends) + lift, "upper": np.maximum(*ends) + lift}
    limits = regression.prediction_limits(model, data, etas, se, level, (spreads, tails))
    return {**columns, "lower": limits[0], "upper": limits[1]}
