"""A Gaussian regression as the mixed model that it is a special case of."""

from typing import Any

import numpy as np

from hetjax.errors import InputError
from hetjax.families.normal import NORMAL
from hetjax.models.mixed.layout import Layout, Structure
from hetjax.models.mixed.linear import LinearMixed
from hetjax.models.regression.likelihood import Regression


def as_linear_mixed(model: Any, data: Any, layout: Layout | None = None) -> LinearMixed:
    """`model` with the same parameters and coordinates, and by default no dependence."""
    if isinstance(model, LinearMixed):
        return model
    if not isinstance(model, Regression) or model.density is not NORMAL:
        raise InputError("This needs a formula model of the normal family.")
    layout = layout or Layout.of(Structure(len(data["y"])))
    scale = data["X_scale"]
    return LinearMixed(
        model.space,
        tuple(factor.name for factor in layout.structure.factors),
        layout,
        getattr(model, "integrated", None),
        model.predictors[1].link,
        scale.shape[1] == 1 and not np.ptp(scale),
        layout.whitening is not None and "weights" in data,
    )
