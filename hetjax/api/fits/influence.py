"""A fit's influence diagnostics: what deleting each row or group does to the estimates."""

import contextlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetjax.api.fits import resampling
from hetjax.api.formula import clusters
from hetjax.api.formula.definition import FormulaDefinition
from hetjax.api.model.definition import Definition, Result, call_shape
from hetjax.api.volatility.definition import VolatilityDefinition
from hetjax.design.data import groups
from hetjax.design.data.table import as_column
from hetjax.engine.capabilities import Staged
from hetjax.engine.parameters import penalties
from hetjax.engine.parameters.constraints import Constraint, Whitened
from hetjax.engine.status import STATUSES, Status, is_converged
from hetjax.errors import InputError, check_choice, listing, quiet, warn
from hetjax.inference.problem import refuse_probes

_MOST_VISITS = 100
"""With more distinct times than this, none is taken to have parameters of its own."""


class _Units(NamedTuple):
    """What is deleted in turn.

    Attributes:
        codes: The unit of each row, term or day that the fit uses.
        index: The labels of the result.
        places: Where each unit lies among those.
        name: What messages call one.
    """

    codes: np.ndarray
    index: pd.Index
    places: np.ndarray
    name: str

    def describe(self, which: Any) -> str:
        return f"{self.name} {listing(self.index[self.places[list(which)]].tolist())}"


def _terms(model: Definition) -> int:
    """How many terms a composed likelihood has, apart from any REML."""
    model.by_unit(None)
    whole: Any = model.problem(model.data, errors=False).objective
    own = replace(whole, marked=())
    if not (
        shape := call_shape(lambda x, d: own.terms(x, own.prepare(d)), own.space.start, model.data)
    ):
        raise InputError(
            "Influence needs a likelihood with one term per independent unit, but this one is a "
            "single number. Let loglik return its terms, or give hj.joint a column `by`."
        )
    return shape[0]


def _units(model: Definition, by: Any) -> _Units:
    if isinstance(model, FormulaDefinition):
        index, used, name = model.design.rows.index, model.design.rows.used, "row"
    elif isinstance(model, VolatilityDefinition):
        index, used, name = model.index, np.flatnonzero(np.isfinite(model.data["y"])), "day"
    else:
        count = _terms(model)
        index, used, name = pd.RangeIndex(count), np.arange(count), "term"
    if by is None:
        return _Units(np.arange(len(used)), index, used, name)
    if isinstance(model, FormulaDefinition):
        codes, levels = model.design.groups(by)
    else:
        codes, levels = _labelled(model, by, len(index), used)
    name = ":".join(map(str, levels.names)) if any(levels.names) else "group"
    if len(levels) < 2:
        raise InputError(f"{name!r} has one level only, so deleting it leaves nothing to fit.")
    return _Units(codes.astype(int), levels, np.arange(len(levels)), name)


def _labelled(model: Definition, by: Any, count: int, used: np.ndarray) -> tuple[Any, pd.Index]:
    """The groups of a model without a frame: `by` is an entry of its data, or the labels."""
    name = by if isinstance(by, str) else "group"
    if isinstance(by, str):
        keys = list(model.data) if isinstance(model.data, dict) else []
        if by not in keys:
            raise InputError(f"The data have no entry {by!r}. Pass `by` the labels themselves.")
        by = model.data[by]
    labels = as_column(by, "by")
    if len(labels) != count:
        raise InputError(f"by has {len(labels):,} labels, but needs {count:,}.")
    if pd.isna(labels.iloc[used]).any():
        raise InputError(f"The labels {name!r} have missing values.")
    return groups.encode({name: labels.iloc[used]}, used)


def _coefficients(result: Result[Any]) -> np.ndarray | None:
    """A mask of the location's coefficients; None if the model estimates no such thing."""
    model, mask = result.definition, np.zeros(result.fitted.problem.space.size, bool)
    if isinstance(model, FormulaDefinition):
        part = model.default_part
        for key in [part] if isinstance(part, str) else part:
            mask[model.names.leaves[key]] = True
    return mask if (mask & result.fitted.free).any() else None


def _holders(values: np.ndarray, codes: np.ndarray) -> dict[Any, int]:
    """The `values` whose rows are all in one unit, and that unit."""
    first, last = (getattr(pd.Series(codes).groupby(values), end)() for end in ("min", "max"))
    return dict(first[first == last].items())


