"""The columns of `predict` that describe a new response's distribution."""

from typing import Any

import numpy as np

from hetjax.api.formula.definition import FormulaDefinition
from hetjax.api.model.arrays import as_array
from hetjax.design.data.rows import RowSelection
from hetjax.design.data.table import Table
from hetjax.design.other_rows import responses
from hetjax.errors import InputError, listing
from hetjax.inference.fitted_rows import Arrays
from hetjax.inference.prediction.distribution import Mixture


def _as_responses(model: FormulaDefinition, exceeds: Any) -> dict[str, float]:
    """The values to exceed, by name. Those of a categorical response are its labels."""
    given = [exceeds] if np.ndim(exceeds) == 0 else list(exceeds)
    if codes := {label: code for code, label in model.design.categories.items()}:
        if unknown := [each for each in given if each not in codes]:
            raise InputError(
                f"exceeds names {listing(unknown)}; the categories are {listing(codes)}."
            )
        return {str(each): codes[each] for each in given}
    values = np.ravel(as_array("exceeds", given)).tolist()
    if not np.isfinite(values).all():
        raise InputError(f"exceeds must be finite numbers; got {exceeds!r}.")
    return {f"{value:.12g}": value for value in values}


def columns(model: FormulaDefinition, mixture: Mixture, quantiles: Any, exceeds: Any) -> Arrays:
    """Such as "q0.5", "p>3" and, for each category, "p[high]"."""
    categories, result = model.design.categories, Arrays()
    asked = quantiles is not None or exceeds is not None
    if asked and model.specification.density.reading == "unordered":
        raise InputError("Categories with no order have no quantiles, and exceed nothing.")
    if categories:
        names = [f"p[{label}]" for label in categories.values()]
        result |= dict(zip(names, mixture.of("equal", list(categories)), strict=True))
    if quantiles is not None:
        shares = np.ravel(as_array("quantiles", quantiles)).tolist()
        if not all(0 < share < 1 for share in shares):
            raise InputError(f"quantiles must lie strictly between 0 and 1; got {quantiles!r}.")
        names = [f"q{share:.12g}" for share in shares]
        result |= dict(zip(names, mixture.of("quantile", shares), strict=True))
    if exceeds is not None:
        limits = _as_responses(model, exceeds)
        names = [f"p>{name}" for name in limits]
        result |= dict(zip(names, mixture.of("above", list(limits.values())), strict=True))
    return result


def z_scores(
    model: FormulaDefinition, mixture: Mixture, data: Any, rows: RowSelection
) -> np.ndarray:
    """Those of the responses in some `rows` of the `data`, or of the fitted ones."""
    if model.design.categories:
        raise InputError("z_score needs a numeric response.")
    y = model.data["y"] if data is None else responses(model.design, Table(data))[rows.used]
    known = mixture._replace(data={**mixture.data, "y": np.where(y == y, y, model.data["y"][0])})
    return np.where(y == y, known.of("z_score")[0], np.nan)
