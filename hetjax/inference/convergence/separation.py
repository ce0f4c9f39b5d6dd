"""Messages for complete and quasi-complete separation: responses predicted perfectly."""

from functools import partial
from typing import Any

import numpy as np

from hetjax.engine.derivatives import rowwise
from hetjax.errors import listing
from hetjax.families.binomial import BINOMIAL
from hetjax.inference.convergence.naming import Naming
from hetjax.inference.fitted_rows import free_basis, over_rows, row_values
from hetjax.inference.problem import Fitted
from hetjax.interfaces import degenerate
from hetjax.interfaces.latent_effects import LatentEffects
from hetjax.interfaces.layout import level_variance
from hetjax.interfaces.rows import RowModel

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
    huge = np.array(model.factors)[sizes > _HUGE_VARIANCE].tolist()
    return [name for name in huge if name not in model.layout.structure.errors]


def _unvarying(model: LatentEffects, x: Any, data: Any) -> Any:
    return model.unvarying(model.prepare(data))


def _row_chances(model: RowModel, etas: Any, row: Any) -> tuple[Any, Any]:
    """Each row's log-likelihood, and whether that is of a probability."""
    atoms = model.density.is_atom(row["y"], model.arguments(etas, row))
    return rowwise.per_row(model.row_loglik, etas, row), atoms & row["used"]


def _culprits(fitted: Fitted, naming: Naming, j: int, certain: np.ndarray, surely: bool) -> Any:
    """In words, the columns of predictor `j` that only the `certain` rows determine, and those
    rows. Unless there `surely` are some, it may be None."""
    objective: Any = fitted.problem.objective
    predictor = objective.regression.predictors[j]
    design, basis = (
        fitted.problem.data[predictor.design],
        free_basis(objective.space, predictor.key),
    )
    others = design[~certain] @ basis
    spread, axes = np.linalg.eigh(others.T @ others)
    least = max(spread[0] * surely, 2 * degenerate.UNDETERMINED() * len(design))
    if not (loose := basis @ axes[:, spread <= least]).size:
        return None
    shares = np.linalg.norm(loose, axis=1) * np.linalg.norm(design, axis=0)
    names = np.array(fitted.problem.names.short[predictor.part(objective.space)])
    where = "every row" if certain.all() else naming.rows(certain)
    return naming.columns(names[shares > 1e-3 * shares.max()], certain), where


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
    data, model, culprits = (
        fitted.problem.data,
        objective.regression,
        partial(_culprits, fitted, naming),
    )
    values = row_values(objective, fitted.params, data)
    if (j := model.density.zero) is not None and model.predictors[j].design is not None:
        logits = values.etas[:, j]
        certain = abs(logits) > degenerate.SATURATED
        if (logits > -degenerate.SATURATED).any() and (own := culprits(j, certain, False)):
            ends = ["0"] * bool((logits[certain] < 0).any()) + ["1"] * bool(
                (logits[certain] > 0).any()
            )
            return (
                f"The zero part is separated: {own[0]} can give {own[1]} a probability of "
                f"{' or '.join(ends)} of an extra zero, so its coefficients run to infinity. Drop "
                "or "
                'merge these terms in formulas={"zero": ...}, or hold one with `fixed`.'
            )
    logs, atoms = over_rows(_row_chances, model, list(values.etas.T), data)
    columns, where = culprits(0, atoms & ((logs > degenerate.CERTAIN) | ~data["y"].any()), True)
    message = (
        f"The data are separated: {columns} can predict {where} "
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
