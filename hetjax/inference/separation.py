"""Words for responses that columns or levels predict perfectly, or nearly so."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hetjax.errors import listing
from hetjax.families.binomial import BINOMIAL
from hetjax.inference.problem import Fitted
from hetjax.inference.rowwise import row_values
from hetjax.models import collapse
from hetjax.models.multilevel import Multilevel

_HUGE_VARIANCE = 100


def _is_grouped_binomial(model: Any) -> bool:
    return isinstance(model, Multilevel) and model.density in BINOMIAL.values()


def _huge_variances(fitted: Fitted) -> list[str]:
    """The factors whose effects all but decide a binomial response."""
    model: Any = fitted.problem.objective
    if not _is_grouped_binomial(model):
        return []
    among = [1 if r is None else np.sum(r**2) / len(r) for r in model.layout.structure.roots]
    sizes = np.multiply(among, [np.trace(fitted.effect_covariance(f)) for f in model.factors])
    return [name for name, size in zip(model.factors, sizes, strict=True) if size > _HUGE_VARIANCE]


def by_columns(fitted: Fitted, name_rows: Callable[[np.ndarray], str]) -> str:
    """For a fit whose status is "separation"."""
    objective: Any = fitted.problem.objective
    data, (whitening, part) = fitted.problem.data, objective.space.leaf("coef")
    deviance = row_values(objective, fitted.params, data).residuals["deviance"] ** 2
    edge = data["y"] == 0
    if objective.density in BINOMIAL.values():
        edge |= data["y"] == data.get("trials", 1.0)
    certain = edge & ((deviance < -2 * collapse.CERTAIN) | ~data["y"].any())
    basis = whitening.basis[:, ~objective.space.held[part]]
    others = data["X"][~certain] @ basis
    spread, axes = np.linalg.eigh(others.T @ others)
    loose = basis @ axes[:, spread <= max(spread[0], 2 * collapse.UNDETERMINED() * len(edge))]
    shares = np.linalg.norm(loose, axis=1) * np.linalg.norm(data["X"], axis=0)
    columns = np.array(fitted.problem.names.short[part])[shares > 1e-3 * shares.max()]
    where = "every row" if certain.all() else name_rows(np.flatnonzero(certain))
    message = (
        f"The data are separated: {listing(columns)} can predict {where} perfectly, so the "
        "likelihood keeps rising as coefficients run to infinity. Drop or merge these terms, or "
        "hold one with `fixed`."
    )
    if huge := _huge_variances(fitted):
        message += (
            f" The variance of {listing(huge)} is running off too, and may be the cause: try "
            "integrate=hj.Quadrature() or hj.Importance()."
        )
    return message


def by_levels(fitted: Fitted) -> str | None:
    """For a converged fit, if its levels have only successes or only failures, or nearly. The
    likelihood may then rise with their variance for ever."""
    model: Any = fitted.problem.objective
    if not _is_grouped_binomial(model):
        return None
    data = fitted.problem.data
    failures = data.get("trials", 1.0) - data["y"]
    for factor, (_, part) in zip(model.layout.structure.factors, model.varcomps, strict=True):
        if factor.codes is None or len(factor.codes) > 1 or not fitted.free[part].any():
            continue
        counts = [np.bincount(factor.codes[0], each) for each in (data["y"], failures)]
        if not np.minimum(*counts).any() and np.maximum(*counts).max() > 1:
            return (
                f"The response is constant within every level of {factor.name!r}, so its variance "
                "has no finite estimate, and this maximum comes from the approximation alone. "
                "Model the levels' outcomes, one row each."
            )
    if huge := _huge_variances(fitted):
        return (
            f"The variance of {listing(huge)} is so large that most levels are all but certain "
            "successes or failures. The integral is then inaccurate, and so are the estimates and "
            "their errors; compare hj.Quadrature() or hj.Importance() at several sizes."
        )
    return None
