"""Wald, likelihood-ratio and score tests of fits."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.fits.base import Fit
from hetjax.api.fits.regression import RegressionFit
from hetjax.api.formula import methods
from hetjax.api.formula.arguments import as_correlation
from hetjax.api.formula.definition import by_path, variance_paths
from hetjax.api.formula.model import formula_fit
from hetjax.api.formula.specification import Specification, caller_scope
from hetjax.api.model.definition import result_of
from hetjax.api.model.options import Options
from hetjax.engine.covariance.correlation import Correlation
from hetjax.engine.covariance.unstructured import Semidefinite
from hetjax.engine.solvers.estimate import STEPS_BY
from hetjax.errors import InputError, check_choice, listing, warn
from hetjax.families.normal import NORMAL
from hetjax.inference.hypotheses import nesting, wald
from hetjax.inference.hypotheses.contrasts import read_hypotheses
from hetjax.inference.hypotheses.score import score_statistic
from hetjax.inference.problem import refuse_floor, require_expected
from hetjax.interfaces.linear import LinearGaussian

_USE_ML = 'Fit with hj.fit(..., method="ml") to test location terms, or use hj.wald_test.'


def _require_comparable(*models: Specification) -> None:
    """Refuse to test between objectives of different kinds. Gaussian REML is a limit of all."""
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


def wald_test(
    fit: Fit,
    hypotheses: Any,
    value: Any = 0.0,
    *,
    information: str | None = None,
    df: str | None = None,
    cluster: Any = None,
) -> pd.Series:
    """Test jointly that some parameters, or combinations of them, equal `value`.

    Args:
        fit: Any fit.
        hypotheses: One or a list. A string names a parameter, a term such as "scale_coef.g", or
            an entry of `params`. A dict such as {"coef.a": 1, "coef.b": -1} is a combination. So
            is each row of a DataFrame with such names for columns, or of an array over "coef".
        value: One number, or one for each parameter or combination.
        information: As in `Fit.table`, and so are `df` and `cluster`.

    Returns:
        The F statistic, df, den_df and p_value, as in `anova`. Where den_df is infinite, the
        statistic times df is chi-squared.

    Example:
        >>> fit = hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())
        >>> hj.wald_test(fit, "days", value=10).round(2).to_dict()
        {'statistic': 0.09, 'df': 1.0, 'den_df': 17.0, 'p_value': 0.77}
    """
    contrasts, value, _ = read_hypotheses(result_of(fit).fitted.problem, hypotheses, value)
    fitted = result_of(fit).with_errors(information, cluster)
    return pd.Series(wald.f_test(fitted, contrasts, value, df), name="wald")


def _likelihood_ratio(smaller: Fit, larger: Fit) -> tuple[float, int, float]:
    small, large = result_of(smaller), result_of(larger)
    inner, outer = small.fitted.problem, large.fitted.problem
    if not nesting.same_data(inner, outer):
        raise InputError(
            f"The fits have different rows or responses (nobs {smaller.nobs} and {larger.nobs}). "
            "Fit both to the same response and rows, such as data.dropna(subset=[...])."
        )
    if isinstance(smaller, RegressionFit) and isinstance(larger, RegressionFit):
        _require_comparable(small.definition.specification, large.definition.specification)
    if inner.objective.restricted != outer.objective.restricted:
        raise InputError(
            'A REML fit does not compare with an ML fit. Use hj.fit(..., method="ml") for both.'
        )
    if inner.objective.restricted and not nesting.same_restriction(inner, outer):
        raise InputError(f"REML fits with different fixed effects do not compare. {_USE_ML}")
    df = large.fitted.estimated - small.fitted.estimated
    if df == 0:
        raise InputError(
            "The fits have equally many parameters, so neither is nested in the other. Compare "
            "them by their aic or bic instead."
        )
    edges = nesting.boundary_parameters(inner, outer)
    statistic = 2 * (larger.loglik - smaller.loglik)
    if statistic < -1e-6:
        warn(
            "The larger model has the lower likelihood: it is at a poor local maximum, or the "
            "models are not nested. Refit it with `start` values from the smaller one."
        )
    elif statistic < 1e-9:
        statistic = 0.0
    return statistic, df, wald.boundary_tail(statistic, df, min(edges, df))


def compare(*fits: Fit) -> pd.DataFrame:
    """Likelihood-ratio tests of nested fits, each against the next smaller.

    An added random effect, or t against normal, puts the null on a boundary, so its p-value is
    from an equal mixture of chi-squared on df - 1 and on df. With several at once the mixture is
    binomial, which is an approximation. Formula models are checked to be nested; custom
    likelihoods and families are taken on trust.

    Returns:
        A row per fit, smallest first and indexed by its position among the arguments, with
        columns parameters, loglik, aic, bic, statistic, df and p_value.

    Raises:
        InputError: If the fits do not compare; the message says what would.

    Example:
        >>> constant = hj.fit("heart_wt ~ body_wt", hj.datasets.cats())
        >>> varying = hj.fit("heart_wt ~ body_wt", hj.datasets.cats(), scale="~ body_wt")
        >>> hj.compare(constant, varying).loc[1, ["statistic", "p_value"]].round(3).tolist()
        [8.121, 0.004]
    """
    estimates = [result_of(fit).fitted for fit in fits]
    if len(fits) < 2:
        raise InputError("compare needs at least two fits.")
    for fitted in estimates:
        fitted.require_maximum("A likelihood-ratio test")
    order = sorted(range(len(fits)), key=lambda i: estimates[i].estimated)
    tests = [(np.nan,) * 3, *(_likelihood_ratio(fits[i], fits[j]) for i, j in pairwise(order))]
    rows = [
        (estimates[i].estimated, fits[i].loglik, fits[i].aic, fits[i].bic, *test)
        for i, test in zip(order, tests, strict=True)
    ]
    columns = ["parameters", "loglik", "aic", "bic", "statistic", "df", "p_value"]
    return pd.DataFrame(rows, pd.Index(order, name="fit"), columns)


def score_test(
    fit: Fit,
    formula: str | None = None,
    *,
    scale: str | None = None,
    formulas: Mapping[str, str] | None = None,
    correlation: Correlation | None = None,
    free: str | Sequence[str] | None = None,
    information: str | None = None,
) -> pd.Series:
    """Test a fit against a larger model, without fitting that one.

    Args:
        fit: The null fit.
        formula: The larger location formula, whole. Its response may be left out. New fixed
            effects need ML. For new random effects, in a linear mixed model only, the test is
            one-sided, with the mixture of `hj.compare`.
        scale: The larger scale formula, whole. Against a constant scale, under normal ML, this is
            the test of Breusch and Pagan.
        formulas: Larger formulas for the family's other parameters.
        correlation: An `hj.AR1` to add.
        free: Parameters that the fit held with `fixed`, to release. With no other argument, all.
        information: "expected", the default where the model has it, or "observed"; for the normal
            family also "average" or "exact_average".

    Returns:
        The chi-squared statistic, its df and p_value.

    Example:
        >>> fit = hj.fit("heart_wt ~ body_wt", hj.datasets.cats())
        >>> hj.score_test(fit, scale="~ body_wt").round(3).to_dict()
        {'statistic': 10.656, 'df': 1.0, 'p_value': 0.001}
    """
    if isinstance(formula, Fit):
        raise InputError("score_test takes the larger model's formulas. For two fits use compare.")
    null, model = result_of(fit).fitted, result_of(fit).definition
    null.require_maximum("A score test")
    if isinstance(fit, RegressionFit):
        _require_comparable(model.specification)
    names, fixed = model.names, by_path(model.names, "fixed", model.options.fixed)
    unchanged = all(change is None for change in (formula, scale, formulas, correlation))
    if free is not None:
        released = [names.paths[i] for i in names.indices(free)]
        if loose := [path for path in released if path not in fixed]:
            raise InputError(
                f"free names {listing(loose)}, which the fit did not hold with `fixed`."
            )
        fixed = {path: value for path, value in fixed.items() if path not in released}
    elif unchanged:
        fixed = {}

    if unchanged:
        model = model.configured(Options(fixed=fixed, information="observed"))
    elif isinstance(fit, RegressionFit):
        texts = model.specification.changed(formula, scale, formulas)
        correlation = as_correlation(correlation)
        model = model.reformulated(texts, caller_scope(), Options(fixed=fixed), correlation)
    else:
        raise InputError(
            "A custom likelihood has no formulas: fit it with `fixed`, then use `free`."
        )
    larger = model.problem(model.data)
    if larger.objective.restricted and not nesting.same_restriction(null.problem, larger):
        raise InputError(
            f"Restricted likelihoods with different fixed effects do not compare. {_USE_ML}"
        )
    edges = nesting.boundary_parameters(null.problem, larger)
    linear = isinstance(larger.objective, LinearGaussian)
    regrouped = not linear and variance_paths(larger.names) != variance_paths(names)
    if regrouped or edges > nesting.added_variances(null.problem, larger) * linear:
        raise InputError(
            "The null value lies on a boundary. Fit the larger model and use hj.compare."
        )
    df = int((~larger.space.held).sum()) - null.estimated
    if df <= 0:
        raise InputError(
            "There is nothing to test: give a larger formula, or hold a parameter with `fixed`."
        )

    default = "observed" if larger.objective.expected_route is None else "expected"
    kind = check_choice("information", information or default, STEPS_BY.values())
    if kind == "expected":
        require_expected(larger.objective, 'information="expected"')
    values = null.optimum.values if unchanged else nesting.embed(null, larger)
    variances = null.problem.space.each(lambda c: linear and isinstance(c, Semidefinite))
    stuck = null.optimum.stuck & ~variances
    moving = ~larger.space.held & ~np.isin(larger.names.paths, np.array(names.paths)[stuck])
    if linear or kind.endswith("average"):
        refuse_floor(larger.data, "Average information")
        from hetjax.inference.hypotheses import variance_score

        statistic = variance_score.score_statistic(null, larger, values, moving, kind)
    else:
        statistic = score_statistic(larger, values, moving, kind)
    p_value = wald.boundary_tail(statistic, df, edges)
    return pd.Series({"statistic": statistic, "df": df, "p_value": p_value}, name="score")


def scale_tests(fit: Fit, candidates: str | Sequence[str]) -> pd.DataFrame:
    """Score and likelihood-ratio tests of some scale formulas, each against the fit's own.

    Every candidate is fitted to the same rows by the same method. A test that cannot be made is
    NaN, and a warning says why. A candidate that does not contain the fit's scale has no tests, but
    still has its aic and bic.

    Args:
        fit: The null fit, usually with a constant scale.
        candidates: Whole scale formulas, as in ["~ x", "~ x + z"].

    Returns:
        A row for the fit and for each candidate, by formula, with columns df, score, score_p, lrt,
        lrt_p, loglik, aic, bic and status.

    Example:
        >>> fit = hj.fit("heart_wt ~ body_wt", hj.datasets.cats())
        >>> hj.scale_tests(fit, ["~ body_wt", "~ sex"])["lrt_p"].round(3).to_dict()
        {'~ 1': nan, '~ body_wt': 0.004, '~ sex': 0.049}
    """
    result = result_of(fit)
    if not isinstance(fit, RegressionFit) or "scale_coef" not in fit.params:
        raise InputError("scale_tests needs a formula model whose family has a 'sigma'.")
    result.fitted.require_maximum("A test of the scale")
    null, scope = result.definition, caller_scope()
    _require_comparable(null.specification)
    listed = isinstance(candidates, Iterable) and not isinstance(candidates, str)
    texts: list[Any] = list(candidates) if listed else [candidates]
    models = [null.reformulated({"sigma": text}, scope, null.lasting_options()) for text in texts]

    def summary(fit: Fit) -> dict[str, Any]:
        own = {"loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic}
        return {"status": fit.status} | (own if fit.converged else {})

    rows = [summary(fit)]
    for text, model in zip(texts, models, strict=True):
        larger, problems = formula_fit(model.fit()), []
        row = summary(larger)
        try:
            row["score"], row["df"], row["score_p"] = score_test(fit, scale=text)
        except InputError as error:
            problems.append(str(error))
        try:
            if larger.converged and result_of(larger).fitted.estimated < result.fitted.estimated:
                raise InputError("It is smaller than the fit's own scale.")
            if larger.converged:
                row["lrt"], row["df"], row["lrt_p"] = _likelihood_ratio(fit, larger)
        except InputError as error:
            problems.append(str(error))
        if problems:
            warn(f"The scale {text!r} lacks a test. {problems[-1]}")
        rows.append(row)
    index = pd.Index([null.design.encoders["X_scale"].formula.text, *texts], name="scale")
    columns = ["df", "score", "score_p", "lrt", "lrt_p", "loglik", "aic", "bic", "status"]
    return pd.DataFrame(rows, index, columns)
