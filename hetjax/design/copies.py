"""Larger designs made of copies of a design's own rows, for sample sizes and cluster bootstraps."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hetjax.design.build import Design
from hetjax.design.data.rows import RowSelection
from hetjax.errors import InputError

_FEW_VALUES = 4
_GOLDEN = (np.sqrt(5) - 1) / 2


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether rows with the same `inner` code all have the same `outer` one."""
    table = np.zeros(inner.max() + 1, outer.dtype)
    table[inner] = outer
    return bool((table[inner] == outer).all())


def groupings(design: Design) -> dict[str, np.ndarray]:
    """Each row's code in every grouping factor and in any series, from the coarsest to the
    finest."""
    found = {name: f.row_levels for name, f in design.effects.items() if f.row_levels is not None}
    if design.times is not None:
        found[":".join(design.dependence.series_columns(design.table.names))] = (
            design.times.row_series
        )
    codes = {name: np.unique(each, return_inverse=True)[1] for name, each in found.items()}
    return dict(sorted(codes.items(), key=lambda pair: pair[1].max()))


def rows_of(units: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the `chosen` units in turn, and for each row its unit's place in that list."""
    order, sizes = np.argsort(units, kind="stable"), np.bincount(units)
    place = np.repeat(np.arange(len(chosen)), sizes[chosen])
    within = np.arange(len(place)) - (np.cumsum(sizes[chosen]) - sizes[chosen])[place]
    return order[(np.cumsum(sizes) - sizes)[chosen][place] + within], place


def ranks_within(groups: np.ndarray, key: np.ndarray) -> np.ndarray:
    """Each entry's rank by `key` among those of its group, from zero."""
    return pd.Series(key).groupby(groups).rank(method="first").to_numpy(int) - 1


def balanced_ranks(design: Design, units: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """An order of the units within their `groups`, in which any first few are like the whole.

    Arms and other factors take turns in proportion to their sizes. Within each, steps of the golden
    ratio spread the choice over the data, which may be sorted by a covariate.
    """
    columns = np.hstack([design.arrays[key] for key in design.encoders]).T
    codes = [np.unique(column, return_inverse=True)[1] for column in columns]
    first = np.unique(units, return_index=True)[1]
    between = [c[first] for c in codes if c.max() < _FEW_VALUES and is_nested(units, c)]
    arm = np.unique(np.column_stack([groups, *between]), axis=0, return_inverse=True)[1].ravel()
    turn = ranks_within(arm, ranks_within(arm, np.arange(len(arm))) * _GOLDEN % 1)
    return ranks_within(groups, (turn + 0.5) / np.bincount(arm)[arm])


def recoded(codes: np.ndarray, rows: np.ndarray, units: np.ndarray, copy: np.ndarray) -> np.ndarray:
    """Some groups' codes in copied rows. Each `copy` has its own groups if they nest in the
    units."""
    own = codes[rows] + is_nested(codes, units) * copy * (codes.max() + 1)
    return np.asarray(np.unique(own, return_inverse=True)[1])


def copied(design: Design, rows: np.ndarray, units: np.ndarray, copy: np.ndarray) -> Design:
    """A design of some `rows`, which may repeat, coded as before. It has no table behind it.

    Args:
        design: The original.
        rows: Positions among its rows in use.
        units: For each of its rows, the unit that is copied whole.
        copy: For each of `rows`, which copy it is in.
    """
    effects, times = {}, design.times
    for name, factor in design.effects.items():
        if factor.row_levels is None or factor.related:
            raise InputError(
                f"The effects of {name!r} come from a matrix, so their rows cannot be copied."
            )
        codes = recoded(factor.row_levels, rows, units, copy).astype(np.int32)
        effects[name] = replace(factor, codes=codes[None], levels=pd.RangeIndex(codes.max() + 1))
    if times is not None:
        back, series = np.argsort(times.order), times.row_series
        if not is_nested(series, units) or len(set(zip(rows, copy, strict=True))) < len(rows):
            raise InputError("A series of correlated rows can only be copied whole.")
        order = np.lexsort((back[rows], recoded(series, rows, units, copy)))
        at = back[rows][order]
        group = None if times.group is None else times.group[at]
        times = times._replace(order=order, gap=times.gap[at], time=times.time[at], group=group)
    every = RowSelection(pd.RangeIndex(len(rows)), np.arange(len(rows)))
    return replace(
        design,
        arrays={key: array[rows] for key, array in design.arrays.items()},
        variables=replace(design.variables, rows=every, raw={}, clean={}),
        effects=effects,
        times=times,
    )
