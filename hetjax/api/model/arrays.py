"""Users' numbers, in whatever containers, as pytrees of 64-bit arrays."""

import copy
from collections.abc import Mapping
from numbers import Number
from typing import Any

import jax
import numpy as np

from hetjax.design.data import columns
from hetjax.design.data.table import Table, as_column, is_frame
from hetjax.engine.runtime.compiled import is_traced
from hetjax.errors import InputError


def _is_literal(value: Any) -> bool:
    """Whether a list spells out one array, as [[1, 0], [0, 1]] does."""
    return isinstance(value, list) and all(isinstance(v, Number) or _is_literal(v) for v in value)


def as_array(name: str, value: Any, keep_integers: bool = False) -> Any:
    """A float64 array, traced if `value` is."""
    if not is_traced(value):
        try:
            if hasattr(value, "to_numpy") or isinstance(value, np.ma.MaskedArray):
                column = as_column(value, name)
                gaps = columns.missing(column).any()
                value = column.to_numpy(float, na_value=np.nan) if gaps else column.to_numpy()
            value = np.asarray(value)
            value = np.array(value.tolist()) if value.dtype == object else value
        except (TypeError, ValueError):
            value = np.asarray(None)
        if value.dtype.kind not in "biuf":
            raise InputError(
                f"{name!r} must hold numbers only. Turn any labels into integer codes."
            )
    if keep_integers and value.dtype.kind in "biu":
        return value if value.dtype.kind == "b" else value.astype(np.int64)
    return value.astype(np.float64, copy=False)


def _convert(name: str, tree: Any, keep_integers: bool) -> Any:
    if isinstance(tree, Mapping):
        return {key: _convert(str(key), child, keep_integers) for key, child in tree.items()}
    return jax.tree.map(
        lambda leaf: (
            _convert(name, leaf, keep_integers)
            if isinstance(leaf, Mapping)
            else as_array(name, leaf, keep_integers)
        ),
        tree,
        is_leaf=lambda node: _is_literal(node) or isinstance(node, Mapping),
    )


def as_floats(role: str, tree: Any) -> Any:
    """Any pytree, with float64 leaves."""
    return _convert(role, tree, keep_integers=False)


def as_params(role: str, params: Any) -> dict[str, Any]:
    """A dict of parameters with float64 leaves, in the order written."""
    if not isinstance(params, Mapping) or not jax.tree.leaves(dict(params)):
        raise InputError(f'{role} must be a dict of parameters, such as {{"mu": 0.0}}.')
    return dict(_convert(role, params, keep_integers=False))


def as_data(data: Any) -> Any:
    """Data for a custom likelihood. A frame becomes a dict of its numeric columns."""
    if not is_frame(data):
        return _convert("data", data, keep_integers=True)
    table, result = Table(data), {}
    for name in table.names:
        try:
            result[name] = as_array(name, table.column(name), keep_integers=True)
        except InputError:
            continue
    return result


def by_name(argument: str, matrices: Any) -> dict[str, Any]:
    """A private copy of an argument that maps names to matrices."""
    matrices = {} if matrices is None else matrices
    if not isinstance(matrices, Mapping) or not all(isinstance(name, str) for name in matrices):
        raise InputError(
            f'{argument} must be a dict from a name to a matrix, as in {{"g": matrix}}.'
        )
    return copy.deepcopy(dict(matrices))
