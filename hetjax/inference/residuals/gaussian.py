"""Residuals and leverages of a Gaussian linear model, as in Gumedze (2008), chapter 4.

With P = V^-1 - V^-1 X (X'V^-1 X)^-1 X'V^-1, the marginal residual is m = V P y and the
conditional one is c = R P y. The variance parameters are taken as known throughout.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from hetjax.engine.blocked.planning import chain_of
from hetjax.errors import InputError
from hetjax.inference.effects.covariance import MarginalCovariance
from hetjax.inference.effects.equations import MixedModelEquations
from hetjax.inference.effects.inverses import row_sums

ROW_KINDS = (
    *("response", "scaled", "studentized", "external", "whitened", "deletion", "orthogonal"),
    *("marginal", "marginal_scaled", "marginal_studentized", "cholesky"),
    *("effects", "effects_studentized", "lack_of_fit"),
)
GROUP_KINDS = ("t2", "t2_external", "distance", "covariance_check", "lack_of_fit")
LEVERAGES = ("joint", "fixed", "fixed_symmetric", "random", "demidenko_stukel", "effects_as_fixed")

_NULL = 1e-9
"""A residual whose variance is below this fraction of its row's is zero by construction."""

_ROWS_AT_ONCE, _LARGEST_GROUP = 256, 5000
_FILTER_ROWS, _LARGEST_STATE, _MOST_ENTRIES = 96, 8000, 2**25


def standardised(values: np.ndarray, whole: np.ndarray, explained: Any) -> np.ndarray:
    """`values` over the root of `whole - explained`; NaN where nothing is left."""
    left = whole - explained
    return np.asarray(values / np.sqrt(np.where(left > _NULL * whole, left, np.nan)))


def decorrelate(model: MarginalCovariance, vectors: np.ndarray) -> np.ndarray:
    """L^-1 `vectors`, where L L' = V with rows in the data's order, or by series and time.

    V is R + Z1 Z1' + Z2 Z2', for the chain of nested factors and the rest. Its Cholesky factor is
    that of the first two terms, times that of I + H H', where H is Z2 divided by the first.
    """
    model.require_root("This kind")
    white, design = model.whitener @ vectors, (model.whitener @ model.Z @ model.root).tocsr()
    first = np.zeros(design.shape[1], bool)
    chain = chain_of(model.structure.factors, model.structure.series_codes)
    for index, _ in chain:
        first[model.effects[index].columns] = True
    rest = np.count_nonzero(~first)
    if 0 < rest < first.sum() and rest * len(white) <= _MOST_ENTRIES:
        both = np.hstack([design[:, ~first].toarray(), white])
        both = _innovations(design[:, first], both, model.order)
        design, white = sparse.csr_array(both[:, :rest]), both[:, rest:]
    return _innovations(design, white, model.order)


