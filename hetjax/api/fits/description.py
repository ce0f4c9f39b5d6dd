"""The title, model description and outcome at the top of a fit's summary."""

import math
from typing import Any

from hetjax.api.formula import methods
from hetjax.api.formula.definition import FormulaDefinition
from hetjax.api.model.definition import result_of
from hetjax.inference.hypotheses import wald

Description = tuple[str, dict[str, str], dict[str, list[int]]]
"""A summary's title, its opening facts, and the parameters under each heading."""

_FAMILIES = {
    "normal": "Gaussian",
    "t": "Student t",
    "skew_t": "Skew t",
    "negbin": "Negative binomial",
}
_SCALES = {"log_sigma": "log sigma", "log_variance": "log variance"}


def describe(model: FormulaDefinition) -> Description:
    specification, design = model.specification, model.design
    density, rows, family = specification.density, design.rows, specification.density.name
    if density.built_in:
        family = _FAMILIES.get(family, family.capitalize())
    about: dict[str, str] = {}
    sections: dict[str, list[int]] = {}
    for name, predictor in specification.predictors.items():
        link, indices = predictor.link.name, model.names.indices(predictor.key)
        if predictor.design is None:
            sections["Shape"] = sections.pop("Shape", []) + indices
            continue
        role = "Location" if predictor.key == "coef" else "Scale" if name == "sigma" else name
        about[role] = design.encoders[predictor.design].formula.text
        modelled = _SCALES.get(link, link) if name == "sigma" else f"{link} {name}"
        sections[role if link == "identity" else f"{role} ({modelled})"] = indices
    for role in ("weights", "offset", "trials", "sigma_min"):
        if (source := design.sources.get(role)) is not None:
            text = f"{source:g}" if isinstance(source, float) else source
            label = "Least sigma" if role == "sigma_min" else role.capitalize()
            about[label] = text if isinstance(text, str) else "as given"
    empty = "with no trials" if "trials" in design.arrays else "of zero weight"
    reasons = {"with missing values": rows.incomplete, empty: rows.zero_weight}
    reasons["as outliers"] = rows.deleted
    dropped = " and ".join(f"{count:,} {why}" for why, count in reasons.items() if count)
    about["Rows"] = f"{len(rows.used):,}" + (f" (dropped {dropped})" if dropped else "")
    if specification.method not in ("ml", "reml", *methods.ALTERNATING):
        about["Location errors"] = "expected information"
    return f"{family} regression by {methods.describe(specification.method)}", about, sections


def outcome(fit: Any, sampling: dict[str, float] | None) -> dict[str, str]:
    """How any fit ended, and where its standard errors come from."""
    fitted = result_of(fit).fitted
    errors = f"{fitted.problem.settings.information} information"
    if fitted.problem.settings.information == "sandwich":
        codes = fitted.problem.clusters
        errors = "sandwich" if codes is None else f"sandwich, {codes.max() + 1:,} clusters"
    facts = {"Status": fit.status, "Log-likelihood": f"{fit.loglik:.4f}"}
    if fit.nobs is None:
        facts["AIC"] = f"{fit.aic:.2f}"
    else:
        facts["AIC, BIC"] = f"{fit.aic:.2f}, {fit.bic:.2f}"
    if fit.converged and math.isnan(fit.loglik):  # the method has no likelihood
        facts = {"Status": fit.status}
    facts["Standard errors"] = errors
    if sampling:
        size, error = sampling["effective_size"], sampling["mc_error"]
        facts["Integration"] = (
            f"{result_of(fit).definition.rule.draws:,} draws, at least {size:,.0f} effective; "
            f"Monte Carlo error {error:.2g}"
        )
    if wald.default_df(fitted) and fit.converged:
        facts["Tests"] = "Satterthwaite's degrees of freedom"
    return facts
