"""Checking responses, trials and floors on sigma that a model has no place for."""

from collections.abc import Mapping

import numpy as np

from hetjax.api.formula.specification import Specification
from hetjax.design.build import Design
from hetjax.design.data.rows import RowSelection, Source, source_name
from hetjax.errors import InputError
from hetjax.families.density import Density

_FAR = 60.0


def check_trials(
    arrays: Mapping[str, np.ndarray], sources: Mapping[str, Source], rows: RowSelection
) -> None:
    """Raise unless any trials are counts."""
    trials = arrays.get("trials", np.ones(1))
    bad = np.flatnonzero((trials < 0) | (trials % 1 != 0))
    if len(bad):
        name = source_name("trials", sources.get("trials", "successes + failures"))
        raise InputError(
            f"The trials {name!r} must be whole numbers of at "
            f"least 0; got values such as {trials[bad[0]]:.12g} in {rows.describe(bad)}."
        )


def check_floor(design: Design, density: Density) -> None:
    """Raise unless any floor on sigma is one that the model can have."""
    if "sigma_min" not in design.arrays:
        return
    if "sigma" not in density.names:
        raise InputError(f"The {density.name} family has no parameter 'sigma' for sigma_min.")
    if design.is_dependent:
        raise InputError("sigma_min is not supported with random effects or correlated residuals.")
    bad = np.flatnonzero(design.arrays["sigma_min"] < 0)
    if len(bad):
        name = source_name("sigma_min", design.sources["sigma_min"])
        raise InputError(f"The floor {name!r} is negative in {design.rows.describe(bad)}.")


def check_response(design: Design, density: Density) -> None:
    """Raise unless every response is in the family's support."""
    if density.support is None:
        return
    check_trials(design.arrays, design.sources, design.rows)
    y, response = design.arrays["y"], design.location.response
    bad = np.flatnonzero(~density.support.holds(y, design.arrays))
    if len(bad):
        raise InputError(
            f"For the {density.name} family the response {str(response)!r} must be "
            f"{density.support.requirement}; got values such as {y[bad[0]]:.12g} in "
            f"{design.rows.describe(bad)}."
        )


def absent_ends(specification: Specification, data: Mapping[str, np.ndarray]) -> dict[str, float]:
    """For an ordered beta with no 0 or no 1, that threshold: so far out that it is as if
    infinite."""
    ends = {"thresholds.zero": (0, -_FAR), "thresholds.one": (1, _FAR)}
    shared = {p.key for p in specification.linear if p.place == 1} and not specification.planned
    if not shared or specification.density.categories:
        return {}
    return {path: far for path, (end, far) in ends.items() if end not in data["y"]}
