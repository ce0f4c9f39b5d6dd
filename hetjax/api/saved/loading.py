"""`hj.load`, for saved fits and the checkpoints of studies."""

import os
from collections.abc import Mapping
from typing import Any

from hetjax.api.saved import archive, reading
from hetjax.api.studies.result import Study
from hetjax.errors import InputError
from hetjax.families.family import Family
from hetjax.studies import checkpoint


def load(
    path: str | os.PathLike[str],
    *,
    family: Family | None = None,
    functions: Mapping[str, Any] | None = None,
) -> Any:
    """The `Fit` that `fit.save` wrote, or the `Study` in a checkpoint, finished or not.

    It runs no code from the file, and changes nothing.

    Args:
        path: The file or the folder.
        family: The fit's `hj.Family`, if that was your own.
        functions: Any of your own that its formulas call, under the names written there, as in
            {"special.expit": special.expit}.

    Raises:
        InputError: If it is absent, truncated, foreign or from a newer hetjax.

    Example:
        >>> hj.fit("volume ~ diameter", hj.datasets.trees()).save("trees.hetjax")
        >>> hj.load("trees.hetjax").coef.round(2).to_dict()
        {'Intercept': -36.94, 'diameter': 5.07}
    """
    place = archive.as_path(path)
    if not place.exists():
        raise InputError(f"There is no saved fit and no checkpoint at {str(path)!r}.")
    if not isinstance(functions, Mapping | None):
        raise InputError('functions must be a dict by name, as in {"f": f}.')
    if not place.is_dir():
        return reading.load(path, family, functions or {})
    if family is not None or functions is not None:
        raise InputError(
            f"family and functions are for a saved fit, but {str(path)!r} is a folder."
        )
    results, identity = checkpoint.load(path)
    return Study(results, identity.seed, identity.precision)
