"""The likelihood-ratio test of two results: single fits, traced ones or batches."""

from typing import Any

import numpy as np

from hetjax.api.formula import methods
from hetjax.api.formula.definition import FormulaDefinition
from hetjax.api.model.definition import Definition, Result
from hetjax.engine.runtime.control_flow import namespace
from hetjax.engine.status import is_converged
from hetjax.errors import InputError, warn
from hetjax.families.normal import NORMAL
from hetjax.inference.batch_fits import BatchFits
from hetjax.inference.hypotheses import nesting, wald
from hetjax.inference.simulation import sampler

USE_ML = 'Fit with hj.fit(..., method="ml") to test location terms, or use hj.wald_test.'

NEGATIVE = -1e-6
"""A likelihood ratio below this is not mere rounding error."""


def require_comparable(*definitions: Definition) -> None:
    """Refuse to test between objectives of different kinds. Gaussian REML is a limit of all."""
    smooths = [{k: (v.smooth.term.factor.expr) for k, v in d.smooths.items()} for d in definitions]
    if any(each != smooths[0] for each in smooths):
        raise InputError(
            "Fits with different smooths have no such test. Use the tests in fit.smooths, or "
            "hj.aic_table."
        )
    models = [each.specification for each in definitions if isinstance(each, FormulaDefinition)]
    if len(models) < len(definitions):
        return
    if any(model.method == "stably_adjusted" for model in models):
        raise InputError(
            "A stably adjusted objective is anchored at its own ML fit, so it gives no score or "
            'likelihood-ratio test. Use method="reml".'
        )
    if any(model.method == "pql" for model in models):
        raise InputError('PQL has no likelihood, so it gives no such test. Use method="ml".')
    laplace = methods.ModifiedProfile(curvature="observed")
    kinds = {
        methods.describe("reml" if model.method == laplace else model.method)
        for model in models
        if model.method not in ("ml", "mcem") and model.density is not NORMAL
    }
    if len(kinds) > 1:
        listed = " and by ".join(sorted(kinds))
        raise InputError(f"Fits by {listed} do not compare. Use one method.")


def require_same_likelihood(smaller: Definition, larger: Definition) -> None:
    """Refuse two models whose maximised objectives are not on one footing."""
    require_comparable(smaller, larger)
    inner, outer = (each.problem(each.data, errors=False) for each in (smaller, larger))
    if inner.objective.restricted != outer.objective.restricted:
        raise InputError(
            'A REML fit does not compare with an ML fit. Use hj.fit(..., method="ml") for both.'
        )
    if inner.objective.restricted and not nesting.same_restriction(inner, outer):
        raise InputError(f"REML fits with different fixed effects do not compare. {USE_ML}")


def reference(smaller: Definition, larger: Definition) -> tuple[int, int]:
    """The test's degrees of freedom, and how many of them lie on a boundary."""
    require_same_likelihood(smaller, larger)
    inner, outer = (each.problem(each.data, errors=False) for each in (smaller, larger))
    df = int((~outer.space.held).sum() - (~inner.space.held).sum())
    if df == 0:
        raise InputError(
            "The fits have equally many parameters, so neither is nested in the other. Compare "
            "them by their aic or bic instead, as hj.aic_table does."
        )
    return df, min(nesting.boundary_parameters(inner, outer), df)


def likelihood_ratio(smaller: Result[Any], larger: Result[Any]) -> wald.Columns:
    """Its statistic, df and p_value, which are NaN where either fit failed."""
    df, edges = reference(smaller.definition, larger.definition)
    null, full = smaller.fitted.optimum, larger.fitted.optimum
    xp, sound = (
        namespace(null.loglik, full.loglik),
        is_converged(null.status) & is_converged(full.status),
    )
    with np.errstate(all="ignore"):
        statistic = xp.where(sound, 2 * (full.loglik - null.loglik), np.nan)
    statistic = xp.where((statistic >= NEGATIVE) & (statistic < 1e-9), 0.0, statistic)
    return {"statistic": statistic, "df": df, "p_value": wald.boundary_tail(statistic, df, edges)}


def bootstrap_test(
    smaller: Result[Any],
    larger: Result[Any],
    observed: float,
    count: int,
    seed: int,
    progress: bool,
) -> tuple[float, float, int]:
    """The p-value of an `observed` likelihood ratio among those of data simulated from the
    smaller fit, its Monte Carlo error, and how many data sets could not be fitted."""
    null = smaller.fitted
    draw, batches = sampler(null.problem, null.optimum.values, seed), []
    for result in (smaller, larger):
        model = result.definition.near(result.fitted.optimum.values)
        problem = model.problem(model.data)
        batches.append(Result(model, BatchFits.of(problem, draw, count, progress)))
    statistic = likelihood_ratio(*batches)["statistic"]
    usable = np.maximum(statistic[~np.isnan(statistic)], 0.0)
    if (failed := count - len(usable)) > count / 20:
        warn(f"{failed:,} of {count:,} simulated data sets could not be fitted, and were left out.")
    p_value = (np.sum(usable >= observed - 1e-7) + 1) / (len(usable) + 1) if len(usable) else np.nan
    return p_value, np.sqrt(p_value * (1 - p_value) / max(len(usable), 1)), failed
