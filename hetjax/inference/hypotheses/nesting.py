"""Nesting: whether one model is a special case of another, for likelihood-ratio and score tests."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from hetjax.engine.covariance.unstructured import Semidefinite
from hetjax.engine.parameters.constraints import Reciprocal, Whitened
from hetjax.engine.parameters.penalties import fitted_with_smooths, has_smooths
from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.compiled import is_traced
from hetjax.errors import InputError
from hetjax.families.density import Density
from hetjax.inference.fitted_rows import row_values
from hetjax.inference.hypotheses import covariance_nesting, structure_nesting
from hetjax.inference.hypotheses.covariance_nesting import added_effects, not_nested, structure_of
from hetjax.inference.problem import Fitted, Problem
from hetjax.interfaces.latent_effects import LatentEffects
from hetjax.interfaces.random_effects import RandomEffects
from hetjax.interfaces.rows import RowModel

_TOLERANCE = 1e-7


def _is_formula(problem: Problem) -> bool:
    return isinstance(problem.objective, RowModel | RandomEffects)


def _regression(problem: Problem) -> RowModel:
    model: Any = problem.objective
    return model.regression


def _observations(data: Any) -> Any:
    """The data, less the designs of any formula models in them."""
    if isinstance(data, dict) and {"X", "y"} <= data.keys():
        return {key: data[key] for key in data.keys() & {"y", "trials", "variances"}}
    return {k: _observations(v) for k, v in data.items()} if isinstance(data, dict) else data


def same_data(first: Problem, second: Problem) -> bool:
    """Whether two problems model the same observations."""
    a, b = _observations(first.data), _observations(second.data)
    if isinstance(a, dict) and isinstance(b, dict):
        if not (shared := a.keys() & b.keys()):
            return False
        a, b = [a[key] for key in shared], [b[key] for key in shared]
    left, right = jax.tree.leaves(a), jax.tree.leaves(b)
    return len(left) == len(right) and all(
        np.array_equal(x, y, equal_nan=True) for x, y in zip(left, right, strict=True)
    )


def same_replicates(first: Fitted, second: Fitted) -> bool:
    """`same_data` for traced fits, as far as can be seen, and for batches."""
    problems = [replace(each.problem, data=each.sample_of_data()) for each in (first, second)]
    if np.shape(first.optimum.status) != np.shape(second.optimum.status):
        return False
    masks = [p.data.get("held_out") if _is_formula(p) else None for p in problems]
    if is_traced([problem.data for problem in problems]):
        return (masks[0] is None) == (masks[1] is None)
    return same_data(*problems) and np.array_equal(masks[0], masks[1])  # type: ignore[arg-type]


def _directions(problem: Problem, j: int) -> tuple[np.ndarray, np.ndarray]:
    """The values that predictor `j` can take: a point, and orthogonal directions from it."""
    predictor, rows = _regression(problem).predictors[j], len(problem.data["y"])
    constraint, part = problem.space.leaf(predictor.key)[0], predictor.part(problem.space)
    held = problem.space.held[part]
    basis = np.ones((rows, 1))
    if isinstance(constraint, Whitened):
        basis = problem.data[predictor.design] @ constraint.basis
    point = basis[:, held] @ problem.space.start[part][held]
    return point + (problem.data.get("offset", 0.0) if j == 0 else 0.0), basis[:, ~held]


def _outside(basis: np.ndarray, vectors: np.ndarray, size: Any) -> bool:
    """Whether any column of `vectors` leaves the span of `basis`, relative to its `size`."""
    residual = vectors - basis @ np.linalg.lstsq(basis, vectors)[0]
    return bool((np.abs(residual).max(axis=0, initial=0) > _TOLERANCE * size).any())


def _contains(larger: tuple[np.ndarray, ...], smaller: tuple[np.ndarray, ...]) -> bool:
    size = np.abs(larger[0]).max() + np.abs(smaller[0]).max()
    apart = _outside(larger[1], (smaller[0] - larger[0])[:, None], size)
    return not apart and not _outside(larger[1], smaller[1], np.abs(smaller[1]).max(axis=0))


def _is_cellwise(basis: np.ndarray) -> bool:
    """Whether a design gives each of some groups a value of its own, whatever the link."""
    probe = basis @ np.cos(np.arange(1.0, basis.shape[1] + 1))
    curved = np.stack([np.ones_like(probe), np.tanh(probe)], axis=1)
    return not _outside(basis, curved, 1.0)


def _weight_ratio(smaller: Problem, larger: Problem) -> Any:
    return smaller.data.get("weights", 1.0) / larger.data.get("weights", 1.0)


def _parameter_nested(smaller: Problem, larger: Problem, name: str) -> bool:
    models = _regression(smaller), _regression(larger)
    places = [model.density.names.index(name) for model in models]
    a, b = (model.predictors[j] for model, j in zip(models, places, strict=True))
    inner, outer = _directions(smaller, places[0]), _directions(larger, places[1])
    weights = _weight_ratio(smaller, larger)
    if name == "sigma" and a.link.unit_free and b.link.unit_free:
        log_sigma = inner[0] * a.link.inverse(1.0) - np.log(weights) / 2
        return _contains(outer, (log_sigma * b.link.forward(1.0), inner[1]))
    if name == "sigma" and np.ptp(weights) > _TOLERANCE * np.max(weights):
        return False
    if (a.design is None) == (b.design is None) and a.link is b.link:
        return _contains(outer, inner)
    # Across other links, only a parameter that is constant within groups keeps its form.
    fixed = not inner[1].size and np.ptp(inner[0]) == 0
    groups = np.ones((len(inner[0]), 1)) if fixed else inner[1]
    cellwise = fixed or (_is_cellwise(groups) and not _outside(groups, inner[0][:, None], 1.0))
    return cellwise and _contains(outer, (0 * inner[0], groups))


def added_variances(smaller: Problem, larger: Problem) -> int:
    """How many random effects `larger` has that `smaller` has not."""
    if not (_is_formula(smaller) and _is_formula(larger)):
        return 0
    return sum(directions.shape[1] for directions in added_effects(smaller, larger).values())


def _covariance_edges(smaller: Problem, larger: Problem, by_name: bool) -> int:
    try:
        added = added_variances(smaller, larger)
        return added + covariance_nesting.correlations_on_boundary(smaller, larger)
    except InputError:
        if by_name or not any(map(structure_nesting.is_structured, (smaller, larger))):
            raise
    return structure_nesting.edges(smaller, larger)


def boundary_parameters(smaller: Problem, larger: Problem, by_name: bool = False) -> int:
    """How many parameters of `larger` must lie on their boundary to give `smaller`. If
    `by_name`, any covariance structure of the smaller must be that of the larger.

    Raises:
        InputError: If `smaller` can be seen not to be a special case of `larger`. That takes two
            formula models whose families are the same or built in; others are taken on trust.
    """
    if not (_is_formula(smaller) and _is_formula(larger)):
        alike = type(smaller.objective) is type(larger.objective)
        return _freed_zeros(smaller, larger) + (_freed_tails(smaller, larger, "nu") if alike else 0)
    inner, outer = _regression(smaller), _regression(larger)
    if inner.density is not outer.density and not (
        inner.density.built_in and outer.density.built_in
    ):
        return 0
    if inner.density.kindred != outer.density.kindred:
        raise not_nested("their families or links differ")
    count = _covariance_edges(smaller, larger, by_name)
    count += _freed_tails(smaller, larger, "effects_nu")
    for name in dict.fromkeys(inner.density.names + outer.density.names):
        if name not in inner.density.names and _has_neutral(outer.density, name):
            # Such a value, like symmetry, is no boundary. Its predictor there is zero.
            point, basis = _directions(larger, outer.density.names.index(name))
            nested = _contains((point, basis), (np.zeros(len(point)), basis[:, :0]))
        elif name not in outer.density.names and _has_neutral(inner.density, name):
            nested = False
        elif _at_limit(smaller, name):
            if _at_limit(larger, name):
                continue
            predictor = outer.predictors[outer.density.names.index(name)]
            count += 1
            nested = predictor.design is None and not predictor.constant
        else:
            nested = name in outer.density.names and _parameter_nested(smaller, larger, name)
        if not nested and name == "sigma" and np.ptp(_weight_ratio(smaller, larger)):
            raise not_nested("their weights differ")
        if not nested:
            raise not_nested(f"they differ in {name}")
    return count


def _has_neutral(density: Density, name: str) -> bool:
    return density.parameters[density.names.index(name)].neutral is not None


def _freed_zeros(smaller: Problem, larger: Problem) -> int:
    """How many variances of effects, and other positive parameters, are estimated in `larger` and
    are zero in `smaller`."""

    def variances(space: Space) -> int:
        matrices = [c for c in space.constraints if isinstance(c, Semidefinite)]
        return sum(int((c.pinned[c.scales] != 0).sum()) for c in matrices)

    zeros = np.array(smaller.names.paths)[smaller.space.at_zero]
    freed = np.isin(zeros, np.array(larger.names.paths)[~larger.space.held]).sum()
    return int(freed) + max(variances(larger.space) - variances(smaller.space), 0)


def _freed_tails(smaller: Problem, larger: Problem, key: str) -> int:
    """How many tails under `key` are infinite in `smaller`, and estimated in `larger`."""

    def held(problem: Problem) -> dict[str, float]:
        space = problem.space
        tails = np.flatnonzero(space.each(lambda constraint: isinstance(constraint, Reciprocal)))
        paths = {problem.names.paths[i]: i for i in tails}
        under_key = {path: i for path, i in paths.items() if path.partition(".")[0] == key}
        return {path: space.start[i] if space.held[i] else np.nan for path, i in under_key.items()}

    inner, outer = held(smaller), held(larger)
    if key == "effects_nu":
        present = {f"{key}.{factor.name}" for factor in structure_of(smaller).factors}
        outer = {path: value for path, value in outer.items() if path in present}
    for path in inner.keys() | outer.keys():
        if not np.isnan(outer.get(path, 0.0)) and inner.get(path, 0.0) != outer.get(path, 0.0):
            raise not_nested(f"they differ in {path}")
    return sum(bool(np.isnan(value)) and inner.get(path, 0.0) == 0 for path, value in outer.items())


def _at_limit(problem: Problem, name: str) -> bool:
    """Whether a model lacks a shape parameter or holds it at infinity, which comes to the same."""
    model = _regression(problem)
    if name not in model.density.names:
        return True
    constraint, part = problem.space.leaf(model.predictors[model.density.names.index(name)].key)
    space = problem.space
    return constraint.lower == 0 and bool(space.held[part] & (space.start[part] == 0))


def _beside_smooths(space: Space) -> np.ndarray:
    """The coefficients outside the location that REML integrates out, with their smooths."""
    later = np.arange(space.size) >= space.leaf("coef")[1].stop
    return np.asarray(fitted_with_smooths(space) & later & ~space.held)


def same_restriction(first: Problem, second: Problem) -> bool:
    """Whether two restricted likelihoods integrate out the same coefficients, in the same units."""
    if not (_is_formula(first) and _is_formula(second)):
        marked = [
            {problem.names.paths[at] for at in getattr(problem.objective, "marked", ())}
            for problem in (first, second)
        ]
        rows = [getattr(problem.objective, "rows", None) for problem in (first, second)]
        return (
            marked[0] == marked[1]
            and len({each and each.curve and each.curve.text for each in rows}) == 1
        )
    a, b = _directions(first, 0), _directions(second, 0)
    volumes = []
    for problem in (first, second):
        whitening: Any = problem.space.leaf("coef")[0]
        volumes.append(np.log(np.diagonal(whitening.cobasis)[~whitening.held]).sum())
    others = [
        {problem.names.paths[i] for i in np.flatnonzero(_beside_smooths(problem.space))}
        for problem in (first, second)
    ]
    same = others[0] == others[1] and abs(volumes[0] - volumes[1]) < 1e-6
    return _contains(a, b) and _contains(b, a) and same


def embed(fitted: Fitted, larger: Problem) -> np.ndarray:
    """The flat values at which a larger formula model equals a fitted one nested in it.

    Those of "varcomp" are left out of a linear mixed model.
    """
    model = _regression(larger)
    arguments = row_values(fitted.problem.objective, fitted.params, fitted.problem.data).arguments
    x = larger.space.start.copy()
    for j, (predictor, part) in enumerate(zip(model.predictors, model.parts, strict=True)):
        name, free = model.density.names[j], ~larger.space.held[part]
        if predictor.design is None:
            value = predictor.value(fitted.params)
            x[part] = larger.space.marginal(part.start).inverse(value)
            continue
        argument = arguments[name]
        if name == "sigma":
            argument = argument + np.log(larger.data.get("weights", 1.0)) / 2
        with jax.enable_x64(True):
            eta = np.asarray(predictor.link.forward(argument))
        if not np.isfinite(eta).all():
            raise InputError(f"{name!r} is on its boundary, so no model for it can be tested.")
        point, basis = _directions(larger, j)
        x[part][free] = np.linalg.lstsq(basis, eta - point)[0]
    with np.errstate(all="ignore"):
        parts = [
            constraint.pinned
            if isinstance(constraint, Semidefinite)
            else constraint.forward(x[part])
            for constraint, part, _ in larger.space.leaves()
        ]
    shared = {}
    if isinstance(larger.objective, LatentEffects):
        shared = {k: v for k, v in fitted.params.items() if k in ("varcomp", "effects_nu")}
    if (correlation := structure_of(larger).correlation) is not None:
        parameters = correlation.all_parameters(structure_of(larger).series)  # type: ignore[arg-type]
        null = {**(correlation.independent or {}), **fitted.params}
        shared |= {name: null.get(name, start) for name, (start, _) in parameters.items()}
    if has_smooths(larger.space):  # whose columns need not be independent
        paths = zip(fitted.problem.names.paths, np.nan_to_num(fitted.optimum.values), strict=True)
        own = {path: value for path, value in paths if path.startswith(("coef.", "smooth_var."))}
        if own.keys() <= set(larger.names.paths):
            shared |= {path: 0.0 for path in larger.names.paths if path.startswith("coef.")} | own
        shared["smooth_var"] = fitted.params["smooth_var"]
    given = larger.names.read("start", shared)
    return np.where(np.isnan(given), np.concatenate(parts), given)
