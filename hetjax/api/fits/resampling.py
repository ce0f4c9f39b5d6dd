"""Bootstraps of a fit as batches: parametric, of cases or clusters, and wild; and the jackknife."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from hetjax.api.formula import clusters
from hetjax.api.formula.definition import FormulaDefinition
from hetjax.api.model.definition import Definition, Result
from hetjax.api.model.options import Options
from hetjax.api.volatility.definition import VolatilityDefinition
from hetjax.design import copies
from hetjax.errors import InputError, check_choice, check_whole
from hetjax.families.normal import NORMAL
from hetjax.families.student_t import STUDENT_T
from hetjax.inference import bootstrap
from hetjax.inference.batch_fits import BatchFits, Responses
from hetjax.inference.intervals.derived import Quantity
from hetjax.inference.simulation import sampler
from hetjax.models.composed.composite import Composite
from hetjax.models.composed.custom import Custom
from hetjax.models.composed.without_terms import WithoutTerms

KINDS = ("parametric", "case", "cluster", "wild")

Counts = Callable[[int], np.ndarray]
"""From a replicate's number to how often it has each unit."""

_MOST_DELETIONS = 1000
"""With more units than this, the jackknife leaves them out in as many groups."""

_WEBB_BELOW = 12
"""With fewer units than this, signs alone would give a wild bootstrap too few distinct data
sets."""


def _units(model: Definition, cluster: Any) -> np.ndarray:
    """Each row's independent unit: its cluster, or else its outermost group, or else itself."""
    cluster = model.options.cluster if cluster is None else cluster
    if not isinstance(model, FormulaDefinition):
        if isinstance(model.objective, Composite):
            raise InputError('A joint model has no rows to resample. Use resample="parametric".')
        if not isinstance(model.objective, Custom) or model.units(model.data) is None:
            raise InputError("Resampling needs a likelihood with one term per independent unit.")
        codes = model.clusters(cluster, model.data)
        return np.arange(model.units(model.data) or 0) if codes is None else codes
    if cluster is not None:
        return model.cluster_codes(cluster, model.data)
    if (groups := clusters.outermost(model.design)) is None:
        raise InputError(
            "The rows do not fall into independent groups. Name some by `cluster`, or use "
            'resample="parametric".'
        )
    return groups


def _gathered(
    model: Definition, units: np.ndarray, counts: Counts, count: int
) -> tuple[Any, Responses]:
    """For independent rows: each replicate has its own rows of every array, and a mask for the
    rest."""
    data, sizes, formula = model.data, np.bincount(units), isinstance(model, FormulaDefinition)
    totals = {int(counts(i) @ sizes) for i in range(count if np.ptp(sizes) else 1)}
    if len(totals) > 1 and not formula:
        raise InputError("A custom likelihood's clusters must be of one size to be resampled.")
    size = max(totals)

    def is_by_row(tree: Any) -> bool:
        return all(np.shape(leaf)[:1] == units.shape for leaf in jax.tree.leaves(tree))

    arrays = {k: a for k, a in data.items() if is_by_row(a)} if isinstance(data, dict) else data
    if not jax.tree.leaves(arrays) or not is_by_row(arrays):
        raise InputError(f"To be resampled, the data need a first axis of {len(units):,} units.")

    def responses(index: np.ndarray) -> Any:
        rows = [np.repeat(np.arange(len(units)), counts(i)[units]) for i in index]
        places = np.array([np.resize(each, size) for each in rows])
        taken = jax.tree.map(lambda array: array[places], arrays)
        if len(totals) > 1:
            taken["held_out"] = np.arange(size) >= np.array(list(map(len, rows)))[:, None]
        return taken

    if isinstance(model, FormulaDefinition) and size != len(units):
        rows = np.resize(np.arange(len(units)), size)
        model = model.redesigned(copies.copied(model.design, rows, units, 0 * rows))
    return model, responses


def _switched(model: Any, units: np.ndarray, counts: Counts, count: int) -> tuple[Any, Responses]:
    """For groups and series: a design with as many copies of each unit as any replicate needs,
    which are independent. A mask switches them on."""
    most = np.max([counts(i) for i in range(count)], axis=0).clip(1)
    chosen = np.repeat(np.arange(len(most)), most)
    rows, place = copies.rows_of(units, chosen)
    copy = copies.ranks_within(chosen, np.arange(len(chosen)))[place]
    model = model.redesigned(copies.copied(model.design, rows, units, copy))
    return model, lambda index: {
        "held_out": np.array([copy >= counts(i)[units[rows]] for i in index])
    }


def _by_counts(
    model: Definition, units: np.ndarray, counts: Counts, count: int, progress: bool
) -> Result[Any]:

    dependent = isinstance(model, FormulaDefinition) and model.design.is_dependent
    model, responses = (_switched if dependent else _gathered)(model, units, counts, count)
    return Result(model, BatchFits.of(model.problem(model.data), responses, count, progress))


