"""A few rows that stand for very many, in a linear model of independent rows with one variance."""

from typing import Any

import numpy as np

from hetjax.engine.linalg.triangular import semidefinite_root
from hetjax.engine.parameters.constraints import Whitened
from hetjax.engine.runtime.padding import SMALL_UP_TO

_AT_ONCE = 4096


def would_help(data: Any) -> bool:
    """Whether the rows are many, and their likelihood needs only their cross-products."""
    rows, columns = data["X"].shape
    plain = data.keys() <= {"y", "X", "X_scale", "weights", "offset"}
    return bool(plain and rows > max(SMALL_UP_TO, 10 * columns))


def summarised(data: Any, whitening: Whitened) -> dict[str, np.ndarray]:
    """Data with a row for each column of [X y], and the same weighted cross-products. Each of its
    rows "stands for" so many, and has a share of their "log weights"."""
    X, y = data["X"], data["y"] - data.get("offset", 0.0)
    weights, size = data.get("weights", np.ones(len(y))), X.shape[1] + 1
    some = slice(None, None, 1 + len(y) // max(_AT_ONCE, 4 * size))
    rough = np.linalg.lstsq(X[some] @ whitening.basis, y[some])[0]  # so that no digits cancel
    gram = np.zeros((size, size))
    for at in (slice(first, first + _AT_ONCE) for first in range(0, len(y), _AT_ONCE)):
        white = X[at] @ whitening.basis
        block = np.column_stack([white, y[at] - white @ rough]) * np.sqrt(weights[at])[:, None]
        gram += block.T @ block
    root, counted = semidefinite_root(gram, False).T, weights[weights > 0]
    return {
        "X": root[:, :-1] @ whitening.cobasis,
        "y": root[:, -1] + root[:, :-1] @ rough,
        "X_scale": data["X_scale"][:size],
        "stands for": np.full(size, len(counted) / size),
        "log weights": np.full(size, np.log(counted).sum() / size),
    }
