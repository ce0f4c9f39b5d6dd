"""A joint model: the likelihoods of some parts, which share parameters or random effects.

Each part has a branch of the parameters and of the data, under its name.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from hetjax.engine.capabilities import Advice
from hetjax.engine.objective import Objective
from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.pytree import Pytree, static
from hetjax.engine.runtime.user_functions import call_user
from hetjax.engine.status import Status
from hetjax.errors import InputError
from hetjax.models.composed.conditional import Conditional
from hetjax.models.composed.custom import Custom, as_terms
from hetjax.models.composed.grouped import WithEffects
from hetjax.models.composed.integrating import Integrating


class Whole(Pytree):
    """A part that shares no effects, with the methods of a `Conditional`."""

    objective: Objective

    def prepare(self, space: Space, data: Any) -> Any:
        return self.objective.with_space(space).prepare(data)

    def terms(self, space: Space, x: Array, work: Any, effects: Any) -> Array:
        return self.objective.with_space(space).terms(x, work)

    def simulate(self, key: Array, space: Space, x: Array, data: Any, effects: Any) -> Any:
        model = self.objective.with_space(space)
        return model.unpadded(model.simulate(key, space.unflatten(space.values(x)), data), data)


class Reading(Pytree):
    """A user's likelihood, some of whose parameters are the effects of other parts.

    Attributes:
        objective: It has the space of all its parameters, those included.
        keys: Their keys in its `params`, and their `shapes` there.
        codes: For each of them, the level of each of its rows.
    """

    objective: Custom
    keys: tuple[str, ...] = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    codes: tuple[Any, ...]

    def _params(self, space: Space | None, x: Array, effects: Any) -> Any:
        each = zip(self.keys, self.shapes, effects, self.codes, strict=True)
        read = {key: values[codes].reshape(shape) for key, shape, values, codes in each}
        return read | (space.unflatten(space.values(x)) if space else {})

    def prepare(self, space: Space, data: Any) -> Any:
        return data

    def terms(self, space: Space, x: Array, work: Any, effects: Any) -> Array:
        return self.objective.terms_at(self._params(space, x, effects), work)

    def simulate(self, key: Array, space: Space, x: Array, data: Any, effects: Any) -> Any:
        return self.objective.simulate(key, self._params(space, x, effects), data)


class Part(Pytree):
    """One of a joint model's likelihoods.

    Attributes:
        takes: For each array of effects that it takes: the position of their grouping, and the
            start and stop of their columns.
        reads: Its position among their sets of terms; None if it takes none.
        own: Whether it has parameters of its own.
    """

    name: str = static()
    model: Conditional | Whole | Reading
    takes: tuple[tuple[int, int, int], ...] = static()
    reads: int | None = static()
    own: bool = static()

    @property
    def sampler(self) -> Any:
        """What has its `can_simulate` and `with_response`."""
        return self.model.row if isinstance(self.model, Conditional) else self.model.objective

    def taken(self, effects: list[Array]) -> list[Array]:
        return [effects[j][:, start:stop] for j, start, stop in self.takes]

    def branch(self, space: Space) -> tuple[Any, slice]:
        return space.branch(self.name) if self.own else (None, slice(0))


@dataclass(frozen=True, eq=False)
class Combination:
    """The user's functions. Compiled code is cached by the identity of this record."""

    combine: Callable[[Any, Any], Any] | None
    penalty: Callable[[Any], Any] | None


