"""MCMC diagnostics and summaries by arviz-stats: R-hat, ESS and MCSE (Vehtari and others, 2021)."""

from typing import Any

import numpy as np

from hetjax.engine.sampling.nuts import MOST_STEPS
from hetjax.errors import listing

_MOST_R_HAT, _LEAST_SIZE = 1.01, 400


def _by_arviz(name: str, draws: np.ndarray, **options: Any) -> np.ndarray:
    """For draws of shape (quantities, chains, draws). NaN where constant or not finite."""
    from arviz_stats.base import array_stats

    if draws.shape[1] == 1 and name == "rhat":  # it would refuse a single chain
        draws = draws[..., draws.shape[2] % 2 :].reshape(len(draws), 2, -1)
    usable = np.isfinite(draws).all(axis=(1, 2)) & (draws != draws[:, :1, :1]).any(axis=(1, 2))
    result = np.full(len(draws), np.nan)
    if usable.any():
        with np.errstate(all="ignore"):
            result[usable] = getattr(array_stats, name)(draws[usable], **options)
    return result


def mixing(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Bulk and tail effective sizes, and the rank-normalised split R-hat."""
    return {
        "ess_bulk": _by_arviz("ess", draws, method="bulk"),
        "ess_tail": _by_arviz("ess", draws, method="tail", prob=(0.05, 0.95)),
        "r_hat": _by_arviz("rhat", draws),
    }


def mean_error(draws: np.ndarray) -> np.ndarray:
    """The Monte Carlo standard error of each mean."""
    return _by_arviz("mcse", draws, method="mean")


def columns(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The columns of `Posterior.summary`: moments, quantiles and their Monte Carlo errors."""
    points = {"lower": (1 - level) / 2, "median": 0.5, "upper": (1 + level) / 2}
    with np.errstate(invalid="ignore"):
        table = {"mean": draws.mean(axis=(1, 2)), "sd": draws.std(axis=(1, 2), ddof=1)}
        table |= {name: np.quantile(draws, p, axis=(1, 2)) for name, p in points.items()}
    table |= {"mean_mcse": mean_error(draws), "sd_mcse": _by_arviz("mcse", draws, method="sd")}
    for name, p in points.items():
        table[f"{name}_mcse"] = _by_arviz("mcse", draws, method="quantile", prob=p)
    return table | mixing(draws)


def trouble(names: list[str], draws: np.ndarray, stats: dict[str, np.ndarray]) -> str | None:
    """What is wrong with a run, if anything, judged on these parameters and the log posterior."""
    labels = np.array([*names, "the log posterior"])
    checks, notes = mixing(np.concatenate([draws, stats["lp"][None]])), []
    if diverged := int(stats["diverging"].sum()):
        notes.append(
            f"{diverged:,} of {stats['lp'].size:,} draws diverged, so part of the posterior may be "
            "missed. Raise target_accept toward 0.99, or use tighter priors."
        )
    apart, size = ~(checks["r_hat"] <= _MOST_R_HAT), np.fmin(checks["ess_bulk"], checks["ess_tail"])
    if apart.any():
        worst = np.max(np.nan_to_num(checks["r_hat"], nan=np.inf, posinf=np.inf))
        notes.append(
            f"The chains disagree on {listing(labels[apart])}: R-hat is up to {worst:.3f}."
        )
    if (few := size < _LEAST_SIZE).any():
        notes.append(
            f"The effective size is under {_LEAST_SIZE} for {listing(labels[few])}, down to "
            f"{size[few].min():.0f}."
        )
    if apart.any() or few.any():
        cut = np.mean(stats["n_steps"] >= MOST_STEPS)
        notes.append(
            f"{cut:.0%} of the draws ran out of steps, so raise warmup or reparametrise."
            if cut > 0.1
            else "Raise draws, and look at the traces with plot() for more than one mode."
        )
    return " ".join(notes) or None
