"""Each kind of objective as a sampler's `Target`.

A target is the likelihood itself, whatever the fit maximised: never a restricted one, and never an
approximation to an integral.
"""

from typing import Any

import numpy as np

from hetjax.engine.latent.marginal import Marginal
from hetjax.engine.objective import Objective
from hetjax.engine.sampling.target import Target
from hetjax.models.custom import Custom
from hetjax.models.mixed import Mixed
from hetjax.models.multilevel import Multilevel
from hetjax.models.regression import Regression
from hetjax.models.targets.exact import Linear, Rows, Supplied
from hetjax.models.targets.levels import Levels
from hetjax.models.targets.whitened import Days, Hidden
from hetjax.models.volatility import Volatility


def target_of(model: Objective, data: Any, values: np.ndarray) -> Target:
    """The target for a model whose posterior lies near these flat `values`."""
    if isinstance(model, Mixed):
        return Linear.of(model, data)
    if isinstance(model, Regression):
        return Rows.of(model, data)
    if isinstance(model, Multilevel):
        return Levels.of(model, data, values)
    if isinstance(model, Volatility):
        return Days.of(model, data, values)
    assert isinstance(model, Custom)
    return (Hidden if isinstance(model.functions.loglik, Marginal) else Supplied)(model, data)
