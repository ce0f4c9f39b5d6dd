"""Reading hypotheses, in any of the forms that users give them, as a contrast matrix."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hetjax.errors import InputError
from hetjax.inference.problem import Problem


def _over_coefficients(problem: Problem, weights: Any) -> np.ndarray:
    at = problem.names.leaves.get("coef", np.arange(problem.space.size)).ravel()
    try:
        row = np.zeros(problem.space.size)
        row[at] = np.asarray(weights, float).reshape(len(at))
    except (TypeError, ValueError):
        raise InputError(
            f"A hypothesis must be a name, a dict, or {len(at)} numbers, one for each coefficient; "
            f"got {weights!r}."
        ) from None
    return row


def _label(problem: Problem, row: np.ndarray) -> str:
    terms = [
        ("- " if weight < 0 else "+ ") + ("" if abs(weight) == 1 else f"{abs(weight):g} * ") + path
        for weight, path in zip(row, problem.names.paths, strict=True)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")


def read_hypotheses(
    problem: Problem, hypotheses: Any, value: Any
) -> tuple[np.ndarray, np.ndarray, Any]:
    """A row for each combination, the values that they are tested against, and their labels."""
    names, space, labels = problem.names, problem.space, None
    if isinstance(hypotheses, pd.DataFrame):
        labels, hypotheses = hypotheses.index, hypotheses.to_dict("records")
    elif isinstance(hypotheses, str | Mapping | pd.Series) or not np.iterable(hypotheses):
        hypotheses = [hypotheses]
    hypotheses = list(hypotheses)
    if hypotheses and all(isinstance(weight, Real) for weight in hypotheses):
        hypotheses = [hypotheses]
    rows = []
    for hypothesis in hypotheses:
        if isinstance(hypothesis, Mapping | pd.Series):
            weights = names.read("hypotheses", hypothesis)
            rows.append(np.where(np.isnan(weights), 0.0, weights))
        elif isinstance(hypothesis, str):
            indices = names.indices([hypothesis])
            indices = [i for i in indices if space.estimable[i]] or indices
            rows += [np.arange(space.size) == i for i in indices]
        else:
            rows.append(_over_coefficients(problem, hypothesis))
    if not rows or np.shape(value) not in ((), (len(rows),)):
        raise InputError(
            f"There are {len(rows)} hypotheses; give at least one, and a value for each."
        )
    contrasts = np.array(rows, float)
    if not np.isfinite(contrasts).all():
        raise InputError("The weights of a hypothesis must be finite.")
    labels = [_label(problem, row) for row in contrasts] if labels is None else labels
    return contrasts, np.asarray(value, float), labels