def _suspects(model: FormulaDefinition, codes: np.ndarray) -> set[int]:
    """The units that may be all that informs some covariance: the large ones, and those that hold
    every row of a visit or of a correlation's group."""
    design, found = model.design, set[int]()
    if design.is_dependent:
        found.update(np.flatnonzero(4 * np.bincount(codes) > len(codes)).tolist())
    if (times := design.times) is not None:
        for values in (*times.time.reshape(len(codes), -1).T, times.group):
            if values is not None and len(np.unique(values)) <= _MOST_VISITS:
                found.update(_holders(values, codes[times.order]).values())
    return found


def _inestimable(result: Result[Any], codes: np.ndarray) -> dict[int, str]:
    """The units without which a formula model's design cannot identify it, each with the reason."""
    from hetjax.inference.influence import resting_on

    model, space, reasons = result.definition, result.fitted.problem.space, dict[int, str]()
    if not isinstance(model, FormulaDefinition):
        return {}
    paths = np.array(model.names.paths)
    flat = ~space.held & ~penalties.penalised(space)
    for key, matrix in model.specification.designs.items():
        at = np.asarray(model.names.leaves[key], int)[: model.data[matrix].shape[1]]
        for unit, lost in resting_on(model.data[matrix][:, flat[at]], codes).items():
            reasons.setdefault(unit, f"{listing(paths[at[flat[at]]][lost])} cannot be estimated")
    for unit in np.flatnonzero(len(codes) - np.bincount(codes) < flat.sum()).tolist():
        reasons.setdefault(unit, "there are fewer rows than parameters")
    if labels := model.design.categories:
        for code, unit in _holders(model.data["y"], codes).items():
            reasons.setdefault(unit, f"no row has the category {listing([labels[code]])}")
    for name, factor in model.factors.items():
        values = model.data[factor.key]
        for j, column in enumerate(factor.columns * (values.shape[1] == len(factor.columns))):
            path, rows = f"varcomp.{name}.{column}", codes[values[:, j] != 0]
            if len(rows) and not np.ptp(rows) and not space.held[paths == path].all():
                reasons.setdefault(int(rows[0]), f"{path!r} cannot be estimated")
    for unit in _suspects(model, codes) - reasons.keys():
        try:
            with quiet():
                left = model.on({"mask": codes != unit}).names.paths
        except InputError as error:
            reasons[unit] = f"the model is refused ({str(error).rstrip('.')})"
            continue
        if len(left) < len(paths):
            reasons[unit] = f"{listing(paths[~np.isin(paths, left)])} cannot be estimated"
    return reasons


def _steps(result: Result[Any], codes: np.ndarray, progress: bool) -> np.ndarray:
    """One step for each unit, by the quickest route that the model's dependence allows."""
    from hetjax.inference.influence import OneStep

    model, fitted = result.definition, result.fitted.model_based
    objective, coefficients = fitted.problem.objective, _coefficients(result)
    if isinstance(objective, Staged) and objective.is_staged(model.data):
        what = "sigma_min" if "sigma_min" in model.data else "this method"
        raise InputError(
            f"With {what} the estimates are not the maximum of one smooth objective, so there is "
            "no step to take. Use exact=True."
        )
    without = resampling.leaving_out(model, codes)
    if not isinstance(model, FormulaDefinition):
        unbounded = objective.space.each(lambda each: type(each) in (Constraint, Whitened))
        scale = np.char.find(model.names.paths, "scale_coef.") >= 0
        step = OneStep(fitted, unbounded & ~scale, codes, False)
        if isinstance(model, VolatilityDefinition):
            return step.of_masked(without, progress)
        whole = replace(objective, marked=())  # type: ignore[call-arg]
        return step.of_terms(whole, np.arange(len(codes)), progress, check=True)
    design, specification = model.design, model.specification
    plain = not (design.is_dependent or model.composed)
    concave = model.gaussian or (plain and specification.density.has_deviance)
    step = OneStep(
        fitted, fitted.free & False if coefficients is None else coefficients, codes, concave
    )
    if specification.method not in ("ml", "reml") and "sandwich" not in objective.informations:
        return step.of_masked(without, progress)
    if not design.is_dependent:
        return (step.of_curve if model.composed else step.of_independent_rows)(progress)
    if model.gaussian and step.count == len(codes):
        return step.of_gaussian_rows(progress)
    by_row = any(shift.by_row for shift in design.shifts)
    terms, blocks = None, None if by_row else clusters.outermost(design)
    with contextlib.suppress(InputError):  # related levels and t effects have no such terms
        terms = None if blocks is None else model.by_codes(blocks)
    if terms is None or blocks is None:
        return step.of_masked(without, progress)
    return step.of_terms(terms.with_space(objective.space), blocks.astype(int), progress)