def _innovations(design: Any, white: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Each row's standardised innovation given those before it in `order`, for V = I + Z Z'.

    A Kalman filter finds them. Its state is the effects that earlier rows have touched and later
    ones will.
    """
    if not design.nnz:
        return np.asarray(white)
    # Independent sets of rows may be taken one after another, which keeps the state small.
    rows, columns = design.nonzero()
    size = sum(design.shape)
    links = sparse.csr_array((np.ones(len(rows), bool), (rows, len(white) + columns)), (size, size))
    sets = csgraph.connected_components(links, directed=False)[1]
    order = order[np.argsort(sets[order], kind="stable")]
    design, result = design[order], np.empty_like(white)
    last = np.zeros(design.shape[1], int)
    np.maximum.at(last, design.indices, np.repeat(np.arange(len(order)), np.diff(design.indptr)))

    state, mean, covariance = np.zeros(0, int), np.zeros((0, white.shape[1])), np.zeros((0, 0))
    for at in range(0, len(order), _FILTER_ROWS):
        rows, part = order[at : at + _FILTER_ROWS], design[at : at + _FILTER_ROWS]
        columns = np.union1d(state, part.indices)
        if len(columns) > _LARGEST_STATE:
            raise InputError(
                f"Cholesky residuals would tie over {_LARGEST_STATE:,} effects together at once. "
                "Sort the rows by the factor with most levels, or use another kind."
            )
        old, z = np.searchsorted(columns, state), np.zeros((len(rows), len(columns)))
        entries = part.tocoo()
        z[entries.row, np.searchsorted(columns, entries.col)] = entries.data
        prior, means = np.eye(len(columns)), np.zeros((len(columns), white.shape[1]))
        prior[np.ix_(old, old)], means[old] = covariance, mean
        cross = z @ prior
        # NumPy alone: taking turns with SciPy, whose BLAS has threads of its own, is far slower.
        whitener = np.linalg.inv(np.linalg.cholesky(cross @ z.T + np.eye(len(rows))).T).T
        result[rows] = whitener @ (white[rows] - z @ means)
        keep = last[columns] >= at + _FILTER_ROWS
        gain = whitener @ cross[:, keep]
        state, mean = columns[keep], means[keep] + gain.T @ result[rows]
        covariance = prior[np.ix_(keep, keep)] - gain.T @ gain
    return result


def _without_own_share(
    equations: MixedModelEquations, squares: np.ndarray, size: Any
) -> np.ndarray:
    """The fitted scale of V over that from the other rows, squared."""
    model = equations.model
    df = len(model.X) - np.sum(model.penalty == 0) - size
    rest = model.marginal @ equations.solve(model.marginal) - squares
    with np.errstate(divide="ignore"):
        return np.asarray(np.where(df > 0, df, np.nan) / np.maximum(rest, 0.0))


def by_row(equations: MixedModelEquations, kind: str) -> np.ndarray:
    """Each row's residual, of a `kind` in `ROW_KINDS`."""
    model = equations.model
    marginal, effects = model.marginal, equations.effects_for(model.marginal)
    random, projected = model.mean @ effects, model.precision_times(marginal - model.Z @ effects)
    conditional = marginal - random
    match kind:
        case "response":
            return np.asarray(conditional)
        case "scaled":
            return np.asarray(conditional / np.sqrt(model.error_variances))
        case "studentized" | "external":
            explained = equations.variances(equations.mean)
            t = standardised(conditional, model.error_variances, explained)
            return t * np.sqrt(_without_own_share(equations, t**2, 1)) if kind == "external" else t
        case "whitened":
            return model.whiten(conditional)
        case "deletion":
            whole = row_sums(model.whitener.T, model.whitener.T)
            left = whole - equations.variances(model.precision_times(equations.design).tocsr())
            return projected / np.where(left > _NULL * whole, left, np.nan)
        case "orthogonal":
            return np.asarray(projected * np.exp(2 * np.log(model.sigma).mean()))
        case "marginal":
            return np.asarray(marginal)
        case "marginal_scaled" | "marginal_studentized":
            estimated = np.sum((model.X @ equations.coefficient_covariance) * model.X, axis=1)
            whole = model.sigma**2 + model.effect_variances(model.Z)
            return standardised(marginal, whole, 0.0 if kind == "marginal_scaled" else estimated)
        case "cholesky":
            return decorrelate(model, marginal[:, None])[:, 0]
        case "effects":
            return np.asarray(random)
        case "effects_studentized":
            errors = equations.variances(equations.rows(model.mean))
            return standardised(random, model.effect_variances(model.mean), errors)
    return np.asarray(marginal * projected)


def leverage(equations: MixedModelEquations, kind: str) -> np.ndarray:
    """Leverages of a `kind` in `LEVERAGES`: the diagonal of the map from y to a fitted part."""
    model = equations.model
    if kind == "demidenko_stukel":
        return leverage(equations, "joint") - leverage(equations, "fixed")
    if kind in ("fixed", "fixed_symmetric"):
        left = model.X if kind == "fixed" else decorrelate(model, model.X)
        right = equations.solve(model.X) if kind == "fixed" else left
        return np.asarray(np.sum((left @ equations.coefficient_covariance) * right, axis=1))
    if kind == "effects_as_fixed":
        equations = MixedModelEquations(model, as_fixed=True)
    weighted = model.precision_times(equations.design).tocsr()
    return equations.variances(equations.mean, weighted, estimated=kind != "random")


def _packs(codes: np.ndarray) -> Iterator[tuple[np.ndarray, list[tuple[int, slice]]]]:
    """The rows of a few whole groups at a time, and each of those groups with its part of them."""
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    if sizes.max() > _LARGEST_GROUP:
        raise InputError(
            f"A group has {sizes.max():,} rows; the limit for this kind is {_LARGEST_GROUP:,}."
        )
    ends = np.cumsum(sizes)
    starts = ends - sizes
    breaks = np.flatnonzero(np.diff(starts // _ROWS_AT_ONCE)) + 1
    for groups in np.split(np.arange(len(sizes)), breaks):
        first = starts[groups[0]]
        parts = [(group, slice(starts[group] - first, ends[group] - first)) for group in groups]
        yield order[first : ends[groups[-1]]], parts


def by_group(equations: MixedModelEquations, kind: str, codes: np.ndarray) -> np.ndarray:
    """Each group's residual statistic, of a `kind` in `GROUP_KINDS`."""
    model, sizes = equations.model, np.bincount(codes)
    if kind == "lack_of_fit":
        return np.bincount(codes, by_row(equations, kind))
    conditional = kind.startswith("t2")
    values = by_row(equations, "response" if conditional else "marginal") / model.sigma
    squares, ranks = np.empty((2, len(sizes)))
    for rows, parts in _packs(codes):
        matrix = model.residual_block(rows)
        if conditional:
            shifts = model.shifts[rows]
            matrix += (shifts @ shifts.T).toarray() - equations.covariance(equations.mean[rows])
        else:
            model.require_root("This kind")
            scaled = model.Z[rows] @ model.root
            matrix += (scaled @ scaled.T).toarray()
        matrix /= model.sigma[rows, None] * model.sigma[rows]
        for group, part in parts:
            spread, axes = np.linalg.eigh(matrix[part, part])
            keep = spread > _NULL
            squares[group] = np.sum((values[rows[part]] @ axes[:, keep]) ** 2 / spread[keep])
            ranks[group] = keep.sum()
    squares[ranks == 0] = np.nan
    if kind == "covariance_check":
        return np.asarray(np.sqrt(sizes - 2 * squares + squares**2))
    if kind == "t2_external":
        squares *= _without_own_share(equations, squares, ranks)
    return squares


def for_plots(equations: MixedModelEquations, mean: np.ndarray, scaled: bool) -> tuple[Any, ...]:
    """The means and residuals that plots show, and a function that draws both under the model.

    The predicted effects are added to the fixed part's `mean`. The residuals are conditional, and
    whitened by R. With random effects each is then divided by its own standard deviation, since the
    predicted effects take up much of a small group's errors. A row that is fitted exactly has NaN.
    A draw estimates the coefficients anew, and if `scaled` the scale of V, and keeps the rest.
    """
    model, ones = equations.model, np.ones(len(mean))
    explained = equations.variances(model.whitener @ equations.design) if model.effects else 0.0
    factor, colour = standardised(ones, ones, explained)[:, None], splu(model.whitener.tocsc())

    def split(marginal: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each column of marginal residuals m: the effects' part, the rest, and m'V^-1 m."""
        effects = equations.effects_for(marginal)
        white = model.whitener @ (marginal - model.Z @ effects)
        squares = np.sum(white * (model.whitener @ marginal), axis=0)
        return model.mean @ effects, white * factor, squares

    def draws(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        y = colour.solve(rng.standard_normal((len(mean), count)))
        y += sum(model.Z[:, own.columns] @ own.drawn(rng, count) for own in model.effects)
        y -= model.X @ (equations.coefficient_covariance @ (model.X.T @ equations.solve(y)))
        random, values, squares = split(y)
        ratio = np.sqrt(observed / squares) if scaled else 1.0
        return mean[:, None] + random * ratio, values * ratio

    random, values, observed = split(model.marginal[:, None])
    return mean + random[:, 0], values[:, 0], draws
