"""Bootstrap intervals: percentile, and bias-corrected and accelerated (BCa; Efron, 1987)."""

from collections.abc import Sequence

import numpy as np

from hetjax.engine.status import count_statuses, is_converged
from hetjax.errors import listing, warn
from hetjax.inference.batch_fits import BatchFits
from hetjax.inference.convergence import consistency
from hetjax.inference.intervals.derived import Quantity
from hetjax.inference.problem import Fitted


def _skewness(influence: np.ndarray) -> float:
    centred = influence[np.isfinite(influence)]
    centred = centred - centred.mean() if len(centred) else centred
    return float(np.mean(centred**3) / np.mean(centred**2) ** 1.5) if centred.any() else 0.0


def jackknife_acceleration(deletions: BatchFits, wanted: Sequence[Quantity]) -> list[float]:
    """From fits that each leave out one unit, or one of some equal groups of units."""
    values = deletions.optimum.values[is_converged(deletions.optimum.status)]
    return [-_skewness(q.of(values)) / (6 * np.sqrt(max(len(values), 1))) for q in wanted]


def score_acceleration(fitted: Fitted, draws: BatchFits, wanted: Sequence[Quantity]) -> list[float]:
    """For the parametric bootstrap: a sixth of the skewness of the score, at the estimates, in the
    least favourable direction. That is the combination of scores that best predicts the
    quantity."""
    from scipy.special import ndtri

    scores = consistency.scores(draws, fitted)
    good = is_converged(draws.optimum.status) & np.isfinite(scores).all(axis=1)
    scores, result = scores[good] - scores[good].mean(axis=0), []
    for quantity in wanted:
        ranks = np.argsort(np.argsort(quantity.of(draws.optimum.values[good])))
        result.append(
            _skewness(scores @ np.linalg.lstsq(scores, ndtri((ranks + 0.5) / len(ranks)))[0]) / 6
        )
    return result


def _bca_tails(
    ordered: np.ndarray, estimate: float, tail: float, acceleration: float
) -> np.ndarray:
    """The shares of the draws that lie below the lower limit, and above the upper."""
    from scipy.special import ndtr, ndtri

    tied = np.isclose(ordered, estimate, rtol=1e-7, atol=0)
    below = np.mean((ordered < estimate) & ~tied) + tied.mean() / 2
    bias = ndtri(np.clip(below, 0.5 / len(ordered), 1 - 0.5 / len(ordered)))
    z = bias + ndtri([tail, 1 - tail])
    return np.asarray(ndtr([1, -1] * (bias + z / np.maximum(1 - acceleration * z, 1e-9))))


def limits(
    fitted: Fitted,
    draws: BatchFits,
    wanted: Sequence[Quantity],
    level: float,
    accelerations: Sequence[float] | None,
) -> np.ndarray:
    """A row of limits for each quantity: BCa with `accelerations`, and otherwise percentile."""
    status = draws.optimum.status
    good, result, extreme = is_converged(status), np.full((len(wanted), 2), np.nan), []
    if not good.all():
        warn(
            f"{(~good).sum():,} of {len(good):,} bootstrap fits failed and were left out "
            f"({count_statuses(status[~good])}), so the intervals may be too narrow."
        )
    for j, quantity in enumerate(wanted):
        values = quantity.of(draws.optimum.values[good])
        ordered, tails = np.sort(values[~np.isnan(values)]), np.full(2, (1 - level) / 2)
        if not len(ordered):
            continue
        if accelerations is not None:
            estimate = float(quantity.of(fitted.optimum.values))
            tails = _bca_tails(ordered, estimate, tails[0], accelerations[j])
        # Order statistics, not interpolation, since an estimate can be infinite.
        ranks = ((len(ordered) + 1) * tails + 1e-9).astype(int)
        lower, upper = ranks.clip(1, len(ordered))
        result[j] = ordered[[lower - 1, -upper]]
        extreme += [quantity.path] * bool(accelerations is not None and not ranks.all())
    if extreme:
        warn(
            f"A BCa limit of {listing(extreme)} lies beyond the most extreme replicate, which "
            'stands in for it. Use more replicates, or method="profile".'
        )
    return result
