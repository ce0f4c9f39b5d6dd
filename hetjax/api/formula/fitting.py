"""`hj.fit` and `hj.from_formula`."""

from collections.abc import Mapping
from typing import Any

from hetjax.api.formula import methods
from hetjax.api.formula.arguments import define
from hetjax.api.formula.model import FormulaFit, FormulaModel
from hetjax.api.model.options import Start
from hetjax.engine.covariance.correlation import Correlation
from hetjax.families.family import Family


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
    return FormulaModel(define(**locals()))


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
            In any parameter's formula, `s(x)` and `te(x, z)` are penalised smooths, with the
            options k, basis ("cr", "ps", "cyclic" or "tp"), by and knots.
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
        method: "reml" or "ml". The default is "reml" for the normal family or with smooths, but
            "ml" for any other, and with t effects, quadrature or sampling. The t also has Taylor's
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
            "average" or "exact_average". With smooths, "unconditional" allows for their smoothness
            being estimated.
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
