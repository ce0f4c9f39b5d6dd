"""Nesting of covariance models: whether one model's G and R are a special case of another's."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from hetjax.engine.covariance.correlation import Series
from hetjax.engine.covariance.unstructured import Semidefinite
from hetjax.engine.runtime.compiled import call
from hetjax.errors import InputError, listing
from hetjax.inference.effects.covariance import FactorEffects
from hetjax.inference.effects.inverses import SparseInverse
from hetjax.inference.problem import Problem
from hetjax.interfaces.latent_effects import LatentEffects
from hetjax.interfaces.layout import Structure
from hetjax.interfaces.random_effects import RandomEffects

_TOLERANCE = 1e-7


def structure_of(problem: Problem) -> Structure:
    """A formula model's grouping factors and series; empty if its rows are independent."""
    model = problem.objective
    return (
        model.layout.structure
        if isinstance(model, RandomEffects)
        else Structure(len(problem.data["y"]))
    )


def _covariance(problem: Problem, name: str) -> tuple[Any, slice]:
    model: Any = problem.objective
    return model.varcomps[model.factors.index(name)]


def _structured(model: Any, x: Any, *, name: str) -> Any:
    return model.varcomps[model.factors.index(name)][0].inner(x)


def generic(problem: Problem, name: str) -> np.ndarray:
    """A generic value of a factor's G: one with no special structure but what the model imposes."""
    constraint, part = _covariance(problem, name)
    if not isinstance(constraint, Semidefinite):
        given, size = problem.space.start[part], part.stop - part.start
        x = np.where(problem.space.held[part], given, 0.3 * np.cos(np.arange(size)))
        return np.asarray(call(_structured, problem.objective, x, name=name))
    held, (rows, columns) = problem.space.held[part], constraint.positions
    lower = np.zeros((constraint.order,) * 2)
    lower[rows, columns] = 0.3 * np.cos(np.arange(len(rows))) + (rows == columns)
    free = constraint.typical * (constraint.basis @ lower @ lower.T @ constraint.basis.T)
    values = np.where(held, constraint.pinned, free[rows, columns])
    return np.asarray(constraint.matrix(constraint.feasible(values, held)))


def not_nested(reason: str) -> InputError:
    advice = "Compare them by their aic or bic instead."
    return InputError(f"The models are not nested: {reason}. {advice}")


