"""Each kind of objective as a sampler's `Target`.

A target is the likelihood itself, whatever the fit maximised: never a restricted one, and never an
approximation to an integral.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from hetjax.engine.objective import Objective
from hetjax.engine.parameters.penalties import has_smooths, without_penalties
from hetjax.engine.runtime.compiled import call
from hetjax.engine.sampling.target import Target
from hetjax.models.composed.grouped import WithEffects
from hetjax.models.composed.integrating import Integrating
from hetjax.models.mixed.generalised import GeneralisedMixed
from hetjax.models.mixed.linear import LinearMixed
from hetjax.models.posterior.closed_form import CustomTarget, LinearMixedTarget, ObjectiveTarget
from hetjax.models.posterior.generalised_mixed import GeneralisedMixedTarget
from hetjax.models.posterior.latent import (
    EffectsTarget,
    MarginalTarget,
    VolatilityTarget,
    log_variances,
)
from hetjax.models.regression.likelihood import Regression
from hetjax.models.volatility import Volatility


def target_of(model: Objective, data: Any, values: np.ndarray) -> Target:
    """The target for a model whose posterior lies near these flat `values`. The priors of any
    smooths are no part of it."""
    if has_smooths(model.space):
        model = model.with_space(without_penalties(model.space))
    if isinstance(model, LinearMixed):
        model = replace(model.for_batch(data, ()).linearised(), integrated=None)
        return LinearMixedTarget(model, call(LinearMixed.prepare, model, data), data)
    if isinstance(model, Regression):
        plain, padded = model.regression, model.padded(data, batched=True)
        return ObjectiveTarget(plain, call(Regression.prepare, plain, padded))
    if isinstance(model, GeneralisedMixed):
        return GeneralisedMixedTarget.of(model, data, values)
    if isinstance(model, Volatility):
        return VolatilityTarget(model, data, call(log_variances, model, values, data))
    assert isinstance(model, Integrating)
    kind: Any = EffectsTarget if isinstance(model, WithEffects) else MarginalTarget
    return (CustomTarget if model.marginal is None else kind)(replace(model, marked=()), data)
