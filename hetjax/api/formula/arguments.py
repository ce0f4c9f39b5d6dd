"""`hj.fit` and `hj.from_formula`: checking a formula model's arguments."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hetjax.api.formula import categories, methods, route
from hetjax.api.formula.definition import MATRIX_FORMULA
from hetjax.api.formula.dependence import with_visits
from hetjax.api.formula.following import with_fitted
from hetjax.api.formula.model import FormulaFit, FormulaModel
from hetjax.api.formula.specification import Specification, caller_scope, other_formulas
from hetjax.api.model.arrays import by_name
from hetjax.api.model.options import Options, Start
from hetjax.api.nonlinear.definition import kind_of, with_curve
from hetjax.design.build import Dependence, build
from hetjax.design.data.rows import as_source
from hetjax.design.data.table import Table, as_column, is_frame
from hetjax.design.terms import precision
from hetjax.engine.blocked.matrix_free import Iterative
from hetjax.engine.covariance.correlation import Correlation
from hetjax.engine.latent.points import read_rule
from hetjax.errors import InputError, check_choice
from hetjax.families.family import Family, resolve, sources_of
from hetjax.families.links import KNOWN, SCALE_LINKS


def as_correlation(correlation: Any) -> Correlation | None:
    """The `correlation` argument, checked."""
    if correlation is None or isinstance(correlation, Correlation):
        return correlation
    raise InputError(f'correlation must be like hj.AR1(time="t", by="g"); got {correlation!r}.')


def _dependence(
    correlation: Any, Z: Any, known_cov: Any, inverses: Any, table: Table
) -> Dependence:
    known, precisions = by_name("known_cov", known_cov), dict[str, Any]()
    for name, given in by_name("known_precision", inverses).items():
        if name in known:
            raise InputError(f"Give {name!r} a known_cov or a known_precision, not both.")
        covariance, large = precision.read(name, given, table)
        (precisions if large else known)[name] = large or covariance
    return Dependence(as_correlation(correlation), by_name("Z", Z), known, 1.0, precisions)


def _from_matrices(y: Any, design: Any, others: dict[str, Any]) -> tuple[str, Any, dict[str, Any]]:
    """A response and plain matrices, as a formula and a table that hold the same."""
    if design is None or isinstance(design, Mapping | str):
        raise InputError('Pass a formula such as "y ~ x" and data, or a response and its matrix.')
    data, texts = {"y": y, "X": design}, dict(others)
    for name, matrix in others.items():
        if not isinstance(matrix, str):
            key = "X_scale" if name == "sigma" else f"X_{name}"
            data[key], texts[name] = matrix, f"~ 0 + {key}"
    for key in list(data)[1:]:
        if not is_frame(data[key]) and np.ndim(data[key]) == 1:
            data[key] = as_column(data[key], key).to_frame()
    return MATRIX_FORMULA, data, texts


def from_formula(
    formula: Any,
    data: Any,
    *,
    scale: Any = None,
    scale_link: str = "log_sigma",
    family: str | Family = "normal",
    formulas: Mapping[str, Any] | None = None,
    nonlinear: Mapping[str, str] | None = None,
    method: methods.Method | None = None,
    weights: Any = None,
    variances: Any = None,
    offset: Any = None,
    trials: Any = None,
    sigma_min: Any = None,
    correlation: Correlation | None = None,
    effects: str | Family = "normal",
    integrate: Any = "auto",
    known_cov: Mapping[str, Any] | None = None,
    known_precision: Mapping[str, Any] | None = None,
    Z: Mapping[str, Any] | None = None,
    start: Start = None,
    fixed: Mapping[str, Any] | None = None,
    solver: Any = "auto",
    information: str | None = None,
    cluster: Any = None,
    correction: str | None = None,
) -> FormulaModel:
    """The model that `hj.fit` would fit with these arguments, as an `hj.Model`.

    Its `data` are a dict of arrays. In their place its methods take a response alone, or a dict
    that replaces some of those arrays. That dict may add a "mask", which is false for any rows to
    leave out. A formula with no left side makes a model to simulate from before there are data.

    Example:
        >>> model = hj.from_formula("volume ~ diameter", hj.datasets.trees())
        >>> model.data["X"].shape, model.fit().status
        ((31, 2), 'converged')
    """
    density, held = resolve(family)
    method = methods.read(method)
    check_choice("scale_link", scale_link, SCALE_LINKS)
    if density.categories and (weights is not None or scale_link != "log_sigma" or sigma_min):
        raise InputError(
            f"The {density.name} family takes no weights, scale_link or sigma_min. For counts of "
            "equal rows, repeat them: data.loc[data.index.repeat(data['count'])]."
        )
    if "sigma" not in density.names and (weights is not None or scale_link != "log_sigma"):
        hint = " Give binomial totals as trials, and log exposures as offset." * density.discrete
        raise InputError(
            f"The {density.name} family has no parameter 'sigma', so it takes no scale_link and "
            f"no weights, which are precisions.{hint}"
        )
    if variances is not None and not density.symmetric_location_scale:
        raise InputError(f"variances are for the normal and t families, not the {density.name}.")
    if variances is not None and (sigma_min is not None or (weights is not None and scale is None)):
        raise InputError("Known variances take no sigma_min, and no weights without a `scale`.")
    if trials is not None and not density.has_trials:
        raise InputError(f"trials are for the binomial family, not the {density.name}.")
    tails, asked = methods.read_effects(effects), integrate
    asked = Iterative() if isinstance(asked, str) and asked == "iterative" else asked
    iterative = isinstance(asked, Iterative)
    integrate = "laplace" if iterative else read_rule(asked, "auto", "laplace", "iterative")
    others = other_formulas(density, held, scale, formulas)
    if not isinstance(formula, str):
        formula, data, others = _from_matrices(formula, data, others)
    options = Options().updated(Options(start, fixed, solver, information, cluster, correction))

    given = {"weights": weights, "offset": offset, "trials": trials, "cluster": cluster}
    given |= {"sigma_min": sigma_min, "variances": variances}
    sources = {role: as_source(role, value) for role, value in given.items() if value is not None}
    sources |= sources_of(family)
    table, planned = Table(data), formula.lstrip().startswith("~")
    if planned:
        table, response = table.with_ones("y")
        formula = f"{response} {formula.lstrip()}"
    every = {density.names[0]: formula, "sigma": "~ 1", **others}
    link = KNOWN if variances is not None and scale is None else SCALE_LINKS[scale_link]
    specification = Specification(
        every, density, held, link, method or "ml", tails, planned=planned
    )
    specification = with_fitted(specification, table, caller_scope())
    if nonlinear is not None:
        specification = with_curve(specification, nonlinear, list(table.names), caller_scope())
    sources |= specification.sources
    dependence = _dependence(correlation, Z, known_cov, known_precision, table)
    table.check_order(given)
    design = build(
        table, specification.texts(), sources, dependence, caller_scope(), density.reading
    )
    if density.categories:
        specification, design = categories.bound(specification, design, scale, formulas)
        density = specification.density
    if link is not KNOWN and (by_visit := with_visits(design, specification.texts())):
        specification = replace(
            specification, formulas={**specification.formulas, "sigma": by_visit}
        )
        design = design.reformulated(specification.texts(), caller_scope(), None)
    if design.location.has_trials and not density.has_trials:
        raise InputError(
            f"A response cbind(successes, failures) is for the binomial family, not the "
            f"{density.name}."
        )
    for name in (name for each in design.encoders.values() for name in each.formula.removed):
        table.column(name)  # a misspelt one would be left in the model
    t_effects = tails is not None
    integrate = methods.for_pql_or_mcem(method, design, density, t_effects, integrate)
    rule = methods.choose_rule(design, density, t_effects, integrate)
    method = methods.choose_method(method, density, t_effects, rule)
    unasked = integrate == "auto" and rule is None and method != "pql"
    specification = replace(specification, method=method, rule=rule, laplace_by_default=unasked)
    define = partial(kind_of(specification, design), specification, options=options)
    return FormulaModel(route.defined(define, specification, design, asked))


def fit(
    formula: Any,
    data: Any,
    *,
    scale: Any = None,
    scale_link: str = "log_sigma",
    family: str | Family = "normal",
    formulas: Mapping[str, Any] | None = None,
    nonlinear: Mapping[str, str] | None = None,
    method: methods.Method | None = None,
    weights: Any = None,
    variances: Any = None,
    offset: Any = None,
    trials: Any = None,
    sigma_min: Any = None,
    correlation: Correlation | None = None,
    effects: str | Family = "normal",
    integrate: Any = "auto",
    known_cov: Mapping[str, Any] | None = None,
    known_precision: Mapping[str, Any] | None = None,
    Z: Mapping[str, Any] | None = None,
    start: Start = None,
    fixed: Mapping[str, Any] | None = None,
    solver: Any = "auto",
    information: str | None = None,
    cluster: Any = None,
    correction: str | None = None,
    progress: bool = True,
) -> FormulaFit:
    """Fit a regression or a mixed model, with a model for its scale.

    Row i has location x_i'beta + offset_i, plus any random effects, on the family's link. Its scale
    is sigma_i / sqrt(weights_i), where scale_link(sigma_i) = z_i'lambda. Rows with a missing value
    are dropped.

    Args:
        formula: Such as "y ~ x + C(f) + (x | g)". It is evaluated as Python, so trust its source.
            R's `offset()`, `cbind()`, `factor()`, `I(x^2)` and `%in%` have R's meaning.
            For plain matrices pass the response here and its design as `data`; no intercept is
            added.
        data: A pandas, polars or pyarrow frame, or a dict of arrays.
        scale: A formula for sigma, by default "~ 1". It may have random effects, and read
            the mean as `fitted`. With plain matrices, a matrix.
        scale_link: "log_sigma", "log_variance", "sigma", "variance" or "precision" (1 / sigma^2).
        family: "normal", "t", `hj.StudentT(nu=4)`, "skew_t", `hj.SkewT(nu=4)`, "sinh_arcsinh";
            "gamma", "lognormal", "weibull", "inverse_gaussian", "box_cox_t", "tweedie";
            "poisson", "negbin", "negbin1", "compois"; "binomial", `hj.Binomial(link="probit")`,
            "beta_binomial", "beta", "ordered_beta"; "ordinal", `hj.Ordinal(link="probit")`,
            "multinomial"; or your own `hj.Family`. `hj.ZeroInflated`, `hj.Hurdle`, `hj.Truncated`
            and `hj.Censored` wrap any of them but the categorical ones.
        formulas: Models for the family's other parameters, as in {"nu": "~ x"} for log nu.
        nonlinear: Makes the right side of `formula` an expression for the mean, in columns and in
            these parameters, each with its own formula: {"a": "~ 1 + (1 | g)", "b": "~ x"}. Under
            a key such as "a + b" their random effects correlate. Give each a `start`.
        method: "reml" or "ml". The default is "reml" for the normal family, but "ml" for any
            other, and with t effects, quadrature or sampling. The t also has Taylor's
            "modified_profile" or `hj.ModifiedProfile(...)`, "partial_laplace" or
            `hj.PartialLaplace(...)`, and the experimental "stably_adjusted". Generalised mixed
            models have "pql" and "mcem", for comparisons.
        weights: Precisions, as a column name or an array. A zero drops the row.
        variances: Likewise, each row's known variance, as in a meta-analysis. No sigma is then
            estimated, unless `scale` models a further variance that is added to them.
        offset: Added to the location's predictor, as a column name, an array or a number.
        trials: Likewise, the totals of a binomial response. A row with none is dropped.
        sigma_min: Likewise, a floor on sigma, before any weights, for independent rows.
        correlation: For normal residuals that are correlated: `hj.AR1`, `hj.ARMA`,
            `hj.Unstructured`, `hj.CompoundSymmetry`, `hj.Toeplitz`, `hj.Antedependence`,
            `hj.Matern` or `hj.Kernel`, or a product of two.
        effects: The law of the random effects: "normal", "t" or `hj.StudentT(nu=4)`.
        integrate: "laplace", `hj.Quadrature(nodes)` or `hj.Importance(draws, seed)`. "auto" is
            Laplace's method for normal effects, and quadrature or sampling for t effects. It warns
            where a quick check finds Laplace's method poor. A linear mixed model needs none of
            these. For any family, `hj.Iterative(probes, seed)` is the matrix-free route, which
            "auto" takes only if the exact one will not fit in memory.
        known_cov: For any grouping factors, the covariance among their levels, such as a kinship
            matrix: a DataFrame labelled by level, or an array in the levels' sorted order.
        known_precision: Likewise its inverse, which may be sparse, or a pair (matrix, labels).
        Z: Your own designs for random effects, by name: dense or scipy.sparse matrices with a row
            for each row of `data`. The columns of one share a variance.
        start: Starting values by name, as in {"nu": 3, "coef.x": 1.0}, or another fit's `params`.
            From a list of these the highest maximum is kept. A function of the model's data,
            written in JAX, may return either.
        fixed: Values to hold, named likewise.
        solver: "auto", "newton", "fisher" or an optax optimiser; for the normal family also
            "average" or "exact_average".
        information: For standard errors: "expected", the default for the normal family;
            "observed", the default otherwise; "sandwich"; or, for the normal family,
            "average" or "exact_average".
        cluster: Labels of independent clusters for sandwich errors, as a column name or an array.
            By default they are the model's outermost groups or series, or else the rows.
        correction: The sandwich's small-sample correction: "CR1", "CR2" or "CR3" for clusters,
            and "HC1", "HC2" or "HC3" for independent rows. "CR2" has degrees of freedom of its own.
        progress: Whether a fit of more than five seconds shows its steps.

    Raises:
        InputError: If the data, a formula or an argument cannot be used.

    Warns:
        FitWarning: If rows or columns were dropped, or the search found no maximum. The fit is
            returned all the same; see its `status`.

    Example:
        >>> fit = hj.fit("volume ~ diameter + height", hj.datasets.trees(), scale="~ height")
        >>> list(fit.scale_coef.index), fit.status
        (['Intercept', 'height'], 'converged')
    """
    arguments = dict(locals())  # all but `progress` are those of `from_formula`
    del arguments["progress"]
    return from_formula(**arguments).fit(progress=progress)