def _table(result: Result[Any], by: Any, exact: bool, progress: bool) -> pd.DataFrame:
    from hetjax.inference import influence

    model, fitted = result.definition, result.fitted.model_based
    fitted.require_maximum("Influence")
    fitted.require_covariance("Influence")
    refuse_probes(fitted, "Influence")
    if taken := {"cooks_distance", "status"} & set(model.names.paths):
        raise InputError(f"The parameter {listing(taken)} has the name of a column. Rename it.")
    units = _units(model, by)
    count, reasons = len(units.places), _inestimable(result, units.codes)
    first = min(reasons, default=0)
    example = reasons and f"Without {units.describe([first])}, {reasons[first]}."
    if len(reasons) == count:
        raise InputError(f"The model needs every {units.name}. {example}")
    lost = np.isin(np.arange(count), list(reasons))
    if exact:
        batch: Any = resampling.deletions(result, units.codes, count, progress).optimum
        status = np.where(lost, Status.NOT_ESTIMABLE, batch.status)
        steps, moved = batch.x - fitted.optimum.x, influence.differences(fitted, batch.values)
        lost = ~is_converged(status)
    else:
        steps = _steps(result, units.codes, progress)
        moved, lost = influence.changes(fitted, steps), lost | np.isnan(steps).any(axis=1)
        if lost.any():
            warn(
                f"Some parameter cannot be estimated without {units.describe(np.flatnonzero(lost))}"
                f", so the influence there is NaN. {example or ''}".rstrip()
            )
    if (coefficients := _coefficients(result)) is None:
        distances = influence.parameter_distances(fitted, moved)
    else:
        distances = influence.coefficient_distances(fitted, steps, coefficients, model.gaussian)
    numbers = np.full((len(units.index), moved.shape[1] + 1), np.nan)
    numbers[units.places[~lost]] = np.column_stack([moved, distances])[~lost]
    table = pd.DataFrame(numbers, units.index, [*model.names.paths, "cooks_distance"])
    if exact:
        names = np.full(len(table), None)
        names[units.places] = np.array(STATUSES)[status]
        table["status"] = names
    return table


class Influence:
    """Deletion diagnostics, which every `Fit` has."""

    _result: Result[Any]

    def influence(
        self, by: Any = None, *, exact: bool = False, progress: bool = True
    ) -> pd.DataFrame:
        """How far the estimates move if an observation, or a group, is deleted.

        There is a row for each, and a column for each parameter by path, which holds the estimate
        without the unit less the estimate with it. Then cooks_distance is d' var(b)^-1 d / p, for
        the change d in the p coefficients of the location; in a model with no formula, in all
        parameters. A row is NaN if the fit did not use it, or if some parameter cannot be
        estimated without it.

        Args:
            by: A grouping factor or any column; or several columns, as a list or as "a:b". For a
                model with no formula, an entry of its data, or a label for each term or day.
            exact: Whether to fit the model again without each unit, as one batch. A column status
                then says how each search ended, and the row of one that failed is NaN. Otherwise
                the change is one Newton step from the estimates, and is NaN for a parameter on a
                boundary.
            progress: Whether a run of more than two seconds shows a progress bar.

        Raises:
            InputError: If the fit has not converged, or no unit can be spared.

        Warns:
            FitWarning: If one step gives a NaN row for a unit that the model needs.

        Example:
            >>> fit = hj.fit("time ~ dist + climb", hj.datasets.hills())
            >>> fit.influence().loc[6, ["coef.dist", "cooks_distance"]].round(2).tolist()
            [0.38, 1.89]
        """
        if not isinstance(exact, bool | np.bool_):
            raise InputError(f"exact must be True or False; got {exact!r}.")
        return _table(self._result, by, bool(exact), progress)

    def cooks_distance(
        self, kind: str = "fixed", by: Any = None, *, progress: bool = True
    ) -> pd.Series:
        """Cook's distance of each observation or group, with every parameter estimated again
        without it. That is the column of `influence` with exact=True; one step is far quicker.

        Args:
            kind: "fixed". A linear Gaussian model has more kinds.
            by: As in `influence`, like `progress`.

        Example:
            >>> fit = hj.fit("time ~ dist + climb", hj.datasets.hills(), family="gamma")
            >>> print(fit.cooks_distance().idxmax())
            17
        """
        check_choice("Outside linear Gaussian models, kind", kind, ["fixed"])
        return _table(self._result, by, True, progress)["cooks_distance"]
