"""From a user's censoring flags and interval ends to a limit for every row.

A censored row's limit is its response. Another row's is not known, yet a simulation needs one. It
is drawn once, with a fixed seed, from the Kaplan-Meier estimate of the limits beyond its response
(Davison and Hinkley, 1997, section 3.5). Where all limits are equal, that is the common one.
"""

from collections.abc import Mapping

import numpy as np

from hetjax.design.data.rows import RowSelection, Source
from hetjax.errors import InputError

ROLES = ("right_censored", "left_censored", "interval_end")
UNLIMITED = 1e200


def _right_limits(y: np.ndarray, ends: np.ndarray, censored: np.ndarray) -> np.ndarray:
    """The limits, given the least value that each row's is known to exceed, if not censored."""
    times, counts = np.unique(y[censored], return_counts=True)
    beyond = len(y) - np.searchsorted(np.sort(ends), times, side="right")
    survival = np.append(1.0, np.cumprod(beyond / (beyond + counts)))
    share = survival[np.searchsorted(times, ends, side="right")]
    drawn = share * np.random.default_rng(0).random(len(y))
    limits = np.append(times, UNLIMITED)[np.searchsorted(-survival[1:], -drawn, side="right")]
    return np.where(censored, y, limits)


def with_limits(
    vectors: Mapping[str, np.ndarray], sources: Mapping[str, Source], rows: RowSelection
) -> dict[str, np.ndarray]:
    """`vectors`, with any of the `ROLES` replaced by "right_limit", "left_limit", and for intervals
    their "width" and the "anchor" of a grid of such intervals."""
    y, result = vectors["y"], {k: v for k, v in vectors.items() if k not in ROLES}
    if len(result) == len(vectors):
        return result

    def refuse(wrong: np.ndarray, fault: str) -> None:
        if wrong.any():
            raise InputError(f"{fault} in {rows.describe(np.flatnonzero(wrong))}.")

    for role in vectors.keys() & ROLES[:2]:
        refuse(~np.isin(vectors[role], (0, 1)), f"The flag {sources[role]!r} is not true or false")
    right, left = (vectors.get(role, np.zeros(len(y))) == 1 for role in ROLES[:2])
    upper = np.where(right | left, y, vectors.get("interval_end", y))
    refuse(right & left, "A response is censored on both sides")
    refuse(upper < y, f"The upper end {sources.get('interval_end')!r} is below the response")
    right |= upper >= UNLIMITED
    upper = np.where(right, y, upper)
    for side, flags in {"right": right, "left": left}.items():
        if flags.all() and len(y) > 1:
            names = " and ".join(repr(sources[role]) for role in ROLES if role in sources)
            raise InputError(
                f"Every row is {side}-censored by {names}, so the likelihood has no maximum. A "
                "flag "
                "must be true where a row is censored, and not where its event was seen."
            )
    if "right_censored" in vectors or "interval_end" in vectors:
        result["right_limit"] = _right_limits(y, upper, right)
    if "left_censored" in vectors:
        result["left_limit"] = -_right_limits(-y, -y, left)
    return result | ({"width": upper - y, "anchor": y.copy()} if "interval_end" in vectors else {})


NO_LIMITS = {"right_limit": UNLIMITED, "left_limit": -UNLIMITED, "width": 0.0, "anchor": 0.0}
"""The values that leave a row uncensored."""


def counts(arrays: Mapping[str, np.ndarray]) -> dict[str, int]:
    """How many rows are censored in each way that the model has."""
    y = arrays["y"]
    ways = {
        "right_limit": ("on the right", lambda limit: y >= limit),
        "left_limit": ("on the left", lambda limit: y <= limit),
        "anchor": ("in intervals", lambda _: arrays["width"] > 0),
    }
    return {how: int(np.sum(is_so(arrays[k]))) for k, (how, is_so) in ways.items() if k in arrays}
