"""Detecting rows that were resampled from a model's data without regard to its groups."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

_GROUPS_CHECKED = 20


def left_behind(
    own: Mapping[str, np.ndarray], given: Mapping[str, np.ndarray], groups: Mapping[str, np.ndarray]
) -> list[str]:
    """The `groups`, and the other arrays, that no longer go with the `given` arrays, if all of
    their rows are copies of the model's `own`. A response alone may be shuffled on purpose, and
    whole groups may change places."""
    if "y" not in given or len(given) < 2 or not np.isin(given["y"][:50], own["y"]).all():
        return []

    def hashes(keys: list[str]) -> list[np.ndarray]:
        sides = [np.column_stack([side[k] for k in keys]) for side in (own, {**own, **given})]
        table = pd.DataFrame(np.vstack(sides), dtype=float)
        return np.split(pd.util.hash_pandas_object(table, index=False).to_numpy(), 2)

    old, new = hashes([*given])
    if not np.isin(new, old).all():
        return []
    others = {key: hashes([*given, key]) for key in own if key not in given}
    stale = [key for key, (before, after) in others.items() if not np.isin(after, before).all()]

    def has_one_source(rows: np.ndarray, codes: np.ndarray) -> bool:
        pairs = pd.DataFrame({"row": old, "group": codes})[np.isin(old, rows)].drop_duplicates()
        return bool(pairs["group"].value_counts().max() == len(set(rows)))

    for name, codes in groups.items():
        checked = np.unique(codes)[:_GROUPS_CHECKED]
        if not all(has_one_source(new[codes == k], codes) for k in checked):
            stale.append(name)
    return stale
