"""`hj.aic_table`: fits that need not be nested, ranked by an information criterion."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from hetjax.api.fits.base import Fit
from hetjax.api.model import comparison
from hetjax.api.model.definition import result_of
from hetjax.api.reports.side_by_side import named_fits
from hetjax.errors import InputError, check_choice
from hetjax.inference.hypotheses import nesting
from hetjax.inference.smooths.effective import for_criteria


def _require_alike(first: Fit, other: Fit) -> None:
    results = [result_of(fit) for fit in (first, other)]
    if not nesting.same_data(*(result.fitted.problem for result in results)):
        raise InputError(
            f"They have different rows or responses (nobs {first.nobs} and {other.nobs})."
        )
    models = [result.definition for result in results]
    plain = [model for model in models if not model.smooths]
    if len(plain) == len(models):
        comparison.require_same_likelihood(*models)
    elif any(model.template.objective.restricted for model in plain):
        raise InputError('Beside a fit with smooths, one without them needs method="ml".')
    given = [model.specification.density for model in models if hasattr(model, "specification")]
    if len({density.discrete for density in given if density.built_in}) > 1:
        raise InputError("One gives probabilities, and the other densities.")


def aic_table(fits: Mapping[str, Fit] | Sequence[Fit], criterion: str = "aic") -> pd.DataFrame:
    """Fits to the same data, from the best down. They need not be nested.

    Args:
        fits: By name, or in a list.
        criterion: What ranks them: "aic"; "aicc", which adds 2k(k + 1) / (nobs - k - 1); or "bic".

    Returns:
        The columns parameters, loglik, aic, aicc and bic; delta, the criterion less the lowest; and
        weight, which is in proportion to exp(-delta / 2).

    Raises:
        InputError: If two likelihoods do not compare, as under REML with different fixed effects.

    Example:
        >>> trees, formula = hj.datasets.trees(), "volume ~ log(diameter)"
        >>> fits = {name: hj.fit(formula, trees, family=name) for name in ("gamma", "weibull")}
        >>> hj.aic_table(fits).columns[-2:].tolist()
        ['delta', 'weight']
    """
    check_choice("criterion", criterion, ("aic", "aicc", "bic"))
    (name, first), *others = (named := named_fits(fits)).items()
    for other_name, other in others:
        try:
            _require_alike(first, other)
        except InputError as error:
            raise InputError(f"{name!r} and {other_name!r} do not compare. {error}") from None
    rows = []
    for fit in named.values():
        loglik, count = for_criteria(result_of(fit).fitted)
        spare = (fit.nobs or np.nan) - count - 1
        aicc = np.inf if spare <= 0 else fit.aic + 2 * count * (count + 1) / spare
        rows.append((count, loglik, fit.aic, aicc, fit.bic))
    columns = ["parameters", "loglik", "aic", "aicc", "bic"]
    table = pd.DataFrame(rows, pd.Index(list(named), name="fit"), columns)
    if table[criterion].isna().any():
        raise InputError(
            f"Some fit has no {criterion}: it lacks a likelihood, or a number of rows."
        )
    table = table.sort_values(criterion, kind="stable")
    delta = table[criterion] - table[criterion].min()
    return table.assign(delta=delta, weight=np.exp(-delta / 2) / np.exp(-delta / 2).sum())
