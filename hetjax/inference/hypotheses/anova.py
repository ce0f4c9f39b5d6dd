"""Type I and type II ANOVA hypotheses for each term, as contrasts of the coefficients."""

from collections.abc import Mapping, Sequence

import numpy as np


def after(
    covariance: np.ndarray, term: Sequence[int], earlier: Sequence[int], estimated: np.ndarray
) -> np.ndarray:
    """The hypothesis that `term` adds nothing to the columns `earlier`, ignoring all others.

    Args:
        covariance: The covariance of the coefficients.
        term: The term's columns.
        earlier: The columns to adjust for.
        estimated: False for the coefficients that are aliased or fixed.
    """
    tested = [i for i in term if estimated[i]]
    later = [int(i) for i in np.flatnonzero(estimated) if i not in {*term, *earlier}]
    rows = np.eye(len(estimated))[tested]
    if later and tested:  # the term's estimates in the model that lacks the later columns
        size = np.sqrt(np.diagonal(covariance)[later])
        inner = covariance[np.ix_(later, later)] / size[:, None] / size
        rows[:, later] = (
            -np.linalg.solve(inner, covariance[np.ix_(later, tested)] / size[:, None]).T / size
        )
    return rows


def by_term(
    kind: int,
    terms: Mapping[frozenset[str], Sequence[int]],
    covariance: np.ndarray,
    estimated: np.ndarray,
) -> list[np.ndarray]:
    """For each term, by its factors: its test after the terms before it (`kind` 1), or after all
    that do not contain it (2)."""
    result = []
    for place, (factors, columns) in enumerate(terms.items()):
        others = list(terms)[:place] if kind == 1 else [t for t in terms if not factors <= t]
        result.append(after(covariance, columns, [i for t in others for i in terms[t]], estimated))
    return result