def _wild(result: Result[Any], units: np.ndarray, seed: int) -> Responses:
    """The fixed part, plus the marginal residuals times a random weight for each unit. They are
    scaled so that least squares has the variance of the HC1 or CR1 sandwich."""
    model, data = result.definition, result.definition.data
    if not isinstance(model, FormulaDefinition) or model.specification.density not in (
        NORMAL,
        STUDENT_T,
    ):
        raise InputError('A wild bootstrap needs normal or t errors. Use resample="case".')
    if model.composed:
        raise InputError('A wild bootstrap needs a plain linear model. Use resample="case".')
    fixed = data["X"] @ np.nan_to_num(result.fitted.params["coef"]) + data.get("offset", 0.0)
    count, rows, columns = (
        units.max() + 1,
        len(units),
        result.fitted.free[model.names.leaves["coef"]].sum(),
    )
    residuals = (data["y"] - fixed) * np.sqrt(count / (count - 1) * (rows - 1) / (rows - columns))
    sizes = np.sqrt([0.5, 1.0, 1.5] if count < _WEBB_BELOW else [1.0])

    def weights(number: int) -> np.ndarray:
        return np.random.default_rng([seed, number]).choice(np.append(sizes, -sizes), count)

    return lambda index: {"y": fixed + np.array(list(map(weights, index)))[:, units] * residuals}


def _for_resampling(model: Definition) -> Definition:
    """The model without what ties its options to its own rows."""
    solver = model.options.solver
    solver = None if isinstance(solver, str) and solver.endswith("average") else solver
    return model.with_options(Options(model.options.start, model.options.fixed, solver))


def draws(
    result: Result[Any], replicates: Any, seed: Any, resample: str, cluster: Any, progress: bool
) -> Result[Any]:
    """The fits to the bootstrap's data sets. Each depends on the seed and its own number alone."""
    model, fitted = result.definition, result.fitted
    count, seed = check_whole("replicates", replicates, 2), check_whole("seed", seed, 0)
    fitted.require_maximum("Simulation" if resample == "parametric" else "A bootstrap")
    if check_choice("resample", resample, KINDS) == "parametric":
        if cluster is not None:
            raise InputError('A parametric bootstrap takes no cluster. Add resample="cluster".')
        draw = sampler(fitted.problem, fitted.optimum.values, seed)
        return Result(model, BatchFits.of(fitted.problem, draw, count, progress))
    units = _units(model, cluster)
    size = units.max() + 1
    if resample == "cluster" and size == len(units) and cluster is None:
        raise InputError('resample="cluster" needs `cluster`, since the model has no groups.')
    if resample == "wild":
        return Result(
            model, BatchFits.of(fitted.problem, _wild(result, units, seed), count, progress)
        )

    def counts(number: int) -> np.ndarray:
        return np.bincount(
            np.random.default_rng([seed, number]).integers(size, size=size), minlength=size
        )

    return _by_counts(_for_resampling(model), units, counts, count, progress)


def leaving_out(model: Definition, units: np.ndarray) -> Responses:
    """From the numbers of some units to the data without each, given the unit of every row, term
    or day. A day without a return is already left out, and is not among those."""
    if not isinstance(model, VolatilityDefinition):
        return lambda index: {"held_out": units == index[:, None]}
    y = model.data["y"]
    days = np.full(len(y), -1)
    days[np.isfinite(y)] = units
    return lambda index: {"y": np.where(days == index[:, None], np.nan, y)}


def deletions(result: Result[Any], units: np.ndarray, count: int, progress: bool) -> BatchFits:
    """The fits without each of the first `count` units, as one batch."""
    model, fitted = _for_resampling(result.definition), result.fitted
    problem = model.problem(model.data)
    if not isinstance(model, FormulaDefinition | VolatilityDefinition):
        whole: Any = problem.objective
        if whole.marked and whole.marginal is not None:
            raise InputError(
                "With `reml` and latent values the likelihood is one integral, so it cannot be "
                "fitted again without a term. Fit it without `reml`, or use one step."
            )
        start = np.where(fitted.optimum.stuck, whole.space.start, fitted.optimum.x)
        space = replace(whole.space, start=start)
        objective = WithoutTerms(space, replace(whole, marked=()), marked=whole.marked)
        data = {"whole": problem.data, "held_out": np.zeros(len(units), bool)}
        problem = replace(problem, objective=objective, data=data, starts=None)
    return BatchFits.of(problem, leaving_out(model, units), count, progress)


def _jackknife(result: Result[Any], units: np.ndarray, progress: bool) -> BatchFits:
    size = units.max() + 1
    each = -(-size // _MOST_DELETIONS)
    group = np.random.default_rng(0).permutation(size) // each
    return deletions(result, group[units], size // each, progress)


def limits(
    result: Result[Any],
    wanted: Sequence[Quantity],
    level: float,
    accelerated: bool,
    how: tuple[Any, Any, str, Any, bool],
) -> np.ndarray:
    """Percentile limits, or BCa ones if `accelerated`. `how` has the arguments of `draws`."""
    *_, resample, cluster, progress = how
    paths = result.definition.names.paths
    others = any(not paths[q.at].startswith("coef.") for q in wanted)
    if resample == "wild" and others and "coef" in result.definition.names.leaves:
        raise InputError(
            "A wild bootstrap keeps the size of every residual, so it gives intervals "
            "for 'coef' only."
        )
    batch: Any = draws(result, *how).fitted
    accelerations = None
    if accelerated and resample == "parametric":
        accelerations = bootstrap.score_acceleration(result.fitted, batch, wanted)
    elif accelerated:
        jackknife = _jackknife(result, _units(result.definition, cluster), progress)
        accelerations = bootstrap.jackknife_acceleration(jackknife, wanted)
    return bootstrap.limits(result.fitted, batch, wanted, level, accelerations)
