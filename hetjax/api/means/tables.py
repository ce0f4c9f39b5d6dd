"""The work of `fit.means` and `fit.slopes`."""

from typing import Any

import numpy as np

from hetjax.api.formula.definition import FormulaResult
from hetjax.api.means.averaging import CATEGORY, Averaging, response_steps
from hetjax.api.means.means import COLUMNS, Description, Means, column_list, warn_of_gaps
from hetjax.design.formula.inverse import untransformed
from hetjax.design.grid import WEIGHTS, Grid, coded_as_factor, is_number
from hetjax.engine.parameters.constraints import Interval
from hetjax.engine.special.tails import critical_value
from hetjax.errors import InputError, check_choice, listing, suggestion
from hetjax.inference.hypotheses import wald
from hetjax.inference.means.differences import Along
from hetjax.inference.means.estimates import Uncertainty
from hetjax.inference.means.families import level_text
from hetjax.inference.prediction.regression import around_mean

_LOGS = {
    "log": "log {}",
    "logit": "log odds{1}",
    "log_sigma": "log {}",
    "log_variance": "log variance",
}


def _description(
    result: FormulaResult, averaging: Averaging, grid: Grid, part: str, at: Any, weights: str
) -> Description:
    """Of means; slopes change it."""
    formula, link, logs = result.design.location, averaging.link, False
    label = str(formula.response) if part == "mean" else part
    density = result.definition.specification.density
    if part == "mean" and density.has_trials:
        label = "probability"
    elif averaging.quantity.steps:
        label = untransformed(formula)
    elif part == "mean" and density.categories:
        label = f"latent {label}" if link else f"rank of {label}, from 0"
    elif part == "mean" and link and density.latent.mean:
        label = density.names[0]
    if link in _LOGS:
        label, logs = (
            _LOGS[link].replace("{}", "{0}").format(label, f" of {part}" * (part != "mean")),
            True,
        )
    elif link not in (None, "identity"):
        label, logs = f"{label}, on the {link} link", None  # type: ignore[assignment]
    elif link and part == "mean" and formula.response in formula.in_python(response=True):
        try:
            steps = response_steps(result)
            logs = True if steps == (("exp", 0.0),) else None if steps else False  # type: ignore[assignment]
        except InputError:
            logs = None  # type: ignore[assignment]
    curve = result.definition.specification.curve
    facts = {"Model": f"{formula.response} ~ {curve.text}" if curve else formula.text}
    hows = {"observed": "the observed rows"}.get(weights, f"{weights} weights"), "as given"
    given = [name for name in grid.averaged if weights == "observed" and name in at]
    groups = [name for name in grid.averaged if name not in given], given
    if grid.averaged:
        pairs = zip(groups, hows, strict=True)
        facts["Averaged over"] = "; ".join(f"{', '.join(g)} ({how})" for g, how in pairs if g)
    if grid.held:
        facts["Held at"] = ", ".join(f"{k} = {level_text(v)}" for k, v in grid.held.items())
    linear = averaging.straight and "offset" not in result.definition.data
    paths = result.definition.names.paths if linear else None
    return Description(f"Marginal means of {label}", label, facts, logs, paths)


def _limits(averaging: Averaging, averages: np.ndarray, half: np.ndarray) -> np.ndarray:
    """Limits that keep within the quantity's range, given those of its `averages`."""
    kind, j, steps, _ = averaging.quantity
    density, ends = averaging.rows.row.density.latent, averages + np.array([[-1], [1]]) * half
    if averaging.combination is not None:
        return np.sort([averaging.back(end)[0] for end in ends], axis=0)
    link = averaging.rows.row.predictors[j].link.name
    with np.errstate(all="ignore"):
        if kind == "link" or steps or (kind == "natural" and link == "identity"):
            return np.asarray(ends)
        if kind == "mean" or (kind == "natural" and not j and density.built_in):
            return around_mean(density, averages, half)
        unit = kind == "probability" or link == "logit"
        scale = Interval(0.0, 1.0 if unit else np.inf)
        inside = np.array([scale.spread(averages, side * half) for side in (-1, 1)])
    return np.where(np.isfinite(inside), inside, ends)


