"""Draws as an xarray data set, in the layout that ArviZ reads."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from hetjax.engine.parameters.space import written_order


def dataset(
    draws: dict[str, Any],
    axes: Mapping[str, Mapping[str, Any]],
    held: Any = None,
    places: Mapping[str, np.ndarray] | None = None,
) -> Any:
    """A variable for each leaf, by path, with any labelled `axes`. One is left out if all of its
    `places` in the flat vector are `held`."""
    try:
        import xarray
    except ImportError as error:
        raise ImportError('This needs xarray: pip install "hetjax[bayes]".') from error

    leaves, variables = jax.tree.leaves(draws), {}
    for path, position in written_order(draws):
        values, at = leaves[position], (places or {}).get(path)
        if at is None or not held[at[at >= 0]].all():
            own = axes.get(path) or {
                f"{path}_dim_{i}": np.arange(size) for i, size in enumerate(values.shape[2:])
            }
            coords = {"chain": np.arange(len(values)), "draw": np.arange(values.shape[1]), **own}
            variables[path] = xarray.DataArray(values, coords, list(coords))
    return xarray.Dataset(variables, attrs={"inference_library": "hetjax"})
