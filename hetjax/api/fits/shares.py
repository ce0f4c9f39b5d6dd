"""Intraclass correlations and Nakagawa's R^2: shares of the variance on the link's scale."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from hetjax.api.formula.definition import FormulaResult
from hetjax.engine.parameters.constraints import Interval
from hetjax.errors import InputError, listing
from hetjax.families.normal import NORMAL
from hetjax.families.student_t import STUDENT_T

_LATENT = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}
"""The variance of the error behind a binary or an ordered response."""


def _residual(result: FormulaResult) -> Callable[[Any], Any]:
    """The rows' mean residual variance on the link's scale, as a function of the parameters."""
    objective: Any = result.fitted.problem.objective
    model, data = objective.regression, result.definition.data
    density, first = model.density.latent, model.density.parameters[0]
    link, binary = first.link.name, density.name == "binomial"
    counted = link in ("log", "logit") and density.moments and not density.has_trials
    counted = counted and not (density.mean or density.categories or model.density.uncensored)
    normal = density in (NORMAL, STUDENT_T) or density.name == "lognormal"
    if not (normal or binary or counted or density.reading == "ordered"):
        raise InputError(f"The {density.name} family has no residual variance on its link's scale.")

    # Each distinct row is worked on once, with its mean at that of the response.
    keys = [p.design for p in model.predictors[1:] if p.design]
    keys += [key for key in ("weights", "variances", *model.density.columns) if key in data]
    every = np.column_stack([np.zeros(len(data["y"])), *(data[key] for key in keys)])
    _, at, counts = np.unique(every, axis=0, return_index=True, return_counts=True)
    rows, mean = {key: data[key][at] for key in keys} | {"X": data["X"][at]}, data["y"].mean()

    def variance(params: Any) -> Any:
        values = model.row_arguments(params, rows)
        if counted:
            spread = density.moments({**values, first.name: first.argument(mean + 0 * at)})[1]
            own = (
                jnp.log1p(spread / mean**2) if link == "log" else spread / (mean * (1 - mean)) ** 2
            )
        else:
            own = jnp.exp(2 * values.get("sigma", 0.0 * at)) * _LATENT.get(link, 1.0)
            own = own / jnp.maximum(1 - 2 * values["nu"], 0.0) if density is STUDENT_T else own
        return own @ counts / counts.sum()

    return variance


def _components(result: FormulaResult) -> Callable[[Any], tuple[Any, dict[str, Any], Any]]:
    """The variance of the fixed part, that which each factor adds on average, and the rest."""
    result.fitted.require_maximum("A share of the variance")
    design, objective = result.design, result.fitted.problem.objective
    factors, residual, moments = design.own_effects, _residual(result), {}
    if odd := [name for name, f in factors.items() if f.precision or not f.in_location]:
        raise InputError(
            f"The effects of {listing(odd)} are outside the location, or have a large "
            "known_precision, so their share of the variance is not supported."
        )
    for name, factor in factors.items():
        values = design.arrays[factor.key]
        if factor.known is not None and factor.row_levels is not None:
            values = values * np.sqrt(np.diagonal(factor.known[0])[factor.row_levels])[:, None]
        values = values if factor.coding else values.reshape(-1, 1)
        moments[name] = values.T @ values / len(design.rows.used)
    columns = design.arrays["X"] - design.arrays["X"].mean(axis=0)
    spread = columns.T @ columns / (len(columns) - 1)

    def components(params: Any) -> tuple[Any, dict[str, Any], Any]:
        matrices = objective.matrices(params) if factors else {}  # type: ignore[attr-defined]
        added = {name: jnp.sum(matrices[name] * each) for name, each in moments.items()}
        for name, nu in params.get("effects_nu", {}).items():
            added[name] /= jnp.maximum(1 - 2 / nu, 0.0)
        coef = jnp.where(design.spans["X"].estimable, params["coef"], 0.0)
        return coef @ spread @ coef, added, residual(params)

    return components


def shares(fit: Any, result: FormulaResult, explained: bool, options: Any) -> pd.DataFrame:
    """The R^2 if `explained`, or else the intraclass correlations, by the fit's `derive`."""
    if not (explained or result.design.own_effects):
        raise InputError("An intraclass correlation needs random effects.")
    components = _components(result)

    def function(params: Any) -> dict[str, Any]:
        fixed, added, residual = components(params)
        random = sum(added.values())
        if explained:
            whole = fixed + random + residual
            return {"marginal": fixed / whole, "conditional": (fixed + random) / whole}
        parts = added | ({"total": random} if len(added) > 1 else {})
        return {name: each / (random + residual) for name, each in parts.items()}

    table = fit.derive(function, **options)
    if options.get("method", "wald") == "wald":
        value, half = table["estimate"].to_numpy(), (table["upper"] - table["estimate"]).to_numpy()
        for name, side in (("lower", -1), ("upper", 1)):
            with np.errstate(all="ignore"):
                inside = Interval(0.0, 1.0).spread(value, side * half)
            table[name] = np.where(value * (1 - value) > 1e-12, inside, value + 0 * half)
    return table
