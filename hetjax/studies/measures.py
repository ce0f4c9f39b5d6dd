"""Performance measures (bias, RMSE, coverage, power and others), with Monte Carlo errors.

The measures are those of Morris, White and Crowther (2019), "Using simulation studies to evaluate
statistical methods". The errors of the spread and the median assume no normality.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hetjax.engine.special.tails import critical_value
from hetjax.engine.status import is_converged
from hetjax.studies.results import Part

COUNTS = ("replicates", "failed", "infinite", "no_interval")
MEASURES = ("mean", "bias", "sd", "rmse", "median", "iqr", "mean_se", "coverage", "rejection")
_ROLES = ("se", "lower", "upper", "p_value")

Measured = tuple[float, float]
"""A value and its Monte Carlo standard error."""

_UNKNOWN = math.nan, math.nan


class Quantity(NamedTuple):
    """The positions of a column, and of those that describe it, by role."""

    at: int
    companions: dict[str, int]


def _described(name: str, role: str) -> list[str]:
    """The names that `name` would be the `role` of: "x", for "se.x", "se_x" or "x_se"."""
    patterns = rf"(?:^|(?<=\.)){role}[._]", rf"[._]{role}(?=$|[.\[])"
    return [name[: m.start()] + name[m.end() :] for p in patterns for m in re.finditer(p, name)]


def quantities(names: Sequence[str]) -> dict[str, Quantity]:
    """The columns that stand for themselves. A p-value of none of them is its own companion."""
    result = {name: Quantity(at, {}) for at, name in enumerate(names)}
    alone = [name for name in names if name not in _ROLES]
    for at, name in enumerate(names):
        for role in _ROLES:
            owners = alone if name == role and len(alone) == 1 else _described(name, role)
            owner = next((owner for owner in owners if owner in result), None)
            if owner is not None:
                result[owner].companions[role] = at
                del result[name]
                break
        else:
            if name == "p_value" or _described(name, "p_value"):
                result[name].companions["p_value"] = at
    return result


def _mean(x: np.ndarray) -> Measured:
    if not len(x):
        return _UNKNOWN
    return float(x.mean()), float(x.std(ddof=1)) / math.sqrt(len(x)) if len(x) > 1 else math.nan


def _rate(flags: np.ndarray) -> Measured:
    share = float(flags.mean()) if len(flags) else math.nan
    return share, math.sqrt(share * (1 - share) / max(len(flags), 1))


def _root_mean(squares: np.ndarray) -> Measured:
    mean, error = _mean(squares)
    return math.sqrt(mean), error / (2 * math.sqrt(mean)) if mean else error


def _quantile(ordered: np.ndarray, p: float) -> Measured:
    """A quantile, with its error from the order statistics two standard errors to either side."""
    last, spread = len(ordered) - 1, math.sqrt(len(ordered) * p * (1 - p))
    below, above = math.floor(p * last), math.ceil(p * last)
    low, high = max(below - round(2 * spread), 0), min(above + round(2 * spread), last)
    a, b = ordered[below], ordered[above]
    value = a if a == b else a * (above - p * last) + b * (p * last - below)
    return value, (ordered[high] - ordered[low]) / np.float64(high - low) * spread


def _spreads(x: np.ndarray) -> dict[str, Measured]:
    ordered = np.sort(x)
    (low, low_error), (high, high_error) = _quantile(ordered, 0.25), _quantile(ordered, 0.75)
    # The sample quartiles have a correlation of 1/3.
    error = np.sqrt(low_error**2 + high_error**2 - 2 / 3 * low_error * high_error)
    squares = (x - x.mean()) ** 2 * len(x) / np.float64(len(x) - 1)
    return {
        "sd": _root_mean(squares),
        "median": _quantile(ordered, 0.5),
        "iqr": (high - low, error),
    }


def measure(
    part: Part, quantity: Quantity, truth: float, level: float, alpha: float
) -> dict[str, float]:
    """The `COUNTS` and `MEASURES` of a quantity, and for each measure "<name>_mcse"."""
    used = is_converged(part.status) & ~np.isnan(part.values[:, quantity.at])
    x = part.values[used, quantity.at]
    given = {role: part.values[used, at] for role, at in quantity.companions.items()}
    stats, lacking = dict.fromkeys(MEASURES, _UNKNOWN), np.zeros(len(x), bool)
    with np.errstate(all="ignore"):
        if len(x):
            stats |= _spreads(x) | {"mean": _mean(x)}
        if not math.isnan(truth):
            errors = np.where(x == truth, 0.0, x - truth)
            stats |= {"bias": _mean(errors), "rmse": _root_mean(errors**2)}
        limits = None
        if "se" in given:
            se = given["se"]
            limits = x - critical_value(level) * se, x + critical_value(level) * se
            stats["mean_se"] = _mean(se[~np.isnan(se)])
            stats["rejection"] = _rate((np.abs(x) > critical_value(1 - alpha) * se)[~np.isnan(se)])
        if "lower" in given or "upper" in given:
            endless = np.full(len(x), np.inf)
            limits = given.get("lower", -endless), given.get("upper", endless)
        if limits is not None:
            lacking = np.isnan(limits[0]) | np.isnan(limits[1])
            if not math.isnan(truth):
                stats["coverage"] = _rate(((limits[0] <= truth) & (truth <= limits[1]))[~lacking])
        if "p_value" in given:
            p = given["p_value"]
            stats["rejection"], lacking = _rate(p[~np.isnan(p)] <= alpha), lacking | np.isnan(p)
    counts = len(used), int((~used).sum()), int(np.isinf(x).sum()), int(lacking.sum())
    row: dict[str, float] = dict(zip(COUNTS, counts, strict=True)) | {"truth": truth}
    for name, (value, error) in stats.items():
        row |= {name: float(value), f"{name}_mcse": float(error)}
    return row
