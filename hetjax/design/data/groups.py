"""Group labels of any type, as integer codes, and the same codes for new data."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hetjax.design.data import columns as checks
from hetjax.design.data.labels import check_lookalikes
from hetjax.design.data.table import Column
from hetjax.errors import InputError, listing

_MANY = 2000


def _labels(name: str, column: Column, rows: np.ndarray) -> pd.Series:
    if isinstance(column, pd.DataFrame):
        raise InputError(f"The grouping factor {name!r} must be one column of labels.")
    if column.dtype.kind == "f":
        checks.require_finite(f"The grouping factor {name!r}", column.to_numpy(float), rows)
    return column


def _factorise(name: str, column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Codes and levels: in a categorical's own order, or else sorted."""
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if categorical or column.dtype.kind in "biufmM":
        codes, levels = pd.factorize(column, sort=True)
        levels = levels.categories[levels.codes] if categorical else levels
    else:
        values: Any = column.array
        try:  # Arrow's hashing repays its overhead on many rows
            codes, seen = pd.factorize(values if len(values) > _MANY else np.asarray(values))
        except TypeError:
            raise InputError(f"The grouping factor {name!r} does not hold labels.") from None
        order = _sorted(labels := seen.tolist())
        codes = np.append(np.argsort(order), -1)[codes]
        levels = pd.Index([labels[i] for i in order], object, name=name, tupleize_cols=False)
    if codes.min() < 0:
        raise InputError(f"The grouping factor {name!r} gives some rows no level.")
    if levels.dtype.kind not in "biumM":
        check_lookalikes(name, levels.tolist())
    return codes, levels if levels.name == name else levels.rename(name)


def _sorted(labels: list[Any]) -> np.ndarray:
    try:
        return np.array(sorted(range(len(labels)), key=labels.__getitem__))
    except TypeError:
        return np.argsort([repr(label) for label in labels])


def encode(columns: Mapping[str, Column], rows: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    """Each row's group, and the groups: the combinations of `columns` that occur."""
    parts = [_factorise(name, _labels(name, column, rows)) for name, column in columns.items()]
    codes, levels = parts[0]
    for more, labels in parts[1:]:
        cells = codes * len(labels) + more
        _, first, codes = np.unique(cells, return_index=True, return_inverse=True)
    if len(parts) > 1:
        each_codes, each_levels = zip(*parts, strict=True)
        levels = pd.MultiIndex(each_levels, [c[first] for c in each_codes], names=list(columns))
    return codes.astype(np.int32), levels


def label_text(label: Any) -> str:
    """A group's label as text. That of a combination is joined by colons."""
    return ":".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _kind(label: Any) -> str:
    """A label's kind, for messages. Labels of different kinds are never equal."""
    if isinstance(label, Real | np.bool_):
        return "numbers"
    return "text" if isinstance(label, str) else "dates or other values"


def match(levels: pd.Index, columns: Mapping[str, Column], rows: np.ndarray) -> np.ndarray:
    """The position among `levels` of each row's group, by value; -1 for a new one."""
    plain = []
    for j, (name, column) in enumerate(columns.items()):
        given = pd.Index(_labels(name, column, rows).astype(object), tupleize_cols=False)
        known = levels.get_level_values(j).unique()
        foreign = sorted(set(map(_kind, given.unique())) - set(map(_kind, known)))
        if foreign:
            raise InputError(
                f"The grouping factor {name!r} was fitted with labels like {listing(known[:1])}, "
                f"but has {' and '.join(foreign)} in the new data, which cannot match. Convert "
                "them to the same type."
            )
        plain.append(given)
    place = {level: i for i, level in enumerate(levels)}
    keys = zip(*plain, strict=True) if len(plain) > 1 else plain[0]
    return np.array([place.get(key, -1) for key in keys], int)
