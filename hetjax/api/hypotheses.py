"""Wald, likelihood-ratio and score tests of fits."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.fits.base import Fit
from hetjax.api.fits.regression import RegressionFit
from hetjax.api.fits.tables import Tables
from hetjax.api.formula.arguments import as_correlation
from hetjax.api.formula.definition import FormulaDefinition, by_path, variance_paths
from hetjax.api.formula.model import formula_fit
from hetjax.api.formula.specification import caller_scope
from hetjax.api.model import comparison
from hetjax.api.model.definition import Result, result_of
from hetjax.api.model.options import Options
from hetjax.engine.covariance.correlation import Correlation
from hetjax.engine.covariance.unstructured import Semidefinite
from hetjax.engine.parameters.penalties import smoothing
from hetjax.engine.runtime import fit_recorder
from hetjax.engine.solvers.estimate import STEPS_BY
from hetjax.errors import InputError, check_choice, check_whole, listing, warn
from hetjax.inference.hypotheses import nesting, wald
from hetjax.inference.hypotheses.contrasts import read_hypotheses
from hetjax.inference.hypotheses.score import score_statistic
from hetjax.inference.problem import refuse_floor, require_expected
from hetjax.inference.smooths.effective import for_criteria
from hetjax.interfaces.linear import LinearGaussian


def _result(fit: Any) -> Result[Any]:
    return fit._analysis if isinstance(fit, Tables) else result_of(fit)


def wald_test(
    fit: Fit | Tables,
    hypotheses: Any,
    value: Any = 0.0,
    *,
    information: str | None = None,
    df: str | None = None,
    cluster: Any = None,
    correction: str | None = None,
) -> Any:
    """Test jointly that some parameters, or combinations of them, equal `value`.

    Args:
        fit: Any fit. The result of `model.estimate` gives a dict of arrays, and that of `fit.refit`
            a row per replicate. So they do in `hj.compare` and `hj.score_test`.
        hypotheses: One or a list. A string names a parameter, a term such as "scale_coef.g", or
            an entry of `params`. A dict such as {"coef.a": 1, "coef.b": -1} is a combination. So
            is each row of a DataFrame with such names for columns, or of an array over "coef".
        value: One number, or one for each parameter or combination.
        information: As in `Fit.table`, and so are `df`, `cluster` and `correction`.

    Returns:
        The F statistic, df, den_df and p_value, as in `anova`. Where den_df is infinite, the
        statistic times df is chi-squared.

    Example:
        >>> fit = hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())
        >>> hj.wald_test(fit, "days", value=10).round(2).to_dict()
        {'statistic': 0.09, 'df': 1.0, 'den_df': 17.0, 'p_value': 0.77}
    """
    contrasts, value, _ = read_hypotheses(_result(fit).fitted.problem, hypotheses, value)
    if isinstance(fit, Tables):
        if any(each is not None for each in (information, cluster, correction)):
            raise InputError("Give information and cluster when fitting, not to this test.")
        return fit._test(wald.joint_test(fit._analysis.fitted, contrasts, value, df))
    fitted = result_of(fit).with_errors(information, cluster, correction, contrasts.nonzero()[1])
    return pd.Series(wald.f_test(fitted, contrasts, value, df), name="wald")


def _likelihood_ratio(smaller: Fit, larger: Fit) -> tuple[float, int, float]:
    small, large = result_of(smaller), result_of(larger)
    inner, outer = small.fitted.problem, large.fitted.problem
    if not nesting.same_data(inner, outer):
        raise InputError(
            f"The fits have different rows or responses (nobs {smaller.nobs} and {larger.nobs}). "
            "Fit both to the same response and rows, such as data.dropna(subset=[...])."
        )
    test = comparison.likelihood_ratio(small, large)
    if test["statistic"] < comparison.NEGATIVE:
        warn(
            "The larger model has the lower likelihood: it is at a poor local maximum, or the "
            "models are not nested. Refit it with `start` values from the smaller one."
        )
    return float(test["statistic"]), test["df"], float(test["p_value"])


def _compare_two(fits: Sequence[Any]) -> Any:
    """`compare` for estimates or refits."""
    if len(fits) != 2 or type(fits[0]) is not type(fits[1]):
        raise InputError("compare takes fits, or two results of model.estimate or of fit.refit.")
    smaller, larger = sorted(map(_result, fits), key=lambda result: result.fitted.estimated)
    if not nesting.same_replicates(smaller.fitted, larger.fitted):
        raise InputError("The two have different rows or responses. Fit both to the same data.")
    test = fits[0]._test(comparison.likelihood_ratio(smaller, larger))
    if (recorder := fit_recorder.current()) is not None:
        recorder.ratios[id(test["statistic"])] = test["statistic"]
    return test


def compare(
    *fits: Fit | Tables,
    method: str = "asymptotic",
    replicates: int = 2000,
    seed: int = 0,
    progress: bool = True,
) -> Any:
    """Likelihood-ratio tests of nested fits, each against the next smaller.

    An added random effect, or t against normal, puts the null on a boundary, so its p-value is
    from an equal mixture of chi-squared on df - 1 and on df. With several at once the mixture is
    binomial, which is an approximation. Formula models are checked to be nested; custom
    likelihoods and families are taken on trust.

    Args:
        fits: In any order.
        method: "asymptotic"; or "bootstrap", which needs neither chi-squared nor a mixture. It
            simulates from the smaller fit, refits both, and adds the columns mc_se and failed.
        replicates: For the bootstrap, and so are `seed` and `progress`.

    Returns:
        A row per fit, smallest first and indexed by its position among the arguments, with
        columns parameters, loglik, aic, bic, statistic, df and p_value. Two results of
        `model.estimate` or of `fit.refit` give the last three, as in `hj.wald_test`.

    Raises:
        InputError: If the fits do not compare; the message says what would.

    Example:
        >>> constant = hj.fit("heart_wt ~ body_wt", hj.datasets.cats())
        >>> varying = hj.fit("heart_wt ~ body_wt", hj.datasets.cats(), scale="~ body_wt")
        >>> hj.compare(constant, varying).loc[1, ["statistic", "p_value"]].round(3).tolist()
        [8.121, 0.004]
    """
    simulated = check_choice("method", method, ("asymptotic", "bootstrap")) == "bootstrap"
    if not simulated and (replicates, seed) != (2000, 0):
        raise InputError('replicates and seed apply to method="bootstrap".')
    if any(isinstance(fit, Tables) for fit in fits):
        if simulated:
            raise InputError("A bootstrap test is for single fits.")
        return _compare_two(fits)
    table = _compare_fits(fits)
    if not simulated:
        return table
    how, results = (
        (check_whole("replicates", replicates, 1), seed, progress),
        list(map(result_of, fits)),
    )
    tests = [
        comparison.bootstrap_test(results[i], results[j], table["statistic"][j], *how)
        for i, j in pairwise(table.index)
    ]
    table[["p_value", "mc_se", "failed"]] = [(np.nan,) * 3, *tests]
    return table


def _compare_fits(fits: Sequence[Any]) -> pd.DataFrame:
    estimates = [result_of(fit).fitted for fit in fits]
    if len(fits) < 2:
        raise InputError("compare needs at least two fits.")
    for fitted in estimates:
        fitted.require_maximum("A likelihood-ratio test")
    order = sorted(range(len(fits)), key=lambda i: estimates[i].estimated)
    tests = [(np.nan,) * 3, *(_likelihood_ratio(fits[i], fits[j]) for i, j in pairwise(order))]
    rows = [
        (for_criteria(estimates[i])[1], fits[i].loglik, fits[i].aic, fits[i].bic, *test)
        for i, test in zip(order, tests, strict=True)
    ]
    columns = ["parameters", "loglik", "aic", "bic", "statistic", "df", "p_value"]
    return pd.DataFrame(rows, pd.Index(order, name="fit"), columns)


def score_test(
    fit: Fit | Tables,
    formula: str | None = None,
    *,
    scale: str | None = None,
    formulas: Mapping[str, str] | None = None,
    correlation: Correlation | None = None,
    free: str | Sequence[str] | None = None,
    information: str | None = None,
) -> Any:
    """Test a fit against a larger model, without fitting that one.

    Args:
        fit: The null fit.
        formula: The larger location formula, whole. Its response may be left out. New fixed
            effects need ML. For new random effects, in a linear mixed model only, the test is
            one-sided, with the mixture of `hj.compare`.
        scale: The larger scale formula, whole. Against a constant scale, under normal ML, this is
            the test of Breusch and Pagan.
        formulas: Larger formulas for the family's other parameters.
        correlation: A structure to add to independent residuals, such as an `hj.AR1`.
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
    if isinstance(formula, Fit | Tables):
        raise InputError("score_test takes the larger model's formulas. For two fits use compare.")
    null, model = _result(fit).fitted, _result(fit).definition
    if isinstance(fit, Fit):
        null.require_maximum("A score test")
    comparison.require_comparable(model)
    own = model.problem(model.data, errors=False)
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
    elif isinstance(model, FormulaDefinition):
        texts = model.specification.changed(formula, scale, formulas)
        correlation = as_correlation(correlation)
        model = model.reformulated(texts, caller_scope(), Options(fixed=fixed), correlation)
    else:
        raise InputError(
            "A custom likelihood has no formulas: fit it with `fixed`, then use `free`."
        )
    larger = model.problem(model.data)
    if larger.objective.restricted and not nesting.same_restriction(own, larger):
        raise InputError(
            "Restricted likelihoods with different fixed effects do not compare. "
            + comparison.USE_ML
        )
    edges = nesting.boundary_parameters(own, larger, by_name=True)
    linear = isinstance(larger.objective, LinearGaussian)
    if model.smooths and (not linear or isinstance(fit, Tables)):
        raise InputError(
            "With smooths, only a single fit of a linear model has a score test. Use hj.compare."
        )
    regrouped = not linear and variance_paths(larger.names) != variance_paths(names)
    if regrouped or edges > nesting.added_variances(own, larger) * linear:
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
    if kind.endswith("average"):
        refuse_floor(larger.data, "Average information")
    if isinstance(fit, Tables):
        from hetjax.inference.hypotheses import traced_score

        statistic = traced_score.score_statistic(null, own, larger, kind)
        p_value = wald.boundary_tail(statistic, df, edges)
        return fit._test({"statistic": statistic, "df": df, "p_value": p_value})
    values = null.optimum.values if unchanged else nesting.embed(null, larger)
    variances = own.space.each(lambda c: linear and isinstance(c, Semidefinite))
    stuck = (null.optimum.stuck & ~variances) | smoothing(own.space)
    moving = ~larger.space.held & ~np.isin(larger.names.paths, np.array(names.paths)[stuck])
    if linear or kind.endswith("average"):
        from hetjax.inference.hypotheses import variance_score

        statistic = variance_score.score_statistic(null, larger, values, moving, kind)
    else:
        statistic = score_statistic(larger, values, moving, kind)
    p_value = float(wald.boundary_tail(statistic, df, edges))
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
        raise InputError("scale_tests needs a linear formula model whose family has a 'sigma'.")
    result.fitted.require_maximum("A test of the scale")
    null, scope = result.definition, caller_scope()
    comparison.require_comparable(null)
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