def _along(result: FormulaResult, columns: Any, name: Any) -> Along:
    if not isinstance(name, str) or name not in columns:
        raise InputError(f"The formulas read no column {name!r}. {suggestion(name, columns)}")
    if not is_number(columns[name]) or coded_as_factor(result.design, name, columns[name]):
        raise InputError(f"{name!r} is not a covariate, so it has no slope. Use fit.means.")
    return Along(name, float(columns[name].min()), float(columns[name].max()))


def marginal(
    result: FormulaResult,
    shown: Any,
    by: Any,
    along: Any,
    at: Any,
    on: str,
    part: str,
    weights: str,
    random: str,
    level: float,
    df: str | None,
    errors: tuple[Any, Any, Any],
) -> Means:
    """The means in cells of the columns `shown` and `by`, or their slopes `along` one. `errors`
    are the arguments of `with_errors`."""
    result.fitted.require_maximum("A marginal mean")
    level, observed = (
        wald.check_level(level),
        check_choice("weights", weights, WEIGHTS) == "observed",
    )
    if part == "mean" and result.definition.specification.density.reading == "unordered":
        part = "probability"
    averaging = Averaging(result, part, on, random, observed)
    columns, read = averaging.columns()
    shown, by = column_list("factors", shown, columns), column_list("by", by, columns)
    by += [CATEGORY] * (part == "probability" and CATEGORY not in shown + by)
    if len({*shown, *by}) < len(shown + by):
        raise InputError(f"Name each column once; got {listing(shown + by)}.")
    if taken := [name for name in shown + by if name in COLUMNS]:
        raise InputError(f"Rename the column {listing(taken)}, since the table has one of its own.")
    column = None if along is None else _along(result, columns, along)
    if column and along not in read:
        raise InputError(f"The formula for {part!r} does not read {along!r}, so it has no slope.")
    grid = Grid.of(result.design, columns, read, shown + by, {} if at is None else at, weights)
    description = _description(result, averaging, grid, part, at or {}, weights)

    if column is None:
        averages = averaging.over(grid)
        estimates = averages.through(*averaging.back(averages.value))
    else:
        estimates = averages = averaging.slopes(grid, column)
        label = f"slope of {description.label} on {along}"
        logs = description.logs is True or None if averaging.link else False
        description = description._replace(
            title=label.capitalize()[0] + label[1:], label=label, logs=logs
        )
    reads = np.flatnonzero(estimates.gradient[:, : len(result.fitted.optimum.x)].any(axis=0))
    fitted = result.with_errors(*errors, reads)
    uncertainty = Uncertainty.of(fitted, averaging.places, df)
    warn_of_gaps(grid.cells, estimable := uncertainty.estimable(estimates))
    se, freedom, _ = uncertainty.errors(averages)
    half = critical_value(level, freedom) * se
    se = se if averages is estimates else uncertainty.errors(estimates)[0]
    ends = estimates.value + np.array([[-1], [1]]) * half
    lower, upper = ends if column else _limits(averaging, averages.value, half)
    numbers = {"estimate": estimates.value, "se": se, "df": freedom, "lower": lower, "upper": upper}
    table = grid.cells.assign(**{k: np.where(estimable, v, np.nan) for k, v in numbers.items()})

    facts = description.facts
    if result.design.own_effects and not averaging.straight:
        facts["Random effects"] = "at zero" if random == "zero" else "averaged over"
    method = df or wald.default_df(fitted)
    facts["Intervals"] = f"{level:.0%}" + f", df by {method}" * (uncertainty.reference is not None)
    if fitted.robust is not None or fitted.problem.settings.information == "sandwich":
        facts["Standard errors"] = "sandwich"
    return Means(table, by, estimates, uncertainty, level, description)
