"""The parts of the score test that a smooth needs a larger basis."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from hetjax.api.formula.definition import FormulaResult
from hetjax.api.formula.smoothing import Placed
from hetjax.engine.derivatives import rowwise
from hetjax.errors import InputError
from hetjax.inference.fitted_rows import over_rows
from hetjax.inference.smooths import tests
from hetjax.interfaces.rows import RowModel


def _derivatives(model: RowModel, etas: list[Array], row: Any, *, j: int) -> tuple[Array, Array]:
    """Each row's score in one predictor, and its information: the expected, if there is a rule."""
    _, first, second = rowwise.derivatives(model.row_loglik, etas, row, [j])
    exact = model.density.nodes is not None
    return first[j], model.row_information(etas, row)[j, j] if exact else -second[j, j]


def _scores(result: FormulaResult, j: int) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The rows' scores in predictor `j`, and multiplication by their covariance. Outside a linear
    mixed model, any random effects are held at their modes."""
    model = result.definition
    if model.gaussian and result.design.is_dependent:
        return result.equations.solve(result.equations.model.marginal), result.equations.solve
    objective: Any = result.fitted.problem.objective
    etas = list(result.rows.etas.T)
    scores, weights = over_rows(_derivatives, objective.regression, etas, model.data, j=j)
    return scores, lambda columns: np.maximum(weights, 0.0)[:, None] * columns


def test(result: FormulaResult, placed: Placed) -> tuple[float, int, float]:
    """The statistic, df and p-value for one smooth."""
    if result.definition.composed:
        raise InputError("This check needs linear formulas. Refit with a larger k, and compare.")
    design, smooth, key = result.design, placed.smooth, str(placed.predictor.design)
    encoder = design.encoders[key]
    points, by = encoder.smooth_inputs(smooth, design.variables.for_terms, design.rows.used)
    larger = smooth.term.basis.doubled(points) * by[:, None]
    columns = design.arrays[key][:, design.spans[key].estimable]
    columns = np.column_stack([np.ones((len(columns), encoder.absorbed or 0)), columns])
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    return tests.against_larger(columns, larger, *_scores(result, placed.position))
