"""Variance shifts as random effects of a design, and a design without some of its rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hetjax.design.build import Design, span_of
from hetjax.design.formula import limits
from hetjax.design.terms.random_effects import GroupingFactor, Shift, from_matrix
from hetjax.errors import InputError, listing


def factor_name(design: Design, shift: Shift) -> str:
    """The name of the factor that holds a shift. It gives way to any of the user's own."""
    name = "effect_shift" if shift.effect else f"shift {shift.label}" if shift.common else "shift"
    name = f"row_{name}" if shift.by_row and not shift.common else name
    while name in design.own_effects:
        name += "_"
    return name


def path(design: Design, shift: Shift) -> str:
    """The name of a shift's variance among the parameters."""
    return f"varcomp.{factor_name(design, shift)}.{'effect' if shift.common else shift.label}"


def effect_column(
    factor: GroupingFactor, codes: Any, values: np.ndarray, level: int, column: int
) -> np.ndarray:
    """The column of Z for one effect of one level, in rows with these `codes` and `values`."""
    if codes is None:
        return values[:, level]
    if len(factor.columns) == 1:
        return np.asarray(np.sum(values * (level == codes.T), axis=1))
    return np.asarray(values[:, column] * (codes[0] == level))


def effect_moved(design: Design, shift: Shift, factor: GroupingFactor) -> tuple[int, int] | None:
    """The level and the column of a factor's effect that a shift adds to, if there is one."""
    if shift.effect:
        name, level, column = shift.effect
        matches = name == factor.name
        return (factor.levels.get_loc(level), factor.columns.index(column)) if matches else None
    if shift.common or factor.row_levels is None:
        return None
    rows = np.searchsorted(design.rows.used, shift.rows)
    level, values = int(factor.row_levels[rows[0]]), design.arrays[factor.key][rows]
    if not np.array_equal(np.flatnonzero(factor.row_levels == level), np.sort(rows)):
        return None
    same = np.flatnonzero((values == shift.values[:, None]).all(axis=0))
    return (level, int(same[0])) if len(same) else None


def with_shifts(design: Design, shifts: Sequence[Shift]) -> Design:
    """`design` with these shifts in place of any that it has.

    Shifts along one direction are the uncorrelated effects of a factor with one level. A common
    shift is a factor of its own, with a level for each of its rows.
    """
    from scipy.sparse import coo_array

    labels = pd.Index([shift.label for shift in shifts])
    if not labels.is_unique:
        raise InputError(f"The fit already has a shift for {listing(labels[labels.duplicated()])}.")
    if len(shifts) > limits.VARIANCES:
        raise InputError(
            f"That makes {len(shifts):,} shifts; the limit is {limits.VARIANCES}. So many outliers "
            "call for a scale model or the t family."
        )
    effects = design.own_effects
    stale = {factor.key for factor in design.effects.values() if factor.role != "own"}
    arrays = {key: array for key, array in design.arrays.items() if key not in stale}
    count, used, by_factor = len(design.rows.index), design.rows.used, {}  # type: ignore[var-annotated]
    for shift in shifts:
        by_factor.setdefault(factor_name(design, shift), []).append(shift)
    for name, members in by_factor.items():
        first = members[0]
        if first.common:
            size = len(first.rows)
            matrix = coo_array((first.values, (first.rows, np.arange(size))), (count, size))
            factor, values = from_matrix(name, matrix, count, used)
            factor = replace(factor, levels=design.rows.index[first.rows])
        else:
            values = np.zeros((len(used), len(members)))
            for column, shift in zip(values.T, members, strict=True):
                column[np.searchsorted(used, shift.rows)] = shift.values
            names, one_level = tuple(s.label for s in members), pd.Index(["all"], name=name)
            root = np.diag(np.sqrt(np.mean(values**2, axis=0)))
            factor = GroupingFactor(name, one_level, None, names, (1,) * len(names), root)
            factor = replace(factor, designs=tuple(shift.design for shift in members))
        effects[name] = replace(factor, role="effect" if first.effect else "error")
        arrays[factor.key] = values
    return replace(design, arrays=arrays, effects=effects, shifts=tuple(shifts))


def for_prediction(
    design: Design, arrays: Mapping[str, Any], codes: Mapping[str, Any], conditional: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """`arrays` and `codes` of some rows, with those of the shifts.

    A shifted effect is part of its level's `conditional` mean. A shifted error is part of none.
    """
    arrays, codes, rows = dict(arrays), dict(codes), len(arrays["X"])
    for name, factor in design.effects.items():
        if factor.role != "own":
            arrays[factor.key] = np.zeros((rows, design.arrays[factor.key].shape[1]))
            codes[name] = None if factor.codes is None else np.zeros((1, rows), int)
    for shift in design.shifts if conditional and rows else ():
        if shift.effect:
            (name, level, column), holder = shift.effect, design.effects[factor_name(design, shift)]
            factor = design.effects[name]
            place = factor.levels.get_loc(level), factor.columns.index(column)
            values = effect_column(factor, codes[name], arrays[factor.key], *place)
            arrays[holder.key][:, holder.columns.index(shift.label)] = values
    return arrays, codes


def _fewer_rows(factor: GroupingFactor, keep: np.ndarray) -> GroupingFactor:
    if factor.codes is None:
        return factor
    if not factor.coding or factor.related:
        return replace(factor, codes=factor.codes[:, keep])
    present, codes = np.unique(factor.codes[0, keep], return_inverse=True)
    return replace(factor, levels=factor.levels[present], codes=codes[None].astype(np.int32))


def without(design: Design, positions: np.ndarray) -> Design:
    """`design` less the rows at these `positions` of the input. Its coding stays as it is, so that
    its coefficients keep their meaning."""
    keep, old = ~np.isin(design.rows.used, positions), design.rows
    if not keep.any():
        raise InputError("No rows would be left to fit.")
    rows = replace(old, used=old.used[keep], deleted=old.deleted + int((~keep).sum()))
    variables = replace(design.variables.without(~keep), rows=rows)
    arrays = {key: array[keep] for key, array in design.arrays.items()}
    design = replace(
        design,
        arrays=arrays,
        variables=variables,
        spans={key: span_of(arrays[key], e) for key, e in design.encoders.items()},
        effects={name: _fewer_rows(factor, keep) for name, factor in design.effects.items()},
        times=design.dependence.times(variables),
        history=(*design.history, {"without": np.asarray(positions)}),
    )
    left = [(shift, np.isin(shift.rows, rows.used)) for shift in design.shifts]
    kept = [s._replace(rows=s.rows[k], values=s.values[k]) for s, k in left if s.values[k].any()]
    return with_shifts(design, kept)
