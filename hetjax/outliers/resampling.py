"""Responses of a linear model whose errors and effects are drawn like its residuals.

A plain resample would hold any outlier itself in two draws of three, and so could never flag it.
Only the body of the residuals is therefore resampled. Each tail is exponential, with a scale from
the median of the residuals in it, which a few outliers hardly move.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import splu
from scipy.special import ndtri

from hetjax.errors import InputError
from hetjax.inference.effects.equations import MixedModelEquations
from hetjax.inference.residuals.gaussian import by_row

_TAIL, FEWEST = 0.15, 20


class Law(NamedTuple):
    """Sorted residuals of variance one, and the scales of their lower and upper tails."""

    values: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, residuals: np.ndarray) -> "Law":
        shares = [_TAIL / 2, _TAIL, 1 - _TAIL, 1 - _TAIL / 2]
        law = cls(np.sort(residuals), np.diff(np.quantile(residuals, shares))[::2] / np.log(2))
        many = law.quantiles((np.arange(2000) + 0.5) / 2000)
        size = many.std() or 1.0
        return cls((law.values - many.mean()) / size, law.scales / size)

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        places = np.clip(shares, _TAIL, 1 - _TAIL) * (len(self.values) - 1)
        low, high = (np.log(_TAIL / np.clip(p, 1e-300, _TAIL)) for p in (shares, 1 - shares))
        body = np.interp(places, np.arange(len(self.values)), self.values)
        return np.asarray(body - self.scales[0] * low + self.scales[1] * high)


def sampler(
    equations: MixedModelEquations, y: np.ndarray, seed: int
) -> Callable[[np.ndarray], np.ndarray]:
    """From the numbers of some draws to their responses. Effects with too few levels to show their
    law are normal."""
    model = equations.model
    model.require_root("Resampling residuals")
    errors = by_row(equations, "studentized" if model.structure.series is None else "whitened")
    errors = errors[np.isfinite(errors)]
    if len(errors) < FEWEST:
        raise InputError(f"Resampling needs at least {FEWEST} residuals; there are {len(errors)}.")
    design = (model.Z @ model.root).tocsr()
    modes = design.T @ model.precision_times(
        model.marginal - model.Z @ equations.effects_for(model.marginal)
    )
    laws = [(np.arange(len(y)), Law.of(errors))]
    for effects in model.effects:
        places = np.r_[effects.columns].reshape(-1, effects.factor.width).T
        own = [at for at in places if len(at) >= FEWEST and modes[at].any()]
        laws += [(len(y) + at, Law.of(modes[at])) for at in own if effects.level_root is None]
    colour, mean = splu(model.whitener.tocsc()).solve, y - model.marginal

    def draw(index: np.ndarray) -> np.ndarray:
        size = len(y) + design.shape[1]
        shares = np.stack([np.random.default_rng([seed, i]).random(size) for i in index])
        noise = ndtri(shares)
        for at, law in laws:
            noise[:, at] = law.quantiles(shares[:, at])
        return np.asarray(mean + (colour(noise[:, : len(y)].T) + design @ noise[:, len(y) :].T).T)

    return draw
