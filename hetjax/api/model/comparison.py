"""The likelihood-ratio test of two results: single fits, traced ones or batches."""

from typing import Any

import numpy as np

from hetjax.api.formula import methods
from hetjax.api.formula.definition import FormulaDefinition
from hetjax.api.model.definition import Definition, Result
from hetjax.engine.runtime.control_flow import namespace
from hetjax.engine.status import is_converged
from hetjax.errors import InputError
from hetjax.families.normal import NORMAL
from hetjax.inference.hypotheses import nesting, wald

USE_ML = 'Fit with hj.fit(..., method="ml") to test location terms, or use hj.wald_test.'

NEGATIVE = -1e-6
"""A likelihood ratio below this is not mere rounding error."""


def require_comparable(*definitions: Definition) -> None:
    """Refuse to test between objectives of different kinds. Gaussian REML is a limit of all."""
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


def reference(smaller: Definition, larger: Definition) -> tuple[int, int]:
    """The test's degrees of freedom, and how many of them lie on a boundary."""
    require_comparable(smaller, larger)
    inner, outer = (each.problem(each.data, errors=False) for each in (smaller, larger))
    if inner.objective.restricted != outer.objective.restricted:
        raise InputError(
            'A REML fit does not compare with an ML fit. Use hj.fit(..., method="ml") for both.'
        )
    if inner.objective.restricted and not nesting.same_restriction(inner, outer):
        raise InputError(f"REML fits with different fixed effects do not compare. {USE_ML}")
    df = int((~outer.space.held).sum() - (~inner.space.held).sum())
    if df == 0:
        raise InputError(
            "The fits have equally many parameters, so neither is nested in the other. Compare "
            "them by their aic or bic instead."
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
