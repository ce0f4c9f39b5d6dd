"""`Density`: the record that gives the models a family's log-density, sampler and links."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.parameters.constraints import Constraint, Reciprocal
from hetjax.families.links import LINKS, LOG_ODDS, Link, as_is

Values = Mapping[str, Array]
"""A density's arguments by name: "sigma" holds log sigma, a `reciprocal` parameter one over
its value, and one `taken_on` a link that link of its value. Any data columns are there too."""


@dataclass(frozen=True)
class Parameter:
    """One parameter of a family.

    Attributes:
        name: "sigma" marks the scale, which takes the scale formula, its link and the weights.
        link: Its link when it has a formula.
        start: Its natural value at the start of a fit, where the data suggest none.
        reciprocal: Its range if infinity is one of its values, so that the density takes 1 / value.
        taken_on: The link on whose scale the density takes it, if any.
        mirrored: Whether searches also start from minus `start`.
        direct: Its range if that has an end that it may reach. The density takes its coordinate.
        guess: `guess(rows)` gives a start for what the density takes, from the data.
        neutral: The value at which the family is its `kin` that lacks this parameter.
        place: For a threshold, its place in `params["thresholds"]`.
    """

    name: str
    link: Link
    start: float | None = None
    reciprocal: Reciprocal | None = None
    taken_on: Link | None = None
    mirrored: bool = False
    direct: Constraint | None = None
    guess: Callable[[Any], Array] | None = None
    neutral: float | None = None
    place: int | None = None

    @property
    def constraint(self) -> Constraint:
        """The parameter's range when it is one number for all rows."""
        return self.reciprocal or self.direct or self.link.range

    def argument(self, value: Any) -> Array:
        """What the density takes for a natural value."""
        if self.name == "sigma":
            return jnp.log(value)
        if self.taken_on:
            return self.taken_on.forward(value)
        if self.direct:
            return jnp.asarray(self.direct.inverse(jnp.asarray(value, float)))
        return jnp.asarray(1 / value if self.reciprocal else value)

    def natural(self, argument: Array) -> Array:
        """The natural value of what the density takes."""
        if self.name == "sigma":
            return jnp.exp(argument)
        if self.taken_on:
            return self.taken_on.inverse(argument)
        if self.direct:
            return self.direct.forward(argument)
        return 1 / argument if self.reciprocal else argument


LOG_MEAN = Parameter("mu", as_is("log", True), taken_on=LINKS["log"])


class Support(NamedTuple):
    """The responses that a density allows.

    Attributes:
        holds: `holds(y, row)`, for NumPy or JAX arrays.
        requirement: That condition in words.
        discrete: Whether the density is a probability, which a fit can drive to one.
    """

    holds: Callable[[Any, Mapping[str, Any]], Any]
    requirement: str
    discrete: bool


def scipy_law(name: str, *shapes: Any, **others: Any) -> Any:
    """A distribution of `scipy.stats`, which is slow to import."""
    from scipy import stats

    return getattr(stats, name)(*shapes, **others)


