"""Families of comparisons, as weights for the levels that they compare."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from itertools import combinations, pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hetjax.errors import InputError, check_choice, listing

Weights = tuple[list[str], np.ndarray]
"""Labels, and for each a row of weights."""

USUAL_ADJUSTMENTS = {
    "pairs": "tukey",
    "control": "dunnett",
    "consecutive": "mvt",
    "polynomial": "none",
}

_DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")


def level_text(level: Any) -> str:
    parts = level if isinstance(level, tuple) else (level,)
    return " ".join(f"{part:.6g}" if isinstance(part, float) else str(part) for part in parts)


def _position(level: Any, levels: Sequence[Any]) -> int:
    """Where a level is, from its value or its text."""
    for known in (list(levels), list(map(level_text, levels))):
        if level in known:
            return known.index(level)
    raise InputError(f"There is no level {level!r} among {listing(levels, 12)}.")


def _polynomials(levels: Sequence[Any]) -> np.ndarray:
    """Orthogonal polynomials: the smallest whole numbers, unless the levels are unevenly spaced
    numbers, for which each has length one."""
    if isinstance(levels[0], pd.Timestamp | pd.Timedelta):
        levels = [(level - levels[0]).total_seconds() for level in levels]
    count, numbers = len(levels), all(isinstance(level, Real) for level in levels)
    steps = np.diff(np.array(levels, float)) if numbers else np.ones(1)
    even = np.allclose(steps, steps[0], rtol=1e-6, atol=0) and steps[0] > 0
    scores = np.array([Fraction(x) for x in (range(count) if even else map(float, levels))])
    rows = [scores * 0 + 1]
    for _ in _DEGREES[: count - 1]:
        row = rows[-1] * scores
        rows.append(row - sum(each * (row @ each) / (each @ each) for each in rows))
    if not even:
        return np.array([row.astype(float) / math.sqrt(row @ row) for row in rows[1:]])
    whole = [row * math.lcm(*(x.denominator for x in row)) for row in rows[1:]]
    return np.array([row / math.gcd(*map(int, row)) for row in whole], float)


def named(family: str, levels: Sequence[Any], control: Any, sign: str) -> Weights:
    """A built-in family. `sign` stands between the levels in a label."""
    count, unit = len(levels), np.eye(len(levels))
    if check_choice("family", family, [*USUAL_ADJUSTMENTS, "interaction"]) == "interaction":
        raise InputError('A list has a family for each factor, as in ["pairs", "polynomial"].')
    if count < 2:
        raise InputError(
            "There is only one mean to compare. If its column is a number, give values by `at`."
        )
    if family == "polynomial":
        return list(_DEGREES[: count - 1]), _polynomials(levels)
    pairs = list(combinations(range(count), 2))
    if family == "consecutive":
        pairs = [(b, a) for a, b in pairwise(range(count))]
    elif family == "control":
        at = 0 if control is None else _position(control, levels)
        pairs = [(j, at) for j in range(count) if j != at]
    texts = [f"({text})" if sign in text else text for text in map(level_text, levels)]
    first, second = np.transpose(pairs)
    return [f"{texts[a]} {sign} {texts[b]}" for a, b in pairs], unit[first] - unit[second]


def own(given: Any, levels: Sequence[Any]) -> Weights:
    """The user's: by name or in a list, each a weight for every level or a dict by level."""
    if isinstance(given, pd.DataFrame):
        given = given.to_dict("index")
    if not np.iterable(given) or not list(given):
        raise InputError(f"Name a family of comparisons, or give their weights; got {given!r}.")
    entries = given.items() if isinstance(given, Mapping | pd.Series) else enumerate(given, 1)
    entries = {str(name): weights for name, weights in entries}
    if all(isinstance(weight, Real) for weight in entries.values()):
        entries = {"1": given}
    rows = np.zeros((len(entries), len(levels)))
    for row, (name, weights) in zip(rows, entries.items(), strict=True):
        at: Any = slice(None)
        if isinstance(weights, Mapping | pd.Series):
            at, weights = [_position(k, levels) for k in dict(weights)], [*dict(weights).values()]
        try:
            row[at] = np.asarray(weights, float).reshape(len(row[at]))
        except (TypeError, ValueError):
            row[:] = np.nan
        if not (np.isfinite(row).all() and row.any()):
            raise InputError(
                f"The contrast {name!r} needs a finite weight for each of {listing(levels, 12)}, "
                f"and not all zero; got {weights!r}."
            )
    return list(entries), rows
