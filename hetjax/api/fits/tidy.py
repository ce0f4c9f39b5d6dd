"""`fit.tidy`: every parameter's estimate, test and interval, in one frame."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.model.definition import Definition, Result
from hetjax.errors import InputError
from hetjax.inference.hypotheses import wald
from hetjax.inference.intervals.derived import Quantity, derived, quantities
from hetjax.inference.problem import Fitted

_FOR_TESTS = ("information", "cluster", "correction")
_ON_LOGS = ("log", "logit", "log_sigma", "log_variance")


def standard_error(fitted: Fitted, quantity: Quantity, power: int = 1) -> float:
    """That of a power of a standard deviation, a sigma or a correlation, by the delta method."""
    value, se = quantity.estimate(fitted)
    if quantity.variances is not None or not se > 0:
        return float(se)
    step = 1e-6 * min(se, abs(value) or se)
    ends = np.asarray(quantity.forward(value + np.array([-step, step]))) ** power
    return float(abs(ends[1] - ends[0]) / (2 * step) * se)


def in_units(model: Definition) -> list[int]:
    """The scale's coefficients that change with the response's units, so that a test against zero
    means nothing: its intercept, or the columns that stand for one."""
    design = getattr(model, "design", None)
    if design is None or "X_scale" not in design.spans or design.categories:
        return []
    columns, span = design.arrays["X_scale"], design.spans["X_scale"]
    weights = np.zeros(columns.shape[1])
    inverse = np.linalg.pinv(span.root[:, span.estimable])
    weights[span.estimable] = inverse @ (inverse.T @ columns.mean(axis=0)[span.estimable])
    if not np.allclose(columns @ weights, 1.0):
        return []
    used = abs(weights) * np.linalg.norm(span.root, axis=0) > 1e-6
    return list(model.names.leaves["scale_coef"][: len(used)][used])


def _to_exponentiate(model: Any, asked: Any) -> list[int]:
    if asked is not True:
        return model.names.indices(asked) if asked else []
    if not hasattr(model, "specification"):
        raise InputError('Name what to exponentiate, as in exponentiate=["beta"].')
    linear = model.specification.linear
    if (link := linear[0].link.name) not in (*_ON_LOGS, "identity", "cloglog"):
        raise InputError(f"On the {link} link, exponentiated coefficients are not ratios.")
    keys = [p.key for p in linear if p.design and (p.key == "coef" or p.link.name in _ON_LOGS)]
    return list(model.names.indices(keys))


def tidy(
    fit: Any, result: Result[Any], names: Any, exponentiate: Any, options: Any
) -> pd.DataFrame:
    """`options` are those of the fit's `confint`."""
    model, problem = result.definition, result.fitted.problem
    paths, spreads = model.names.paths, derived(problem)
    wanted = quantities(
        problem,
        [*(paths[i] for i in model.names.shown(None)), *spreads] if names is None else names,
    )
    plain = options.get("method", "wald") == "wald"
    at = [quantity.at for quantity in wanted]
    fitted = result.with_errors(
        **{k: options.get(k) if plain else None for k in _FOR_TESTS}, reads=at
    )
    columns = wald.table(fitted, at, options.get("df"))
    table = pd.DataFrame(columns, pd.Index([q.path for q in wanted], name="parameter"))
    table.loc[np.isin(at, in_units(model)), ["df", "statistic", "p_value"]] = np.nan
    with_limits = []
    for quantity in wanted:
        if quantity.path in spreads:
            table.loc[quantity.path] = np.nan
            own = float(quantity.of(fitted.optimum.values)), standard_error(fitted, quantity)
            table.loc[quantity.path, ["estimate", "se"]] = own
        with contextlib.suppress(
            InputError
        ):  # a correlation has none if its matrix is partly fixed
            with_limits += [quantity.path] * (quantity.range(problem) is not None)
    table = table.join(fit.confint(with_limits, **options))
    chosen = table.index.isin([paths[i] for i in _to_exponentiate(model, exponentiate)])
    ends = ["estimate", "lower", "upper"]
    with np.errstate(over="ignore"):
        table.loc[chosen, ends] = np.exp(table.loc[chosen, ends])
    table.loc[chosen, "se"] *= table.loc[chosen, "estimate"]
    parts = [path.partition(".") for path in table.index]
    table.insert(0, "part", [part for part, _, _ in parts])
    table.insert(1, "term", [term or part for part, _, term in parts])
    return table.assign(exponentiated=chosen) if exponentiate else table
