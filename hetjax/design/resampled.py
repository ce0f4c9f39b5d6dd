"""Detecting rows that were resampled from a model's data without regard to its groups."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hetjax.design.build import Design
from hetjax.errors import listing, warn

_GROUPS_CHECKED = 20


def check_resampling(design: Design, given: Mapping[str, np.ndarray]) -> None:
    """Warn if the `given` arrays are copies of the design's rows, and its groups or other arrays
    no longer go with them. A response alone may be shuffled on purpose, and whole groups may
    change places."""
    own = design.arrays
    if "y" not in given or not np.isin(given["y"][:50], own["y"]).all():
        return

    def hashes(keys: list[str]) -> list[np.ndarray]:
        sides = [np.column_stack([side[k] for k in keys]) for side in (own, {**own, **given})]
        table = pd.DataFrame(np.vstack(sides), dtype=float)
        return np.split(pd.util.hash_pandas_object(table, index=False).to_numpy(), 2)

    old, new = hashes([*given])
    if not np.isin(new, old).all():
        return
    others = {key: hashes([*given, key]) for key in own if key not in given}
    stale = [key for key, (before, after) in others.items() if not np.isin(after, before).all()]

    def has_one_source(rows: np.ndarray, codes: np.ndarray) -> bool:
        pairs = pd.DataFrame({"row": old, "group": codes})[np.isin(old, rows)].drop_duplicates()
        return bool(pairs["group"].value_counts().max() == len(set(rows)))

    groups = {n: f.row_levels for n, f in design.effects.items() if f.row_levels is not None}
    if design.times is not None and design.dependence.correlation is not None:
        order, gap = design.times[:2]
        since = (place := np.arange(len(gap))) - np.maximum.accumulate(place * (gap == 0))
        spells = np.cumsum(since % 4 == 0)  # of a few neighbours in time
        groups[design.dependence.columns(design.table.names)[0]] = spells[np.argsort(order)]
    for name, codes in groups.items():
        checked = np.unique(codes)[:_GROUPS_CHECKED]
        if not all(has_one_source(new[codes == k], codes) for k in checked):
            stale.append(name)
    if stale:
        warn(
            f"These look like the model's own rows, resampled, but each position keeps its old "
            f"{listing(stale)}. Resample every array of model.data, and to resample groups too, "
            "fit each new frame by hj.fit. For a parametric bootstrap, use fit.simulate."
        )
