"""The public face of families: a user's own, those with settings, and the built-in names."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.runtime.user_functions import call_user
from hetjax.errors import InputError, check_choice, listing, suggestion
from hetjax.families.binomial import BINOMIAL
from hetjax.families.categorical import multinomial, ordinal
from hetjax.families.centiles import BOX_COX_T, SINH_ARCSINH
from hetjax.families.compois import COMPOIS
from hetjax.families.counts import NEGATIVE_BINOMIAL, NEGATIVE_BINOMIAL_1, POISSON
from hetjax.families.density import BUILT_IN, Density, Parameter, Values
from hetjax.families.gamma import GAMMA
from hetjax.families.lifetimes import INVERSE_GAUSSIAN, LOGNORMAL, WEIBULL
from hetjax.families.links import LINKS, SCALE_LINKS
from hetjax.families.normal import NORMAL
from hetjax.families.proportions import BETA, BETA_BINOMIAL, ORDERED_BETA
from hetjax.families.skew_t import SKEW_T
from hetjax.families.student_t import STUDENT_T
from hetjax.families.tails import SCALES
from hetjax.families.tweedie import TWEEDIE

_RESERVED = {"y", "X", "weights", "offset", "cluster", "used", "log_weight", "pull", "coef"}
_RESERVED |= {"constant", "effects", "varcomp", "effects_nu", "sigma_min", "stiffness", "held_out"}


class Family:
    """A distribution for the rows of a regression, defined by its log-density.

    Args:
        logpdf: `logpdf(y, **parameters)` for one row, written in JAX, with all its constants.
        links: Each parameter's link: "identity", "log" or "logit". The first parameter takes
            the main formula and the offset. One named "sigma" is the scale: its link is "log", and
            it takes `scale`, `scale_link` and `weights`. Any other is one number in its link's
            range, unless `formulas` names it.
        mean: `mean(**parameters)` gives the mean of one row, for predictions and residuals. Without
            it the first parameter is taken to be the mean.
        sample: `sample(key, **parameters)` draws one row. It gives the family `simulate`, the
            bootstrap, prediction intervals and expected information by Monte Carlo.
        nodes: `nodes(**parameters)` returns responses and weights that integrate against one
            row's density. It gives expected information by quadrature or summation.
        init: Starting values on the natural scale, for any of the parameters.
        columns: Data columns, such as a censoring flag, that all the functions also take by name.
        name: What summaries call the family.
        support: "real", "positive", "unit" or "count", for wrappers such as `hj.Censored` and for
            quantiles. By default it is the smallest of these over which the density sums to one.

    Example:
        >>> import jax.scipy.stats as stats
        >>> logistic = hj.Family(
        ...     lambda y, mu, sigma: stats.logistic.logpdf(y, mu, sigma),
        ...     links={"mu": "identity", "sigma": "log"},
        ... )
        >>> hj.fit("volume ~ diameter", hj.datasets.trees(), family=logistic).converged
        True
    """

    _density: Density
    _fixed: Mapping[str, float] = {}
    _sources: Mapping[str, str] = {}

    def __init__(
        self,
        logpdf: Callable[..., Any],
        links: Mapping[str, str],
        *,
        mean: Callable[..., Any] | None = None,
        sample: Callable[..., Any] | None = None,
        nodes: Callable[..., Any] | None = None,
        init: Mapping[str, float] | None = None,
        columns: Sequence[str] = (),
        name: str = "custom",
        support: str | None = None,
    ) -> None:
        columns = (columns,) if isinstance(columns, str) else tuple(columns)
        parameters = _parameters(links, init or {})
        names = [*links, *columns]
        clashes = [
            n for n in names if n in _RESERVED or n[:2] in ("X_", "Z_") or names.count(n) > 1
        ]
        if clashes:
            raise InputError(f"Rename {listing(clashes)}: the name is reserved or used twice.")
        _check_signature("logpdf", logpdf, ["y"], names)
        if sample is not None:
            _check_signature("sample", sample, ["key"], names)
        for role, function in {"nodes": nodes, "mean": mean}.items():
            if function is not None:
                _check_signature(role, function, [], names)

        def natural(values: Values) -> dict[str, Array]:
            own = {p.name: p.natural(values[p.name]) for p in parameters}
            return own | {name: values[name] for name in columns}

        def row_logpdf(y: Array, values: Values) -> Array:
            result = jnp.asarray(call_user("logpdf", logpdf, y, **natural(values)), float)
            if result.ndim:
                raise InputError(f"logpdf must give one number a row; got shape {result.shape}.")
            return result

        def adapted(role: str, function: Any) -> Any:
            """The same of any leading arguments, and then the values."""
            return function and (lambda *a: call_user(role, function, *a[:-1], **natural(a[-1])))

        def row_means(values: Values) -> Array:
            def one(*own: Array) -> Array:
                return jnp.asarray(adapted("mean", mean)(dict(zip(names, own, strict=True))), float)

            return jnp.vectorize(one)(*jnp.broadcast_arrays(*(values[name] for name in names)))

        self._density = Density(
            name,
            parameters,
            row_logpdf,
            adapted("sample", sample),
            adapted("nodes", nodes),
            columns,
            mean=mean and row_means,
            support=POISSON.support if support == "count" else None,
            domain=support and check_choice("support", support, (*SCALES, "count")),
        )

    def __repr__(self) -> str:
        return f"Family({self._density.name!r}, parameters={self._density.names})"


class StudentT(Family):
    """Student's t errors. Here sigma is a scale: the variance is sigma^2 nu / (nu - 2).

    Args:
        nu: The degrees of freedom, up to `inf`. By default they are estimated.

    Example:
        >>> fit = hj.fit("time ~ dist + climb", hj.datasets.hills(), family=hj.StudentT(nu=4))
        >>> print(fit.coef["dist"].round(2), round(fit.sigma, 2))
        6.61 5.2
    """

    _density = STUDENT_T

    def __init__(self, nu: float | None = None) -> None:
        if nu is not None and (not isinstance(nu, Real) or isinstance(nu, bool) or not nu > 0):
            raise InputError(f"nu must be a positive number, or None to estimate it; got {nu!r}.")
        self._fixed = {} if nu is None else {"nu": float(nu)}

    @property
    def nu(self) -> float | None:
        """The fixed degrees of freedom, or None."""
        return self._fixed.get("nu")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(nu={self.nu})"


class SkewT(StudentT):
    """The skew t of Azzalini and Capitanio, whose slant "alpha" is zero for the t.

    The main formula models a location, which is not the mean; `predict` gives both.

    Args:
        nu: The degrees of freedom; `inf` is the skew normal. By default they are estimated.

    Example:
        >>> fit = hj.fit("heart_wt ~ body_wt", hj.datasets.cats(), family=hj.SkewT(nu=10))
        >>> print(fit.params["alpha"].round(1))
        2.0
    """

    _density = SKEW_T


class Binomial(Family):
    """Successes out of `trials`, with a choice of link. The mean is the probability of one.

    Args:
        link: "logit", "probit" or "cloglog".

    Example:
        >>> data, probit = hj.datasets.cbpp(), hj.Binomial(link="probit")
        >>> hj.fit("incidence ~ period", data, family=probit, trials="size").coef.round(2).tolist()
        [-0.77, -0.63, -0.69, -0.92]
    """

    def __init__(self, link: str = "logit") -> None:
        self._density = BINOMIAL[check_choice("link", link, BINOMIAL)]

    @property
    def link(self) -> str:
        """The link's name."""
        return self._density.parameters[0].link.name

    def __repr__(self) -> str:
        return f"Binomial(link={self.link!r})"


