"""The table of `Fit.derive`."""

from typing import Any

import pandas as pd

from hetjax.api.fits import resampling
from hetjax.api.model.definition import Result
from hetjax.engine.special.tails import critical_value
from hetjax.errors import listing, warn
from hetjax.inference.hypotheses.wald import Columns
from hetjax.inference.intervals import functions
from hetjax.inference.problem import Fitted


def columns(fitted: Fitted, function: functions.Function, method: str, level: float) -> Columns:
    """The estimates and errors of a function, with "wald" or "profile" limits."""
    from hetjax.inference.intervals.traced_profile import function_limits

    delta = functions.delta(fitted, function)
    half = critical_value(level) * delta.se
    ends = {"lower": delta.estimate - half, "upper": delta.estimate + half}
    ends = function_limits(fitted, function, delta, level) if method == "profile" else ends
    return {"estimate": delta.estimate, "se": delta.se, **ends}


def derive(
    result: Result[Any], fitted: Fitted, given: Any, method: str, level: float, how: Any
) -> pd.DataFrame:
    """`fitted` has the standard errors that were asked for. `how` is as in `resampling.limits`."""
    fitted.require_maximum("A derived quantity")
    function = functions.Function(given)
    labels = function.labels(fitted.problem.space)
    table = pd.DataFrame(columns(fitted, function, method, level), labels)
    if method in ("bootstrap", "bca"):
        wanted: Any = functions.entries(fitted, function, functions.delta(fitted, function).reads)
        table[["lower", "upper"]] = resampling.limits(result, wanted, level, method == "bca", how)
    if len(lacking := table.index[table[["lower", "upper"]].isna().any(axis=1)]):
        reason = "it is not finite, or reads a parameter that is on a boundary or aliased"
        reason = "its profile could not be followed" if method == "profile" else reason
        warn(f"{listing(lacking)} lacks a limit: {reason}. Try another method.")
    return table
