"""Messages for complete and quasi-complete separation: responses predicted perfectly."""

from typing import Any

import numpy as np

from hetjax.errors import listing
from hetjax.families.binomial import BINOMIAL
from hetjax.inference.convergence.naming import Naming
from hetjax.inference.fitted_rows import free_basis, row_values
from hetjax.inference.problem import Fitted
from hetjax.interfaces import degenerate
from hetjax.interfaces.latent_effects import LatentEffects
from hetjax.interfaces.layout import level_variance

_HUGE_VARIANCE = 100


def _is_grouped_binomial(model: Any) -> bool:
    return isinstance(model, LatentEffects) and model.density in BINOMIAL.values()


def _huge_variances(fitted: Fitted) -> list[str]:
    """The factors whose effects all but decide a binomial response."""
    model: Any = fitted.problem.objective
    if not _is_grouped_binomial(model):
        return []
    among = [level_variance(root) for root in model.layout.structure.roots]
    sizes = np.multiply(among, [np.trace(fitted.effect_covariance(f)) for f in model.factors])
    return [name for name, size in zip(model.factors, sizes, strict=True) if size > _HUGE_VARIANCE]


def _unvarying(model: LatentEffects, x: Any, data: Any) -> Any:
    return model.unvarying(model.prepare(data))


def in_words(fitted: Fitted, naming: Naming) -> str:
    """The message for a fit whose status is "separation", naming the columns or the factor."""
    objective: Any = fitted.problem.objective
    if _is_grouped_binomial(objective):
        unvarying = fitted.problem.run(_unvarying, fitted.optimum.x)
        for name in np.array(objective.factors)[unvarying]:
            return (
                f"The response is constant within every level of {str(name)!r}, so its variance "
                "has no finite estimate. Model the levels' outcomes, one row each."
            )
    data, part = fitted.problem.data, objective.space.leaf("coef")[1]
    deviance = row_values(objective, fitted.params, data).residuals["deviance"] ** 2
    edge = data["y"] == 0
    if objective.density in BINOMIAL.values():
        edge |= data["y"] == data.get("trials", 1.0)
    certain = edge & ((deviance < -2 * degenerate.CERTAIN) | ~data["y"].any())
    basis = free_basis(objective.space, "coef")
    others = data["X"][~certain] @ basis
    spread, axes = np.linalg.eigh(others.T @ others)
    loose = basis @ axes[:, spread <= max(spread[0], 2 * degenerate.UNDETERMINED() * len(edge))]
    shares = np.linalg.norm(loose, axis=1) * np.linalg.norm(data["X"], axis=0)
    columns = np.array(fitted.problem.names.short[part])[shares > 1e-3 * shares.max()]
    where = "every row" if certain.all() else naming.rows(certain)
    message = (
        f"The data are separated: {naming.columns(columns, certain)} can predict {where} "
        "perfectly, so the likelihood keeps rising as coefficients run to infinity. Drop or merge "
        "these terms, or hold one with `fixed`."
    )
    if huge := _huge_variances(fitted):
        message += (
            f" The variance of {listing(huge)} is running off too, and may be the cause: try "
            "integrate=hj.Quadrature() or hj.Importance()."
        )
    return message


def by_levels(fitted: Fitted) -> str | None:
    """The warning for a converged fit whose levels have nearly all successes or all failures."""
    if not (huge := _huge_variances(fitted)):
        return None
    return (
        f"The variance of {listing(huge)} is so large that most levels are all but certain "
        "successes or failures. The integral is then inaccurate, and so are the estimates and "
        "their errors; compare hj.Quadrature() or hj.Importance() at several sizes."
    )
