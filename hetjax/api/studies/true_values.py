"""The true values that a study's estimates are compared with."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.model import arrays
from hetjax.errors import InputError
from hetjax.studies.design import Cell, check_arguments
from hetjax.studies.outputs import Column, paths

Truth = Mapping[str, Any] | Callable[..., Mapping[str, Any]] | None


def _at(who: str, value: Any, cell: Cell) -> Any:
    if not callable(value):
        return value
    check_arguments(who, value, cell)
    return value(**cell)


def read_truth(truth: Truth, cell: Cell) -> dict[str, np.ndarray]:
    """The true values in one cell, by path. A series counts by its labels, and None as unknown."""
    given = {} if truth is None else _at("truth", truth, cell)
    if not isinstance(given, Mapping):
        raise InputError(
            'truth must be a dict, as in {"coef.x": 2.0}, or a function of the cell that gives one.'
        )
    found = {}
    for name, entry in paths(given):
        value = _at(f"The truth for {name!r}", entry, cell)
        labelled = isinstance(value, pd.Series) and value.index.inferred_type == "string"
        for path, leaf in paths(value.to_dict() if labelled else value, name):
            found[path] = np.asarray(np.nan if leaf is None else arrays.as_array(path, leaf))
    return found


def true_values(
    truth: Mapping[str, np.ndarray], columns: Mapping[str, Sequence[Column]]
) -> dict[str, float]:
    """A value for each name that has one, from the `columns` of every estimator in a cell.

    An entry for the number itself comes before one for its whole array. An array takes its names
    from the estimators whose shape it has, so the truth of a full model serves a reduced one.
    """
    values, sources, misfits = dict[str, float](), dict[str, str](), list[tuple[str, Column, str]]()
    for estimator, column in ((e, column) for e, own in columns.items() for column in own):
        name = column.name if column.name in truth else column.array
        if name not in truth:
            continue
        given = truth[name]
        if given.shape not in ((), column.shape if name == column.array else ()):
            misfits.append((estimator, column, name))
            continue
        value = float(given.ravel()[column.position] if given.ndim else given)
        first = sources.setdefault(column.name, estimator)
        if not np.array_equal(values.setdefault(column.name, value), value, equal_nan=True):
            raise InputError(
                f"The estimators {first!r} and {estimator!r} have {name!r} in different orders, so "
                f"give its truth by name, as in {{{column.name!r}: {values[column.name]:g}}}."
            )
    for estimator, column, name in misfits:
        if column.name not in values or column.name.startswith(f"{column.array}["):
            shape = column.shape if name == column.array else ()
            raise InputError(
                f"For the estimator {estimator!r}, the truth for {name!r} must have shape {shape}; "
                f"got {truth[name].shape}. Or give numbers by name, as in {{{column.name!r}: 0}}."
            )
    return values
