"""Whether one model's random effects and correlation are a special case of another's."""

from typing import Any, NamedTuple

import numpy as np

from hetjax.engine.blocked.plan import Factor, parents
from hetjax.errors import InputError
from hetjax.inference.problem import Problem
from hetjax.models.autoregressive import Decay
from hetjax.models.grouped import Grouped
from hetjax.models.layout import Structure

_TOLERANCE = 1e-7


def structure_of(problem: Problem) -> Structure:
    """A formula model's dependence, of which it may have none."""
    model = problem.objective
    return (
        model.layout.structure if isinstance(model, Grouped) else Structure(len(problem.data["y"]))
    )


class Match(NamedTuple):
    """A factor of the smaller model within one of the larger.

    Attributes:
        transform: The smaller's design is the larger's times this, both in the solver's bases.
    """

    name: str
    transform: np.ndarray


def _same_groups(a: Factor, b: Factor) -> bool:
    if (a.known is None) != (b.known is None) or a.levels != b.levels:
        return False
    if a.known is None and a.codes is not None and b.codes is not None:
        single = len(a.codes) == len(b.codes) == 1
        if single and parents(a.codes[0], a.levels, b.codes[0]) is not None:
            return True
    return np.array_equal(a.codes, b.codes) and np.array_equal(a.known, b.known)  # type: ignore[arg-type]


def _design(problem: Problem, factor: Factor, names: list[str]) -> np.ndarray:
    """That in the solver's basis, with rows of its own for each of `names`, the parameters."""
    model: Any = problem.objective
    values = problem.data[f"Z_{factor.name}"].reshape(-1, factor.width)
    design = values @ problem.space.leaf("varcomp", factor.name)[0].basis
    targets = model.targets[model.factors.index(factor.name)] if hasattr(model, "targets") else [0]
    modelled = np.array(model.regression.density.names)[list(targets)]
    return np.vstack([design * (modelled == name) for name in names])


def generic(problem: Problem, name: str) -> np.ndarray:
    """A value of a factor's covariance that is special only as far as the model makes it so."""
    constraint, part = problem.space.leaf("varcomp", name)
    held, (rows, columns) = problem.space.held[part], constraint.positions
    lower = np.zeros((constraint.order,) * 2)
    lower[rows, columns] = 0.3 * np.cos(np.arange(len(rows))) + (rows == columns)
    free = constraint.typical * (constraint.basis @ lower @ lower.T @ constraint.basis.T)
    values = np.where(held, constraint.pinned, free[rows, columns])
    return np.asarray(constraint.matrix(constraint.feasible(values, held)))


def _refuse(what: str) -> InputError:
    return InputError(
        f"The models are not nested: they differ in {what}. "
        "Compare them by their aic or bic instead."
    )


def matches(smaller: Problem, larger: Problem) -> dict[str, Match]:
    """For each factor of `larger` that `smaller` has too, how the two correspond."""
    found: dict[str, Match] = {}
    models: Any = smaller.objective, larger.objective
    names = sorted({name for model in models for name in model.regression.density.names})
    for inner in structure_of(smaller).factors:
        design = _design(smaller, inner, names)
        for outer in sorted(structure_of(larger).factors, key=lambda f: f.name != inner.name):
            if outer.name not in found and _same_groups(inner, outer):
                basis = _design(larger, outer, names)
                if len(basis) != len(design):
                    continue
                transform = np.linalg.lstsq(basis, design)[0]
                if np.abs(basis @ transform - design).max() <= _TOLERANCE * np.abs(design).max():
                    found[outer.name] = Match(inner.name, transform)
                    break
        else:
            if generic(smaller, inner.name).any():
                raise _refuse(f"the random effects of {inner.name!r}")
    return found


def null_space(matrix: np.ndarray) -> np.ndarray:
    """As columns, the directions in which a semidefinite matrix is zero."""
    spread, axes = np.linalg.eigh(matrix)
    return np.asarray(axes[:, spread <= 1e-10 * spread[-1]])


def added_effects(smaller: Problem, larger: Problem) -> dict[str, np.ndarray]:
    """By factor of `larger`, the directions in which it has a variance and `smaller` has none.

    Raises:
        InputError: If the smaller model's effects are not a special case.
    """
    found, added = matches(smaller, larger), {}
    for factor in structure_of(larger).factors:
        constraint, part = larger.space.leaf("varcomp", factor.name)
        whole, own = generic(larger, factor.name), np.zeros((factor.width,) * 2)
        if factor.name in found:
            name, transform = found[factor.name]
            own = transform @ generic(smaller, name) @ transform.T
        # Entries that the larger model holds, or lacks, must have those values in the smaller.
        natural, wanted = (constraint.basis @ m @ constraint.basis.T for m in (own, whole))
        size = np.sqrt(np.diagonal(natural) + np.diagonal(wanted) + 1e-9 * constraint.usual)
        tied = (constraint.entries() < 0) | larger.space.held[part][constraint.entries()]
        if (np.abs(natural - wanted) > _TOLERANCE * size[:, None] * size)[tied].any():
            raise _refuse(f"the covariance of {factor.name!r}")
        added[factor.name] = _new_directions(constraint, own, whole)
    return added


def _new_directions(constraint: Any, own: np.ndarray, whole: np.ndarray) -> np.ndarray:
    directions = []
    for block in constraint.blocks:
        inside = block.columns, block.columns
        spread, axes = np.linalg.eigh(whole[inside])
        possible = axes[:, spread > 1e-10 * spread[-1]]
        spread, axes = np.linalg.eigh(possible.T @ own[inside] @ possible)
        new = possible @ axes[:, spread <= 1e-10 * np.abs(own).max()]
        directions.append(np.eye(len(own))[:, block.columns] @ new)
    return np.hstack(directions)


def _held_rho(problem: Problem) -> float | None:
    """The value that a model fixes rho at, which is zero without AR(1); None if it is free."""
    if structure_of(problem).series is None:
        return 0.0
    constraint, part = problem.space.leaf("rho")
    return constraint.natural(problem.space.start[part.start]) if problem.space.held[part] else None


def rho_on_boundary(smaller: Problem, larger: Problem) -> bool:
    """Whether `smaller` has independent residuals where `larger` has a rho that must be positive.

    Raises:
        InputError: If the smaller model's correlation is not a special case.
    """
    inner, outer = _held_rho(smaller), _held_rho(larger)
    series: Any = structure_of(smaller).series, structure_of(larger).series
    same = None not in series and all(map(np.array_equal, *series))
    if outer not in (None, inner) or not (inner == 0 or same):
        raise _refuse("the correlation of their residuals")
    return inner == 0 and outer is None and isinstance(larger.space.leaf("rho")[0], Decay)
