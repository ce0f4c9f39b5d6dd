"""Choosing how a formula model's random effects are integrated out, and refusing what cannot be."""

from typing import Any

from hetjax.api.formula import dependence
from hetjax.api.formula.methods import Method
from hetjax.design.build import Design
from hetjax.engine.blocked.plan import chain_of
from hetjax.engine.latent.points import Importance, Quadrature
from hetjax.errors import InputError, listing, warn
from hetjax.families.binomial import BINOMIAL
from hetjax.families.counts import POISSON
from hetjax.families.density import Density
from hetjax.families.family import Family, resolve
from hetjax.families.normal import NORMAL
from hetjax.families.skew_t import SKEW_T
from hetjax.families.student_t import STUDENT_T

_NODES = {1: 25, 2: 9, 3: 5}
"""The default number of quadrature nodes under t effects, by the number of effects in a level."""

_ROWS_AN_EFFECT = 4


def read_effects(effects: Any) -> dict[str, float] | None:
    """What an `effects` argument holds fixed, if it is a t; None if it is normal."""
    if isinstance(effects, Family) or (isinstance(effects, str) and effects in ("normal", "t")):
        density, held = resolve(effects)
        if density in (NORMAL, STUDENT_T):
            return None if density is NORMAL else dict(held)
    raise InputError(f'effects must be "normal", "t" or hj.StudentT(nu=...); got {effects!r}.')


def is_linear(design: Design, density: Density) -> bool:
    """Whether the rows are Gaussian, with any random effects in their location."""
    return density is NORMAL and all(factor.in_location for factor in design.effects.values())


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
    known = [factor.name for factor in factors if factor.known]
    if t_effects and known:
        raise InputError(f"t effects are not supported with known_cov, as for {listing(known)}.")
    if not factors or (is_linear(design, density) and not t_effects):
        return None
    first = factors[0]
    alone = len(factors) == 1 and not known and first.codes is not None and len(first.codes) == 1
    alone = alone and len(first.levels) > 1
    if (
        isinstance(asked, Quadrature)
        and not alone
        and (t_effects or known or not is_nested(design))
    ):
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


def choose_method(method: Method | None, density: Density, t_effects: bool, rule: Any) -> Method:
    """The method asked for or the default, REML or ML. Refuses REML where it is not supported."""
    if method == "reml" and (t_effects or rule is not None):
        raise InputError(
            'method="reml" is Laplace\'s method over the coefficients and normal effects, so it is '
            'not supported with t effects, quadrature or sampling. Use method="ml".'
        )
    return method or ("reml" if density is NORMAL and not t_effects and rule is None else "ml")
