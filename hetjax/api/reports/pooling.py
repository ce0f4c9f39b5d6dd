"""`hj.pool`: Rubin's rules, with Barnard and Rubin's degrees of freedom."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.fits.base import Fit
from hetjax.api.model.definition import result_of
from hetjax.engine.special.tails import critical_value, f_tail
from hetjax.errors import InputError, listing, warn
from hetjax.inference.hypotheses.wald import check_level

_NUMBERS = ["estimate", "se", "df", "statistic", "p_value", "lower", "upper", "se_error", "fmi"]


def _table(number: int, given: Any, part: Any, options: Any) -> pd.DataFrame:
    if isinstance(given, Fit):
        result_of(given).fitted.require_maximum(f"Pooling fit {number}")
        return given.table(part, **options)
    table = given if isinstance(given, pd.DataFrame) else getattr(given, "table", None)
    if not isinstance(table, pd.DataFrame) or not {"estimate", "se"} <= set(table.columns):
        raise InputError("pool takes fits, marginal means, or tables with estimate and se.")
    if part is not None or options:
        raise InputError("part and the options of a table apply to fits only.")
    if getattr(table, "_null", 0.0) or "exponentiated" in table:
        raise InputError("Pool differences on the log scale, and then exponentiate the result.")
    return pd.DataFrame(table)


def _subject(given: Any) -> tuple[str, str]:
    """What a result is about, and where any covariates were held."""
    if isinstance(given, Fit):
        design = getattr(result_of(given).definition, "design", None)
        return str(design.location.response) if design else "", ""
    about = getattr(given, "_description", None)
    if about is None:
        return getattr(given, "_label", ""), ""
    return about.label, about.facts.get("Held at", "")


def pool(
    results: Sequence[Any], part: Any = None, *, level: float = 0.95, **options: Any
) -> pd.DataFrame:
    """Combine the analyses of several imputed data sets, by Rubin's rules.

    The estimates are averaged as they stand, so they should be on a scale where they are about
    normal. P-values and intervals are not adjusted for multiplicity.

    Args:
        results: One for each data set: fits, marginal means, or tables that have the columns
            estimate, se and df, such as comparisons.
        part: For fits, as in `Fit.table`, and so are the `options`.
        level: The coverage.

    Returns:
        Any labels, then estimate, se, df, statistic, p_value, lower, upper and fmi, the fraction
        of the information that is missing.

    Example:
        >>> trees = hj.datasets.trees()
        >>> filled = [trees.replace({"volume": {77.0: guess}}) for guess in (65, 70, 78)]
        >>> pooled = hj.pool([hj.fit("volume ~ diameter", data) for data in filled])
        >>> pooled["estimate"].round(1).to_dict()
        {'Intercept': -35.2, 'diameter': 4.9}
    """
    if not isinstance(results, list | tuple) or len(results) < 2:
        raise InputError("pool needs a list of at least two results, one for each imputation.")
    level, count = check_level(level), len(results)
    tables = [_table(j, each, part, options) for j, each in enumerate(results)]
    labels = [table.drop(columns=_NUMBERS, errors="ignore") for table in tables]
    for j, own in enumerate(labels):
        if not own.equals(labels[0]):
            raise InputError(
                f"Result {j} has other rows than the first. Fit one model to each data set, and "
                "hold any imputed covariate of a mean by `at`."
            )
    subjects, held = (list(dict.fromkeys(s)) for s in zip(*map(_subject, results), strict=True))
    if len(subjects) > 1:
        raise InputError(f"The results are of different things: {listing(subjects)}.")
    if len(held) > 1:
        warn(f"The means hold covariates at different values: {listing(held)}. Set them by `at`.")
    estimates, errors, complete = (
        np.array([table.get(name, pd.Series(np.inf, table.index)) for table in tables], float)
        for name in ("estimate", "se", "df")
    )
    estimate, between = estimates.mean(axis=0), (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    se = np.sqrt(np.mean(errors**2, axis=0) + between)
    with np.errstate(all="ignore"):
        share, inverse = between / se**2, 1 / complete.mean(axis=0)
        observed = inverse * (1 + 3 * inverse) / (1 + inverse) / (1 - share)
        df = 1 / (share**2 / (count - 1) + observed)
        statistic = np.where(np.isnan(tables[0].get("statistic", 0.0)), np.nan, estimate / se)
        known = np.where(np.isnan(df), 1 / (share**2 / (count - 1)), df)  # what has no test
        half, fmi = critical_value(level, known) * se, share + (1 - share) * 2 / (known + 3)
    tests = {"df": df, "statistic": statistic, "p_value": f_tail(statistic**2, 1, df)}
    ends = {"lower": estimate - half, "upper": estimate + half}
    return labels[0].assign(estimate=estimate, se=se, **tests, **ends, fmi=fmi)
