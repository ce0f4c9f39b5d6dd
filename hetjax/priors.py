"""Priors for `fit.posterior`. Each takes `on`, `lower` and `upper` by keyword.

>>> import hetjax as hj
>>> hj.priors.Gamma(2, 0.5, on="precision")
Gamma(2, 0.5, on="precision")
"""

from hetjax.engine.sampling.priors import (
    LKJ,
    Beta,
    Flat,
    Function,
    Gamma,
    HalfT,
    InverseGamma,
    InverseWishart,
    Normal,
    Wishart,
)

__all__ = [
    "LKJ",
    "Beta",
    "Flat",
    "Function",
    "Gamma",
    "HalfT",
    "InverseGamma",
    "InverseWishart",
    "Normal",
    "Wishart",
]
