"""How a formula model is estimated: its `method`, and how its random effects are integrated out."""

from dataclasses import dataclass
from typing import Any

from hetjax.api.formula import dependence
from hetjax.design.build import Design
from hetjax.engine.blocked.planning import chain_of
from hetjax.engine.latent.points import Importance, Quadrature
from hetjax.errors import InputError, check_choice, listing, warn
from hetjax.families.binomial import BINOMIAL
from hetjax.families.counts import POISSON
from hetjax.families.density import Density
from hetjax.families.family import Family, resolve
from hetjax.families.normal import NORMAL
from hetjax.families.skew_t import SKEW_T
from hetjax.families.student_t import STUDENT_T
from hetjax.models.mixed.generalised import GeneralisedMixed
from hetjax.models.mixed.mcem import MCEM
from hetjax.models.mixed.pql import PQL
from hetjax.models.regression.likelihood import Regression
from hetjax.models.restricted import modified_profile, partial_laplace
from hetjax.models.restricted.gaussian_reml import GaussianML, GaussianREML
from hetjax.models.restricted.stably_adjusted import StablyAdjusted

_PARTIAL_LAPLACE_COLUMNS = 40
_NODES = {1: 25, 2: 9, 3: 5}
"""The default number of quadrature nodes under t effects, by the number of effects in a level."""

_ROWS_AN_EFFECT = 4


@dataclass(frozen=True, kw_only=True)
class ModifiedProfile:
    """Taylor's modified profile likelihood for the t, as a `method`.

    It is l - 1/2 log|X' diag(m / sigma^2) X| + p/2 log(2 pi), at the coefficients that maximise l.

    Args:
        curvature: With u a row's squared scaled residual, "weighted" is m = (nu - 1) / (nu + u), as
            in his tables, and needs nu > 1. "observed" gives the estimates of `method="reml"`.
            "expected" is m = (nu + 1) / (nu + 3).

    Example:
        >>> data, t4, method = hj.datasets.hills(), hj.StudentT(nu=4), hj.ModifiedProfile()
        >>> round(hj.fit("time ~ dist + climb", data, family=t4, method=method).sigma, 1)
        5.7
    """

    curvature: str = "weighted"

    def __post_init__(self) -> None:
        check_choice("curvature", self.curvature, modified_profile.CURVATURES)

    def __str__(self) -> str:
        return f"modified profile likelihood ({self.curvature})"


