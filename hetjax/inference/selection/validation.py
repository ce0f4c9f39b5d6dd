"""k-fold cross-validation of a regression. The folds are one batch, each with its rows held out."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hetjax.design.terms.rank import Span
from hetjax.engine.derivatives import rowwise
from hetjax.engine.solvers.batch import estimate_batch
from hetjax.engine.status import Status, is_converged
from hetjax.inference.batch_fits import batched
from hetjax.inference.fitted_rows import over_rows, row_values
from hetjax.inference.problem import Problem
from hetjax.inference.residuals import quantiles
from hetjax.interfaces.rows import RowModel


class Validation(NamedTuple):
    """Each fold's status, and what its fit says of its own held-out rows.

    Attributes:
        columns: "y", "mean", "loglik", any "sigma", and "quantile" if the family allows; by row,
            and NaN where the fold has no fit.
    """

    status: np.ndarray
    columns: dict[str, np.ndarray]


def _row_logliks(model: RowModel, etas: list[Array], row: Any) -> Array:
    return rowwise.per_row(model.row_loglik, etas, row)


def _is_estimable(problem: Problem, kept: np.ndarray) -> bool:
    """Whether these rows can estimate every coefficient that all the rows can."""
    objective: Any = problem.objective
    model = objective.regression
    designs = (
        problem.data[predictor.design][kept][:, model.unpenalised(j)]
        for j, predictor in enumerate(model.predictors)
        if predictor.design is not None
    )
    return all(Span.of(design).estimable.all() for design in designs if design.size)


def cross_validate(problem: Problem, fold: np.ndarray, seed: int, progress: bool) -> Validation:
    """Fit without each fold, and score its rows. `fold` gives each row's, counting from zero."""
    objective: Any
    (objective, data), count = batched(problem), int(fold.max()) + 1

    def held_out(index: np.ndarray) -> Any:
        return objective.padded_responses({"held_out": fold == index[:, None]}, problem.data)

    batch = estimate_batch(objective, data, held_out, count, problem.settings, progress)
    estimable = [_is_estimable(problem, fold != k) for k in range(count)]
    status = np.where(estimable, batch.status, Status.NOT_ESTIMABLE)

    model, columns = objective.regression, {"y": np.array(problem.data["y"])}
    arguments: dict[str, np.ndarray] = {}
    for k in np.flatnonzero(is_converged(status)):
        in_fold, params = fold == k, problem.space.unflatten(batch.values[k])
        some = {key: array[in_fold] for key, array in problem.data.items() if key != "sigma_min"}
        values = row_values(model, params, some)
        logliks = over_rows(_row_logliks, model, values.etas.T, some)
        scores = {"mean": values.mean * some.get("trials", 1.0), "loglik": logliks}
        scores |= {name: each for name, each in values.natural.items() if name == "sigma"}
        for whole, parts in ((columns, scores), (arguments, values.arguments)):
            for name, part in parts.items():
                whole.setdefault(name, np.full(len(fold), np.nan))[in_fold] = part
    good = is_converged(status)[fold]
    if good.any() and quantiles.can_transform(model.density):
        arguments = {name: array[good] for name, array in arguments.items()}
        quantile = columns["quantile"] = np.full(len(fold), np.nan)
        quantile[good] = quantiles.normal_scores(model.density, columns["y"][good], arguments, seed)
    return Validation(status, columns)
