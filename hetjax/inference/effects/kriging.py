"""Predicting new residuals from those that were observed in the same series.

With c the covariance of a new residual with the observed ones, and w = R^-1 c, its best predictor
is w'(y - X beta - Z u). So the prediction is w'y plus a combination of the unknowns.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hetjax.inference.effects.covariance import MarginalCovariance
from hetjax.inference.effects.inverses import row_chunks, row_sums
from hetjax.inference.fitted_rows import Arrays


class Weights(NamedTuple):
    """w for each new row, and what knowing the others adds to its variance, which is negative."""

    matrix: Any
    variance: np.ndarray


def weights(model: MarginalCovariance, data: Arrays) -> Weights:
    """For rows whose `data` have a "position", and a "series" of the fit's, or else -1."""
    series, time, sigma = data["series"], data["position"], model.sigma_of(data)
    known, count = np.flatnonzero(series >= 0), len(model.series)
    members = sparse.csr_array((np.ones(count), (model.series, np.arange(count))))
    longest, pieces = np.diff(members.indptr).max(), [sparse.csr_array((0, count))]
    for part in row_chunks(len(known), 8 * longest):
        new, rows = members[series[known[part]]].nonzero()
        values = model.with_others(rows, time[known[part]][new]) * sigma[known[part]][new]
        pieces.append(sparse.csr_array((values, (new, rows)), (len(known[part]), count)))
    spread = sparse.csr_array(
        (np.ones(len(known)), (known, np.arange(len(known)))), (len(series), len(known))
    )
    white = spread @ sparse.vstack(pieces, "csr") @ model.whitener.T
    own = model.own_variances(time, data.get("group"))
    return Weights((white @ model.whitener).tocsr(), sigma**2 * (own - 1) - row_sums(white, white))
