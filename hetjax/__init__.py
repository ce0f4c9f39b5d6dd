"""Regression where variance matters, on one autodiff engine.

Start with `fit` for a formula model, or `maximize` for a likelihood of your own.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hetjax import collector

with collector.importing():
    from hetjax import datasets, priors
    from hetjax.api.fits.base import Fit
    from hetjax.api.formula.fitting import fit, from_formula
    from hetjax.api.formula.methods import ModifiedProfile, PartialLaplace
    from hetjax.api.hypotheses import compare, scale_tests, score_test, wald_test
    from hetjax.api.model.base import Model, maximize
    from hetjax.api.model.marginal import marginalize
    from hetjax.api.volatility.fit import volatility
    from hetjax.engine.blocked.matrix_free import Iterative
    from hetjax.engine.covariance.antedependence import Antedependence
    from hetjax.engine.covariance.ar1 import AR1
    from hetjax.engine.covariance.arma import ARMA
    from hetjax.engine.covariance.compound_symmetry import CompoundSymmetry
    from hetjax.engine.covariance.kernel import Kernel
    from hetjax.engine.covariance.matern import Matern
    from hetjax.engine.covariance.toeplitz import Toeplitz
    from hetjax.engine.covariance.unstructured_residuals import Unstructured
    from hetjax.engine.latent.points import Importance, Quadrature
    from hetjax.engine.latent.structures import Banded, Blocks, Factors
    from hetjax.engine.parameters.constraints import interval, positive
    from hetjax.engine.parameters.positive_definite import covariance
    from hetjax.engine.status import STATUSES
    from hetjax.errors import FitWarning, InputError
    from hetjax.families.family import Binomial, Family, SkewT, StudentT
    from hetjax.families.wrappers import Censored, Hurdle, Ordinal, Truncated, ZeroInflated

if TYPE_CHECKING:
    from hetjax.api.joint.model import joint
    from hetjax.api.posterior.base import Posterior
    from hetjax.api.reports.criteria import aic_table
    from hetjax.api.reports.pooling import pool
    from hetjax.api.reports.side_by_side import side_by_side
    from hetjax.api.saved.loading import load
    from hetjax.api.studies.result import Study
    from hetjax.api.studies.study import study

_ON_FIRST_USE = {
    "aic_table": "reports.criteria",
    "joint": "joint.model",
    "pool": "reports.pooling",
    "side_by_side": "reports.side_by_side",
    "load": "saved.loading",
    "Posterior": "posterior.base",
    "study": "studies.study",
    "Study": "studies.result",
}
"""Names that a first fit does not need, with their modules in `api`."""


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module 'hetjax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"hetjax.api.{_ON_FIRST_USE[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


__version__ = "0.1.0"

__all__ = [
    "AR1",
    "ARMA",
    "STATUSES",
    "Antedependence",
    "Banded",
    "Binomial",
    "Blocks",
    "Censored",
    "CompoundSymmetry",
    "Factors",
    "Family",
    "Fit",
    "FitWarning",
    "Hurdle",
    "Importance",
    "InputError",
    "Iterative",
    "Kernel",
    "Matern",
    "Model",
    "ModifiedProfile",
    "Ordinal",
    "PartialLaplace",
    "Posterior",
    "Quadrature",
    "SkewT",
    "StudentT",
    "Study",
    "Toeplitz",
    "Truncated",
    "Unstructured",
    "ZeroInflated",
    "aic_table",
    "compare",
    "covariance",
    "datasets",
    "fit",
    "from_formula",
    "interval",
    "joint",
    "load",
    "marginalize",
    "maximize",
    "pool",
    "positive",
    "priors",
    "scale_tests",
    "score_test",
    "side_by_side",
    "study",
    "volatility",
    "wald_test",
]
