"""Rows by their place in a correlation's series: new ones, and those of a labelled matrix."""

from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.formula.definition import FormulaResult
from hetjax.design.build import Design
from hetjax.design.data import columns, groups
from hetjax.design.data.rows import RowSelection, take
from hetjax.design.data.table import Table, is_frame
from hetjax.design.terms import series
from hetjax.engine.covariance.ar1 import AR1
from hetjax.errors import InputError, listing

_MOST_SHOWN, _FEW = 5000, 60


def of_new_rows(design: Design, data: Any, rows: RowSelection) -> dict[str, np.ndarray]:
    """What kriging reads of new rows; nothing unless the data have the correlation's columns. A
    row that lacks one of their values is in no series."""
    times, names = design.times, design.dependence.columns(design.table.names)
    table = Table(data) if is_frame(data) or isinstance(data, dict) else None
    if times is None or table is None or not set(names) <= set(table.names):
        return {}
    correlation: Any = design.dependence.correlation
    raw = take({name: table.column(name) for name in names}, rows.used)
    complete = np.flatnonzero(~np.any([columns.missing(each) for each in raw.values()], axis=0))
    raw, at, count = take(raw, complete), rows.used[complete], len(rows.used)
    result = {
        "series": np.full(count, -1),
        "position": np.resize(times.time[:1], (count, *times.time.shape[1:])),
    }
    if correlation.axes:
        time = series.positions(correlation, raw, at, times)[0] / design.dependence.time_unit
        result["position"][complete] = time.reshape(-1, *times.time.shape[1:])
    if correlation.group:
        result["group"] = np.zeros(count, int)
        result["group"][complete] = series.coded(
            correlation.group, raw[correlation.group], times.groups, at
        )
    by = design.dependence.series_columns(design.table.names) or [correlation.group] * bool(
        correlation.group
    )
    labelled = groups.match(design.groups(by)[1], {k: raw[k] for k in by}, at) if by else 0
    result["series"][complete] = labelled
    if type(correlation) is AR1:  # a time that the fit has seen keeps its fitted mean
        seen = pd.MultiIndex.from_arrays([times.row_series[times.order], times.time])
        asked = pd.MultiIndex.from_arrays([result["series"], result["position"]])
        result["series"][asked.isin(seen)] = -1
    return result


def _one_each(result: FormulaResult, rows: np.ndarray) -> np.ndarray:
    """Of some rows, one at each position; or those of their longest series, if sigma varies at a
    position or the positions are many."""
    model, scale = result.equations.model, result.definition.data["X_scale"][rows]
    _, first, place = np.unique(model.time[rows], axis=0, return_index=True, return_inverse=True)
    lengths = np.bincount(model.series[rows])
    if (scale == scale[first][place]).all() and len(first) <= max(lengths.max(), _FEW):
        return rows[first]
    return model.order[model.series[model.order] == lengths.argmax()]


def _labelled(result: FormulaResult, rows: np.ndarray, weighted: bool) -> pd.DataFrame:
    design, model = result.design, result.equations.model
    if len(rows) > _MOST_SHOWN:
        raise InputError(f"That matrix has {len(rows):,} rows; the limit is {_MOST_SHOWN:,}.")
    root = (
        np.sqrt(design.arrays["weights"][rows])
        if "weights" in design.arrays and not weighted
        else 1.0
    )
    matrix = model.residual_block(rows, together=True) * np.outer(root, root)
    correlation: Any = design.dependence.correlation
    axes = take(design.complete(dict(correlation.axes)), np.sort(rows))
    index = design.rows.index[design.rows.used[rows]]
    if axes:
        frame = pd.DataFrame(axes).iloc[np.argsort(np.argsort(rows))]
        index = frame.set_index(list(axes)).index
    return pd.DataFrame(matrix, index, index)


def covariance(result: FormulaResult, subject: Any) -> pd.DataFrame:
    """`GaussianFit.residual_cov`."""
    design = result.design
    if design.times is None:
        raise InputError("This fit has no `correlation`. predict()['sigma'] has each row's spread.")
    model, groups = result.equations.model, design.times.groups
    by = design.dependence.series_columns(design.table.names)
    if subject is None and not groups:
        return _labelled(result, _one_each(result, np.arange(len(model.series))), False)
    if subject is None:
        each = [_one_each(result, np.flatnonzero(model.group == g)) for g in range(len(groups))]
        return pd.concat([_labelled(result, rows, False) for rows in each], keys=groups)
    subjects = design.groups(by)[1] if by else pd.Index([])
    if subject in subjects.tolist():
        own = model.series[model.order] == subjects.tolist().index(subject)
        return _labelled(result, model.order[own], True)
    if subject in groups:
        rows = np.flatnonzero(model.group == groups.index(subject))
        return _labelled(result, _one_each(result, rows), False)
    known = f"It has {listing([*groups, *subjects])}." if by or groups else "It has one series."
    raise InputError(f"The fit has no subject or group {subject!r}. {known}")