_PLAIN = [NORMAL, STUDENT_T, SKEW_T, *BINOMIAL.values(), POISSON, NEGATIVE_BINOMIAL, GAMMA]
_PLAIN += [NEGATIVE_BINOMIAL_1, COMPOIS, BETA, ORDERED_BETA, BETA_BINOMIAL, TWEEDIE, LOGNORMAL]
_PLAIN += [WEIBULL, INVERSE_GAUSSIAN, BOX_COX_T, SINH_ARCSINH]
BUILT_IN.update({(each.name, each.parameters[0].link.name): each for each in _PLAIN})

_BY_NAME = {density.name: density for density in (*_PLAIN, ordinal("logit"), multinomial())}
_BY_NAME["binomial"] = BINOMIAL["logit"]


def resolve(family: str | Family) -> tuple[Density, Mapping[str, float]]:
    """The density for a `family` argument, and the parameters that it holds fixed."""
    if isinstance(family, Family):
        return family._density, family._fixed
    if isinstance(family, str) and family in _BY_NAME:
        return _BY_NAME[family], {}
    raise InputError(
        f"The family {family!r} is not supported. Use {listing(_BY_NAME, len(_BY_NAME))}, "
        "hj.StudentT(nu=...), hj.Binomial(link=...), hj.Ordinal(link=...), a wrapper such as "
        "hj.ZeroInflated(...), or your own hj.Family(...)."
    )


def family_of(density: Density, held: Mapping[str, float], sources: Mapping[str, Any]) -> Family:
    """The `family` argument that resolves to these."""
    family = object.__new__(Family)
    family._density, family._fixed, family._sources = density, held, sources
    return family


def sources_of(family: str | Family) -> dict[str, str]:
    """The data's columns that a family reads, by role."""
    own = {name: name for name in resolve(family)[0].latent.columns}
    return own | dict(getattr(family, "_sources", {}))


def _parameters(links: Mapping[str, str], init: Mapping[str, float]) -> tuple[Parameter, ...]:
    if not isinstance(links, Mapping) or not links or next(iter(links)) == "sigma":
        raise InputError(
            'links must map parameters to links, as in {"mu": "identity", "sigma": "log"}, and '
            "begin with the one that the main formula models, which cannot be named 'sigma'."
        )
    for name in set(init) - set(links):
        raise InputError(f"init names {name!r}, which is not in links. {suggestion(name, links)}")
    parameters = []
    for name, link in links.items():
        check_choice(f"The link of {name!r}", link, ["log"] if name == "sigma" else LINKS)
        start, allowed = init.get(name), LINKS[link].range
        with np.errstate(all="ignore"):
            if start is not None and not math.isfinite(allowed.inverse(np.asarray(start, float))):
                raise InputError(f"init of {name!r} must be {allowed.requirement}; got {start}.")
        chosen = SCALE_LINKS["log_sigma"] if name == "sigma" else LINKS[link]
        parameters.append(Parameter(name, chosen, None if start is None else float(start)))
    return tuple(parameters)


def _check_signature(role: str, function: Any, leading: list[str], names: list[str]) -> None:
    try:
        inspect.signature(function).bind(*leading, **dict.fromkeys(names))
    except TypeError as error:
        expected = ", ".join(leading + names)
        raise InputError(f"{role} must be a function of ({expected}): {error}.") from None
