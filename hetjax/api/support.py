"""Refusing responses and trials that a family gives no probability."""

from collections.abc import Mapping

import numpy as np

from hetjax.design.build import Design
from hetjax.design.rows import Rows, Source, source_name
from hetjax.errors import InputError
from hetjax.families.density import Density


def check_trials(
    arrays: Mapping[str, np.ndarray], sources: Mapping[str, Source], rows: Rows
) -> None:
    """Raise unless any trials are counts."""
    trials = arrays.get("trials", np.ones(1))
    bad = np.flatnonzero((trials < 0) | (trials % 1 != 0))
    if len(bad):
        raise InputError(
            f"The trials {source_name('trials', sources['trials'])!r} must be whole numbers of at "
            f"least 0; got values such as {trials[bad[0]]:g} in {rows.describe(bad)}."
        )


def check_response(design: Design, density: Density) -> None:
    """Raise unless every response is in the family's support."""
    if density.support is None:
        return
    check_trials(design.arrays, design.sources, design.rows)
    y, response = design.arrays["y"], design.encoders["X"].formula.response
    bad = np.flatnonzero(~density.support.holds(y, design.arrays))
    if len(bad):
        raise InputError(
            f"For the {density.name} family the response {str(response)!r} must be "
            f"{density.support.requirement}; got values such as {y[bad[0]]:g} in "
            f"{design.rows.describe(bad)}."
        )
