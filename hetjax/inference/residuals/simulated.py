"""Checks of a response against data sets simulated from its fit, after Hartig's DHARMa.

The observed data are treated as one more of those sets, and each statistic is ranked among theirs.
The p-values so need no independence among the rows.
"""

import numpy as np


def _distance_from_uniform(sets: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each set, the Kolmogorov-Smirnov distance of its rows' ranks among all the sets."""
    order = np.lexsort((rng.random(sets.shape), sets), axis=0)
    shares = np.sort((np.argsort(order, axis=0) + rng.random(sets.shape)) / len(sets), axis=1)
    middles = (np.arange(sets.shape[1]) + 0.5) / sets.shape[1]
    return np.asarray(abs(shares - middles[None]).max(axis=1) + middles[0])


def checks(y: np.ndarray, draws: np.ndarray, seed: int) -> dict[str, dict[str, float]]:
    """By check: its observed statistic, the mean of the simulated ones, and a p_value."""
    sets = np.vstack([y, draws])[:, np.isfinite(y)]
    varied = sets[:, np.ptp(sets, axis=0) > 0]
    statistics = {
        "dispersion": np.mean((varied - varied.mean(axis=0)) ** 2 / varied.var(axis=0), axis=1),
        "zeros": np.sum(sets == 0, axis=1),
        "uniformity": _distance_from_uniform(sets, np.random.default_rng([seed, 3])),
    }
    result = {}
    for name, values in statistics.items():
        above, below = np.mean(values >= values[0]), np.mean(values <= values[0])
        p_value = above if name == "uniformity" else min(2 * min(above, below), 1.0)
        result[name] = {"observed": values[0], "expected": values[1:].mean(), "p_value": p_value}
    return result
