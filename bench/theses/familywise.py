"""The study that Gumedze left undone: error rates and power of his order-statistic procedure.

The thresholds are those of a bootstrap with very many draws. In regression they hold for any
parameters. In the one-way model they depend on the fitted variance ratio alone, so they are
simulated at several ratios, and each data set reads its own off that curve.
"""

import jax
import jax.numpy as jnp
import numpy as np

import hetjax as hj
from theses.gumedze import Line, OneWay

RANKS, ALPHA = 5, 0.05
N, G, R = 30, 12, 3
SHARES = np.array([0.0, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99])
"""The values of gamma / (1 + gamma) at which thresholds are simulated."""

PLANTED = [(0, 0), (1, 3), (1, 5), (1, 8), (2, 3), (2, 5), (2, 8), (3, 3), (3, 5), (3, 8)]
"""How many outliers, and by how many sigma. They alternate in sign, and share no group."""

UNITS = np.array([4, 14, 24])
RULES = ("first", "down", "up")


def _model(gamma):
    return Line.model(N) if gamma is None else OneWay.model(G, R)


def simulate(key, gamma, outliers, shift):
    """A `gamma` of None stands for the regression, here with evenly spaced x."""
    if gamma is None:
        y = 20.25 + 0.25 * np.linspace(0, 10, N) + jax.random.normal(key, (N,))
    else:
        y = OneWay.draw(key, G, R, gamma)["y"]
    planted = np.zeros(len(y))
    planted[UNITS[:outliers]] = shift * (-1) ** np.arange(outliers)
    return y + planted


def largest(y, gamma, outliers, shift):
    """The largest likelihood ratios, whether each is of a planted unit, and the fit's share."""
    model, share = _model(gamma), 0.0
    statistics, units = jax.lax.top_k(model.scan(y).statistic, RANKS)
    if gamma is not None:
        params = model.estimate(y).params
        between = params["varcomp"]["group"][0, 0]
        share = between / (between + jnp.exp(2 * params["scale_coef"][0]))
    planted = jnp.asarray(np.isin(np.arange(len(y)), UNITS[:outliers]))
    return {"statistic": statistics, "planted": planted[units], "share": share}


def _run(gammas, planted, replicates, seed, **options):
    cells = [{"gamma": g, "outliers": k, "shift": d} for g in gammas for k, d in planted]
    return hj.study(simulate, {"lrt": largest}, cells, replicates, seed, **options)


def null_draws(gammas=(None, *(SHARES / (1 - SHARES))), replicates=40_000, **options):
    return _run(gammas, PLANTED[:1], replicates, 610, **options)


def data_sets(gammas=(None, 1), planted=PLANTED, replicates=5000, **options):
    return _run(gammas, planted, replicates, 611, **options)


def clean_data_sets(gammas=(None, 0.1, 1, 10), replicates=40_000, **options):
    return _run(gammas, PLANTED[:1], replicates, 612, **options)


def _by_rank(frame, name):
    return frame[[f"{name}[{rank}]" for rank in range(RANKS)]].to_numpy()


def thresholds(null, frame):
    """For each data set in `frame`, which holds one cell, a threshold for each rank."""
    null = null[null.converged]
    if frame.gamma.isna().all():
        return np.quantile(_by_rank(null[null.gamma.isna()], "statistic"), 1 - ALPHA, axis=0)
    curve = {
        gamma / (1 + gamma): np.quantile(_by_rank(draws, "statistic"), 1 - ALPHA, axis=0)
        for gamma, draws in null.groupby("gamma")
    }
    ranks = np.array(list(curve.values())).T
    return np.column_stack([np.interp(frame.share, list(curve), rank) for rank in ranks])


def flags(null, frame):
    """By rule, which of the ranked units are flagged.

    "first" holds every unit to the first threshold. "down" is the thesis's practice, and ours: go
    down the ranks to the first miss. "up" flags all units down to the last rank that is exceeded.
    """
    statistics, limits = _by_rank(frame, "statistic"), thresholds(null, frame)
    exceeds = statistics > limits
    return {
        "first": statistics > limits[..., :1],
        "down": np.logical_and.accumulate(exceeds, axis=1),
        "up": np.logical_or.accumulate(exceeds[:, ::-1], axis=1)[:, ::-1],
    }


def outcomes(null, frame):
    """By rule, for each data set: whether a clean unit is flagged, and how many planted ones."""
    frame = frame[frame.converged]
    planted = _by_rank(frame, "planted").astype(bool)
    return {
        rule: ((flagged & ~planted).any(axis=1), (flagged & planted).sum(axis=1))
        for rule, flagged in flags(null, frame).items()
    }