@dataclass(frozen=True, kw_only=True)
class PartialLaplace:
    """Taylor's partial-Laplace REML for the t, as a `method`. The defaults are those of his tables.

    Given each row's precision the coefficients integrate out exactly, and Laplace's method then
    integrates over the precisions.

    Args:
        log_scale: Whether that is over their logs. Otherwise it needs nu > 1. By default it is
            so only if `corrected`.
        curvature: "expected" or "observed", for the curvature in the precisions.
        corrected: Whether to take out the error that Laplace's method makes in every row. It
            depends on nu alone, and without this an estimate of nu is inconsistent.
        coef: What the coefficients maximise once the rest is estimated: "ml", the t likelihood; or
            "taylor", his equation (6.1.26), which is the default with all the other defaults.

    Example:
        >>> data, t4, method = hj.datasets.hills(), hj.StudentT(nu=4), hj.PartialLaplace()
        >>> round(hj.fit("time ~ dist + climb", data, family=t4, method=method).sigma, 1)
        5.7
    """

    log_scale: bool | None = None
    curvature: str = "expected"
    corrected: bool = False
    coef: str | None = None

    def __post_init__(self) -> None:
        check_choice("curvature", self.curvature, ("expected", "observed"))
        if self.log_scale is None:
            object.__setattr__(self, "log_scale", self.corrected)
        for name in ("corrected", "log_scale"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be True or False; got {getattr(self, name)!r}.")
        if self.coef is None:
            tables = not (self.log_scale or self.corrected) and self.curvature == "expected"
            object.__setattr__(self, "coef", "taylor" if tables else "ml")
        if check_choice("coef", self.coef, ("ml", "taylor")) == "taylor" and self.log_scale:
            raise InputError('coef="taylor" is not supported on the log scale. Use coef="ml".')

    def __str__(self) -> str:
        settings = [self.curvature, *["log scale"] * bool(self.log_scale)]
        return f"partial Laplace ({', '.join(settings + ['corrected'] * self.corrected)})"


Method = str | ModifiedProfile | PartialLaplace

ALTERNATING: dict[Method, type[GeneralisedMixed]] = {"pql": PQL, "mcem": MCEM}

_NAMES = ("ml", "reml", "modified_profile", "partial_laplace", "stably_adjusted", "pql", "mcem")
WITH_SETTINGS = {"modified_profile": ModifiedProfile, "partial_laplace": PartialLaplace}


def read(method: Any) -> Method | None:
    """Check a `method` argument, and turn a name such as "partial_laplace" into its object."""
    if method is None or isinstance(method, ModifiedProfile | PartialLaplace):
        return method
    name = check_choice("method", method, _NAMES)
    return WITH_SETTINGS[name]() if name in WITH_SETTINGS else name


def describe(method: Method) -> str:
    """A method's name in summaries and messages."""
    names: dict[Method, str] = {"ml": "ML", "reml": "REML", "pql": "PQL", "mcem": "MCEM"}
    names["stably_adjusted"] = "stably adjusted profile likelihood"
    return names.get(method, str(method))


def check(method: Method, density: Density, design: Design) -> None:
    """Refuse one of Taylor's methods for a model that it does not cover."""
    if method == "reml" and density.reading == "unordered" and not design.smoothed:
        raise InputError('REML would depend on which category is the first. Use method="ml".')
    if method in ("ml", "reml", *ALTERNATING):
        return
    name = f"The {describe(method).partition(' (')[0]} method"
    if density is not STUDENT_T or design.is_dependent or "variances" in design.arrays:
        raise InputError(
            f'{name} is supported only for family="t" with independent rows. Use method="reml".'
        )
    if "sigma_min" in design.arrays and not isinstance(method, ModifiedProfile):
        raise InputError(f'{name} is not supported with sigma_min. Use method="reml".')
    if "X_nu" in design.arrays and method == "stably_adjusted":
        raise InputError(f'{name} is not supported with a formula for nu. Use method="reml".')
    width = design.arrays["X"].shape[1]
    if isinstance(method, PartialLaplace) and width > _PARTIAL_LAPLACE_COLUMNS:
        raise InputError(
            f"{name} takes time of order n p^4, so its limit is {_PARTIAL_LAPLACE_COLUMNS} "
            f'location columns; this model has {width:,}. Use method="reml".'
        )


def objective(method: Method, model: Regression) -> Regression:
    """The objective that `method` makes of a likelihood with independent rows."""
    parts, space = (model.space, model.density, model.predictors), model.space
    integrated = ~space.held[model.parts[0]]
    on_raw_scale = isinstance(method, PartialLaplace) and not method.log_scale
    needs_nu_over_one = on_raw_scale or method == ModifiedProfile()
    if needs_nu_over_one and model.predictors[2].constant and space.start[-1] >= 1:
        raise InputError(f'The {describe(method)} needs nu > 1. Use method="reml".')
    if method == "stably_adjusted":
        if not model.predictors[1].link.unit_free:
            links = listing(["log_sigma", "log_variance"])
            raise InputError(f"The stably adjusted method needs a scale_link among {links}.")
        return StablyAdjusted(*parts)
    if method == "ml":
        return GaussianML(*parts) if model.density is NORMAL else model
    if model.density is NORMAL:
        return GaussianREML(*parts, integrated)
    if not len(integrated):
        raise InputError('With no location columns there is nothing to restrict. Use method="ml".')
    if isinstance(method, PartialLaplace):
        variant = partial_laplace.Variant(
            bool(method.log_scale), method.curvature, method.corrected, str(method.coef)
        )
        return partial_laplace.PartialLaplace(*parts, integrated, variant)
    taylor = isinstance(method, ModifiedProfile)
    curvature = method.curvature if isinstance(method, ModifiedProfile) else "observed"
    return modified_profile.ModifiedProfile(*parts, integrated, curvature, taylor)


def warn_if_inconsistent(method: Method, model: Any) -> None:
    """Say so if partial Laplace is to estimate nu without its correction."""
    uncorrected = isinstance(method, PartialLaplace) and not method.corrected
    if uncorrected and not model.predictors[2].constant:
        warn(
            "With nu estimated, partial Laplace is inconsistent: however many rows there are, nu "
            "and sigma come out too large. Use method=hj.PartialLaplace(corrected=True) or "
            '"reml", or hold nu with hj.StudentT(nu=...).'
        )


def read_effects(effects: Any) -> dict[str, float] | None:
    """What an `effects` argument holds fixed, if it is a t; None if it is normal."""
    if isinstance(effects, Family) or (isinstance(effects, str) and effects in ("normal", "t")):
        density, held = resolve(effects)
        if density in (NORMAL, STUDENT_T):
            return None if density is NORMAL else dict(held)
    raise InputError(f'effects must be "normal", "t" or hj.StudentT(nu=...); got {effects!r}.')


def is_linear(design: Design, density: Density) -> bool:
    """Whether the rows are Gaussian, with any random effects and smooths in their location."""
    in_location = all(factor.in_location for factor in design.effects.values())
    return density is NORMAL and in_location and design.smoothed in ([], ["X"])


def is_nested(design: Design) -> bool:
    """Whether there are several grouping factors, each within the next."""
    return 1 < len(design.effects) == len(chain_of(dependence.structure(design).factors, None))


def better_rule(quadrature: bool) -> str:
    """The advice where Laplace's method is poor, given whether `quadrature` is possible."""
    rule = "Quadrature" if quadrature else "Importance"
    return f'Use integrate=hj.{rule}(), or "laplace" to keep it.'


def for_pql_or_mcem(
    method: Any, design: Design, density: Density, t_effects: bool, asked: Any
) -> Any:
    """What `integrate` means under PQL or MCEM, if the model allows that method."""
    if method == "pql":
        if not design.effects or t_effects or density not in (POISSON, *BINOMIAL.values()):
            raise InputError(
                'method="pql" is supported only for the binomial and Poisson families, with '
                "normal random effects."
            )
        if asked != "auto":
            raise InputError('method="pql" integrates nothing, so leave integrate out.')
    if method != "mcem":
        return asked
    if not design.effects or (is_linear(design, density) and not t_effects):
        raise InputError(
            'method="mcem" is for random effects that have no exact likelihood. Use method="ml".'
        )
    if asked != "auto" and not isinstance(asked, Importance):
        raise InputError('method="mcem" samples, so integrate must be like hj.Importance(2000).')
    return Importance() if asked == "auto" else asked


def choose_rule(design: Design, density: Density, t_effects: bool, asked: Any) -> Any:
    """A `Quadrature` or an `Importance`; None for Laplace's method, which may be exact."""
    factors = list(design.effects.values())
    if not factors and (t_effects or not isinstance(asked, str)):
        raise InputError("effects and integrate are for random effects, and this model has none.")
    known = [factor.name for factor in factors if factor.related]
    if t_effects and known:
        raise InputError(f"t effects are not supported with known_cov, as for {listing(known)}.")
    if not factors or (is_linear(design, density) and not t_effects):
        return None
    first = factors[0]
    alone = len(factors) == 1 and not known and first.codes is not None and len(first.codes) == 1
    alone = alone and len(first.levels) > 1
    needs_nesting = isinstance(asked, Quadrature) and not alone
    if needs_nesting and (t_effects or known or not is_nested(design)):
        raise InputError(
            "Quadrature needs one grouping factor, whose levels are independent, or nested ones "
            f'with normal effects. For {listing(design.effects)} use integrate="laplace" or '
            "hj.Importance()."
        )
    if asked == "auto" and t_effects:
        if alone and is_linear(design, density):
            return Quadrature(1)  # given a level's precision, the integrand is normal
        width = len(first.columns)
        return Quadrature(_NODES[width]) if alone and width in _NODES else Importance()
    if t_effects and asked == "laplace":
        warn(
            "Laplace's method is poor for t effects: the log-likelihood can be off by several "
            'units. integrate="auto" is accurate, and fit.check_laplace() measures the error.'
        )
    rows, count = len(design.rows.used), sum(len(f.levels) * len(f.columns) for f in factors)
    if asked == "auto" and density is STUDENT_T and rows < _ROWS_AN_EFFECT * count:
        warn(
            f"Laplace's method is poor for t errors with under {_ROWS_AN_EFFECT} rows for each "
            f"random effect, and can make heavy tails look normal. {better_rule(alone)}"
        )
    if asked == "auto" and density is SKEW_T:
        advice = better_rule(alone)
        warn(f"Laplace's method is poor for skew t errors, and alpha can be far off. {advice}")
    return None if isinstance(asked, str) or (asked == Quadrature(1) and not t_effects) else asked


def check_smooths(method: Method | None, design: Design, t_effects: bool, rule: Any) -> None:
    """Refuse what smooths do not go with. They are integrated out by Laplace's method."""
    refused = {
        f"method={describe(method or '')!r}": method not in (None, "ml", "reml"),
        "t effects": t_effects,
        "quadrature or sampling": rule is not None,
        "sigma_min": "sigma_min" in design.arrays,
    }
    for what in (what for what, asked in refused.items() if asked and design.smoothed):
        raise InputError(
            f"Smooths are not supported with {what}. Use a spline such as cr(x, df=5)."
        )


def choose_method(method: Method | None, density: Density, t_effects: bool, rule: Any) -> Method:
    """The method asked for or the default, REML or ML. Refuses REML where it is not supported."""
    if method == "reml" and (t_effects or rule is not None):
        raise InputError(
            'method="reml" is Laplace\'s method over the coefficients and normal effects, so it is '
            'not supported with t effects, quadrature or sampling. Use method="ml".'
        )
    return method or ("reml" if density is NORMAL and not t_effects and rule is None else "ml")
