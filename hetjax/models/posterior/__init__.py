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
from hetjax.models.mixed.generalised import GeneralisedMixed
from hetjax.models.mixed.linear import LinearMixed
from hetjax.models.posterior.closed_form import CustomTarget, LinearMixedTarget, RegressionTarget
from hetjax.models.posterior.generalised_mixed import GeneralisedMixedTarget
from hetjax.models.posterior.latent import MarginalTarget, VolatilityTarget
from hetjax.models.regression.likelihood import Regression
from hetjax.models.volatility import Volatility


def target_of(model: Objective, data: Any, values: np.ndarray) -> Target:
    """The target for a model whose posterior lies near these flat `values`."""
    if isinstance(model, LinearMixed):
        return LinearMixedTarget.of(model, data)
    if isinstance(model, Regression):
        return RegressionTarget.of(model, data)
    if isinstance(model, GeneralisedMixed):
        return GeneralisedMixedTarget.of(model, data, values)
    if isinstance(model, Volatility):
        return VolatilityTarget.of(model, data, values)
    assert isinstance(model, Custom)
    return (MarginalTarget if isinstance(model.functions.loglik, Marginal) else CustomTarget)(
        model, data
    )