def _images(problem: Problem, probes: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """By factor, a column for each entry of G: the derivative of the predictors' covariance, times
    some `probes`. These are keyed by the parameter that each predictor is for."""
    model: Any = problem.objective
    images = {}
    for j, factor in enumerate(structure_of(problem).factors):
        constraint = _covariance(problem, factor.name)[0]
        effects = FactorEffects(factor, constraint.basis, np.eye(factor.width), None, slice(None))
        design = effects.design(problem.data[f"Z_{factor.name}"], factor.codes)
        targets = model.predictors_of(j)
        modelled = np.tile(np.array(model.regression.density.names)[list(targets)], factor.levels)
        into = {name: (modelled == name)[:, None] for name in probes}
        sums = sum(into[name] * (design.T @ probe) for name, probe in probes.items())
        sums = np.reshape(sums, (factor.levels, factor.width, -1))
        sums = sums if factor.known is None else np.tensordot(factor.known, sums, 1)
        if factor.precision is not None:
            sums = SparseInverse(factor.precision[0]).times(sums)
        columns = []
        for a, b in zip(*constraint.positions, strict=True):
            moved = np.zeros_like(sums)
            moved[:, a], moved[:, b] = sums[:, b], sums[:, a]
            moved = moved.reshape(design.shape[1], -1)
            columns.append(np.ravel([design @ (into[name] * moved) for name in probes]))
        images[factor.name] = np.transpose(columns)
    return images


def _combination(columns: np.ndarray, target: np.ndarray, size: Any) -> np.ndarray | None:
    """The weights that make `target` of the `columns`, if there are any, beside its `size`."""
    norms = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    weights = np.linalg.lstsq(columns / norms, target)[0]
    if np.linalg.norm(columns / norms @ weights - target) > _TOLERANCE * size:
        return None
    return np.asarray(np.where(np.abs(weights) > 1e-11 * size, weights, 0.0) / norms)


def _require_same_structure(
    smaller: Problem, larger: Problem, name: str, image: np.ndarray, target: np.ndarray | None
) -> None:
    """Refuse unless both models give G one structure, with no fewer parameters held in `smaller`.
    Such a G is known to contain nothing else."""
    outer = _covariance(larger, name)[0]
    nested: Any = None if target is None else _covariance(smaller, name)[0]
    if target is None or getattr(nested, "structure", None) != outer.structure:
        raise InputError(
            f"Whether the smaller model lies within the covariance structure of {name!r} cannot be "
            "checked. Write it with that structure and `fixed`, or compare their aic or bic."
        )
    inner, held = nested.space, outer.space.held
    same = inner.size == len(held) and inner.held[held].all()
    same = same and np.allclose(inner.start[held], outer.space.start[held])
    if not same or _combination(image, target, np.linalg.norm(target)) is None:
        raise not_nested(f"they differ in the covariance of {name!r}")


def embedded(
    smaller: Problem, larger: Problem, covariances: Callable[[str], np.ndarray]
) -> dict[str, np.ndarray]:
    """For each factor of `larger`, the G at which its effects add what those of `smaller` do, with
    these `covariances`. All are in the solver's bases.

    Two covariance matrices are equal if they do the same to a few random vectors. That holds
    however the effects are written: (1 | g) + (1 | g:f) lies within (0 + f | g).

    Raises:
        InputError: If there is no such G.
    """
    models: Any = smaller.objective, larger.objective
    names = sorted({name for model in models for name in model.regression.density.names})
    if not any(isinstance(model, LatentEffects) for model in models):
        names = [models[0].regression.density.names[0]]
    factors = structure_of(smaller).factors + structure_of(larger).factors
    if not factors:
        return {}
    shape = len(names), len(larger.data["y"]), 2 + max(f.width // f.levels for f in factors)
    probes = dict(zip(names, np.random.default_rng(0).standard_normal(shape), strict=True))
    targets = {
        name: image @ covariances(name)[_covariance(smaller, name)[0].positions]
        for name, image in _images(smaller, probes).items()
    }
    images, none = _images(larger, probes), np.zeros((np.prod(shape), 0))
    for name in [n for n in images if not isinstance(_covariance(larger, n)[0], Semidefinite)]:
        _require_same_structure(smaller, larger, name, images.pop(name), targets.pop(name, None))
    leaves = {name: larger.space.leaf("varcomp", name) for name in images}
    held = np.hstack([np.zeros(0, bool), *(larger.space.held[part] for _, part in leaves.values())])
    values = np.hstack([[], *(generic(larger, n)[g.positions] for n, (g, _) in leaves.items())])
    columns = np.hstack([none, *images.values()])
    parts = np.array([*targets.values(), -columns[:, held] @ values[held]])
    free = _combination(columns[:, ~held], parts.sum(axis=0), np.linalg.norm(parts))
    if free is None:
        for name, target in targets.items():
            if _combination(columns, target, np.linalg.norm(target)) is None:
                what = "covariance" if name in images else "random effects"
                raise not_nested(f"they differ in the {what} of {name!r}")
        names = [name for name, (_, part) in leaves.items() if larger.space.held[part].any()]
        raise not_nested(f"they differ in the covariance of {listing(names)}")
    values[~held], matrices = free, {}
    for name, (constraint, part) in leaves.items():
        g, values = np.split(values, [part.stop - part.start])
        matrices[name] = np.where(constraint.entries() < 0, 0.0, g[constraint.entries()])
        if (spread := np.linalg.eigvalsh(matrices[name]))[0] < -_TOLERANCE * abs(spread[-1]):
            raise not_nested(f"they differ in the covariance of {name!r}")
    return matrices


def span(matrix: np.ndarray) -> np.ndarray:
    """As columns, the directions in which a semidefinite matrix is not zero."""
    spread, axes = np.linalg.eigh(matrix)
    return np.asarray(axes[:, spread > 1e-10 * spread[-1]])


def null_space(matrix: np.ndarray) -> np.ndarray:
    """As columns, the directions in which a semidefinite matrix is zero."""
    spread, axes = np.linalg.eigh(matrix)
    return np.asarray(axes[:, spread <= 1e-10 * spread[-1]])


def added_effects(smaller: Problem, larger: Problem) -> dict[str, np.ndarray]:
    """By factor of `larger`, the directions in which it has a variance and `smaller` has none.

    Raises:
        InputError: If the smaller model's effects are not a special case.
    """
    embeddings = embedded(smaller, larger, partial(generic, smaller))
    return {
        name: _new_directions(larger.space.leaf("varcomp", name)[0], matrix, generic(larger, name))
        for name, matrix in embeddings.items()
    }


def _new_directions(constraint: Any, nested: np.ndarray, whole: np.ndarray) -> np.ndarray:
    directions = []
    for block in constraint.blocks:
        inside = block.columns, block.columns
        possible = span(whole[inside])
        spread, axes = np.linalg.eigh(possible.T @ nested[inside] @ possible)
        new = possible @ axes[:, spread <= 1e-10 * np.abs(nested).max()]
        directions.append(np.eye(len(nested))[:, block.columns] @ new)
    return np.hstack(directions)


def _held(problem: Problem) -> dict[str, np.ndarray]:
    """The parameters of a model's residual correlation: NaN if they are free, and else as held."""
    structure, values = structure_of(problem), {}
    if structure.correlation is not None and structure.series is not None:
        for name in structure.correlation.all_parameters(structure.series):
            constraint, part = problem.space.leaf(name)
            held = constraint.forward(np.nan_to_num(problem.space.start[part]))
            values[name] = np.where(problem.space.held[part], held, np.nan)
    return values


def _allows(held: Mapping[str, np.ndarray], values: Mapping[str, Any]) -> bool:
    return all(np.all(np.isnan(held[name]) | (held[name] == values[name])) for name in values)


def _same_series(first: Series, second: Series, any_unit: bool) -> bool:
    """Whether each row follows the same row in both, after the same gap."""
    links = []
    for order, gap, *_ in (first, second):
        before = np.where(gap > 0, np.roll(order, 1), -1)
        links.append(np.array([before, gap / (gap.max() or 1) ** any_unit])[:, np.argsort(order)])
    (before, gap), (other_before, other_gap) = links
    return np.array_equal(before, other_before) and np.allclose(gap, other_gap, 1e-6, 0)


def correlations_on_boundary(smaller: Problem, larger: Problem) -> int:
    """How many parameters of the correlation in `larger` must be at an end of their range, to give
    the independent residuals of `smaller`.

    Raises:
        InputError: If the smaller model's correlation is not a special case.
    """
    first: Any = structure_of(smaller)
    second: Any = structure_of(larger)
    inner, outer = _held(smaller), _held(larger)
    null = first.correlation and first.correlation.independent
    if not inner or (null and all(np.all(inner[name] == null[name]) for name in null)):
        null = second.correlation.independent if outer else {}
        if null is None or not _allows(outer, null):
            raise not_nested("they differ in the correlation of their residuals")
        free = [name for name in null if np.isnan(outer[name]).any()]
        with np.errstate(all="ignore"):
            ends = [larger.space.leaf(name)[0].inverse(np.asarray(null[name])) for name in free]
        return sum(int(np.isinf(end).sum()) for end in ends)
    any_unit = all(np.isnan(value).all() for value in outer.values())
    same = (
        bool(outer) and first.correlation.without_columns() == second.correlation.without_columns()
    )
    same = same and first.correlation.group == second.correlation.group
    if same and (len(first.correlation.axes) != 1 or first.series.levels[0] is not None):
        same = first.correlation.axes == second.correlation.axes
    if not (same and _same_series(first.series, second.series, any_unit) and _allows(outer, inner)):
        raise not_nested("they differ in the correlation of their residuals")
    return 0