class Composite(WithEffects, Advice):
    """The sum of the `parts`, or what their `combination` makes of them.

    Attributes:
        aligned: Whether all parts have a term for each of the same units.
    """

    parts: tuple[Part, ...]
    combination: Combination | None = static()
    aligned: bool = static()

    knows_units = False

    @property
    def informations(self) -> tuple[str, ...]:  # type: ignore[override]
        return "observed", "sandwich"

    @property
    def expected_route(self) -> None:
        return None

    @property
    def declared(self) -> Any:
        return (
            "of the shared effects"
            if any(isinstance(p.model, Reading) for p in self.parts)
            else None
        )

    def prepare(self, data: Any) -> Any:
        return {p.name: p.model.prepare(p.branch(self.space)[0], data[p.name]) for p in self.parts}

    def _terms(self, part: Part, x: Array, work: Any, effects: list[Array]) -> Array:
        """One part's terms. If it takes effects they are by unit, where that can be known."""
        space, at = part.branch(self.space)
        try:
            terms = part.model.terms(space, x[at], work[part.name], part.taken(effects))
        except Exception as error:
            error.add_note(f"This is in the part {part.name!r}, whose data go under that name.")
            raise
        if part.reads is None:
            return terms
        known = self.effects.by_unit and terms.shape == self.effects.units[part.reads].shape
        return self.effects.summed(part.reads, terms) if known else jnp.sum(terms)

    def given(self, x: Array, work: Any, effects: list[Array]) -> Array:
        x, how = self.space.tied(x), self.combination or Combination(None, None)
        terms = {part.name: self._terms(part, x, work, effects) for part in self.parts}
        params = self.space.unflatten(self.space.values(x))
        linked = [terms[part.name] for part in self.parts if part.reads is not None]
        rest = [terms[part.name] for part in self.parts if part.reads is None]
        if how.combine is not None:
            total = as_terms("combine", call_user("combine", how.combine, params, terms))
        elif self.aligned:
            shapes = {name: each.shape for name, each in terms.items()}
            if len(set(shapes.values())) > 1:
                raise InputError(
                    f"With `by`, every part needs a term for each group; got {shapes}."
                )
            total = jnp.asarray(sum(rest))
        elif linked and all(each.ndim for each in linked):
            # Whatever is the same for any effects is spread evenly over the units.
            total = sum(linked) + sum(map(jnp.sum, rest)) / jnp.asarray(self.effects.count)
        else:
            total = jnp.asarray(sum(map(jnp.sum, terms.values())))
        if how.penalty is None:
            return total
        penalty = as_terms("penalty", call_user("penalty", how.penalty, params))
        return total - jnp.sum(penalty) / total.size

    @property
    def has_units(self) -> bool:
        """Whether its terms, if it has several, are those of independent units."""
        return len({part.reads is None for part in self.parts}) == 1

    @property
    def can_simulate(self) -> bool:
        combined = self.combination is not None and self.combination.combine is not None
        return not combined and all(part.sampler.can_simulate for part in self.parts)

    def simulate(self, key: Array, params: Any, data: Any) -> Any:
        (model, x), keys = self.at_params(params), jax.random.split(key, 1 + len(self.parts))
        x, draws = model.space.tied(x), {}
        effects = self.effects.draw(keys[0], model.space, x)
        for own, part in zip(keys[1:], self.parts, strict=True):
            space, at = part.branch(model.space)
            taken = part.taken(effects)
            draws[part.name] = part.model.simulate(own, space, x[at], data[part.name], taken)
        return draws

    def with_response(self, data: Any, response: Any) -> Any:
        result = dict(data)
        for part in (part for part in self.parts if part.name in response):
            own = data[part.name] if isinstance(data.get(part.name), dict) else {}
            result[part.name] = part.sampler.with_response(own, response[part.name])
        return result

    def with_patterns(self, data: Any) -> Self:
        def found(part: Part) -> Part:
            if not isinstance(part.model, Whole) or not isinstance(part.sampler, Integrating):
                return part
            return replace(part, model=Whole(part.sampler.with_patterns(data[part.name])))

        return replace(self, parts=tuple(map(found, self.parts)))

    def trouble(self, optimum: Any, params: Any, data: Any) -> str | None:
        if optimum.status != Status.NOT_FINITE or self.declared is None:
            return None
        return (
            "The log-likelihood is not finite at the start. Check the `init` of your own part, and "
            "that it returns a term for each row of the effects that it shares, which depends on "
            "that row alone."
        )
