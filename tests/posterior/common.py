"""Comparing draws with the truth, within Monte Carlo error."""

import warnings

import numpy as np
from arviz_stats.base import array_stats

import hetjax as hj
from tests.support import cases

CASES = {case["id"]: case for case in cases("posteriors.json")}
VAGUE = hj.priors.InverseGamma(0.001, 0.001)
SALAMANDER = "mate ~ wsf * wsm + (1 | female) + (1 | male)"


def assert_mean(draws, truth, their_error=0.0):
    """Within four Monte Carlo errors. `draws` start with axes for the chain and the draw."""
    draws = np.asarray(draws, float)
    error = np.hypot(array_stats.mcse(draws, chain_axis=0, draw_axis=1), their_error)
    distance = np.abs(draws.mean(axis=(0, 1)) - truth) / error
    assert np.max(distance) < 4, distance


def assert_moments(draws, mean, variance):
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, variance)


def assert_on_grid(draws, grid, log_density):
    """The first two moments of a density that is given at equally weighted points."""
    weights = np.exp(log_density - np.max(log_density))
    mean = np.sum(weights * grid) / weights.sum()
    assert_moments(draws, mean, np.sum(weights * (grid - mean) ** 2) / weights.sum())


def leniently(fit, *args, **options):
    """A posterior that may have a stray divergence, or chains that are a little short."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.FitWarning)
        posterior = fit.posterior(*args, **options)
    assert posterior.summary().r_hat.max() < 1.03
    assert posterior.divergences <= 20
    return posterior