def keys_by_position(key: Array, count: int) -> Array:
    """`count` random keys. Each depends on its position alone, so padding changes no draw."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(count))


def no_constant(y: Array, row: Values) -> Array:
    """`Density.constant` for a `logpdf` that is whole."""
    return jnp.zeros_like(y)


def one_of_many(sample_rows: Callable[[Array, Values], Array]) -> Callable[[Array, Values], Array]:
    """A `Density.sample`, from its `sample_rows`."""
    return lambda key, values: sample_rows(
        key[None], {k: jnp.reshape(v, 1) for k, v in values.items()}
    )[0]


def two_point_rule(moments: Callable[[Values], Any]) -> Callable[[Values], tuple[Any, Any]]:
    """`nodes` for a density whose score is linear in y, so that two moments are all it needs."""

    def nodes(values: Values) -> tuple[Array, Array]:
        mean, variance = moments(values)
        return mean + jnp.sqrt(variance) * np.array([-1.0, 1.0]), jnp.full(2, 0.5)

    return nodes


@dataclass(frozen=True, eq=False)
class Density:
    """A row density. Compiled code is cached by the identity of this record.

    Attributes:
        name: For summaries.
        parameters: The first takes the main formula and the offset.
        logpdf: `logpdf(y, values)` for one row, with all constants but `constant`.
        sample: `sample(key, values)` for one row.
        nodes: `nodes(values)` gives responses and weights that integrate smooth functions
            against one row's density.
        columns: Data columns that the density reads besides the response.
        symmetric_location_scale: Whether y is mu plus sigma times a symmetric variate.
        mixing: For a scale mixture of normals, `mixing(values)` gives precisions and their
            probabilities, on the host, along a new first axis.
        outlier_weight: For the same, `outlier_weight(y, values)` is a row's expected precision.
        built_in: Whether the package defines it, and not a user.
        constant: `constant(y, row)` is the part of the log-density that no parameter changes.
        support: The responses that it allows, if not all are possible.
        moments: `moments(values)` gives the response's mean and variance.
        fitting: `fitting(y, row, prior)` is the predictor that fits one row best, once `prior` is
            added to each count.
        guide: A stand-in for `logpdf` that is concave in the location, if `logpdf` is not.
        host_sample: `host_sample(rng, values)` draws many rows in NumPy, if `sample` is far slower.
        mean: `mean(values)`, if the first parameter is a location that is not the mean.
        sample_rows: `sample_rows(keys, values)` gives what `sample` would for many rows, sooner.
        domain: "real", "positive", "unit" or "count"; None if a user has not said.
        tails: `tails(y, values)` gives `log_tails` for one row, if that has a closed form. With
            `atoms` it must take any y, and otherwise only those inside the domain.
        atoms: `atoms(y, values)` says whether y has a probability, unless the family is plainly
            continuous or discrete.
        around: In place of `tails.around`.
        has_trials: Whether the response counts successes.
        has_deviance: Whether `fitting` with no prior is the saturated model.
        categories: The responses, if they are a few categories.
        response: How the response is read: see `design.terms.response`.
        uncensored: The family of the response before any censoring.
        kin: What families share if one can be a special case of another; by default the `name`.
        recipe: The name of the function that made it, and that function's arguments.
        law: `law(values)` has the `cdf` and `sf` of many rows, in NumPy.
    """

    name: str
    parameters: tuple[Parameter, ...]
    logpdf: Callable[[Array, Values], Array]
    sample: Callable[[Array, Values], Array] | None = None
    nodes: Callable[[Values], tuple[Any, Any]] | None = None
    columns: tuple[str, ...] = ()
    symmetric_location_scale: bool = False
    mixing: Callable[[Mapping[str, np.ndarray]], tuple[np.ndarray, np.ndarray]] | None = None
    outlier_weight: Callable[[Array, Values], Array] | None = None
    built_in: bool = False
    constant: Callable[[Array, Values], Array] | None = None
    support: Support | None = None
    moments: Callable[[Values], tuple[Array, Array]] | None = None
    fitting: Callable[[Array, Values, float], Array] | None = None
    guide: Callable[[Array, Values], Array] | None = None
    host_sample: Callable[[np.random.Generator, Any], np.ndarray] | None = None
    mean: Callable[[Values], Array] | None = None
    law: Callable[[Any], Any] | None = None
    sample_rows: Callable[[Array, Values], Array] | None = None
    domain: str | None = None
    tails: Callable[[Array, Values], tuple[Array, Array]] | None = None
    atoms: Callable[[Array, Values], Any] | None = None
    around: Callable[[Array, Values], tuple[Array, Array, Array]] | None = None
    has_trials: bool = False
    has_deviance: bool = False
    categories: tuple[float, ...] = ()
    response: str | None = None
    uncensored: "Density | None" = None
    kin: Any = None
    recipe: tuple[Any, ...] | None = None

    def __reduce_ex__(self, protocol: Any) -> Any:
        # A built-in density is known by its identity, so a worker must get its own, not a copy.
        if self.recipe:
            return made_by, self.recipe
        return (_named, self._key) if self.built_in else super().__reduce_ex__(protocol)

    @property
    def _key(self) -> tuple[str, str]:
        return self.name, self.parameters[0].link.name

    def __repr__(self) -> str:
        return f"<{self.name} density>"

    @property
    def lasting_name(self) -> tuple[Any, ...] | None:
        """What stands for its functions in the disk cache, if they are the package's own."""
        return (self.recipe or self._key) if self.built_in else None

    @property
    def discrete(self) -> bool:
        """Whether the density is a probability, which a fit can drive to one."""
        return self.support is not None and self.support.discrete

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def scale(self) -> int | None:
        """The position of "sigma", which takes `scale=` and weights; None if there is none."""
        return self.names.index("sigma") if "sigma" in self.names else None

    @property
    def zero(self) -> int | None:
        """The position of the probability of an extra zero; None if there is none."""
        return next((j for j, each in enumerate(self.parameters) if each.link is LOG_ODDS), None)

    @property
    def is_location_scale(self) -> bool:
        """Whether y is in the units of its first parameter and of sigma, as far as is known."""
        scaled = self.scale is not None and not self.moments and self.zero is None
        return scaled and (not self.built_in or self.parameters[0].link.name == "identity")

    @property
    def kindred(self) -> Any:
        return self.kin or self.name

    @property
    def reading(self) -> str:
        return self.response or ("count" if self.discrete else "number")

    @property
    def latent(self) -> "Density":
        """The family that predictions are for."""
        return self.uncensored or self

    def whole(self, y: Array, values: Values) -> Array:
        """The log-density with its `constant`."""
        return self.logpdf(y, values) + (self.constant(y, values) if self.constant else 0.0)

    def is_atom(self, y: Array, values: Values) -> Any:
        """Whether the density at y is a probability."""
        return self.atoms(y, values) if self.atoms else self.discrete

    def wrapped(self, name: str, logpdf: Any, sample_rows: Any, **others: Any) -> "Density":
        """Another family of the same responses, which shares only what any such would."""
        kept = "parameters", "columns", "built_in", "fitting", "domain", "has_trials"
        own: Any = {key: getattr(self, key) for key in kept} | {"kin": self.kindred} | others
        if self.sample is not None:
            own |= {"sample": one_of_many(sample_rows), "sample_rows": sample_rows}
        return Density(name, logpdf=logpdf, **own)

    def draw_with(self, keys: Array, values: Values) -> Array:
        """A response for each row of `values`, from its own key."""
        assert self.sample is not None
        values = {name: jnp.broadcast_to(value, len(keys)) for name, value in values.items()}
        return jnp.asarray((self.sample_rows or jax.vmap(self.sample))(keys, values), float)

    def draw(self, key: Array, values: Values) -> Array:
        """A response for each row of `values`."""
        return self.draw_with(keys_by_position(key, len(values[self.names[0]])), values)

    def mean_of(self, values: Values) -> Array:
        """The mean of the response; for the binomial, of one trial."""
        first = self.parameters[0]
        return self.mean(values) if self.mean else first.natural(values[first.name])


BUILT_IN: dict[tuple[str, str], Density] = {}
"""The families that take no arguments, by name and link. `family` fills it in."""

RECIPES: dict[str, Callable[..., Density]] = {}


def _named(*key: Any) -> Density:
    return BUILT_IN[key]


def made_by(name: str, *arguments: Any) -> Density:
    """The family of a `Density.recipe`."""
    return RECIPES[name](*arguments)


def recipe(function: Callable[..., Density]) -> Callable[..., Density]:
    """Have a function give the same family for the same arguments, and note those in it. Saved fits
    keep its name, which so must never change."""

    @functools.cache
    @functools.wraps(function)
    def made(*arguments: Any) -> Density:
        return replace(function(*arguments), recipe=(function.__name__, *arguments))

    RECIPES[function.__name__] = made
    return made
