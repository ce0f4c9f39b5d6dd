"""Identifiability checks: refusing variances confounded with the residual or the fixed effects."""

import numpy as np

from hetjax.design.terms.random_effects import GroupingFactor
from hetjax.errors import InputError

_TOLERANCE = 1e-9


def _spans(basis: np.ndarray, vector: np.ndarray) -> bool:
    size = np.linalg.norm(basis, axis=0)
    basis = basis[:, size > 0] / size[size > 0]
    residual = vector - basis @ np.linalg.lstsq(basis, vector)[0]
    return bool(np.linalg.norm(residual) <= _TOLERANCE * np.linalg.norm(vector))


def require_apart_from_residual(
    effects: GroupingFactor, design: np.ndarray, weights: np.ndarray, free: np.ndarray
) -> None:
    """Raise if the `free` entries of these effects' covariance can give the rows just what a
    constant sigma does."""
    if effects.codes is None or len(effects.codes) > 1 or effects.related:
        return
    codes, width = effects.codes[0], design.shape[1]
    if len(codes) > len(effects.levels) * width or np.bincount(codes).max() > width:
        return
    order = np.argsort(codes, kind="stable")
    codes = codes[order]
    white = (design @ np.linalg.inv(effects.root) if free.all() else design)[order]
    block = np.repeat(np.arange(len(effects.blocks)), effects.blocks)
    a, b = np.argwhere(np.tril(block[:, None] == block[None, :]))[free].T
    products, target = [], []
    for lag in range(np.bincount(codes).max()):
        rows = np.flatnonzero(codes[lag:] == codes[: len(codes) - lag])
        first, second = white[rows], white[rows + lag]
        products.append(first[:, a] * second[:, b] + first[:, b] * second[:, a])
        target.append((lag == 0) / weights[order][rows])
    if _spans(np.vstack(products), np.concatenate(target)):
        raise InputError(
            f"The variance of {effects.name!r} cannot be told apart from the residual's: no level "
            f"has more rows than its {width} effect(s). Drop or simplify the term, or hold a "
            "variance with `fixed`."
        )


def require_apart_from_fixed(
    effects: GroupingFactor, design: np.ndarray, fixed: np.ndarray, free: np.ndarray
) -> None:
    """Raise if the `fixed` effects absorb, in every level, an effect whose variance is `free`."""
    levels, codes = len(effects.levels), effects.codes
    if effects.coding and effects.known is None and levels > fixed.shape[1]:
        return
    generic = 2 + np.cos(np.arange(levels) ** 2.0)
    generic = generic if effects.known is None else effects.known[1] @ generic
    if effects.row_levels is not None:
        vectors = design * generic[effects.row_levels, None]
    else:
        by_slot = generic if codes is None else generic[codes.T]
        vectors = np.sum(design * by_slot, 1, keepdims=True)
    for name, vector, estimated in zip(effects.columns, vectors.T, free, strict=True):
        if estimated and _spans(fixed, vector):
            cause = "it has only one level" if levels == 1 else "it is also a fixed effect"
            raise InputError(
                f"The variance of {name!r} in {effects.name!r} cannot be estimated: {cause}, and "
                "the fixed effects account for all of it. Drop one or the other, or hold one "
                "with `fixed`."
            )
